//! From the bytes of a capture file to SIP messages.
//!
//! [`container`] gives packets, [`link`] and [`ip`] take their wrappers off, [`fragments`] and
//! [`tcp`] put pieces together, and [`sniff`] tells SIP from the rest,
//! in which [`media`] finds floor control. Each keeps bounded state.

mod container;
mod fragments;
mod ip;
mod link;
mod media;
mod seen;
mod sniff;
mod source;
mod tcp;

pub(super) use media::FloorSeen;
pub(crate) use seen::{Keys, Seen};
pub(crate) use source::Source;

use super::recent::Digest;
use crate::net::Transport;
use container::End;
use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::Duration;

const MAX_WARNINGS: usize = 20;
const BATCH_EVENTS: usize = 256;
const BATCH_BYTES: usize = 256 << 10;
const BATCHES_AHEAD: usize = 4;

/// A place in a capture.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Moment {
    /// The number of the packet, counted from 1 as Wireshark does.
    pub frame: u64,
    /// Since 1970.
    pub time: Duration,
}

/// One direction between two sockets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Hop {
    pub transport: Transport,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The ends of the tunnel around it. One packet is often captured in several, and outside.
    tunnel: Option<Digest>,
}

#[derive(Debug)]
pub(super) enum Event {
    Message(Box<Seen>),
    Floor(Box<FloorSeen>),
    /// RTP is passing from the first address to the second.
    Speech(Moment, SocketAddr, SocketAddr),
    /// This address refused a TCP connection.
    Refused(SocketAddr),
}

/// What there is to say about a capture once it has been read.
#[derive(Debug, Default)]
pub(crate) struct Summary {
    pub messages: u64,
    /// When the first message passed.
    pub start: Option<Duration>,
    pub last: Moment,
    pub truncated: bool,
    /// Why the capture is of no use, or of none past some point.
    pub error: Option<String>,
    warnings: Vec<String>,
    unlisted_warnings: u64,
}

impl Summary {
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let more = (self.unlisted_warnings > 0).then(|| format!("and {} more", self.unlisted_warnings));
        self.warnings.iter().cloned().chain(more)
    }

    /// For what can happen any number of times.
    pub(super) fn warn(&mut self, warning: String) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(warning);
        } else {
            self.unlisted_warnings += 1;
        }
    }

    /// For what is said once, and must not be crowded out.
    pub(super) fn conclude(&mut self, warning: String) {
        self.warnings.push(warning);
    }
}

/// Where the layers put what they find.
#[derive(Debug, Default)]
struct Findings {
    events: Vec<Event>,
    batch_bytes: usize,
    summary: Summary,
    encrypted_packets: u64,
}

impl Findings {
    fn message(&mut self, at: Moment, hop: Hop, bytes: bytes::Bytes) {
        self.batch_bytes += bytes.len();
        self.summary.messages += 1;
        self.summary.start.get_or_insert(at.time);
        self.events.push(Event::Message(Box::new(Seen::new(at, hop, bytes))));
    }
}

impl Source {
    /// Reads the capture from its start. Only an error from `take`, or in opening it, is an `Err`.
    ///
    /// A second thread decodes and parses ahead, which is over a third of the work of a trace.
    pub(super) fn events(&mut self, mut take: impl FnMut(&Event) -> io::Result<()>) -> io::Result<Summary> {
        let (batches, decoded) = mpsc::sync_channel::<Vec<Event>>(BATCHES_AHEAD);
        let (spent, returned) = mpsc::channel();
        std::thread::scope(|scope| {
            let reader = std::thread::Builder::new().name("read".into()).spawn_scoped(scope, move || {
                self.decode(|batch| {
                    // Memory is freed fastest by the thread that allocated it.
                    returned.try_iter().for_each(drop);
                    batches.send(batch).map_err(|_| io::ErrorKind::Interrupted.into())
                })
            })?;
            for batch in decoded {
                batch.iter().try_for_each(&mut take)?;
                let _ = spent.send(batch);
            }
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    pub(super) fn messages(&mut self, mut take: impl FnMut(&Seen) -> io::Result<()>) -> io::Result<Summary> {
        self.events(|event| match event {
            Event::Message(seen) => take(seen),
            Event::Floor(_) | Event::Speech(..) | Event::Refused(_) => Ok(()),
        })
    }

    fn decode(&self, mut send: impl FnMut(Vec<Event>) -> io::Result<()>) -> io::Result<Summary> {
        let (mut decoder, mut found) = (ip::Decoder::default(), Findings::default());
        let (mut unknown_links, mut snapped) = (BTreeSet::new(), 0_u64);
        let end = container::read(self.open()?, |packet| {
            found.summary.last = packet.at;
            snapped += u64::from(packet.snapped);
            match link::network_layer(packet.link, packet.data) {
                Ok(Some(ip)) => decoder.packet(packet.at, ip, &mut found),
                Ok(None) => {}
                Err(unknown) => drop(unknown_links.insert(unknown)),
            }
            if found.batch_bytes < BATCH_BYTES && found.events.len() < BATCH_EVENTS {
                return Ok(());
            }
            found.batch_bytes = 0;
            send(std::mem::take(&mut found.events))
        })?;
        decoder.finish(&mut found);
        send(found.events)?;

        let (mut summary, encrypted) = (found.summary, found.encrypted_packets);
        let packets = summary.last.frame;
        let unknown_link = unknown_links.first().map(ToString::to_string);
        if snapped > 0 {
            summary.conclude(format!("{snapped} packets were cut by the snapshot length; capture with -s 0"));
        }
        if encrypted > 0 {
            summary.conclude(format!("{encrypted} ESP packets are encrypted, and were not read"));
        }
        match end {
            End::Clean => {}
            End::Truncated => {
                summary.truncated = true;
                summary.conclude(format!("the capture is truncated after frame {packets}"));
            }
            End::Unreadable(why) => summary.error = Some(why),
        }
        match (summary.messages, unknown_link) {
            _ if summary.error.is_some() => {}
            (0, Some(unknown)) => summary.error = Some(unknown),
            (0, None) => summary.error = Some(format!("no SIP found in {packets} packets (SIP over TLS is not read)")),
            (_, Some(unknown)) => summary.conclude(format!("some packets were not read: {unknown}")),
            (_, None) => {}
        }
        Ok(summary)
    }
}

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}
