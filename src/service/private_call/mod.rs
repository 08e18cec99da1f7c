//! Private, first-to-answer and ambient listening calls (TS 24.379 §11.1.1, §11.1.2, §11.1.6), as a
//! back-to-back user agent.
//!
//! Without floor control the media go from one client to the other, and only their descriptions
//! pass through here.
//!
//! Either party may be a partner's user. The caller's system checks the caller, times the call and
//! arbitrates its floor. The callee's checks the callee, and applies their forwarding.

mod admission;
mod ambient;
mod connected;
mod emergency;
mod floor;
mod forwarded;
mod listening;
mod outcome;
mod routing;
mod saved;
mod start;

use super::actor::Actor;
use super::aliases::Aliases;
use super::base::FloorKey;
use super::base::{Change, ClientKey, Context, Rejection, Request, Warning, focus_contact};
use super::call::{CallLog, Claim, Legs, Priority, warnings_of};
use super::forwarding::{Attempt, Forward, Forwarding};
use super::relay::Relays;
use crate::body::identity::{McpttId, domain};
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
use forwarded::Wait;
use routing::Route;
use slotmap::SlotMap;
use start::{Invitation, Origin};
use std::collections::BTreeSet;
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
    /// How many calls the users of each partner have made to ours.
    from_partners: Counter<String>,
    /// The calls whose forwarding waits for the holders of an alias.
    deferred: BTreeSet<CallKey>,
}

#[derive(Debug)]
struct Call {
    /// The caller, and the callee once there is one.
    parties: Vec<McpttId>,
    is_from_partner: bool,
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
    wait: Option<Box<Wait>>,
    /// The caller's, in a call with floor control.
    proposal: Option<Proposal>,
}

impl PrivateCalls {
    pub fn owns(&self, session: SessionKey) -> bool {
        self.legs.get(session).is_some()
    }

    /// Whether two users, of whom one at least is ours, have a call that is up and that both know of.
    pub fn connects(&self, cx: &Context<'_>, one: &McpttId, other: &McpttId) -> bool {
        self.calls_of(cx, one).chain(self.calls_of(cx, other)).any(|key| {
            let call = &self.calls[key];
            call.ambient().is_none() && call.parties.contains(one) && call.parties.contains(other)
        })
    }

    /// Those in which a client of the user has a leg.
    fn calls_of<'a>(&'a self, cx: &'a Context<'_>, user: &McpttId) -> impl Iterator<Item = CallKey> + use<'a> {
        let legs = cx.clients().of_user(user).iter().flat_map(|client| self.legs.of_client(*client));
        legs.filter_map(|leg| Some(self.legs.get(leg)?.call))
    }

    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn invite(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        caller: &Actor,
    ) -> Result<(), Rejection> {
        let outcome = self.admit(cx, related, request, caller);
        if outcome.as_ref().is_err_and(|rejection| rejection.wanted_holders().is_some()) {
            return outcome;
        }
        if listening::is_asked_by(request.info()) {
            listening::audit(cx, request, caller, outcome.as_ref().err());
        }
        // An alert does not depend on the call that it came with.
        let is_alert = || matches!(Claim::read(request.info()), Ok(Claim::Alert));
        if outcome.is_err() && is_alert() && emergency::alert(caller, Priority::Normal).is_raised() {
            connected::audit_alert(cx, caller.id(), true);
        }
        outcome
    }

    fn admit(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        caller: &Actor,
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
        let (user, contact) = (caller.id(), focus_contact(cx.settings(), identity));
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
                let forward = Forward::prepare(cx, related.aliases, &attempt, instruction)?;
                if attempt.is_left_to_caller(cx) {
                    cx.refuse(request.incoming.key, user.as_str(), forward.rejection());
                    related.forwarding.carry_out(cx, forward, None);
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

    pub fn on_session(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        leg: SessionKey,
        event: SessionEvent,
    ) {
        let Some(key) = self.legs.get(leg).map(|leg| leg.call) else { return };
        let is_change = matches!(
            event,
            SessionEvent::Answered(_)
                | SessionEvent::ChangeRequested(_)
                | SessionEvent::ChangeEnded(_)
                | SessionEvent::MediaMoved
        );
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
        if is_change {
            self.keep(cx, key);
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
            match self.calls[key].state {
                State::Inviting(_) => self.on_no_answer(cx, related, key),
                State::Connected(Connected { ends, .. }) if ends.is_none_or(|ends| cx.now() < ends) => {
                    self.save(cx, key)
                }
                State::Connected(_) => self.end(cx, key, Some("private-call-expiry")),
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// An emergency call is not held to the profile's limit, nor to a partner's share.
    fn check_limits(&self, cx: &Context<'_>, caller: &Actor, urgent: bool) -> Result<(), Rejection> {
        let ceiling = cx.settings().limits.calls_per_user;
        let own = caller.sender.as_ref().and_then(|sender| sender.profile.max_private_calls);
        let limit = if urgent { ceiling + 1 } else { own.unwrap_or(ceiling).min(ceiling) };
        if self.load.get(caller.id()) >= limit {
            return Err(Rejection::warned(
                StatusCode::BusyHere,
                Warning::TooManyPrivateCalls,
                format!("{caller} is in {limit} private calls"),
            ));
        }
        // A call takes two legs and four ports, so this leaves half of each to everyone else.
        let share = (cx.settings().limits.call_legs / 4).min(cx.media().ports.len() / 8).max(1);
        if caller.is_remote() && !urgent && self.from_partners.get(&domain(caller.id().as_str()).into()) >= share {
            return Err(Rejection::overloaded(format!("the system of {caller} has {share} private calls here")));
        }
        Legs::<CallKey>::check_capacity(cx, urgent)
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
        self.deferred.remove(&key);
        if call.is_from_partner {
            self.from_partners.remove(&domain(call.parties[CALLER].as_str()).into());
        }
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

/// Whether an INVITE is for this procedure.
pub(super) fn is_asked_by(info: &McpttInfo) -> bool {
    matches!(info.text(Field::SessionType), Some("private" | "first-to-answer" | ambient::SESSION_TYPE))
}
