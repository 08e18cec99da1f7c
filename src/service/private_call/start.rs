//! Starting a private call that has been admitted: its legs, its media and its invitations.

use super::ambient::{self, Ambient};
use super::emergency::Escalation;
use super::floor::Anchored;
use super::listening::OtherCall;
use super::routing::{self, Commencement, Invitee};
use super::{CALLEE, CALLER, Call, CallKey, Inviting, PrivateCalls, Related, State, connected};
use crate::body::identity::domain;
use crate::body::settings::AnswerMode;
use crate::body::{Field, McpttInfo, UnknownElements};
use crate::media::{Offer, Proposal};
use crate::service::actor::Actor;
use crate::service::base::{ClientKey, Context, Rejection, Request};
use crate::service::call::{CallLog, Legs, Priority, coordinates, location};
use crate::service::forwarding::{Attempt, Forward};
use crate::sip::{Body, Content, Name, StatusCode};
use crate::support::{Alarm, Token};
use std::time::Duration;

/// A partner times its user's call. This is as long as `service.ring_timeout` can be.
const MAX_RINGING: Duration = Duration::from_secs(300);

/// What the caller has asked for, and may have.
pub(super) struct Origin<'r, 'a> {
    pub request: &'r Request<'a>,
    pub caller: &'r Actor,
    pub identity: Token,
    pub contact: String,
    pub offer: Offer<'a>,
    pub info: McpttInfo,
    pub commencement: Option<Commencement>,
    pub escalation: Option<Escalation>,
    pub ambient: Option<Ambient>,
}

/// What every INVITE of one call is made from.
#[derive(Debug)]
pub(super) struct Invitation {
    contact: String,
    offer: Body,
    info: McpttInfo,
    /// They are passed on to and from radios.
    unknown: UnknownElements,
    caller: Actor,
    commencement: Option<Commencement>,
    supports_100rel: bool,
    location: Option<Body>,
}

impl PrivateCalls {
    pub(super) fn start(
        &mut self,
        cx: &mut Context<'_>,
        related: &Related<'_>,
        origin: Origin<'_, '_>,
        attempt: Option<Attempt>,
        invitees: Vec<Invitee>,
    ) -> Result<CallKey, Rejection> {
        let priority = origin.escalation.as_ref().map_or(Priority::Normal, |escalation| escalation.priority);
        // A client that has registered with us may be behind a NAT, where the other could not reach it.
        // The media of a pre-established session come to us in any case.
        let needs_relay = |client: &ClientKey| {
            cx.clients()[*client].binding.own_flow().is_some() || !cx.carriers().of_client(*client).is_empty()
        };
        let is_recorded = is_recorded(cx, origin.caller.id().as_str(), &invitees);
        let is_relayed = is_recorded
            || origin.offer.has_floor_control()
            || origin.caller.client().is_some_and(|client| needs_relay(&client))
            || invitees.iter().flat_map(|invitee| &invitee.reach.clients).any(needs_relay);
        let port = is_relayed.then(|| cx.take_port(priority.into())).transpose()?;
        let mut log = origin.log(cx, attempt.is_some());
        let Origin { request, caller, contact, offer, info, commencement, escalation, ambient, .. } = origin;
        self.stop_listening(cx, caller.id(), OtherCall::Outgoing);
        if caller.is_remote() {
            self.from_partners.add(domain(caller.id().as_str()).into());
        }
        let listened_to = ambient.as_ref().map(|ambient| ambient.listened_to.clone());
        if listened_to.as_ref() != Some(caller.id()) {
            self.load.add(caller.id().clone());
        }
        if let Some(callee) = ambient.as_ref().and_then(|_| invitees.first()?.reach.party.user_id()) {
            log.set_callee(cx, callee);
        }
        let key = self.calls.insert_with_key(|key| {
            let party = (caller.party(), caller.client());
            let leg = self.legs.open(cx, key, request, party, &contact);
            let (mut passed_on, mut anchored, mut proposal) = (offer.pass_on(None), None, None);
            if let Some(port) = port {
                let anchored = anchored.insert(Box::new(Anchored::new(cx, key, port, caller, priority, ambient)));
                anchored.set_recorded(is_recorded);
                passed_on = anchored.offer(cx, CALLEE, &offer, &passed_on);
                proposal = Some(Proposal::read(cx.media(), cx.remote_sdp(leg)).located(coordinates(&request.bodies)));
            }
            let invitation = Invitation {
                contact,
                offer: passed_on,
                info,
                unknown: request.bodies.unknown_elements(cx),
                caller: caller.clone(),
                commencement,
                supports_100rel: [Name::Supported, Name::Require]
                    .iter()
                    .any(|name| request.message.lists(*name, "100rel")),
                location: escalation.as_ref().and_then(|_| location(&request.bodies)),
            };
            let inviting = Inviting {
                caller: leg,
                invitation,
                invited: Vec::new(),
                attempt: None,
                manual: false,
                escalation,
                last_progress: 0,
                declined: None,
                give_up: cx.now(),
                wait: None,
                proposal,
            };
            let (parties, state) = (vec![caller.id().clone()], State::Inviting(Box::new(inviting)));
            Call { parties, is_from_partner: caller.is_remote(), state, alarm: Alarm::default(), log, anchored }
        });
        self.ring(cx, related, key, attempt, invitees);
        self.listened_to.extend(listened_to.map(|user| (user, key)));
        Ok(key)
    }

    /// Holds the caller's INVITE, and rings the target of a forwarding in place of the forwarder.
    pub(super) fn redirect(
        &mut self,
        cx: &mut Context<'_>,
        related: &Related<'_>,
        key: CallKey,
        forward: Forward,
    ) -> Result<(), Rejection> {
        let State::Inviting(inviting) = &mut self.calls[key].state else { return Ok(()) };
        let priority = inviting.escalation.as_ref().map_or(Priority::Normal, |escalation| escalation.priority);
        let (attempt, invitees) = routing::follow(cx, related, forward, inviting.invitation.commencement, priority)?;
        for leg in inviting.invited.drain(..) {
            self.legs.release(cx, leg, None);
        }
        self.review_recording(cx, key, &invitees, priority)?;
        self.ring(cx, related, key, Some(attempt), invitees);
        self.tell_of_forwarding(cx, key);
        Ok(())
    }

    /// A call that is forwarded to a user whose calls are recorded must pass through the server, and say so.
    fn review_recording(
        &mut self,
        cx: &mut Context<'_>,
        key: CallKey,
        invitees: &[Invitee],
        priority: Priority,
    ) -> Result<(), Rejection> {
        let Call { state: State::Inviting(inviting), anchored, parties, .. } = &mut self.calls[key] else {
            return Ok(());
        };
        if !is_recorded(cx, parties[CALLER].as_str(), invitees) {
            return Ok(());
        }
        let description = cx.remote_sdp(inviting.caller).to_vec();
        let offer = Offer::read(cx.media(), &description)?;
        let anchored = match anchored {
            Some(anchored) => anchored,
            None => {
                let port = cx.take_port(priority.into())?;
                inviting.proposal = Some(Proposal::read(cx.media(), &description));
                anchored.insert(Box::new(Anchored::new(cx, key, port, &inviting.invitation.caller, priority, None)))
            }
        };
        anchored.set_recorded(true);
        inviting.invitation.offer = anchored.offer(cx, CALLEE, &offer, &offer.pass_on(None));
        Ok(())
    }

    pub(super) fn tell_of_forwarding(&mut self, cx: &mut Context<'_>, key: CallKey) {
        if let State::Inviting(inviting) = &self.calls[key].state {
            Legs::<CallKey>::progress(cx, inviting.caller, StatusCode::CallIsBeingForwarded, Content::default());
        }
    }

    fn ring(
        &mut self,
        cx: &mut Context<'_>,
        related: &Related<'_>,
        key: CallKey,
        attempt: Option<Attempt>,
        invitees: Vec<Invitee>,
    ) {
        for user in invitees.iter().filter_map(|invitee| invitee.reach.party.user()) {
            self.stop_listening(cx, &user.id, OtherCall::Incoming);
        }
        let Call { state: State::Inviting(inviting), is_from_partner, alarm, log, anchored, .. } = &mut self.calls[key]
        else {
            return;
        };
        let service = &cx.settings().service;
        inviting.manual =
            invitees.iter().any(|invitee| invitee.commencement == Some(Commencement::Asked(AnswerMode::Manual)));
        inviting.give_up = cx.now() + if *is_from_partner { MAX_RINGING } else { service.ring_timeout };
        (inviting.attempt, inviting.last_progress, inviting.declined, inviting.wait) = (attempt, 0, None, None);
        let mut deadline = inviting.give_up;
        if invitees.iter().all(|invitee| invitee.reach.party.is_remote()) {
            deadline = deadline.min(cx.now() + service.partner_timeout);
        }
        for invitee in invitees {
            let mut content = inviting.content(cx, &invitee);
            if let Some(ambient) = anchored.as_ref().and_then(|anchored| anchored.ambient.as_ref()) {
                content = ambient.mark_invitation(content);
            }
            inviting.invited.push(self.legs.invite(cx, key, invitee.reach, &inviting.invitation.contact, content));
        }
        if let Some(attempt) = &inviting.attempt {
            log.set_callee(cx, &attempt.callee);
            if inviting.manual
                && let Some(timeout) = related.forwarding.no_answer_timeout(cx, attempt)
            {
                deadline = cx.now() + timeout;
            }
        }
        self.timers.set(key, alarm, Some(deadline));
    }
}

impl Origin<'_, '_> {
    fn log(&self, cx: &mut Context<'_>, has_one_callee: bool) -> CallLog {
        let caller = self.caller.id();
        let session_type = match (&self.ambient, has_one_callee) {
            (Some(_), _) => ambient::SESSION_TYPE,
            (None, true) => "private",
            (None, false) => "first-to-answer",
        };
        let mut log = CallLog::new(cx, self.identity, session_type, None);
        log.set_caller(cx, caller);
        log.locate(cx, caller.as_str(), &self.request.bodies);
        if let Some(escalation) = &self.escalation {
            log.set_priority(cx, escalation.priority);
            if escalation.indications.is_set(Field::Alert) {
                connected::audit_alert(cx, caller, true);
            }
        }
        log
    }
}

impl Inviting {
    fn content(&self, cx: &Context<'_>, invitee: &Invitee) -> Content {
        let Invitation { offer, info, unknown, caller, supports_100rel, location, .. } = &self.invitation;
        let (info, is_remote) =
            (info.clone().with(Field::RequestUri, invitee.reach.party.id()), invitee.reach.party.is_remote());
        let is_named = is_remote || self.escalation.as_ref().is_some_and(Escalation::is_raised);
        let mut info = if is_named { caller.speaker.introduce(info) } else { caller.introduce(info) };
        if cx.clients().abilities(&invitee.reach.clients).needs_called_party {
            info = info.with(Field::CalledPartyId, invitee.reach.party.id());
        }
        if let Some(attempt) = &self.attempt {
            info = attempt.describe(info);
        }
        if [caller.id().as_str(), invitee.reach.party.id()].iter().any(|id| cx.directory().is_radio(id)) {
            info = info.passing_on(unknown);
        }
        let mut content = if is_remote { caller.privacy() } else { Content::default() };
        content.bodies = vec![offer.clone(), info.to_body()];
        if let Some((name, mode)) = invitee.commencement.map(Commencement::header) {
            content.headers.push(name, mode);
        }
        if *supports_100rel {
            content.headers.push(Name::Supported, "100rel");
        }
        if let Some(escalation) = &self.escalation {
            content.headers.push(Name::ResourcePriority, escalation.priority.header(cx.settings()));
        }
        content.bodies.extend(location.clone());
        content
    }
}

fn is_recorded(cx: &Context<'_>, caller: &str, invitees: &[Invitee]) -> bool {
    invitees.iter().map(|invitee| invitee.reach.party.id()).chain([caller]).any(|id| cx.settings().records(id))
}
