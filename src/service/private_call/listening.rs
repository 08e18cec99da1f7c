//! Who may listen to whom, and until when (TS 24.379 §11.1.6).
//!
//! A user must not be able to tell that they are listened to. So the call counts against none of
//! their limits, and gives way to any other call of theirs.

use super::admission::{Action, Admission, Admitted, no_called_party};
use super::ambient::{Ambient, SESSION_TYPE};
use super::routing::{Commencement, Invitee};
use super::{CALLEE, CALLER, CallKey, PrivateCalls, State};
use crate::body::identity::McpttId;
use crate::body::settings::AnswerMode;
use crate::body::{Field, McpttInfo};
use crate::directory::{PartnerService, Right};
use crate::service::actor::Actor;
use crate::service::audit::Subject;
use crate::service::base::{Context, Rejection, Request, Warning};
use crate::sip::StatusCode;

/// The other call that a listened-to user is about to be in.
#[derive(Debug, Clone, Copy)]
pub(crate) enum OtherCall {
    Incoming,
    Outgoing,
}

impl PrivateCalls {
    /// Ends any listening to a user. Call it before the other call sends them anything.
    pub fn stop_listening(&mut self, cx: &mut Context<'_>, user: &McpttId, other: OtherCall) {
        let Some(key) = self.listened_to.get(user).copied() else { return };
        let reason = match other {
            OtherCall::Incoming => "call-request-for-listened-to-client",
            OtherCall::Outgoing => "call-request-initiated-by-listened-to-client",
        };
        self.cut_short(cx, key, reason, Rejection::withdrawn("the user to be listened to has another call"));
    }

    /// Gives the listener the `reason`, or the caller the `rejection` if the call is not yet up.
    pub(super) fn cut_short(&mut self, cx: &mut Context<'_>, key: CallKey, reason: &str, rejection: Rejection) {
        match self.calls[key].state {
            State::Inviting(_) => self.fail(cx, key, rejection),
            State::Connected(_) => self.end(cx, key, Some(reason)),
        }
    }

    /// A user who asks to be listened to must not learn from a refusal that someone already listens.
    fn is_busy(&self, admission: &Admission<'_, '_>, wanted: &Ambient) -> bool {
        let Admission { cx, related, .. } = admission;
        let unseen = self.listened_to.get(&wanted.listened_to).copied();
        let unseen =
            unseen.filter(|key| !wanted.is_remote() && self.calls[*key].ambient().is_some_and(Ambient::is_remote));
        cx.clients().of_user(&wanted.listened_to).iter().any(|client| {
            let mut calls = self.legs.of_client(*client).filter_map(|leg| self.legs.get(leg)).map(|leg| leg.call);
            (related.is_in_group_call)(*client) || calls.any(|call| Some(call) != unseen)
        })
    }
}

impl<'a> Admission<'_, 'a> {
    /// The callee's answer mode and forwarding do not count, nor does any claim of priority.
    pub fn ambient(&self, calls: &PrivateCalls) -> Result<Admitted<'a>, Rejection> {
        let (cx, caller, info) = (self.cx, self.caller, self.request.info());
        let target = self.only_target()?;
        let (right, place) = match info.text(Field::AmbientListeningType) {
            Some("remote-init") => (Right::RemoteAmbientListening, CALLEE),
            Some(_) => (Right::LocalAmbientListening, CALLER),
            None => {
                let reason = "ambient-listening-type is missing or unknown";
                return Err(Rejection::forbidden(Warning::AmbientListeningNotAuthorised, reason));
            }
        };
        caller.require_over(cx, right, target.user(), Warning::AmbientListeningNotAuthorised)?;
        let callee = target.user().ok_or_else(|| no_called_party("ambient listening takes no functional alias"))?;
        caller.require(Right::PrivateCall, Warning::PrivateCallsNotAuthorised)?;
        self.check_callable(callee)?;
        let ambient = Ambient { listened_to: [caller.id(), callee][place].clone(), place };
        let offer = self.request.bodies.offer(cx)?;
        ambient.check_offer(CALLER, &offer)?;
        self.request.require_feature_tags()?;
        self.require_service(callee, PartnerService::AmbientListening)?;
        let reach = cx.reach_remote(callee).or_else(|| cx.reach_latest(cx.clients().of_user(callee)));
        let reach = reach.ok_or_else(|| Rejection::new(StatusCode::NotFound, format!("{callee} is not logged on")))?;
        self.check_callee(callee)?;
        if calls.is_busy(self, &ambient) {
            let status = if ambient.is_remote() { StatusCode::TemporarilyUnavailable } else { StatusCode::BusyHere };
            return Err(Rejection::new(status, format!("{} is in a call", ambient.listened_to)));
        }
        let commencement = Some(Commencement::Forced(AnswerMode::Automatic));
        Ok(Admitted {
            action: Action::Listen(ambient, Invitee { reach, commencement }),
            offer,
            info: self.invitation(None, None).copying(info, &[Field::AmbientListeningType]),
            commencement,
            escalation: None,
            grant: None,
            transfer: None,
        })
    }
}

pub(super) fn is_asked_by(info: &McpttInfo) -> bool {
    info.text(Field::SessionType) == Some(SESSION_TYPE)
}

/// Every attempt leaves a record at once. That of the call comes only with its end.
pub(super) fn audit(cx: &mut Context<'_>, request: &Request<'_>, caller: &Actor, refusal: Option<&Rejection>) {
    let (info, callee, caller) = (request.info(), caller.recipient(request), caller.id().clone());
    let callee = callee.ok().or_else(|| McpttId::parse(info.text(Field::RequestUri)?));
    let organisations = cx.organisations(callee.iter().chain([&caller]).map(McpttId::as_str));
    let listening_type = info.text(Field::AmbientListeningType).map(String::from);
    let refused = refusal.map(Rejection::reason);
    cx.audit(organisations, Subject::AmbientListening { caller, callee, listening_type, refused });
}
