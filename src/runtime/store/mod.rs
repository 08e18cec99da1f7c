//! Durable state: a table of records, behind an interface that any database can meet.

pub(crate) mod archive;
mod deadlines;
mod postgres;
mod sqlite;
#[cfg(all(test, unix))]
mod tests;
mod writer;

pub(crate) use postgres::{Candidate, Changes, Cursor, LateWrites, LeaseState, LeaseWatch, Postgres, Session};
pub(crate) use sqlite::{Sqlite, create_if_missing, is_blank, marks, may_be_database};
pub(crate) use writer::{Submission, Writer};

use crate::service::record::Record;

/// The version of the format, tables and JSON alike, that this build writes. See `docs/reference/state.md`.
const FORMAT_VERSION: u32 = 1;

/// A database that one server at a time may write.
pub(crate) trait Store: Send {
    /// Every record. This changes nothing, so a store that turns out unusable is left as it was.
    fn load(&mut self) -> Result<Vec<Record>, StoreError>;

    /// Applies all of the changes or none, and returns once they would survive a loss of power.
    fn write(&mut self, changes: &mut dyn Iterator<Item = &Record>) -> Result<(), StoreError>;

    /// The records that would put back what these changes replace. A store whose writes can hang must give them, so
    /// that one which ends too late can be taken back. One that gives up by itself in good time gives `None`.
    fn reversal(&mut self, _changes: &mut dyn Iterator<Item = &Record>) -> Result<Option<Vec<Record>>, StoreError> {
        Ok(None)
    }

    /// Whether a write that was reported as failed may have been applied. The next that succeeds takes it back.
    fn is_in_doubt(&self) -> bool {
        false
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("another mcptt server is using it; stop that one, or give this one another server.state")]
    InUse,
    #[error(
        "it has format version {0}, and this release reads up to {FORMAT_VERSION}; run the newer release, or restore a backup"
    )]
    Newer(u32),
    #[error("it is not an mcptt state file; correct server.state, or restore a backup")]
    Foreign,
    #[error("it is damaged ({0}); restore a backup, or move it away to start with no state")]
    Damaged(String),
    #[error("it is damaged ({0}); drop the tables mcptt_store and mcptt_record, and import a backup")]
    DamagedTables(String),
    #[error("another server has taken the lease")]
    LeaseLost,
    #[error("{0}")]
    Unavailable(String),
}
