//! Waiting for the lease, and claiming it.
//!
//! No clocks are compared. The lease has run out when we have ourselves watched its beat stand
//! still for the lease time, so time in which the database was away never counts against the holder.

use super::lease::Lease;
use super::session::{PATIENCE, Session};
use super::{Changes, Cursor, LateWrites, Postgres, changes, late, schema};
use crate::config::Database;
use crate::runtime::store::StoreError;
use crate::service::record::Record;
use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tokio_postgres::SimpleQueryMessage;

/// A server that would like to be the active one.
pub(crate) struct Candidate {
    session: Session,
    /// Our name among the standbys.
    id: i64,
    /// Whether the holder was about to hand over, at the last check.
    pub is_holder_leaving: bool,
    lease_time: Duration,
    watch: Option<Watch>,
    /// After an outage the holder may take this long to notice that the database is back.
    grace: Duration,
}

/// A beat that has stood still.
struct Watch {
    beat: i64,
    last_check: Instant,
    silence: Duration,
}

/// What one check of the lease has shown.
pub(crate) enum LeaseState {
    Won(Box<Postgres>),
    /// Its holder is alive.
    Renewed,
    /// Its holder may be dead.
    Silent,
}

impl Candidate {
    /// How often to [check the lease](Self::check_lease).
    pub const INTERVAL: Duration = Duration::from_millis(50);

    /// Connects, and makes the tables if there are none.
    pub fn new(database: &Database, lease_time: Duration) -> Result<Self, StoreError> {
        let mut session = Session::new(database)?;
        schema::prepare(&mut session)?;
        Ok(Self {
            session,
            id: random_name()?,
            is_holder_leaving: false,
            lease_time,
            watch: None,
            grace: Duration::ZERO,
        })
    }

    /// Takes the lease if it is free or has run out.
    pub fn check_lease(&mut self) -> Result<LeaseState, StoreError> {
        self.try_check().inspect_err(|_| self.note_outage())
    }

    fn note_outage(&mut self) {
        (self.watch, self.grace, self.is_holder_leaving) = (None, PATIENCE, false);
    }

    /// Shows the holder that there is a standby, and where it takes SIP. It holds for a few seconds.
    pub fn announce(&mut self, address: Option<SocketAddr>, is_ready: bool) -> Result<(), StoreError> {
        let (id, address) = (self.id, address.map_or("NULL".into(), |address| format!("'{address}'")));
        let statement = format!(
            "SET LOCAL synchronous_commit = off;
             INSERT INTO mcptt_standby VALUES ({id}, {address}, {is_ready}, pg_backend_pid(), now()) ON CONFLICT (id)
             DO UPDATE SET is_ready = excluded.is_ready, backend = excluded.backend, seen = excluded.seen"
        );
        self.ask(|session| session.run(async |client| client.batch_execute(&statement).await))
    }

    /// What the holder has written since the cursor; with none, every record.
    pub fn changes(&mut self, since: Option<Cursor>) -> Result<Changes, StoreError> {
        self.ask(|session| changes::since(session, since))
    }

    /// Leaves for the holder what we could not write as the holder, and takes from `records` what it has left.
    pub fn add_late_writes(&mut self, records: &mut Vec<Record>) -> Result<(), StoreError> {
        self.ask(|session| late::add(session, records))
    }

    /// They have a connection of their own, once they are used.
    pub fn late_writes(&self) -> Result<LateWrites, StoreError> {
        self.session.sibling().map(LateWrites)
    }

    /// Takes the lease unless its holder turns out to be alive.
    pub fn take_if_unused(mut self) -> Result<Postgres, StoreError> {
        loop {
            match self.check_lease()? {
                LeaseState::Won(store) => return Ok(*store),
                LeaseState::Renewed => return Err(StoreError::InUse),
                LeaseState::Silent => std::thread::sleep(Self::INTERVAL),
            }
        }
    }

    fn ask<T>(&mut self, work: impl FnOnce(&mut Session) -> Result<T, StoreError>) -> Result<T, StoreError> {
        work(&mut self.session).inspect_err(|_| self.note_outage())
    }

    fn try_check(&mut self) -> Result<LeaseState, StoreError> {
        let select = "SELECT holder IS NULL, beat, lease_ms, (leaving = holder) IS TRUE FROM mcptt_store";
        let (is_free, beat, lease_ms, is_leaving): (bool, i64, i64, bool) = self.session.run(async |client| {
            let row = client.query_typed_one(select, &[]).await?;
            Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?, row.try_get(3)?))
        })?;
        self.is_holder_leaving = is_leaving;
        if is_free {
            return self.claim(beat);
        }
        let now = Instant::now();
        let fresh = Watch { beat, last_check: now, silence: Duration::ZERO };
        let Some(watch) = self.watch.as_mut().filter(|watch| watch.beat == beat) else {
            if self.watch.replace(fresh).is_none() {
                return Ok(LeaseState::Silent);
            }
            self.grace = Duration::ZERO;
            return Ok(LeaseState::Renewed);
        };
        // A database that was slow to answer us has been as slow to the holder.
        watch.silence += (now - watch.last_check).min(2 * Self::INTERVAL);
        watch.last_check = now;
        let has_run_out = watch.silence >= Duration::from_millis(lease_ms.unsigned_abs()) + self.grace;
        if has_run_out { self.claim(beat) } else { Ok(LeaseState::Silent) }
    }

    /// Of all who have seen this beat, one succeeds.
    fn claim(&mut self, beat: i64) -> Result<LeaseState, StoreError> {
        // A newer release may have been active since we started.
        schema::check_version(&mut self.session)?;
        let (id, holder, lease_ms) = (self.id, random_name()?, self.lease_time.as_millis());
        let statement = format!(
            "DELETE FROM mcptt_standby WHERE id = {id} OR seen < now() - interval '1 minute';
             UPDATE mcptt_store SET holder = {holder}, beat = beat + 1, lease_ms = {lease_ms} WHERE beat = {beat}"
        );
        let (spare, writing) = (self.session.sibling()?, self.session.sibling()?);
        let answers = self.session.run(async |client| client.simple_query(&statement).await)?;
        (self.watch, self.grace) = (None, Duration::ZERO);
        if !matches!(answers.last(), Some(SimpleQueryMessage::CommandComplete(1))) {
            return Ok(LeaseState::Renewed);
        }
        // The lease gets the connection that is up, so that its first beat is not late.
        let lease = Lease::keep(std::mem::replace(&mut self.session, spare), holder, self.lease_time)?;
        Ok(LeaseState::Won(Box::new(Postgres::new(writing, lease))))
    }
}

fn random_name() -> Result<i64, StoreError> {
    let random = getrandom::u64().map_err(|error| StoreError::Unavailable(error.to_string()))?;
    Ok((random >> 1).cast_signed())
}

impl fmt::Debug for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Candidate").field("lease_time", &self.lease_time).finish_non_exhaustive()
    }
}
