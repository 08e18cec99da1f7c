//! Server transactions: matching requests to them, and sending their responses (RFC 3261 §17.2).

use super::action::ServerAction;
use super::echo::Echo;
use super::invite_server::InviteServer;
use super::lingering::Lingering;
use super::non_invite_server::NonInviteServer;
use super::senders::Senders;
use super::stateless::{response, tag};
use super::wire::{Digest, Wire};
use crate::sip::flow::{Endpoint, Flow, Path, Transmit};
use crate::sip::{Checked, KeptReply, Method, Reply, StatusCode, ip_literal};
use crate::support::{Alarm, Map, Set, Timers, Token, earliest};
use slotmap::SlotMap;
use std::sync::Arc;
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

impl Incoming {
    /// Whether its sender believes itself to be at another address than it came from.
    pub fn is_from_behind_nat(&self) -> bool {
        ip_literal(self.message.sent_by().0).is_some_and(|ip| ip != self.path.flow.remote.ip())
    }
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
    identity: Digest,
    claims: Claims,
    /// Present until the final response.
    echo: Option<Echo>,
    /// Whether it ends with its final response, as in a stateless UAS (§8.2.7).
    fleeting: bool,
    /// Whether it began past a limit. If it is refused, it then gives its place back as soon as it can.
    in_reserve: bool,
    alarm: Alarm,
}

/// What a transaction holds in the other tables, for as long as it is known.
#[derive(Debug, Clone, Copy)]
struct Claims {
    origin: Option<Digest>,
    sender: Option<Token>,
}

/// What a transaction in the Accepted or the non-INVITE Completed state does with a retransmission.
#[derive(Debug)]
enum Repetition {
    Absorb,
    /// The retransmission has all else that the response had, so that is made anew.
    Respond(KeptReply),
}

#[derive(Debug, Default)]
pub(super) struct Servers {
    table: SlotMap<ServerKey, Transaction>,
    by_identity: Map<Digest, ServerKey>,
    /// The Call-ID, From tag and CSeq of each request outside a dialog.
    origins: Set<Digest>,
    senders: Senders,
    timers: Timers<ServerKey>,
    lingering: Lingering<Digest, (Repetition, Claims)>,
    last_kept: Arc<str>,
}

impl Servers {
    pub fn has_unanswered(&self) -> bool {
        self.table.values().any(|transaction| transaction.echo.is_some())
    }

    pub fn receive(&mut self, wire: &mut Wire, flow: Flow, request: Checked, trusted: bool) -> Arrival {
        let method = request.method();
        let identity = identity(wire, &request, if method == Method::Ack { Method::Invite } else { method });
        match (self.by_identity.get(&identity).copied(), method) {
            (None, Method::Ack) => return Arrival::Ack(request),
            (Some(key), Method::Ack) => self.acknowledge(wire, key),
            (Some(key), _) => {
                wire.tally.retransmissions_received += 1;
                let action = match &self.table[key].machine {
                    Machine::Invite(machine) => machine.on_retransmission(),
                    Machine::NonInvite(machine) => machine.on_retransmission(),
                };
                self.act(wire, key, action);
            }
            (None, _) => match self.lingering.get_mut(&identity) {
                // The response goes to whoever repeats the request, and a stranger has one only in a dialog.
                Some(_) if !trusted && request.recipient_tag().is_empty() => {}
                Some((repetition, _)) => repetition.answer(wire, flow, &request),
                None if method == Method::Cancel => return self.cancel(wire, flow, request, identity, trusted),
                None => return Arrival::New(self.open(wire, flow, request, identity, trusted)),
            },
        }
        Arrival::Absorbed
    }

    /// Whether it is a request that belongs to no dialog and no transaction.
    pub fn would_begin(&self, wire: &Wire, message: &Checked) -> bool {
        let is_new =
            |identity: Digest| !self.by_identity.contains_key(&identity) && !self.lingering.contains(&identity);
        message.code() == 0
            && !matches!(message.method(), Method::Ack | Method::Cancel)
            && message.recipient_tag().is_empty()
            && is_new(identity(wire, message, message.method()))
    }

    /// Sends a response and gives it back, unless the request already has its final one.
    pub fn respond(&mut self, wire: &mut Wire, key: ServerKey, reply: &Reply) -> Option<Transmit> {
        let transaction = self.table.get_mut(key)?;
        let bytes = transaction.echo.as_ref()?.write(reply);
        let transmit = Transmit::new(transaction.path, bytes.clone());
        wire.send(transmit.clone());
        let clock = wire.clock(transaction.path.flow.transport);
        // After a provisional response an INVITE is not repeated, so only timer G makes up for a lost refusal.
        let needs_timer_g = matches!(transaction.machine, Machine::Invite(InviteServer::Proceeding { .. }))
            && !clock.transport.is_reliable();
        transaction.fleeting |= transaction.in_reserve && reply.code >= 300 && !needs_timer_g;
        match &mut transaction.machine {
            Machine::Invite(machine) => machine.on_send(reply.code, bytes, clock),
            Machine::NonInvite(machine) => machine.on_send(reply.code, bytes, clock),
        }
        if reply.code >= 200 {
            transaction.echo = None;
            wire.tally.answer(transaction.method, reply);
            if let Some(began) = &transaction.set_up_began.filter(|_| reply.code < 300) {
                wire.tally.set_up(wire.now - *began);
            }
        }
        let repetition = match transaction.machine {
            _ if transaction.fleeting => None,
            Machine::Invite(InviteServer::Accepted) => Some(Repetition::Absorb),
            Machine::NonInvite(NonInviteServer::Completed) => {
                Some(Repetition::Respond(reply.keep(&mut self.last_kept)))
            }
            Machine::Invite(_) | Machine::NonInvite(_) => None,
        };
        match repetition {
            Some(repetition) => {
                let (identity, claims) = self.remove(key);
                self.lingering.insert(identity, (repetition, claims), clock.timeout());
            }
            None => self.settle(key),
        }
        Some(transmit)
    }

    pub fn set_fleeting(&mut self, key: ServerKey, fleeting: bool) {
        if let Some(transaction) = self.table.get_mut(key) {
            transaction.fleeting = fleeting;
        }
    }

    /// It is fleeting, until it is said not to be.
    pub fn put_in_reserve(&mut self, key: ServerKey) {
        let transaction = &mut self.table[key];
        (transaction.in_reserve, transaction.fleeting) = (true, true);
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
        while let Some((_, claims)) = self.lingering.pop_due(wire.now) {
            self.release(claims);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.lingering.deadline()])
    }

    pub fn len(&self) -> usize {
        self.table.len() + self.lingering.len()
    }

    /// How many transactions the sender of this request has, with this one.
    pub fn of_same_sender(&self, key: ServerKey) -> usize {
        self.table
            .get(key)
            .and_then(|transaction| transaction.claims.sender)
            .map_or(0, |sender| self.senders.count(sender))
    }

    fn open(&mut self, wire: &mut Wire, flow: Flow, message: Checked, identity: Digest, trusted: bool) -> Incoming {
        let outside_dialog = message.recipient_tag().is_empty();
        let origin = outside_dialog
            .then(|| wire.digest(&(message.call_id(), message.sender_tag(), message.sequence(), message.method())));
        let merged = origin.is_some_and(|origin| !self.origins.insert(origin));
        let tag = tag(wire, &message);
        let sender = trusted.then(|| self.senders.add(wire, flow, &message)).flatten();
        let clock = wire.clock(flow.transport);
        let path = wire.way_back(flow, message.sent_by().1);
        let mut echo = Echo::of(&message, flow.remote, outside_dialog.then_some(tag), &wire.settings.host);
        if path.is_pinned() && outside_dialog && matches!(message.method(), Method::Invite | Method::Subscribe) {
            echo.set_record_route(&wire.record_route(flow));
        }
        let key = self.table.insert(Transaction {
            machine: match message.method() {
                Method::Invite => Machine::Invite(InviteServer::start(clock)),
                _ => Machine::NonInvite(NonInviteServer::start(clock)),
            },
            method: message.method(),
            set_up_began: (outside_dialog && message.method() == Method::Invite).then_some(wire.now),
            path,
            identity,
            claims: Claims { origin: origin.filter(|_| !merged), sender },
            echo: Some(echo),
            fleeting: !trusted,
            in_reserve: false,
            alarm: Alarm::default(),
        });
        self.by_identity.insert(identity, key);
        self.settle(key);
        Incoming { key, message, path, tag, merged, server: None }
    }

    fn acknowledge(&mut self, wire: &Wire, key: ServerKey) {
        let transaction = &mut self.table[key];
        if let Machine::Invite(machine) = &mut transaction.machine {
            machine.on_ack(wire.clock(transaction.path.flow.transport));
            transaction.fleeting |= transaction.in_reserve && transaction.echo.is_none();
            self.settle(key);
        }
    }

    /// §9.2. A CANCEL that matches nothing is passed up like any request, to be refused.
    fn cancel(&mut self, wire: &mut Wire, flow: Flow, request: Checked, own: Digest, trusted: bool) -> Arrival {
        let target = identity(wire, &request, Method::Invite);
        let (invite, cancel) = (self.by_identity.get(&target).copied(), self.open(wire, flow, request, own, trusted));
        if invite.is_none() && !self.lingering.contains(&target) {
            return Arrival::New(cancel);
        }
        self.respond(wire, cancel.key, &Reply::ok());
        let tag = match cancel.message.recipient_tag() {
            "" => Some(cancel.tag),
            tag => Token::parse(tag),
        };
        let unanswered = invite.filter(|invite| self.table[*invite].echo.is_some());
        unanswered.map_or(Arrival::Absorbed, |invite| Arrival::Cancel { invite, tag })
    }

    fn act(&mut self, wire: &mut Wire, key: ServerKey, action: ServerAction) {
        match action {
            ServerAction::None => {}
            ServerAction::SendTrying => drop(self.respond(wire, key, &Reply::new(StatusCode::Trying))),
            ServerAction::Resend(bytes) => {
                wire.tally.retransmissions_sent += 1;
                wire.send(Transmit::new(self.table[key].path, bytes));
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
        if answered && deadline.is_none() {
            let (_, claims) = self.remove(key);
            self.release(claims);
        } else {
            self.timers.set(key, &mut transaction.alarm, deadline);
        }
    }

    fn remove(&mut self, key: ServerKey) -> (Digest, Claims) {
        let Transaction { identity, claims, mut alarm, .. } = self.table.remove(key).expect("the caller has found it");
        self.timers.set(key, &mut alarm, None);
        self.by_identity.remove(&identity);
        (identity, claims)
    }

    fn release(&mut self, Claims { origin, sender }: Claims) {
        if let Some(origin) = &origin {
            self.origins.remove(origin);
        }
        if let Some(sender) = &sender {
            self.senders.remove(*sender);
        }
    }
}

impl Repetition {
    fn answer(&self, wire: &mut Wire, flow: Flow, request: &Checked) {
        wire.tally.retransmissions_received += 1;
        if let Self::Respond(reply) = self {
            wire.tally.retransmissions_sent += 1;
            wire.send(response(wire, flow, request, &reply.to_reply(), ""));
        }
    }
}

/// The fields of §17.2.3. Call-ID, From tag and CSeq are added, so that the same key serves an
/// RFC 2543 peer, whose branch is absent or not unique.
fn identity(wire: &Wire, request: &Checked, method: Method) -> Digest {
    let dialog = (request.call_id(), request.sender_tag(), request.sequence());
    wire.digest(&(request.branch(), request.sent_by(), dialog, method))
}
