//! The requests that wait for what another server has. Each is served again from its start, so a procedure knows nothing of this.

use crate::sip::flow::Flow;
use crate::sip::transaction::Incoming;
use crate::support::Index;
use std::collections::{BTreeMap, VecDeque};
use std::hash::Hash;
use std::time::Instant;

const MAX_WAITING: usize = 4096;

#[derive(Debug)]
pub(crate) struct Waiting {
    pub incoming: Incoming,
    /// After this it may wait no more.
    pub deadline: Instant,
}

/// A deadline, and a serial number.
type Place = (Instant, u64);

/// `S` names what a request waits for.
#[derive(Debug)]
pub(crate) struct WaitingRoom<S> {
    requests: BTreeMap<Place, (S, Incoming)>,
    by_subject: Index<S, Place>,
    woken: VecDeque<Waiting>,
    last_serial: u64,
}

impl<S> Default for WaitingRoom<S> {
    fn default() -> Self {
        Self { requests: BTreeMap::new(), by_subject: Index::default(), woken: VecDeque::new(), last_serial: 0 }
    }
}

impl<S: Clone + Eq + Hash> WaitingRoom<S> {
    /// Half of the room is kept for priority requests.
    pub fn has_room(&self, is_urgent: bool) -> bool {
        self.requests.len() < MAX_WAITING * (1 + usize::from(is_urgent))
    }

    pub fn add(&mut self, subject: S, Waiting { incoming, deadline }: Waiting) {
        self.last_serial += 1;
        self.by_subject.insert(subject.clone(), (deadline, self.last_serial));
        self.requests.insert((deadline, self.last_serial), (subject, incoming));
    }

    pub fn wake(&mut self, subject: &S) {
        for place in self.by_subject.extract(subject, |_| true) {
            if let Some((_, incoming)) = self.requests.remove(&place) {
                self.woken.push_back(Waiting { incoming, deadline: place.0 });
            }
        }
    }

    pub fn wake_those(&mut self, fits: impl Fn(&S) -> bool) {
        let woken = self.take(|subject, _| fits(subject));
        self.woken.extend(woken);
    }

    /// Takes out those that came by a client's own connection.
    pub fn take_from(&mut self, flow: Flow) -> Vec<Waiting> {
        self.take(|_, incoming| incoming.path.is_pinned() && incoming.path.flow == flow)
    }

    pub fn poll(&mut self) -> Option<Waiting> {
        self.woken.pop_front()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(first) = self.requests.first_entry().filter(|first| first.key().0 <= now) {
            let (place, (subject, incoming)) = first.remove_entry();
            self.by_subject.remove(&subject, &place);
            self.woken.push_back(Waiting { incoming, deadline: place.0 });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.requests.first_key_value().map(|((deadline, _), _)| *deadline)
    }

    fn take(&mut self, fits: impl Fn(&S, &Incoming) -> bool) -> Vec<Waiting> {
        let mut taken = Vec::new();
        for (place, (subject, incoming)) in self.requests.extract_if(.., |_, (subject, it)| fits(subject, it)) {
            self.by_subject.remove(&subject, &place);
            taken.push(Waiting { incoming, deadline: place.0 });
        }
        taken
    }
}
