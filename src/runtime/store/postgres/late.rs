//! What a server accepted and could not write before it lost the lease. Anyone may add to it, and the holder merges it.

use super::session::Session;
use super::{ROWS_PER_STATEMENT, record};
use crate::runtime::store::StoreError;
use crate::service::record::Record;
use tokio_postgres::types::Type;

/// The holder's side.
pub(crate) struct LateWrites(pub(super) Session);

impl LateWrites {
    /// The earliest, each with its number.
    pub fn read(&mut self) -> Result<(Vec<i64>, Vec<Record>), StoreError> {
        let select = format!("SELECT kind, key, value, id FROM mcptt_late ORDER BY id LIMIT {ROWS_PER_STATEMENT}");
        let rows = self.0.run(async |client| client.query_typed(&select, &[]).await)?;
        rows.iter().map(|row| Ok((row.try_get::<_, i64>(3)?, record(row)?))).collect()
    }

    pub fn remove(&mut self, numbers: &[i64]) -> Result<(), StoreError> {
        let delete = "DELETE FROM mcptt_late WHERE id = ANY($1)";
        self.0.run(async |client| client.query_typed(delete, &[(&numbers, Type::INT8_ARRAY)]).await).map(drop)
    }
}

/// Takes from `records` those that it has stored. After an error, some may be stored twice.
pub(super) fn add(session: &mut Session, records: &mut Vec<Record>) -> Result<(), StoreError> {
    while !records.is_empty() {
        let rows = &records[..records.len().min(ROWS_PER_STATEMENT)];
        let (kinds, keys, values): (Vec<_>, Vec<_>, Vec<_>) =
            rows.iter().map(|row| (&*row.kind, row.key.as_bytes(), row.value.as_deref())).collect();
        session.run(async |client| {
            let columns =
                [(&kinds as _, Type::TEXT_ARRAY), (&keys as _, Type::BYTEA_ARRAY), (&values as _, Type::TEXT_ARRAY)];
            client
                .query_typed("INSERT INTO mcptt_late (kind, key, value) SELECT * FROM unnest($1, $2, $3)", &columns)
                .await
        })?;
        records.drain(..records.len().min(ROWS_PER_STATEMENT));
    }
    Ok(())
}
