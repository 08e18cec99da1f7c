//! Holding the lease: a thread that keeps raising the beat, for as long as the row names us.

use super::session::Session;
use crate::runtime::store::StoreError;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;
use tokio::sync::watch;
use tokio_postgres::SimpleQueryMessage;

const BEATS_PER_LEASE: u32 = 8;

/// Dropping it hands the lease back, so that a standby need not wait for it to run out.
pub(super) struct Lease {
    /// Our name in the row. It is random, so that no two holders share one even if the database is restored.
    pub holder: i64,
    lost: watch::Sender<bool>,
    renewal: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

/// Tells when another has taken the lease.
#[derive(Debug)]
pub(crate) struct LeaseWatch(watch::Receiver<bool>);

impl Lease {
    /// Keeps a lease that has just been claimed.
    pub fn keep(session: Session, holder: i64, time: Duration) -> Result<Self, StoreError> {
        let ((stop, stopped), lost) = (mpsc::channel(), watch::Sender::new(false));
        let renewal = Renewal { session, holder, lost: lost.clone() };
        let thread = std::thread::Builder::new()
            .name("lease".into())
            .spawn(move || renewal.run(time / BEATS_PER_LEASE, &stopped))
            .map_err(|error| StoreError::Unavailable(error.to_string()))?;
        Ok(Self { holder, lost, renewal: Some((stop, thread)) })
    }

    pub fn watch_lease(&self) -> LeaseWatch {
        LeaseWatch(self.lost.subscribe())
    }

    pub fn mark_lost(&self) {
        self.lost.send_replace(true);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.renewal.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl LeaseWatch {
    /// Completes when the lease is lost or handed back. A database that cannot be reached ends nothing.
    pub async fn end(mut self) {
        let _ = self.0.wait_for(|lost| *lost).await;
    }
}

struct Renewal {
    session: Session,
    holder: i64,
    lost: watch::Sender<bool>,
}

impl Renewal {
    fn run(mut self, interval: Duration, stopped: &mpsc::Receiver<()>) {
        let mut failing = false;
        while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
            let outcome = self.update("beat = beat + 1");
            match (&outcome, std::mem::replace(&mut failing, outcome.is_err())) {
                (Ok(false), _) => {
                    self.lost.send_replace(true);
                    return;
                }
                (Ok(true), true) => tracing::info!("the database is back, and this server still has the lease"),
                (Err(error), false) => tracing::error!(%error, "cannot renew the lease; this server stays active"),
                _ => {}
            }
        }
        // If this fails, the lease runs out.
        let _ = self.update("beat = beat + 1, holder = NULL");
    }

    /// Whether the lease was ours. It is one message, so that no pause of ours can leave the row
    /// locked, and it does not wait for the disk, so that a slow one does not look like our death.
    fn update(&mut self, change: &str) -> Result<bool, StoreError> {
        let statement = format!(
            "SET LOCAL synchronous_commit = off; UPDATE mcptt_store SET {change} WHERE holder = {}",
            self.holder
        );
        let answers = self.session.run(async |client| client.simple_query(&statement).await)?;
        Ok(matches!(answers.last(), Some(SimpleQueryMessage::CommandComplete(1))))
    }
}
