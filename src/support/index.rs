//! A map from a key to a few values.

use super::Map;
use std::hash::Hash;

/// Values keep the order of their insertion, and a key goes with its last value.
#[derive(Debug)]
pub(crate) struct Index<K, V>(Map<K, Vec<V>>);

impl<K, V> Default for Index<K, V> {
    fn default() -> Self {
        Self(Map::default())
    }
}

impl<K: Eq + Hash, V> Index<K, V> {
    pub fn get(&self, key: &K) -> &[V] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.0.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(value);
    }

    pub fn remove(&mut self, key: &K, value: &V)
    where
        V: PartialEq,
    {
        self.extract(key, |known| known == value);
    }

    /// Removes the values of `key` that fit, and gives them.
    pub fn extract(&mut self, key: &K, mut fits: impl FnMut(&V) -> bool) -> Vec<V> {
        let Some(values) = self.0.get_mut(key) else { return Vec::new() };
        let extracted = values.extract_if(.., |value| fits(value)).collect();
        if values.is_empty() {
            self.0.remove(key);
        }
        extracted
    }
}
