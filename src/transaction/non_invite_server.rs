//! The non-INVITE server transaction (RFC 3261 §17.2.2).

use super::server::Action;
use super::timing::Clock;
use bytes::Bytes;
use std::time::Instant;

#[derive(Debug)]
pub(super) enum NonInviteServer {
    /// RFC 4320 §4.1 wants a 100 once the client's timer E has reached T2, and none before.
    Trying {
        trying_at: Instant,
    },
    Proceeding {
        provisional: Bytes,
    },
    Completed {
        response: Bytes,
        timer_j: Instant,
    },
    Terminated,
}

impl NonInviteServer {
    pub fn start(clock: Clock) -> Self {
        Self::Trying { trying_at: clock.now + clock.timing.t2.saturating_sub(clock.timing.t1) }
    }

    pub fn on_send(&mut self, code: u16, response: Bytes, clock: Clock) {
        *self = match (code, clock.linger(clock.timing.timeout())) {
            (..200, _) => Self::Proceeding { provisional: response },
            (200.., Some(timer_j)) => Self::Completed { response, timer_j },
            (200.., None) => Self::Terminated,
        };
    }

    pub fn on_retransmission(&self) -> Action {
        match self {
            Self::Proceeding { provisional: last } | Self::Completed { response: last, .. } => {
                Action::Resend(last.clone())
            }
            Self::Trying { .. } | Self::Terminated => Action::None,
        }
    }

    pub fn on_timer(&mut self) -> Action {
        match self {
            Self::Trying { .. } => Action::SendTrying,
            Self::Proceeding { .. } => Action::None,
            Self::Completed { .. } | Self::Terminated => {
                *self = Self::Terminated;
                Action::None
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Trying { trying_at: at } | Self::Completed { timer_j: at, .. } => Some(*at),
            Self::Proceeding { .. } | Self::Terminated => None,
        }
    }
}
