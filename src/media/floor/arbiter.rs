//! The floor of a call that we control (TS 24.380 §6.3.4).

use super::field::{DenyCause, Field, NOT_QUEUED, RevokeCause};
use super::participants::Participants;
use super::queue::{Bid, Origin, Queue};
use super::talkers::Talkers;
use super::turn::{Grant, Repeat, Turn};
use super::{Event, Implicit, Kind, Leg, Packet, Policy, Rank, Requester};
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
    /// By one talker at least.
    Taken(Talkers<L>),
}

impl<L: Leg> Arbiter<L> {
    pub fn new() -> Self {
        Self { state: State::StartStop { waiting: None }, queue: Queue::new() }
    }

    pub fn talkers(&self) -> impl Iterator<Item = &Requester> {
        self.turns().map(|turn| &turn.bid.requester)
    }

    pub fn speakers(&self, on_leg: impl Fn(L) -> Option<super::Speaker<L>>) -> impl Iterator<Item = super::Speaker<L>> {
        self.turns().filter_map(move |Turn { bid, began, .. }| {
            Some(on_leg(bid.from.leg)?.in_turn(bid.requester.user.clone(), *began, Some(bid.ssrc)))
        })
    }

    pub fn on_joined(&mut self, participants: &mut Participants<L>, now: Instant) {
        match &mut self.state {
            State::StartStop { waiting } if participants.has_company() => match waiting.take() {
                Some(bid) => self.grant(participants, now, bid, Grant::Unasked),
                None => self.state = State::Idle { t4: participants.t4_from(now), t7: None },
            },
            State::Idle { t4: t4 @ None, .. } => *t4 = participants.t4_from(now),
            State::StartStop { .. } | State::Idle { .. } | State::Taken(_) => {}
        }
    }

    /// §6.3.5.2.2: tells a newcomer how things stand, and what has become of its implicit request.
    pub fn greet(&self, participants: &mut Participants<L>, now: Instant, leg: L) {
        let newcomer = Origin::of(participants, leg, None);
        match &self.state {
            State::StartStop { waiting: Some(bid) } if bid.from.is(&newcomer) => {}
            State::Taken(talkers) if talkers.of(&newcomer).is_some() => {
                if let Some(turn) = talkers.of(&newcomer).filter(|turn| turn.grant != Grant::InAnswer) {
                    turn.remind(participants, now);
                }
                talkers.tell(participants, &newcomer);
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
        if let Some(turn) = self.turns().find(|turn| turn.bid.from.is(&bid.from)) {
            return turn.remind(participants, now);
        }
        match &self.state {
            _ if bid.requester.receive_only => deny(participants, &bid, DenyCause::ReceiveOnly),
            State::Taken(_) => {
                if let Err((bid, cause)) = self.contend(participants, now, bid, Grant::Asked) {
                    deny(participants, &bid, cause);
                }
            }
            _ if !participants.has_company() => deny(participants, &bid, DenyCause::Alone),
            State::StartStop { .. } | State::Idle { .. } => self.grant(participants, now, bid, Grant::Asked),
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
            State::Taken(talkers) => match talkers.of(&bid.from) {
                Some(turn) => {
                    turn.remind(participants, now);
                    accepted.ssrc = turn.bid.ssrc;
                }
                None => self.contend(participants, now, bid, Grant::Unasked).ok()?,
            },
            State::StartStop { waiting } if !may_grant_in_answer => *waiting = Some(bid),
            State::StartStop { .. } | State::Idle { .. } => {
                accepted.granted = may_grant_in_answer;
                let grant = if may_grant_in_answer { Grant::InAnswer } else { Grant::Unasked };
                self.grant(participants, now, bid, grant);
            }
        }
        Some(accepted)
    }

    pub fn on_release(&mut self, participants: &mut Participants<L>, now: Instant, from: &Origin<L>) {
        // One that names no radio is the talker's, and leaves the others waiting.
        let sender = self.turns().map(|turn| &turn.bid.from).find(|talker| talker.is(from)).unwrap_or(from).clone();
        if !self.withdraw(participants, now, |other| other.is(&sender)) {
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
        let own = self.turns().position(|turn| fits(&turn.bid.from));
        if let Some(index) = own {
            self.end_turn(participants, now, index);
        }
        own.is_some()
    }

    pub fn tell_position(&self, participants: &mut Participants<L>, to: &Origin<L>) {
        let info = self.queue.find(to).map_or((NOT_QUEUED, 0), |(position, bid)| (position, bid.priority));
        to.reply(
            participants,
            Packet::new(Kind::QueuePositionInfo).with(Field::QueueInfo(info)).with(participants.indicator()),
        );
    }

    pub fn on_ack(&mut self, leg: L) {
        if let State::Taken(talkers) = &mut self.state
            && let Some(turn) = talkers.iter_mut().find(|turn| turn.bid.from.leg == leg)
        {
            turn.on_ack();
        }
    }

    pub fn on_speech(&mut self, participants: &mut Participants<L>, now: Instant, leg: L) {
        match &mut self.state {
            State::Taken(talkers) => match talkers.iter_mut().find(|turn| turn.bid.from.leg == leg) {
                Some(turn) => turn.on_speech(participants, now),
                None => participants.on_stray_speech(now, leg, true),
            },
            State::StartStop { .. } | State::Idle { .. } => participants.on_stray_speech(now, leg, false),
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
            State::Taken(talkers) => {
                talkers.review(participants, now, revise);
                self.serve_beside(participants, now, None);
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
                    let idle = participants.idle();
                    participants.announce(&idle, |_, _| true);
                }
            }
            State::Taken(_) => {
                while let State::Taken(talkers) = &mut self.state {
                    let Some(over) = talkers.iter_mut().position(|turn| turn.handle_timeout(participants, now)) else {
                        break;
                    };
                    self.end_turn(participants, now, over);
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::StartStop { .. } => None,
            State::Idle { t4, t7 } => earliest([*t4, t7.map(|t7| t7.due)]),
            State::Taken(talkers) => talkers.iter().filter_map(Turn::deadline).min(),
        }
    }

    /// Ends any turn, and tells no participant.
    pub fn stop(&mut self, participants: &mut Participants<L>, now: Instant) {
        if let State::Taken(talkers) = std::mem::replace(&mut self.state, State::StartStop { waiting: None }) {
            talkers.stop(participants, now);
        }
    }

    fn turns(&self) -> impl Iterator<Item = &Turn<L>> {
        let talkers = if let State::Taken(talkers) = &self.state { Some(talkers) } else { None };
        talkers.into_iter().flat_map(Talkers::iter)
    }

    /// §6.3.5.4.4: a request while another has the floor. Cutting in never silences a higher rank.
    fn contend(
        &mut self,
        participants: &mut Participants<L>,
        now: Instant,
        bid: Bid<L>,
        grant: Grant,
    ) -> Result<(), (Box<Bid<L>>, DenyCause)> {
        let (State::Taken(talkers), settings) = (&mut self.state, participants.settings) else { return Ok(()) };
        if settings.policy == Policy::CutIn && talkers.iter().all(|turn| bid.requester.rank >= turn.bid.requester.rank)
        {
            for turn in talkers.iter_mut() {
                turn.revoke(participants, now, RevokeCause::Preempted);
            }
            self.queue.remove(|other| other.is(&bid.from));
            self.pass_to(participants, now, bid, grant);
            return Ok(());
        }
        if talkers.admits(&settings, &bid, false) {
            self.queue.remove(|other| other.is(&bid.from));
            self.grant(participants, now, bid, grant);
            self.reassure_queue(participants);
            return Ok(());
        }
        let preempts = talkers.victim(&settings, &bid, &[]).is_some();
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
            talkers.preempt(participants, now, &self.queue);
        }
        if queueing {
            self.tell_position(participants, &from);
        }
        Ok(())
    }

    /// Begins a turn, beside any that are going on.
    fn grant(&mut self, participants: &mut Participants<L>, now: Instant, bid: Bid<L>, grant: Grant) {
        if let State::Taken(talkers) = &mut self.state {
            return talkers.begin(participants, now, bid, grant);
        }
        let mut talkers = Talkers::new();
        talkers.begin(participants, now, bid, grant);
        self.state = State::Taken(talkers);
    }

    /// While others talk, grants to those who wait and may join them, and makes room for those who
    /// come before them. `ended` is the precedence of a turn that has just made room.
    fn serve_beside(&mut self, participants: &mut Participants<L>, now: Instant, mut ended: Option<(Rank, bool)>) {
        let (State::Taken(talkers), settings) = (&mut self.state, participants.settings) else { return };
        let mut has_changed = ended.is_some();
        while let Some(bid) = self
            .queue
            .take(|bid| talkers.admits(&settings, bid, ended.is_some_and(|it| bid.precedence(&settings) > it)))
        {
            talkers.begin(participants, now, bid, Grant::Unasked);
            (ended, has_changed) = (None, true);
        }
        talkers.preempt(participants, now, &self.queue);
        if has_changed {
            self.reassure_queue(participants);
        }
    }

    /// A dual floor sends Floor Idle while some still wait, which a client takes for the end of the queue.
    fn reassure_queue(&self, participants: &mut Participants<L>) {
        if participants.settings.policy == Policy::DualFloor {
            for bid in self.queue.iter().filter(|bid| bid.queueing) {
                self.tell_position(participants, &bid.from);
            }
        }
    }

    fn end_turn(&mut self, participants: &mut Participants<L>, now: Instant, index: usize) {
        if let State::Taken(talkers) = &mut self.state
            && talkers.len() > 1
        {
            let ended = talkers.end(participants, now, index);
            return self.serve_beside(participants, now, Some(ended));
        }
        if let Some(next) = self.queue.take(|_| true) {
            self.pass_to(participants, now, next, Grant::Unasked);
            if let Policy::MultiTalker(_) = participants.settings.policy {
                self.serve_beside(participants, now, None);
            }
            return;
        }
        self.stop(participants, now);
        participants.route(now, None);
        let (idle, settings) = (participants.idle(), participants.settings);
        participants.announce(&idle, |_, _| true);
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
        while self.turns().any(|turn| turn.bid.from.shares_leg() && turn.bid.ssrc == bid.ssrc) {
            bid.ssrc = participants.fresh_number();
        }
        self.stop(participants, now);
        self.grant(participants, now, bid, grant);
    }

    fn tell_state(&self, participants: &mut Participants<L>, to: &Origin<L>) {
        if let State::Taken(talkers) = &self.state {
            return talkers.tell(participants, to);
        }
        let idle = participants.idle();
        to.reply(participants, idle);
    }
}

fn deny<L: Leg>(participants: &mut Participants<L>, bid: &Bid<L>, cause: DenyCause) {
    let cause = Field::Cause((cause as u16, String::new()));
    bid.from.reply(participants, Packet::new(Kind::Deny).with(cause).with(participants.indicator()));
}
