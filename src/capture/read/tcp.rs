//! Reassembly of TCP streams whose segments may be repeated, reordered or missing.

use super::export::{HEP_SIGNATURE, find_hep, hep_length};
use super::findings::{Event, Findings};
use super::hop::{Hop, Moment};
use super::start_line;
use super::unread::Unread;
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
const GAP_TIMEOUT: Duration = Duration::from_secs(10);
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
    /// If not, a start line is being looked for.
    in_sync: bool,
    protocol: Protocol,
    last: Moment,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Unknown,
    Tls,
    Sip,
    Hep,
}

impl Streams {
    /// Says what the segment was, for the case that no SIP is found.
    pub fn add(&mut self, at: Moment, hop: Hop, segment: &TcpSlice<'_>, found: &mut Findings) -> Unread {
        let kind = self.add_payload(at, hop, segment, found);
        let is_end = segment.fin() || segment.rst();
        if is_end && self.streams.get(&hop).is_some_and(|stream| stream.protocol == Protocol::Sip) {
            found.events.push(Event::Closed(at, hop));
        }
        kind
    }

    fn add_payload(&mut self, at: Moment, hop: Hop, segment: &TcpSlice<'_>, found: &mut Findings) -> Unread {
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
            return Unread::Tcp(hop.lower_port());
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
        let kind = match stream.protocol {
            Protocol::Tls => Unread::Tls(hop.lower_port()),
            Protocol::Hep => Unread::Named("HEP"),
            Protocol::Unknown | Protocol::Sip => Unread::Tcp(hop.lower_port()),
        };
        self.make_room(found);
        kind
    }

    /// Adds a piece that has no sequence number. Mostly it is whole messages, but it may go on from the
    /// last piece; and Wireshark, once it has more of a message, exports it again from its start.
    pub fn add_exported(&mut self, at: Moment, hop: Hop, bytes: &[u8], found: &mut Findings) {
        let stream = self.streams.entry(hop).or_insert_with(|| Box::new(Stream::new(hop, 0)));
        self.buffered -= stream.size();
        let repeats = bytes.starts_with(stream.framer.buffer());
        if repeats || start_line::is_sip(bytes) {
            if !repeats && stream.framer.is_mid_message() && at.time != stream.last.time {
                let unfinished = stream.framer.buffer().split().freeze();
                stream.deliver(stream.last, unfinished, found);
            }
            stream.framer = Framer::new(MAX_MESSAGE);
        }
        stream.last = at;
        stream.append(at, stream.next, bytes, found);
        self.buffered += stream.size();
        self.make_room(found);
    }

    pub fn finish(&mut self, found: &mut Findings) {
        self.keep_newest(0, found);
    }

    fn make_room(&mut self, found: &mut Findings) {
        while self.streams.len() > MAX_STREAMS || self.buffered > MAX_BUFFERED {
            self.keep_newest(self.streams.len() / 2, found);
        }
    }

    fn keep_newest(&mut self, count: usize, found: &mut Findings) {
        let mut all: Vec<_> = self.streams.drain().collect();
        all.sort_unstable_by_key(|(_, stream)| stream.last.frame);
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
        Self {
            hop,
            origin,
            next: 0,
            early,
            early_bytes: 0,
            framer,
            in_sync: false,
            protocol: Protocol::Unknown,
            last: Moment::default(),
        }
    }

    fn size(&mut self) -> usize {
        self.early_bytes + self.framer.buffer().len()
    }

    fn position(&self, sequence: u32) -> i64 {
        self.next + i64::from(sequence.wrapping_sub(self.origin).wrapping_sub(self.next as u32) as i32)
    }

    fn add(&mut self, at: Moment, sequence: u32, bytes: &[u8], found: &mut Findings) {
        self.last = at;
        // RFC 8446 §5.1: a record begins with its type and a version.
        if self.protocol == Protocol::Unknown && matches!(bytes, [20..=23, 3, 0..=4, _, _, ..]) {
            self.protocol = Protocol::Tls;
        }
        let mut start = self.position(sequence);
        if start < 0
            && self.protocol == Protocol::Unknown
            && self.framer.buffer().len() as i64 == self.next
            && self.early.is_empty()
        {
            // With no handshake in the capture, the first segment seen was not the first one sent.
            let later = self.framer.buffer().to_vec();
            *self = Self { last: at, ..Self::new(self.hop, sequence) };
            self.hold(at, -start, later);
            start = 0;
        }
        if start > self.next {
            self.hold(at, start, bytes.to_vec());
        } else {
            self.append(at, start, bytes, found);
            self.release(Some(at), found);
        }
        let overdue = |(_, (since, _)): (&i64, &(Moment, Vec<u8>))| at.time > since.time + GAP_TIMEOUT;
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
        (self.next, self.framer, self.in_sync) = (start, Framer::new(MAX_MESSAGE), false);
        self.release(None, found);
        self.warn(at.frame, format_args!("lacks {missing} bytes; reading resumes at the next start line"), found);
    }

    fn append(&mut self, at: Moment, start: i64, bytes: &[u8], found: &mut Findings) {
        let Some(new) = bytes.get((self.next - start) as usize..) else { return };
        self.next += new.len() as i64;
        self.framer.buffer().extend_from_slice(new);
        let before = self.framer.buffer().len();
        while self.is_at_sip() {
            match self.framer.next_frame() {
                None => break,
                Some(Frame::Ping) => {}
                Some(Frame::Message(bytes)) => self.deliver(at, bytes, found),
                Some(Frame::Broken(head)) => {
                    self.deliver(at, head, found);
                    self.in_sync = false;
                }
            }
        }
        if self.protocol == Protocol::Hep {
            self.cut_hep(at, found);
        }
        // A small remainder must not keep a large allocation alive.
        let buffer = self.framer.buffer();
        if buffer.len() < before {
            *buffer = BytesMut::from(&buffer[..]);
        }
    }

    /// Whether the framer is at or in a message, once what precedes the next start line is dropped.
    fn is_at_sip(&mut self) -> bool {
        if self.protocol == Protocol::Hep {
            return false;
        }
        if self.in_sync && self.framer.is_mid_message() {
            return true;
        }
        let buffer = self.framer.buffer();
        let start = if self.in_sync { Some(0) } else { start_line::find_start(buffer) };
        // The SIP in HEP is not this stream's own. A capture may begin within a packet of it.
        let before = start.map_or(buffer.len(), |start| buffer.len().min(start + HEP_SIGNATURE));
        if !self.hop.exported && find_hep(&buffer[..before]).is_some() {
            self.protocol = Protocol::Hep;
            return false;
        }
        buffer.advance(start.unwrap_or(buffer.len().saturating_sub(start_line::MAX_LINE)));
        self.in_sync = start.is_some();
        if self.in_sync {
            self.protocol = Protocol::Sip;
        }
        self.in_sync
    }

    fn cut_hep(&mut self, at: Moment, found: &mut Findings) {
        let buffer = self.framer.buffer();
        loop {
            buffer.advance(find_hep(buffer).unwrap_or(buffer.len().saturating_sub(HEP_SIGNATURE)));
            let Some(length) = hep_length(buffer).filter(|length| *length <= buffer.len()) else { return };
            found.streamed_hep.push((at, buffer.split_to(length).freeze()));
        }
    }

    /// A Content-Length that was too small leaves the rest of its body in front of the next message.
    fn deliver(&self, at: Moment, bytes: Bytes, found: &mut Findings) {
        let begins_well = bytes.first().is_some_and(u8::is_ascii_alphabetic) && start_line::is_sip(&bytes);
        let start = if begins_well { Some(0) } else { start_line::find_start(&bytes) };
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
            self.warn(self.last.frame, format_args!("ends within a message"), found);
        }
    }

    fn warn(&self, frame: u64, what: std::fmt::Arguments<'_>, found: &mut Findings) {
        if matches!(self.protocol, Protocol::Sip | Protocol::Hep) {
            let Hop { source, destination, .. } = self.hop;
            found.summary.warn(format!("frame {frame}: the TCP stream from {source} to {destination} {what}"));
        }
    }
}
