//! Private, first-to-answer and ambient listening calls (TS 24.379 §11.1.1, §11.1.2, §11.1.6), as a
//! back-to-back user agent.
//!
//! Without floor control the media go from one client to the other, and only their descriptions
//! pass through here.

mod admission;
mod ambient;
mod connected;
mod emergency;
mod floor;
mod listening;
mod outcome;
mod routing;
mod start;

use super::aliases::Aliases;
use super::base::FloorKey;
use super::base::{Change, ClientKey, Context, Rejection, Request, Sender, Warning, focus_contact};
use super::call::{CallLog, Claim, Legs, Priority, warnings_of};
use super::forwarding::{self, Attempt, Forward, Forwarding, Instruction, Situation};
use super::relay::Relays;
use crate::body::identity::McpttId;
use crate::body::{Field, McpttInfo};
use crate::media::Proposal;
use crate::sip::dialog::{SessionEvent, SessionKey};
use crate::sip::flow::Flow;
use crate::sip::{Content, Name, Reply, StatusCode};
use crate::support::{Alarm, Counter, Map, Timers};
use admission::{Action, Admission, Admitted};
use ambient::Ambient;
use connected::Connected;
use emergency::Escalation;
use floor::Anchored;
use routing::Route;
use slotmap::SlotMap;
use start::{Invitation, Origin};
use std::time::Instant;

pub(super) use listening::OtherCall;

/// The index of each party in a call's pair of legs.
const CALLER: usize = 0;
const CALLEE: usize = 1;

slotmap::new_key_type! {
    struct CallKey;
}

/// The procedures that a private call consults.
pub(super) struct Related<'a> {
    pub aliases: &'a Aliases,
    pub forwarding: &'a mut Forwarding,
    pub relays: &'a mut Relays,
    pub is_in_group_call: &'a dyn Fn(ClientKey) -> bool,
}

#[derive(Debug, Default)]
pub(super) struct PrivateCalls {
    calls: SlotMap<CallKey, Call>,
    legs: Legs<CallKey>,
    timers: Timers<CallKey>,
    /// How many calls each user has made or answered and is still in, other than as one who is listened to.
    load: Counter<McpttId>,
    /// The ambient listening call of each user who is listened to, from its start.
    listened_to: Map<McpttId, CallKey>,
}

#[derive(Debug)]
struct Call {
    /// The caller, and the callee once there is one.
    parties: Vec<McpttId>,
    state: State,
    alarm: Alarm,
    log: CallLog,
    /// If it has floor control.
    anchored: Option<Box<Anchored>>,
}

impl Call {
    fn ambient(&self) -> Option<&Ambient> {
        self.anchored.as_ref()?.ambient.as_ref()
    }
}

#[derive(Debug)]
enum State {
    Inviting(Box<Inviting>),
    Connected(Connected),
}

#[derive(Debug)]
struct Inviting {
    caller: SessionKey,
    invitation: Invitation,
    invited: Vec<SessionKey>,
    /// Absent in a first-to-answer or ambient listening call, which is never forwarded.
    attempt: Option<Attempt>,
    /// Whether some client is to be answered by hand.
    manual: bool,
    escalation: Option<Escalation>,
    last_progress: u16,
    /// The first refusal that came from a user rather than from the network.
    declined: Option<Rejection>,
    give_up: Instant,
    /// The caller's, in a call with floor control.
    proposal: Option<Proposal>,
}

impl PrivateCalls {
    pub fn owns(&self, session: SessionKey) -> bool {
        self.legs.get(session).is_some()
    }

    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn invite(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        caller: &Sender,
    ) -> Result<(), Rejection> {
        let outcome = self.admit(cx, related, request, caller);
        if listening::is_asked_by(request.info()) {
            listening::audit(cx, request, caller, outcome.as_ref().err());
        }
        // An alert does not depend on the call that it came with.
        let is_alert = || matches!(Claim::read(request.info()), Ok(Claim::Alert));
        if outcome.is_err() && is_alert() && emergency::alert(caller, Priority::Normal).is_raised() {
            connected::audit_alert(cx, &caller.user.id, true);
        }
        outcome
    }

    fn admit(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        caller: &Sender,
    ) -> Result<(), Rejection> {
        let admission = Admission { cx, related, request, caller };
        let Admitted { action, offer, info, commencement, escalation, grant, transfer } =
            match request.info().text(Field::SessionType) {
                Some("first-to-answer") => admission.first_to_answer()?,
                Some(ambient::SESSION_TYPE) => admission.ambient(self)?,
                _ => admission.private()?,
            };
        let priority = escalation.as_ref().map_or(Priority::Normal, |escalation| escalation.priority);
        self.check_limits(cx, caller, escalation.as_ref().is_some_and(Escalation::is_raised))?;
        let identity = cx.token();
        let (user, contact) = (&caller.user.id, focus_contact(cx.settings(), identity));
        let origin =
            Origin { request, caller, identity, contact, offer, info, commencement, escalation, ambient: None };
        match action {
            // §11.1.1.4.2: the client takes the ID from the body, and calls again.
            Action::Redirect(holder) => {
                let content = Content::default()
                    .header(Name::Contact, origin.contact)
                    .body(McpttInfo::new().with(Field::RequestUri, holder).to_body());
                cx.reply(request.incoming.key, &Reply::with(StatusCode::MultipleChoices, content));
            }
            Action::Call(attempt, Route::Forward(instruction)) => {
                let forward = Forwarding::prepare(cx, related.aliases, &attempt, instruction)?;
                if forward.is_left_to_caller(cx) {
                    cx.refuse(request.incoming.key, user.as_str(), forward.rejection());
                    related.forwarding.carry_out(cx, forward);
                } else {
                    let (attempt, invitees) = routing::follow(cx, related, forward, commencement, priority)?;
                    let key = self.start(cx, related, origin, Some(attempt), invitees)?;
                    self.tell_of_forwarding(cx, key);
                }
            }
            Action::Call(attempt, Route::Ring(invitees)) => {
                _ = self.start(cx, related, origin, Some(attempt), invitees)?
            }
            Action::InviteAll(invitees) => _ = self.start(cx, related, origin, None, invitees)?,
            Action::Listen(ambient, invitee) => {
                self.start(cx, related, Origin { ambient: Some(ambient), ..origin }, None, vec![invitee])?;
            }
        }
        if let Some(grant) = &grant {
            related.forwarding.use_grant(user, *grant);
        }
        if let Some(transfer) = &transfer {
            related.relays.use_transfer(user, *transfer);
        }
        Ok(())
    }

    /// §11.1.9.3: a ringing user forwards the call. After a refusal here it goes on ringing.
    pub fn forward_by_hand(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        forwarder: &Sender,
    ) -> Result<(), Rejection> {
        request.require_feature_tags()?;
        let caller = request.bodies.recipient()?;
        let mut ringing =
            cx.clients().of_user(&forwarder.user.id).iter().flat_map(|client| self.legs.of_client(*client)).filter_map(
                |leg| {
                    let key = self.legs.get(leg)?.call;
                    let State::Inviting(inviting) = &self.calls[key].state else { return None };
                    let attempt = inviting.attempt.as_ref().filter(|attempt| {
                        let user = &attempt.caller.user;
                        let shown = if inviting.escalation.as_ref().is_some_and(Escalation::is_raised) {
                            user.id.as_str()
                        } else {
                            user.shown_id()
                        };
                        shown == caller.as_str() && attempt.callee.id == forwarder.user.id
                    })?;
                    inviting.manual.then_some((key, attempt))
                },
            );
        let (key, attempt) = ringing
            .next()
            .ok_or_else(|| forwarding::refusal(format!("no call from {caller} is ringing for {}", forwarder.user)))?;
        drop(ringing);
        let instruction = related.forwarding.manual_input(cx, request.info(), forwarder)?;
        let instruction = instruction.ok_or_else(|| {
            Rejection::forbidden(Warning::NoCalledParty, format!("{} gave no target to forward to", forwarder.user))
        });
        // From here on, a failure ends the call for the caller too (TS 23.379 §10.7.5.2.3).
        let forward =
            instruction.and_then(|instruction| Forwarding::prepare(cx, related.aliases, attempt, instruction));
        let forward = forward.inspect_err(|rejection| self.fail(cx, key, rejection.clone()))?;
        cx.reply(request.incoming.key, &Reply::ok());
        self.carry_out(cx, related, key, forward);
        Ok(())
    }

    pub fn on_session(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        leg: SessionKey,
        event: SessionEvent,
    ) {
        let Some(key) = self.legs.get(leg).map(|leg| leg.call) else { return };
        let may_ring = self.calls[key].ambient().is_none();
        let Call { state, log, anchored, .. } = &mut self.calls[key];
        let anchored = anchored.as_deref_mut();
        match (state, event) {
            (_, SessionEvent::Ended(end)) => self.on_leg_ended(cx, related, leg, Some(end)),
            (_, SessionEvent::Acknowledged) => {
                self.legs.on_acknowledged(cx, leg);
                if let Some(anchored) = anchored {
                    cx.floor(anchored.floor, |floor, now| floor.greet(now, leg));
                }
            }
            (State::Inviting(inviting), SessionEvent::Progress(response)) if may_ring => {
                let code = response.code();
                if (180..190).contains(&code) && std::mem::replace(&mut inviting.last_progress, code) != code {
                    Legs::<CallKey>::progress(cx, inviting.caller, code.into(), warnings_of(&response));
                }
            }
            (State::Inviting(_), SessionEvent::Answered(response)) => {
                self.on_answered(cx, related, key, leg, &response)
            }
            (State::Connected(call), SessionEvent::ChangeRequested(request)) => {
                if let Err(rejection) = call.on_change_requested(cx, &mut self.legs, (log, anchored), leg, &request) {
                    self.legs.refuse_change(cx, leg, rejection);
                }
            }
            (State::Connected(call), SessionEvent::ChangeEnded(outcome)) => {
                call.on_change_ended(cx, &mut self.legs, related.aliases, (log, anchored), leg, &outcome)
            }
            (State::Connected(call), SessionEvent::MediaMoved) => match anchored {
                Some(anchored) => anchored.join_answerer(cx, &self.legs, leg),
                None => call.on_media_moved(cx, leg),
            },
            (State::Inviting(_) | State::Connected(_), _) => {}
        }
    }

    pub fn move_to(&self, cx: &mut Context<'_>, client: ClientKey, flow: Flow) {
        self.legs.move_to(cx, client, flow);
    }

    /// Ends the legs of a client that has logged off or changed its profile.
    pub fn withdraw(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, client: ClientKey) {
        for leg in self.legs.withdraw(client, |_| true) {
            cx.sessions().end(leg, Content::default());
            self.on_leg_ended(cx, related, leg, None);
        }
    }

    pub fn logs(&self) -> impl Iterator<Item = (&CallLog, Option<FloorKey>)> {
        self.calls.values().map(|call| (&call.log, call.anchored.as_ref().map(|anchored| anchored.floor)))
    }

    /// Ends the calls for which `fits` is true.
    pub fn terminate(&mut self, cx: &mut Context<'_>, fits: impl Fn(&CallLog) -> bool) {
        for key in self.calls.iter().filter(|(_, call)| fits(&call.log)).map(|(key, _)| key).collect::<Vec<_>>() {
            let rejection = Rejection::withdrawn("the operator ended the call");
            match self.calls[key].ambient() {
                Some(_) => self.cut_short(cx, key, "administrator-action", rejection),
                None => self.fail(cx, key, rejection),
            }
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>) {
        while let Some(key) = self.timers.pop_due(cx.now()) {
            let Call { state, alarm, .. } = &mut self.calls[key];
            let State::Inviting(inviting) = state else {
                self.end(cx, key, Some("private-call-expiry"));
                continue;
            };
            let attempt = inviting.attempt.as_ref().filter(|_| inviting.manual);
            match attempt.and_then(|attempt| related.forwarding.decide(cx, &attempt.callee, Situation::Silent)) {
                Some(instruction) => self.forward(cx, related, key, instruction),
                // Forwarding was turned off while the call rang.
                None if cx.now() < inviting.give_up => self.timers.set(key, alarm, Some(inviting.give_up)),
                None => self.fail(cx, key, Rejection::new(StatusCode::RequestTimeout, "nobody answered in time")),
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// An emergency call is not held to the profile's limit.
    fn check_limits(&self, cx: &Context<'_>, caller: &Sender, urgent: bool) -> Result<(), Rejection> {
        let ceiling = cx.settings().limits.calls_per_user;
        let limit = if urgent { ceiling + 1 } else { caller.profile.max_private_calls.unwrap_or(ceiling).min(ceiling) };
        if self.load.get(&caller.user.id) >= limit {
            return Err(Rejection::warned(
                StatusCode::BusyHere,
                Warning::TooManyPrivateCalls,
                format!("{} is in {limit} private calls", caller.user),
            ));
        }
        Legs::<CallKey>::check_capacity(cx, urgent)
    }

    fn forward(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, key: CallKey, instruction: Instruction) {
        let State::Inviting(inviting) = &self.calls[key].state else { return };
        match inviting.attempt.as_ref().map(|attempt| Forwarding::prepare(cx, related.aliases, attempt, instruction)) {
            Some(Ok(forward)) => self.carry_out(cx, related, key, forward),
            Some(Err(rejection)) => self.fail(cx, key, rejection),
            None => {}
        }
    }

    fn carry_out(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, key: CallKey, forward: Forward) {
        if forward.is_left_to_caller(cx) {
            self.fail(cx, key, forward.rejection());
            related.forwarding.carry_out(cx, forward);
        } else {
            self.redirect(cx, related, key, forward);
        }
    }

    /// Cancels the invitations and refuses the caller.
    fn fail(&mut self, cx: &mut Context<'_>, key: CallKey, rejection: Rejection) {
        if let State::Inviting(inviting) = &mut self.calls[key].state {
            for leg in inviting.invited.drain(..) {
                self.legs.release(cx, leg, None);
            }
            self.legs.refuse(cx, inviting.caller, rejection);
        }
        self.end(cx, key, None);
    }

    /// Ends whatever legs are left, and forgets the call.
    fn end(&mut self, cx: &mut Context<'_>, key: CallKey, release_reason: Option<&str>) {
        let Some(mut call) = self.calls.remove(key) else { return };
        self.timers.set(key, &mut call.alarm, None);
        let ambient = call.anchored.as_mut().and_then(|anchored| anchored.ambient.take());
        let bursts = call.anchored.map(|anchored| cx.close_floor(anchored.floor));
        for burst in bursts.into_iter().flatten() {
            call.log.talk(cx, burst);
        }
        call.log.close(cx);
        let legs: &[SessionKey] = match &call.state {
            State::Inviting(inviting) => &inviting.invited,
            State::Connected(connected) => &connected.legs,
        };
        if let Some(ambient) = &ambient {
            self.listened_to.remove(&ambient.listened_to);
            call.parties.retain(|user| *user != ambient.listened_to);
            // The microphone is closed first, and its user is given no reason to show.
            if let Some(leg) = legs.get(ambient.place).filter(|leg| self.legs.get(**leg).is_some()) {
                self.legs.release(cx, *leg, None);
            }
        }
        let farewell = release_reason.map(|reason| McpttInfo::new().with(Field::ReleaseReason, reason));
        for leg in legs.iter().filter(|leg| self.legs.get(**leg).is_some()).copied().collect::<Vec<_>>() {
            self.legs.release(cx, leg, farewell.as_ref());
        }
        let free = call.parties.into_iter().filter(|user| self.load.remove(user) == 0);
        for user in free {
            cx.report(Change::Available(user));
        }
    }
}
