//! A queue for each source, and whose turn it is.

use crate::sip::flow::Transport;
use crate::support::Map;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// How many items of one source may be ahead of another's. Within it, all are served as they came.
pub(super) const WINDOW: usize = 64;
/// How often in a row an item that may wait is overtaken.
const MAX_OVERTAKINGS: usize = 16;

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

/// Those that may wait are at the `back`. Each item has its time of arrival, and its size.
#[derive(Debug)]
struct Lane<T> {
    front: VecDeque<(T, Instant, usize)>,
    back: VecDeque<(T, Instant, usize)>,
    overtakings: usize,
    bytes: usize,
}

impl<T> Lane<T> {
    fn len(&self) -> usize {
        self.front.len() + self.back.len()
    }
}

impl<T> Default for Lanes<T> {
    fn default() -> Self {
        Self { lanes: Map::default(), turns: VecDeque::new(), spare: None }
    }
}

impl<T> Lanes<T> {
    /// An item that `may_wait` overtakes nothing. Any other goes before those that may.
    pub fn push(&mut self, now: Instant, source: Source, item: T, bytes: usize, may_wait: bool) {
        let new = || Lane { front: VecDeque::new(), back: VecDeque::new(), overtakings: 0, bytes: 0 };
        let lane = self.lanes.entry(source).or_insert_with(|| self.spare.take().unwrap_or_else(new));
        lane.bytes += bytes;
        if may_wait {
            lane.back.push_back((item, now, bytes));
        } else {
            lane.overtakings = (lane.overtakings + usize::from(!lane.back.is_empty())) % MAX_OVERTAKINGS;
            lane.front.extend(lane.back.pop_front_if(|_| lane.overtakings == 0));
            lane.front.push_back((item, now, bytes));
        }
        if lane.len() <= WINDOW {
            self.turns.push_back((source, now));
        }
    }

    /// The items that fit are overtaken no more.
    pub fn advance(&mut self, source: Source, fits: impl Fn(&T) -> bool) {
        let Some(Lane { front, back, .. }) = self.lanes.get_mut(&source) else { return };
        let mut at = 0;
        while let Some(further) = back.range(at..).position(|(item, ..)| fits(item)) {
            at += further;
            front.extend(back.remove(at));
        }
    }

    pub fn pop(&mut self, now: Instant) -> Option<(T, usize)> {
        let (source, _) = self.turns.pop_front()?;
        let lane = self.lanes.get_mut(&source)?;
        let (item, _, bytes) = lane.front.pop_front().or_else(|| lane.back.pop_front())?;
        lane.bytes -= bytes;
        match lane.len() {
            0 => {
                self.spare = self.lanes.remove(&source).filter(|it| it.front.capacity() + it.back.capacity() <= WINDOW)
            }
            WINDOW.. => self.turns.push_back((source, now)),
            _ => {}
        }
        Some((item, bytes))
    }

    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    /// Whether there are so few items that a source's next need not be judged, and would overtake none.
    pub fn is_short(&self, source: Source) -> bool {
        self.turns.len() < WINDOW && self.lanes.get(&source).is_none_or(|lane| lane.back.is_empty())
    }

    pub fn len(&self, source: Source) -> usize {
        self.lanes.get(&source).map_or(0, Lane::len)
    }

    pub fn bytes(&self, source: Source) -> usize {
        self.lanes.get(&source).map_or(0, |lane| lane.bytes)
    }

    /// How long a whole window of a source's items has waited. The first few may be old only because we had no CPU.
    pub fn wait_of(&self, now: Instant, source: Source) -> Duration {
        let queues = self.lanes.get(&source).into_iter().flat_map(|lane| [&lane.front, &lane.back]);
        queues.filter_map(|queue| Some(now - queue.get(WINDOW - 1)?.1)).max().unwrap_or_default()
    }

    /// The same for the items whose turn is near. A few sources cannot make that long, however much they send.
    pub fn common_wait(&self, now: Instant) -> Duration {
        self.turns.get(4 * WINDOW).map_or(Duration::ZERO, |(_, since)| now - *since)
    }
}
