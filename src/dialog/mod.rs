//! The user agent: dialogs and their usages, on top of transactions.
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
pub(crate) use session::{End, SessionEvent, SessionKey, Sessions};
pub(crate) use state::{Addressing, Route};
pub(crate) use subscription::{SavedSubscription, SubscriptionEvent, SubscriptionKey, Subscriptions};
pub(crate) use watch::{WatchEvent, WatchKey, Watches};

use crate::sip::{BodyLimits, Checked, Content, Headers, Method, StatusCode};
use crate::support::{Token, earliest};
use crate::transaction::{self, Failure, Incoming, Transactions};
use screen::Declined;
use session::{Purpose, SessionTable};
use state::Dialog;
use std::collections::VecDeque;
use std::time::Instant;
use subscription::SubscriptionTable;
use watch::WatchTable;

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
    /// An INVITE, MESSAGE, PUBLISH, REGISTER or SUBSCRIBE outside a dialog.
    Request(Incoming),
    /// The outcome of a request that was [sent](UserAgent::send) with this label.
    Outcome(Token, Outcome),
    Session(SessionKey, SessionEvent),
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
struct Link {
    transactions: Transactions<Usage>,
    settings: Settings,
    events: VecDeque<Event>,
}

impl Link {
    fn now(&self) -> Instant {
        self.transactions.now()
    }
}

#[derive(Debug)]
pub(crate) struct UserAgent {
    link: Link,
    sessions: SessionTable,
    subscriptions: SubscriptionTable,
    watches: WatchTable,
    draining: bool,
    standing_by: bool,
}

impl UserAgent {
    pub fn new(transactions: Transactions<Usage>, settings: Settings) -> Self {
        Self {
            link: Link { transactions, settings, events: VecDeque::new() },
            sessions: SessionTable::default(),
            subscriptions: SubscriptionTable::default(),
            watches: WatchTable::default(),
            draining: false,
            standing_by: false,
        }
    }

    /// The layer below: for the driver's input and output, and for answering an [`Event::Request`].
    pub fn transactions(&mut self) -> &mut Transactions<Usage> {
        &mut self.link.transactions
    }

    pub fn now(&self) -> Instant {
        self.link.now()
    }

    pub fn is_overloaded(&self) -> bool {
        self.link.transactions.is_overloaded()
    }

    /// From now on, 503 tells the previous hop to take new sessions elsewhere (RFC 3261 §11.2, §21.5.4).
    pub fn drain(&mut self) {
        self.draining = true;
    }

    /// From now on every request gets 503. One in a dialog does too, for 481 would end what another server holds.
    pub fn stand_by(&mut self) {
        self.standing_by = true;
    }

    pub fn sessions(&mut self) -> Sessions<'_> {
        Sessions { table: &mut self.sessions, link: &mut self.link }
    }

    /// The subscriptions of others, to which we send NOTIFY.
    pub fn subscriptions(&mut self) -> Subscriptions<'_> {
        Subscriptions { table: &mut self.subscriptions, link: &mut self.link }
    }

    /// Our own subscriptions.
    pub fn watches(&mut self) -> Watches<'_> {
        Watches { table: &mut self.watches, link: &mut self.link }
    }

    /// Sends a request that forms no dialog. With a `label`, its outcome is reported.
    pub fn send(&mut self, method: Method, addressing: Addressing<'_>, content: &Content, label: Option<Token>) {
        let mut dialog = Dialog::outgoing(addressing, self.link.transactions.random());
        let request = dialog.request(method, &Headers::default(), content);
        self.link.transactions.send(request, label.map(Usage::Standalone));
    }

    /// Call until `None` after any input, timeout or command.
    pub fn poll_event(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.link.events.pop_front() {
                return Some(event);
            }
            let event = self.link.transactions.poll_event()?;
            self.dispatch(event);
        }
    }

    pub fn handle_timeout(&mut self) {
        self.link.transactions.handle_timeout();
        self.sessions().handle_timeout();
        self.subscriptions().handle_timeout();
        self.watches().handle_timeout();
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.link.transactions.deadline(),
            self.sessions.deadline(),
            self.subscriptions.deadline(),
            self.watches.deadline(),
        ])
    }

    /// How many transactions, sessions and subscriptions of either kind are alive.
    pub fn counts(&self) -> (usize, usize, usize) {
        (self.link.transactions.len(), self.sessions.len(), self.subscriptions.len() + self.watches.len())
    }

    /// Whether a subscription waits for [`Subscriptions::next_due`].
    pub fn has_notifications_due(&self) -> bool {
        self.subscriptions.has_due()
    }

    fn dispatch(&mut self, event: transaction::Event<Usage>) {
        match event {
            transaction::Event::Request(request) => match self.route(&request) {
                Ok(Handling::Done) => {}
                Ok(Handling::Application) => self.link.events.push_back(Event::Request(request)),
                Err(declined) => self.link.transactions.decline(&request, &declined.reply, declined.reason),
            },
            transaction::Event::Ack(ack) => self.sessions().on_ack(&ack),
            transaction::Event::Cancelled { invite, tag } => self.sessions().on_cancel(invite, tag),
            transaction::Event::Response { user: Usage::Session(key, purpose), response, path, repeated } => {
                self.sessions().on_response(key, purpose, response, path, repeated);
            }
            transaction::Event::Response { user: Usage::Subscribe(key), response, path, .. }
                if response.code() < 300 =>
            {
                self.watches().on_accepted(key, &response, path);
            }
            transaction::Event::Response { user, response, .. } => self.conclude(user, Outcome::Response(response)),
            transaction::Event::Failed { user, failure } => self.conclude(user, Outcome::Failed(failure)),
        }
    }

    fn conclude(&mut self, usage: Usage, outcome: Outcome) {
        match usage {
            Usage::Standalone(label) => self.link.events.push_back(Event::Outcome(label, outcome)),
            Usage::Session(key, purpose) => self.sessions().on_refusal(key, purpose, outcome),
            Usage::Notify(key) => self.subscriptions().on_outcome(key, outcome.code()),
            Usage::Subscribe(key) => self.watches().on_refusal(key, &outcome),
        }
    }

    fn route(&mut self, request: &Incoming) -> Result<Handling, Declined> {
        if self.standing_by {
            let declined = Declined::new(StatusCode::ServiceUnavailable, "the server is a standby");
            if request.message.method() != Method::Options {
                return Err(declined);
            }
            // Probes come every second, and are not worth a line in the log.
            self.link.transactions.respond(request.key, &declined.reply);
            return Ok(Handling::Done);
        }
        self.link.settings.capabilities.screen(request)?;
        let message = &request.message;
        if !message.recipient_tag().is_empty() {
            let tag = Token::parse(message.recipient_tag()).ok_or_else(Declined::no_dialog)?;
            match message.method() {
                Method::Subscribe => self.subscriptions().on_refresh(tag, request)?,
                Method::Notify => self.watches().on_notify(tag, request)?,
                _ => self.sessions().on_request(tag, request)?,
            }
            return Ok(Handling::Done);
        }
        // Our tag follows from the request, so a copy that outlived its transaction would clash.
        if self.sessions.has(request.tag) || self.subscriptions.has(request.tag) {
            return Err(Declined::new(StatusCode::LoopDetected, "the request has already formed a dialog"));
        }
        match message.method() {
            Method::Options | Method::Invite if self.draining => {
                Err(Declined::new(StatusCode::ServiceUnavailable, "the server is shutting down"))
            }
            Method::Options => {
                self.link.transactions.respond(request.key, &self.link.settings.capabilities.options_reply());
                Ok(Handling::Done)
            }
            Method::Invite => session::check_interval(message).map(|()| Handling::Application),
            Method::Message | Method::Publish | Method::Register | Method::Subscribe => Ok(Handling::Application),
            _ => Err(Declined::no_dialog()),
        }
    }
}

enum Handling {
    Done,
    Application,
}
