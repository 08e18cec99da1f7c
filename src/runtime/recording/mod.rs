//! Recorded speech, on its way from the relay to files and into the audit trail.

mod files;
mod folder;
mod ledger;
mod progress;

pub(super) use folder::path_of;
pub(super) use ledger::{Ledger, RecordingThreads, Tape};
pub(super) use progress::RecordingCounts;
