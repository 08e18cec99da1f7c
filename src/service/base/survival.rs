//! What the calls that outlive the process have in common: the note of when the server last ran, and
//! the refreshes by which restored legs are found again.

use super::{Context, FloorKey, Kind};
use crate::service::audit::Moment;
use crate::sip::dialog::SessionKey;
use crate::support::Map;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How exactly the start of a gap is known.
const PULSE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Survival {
    /// How many calls are in the store.
    calls: usize,
    next_pulse: Option<Instant>,
    due: VecDeque<Refresh>,
    /// Those of clients whose connections ended with the last process.
    awaiting_flow: Map<SessionKey, Refresh>,
}

/// What a restored leg is yet to be sent.
#[derive(Debug)]
pub(crate) struct Refresh {
    pub leg: SessionKey,
    pub floor: Option<FloorKey>,
    pub has_moved: bool,
}

impl Survival {
    pub fn has_work(&self) -> bool {
        !self.due.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_pulse
    }
}

impl Context<'_> {
    /// A call has entered the store.
    pub fn on_call_saved(&mut self) {
        self.shared.survival.calls += 1;
        if self.shared.survival.calls == 1 {
            self.note_alive();
        }
    }

    pub fn on_saved_call_ended(&mut self) {
        self.shared.survival.calls -= 1;
        if self.shared.survival.calls == 0 {
            self.shared.survival = Survival::default();
            self.note_alive();
        }
    }

    /// Stores the time, for as long as there are calls whose records may need it.
    pub fn note_alive(&mut self) {
        let now: Moment = self.moment();
        if self.shared.survival.calls == 0 {
            return self.journal().delete(Kind::Alive, "");
        }
        self.journal().put(Kind::Alive, "", &now);
        self.shared.survival.next_pulse = Some(self.now() + PULSE);
    }

    pub fn keep_pulse(&mut self) {
        if self.shared.survival.next_pulse.is_some_and(|due| due <= self.now()) {
            self.note_alive();
        }
    }

    /// Restored legs are refreshed in the order in which they are given here.
    pub fn queue_refresh(&mut self, refresh: Refresh, awaits_flow: bool) {
        if awaits_flow {
            self.shared.survival.awaiting_flow.insert(refresh.leg, refresh);
        } else {
            self.shared.survival.due.push_back(refresh);
        }
    }

    /// The client on a leg has a flow again.
    pub fn on_leg_reachable(&mut self, leg: SessionKey) {
        let survival = &mut self.shared.survival;
        survival.due.extend(survival.awaiting_flow.remove(&leg));
    }

    pub fn send_refreshes(&mut self, count: usize) {
        for _ in 0..count {
            let Some(Refresh { leg, floor, has_moved }) = self.shared.survival.due.pop_front() else { return };
            self.sessions().refresh(leg, has_moved);
            if let Some(floor) = floor {
                let random = self.token().0 as u32;
                self.floor(floor, |floor, now| floor.resume(now, leg, random));
            }
        }
    }
}
