//! Reassembly of TCP streams whose segments may be repeated, reordered or missing.

use super::{Event, Findings, Hop, Moment, sniff};
use crate::sip::{Frame, Framer};
use crate::support::Map;
use bytes::{Buf, Bytes, BytesMut};
use etherparse::TcpSlice;
use std::collections::BTreeMap;
use std::time::Duration;

const MAX_STREAMS: usize = 40_000;
/// What all streams together may hold.
const MAX_BUFFERED: usize = 24 << 20;
const MAX_MESSAGE: usize = 4 << 20;
/// What one stream may hold behind a gap, and for how long, before the gap counts as a loss.
const MAX_EARLY: usize = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(10);
/// What it costs to hold a segment, besides its bytes.
const SEGMENT_OVERHEAD: usize = 96;
/// A sequence number this far from the expected one belongs to a new connection on the same ports.
const MAX_JUMP: u32 = 1 << 26;

#[derive(Debug, Default)]
pub(super) struct Streams {
    streams: Map<Hop, Box<Stream>>,
    buffered: usize,
}

/// One direction of a connection. Positions are counted from `origin`, and so do not wrap.
#[derive(Debug)]
struct Stream {
    hop: Hop,
    origin: u32,
    /// The position of the next byte in order.
    next: i64,
    /// Segments that lie beyond a gap.
    early: BTreeMap<i64, (Moment, Vec<u8>)>,
    early_bytes: usize,
    framer: Framer,
    /// Whether the framer is at or in a message. If not, a start line is being looked for.
    in_step: bool,
    is_sip: bool,
    last_frame: u64,
}

impl Streams {
    pub fn add(&mut self, at: Moment, hop: Hop, segment: &TcpSlice<'_>, found: &mut Findings) {
        // RFC 9293 §3.10.7.1: a closed port answers a SYN with sequence number 0.
        if segment.rst() && segment.sequence_number() == 0 {
            found.events.push(Event::Refused(hop.source));
        }
        let reverse = Hop { source: hop.destination, destination: hop.source, ..hop };
        if let Some(stream) = self.streams.get_mut(&reverse).filter(|stream| segment.ack() && !stream.early.is_empty())
        {
            // What the peer has received and the capture lacks will not be sent again.
            self.buffered -= stream.size();
            let acknowledged = stream.position(segment.acknowledgment_number());
            while stream.early.first_key_value().is_some_and(|(start, _)| *start <= acknowledged) {
                stream.skip_gap(found);
            }
            self.buffered += stream.size();
        }
        if segment.rst() || (segment.payload().is_empty() && !segment.syn()) {
            return;
        }
        let sequence = segment.sequence_number().wrapping_add(segment.syn().into());
        let stream = self.streams.entry(hop).or_insert_with(|| Box::new(Stream::new(hop, sequence)));
        self.buffered -= stream.size();
        if (segment.syn() && sequence != stream.origin)
            || stream.position(sequence).abs_diff(stream.next) > MAX_JUMP.into()
        {
            std::mem::replace(&mut **stream, Stream::new(hop, sequence)).finish(found);
        }
        stream.add(at, sequence, segment.payload(), found);
        self.buffered += stream.size();
        while self.streams.len() > MAX_STREAMS || self.buffered > MAX_BUFFERED {
            self.keep_newest(self.streams.len() / 2, found);
        }
    }

    pub fn finish(&mut self, found: &mut Findings) {
        self.keep_newest(0, found);
    }

    fn keep_newest(&mut self, count: usize, found: &mut Findings) {
        let mut all: Vec<_> = self.streams.drain().collect();
        all.sort_unstable_by_key(|(_, stream)| stream.last_frame);
        self.streams.extend(all.split_off(all.len() - count));
        for (_, mut stream) in all {
            self.buffered -= stream.size();
            stream.finish(found);
        }
    }
}

impl Stream {
    fn new(hop: Hop, origin: u32) -> Self {
        let (early, framer) = (BTreeMap::new(), Framer::new(MAX_MESSAGE));
        Self { hop, origin, next: 0, early, early_bytes: 0, framer, in_step: false, is_sip: false, last_frame: 0 }
    }

    fn size(&mut self) -> usize {
        self.early_bytes + self.framer.buffer().len()
    }

    fn position(&self, sequence: u32) -> i64 {
        self.next + i64::from(sequence.wrapping_sub(self.origin).wrapping_sub(self.next as u32) as i32)
    }

    fn add(&mut self, at: Moment, sequence: u32, bytes: &[u8], found: &mut Findings) {
        self.last_frame = at.frame;
        let mut start = self.position(sequence);
        if start < 0 && !self.is_sip && self.framer.buffer().len() as i64 == self.next && self.early.is_empty() {
            // With no handshake in the capture, the first segment seen was not the first one sent.
            let later = self.framer.buffer().to_vec();
            *self = Self { last_frame: at.frame, ..Self::new(self.hop, sequence) };
            self.hold(at, -start, later);
            start = 0;
        }
        if start > self.next {
            self.hold(at, start, bytes.to_vec());
        } else {
            self.append(at, start, bytes, found);
            self.release(Some(at), found);
        }
        let overdue = |(_, (since, _)): (&i64, &(Moment, Vec<u8>))| at.time > since.time + PATIENCE;
        while self.early_bytes > MAX_EARLY || self.early.first_key_value().is_some_and(overdue) {
            self.skip_gap(found);
        }
    }

    fn hold(&mut self, at: Moment, start: i64, bytes: Vec<u8>) {
        if self.early.get(&start).is_none_or(|(_, held)| held.len() < bytes.len()) {
            self.early_bytes += bytes.len() + SEGMENT_OVERHEAD;
            let replaced = self.early.insert(start, (at, bytes));
            self.early_bytes -= replaced.map_or(0, |(_, held)| held.len() + SEGMENT_OVERHEAD);
        }
    }

    /// Takes the held segments that are now in order. A message counts as seen when its gap was `filled`.
    fn release(&mut self, filled: Option<Moment>, found: &mut Findings) {
        while let Some(entry) = self.early.first_entry().filter(|entry| *entry.key() <= self.next) {
            let (start, (at, bytes)) = entry.remove_entry();
            self.early_bytes -= bytes.len() + SEGMENT_OVERHEAD;
            self.append(filled.unwrap_or(at), start, &bytes, found);
        }
    }

    fn skip_gap(&mut self, found: &mut Findings) {
        let Some((&start, &(at, _))) = self.early.first_key_value() else { return };
        let missing = start - self.next;
        (self.next, self.framer, self.in_step) = (start, Framer::new(MAX_MESSAGE), false);
        self.release(None, found);
        self.warn(at.frame, format_args!("lacks {missing} bytes; reading resumes at the next start line"), found);
    }

    fn append(&mut self, at: Moment, start: i64, bytes: &[u8], found: &mut Findings) {
        let Some(new) = bytes.get((self.next - start) as usize..) else { return };
        self.next += new.len() as i64;
        self.framer.buffer().extend_from_slice(new);
        let before = self.framer.buffer().len();
        while self.in_step || self.find_step() {
            match self.framer.next_frame() {
                None => break,
                Some(Frame::Ping) => {}
                Some(Frame::Message(bytes)) => self.deliver(at, bytes, found),
                Some(Frame::Broken(head)) => {
                    self.deliver(at, head, found);
                    self.in_step = false;
                }
            }
        }
        // A small remainder must not keep a large allocation alive.
        let buffer = self.framer.buffer();
        if buffer.len() < before {
            *buffer = BytesMut::from(&buffer[..]);
        }
    }

    /// Drops what precedes the next start line, and gives whether there is one.
    fn find_step(&mut self) -> bool {
        let buffer = self.framer.buffer();
        let start = sniff::find_start(buffer);
        buffer.advance(start.unwrap_or(buffer.len().saturating_sub(sniff::MAX_LINE)));
        self.in_step = start.is_some();
        self.is_sip |= self.in_step;
        self.in_step
    }

    /// A Content-Length that was too small leaves the rest of its body in front of the next message.
    fn deliver(&self, at: Moment, bytes: Bytes, found: &mut Findings) {
        let begins_well = bytes.first().is_some_and(u8::is_ascii_alphabetic) && sniff::is_sip(&bytes);
        let start = if begins_well { Some(0) } else { sniff::find_start(&bytes) };
        if start != Some(0) {
            self.warn(at.frame, format_args!("has {} bytes that are not SIP", start.unwrap_or(bytes.len())), found);
        }
        if let Some(start) = start {
            found.message(at, self.hop, bytes.slice(start..));
        }
    }

    fn finish(&mut self, found: &mut Findings) {
        while !self.early.is_empty() {
            self.skip_gap(found);
        }
        if self.framer.is_mid_message() {
            self.warn(self.last_frame, format_args!("ends within a message"), found);
        }
    }

    fn warn(&self, frame: u64, what: std::fmt::Arguments<'_>, found: &mut Findings) {
        if self.is_sip {
            let Hop { source, destination, .. } = self.hop;
            found.summary.warn(format!("frame {frame}: the TCP stream from {source} to {destination} {what}"));
        }
    }
}
