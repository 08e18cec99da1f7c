//! The checks on a request to start or join a group call (TS 24.379 §10.1.1.3.1.1, §10.1.1.4.2,
//! §10.1.1.4.5, §10.1.2.4.1.1, §6.3.5). Their order decides which warning the caller sees.

use super::{CallKey, GroupCalls, Related};
use crate::body::Field;
use crate::body::identity::{GroupId, McpttId};
use crate::directory::GroupKind;
use crate::media::Offer;
use crate::service::actor::Actor;
use crate::service::base::{Context, Member, Rejection, Request, Warning};
use crate::service::call::{Claim, Priority};
use crate::service::emergency::AuthorisedClaim;
use crate::service::groups::{GroupView, Groups};
use crate::sip::{Checked, Name, StatusCode};
use crate::support::Set;

/// A request that may go ahead, if there is room.
#[derive(Debug)]
pub(super) struct Admitted<'a> {
    pub group: GroupView,
    pub kind: GroupKind,
    /// The call in progress, if we own the group and there is one.
    pub call: Option<CallKey>,
    pub offer: Offer<'a>,
    pub authorised: AuthorisedClaim,
    /// The higher of the claim's priority and the group's.
    pub priority: Priority,
    /// The group to which the call affiliates the client.
    pub entrance: Option<GroupId>,
}

pub(super) struct Admission<'r, 'a> {
    pub calls: &'r GroupCalls,
    pub request: &'r Request<'a>,
    pub actor: &'r Actor,
}

impl<'a> Admission<'_, 'a> {
    /// An INVITE that names the group. All that a refusal may cause is a notice to a client that
    /// has missed a regroup or its end.
    pub fn by_group(
        &self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        kind: GroupKind,
    ) -> Result<Admitted<'a>, Rejection> {
        let (request, actor) = (self.request, self.actor);
        let found = request
            .group()
            .and_then(|id| related.groups().find(cx, &id))
            .filter(|group| actor.sender.is_some() || group.owner.is_none());
        let offer = request.bodies.offer(cx);
        self.check_participant(cx, related, kind, found.as_ref(), offer.as_ref().err())?;
        let Some(group) = found else { return Err(self.unknown_group(cx, related)) };
        let config = &group.config;
        if config.disabled {
            return Err(Rejection::forbidden(Warning::GroupDisabled, format!("{} is disabled", group.id)));
        }
        let lends_only = config.preconfigured_only && !group.is_regroup;
        // A group that only lends its configuration often has no members at all, and should say so.
        let is_template = lends_only && config.members.is_empty();
        if !is_template && !related.groups().is_member(cx, &group, actor) {
            let warning = if group.is_regroup { Warning::NotAffiliated } else { Warning::NotAMember };
            return Err(Rejection::forbidden(warning, format!("{} is no member of {}", actor.id(), group.id)));
        }
        if config.kind != kind && group.owner.is_none() {
            let warning = if kind == GroupKind::Chat { Warning::GroupIsPrearranged } else { Warning::GroupIsChat };
            return Err(Rejection::warned(
                StatusCode::NotFound,
                warning,
                format!("{} is a {} group", group.id, config.kind.session_type()),
            ));
        }
        if lends_only {
            return Err(Rejection::forbidden(
                Warning::CallOnPreconfiguredGroup,
                format!("{} only lends its configuration", group.id),
            ));
        }
        self.check_not_regrouped(cx, related, &group)?;
        let call = self.calls.by_group.get(&group.id).first().copied().filter(|_| group.owner.is_none());
        let admitted = self.admit(cx, related, group, kind, call, offer)?;
        let Admitted { group, entrance, .. } = &admitted;
        let is_theirs = || actor.sender.as_ref().is_some_and(|sender| related.regroups.is_under(cx, sender, &group.id));
        if group.is_regroup && group.config.broadcast && !actor.may_regroup && !is_theirs() {
            return Err(Rejection::forbidden(
                Warning::MayNotInitiate,
                format!("{} is a broadcast regroup, and {} only receives", group.id, actor.id()),
            ));
        }
        match (call, kind) {
            (None, GroupKind::Prearranged) => self.check_start(cx, related.groups(), group, entrance.is_some())?,
            _ => self.check_join(cx, group, kind)?,
        }
        Ok(admitted)
    }

    /// §10.1.1.4.5: an INVITE to the session identity.
    pub fn by_identity(
        &self,
        cx: &Context<'_>,
        related: &Related<'_>,
        key: CallKey,
    ) -> Result<Admitted<'a>, Rejection> {
        let call = &self.calls.calls[key];
        let offer = self.request.bodies.offer(cx)?;
        self.request.require_feature_tags()?;
        if !related.groups().is_member(cx, &call.group, self.actor)
            || (call.group.owner.is_some() && self.actor.sender.is_none())
        {
            return Err(Rejection::forbidden(
                Warning::MayNotJoin,
                format!("{} is no member of {}", self.actor.id(), call.group.id),
            ));
        }
        self.check_join(cx, &call.group, GroupKind::Prearranged)?;
        self.admit(
            cx,
            related,
            call.group.clone(),
            call.kind,
            Some(key).filter(|_| call.group.owner.is_none()),
            Ok(offer),
        )
    }

    /// What concerns the caller alone. A priority request is not held to N2, nor yet to N6.
    fn check_participant(
        &self,
        cx: &Context<'_>,
        related: &Related<'_>,
        kind: GroupKind,
        group: Option<&GroupView>,
        bad_offer: Option<&Rejection>,
    ) -> Result<(), Rejection> {
        let Some(sender) = &self.actor.sender else { return self.request.require_feature_tags() };
        match kind {
            GroupKind::Prearranged if !sender.profile.prearranged_calls => {
                return Err(Rejection::forbidden(
                    Warning::PrearrangedCallsNotAuthorised,
                    format!("{}'s profile bars prearranged calls", sender.user),
                ));
            }
            GroupKind::Chat if !sender.profile.chat_calls => {
                return Err(Rejection::forbidden(
                    Warning::ChatCallsNotAuthorised,
                    format!("{}'s profile bars chat calls", sender.user),
                ));
            }
            GroupKind::Prearranged => bad_offer.cloned().map_or(Ok(()), Err)?,
            GroupKind::Chat => {}
        }
        // An alert that the user may not raise leaves an ordinary call.
        let authorised =
            group.map(|group| AuthorisedClaim::read(self.actor, group, Priority::Normal, &self.request.bodies));
        if !self.request.bodies.is_urgent() || authorised.is_some_and(|it| it.is_ok_and(|it| it.claim == Claim::None)) {
            let priority = group.map_or(Priority::Normal, |group| related.emergencies.priority(&group.id));
            self.calls.room_for_user(cx, sender, group.map(|group| &group.id), priority)?;
            let entrance =
                group.filter(|_| kind == GroupKind::Chat).and_then(|group| self.entrance(cx, related.groups(), group));
            if entrance.is_some_and(|entrance| !related.affiliations.has_room(cx, sender.client, &entrance)) {
                return Err(Rejection::warned(
                    StatusCode::BusyHere,
                    Warning::TooManyAffiliations,
                    format!("{} has max_affiliations groups", sender.user),
                ));
            }
        }
        self.request.require_feature_tags()?;
        if kind == GroupKind::Chat
            && self
                .request
                .message
                .address(Name::Contact)
                .is_ok_and(|contact| contact.params().get("isfocus").is_some())
        {
            return Err(Rejection::new(StatusCode::Forbidden, "the caller claims to be a focus"));
        }
        Ok(())
    }

    /// Priority and affiliation, which starting, joining and rejoining share.
    fn admit(
        &self,
        cx: &Context<'_>,
        related: &Related<'_>,
        group: GroupView,
        kind: GroupKind,
        call: Option<CallKey>,
        offer: Result<Offer<'a>, Rejection>,
    ) -> Result<Admitted<'a>, Rejection> {
        let (groups, actor, state) = (related.groups(), self.actor, related.emergencies.priority(&group.id));
        // Nothing is cancelled by a first INVITE, so it is read as on a group that is normal.
        let authorised = AuthorisedClaim::read(actor, &group, Priority::Normal, &self.request.bodies)?;
        // With an alert the MCOP client asks for emergency bearers. All that we send has the right value.
        if group.owner.is_none() && !self.request.info().is_set(Field::Alert) {
            check_resource_priority(cx, self.request.message, authorised.claim, state)?;
        }
        let affiliates = kind == GroupKind::Chat || authorised.claim != Claim::None;
        let named = [Field::AssociatedGroupId, Field::CallingGroupId]
            .into_iter()
            .find_map(|field| GroupId::parse(self.request.info().text(field)?));
        let strays =
            group.is_regroup && named.is_some_and(|named| named != group.id && !group.constituents.contains(&named));
        // Whether a user is affiliated to a partner's group is for the partner to say.
        let in_order = groups.is_affiliated(cx, &group, &actor.member())
            || affiliates
            || (group.owner.is_some() && !group.is_regroup);
        if !in_order || (strays && authorised.claim == Claim::None) {
            return Err(Rejection::forbidden(
                Warning::NotAffiliated,
                format!("{} is not affiliated to {} through the group named", actor.id(), group.id),
            ));
        }
        let entrance = self.entrance(cx, groups, &group).filter(|_| affiliates);
        Ok(Admitted {
            priority: authorised.claim.priority().max(state),
            offer: offer?,
            group,
            kind,
            call,
            authorised,
            entrance,
        })
    }

    /// The group that a call would affiliate our client to, if it is not yet affiliated.
    fn entrance(&self, cx: &Context<'_>, groups: Groups<'_>, group: &GroupView) -> Option<GroupId> {
        let needed = self.actor.sender.is_some() && !groups.is_affiliated(cx, group, &self.actor.member());
        groups.entrance(cx, group, self.actor.id()).filter(|_| needed)
    }

    /// TS 23.379 §10.6.2.9.5: a client that calls a cancelled regroup is sent the cancellation again.
    fn unknown_group(&self, cx: &mut Context<'_>, related: &Related<'_>) -> Rejection {
        let Some(regroup) = self.request.group().and_then(|id| related.regroups.cancelled.get(&id)) else {
            return Rejection::warned(
                StatusCode::NotFound,
                Warning::NoGroupDocument,
                "mcptt-request-uri names no group",
            );
        };
        if let Some(sender) = &self.actor.sender {
            let is_in = |id: &GroupId| {
                let configured =
                    cx.directory().groups.get(id).is_some_and(|group| group.members.contains(&sender.user.id));
                configured || related.affiliations.of_client(sender.client).contains(id)
            };
            if regroup.lists(&sender.user.id) || regroup.constituents().iter().any(is_in) {
                regroup.announce_removal(cx, vec![sender.client], &regroup.creator);
            }
        }
        Rejection::warned(
            StatusCode::NotFound,
            Warning::NoSuchGroupIdentity,
            format!("the regroup {} has been cancelled", regroup.id),
        )
    }

    /// The same clause: one that calls a regrouped group is sent the regroup again.
    fn check_not_regrouped(
        &self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        group: &GroupView,
    ) -> Result<(), Rejection> {
        let reason = match related.regroups.of_constituent(&group.id).map(|regroup| regroup.id.clone()) {
            None if !group.config.regrouped || group.is_regroup => return Ok(()),
            None => format!("{} is marked as regrouped", group.id),
            Some(regroup) => {
                if related.groups().is_affiliated(cx, group, &self.actor.member()) {
                    related.regroups.remind(cx, &regroup, self.actor.member());
                }
                format!("{} is part of {regroup}", group.id)
            }
        };
        Err(Rejection::forbidden(Warning::GroupRegrouped, reason))
    }

    fn check_start(
        &self,
        cx: &Context<'_>,
        groups: Groups<'_>,
        group: &GroupView,
        affiliates: bool,
    ) -> Result<(), Rejection> {
        let (config, caller) = (&group.config, self.actor.id());
        if config.may_initiate.as_ref().is_some_and(|users| !cx.is_listed(users, caller)) {
            return Err(Rejection::forbidden(
                Warning::MayNotInitiate,
                format!("{caller} is not in may_initiate of {}", group.id),
            ));
        }
        if config.min_affiliated == 0 && config.affiliation_required.is_empty() {
            return Ok(());
        }
        let members = groups.members(cx, group);
        let (mut users, constituents) = headcount(cx, &members);
        if affiliates {
            users.insert(caller);
        }
        let is_there = |user: &McpttId| users.contains(cx.migrated().partner_id(user).unwrap_or(user));
        let reason = match config.affiliation_required.iter().find(|user| !is_there(user)) {
            Some(user) => format!("{user} must be affiliated, and is not"),
            None if users.len() + constituents < config.min_affiliated => {
                format!("fewer than {} members are affiliated", config.min_affiliated)
            }
            None => return Ok(()),
        };
        Err(Rejection::warned(StatusCode::TemporarilyUnavailable, Warning::AbandonedWithoutRequired, reason))
    }

    fn check_join(&self, cx: &Context<'_>, group: &GroupView, kind: GroupKind) -> Result<(), Rejection> {
        if group.config.may_join.as_ref().is_none_or(|users| cx.is_listed(users, self.actor.id())) {
            return Ok(());
        }
        let warning = if kind == GroupKind::Chat { Warning::MayNotJoinChat } else { Warning::MayNotJoin };
        Err(Rejection::forbidden(warning, format!("{} is not in may_join of {}", self.actor.id(), group.id)))
    }
}

/// The distinct users among members, and the number of partners' constituents.
pub(super) fn headcount<'a>(cx: &'a Context<'_>, members: &'a [Member]) -> (Set<&'a McpttId>, usize) {
    (
        members.iter().filter_map(|member| member.user(cx)).collect(),
        members.iter().filter(|member| matches!(member, Member::Constituent(_))).count(),
    )
}

/// §6.3.3.1.8: nobody gets priority bearers without the state that goes with them. A wrong value
/// on an authorised call is let pass, for all that we send has the right one.
pub(super) fn check_resource_priority(
    cx: &Context<'_>,
    request: &Checked,
    claim: Claim,
    state: Priority,
) -> Result<(), Rejection> {
    let unfounded = |priority: &Priority| {
        claim.priority() == Priority::Normal && *priority > state && priority.is_asked_by(cx.settings(), request)
    };
    match [Priority::Emergency, Priority::ImminentPeril].into_iter().find(unfounded) {
        Some(priority) => Err(Rejection::new(
            StatusCode::Forbidden,
            format!("Resource-Priority is that of {priority}, with no such indication"),
        )),
        None => Ok(()),
    }
}
