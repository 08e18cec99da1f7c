//! The thread for all that an operator does to a running server: HTTP, reloads, and changes that run out.

use super::Counters;
use super::link::Link;
use super::provision::{ConfigSnapshot, Provisioner};
use super::refusal::Refusal;
use crate::config::Key;
use crate::runtime::audit::Trail;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};
use tokio::sync::{Notify, Semaphore, oneshot, watch};

/// A change runs out by the system's clock, which may be set while we sleep.
const MAX_SLEEP: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct Operations {
    pub link: Link,
    pub trail: Trail,
    pub counters: Arc<Counters>,
    snapshot: watch::Receiver<Arc<ConfigSnapshot>>,
    provisioner: Mutex<Provisioner>,
    queues: [Arc<Semaphore>; 8],
}

/// Work waits only behind work of its own sort, so a long reload holds up no health check.
#[derive(Debug, Clone, Copy)]
pub(super) enum Queue {
    Probe,
    Read,
    Provision,
    /// An order may wait for a partner.
    Order,
    /// So may a user's write of a document.
    Documents,
    Feed,
    Trace,
    Download,
}

/// Dropping it ends the thread.
#[derive(Debug)]
pub(super) struct OperationsThread(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Operations {
    pub fn new(provisioner: Provisioner) -> Arc<Self> {
        Arc::new(Self {
            link: provisioner.link.clone(),
            trail: provisioner.trail.clone(),
            counters: provisioner.counters.clone(),
            snapshot: provisioner.snapshot.subscribe(),
            provisioner: Mutex::new(provisioner),
            queues: [2, 2, 1, 16, 2, 1, 1, 2].map(|width| Arc::new(Semaphore::new(width))),
        })
    }

    pub fn snapshot(&self) -> Arc<ConfigSnapshot> {
        self.snapshot.borrow().clone()
    }

    pub fn snapshots(&self) -> watch::Receiver<Arc<ConfigSnapshot>> {
        self.snapshot.clone()
    }

    /// It may be held for as long as a reload takes.
    pub fn provisioner(&self) -> std::sync::MutexGuard<'_, Provisioner> {
        self.provisioner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs work that blocks. Once it has begun it is finished, even if whoever asked has gone.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        queue: Queue,
        work: impl FnOnce(&Self) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (turn, operations) = (self.queues[queue as usize].clone().acquire_owned().await, self.clone());
        let task = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work(&operations)
        });
        task.await.unwrap_or_else(|_| Err(Refusal::unavailable("the request was not finished; see the log")))
    }

    pub async fn reload_on(self: Arc<Self>, signal: Arc<Notify>) {
        loop {
            signal.notified().await;
            // The outcome is logged.
            let _ = self.run(Queue::Provision, |operations| operations.provisioner().reload("signal")).await;
        }
    }

    /// Drops each change as it runs out. `expired` are those that ran out while the server was down.
    pub async fn expire(self: Arc<Self>, expired: Vec<Key>) {
        let _ = self.run(Queue::Provision, move |operations| operations.provisioner().store_changes(&expired)).await;
        let mut snapshots = self.snapshot.clone();
        loop {
            let deadline = snapshots.borrow_and_update().layers.deadline();
            match deadline.map(|deadline| deadline.duration_since(SystemTime::now())) {
                None => drop(snapshots.changed().await),
                Some(Ok(wait)) => drop(tokio::time::timeout(wait.min(MAX_SLEEP), snapshots.changed()).await),
                Some(Err(_)) => {
                    if self.run(Queue::Provision, |operations| operations.provisioner().expire()).await.is_err() {
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                }
            }
        }
    }
}

impl OperationsThread {
    /// `spawn_tasks` is called on the new thread, within its runtime.
    pub fn start(spawn_tasks: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        let (stop, stopped) = oneshot::channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().thread_name("operations").build()?;
        let serve = async move {
            spawn_tasks();
            drop(stopped.await);
        };
        let thread = std::thread::Builder::new().name("operations".into()).spawn(move || runtime.block_on(serve))?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for OperationsThread {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
