//! The INVITE server transaction (RFC 3261 §17.2.1, amended by RFC 6026 §7.1).

use super::action::ServerAction;
use super::timing::{Backoff, Clock};
use crate::support::earliest;
use bytes::Bytes;
use std::time::{Duration, Instant};

/// How long the user may take before we send 100 for it.
const TRYING_AFTER: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(super) enum InviteServer {
    /// Proceeding, with nothing sent yet.
    Silent {
        trying_at: Instant,
    },
    Proceeding {
        provisional: Bytes,
    },
    /// Timer L runs among the [`Lingering`](super::lingering::Lingering).
    Accepted,
    Completed {
        response: Bytes,
        timer_g: Option<Backoff>,
        timer_h: Instant,
    },
    Confirmed {
        timer_i: Instant,
    },
    Terminated,
}

impl InviteServer {
    pub fn start(clock: Clock) -> Self {
        Self::Silent { trying_at: clock.now + TRYING_AFTER }
    }

    pub fn on_send(&mut self, code: u16, response: Bytes, clock: Clock) {
        *self = match code {
            ..200 => Self::Proceeding { provisional: response },
            200..300 => Self::Accepted,
            300.. => Self::Completed { response, timer_g: clock.backoff(), timer_h: clock.timeout() },
        };
    }

    pub fn on_retransmission(&self) -> ServerAction {
        match self {
            Self::Silent { .. } => ServerAction::SendTrying,
            Self::Proceeding { provisional: last } | Self::Completed { response: last, .. } => {
                ServerAction::Resend(last.clone())
            }
            Self::Accepted | Self::Confirmed { .. } | Self::Terminated => ServerAction::None,
        }
    }

    pub fn on_ack(&mut self, clock: Clock) {
        if let Self::Completed { .. } = self {
            *self = clock.linger(clock.timing.t4).map_or(Self::Terminated, |timer_i| Self::Confirmed { timer_i });
        }
    }

    pub fn on_timer(&mut self, clock: Clock) -> ServerAction {
        match self {
            Self::Silent { .. } => ServerAction::SendTrying,
            Self::Proceeding { .. } => ServerAction::None,
            Self::Completed { response, timer_g: Some(timer_g), timer_h } if clock.now < *timer_h => {
                timer_g.advance(clock.now, clock.timing.t2);
                ServerAction::Resend(response.clone())
            }
            Self::Completed { .. } | Self::Accepted | Self::Confirmed { .. } | Self::Terminated => {
                *self = Self::Terminated;
                ServerAction::None
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Silent { trying_at: at } | Self::Confirmed { timer_i: at } => Some(*at),
            Self::Completed { timer_g, timer_h, .. } => earliest([timer_g.map(|g| g.due), Some(*timer_h)]),
            Self::Proceeding { .. } | Self::Accepted | Self::Terminated => None,
        }
    }
}
