//! The time in which a write that is waited for gets its outcome, even if the store hangs.
//!
//! Each outcome is told once: by the writer if it claims the receipt in time, and else as a failure by a thread
//! that watches the clock.

use crate::service::record::Receipt;
use crate::support::Map;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use tokio::sync::mpsc::UnboundedSender;

/// Well within the 32 s of a SIP transaction, and longer than a database has for one statement.
const PATIENCE: Duration = Duration::from_secs(8);
/// An import may have 250,000.
const PATIENCE_PER_RECORD: Duration = Duration::from_micros(200);
const CHECK_TIME: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct Deadlines(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    waiting: Map<Receipt, Instant>,
    /// Whether one has passed since the writer last moved.
    has_hung: bool,
}

impl Deadlines {
    /// The thread ends when this is dropped.
    pub fn start(report: UnboundedSender<(Receipt, bool)>) -> io::Result<Arc<Self>> {
        let deadlines = Arc::<Self>::default();
        let weak = Arc::downgrade(&deadlines);
        let watch = move || {
            while let Some(late) = weak.upgrade().map(|deadlines| deadlines.expire(Instant::now())) {
                if !late.is_empty() {
                    tracing::error!("the store has hung; calls go on, but regroups and settings cannot change");
                }
                for receipt in late {
                    let _ = report.send((receipt, false));
                }
                std::thread::sleep(CHECK_TIME);
            }
        };
        std::thread::Builder::new().name("store-watch".into()).spawn(watch)?;
        Ok(deadlines)
    }

    /// Gives `false` while the store hangs, so that requests which wait for one another do not each take the whole time.
    pub fn add(&self, receipt: Receipt, records: usize) -> bool {
        let mut state = self.state();
        if !state.has_hung {
            state.waiting.insert(receipt, Instant::now() + PATIENCE + PATIENCE_PER_RECORD.mul_f64(records as f64));
        }
        !state.has_hung
    }

    pub fn is_waiting(&self, receipt: Receipt) -> bool {
        self.state().waiting.contains_key(&receipt)
    }

    /// Gives whether the outcome is still the caller's to tell.
    pub fn claim(&self, receipt: Receipt) -> bool {
        self.state().waiting.remove(&receipt).is_some()
    }

    pub fn note_progress(&self) {
        self.state().has_hung = false;
    }

    /// Gives those whose time is up.
    fn expire(&self, now: Instant) -> Vec<Receipt> {
        let mut state = self.state();
        let late: Vec<Receipt> = state.waiting.extract_if(|_, due| *due <= now).map(|(receipt, _)| receipt).collect();
        state.has_hung |= !late.is_empty();
        late
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
