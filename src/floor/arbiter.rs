//! The floor of a call that we control (TS 24.380 §6.3.4).

use super::field::{DenyCause, Field, NOT_QUEUED, RevokeCause};
use super::queue::{Bid, Queue, Requester};
use super::seats::Seats;
use super::turn::{Grant, Repeat, Turn};
use super::{Claimant, Event, Implicit, Kind, Leg, Packet, Rank};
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

    pub fn talker(&self) -> Option<&Claimant> {
        self.turn().map(|turn| &turn.bid.claimant)
    }

    pub fn on_seated(&mut self, seats: &mut Seats<L>, now: Instant) {
        match &mut self.state {
            State::StartStop { waiting } if seats.has_company() => {
                self.state = match waiting.take() {
                    Some(bid) => State::Taken(Turn::begin(seats, now, bid, Grant::Unasked)),
                    None => State::Idle { t4: seats.t4_from(now), t7: None },
                }
            }
            State::Idle { t4: t4 @ None, .. } => *t4 = seats.t4_from(now),
            State::StartStop { .. } | State::Idle { .. } | State::Taken(_) => {}
        }
    }

    /// §6.3.5.2.2: tells a newcomer how things stand, and what has become of its implicit request.
    pub fn greet(&self, seats: &mut Seats<L>, now: Instant, leg: L) {
        let newcomer = Requester::of(seats, leg, None);
        match &self.state {
            State::StartStop { waiting: Some(bid) } if bid.from.is(&newcomer) => {}
            State::Taken(turn) if turn.bid.from.is(&newcomer) => {
                if turn.grant != Grant::InAnswer {
                    turn.remind(seats, now);
                }
            }
            _ => {
                self.tell_state(seats, &newcomer);
                if self.queue.find(&newcomer).is_some_and(|(_, bid)| bid.queueing) {
                    self.tell_position(seats, &newcomer);
                }
            }
        }
    }

    pub fn on_request(&mut self, seats: &mut Seats<L>, now: Instant, bid: Bid<L>) {
        match &self.state {
            State::Taken(turn) if turn.bid.from.is(&bid.from) => turn.remind(seats, now),
            _ if bid.claimant.receive_only => deny(seats, &bid, DenyCause::ReceiveOnly),
            State::Taken(_) => {
                if let Err((bid, cause)) = self.contend(seats, now, bid, Grant::Asked) {
                    deny(seats, &bid, cause);
                }
            }
            _ if !seats.has_company() => deny(seats, &bid, DenyCause::Alone),
            State::StartStop { .. } | State::Idle { .. } => {
                self.state = State::Taken(Turn::begin(seats, now, bid, Grant::Asked));
            }
        }
    }

    /// A request in an INVITE. It is never denied: one that cannot be met is not accepted.
    pub fn on_implicit(
        &mut self,
        seats: &mut Seats<L>,
        now: Instant,
        bid: Bid<L>,
        may_grant_in_answer: bool,
    ) -> Option<Implicit> {
        let mut accepted = Implicit { granted: false, ssrc: bid.ssrc };
        match &mut self.state {
            _ if bid.claimant.receive_only => return None,
            State::Taken(turn) if turn.bid.from.is(&bid.from) => {
                turn.remind(seats, now);
                accepted.ssrc = turn.bid.ssrc;
            }
            State::Taken(_) => self.contend(seats, now, bid, Grant::Unasked).ok()?,
            State::StartStop { waiting } if !may_grant_in_answer => *waiting = Some(bid),
            State::StartStop { .. } | State::Idle { .. } => {
                accepted.granted = may_grant_in_answer;
                let grant = if may_grant_in_answer { Grant::InAnswer } else { Grant::Unasked };
                self.state = State::Taken(Turn::begin(seats, now, bid, grant));
            }
        }
        Some(accepted)
    }

    pub fn on_release(&mut self, seats: &mut Seats<L>, now: Instant, from: &Requester<L>) {
        if !self.withdraw(seats, now, |other| other.is(from)) {
            self.tell_state(seats, from);
        }
    }

    /// Takes back the requests and the turn of those who fit. Gives whether a turn has ended.
    pub fn withdraw(&mut self, seats: &mut Seats<L>, now: Instant, fits: impl Fn(&Requester<L>) -> bool) -> bool {
        self.queue.remove(&fits);
        if let State::StartStop { waiting } = &mut self.state {
            waiting.take_if(|bid| fits(&bid.from));
        }
        let is_talker = self.turn().is_some_and(|turn| fits(&turn.bid.from));
        if is_talker {
            self.end_turn(seats, now);
        }
        is_talker
    }

    pub fn tell_position(&self, seats: &mut Seats<L>, to: &Requester<L>) {
        let info = self.queue.find(to).map_or((NOT_QUEUED, 0), |(position, bid)| (position, bid.priority));
        to.reply(seats, Packet::new(Kind::QueuePositionInfo).with(Field::QueueInfo(info)).with(seats.indicator()));
    }

    pub fn on_speech(&mut self, seats: &mut Seats<L>, now: Instant, leg: L) {
        match &mut self.state {
            State::Taken(turn) if turn.bid.from.leg == leg => turn.on_speech(seats, now),
            state => seats.on_stray_speech(now, leg, matches!(state, State::Taken(_))),
        }
    }

    /// Ranks have changed, and one who waits may now come before the talker. A change in the call
    /// is no inactivity, so T4 starts again.
    pub fn review(&mut self, seats: &mut Seats<L>, now: Instant, revise: impl Fn(&mut Claimant)) {
        self.queue.review(&seats.settings, &revise);
        match &mut self.state {
            State::StartStop { waiting } => waiting.iter_mut().for_each(|bid| revise(&mut bid.claimant)),
            State::Idle { t4, .. } => *t4 = seats.t4_from(now),
            State::Taken(turn) => {
                revise(&mut turn.bid.claimant);
                let settings = seats.settings;
                if self.queue.head().is_some_and(|head| head.precedence(&settings) > turn.bid.precedence(&settings)) {
                    turn.revoke(seats, now, RevokeCause::Preempted);
                }
            }
        }
    }

    pub fn handle_timeout(&mut self, seats: &mut Seats<L>, now: Instant) {
        match &mut self.state {
            State::StartStop { .. } => {}
            State::Idle { t4, t7 } => {
                if t4.take_if(|t4| *t4 <= now).is_some() {
                    seats.report(Event::Inactive);
                }
                if let Some(repeat) = t7.filter(|t7| t7.due <= now) {
                    *t7 = repeat.next(now, seats.settings.t7);
                    let idle = idle(seats);
                    seats.announce(&idle, None);
                }
            }
            State::Taken(turn) => {
                if turn.handle_timeout(seats, now) {
                    self.end_turn(seats, now);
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
    pub fn stop(&mut self, seats: &mut Seats<L>, now: Instant) {
        if let State::Taken(turn) = std::mem::replace(&mut self.state, State::StartStop { waiting: None }) {
            seats.report(Event::Burst(turn.into_burst(now)));
        }
    }

    fn turn(&self) -> Option<&Turn<L>> {
        if let State::Taken(turn) = &self.state { Some(turn) } else { None }
    }

    /// §6.3.5.4.4: a request while another has the floor. Cutting in never silences a higher rank.
    fn contend(
        &mut self,
        seats: &mut Seats<L>,
        now: Instant,
        bid: Bid<L>,
        grant: Grant,
    ) -> Result<(), (Box<Bid<L>>, DenyCause)> {
        let (State::Taken(turn), settings) = (&mut self.state, seats.settings) else { return Ok(()) };
        if settings.cut_in && bid.claimant.rank >= turn.bid.claimant.rank {
            turn.revoke(seats, now, RevokeCause::Preempted);
            self.queue.remove(|other| other.is(&bid.from));
            self.pass_to(seats, now, bid, grant);
            return Ok(());
        }
        let preempts = bid.precedence(&settings) > turn.bid.precedence(&settings);
        if !preempts && self.queue.find(&bid.from).is_none() {
            if !bid.queueing {
                return Err((bid.into(), DenyCause::Taken));
            } else if self.queue.len() >= settings.queue_depth && bid.claimant.rank == Rank::Normal {
                return Err((bid.into(), DenyCause::QueueFull));
            }
        }
        let (from, queueing) = (bid.from.clone(), bid.queueing);
        match self.queue.insert(&settings, bid) {
            Some(last) if last.from.is(&from) => return Err((last.into(), DenyCause::QueueFull)),
            Some(last) => deny(seats, &last, DenyCause::QueueFull),
            None => {}
        }
        if preempts {
            turn.revoke(seats, now, RevokeCause::Preempted);
        }
        if queueing {
            self.tell_position(seats, &from);
        }
        Ok(())
    }

    fn end_turn(&mut self, seats: &mut Seats<L>, now: Instant) {
        if let Some(next) = self.queue.pop() {
            return self.pass_to(seats, now, next, Grant::Unasked);
        }
        self.stop(seats, now);
        seats.route(now, None);
        let (idle, settings) = (idle(seats), seats.settings);
        seats.announce(&idle, None);
        let t7 = Repeat::after(now, settings.t7, settings.c7);
        if seats.has_company() {
            self.state = State::Idle { t4: seats.t4_from(now), t7 };
        }
        if seats.mode.broadcast {
            seats.report(Event::BroadcastOver);
        }
    }

    /// A partner tells by the SSRC whether a Floor Taken is about its own talker or the next one.
    fn pass_to(&mut self, seats: &mut Seats<L>, now: Instant, mut bid: Bid<L>, grant: Grant) {
        while self.turn().is_some_and(|turn| turn.bid.from.shares_leg() && turn.bid.ssrc == bid.ssrc) {
            bid.ssrc = seats.fresh_number();
        }
        self.stop(seats, now);
        self.state = State::Taken(Turn::begin(seats, now, bid, grant));
    }

    fn tell_state(&self, seats: &mut Seats<L>, to: &Requester<L>) {
        let state = match self.turn() {
            Some(turn) => turn.taken(seats),
            None => idle(seats),
        };
        to.reply(seats, state);
    }
}

fn idle<L: Leg>(seats: &mut Seats<L>) -> Packet {
    Packet::new(Kind::Idle).with(seats.sequence()).with(seats.indicator())
}

fn deny<L: Leg>(seats: &mut Seats<L>, bid: &Bid<L>, cause: DenyCause) {
    let cause = Field::Cause((cause as u16, String::new()));
    bid.from.reply(seats, Packet::new(Kind::Deny).with(cause).with(seats.indicator()));
}
