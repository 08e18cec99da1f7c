//! Server transactions: matching requests to them, and sending their responses (RFC 3261 §17.2).

use super::echo::Echo;
use super::invite_server::InviteServer;
use super::non_invite_server::NonInviteServer;
use super::wire::Wire;
use crate::net::{DEFAULT_PORT, Endpoint, Flow, Path, Transmit};
use crate::sip::{Address, Checked, Method, Name, Reply, StatusCode};
use crate::support::{Alarm, Map, Set, Timers, Token};
use bytes::Bytes;
use slotmap::SlotMap;
use std::collections::hash_map::Entry;
use std::time::Instant;

slotmap::new_key_type! {
    /// A request that we received. Answering it after its final response does nothing.
    pub(crate) struct ServerKey;
}

/// A new request, which must get a final response.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub key: ServerKey,
    pub message: Checked,
    /// The way back to where it came from.
    pub path: Path,
    /// The To tag of our responses, if the request has none.
    pub tag: Token,
    /// Whether it has already arrived by another way (§8.2.2.2).
    pub merged: bool,
    /// The sender's configured address, which the application may fill in for the dialog's requests.
    pub server: Option<Endpoint>,
}

/// What a received request turned out to be.
#[derive(Debug)]
pub(super) enum Arrival {
    New(Incoming),
    /// The ACK of a 2xx.
    Ack(Checked),
    /// A CANCEL, already answered, for an INVITE with this To tag that has no final response yet.
    Cancel {
        invite: ServerKey,
        tag: Option<Token>,
    },
    Absorbed,
}

/// What a state machine wants done.
#[derive(Debug)]
pub(super) enum Action {
    None,
    SendTrying,
    Resend(Bytes),
}

#[derive(Debug)]
enum Machine {
    Invite(InviteServer),
    NonInvite(NonInviteServer),
}

#[derive(Debug)]
struct Transaction {
    machine: Machine,
    method: Method,
    /// When it came, if it is an INVITE outside a dialog.
    set_up_began: Option<Instant>,
    path: Path,
    identity: u128,
    origin: Option<u128>,
    sender: Option<Token>,
    /// Present until the final response.
    echo: Option<Echo>,
    /// Whether it ends with its final response, as in a stateless UAS (§8.2.7).
    fleeting: bool,
    alarm: Alarm,
}

#[derive(Debug, Default)]
pub(super) struct Servers {
    table: SlotMap<ServerKey, Transaction>,
    by_identity: Map<u128, ServerKey>,
    /// The Call-ID, From tag and CSeq of each request outside a dialog.
    origins: Set<u128>,
    /// How many transactions each sender has.
    by_sender: Map<Token, usize>,
    timers: Timers<ServerKey>,
}

impl Servers {
    pub fn receive(&mut self, wire: &mut Wire, flow: Flow, request: Checked, trusted: bool) -> Arrival {
        let method = request.method();
        let identity = identity(wire, &request, if method == Method::Ack { Method::Invite } else { method });
        match (self.by_identity.get(&identity).copied(), method) {
            (None, Method::Ack) => Arrival::Ack(request),
            (Some(key), Method::Ack) => self.acknowledge(wire, key, request),
            (Some(key), _) => {
                wire.tally.retransmissions_received += 1;
                let action = match &self.table[key].machine {
                    Machine::Invite(machine) => machine.on_retransmission(),
                    Machine::NonInvite(machine) => machine.on_retransmission(),
                };
                self.act(wire, key, action);
                Arrival::Absorbed
            }
            (None, Method::Cancel) => self.cancel(wire, flow, request, identity, trusted),
            (None, _) => Arrival::New(self.open(wire, flow, request, identity, trusted)),
        }
    }

    /// Sends a response and gives it back, unless the request already has its final one.
    pub fn respond(&mut self, wire: &mut Wire, key: ServerKey, reply: &Reply) -> Option<Transmit> {
        let transaction = self.table.get_mut(key)?;
        let bytes = transaction.echo.as_ref()?.write(reply);
        let transmit = Transmit { path: transaction.path, bytes: bytes.clone() };
        wire.send(transmit.clone());
        let clock = wire.clock(transaction.path.flow.transport);
        match &mut transaction.machine {
            Machine::Invite(machine) => machine.on_send(reply.code, bytes, clock),
            Machine::NonInvite(machine) => machine.on_send(reply.code, bytes, clock),
        }
        if reply.code >= 200 {
            transaction.echo = None;
            wire.tally.answer(transaction.method, reply);
            transaction.set_up_began.filter(|_| reply.code < 300).inspect(|began| wire.tally.set_up(wire.now - *began));
        }
        self.settle(key);
        Some(transmit)
    }

    pub fn set_fleeting(&mut self, key: ServerKey, fleeting: bool) {
        if let Some(transaction) = self.table.get_mut(key) {
            transaction.fleeting = fleeting;
        }
    }

    /// The Call-ID of a request that awaits its final response.
    pub fn call_id(&self, key: ServerKey) -> Option<&str> {
        Some(self.table.get(key)?.echo.as_ref()?.call_id())
    }

    pub fn handle_timeout(&mut self, wire: &mut Wire) {
        while let Some(key) = self.timers.pop_due(wire.now) {
            let transaction = &mut self.table[key];
            let action = match &mut transaction.machine {
                Machine::Invite(machine) => machine.on_timer(wire.clock(transaction.path.flow.transport)),
                Machine::NonInvite(machine) => machine.on_timer(),
            };
            self.act(wire, key, action);
            self.settle(key);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// How many transactions the sender of this request has, with this one.
    pub fn of_same_sender(&self, key: ServerKey) -> usize {
        self.table.get(key).and_then(|transaction| self.by_sender.get(&transaction.sender?).copied()).unwrap_or(0)
    }

    fn open(&mut self, wire: &mut Wire, flow: Flow, message: Checked, identity: u128, trusted: bool) -> Incoming {
        let outside_dialog = message.recipient_tag().is_empty();
        let origin = outside_dialog
            .then(|| wire.digest(&(message.call_id(), message.sender_tag(), message.sequence(), message.method())));
        let merged = origin.is_some_and(|origin| !self.origins.insert(origin));
        let (tag, sender) = (tag(wire, &message), sender(wire, &message).filter(|_| trusted));
        sender.inspect(|sender| *self.by_sender.entry(*sender).or_default() += 1);
        let clock = wire.clock(flow.transport);
        let path = Path { flow, listening_port: message.sent_by().1.unwrap_or(DEFAULT_PORT) };
        let key = self.table.insert(Transaction {
            machine: match message.method() {
                Method::Invite => Machine::Invite(InviteServer::start(clock)),
                _ => Machine::NonInvite(NonInviteServer::start(clock)),
            },
            method: message.method(),
            set_up_began: (outside_dialog && message.method() == Method::Invite).then_some(wire.now),
            path,
            identity,
            origin: origin.filter(|_| !merged),
            sender,
            echo: Some(Echo::of(&message, flow.remote, outside_dialog.then_some(tag), &wire.settings.host)),
            fleeting: !trusted,
            alarm: Alarm::default(),
        });
        self.by_identity.insert(identity, key);
        self.settle(key);
        Incoming { key, message, path, tag, merged, server: None }
    }

    fn acknowledge(&mut self, wire: &Wire, key: ServerKey, ack: Checked) -> Arrival {
        let transaction = &mut self.table[key];
        let Machine::Invite(machine) = &mut transaction.machine else { return Arrival::Absorbed };
        let for_user = machine.on_ack(wire.clock(transaction.path.flow.transport));
        self.settle(key);
        if for_user { Arrival::Ack(ack) } else { Arrival::Absorbed }
    }

    /// §9.2. A CANCEL that matches nothing is passed up like any request, to be refused.
    fn cancel(&mut self, wire: &mut Wire, flow: Flow, request: Checked, own: u128, trusted: bool) -> Arrival {
        let invite = self.by_identity.get(&identity(wire, &request, Method::Invite)).copied();
        let cancel = self.open(wire, flow, request, own, trusted);
        let Some(invite) = invite else { return Arrival::New(cancel) };
        self.respond(wire, cancel.key, &Reply::ok());
        let tag = match cancel.message.recipient_tag() {
            "" => Some(cancel.tag),
            tag => Token::parse(tag),
        };
        if self.table[invite].echo.is_some() { Arrival::Cancel { invite, tag } } else { Arrival::Absorbed }
    }

    fn act(&mut self, wire: &mut Wire, key: ServerKey, action: Action) {
        match action {
            Action::None => {}
            Action::SendTrying => drop(self.respond(wire, key, &Reply::new(StatusCode::Trying))),
            Action::Resend(bytes) => {
                wire.tally.retransmissions_sent += 1;
                wire.send(Transmit { path: self.table[key].path, bytes });
            }
        }
    }

    /// Sets the timer that the new state needs, or removes a transaction that has ended.
    fn settle(&mut self, key: ServerKey) {
        let transaction = &mut self.table[key];
        let answered = transaction.echo.is_none();
        let deadline = match &transaction.machine {
            _ if answered && transaction.fleeting => None,
            Machine::Invite(machine) => machine.deadline(),
            Machine::NonInvite(machine) => machine.deadline(),
        };
        self.timers.set(key, &mut transaction.alarm, deadline);
        if answered && deadline.is_none() {
            self.by_identity.remove(&transaction.identity);
            transaction.origin.map(|origin| self.origins.remove(&origin));
            if let Some(Entry::Occupied(mut count)) = transaction.sender.map(|sender| self.by_sender.entry(sender)) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
            self.table.remove(key);
        }
    }
}

/// The fields of §17.2.3. Call-ID, From tag and CSeq are added, so that the same key serves an
/// RFC 2543 peer, whose branch is absent or not unique.
fn identity(wire: &Wire, request: &Checked, method: Method) -> u128 {
    let dialog = (request.call_id(), request.sender_tag(), request.sequence());
    wire.digest(&(request.branch(), request.sent_by(), dialog, method))
}

/// The asserted identity (RFC 3325). In a REGISTER that is the core's own, which speaks for everyone.
fn sender(wire: &Wire, request: &Checked) -> Option<Token> {
    let asserted = request.values(Name::PAssertedIdentity).next().filter(|_| request.method() != Method::Register)?;
    Some(wire.token_for(&Address::parse(asserted)?.uri().base()))
}

/// A keyed digest, so that a repeated request and a CANCEL get the tag that the first one got.
fn tag(wire: &Wire, request: &Checked) -> Token {
    wire.token_for(&(request.branch(), request.call_id(), request.sender_tag(), request.sequence()))
}
