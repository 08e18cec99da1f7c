//! What the core has sent, until the capture shows its counterpart.

use super::compare::normalised;
use crate::capture::read::{Captured, Moment};
use crate::capture::trace::FlowId;
use crate::sip::flow::Transmit;
use crate::sip::{Message, Method, Name};
use crate::support::recent::{Digest, digest};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

/// What made the core act: a recorded message, or a timer after it.
#[derive(Debug, Clone, Default)]
pub(super) struct Cause {
    pub at: Moment,
    pub flow: FlowId,
    pub reasons: Arc<[String]>,
}

#[derive(Debug)]
pub(super) struct Sent {
    /// Counts the core's messages.
    pub serial: u64,
    pub cause: Cause,
    pub transmit: Transmit,
    pub message: Message,
    /// What it shares with a counterpart that is the same, and with any counterpart.
    keys: [Digest; 2],
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Match {
    Same,
    Corresponding,
}

#[derive(Debug)]
pub(super) struct Outbox {
    sent: BTreeMap<u64, Sent>,
    index: BTreeSet<(Digest, u64)>,
    serial: u64,
    bytes: usize,
    media_ports: RangeInclusive<u16>,
}

impl Outbox {
    pub fn new(media_ports: RangeInclusive<u16>) -> Self {
        Self { sent: BTreeMap::new(), index: BTreeSet::new(), serial: 0, bytes: 0, media_ports }
    }

    pub fn normalised(&self, message: &Message) -> Vec<String> {
        normalised(message, &self.media_ports)
    }

    pub fn add(&mut self, cause: Cause, transmit: Transmit, message: Message) {
        let keys = self.keys(&message, message.header(Name::CallId).unwrap_or_default());
        self.serial += 1;
        self.bytes += transmit.bytes().len();
        self.index.extend(keys.map(|key| (key, self.serial)));
        self.sent.insert(self.serial, Sent { serial: self.serial, cause, transmit, message, keys });
    }

    /// What to look for a recorded message by. `call_id` is the core's for its leg.
    pub fn keys(&self, message: &Message, call_id: &str) -> [Digest; 2] {
        let cseq = message.cseq().ok();
        let to = message.address(Name::To).ok();
        let place = match message.code() {
            Some(code) => {
                let branch = message.via().ok().and_then(|via| via.branch());
                digest((call_id, cseq.map(|cseq| (cseq.number(), cseq.method())), branch, code.min(200)))
            }
            None if to.as_ref().is_some_and(|to| to.tag().is_some()) || message.method() == Some(Method::Cancel) => {
                digest((call_id, message.method()))
            }
            // Its Call-ID is new, so only its recipient places it.
            None => digest((message.method(), to.map(|to| to.uri().base()))),
        };
        [digest((place, self.normalised(message))), place]
    }

    /// The oldest counterpart, or of several devices the one at the same address.
    pub fn take(&mut self, keys: [Digest; 2], how: Match, recorded: &Captured) -> Option<Sent> {
        let key = keys[how as usize];
        let serials = || self.index.range((key, 0)..=(key, u64::MAX)).map(|(_, serial)| *serial);
        let same_way = serials().take(64).find(|serial| self.sent[serial].goes_to(recorded.hop.destination));
        self.remove(same_way.or(serials().next())?)
    }

    /// The requests that would have gone over a connection to this address.
    pub fn take_connecting(&mut self, to: SocketAddr) -> Vec<Sent> {
        let connects = |sent: &&Sent| {
            sent.transmit.flow().transport.is_reliable()
                && sent.transmit.connect_to() == to
                && sent.message.method().is_some()
        };
        let serials: Vec<u64> = self.sent.values().rev().take(1024).filter(connects).map(|sent| sent.serial).collect();
        serials.into_iter().rev().filter_map(|serial| self.remove(serial)).collect()
    }

    /// The oldest, if `is_due` says so of it and of the bytes that are held.
    pub fn take_oldest(&mut self, is_due: impl FnOnce(&Sent, usize) -> bool) -> Option<Sent> {
        let serial = self.sent.values().next().filter(|sent| is_due(sent, self.bytes))?.serial;
        self.remove(serial)
    }

    fn remove(&mut self, serial: u64) -> Option<Sent> {
        let sent = self.sent.remove(&serial)?;
        self.bytes -= sent.transmit.bytes().len();
        self.index.remove(&(sent.keys[0], serial));
        self.index.remove(&(sent.keys[1], serial));
        Some(sent)
    }
}

impl Sent {
    /// The core does not know whether a connection is still open, so either address will do.
    pub fn goes_to(&self, address: SocketAddr) -> bool {
        self.transmit.flow().remote == address || self.transmit.connect_to() == address
    }
}
