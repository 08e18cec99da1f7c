//! A SIP user agent: transactions and dialogs, joined. It turns bytes into [events](Event), and
//! commands into bytes. It does no I/O, and knows nothing of the application.

use super::dialog::{
    self, Addressing, Capabilities, Declined, Dialog, Event, Link, Outcome, SessionKey, SessionTable, Sessions,
    SubscriptionTable, Subscriptions, Usage, WatchTable, Watches,
};
use super::flow::{Endpoint, Flow, Lookup, Transmit};
use super::transaction::{self, Incoming, ServerKey, Tally, Transactions};
use super::{BodyLimits, Checked, Content, Headers, Method, Reply, StatusCode};
use crate::support::{Random, Token, earliest};
use bytes::Bytes;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub transactions: transaction::Settings,
    pub body: BodyLimits,
    /// The session interval that we ask for, in seconds.
    pub session_expires: u32,
}

#[derive(Debug)]
pub(crate) struct Stack {
    link: Link,
    sessions: SessionTable,
    subscriptions: SubscriptionTable,
    watches: WatchTable,
    draining: bool,
    standing_by: bool,
}

impl Stack {
    /// Tags and branches follow from `seed`.
    pub fn new(settings: Settings, capabilities: Capabilities, now: Instant, seed: [u8; 32]) -> Self {
        let transactions = Transactions::new(settings.transactions, now, Random::new(seed));
        let settings =
            dialog::Settings { capabilities, body: settings.body, session_expires: settings.session_expires };
        Self {
            link: Link { transactions, settings, events: VecDeque::new() },
            sessions: SessionTable::default(),
            subscriptions: SubscriptionTable::default(),
            watches: WatchTable::default(),
            draining: false,
            standing_by: false,
        }
    }

    /// Moves the clock; it never goes back. Call it before any input or command.
    pub fn advance(&mut self, now: Instant) {
        self.link.transactions.advance(now);
    }

    /// Takes one message. A request from a source that is not `trusted` is answered once and
    /// forgotten, unless it is [kept](Transactions::keep).
    pub fn handle_input(&mut self, flow: Flow, bytes: Bytes, trusted: bool) {
        self.link.transactions.receive(flow, bytes, trusted);
    }

    /// The same when there is no time: a request that would begin something gets the refusal that is given back.
    pub fn shed_input(&mut self, flow: Flow, bytes: Bytes, trusted: bool) -> Option<Transmit> {
        let request = self.link.transactions.receive_surplus(flow, bytes, trusted)?;
        let Declined { reply, reason } = self.lasting_refusal(flow, &request, trusted).unwrap_or_else(|| Declined {
            reply: Reply::overloaded(),
            reason: "requests come faster than they can be served".into(),
        });
        Some(self.link.transactions.refuse_surplus(flow, &request, &reply, reason))
    }

    pub fn handle_send_failure(&mut self, transmit: &Transmit) {
        self.link.transactions.handle_failure(transmit);
    }

    pub fn handle_resolved(&mut self, lookup: Lookup, endpoints: Vec<Endpoint>, ttl: Duration) {
        self.link.transactions.handle_resolved(lookup, endpoints, ttl);
    }

    pub fn poll_output(&mut self) -> Option<transaction::Output> {
        self.link.transactions.poll_output()
    }

    /// Answers an [`Event::Request`] that forms no dialog.
    pub fn respond(&mut self, request: ServerKey, reply: &Reply) {
        self.link.transactions.respond(request, reply);
    }

    /// For an application that decides which requests are worth a transaction.
    pub fn transactions(&mut self) -> &mut Transactions<Usage> {
        &mut self.link.transactions
    }

    /// A number that no peer can guess.
    pub fn token(&mut self) -> Token {
        self.link.transactions.random().token()
    }

    pub fn tally(&self) -> &Tally {
        self.link.transactions.tally()
    }

    /// The peer's description that is in force in a session; empty if there is none.
    pub fn remote_sdp(&self, session: SessionKey) -> &[u8] {
        self.sessions.remote_sdp(session)
    }

    /// That of a session, for as long as it lasts.
    pub fn dialog(&self, session: SessionKey) -> Option<&Dialog> {
        self.sessions.dialog(session)
    }

    /// The session that [carries](Sessions::carry) this one.
    pub fn carrier_of(&self, session: SessionKey) -> Option<SessionKey> {
        self.sessions.carrier_of(session)
    }

    pub fn now(&self) -> Instant {
        self.link.now()
    }

    pub fn has_unanswered(&self) -> bool {
        self.link.transactions.has_unanswered()
    }

    pub fn is_sending(&self, method: Method) -> bool {
        self.link.transactions.is_sending(method)
    }

    pub fn is_overloaded(&self) -> bool {
        self.link.transactions.is_overloaded()
    }

    /// From now on, a 503 to OPTIONS tells the previous hop to take new sessions elsewhere (RFC 3261 §11.2,
    /// §21.5.4). Those that come all the same are the application's to judge.
    pub fn drain(&mut self) {
        self.draining = true;
    }

    pub fn is_draining(&self) -> bool {
        self.draining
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
        let mut dialog = Dialog::outgoing(addressing, &mut self.link.transactions);
        self.send_next(&mut dialog, method, content, label);
    }

    /// The same for one of a `series` with the same Call-ID and a rising CSeq, as registrations are (RFC 3261 §10.2).
    pub fn send_next(&mut self, series: &mut Dialog, method: Method, content: &Content, label: Option<Token>) {
        let request = series.request(method, &Headers::default(), content);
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
            transaction::Event::PastReserve { request, trusted } => {
                match self.lasting_refusal(request.path.flow, &request.message, trusted) {
                    Some(declined) => self.link.transactions.decline(&request, &declined.reply, declined.reason),
                    None => self.link.transactions.shed(&request, "too many transactions"),
                }
            }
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
            Usage::Subscribe(key) => self.watches().on_refusal(key, outcome),
        }
    }

    /// What a request would be told even if there were time and room for it. A 500 in its place would ask a
    /// stranger to come again, and keep the previous hop from turning to another server.
    fn lasting_refusal(&self, flow: Flow, request: &Checked, trusted: bool) -> Option<Declined> {
        // On a listener for clients, a stranger has yet to show who it is.
        let is_stranger = !trusted && !self.link.transactions.is_client_flow(flow);
        match request.method() {
            _ if self.standing_by => Some(Declined::standby()),
            _ if !request.recipient_tag().is_empty() => None,
            Method::Cancel => None,
            Method::Options => self.draining.then(Declined::draining),
            _ if is_stranger => Some(Declined::new(StatusCode::Forbidden, "its source is not trusted")),
            method => (self.draining && method == Method::Invite).then(Declined::draining),
        }
    }

    fn route(&mut self, request: &Incoming) -> Result<Handling, Declined> {
        if self.standing_by {
            let declined = Declined::standby();
            if request.message.method() != Method::Options {
                return Err(declined);
            }
            // Probes come every second, and are not worth a line in the log.
            self.link.transactions.respond(request.key, &declined.reply);
            return Ok(Handling::Done);
        }
        self.link.settings.capabilities.screen(request)?;
        let message = &request.message;
        // It may name its dialog by Target-Dialog, so the application finds that.
        if message.method() == Method::Refer {
            return Ok(Handling::Application);
        }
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
            Method::Options if self.draining => Err(Declined::draining()),
            Method::Options => {
                self.link.transactions.respond(request.key, &self.link.settings.capabilities.options_reply());
                Ok(Handling::Done)
            }
            Method::Invite => dialog::check_interval(message).map(|()| Handling::Application),
            Method::Message | Method::Publish | Method::Register | Method::Subscribe => Ok(Handling::Application),
            _ => Err(Declined::no_dialog()),
        }
    }
}

enum Handling {
    Done,
    Application,
}
