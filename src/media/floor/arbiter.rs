//! The floor of a call that we control (TS 24.380 §6.3.4).

use super::field::{DenyCause, Field, NOT_QUEUED, RevokeCause};
use super::participants::Participants;
use super::queue::{Bid, Origin, Queue};
use super::turn::{Grant, Repeat, Turn};
use super::{Event, Implicit, Kind, Leg, Packet, Rank, Requester};
use crate::support::earliest;
use std::time::Instant;

#[derive(Debug)]
pub(super) struct Arbiter<L> {
    state: State<L>,
    queue: Queue<L>,
}

#[derive(Debug)]
enum State<L> {
    /// Until there is a second party, for which an implicit request waits.
    StartStop {
        waiting: Option<Bid<L>>,
    },
    Idle {
        t4: Option<Instant>,
        t7: Option<Repeat>,
    },
    Taken(Turn<L>),
}

impl<L: Leg> Arbiter<L> {
    pub fn new() -> Self {
        Self { state: State::StartStop { waiting: None }, queue: Queue::new() }
    }

    pub fn talker(&self) -> Option<&Requester> {
        self.turn().map(|turn| &turn.bid.requester)
    }

    pub fn speakers(&self, on_leg: impl Fn(L) -> Option<super::Speaker<L>>) -> impl Iterator<Item = super::Speaker<L>> {
        self.turn().into_iter().filter_map(move |Turn { bid, began, .. }| {
            Some(on_leg(bid.from.leg)?.in_turn(bid.requester.user.clone(), *began, Some(bid.ssrc)))
        })
    }

    pub fn on_joined(&mut self, participants: &mut Participants<L>, now: Instant) {
        match &mut self.state {
            State::StartStop { waiting } if participants.has_company() => {
                self.state = match waiting.take() {
                    Some(bid) => State::Taken(Turn::begin(participants, now, bid, Grant::Unasked)),
                    None => State::Idle { t4: participants.t4_from(now), t7: None },
                }
            }
            State::Idle { t4: t4 @ None, .. } => *t4 = participants.t4_from(now),
            State::StartStop { .. } | State::Idle { .. } | State::Taken(_) => {}
        }
    }

    /// §6.3.5.2.2: tells a newcomer how things stand, and what has become of its implicit request.
    pub fn greet(&self, participants: &mut Participants<L>, now: Instant, leg: L) {
        let newcomer = Origin::of(participants, leg, None);
        match &self.state {
            State::StartStop { waiting: Some(bid) } if bid.from.is(&newcomer) => {}
            State::Taken(turn) if turn.bid.from.is(&newcomer) => {
                if turn.grant != Grant::InAnswer {
                    turn.remind(participants, now);
                }
            }
            _ => {
                self.tell_state(participants, &newcomer);
                if self.queue.find(&newcomer).is_some_and(|(_, bid)| bid.queueing) {
                    self.tell_position(participants, &newcomer);
                }
            }
        }
    }

    pub fn on_request(&mut self, participants: &mut Participants<L>, now: Instant, bid: Bid<L>) {
        match &self.state {
            State::Taken(turn) if turn.bid.from.is(&bid.from) => turn.remind(participants, now),
            _ if bid.requester.receive_only => deny(participants, &bid, DenyCause::ReceiveOnly),
            State::Taken(_) => {
                if let Err((bid, cause)) = self.contend(participants, now, bid, Grant::Asked) {
                    deny(participants, &bid, cause);
                }
            }
            _ if !participants.has_company() => deny(participants, &bid, DenyCause::Alone),
            State::StartStop { .. } | State::Idle { .. } => {
                self.state = State::Taken(Turn::begin(participants, now, bid, Grant::Asked));
            }
        }
    }

    /// A request in an INVITE. It is never denied: one that cannot be met is not accepted.
    pub fn on_implicit(
        &mut self,
        participants: &mut Participants<L>,
        now: Instant,
        bid: Bid<L>,
        may_grant_in_answer: bool,
    ) -> Option<Implicit> {
        let mut accepted = Implicit { granted: false, ssrc: bid.ssrc };
        match &mut self.state {
            _ if bid.requester.receive_only => return None,
            State::Taken(turn) if turn.bid.from.is(&bid.from) => {
                turn.remind(participants, now);
                accepted.ssrc = turn.bid.ssrc;
            }
            State::Taken(_) => self.contend(participants, now, bid, Grant::Unasked).ok()?,
            State::StartStop { waiting } if !may_grant_in_answer => *waiting = Some(bid),
            State::StartStop { .. } | State::Idle { .. } => {
                accepted.granted = may_grant_in_answer;
                let grant = if may_grant_in_answer { Grant::InAnswer } else { Grant::Unasked };
                self.state = State::Taken(Turn::begin(participants, now, bid, grant));
            }
        }
        Some(accepted)
    }

    pub fn on_release(&mut self, participants: &mut Participants<L>, now: Instant, from: &Origin<L>) {
        if !self.withdraw(participants, now, |other| other.is(from)) {
            self.tell_state(participants, from);
        }
    }

    /// Takes back the requests and the turn of those who fit. Gives whether a turn has ended.
    pub fn withdraw(
        &mut self,
        participants: &mut Participants<L>,
        now: Instant,
        fits: impl Fn(&Origin<L>) -> bool,
    ) -> bool {
        self.queue.remove(&fits);
        if let State::StartStop { waiting } = &mut self.state {
            waiting.take_if(|bid| fits(&bid.from));
        }
        let is_talker = self.turn().is_some_and(|turn| fits(&turn.bid.from));
        if is_talker {
            self.end_turn(participants, now);
        }
        is_talker
    }

    pub fn tell_position(&self, participants: &mut Participants<L>, to: &Origin<L>) {
        let info = self.queue.find(to).map_or((NOT_QUEUED, 0), |(position, bid)| (position, bid.priority));
        to.reply(
            participants,
            Packet::new(Kind::QueuePositionInfo).with(Field::QueueInfo(info)).with(participants.indicator()),
        );
    }

    pub fn on_ack(&mut self, leg: L) {
        if let State::Taken(turn) = &mut self.state
            && turn.bid.from.leg == leg
        {
            turn.on_ack();
        }
    }

    pub fn on_speech(&mut self, participants: &mut Participants<L>, now: Instant, leg: L) {
        match &mut self.state {
            State::Taken(turn) if turn.bid.from.leg == leg => turn.on_speech(participants, now),
            state => participants.on_stray_speech(now, leg, matches!(state, State::Taken(_))),
        }
    }

    /// Ranks have changed, and one who waits may now come before the talker. A change in the call
    /// is no inactivity, so T4 starts again.
    pub fn review(&mut self, participants: &mut Participants<L>, now: Instant, revise: impl Fn(&mut Requester)) {
        self.queue.review(&participants.settings, &revise);
        match &mut self.state {
            State::StartStop { waiting } => {
                for bid in waiting.iter_mut() {
                    revise(&mut bid.requester);
                }
            }
            State::Idle { t4, .. } => *t4 = participants.t4_from(now),
            State::Taken(turn) => {
                revise(&mut turn.bid.requester);
                let settings = participants.settings;
                if self.queue.head().is_some_and(|head| head.precedence(&settings) > turn.bid.precedence(&settings)) {
                    turn.revoke(participants, now, RevokeCause::Preempted);
                }
            }
        }
    }

    pub fn handle_timeout(&mut self, participants: &mut Participants<L>, now: Instant) {
        match &mut self.state {
            State::StartStop { .. } => {}
            State::Idle { t4, t7 } => {
                if t4.take_if(|t4| *t4 <= now).is_some() {
                    participants.report(Event::Inactive);
                }
                if let Some(repeat) = t7.filter(|t7| t7.due <= now) {
                    *t7 = repeat.next(now, participants.settings.t7);
                    let idle = idle(participants);
                    participants.announce(&idle, None);
                }
            }
            State::Taken(turn) => {
                if turn.handle_timeout(participants, now) {
                    self.end_turn(participants, now);
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::StartStop { .. } => None,
            State::Idle { t4, t7 } => earliest([*t4, t7.map(|t7| t7.due)]),
            State::Taken(turn) => turn.deadline(),
        }
    }

    /// Ends any turn, and tells no participant.
    pub fn stop(&mut self, participants: &mut Participants<L>, now: Instant) {
        if let State::Taken(turn) = std::mem::replace(&mut self.state, State::StartStop { waiting: None }) {
            participants.report(Event::Burst(turn.into_burst(now)));
        }
    }

    fn turn(&self) -> Option<&Turn<L>> {
        if let State::Taken(turn) = &self.state { Some(turn) } else { None }
    }

    /// §6.3.5.4.4: a request while another has the floor. Cutting in never silences a higher rank.
    fn contend(
        &mut self,
        participants: &mut Participants<L>,
        now: Instant,
        bid: Bid<L>,
        grant: Grant,
    ) -> Result<(), (Box<Bid<L>>, DenyCause)> {
        let (State::Taken(turn), settings) = (&mut self.state, participants.settings) else { return Ok(()) };
        if settings.cut_in && bid.requester.rank >= turn.bid.requester.rank {
            turn.revoke(participants, now, RevokeCause::Preempted);
            self.queue.remove(|other| other.is(&bid.from));
            self.pass_to(participants, now, bid, grant);
            return Ok(());
        }
        let preempts = bid.precedence(&settings) > turn.bid.precedence(&settings);
        if !preempts && self.queue.find(&bid.from).is_none() {
            if !bid.queueing {
                return Err((bid.into(), DenyCause::Taken));
            } else if self.queue.len() >= settings.queue_depth && bid.requester.rank == Rank::Normal {
                return Err((bid.into(), DenyCause::QueueFull));
            }
        }
        let (from, queueing) = (bid.from.clone(), bid.queueing);
        match self.queue.insert(&settings, bid) {
            Some(last) if last.from.is(&from) => return Err((last.into(), DenyCause::QueueFull)),
            Some(last) => deny(participants, &last, DenyCause::QueueFull),
            None => {}
        }
        if preempts {
            turn.revoke(participants, now, RevokeCause::Preempted);
        }
        if queueing {
            self.tell_position(participants, &from);
        }
        Ok(())
    }

    fn end_turn(&mut self, participants: &mut Participants<L>, now: Instant) {
        if let Some(next) = self.queue.pop() {
            return self.pass_to(participants, now, next, Grant::Unasked);
        }
        self.stop(participants, now);
        participants.route(now, None);
        let (idle, settings) = (idle(participants), participants.settings);
        participants.announce(&idle, None);
        let t7 = Repeat::after(now, settings.t7, settings.c7);
        if participants.has_company() {
            self.state = State::Idle { t4: participants.t4_from(now), t7 };
        }
        if participants.mode.broadcast {
            participants.report(Event::BroadcastOver);
        }
    }

    /// A partner tells by the SSRC whether a Floor Taken is about its own talker or the next one.
    fn pass_to(&mut self, participants: &mut Participants<L>, now: Instant, mut bid: Bid<L>, grant: Grant) {
        while self.turn().is_some_and(|turn| turn.bid.from.shares_leg() && turn.bid.ssrc == bid.ssrc) {
            bid.ssrc = participants.fresh_number();
        }
        self.stop(participants, now);
        self.state = State::Taken(Turn::begin(participants, now, bid, grant));
    }

    fn tell_state(&self, participants: &mut Participants<L>, to: &Origin<L>) {
        let state = match self.turn() {
            Some(turn) => turn.taken(participants),
            None => idle(participants),
        };
        to.reply(participants, state);
    }
}

fn idle<L: Leg>(participants: &mut Participants<L>) -> Packet {
    Packet::new(Kind::Idle).with(participants.sequence()).with(participants.indicator())
}

fn deny<L: Leg>(participants: &mut Participants<L>, bid: &Bid<L>, cause: DenyCause) {
    let cause = Field::Cause((cause as u16, String::new()));
    bid.from.reply(participants, Packet::new(Kind::Deny).with(cause).with(participants.indicator()));
}
