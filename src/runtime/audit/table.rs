//! The audit records in PostgreSQL. Every server adds its own, whether or not it has the lease, and reads them all.

use super::search::{MAX_PAGE_BYTES, STRIDE, Search, Stretch, millis};
use crate::config::Database;
use crate::runtime::store::{Session, StoreError};
use crate::service::audit::AuditRecord;
use crate::support::Page;
use std::fmt;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};
use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};

const INSERT: &str = "
    INSERT INTO mcptt_audit (time, kind, organisations, record, mark)
    SELECT time, kind, string_to_array(organisations, E'\\n'), record, $5 + place
    FROM unnest($1, $2, $3, $4) WITH ORDINALITY AS given (time, kind, organisations, record, place)
    ORDER BY place ON CONFLICT (mark) DO NOTHING";

/// A server that was cut off adds its records late, so the earliest record need not have the lowest ID.
const BOUNDS: &str = "
    SELECT (SELECT min(id) FROM (SELECT id FROM mcptt_audit WHERE time >= $1 ORDER BY time LIMIT $2) earliest),
           (SELECT max(id) FROM mcptt_audit)";

/// Reading and writing have a connection each, so that neither waits for the other.
pub(super) struct Table {
    reading: Mutex<Session>,
    writing: Mutex<Session>,
    /// Each record has the next mark, so that one whose commit got no answer is not added twice.
    last_mark: AtomicI64,
    retention_millis: AtomicI64,
}

impl Table {
    pub fn new(database: &Database, retention: Duration) -> Result<Self, StoreError> {
        let random = getrandom::u64().map_err(|error| StoreError::Unavailable(error.to_string()))?;
        let writing = Session::new(database)?;
        Ok(Self {
            reading: writing.sibling()?.into(),
            writing: writing.into(),
            last_mark: (random >> 2).cast_signed().into(),
            retention_millis: (retention.as_millis() as i64).into(),
        })
    }

    pub fn retention(&self) -> Duration {
        Duration::from_millis(self.retention_millis.load(Relaxed).unsigned_abs())
    }

    pub fn set_retention(&self, retention: Duration) {
        self.retention_millis.store(retention.as_millis() as i64, Relaxed);
    }

    /// All or none. After an error, the same records must be given again.
    pub fn add(&self, records: &[AuditRecord]) -> Result<(), StoreError> {
        let (mut times, mut kinds, mut organisations, mut texts) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for record in records {
            let text = serde_json::to_string(record).expect("a record has only string keys");
            times.push(millis(record.time.0));
            kinds.push(format!("\"{}\"", serde_json::from_str::<Labelled<'_>>(&text).map_or("", |it| it.kind)));
            organisations.push(record.organisations.iter().map(|name| quoted(name)).collect::<Vec<_>>().join("\n"));
            texts.push(text);
        }
        let mark = self.last_mark.load(Relaxed);
        let values: [Value<'_>; 5] = [
            (&times, Type::INT8_ARRAY),
            (&kinds, Type::TEXT_ARRAY),
            (&organisations, Type::TEXT_ARRAY),
            (&texts, Type::TEXT_ARRAY),
            (&mark, Type::INT8),
        ];
        query(&self.writing, INSERT, &values)?;
        self.last_mark.fetch_add(records.len() as i64, Relaxed);
        Ok(())
    }

    /// Deletes some of what is past its time, and says whether more may be.
    pub fn purge(&self) -> Result<bool, StoreError> {
        let delete = "DELETE FROM mcptt_audit
                      WHERE id = ANY(ARRAY(SELECT id FROM mcptt_audit WHERE time < $1 LIMIT $2)) RETURNING 1";
        let deleted = query(&self.writing, delete, &[(&self.oldest_kept(), Type::INT8), (&STRIDE, Type::INT8)])?;
        Ok(deleted.len() as i64 == STRIDE)
    }

    pub fn get(&self, id: i64) -> Result<Option<String>, StoreError> {
        let select = "SELECT record FROM mcptt_audit WHERE id = $1 AND time >= $2";
        let rows = query(&self.reading, select, &[(&id, Type::INT8), (&self.oldest_kept(), Type::INT8)])?;
        Ok(rows.first().map(|row| row.try_get(0)).transpose()?)
    }

    /// A page may be short, or empty, and still have a next.
    pub fn search(&self, search: &Search) -> Result<Page, StoreError> {
        let (since, until) = search.times(self.oldest_kept());
        let bounds = query(&self.reading, BOUNDS, &[(&since, Type::INT8), (&STRIDE, Type::INT8)])?;
        let bound = |column: usize| bounds.first()?.try_get::<_, i64>(column).ok();
        let Some((earliest, last)) = bound(0).zip(bound(1)) else { return Ok(Page { items: Vec::new(), next: None }) };
        let stretch @ Stretch { after, order, .. } = search.stretch(earliest, last);
        // The row after the page's last only shows that there is more, so no text is fetched from there on.
        let select = format!(
            "SELECT id, CASE WHEN sum(octet_length(record)) OVER (ORDER BY id {order}) - octet_length(record)
                                  <= {MAX_PAGE_BYTES} THEN record ELSE '' END
             FROM mcptt_audit WHERE id > $1 AND id <= $1 + {STRIDE} AND time >= $2 AND time < $3
               AND ($4 IS NULL OR kind = $4) AND ($5 IS NULL OR $5 = ANY(organisations))
             ORDER BY id {order} LIMIT {}",
            search.limit + 1
        );
        let [kind, organisation] = [&search.kind, &search.organisation].map(|text| text.as_deref().map(quoted));
        let values: [Value<'_>; 5] = [
            (&after, Type::INT8),
            (&since, Type::INT8),
            (&until, Type::INT8),
            (&kind, Type::TEXT),
            (&organisation, Type::TEXT),
        ];
        let rows = query(&self.reading, &select, &values)?;
        search.page(stretch, rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))))
    }

    fn oldest_kept(&self) -> i64 {
        millis(SystemTime::now()) - self.retention_millis.load(Relaxed)
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").finish_non_exhaustive()
    }
}

#[derive(serde::Deserialize)]
struct Labelled<'a> {
    kind: &'a str,
}

type Value<'a> = (&'a (dyn ToSql + Sync), Type);

/// As in JSON, for `text` cannot hold every character.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// A connection that has lain idle may have been closed meanwhile, so that gets a second try.
fn query(session: &Mutex<Session>, statement: &str, values: &[Value<'_>]) -> Result<Vec<Row>, StoreError> {
    let mut session = session.lock().unwrap_or_else(PoisonError::into_inner);
    let was_connected = session.is_connected();
    let mut attempt = || session.run(async |client| client.query_typed(statement, values).await);
    attempt().or_else(|error| if was_connected { attempt() } else { Err(error) })
}
