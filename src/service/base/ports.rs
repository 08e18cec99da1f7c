//! `media.ports`, in blocks: one for each call, and one for each pre-established session.
//!
//! A call's first SDP must name ports that work, and the core cannot wait to learn whether they do.
//! So the block for the next call is opened ahead, and one that another program holds is passed over.

use crate::media::{FLOOR_OFFSET, Media, PORTS_PER_BLOCK};
use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// The wait after every free block has failed to open.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Ports {
    /// The block that has been free the longest is used first, so stray packets die out.
    closed: VecDeque<u16>,
    next: Next,
    /// How many blocks in a row have failed to open.
    failures: usize,
    /// Those that another process held as the calls were restored.
    avoided: BTreeSet<u16>,
}

#[derive(Debug)]
enum Next {
    Open(u16),
    Retry(Instant),
    AllInUse,
}

impl Ports {
    pub fn new(range: &RangeInclusive<u16>, orders: &mut VecDeque<Media>) -> Self {
        let starts = range.clone().skip_while(|port| port % 2 == 1).step_by(PORTS_PER_BLOCK);
        let closed = starts.filter(|start| range.end() - start >= FLOOR_OFFSET).collect();
        let mut ports = Self { closed, next: Next::AllInUse, failures: 0, avoided: BTreeSet::new() };
        ports.open_next(orders);
        ports
    }

    /// Why there is no block for a call, if there is none.
    pub fn shortage(&self) -> Option<&'static str> {
        match self.next {
            Next::Open(_) => None,
            Next::Retry(_) => Some("no free block of media.ports can be opened"),
            Next::AllInUse => Some("every block of media.ports is in use"),
        }
    }

    pub fn take(&mut self, orders: &mut VecDeque<Media>) -> Option<u16> {
        let Next::Open(port) = self.next else { return None };
        self.failures = 0;
        self.open_next(orders);
        Some(port)
    }

    /// Restored calls take blocks that were not opened ahead, so those that are held elsewhere go to the back first.
    pub fn avoid(&mut self, is_held: impl Fn(u16) -> bool, orders: &mut VecDeque<Media>) {
        if let Next::Open(port) = self.next {
            self.closed.push_front(port);
            orders.push_back(Media::Close { port });
        }
        self.avoided = self.closed.iter().copied().filter(|port| is_held(*port)).collect();
        self.closed.make_contiguous().sort_by_key(|port| self.avoided.contains(port));
        self.open_next(orders);
    }

    /// Takes the block that a call had before a restart, if it is one of ours and free.
    pub fn take_again(&mut self, port: u16, orders: &mut VecDeque<Media>) -> Option<u16> {
        if self.avoided.contains(&port) {
            return None;
        }
        if matches!(self.next, Next::Open(next) if next == port) {
            return self.take(orders);
        }
        self.closed.remove(self.closed.iter().position(|free| *free == port)?);
        orders.push_back(Media::Open { port });
        Some(port)
    }

    pub fn give_back(&mut self, port: u16, orders: &mut VecDeque<Media>) {
        if self.shortage().is_some() {
            self.next = Next::Open(port);
            orders.push_back(Media::Open { port });
        } else {
            self.closed.push_back(port);
            orders.push_back(Media::Close { port });
        }
    }

    pub fn on_failure(&mut self, now: Instant, port: u16, orders: &mut VecDeque<Media>) {
        if matches!(self.next, Next::Open(next) if next == port) {
            self.closed.push_back(port);
            self.failures += 1;
            if self.failures < self.closed.len() {
                self.open_next(orders)
            } else {
                self.next = Next::Retry(now + RETRY)
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant, orders: &mut VecDeque<Media>) {
        if self.deadline().is_some_and(|retry| retry <= now) {
            self.failures = 0;
            self.open_next(orders);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        if let Next::Retry(at) = self.next { Some(at) } else { None }
    }

    fn open_next(&mut self, orders: &mut VecDeque<Media>) {
        let port = self.closed.pop_front();
        self.next = port.map_or(Next::AllInUse, Next::Open);
        orders.extend(port.map(|port| Media::Open { port }));
    }
}
