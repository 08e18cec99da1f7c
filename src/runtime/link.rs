//! How another thread has something done on the core's.

use super::driver::{Driver, Job};
use super::refusal::Refusal;
use super::store::Submission;
use crate::service::Admin;
use crate::service::record::{Receipt, Record};
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Instant;
use tokio::sync::mpsc;

/// Each thread waits for its job, so the queue is no longer than there are threads.
#[derive(Debug, Clone)]
pub(super) struct Link(mpsc::UnboundedSender<Job>);

/// Whether a write is on disk, once that is known.
#[derive(Debug)]
pub(super) struct PendingWrite(Receiver<bool>);

impl Link {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<Job>) {
        let (sender, jobs) = mpsc::unbounded_channel();
        (Self(sender), jobs)
    }

    /// This blocks. Signalling waits for the job, so it must be short.
    pub fn ask<T: Send + 'static>(&self, job: impl FnOnce(&mut Driver) -> T + Send + 'static) -> Result<T, Refusal> {
        let (answer, answered) = sync_channel(1);
        let _ = self.0.send(Box::new(move |driver| drop(answer.send(job(driver)))));
        answered.recv().map_err(|_| Refusal::stopping())
    }

    pub fn ask_service<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Admin<'_, '_>) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.ask(|driver| driver.with_service(job))
    }
}

impl Driver {
    pub fn with_service<T>(&mut self, act: impl FnOnce(&mut Admin<'_, '_>) -> T) -> T {
        self.core.administer(Instant::now(), act)
    }

    /// Stores records of the driver's own, in one transaction.
    pub fn commit(&mut self, records: Vec<Record>) -> PendingWrite {
        let receipt = self.with_service(|service| service.new_receipt());
        let pending = self.watch(receipt);
        self.store(Some(receipt), Submission::Together(receipt, records));
        pending
    }

    /// It must be called in the job that caused the write.
    pub fn watch(&mut self, receipt: Receipt) -> PendingWrite {
        let (report, outcome) = sync_channel(1);
        self.watched.push((receipt, report));
        PendingWrite(outcome)
    }
}

impl PendingWrite {
    pub fn wait(self) -> Result<(), Refusal> {
        match self.0.recv() {
            Ok(true) => Ok(()),
            Ok(false) => Err(Refusal::storage("the change could not be stored, and nothing has changed")),
            Err(_) => Err(Refusal::stopping()),
        }
    }
}
