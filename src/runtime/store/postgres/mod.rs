//! The store in a PostgreSQL database, which several servers may share. Only the holder of its lease can write.
//!
//! Every transaction first takes one lock, and then reads who holds the lease. A new holder takes
//! that lock to load the state. So a write of the old holder either ends before the load, which
//! sees it, or begins after the claim, and is refused.

mod candidate;
mod changes;
mod late;
mod lease;
mod schema;
mod session;
mod tls;

pub(crate) use candidate::{Candidate, LeaseState};
pub(crate) use changes::{Changes, Cursor};
pub(crate) use late::LateWrites;
pub(crate) use lease::LeaseWatch;
pub(crate) use session::Session;

use super::{Store, StoreError};
use crate::config::Database;
use crate::service::record::Record;
use lease::Lease;
use schema::LOCK_CLASS;
use session::PATIENCE;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};
use tokio_postgres::types::Type;
use tokio_postgres::{Row, SimpleQueryMessage};

const LOAD_PATIENCE: Duration = Duration::from_secs(120);
const ROWS_PER_STATEMENT: usize = 2000;
/// How much of what was written last is kept, to write it again.
const RECENT_BYTES: usize = 8 << 20;

/// Puts and deletes, and gives what each key held before.
const APPLY: &str = "
    WITH change AS (SELECT *, sha256(key) AS digest FROM unnest($1, $2, $3) AS given (kind, key, value)),
    put AS (
        INSERT INTO mcptt_record (kind, key, value) SELECT kind, key, value FROM change WHERE value IS NOT NULL
        ON CONFLICT (kind, digest) DO UPDATE SET value = excluded.value),
    removal AS (
        DELETE FROM mcptt_record r USING change c WHERE c.value IS NULL AND r.kind = c.kind AND r.digest = c.digest)
    SELECT kind, key, (SELECT value FROM mcptt_record r WHERE r.kind = c.kind AND r.digest = c.digest) FROM change c";

/// A database whose lease we have taken.
pub(crate) struct Postgres {
    session: Session,
    lease: Lease,
    /// What was there before a commit that got no answer. We reported it as failed, yet it may
    /// have succeeded, so the next write puts this back.
    undo: BTreeMap<(String, String), Option<String>>,
    /// The latest changes that were committed, and their size. A replica that is promoted may lack them, so the
    /// first write on a new connection repeats them.
    recent: VecDeque<Record>,
    recent_bytes: usize,
    must_repeat: bool,
}

impl Postgres {
    /// Every record as of one moment, whoever holds the lease.
    pub fn snapshot(database: &Database) -> Result<Vec<Record>, StoreError> {
        let session = &mut Session::new(database)?;
        if schema::is_blank(session)? {
            return Err(StoreError::Unavailable("no mcptt server has used it".into()));
        }
        schema::check_version(session)?;
        select_all(session)
    }

    pub fn watch_lease(&self) -> LeaseWatch {
        self.lease.watch.clone()
    }

    /// What [`load`](Store::load) is for one who has kept up until now.
    pub fn changes(&mut self, since: Option<Cursor>) -> Result<Changes, StoreError> {
        self.begin()?;
        self.commit()?;
        changes::since(&mut self.session, since)
    }

    fn new(session: Session, lease: Lease) -> Self {
        Self { session, lease, undo: BTreeMap::new(), recent: VecDeque::new(), recent_bytes: 0, must_repeat: false }
    }

    /// A connection that has lain idle may have been closed meanwhile, which says nothing of the database now.
    fn begin(&mut self) -> Result<(), StoreError> {
        let (was_connected, start) = (self.session.is_connected(), Instant::now());
        match self.try_begin() {
            Err(StoreError::Unavailable(_)) if was_connected && start.elapsed() < PATIENCE => self.try_begin(),
            outcome => outcome,
        }
    }

    fn try_begin(&mut self) -> Result<(), StoreError> {
        let (holder, table) = (self.lease.holder, "'mcptt_store'::regclass::oid");
        if self.lease.watch.standing().has_ended {
            return Err(StoreError::LeaseLost);
        }
        if !self.session.is_connected() {
            self.must_repeat = true;
            // Whoever has the lock now is a former holder, or a connection that we gave up, and may never let go.
            let evict = format!(
                "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
                 WHERE locktype = 'advisory' AND classid = {LOCK_CLASS} AND objid = {table}
                   AND datname = current_database() AND usename = current_user
                   AND (SELECT holder FROM mcptt_store) = {holder}"
            );
            self.session.run(async |client| client.batch_execute(&evict).await)?;
        }
        let begin = format!(
            "BEGIN; SELECT pg_advisory_xact_lock({LOCK_CLASS}, {table}::integer);
             SELECT FROM mcptt_store WHERE holder = {holder}"
        );
        let answers = self.session.run(async |client| client.simple_query(&begin).await)?;
        if matches!(answers.last(), Some(SimpleQueryMessage::CommandComplete(1))) {
            return Ok(());
        }
        self.session.disconnect();
        self.lease.watch.standing().has_ended = true;
        Err(StoreError::LeaseLost)
    }

    fn commit(&mut self) -> Result<(), StoreError> {
        self.session.run(async |client| client.batch_execute("COMMIT").await)
    }

    fn remember(&mut self, changes: &[&Record]) {
        let size =
            |record: &Record| size_of::<Record>() + record.key.len() + record.value.as_ref().map_or(0, String::len);
        for record in changes {
            self.recent_bytes += size(record);
            self.recent.push_back(Record::clone(record));
            while self.recent_bytes > RECENT_BYTES
                && let Some(oldest) = self.recent.pop_front()
            {
                self.recent_bytes -= size(&oldest);
            }
        }
    }
}

impl Store for Postgres {
    fn load(&mut self) -> Result<Vec<Record>, StoreError> {
        Ok(self.changes(None)?.records)
    }

    fn write(&mut self, changes: &mut dyn Iterator<Item = &Record>) -> Result<(), StoreError> {
        if let Err(error) = self.begin() {
            if matches!(error, StoreError::LeaseLost) {
                let unwritten = changes.cloned().collect();
                self.lease.watch.standing().unwritten = unwritten;
            }
            return Err(error);
        }
        let changes: Vec<&Record> = changes.collect();
        let repeated = self.recent.iter().take_while(|_| self.must_repeat);
        // One statement cannot change a row twice.
        let mut latest: BTreeMap<(&str, &str), Option<&str>> =
            self.undo.iter().map(|((kind, key), value)| ((&**kind, &**key), value.as_deref())).collect();
        latest.extend(
            repeated
                .chain(changes.iter().copied())
                .map(|Record { kind, key, value }| ((&**kind, &**key), value.as_deref())),
        );
        let mut before = Vec::new();
        for rows in Vec::from_iter(latest).chunks(ROWS_PER_STATEMENT) {
            let (kinds, keys, values): (Vec<_>, Vec<_>, Vec<_>) =
                rows.iter().map(|((kind, key), value)| (*kind, key.as_bytes(), *value)).collect();
            before.extend(self.session.run(async |client| {
                let columns = [
                    (&kinds as _, Type::TEXT_ARRAY),
                    (&keys as _, Type::BYTEA_ARRAY),
                    (&values as _, Type::TEXT_ARRAY),
                ];
                client.query_typed(APPLY, &columns).await
            })?);
        }
        let outcome = self.commit();
        if outcome.is_ok() {
            self.undo.clear();
            self.must_repeat = false;
            self.remember(&changes);
        } else {
            for row in &before {
                let Record { kind, key, value } = record(row)?;
                self.undo.entry((kind, key)).or_insert(value);
            }
        }
        outcome
    }

    fn is_in_doubt(&self) -> bool {
        !self.undo.is_empty()
    }
}

fn select_all(session: &mut Session) -> Result<Vec<Record>, StoreError> {
    let select = "SELECT kind, key, value FROM mcptt_record";
    session
        .run_within(LOAD_PATIENCE, async |client| client.query_typed(select, &[]).await)?
        .iter()
        .map(record)
        .collect()
}

fn record(row: &Row) -> Result<Record, StoreError> {
    let key = String::from_utf8(row.try_get(1)?).map_err(|_| StoreError::DamagedTables("a key is not UTF-8".into()))?;
    Ok(Record { kind: row.try_get(0)?, key, value: row.try_get(2)? })
}
