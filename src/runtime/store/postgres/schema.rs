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

/// What the first release did not have. It passes these by, and its writes are listed like ours, so the format is the same.
///
/// `mcptt_change` lists the records that each statement has changed, for a minute at least. Writers take turns, so
/// its numbers have no gaps and are in the order of the commits.
const ADDITIONS: &str = "
    ALTER TABLE mcptt_store ADD COLUMN IF NOT EXISTS leaving bigint;
    CREATE TABLE IF NOT EXISTS mcptt_standby (
        id bigint PRIMARY KEY,
        address text,
        is_ready boolean NOT NULL,
        backend integer NOT NULL,
        seen timestamptz NOT NULL);
    CREATE TABLE IF NOT EXISTS mcptt_late (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        kind text NOT NULL,
        key bytea NOT NULL,
        value text NOT NULL);
    CREATE TABLE IF NOT EXISTS mcptt_audit (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        time bigint NOT NULL,
        kind text NOT NULL,
        organisations text[] NOT NULL,
        record text NOT NULL,
        mark bigint NOT NULL UNIQUE);
    CREATE INDEX IF NOT EXISTS mcptt_audit_time ON mcptt_audit (time);
    CREATE TABLE IF NOT EXISTS mcptt_change (
        number bigint PRIMARY KEY,
        kinds text[] NOT NULL,
        keys bytea[] NOT NULL,
        made timestamptz NOT NULL DEFAULT now());
    CREATE OR REPLACE FUNCTION mcptt_list_changes() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
        DECLARE latest bigint;
        BEGIN
            INSERT INTO mcptt_change (number, kinds, keys)
                SELECT coalesce((SELECT max(number) FROM mcptt_change), 0) + 1, array_agg(kind), array_agg(key)
                FROM changed HAVING count(*) > 0 RETURNING number INTO latest;
            IF latest % 100 = 0 THEN
                DELETE FROM mcptt_change WHERE number < latest AND made < now() - interval '1 minute';
            END IF;
            RETURN NULL;
        END $$;
    DROP TRIGGER IF EXISTS mcptt_insert ON mcptt_record;
    DROP TRIGGER IF EXISTS mcptt_update ON mcptt_record;
    DROP TRIGGER IF EXISTS mcptt_delete ON mcptt_record;
    CREATE TRIGGER mcptt_insert AFTER INSERT ON mcptt_record REFERENCING NEW TABLE AS changed
        EXECUTE FUNCTION mcptt_list_changes();
    CREATE TRIGGER mcptt_update AFTER UPDATE ON mcptt_record REFERENCING NEW TABLE AS changed
        EXECUTE FUNCTION mcptt_list_changes();
    CREATE TRIGGER mcptt_delete AFTER DELETE ON mcptt_record REFERENCING OLD TABLE AS changed
        EXECUTE FUNCTION mcptt_list_changes()";

/// They are made all or none, and this is the last.
const HAS_ADDITIONS: &str =
    "SELECT FROM pg_trigger WHERE tgrelid = 'mcptt_record'::regclass AND tgname = 'mcptt_delete'";

const SURVEY: &str = "SELECT to_regclass('mcptt_store') IS NULL AND to_regclass('mcptt_record') IS NULL,
                             current_setting('server_encoding') IN ('UTF8', 'SQL_ASCII')";

/// Makes the tables that are missing, and refuses any that this release cannot use.
pub(super) fn prepare(session: &mut Session) -> Result<(), StoreError> {
    if is_blank(session)? {
        // One message is one transaction. The lock is for servers that start together.
        let create = format!(
            "SELECT pg_advisory_xact_lock({LOCK_CLASS}, 0); {TABLES};
             INSERT INTO mcptt_store (format) VALUES ({FORMAT_VERSION}) ON CONFLICT DO NOTHING"
        );
        session.run(async |client| client.batch_execute(&create).await)?;
    }
    check_version(session)?;
    if session.run(async |client| client.query_typed(HAS_ADDITIONS, &[]).await)?.is_empty() {
        // The second lock is that of a server which is writing. It would else hold one table and wait for another.
        let add = format!(
            "SELECT pg_advisory_xact_lock({LOCK_CLASS}, 0);
             SELECT pg_advisory_xact_lock({LOCK_CLASS}, 'mcptt_store'::regclass::oid::integer); {ADDITIONS}"
        );
        session.run(async |client| client.batch_execute(&add).await)?;
    }
    Ok(())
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
