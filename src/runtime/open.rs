//! Opening the store that `server.state` names, as the active server or as a standby.

use super::failover::Failover;
use super::restore::Restored;
use crate::config::{Config, State};
use crate::runtime::store::{Candidate, LeaseState, Sqlite, Store, StoreError};

/// What `server.state` gives a server that starts.
#[derive(Default)]
pub(super) struct Opened {
    /// A standby has none, nor has a server that keeps its state in memory.
    pub store: Option<Box<dyn Store>>,
    /// If other servers may share the store.
    pub failover: Option<Failover>,
}

impl Opened {
    pub fn new(config: &Config) -> Result<Self, StoreError> {
        match &config.state {
            State::Memory => Ok(Self::default()),
            State::Sqlite(path) => Ok(Self { store: Some(Box::new(Sqlite::open(path)?)), failover: None }),
            State::Postgres(database) => {
                let mut candidate = Candidate::new(database, config.lease_time)?;
                let store = if let LeaseState::Won(store) = candidate.check_lease()? { Some(store) } else { None };
                let lease = store.as_ref().map(|store| store.watch_lease());
                Ok(Self { store: store.map(|store| store as _), failover: Some(Failover { candidate, lease }) })
            }
        }
    }

    pub fn restore(&mut self, config: Config) -> Result<Restored, StoreError> {
        match (&mut self.store, &self.failover) {
            (Some(store), _) => Restored::load(config, store.as_mut()),
            (None, Some(_)) => Restored::standby(config),
            (None, None) => Restored::new(config, Vec::new()),
        }
    }
}
