//! The thread that writes audit records, so that no call waits for one.

use super::archive::Archive;
use super::search::Search;
use super::table::Table;
use crate::config::{Audit, State};
use crate::runtime::spool::{Spool, Spooler, Tallies};
use crate::service::audit::AuditRecord;
use crate::support::Page;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const PURGE_INTERVAL: Duration = Duration::from_secs(60);

/// What records are handed to and read from. With `audit.enabled` off, it drops them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Trail(Option<(Spool<AuditRecord>, Place)>);

/// Dropping it writes what is left.
pub(crate) type Recorder = Option<Spooler>;

#[derive(Debug, Clone)]
enum Place {
    File(Arc<Mutex<Archive>>),
    Database(Arc<Table>),
}

impl Trail {
    pub fn open(settings: &Audit, state: &State, tallies: Arc<Tallies>) -> Result<(Self, Recorder), String> {
        if !settings.enabled {
            return Ok((Self(None), None));
        }
        let place = match (&settings.file, state) {
            (None, State::Postgres(database)) => {
                Place::Database(Arc::new(Table::new(database, settings.retention.0).map_err(text)?))
            }
            (file, _) => Place::File(Arc::new(Mutex::new(Archive::open(file.as_deref(), settings.retention.0)?))),
        };
        let (shared, mut next_purge) = (place.clone(), Instant::now());
        let write = move |records: &[AuditRecord]| {
            // A full disk may be cured by the purge, so that comes first.
            if Instant::now() >= next_purge && !shared.purge() {
                next_purge = Instant::now() + PURGE_INTERVAL;
            }
            if records.is_empty() { Ok(()) } else { shared.add(records) }
        };
        let (spool, spooler) = Spool::start("audit", tallies, write).map_err(text)?;
        if matches!(place, Place::Database(_)) {
            spooler.retry_failures();
        }
        Ok((Self(Some((spool, place))), Some(spooler)))
    }

    /// It never waits. A record that finds no room is counted as lost.
    pub fn add(&self, record: AuditRecord) {
        if let Some((spool, _)) = &self.0 {
            spool.push(record.weight(), record);
        }
    }

    /// This and [`search`](Self::search) may wait for the disk.
    pub fn set_retention(&self, retention: Duration) {
        match self.place() {
            Some(Place::File(archive)) => lock(archive).retention = retention,
            Some(Place::Database(table)) => table.set_retention(retention),
            None => {}
        }
    }

    pub fn retention(&self) -> Option<Duration> {
        Some(match self.place()? {
            Place::File(archive) => lock(archive).retention,
            Place::Database(table) => table.retention(),
        })
    }

    /// The JSON of one record, if it is still kept.
    pub fn get(&self, id: i64) -> Result<Option<String>, String> {
        match self.place() {
            Some(Place::File(archive)) => lock(archive).get(id).map_err(text),
            Some(Place::Database(table)) => table.get(id).map_err(text),
            None => Ok(None),
        }
    }

    /// It gives `None` if no trail is kept.
    pub fn search(&self, search: &Search) -> Option<Result<Page, String>> {
        Some(match self.place()? {
            Place::File(archive) => lock(archive).search(search).map_err(text),
            Place::Database(table) => table.search(search).map_err(text),
        })
    }

    fn place(&self) -> Option<&Place> {
        self.0.as_ref().map(|(_, place)| place)
    }
}

impl Place {
    fn add(&self, records: &[AuditRecord]) -> Result<(), String> {
        match self {
            Self::File(archive) => lock(archive).add(records).map_err(text),
            Self::Database(table) => table.add(records).map_err(text),
        }
    }

    /// Gives whether more may be past its time.
    fn purge(&self) -> bool {
        match self {
            Self::File(archive) => lock(archive).purge().unwrap_or(false),
            Self::Database(table) => table.purge().unwrap_or(false),
        }
    }
}

fn lock(archive: &Mutex<Archive>) -> MutexGuard<'_, Archive> {
    archive.lock().unwrap_or_else(PoisonError::into_inner)
}

fn text(error: impl ToString) -> String {
    error.to_string()
}
