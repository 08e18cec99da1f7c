//! The non-INVITE client transaction (RFC 3261 §17.1.2).

use super::action::ClientAction;
use super::timing::{Backoff, Clock};
use crate::support::earliest;
use std::time::Instant;

#[derive(Debug)]
pub(super) enum NonInviteClient {
    Trying {
        timer_e: Option<Backoff>,
        timer_f: Instant,
    },
    Proceeding {
        timer_e: Option<Backoff>,
        timer_f: Instant,
    },
    /// Timer K runs among the [`Lingering`](super::lingering::Lingering).
    Completed,
    Terminated,
}

impl NonInviteClient {
    pub fn start(clock: Clock) -> Self {
        Self::Trying { timer_e: clock.backoff(), timer_f: clock.timeout() }
    }

    pub fn on_response(&mut self, code: u16, clock: Clock) -> ClientAction {
        match (&*self, code) {
            (&Self::Trying { timer_e, timer_f }, ..200) => {
                *self = Self::Proceeding { timer_e, timer_f };
                ClientAction::None
            }
            (Self::Trying { .. } | Self::Proceeding { .. }, 200..) => {
                *self = if clock.transport.is_reliable() { Self::Terminated } else { Self::Completed };
                ClientAction::Deliver
            }
            (Self::Proceeding { .. } | Self::Completed | Self::Terminated, _) => ClientAction::None,
        }
    }

    pub fn on_timer(&mut self, clock: Clock) -> ClientAction {
        match self {
            Self::Trying { timer_e: Some(timer_e), timer_f } if clock.now < *timer_f => {
                timer_e.advance(clock.now, clock.timing.t2);
                ClientAction::Retransmit
            }
            Self::Proceeding { timer_e: Some(timer_e), timer_f } if clock.now < *timer_f => {
                *timer_e = Backoff::start(clock.now, clock.timing.t2);
                ClientAction::Retransmit
            }
            Self::Trying { .. } | Self::Proceeding { .. } => {
                *self = Self::Terminated;
                ClientAction::TimeOut
            }
            Self::Completed | Self::Terminated => ClientAction::None,
        }
    }

    /// `None` once it has no more to do here.
    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Trying { timer_e, timer_f } | Self::Proceeding { timer_e, timer_f } => {
                earliest([timer_e.map(|e| e.due), Some(*timer_f)])
            }
            Self::Completed | Self::Terminated => None,
        }
    }
}
