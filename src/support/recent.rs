//! A table that forgets what has not been used for long, so that no capture can fill memory.

use crate::support::Map;
use std::hash::Hash;
use std::num::NonZeroU64;
use std::sync::LazyLock;

/// Keeps at least the `capacity` entries that were used last, and at most twice as many.
#[derive(Debug)]
pub(crate) struct Recent<V> {
    young: Map<Digest, V>,
    old: Map<Digest, V>,
    capacity: usize,
}

/// Stands in for a key, whose length the capture's author chose. It is never zero, so that an
/// optional one takes no more room.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Digest(NonZeroU64);

pub(crate) fn digest(value: impl Hash) -> Digest {
    static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);
    Digest(NonZeroU64::new(HASHER.hash_one(value)).unwrap_or(NonZeroU64::MIN))
}

impl<V> Recent<V> {
    pub fn new(capacity: usize) -> Self {
        Self { young: Map::default(), old: Map::default(), capacity }
    }

    pub fn get(&mut self, key: Digest) -> Option<&mut V> {
        if !self.young.contains_key(&key) {
            let value = self.old.remove(&key)?;
            self.insert(key, value);
        }
        self.young.get_mut(&key)
    }

    /// Does not count as a use.
    pub fn peek(&self, key: Digest) -> Option<&V> {
        self.young.get(&key).or_else(|| self.old.get(&key))
    }

    pub fn get_or(&mut self, key: Digest, make: impl FnOnce() -> V) -> &mut V {
        self.make_room();
        self.young.entry(key).or_insert_with(|| self.old.remove(&key).unwrap_or_else(make))
    }

    /// Gives whether the key is new.
    pub fn insert(&mut self, key: Digest, value: V) -> bool {
        self.make_room();
        self.young.insert(key, value).is_none() && self.old.remove(&key).is_none()
    }

    pub fn remove(&mut self, key: Digest) -> Option<V> {
        self.young.remove(&key).or_else(|| self.old.remove(&key))
    }

    fn make_room(&mut self) {
        if self.young.len() >= self.capacity {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_in_use_stays_and_the_rest_goes() {
        let mut table = Recent::new(10);
        for number in 0..1000 {
            assert!(table.insert(digest(number), number));
            assert_eq!(table.get(digest(0)), Some(&mut 0));
        }
        assert_eq!(table.get(digest(1)), None);
        assert!(table.young.len() + table.old.len() <= 20);
    }
}
