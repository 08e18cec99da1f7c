//! What all transactions share: the settings, the time, randomness and the way out.

use super::Tally;
use super::timing::{Clock, Timing};
use crate::sip::MessageLimits;
use crate::sip::flow::{Endpoint, Lookup, Transmit, Transport};
use crate::support::{Random, Token};
use siphasher::sip128::{Hasher128, SipHasher13};
use std::collections::VecDeque;
use std::hash::Hash;
use std::time::Instant;

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    /// Our host name: `term-ioi`, and `sent-by` for a listener on a wildcard address.
    pub host: String,
    pub listen: Vec<Endpoint>,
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
