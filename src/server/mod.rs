//! The live server: the core, with sockets, a clock and a store around it.

mod driver;
mod media;

use crate::config::{Config, State};
use crate::engine::Core;
use crate::net::Endpoint;
use crate::store::{Sqlite, Store, StoreError, Writer};
use crate::transport::{Bound, Network, Resolver};
use driver::Driver;
use media::MediaPorts;
use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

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
    config: Arc<Config>,
    core: Core,
    sockets: Vec<Bound>,
    media: MediaPorts,
    resolver: Resolver,
    writer: Option<Writer>,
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

    fn store(path: &Path, cause: StoreError) -> Self {
        Self::new(format_args!("cannot use the state file {}", path.display()), cause)
    }
}

impl Server {
    /// Opens the store, loads the state and binds every address of `server.listen`.
    pub fn bind(mut config: Config) -> Result<Self, ServeError> {
        let store = match config.state.clone() {
            State::Memory => None,
            State::Sqlite(path) => Some((Sqlite::open(&path).map_err(|cause| ServeError::store(&path, cause))?, path)),
            State::Postgres => {
                return Err(ServeError::new(
                    "cannot use server.state",
                    "PostgreSQL is not supported; give the path of an SQLite file",
                ));
            }
        };
        let bind = |endpoint: &Endpoint| {
            Bound::new(*endpoint).map_err(|cause| ServeError::new(format_args!("cannot listen on {endpoint}"), cause))
        };
        let sockets: Vec<Bound> = config.listen.iter().map(bind).collect::<Result<_, _>>()?;
        config.listen = sockets.iter().map(|socket| socket.endpoint).collect();
        let media = MediaPorts::start(config.media.address).map_err(|cause| {
            ServeError::new(format_args!("cannot use media.address {}", config.media.address), cause)
        })?;

        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(ServeError::system)?;
        let core = Core::new(config.clone(), seed, Instant::now(), SystemTime::now());
        let (core, writer) = match store {
            None => (core, None),
            Some((mut store, path)) => {
                let core = restore(core, &mut store).map_err(|cause| ServeError::store(&path, cause))?;
                (core, Some(Writer::start(Box::new(store)).map_err(ServeError::system)?))
            }
        };
        let resolver =
            Resolver::start(config.dns.servers.iter().map(|server| server.0).collect()).map_err(ServeError::system)?;
        Ok(Self { config: Arc::new(config), core, sockets, media, resolver, writer })
    }

    /// Where it listens, with the ports that the system chose for any that were given as 0.
    pub fn endpoints(&self) -> &[Endpoint] {
        &self.config.listen
    }

    /// Serves until `shutdown` completes, then writes what is left of the state.
    ///
    /// It needs a tokio runtime with I/O and time, and is fastest on a current-thread one of its own.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<(), ServeError> {
        let network = Network::start(self.sockets, self.config, self.resolver).map_err(ServeError::system)?;
        let mut driver = Driver::new(self.core, network, self.media, self.writer);
        tokio::select! {
            () = driver.run() => {}
            () = shutdown => {}
        }
        let Some(writer) = driver.into_writer() else { return Ok(()) };
        match tokio::task::spawn_blocking(|| writer.finish()).await {
            Ok(true) => Ok(()),
            _ => {
                Err(ServeError::new("stopped", "the latest log-ons and affiliations could not be written to the store"))
            }
        }
    }
}

/// Nothing is written until every record has been understood. The empty write shows that we can.
fn restore(core: Core, store: &mut dyn Store) -> Result<Core, StoreError> {
    let core = core.restore(store.load()?).map_err(|error| StoreError::Damaged(error.to_string()))?;
    store.write(&mut std::iter::empty())?;
    let counts = core.counts();
    tracing::info!(
        clients = counts.clients,
        subscriptions = counts.subscriptions,
        regroups = counts.regroups,
        "loaded the state"
    );
    Ok(core)
}
