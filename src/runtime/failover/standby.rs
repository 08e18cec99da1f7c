//! Standing by: watching the lease, and keeping up with the state.

use super::rivals::own_address;
use super::warm::WarmState;
use crate::runtime::held::Holding;
use crate::runtime::operations::Operations;
use crate::runtime::store::{Candidate, LeaseState, Postgres, StoreError};
use crate::service::record::Record;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

/// Between attempts to reach a database that is down.
const RETRY_TIME: Duration = Duration::from_millis(500);
/// Between checks of a lease that is about to be handed over.
const EAGER_INTERVAL: Duration = Duration::from_millis(10);
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_millis(250);
/// How long requests wait for a hand-over that has been announced.
const HOLDING_TIME: Duration = Duration::from_secs(3);

pub(super) struct Standby {
    pub candidate: Candidate,
    pub state: WarmState,
    /// What this server accepted as the active one, and has yet to leave for the next.
    pub unwritten: Vec<Record>,
    last_announcement: Option<Instant>,
    /// When the holder was first seen to be leaving.
    notice: Option<Instant>,
}

impl Standby {
    pub fn new(candidate: Candidate) -> Self {
        Self { candidate, state: WarmState::default(), unwritten: Vec::new(), last_announcement: None, notice: None }
    }

    /// Requests are held from then on. It gives `None` if the server is stopping.
    pub async fn await_lease(mut self, operations: &Arc<Operations>) -> Option<(Self, Box<Postgres>)> {
        let mut failing = false;
        loop {
            let operations = operations.clone();
            let step = move || {
                let outcome = self.check(&operations);
                let is_near =
                    matches!(outcome, Ok(Some(_))) || self.notice.is_some_and(|at| at.elapsed() < HOLDING_TIME);
                let holding = if is_near { Holding::Everything } else { Holding::Nothing };
                // If our own core has hung, this keeps us from the lease.
                operations.link.ask(move |driver| driver.hold(holding)).ok().map(|()| (outcome, self))
            };
            let outcome;
            (outcome, self) = spawn_blocking(step).await.ok()??;
            let was_failing = std::mem::replace(&mut failing, outcome.is_err());
            match outcome {
                Ok(Some(store)) => return Some((self, store)),
                Ok(None) if was_failing => tracing::info!("the database is back"),
                Err(error) if !was_failing => {
                    tracing::error!(%error, "cannot watch the lease, and so cannot take over")
                }
                _ => {}
            }
            sleep(match self.notice {
                _ if failing => RETRY_TIME,
                Some(_) => EAGER_INTERVAL,
                None => Candidate::INTERVAL,
            })
            .await;
        }
    }

    fn check(&mut self, operations: &Operations) -> Result<Option<Box<Postgres>>, StoreError> {
        let notice = self.notice.take();
        if !self.unwritten.is_empty() {
            self.candidate.add_late_writes(&mut self.unwritten)?;
            tracing::info!("left what this server had accepted for the active one to merge");
        }
        if let LeaseState::Won(store) = self.candidate.check_lease()? {
            return Ok(Some(store));
        }
        self.notice = self.candidate.is_holder_leaving.then(|| notice.unwrap_or_else(Instant::now));
        let snapshot = operations.snapshot();
        if self.last_announcement.is_none_or(|last| last.elapsed() >= ANNOUNCEMENT_INTERVAL) {
            self.candidate.announce(own_address(&snapshot.config), self.state.is_ready())?;
            self.last_announcement = Some(Instant::now());
        }
        self.state.apply(self.candidate.changes(self.state.cursor)?);
        self.state.prepare(snapshot);
        Ok(None)
    }
}
