//! The messages that have been read and not yet served: whose turn it is, and what there is no time for.
//!
//! A full socket buffer loses emergencies like anything else. So sockets are read as fast as
//! messages come, and the queue stands here, where each source has a lane of its own.

mod glance;

use crate::net::{Flow, Transport};
use crate::support::Map;
use crate::transport::Received;
use bytes::Bytes;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// How many messages of one source may be ahead of another's. Within it, all are served as they came.
const WINDOW: usize = 64;
/// A burst may stand this long before new requests are refused. It is well short of T1.
const BURST_TIME: Duration = Duration::from_millis(100);
/// While an overload is fresh, a lane may stand only this long, and one sender may have only so
/// many requests in it. That keeps one radio from crowding out the others behind the same core.
const STANDING_TIME: Duration = Duration::from_millis(20);
const SENDERS_SHARE: usize = 64;
/// Calls for help are counted apart. A partner system, which is one sender, may have many.
const SPARED_SHARE: usize = 512;
const FRESH_TIME: Duration = Duration::from_secs(1);
/// A lane takes a datagram only while it holds less than is still free, so no source can fill all.
const DATAGRAM_BYTES: usize = 32 << 20;
/// With this much waiting from connections, they are not read.
const STREAM_BYTES: usize = 16 << 20;
const OVERHEAD_BYTES: usize = 256;

/// A peer that is trusted or a partner; or with `None` all others, whose addresses may be forged.
type Source = Option<(Transport, SocketAddr)>;

#[derive(Debug, Default)]
pub(super) struct Intake {
    lanes: Map<Source, Lane>,
    /// The source of each message that is within its lane's window.
    turns: VecDeque<Source>,
    /// How many of the requests that joined a long lane each sender has waiting.
    senders: Map<Sender, usize>,
    hasher: ahash::RandomState,
    datagram_bytes: usize,
    stream_bytes: usize,
    last_overload: Option<Instant>,
    /// Whether datagrams come faster than they can even be refused, and when they last did.
    is_swamped: bool,
    last_swamped: Option<Instant>,
}

#[derive(Debug, Default)]
struct Lane {
    queue: VecDeque<Waiting>,
    bytes: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Sender(u64);

/// On which a message may wait.
#[derive(Debug, Default)]
struct Terms {
    sender: Option<Sender>,
    is_behind: bool,
}

/// Why it may not.
enum Fault {
    /// Its lane has stood too long.
    Late,
    /// Its sender has used up its share.
    Greedy,
}

#[derive(Debug)]
pub(super) struct Waiting {
    pub flow: Flow,
    pub received: Received,
    /// Whether it is to be served only if it proves to be a call for help.
    pub is_behind: bool,
    since: Instant,
    sender: Option<Sender>,
}

/// Why a message was not taken in.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Excess {
    /// It is a new request, and there is no time for it.
    Surplus(Bytes),
    /// It is the ACK of the refusal of such a one.
    Spent(Bytes),
    /// It is a datagram that there is no room for, or not even the time to refuse.
    Flood,
}

impl Intake {
    pub fn push(&mut self, now: Instant, flow: Flow, is_known: bool, received: Received) -> Result<(), Excess> {
        let source = is_known.then_some((flow.transport, flow.remote));
        let is_datagram = !flow.transport.is_reliable();
        let long_lane = self.lanes.get(&source).filter(|lane| lane.queue.len() >= WINDOW);
        // The first few may be old only because we had no CPU.
        let (stood, held) = long_lane.map(|lane| (now - lane.queue[WINDOW - 1].since, lane.bytes)).unzip();
        let (received, Terms { sender, is_behind }) = match (received, stood) {
            (Received::Message(bytes), Some(_)) if glance::ends_refusal(&bytes) => return Err(Excess::Spent(bytes)),
            (Received::Message(bytes), Some(stood)) => match self.judge(now, source, &bytes, stood) {
                Ok(terms) => (Received::Message(bytes), terms),
                Err(Fault::Late) if self.is_swamped && is_datagram => return Err(Excess::Flood),
                Err(Fault::Greedy) if is_fresh(self.last_swamped, now) && is_datagram => return Err(Excess::Flood),
                Err(_) => return Err(Excess::Surplus(bytes)),
            },
            (received, _) => (received, Terms::default()),
        };
        if is_datagram && held.unwrap_or(0) + self.datagram_bytes >= DATAGRAM_BYTES {
            return Err(Excess::Flood);
        }
        let waiting = Waiting { flow, received, is_behind, since: now, sender };
        waiting.sender.inspect(|sender| *self.senders.entry(*sender).or_default() += 1);
        *self.total(flow) += waiting.size();
        let lane = self.lanes.entry(source).or_default();
        lane.bytes += waiting.size();
        lane.queue.push_back(waiting);
        self.turns.extend((lane.queue.len() <= WINDOW).then_some(source));
        Ok(())
    }

    pub fn pop(&mut self) -> Option<Waiting> {
        let source = self.turns.pop_front()?;
        let lane = self.lanes.get_mut(&source)?;
        let waiting = lane.queue.pop_front()?;
        lane.bytes -= waiting.size();
        match lane.queue.len() {
            0 => drop(self.lanes.remove(&source)),
            WINDOW.. => self.turns.push_back(source),
            _ => {}
        }
        *self.total(waiting.flow) -= waiting.size();
        if let Some(sender) = waiting.sender {
            match self.senders.get_mut(&sender) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.senders.remove(&sender)),
            }
        }
        Some(waiting)
    }

    /// Says whether the last turn has left datagrams in a socket.
    pub fn set_swamped(&mut self, now: Instant, is_swamped: bool) {
        self.is_swamped = is_swamped;
        self.last_swamped = is_swamped.then_some(now).or(self.last_swamped);
    }

    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    pub fn has_room_for_streams(&self) -> bool {
        self.stream_bytes < STREAM_BYTES
    }

    /// Judges a message for a long lane, which has `stood` for this long.
    fn judge(&mut self, now: Instant, source: Source, message: &[u8], stood: Duration) -> Result<Terms, Fault> {
        let Some(newcomer) = glance::newcomer(message) else { return Ok(Terms::default()) };
        let is_wary = is_fresh(self.last_overload, now);
        let sender = Sender(self.hasher.hash_one((source, newcomer.sender, newcomer.is_spared)));
        let share = if newcomer.is_spared { SPARED_SHARE } else { SENDERS_SHARE };
        let is_greedy = is_wary && self.senders.get(&sender).is_some_and(|count| *count >= share);
        let is_behind = stood >= if is_wary { STANDING_TIME } else { BURST_TIME };
        if is_behind || is_greedy {
            self.last_overload = Some(now);
        }
        match (is_greedy, is_behind && !newcomer.is_spared) {
            (true, _) => Err(Fault::Greedy),
            (_, true) => Err(Fault::Late),
            _ => Ok(Terms { sender: Some(sender), is_behind }),
        }
    }

    fn total(&mut self, flow: Flow) -> &mut usize {
        if flow.transport.is_reliable() { &mut self.stream_bytes } else { &mut self.datagram_bytes }
    }
}

impl Waiting {
    fn size(&self) -> usize {
        match &self.received {
            Received::Message(bytes) => OVERHEAD_BYTES + bytes.len(),
            Received::Undeliverable(transmit) => OVERHEAD_BYTES + transmit.bytes().len(),
            Received::End(_) => OVERHEAD_BYTES,
        }
    }
}

fn is_fresh(event: Option<Instant>, now: Instant) -> bool {
    event.is_some_and(|event| now - event < FRESH_TIME)
}

#[cfg(test)]
mod tests;
