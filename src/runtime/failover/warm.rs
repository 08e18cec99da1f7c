//! What a standby has ready: a copy of the store's records, and a core that has its clients already.

use crate::config::LayeredConfig;
use crate::runtime::provision::ConfigSnapshot;
use crate::runtime::restore::Restored;
use crate::runtime::store::{Changes, Cursor, StoreError};
use crate::service::failover::is_preloaded;
use crate::service::record::Record;
use crate::support::{Map, Set};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// A change to the directory needs a new core. Such changes come in bursts, so one is built only this often.
const BUILD_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct WarmState {
    pub cursor: Option<Cursor>,
    /// By kind and key.
    records: Map<String, Map<String, String>>,
    preloaded: Option<Preloaded>,
    last_build: Option<Instant>,
    is_damaged: bool,
}

struct Preloaded {
    /// The standby's own configuration, which it was built from. A reload replaces that.
    origin: Arc<ConfigSnapshot>,
    restored: Restored,
    /// The kinds and keys of the records that the core must be given again.
    disputed: Set<(String, String)>,
}

impl WarmState {
    pub fn is_ready(&self) -> bool {
        self.cursor.is_some() && !self.is_damaged
    }

    pub fn apply(&mut self, Changes { is_whole, records, cursor }: Changes) {
        if is_whole {
            *self = Self::default();
        }
        self.cursor = Some(cursor);
        if records.iter().any(|record| LayeredConfig::RECORD_KINDS.contains(&&*record.kind)) {
            self.preloaded = None;
        }
        let (mut removed, mut changed) = (Vec::new(), Vec::new());
        for Record { kind, key, value } in records {
            let of_kind = self.records.entry(kind.clone()).or_default();
            let (list, latest) = match value {
                Some(value) => {
                    let copy = self.preloaded.is_some().then(|| value.clone());
                    of_kind.insert(key.clone(), value);
                    (&mut changed, copy)
                }
                None => (&mut removed, of_kind.remove(&key)),
            };
            if let Some(preloaded) = self.preloaded.as_mut().filter(|_| is_preloaded(&kind)) {
                preloaded.disputed.remove(&(kind.clone(), key.clone()));
                list.push(Record { kind, key, value: latest });
            }
        }
        // The next build says what is wrong.
        self.preloaded = self.preloaded.take().and_then(|preloaded| self.preload(preloaded, removed, changed).ok());
    }

    /// Builds a core, if there is none for this configuration and it is time to.
    pub fn prepare(&mut self, origin: Arc<ConfigSnapshot>) {
        self.preloaded.take_if(|preloaded| !Arc::ptr_eq(&preloaded.origin, &origin));
        if self.preloaded.is_some() || self.last_build.is_some_and(|last| last.elapsed() < BUILD_INTERVAL) {
            return;
        }
        let outcome = self.build(origin);
        match (&outcome, std::mem::replace(&mut self.is_damaged, outcome.is_err())) {
            (Err(error), false) => tracing::error!(%error, "cannot read the state, and so cannot take over"),
            (Ok(it), _) => tracing::info!(clients = it.restored.core.counts().clients, "ready to take over"),
            _ => {}
        }
        (self.preloaded, self.last_build) = (outcome.ok(), Some(Instant::now()));
    }

    /// Gives a core with all the state. Its outputs must be carried out only as the active server's.
    pub fn restore(&mut self, origin: Arc<ConfigSnapshot>) -> Result<Restored, StoreError> {
        let ready = self.preloaded.take().filter(|preloaded| Arc::ptr_eq(&preloaded.origin, &origin));
        let preloaded = ready.map_or_else(|| self.build(origin), Ok)?;
        // This brings its clocks up to date.
        let Preloaded { restored, disputed, .. } = self.preload(preloaded, Vec::new(), Vec::new())?;
        let mut rest = self.records_of(|kind| !is_preloaded(kind) && !LayeredConfig::RECORD_KINDS.contains(&kind));
        rest.extend(disputed.iter().filter_map(|(kind, key)| Some(Record::new(kind, key, self.get(kind, key)?))));
        restored.complete(rest)
    }

    fn build(&self, origin: Arc<ConfigSnapshot>) -> Result<Preloaded, StoreError> {
        let changes = self.records_of(|kind| LayeredConfig::RECORD_KINDS.contains(&kind));
        let restored = Restored::directory(origin.layers.base.clone(), &changes)?;
        self.preload(
            Preloaded { origin, restored, disputed: Set::default() },
            Vec::new(),
            self.records_of(is_preloaded),
        )
    }

    fn preload(&self, mut it: Preloaded, removed: Vec<Record>, changed: Vec<Record>) -> Result<Preloaded, StoreError> {
        let (core, now) = (&mut it.restored.core, Instant::now());
        core.set_wall_time(now, SystemTime::now());
        let disputed = core.preload(now, removed, changed)?.into_iter().map(|record| (record.kind, record.key));
        it.disputed.extend(disputed.filter(|(kind, key)| self.get(kind, key).is_some()));
        Ok(it)
    }

    fn get(&self, kind: &str, key: &str) -> Option<&String> {
        self.records.get(kind)?.get(key)
    }

    fn records_of(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<Record> {
        let kinds = self.records.iter().filter(|(kind, _)| is_wanted(kind));
        kinds
            .flat_map(|(kind, records)| records.iter().map(move |(key, value)| Record::new(kind, key, value)))
            .collect()
    }
}
