//! Which of the servers on one database is active: taking over, and standing down.
//!
//! The sockets stay as they are. What changes is the core behind them: a standby's has no state and refuses everything.

mod repair;
mod rivals;
mod standby;
mod warm;

use super::FAREWELL_TIME;
use super::driver::Driver;
use super::held::Holding;
use super::operations::{Operations, Queue};
use super::provision::Provisioner;
use super::pulse::Pulse;
use super::refusal::Refusal;
use super::restore::Restored;
use crate::config::Fetched;
use crate::runtime::store::{Candidate, LeaseWatch, Postgres, Writer};
use crate::service::core::Core;
use crate::service::failover::mergeable;
use crate::service::record::Record;
use rivals::{Rival, own_address};
use standby::Standby;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use warm::WarmState;

/// After state that could not be loaded. Another server may do better meanwhile.
const ABSTENTION: Duration = Duration::from_secs(5);
/// How often the active server looks whether it still is, and asks the standbys if it is in doubt.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How long the next server tries to reach a leg before it drops that (RFC 3261 timer B).
const SEARCH_TIME: Duration = Duration::from_secs(32);
/// Ample for a server that has only just taken over to move every leg.
const MOVING_TIME: Duration = Duration::from_secs(5);
/// How long a change may have been on its way to the store's thread, which counts its lag only from then.
const QUEUE_TIME: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Failover {
    pub candidate: Candidate,
    /// If this server has the lease from the start.
    pub lease: Option<LeaseWatch>,
}

impl Failover {
    /// It ends when the server is stopping.
    pub async fn run(self, operations: Arc<Operations>) -> Option<()> {
        let (mut standby, mut lease) = (Standby::new(self.candidate), self.lease);
        loop {
            if let Some(lease) = lease.take() {
                let (late, own) = (standby.candidate.late_writes(), own_address(&operations.snapshot().config));
                let repair = async {
                    match late {
                        Ok(late) => repair::run(operations.clone(), lease.clone(), late).await,
                        Err(error) => tracing::error!(%error, "cannot merge what other servers accept"),
                    }
                    std::future::pending().await
                };
                tokio::select! {
                    () = await_end(&lease, own) => {}
                    () = repair => {}
                }
                if lease.standing().is_leaving {
                    return None;
                }
                standby.unwritten = stand_down(&operations, lease).await.ok()?;
            }
            tracing::info!("standing by");
            let (mut again, store) = standby.await_lease(&operations).await?;
            let take_over = move |operations: &Operations| {
                let outcome = operations.provisioner().take_over(*store, &mut again.state);
                operations.link.ask(|driver| driver.hold(Holding::Nothing))?;
                if outcome.is_ok() {
                    again.state = WarmState::default();
                }
                Ok((again, outcome))
            };
            let outcome;
            (standby, outcome) = operations.run(Queue::Provision, take_over).await.ok()?;
            match outcome {
                Ok(won) => lease = Some(won),
                Err(refusal) => {
                    tracing::error!("cannot take over: {}", refusal.message);
                    sleep(ABSTENTION).await;
                }
            }
        }
    }
}

/// Completes when the database says that the lease is lost, or else a standby that it has taken over.
async fn await_end(lease: &LeaseWatch, own: Option<SocketAddr>) {
    let mut rivals: Vec<Rival> = Vec::new();
    loop {
        sleep(WATCH_INTERVAL).await;
        let standbys = match &*lease.standing() {
            standing if standing.has_ended => return,
            standing if standing.is_in_doubt() => standing.standbys.clone(),
            _ => Vec::new(),
        };
        if rivals.is_empty() || standbys.is_empty() {
            // At an address that the servers share, we would hear ourselves.
            rivals = standbys.into_iter().filter(|address| Some(*address) != own).flat_map(Rival::new).collect();
        }
        if let Some(address) = rivals.iter_mut().find_map(|rival| rival.is_active().then_some(rival.address)) {
            tracing::error!(%address, "a standby answers as the active server");
            lease.standing().has_ended = true;
            return;
        }
    }
}

/// New requests are refused at once. The old core stays a moment, to see its BYEs and its 500s through.
/// Gives what it has accepted and not stored.
async fn stand_down(operations: &Arc<Operations>, lease: LeaseWatch) -> Result<Vec<Record>, Refusal> {
    tracing::error!("another server has taken the lease; standing down");
    operations.counters.is_standby.store(true, Relaxed);
    let is_long_ago = lease.standing().renewed.elapsed() > SEARCH_TIME;
    let refuse = move |driver: &mut Driver| {
        (driver.is_standby, driver.pulse) = (true, None);
        driver.core.stand_by();
        let (now, lag) = (Instant::now(), driver.writer.as_ref().map_or(Duration::ZERO, Writer::lag));
        // A BYE in a call that is stored would end it at the next server too.
        driver.core.end_unstored_calls(now, now - lag - QUEUE_TIME);
    };
    operations.run(Queue::Probe, move |operations| operations.link.ask(refuse)).await?;
    if is_long_ago {
        // The next server may have given some legs up. Those that it has moved refuse our BYE for its low CSeq.
        sleep(MOVING_TIME).await;
        let end = |driver: &mut Driver| driver.core.end_calls(Instant::now());
        operations.run(Queue::Probe, move |operations| operations.link.ask(end)).await?;
    }
    sleep(FAREWELL_TIME).await;
    let forget = |operations: &Operations| {
        let provisioner = operations.provisioner();
        let standby = Restored::standby(provisioner.current().layers.base.clone()).map_err(Refusal::unavailable)?;
        provisioner.change_role(standby, None)
    };
    let writer = operations.run(Queue::Provision, forget).await?;
    // Its last write is refused, and so shows all that is left.
    let _ = spawn_blocking(|| writer.map(Writer::finish)).await;
    let changes = std::mem::take(&mut lease.standing().unwritten);
    // The rest may be about users and groups that the next server has yet to fetch.
    let copies = changes.iter().filter(|record| Fetched::is_in(record));
    let unwritten = Vec::from_iter(copies.chain(mergeable(&changes)).cloned());
    if !unwritten.is_empty() {
        tracing::warn!(
            records = unwritten.len(),
            "some of what this server accepted is lost if it stops before it reaches the database"
        );
    }
    Ok(unwritten)
}

impl Provisioner {
    fn take_over(&self, mut store: Postgres, state: &mut WarmState) -> Result<LeaseWatch, Refusal> {
        let lease = store.watch_lease();
        state.apply(store.changes(state.cursor).map_err(Refusal::storage)?);
        let restored = state.restore(self.current()).and_then(|restored| restored.confirm(&mut store));
        let mut restored = restored.map_err(Refusal::storage)?;
        let expired = std::mem::take(&mut restored.expired);
        let writer = Writer::start(Box::new(store)).map_err(Refusal::storage)?;
        lease.standing().pulse = Some(Instant::now());
        self.change_role(restored, Some((writer, lease.clone())))?;
        tracing::info!("took over, and is active");
        // One that stays in the store has run out for the next server too.
        let _ = self.store_changes(&expired);
        Ok(lease)
    }

    /// Gives the former writer. What is replaced is freed here, and not on the core's thread.
    fn change_role(
        &self,
        Restored { snapshot, core, .. }: Restored,
        tenure: Option<(Writer, LeaseWatch)>,
    ) -> Result<Option<Writer>, Refusal> {
        let settings = (&snapshot.config).into();
        let _old_snapshot = self.snapshot.send_replace(Arc::new(snapshot));
        self.counters.is_standby.store(tenure.is_none(), Relaxed);
        let (_old_core, old_writer) = self.link.ask(move |driver| {
            let (writer, lease) = tenure.unzip();
            driver.network.reconfigure(settings);
            driver.pulse = lease.map(Pulse::new);
            driver.replace(core, writer)
        })?;
        Ok(old_writer)
    }
}

impl Driver {
    /// With no writer, the server is a standby from now on.
    fn replace(&mut self, mut core: Core, writer: Option<Writer>) -> (Core, Option<Writer>) {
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
        self.is_standby = writer.is_none();
        (std::mem::replace(&mut self.core, core), std::mem::replace(&mut self.writer, writer))
    }
}
