//! Puts each message in its flow, in one pass and in bounded memory.

use super::parties::{Parties, Peer};
use super::problems::{Late, Problem, Watch};
use super::ties::{Claims, Ties};
use crate::capture::floor_label;
use crate::capture::read::{FloorSeen, Hop, Keys, Moment, Seen};
use crate::capture::reading::Reading;
use crate::capture::recent::{Digest, Recent, digest};
use crate::capture::text::line;
use std::sync::Arc;

/// A Call-ID that is silent while this many others pass may be forgotten, and begins a new flow.
const MAX_LEGS: usize = 100_000;

/// The number of a flow, counted from 1 in the order of their first messages.
pub(in crate::capture) type FlowId = usize;

/// What is known of one message. Its text is safe to print.
#[derive(Debug)]
pub(in crate::capture) struct Row {
    /// Counts messages, of which one frame can hold several.
    pub index: u64,
    pub at: Moment,
    pub hop: Hop,
    pub flow: FlowId,
    pub label: String,
    pub problems: Vec<Problem>,
    /// Who sent it to whom, if its leg is MCPTT.
    pub parties: Option<(Arc<str>, Arc<str>)>,
    /// Whether it repeats, on another hop, the request that began its leg.
    pub relayed: bool,
}

/// The messages that share a Call-ID.
#[derive(Debug)]
struct Leg {
    flow: FlowId,
    /// The From tag and CSeq number of its first request, and the branch.
    initiator: Digest,
    sequence: Option<u32>,
    branch: Digest,
    peer: Option<Peer>,
    claims: Claims,
    /// Where the peer takes floor control, and where the server does.
    floor: [Option<Digest>; 2],
}

#[derive(Debug)]
pub(in crate::capture) struct Tracker {
    legs: Recent<Leg>,
    /// The flow and the peer behind each such pair of addresses.
    floors: Recent<(FlowId, Arc<str>)>,
    parties: Parties,
    ties: Ties,
    watch: Watch,
    server: Arc<str>,
    messages: u64,
}

impl Tracker {
    pub fn new() -> Self {
        let (parties, ties, watch) = (Parties::new(), Ties::new(), Watch::new());
        let (legs, floors) = (Recent::new(MAX_LEGS), Recent::new(MAX_LEGS));
        Self { legs, floors, parties, ties, watch, server: "server".into(), messages: 0 }
    }

    pub fn observe(&mut self, seen: &Seen, reading: Option<&Reading<'_>>) -> Row {
        let (keys, now) = (seen.keys(), seen.at.time);
        // Messages too faulty to have a Call-ID are kept together by where they went.
        let key = if keys.call_id.is_empty() { digest(seen.hop) } else { digest(keys.call_id) };
        let initial = reading.filter(|reading| keys.is_initial() && reading.is_mcptt());
        let origin = initial.map(|reading| self.parties.origin(reading));
        let leg = self.legs.get_or(key, || {
            let (flow, claims) = match initial.zip(origin.as_ref()) {
                Some((reading, origin)) => self.ties.join(reading, origin, now),
                None => (self.ties.new_flow(), Claims::default()),
            };
            let (initiator, branch) = (digest(keys.from_tag), digest(keys.branch));
            Leg { flow, initiator, sequence: keys.sequence, branch, peer: None, claims, floor: [None; 2] }
        });
        if let Some(origin) = origin.filter(|_| leg.peer.is_none()) {
            leg.peer = Some(origin.peer);
        }
        if let Some(reading) = reading.filter(|_| leg.peer.is_some()) {
            self.ties.follow(leg.flow, &mut leg.claims, reading, &keys, leg.sequence == keys.sequence, now);
        }

        let (index, flow) = (self.messages, leg.flow);
        self.messages += 1;
        let by_initiator = (digest(keys.from_tag) == leg.initiator) == keys.status.is_none();
        let parties = leg.peer.as_ref().map(|peer| match peer.initiates == by_initiator {
            true => (peer.name.clone(), self.server.clone()),
            false => (self.server.clone(), peer.name.clone()),
        });
        if let Some((peer, address)) = leg.peer.as_ref().zip(reading.and_then(|reading| reading.floor)) {
            leg.floor[usize::from(peer.initiates != by_initiator)] = Some(digest(address));
            if let [Some(theirs), Some(ours)] = leg.floor {
                self.floors.insert(digest((theirs, ours)), (flow, peer.name.clone()));
            }
        }
        Row {
            index,
            at: seen.at,
            hop: seen.hop,
            flow,
            label: reading.map_or_else(|| first_word(seen), Reading::label),
            problems: self.watch.observe(index, flow, seen, &keys, reading),
            parties,
            relayed: is_relayed(leg, &keys),
        }
    }

    /// Gives `None` unless the addresses are those that some leg has negotiated. The row has the
    /// index of the next SIP message.
    pub fn observe_floor(&mut self, seen: &FloorSeen) -> Option<Row> {
        let [source, destination] = [seen.hop.source, seen.hop.destination].map(digest);
        let (flow, parties) = match self.floors.get(digest((source, destination))).cloned() {
            Some((flow, peer)) => (flow, (peer, self.server.clone())),
            None => {
                let (flow, peer) = self.floors.get(digest((destination, source)))?.clone();
                (flow, (self.server.clone(), peer))
            }
        };
        let (index, label, parties) = (self.messages, floor_label(&seen.packet), Some(parties));
        Some(Row { index, at: seen.at, hop: seen.hop, flow, label, problems: Vec::new(), parties, relayed: false })
    }

    /// The MCPTT ID that an IMS identity has been seen to stand for.
    pub fn user_at(&mut self, identity: &str) -> Option<Arc<str>> {
        self.parties.user_at(identity)
    }

    /// A problem of an earlier message that has now come to light.
    pub fn next_late(&mut self) -> Option<Late> {
        self.watch.next_late()
    }

    /// Messages before this index will have no more problems.
    pub fn settled(&self) -> u64 {
        self.watch.oldest().unwrap_or(self.messages)
    }

    /// Whatever is still awaited will not come.
    pub fn finish(&mut self) {
        self.watch.finish();
    }
}

fn is_relayed(leg: &Leg, keys: &Keys<'_>) -> bool {
    keys.is_initial() && leg.sequence == keys.sequence && leg.branch != digest(keys.branch)
}

fn first_word(seen: &Seen) -> String {
    let word = seen.bytes.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    line(String::from_utf8_lossy(word))
}
