//! The store in an SQLite file.

use super::{FORMAT_VERSION, Store, StoreError};
use crate::record::Record;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// "MCPT", which marks the file as ours.
const APPLICATION_ID: u32 = 0x4d43_5054;

const SCHEMA: &str = "CREATE TABLE record (kind TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID";

#[derive(Debug)]
pub(crate) struct Sqlite {
    path: PathBuf,
    /// Opened for the first write.
    connection: Option<Connection>,
    /// A lock on a file beside the database. SQLite's own exclusive lock would shut out backups too.
    _lock: File,
}

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        let lock = File::create(path.with_added_extension("lock"))
            .map_err(|error| StoreError::Unavailable(format!("cannot write beside it: {error}")))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, connection: None, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse),
            Err(TryLockError::Error(error)) => Err(StoreError::Unavailable(format!("cannot lock it: {error}"))),
        }
    }

    fn connect(&self) -> Result<Connection, StoreError> {
        let mut connection = Connection::open(&self.path)?;
        connection.busy_timeout(Duration::from_secs(1))?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.pragma_update(None, "synchronous", "FULL")?;
        if is_blank(&connection)? {
            let transaction = connection.transaction()?;
            transaction.execute(SCHEMA, [])?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.pragma_update(None, "user_version", FORMAT_VERSION)?;
            transaction.commit()?;
        }
        Ok(connection)
    }
}

impl Store for Sqlite {
    fn load(&mut self) -> Result<Vec<Record>, StoreError> {
        if !self.path.exists() {
            return Ok(Vec::new());
        }
        let connection = Connection::open_with_flags(&self.path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        if is_blank(&connection)? {
            return Ok(Vec::new());
        }
        let number = |pragma: &str| {
            connection.pragma_query_value(None, pragma, |row| row.get::<_, i64>(0)).map(|value| value as u32)
        };
        match (number("application_id")?, number("user_version")?) {
            (APPLICATION_ID, FORMAT_VERSION) => {}
            (APPLICATION_ID, newer @ FORMAT_VERSION..) => return Err(StoreError::Newer(newer)),
            _ => return Err(StoreError::Foreign),
        }
        let verdict: String = connection.pragma_query_value(None, "quick_check", |row| row.get(0))?;
        if verdict != "ok" {
            return Err(StoreError::Damaged(verdict.replace('\n', " ")));
        }
        let mut select = connection.prepare("SELECT kind, key, value FROM record")?;
        let rows =
            select.query_map([], |row| Ok(Record { kind: row.get(0)?, key: row.get(1)?, value: row.get(2)? }))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn write(&mut self, changes: &mut dyn Iterator<Item = &Record>) -> Result<(), StoreError> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            None => self.connection.insert(self.connect()?),
        };
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut put = transaction.prepare_cached("INSERT OR REPLACE INTO record VALUES (?1, ?2, ?3)")?;
        let mut delete = transaction.prepare_cached("DELETE FROM record WHERE kind = ?1 AND key = ?2")?;
        for Record { kind, key, value } in changes {
            match value {
                Some(value) => put.execute([kind, key, value])?,
                None => delete.execute([kind, key])?,
            };
        }
        drop((put, delete));
        Ok(transaction.commit()?)
    }
}

/// Whether nothing has ever been committed to the database.
fn is_blank(connection: &Connection) -> Result<bool, StoreError> {
    Ok(connection.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0))?)
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) | None => Self::Damaged(error.to_string()),
            Some(_) => Self::Unavailable(error.to_string()),
        }
    }
}
