//! Maps whose copies share what they have in common, so that a copy with one change costs little.

use super::Map;
use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

const BUCKETS: u64 = 2048;

/// Its order is arbitrary, as that of a [`Map`](super::Map) is.
pub(crate) type SharedMap<K, V> = imbl::GenericHashMap<K, V, ahash::RandomState, imbl::shared_ptr::DefaultSharedPtr>;

/// A map from a key to a few values, which are sorted and distinct.
///
/// Its keys are shared a bucket at a time. One by one they would take four times the memory.
#[derive(Debug, Clone)]
pub(crate) struct SharedIndex<K, V> {
    buckets: SharedMap<u64, Arc<Map<K, Vec<V>>>>,
    len: usize,
}

impl<K, V> Default for SharedIndex<K, V> {
    fn default() -> Self {
        Self { buckets: SharedMap::default(), len: 0 }
    }
}

impl<K: Eq + Hash + Clone, V: Ord + Clone> SharedIndex<K, V> {
    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> &[V]
    where
        K: Borrow<Q>,
    {
        self.buckets.get(&self.bucket_of(key)).and_then(|bucket| bucket.get(key)).map_or(&[], Vec::as_slice)
    }

    /// How many values there are under all the keys.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn insert(&mut self, key: &K, value: &V) {
        let values = self.bucket_mut(key).entry(key.clone()).or_default();
        if let Err(place) = values.binary_search(value) {
            values.reserve_exact(1);
            values.insert(place, value.clone());
            self.len += 1;
        }
    }

    pub fn remove(&mut self, key: &K, value: &V) {
        let Ok(place) = self.get(key).binary_search(value) else { return };
        let bucket = self.bucket_mut(key);
        if let Some(values) = bucket.get_mut(key).filter(|values| values.len() > 1) {
            values.remove(place);
        } else {
            bucket.remove(key);
        }
        self.len -= 1;
    }

    fn bucket_of(&self, key: &(impl Hash + ?Sized)) -> u64 {
        self.buckets.hasher().hash_one(key) % BUCKETS
    }

    fn bucket_mut(&mut self, key: &K) -> &mut Map<K, Vec<V>> {
        Arc::make_mut(self.buckets.entry(self.bucket_of(key)).or_default())
    }
}
