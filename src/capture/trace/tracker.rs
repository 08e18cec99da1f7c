//! Puts each message in its flow, in one pass and in bounded memory.

use super::correlation::{Correlator, FlowId, LegKeys};
use super::parties::{Parties, Peer};
use super::problems::{LateProblem, Problem, ProblemFinder};
use crate::capture::bearer::control_label;
use crate::capture::call_control::call_control_label;
use crate::capture::content::Content;
use crate::capture::floor::floor_label;
use crate::capture::read::{Captured, CapturedFloor, Hop, Moment};
use crate::capture::text::line;
use crate::media::call_control::CallControl;
use crate::media::multicast::Control;
use crate::support::recent::{Digest, Recent, digest};
use std::sync::Arc;
use std::time::Duration;

/// A Call-ID that is silent while this many others pass may be forgotten, and begins a new flow.
const MAX_LEGS: usize = 100_000;
/// The name of the party at the other end of every MCPTT leg.
pub(super) const SERVER: &str = "server";
/// That of all who listen to a multicast address.
const MULTICAST: &str = "multicast";
/// A bearer's packet that comes again within this time is a repeat.
const REPEAT_TIME: Duration = Duration::from_secs(2);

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
    /// Whether it comes from the side that began its leg.
    pub by_initiator: bool,
}

/// The messages that share a Call-ID.
#[derive(Debug)]
struct Leg {
    flow: FlowId,
    /// The From tag and CSeq number of its first request.
    initiator: Digest,
    sequence: Option<u32>,
    peer: Option<Peer>,
    leg_keys: LegKeys,
    /// Where the peer takes floor control, and where the server does.
    floor: [Option<Digest>; 2],
}

#[derive(Debug)]
pub(in crate::capture) struct Tracker {
    legs: Recent<Leg>,
    /// The flow and the peer behind each such pair of addresses.
    floors: Recent<(FlowId, Arc<str>)>,
    /// The flow of each address at which the server takes floor control.
    calls: Recent<FlowId>,
    /// When each of the bearers' packets was last seen.
    controls: Recent<Duration>,
    /// Where the pair is that of a pre-established session, the flow of the call that it carries.
    carried: Recent<FlowId>,
    parties: Parties,
    correlator: Correlator,
    problems: ProblemFinder,
    server: Arc<str>,
    messages: u64,
}

impl Tracker {
    pub fn new() -> Self {
        let (parties, correlator, problems) = (Parties::new(), Correlator::new(), ProblemFinder::new());
        let (legs, floors) = (Recent::new(MAX_LEGS), Recent::new(MAX_LEGS));
        let (calls, controls) = (Recent::new(MAX_LEGS), Recent::new(MAX_LEGS));
        let carried = Recent::new(MAX_LEGS);
        Self {
            legs,
            floors,
            calls,
            controls,
            carried,
            parties,
            correlator,
            problems,
            server: SERVER.into(),
            messages: 0,
        }
    }

    pub fn observe(&mut self, captured: &Captured, content: Option<&Content<'_>>) -> Row {
        let (keys, now) = (captured.keys(), captured.at.time);
        // Messages too faulty to have a Call-ID are kept together by where they went.
        let key = if keys.call_id.is_empty() { digest(captured.hop) } else { digest(keys.call_id) };
        let initial = content.filter(|content| keys.is_initial() && content.is_mcptt());
        if let Some(content) = content.filter(|_| keys.method == "REGISTER") {
            self.parties.follow_registration(captured.hop, keys.status, content);
        }
        let origin = initial.map(|content| self.parties.origin(captured.hop, content));
        let leg = self.legs.get_or(key, || {
            let (flow, leg_keys) = match initial.zip(origin.as_ref()) {
                Some((content, origin)) => self.correlator.join(content, origin, now),
                None => (self.correlator.new_flow(), LegKeys::default()),
            };
            let initiator = digest(keys.from_tag);
            Leg { flow, initiator, sequence: keys.sequence, peer: None, leg_keys, floor: [None; 2] }
        });
        if let Some(origin) = origin.filter(|_| leg.peer.is_none()) {
            leg.peer = Some(origin.peer);
        }
        if let Some(content) = content.filter(|_| leg.peer.is_some()) {
            self.correlator.follow(leg.flow, &mut leg.leg_keys, content, &keys, leg.sequence == keys.sequence, now);
        }

        let (index, flow) = (self.messages, leg.flow);
        self.messages += 1;
        let by_initiator = (digest(keys.from_tag) == leg.initiator) == keys.status.is_none();
        let parties = leg.peer.as_ref().map(|peer| match peer.initiates == by_initiator {
            true => (peer.name.clone(), self.server.clone()),
            false => (self.server.clone(), peer.name.clone()),
        });
        if let Some((peer, address)) = leg.peer.as_ref().zip(content.and_then(|content| content.floor)) {
            leg.floor[usize::from(peer.initiates != by_initiator)] = Some(digest(address));
            if let [Some(theirs), Some(ours)] = leg.floor {
                let pair = digest((theirs, ours));
                if self.floors.get(pair).is_none_or(|(known, _)| *known != flow) {
                    self.carried.remove(pair);
                }
                self.floors.insert(pair, (flow, peer.name.clone()));
                self.calls.insert(ours, flow);
            }
        }
        Row {
            index,
            at: captured.at,
            hop: captured.hop,
            flow,
            label: content.map_or_else(|| first_word(captured), Content::label),
            problems: self.problems.observe(index, flow, captured, &keys, content),
            parties,
            by_initiator,
        }
    }

    /// Gives `None` unless the addresses are those that some leg has negotiated. The row has the
    /// index of the next SIP message.
    pub fn observe_floor(&mut self, captured: &CapturedFloor) -> Option<Row> {
        self.row_of(captured, floor_label(&captured.packet))
    }

    /// The same. Every pass over a capture must take these, for they decide where one group call ends and the next begins.
    pub fn observe_call_control(&mut self, captured: &CapturedFloor<CallControl>) -> Option<Row> {
        let pair = digest((digest(captured.hop.destination), digest(captured.hop.source)));
        if let Some((own, peer)) = self.floors.get(pair).cloned() {
            let call = self.correlator.carry(&peer, &captured.packet, captured.at.time);
            self.carried.insert(pair, call.unwrap_or(own));
        }
        self.row_of(captured, call_control_label(&captured.packet))
    }

    fn row_of<P>(&mut self, &CapturedFloor { at, hop, .. }: &CapturedFloor<P>, label: String) -> Option<Row> {
        let [source, destination] = [hop.source, hop.destination].map(digest);
        let (index, problems) = (self.messages, Vec::new());
        if hop.destination.ip().is_multicast() {
            let (flow, parties) = (*self.calls.get(source)?, Some((self.server.clone(), MULTICAST.into())));
            return Some(Row { index, at, hop, flow, label, problems, parties, by_initiator: false });
        }
        let is_from_peer = self.floors.get(digest((source, destination))).is_some();
        let pair = digest(if is_from_peer { (source, destination) } else { (destination, source) });
        let ((own, peer), server) = (self.floors.get(pair)?.clone(), self.server.clone());
        let flow = self.carried.get(pair).copied().unwrap_or(own);
        let parties = Some(if is_from_peer { (peer, server) } else { (server, peer) });
        Some(Row { index, at, hop, flow, label, problems, parties, by_initiator: false })
    }

    /// The same for a packet that steers the listeners of a bearer, unless it is a repeat.
    pub fn observe_bearer(&mut self, at: Moment, hop: Hop, control: &Control) -> Option<Row> {
        let flow = match control {
            Control::Regrouped { regroup, .. } => self.correlator.flow_of_regroup(regroup.as_str(), at.time)?,
            Control::Map(..) | Control::Unmap(_) | Control::Paging(_) => *self.calls.get(digest(hop.source))?,
        };
        let label = control_label(control);
        let key = digest((flow, hop, &label));
        let is_repeat = self.controls.get(key).is_some_and(|last| at.time < *last + REPEAT_TIME);
        self.controls.insert(key, at.time);
        let (index, parties) = (self.messages, Some((self.server.clone(), MULTICAST.into())));
        (!is_repeat).then(|| Row { index, at, hop, flow, label, problems: Vec::new(), parties, by_initiator: false })
    }

    /// The MCPTT ID that an IMS identity has been seen to stand for.
    pub fn user_at(&mut self, identity: &str) -> Option<Arc<str>> {
        self.parties.user_at(identity)
    }

    /// A problem of an earlier message that has now come to light.
    pub fn next_late(&mut self) -> Option<LateProblem> {
        self.problems.next_late()
    }

    /// Messages before this index will have no more problems.
    pub fn settled(&self) -> u64 {
        self.problems.oldest().unwrap_or(self.messages)
    }

    /// Whatever is still awaited will not come.
    pub fn finish(&mut self) {
        self.problems.finish();
    }
}

fn first_word(captured: &Captured) -> String {
    let word = captured.bytes.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    line(String::from_utf8_lossy(word))
}
