//! The messages that have been read and not yet served, and what there is no time for.
//!
//! A full socket buffer loses emergencies like anything else. So sockets are read as fast as
//! messages come, and the queue stands here, where we can choose. `docs/reference/overload.md` has the rules.

mod classify;
mod lanes;

use crate::body::may_claim_priority;
use crate::runtime::transport::Received;
use crate::sip::flow::Flow;
use crate::support::{Counter, Map};
use bytes::Bytes;
use classify::{Classification, Kind};
use lanes::{Lanes, Source};
use std::hash::Hash;
use std::time::{Duration, Instant};

/// A burst, or a slow spell of the machine, may make a queue stand this long before new requests are
/// refused. A steep overload would by then have let in seconds of work, so its length is bounded too.
const BURST_TIME: Duration = Duration::from_millis(250);
const BURST_MESSAGES: usize = 12_000;
/// While an overload is fresh, a queue may stand only this long, and senders are held to their shares.
const STANDING_TIME: Duration = Duration::from_millis(15);
const FRESH_TIME: Duration = Duration::from_secs(1);
/// How many ordinary requests one sender may have waiting, and how many of each other kind.
const ORDINARY_SHARE: usize = 64;
const OTHER_SHARE: usize = 1024;
/// A user who has this many ordinary requests waiting is held to its share, before its lane is so long that all are shed.
const BURST_SHARE: usize = 2048;
/// A lane takes a datagram only while it holds less than is still free, so no source can fill all.
const DATAGRAM_BYTES: usize = 32 << 20;
/// With this much waiting from connections, they are not read.
const STREAM_BYTES: usize = 16 << 20;
const STRANGERS_BYTES: usize = 4 << 20;
const OVERHEAD_BYTES: usize = 256;
/// How many overloaded sources, and greedy senders, are remembered. A full table is emptied, and fills again if need be.
const MAX_OVERLOADS: usize = 16_384;

#[derive(Debug, Default)]
pub(super) struct Intake {
    lanes: Lanes<Waiting>,
    /// How many of the requests that wait have each digest.
    digests: Counter<Digest>,
    hasher: ahash::RandomState,
    datagram_bytes: usize,
    stream_bytes: usize,
    /// When each source, and when all together, last sent too much.
    overloads: Map<Source, Instant>,
    common_overload: Option<Instant>,
    /// When each sender last exceeded a share.
    excesses: Map<Digest, Instant>,
    /// Whether datagrams come faster than they can even be refused, and when they last did.
    is_swamped: bool,
    last_swamped: Option<Instant>,
}

/// A digest of a sender and a kind of request, or of a whole request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Digest(u64);

impl Digest {
    fn with(self, kind: Kind) -> Self {
        Self(self.0.wrapping_add(kind as u64))
    }
}

#[derive(Debug)]
pub(super) struct Waiting {
    pub flow: Flow,
    pub received: Received,
    pub admission: Admission,
}

#[derive(Debug, Default)]
pub(super) struct Admission {
    /// Whether it is to be served only if it proves to be a priority request.
    pub is_behind: bool,
    may_wait: bool,
    /// That of its sender alone.
    sender: Option<Digest>,
    /// That of its sender and kind, and its own.
    digests: [Option<Digest>; 2],
}

/// Why a message was not taken in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Exclusion {
    /// It is a new request, and there is no time for it.
    Surplus,
    /// Likewise, unless it proves to be a priority request.
    Doubtful,
    /// It is the ACK of a refusal, or a copy of a request that is waiting.
    Spent,
    /// There is no room for it, or not even the time to refuse it.
    Flood,
}

impl Intake {
    pub fn push(
        &mut self,
        now: Instant,
        flow: Flow,
        is_known: bool,
        is_partner: impl Fn(&[u8]) -> bool,
        received: Received,
    ) -> Result<(), (Exclusion, Bytes)> {
        let source = is_known.then_some((flow.transport, flow.remote));
        let (size, admission, received) = match received {
            Received::Message(bytes) => match self.admit(now, flow, source, is_partner, &bytes) {
                Ok(admission) => (bytes.len(), admission, Received::Message(bytes)),
                Err(exclusion) => return Err((exclusion, bytes)),
            },
            Received::Undeliverable(ref transmit) => (transmit.bytes().len(), Admission::default(), received),
            Received::Certificate(_) | Received::End(_) => {
                self.lanes.advance(source, |_| true);
                (0, Admission::default(), received)
            }
        };
        for digest in admission.digests.iter().flatten() {
            self.digests.add(*digest);
        }
        *self.total(flow) += OVERHEAD_BYTES + size;
        let may_wait = admission.may_wait;
        self.lanes.push(now, source, Waiting { flow, received, admission }, OVERHEAD_BYTES + size, may_wait);
        Ok(())
    }

    pub fn pop(&mut self, now: Instant) -> Option<Waiting> {
        let (waiting, size) = self.lanes.pop(now)?;
        *self.total(waiting.flow) -= size;
        for digest in waiting.admission.digests.iter().flatten() {
            self.digests.remove(digest);
        }
        Some(waiting)
    }

    /// Says whether the last turn has left datagrams in a socket.
    pub fn set_swamped(&mut self, now: Instant, is_swamped: bool) {
        self.is_swamped = is_swamped;
        self.last_swamped = is_swamped.then_some(now).or(self.last_swamped);
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.is_empty()
    }

    pub fn has_room_for_streams(&self) -> bool {
        self.stream_bytes < STREAM_BYTES
    }

    fn admit(
        &mut self,
        now: Instant,
        flow: Flow,
        source: Source,
        is_partner: impl Fn(&[u8]) -> bool,
        message: &[u8],
    ) -> Result<Admission, Exclusion> {
        if self.lanes.is_short(source) {
            return Ok(Admission::default());
        }
        let (Classification { kind, sender }, is_datagram) =
            (Classification::of(message), !flow.transport.is_reliable());
        let is_new = matches!(kind, Kind::Ordinary | Kind::Probe | Kind::Urgent);
        // A retransmission must not be refused while the request itself waits to be served.
        let copy = (is_new && is_datagram).then(|| Digest(self.hasher.hash_one(message)));
        if kind == Kind::Spent || copy.is_some_and(|copy| self.digests.get(&copy) > 0) {
            return Err(Exclusion::Spent);
        }
        // A partner speaks for many, and a call to all of them is no flood.
        let may_be_flood = || kind == Kind::Ordinary && sender.is_some_and(|sender| !is_partner(sender));
        let sender = sender.map(|sender| Digest(self.hasher.hash_one((source, sender))));
        let share = sender.map(|sender| sender.with(kind));
        if let Some(share) = share.filter(|share| self.digests.get(share) >= BURST_SHARE && may_be_flood()) {
            remember(&mut self.excesses, share, now);
        }
        let exceeds_share = share.is_some_and(|share| self.exceeds_share(now, source, share, kind));
        let is_behind = is_new && self.is_behind(now, source);
        let goes_unanswered = is_datagram && (self.is_swamped || (exceeds_share && is_fresh(self.last_swamped, now)));
        match kind {
            Kind::Ordinary if exceeds_share || is_behind => {
                Err(if goes_unanswered { Exclusion::Flood } else { Exclusion::Surplus })
            }
            Kind::Probe | Kind::Urgent if exceeds_share => {
                Err(if goes_unanswered { Exclusion::Flood } else { Exclusion::Doubtful })
            }
            Kind::Sequel | Kind::Retraction if exceeds_share && is_datagram => Err(Exclusion::Flood),
            _ if !self.has_room(source, is_datagram, kind) => Err(Exclusion::Flood),
            _ => {
                let is_upgrade = kind == Kind::Sequel && may_claim_priority(message);
                self.keep_order(source, sender, if is_upgrade { Kind::Urgent } else { kind });
                // In the strangers' lane a client may be registering, and nothing can be urgent.
                let may_wait = source.is_none() || matches!(kind, Kind::Ordinary | Kind::Probe | Kind::Retraction);
                Ok(Admission { is_behind, may_wait, sender, digests: [share, copy] })
            }
        }
    }

    /// An alert must not overtake its sender's log-on, or the cancellation of an earlier alert, nor a call the leaving of
    /// the last one. If it names no sender, it overtakes nothing.
    fn keep_order(&mut self, source: Source, sender: Option<Digest>, kind: Kind) {
        let has_waiting = |kind: Kind| sender.is_none_or(|sender| self.digests.get(&sender.with(kind)) > 0);
        let would_overtake = match kind {
            Kind::Urgent => has_waiting(Kind::Ordinary) || has_waiting(Kind::Retraction),
            Kind::Sequel => has_waiting(Kind::Retraction),
            _ => false,
        };
        if would_overtake && source.is_some() {
            self.lanes.advance(source, |waiting| waiting.admission.sender.zip(sender).is_none_or(|(a, b)| a == b));
        }
    }

    /// Shares keep one radio from crowding out the others behind the same core.
    fn exceeds_share(&mut self, now: Instant, source: Source, sender: Digest, kind: Kind) -> bool {
        let share = if kind == Kind::Ordinary { ORDINARY_SHARE } else { OTHER_SHARE };
        let is_held = || is_fresh(self.excesses.get(&sender).max(self.overloads.get(&source)).copied(), now);
        let exceeds_share = self.digests.get(&sender) >= share && is_held();
        if exceeds_share {
            remember(&mut self.excesses, sender, now);
        }
        exceeds_share
    }

    /// Whether a source has sent more than there is time for, by itself or with many others.
    fn is_behind(&mut self, now: Instant, source: Source) -> bool {
        let patience = |last: Option<Instant>| if is_fresh(last, now) { STANDING_TIME } else { BURST_TIME };
        let alone = self.lanes.wait_of(now, source) >= patience(self.overloads.get(&source).copied())
            || self.lanes.len(source) >= BURST_MESSAGES;
        let together = self.lanes.common_wait(now) >= patience(self.common_overload);
        if alone {
            remember(&mut self.overloads, source, now);
        }
        self.common_overload = together.then_some(now).or(self.common_overload);
        alone || together
    }

    /// What may be a priority request can have the room that its lane must otherwise leave free.
    fn has_room(&self, source: Source, is_datagram: bool, kind: Kind) -> bool {
        let held = self.lanes.bytes(source);
        let is_within_pool = self.datagram_bytes + if kind == Kind::Urgent { 0 } else { held } < DATAGRAM_BYTES;
        (source.is_some() || held < STRANGERS_BYTES) && (!is_datagram || is_within_pool)
    }

    fn total(&mut self, flow: Flow) -> &mut usize {
        if flow.transport.is_reliable() { &mut self.stream_bytes } else { &mut self.datagram_bytes }
    }
}

/// Whether a message seems to be a request that would begin something.
pub(super) fn is_new_request(message: &[u8]) -> bool {
    matches!(Classification::of(message).kind, Kind::Ordinary | Kind::Urgent)
}

fn remember<K: Eq + Hash>(events: &mut Map<K, Instant>, key: K, now: Instant) {
    if events.len() == MAX_OVERLOADS {
        events.clear();
    }
    events.insert(key, now);
}

fn is_fresh(event: Option<Instant>, now: Instant) -> bool {
    event.is_some_and(|event| now - event < FRESH_TIME)
}

#[cfg(test)]
mod tests;
