//! Deadlines in order. A stopped timer is removed, so the queue is never larger than its owner.

use std::collections::BTreeSet;
use std::time::Instant;

/// An object's place in [`Timers`].
#[derive(Debug, Default)]
pub(crate) struct Alarm(Option<Instant>);

impl Alarm {
    pub fn is_set(&self) -> bool {
        self.0.is_some()
    }

    pub fn time(&self) -> Option<Instant> {
        self.0
    }
}

#[derive(Debug)]
pub(crate) struct Timers<K> {
    queue: BTreeSet<(Instant, K)>,
    /// The time of the last [`pop_due`](Self::pop_due). An alarm up to then may have left the queue.
    swept: Option<Instant>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { queue: BTreeSet::new(), swept: None }
    }
}

impl<K: Ord + Clone> Timers<K> {
    /// Moves the one alarm of `key` to `deadline`, or stops it.
    pub fn set(&mut self, key: K, alarm: &mut Alarm, deadline: Option<Instant>) {
        if alarm.0 == deadline && deadline > self.swept {
            return;
        }
        if let Some(old) = std::mem::replace(&mut alarm.0, deadline) {
            self.queue.remove(&(old, key.clone()));
        }
        if let Some(new) = deadline {
            self.queue.insert((new, key));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.queue.first().map(|(deadline, _)| *deadline)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.next().filter(|deadline| *deadline <= now)?;
        self.swept = self.swept.max(Some(now));
        self.queue.pop_first().map(|(_, key)| key)
    }
}

#[inline]
pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}
