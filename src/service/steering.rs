//! One user has another's client make a call (TS 24.379 §10.1.5, §11.1.7) or select a group (§10.1.4).
//!
//! The server checks the request and passes it on. The call that follows is an ordinary one of the
//! recipient's, and only a client knows which group it has selected, so nothing is kept.

use super::actor::Actor;
use super::audit::Subject;
use super::base::{ClientKey, Context, Member, Reach, Rejection, Request, Steering, Warning};
use super::groups::{GroupView, Groups};
use super::relay::Relays;
use crate::body::identity::{GroupId, McpttId};
use crate::body::{Field, McpttInfo};
use crate::directory::{Power, Profile, Right};
use crate::sip::{Content, StatusCode};

/// What is passed on as it came in a request for a call.
const CALL_TERMS: [Field; 3] = [Field::NotifyRemoteUser, Field::RemoteCommencementMode, Field::RemotePriority];

pub(super) struct Steer<'r, 'a> {
    pub groups: Groups<'r>,
    pub request: &'r Request<'a>,
    pub sender: &'r Actor,
    pub kind: Steering,
}

impl Steer<'_, '_> {
    pub fn pass_on(&self, cx: &mut Context<'_>, relays: &mut Relays) -> Result<(), Rejection> {
        let messages = self.check(cx);
        self.audit(cx, messages.as_ref().err());
        relays.pass_on_each(cx, self.request, self.sender.id(), messages?, &Content::default());
        Ok(())
    }

    /// Gives what goes by each way to the recipient. The right comes first, so that a user without
    /// it learns nothing of the recipient or the group.
    fn check(&self, cx: &Context<'_>) -> Result<Vec<(Reach, McpttInfo)>, Rejection> {
        let (received, recipient) = (self.request.info(), self.sender.recipient(self.request));
        self.authorise(cx, recipient.as_ref().ok())?;
        self.request.require_feature_tags()?;
        let recipient = recipient?;
        cx.require_service([self.sender.id().as_str(), recipient.as_str()], self.kind.service())?;
        let info = McpttInfo::new().copying(received, &[Field::RequestType]);
        // What concerns the recipient is for their own system to check.
        if let Some(reach) = cx.reach_remote(&recipient) {
            let info = info.copying(received, &CALL_TERMS).copying(received, &[Field::CalledPartyId]);
            return Ok(vec![(reach, info.with_optional(Field::CallingGroupId, self.named_group()))]);
        }
        let clients = cx.clients().of_user(&recipient);
        if clients.is_empty() {
            return Err(Rejection::new(StatusCode::NotFound, format!("{recipient} is not logged on")));
        }
        // One call is to result, so one client is asked.
        let ask_latest = |clients: &[ClientKey], info: McpttInfo| {
            Vec::from_iter(cx.reach_latest(clients).map(|reach| (reach, info.copying(received, &CALL_TERMS))))
        };
        if self.kind == Steering::PrivateCall {
            return Ok(ask_latest(clients, info.copying(received, &[Field::CalledPartyId])));
        }

        let group = self.group(cx)?;
        let info = info.with(Field::CallingGroupId, &group.id);
        let is_affiliated = |client: &ClientKey| self.groups.is_affiliated(cx, &group, &Member::Client(*client));
        let affiliated: Vec<ClientKey> = clients.iter().copied().filter(is_affiliated).collect();
        let messages = if self.kind == Steering::GroupCall {
            ask_latest(&affiliated, info)
        } else {
            let is_member = self.groups.entrance(cx, &group, &recipient).is_some();
            // Clients have no rule for a false `affiliation-required`.
            let tell = |reach: Reach| {
                let must_affiliate = !reach.clients.iter().all(is_affiliated);
                (reach, info.clone().with_optional(Field::AffiliationRequired, must_affiliate.then_some(true)))
            };
            cx.reaches(if is_member { clients } else { &affiliated }).into_iter().map(tell).collect()
        };
        if messages.is_empty() {
            let reason = format!("{recipient} is not affiliated to {}", group.id);
            return Err(Rejection::forbidden(Warning::NotAffiliated, reason));
        }
        Ok(messages)
    }

    fn authorise(&self, cx: &Context<'_>, recipient: Option<&McpttId>) -> Result<(), Rejection> {
        let sender = self.sender;
        let is_listed = |profile: &Profile| {
            let targets = &profile.group_selection_targets;
            recipient.map_or(!targets.is_empty(), |user| {
                targets.contains(user) && sender.reaches(cx, Power::GroupSelection, user)
            })
        };
        match self.kind {
            Steering::PrivateCall => {
                sender.require_over(cx, Right::RemotePrivateCall, recipient, Warning::RemotePrivateCallNotAuthorised)
            }
            Steering::GroupCall => {
                sender.require_over(cx, Right::RemoteGroupCall, recipient, Warning::RemoteGroupCallNotAuthorised)
            }
            // The text of §10.1.4 looks the group up in this list, which is one of users.
            Steering::GroupSelection if sender.may(is_listed) => Ok(()),
            Steering::GroupSelection => Err(Rejection::forbidden(
                Warning::GroupSelectionNotAuthorised,
                format!("{sender}'s profile does not list the recipient in group_selection_targets"),
            )),
        }
    }

    fn named_group(&self) -> Option<GroupId> {
        self.sender.group(self.request).filter(|_| self.kind != Steering::PrivateCall)
    }

    fn group(&self, cx: &Context<'_>) -> Result<GroupView, Rejection> {
        let group = self.named_group().and_then(|id| self.groups.find(cx, &id)).ok_or_else(|| {
            Rejection::warned(StatusCode::NotFound, Warning::NoGroupDocument, "mcptt-request-uri names no group")
        })?;
        if group.config.preconfigured_only && !group.is_regroup {
            let reason = format!("{} only lends its configuration", group.id);
            return Err(Rejection::forbidden(Warning::CallOnPreconfiguredGroup, reason));
        }
        Ok(group)
    }

    fn audit(&self, cx: &mut Context<'_>, refusal: Option<&Rejection>) {
        let (info, by, user) =
            (self.request.info(), self.sender.id().clone(), self.sender.recipient(self.request).ok());
        let is_private = self.kind == Steering::PrivateCall;
        let group = self.named_group();
        let named = [Some(by.as_str()), user.as_ref().map(McpttId::as_str), group.as_ref().map(|id| id.as_str())];
        let (organisations, refused) = (cx.organisations(named.into_iter().flatten()), refusal.map(Rejection::reason));
        let subject = if self.kind == Steering::GroupSelection {
            Subject::GroupSelection { by, user, group, refused }
        } else {
            // An older request names nobody, and is for a call to its sender.
            let callee = info.text(Field::CalledPartyId).map_or_else(|| Some(by.clone()), McpttId::parse);
            let notify = info.flag(Field::NotifyRemoteUser);
            Subject::RemoteCall { by, user, callee: callee.filter(|_| is_private), group, notify, refused }
        };
        cx.audit(organisations, subject);
    }
}
