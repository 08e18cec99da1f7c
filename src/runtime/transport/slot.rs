//! What a connection holds of the limit on connections.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

/// A connection's place in each pool that it counts against.
#[derive(Debug)]
pub(super) struct Slot {
    /// Each with the size of its pool.
    permits: Mutex<Vec<(OwnedSemaphorePermit, usize)>>,
    revocation: Notify,
}

impl Slot {
    pub fn take(pools: impl Iterator<Item = (Arc<Semaphore>, usize)>) -> Option<Arc<Self>> {
        let permits = pools.map(|(pool, size)| Some((pool.try_acquire_owned().ok()?, size)));
        Some(Arc::new(Self { permits: Mutex::new(permits.collect::<Option<_>>()?), revocation: Notify::new() }))
    }

    /// Whether half of a pool is in use.
    pub fn is_scarce(&self) -> bool {
        self.permits().iter().any(|(permit, size)| permit.semaphore().available_permits() <= size / 2)
    }

    /// Frees the places at once, and tells the connection to end.
    pub fn revoke(&self) {
        self.permits().clear();
        self.revocation.notify_one();
    }

    pub async fn revoked(&self) {
        self.revocation.notified().await;
    }

    fn permits(&self) -> MutexGuard<'_, Vec<(OwnedSemaphorePermit, usize)>> {
        self.permits.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
