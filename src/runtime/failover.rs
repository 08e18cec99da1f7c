//! Which of the servers on one database is active: taking over, and standing down.
//!
//! The sockets stay as they are. What changes is the core behind them: a standby's has no state and refuses everything.

use super::FAREWELL_TIME;
use super::driver::Driver;
use super::operations::{Operations, Queue};
use super::provision::Provisioner;
use super::refusal::Refusal;
use super::restore::Restored;
use crate::runtime::store::{Candidate, LeaseState, LeaseWatch, Postgres, Writer};
use crate::service::core::Core;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

/// Between attempts to reach a database that is down.
const RETRY_TIME: Duration = Duration::from_millis(500);
/// After state that could not be loaded. Another server may do better meanwhile.
const ABSTENTION: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Failover {
    pub candidate: Candidate,
    /// If this server has the lease from the start.
    pub lease: Option<LeaseWatch>,
}

impl Failover {
    pub async fn run(self, operations: Arc<Operations>) {
        let Self { mut candidate, mut lease } = self;
        loop {
            if let Some(lease) = lease.take() {
                lease.end().await;
                if stand_down(&operations).await.is_err() {
                    return;
                }
            }
            tracing::info!("standing by");
            let Some((again, store)) = await_lease(candidate).await else { return };
            candidate = again;
            match operations.run(Queue::Provision, |operations| operations.provisioner().take_over(*store)).await {
                Ok(won) => lease = Some(won),
                Err(refusal) => {
                    tracing::error!("cannot take over: {}", refusal.message);
                    sleep(ABSTENTION).await;
                }
            }
        }
    }
}

/// It gives `None` if the server is stopping.
async fn await_lease(mut candidate: Candidate) -> Option<(Candidate, Box<Postgres>)> {
    let mut failing = false;
    loop {
        let state;
        (state, candidate) = spawn_blocking(move || (candidate.check_lease(), candidate)).await.ok()?;
        let was_failing = std::mem::replace(&mut failing, state.is_err());
        match state {
            Ok(LeaseState::Won(store)) => return Some((candidate, store)),
            Ok(_) if was_failing => tracing::info!("the database is back"),
            Err(error) if !was_failing => tracing::error!(%error, "cannot watch the lease, and so cannot take over"),
            _ => {}
        }
        sleep(if failing { RETRY_TIME } else { Candidate::INTERVAL }).await;
    }
}

/// New requests are refused at once. The old core stays a moment, to see its BYEs and its 500s through.
async fn stand_down(operations: &Arc<Operations>) -> Result<(), Refusal> {
    tracing::error!("another server has taken the lease; standing down");
    operations.counters.is_standby.store(true, Relaxed);
    let refuse = |driver: &mut Driver| {
        driver.is_standby = true;
        driver.core.stand_by();
        driver.core.end_calls(Instant::now());
    };
    operations.run(Queue::Probe, move |operations| operations.link.ask(refuse)).await?;
    sleep(FAREWELL_TIME).await;
    let forget = |operations: &Operations| {
        let provisioner = operations.provisioner();
        let standby = Restored::standby(provisioner.current().layers.base.clone()).map_err(Refusal::unavailable)?;
        provisioner.change_role(standby, None)
    };
    operations.run(Queue::Provision, forget).await
}

impl Provisioner {
    fn take_over(&self, mut store: Postgres) -> Result<LeaseWatch, Refusal> {
        let (base, lease) = (self.current().layers.base.clone(), store.watch_lease());
        let mut restored = Restored::load(base, &mut store).map_err(Refusal::storage)?;
        let expired = std::mem::take(&mut restored.expired);
        let writer = Writer::start(Box::new(store)).map_err(Refusal::storage)?;
        self.change_role(restored, Some(writer))?;
        tracing::info!("took over, and is active");
        // One that stays in the store has run out for the next server too.
        let _ = self.store_changes(&expired);
        Ok(lease)
    }

    /// What is replaced is freed here, and not on the core's thread.
    fn change_role(&self, Restored { snapshot, core, .. }: Restored, writer: Option<Writer>) -> Result<(), Refusal> {
        let settings = (&snapshot.config).into();
        let _old_snapshot = self.snapshot.send_replace(Arc::new(snapshot));
        self.counters.is_standby.store(writer.is_none(), Relaxed);
        let _old_core = self.link.ask(move |driver| {
            driver.network.reconfigure(settings);
            driver.replace(core, writer)
        })?;
        Ok(())
    }
}

impl Driver {
    /// With no writer, the server is a standby from now on.
    fn replace(&mut self, mut core: Core, writer: Option<Writer>) -> Core {
        if self.is_draining {
            core.drain();
        }
        for (flow, names) in self.network.connections().certificates() {
            core.handle_certificate(Instant::now(), flow, names.into());
        }
        self.media.close_all();
        for (_, report) in self.watched.drain(..) {
            let _ = report.send(false);
        }
        (self.is_standby, self.writer) = (writer.is_none(), writer);
        std::mem::replace(&mut self.core, core)
    }
}
