//! The base timer values (RFC 3261 §17.1.1.1) and retransmission schedules.

use crate::sip::flow::Transport;
use std::time::{Duration, Instant};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Timing {
    /// An estimate of the round-trip time.
    pub t1: Duration,
    /// The longest interval between retransmissions, but for an INVITE.
    pub t2: Duration,
    /// The longest that a message stays in the network.
    pub t4: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self { t1: Duration::from_millis(500), t2: Duration::from_secs(4), t4: Duration::from_secs(5) }
    }
}

impl Timing {
    /// Timers B, F, H, J, L and M.
    pub fn timeout(&self) -> Duration {
        64 * self.t1
    }
}

/// The present time and the terms on which one transaction runs.
#[derive(Debug, Clone, Copy)]
pub(super) struct Clock {
    pub now: Instant,
    pub timing: Timing,
    pub transport: Transport,
}

impl Clock {
    pub fn timeout(&self) -> Instant {
        self.now + self.timing.timeout()
    }

    /// A retransmission schedule, unless the transport is reliable.
    pub fn backoff(&self) -> Option<Backoff> {
        (!self.transport.is_reliable()).then(|| Backoff::start(self.now, self.timing.t1))
    }

    /// When to stop absorbing retransmissions, unless the transport makes none.
    pub fn linger(&self, time: Duration) -> Option<Instant> {
        (!self.transport.is_reliable()).then(|| self.now + time)
    }
}

/// Intervals that double.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Backoff {
    pub due: Instant,
    interval: Duration,
}

impl Backoff {
    pub fn start(now: Instant, interval: Duration) -> Self {
        Self { due: now + interval, interval }
    }

    /// Schedules the next retransmission, at most `cap` from now.
    pub fn advance(&mut self, now: Instant, cap: Duration) {
        *self = Self::start(now, (2 * self.interval).min(cap));
    }
}
