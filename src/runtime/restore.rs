//! From the records of a store to a core that has the state.

use super::provision::ConfigSnapshot;
use crate::config::{Config, Key, LayeredConfig};
use crate::runtime::store::{Store, StoreError};
use crate::service::core::Core;
use crate::service::record::{Record, RestoreError};
use std::time::{Instant, SystemTime};

#[derive(Debug)]
pub(super) struct Restored {
    pub snapshot: ConfigSnapshot,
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
    pub fn new(base: Config, records: Vec<Record>) -> Result<Self, StoreError> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|cause| StoreError::Unavailable(format!("no randomness: {cause}")))?;
        let damaged = |error: RestoreError| StoreError::Damaged(error.to_string());
        let mut layers = LayeredConfig::restore(base, &records).map_err(damaged)?;
        let (expired, _) = layers.expire(SystemTime::now());
        let snapshot = ConfigSnapshot::new(layers);
        for warning in snapshot.warnings() {
            tracing::warn!("{warning}");
        }
        let core = Core::new(snapshot.config.clone(), seed, Instant::now(), SystemTime::now());
        Ok(Self { core: core.restore(records).map_err(damaged)?, snapshot, expired })
    }
}
