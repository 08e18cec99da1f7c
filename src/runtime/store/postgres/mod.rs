//! The store in a PostgreSQL database, which several servers may share. Only the holder of its lease can write.
//!
//! Every transaction first takes one lock, and then reads who holds the lease. A new holder takes
//! that lock to load the state. So a write of the old holder either ends before the load, which
//! sees it, or begins after the claim, and is refused.

mod candidate;
mod lease;
mod schema;
mod session;
mod tls;

pub(crate) use candidate::{Candidate, LeaseState};
pub(crate) use lease::LeaseWatch;

use super::{Store, StoreError};
use crate::config::Database;
use crate::service::record::Record;
use lease::Lease;
use schema::LOCK_CLASS;
use session::{PATIENCE, Session};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use tokio_postgres::types::Type;
use tokio_postgres::{Row, SimpleQueryMessage};

const LOAD_PATIENCE: Duration = Duration::from_secs(120);
const ROWS_PER_STATEMENT: usize = 2000;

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
        self.lease.watch_lease()
    }

    fn new(session: Session, lease: Lease) -> Self {
        Self { session, lease, undo: BTreeMap::new() }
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
        if !self.session.is_connected() {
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
        self.lease.mark_lost();
        Err(StoreError::LeaseLost)
    }

    fn commit(&mut self) -> Result<(), StoreError> {
        self.session.run(async |client| client.batch_execute("COMMIT").await)
    }
}

impl Store for Postgres {
    fn load(&mut self) -> Result<Vec<Record>, StoreError> {
        self.begin()?;
        self.commit()?;
        select_all(&mut self.session)
    }

    fn write(&mut self, changes: &mut dyn Iterator<Item = &Record>) -> Result<(), StoreError> {
        self.begin()?;
        // One statement cannot change a row twice.
        let mut latest: BTreeMap<(&str, &str), Option<&str>> =
            self.undo.iter().map(|((kind, key), value)| ((&**kind, &**key), value.as_deref())).collect();
        latest.extend(changes.map(|Record { kind, key, value }| ((&**kind, &**key), value.as_deref())));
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
