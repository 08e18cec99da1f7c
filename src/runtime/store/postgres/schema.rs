//! The tables, and their version.

use super::session::Session;
use crate::runtime::store::{FORMAT_VERSION, StoreError};

/// The first half of our advisory locks: "MCPT".
pub(super) const LOCK_CLASS: u32 = 0x4d43_5054;

/// Keys come from peers. `text` cannot hold every character of one, nor an index a long one.
const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS mcptt_record (
        kind text NOT NULL,
        key bytea NOT NULL,
        value text NOT NULL,
        digest bytea GENERATED ALWAYS AS (sha256(key)) STORED,
        PRIMARY KEY (kind, digest));
    CREATE TABLE IF NOT EXISTS mcptt_store (
        single boolean PRIMARY KEY DEFAULT true CHECK (single),
        format integer NOT NULL,
        holder bigint,
        beat bigint NOT NULL DEFAULT 0,
        lease_ms bigint NOT NULL DEFAULT 0)";

const SURVEY: &str = "SELECT to_regclass('mcptt_store') IS NULL AND to_regclass('mcptt_record') IS NULL,
                             current_setting('server_encoding') IN ('UTF8', 'SQL_ASCII')";

/// Makes the tables if there are none, and refuses any that this release cannot use.
pub(super) fn prepare(session: &mut Session) -> Result<(), StoreError> {
    if is_blank(session)? {
        // One message is one transaction. The lock is for servers that start together.
        let create = format!(
            "SELECT pg_advisory_xact_lock({LOCK_CLASS}, 0); {TABLES};
             INSERT INTO mcptt_store (format) VALUES ({FORMAT_VERSION}) ON CONFLICT DO NOTHING"
        );
        session.run(async |client| client.batch_execute(&create).await)?;
    }
    check_version(session)
}

pub(super) fn is_blank(session: &mut Session) -> Result<bool, StoreError> {
    let (is_blank, takes_any_text) = session.run(async |client| {
        let row = client.query_one(SURVEY, &[]).await?;
        Ok((row.try_get(0)?, row.try_get::<_, bool>(1)?))
    })?;
    takes_any_text.then_some(is_blank).ok_or_else(|| StoreError::Unavailable("its encoding must be UTF8".into()))
}

pub(super) fn check_version(session: &mut Session) -> Result<(), StoreError> {
    let format: Option<i32> = session.run(async |client| {
        client.query_opt("SELECT format FROM mcptt_store", &[]).await?.map(|row| row.try_get(0)).transpose()
    })?;
    match format.and_then(|format| u32::try_from(format).ok()) {
        Some(FORMAT_VERSION) => Ok(()),
        Some(newer @ FORMAT_VERSION..) => Err(StoreError::Newer(newer)),
        _ => Err(StoreError::DamagedTables("mcptt_store has no format version".into())),
    }
}
