//! The thread for all that an operator does to a running server: HTTP, reloads, and changes that run out.

use super::failover::Failover;
use super::link::Link;
use super::provision::{Edition, Provisioner};
use super::refusal::Refusal;
use super::{Counters, http};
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
    edition: watch::Receiver<Arc<Edition>>,
    provisioner: Mutex<Provisioner>,
    lanes: [Arc<Semaphore>; 3],
}

/// Work waits only behind work of its own sort, so a long reload holds up no health check.
#[derive(Debug, Clone, Copy)]
pub(super) enum Lane {
    Probe,
    Read,
    Provision,
}

/// Dropping it ends the thread.
#[derive(Debug)]
pub(super) struct OperationsThread(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Operations {
    /// `expired` are the changes that ran out while the server was down.
    pub fn start(
        provisioner: Provisioner,
        listener: Option<std::net::TcpListener>,
        reload: Arc<Notify>,
        expired: Vec<Key>,
        failover: Option<Failover>,
    ) -> io::Result<OperationsThread> {
        let operations = Arc::new(Self {
            link: provisioner.link.clone(),
            trail: provisioner.trail.clone(),
            counters: provisioner.counters.clone(),
            edition: provisioner.edition.subscribe(),
            provisioner: Mutex::new(provisioner),
            lanes: [2, 2, 1].map(|width| Arc::new(Semaphore::new(width))),
        });
        let (stop, stopped) = oneshot::channel();
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().thread_name("operations").build();
        let runtime = runtime()?;
        let serve = async move {
            if let Some(listener) = listener {
                tokio::spawn(http::serve(listener, operations.clone()));
            }
            if let Some(failover) = failover {
                tokio::spawn(failover.run(operations.clone()));
            }
            tokio::spawn(operations.clone().expire(expired));
            tokio::spawn(operations.reload_on(reload));
            drop(stopped.await);
        };
        let thread = std::thread::Builder::new().name("operations".into()).spawn(move || runtime.block_on(serve))?;
        Ok(OperationsThread(Some((stop, thread))))
    }

    pub fn edition(&self) -> Arc<Edition> {
        self.edition.borrow().clone()
    }

    /// Only work in [`Lane::Provision`] takes it.
    pub fn provisioner(&self) -> std::sync::MutexGuard<'_, Provisioner> {
        self.provisioner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs work that blocks. Once it has begun it is finished, even if whoever asked has gone.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&Self) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (turn, operations) = (self.lanes[lane as usize].clone().acquire_owned().await, self.clone());
        let outcome = tokio::task::spawn_blocking(move || (work(&operations), drop(turn)).0).await;
        outcome.unwrap_or_else(|_| Err(Refusal::unavailable("the request was not finished; see the log")))
    }

    async fn reload_on(self: Arc<Self>, signal: Arc<Notify>) {
        loop {
            signal.notified().await;
            // The outcome is logged.
            let _ = self.run(Lane::Provision, |operations| operations.provisioner().reload("signal")).await;
        }
    }

    async fn expire(self: Arc<Self>, expired: Vec<Key>) {
        let _ = self.run(Lane::Provision, move |operations| operations.provisioner().store_as_they_are(&expired)).await;
        let mut editions = self.edition.clone();
        loop {
            let deadline = editions.borrow_and_update().catalogue.deadline();
            match deadline.map(|deadline| deadline.duration_since(SystemTime::now())) {
                None => drop(editions.changed().await),
                Some(Ok(wait)) => drop(tokio::time::timeout(wait.min(MAX_SLEEP), editions.changed()).await),
                Some(Err(_)) => {
                    if self.run(Lane::Provision, |operations| operations.provisioner().expire()).await.is_err() {
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                }
            }
        }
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
