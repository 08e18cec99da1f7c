//! Counts what passes through the transaction layer. Nothing is counted under a peer's text.

use crate::sip::{Method, Reply};
use crate::support::Map;
use std::time::Duration;

#[derive(Debug, Clone, Default)]
pub(crate) struct Tally {
    /// Final responses, by method, status and the number of our own warning.
    pub answers: Map<(Method, u16, Option<u16>), u64>,
    /// How many set-ups took up to each of [`Self::SET_UP_BOUNDS`], and longer than the one before.
    pub set_ups: [u64; Self::SET_UP_BOUNDS.len()],
    pub set_up_time: Duration,
    pub retransmissions_sent: u64,
    pub retransmissions_received: u64,
    pub malformed: u64,
    pub unmatched: u64,
    pub undeliverable: u64,
}

impl Tally {
    /// In seconds. The low ones are for automatic answers, and the high ones for ringing.
    pub const SET_UP_BOUNDS: [f64; 13] =
        [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, f64::INFINITY];

    pub(super) fn answer(&mut self, method: Method, reply: &Reply) {
        *self.answers.entry((method, reply.code, reply.warning)).or_default() += 1;
    }

    pub(super) fn set_up(&mut self, time: Duration) {
        self.set_ups[Self::SET_UP_BOUNDS.partition_point(|bound| *bound < time.as_secs_f64())] += 1;
        self.set_up_time += time;
    }
}
