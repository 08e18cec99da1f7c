//! A queue to a thread that writes somewhere slow. Whoever fills it never waits: when the thread
//! falls too far behind, or fails, items are lost and counted.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

const MAX_QUEUED_BYTES: usize = 128 << 20;
const MAX_BATCH: usize = 4096;
/// The thread looks this often, and is never woken: that would cost the sender a system call.
const INTERVAL: Duration = Duration::from_millis(50);
const RETRY_TIME: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(crate) struct Tallies {
    pub written: AtomicU64,
    pub lost: AtomicU64,
}

#[derive(Debug)]
pub(crate) struct Spool<T> {
    items: mpsc::Sender<(usize, T)>,
    shared: Arc<Shared>,
}

/// The thread. Dropping this waits until it has written what is left.
#[derive(Debug)]
pub(crate) struct Spooler {
    thread: Option<JoinHandle<()>>,
    shared: Arc<Shared>,
}

#[derive(Debug, Default)]
struct Shared {
    queued_bytes: AtomicUsize,
    is_closed: AtomicBool,
    retries: AtomicBool,
    tallies: Arc<Tallies>,
}

impl<T: Send + 'static> Spool<T> {
    /// `write` is also called with nothing, when there is nothing.
    pub fn start(
        name: &'static str,
        tallies: Arc<Tallies>,
        write: impl FnMut(&[T]) -> Result<(), String> + Send + 'static,
    ) -> io::Result<(Self, Spooler)> {
        let ((items, inbox), shared) = (mpsc::channel(), Arc::new(Shared { tallies, ..Shared::default() }));
        let theirs = shared.clone();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || theirs.run(name, &inbox, write))?;
        Ok((Self { items, shared: shared.clone() }, Spooler { thread: Some(thread), shared }))
    }

    pub fn push(&self, bytes: usize, item: T) {
        let queued = &self.shared.queued_bytes;
        if queued.fetch_add(bytes, Relaxed) + bytes > MAX_QUEUED_BYTES || self.items.send((bytes, item)).is_err() {
            queued.fetch_sub(bytes, Relaxed);
            self.shared.tallies.lost.fetch_add(1, Relaxed);
        }
    }
}

impl<T> Clone for Spool<T> {
    fn clone(&self) -> Self {
        Self { items: self.items.clone(), shared: self.shared.clone() }
    }
}

impl Shared {
    fn run<T>(
        &self,
        name: &str,
        inbox: &mpsc::Receiver<(usize, T)>,
        mut write: impl FnMut(&[T]) -> Result<(), String>,
    ) {
        let mut is_failing = false;
        loop {
            let is_last = self.is_closed.load(std::sync::atomic::Ordering::Acquire);
            let (bytes, batch): (Vec<usize>, Vec<T>) = inbox.try_iter().take(MAX_BATCH).unzip();
            let mut outcome = write(&batch);
            while let Err(error) = &outcome
                && self.retries.load(Relaxed)
                && !self.is_closed.load(Relaxed)
            {
                if !std::mem::replace(&mut is_failing, true) {
                    tracing::error!(%error, "cannot write {name} records; they are kept while there is room");
                }
                std::thread::park_timeout(RETRY_TIME);
                outcome = write(&batch);
            }
            self.queued_bytes.fetch_sub(bytes.iter().sum(), Relaxed);
            if !batch.is_empty() {
                let tally = if outcome.is_ok() { &self.tallies.written } else { &self.tallies.lost };
                tally.fetch_add(batch.len() as u64, Relaxed);
                match (std::mem::replace(&mut is_failing, outcome.is_err()), outcome) {
                    (false, Err(error)) => {
                        tracing::error!(%error, "cannot write {name} records; they are lost, and counted")
                    }
                    (true, Ok(())) => tracing::info!("{name} records can be written again"),
                    _ => {}
                }
            }
            match batch.len() {
                MAX_BATCH => {}
                _ if is_last => return,
                _ => std::thread::park_timeout(INTERVAL),
            }
        }
    }
}

impl Spooler {
    /// From now on a write that fails is tried again, until this is dropped.
    pub fn retry_failures(&self) {
        self.shared.retries.store(true, Relaxed);
    }
}

impl Drop for Spooler {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, std::sync::atomic::Ordering::Release);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn totals(tallies: &Tallies) -> [u64; 2] {
        [&tallies.written, &tallies.lost].map(|tally| tally.load(Relaxed))
    }

    #[test]
    fn what_finds_no_room_is_counted_and_the_rest_is_written_before_the_end() {
        let (tallies, (release, held)) = (Arc::<Tallies>::default(), mpsc::channel::<()>());
        let (spool, spooler) = Spool::start("test", tallies.clone(), move |_: &[u8]| held.recv().or(Ok(()))).unwrap();
        for item in 0..5 {
            spool.push(MAX_QUEUED_BYTES / 3, item);
        }
        drop((release, spooler));
        assert_eq!(totals(&tallies), [3, 2]);
    }

    #[test]
    fn what_cannot_be_written_is_counted() {
        let tallies = Arc::<Tallies>::default();
        let (spool, spooler) = Spool::start("test", tallies.clone(), |_: &[u8]| Err("disk full".into())).unwrap();
        for item in 0..5 {
            spool.push(1, item);
        }
        drop(spooler);
        assert_eq!(totals(&tallies), [0, 5]);
    }
}
