//! Client transactions: sending requests, failing over, and matching responses (RFC 3261 §17.1).

use super::action::ClientAction;
use super::invite_client::{Answers, InviteClient};
use super::lingering::Lingering;
use super::locate::{Locator, NextHop, Step};
use super::non_invite_client::NonInviteClient;
use super::request::{Request, follow_up, identify, with_via};
use super::wire::{Wire, ceiling};
use super::{Event, Failure};
use crate::sip::flow::{Endpoint, Flow, Lookup, Path, Transmit};
use crate::sip::{Checked, Method, Name};
use crate::support::{Alarm, Map, Text, Timers, Token, earliest};
use bytes::Bytes;
use slotmap::SlotMap;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

const MAGIC_COOKIE: &str = "z9hG4bK";

slotmap::new_key_type! {
    /// A request that we sent.
    pub(crate) struct ClientKey;
}

#[derive(Debug)]
enum Machine {
    Locating { give_up: Instant },
    Invite(InviteClient, Path),
    NonInvite(NonInviteClient, Path),
    Ended,
}

impl Machine {
    fn is_unanswered(&self) -> bool {
        matches!(
            self,
            Self::Invite(InviteClient::Calling { .. }, _) | Self::NonInvite(NonInviteClient::Trying { .. }, _)
        )
    }
}

#[derive(Debug)]
struct Transaction<U> {
    machine: Machine,
    method: Method,
    /// The request, then its ACK or nothing.
    bytes: Bytes,
    branch: Token,
    next_hop: NextHop,
    /// Who is told the outcome.
    user: Option<U>,
    alarm: Alarm,
}

/// An INVITE that has had a 2xx, and may get more.
#[derive(Debug)]
struct Accepted<U> {
    user: Option<U>,
    listening_port: u16,
    answers: Answers,
}

#[derive(Debug)]
pub(super) struct Clients<U> {
    table: SlotMap<ClientKey, Transaction<U>>,
    by_branch: Map<(Token, Method), ClientKey>,
    locator: Locator<ClientKey>,
    timers: Timers<ClientKey>,
    accepted: Lingering<Token, Accepted<U>>,
    completed: Lingering<(Token, Method), ()>,
    pub events: VecDeque<Event<U>>,
}

impl<U: Copy> Clients<U> {
    pub fn new() -> Self {
        Self {
            table: SlotMap::default(),
            by_branch: Map::default(),
            locator: Locator::default(),
            timers: Timers::default(),
            accepted: Lingering::default(),
            completed: Lingering::default(),
            events: VecDeque::new(),
        }
    }

    /// Sends a request. An ACK has no transaction, and is here only until it is located and sent.
    pub fn send(&mut self, wire: &mut Wire, request: Request, branch: Token, user: Option<U>) -> ClientKey {
        let Request { method, bytes, next_hop } = request;
        let key = self.insert(Machine::Ended, method, bytes, branch, user);
        if self.len() <= ceiling(wire.settings.max_transactions) {
            self.table[key].next_hop = next_hop;
        }
        self.attempt(wire, key, Failure::Unreachable);
        self.settle(key);
        key
    }

    pub fn is_sending(&self, method: Method) -> bool {
        self.table.values().any(|transaction| transaction.method == method)
    }

    pub fn is_unheard(&self, key: ClientKey) -> bool {
        let machine = self.table.get(key).map(|transaction| &transaction.machine);
        matches!(machine, Some(Machine::Locating { .. } | Machine::Invite(InviteClient::Calling { .. }, _)))
    }

    /// Cancels an INVITE. Its user still learns the outcome.
    pub fn cancel(&mut self, wire: &mut Wire, key: ClientKey) {
        let Some(transaction) = self.table.get_mut(key) else { return };
        transaction.next_hop = NextHop::default();
        match &mut transaction.machine {
            Machine::Locating { .. } => self.attempt(wire, key, Failure::Unreachable),
            Machine::Invite(machine, path) => {
                let action = machine.on_cancel(wire.clock(path.flow.transport));
                self.act(wire, key, &action);
            }
            Machine::NonInvite(..) | Machine::Ended => {}
        }
        self.settle(key);
    }

    /// Gives `false` if the response matches no transaction.
    pub fn receive(&mut self, wire: &mut Wire, flow: Flow, response: Checked) -> bool {
        let Some(name) = ours(response.branch()).map(|branch| (branch, response.method())) else { return false };
        let Some(&key) = self.by_branch.get(&name) else { return self.receive_late(wire, flow, name, response) };
        let (Transaction { machine, user, .. }, code) = (&mut self.table[key], response.code());
        let (action, path) = match machine {
            Machine::Invite(machine, path) => (machine.on_response(code, wire.clock(path.flow.transport)), *path),
            Machine::NonInvite(machine, path) => (machine.on_response(code, wire.clock(path.flow.transport)), *path),
            Machine::Locating { .. } | Machine::Ended => return false,
        };
        self.locator.answered(path.flow.remote);
        // Whoever answers, a client is reached only by its own flow.
        let flow = if path.is_pinned() { path.flow } else { flow };
        let (timing, listening_port) = (wire.settings.timing, path.listening_port);
        match machine {
            Machine::Invite(InviteClient::Accepted, _) => {
                let answers = Answers::new(wire.token_for(&response.recipient_tag()));
                self.accepted.insert(
                    name.0,
                    Accepted { user: *user, listening_port, answers },
                    wire.now + timing.timeout(),
                );
            }
            Machine::NonInvite(NonInviteClient::Completed, _) => self.completed.insert(name, (), wire.now + timing.t4),
            _ => {}
        }
        if matches!(action, ClientAction::Deliver | ClientAction::AcknowledgeAndDeliver) {
            self.deliver(wire, key, &action, Path { flow, listening_port }, response);
        }
        self.act(wire, key, &action);
        self.settle(key);
        true
    }

    /// The transport could not deliver a request (§17.1.4). Nobody who has not seen the request can say so falsely,
    /// for it is known by its branch.
    pub fn handle_failure(&mut self, wire: &mut Wire, transmit: &Transmit) {
        let name = identify(&transmit.bytes).and_then(|(method, branch)| Some((ours(branch)?, method)));
        let Some(&key) = name.and_then(|name| self.by_branch.get(&name)) else { return };
        let transaction = &mut self.table[key];
        if transaction.machine.is_unanswered() {
            self.locator.undeliverable(wire, &transaction.next_hop, transmit.path.flow);
            self.retry(wire, key, Failure::Unreachable);
            self.settle(key);
        }
    }

    pub fn handle_resolved(&mut self, wire: &mut Wire, lookup: Lookup, endpoints: Vec<Endpoint>, ttl: Duration) {
        for key in self.locator.resolved(wire, lookup, endpoints, ttl) {
            if let Some(Transaction { machine: Machine::Locating { .. }, .. }) = self.table.get(key) {
                self.attempt(wire, key, Failure::Unreachable);
                self.settle(key);
            }
        }
    }

    pub fn handle_timeout(&mut self, wire: &mut Wire) {
        while let Some(key) = self.timers.pop_due(wire.now) {
            let action = match &mut self.table[key].machine {
                Machine::Invite(machine, path) => machine.on_timer(wire.clock(path.flow.transport)),
                Machine::NonInvite(machine, path) => machine.on_timer(wire.clock(path.flow.transport)),
                Machine::Locating { .. } | Machine::Ended => ClientAction::TimeOut,
            };
            self.act(wire, key, &action);
            self.settle(key);
        }
        while self.accepted.pop_due(wire.now).is_some() || self.completed.pop_due(wire.now).is_some() {}
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.accepted.deadline(), self.completed.deadline()])
    }

    pub fn len(&self) -> usize {
        self.table.len() + self.accepted.len() + self.completed.len()
    }

    fn insert(&mut self, machine: Machine, method: Method, bytes: Bytes, branch: Token, user: Option<U>) -> ClientKey {
        let (next_hop, alarm) = (NextHop::default(), Alarm::default());
        let key = self.table.insert(Transaction { machine, method, bytes, branch, next_hop, user, alarm });
        self.by_branch.insert((branch, method), key);
        key
    }

    /// A response after the final one. Only a 2xx to an INVITE is still passed up (RFC 6026 §7.2).
    fn receive_late(&mut self, wire: &Wire, flow: Flow, name: (Token, Method), response: Checked) -> bool {
        let accepted = self.accepted.get_mut(&name.0).filter(|_| name.1 == Method::Invite);
        let Some(Accepted { user, listening_port, answers }) = accepted else { return self.completed.contains(&name) };
        if (200..300).contains(&response.code())
            && let Some(repeated) = answers.add(wire.token_for(&response.recipient_tag()))
        {
            let path = Path { flow, listening_port: *listening_port };
            self.events.extend(user.map(|user| Event::Response { user, response, path, repeated }));
        }
        true
    }

    /// Sends the request by the next way there is, or else reports `failure`.
    fn attempt(&mut self, wire: &mut Wire, key: ClientKey, failure: Failure) {
        let transaction = &mut self.table[key];
        let size = transaction.bytes.len() + wire.via_allowance();
        transaction.machine = match self.locator.next(wire, &mut transaction.next_hop, size, key) {
            Step::Wait => Machine::Locating { give_up: wire.now + wire.settings.timing.timeout() },
            Step::Exhausted => {
                self.events.extend(transaction.user.map(|user| Event::Failed { user, failure }));
                Machine::Ended
            }
            Step::Send(path) => {
                transaction.bytes = with_via(&transaction.bytes, &via(wire, path.flow, transaction.branch));
                let peer_name = transaction.next_hop.peer_name(path);
                wire.send(Transmit { peer_name, ..Transmit::new(path, transaction.bytes.clone()) });
                let clock = wire.clock(path.flow.transport);
                match transaction.method {
                    Method::Invite => Machine::Invite(InviteClient::start(clock), path),
                    Method::Ack => Machine::Ended,
                    _ => Machine::NonInvite(NonInviteClient::start(clock), path),
                }
            }
        };
    }

    /// Another attempt is another transaction to the peer, so it has a new branch (RFC 3263 §4.3).
    fn retry(&mut self, wire: &mut Wire, key: ClientKey, failure: Failure) {
        let transaction = &mut self.table[key];
        self.by_branch.remove(&(transaction.branch, transaction.method));
        transaction.branch = wire.random.token();
        self.by_branch.insert((transaction.branch, transaction.method), key);
        self.attempt(wire, key, failure);
    }

    fn deliver(&mut self, wire: &mut Wire, key: ClientKey, action: &ClientAction, from: Path, response: Checked) {
        let transaction = &mut self.table[key];
        let (Machine::Invite(_, path) | Machine::NonInvite(_, path)) = transaction.machine else { return };
        let mut ack = Bytes::new();
        if *action == ClientAction::AcknowledgeAndDeliver {
            ack = follow_up(&transaction.bytes, Method::Ack, response.header(Name::To)).unwrap_or_default();
            wire.send(Transmit::new(path, ack.clone()));
        }
        transaction.next_hop.rule_out(path.flow.remote);
        match response.code() {
            503 if !transaction.next_hop.is_exhausted() => return self.retry(wire, key, Failure::Unreachable),
            ..=100 => return,
            101..200 => transaction.next_hop = NextHop::default(),
            200.. => (transaction.bytes, transaction.next_hop) = (ack, NextHop::default()),
        }
        self.events.extend(transaction.user.map(|user| Event::Response {
            user,
            response,
            path: from,
            repeated: false,
        }));
    }

    fn act(&mut self, wire: &mut Wire, key: ClientKey, action: &ClientAction) {
        let transaction = &mut self.table[key];
        let path = match transaction.machine {
            Machine::Invite(_, path) | Machine::NonInvite(_, path) => Some(path),
            Machine::Locating { .. } | Machine::Ended => None,
        };
        match (action, path) {
            (ClientAction::Retransmit, Some(path))
                if transaction.machine.is_unanswered()
                    && !transaction.next_hop.is_exhausted()
                    && self.locator.is_unreachable(wire, path.flow.remote) =>
            {
                self.retry(wire, key, Failure::Unreachable);
            }
            (ClientAction::Retransmit, Some(path)) => {
                wire.tally.retransmissions_sent += 1;
                wire.send(Transmit::new(path, transaction.bytes.clone()));
            }
            (ClientAction::Cancel, Some(path)) => {
                transaction.next_hop = NextHop::default();
                let Some(bytes) = follow_up(&transaction.bytes, Method::Cancel, None) else { return };
                wire.send(Transmit::new(path, bytes.clone()));
                let machine = Machine::NonInvite(NonInviteClient::start(wire.clock(path.flow.transport)), path);
                let branch = transaction.branch;
                let cancel = self.insert(machine, Method::Cancel, bytes, branch, None);
                self.settle(cancel);
            }
            (ClientAction::TimeOut, Some(path)) => {
                transaction.next_hop.rule_out(path.flow.remote);
                self.retry(wire, key, Failure::Timeout);
            }
            (ClientAction::TimeOut, None) => {
                transaction.next_hop = NextHop::default();
                self.attempt(wire, key, Failure::Unreachable);
            }
            _ => {}
        }
    }

    /// Sets the timer that the new state needs, or removes a transaction that has ended.
    fn settle(&mut self, key: ClientKey) {
        let transaction = &mut self.table[key];
        let deadline = match &transaction.machine {
            Machine::Locating { give_up } => Some(*give_up),
            Machine::Invite(machine, _) => machine.deadline(),
            Machine::NonInvite(machine, _) => machine.deadline(),
            Machine::Ended => None,
        };
        self.timers.set(key, &mut transaction.alarm, deadline);
        if deadline.is_none() {
            self.by_branch.remove(&(transaction.branch, transaction.method));
            self.table.remove(key);
        }
    }
}

fn ours(branch: &str) -> Option<Token> {
    Token::parse(branch.strip_prefix(MAGIC_COOKIE)?)
}

fn via(wire: &Wire, flow: Flow, branch: Token) -> String {
    let mut via = String::with_capacity(wire.via_allowance());
    ("SIP/2.0/", flow.transport.via_name(), " ").append_to(&mut via);
    wire.append_address(flow, &mut via);
    (";branch=", MAGIC_COOKIE, branch, ";rport").append_to(&mut via);
    via
}
