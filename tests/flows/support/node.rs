//! One server in the simulation: a core, and a store in memory that a test can slow down or break.

use mcptt::{Config, Core, Lookup, Record, Write};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Instant, SystemTime};

pub struct Node {
    pub core: Core,
    pub config: Config,
    pub address: SocketAddr,
    /// The first label of its domain.
    pub system: String,
    pub store: BTreeMap<(String, String), String>,
    /// If present, writes that are waited for gather here, until the test lets them finish.
    pub held: Option<Vec<Write>>,
    pub store_fails: bool,
    pub lookups: Vec<Lookup>,
    pub audit: Vec<serde_json::Value>,
    /// Whether what it sends to other servers, and they to it, is lost.
    pub cut_off: bool,
    seed: u8,
}

impl Node {
    pub fn new(system: &str, index: u8, config: Config, now: Instant, wall_time: SystemTime) -> Self {
        let seed = index * 64;
        Self {
            core: Core::new(config.clone(), [seed; 32], now, wall_time),
            config,
            address: ([127, 0, 0, 1], 5060 + 100 * u16::from(index)).into(),
            system: system.into(),
            store: BTreeMap::new(),
            held: None,
            store_fails: false,
            lookups: Vec::new(),
            audit: Vec::new(),
            cut_off: false,
            seed,
        }
    }

    pub fn write(&mut self, now: Instant, write: Write) {
        match &mut self.held {
            Some(held) if write.receipt.is_some() => held.push(write),
            _ => self.apply(now, write),
        }
    }

    pub fn apply(&mut self, now: Instant, Write { record, receipt, .. }: Write) {
        let stored = !self.store_fails || receipt.is_none();
        match record.value {
            Some(value) if stored => drop(self.store.insert((record.kind, record.key), value)),
            None if stored => drop(self.store.remove(&(record.kind, record.key))),
            _ => {}
        }
        if let Some(receipt) = receipt {
            self.core.handle_written(now, receipt, stored);
        }
    }

    /// Gives the store an earlier content, and gives the records that this takes from it.
    pub fn roll_back(&mut self, earlier: BTreeMap<(String, String), String>) -> Vec<Record> {
        let later = std::mem::replace(&mut self.store, earlier);
        let lost = later.into_iter().filter(|(key, value)| self.store.get(key) != Some(value));
        lost.map(|((kind, key), value)| Record::new(kind, key, value)).collect()
    }

    /// A crash and a start: only the store is left.
    pub fn restart(&mut self, now: Instant, wall_time: SystemTime) {
        self.seed += 1;
        self.held = None;
        let records = self.store.iter().map(|((kind, key), value)| Record::new(kind, key, value));
        self.core = Core::new(self.config.clone(), [self.seed; 32], now, wall_time).restore(records).unwrap();
    }
}
