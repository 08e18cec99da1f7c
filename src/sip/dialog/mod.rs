//! Dialogs and their usages, on top of transactions.
//!
//! The application sees requests outside dialogs, and what happens to its sessions and
//! subscriptions. It never sees a Via, a CSeq, a retransmission or a session refresh.

mod publication;
mod screen;
mod session;
mod state;
mod subscription;
mod watch;

pub(crate) use publication::Publications;
pub(crate) use screen::{Capabilities, accepts};
pub(crate) use session::{Command, End, SavedSession, SessionEvent, SessionKey, Sessions};
pub(crate) use state::{Addressing, Route};
pub(crate) use subscription::{SavedSubscription, SubscriptionEvent, SubscriptionKey, Subscriptions};
pub(crate) use watch::{WatchEvent, WatchKey, Watches};

pub(super) use screen::Declined;
pub(super) use session::{SessionTable, check_interval};
pub(crate) use state::Dialog;
pub(super) use subscription::SubscriptionTable;
pub(super) use watch::WatchTable;

use crate::sip::transaction::{Failure, Incoming, Transactions};
use crate::sip::{BodyLimits, Checked};
use crate::support::Token;
use session::Purpose;
use std::collections::VecDeque;
use std::time::Instant;

/// The longest lifetime that we grant. Clients ask for 2^32 - 1 seconds, but some read the answer
/// as a signed number, and would then refresh at once.
pub(crate) const MAX_EXPIRES: u32 = i32::MAX as u32;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    pub capabilities: Capabilities,
    pub body: BodyLimits,
    /// The session interval that we ask for, in seconds.
    pub session_expires: u32,
}

/// What the application must deal with.
#[derive(Debug)]
pub(crate) enum Event {
    /// An INVITE, MESSAGE, PUBLISH, REGISTER or SUBSCRIBE outside a dialog, or any REFER.
    Request(Incoming),
    /// The outcome of a request that was [sent](super::Stack::send) with this label.
    Outcome(Token, Outcome),
    Session(SessionKey, SessionEvent),
    /// What the application has asked of a session that another [carries](Sessions::carry).
    Carried {
        carrier: SessionKey,
        session: SessionKey,
        command: Command,
    },
    /// The peer would take back its re-INVITE, which the application has yet to answer.
    ChangeCancelled(SessionKey),
    Subscription(SubscriptionKey, SubscriptionEvent),
    Watch(WatchKey, WatchEvent),
}

/// How a request of ours ended.
#[derive(Debug)]
pub(crate) enum Outcome {
    Response(Checked),
    Failed(Failure),
}

impl Outcome {
    pub fn code(&self) -> u16 {
        match self {
            Self::Response(response) => response.code(),
            Self::Failed(failure) => failure.code(),
        }
    }

    pub fn response(&self) -> Option<&Checked> {
        match self {
            Self::Response(response) => Some(response),
            Self::Failed(_) => None,
        }
    }
}

/// On whose behalf a request was sent.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Usage {
    Standalone(Token),
    Session(SessionKey, Purpose),
    Notify(SubscriptionKey),
    Subscribe(WatchKey),
}

/// What every usage needs: the layer below, and the way up.
#[derive(Debug)]
pub(super) struct Link {
    pub transactions: Transactions<Usage>,
    pub settings: Settings,
    pub events: VecDeque<Event>,
}

impl Link {
    pub fn now(&self) -> Instant {
        self.transactions.now()
    }
}
