//! The thread that writes to the store, so that the core never waits for a disk.
//!
//! All that has gathered since the last write goes in one transaction. A record that is waited for
//! starts one at once; the others may wait a little for company, and are kept until they succeed.
//! A write that ends after its failure has been reported is taken back.

use super::deadlines::Deadlines;
use super::{Store, StoreError};
use crate::service::record::{Receipt, Record, Write};
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::task::{Context, Poll};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const GATHER_TIME: Duration = Duration::from_millis(100);
const RETRY_TIME: Duration = Duration::from_secs(1);
/// How many writes may wait for the thread, and how many records for a store that is failing.
const MAX_PENDING: usize = 4_000_000;

/// What is handed to the thread.
#[derive(Debug)]
pub(crate) enum Submission {
    One(Write),
    /// These are stored all or none.
    Together(Receipt, Vec<Record>),
}

#[derive(Debug)]
pub(crate) struct Writer {
    writes: mpsc::Sender<Submission>,
    behind_since: Arc<Mutex<Option<Instant>>>,
    queued: Arc<AtomicUsize>,
    deadlines: Arc<Deadlines>,
    outcomes: tokio::sync::mpsc::UnboundedReceiver<(Receipt, bool)>,
    thread: JoinHandle<bool>,
}

impl Writer {
    pub fn start(store: Box<dyn Store>) -> io::Result<Self> {
        let (writes, inbox) = mpsc::channel();
        let (report, outcomes) = tokio::sync::mpsc::unbounded_channel();
        let queued = Arc::new(AtomicUsize::new(0));
        let behind_since = Arc::<Mutex<_>>::default();
        let deadlines = Deadlines::start(report.clone())?;
        let worker = Worker {
            deadlines: deadlines.clone(),
            undo: BTreeMap::new(),
            store,
            report,
            queued: queued.clone(),
            behind_since: behind_since.clone(),
            awaited: Vec::new(),
            behind: BTreeMap::new(),
            due: None,
            failing: false,
        };
        let thread = std::thread::Builder::new().name("store".into()).spawn(move || worker.run(&inbox))?;
        Ok(Self { writes, behind_since, queued, deadlines, outcomes, thread })
    }

    /// Gives the write back if the disk has hung: at once if it is waited for, and else when no more can be held.
    pub fn submit(&self, write: Submission) -> Result<(), Submission> {
        let awaited = match &write {
            Submission::One(write) => write.receipt.map(|receipt| (receipt, 1)),
            Submission::Together(receipt, records) => Some((*receipt, records.len())),
        };
        if self.queued.load(Ordering::Relaxed) >= MAX_PENDING
            || awaited.is_some_and(|(receipt, records)| !self.deadlines.add(receipt, records))
        {
            return Err(write);
        }
        self.queued.fetch_add(1, Ordering::Relaxed);
        self.writes.send(write).map_err(|unsent| unsent.0)
    }

    /// How long the oldest change that is not yet on disk has waited.
    pub fn lag(&self) -> Duration {
        self.behind_since.lock().unwrap_or_else(PoisonError::into_inner).map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// A receipt, and whether its record is on disk.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Receipt, bool)> {
        std::task::ready!(self.outcomes.poll_recv(cx)).map_or(Poll::Pending, Poll::Ready)
    }

    /// Writes what is left, and says whether all is on disk. This blocks.
    pub fn finish(self) -> bool {
        drop(self.writes);
        self.thread.join().unwrap_or(false)
    }
}

struct Worker {
    store: Box<dyn Store>,
    report: tokio::sync::mpsc::UnboundedSender<(Receipt, bool)>,
    queued: Arc<AtomicUsize>,
    awaited: Vec<(Receipt, Vec<Record>)>,
    deadlines: Arc<Deadlines>,
    /// What was there before a write that ended too late. The next puts it back first.
    undo: BTreeMap<(String, String), Record>,
    behind_since: Arc<Mutex<Option<Instant>>>,
    /// The latest change to each record that nobody waits for.
    behind: BTreeMap<(String, String), Record>,
    /// When those are to be written.
    due: Option<Instant>,
    failing: bool,
}

impl Worker {
    fn run(mut self, inbox: &mpsc::Receiver<Submission>) -> bool {
        loop {
            let wait = self.due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            match inbox.recv_timeout(wait) {
                Ok(first) => {
                    self.behind_since.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert_with(Instant::now);
                    for write in [first].into_iter().chain(inbox.try_iter().take(65_536)) {
                        self.take(write);
                    }
                }
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => {
                    return (self.behind.is_empty() && !self.is_in_doubt()) || self.write(true);
                }
            }
            let behind_is_due = self.due.is_some_and(|due| due <= Instant::now());
            if behind_is_due || !self.awaited.is_empty() {
                self.write(behind_is_due);
                self.behind_since.lock().unwrap_or_else(PoisonError::into_inner).take_if(|_| self.behind.is_empty());
            }
            self.deadlines.note_progress();
        }
    }

    fn take(&mut self, submission: Submission) {
        self.queued.fetch_sub(1, Ordering::Relaxed);
        let (receipt, records) = match submission {
            Submission::Together(receipt, records) => (receipt, records),
            Submission::One(Write { record, receipt: Some(receipt) }) => (receipt, vec![record]),
            Submission::One(Write { record, receipt: None }) => {
                if self.behind.len() < MAX_PENDING || self.behind.contains_key(&key(&record)) {
                    self.behind.insert(key(&record), record);
                    self.due.get_or_insert_with(|| Instant::now() + GATHER_TIME);
                }
                return;
            }
        };
        // An earlier change to the same record must not be written after this one.
        if records.iter().any(|record| self.behind.contains_key(&key(record))) {
            self.due = Some(Instant::now());
        }
        self.awaited.push((receipt, records));
    }

    fn write(&mut self, with_behind: bool) -> bool {
        let (mut claimed, had_undo) = (Vec::new(), !self.undo.is_empty());
        let outcome = self.try_write(with_behind, &mut claimed);
        let stored = outcome.is_ok();
        claimed.extend(self.awaited.drain(..).map(|(receipt, _)| receipt).filter(|it| self.deadlines.claim(*it)));
        for receipt in claimed {
            let _ = self.report.send((receipt, stored));
        }
        match (outcome, std::mem::replace(&mut self.failing, !stored)) {
            (Err(error), false) => {
                tracing::error!(%error, "cannot write to the store; calls go on, but regroups and settings cannot change")
            }
            (Ok(()), true) => tracing::info!("the store can be written again"),
            _ => {}
        }
        if with_behind && stored {
            (self.behind, self.due) = (BTreeMap::new(), None);
        } else if with_behind {
            self.due = Some(Instant::now() + RETRY_TIME);
            if self.behind.len() == MAX_PENDING {
                tracing::error!(
                    "too much waits for the store; log-ons and affiliations from now on will not survive a restart"
                );
            }
        } else if self.is_in_doubt() {
            self.due.get_or_insert_with(|| Instant::now() + RETRY_TIME);
        }
        if !had_undo && !self.undo.is_empty() {
            self.due = Some(Instant::now());
        }
        stored
    }

    /// The receipts of one transaction share its fate: if one has run out, all have failed.
    fn try_write(&mut self, with_behind: bool, claimed: &mut Vec<Receipt>) -> Result<(), StoreError> {
        let reversal = match self.awaited.is_empty() {
            true => None,
            false => self.store.reversal(&mut self.awaited.iter().flat_map(|(_, records)| records))?,
        };
        if reversal.is_some() {
            self.awaited.retain(|(receipt, _)| self.deadlines.is_waiting(*receipt));
        } else {
            // What cannot be taken back must not run out while it is being written.
            self.awaited.retain(|(receipt, _)| self.deadlines.claim(*receipt));
            claimed.extend(self.awaited.iter().map(|(receipt, _)| *receipt));
        }
        let earlier = self.undo.values().chain(self.behind.values().filter(|_| with_behind));
        self.store.write(&mut earlier.chain(self.awaited.iter().flat_map(|(_, records)| records)))?;
        claimed.extend(self.awaited.iter().map(|(receipt, _)| *receipt).filter(|it| self.deadlines.claim(*it)));
        if claimed.len() == self.awaited.len() {
            self.undo.clear();
            return Ok(());
        }
        for record in reversal.into_iter().flatten() {
            self.undo.entry(key(&record)).or_insert(record);
        }
        Err(StoreError::Unavailable("a write ended too late, and is taken back".into()))
    }

    fn is_in_doubt(&self) -> bool {
        !self.undo.is_empty() || self.store.is_in_doubt()
    }
}

fn key(record: &Record) -> (String, String) {
    (record.kind.clone(), record.key.clone())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::store::Sqlite;

    #[test]
    fn a_record_that_is_written_behind_does_not_undo_its_later_removal() {
        let folder = tempfile::TempDir::new().unwrap();
        let file = folder.path().join("state.db");
        let mut writer = Writer::start(Box::new(Sqlite::open(&file).unwrap())).unwrap();
        let record = Record::new("regroup", "flood", "{}");
        writer.submit(Submission::One(Write { record: record.clone(), receipt: None })).unwrap();
        writer.submit(Submission::Together(Receipt(1), vec![Record { value: None, ..record }])).unwrap();
        assert_eq!(writer.outcomes.blocking_recv(), Some((Receipt(1), true)));
        assert!(writer.finish());
        assert_eq!(Sqlite::snapshot(&file).unwrap(), []);
    }

    /// Each write says that it has begun, and waits until it is let through or the gate is dropped.
    struct Stalling(Sqlite, mpsc::Sender<()>, mpsc::Receiver<()>);

    impl Store for Stalling {
        fn load(&mut self) -> Result<Vec<Record>, StoreError> {
            self.0.load()
        }

        fn write(&mut self, changes: &mut dyn Iterator<Item = &Record>) -> Result<(), StoreError> {
            let _ = (self.1.send(()), self.2.recv());
            self.0.write(changes)
        }

        fn reversal(&mut self, changes: &mut dyn Iterator<Item = &Record>) -> Result<Option<Vec<Record>>, StoreError> {
            self.0.reversal(changes)
        }
    }

    #[test]
    fn writes_to_a_hung_disk_fail_and_are_not_there_once_it_is_back() {
        let folder = tempfile::TempDir::new().unwrap();
        let (file, put) = (folder.path().join("state.db"), |key: &str, value: &str| Record::new("a", key, value));
        let mut store = Sqlite::open(&file).unwrap();
        store.write(&mut [put("changed", "1"), put("deleted", "1")].iter()).unwrap();
        let ((began, has_begun), (gate, passes)) = (mpsc::channel(), mpsc::channel());
        let mut writer = Writer::start(Box::new(Stalling(store, began, passes))).unwrap();

        let changes = vec![put("added", "2"), put("changed", "2"), Record { value: None, ..put("deleted", "") }];
        writer.submit(Submission::Together(Receipt(1), changes)).unwrap();
        has_begun.recv().unwrap();
        writer.submit(Submission::Together(Receipt(2), vec![put("queued", "2")])).unwrap();
        let mut outcomes = [(); 2].map(|()| writer.outcomes.blocking_recv().unwrap());
        outcomes.sort_by_key(|(receipt, _)| receipt.0);
        assert_eq!(outcomes, [(Receipt(1), false), (Receipt(2), false)]);
        writer.submit(Submission::Together(Receipt(3), vec![put("refused", "2")])).unwrap_err();
        writer.submit(Submission::One(Write { record: put("behind", "2"), receipt: None })).unwrap();

        drop(gate);
        // The write that takes the first back needs no further request to start it.
        has_begun.recv().unwrap();
        writer.submit(Submission::Together(Receipt(4), vec![put("later", "3")])).unwrap();
        assert_eq!(writer.outcomes.blocking_recv(), Some((Receipt(4), true)));
        assert!(writer.finish());
        let expected = [put("behind", "2"), put("changed", "1"), put("deleted", "1"), put("later", "3")];
        assert_eq!(Sqlite::snapshot(&file).unwrap(), expected);
    }
}
