//! Transactions that are over, and are kept only to absorb retransmissions.
//!
//! At any time nearly all transactions are such. They keep next to nothing, and all in one table wait
//! equally long, so they need no timers: the first in is the first out.

use crate::support::Map;
use std::collections::VecDeque;
use std::hash::Hash;
use std::time::Instant;

const KEPT_ROOM: usize = 4096;

#[derive(Debug)]
pub(super) struct Lingering<K, V> {
    queue: VecDeque<(Instant, K, V)>,
    /// The number of each, counted from the first that there ever was.
    numbers: Map<K, usize>,
    expired: usize,
}

impl<K, V> Default for Lingering<K, V> {
    fn default() -> Self {
        Self { queue: VecDeque::new(), numbers: Map::default(), expired: 0 }
    }
}

impl<K: Copy + Eq + Hash, V> Lingering<K, V> {
    pub fn insert(&mut self, key: K, value: V, until: Instant) {
        self.numbers.insert(key, self.expired.wrapping_add(self.queue.len()));
        self.queue.push_back((until, key, value));
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let place = self.numbers.get(key)?.wrapping_sub(self.expired);
        self.queue.get_mut(place).map(|(.., value)| value)
    }

    pub fn contains(&self, key: &K) -> bool {
        self.numbers.contains_key(key)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<V> {
        let (_, key, value) = self.queue.pop_front_if(|(until, ..)| *until <= now)?;
        self.numbers.remove(&key);
        self.expired = self.expired.wrapping_add(1);
        // What a storm has taken is given back.
        if self.queue.capacity() > KEPT_ROOM.max(8 * self.queue.len()) {
            self.queue.shrink_to(2 * self.queue.len());
            self.numbers.shrink_to(2 * self.queue.len());
        }
        Some(value)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.queue.front().map(|(until, ..)| *until)
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn each_is_found_until_its_time_and_the_room_is_given_back() {
        let (mut table, start) = (Lingering::default(), Instant::now());
        let end_of = |key: u32| start + Duration::from_millis(key.into());
        for key in 0..50_000 {
            table.insert(key, key + 1, end_of(key));
        }
        for key in 0..49_999 {
            assert_eq!((table.pop_due(end_of(key)), table.pop_due(end_of(key))), (Some(key + 1), None));
            assert!(!table.contains(&key));
            assert_eq!(table.get_mut(&49_999), Some(&mut 50_000));
        }
        assert!(table.queue.capacity() <= KEPT_ROOM && table.numbers.capacity() <= 2 * KEPT_ROOM);
    }
}
