//! The audit records, in an SQLite file of their own, so that they can neither fill nor slow the state.

use super::search::{STRIDE, Search, Stretch, millis};
use crate::runtime::store::{StoreError, create_if_missing, is_blank, marks, may_be_database};
use crate::service::audit::AuditRecord;
use crate::support::Page;
use rusqlite::{Connection, OptionalExtension, params};
use std::path::Path;
use std::time::{Duration, SystemTime};

/// "MCPA", which marks the file as ours.
const APPLICATION_ID: u32 = 0x4d43_5041;
const FORMAT_VERSION: u32 = 1;
const SCHEMA: &str =
    "CREATE TABLE audit (id INTEGER PRIMARY KEY AUTOINCREMENT, time INTEGER NOT NULL, record TEXT NOT NULL);
    CREATE INDEX audit_time ON audit (time)";

/// So many records share a statement, whose start and end cost more than a row.
const ROWS: usize = 16;
/// How many records are kept when there is no file.
const MAX_IN_MEMORY: i64 = 10_000;

#[derive(Debug)]
pub(super) struct Archive {
    connection: Connection,
    in_memory: bool,
    pub retention: Duration,
}

impl Archive {
    /// The error says what is wrong with the file, which is left as it was.
    pub fn open(file: Option<&Path>, retention: Duration) -> Result<Self, String> {
        let is_database = |path| create_if_missing(path).and_then(|()| may_be_database(path));
        let outcome = match file.map(is_database).transpose().map_err(|error| error.to_string())? {
            Some(false) => Err(StoreError::Foreign),
            _ => connect(file),
        };
        let connection = outcome.map_err(|error| match error {
            StoreError::Foreign => "it is not an mcptt audit file; correct audit.file".into(),
            StoreError::Damaged(cause) => format!("it is damaged ({cause}); move it away to start a new one"),
            other => other.to_string(),
        })?;
        Ok(Self { connection, in_memory: file.is_none(), retention })
    }

    /// All or none.
    pub fn add(&mut self, records: &[AuditRecord]) -> rusqlite::Result<()> {
        let transaction = self.connection.transaction()?;
        let ((full, rest), mut text) = (records.as_chunks::<ROWS>(), Vec::with_capacity(1024));
        for rows in full.iter().map(|rows| &rows[..]).chain(rest.chunks(1)) {
            let values = vec!["(?, ?)"; rows.len()].join(",");
            let mut insert =
                transaction.prepare_cached(&format!("INSERT INTO audit (time, record) VALUES {values}"))?;
            for (at, record) in rows.iter().enumerate() {
                text.clear();
                serde_json::to_writer(&mut text, record).expect("a record has only string keys");
                insert.raw_bind_parameter(2 * at + 1, millis(record.time.0))?;
                insert.raw_bind_parameter(2 * at + 2, str::from_utf8(&text).expect("JSON is UTF-8"))?;
            }
            insert.raw_execute()?;
        }
        if self.in_memory {
            transaction.execute("DELETE FROM audit WHERE id <= last_insert_rowid() - ?1", [MAX_IN_MEMORY])?;
        }
        transaction.commit()
    }

    /// Deletes some of what is past its time, and says whether more may be.
    pub fn purge(&mut self) -> rusqlite::Result<bool> {
        let sql = "DELETE FROM audit WHERE id IN (SELECT id FROM audit WHERE time < ?1 LIMIT ?2)";
        Ok(self.connection.execute(sql, [self.oldest_kept(), STRIDE])? as i64 == STRIDE)
    }

    pub fn get(&self, id: i64) -> rusqlite::Result<Option<String>> {
        let sql = "SELECT record FROM audit WHERE id = ?1 AND time >= ?2";
        self.connection.query_row(sql, [id, self.oldest_kept()], |row| row.get(0)).optional()
    }

    /// A page may be short, or empty, and still have a next.
    pub fn search(&self, search: &Search) -> rusqlite::Result<Page> {
        let (since, until) = search.times(self.oldest_kept());
        let bounds =
            "SELECT (SELECT id FROM audit WHERE time >= ?1 ORDER BY time LIMIT 1), (SELECT max(id) FROM audit)";
        let bounds: (Option<i64>, Option<i64>) = self.connection.query_row(bounds, [since], |row| row.try_into())?;
        let (Some(earliest), Some(last)) = bounds else { return Ok(Page { items: Vec::new(), next: None }) };
        let stretch @ Stretch { after, order, .. } = search.stretch(earliest, last);
        let mut select = self.connection.prepare_cached(&format!(
            "SELECT id, record FROM audit NOT INDEXED WHERE id > ?1 AND id <= ?2 AND time >= ?3 AND time < ?4
             AND (?5 IS NULL OR record ->> 'kind' = ?5)
             AND (?6 IS NULL OR ?6 IN (SELECT value FROM json_each(record, '$.organisations'))) ORDER BY id {order}",
        ))?;
        let values = params![after, after + STRIDE, since, until, search.kind, search.organisation];
        search.page(stretch, select.query_map(values, |row| row.try_into())?)
    }

    fn oldest_kept(&self) -> i64 {
        millis(SystemTime::now()) - self.retention.as_millis() as i64
    }
}

fn connect(file: Option<&Path>) -> Result<Connection, StoreError> {
    let connection = file.map_or_else(Connection::open_in_memory, Connection::open)?;
    connection.busy_timeout(Duration::from_secs(1))?;
    let is_new = is_blank(&connection)?;
    match marks(&connection)? {
        _ if is_new => {}
        (APPLICATION_ID, FORMAT_VERSION) => {}
        (APPLICATION_ID, newer) => return Err(StoreError::Newer(newer)),
        _ => return Err(StoreError::Foreign),
    }
    // A loss of power may cost the last records, but not the file.
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")?;
    if is_new {
        let marks = format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION}");
        connection.execute_batch(&format!("BEGIN; {SCHEMA}; {marks}; COMMIT"))?;
    }
    Ok(connection)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::audit::{Moment, Subject};

    fn record(age: u64, organisation: &str) -> AuditRecord {
        let subject = Subject::Change { by: "test".into(), action: "reload", target: age.to_string(), entry: None };
        AuditRecord {
            time: Moment(SystemTime::now() - Duration::from_secs(age)),
            organisations: [organisation.into()].into(),
            subject,
        }
    }

    fn rows(archive: &Archive) -> i64 {
        archive.connection.query_row("SELECT count(*) FROM audit", [], |row| row.get(0)).unwrap()
    }

    #[test]
    fn what_is_past_its_retention_is_hidden_at_once_and_then_deleted() {
        let mut archive = Archive::open(None, Duration::from_secs(1000)).unwrap();
        archive.add(&[record(2000, "a"), record(5, "a")]).unwrap();
        let all = Search {
            after: None,
            newest_first: false,
            limit: 9,
            organisation: None,
            kind: None,
            since: None,
            until: None,
        };
        assert_eq!(archive.search(&all).unwrap().items.iter().map(|item| &item["target"]).collect::<Vec<_>>(), ["5"]);
        assert_eq!((archive.purge().unwrap(), rows(&archive)), (false, 1));
    }

    #[test]
    fn a_search_goes_on_past_a_long_stretch_without_a_match() {
        let folder = tempfile::tempdir().unwrap();
        let mut archive = Archive::open(Some(&folder.path().join("audit")), Duration::from_secs(1000)).unwrap();
        let others = (0..STRIDE).map(|_| record(9, "b"));
        archive.add(&others.chain([record(1, "a' OR 1 --")]).collect::<Vec<_>>()).unwrap();
        let mut search = Search {
            after: None,
            newest_first: false,
            limit: 9,
            organisation: Some("a' OR 1 --".into()),
            kind: None,
            since: None,
            until: None,
        };
        let first = archive.search(&search).unwrap();
        search.after = first.next.unwrap().parse().ok();
        let second = archive.search(&search).unwrap();
        assert_eq!((first.items.len(), second.items.len(), second.next), (0, 1, None));

        search = Search { after: None, newest_first: true, organisation: None, limit: 15_000, ..search };
        let latest = archive.search(&search).unwrap();
        search.after = latest.next.unwrap().parse().ok();
        let rest = archive.search(&search).unwrap();
        let ids = latest.items.iter().chain(&rest.items).map(|item| item["id"].as_i64().unwrap());
        assert!(ids.eq((1..=STRIDE + 1).rev()) && rest.next.is_none());
    }

    #[test]
    fn memory_holds_only_the_latest() {
        let mut archive = Archive::open(None, Duration::from_secs(1000)).unwrap();
        archive.add(&(0..MAX_IN_MEMORY + 5).map(|_| record(0, "a")).collect::<Vec<_>>()).unwrap();
        assert_eq!(rows(&archive), MAX_IN_MEMORY);
    }
}
