//! Where the layers put what they find.

use super::hop::{Hop, Moment};
use super::message::Captured;
use super::summary::Summary;
use super::unread::UnreadCounts;
use crate::media::call_control::CallControl;
use crate::media::floor::Packet;
use crate::media::multicast::Control;
use crate::support::recent::{Recent, digest};
use bytes::Bytes;
use std::net::SocketAddr;

/// How many messages may pass between one and its exported copy.
const MAX_REMEMBERED: usize = 10_000;
/// A copy has the length and this much of the start of its original. Further on, tokens may be overwritten.
const COMPARED: usize = 256;

#[derive(Debug)]
pub(in crate::capture) enum Event {
    Message(Box<Captured>),
    Floor(Box<CapturedFloor>),
    /// A packet that steers the listeners of a multicast bearer.
    Bearer(Moment, Hop, Box<Control>),
    /// A Connect, a Disconnect or the Acknowledgement of either.
    CallControl(Box<CapturedFloor<CallControl>>),
    /// RTP is passing, with this header.
    Speech(Moment, Hop, [u8; 12]),
    /// The header of any other RTCP packet than floor control.
    Rtcp(Moment, Hop, [u8; 8]),
    /// This address refused a TCP connection.
    Refused(SocketAddr),
    /// One end has closed or reset a connection that carried SIP.
    Closed(Moment, Hop),
}

#[derive(Debug)]
pub(in crate::capture) struct CapturedFloor<P = Packet> {
    pub at: Moment,
    pub hop: Hop,
    pub packet: P,
    pub bytes: Bytes,
}

#[derive(Debug)]
pub(super) struct Findings {
    pub events: Vec<Event>,
    pub batch_bytes: usize,
    pub summary: Summary,
    pub unread: UnreadCounts,
    /// Packets that have been cut from TCP streams, and are yet to be decoded.
    pub streamed_hep: Vec<(Moment, Bytes)>,
    /// Whether each message was first seen as an export.
    first_exported: Recent<bool>,
    exports: Recent<()>,
}

impl Default for Findings {
    fn default() -> Self {
        let (events, batch_bytes, summary, unread, streamed_hep) = Default::default();
        let (first_exported, exports) = (Recent::new(MAX_REMEMBERED), Recent::new(MAX_REMEMBERED));
        Self { events, batch_bytes, summary, unread, streamed_hep, first_exported, exports }
    }
}

impl Findings {
    pub fn message(&mut self, at: Moment, hop: Hop, bytes: Bytes) {
        // A capture at a server that sends HEP has each message in both forms.
        let start = digest((bytes.len(), &bytes[..bytes.len().min(COMPARED)]));
        if *self.first_exported.get_or(start, || hop.exported) != hop.exported {
            return;
        }
        // Wireshark exports a message once from TLS, and again from SIP.
        if hop.exported && !self.exports.insert(digest((hop, at.time, &bytes)), ()) {
            return;
        }
        self.batch_bytes += bytes.len();
        self.summary.messages += 1;
        self.summary.start.get_or_insert(at.time);
        self.events.push(Event::Message(Box::new(Captured::new(at, hop, bytes))));
    }
}
