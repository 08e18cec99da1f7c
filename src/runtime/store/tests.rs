//! What every engine must do, and then what is special to one that is shared.

#[allow(dead_code, reason = "the tests of the program use more of it")]
#[path = "../../../tests/common/postgres.rs"]
mod cluster;

use super::{Candidate, LeaseState, Postgres, Sqlite, Store, StoreError};
use crate::config::Database;
use crate::service::record::Record;
use cluster::Cluster;
use std::path::Path;
use std::time::Duration;
use tempfile::TempDir;

const LEASE_TIME: Duration = Duration::from_secs(5);

trait Engine {
    fn open(&self) -> Result<Box<dyn Store>, StoreError>;
    fn snapshot(&self) -> Result<Vec<Record>, StoreError>;
    /// Makes any write of the kind `bad` fail.
    fn spoil(&self);
    fn set_version(&self, version: u32);
}

impl Engine for TempDir {
    fn open(&self) -> Result<Box<dyn Store>, StoreError> {
        Ok(Box::new(Sqlite::open(&self.path().join("state.db"))?))
    }

    fn snapshot(&self) -> Result<Vec<Record>, StoreError> {
        Sqlite::snapshot(&self.path().join("state.db"))
    }

    fn spoil(&self) {
        edit(
            self,
            "CREATE TRIGGER t BEFORE INSERT ON record WHEN new.kind = 'bad' BEGIN SELECT raise(FAIL, 'no'); END",
        );
    }

    fn set_version(&self, version: u32) {
        edit(self, &format!("PRAGMA user_version = {version}"));
    }
}

fn edit(folder: &TempDir, sql: &str) {
    rusqlite::Connection::open(folder.path().join("state.db")).unwrap().execute_batch(sql).unwrap();
}

impl Engine for Cluster {
    fn open(&self) -> Result<Box<dyn Store>, StoreError> {
        Ok(Box::new(Candidate::new(&database(self), LEASE_TIME)?.take_if_unused()?))
    }

    fn snapshot(&self) -> Result<Vec<Record>, StoreError> {
        Postgres::snapshot(&database(self))
    }

    fn spoil(&self) {
        self.sql("ALTER TABLE mcptt_record ADD CHECK (kind <> 'bad')");
    }

    fn set_version(&self, version: u32) {
        self.sql(&format!("UPDATE mcptt_store SET format = {version}"));
    }
}

fn database(cluster: &Cluster) -> Database {
    Database::parse(&cluster.url(), Path::new("")).unwrap()
}

fn put(key: &str, value: &str) -> Record {
    Record::new("a", key, value)
}

fn delete(key: &str) -> Record {
    Record { value: None, ..put(key, "") }
}

fn write(store: &mut dyn Store, changes: &[Record]) -> Result<(), StoreError> {
    store.write(&mut changes.iter())
}

fn sorted(records: Result<Vec<Record>, StoreError>) -> Vec<Record> {
    let mut records = records.unwrap();
    records.sort_by(|a, b| (&a.kind, &a.key).cmp(&(&b.kind, &b.key)));
    records
}

macro_rules! on_both_engines {
    ($($test:ident)*) => {
        mod sqlite {
            $(#[test]
            fn $test() {
                super::$test(&tempfile::TempDir::new().unwrap());
            })*
        }
        mod postgres {
            $(#[test]
            #[ignore = "needs PostgreSQL"]
            fn $test() {
                super::$test(&super::Cluster::new());
            })*
        }
    };
}

on_both_engines! {
    changes_apply_in_order_and_last
    any_key_is_kept
    a_write_that_fails_changes_nothing
    one_writes_and_anyone_reads
    a_newer_format_is_refused
}

fn changes_apply_in_order_and_last(engine: &dyn Engine) {
    let mut store = engine.open().unwrap();
    assert_eq!(store.load().unwrap(), []);
    write(&mut *store, &[put("w", "1"), put("x", "1"), put("y", "1"), Record::new("b", "x", "1")]).unwrap();
    write(
        &mut *store,
        &[put("w", "2"), put("w", "3"), put("x", "2"), delete("x"), delete("y"), put("y", "4"), delete("z")],
    )
    .unwrap();
    drop(store);
    assert_eq!(sorted(engine.open().unwrap().load()), [put("w", "3"), put("y", "4"), Record::new("b", "x", "1")]);
}

fn any_key_is_kept(engine: &dyn Engine) {
    let long: String = (0..20_000_u64).map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_string()).collect();
    let records = ["", "\0", "'\"\\{,}", &long, "NULL", "null", "é火"].map(|key| put(key, r#""\u0000é火""#));
    write(&mut *engine.open().unwrap(), &records).unwrap();
    assert!(sorted(engine.snapshot()) == records);
}

fn a_write_that_fails_changes_nothing(engine: &dyn Engine) {
    let mut store = engine.open().unwrap();
    write(&mut *store, &[put("kept", "1")]).unwrap();
    engine.spoil();
    let mut changes: Vec<_> = (0..5000).map(|n| put(&n.to_string(), "1")).collect();
    changes.extend([delete("kept"), Record::new("bad", "x", "1")]);
    write(&mut *store, &changes).unwrap_err();
    assert_eq!(sorted(engine.snapshot()), [put("kept", "1")]);
    write(&mut *store, &changes[..5001]).unwrap();
    assert_eq!(engine.snapshot().unwrap().len(), 5000);
}

fn one_writes_and_anyone_reads(engine: &dyn Engine) {
    let mut store = engine.open().unwrap();
    write(&mut *store, &[put("x", "1")]).unwrap();
    assert!(matches!(engine.open(), Err(StoreError::InUse)));
    assert_eq!(sorted(engine.snapshot()), [put("x", "1")]);
    write(&mut *store, &[delete("x")]).unwrap();
}

fn a_newer_format_is_refused(engine: &dyn Engine) {
    write(&mut *engine.open().unwrap(), &[put("x", "1")]).unwrap();
    engine.set_version(2);
    assert!(matches!(engine.open().and_then(|mut store| store.load()), Err(StoreError::Newer(2))));
    assert!(matches!(engine.snapshot(), Err(StoreError::Newer(2))));
    engine.set_version(1);
    assert_eq!(sorted(engine.snapshot()), [put("x", "1")]);
}

/// Takes the lease as if its holder had fallen silent.
fn usurp(cluster: &Cluster) -> Box<Postgres> {
    cluster.sql("UPDATE mcptt_store SET holder = NULL");
    let Ok(LeaseState::Won(store)) = Candidate::new(&database(cluster), LEASE_TIME).unwrap().check_lease() else {
        panic!("a free lease was not taken")
    };
    store
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_former_holder_cannot_write_nor_free_the_lease() {
    let cluster = Cluster::new();
    let mut old = cluster.open().unwrap();
    write(&mut *old, &[put("x", "1")]).unwrap();
    let mut new = usurp(&cluster);
    assert!(matches!(write(&mut *old, &[put("x", "2")]), Err(StoreError::LeaseLost)));
    drop(old);
    write(&mut *new, &[put("y", "1")]).unwrap();
    assert_eq!(sorted(new.load()), [put("x", "1"), put("y", "1")]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_holder_that_pauses_within_a_transaction_neither_blocks_the_next_nor_commits() {
    let cluster = Cluster::new();
    let (mut old, mut new, late) = (cluster.open().unwrap(), None, put("x", "1"));
    // The changes are read after the lease has been checked.
    let mut pause = std::iter::once(&late).inspect(|_| assert_eq!(new.insert(usurp(&cluster)).load().unwrap(), []));
    old.write(&mut pause).unwrap_err();
    assert_eq!(new.unwrap().load().unwrap(), []);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_that_got_no_answer_is_undone() {
    let cluster = Cluster::new();
    let mut store = cluster.open().unwrap();
    write(&mut *store, &[put("changed", "1"), put("deleted", "1")]).unwrap();
    cluster.sql(
        "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(7); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON mcptt_record INITIALLY DEFERRED
         FOR EACH ROW WHEN (new.key = 'added') EXECUTE FUNCTION stall()",
    );
    write(&mut *store, &[put("added", "2"), put("changed", "2"), delete("deleted")]).unwrap_err();
    // This waits for the commit.
    cluster.sql("DROP TRIGGER stall ON mcptt_record");
    assert_eq!(sorted(cluster.snapshot()), [put("added", "2"), put("changed", "2")]);
    write(&mut *store, &[]).unwrap();
    assert_eq!(sorted(cluster.snapshot()), [put("changed", "1"), put("deleted", "1")]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_first_write_after_a_restart_of_the_database_succeeds() {
    let mut cluster = Cluster::new();
    let mut store = cluster.open().unwrap();
    write(&mut *store, &[put("x", "1")]).unwrap();
    cluster.crash();
    cluster.start();
    write(&mut *store, &[put("y", "1")]).unwrap();
    assert_eq!(sorted(store.load()), [put("x", "1"), put("y", "1")]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_tables_of_the_first_release_are_added_to_and_its_writes_are_followed() {
    let cluster = Cluster::new();
    cluster.sql(
        "SET ROLE mcptt;
         CREATE TABLE mcptt_record (kind text NOT NULL, key bytea NOT NULL, value text NOT NULL,
             digest bytea GENERATED ALWAYS AS (sha256(key)) STORED, PRIMARY KEY (kind, digest));
         CREATE TABLE mcptt_store (single boolean PRIMARY KEY DEFAULT true CHECK (single), format integer NOT NULL,
             holder bigint, beat bigint NOT NULL DEFAULT 0, lease_ms bigint NOT NULL DEFAULT 0);
         INSERT INTO mcptt_store (format) VALUES (1);
         INSERT INTO mcptt_record VALUES ('a', 'x', '1'), ('a', 'y', '1'), ('a', 'z', '1')",
    );
    let mut standby = Candidate::new(&database(&cluster), LEASE_TIME).unwrap();
    let all = standby.changes(None).unwrap();
    assert_eq!((all.is_whole, sorted(Ok(all.records))), (true, vec![put("x", "1"), put("y", "1"), put("z", "1")]));
    assert_eq!(cluster.sql("SELECT format FROM mcptt_store"), "1");

    cluster.sql(
        "INSERT INTO mcptt_record VALUES ('a', 'w', '2'), ('a', 'x', '2')
             ON CONFLICT (kind, digest) DO UPDATE SET value = excluded.value;
         DELETE FROM mcptt_record WHERE key = 'y'",
    );
    let some = standby.changes(Some(all.cursor)).unwrap();
    assert_eq!((some.is_whole, sorted(Ok(some.records))), (false, vec![put("w", "2"), put("x", "2"), delete("y")]));
    assert_eq!(standby.changes(Some(some.cursor)).unwrap().records, []);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_list_of_changes_is_pruned_and_one_who_has_missed_some_gets_every_record() {
    let cluster = Cluster::new();
    let (mut store, mut standby) = (cluster.open().unwrap(), Candidate::new(&database(&cluster), LEASE_TIME).unwrap());
    let cursor = standby.changes(None).unwrap().cursor;
    write(&mut *store, &[put("early", "1")]).unwrap();
    cluster.sql("UPDATE mcptt_change SET made = made - interval '1 hour'");
    cluster.sql(&"UPDATE mcptt_record SET value = '2';".repeat(100));
    assert_eq!(cluster.sql("SELECT min(number) FROM mcptt_change"), "2");
    let changes = standby.changes(Some(cursor)).unwrap();
    assert_eq!((changes.is_whole, changes.records), (true, vec![put("early", "2")]));
}
