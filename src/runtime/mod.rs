//! The shell around the core: sockets, a clock, a store and HTTP, and the loop that joins them.

mod audit;
mod client;
mod discovery;
mod driver;
mod failover;
pub(crate) mod fetch;
mod hand_over;
mod held;
mod http;
mod intake;
mod link;
mod open;
mod operations;
mod provision;
mod pulse;
mod recording;
mod refusal;
mod relay;
mod restore;
mod settings;
mod sources;
mod spool;
pub(crate) mod store;
mod tap;
mod transport;
mod turns;
mod xcap;

pub use client::{Captured, ClientDriver};

pub(crate) use http::Tracer;
pub(crate) use tap::PcapWriter;

use crate::config::{Config, Key, StartupSettings};
use crate::runtime::audit::{Recorder, Trail};
use crate::runtime::spool::Tallies;
use crate::runtime::store::Writer;
use crate::runtime::transport::{Bound, Network, Resolver};
use crate::service::core::Core;
use crate::sip::flow::Endpoint;
use driver::Driver;
use failover::Failover;
use futures_util::future::{FusedFuture, FutureExt};
use link::Link;
use open::Opened;
use operations::{Operations, OperationsThread};
use provision::{ConfigSnapshot, Provisioner};
use pulse::Pulse;
use recording::{Ledger, RecordingCounts, RecordingThreads};
use relay::MediaPorts;
use restore::Restored;
use std::fmt::Display;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tap::{Tap, TapThreads};
use tokio::sync::{Notify, mpsc, watch};

/// How long the BYEs of the calls that are cut short have to be answered.
const FAREWELL_TIME: Duration = Duration::from_secs(1);

/// A server whose sockets are bound and whose state is loaded.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let server = mcptt::Server::bind(mcptt::Config::load("mcptt.toml")?)?;
/// server.run(async { drop(tokio::signal::ctrl_c().await) }).await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Server {
    snapshot: ConfigSnapshot,
    startup: StartupSettings,
    /// The changes that ran out while the server was down.
    expired: Vec<Key>,
    core: Core,
    sockets: Vec<Bound>,
    media: MediaPorts,
    resolver: Resolver,
    writer: Option<Writer>,
    failover: Option<Failover>,
    admin: Option<TcpListener>,
    documents: Option<TcpListener>,
    recording: RecordingThreads,
    trail: (Trail, Recorder),
    tap: (Tap, TapThreads),
    counters: Arc<Counters>,
    reload: Arc<Notify>,
    pub(crate) tracer: Option<Tracer>,
}

/// What is to become of the calls when the server stops.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    /// They go to a standby. If none is ready, they get time to end, and then BYE.
    ForGood,
    /// They stay in the store for the next start, if there is a store.
    ForRestart,
}

/// What is counted off the core's thread.
#[derive(Debug, Default)]
struct Counters {
    audit: Arc<Tallies>,
    pcap: Arc<Tallies>,
    hep: Arc<Tallies>,
    recording: Arc<RecordingCounts>,
    reloads: AtomicU64,
    failed_reloads: AtomicU64,
    fetches: sources::FetchCounts,
    key_fetches: AtomicU64,
    failed_key_fetches: AtomicU64,
    /// For those who cannot afford to ask the core.
    is_standby: AtomicBool,
}

/// Why the server could not start, or could not save its state as it stopped.
#[derive(Debug, thiserror::Error)]
#[error("{what}: {cause}")]
pub struct ServeError {
    what: String,
    cause: String,
}

impl ServeError {
    fn new(what: impl Display, cause: impl Display) -> Self {
        Self { what: what.to_string(), cause: cause.to_string() }
    }

    fn system(cause: impl Display) -> Self {
        Self::new("cannot start", cause)
    }
}

impl Server {
    /// Opens the store, loads the state and binds `admin.listen` and every address of `server.listen` and `server.clients`.
    ///
    /// If another server holds the lease of a PostgreSQL database, this one starts as a standby.
    pub fn bind(config: Config) -> Result<Self, ServeError> {
        // The database's client blocks on a runtime of its own, which a thread of the caller's runtime may not do.
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, || Self::prepare(config));
            thread.map_err(ServeError::system)?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn prepare(mut config: Config) -> Result<Self, ServeError> {
        let startup = StartupSettings::of(&config);
        let what = format!("cannot use {}", config.state);
        let mut opened = Opened::new(&config).map_err(|cause| ServeError::new(&what, cause))?;
        let bind = |endpoint: &Endpoint| {
            Bound::new(*endpoint, config.dscp.signalling.0)
                .map_err(|cause| ServeError::new(format_args!("cannot listen on {endpoint}"), cause))
        };
        let sockets: Vec<Bound> = config.listen.iter().chain(&config.clients).map(bind).collect::<Result<_, _>>()?;
        for (endpoint, socket) in config.listen.iter_mut().chain(&mut config.clients).zip(&sockets) {
            *endpoint = socket.endpoint;
        }

        let admin = config.admin.as_ref().map(|admin| *admin.listen.get_ref()).map(|address| {
            TcpListener::bind(address)
                .map_err(|cause| ServeError::new(format_args!("cannot listen on admin.listen {address}"), cause))
        });
        let admin = admin.transpose()?;
        let documents = config.documents.as_mut().map(|documents| xcap::bind(documents.listen.get_mut()));
        let documents =
            documents.transpose().map_err(|cause| ServeError::new("cannot listen on documents.listen", cause))?;

        let Restored { snapshot, expired, core } =
            opened.restore(config).map_err(|cause| ServeError::new(&what, cause))?;
        let writer = opened.store.map(Writer::start).transpose().map_err(ServeError::system)?;
        let (config, counters) = (&snapshot.config, Arc::<Counters>::default());
        let trail = Trail::open(&config.audit, &config.state, counters.audit.clone()).map_err(|cause| {
            let file = config.audit.file.clone().unwrap_or_default();
            ServeError::new(format_args!("cannot use the audit file {}", file.display()), cause)
        })?;
        let folder = config.recording.folder();
        let (ledger, recording) =
            Ledger::start(folder, trail.0.clone(), counters.recording.clone()).map_err(|cause| match folder {
                Some(folder) => {
                    ServeError::new(format_args!("cannot use recording.folder {}", folder.display()), cause)
                }
                None => ServeError::system(cause),
            })?;
        let media = MediaPorts::start(
            config.media.address,
            config.media.threads.0,
            config.media.multicast_hops.0 as u8,
            config.dscp.speech.0,
            config.dscp.floor.0,
            ledger,
        )
        .map_err(|cause| ServeError::new(format_args!("cannot use media.address {}", config.media.address), cause))?;
        let tap = Tap::start(config, &counters).map_err(ServeError::system)?;
        let resolver =
            Resolver::start(config.dns.servers.iter().map(|server| server.0).collect()).map_err(ServeError::system)?;
        Ok(Self {
            snapshot,
            startup,
            expired,
            core,
            sockets,
            media,
            resolver,
            writer,
            failover: opened.failover,
            admin,
            documents,
            recording,
            trail,
            tap,
            counters,
            reload: Arc::default(),
            tracer: None,
        })
    }

    /// Where it listens, with the ports that the system chose for any that were given as 0.
    pub fn endpoints(&self) -> &[Endpoint] {
        &self.snapshot.config.listen
    }

    /// The same for `server.clients`, where clients register with no IMS core.
    pub fn client_endpoints(&self) -> &[Endpoint] {
        &self.snapshot.config.clients
    }

    /// Where the HTTP interface listens, if there is one.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin.as_ref()?.local_addr().ok()
    }

    /// The XCAP root from which handsets fetch their documents, if those are served.
    pub fn documents_root(&self) -> Option<String> {
        let config = &self.snapshot.config;
        Some(config.documents.as_ref()?.root(&config.host))
    }

    /// Notifying it reloads the configuration.
    pub(crate) fn reloader(&self) -> Arc<Notify> {
        self.reload.clone()
    }

    /// Serves until `shutdown` completes. Then it refuses new calls, gives those that are up
    /// `server.drain_time` to end, and writes what is left of the state. If a standby is ready, it hands the calls
    /// over to that instead.
    ///
    /// It needs a tokio runtime with I/O and time, and is fastest on a current-thread one of its own.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<(), ServeError> {
        let shutdown = async {
            shutdown.await;
            Stop::ForGood
        };
        // Unoptimised, so large a future could fill a thread's stack.
        Box::pin(self.run_until(Box::pin(shutdown), std::future::pending())).await
    }

    /// The same, but calls get no more time once `hurry` completes.
    pub(crate) async fn run_until(
        self,
        shutdown: impl Future<Output = Stop>,
        hurry: impl Future<Output = ()>,
    ) -> Result<(), ServeError> {
        let Self { snapshot, startup, counters, recording, trail: (trail, recorder), tap: (tap, tap_threads), .. } =
            self;
        let network =
            Network::start(self.sockets, (&snapshot.config).into(), self.resolver).map_err(ServeError::system)?;
        let ((link, jobs), (snapshot, snapshots)) = (Link::new(), watch::channel(Arc::new(snapshot)));
        let mut driver = Driver::new(self.core, network, self.media, self.writer, jobs);
        (driver.trail, driver.tap) = (trail.clone(), tap);
        let (fetches, orders) = mpsc::unbounded_channel();
        driver.fetches = Some(fetches);
        driver.is_standby = self.failover.is_some() && driver.writer.is_none();
        driver.pulse = self.failover.as_ref().and_then(|failover| failover.lease.clone()).map(Pulse::new);
        counters.is_standby.store(driver.is_standby, Relaxed);
        let provisioner = Provisioner { link, trail, counters, snapshot, startup, tap: tap_threads };
        let operations = Operations::new(provisioner);
        // Every handset reaches the documents, so they must not share a thread with the probes.
        let serve_documents = |listener| {
            let operations = operations.clone();
            OperationsThread::start(move || drop(tokio::spawn(xcap::serve(listener, operations))))
        };
        let documents = self.documents.map(serve_documents).transpose().map_err(ServeError::system)?;
        let operations = OperationsThread::start(move || {
            if let Some(listener) = self.admin {
                tokio::spawn(http::serve(listener, operations.clone(), self.tracer));
            }
            if let Some(failover) = self.failover {
                tokio::spawn(failover.run(operations.clone()));
            }
            tokio::spawn(discovery::run(operations.clone()));
            tokio::spawn(sources::run(operations.clone(), orders));
            tokio::spawn(operations.clone().expire(self.expired));
            tokio::spawn(operations.reload_on(self.reload));
        })
        .map_err(ServeError::system)?;
        // That thread may wait for the driver, so the driver must be dropped first, however this ends.
        let mut running = (driver, (documents, operations));
        let stop = tokio::select! {
            () = running.0.run(|_| false) => Stop::ForGood,
            stop = shutdown => stop,
        };
        let config = snapshots.borrow().config.clone();
        let is_stored = leave(&mut running.0, stop, config, hurry).await;
        let (writer, operations) = (running.0.into_writer(), running.1);
        let finish = || {
            drop((operations, recording, recorder));
            writer.is_none_or(Writer::finish)
        };
        match tokio::task::spawn_blocking(finish).await {
            Ok(true) if is_stored => Ok(()),
            _ => {
                Err(ServeError::new("stopped", "the latest log-ons and affiliations could not be written to the store"))
            }
        }
    }
}

/// Gives false if a hand-over could not be stored.
async fn leave(driver: &mut Driver, stop: Stop, config: Config, hurry: impl Future<Output = ()>) -> bool {
    let mut patience = std::pin::pin!(tokio::time::timeout(config.drain_time, hurry).map(drop).fuse());
    let can_hand_over = |driver: &Driver| {
        driver.has_successor() || stop == Stop::ForRestart && driver.writer.is_some() && !driver.is_standby
    };
    if can_hand_over(driver)
        && let Ok(blank) = restore::new_core(config)
    {
        driver.settle(&mut patience).await;
        if can_hand_over(driver) {
            return driver.pass_on(blank).await;
        }
        driver.withdraw_notice();
    }
    drain(driver, patience).await;
    true
}

async fn drain(driver: &mut Driver, patience: impl FusedFuture<Output = ()>) {
    tracing::info!(calls = driver.core.counts().calls, "shutting down");
    driver.core.drain();
    driver.is_draining = true;
    if !patience.is_terminated() {
        tokio::select! {
            () = driver.run(|core| core.counts().calls == 0) => {}
            () = patience => {}
        }
    }
    driver.core.end_calls(Instant::now());
    // An alert that has been accepted may still be on its way to the group.
    let is_done = |core: &Core| core.counts().call_legs == 0 && !core.is_delivering();
    let _ = tokio::time::timeout(FAREWELL_TIME, driver.run(is_done)).await;
}
