//! How much of a track has been relayed, and how much of that is safe. Three threads share it, and none waits.

use crate::runtime::spool::Tallies;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

/// The packets of all the tracks that are over.
#[derive(Debug, Default)]
pub(in crate::runtime) struct RecordingCounts {
    pub files: Arc<Tallies>,
    pub recorder: Arc<Tallies>,
}

/// It counts packets.
#[derive(Debug, Default)]
pub(super) struct Progress {
    pub first_packet: OnceLock<SystemTime>,
    pub relayed: AtomicU64,
    pub written: AtomicU64,
    pub sent: AtomicU64,
    /// Where it is counted in the end, if it has a file and if there is a recorder.
    files: Option<Arc<Tallies>>,
    recorder: Option<Arc<Tallies>>,
    is_closed: AtomicBool,
}

impl Progress {
    pub fn new(counts: &RecordingCounts, has_file: bool, has_recorder: bool) -> Self {
        let (files, recorder) = (has_file.then(|| counts.files.clone()), has_recorder.then(|| counts.recorder.clone()));
        Self { files, recorder, ..Self::default() }
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Acquire)
    }

    /// What is not safe by now is lost.
    pub fn close(&self) {
        if self.is_closed.swap(true, AcqRel) {
            return;
        }
        for (tallies, safe) in [(&self.files, &self.written), (&self.recorder, &self.sent)] {
            if let Some(tallies) = tallies {
                tallies.written.fetch_add(safe.load(Relaxed), Relaxed);
                tallies.lost.fetch_add(self.beyond(safe), Relaxed);
            }
        }
    }

    /// How many more packets have been relayed than one of the other counts has.
    pub fn beyond(&self, safe: &AtomicU64) -> u64 {
        self.relayed.load(Relaxed).saturating_sub(safe.load(Relaxed))
    }
}

/// Whoever may still add to a track holds this. When the last lets go, the track is closed.
#[derive(Debug)]
pub(super) struct OpenTrack {
    pub file: Option<String>,
    pub progress: Arc<Progress>,
}

impl Drop for OpenTrack {
    fn drop(&mut self) {
        self.progress.close();
    }
}
