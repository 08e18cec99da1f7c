//! From `server.state` to a core that has the state.

use super::failover::Failover;
use super::provision::Edition;
use crate::config::{Config, Key, LayeredConfig, State};
use crate::runtime::store::{Candidate, Look, Sqlite, Store, StoreError};
use crate::service::core::Core;
use crate::service::record::{Record, RestoreError};
use std::time::{Instant, SystemTime};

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
                let store = if let Look::Won(store) = candidate.look()? { Some(store) } else { None };
                let tenure = store.as_ref().map(|store| store.tenure());
                Ok(Self { store: store.map(|store| store as _), failover: Some(Failover { candidate, tenure }) })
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

#[derive(Debug)]
pub(super) struct Restored {
    pub edition: Edition,
    /// The changes that ran out while no server was active.
    pub expired: Vec<Key>,
    pub core: Core,
}

impl Restored {
    /// Nothing is written until every record has been understood. The empty write shows that we can.
    pub fn load(config: Config, store: &mut dyn Store) -> Result<Self, StoreError> {
        let restored = Self::new(config, store.load()?)?;
        store.write(&mut std::iter::empty())?;
        let counts = restored.core.counts();
        tracing::info!(
            clients = counts.clients,
            subscriptions = counts.subscriptions,
            regroups = counts.regroups,
            "loaded the state"
        );
        Ok(restored)
    }

    pub fn standby(config: Config) -> Result<Self, StoreError> {
        let mut restored = Self::new(config, Vec::new())?;
        restored.core.stand_by();
        Ok(restored)
    }

    /// The changes that were made through the API come first, for the rest is judged by the directory.
    fn new(base: Config, records: Vec<Record>) -> Result<Self, StoreError> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|cause| StoreError::Unavailable(format!("no randomness: {cause}")))?;
        let damaged = |error: RestoreError| StoreError::Damaged(error.to_string());
        let mut catalogue = LayeredConfig::restore(base, &records).map_err(damaged)?;
        let expired = catalogue.expire(SystemTime::now());
        let edition = Edition::new(catalogue, None);
        for warning in edition.warnings() {
            tracing::warn!("{warning}");
        }
        let core = Core::new(edition.config.clone(), seed, Instant::now(), SystemTime::now());
        Ok(Self { core: core.restore(records).map_err(damaged)?, edition, expired })
    }
}
