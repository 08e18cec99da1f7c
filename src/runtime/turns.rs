//! So that no one party can take all of something.

use crate::support::Map;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use tokio::sync::Semaphore;

/// A semaphore for each party, which lasts while one of its turns is held or awaited.
#[derive(Debug)]
pub(super) struct Turns<K> {
    each: usize,
    parties: Mutex<Map<K, Weak<Semaphore>>>,
}

impl<K: Eq + Hash> Turns<K> {
    pub fn new(each: usize) -> Self {
        Self { each, parties: Mutex::default() }
    }

    pub fn of(&self, party: K) -> Arc<Semaphore> {
        let mut parties = self.parties.lock().unwrap_or_else(PoisonError::into_inner);
        if parties.len() == parties.capacity() {
            parties.retain(|_, turns| turns.strong_count() > 0);
        }
        let known = parties.entry(party).or_default();
        let turns = known.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(self.each)));
        *known = Arc::downgrade(&turns);
        turns
    }
}
