//! A queue for each source, and whose turn it is.

use crate::sip::flow::Transport;
use crate::support::Map;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// How many items of one source may be ahead of another's. Within it, all are served as they came.
pub(super) const WINDOW: usize = 64;

/// The core, a partner or a registered client; or with `None` all others, whose addresses may be forged.
pub(super) type Source = Option<(Transport, SocketAddr)>;

#[derive(Debug)]
pub(super) struct Lanes<T> {
    lanes: Map<Source, Lane<T>>,
    /// The source of each item that is within its lane's window, and since when it has been.
    turns: VecDeque<(Source, Instant)>,
    /// An empty lane, to be used again: while the server keeps up, each lives for a message or two.
    spare: Option<Lane<T>>,
}

#[derive(Debug)]
struct Lane<T> {
    /// Each with its time of arrival, and its size.
    queue: VecDeque<(T, Instant, usize)>,
    bytes: usize,
}

impl<T> Default for Lanes<T> {
    fn default() -> Self {
        Self { lanes: Map::default(), turns: VecDeque::new(), spare: None }
    }
}

impl<T> Lanes<T> {
    pub fn push(&mut self, now: Instant, source: Source, item: T, bytes: usize) {
        let empty = || self.spare.take().unwrap_or(Lane { queue: VecDeque::new(), bytes: 0 });
        let lane = self.lanes.entry(source).or_insert_with(empty);
        lane.bytes += bytes;
        lane.queue.push_back((item, now, bytes));
        if lane.queue.len() <= WINDOW {
            self.turns.push_back((source, now));
        }
    }

    pub fn pop(&mut self, now: Instant) -> Option<(T, usize)> {
        let (source, _) = self.turns.pop_front()?;
        let lane = self.lanes.get_mut(&source)?;
        let (item, _, bytes) = lane.queue.pop_front()?;
        lane.bytes -= bytes;
        match lane.queue.len() {
            0 => self.spare = self.lanes.remove(&source).filter(|lane| lane.queue.capacity() <= WINDOW),
            WINDOW.. => self.turns.push_back((source, now)),
            _ => {}
        }
        Some((item, bytes))
    }

    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    /// Whether there are so few items that none need be judged.
    pub fn is_short(&self) -> bool {
        self.turns.len() < WINDOW
    }

    pub fn len(&self, source: Source) -> usize {
        self.lanes.get(&source).map_or(0, |lane| lane.queue.len())
    }

    pub fn bytes(&self, source: Source) -> usize {
        self.lanes.get(&source).map_or(0, |lane| lane.bytes)
    }

    /// How long a whole window of a source's items has waited. The first few may be old only because we had no CPU.
    pub fn wait_of(&self, now: Instant, source: Source) -> Duration {
        let last = self.lanes.get(&source).and_then(|lane| lane.queue.get(WINDOW - 1));
        last.map_or(Duration::ZERO, |(_, since, _)| now - *since)
    }

    /// The same for the items whose turn is near. A few sources cannot make that long, however much they send.
    pub fn common_wait(&self, now: Instant) -> Duration {
        self.turns.get(4 * WINDOW).map_or(Duration::ZERO, |(_, since)| now - *since)
    }
}
