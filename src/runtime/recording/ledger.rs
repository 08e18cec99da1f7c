//! Follows each track from the core's order to the audit record that names it.

use super::files::{Files, Packet};
use super::folder;
use super::progress::{OpenTrack, Progress, RecordingCounts};
use crate::media::Track;
use crate::runtime::audit::Trail;
use crate::runtime::spool::{Spool, Spooler};
use crate::service::audit::{AuditRecord, Moment, RecordedSpeech, Subject};
use crate::support::{Map, Token};
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

/// How long the record of a call waits for its speech to be written. What is not by then is lost.
const PATIENCE: Duration = Duration::from_secs(5);
const GLANCE: Duration = Duration::from_millis(20);
const PURGE_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(in crate::runtime) struct Ledger {
    tracks: Map<Token, (Weak<OpenTrack>, Arc<Progress>)>,
    spool: Option<Spool<Packet>>,
    counts: Arc<RecordingCounts>,
    /// It holds no more records than the core makes in the time that one may wait. `None` ends the thread.
    records: mpsc::Sender<Option<Unsettled>>,
}

/// Dropping it waits for the last records to reach the audit trail, and then for the files.
#[derive(Debug)]
pub(in crate::runtime) struct RecordingThreads {
    records: mpsc::Sender<Option<Unsettled>>,
    settling: Option<JoinHandle<()>>,
    _writing: Vec<Spooler>,
}

/// The record of a call, with the progress of each of its recordings.
#[derive(Debug)]
struct Unsettled {
    record: AuditRecord,
    tracks: Vec<Option<Arc<Progress>>>,
    deadline: Instant,
}

/// What the relay puts one track on.
#[derive(Debug)]
pub(in crate::runtime) struct Tape {
    pub track: Track,
    /// The call's own address.
    to: SocketAddr,
    open: Arc<OpenTrack>,
    spool: Option<Spool<Packet>>,
}

impl Ledger {
    pub fn start(
        folder: Option<&Path>,
        trail: Trail,
        counts: Arc<RecordingCounts>,
    ) -> io::Result<(Self, RecordingThreads)> {
        let (mut spool, mut writing) = (None, Vec::new());
        if let Some(folder) = folder {
            folder::create(folder)?;
            let mut files = Files::new(folder.into());
            let (packets, writer) = Spool::start("recording", Arc::default(), move |packets| {
                files.add(packets);
                Ok(())
            })?;
            spool = Some(packets);
            writing.extend([writer, start_purging(folder, trail.clone())?]);
        }
        let (records, inbox) = mpsc::channel::<Option<Unsettled>>();
        let settling = std::thread::Builder::new().name("call records".into()).spawn(move || {
            while let Ok(Some(unsettled)) = inbox.recv() {
                trail.add(unsettled.settle());
            }
        })?;
        let threads = RecordingThreads { records: records.clone(), settling: Some(settling), _writing: writing };
        Ok((Self { tracks: Map::default(), spool, counts, records }, threads))
    }

    /// For a track of the call at `to`, which may be new or have changed.
    pub fn tape(&mut self, track: Track, to: SocketAddr) -> Tape {
        let (known, progress) = self.tracks.entry(track.id).or_insert_with(|| {
            (Weak::new(), Arc::new(Progress::new(&self.counts, track.file.is_some(), track.has_recorder)))
        });
        let open = known.upgrade();
        let open = open.unwrap_or_else(|| Arc::new(OpenTrack { file: track.file.clone(), progress: progress.clone() }));
        *known = Arc::downgrade(&open);
        Tape { spool: self.spool.clone().filter(|_| track.file.is_some()), track, to, open }
    }

    /// Keeps a record that names recordings, until their counts are known. Any other is given back.
    pub fn intercept(&mut self, record: AuditRecord) -> Option<AuditRecord> {
        let recordings = match &record.subject {
            Subject::Call(call) if !call.recordings.is_empty() => &call.recordings,
            _ => return Some(record),
        };
        let tracks = recordings.iter().map(|speech| Some(self.tracks.remove(&speech.track?)?.1)).collect();
        let unsettled = Unsettled { record, tracks, deadline: Instant::now() + PATIENCE };
        Some(self.records.send(Some(unsettled)).err()?.0?.record)
    }

    /// The core has been replaced, and the records of its calls will never come.
    pub fn forget_all(&mut self) {
        self.tracks.clear();
    }
}

impl Drop for RecordingThreads {
    fn drop(&mut self) {
        let _ = self.records.send(None);
        if let Some(thread) = self.settling.take() {
            let _ = thread.join();
        }
    }
}

impl Unsettled {
    fn settle(mut self) -> AuditRecord {
        while Instant::now() < self.deadline && self.tracks.iter().flatten().any(|track| !track.is_closed()) {
            std::thread::sleep(GLANCE);
        }
        if let Subject::Call(call) = &mut self.record.subject {
            let recordings = std::mem::take(&mut call.recordings).into_iter().zip(self.tracks);
            call.recordings = recordings
                .filter_map(|(speech, progress)| match speech.track {
                    Some(_) => counted(speech, &*progress?),
                    None => Some(RecordedSpeech { lost: None, unsent: None, ..speech }),
                })
                .collect();
        }
        self.record
    }
}

/// Gives `None` for a turn in which nothing was said.
fn counted(speech: RecordedSpeech, progress: &Progress) -> Option<RecordedSpeech> {
    progress.close();
    let start = Moment(*progress.first_packet.get()?);
    Some(RecordedSpeech {
        start,
        end: speech.end.max(start),
        packets: progress.relayed.load(Relaxed),
        lost: speech.lost.map(|_| progress.beyond(&progress.written)),
        unsent: speech.unsent.map(|_| progress.beyond(&progress.sent)),
        file: speech.file.filter(|_| progress.written.load(Relaxed) > 0),
        ..speech
    })
}

impl Tape {
    /// Takes a packet that has been relayed. It never waits: one that finds no room is lost.
    pub fn add(&self, time: Instant, packet: &[u8], is_aligned: Option<bool>, was_sent: bool) {
        let progress = &self.open.progress;
        progress.first_packet.get_or_init(SystemTime::now);
        progress.relayed.fetch_add(1, Relaxed);
        progress.sent.fetch_add(was_sent.into(), Relaxed);
        if let Some(spool) = &self.spool {
            let (track, from, to) = (self.open.clone(), self.track.source, self.to);
            spool.push(
                size_of::<Packet>() + packet.len(),
                Packet { track, time, from, to, is_aligned, bytes: packet.into() },
            );
        }
    }
}

/// A purge may take long, so it has a thread to itself.
fn start_purging(folder: &Path, trail: Trail) -> io::Result<Spooler> {
    let (folder, mut next) = (folder.to_owned(), Instant::now());
    let purge = move |_: &[()]| {
        if Instant::now() >= next {
            let limit = trail.retention().and_then(|retention| SystemTime::now().checked_sub(retention));
            if let Some(Err(error)) = limit.map(|limit| folder::purge(&folder, limit)) {
                tracing::error!(%error, "cannot delete old files from recording.folder");
            }
            next = Instant::now() + PURGE_INTERVAL;
        }
        Ok(())
    };
    Ok(Spool::start("purge", Arc::default(), purge)?.1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::audit::CallRecord;

    #[test]
    fn a_record_does_not_wait_for_a_disk_that_hangs_and_says_what_it_lacks() {
        let (counts, now) = (RecordingCounts::default(), Moment(SystemTime::now()));
        let progress = Arc::new(Progress::new(&counts, true, false));
        let stuck = OpenTrack { file: None, progress: progress.clone() };
        progress.first_packet.set(now.0).unwrap();
        progress.relayed.store(50, Relaxed);
        progress.written.store(20, Relaxed);
        let (track, file) = (Some(Token(1)), Some("file".into()));
        let speech = RecordedSpeech {
            track,
            user: None,
            organisations: [].into(),
            start: now,
            end: now,
            file,
            sdp: None,
            packets: 0,
            lost: Some(0),
            unsent: None,
        };
        let call = CallRecord { recordings: vec![speech], ..CallRecord::new(String::new(), "private", None, now) };
        let record = AuditRecord { time: now, organisations: [].into(), subject: Subject::Call(Box::new(call)) };
        let record = Unsettled { record, tracks: vec![Some(progress)], deadline: Instant::now() }.settle();
        assert_eq!(serde_json::to_value(record).unwrap()["recordings"][0]["lost"], 30);
        drop(stuck);
        assert_eq!([&counts.files.written, &counts.files.lost].map(|count| count.load(Relaxed)), [20, 30]);
    }
}
