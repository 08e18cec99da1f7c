//! From the records of a store to a core that has the state.

use super::provision::ConfigSnapshot;
use crate::config::{Config, Key, LayeredConfig};
use crate::runtime::store::{Store, StoreError};
use crate::service::core::Core;
use crate::service::failover::is_call;
use crate::service::record::{Record, RestoreError};
use std::net::UdpSocket;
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
        Self::new(config, store.load()?)?.confirm(store)
    }

    pub fn standby(config: Config) -> Result<Self, StoreError> {
        let mut restored = Self::new(config, Vec::new())?;
        restored.core.stand_by();
        Ok(restored)
    }

    pub fn new(base: Config, records: Vec<Record>) -> Result<Self, StoreError> {
        Self::directory(base, &records)?.complete(records)
    }

    /// The changes that were made through the API come first, for the rest is judged by the directory.
    pub fn directory(base: Config, records: &[Record]) -> Result<Self, StoreError> {
        let mut layers = LayeredConfig::restore(base, records)?;
        let (expired, _) = layers.expire(SystemTime::now());
        let snapshot = ConfigSnapshot::new(layers);
        for warning in snapshot.warnings() {
            tracing::warn!("{warning}");
        }
        Ok(Self { core: new_core(snapshot.config.clone())?, snapshot, expired })
    }

    pub fn complete(mut self, records: Vec<Record>) -> Result<Self, StoreError> {
        // The last server may be on this machine, and still have the calls' ports.
        if records.iter().any(is_call) {
            let address = self.snapshot.config.media.address;
            self.core.avoid_ports(|port| UdpSocket::bind((address, port)).is_err());
        }
        Ok(Self { core: self.core.restore(records)?, ..self })
    }

    pub fn confirm(self, store: &mut dyn Store) -> Result<Self, StoreError> {
        store.write(&mut std::iter::empty())?;
        let counts = self.core.counts();
        tracing::info!(
            clients = counts.clients,
            subscriptions = counts.subscriptions,
            regroups = counts.regroups,
            calls = counts.calls,
            "loaded the state"
        );
        Ok(self)
    }
}

pub(super) fn new_core(config: Config) -> Result<Core, StoreError> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).map_err(|cause| StoreError::Unavailable(format!("no randomness: {cause}")))?;
    Ok(Core::new(config, seed, Instant::now(), SystemTime::now()))
}

impl From<RestoreError> for StoreError {
    fn from(error: RestoreError) -> Self {
        Self::Damaged(error.to_string())
    }
}
