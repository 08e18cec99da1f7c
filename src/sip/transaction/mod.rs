//! Transactions (RFC 3261 §17, RFC 6026), with the choice of next hop and transport beneath them.
//!
//! Bytes come in through [`Transactions::receive`]. What is new comes out as an [`Event`];
//! retransmissions, in both directions, stay here.

mod action;
mod client;
mod echo;
mod invite_client;
mod invite_server;
mod keep_alive;
mod lingering;
mod locate;
mod non_invite_client;
mod non_invite_server;
mod request;
mod senders;
mod server;
mod stateless;
mod tally;
mod timing;
mod wire;

pub(crate) use client::ClientKey;
pub(crate) use locate::NextHop;
pub(crate) use request::Request;
pub(crate) use server::{Incoming, ServerKey};
pub(crate) use stateless::SURPLUS_MARK;
pub(crate) use tally::Tally;
pub(crate) use timing::{Backoff, Timing};
pub(crate) use wire::{Output, Settings};

use crate::sip::flow::{Endpoint, Flow, Lookup, Path, Transmit, Transport};
use crate::sip::{Checked, Message, Method, Name, ParseError, Reply, StatusCode};
use crate::support::{Random, Throttle, Token, earliest};
use bytes::Bytes;
use client::Clients;
use echo::Echo;
use server::{Arrival, Servers};
use std::fmt::Display;
use std::time::{Duration, Instant};
use wire::{Wire, ceiling};

const BUSY_SENDER: usize = 1000;
/// Transactions and dialogs keep parts of a head, and a client's has crossed no proxy that might lengthen it.
const CLIENT_HEAD_BYTES: usize = 16 << 10;

/// What the transaction user must deal with. `U` is its own label for a request that it sent.
#[derive(Debug)]
pub(crate) enum Event<U> {
    Request(Incoming),
    /// A request for which not even the reserve has room. It must be refused at once.
    PastReserve {
        request: Incoming,
        trusted: bool,
    },
    /// The ACK of a 2xx.
    Ack(Checked),
    /// An INVITE was cancelled and awaits its 487. `tag` is our tag in its dialog.
    Cancelled {
        invite: ServerKey,
        tag: Option<Token>,
    },
    /// A final response, or to an INVITE also a provisional one other than 100.
    Response {
        user: U,
        response: Checked,
        path: Path,
        repeated: bool,
    },
    /// No final response will come.
    Failed {
        user: U,
        failure: Failure,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    Timeout,
    Unreachable,
}

impl Failure {
    /// The response that it counts as (RFC 3261 §8.1.3.1).
    pub fn code(self) -> u16 {
        match self {
            Self::Timeout => 408,
            Self::Unreachable => 503,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Transactions<U> {
    wire: Wire,
    servers: Servers,
    clients: Clients<U>,
    throttle: Throttle,
}

impl<U: Copy> Transactions<U> {
    pub fn new(settings: Settings, now: Instant, random: Random) -> Self {
        let wire = Wire::new(settings, now, random);
        Self { wire, servers: Servers::default(), clients: Clients::new(), throttle: Throttle::default() }
    }

    /// Moves the clock; it never goes back.
    pub fn advance(&mut self, now: Instant) {
        self.wire.now = self.wire.now.max(now);
    }

    pub fn now(&self) -> Instant {
        self.wire.now
    }

    pub fn timing(&self) -> Timing {
        self.wire.settings.timing
    }

    pub fn is_client_flow(&self, flow: Flow) -> bool {
        self.wire.settings.is_client_flow(flow)
    }

    /// The Record-Route of a dialog with a client on this flow.
    pub fn record_route(&self, flow: Flow) -> String {
        self.wire.record_route(flow)
    }

    /// A URI of the listener by which we reach a server, if there is one.
    pub fn uri_towards(&self, server: Endpoint) -> Option<String> {
        let local = locate::local(&self.wire, server.transport, server.address)?;
        let mut uri = String::from("sip:");
        self.wire.append_address(Flow::new(server.transport, local, server.address), &mut uri);
        Some(uri + &format!(";transport={}", server.transport))
    }

    pub fn random(&mut self) -> &mut Random {
        &mut self.wire.random
    }

    /// Takes one message. A request from a source that is not `trusted` is answered once and
    /// forgotten, unless it is [kept](Self::keep): strangers get no memory and no retransmissions.
    pub fn receive(&mut self, flow: Flow, bytes: Bytes, trusted: bool) {
        if let Some(message) = self.read(flow, bytes) {
            self.take(flow, message, trusted);
        }
    }

    /// The same, but a request that would begin something is given back, to be [refused](Self::refuse_surplus).
    pub fn receive_surplus(&mut self, flow: Flow, bytes: Bytes, trusted: bool) -> Option<Checked> {
        let request = self.read(flow, bytes)?;
        if !self.servers.would_begin(&self.wire, &request) {
            self.take(flow, request, trusted);
            return None;
        }
        Some(request)
    }

    /// Makes a refusal without a transaction (§8.2.7), for the caller to send.
    pub fn refuse_surplus(&mut self, flow: Flow, request: &Checked, reply: &Reply, reason: impl Display) -> Transmit {
        self.log_refusal(flow, request, reply.code, reason);
        self.wire.tally.answer(request.method(), reply);
        stateless::response(&self.wire, flow, request, reply, SURPLUS_MARK)
    }

    /// Sends a response and gives it back, unless the request already has its final one.
    pub fn respond(&mut self, key: ServerKey, reply: &Reply) -> Option<Transmit> {
        self.servers.respond(&mut self.wire, key, reply)
    }

    /// Refuses a request for a reason that any peer can cause at will, and so logs at a bounded rate.
    pub fn decline(&mut self, request: &Incoming, reply: &Reply, reason: impl Display) {
        self.log_refusal(request.path.flow, &request.message, reply.code, reason);
        self.respond(request.key, reply);
    }

    /// Whether one more line may be logged of what a peer can cause at will.
    pub fn may_log(&mut self) -> bool {
        self.throttle.allows(self.wire.now)
    }

    /// Keeps the transaction of a request even if it is from a stranger, or past the limit.
    pub fn keep(&mut self, key: ServerKey) {
        self.servers.set_fleeting(key, false);
    }

    /// Drops the transaction with its final response, which is then not retransmitted.
    pub fn forget(&mut self, key: ServerKey) {
        self.servers.set_fleeting(key, true);
    }

    /// Refuses a request for lack of resources, and keeps nothing of it.
    pub fn shed(&mut self, request: &Incoming, reason: &str) {
        self.forget(request.key);
        self.decline(request, &Reply::overloaded().detail(reason), reason);
    }

    /// The Call-ID of a request that awaits its final response.
    pub fn call_id(&self, key: ServerKey) -> Option<&str> {
        self.servers.call_id(key)
    }

    /// Sends a response again, for a user that must repeat it until it is acknowledged.
    pub fn resend(&mut self, transmit: Transmit) {
        self.wire.tally.retransmissions_sent += 1;
        self.wire.send(transmit);
    }

    /// Sends a request. If there is a `user`, it is told the outcome.
    pub fn send(&mut self, request: Request, user: Option<U>) -> ClientKey {
        let branch = self.wire.random.token();
        self.clients.send(&mut self.wire, request, branch, user)
    }

    /// Sends the ACK of a 2xx. Each copy of that 2xx gets the same bytes.
    pub fn acknowledge(&mut self, ack: Request, answer: &Checked) {
        let branch = self.wire.token_for(&(answer.branch(), answer.recipient_tag()));
        self.clients.send(&mut self.wire, ack, branch, None);
    }

    pub fn cancel(&mut self, invite: ClientKey) {
        self.clients.cancel(&mut self.wire, invite);
    }

    /// Whether a request that we have received is yet to get its final response.
    pub fn has_unanswered(&self) -> bool {
        self.servers.has_unanswered()
    }

    /// Whether a request of ours with this method awaits its final response.
    pub fn is_sending(&self, method: Method) -> bool {
        self.clients.is_sending(method)
    }

    /// Whether an INVITE has had no response at all, not even a 100.
    pub fn is_unheard(&self, invite: ClientKey) -> bool {
        self.clients.is_unheard(invite)
    }

    pub fn handle_failure(&mut self, transmit: &Transmit) {
        self.wire.tally.undeliverable += 1;
        self.clients.handle_failure(&mut self.wire, transmit);
    }

    pub fn handle_resolved(&mut self, lookup: Lookup, endpoints: Vec<Endpoint>, ttl: Duration) {
        self.clients.handle_resolved(&mut self.wire, lookup, endpoints, ttl);
    }

    pub fn handle_timeout(&mut self) {
        self.servers.handle_timeout(&mut self.wire);
        self.clients.handle_timeout(&mut self.wire);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.servers.deadline(), self.clients.deadline()])
    }

    pub fn poll_event(&mut self) -> Option<Event<U>> {
        self.clients.events.pop_front()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.wire.outputs.pop_front()
    }

    pub fn tally(&self) -> &Tally {
        &self.wire.tally
    }

    pub fn len(&self) -> usize {
        self.servers.len() + self.clients.len()
    }

    pub fn is_overloaded(&self) -> bool {
        self.servers.len().max(self.clients.len()) > self.wire.settings.max_transactions
    }

    /// Whether a request has put its sender past the limit for one.
    pub fn is_excessive(&self, key: ServerKey) -> bool {
        self.servers.of_same_sender(key) > self.wire.settings.max_per_sender
    }

    /// Whether the sender of a request has more transactions than any one client needs.
    pub fn is_from_busy_sender(&self, key: ServerKey) -> bool {
        self.servers.of_same_sender(key) > BUSY_SENDER
    }

    fn is_past_reserve(&self, key: ServerKey) -> bool {
        self.servers.len() > ceiling(self.wire.settings.max_transactions)
            || self.servers.of_same_sender(key) > ceiling(self.wire.settings.max_per_sender)
    }

    /// A faulty message is answered or dropped here.
    fn read(&mut self, flow: Flow, bytes: Bytes) -> Option<Checked> {
        if flow.transport == Transport::Udp
            && self.wire.settings.is_client_flow(flow)
            && let Some(answer) = keep_alive::answer(&bytes, flow.remote)
        {
            self.wire.send(Transmit::new(Path::pinned(flow), answer));
            return None;
        }
        if bytes.iter().all(|byte| byte.is_ascii_whitespace() || *byte == 0) {
            return None; // a keep-alive
        }
        let limits = match flow.transport {
            Transport::Udp => self.wire.settings.udp_message,
            Transport::Tcp | Transport::Tls => self.wire.settings.tcp_message,
        };
        let checked = match Message::salvage(bytes, limits).map_err(|fault| self.log_drop(flow, fault)).ok()? {
            (message, Some(fault)) => Err((message, fault)),
            (message, None) if message.head_len() > CLIENT_HEAD_BYTES && self.wire.settings.is_client_flow(flow) => {
                Err((message, ParseError::TooLarge(CLIENT_HEAD_BYTES)))
            }
            (message, None) if flow.transport.is_reliable() && message.header(Name::ContentLength).is_none() => {
                Err((message, ParseError::Missing(Name::ContentLength)))
            }
            (message, None) => Checked::new(message).map_err(|faulty| *faulty),
        };
        checked.map_err(|(message, fault)| self.refuse_faulty(flow, &message, fault)).ok()
    }

    fn take(&mut self, flow: Flow, message: Checked, trusted: bool) {
        if message.code() == 0 {
            self.take_request(flow, message, trusted);
        } else if message.values(Name::Via).nth(1).is_some() {
            // §8.1.3.3
            self.log_drop(flow, "a response with two Via");
        } else if !self.clients.receive(&mut self.wire, flow, message) {
            self.wire.tally.unmatched += 1;
            tracing::debug!(from = %flow.remote, "dropped a response that matches no request");
        }
    }

    fn take_request(&mut self, flow: Flow, request: Checked, trusted: bool) {
        let event = match self.servers.receive(&mut self.wire, flow, request, trusted) {
            Arrival::New(request) if self.is_past_reserve(request.key) => {
                self.forget(request.key);
                Event::PastReserve { request, trusted }
            }
            // The reserve is only for what is then kept and granted: requests in dialogs, and priority requests.
            Arrival::New(request) if self.is_overloaded() || self.is_excessive(request.key) => {
                self.servers.put_in_reserve(request.key);
                Event::Request(request)
            }
            Arrival::New(request) => Event::Request(request),
            Arrival::Ack(ack) => Event::Ack(ack),
            Arrival::Cancel { invite, tag } => Event::Cancelled { invite, tag },
            Arrival::Absorbed => return,
        };
        self.clients.events.push_back(event);
    }

    /// Answers without a transaction, for the fields that would identify one may be at fault.
    fn refuse_faulty(&mut self, flow: Flow, message: &Message, fault: ParseError) {
        let answerable = message.method().is_some_and(|method| method != Method::Ack);
        let Some(via) = message.header(Name::Via).filter(|_| answerable) else { return self.log_drop(flow, fault) };
        let reply = match fault {
            ParseError::Version => Reply::new(StatusCode::VersionNotSupported),
            ParseError::TooLarge(_) => Reply::new(StatusCode::MessageTooLarge).detail(fault),
            ParseError::MethodMismatch if message.method() == Some(Method::Unknown) => {
                Reply::new(StatusCode::NotImplemented)
            }
            _ => Reply::new(StatusCode::BadRequest).detail(fault),
        };
        self.log_refusal(flow, message, reply.code, fault);
        self.wire.tally.answer(message.method().unwrap_or(Method::Unknown), &reply);
        let echo = Echo::of_faulty(message, flow.remote, self.wire.token_for(&via), &self.wire.settings.host);
        let path = self.wire.way_back(flow, message.via().ok().and_then(|via| via.port()));
        self.wire.send(Transmit::new(path, echo.write(&reply)));
    }

    fn log_refusal(&mut self, flow: Flow, request: &Message, status: u16, reason: impl Display) {
        if self.may_log() {
            let call_id = request.header(Name::CallId).unwrap_or_default();
            let user = request.address(Name::From).map(|from| from.uri().base()).unwrap_or_default();
            tracing::info!(call_id = clip(call_id), user = clip(user), from = %flow.remote, status, "refused: {reason}");
        }
    }

    fn log_drop(&mut self, flow: Flow, reason: impl Display) {
        self.wire.tally.malformed += 1;
        if self.may_log() {
            tracing::info!(from = %flow.remote, "dropped a message: {reason}");
        }
    }
}

/// As much of a peer's text as belongs in a log line.
pub(crate) fn clip(text: &str) -> &str {
    &text[..text.floor_char_boundary(200)]
}
