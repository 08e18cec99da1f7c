//! What all transactions share: the settings, the time, randomness and the way out.

use super::Tally;
use super::timing::{Clock, Timing};
use crate::sip::MessageLimits;
use crate::sip::flow::{Endpoint, Flow, Lookup, Path, Transmit, Transport};
use crate::support::{Random, Text, Token};
use siphasher::sip128::{Hasher128, SipHasher13};
use std::collections::VecDeque;
use std::hash::Hash;
use std::time::Instant;

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    /// Our host name: `term-ioi`, and `sent-by` for a listener on a wildcard address.
    pub host: String,
    pub listen: Vec<Endpoint>,
    /// The listeners on which we are the edge of the network, and a peer is reached only by its own flow.
    pub clients: Vec<Endpoint>,
    /// The `sent-by` of a host behind NAT.
    pub advertise: Option<(String, Option<u16>)>,
    /// A larger request tries TCP first.
    pub udp_max: usize,
    pub timing: Timing,
    pub udp_message: MessageLimits,
    pub tcp_message: MessageLimits,
    /// With this many transactions of either kind, the layer counts as overloaded.
    pub max_transactions: usize,
    /// Of server transactions, for one asserted identity.
    pub max_per_sender: usize,
}

impl Settings {
    pub fn is_client_flow(&self, flow: Flow) -> bool {
        self.clients.contains(&Endpoint::new(flow.transport, flow.local))
    }
}

/// The hard limit. What lies above `limit` is kept for work in progress and emergencies.
pub(super) fn ceiling(limit: usize) -> usize {
    limit.saturating_add(limit / 4).saturating_add(16)
}

#[derive(Debug)]
pub(crate) enum Output {
    Transmit(Transmit),
    Lookup(Lookup),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Digest(u64, u64);

#[derive(Debug)]
pub(super) struct Wire {
    pub settings: Settings,
    pub now: Instant,
    pub random: Random,
    pub outputs: VecDeque<Output>,
    pub tally: Tally,
    hasher: SipHasher13,
}

impl Wire {
    pub fn new(settings: Settings, now: Instant, mut random: Random) -> Self {
        let hasher = SipHasher13::new_with_keys(random.token().0, random.token().0);
        Self { settings, now, random, outputs: VecDeque::new(), tally: Tally::default(), hasher }
    }

    pub fn send(&mut self, transmit: Transmit) {
        if !transmit.bytes.is_empty() {
            self.outputs.push_back(Output::Transmit(transmit));
        }
    }

    pub fn clock(&self, transport: Transport) -> Clock {
        Clock { now: self.now, timing: self.settings.timing, transport }
    }

    /// The way back to a sender whose Via has this `port`.
    pub fn way_back(&self, flow: Flow, port: Option<u16>) -> Path {
        match port.filter(|port| *port != 0) {
            _ if self.settings.is_client_flow(flow) => Path::pinned(flow),
            Some(listening_port) => Path { flow, listening_port },
            None => Path { flow, listening_port: flow.transport.default_port() },
        }
    }

    /// How peers reach a listener, as a host and a port.
    pub fn append_address(&self, flow: Flow, out: &mut String) {
        let port = flow.local.port();
        match &self.settings.advertise {
            Some((host, Some(other))) if !self.settings.is_client_flow(flow) => (host, ":", *other).append_to(out),
            Some((host, _)) => (host, ":", port).append_to(out),
            None if flow.local.ip().is_unspecified() => (&self.settings.host, ":", port).append_to(out),
            None => flow.local.append_to(out),
        }
    }

    /// Keeps a client's later requests on its flow, for it may be unable to resolve our Contact.
    pub fn record_route(&self, flow: Flow) -> String {
        let mut route = String::from("<sip:");
        self.append_address(flow, &mut route);
        route + &format!(";transport={};lr>", flow.transport)
    }

    /// An upper bound on the bytes that our Via adds to a request.
    pub fn via_allowance(&self) -> usize {
        56 + self.settings.advertise.as_ref().map_or(&self.settings.host, |(host, _)| host).len().max(41)
    }

    /// A keyed 128-bit digest. It stands in for the text in tables: a peer cannot make two collide.
    pub fn digest(&self, value: &impl Hash) -> Digest {
        let mut hasher = self.hasher;
        value.hash(&mut hasher);
        let (low, high) = hasher.finish128().as_u64();
        Digest(low, high)
    }

    /// A token that is unguessable, yet the same for the same value.
    pub fn token_for(&self, value: &impl Hash) -> Token {
        Token(self.digest(value).0)
    }
}
