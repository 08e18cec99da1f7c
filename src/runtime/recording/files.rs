//! Makes a file of each track, on a thread that no call waits for. A file is open only while a part is added to it.

use super::folder;
use super::progress::OpenTrack;
use crate::media::amr_file::AmrFile;
use crate::media::rtp;
use crate::runtime::tap::PcapWriter;
use crate::support::Map;
use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

/// How often a track that goes on is added to its file.
const WRITE_INTERVAL: Duration = Duration::from_secs(5);
/// So much of a track waits for a disk that refuses it: more than a minute of speech.
const MAX_UNWRITTEN: usize = 256 << 10;
/// Some twelve hours of AMR-WB at its highest rate.
const MAX_FILE_BYTES: u64 = 128 << 20;
const PCAP_HEADER: usize = 24;

#[derive(Debug)]
pub(super) struct Packet {
    pub track: Arc<OpenTrack>,
    pub time: Instant,
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// Whether its payload is octet-aligned, if it holds AMR-WB that is to be unpacked.
    pub is_aligned: Option<bool>,
    pub bytes: Box<[u8]>,
}

/// Dropping it writes what is left.
pub(super) struct Files {
    folder: PathBuf,
    /// By the address of their tracks.
    open: Map<usize, TrackFile>,
    is_failing: bool,
}

struct TrackFile {
    track: Arc<OpenTrack>,
    /// Absent once nothing more can be added.
    content: Option<Content>,
    began: Instant,
    next_write: Instant,
    length: u64,
    unwritten: Vec<u8>,
    unwritten_packets: u64,
}

enum Content {
    Frames(AmrFile),
    Packets,
}

impl Packet {
    /// A file of this one packet.
    fn to_pcap(&self, time: SystemTime) -> io::Result<Vec<u8>> {
        let mut file = Vec::new();
        let mut writer = PcapWriter::new(&mut file)?;
        writer.datagram(time, self.from, self.to, &self.bytes)?;
        writer.finish()?;
        Ok(file)
    }
}

impl Files {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, open: Map::default(), is_failing: false }
    }

    pub fn add(&mut self, packets: &[Packet]) {
        for packet in packets.iter().filter(|packet| !packet.track.progress.is_closed()) {
            self.open.entry(Arc::as_ptr(&packet.track).addr()).or_insert_with(|| TrackFile::new(packet)).add(packet);
        }
        // A track is over when the relay has let go of it, and none of its packets is in the queue.
        self.write(|track| Arc::strong_count(track) == 1);
    }

    fn write(&mut self, is_over: impl Fn(&Arc<OpenTrack>) -> bool) {
        let now = Instant::now();
        self.open.retain(|_, file| {
            let is_last = is_over(&file.track);
            if is_last || now >= file.next_write {
                file.next_write = now + WRITE_INTERVAL;
                if let Some(outcome) = file.write(&self.folder, is_last) {
                    match (std::mem::replace(&mut self.is_failing, outcome.is_err()), outcome) {
                        (false, Err(error)) => {
                            tracing::error!(%error, "cannot write to recording.folder; speech is lost, and counted")
                        }
                        (true, Ok(())) => tracing::info!("recording.folder can be written to again"),
                        _ => {}
                    }
                }
            }
            !is_last
        });
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        self.write(|_| true);
    }
}

impl TrackFile {
    fn new(first: &Packet) -> Self {
        let content = match first.track.file.as_ref().is_some_and(|name| name.ends_with(".awb")) {
            true => Some(Content::Frames(AmrFile::default())),
            false => Some(Content::Packets),
        };
        Self {
            track: first.track.clone(),
            content,
            began: first.time,
            next_write: first.time + WRITE_INTERVAL,
            length: 0,
            unwritten: Vec::new(),
            unwritten_packets: 0,
        }
    }

    fn add(&mut self, packet: &Packet) {
        let after = packet.time.saturating_duration_since(self.began);
        match &mut self.content {
            Some(Content::Frames(file)) => {
                if let Some(((source, payload), is_aligned)) = rtp::read(&packet.bytes).zip(packet.is_aligned) {
                    file.add(after, source, payload, is_aligned);
                }
            }
            Some(Content::Packets) => {
                if let Some(Ok(file)) =
                    self.track.progress.first_packet.get().map(|began| packet.to_pcap(*began + after))
                {
                    let has_header = self.length > 0 || !self.unwritten.is_empty();
                    self.unwritten.extend(&file[if has_header { PCAP_HEADER } else { 0 }..]);
                    self.unwritten_packets += 1;
                }
            }
            None => {}
        }
    }

    /// Gives `None` if there was nothing to write.
    fn write(&mut self, folder: &Path, is_last: bool) -> Option<io::Result<()>> {
        match self.content.as_mut()? {
            Content::Frames(file) => {
                if is_last {
                    file.finish();
                }
                self.unwritten_packets += file.drain(&mut self.unwritten);
            }
            Content::Packets => {}
        }
        let length = self.length + self.unwritten.len() as u64;
        let is_wanted = length <= MAX_FILE_BYTES && !self.track.progress.is_closed();
        let outcome = (is_wanted && !self.unwritten.is_empty()).then(|| self.append(folder));
        if let Some(Ok(())) = outcome {
            self.track.progress.written.fetch_add(std::mem::take(&mut self.unwritten_packets), Relaxed);
            (self.length, self.unwritten) = (length, Vec::new());
        } else if !is_wanted || self.unwritten.len() > MAX_UNWRITTEN {
            (self.content, self.unwritten) = (None, Vec::new());
        }
        outcome
    }

    /// All or nothing, so that the file always ends with a whole frame.
    fn append(&self, folder: &Path) -> io::Result<()> {
        let path = self.track.file.as_ref().and_then(|name| folder::path_of(folder, name));
        let path = path.ok_or(io::ErrorKind::InvalidFilename)?;
        let open = || File::options().write(true).create(self.length == 0).truncate(false).open(&path);
        let mut file = open().or_else(|_| folder::create(path.parent().unwrap_or(folder)).and_then(|()| open()))?;
        file.seek(SeekFrom::Start(self.length))?;
        file.write_all(&self.unwritten).inspect_err(|_| {
            let _ = if self.length == 0 { std::fs::remove_file(&path) } else { file.set_len(self.length) };
        })
    }
}
