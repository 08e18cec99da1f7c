//! The non-INVITE server transaction (RFC 3261 §17.2.2).

use super::action::ServerAction;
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
    /// Timer J runs among the [`Lingering`](super::lingering::Lingering).
    Completed,
    Terminated,
}

impl NonInviteServer {
    pub fn start(clock: Clock) -> Self {
        Self::Trying { trying_at: clock.now + clock.timing.t2.saturating_sub(clock.timing.t1) }
    }

    pub fn on_send(&mut self, code: u16, response: Bytes, clock: Clock) {
        *self = match code {
            ..200 => Self::Proceeding { provisional: response },
            200.. if clock.transport.is_reliable() => Self::Terminated,
            200.. => Self::Completed,
        };
    }

    pub fn on_retransmission(&self) -> ServerAction {
        match self {
            Self::Proceeding { provisional } => ServerAction::Resend(provisional.clone()),
            Self::Trying { .. } | Self::Completed | Self::Terminated => ServerAction::None,
        }
    }

    pub fn on_timer(&self) -> ServerAction {
        match self {
            Self::Trying { .. } => ServerAction::SendTrying,
            Self::Proceeding { .. } | Self::Completed | Self::Terminated => ServerAction::None,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Trying { trying_at } => Some(*trying_at),
            Self::Proceeding { .. } | Self::Completed | Self::Terminated => None,
        }
    }
}
