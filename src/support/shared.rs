//! Maps whose copies share what they have in common, so that a copy with one change costs little.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

/// Its order is arbitrary, as that of a [`Map`](super::Map) is.
pub(crate) type SharedMap<K, V> = imbl::GenericHashMap<K, V, ahash::RandomState, imbl::shared_ptr::DefaultSharedPtr>;

/// A map from a key to a few values, which are sorted and distinct.
#[derive(Debug, Clone)]
pub(crate) struct SharedIndex<K: Eq + Hash, V> {
    values: SharedMap<K, Arc<Vec<V>>>,
    len: usize,
}

impl<K: Eq + Hash, V> Default for SharedIndex<K, V> {
    fn default() -> Self {
        Self { values: SharedMap::default(), len: 0 }
    }
}

impl<K: Eq + Hash + Clone, V: Ord + Clone> SharedIndex<K, V> {
    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> &[V]
    where
        K: Borrow<Q>,
    {
        self.values.get(key).map_or(&[], |values| values)
    }

    /// How many values there are under all the keys.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn insert(&mut self, key: &K, value: &V) {
        let values = Arc::make_mut(self.values.entry(key.clone()).or_default());
        if let Err(place) = values.binary_search(value) {
            values.insert(place, value.clone());
            self.len += 1;
        }
    }

    pub fn remove(&mut self, key: &K, value: &V) {
        let Some(values) = self.values.get_mut(key) else { return };
        if let Ok(place) = values.binary_search(value) {
            Arc::make_mut(values).remove(place);
            self.len -= 1;
        }
        if values.is_empty() {
            self.values.remove(key);
        }
    }
}
