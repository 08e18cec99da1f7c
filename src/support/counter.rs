//! How many of something each key has.

use super::Map;
use std::hash::Hash;

/// A key whose count is zero takes no room.
#[derive(Debug)]
pub(crate) struct Counter<K>(Map<K, usize>);

impl<K> Default for Counter<K> {
    fn default() -> Self {
        Self(Map::default())
    }
}

impl<K: Eq + Hash> Counter<K> {
    pub fn get(&self, key: &K) -> usize {
        self.0.get(key).copied().unwrap_or(0)
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn add(&mut self, key: K) {
        *self.0.entry(key).or_default() += 1;
    }

    /// Takes one off, and gives how many are left.
    pub fn remove(&mut self, key: &K) -> usize {
        if let Some(count @ 2..) = self.0.get_mut(key) {
            *count -= 1;
            return *count;
        }
        self.0.remove(key);
        0
    }
}
