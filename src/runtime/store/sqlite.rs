//! The store in an SQLite file.

use super::{FORMAT_VERSION, Store, StoreError};
use crate::service::record::Record;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, TransactionBehavior};
use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// "MCPT", which marks the file as ours.
const APPLICATION_ID: u32 = 0x4d43_5054;
const SQLITE_MAGIC: &[u8] = b"SQLite format 3\0";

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
        // Every name for the file must lead to the same lock, and only a file that exists has a true name.
        let path = create_if_missing(path)
            .and_then(|()| path.canonicalize())
            .map_err(|error| StoreError::Unavailable(format!("cannot create it: {error}")))?;
        let lock = File::create(path.with_added_extension("lock"))
            .map_err(|error| StoreError::Unavailable(format!("cannot write beside it: {error}")))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, connection: None, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse),
            Err(TryLockError::Error(error)) => Err(StoreError::Unavailable(format!("cannot lock it: {error}"))),
        }
    }

    /// Every record as of one moment. It takes no lock, so a server may be using the file.
    pub fn snapshot(path: &Path) -> Result<Vec<Record>, StoreError> {
        if !may_be_database(path).map_err(|error| StoreError::Unavailable(format!("cannot read it: {error}")))? {
            return Err(StoreError::Foreign);
        }
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        if is_blank(&connection)? {
            return Ok(Vec::new());
        }
        match marks(&connection)? {
            (APPLICATION_ID, FORMAT_VERSION) => {}
            (APPLICATION_ID, newer @ FORMAT_VERSION..) => return Err(StoreError::Newer(newer)),
            _ => return Err(StoreError::Foreign),
        }
        let verdict: String = connection.pragma_query_value(None, "quick_check", |row| row.get(0))?;
        if verdict != "ok" {
            return Err(StoreError::Damaged(verdict.replace('\n', " ")));
        }
        let mut select = connection
            .prepare("SELECT kind, key, value FROM record")
            .map_err(|error| StoreError::Damaged(error.to_string()))?;
        let rows =
            select.query_map([], |row| Ok(Record { kind: row.get(0)?, key: row.get(1)?, value: row.get(2)? }))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn connection(&mut self) -> Result<&mut Connection, StoreError> {
        let connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        Ok(self.connection.insert(connection))
    }

    fn connect(&self) -> Result<Connection, StoreError> {
        let mut connection = Connection::open(&self.path)?;
        connection.busy_timeout(Duration::from_secs(1))?;
        if connection.pragma_query_value(None, "journal_mode", |row| row.get::<_, String>(0))? != "wal" {
            // A crash during the switch must leave no rollback journal, which `load` could not play back.
            connection.pragma_update(None, "journal_mode", "MEMORY")?;
            connection.pragma_update(None, "journal_mode", "WAL")?;
        }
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
        Self::snapshot(&self.path)
    }

    fn write(&mut self, changes: &mut dyn Iterator<Item = &Record>) -> Result<(), StoreError> {
        let transaction = self.connection()?.transaction_with_behavior(TransactionBehavior::Immediate)?;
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

    fn reversal(&mut self, changes: &mut dyn Iterator<Item = &Record>) -> Result<Option<Vec<Record>>, StoreError> {
        let transaction = self.connection()?.transaction()?;
        let mut select = transaction.prepare_cached("SELECT value FROM record WHERE kind = ?1 AND key = ?2")?;
        let earlier = changes.map(|Record { kind, key, .. }| {
            let value = select.query_row([kind, key], |row| row.get(0)).optional()?;
            Ok(Record { kind: kind.clone(), key: key.clone(), value })
        });
        earlier.collect::<Result<_, _>>().map(Some)
    }
}

/// The state says who is where, so it is for its owner alone. SQLite gives its other files the same mode.
pub(crate) fn create_if_missing(path: &Path) -> io::Result<()> {
    if path.exists() {
        return Ok(());
    }
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.append(true).create(true).open(path).map(drop)
}

/// SQLite itself takes a file of one byte for an empty database, and would overwrite it.
pub(crate) fn may_be_database(path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    File::open(path)?.take(SQLITE_MAGIC.len() as u64).read_to_end(&mut start)?;
    Ok(start.is_empty() || start == SQLITE_MAGIC)
}

/// The application ID and the format version.
pub(crate) fn marks(connection: &Connection) -> Result<(u32, u32), StoreError> {
    let number = |pragma: &str| connection.pragma_query_value(None, pragma, |row| row.get(0)).map(i32::cast_unsigned);
    Ok((number("application_id")?, number("user_version")?))
}

/// Whether nothing has ever been committed to the database.
pub(crate) fn is_blank(connection: &Connection) -> Result<bool, StoreError> {
    let has_no_tables = connection.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0))?;
    Ok(has_no_tables && marks(connection)? == (0, 0))
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) | None => Self::Damaged(error.to_string()),
            Some(_) => Self::Unavailable(error.to_string()),
        }
    }
}
