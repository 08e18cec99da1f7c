//! The INVITE client transaction (RFC 3261 §17.1.1, amended by RFC 6026 §7.2).

use super::action::ClientAction;
use super::timing::{Backoff, Clock};
use crate::support::{Token, earliest};
use std::time::{Duration, Instant};

/// RFC 3261 gives a user agent no limit in Proceeding. This one, after the proxy's timer C, keeps
/// a peer that answers 100 and nothing more from holding a transaction for ever.
const TIMER_C: Duration = Duration::from_secs(360);
const TIMER_D: Duration = Duration::from_secs(32);

/// How many forks of one INVITE may answer it.
const MAX_ANSWERS: usize = 16;

#[derive(Debug)]
pub(super) enum InviteClient {
    Calling {
        timer_a: Option<Backoff>,
        timer_b: Instant,
        cancel_wanted: bool,
    },
    Proceeding {
        timer_c: Instant,
    },
    /// Proceeding after a CANCEL, which the peer has 64*T1 to honour (§9.1).
    Cancelled {
        give_up: Instant,
    },
    Completed {
        timer_d: Instant,
    },
    /// Timer M runs among the [`Lingering`](super::lingering::Lingering), with the [`Answers`].
    Accepted,
    Terminated,
}

/// A digest of the To tag of each 2xx. A second is rare.
#[derive(Debug)]
pub(super) struct Answers(Token, Box<[Token]>);

impl Answers {
    pub fn new(first: Token) -> Self {
        Self(first, Box::default())
    }

    /// Takes note of a 2xx, and gives whether it has come before; `None` if it is one fork too many.
    pub fn add(&mut self, to_tag: Token) -> Option<bool> {
        if self.0 == to_tag || self.1.contains(&to_tag) {
            return Some(true);
        }
        let more = Some(&self.1).filter(|more| more.len() + 1 < MAX_ANSWERS)?;
        self.1 = more.iter().copied().chain([to_tag]).collect();
        Some(false)
    }
}

impl InviteClient {
    pub fn start(clock: Clock) -> Self {
        Self::Calling { timer_a: clock.backoff(), timer_b: clock.timeout(), cancel_wanted: false }
    }

    pub fn on_response(&mut self, code: u16, clock: Clock) -> ClientAction {
        match (&mut *self, code) {
            (Self::Calling { cancel_wanted: true, .. }, ..200) => self.send_cancel(clock),
            (Self::Calling { .. }, ..200) => {
                *self = Self::Proceeding { timer_c: clock.now + TIMER_C };
                ClientAction::Deliver
            }
            (Self::Proceeding { .. } | Self::Cancelled { .. }, ..200) => ClientAction::Deliver,
            (Self::Calling { .. } | Self::Proceeding { .. } | Self::Cancelled { .. }, 200..300) => {
                *self = Self::Accepted;
                ClientAction::Deliver
            }
            (Self::Calling { .. } | Self::Proceeding { .. } | Self::Cancelled { .. }, 300..) => {
                *self = clock.linger(TIMER_D).map_or(Self::Terminated, |timer_d| Self::Completed { timer_d });
                ClientAction::AcknowledgeAndDeliver
            }
            (Self::Completed { .. }, 300..) => ClientAction::Retransmit,
            (Self::Completed { .. } | Self::Accepted | Self::Terminated, _) => ClientAction::None,
        }
    }

    /// A CANCEL must wait for a provisional response, lest it overtake the INVITE (§9.1).
    pub fn on_cancel(&mut self, clock: Clock) -> ClientAction {
        match self {
            Self::Calling { cancel_wanted, .. } => {
                *cancel_wanted = true;
                ClientAction::None
            }
            Self::Proceeding { .. } => self.send_cancel(clock),
            Self::Cancelled { .. } | Self::Completed { .. } | Self::Accepted | Self::Terminated => ClientAction::None,
        }
    }

    pub fn on_timer(&mut self, clock: Clock) -> ClientAction {
        match self {
            Self::Calling { timer_a: Some(timer_a), timer_b, .. } if clock.now < *timer_b => {
                timer_a.advance(clock.now, Duration::MAX);
                ClientAction::Retransmit
            }
            Self::Proceeding { .. } => self.send_cancel(clock),
            Self::Calling { .. } | Self::Cancelled { .. } => {
                *self = Self::Terminated;
                ClientAction::TimeOut
            }
            Self::Completed { .. } | Self::Accepted | Self::Terminated => {
                *self = Self::Terminated;
                ClientAction::None
            }
        }
    }

    /// `None` once it has no more to do here.
    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Calling { timer_a, timer_b, .. } => earliest([timer_a.map(|a| a.due), Some(*timer_b)]),
            Self::Proceeding { timer_c: at } | Self::Cancelled { give_up: at } | Self::Completed { timer_d: at } => {
                Some(*at)
            }
            Self::Accepted | Self::Terminated => None,
        }
    }

    fn send_cancel(&mut self, clock: Clock) -> ClientAction {
        *self = Self::Cancelled { give_up: clock.timeout() };
        ClientAction::Cancel
    }
}
