//! What a connection holds of the limit on connections.

use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A connection's place in each pool that it counts against, with the size of that pool.
#[derive(Debug)]
pub(super) struct Slot(Vec<(OwnedSemaphorePermit, usize)>);

impl Slot {
    pub fn take(pools: impl Iterator<Item = (Arc<Semaphore>, usize)>) -> Option<Self> {
        pools.map(|(pool, size)| Some((pool.try_acquire_owned().ok()?, size))).collect::<Option<_>>().map(Self)
    }

    /// Whether half of a pool is in use.
    pub fn is_scarce(&self) -> bool {
        self.0.iter().any(|(permit, size)| permit.semaphore().available_permits() <= size / 2)
    }
}
