//! A capture in files of bounded size: `FILE` is the newest, then `FILE.1`, and so on.

use super::Packet;
use super::pcap::PcapWriter;
use crate::config::Pcap;
use std::fs::File;
use std::io::{self, BufWriter};
use std::path::PathBuf;

const DEFAULT_FILE_BYTES: usize = 100_000_000;
const DEFAULT_FILES: usize = 10;
/// At most what the headers of the file format, IP and TCP add to a message.
const OVERHEAD: usize = 100;
const MAX_DATAGRAM: usize = 65_507;

#[derive(Debug)]
pub(super) struct Rotation {
    settings: Pcap,
    /// With the bytes that it has. After a failure there is none, so that no packet follows a torn one.
    open: Option<(PcapWriter<BufWriter<File>>, usize)>,
}

impl Rotation {
    /// What an earlier run has left becomes `FILE.1`.
    pub fn new(settings: &Pcap) -> io::Result<Self> {
        let mut rotation = Self { settings: settings.clone(), open: None };
        rotation.open = Some((rotation.rotate()?, 0));
        Ok(rotation)
    }

    pub fn write(&mut self, packets: &[Packet]) -> io::Result<()> {
        let (mut open, limit) =
            (self.open.take(), self.settings.file_bytes.map_or(DEFAULT_FILE_BYTES, |count| count.0));
        // What is too large for a datagram was never sent as one.
        for packet in
            packets.iter().filter(|packet| packet.transport.is_reliable() || packet.bytes.len() <= MAX_DATAGRAM)
        {
            let size = packet.bytes.len() + OVERHEAD;
            if let Some((mut full, _)) = open.take_if(|(_, bytes)| *bytes > 0 && *bytes + size > limit) {
                full.flush()?;
            }
            let (file, bytes) = match &mut open {
                Some(open) => open,
                None => open.insert((self.rotate()?, 0)),
            };
            file.payload(packet.time, packet.transport, packet.from, packet.to, &packet.bytes)?;
            *bytes += size;
        }
        if let Some((file, _)) = &mut open {
            file.flush()?;
        }
        self.open = open;
        Ok(())
    }

    fn rotate(&self) -> io::Result<PcapWriter<BufWriter<File>>> {
        let newest = self.name(0).metadata().ok();
        if newest.as_ref().is_some_and(|found| !found.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        // On a full disk, files with nothing in them must not push out those that have something.
        if newest.is_some_and(|found| found.len() > OVERHEAD as u64) {
            for age in (1..self.settings.files.map_or(DEFAULT_FILES, |count| count.0)).rev() {
                if self.name(age - 1).exists() {
                    std::fs::rename(self.name(age - 1), self.name(age))?;
                }
            }
        }
        if self.name(0).exists() {
            std::fs::remove_file(self.name(0))?;
        }
        // It holds access tokens, so it is for its owner alone.
        crate::runtime::store::create_if_missing(&self.name(0))?;
        let mut file = PcapWriter::new(BufWriter::new(File::options().write(true).open(self.name(0))?))?;
        file.flush().map(|()| file)
    }

    fn name(&self, age: usize) -> PathBuf {
        if age == 0 { self.settings.file.clone() } else { self.settings.file.with_added_extension(age.to_string()) }
    }
}
