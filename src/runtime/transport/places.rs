//! The places of one listener for peers on probation (`limits.pending_connections`), and who must give one up.
//!
//! A fleet behind one NAT may need them all, so no address has a cap. But one that holds many, and
//! from which nobody shows who they are, may not keep others waiting.

use crate::sip::flow::Flow;
use crate::support::Map;
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, timeout};

/// An address has stalled if it holds more than one in `SHARE` places, and none of its peers has become known in `STALL_TIME`.
const SHARE: usize = 64;
const STALL_TIME: Duration = Duration::from_secs(3);
const STALL_CHECK: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Places {
    free: Arc<Semaphore>,
    share: usize,
    holders: Mutex<Map<IpNet, Holder>>,
}

#[derive(Debug)]
struct Holder {
    /// When one of its peers last became known, or else when it took its first place.
    progress: Instant,
    /// The oldest first. Dropping a sender evicts.
    places: BTreeMap<(Instant, Flow), oneshot::Sender<()>>,
}

#[derive(Debug)]
pub(super) struct Place {
    pub of: Arc<Places>,
    pub eviction: oneshot::Receiver<()>,
    key: (Instant, Flow),
    _permit: OwnedSemaphorePermit,
}

impl Places {
    pub fn new(count: usize) -> Arc<Self> {
        let (free, share) = (Arc::new(Semaphore::new(count)), count.div_ceil(SHARE));
        Arc::new(Self { free, share, holders: Mutex::default() })
    }

    pub fn are_taken(&self) -> bool {
        self.free.available_permits() == 0
    }

    pub fn try_take(self: &Arc<Self>, flow: Flow) -> Option<Place> {
        Some(self.give(flow, self.free.clone().try_acquire_owned().ok()?))
    }

    /// Waits for a place. An address that has stalled gets none while all are taken.
    pub async fn take(self: &Arc<Self>, flow: Flow) -> Option<Place> {
        loop {
            if self.are_taken() && !self.make_room(flow) {
                return None;
            }
            if let Ok(permit) = timeout(STALL_CHECK, self.free.clone().acquire_owned()).await {
                return Some(self.give(flow, permit.ok()?));
            }
        }
    }

    /// Evicts the oldest peer of the stalled address that holds most. Gives whether the newcomer may wait.
    fn make_room(&self, newcomer: Flow) -> bool {
        let (mut holders, now) = (self.holders(), Instant::now());
        let has_stalled = |holder: &Holder| holder.places.len() > self.share && now >= holder.progress + STALL_TIME;
        if holders.get(&newcomer.network()).is_some_and(has_stalled) {
            return false;
        }
        let stalled = holders.values_mut().filter(|holder| has_stalled(holder));
        if let Some(holder) = stalled.max_by_key(|holder| holder.places.len()) {
            holder.places.pop_first();
        }
        true
    }

    fn give(self: &Arc<Self>, flow: Flow, permit: OwnedSemaphorePermit) -> Place {
        let (now, (sender, eviction), mut holders) = (Instant::now(), oneshot::channel(), self.holders());
        let holder = holders.entry(flow.network()).or_insert(Holder { progress: now, places: BTreeMap::new() });
        holder.places.insert((now, flow), sender);
        Place { of: self.clone(), eviction, key: (now, flow), _permit: permit }
    }

    fn holders(&self) -> MutexGuard<'_, Map<IpNet, Holder>> {
        self.holders.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Place {
    /// Its peer has become known.
    pub fn pass(self) {
        if let Some(holder) = self.of.holders().get_mut(&self.key.1.network()) {
            holder.progress = Instant::now();
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let (mut holders, network) = (self.of.holders(), self.key.1.network());
        if let Some(holder) = holders.get_mut(&network) {
            holder.places.remove(&self.key);
            if holder.places.is_empty() {
                holders.remove(&network);
            }
        }
    }
}
