//! Urgent notices to partners. Behind one may be a whole crew, so each is repeated until it is
//! answered. They go one at a time, lest an alert overtake its cancellation.

use super::{Context, Member, Retry};
use crate::sip::Content;
use crate::sip::dialog::Outcome;
use crate::support::{Alarm, Map, Timers, Token};
use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

/// For each recipient. Beyond it, the oldest that is not under way is dropped.
const MAX_WAITING: usize = 1024;
/// With a partner that is silent, this is about twenty minutes.
const MAX_FAILURES: u32 = 20;

#[derive(Debug, Default)]
pub(crate) struct PartnerNotices {
    queues: BTreeMap<Member, Queue>,
    under_way: Map<Token, Member>,
    timers: Timers<Member>,
}

#[derive(Debug, Default)]
struct Queue {
    /// Never empty. The first is under way, or waits for its next attempt.
    waiting: VecDeque<Content>,
    retry: Retry,
    alarm: Alarm,
}

impl PartnerNotices {
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }
}

impl Context<'_> {
    pub(super) fn send_reliably(&mut self, to: Member, content: Content) {
        let waiting = &mut self.shared.partner_notices.queues.entry(to.clone()).or_default().waiting;
        waiting.push_back(content);
        match waiting.len() {
            1 => self.attempt_delivery(to),
            ..=MAX_WAITING => {}
            _ => drop(waiting.remove(1)),
        }
    }

    pub fn on_delivery(&mut self, label: Token, outcome: &Outcome) {
        let (now, partner_notices) = (self.now(), &mut self.shared.partner_notices);
        let Some(to) = partner_notices.under_way.remove(&label) else { return };
        let Some(queue) = partner_notices.queues.get_mut(&to) else { return };
        if !Retry::is_called_for(outcome.code()) {
            queue.waiting.pop_front();
            queue.retry = Retry::default();
            self.attempt_delivery(to);
        } else if queue.retry.failures() < MAX_FAILURES {
            partner_notices.timers.set(to, &mut queue.alarm, Some(now + queue.retry.next_wait()));
        } else {
            tracing::error!(count = queue.waiting.len(), "gave up telling a partner of emergencies or alerts");
            partner_notices.queues.remove(&to);
        }
    }

    pub fn repeat_deliveries(&mut self) {
        while let Some(to) = self.shared.partner_notices.timers.pop_due(self.now()) {
            self.attempt_delivery(to);
        }
    }

    fn attempt_delivery(&mut self, to: Member) {
        let content = self.shared.partner_notices.queues.get(&to).and_then(|queue| queue.waiting.front()).cloned();
        let Some((content, reach)) = content.zip(self.reach_member(&to)) else {
            self.shared.partner_notices.queues.remove(&to);
            return;
        };
        let label = self.token();
        self.message(&reach, content, Some(label));
        self.shared.partner_notices.under_way.insert(label, to);
    }
}
