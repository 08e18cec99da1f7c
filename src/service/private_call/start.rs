//! Starting a private call that has been admitted: its legs, its media and its invitations.

use super::admission::{Commencement, Invitee};
use super::emergency::Escalation;
use super::floor::{Anchored, CALLEE};
use super::{Around, Call, Inviting, PrivateCalls, State, connected};
use crate::body::settings::AnswerMode;
use crate::body::{Field, McpttInfo};
use crate::identity::AliasId;
use crate::service::base::{Context, Party, Rejection, Request, Sender};
use crate::service::call::media::Offer;
use crate::service::call::{CallLog, Priority, Proposal, location};
use crate::service::forwarding::Attempt;
use crate::sip::{Body, Content, Name};
use crate::support::{Alarm, Token};

/// What every INVITE of one call is made from.
pub(super) struct Invitation<'r, 'a> {
    pub request: &'r Request<'a>,
    pub caller: &'r Sender,
    pub identity: Token,
    pub contact: String,
    pub offer: Offer<'a>,
    pub info: McpttInfo,
    pub escalation: Option<Escalation>,
}

impl PrivateCalls {
    pub(super) fn start(
        &mut self,
        cx: &mut Context,
        around: &Around<'_>,
        invitation: Invitation<'_, '_>,
        attempt: Option<Attempt>,
        invitees: Vec<Invitee>,
    ) -> Result<(), Rejection> {
        let priority = invitation.escalation.as_ref().map_or(Priority::Normal, |escalation| escalation.priority);
        let port = invitation.offer.has_floor_control().then(|| cx.floors.take_port(cx.sip.now(), priority));
        let port = port.transpose()?;
        let manual = invitees.iter().any(|invitee| invitee.commencement == Commencement::Asked(AnswerMode::Manual));
        let give_up = cx.now() + cx.config.service.ring_timeout.get_ref().0;
        let no_answer = attempt
            .as_ref()
            .filter(|_| manual)
            .and_then(|attempt| around.forwarding.no_answer_timeout(cx, &attempt.callee));
        let caller = invitation.caller.user.id.clone();
        self.load.add(caller.clone());
        let log = invitation.log(cx, attempt.as_ref());
        self.calls.insert_with_key(|key| {
            let session = self.legs.open(
                cx,
                key,
                invitation.request,
                (Party::User(invitation.caller.user.clone()), Some(invitation.caller.client)),
                &invitation.contact,
            );
            let alias = invitation.info.text(Field::FunctionalAlias).and_then(AliasId::parse);
            let initiator = Some(caller.clone()).filter(|_| priority == Priority::Emergency);
            let mut anchored = port.map(|port| Box::new(Anchored::new(cx, key, port, alias, initiator)));
            let mut offer = invitation.offer.pass_on(None);
            let proposal = anchored.as_mut().map(|anchored| {
                offer = anchored.offer(cx, CALLEE, &invitation.offer, &offer);
                Proposal::read(&cx.config, cx.sip.sessions().remote_sdp(session), None)
                    .reported_in(&invitation.request.bodies)
            });
            let invited = invitees.into_iter().map(|invitee| {
                let content = invitation.content(cx, &invitee, offer.clone());
                self.legs.invite(cx, key, invitee.reach, &invitation.contact, content)
            });
            let (invited, escalation) = (invited.collect(), invitation.escalation);
            let inviting = Inviting {
                caller: session,
                invited,
                attempt,
                manual,
                escalation,
                last_progress: 0,
                declined: None,
                give_up,
                proposal,
            };
            let mut alarm = Alarm::default();
            self.timers.set(key, &mut alarm, Some(no_answer.map_or(give_up, |timeout| cx.now() + timeout)));
            Call { parties: vec![caller], state: State::Inviting(Box::new(inviting)), alarm, log, anchored }
        });
        Ok(())
    }
}

impl Invitation<'_, '_> {
    fn log(&self, cx: &mut Context, attempt: Option<&Attempt>) -> CallLog {
        let (caller, callee) = (&self.caller.user.id, attempt.map(|attempt| &attempt.callee.id));
        let mut log =
            CallLog::new(cx, self.identity, if callee.is_some() { "private" } else { "first-to-answer" }, None);
        log.set_caller(cx, caller);
        callee.inspect(|callee| log.set_callee(cx, callee));
        log.locate(cx, caller.as_str(), &self.request.bodies);
        if let Some(escalation) = &self.escalation {
            log.set_priority(cx, escalation.priority);
            if escalation.indications.is_set(Field::Alert) {
                connected::audit_alert(cx, caller, true);
            }
        }
        log
    }

    fn content(&self, cx: &Context, invitee: &Invitee, offer: Body) -> Content {
        let (name, mode) = invitee.commencement.header();
        let info = self.info.clone().with(Field::RequestUri, invitee.reach.party.id());
        let mut content = Content::default().header(name, mode).body(offer).body(info.to_body());
        if [Name::Supported, Name::Require].into_iter().any(|header| self.request.message.lists(header, "100rel")) {
            content.headers.push(Name::Supported, "100rel");
        }
        if let Some(escalation) = &self.escalation {
            content.headers.push(Name::ResourcePriority, escalation.priority.header(&cx.config));
            content.bodies.extend(location(&self.request.bodies));
        }
        content
    }
}
