//! Keeping up with what the holder of the lease writes.

use super::session::Session;
use super::{LOAD_PATIENCE, record, select_all};
use crate::runtime::store::StoreError;
use crate::service::record::Record;
use std::time::SystemTime;
use tokio_postgres::types::Type;

const BOUNDS: &str =
    "SELECT pg_postmaster_start_time(), coalesce(min(number), 1), coalesce(max(number), 0) FROM mcptt_change";

/// A value may be later than its change. It is then read once more, with the change that made it.
const CHANGED: &str = "
    SELECT kind, key, (SELECT value FROM mcptt_record r WHERE r.kind = c.kind AND r.digest = sha256(c.key))
    FROM (SELECT DISTINCT kind, key FROM mcptt_change, unnest(kinds, keys) AS listed (kind, key)
          WHERE number > $1 AND number <= $2) c";

/// How far a reader has come.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Cursor {
    /// A replica that was promoted, or a backup, may have given the same numbers to other changes.
    database_start: SystemTime,
    number: i64,
}

#[derive(Debug)]
pub(crate) struct Changes {
    /// Whether these are all the records that there are. If not, one that was deleted has no value.
    pub is_whole: bool,
    pub records: Vec<Record>,
    pub cursor: Cursor,
}

pub(super) fn since(session: &mut Session, known: Option<Cursor>) -> Result<Changes, StoreError> {
    let (_, cursor) = bounds(session)?;
    let known = known.filter(|known| known.database_start == cursor.database_start && known.number <= cursor.number);
    if let Some(Cursor { number, .. }) = known {
        if number == cursor.number {
            return Ok(Changes { is_whole: false, records: Vec::new(), cursor });
        }
        let rows = session.run_within(LOAD_PATIENCE, async |client| {
            client.query_typed(CHANGED, &[(&number, Type::INT8), (&cursor.number, Type::INT8)]).await
        })?;
        let (first_listed, _) = bounds(session)?;
        if first_listed <= number + 1 {
            return Ok(Changes {
                is_whole: false,
                records: rows.iter().map(record).collect::<Result<_, _>>()?,
                cursor,
            });
        }
    }
    Ok(Changes { is_whole: true, records: select_all(session)?, cursor })
}

fn bounds(session: &mut Session) -> Result<(i64, Cursor), StoreError> {
    session.run(async |client| {
        let row = client.query_typed_one(BOUNDS, &[]).await?;
        Ok((row.try_get(1)?, Cursor { database_start: row.try_get(0)?, number: row.try_get(2)? }))
    })
}
