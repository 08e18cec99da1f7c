//! The turns that are going on: who may talk beside them, who must yield, and what each change
//! makes known. There are several only with multi-talker control or dual floor (TS 24.380 §6.3.4.4.7a, §6.3.6).

use super::field::{Field, RevokeCause};
use super::participants::Participants;
use super::queue::{Bid, Origin, Queue};
use super::turn::{Grant, Turn};
use super::{Event, Kind, Leg, Packet, Participant, Policy, Rank, Requester, Settings};
use crate::body::identity::{ANONYMOUS, McpttId};
use std::time::Instant;

/// The oldest is first. A leg has one at most, for speech is known only by its address.
#[derive(Debug)]
pub(super) struct Talkers<L>(Vec<Turn<L>>);

impl<L: Leg> Talkers<L> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Turn<L>> {
        self.0.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Turn<L>> {
        self.0.iter_mut()
    }

    pub fn of(&self, origin: &Origin<L>) -> Option<&Turn<L>> {
        self.0.iter().find(|turn| turn.bid.from.is(origin))
    }

    /// Whether a bid can be granted beside the turns. One that has `displaced` a talker takes that
    /// place with or without the right to share, so that an emergency never waits for all to end.
    pub fn admits(&self, settings: &Settings, bid: &Bid<L>, displaced: bool) -> bool {
        let has_room = match (settings.policy, &self.0[..]) {
            (Policy::MultiTalker(limit), turns) => turns.len() < limit && (bid.requester.may_share || displaced),
            (Policy::DualFloor, [turn]) => bid.precedence(settings) > turn.bid.precedence(settings),
            _ => false,
        };
        has_room && self.on_leg(bid.from.leg).is_none()
    }

    /// The turn that must end for a bid's sake, of those not `promised` to others: one that is
    /// ending anyway, or else the lowest, and of equals the oldest.
    pub fn victim(&self, settings: &Settings, bid: &Bid<L>, promised: &[usize]) -> Option<usize> {
        if self.0.iter().any(|turn| turn.is_override && turn.bid.requester.rank >= bid.requester.rank) {
            return None;
        }
        let same_leg = self.on_leg(bid.from.leg);
        let candidates = self.0.iter().enumerate().filter(|(index, turn)| {
            same_leg.map_or(!turn.is_override, |same| same == *index)
                && !promised.contains(index)
                && turn.bid.precedence(settings) < bid.precedence(settings)
        });
        let lowest =
            candidates.min_by_key(|(_, turn)| (!turn.is_revoked(), turn.bid.precedence(settings), turn.bid.priority));
        lowest.map(|(index, _)| index)
    }

    /// Revokes one turn for each who waits and comes before a talker.
    pub fn preempt(&mut self, participants: &mut Participants<L>, now: Instant, queue: &Queue<L>) {
        let mut promised = Vec::new();
        for bid in queue.iter() {
            if let Some(index) = self.victim(&participants.settings, bid, &promised) {
                self.0[index].revoke(participants, now, RevokeCause::Preempted);
                promised.push(index);
            }
        }
    }

    /// Tells the new talker first, and then the others.
    pub fn begin(&mut self, participants: &mut Participants<L>, now: Instant, mut bid: Bid<L>, grant: Grant) {
        // Listeners tell the talkers' speech apart by its SSRC.
        while self.0.iter().any(|turn| turn.bid.ssrc == bid.ssrc) {
            bid.ssrc = participants.fresh_number();
        }
        let policy = participants.settings.policy;
        let is_override = policy == Policy::DualFloor && !self.0.is_empty();
        self.0.push(Turn::new(participants, now, bid, grant, is_override));
        self.route(participants, now);
        let turn = &self.0[self.0.len() - 1];
        if grant != Grant::InAnswer {
            turn.remind(participants, now);
        }
        if is_override {
            let idle = participants.idle();
            participants.announce(&idle, |leg, to| !to.hears_all(policy) && self.is_listener(leg));
        }
        let (taken, from) = (self.taken(participants, turn), &turn.bid.from);
        let is_foremost = self.foremost() == Some(from.leg);
        participants.announce(&taken, |leg, to| match self.on_leg(leg) {
            Some(_) if leg == from.leg => from.shares_leg(),
            Some(_) => to.dialect.shares_floor,
            None => is_foremost || to.dialect.shares_floor,
        });
    }

    /// Ends one turn of several. Gives its precedence.
    pub fn end(&mut self, participants: &mut Participants<L>, now: Instant, index: usize) -> (Rank, bool) {
        let (ended, settings) = (self.0.remove(index), participants.settings);
        let (former, precedence) = (ended.bid.from.leg, ended.bid.precedence(&settings));
        let hears_all = |to: &Participant| to.hears_all(settings.policy);
        self.route(participants, now);
        if settings.policy != Policy::DualFloor {
            let release = Packet::new(Kind::ReleaseMultiTalker)
                .with(Field::UserId(name(&ended).into()))
                .with(Field::Ssrc(ended.bid.ssrc))
                .with(participants.indicator());
            participants.announce(&release, |_, to| to.dialect.shares_floor);
            self.announce_foremost(participants, |_, _| true);
        } else if ended.is_override {
            let idle = Packet::new(Kind::Idle).with(participants.sequence()).with(ended.indicator(participants));
            participants.announce(&idle, |leg, to| to.dialect.shares_floor || self.is_listener(leg));
            self.announce_foremost(participants, |leg, to| leg == former || !hears_all(to));
        } else {
            let idle = participants.idle();
            participants.announce(&idle, |leg, to| leg == former || (hears_all(to) && self.is_listener(leg)));
            // To the overriding talker, that Floor Idle would seem to end its own turn.
            for turn in &mut self.0 {
                turn.is_override = false;
                turn.remind(participants, now);
            }
            self.announce_foremost(participants, |_, _| true);
        }
        participants.report(Event::Burst(ended.into_burst(now)));
        precedence
    }

    /// Ends every turn, and tells no participant.
    pub fn stop(self, participants: &mut Participants<L>, now: Instant) {
        for turn in self.0 {
            participants.report(Event::Burst(turn.into_burst(now)));
        }
    }

    /// Tells one participant of the others whom it hears.
    pub fn tell(&self, participants: &mut Participants<L>, to: &Origin<L>) {
        let policy = participants.settings.policy;
        let Some(participant) = participants.get(to.leg).copied() else { return };
        let mut others = self.in_order();
        match self.of(to) {
            Some(own) if own.is_override || !participant.dialect.shares_floor => return,
            _ => others.retain(|turn| !turn.bid.from.is(to)),
        }
        let count = if policy == Policy::DualFloor && participant.hears_all(policy) { 2 } else { 1 };
        for turn in &others[others.len().saturating_sub(count)..] {
            let taken = self.taken(participants, turn);
            to.reply(participants, taken);
        }
    }

    /// Ranks have changed. Nobody may go on hiding a higher rank from those who hear one talker.
    pub fn review(&mut self, participants: &mut Participants<L>, now: Instant, revise: impl Fn(&mut Requester)) {
        let (before, policy) = (self.foremost(), participants.settings.policy);
        for turn in &mut self.0 {
            revise(&mut turn.bid.requester);
        }
        if let [first, second] = &mut self.0[..]
            && second.is_override
            && first.bid.requester.rank > second.bid.requester.rank
        {
            second.revoke(participants, now, RevokeCause::Preempted);
        }
        if self.foremost() != before {
            self.route(participants, now);
            self.announce_foremost(participants, |_, to| !to.hears_all(policy));
        }
    }

    fn on_leg(&self, leg: L) -> Option<usize> {
        self.0.iter().position(|turn| turn.bid.from.leg == leg)
    }

    /// Whether anyone on the leg is not talking.
    fn is_listener(&self, leg: L) -> bool {
        self.on_leg(leg).is_none_or(|index| self.0[index].bid.from.shares_leg())
    }

    /// The foremost is last: the overriding talker, or the newest of the highest rank.
    fn in_order(&self) -> Vec<&Turn<L>> {
        let mut turns: Vec<_> = self.0.iter().collect();
        turns.sort_by_key(|turn| prominence(turn));
        turns
    }

    fn foremost(&self) -> Option<L> {
        self.0.iter().max_by_key(|turn| prominence(turn)).map(|turn| turn.bid.from.leg)
    }

    fn route(&self, participants: &mut Participants<L>, now: Instant) {
        participants.route_all(now, self.in_order().iter().map(|turn| (turn.bid.from.leg, Some(turn.bid.ssrc))));
    }

    /// Sends Floor Taken to the listeners who fit.
    fn announce_foremost(&self, participants: &mut Participants<L>, fits: impl Fn(L, &Participant) -> bool) {
        if let Some(turn) = self.in_order().pop() {
            let taken = self.taken(participants, turn);
            participants.announce(&taken, |leg, to| self.is_listener(leg) && fits(leg, to));
        }
    }

    /// With multi-talker control it lists all the talkers, or as many of the newest as a field holds.
    fn taken(&self, participants: &mut Participants<L>, turn: &Turn<L>) -> Packet {
        let taken = turn.taken(participants);
        let size = |turns: &[Turn<L>]| 1 + turns.iter().map(|turn| 1 + name(turn).len()).sum::<usize>();
        let mut tails = (0..self.0.len()).map(|first| &self.0[first..]);
        if let Policy::MultiTalker(_) = participants.settings.policy
            && let Some(listed) = tails.find(|turns| size(turns) <= u8::MAX.into())
        {
            return taken
                .with(Field::GrantedUsers(listed.iter().map(|turn| name(turn).into()).collect()))
                .with(Field::Ssrcs(listed.iter().map(|turn| turn.bid.ssrc).collect()));
        }
        taken
    }
}

fn prominence<L>(turn: &Turn<L>) -> (bool, Rank) {
    (turn.is_override, turn.bid.requester.rank)
}

fn name<L: Leg>(turn: &Turn<L>) -> &str {
    turn.shown().and_then(|talker| talker.user.as_ref()).map_or(ANONYMOUS, McpttId::as_str)
}
