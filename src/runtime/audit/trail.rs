//! The thread that writes audit records, so that no call waits for one.

use super::archive::{Archive, Search};
use crate::config::Audit;
use crate::runtime::spool::{Spool, Spooler, Tallies};
use crate::service::audit::AuditRecord;
use crate::support::Page;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const PURGE_INTERVAL: Duration = Duration::from_secs(60);

/// What records are handed to and read from. With `audit.enabled` off, it drops them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Trail(Option<(Spool<AuditRecord>, Arc<Mutex<Archive>>)>);

/// Dropping it writes what is left.
pub(crate) type Recorder = Option<Spooler>;

impl Trail {
    pub fn open(settings: &Audit, tallies: Arc<Tallies>) -> Result<(Self, Recorder), String> {
        if !settings.enabled {
            return Ok((Self(None), None));
        }
        let archive = Arc::new(Mutex::new(Archive::open(settings.file.as_deref(), settings.retention.0)?));
        let (shared, mut next_purge) = (archive.clone(), Instant::now());
        let write = move |records: &[AuditRecord]| {
            // A full disk may be cured by the purge, so that comes first.
            if Instant::now() >= next_purge && !lock(&shared).purge().unwrap_or(false) {
                next_purge = Instant::now() + PURGE_INTERVAL;
            }
            if records.is_empty() { Ok(()) } else { lock(&shared).add(records).map_err(|error| error.to_string()) }
        };
        let (spool, spooler) = Spool::start("audit", tallies, write).map_err(|error| error.to_string())?;
        Ok((Self(Some((spool, archive))), Some(spooler)))
    }

    /// It never waits. A record that finds no room is counted as lost.
    pub fn add(&self, record: AuditRecord) {
        if let Some((spool, _)) = &self.0 {
            spool.push(record.weight(), record);
        }
    }

    /// This and [`search`](Self::search) may wait for the disk.
    pub fn set_retention(&self, retention: Duration) {
        if let Some((_, archive)) = &self.0 {
            lock(archive).retention = retention;
        }
    }

    pub fn retention(&self) -> Option<Duration> {
        Some(lock(&self.0.as_ref()?.1).retention)
    }

    /// The JSON of one record, if it is still kept.
    pub fn get(&self, id: i64) -> Result<Option<String>, String> {
        self.0.as_ref().map_or(Ok(None), |(_, archive)| lock(archive).get(id).map_err(|error| error.to_string()))
    }

    /// It gives `None` if no trail is kept.
    pub fn search(&self, search: &Search) -> Option<Result<Page, String>> {
        Some(lock(&self.0.as_ref()?.1).search(search).map_err(|error| error.to_string()))
    }
}

fn lock(archive: &Mutex<Archive>) -> MutexGuard<'_, Archive> {
    archive.lock().unwrap_or_else(PoisonError::into_inner)
}
