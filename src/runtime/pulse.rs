//! The sign that the server's loop still turns. Without it, the lease is not renewed.

use super::store::LeaseWatch;
use std::task::Context;
use std::time::{Duration, Instant};
use tokio::time::{Interval, MissedTickBehavior, interval};

/// Well within the shortest lease.
const INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Pulse {
    pub lease: LeaseWatch,
    ticks: Interval,
}

impl Pulse {
    /// Must be called within the loop's runtime.
    pub fn new(lease: LeaseWatch) -> Self {
        let mut ticks = interval(INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        Self { lease, ticks }
    }

    /// Call it in each turn. It wakes a loop that is idle.
    pub fn poll(&mut self, cx: &mut Context<'_>) {
        while self.ticks.poll_tick(cx).is_ready() {
            self.lease.standing().pulse = Some(Instant::now());
        }
    }
}

impl Drop for Pulse {
    /// A server that has stopped serving keeps the lease until it has written what is left.
    fn drop(&mut self) {
        self.lease.standing().pulse = None;
    }
}
