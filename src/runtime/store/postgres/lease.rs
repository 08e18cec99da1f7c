//! Holding the lease: a thread that keeps raising the beat, for as long as the row names us and the core is alive.

use super::session::Session;
use crate::runtime::store::StoreError;
use crate::service::record::Record;
use std::net::SocketAddr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use tokio_postgres::SimpleQueryMessage;

const BEATS_PER_LEASE: u32 = 8;
/// Each beat also brings news, which a long lease must not delay.
const MAX_INTERVAL: Duration = Duration::from_millis(250);

/// A standby is ready if it has the state, has shown itself just now, and is still connected.
const NEWS: &str = "
    SELECT address, is_ready AND seen > now() - interval '2 seconds'
                             AND EXISTS (SELECT FROM pg_stat_get_activity(backend))
    FROM mcptt_standby WHERE seen > now() - interval '10 seconds' ORDER BY seen DESC LIMIT 16;
    SELECT 1 FROM mcptt_late LIMIT 1";

/// Dropping it hands the lease back, so that a standby need not wait for it to run out.
pub(super) struct Lease {
    /// Our name in the row. It is random, so that no two holders share one even if the database is restored.
    pub holder: i64,
    pub watch: LeaseWatch,
    renewal: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

/// How the rest of the server and the lease's thread tell each other how things stand.
#[derive(Debug, Clone)]
pub(crate) struct LeaseWatch(Arc<Mutex<Standing>>);

#[derive(Debug)]
pub(crate) struct Standing {
    pub lease_time: Duration,
    /// Whether the lease is lost or handed back. A database that cannot be reached ends nothing.
    pub has_ended: bool,
    /// When the latest renewal that succeeded was sent.
    pub renewed: Instant,
    /// Where those servers take SIP that were standbys then. Any of them that is active has taken over from us.
    pub standbys: Vec<SocketAddr>,
    /// How many could take over at once.
    pub ready_standbys: usize,
    pub has_late_writes: bool,
    /// Whether the database has been away since this was last cleared.
    pub was_away: bool,
    /// When the core last showed that it runs. There is none while the state is loaded.
    pub pulse: Option<Instant>,
    /// Whether we are about to hand over, and whether the database says so.
    pub is_leaving: bool,
    pub has_given_notice: bool,
    /// The changes of the last write, if that came after the end.
    pub unwritten: Vec<Record>,
}

impl Lease {
    /// Keeps a lease that has just been claimed.
    pub fn keep(session: Session, holder: i64, lease_time: Duration) -> Result<Self, StoreError> {
        let watch = LeaseWatch(Arc::new(Mutex::new(Standing {
            lease_time,
            has_ended: false,
            renewed: Instant::now(),
            standbys: Vec::new(),
            ready_standbys: 0,
            has_late_writes: false,
            was_away: false,
            pulse: None,
            is_leaving: false,
            has_given_notice: false,
            unwritten: Vec::new(),
        })));
        let ((stop, stopped), renewal) = (mpsc::channel(), Renewal { session, holder, watch: watch.clone() });
        let thread = std::thread::Builder::new()
            .name("lease".into())
            .spawn(move || renewal.run((lease_time / BEATS_PER_LEASE).min(MAX_INTERVAL), &stopped))
            .map_err(|error| StoreError::Unavailable(error.to_string()))?;
        Ok(Self { holder, watch, renewal: Some((stop, thread)) })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.renewal.take() {
            drop(stop);
            let _ = thread.join();
        }
        self.watch.standing().has_ended = true;
    }
}

impl LeaseWatch {
    /// Nobody holds it for longer than a moment.
    pub fn standing(&self) -> MutexGuard<'_, Standing> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Standing {
    /// Whether so many renewals have been missed that a standby may soon take over.
    pub fn is_in_doubt(&self) -> bool {
        self.renewed.elapsed() > self.lease_time / 2
    }

    fn has_hung(&self) -> bool {
        self.pulse.is_some_and(|pulse| pulse.elapsed() > self.lease_time)
    }
}

struct Renewal {
    session: Session,
    holder: i64,
    watch: LeaseWatch,
}

impl Renewal {
    fn run(mut self, interval: Duration, stopped: &mpsc::Receiver<()>) {
        let (mut failing, mut has_hung) = (false, false);
        while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) && !self.watch.standing().has_ended {
            let had_hung = std::mem::replace(&mut has_hung, self.watch.standing().has_hung());
            if has_hung && !had_hung {
                tracing::error!("the thread that serves SIP has hung; the lease is not renewed until it goes on");
            }
            if has_hung {
                continue;
            }
            let outcome = self.renew();
            match (&outcome, std::mem::replace(&mut failing, outcome.is_err())) {
                (Ok(false), _) => {
                    self.watch.standing().has_ended = true;
                    return;
                }
                (Ok(true), true) => {
                    self.watch.standing().was_away = true;
                    tracing::info!("the database is back, and this server still has the lease");
                }
                (Err(error), false) => tracing::error!(%error, "cannot renew the lease; this server stays active"),
                _ => {}
            }
        }
        // If this fails, the lease runs out.
        let _ = self.update("holder = NULL", "");
    }

    /// Gives whether the lease was ours.
    fn renew(&mut self) -> Result<bool, StoreError> {
        let (sent, is_leaving) = (Instant::now(), self.watch.standing().is_leaving);
        let answers = self.update(if is_leaving { "leaving = holder" } else { "leaving = NULL" }, NEWS)?;
        if !matches!(answers.last(), Some(SimpleQueryMessage::CommandComplete(1))) {
            return Ok(false);
        }
        let rows =
            || answers.iter().filter_map(|it| if let SimpleQueryMessage::Row(row) = it { Some(row) } else { None });
        let standbys = || rows().filter(|row| row.len() == 2);
        let ready = standbys().filter(|row| row.get(1) == Some("t")).count();
        let mut standing = self.watch.standing();
        (standing.renewed, standing.has_given_notice) = (sent, is_leaving);
        standing.standbys = standbys().filter_map(|row| row.get(0)?.parse().ok()).collect();
        standing.has_late_writes = rows().any(|row| row.len() == 1);
        standing.ready_standbys = ready;
        Ok(true)
    }

    /// It is one message, so that no pause of ours can leave the row locked, and it does not wait for the disk, so
    /// that a slow one does not look like our death. `query` comes first, so it was answered while the lease was ours.
    fn update(&mut self, change: &str, query: &str) -> Result<Vec<SimpleQueryMessage>, StoreError> {
        let statement = format!(
            "SET LOCAL synchronous_commit = off; {query};
             UPDATE mcptt_store SET beat = beat + 1, {change} WHERE holder = {}",
            self.holder
        );
        self.session.run(async |client| client.simple_query(&statement).await)
    }
}
