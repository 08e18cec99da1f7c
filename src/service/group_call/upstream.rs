//! Calls on a group that a partner owns (TS 24.379 §10.1.1.3, §10.1.1.5).
//!
//! Such a call has one leg to the owner and legs to our own clients. It begins with a client's
//! INVITE, which we pass up, or with the owner's INVITE for a user or for one of our constituents.
//! The owner decides everything that concerns the group; we check only our users' profiles.

use super::call::{Participant, Stage, Starting, Upstream};
use super::{CallKey, GroupCalls, Related};
use crate::body::identity::{GroupId, McpttId};
use crate::body::{Field, McpttInfo};
use crate::directory::GroupKind;
use crate::media::{Offer, Proposal};
use crate::service::actor::{Actor, Speaker};
use crate::service::base::{Bodies, Context, Member, Party, Rejection, Request};
use crate::service::call::{Legs, Priority, location, warnings_of};
use crate::service::emergency::{AuthorisedClaim, Emergencies, PriorityState, indications_of, urgent_notice};
use crate::service::groups::{Audience, GroupView};
use crate::sip::dialog::{Outcome, SessionKey};
use crate::sip::{Checked, Content, Name, StatusCode};
use std::time::Duration;

/// How long we remember that a user declined or left a partner's call.
const MEMORY: Duration = Duration::from_secs(4 * 3600);

impl GroupCalls {
    /// The owner's INVITE. It is answered once one of our clients has answered.
    pub fn invite_from_owner(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        group: GroupView,
        audience: Audience,
    ) -> Result<(), Rejection> {
        let (info, state) = (request.info(), priority_state_in(&request.bodies).unwrap_or_default());
        let kind = info.text(Field::SessionType).and_then(GroupKind::from_session_type);
        let kind =
            kind.ok_or_else(|| Rejection::new(StatusCode::Forbidden, "the session type is not that of a group call"))?;
        let offer = request.bodies.offer(cx)?;
        request.require_feature_tags()?;
        related.copy_state(cx, &group.id, &state);
        let clients = related.groups().audience(cx, &group, &audience);
        if clients.is_empty() {
            if let Audience::User(user) = &audience {
                let itself = Some(&group.id).filter(|_| !group.is_regroup);
                related.affiliations.correct_owner(cx, user, itself.into_iter().chain(group.constituents.iter()));
            }
            return Err(Rejection::new(
                StatusCode::TemporarilyUnavailable,
                format!("no such client is affiliated to {}", group.id),
            ));
        }
        self.end_superseded(cx, related, &group.id, request);
        Legs::<CallKey>::check_capacity(cx, state.priority > Priority::Normal)?;
        let party = Party::Group(group.id.clone());
        let key = self.create(cx, group, kind, &offer, state)?;
        let for_whom = match &audience {
            Audience::User(user) => user.as_str(),
            Audience::Constituent(group) => group.as_str(),
        };
        self.calls[key].record_if_wanted(cx, for_whom, &offer);
        let answer =
            self.calls[key].anchor.answer(cx.media(), &offer, 1).inspect_err(|_| self.end(cx, related, key))?;
        let leg = self.legs.open(cx, key, request, (party, None), &self.calls[key].contact);
        let proposal = Some(Proposal::read(cx.media(), cx.remote_sdp(leg)).into());
        self.add_participant(key, leg, Participant { proposal, ..Participant::new(None, None, Stage::Calling, 0) });
        let identity = cx.sessions().remote_target(leg).into();
        let mut answer = Content::default().body(answer);
        if matches!(&audience, Audience::User(user) if cx.user(user).is_some_and(|user| user.restricted)) {
            answer.headers.push(Name::Privacy, "id");
        }
        let call = &mut self.calls[key];
        call.origin = origin_in(info, &call.origin);
        call.unknown = (request.bodies.unknown_elements(cx), cx.directory().is_radio(call.group.id.as_str()));
        call.upstream = Some(Upstream::new(leg, audience, Some(identity)));
        call.starting = Some(Box::new(Starting::new(leg, answer)));
        for client in clients {
            self.queue(key, Member::Client(client));
        }
        Ok(())
    }

    /// A group has one call at a time. If its owner names a new one, it has lost the old in a crash.
    fn end_superseded(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        group: &GroupId,
        invite: &Request<'_>,
    ) {
        let Ok(contact) = invite.message.address(Name::Contact) else { return };
        let is_old = |key: &CallKey| {
            let upstream = self.calls[*key].upstream.as_ref().filter(|upstream| upstream.is_up)?;
            Some(upstream.identity != contact.uri().as_str())
        };
        let calls = self.by_group.get(group);
        if calls.iter().find_map(is_old) == Some(true) {
            let old: Vec<CallKey> = calls.iter().filter(|key| is_old(key) == Some(true)).copied().collect();
            for key in old {
                self.end(cx, related, key);
            }
        }
    }

    /// Sends a client's INVITE on to the owner, whose answer it then waits for.
    pub(super) fn pass_up(
        &mut self,
        cx: &mut Context<'_>,
        key: CallKey,
        request: &Request<'_>,
        actor: &Actor,
        authorised: AuthorisedClaim,
        mut starting: Starting,
    ) {
        let (call, caller) = (&mut self.calls[key], starting.caller);
        starting.correction = authorised.correction();
        call.starting = Some(Box::new(starting));
        call.origin = actor.introduce(McpttInfo::new());
        let Some(reach) = call.group.reach_owner(cx) else { return };
        let mut info = McpttInfo::new()
            .copying(request.info(), &[Field::Broadcast, Field::AssociatedGroupId])
            .with(Field::SessionType, call.kind.session_type())
            .with_optional(Field::MayRegroup, actor.may_regroup.then_some(true));
        if cx.directory().is_radio(call.group.id.as_str()) {
            info = info.passing_on(&call.unknown.0);
        }
        let asked = asked_state(actor, &authorised);
        let mut content = request_to_owner(cx, &call.group.id, actor, &asked, info);
        if actor.restricted {
            content.headers.push(Name::Privacy, "id");
        }
        let leg = self.ring(cx, key, reach, None, content);
        let audience = Audience::User(actor.id().clone());
        self.calls[key].upstream =
            Some(Upstream { last_requester: Some(caller), asked, ..Upstream::new(leg, audience, None) });
    }

    /// Its warnings, and what it says of the call, go to the caller unchanged.
    pub(super) fn on_owner_answered(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: CallKey,
        answer: &Checked,
    ) {
        let call = &mut self.calls[key];
        let bodies = Bodies::read(cx, answer).ok().filter(|bodies| bodies.info != McpttInfo::new());
        let asked = call.upstream.as_ref().map(|upstream| upstream.asked.clone()).unwrap_or_default();
        related.copy_granted(cx, &call.group.id, &asked, answer);
        if let Some(bodies) = &bodies {
            (call.origin, call.state) =
                (origin_in(&bodies.info, &call.origin), priority_state_in(bodies).unwrap_or_default());
            related.copy_state(cx, &call.group.id, &call.state);
        } else {
            related.copy_state(cx, &call.group.id, &PriorityState { priority: asked.priority, ..Default::default() });
            call.state = asked;
        }
        call.log.set_priority(cx, call.state.priority);
        let introduction = bodies.map(|_| call.introduction().to_body());
        if let Some((starting, upstream)) = call.starting.as_mut().zip(call.upstream.as_mut()) {
            call.anchor.adopt_modes(cx.media(), cx.remote_sdp(upstream.leg));
            let offer = Offer::read(cx.media(), cx.remote_sdp(starting.caller));
            if let Ok(description) = offer.and_then(|offer| call.anchor.answer(cx.media(), &offer, 1)) {
                starting.answer.bodies = vec![description];
            }
            starting.answer.headers.extend(&warnings_of(answer).headers);
            starting.answer.bodies.extend(introduction);
            (upstream.is_up, upstream.identity) = (true, cx.sessions().remote_target(upstream.leg).into());
        }
    }

    /// The owner's re-INVITE. It is the one source of a new priority state, even of one that we asked for.
    pub(super) fn on_owner_change(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: CallKey,
        bodies: &Bodies<'_>,
    ) {
        let call = &self.calls[key];
        let Some((state, upstream)) = priority_state_in(bodies).zip(call.upstream.as_ref()) else { return };
        related.copy_state(cx, &call.group.id, &state);
        // The requester knows of the change that it asked for, and of no other.
        let (group, requester) =
            (call.group.id.clone(), upstream.last_requester.filter(|_| upstream.asked.priority == state.priority));
        let by = Speaker::read(&bodies.info).map(|speaker| speaker.id);
        let mut others = Member::clients(related.groups().audience(cx, &call.group, &upstream.audience));
        others.retain(|member| member.user(cx) != by.as_ref());
        let knows = |leg: SessionKey, participant: &Participant| {
            participant.member.is_none() || (Some(leg) == requester && participant.user == by)
        };
        let others = self.restate(cx, key, state.clone(), knows, others);
        self.review_floor(cx, related, key);
        cx.announce(others, urgent_notice(state.info.with(Field::CallingGroupId, group), state.location));
    }

    /// An alert may have come or gone, and latecomers must hear the truth.
    pub fn on_owners_notice(&mut self, emergencies: &Emergencies, group: &GroupId, notice: &McpttInfo) {
        let priority = emergencies.priority(group);
        for key in self.by_group.get(group).iter().filter(|_| notice.flag(Field::Alert).is_some()) {
            if priority > Priority::Normal && self.calls[*key].state.priority == priority {
                self.calls[*key].state = emergencies.state(group);
            }
        }
    }

    pub(super) fn pass_change_up(
        &mut self,
        cx: &mut Context<'_>,
        key: CallKey,
        leg: SessionKey,
        actor: &Actor,
        authorised: AuthorisedClaim,
        answer: Content,
    ) -> Result<(), Rejection> {
        let call = &mut self.calls[key];
        let upstream = call.upstream.as_mut().filter(|upstream| upstream.pending.is_none() && call.starting.is_none());
        let upstream = upstream
            .ok_or_else(|| Rejection::new(StatusCode::RequestPending, "another change is with the group's owner"))?;
        upstream.asked = asked_state(actor, &authorised);
        let content = request_to_owner(
            cx,
            &call.group.id,
            actor,
            &upstream.asked,
            McpttInfo::new().with(Field::SessionType, call.kind.session_type()),
        );
        cx.sessions().modify(upstream.leg, content);
        (upstream.pending, upstream.last_requester) = (Some((leg, answer, authorised.correction())), Some(leg));
        Ok(())
    }

    pub(super) fn on_change_ended(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: CallKey,
        leg: SessionKey,
        outcome: &Outcome,
    ) {
        let pending = self.calls[key]
            .upstream
            .as_mut()
            .filter(|upstream| upstream.leg == leg)
            .and_then(|upstream| upstream.pending.take());
        match (pending, outcome.response().filter(|response| response.code() < 300)) {
            (Some((requester, mut answer, correction)), Some(response)) => {
                if let Some(upstream) = &self.calls[key].upstream {
                    related.copy_granted(cx, &self.calls[key].group.id, &upstream.asked, response);
                }
                answer.headers.extend(&warnings_of(response).headers);
                let answer = self.agree(cx, related, key, requester, answer);
                self.legs.accept(cx, requester, answer, correction);
            }
            (Some((requester, ..)), None) => {
                self.legs.refuse_change(cx, requester, Rejection::relayed(outcome, "the group's owner"))
            }
            (None, _) => {}
        }
    }

    /// The INFO that follows the owner's warning 149.
    pub(super) fn on_informed(&mut self, cx: &mut Context<'_>, key: CallKey, leg: SessionKey, info: &Checked) {
        let requester = self.calls[key]
            .upstream
            .as_ref()
            .filter(|upstream| upstream.leg == leg)
            .and_then(|upstream| upstream.last_requester);
        if let Some((requester, bodies)) = requester.zip(Bodies::read(cx, info).ok()) {
            self.legs.inform(
                cx,
                requester,
                McpttInfo::new().copying(&bodies.info, &[Field::Emergency, Field::Alert, Field::ImminentPeril]),
            );
        }
    }

    /// The owner asks again and again for a constituent that has nobody in the call. Those who have
    /// declined or left are not to be invited by that.
    pub(super) fn remember_leaving(&mut self, cx: &Context<'_>, key: CallKey, user: &McpttId) {
        let call = &self.calls[key];
        if let Some(upstream) =
            call.upstream.as_ref().filter(|upstream| upstream.is_up && call.group.is_regroup && call.invites())
        {
            self.left.insert(user, (call.group.id.clone(), upstream.identity.clone()), cx.now() + MEMORY);
        }
    }

    pub(super) fn has_left(&self, user: &McpttId, group: &GroupId, upstream: &Upstream) -> bool {
        let is_constituent = matches!(upstream.audience, Audience::Constituent(_));
        is_constituent
            && self
                .left
                .find(user, |(left_group, identity)| left_group == group && *identity == upstream.identity)
                .is_some()
    }
}

impl Related<'_> {
    /// The state of a call at its owner is that of the group.
    fn copy_state(&mut self, cx: &mut Context<'_>, group: &GroupId, state: &PriorityState) {
        if self.groups().concerns_us(cx, group) {
            self.emergencies.copy(cx, group, &state.info, state.location.as_ref());
            self.emergencies.copy_priority(cx, group, state.priority, None, None);
        }
    }

    /// The owner sends a user no news of what they have raised. Its 200 grants all that they asked, unless a
    /// correction is to follow.
    fn copy_granted(&mut self, cx: &mut Context<'_>, group: &GroupId, asked: &PriorityState, answer: &Checked) {
        let is_corrected = answer.headers(Name::Warning).any(|warning| warning.contains("\"149 "));
        if !is_corrected && self.groups().concerns_us(cx, group) {
            self.emergencies.copy(cx, group, &asked.info, asked.location.as_ref());
        }
    }
}

fn asked_state(actor: &Actor, authorised: &AuthorisedClaim) -> PriorityState {
    let alerter = Some(&authorised.alerter).filter(|alerter| *alerter != actor.id());
    let info = actor.speaker.introduce(authorised.claim.to_info().with_optional(Field::OriginatedBy, alerter));
    PriorityState { priority: authorised.claim.priority(), info, location: authorised.location.clone() }
}

/// A request to the owner in a user's name.
fn request_to_owner(
    cx: &Context<'_>,
    group: &GroupId,
    actor: &Actor,
    asked: &PriorityState,
    info: McpttInfo,
) -> Content {
    let info = actor.speaker.introduce(info).with(Field::RequestUri, group);
    let mut content = Content::default().body(
        info.copying(&asked.info, &[Field::Emergency, Field::Alert, Field::ImminentPeril, Field::OriginatedBy])
            .to_body(),
    );
    content.bodies.extend(asked.location.clone());
    content.header(Name::ResourcePriority, asked.priority.header(cx.settings()))
}

fn origin_in(info: &McpttInfo, known: &McpttInfo) -> McpttInfo {
    let originator = Speaker::read(info).map_or_else(|| known.clone(), |speaker| speaker.introduce(McpttInfo::new()));
    originator.copying(info, &[Field::Broadcast])
}

/// What the owner says of the call's priority, if anything.
fn priority_state_in(bodies: &Bodies<'_>) -> Option<PriorityState> {
    let priority = match (bodies.info.flag(Field::Emergency), bodies.info.flag(Field::ImminentPeril)) {
        (None, None) => return None,
        (Some(true), _) => Priority::Emergency,
        (_, Some(true)) => Priority::ImminentPeril,
        _ => Priority::Normal,
    };
    Some(PriorityState { priority, info: indications_of(&bodies.info), location: location(bodies) })
}
