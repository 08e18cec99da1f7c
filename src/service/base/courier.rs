//! Urgent notices to partners. Behind one may be a whole crew, so each is repeated until it is
//! answered. They go one at a time, lest an alert overtake its cancellation.

use super::{Context, Member, Retry};
use crate::dialog::Outcome;
use crate::sip::Content;
use crate::support::{Alarm, Map, Timers, Token};
use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

/// For each recipient. Beyond it, the oldest that is not under way is dropped.
const MAX_WAITING: usize = 1024;
/// With a partner that is silent, this is about twenty minutes.
const MAX_FAILURES: u32 = 20;

#[derive(Debug, Default)]
pub(crate) struct Courier {
    rounds: BTreeMap<Member, Round>,
    under_way: Map<Token, Member>,
    timers: Timers<Member>,
}

#[derive(Debug, Default)]
struct Round {
    /// Never empty. The first is under way, or waits for its next attempt.
    waiting: VecDeque<Content>,
    retry: Retry,
    alarm: Alarm,
}

impl Courier {
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }
}

impl Context {
    pub(super) fn entrust(&mut self, to: Member, content: Content) {
        let waiting = &mut self.courier.rounds.entry(to.clone()).or_default().waiting;
        waiting.push_back(content);
        match waiting.len() {
            1 => self.attempt_delivery(to),
            ..=MAX_WAITING => {}
            _ => drop(waiting.remove(1)),
        }
    }

    pub fn on_delivery(&mut self, label: Token, outcome: &Outcome) {
        let (now, courier) = (self.now(), &mut self.courier);
        let Some(to) = courier.under_way.remove(&label) else { return };
        let Some(round) = courier.rounds.get_mut(&to) else { return };
        if !Retry::is_called_for(outcome.code()) {
            round.waiting.pop_front();
            round.retry = Retry::default();
            self.attempt_delivery(to);
        } else if round.retry.failures() < MAX_FAILURES {
            courier.timers.set(to, &mut round.alarm, Some(now + round.retry.next_wait()));
        } else {
            tracing::error!(count = round.waiting.len(), "gave up telling a partner of emergencies or alerts");
            courier.rounds.remove(&to);
        }
    }

    pub fn repeat_deliveries(&mut self) {
        while let Some(to) = self.courier.timers.pop_due(self.now()) {
            self.attempt_delivery(to);
        }
    }

    fn attempt_delivery(&mut self, to: Member) {
        let content = self.courier.rounds.get(&to).and_then(|round| round.waiting.front()).cloned();
        let Some((content, reach)) = content.zip(self.reach_member(&to)) else {
            self.courier.rounds.remove(&to);
            return;
        };
        let label = self.token();
        self.message(&reach, content, Some(label));
        self.courier.under_way.insert(label, to);
    }
}
