//! A user with a real client, who answers, refuses or lets ring as the dice fall.

use crate::cast::{Name, SYSTEMS, home, typed};
use crate::dice::Dice;
use crate::flows::{Msg, client_id, impu, media_address};
use crate::network::Packet;
use crate::quirks::{Quirk, Quirks};
use crate::radio::{FLOOR_OFFSET, Radio, SPEECH_PORT};
use crate::scscf::Scscf;
use mcptt::client::{Channel, Client, Event, EventKind, Id, Output, SessionIdentity, Settings};
use mcptt::sip::StatusCode;
use mcptt::{Endpoint, Flow};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Instant;

pub struct Handset {
    pub name: Name,
    pub flow: Flow,
    pub token: String,
    pub client: Client,
    pub radio: Radio,
    pub scscf: Scscf,
    /// The calls that are up.
    pub calls: BTreeMap<Id, SessionIdentity>,
    /// The calls that ring here.
    pub ringing: BTreeSet<Id>,
    pub subscriptions: BTreeSet<Id>,
    /// The procedures that have succeeded.
    pub achieved: BTreeSet<&'static str>,
    /// The multicast addresses that it listens to.
    pub memberships: BTreeSet<SocketAddr>,
    /// Whether it makes no more calls, and declines those that come.
    is_done: bool,
    /// The procedure that each request is for, until its final response.
    attempts: BTreeMap<String, &'static str>,
    quirks: Quirks,
    outbox: Vec<Packet>,
}

/// What names a transaction of ours.
fn transaction(message: &Msg) -> String {
    format!("{} {}", message.header("Call-ID"), message.header("CSeq"))
}

/// The procedure of a request that the client, or the S-CSCF, sends by itself.
fn sequel(request: &Msg) -> Option<&'static str> {
    let has = |element: &str, value: &str| request.value(element) == value;
    let is_in_dialog = request.header("To").contains(";tag=");
    match &*request.kind() {
        "INVITE" if has("call-forwarding-ind", "true") => Some("forwarded call"),
        "INVITE" if has("call-transfer-ind", "true") => Some("transferred call"),
        "INVITE" if !has("called-functional-alias-URI", "") => Some("call to a holder"),
        "MESSAGE" if !has("forwarding-call-outcome", "") => Some("outcome of a forwarding"),
        "SUBSCRIBE" if is_in_dialog && request.header("Expires") != "0" => Some("refreshing a subscription"),
        "MESSAGE" if !has("session-id", "") => Some("listening to a subchannel"),
        "NOTIFY" => Some("reg event"),
        _ => None,
    }
}

impl Handset {
    pub fn new(name: Name, flow: Flow, token: String, now: Instant, dice: &mut Dice) -> Self {
        let service = typed(&format!("mcptt@{}", SYSTEMS[home(name)]));
        let mut settings = Settings::new(typed(name), service, Endpoint::new(flow.transport, flow.remote));
        (settings.identity, settings.client_id) = (impu(name).parse().unwrap(), client_id(name).parse().unwrap());
        settings.local = flow.local;
        settings.speech = (media_address(name), SPEECH_PORT).into();
        settings.floor = (media_address(name), SPEECH_PORT + FLOOR_OFFSET).into();
        settings.profile = Some(1);
        settings.multicast = name != "dave";
        settings.answers_itself = dice.one_in(3);
        settings.floor_priority = dice.pick(&[1, 3, 5, 5]);
        let (calls, ringing, subscriptions, achieved, is_done, attempts, quirks, outbox) = Default::default();
        Self {
            name,
            flow,
            token,
            client: Client::new(settings, dice.seed(), now),
            radio: Radio::new(name),
            scscf: Scscf::new(name, flow),
            calls,
            ringing,
            subscriptions,
            achieved,
            memberships: BTreeSet::new(),
            is_done,
            attempts,
            quirks,
            outbox,
        }
    }

    /// Our calls that have no answer yet.
    pub fn calling(&self) -> impl Iterator<Item = Id> {
        self.client.calls().into_iter().filter(|call| !self.calls.contains_key(call) && !self.ringing.contains(call))
    }

    /// Takes the last request that a command has just led to, if any, as an attempt at `procedure`.
    pub fn attempt(&mut self, procedure: &'static str, quirks: Vec<Quirk>, dice: &mut Dice) {
        let mut outputs: Vec<Output> = std::iter::from_fn(|| self.client.poll_output()).collect();
        let last = outputs.iter().rposition(|output| matches!(output, Output::Transmit(_)));
        let request = last.map(|last| outputs.remove(last));
        for output in outputs {
            self.carry_out(output, dice);
        }
        let message = match request {
            // Quirks are written for an INVITE.
            Some(Output::Transmit(transmit)) if transmit.bytes().starts_with(b"REFER") => {
                Some(self.read(transmit.bytes()))
            }
            Some(Output::Transmit(transmit)) => Some(self.quirks.apply(self.read(transmit.bytes()), quirks)),
            _ => self.scscf.outbox.pop(),
        };
        if let Some(message) = message {
            self.send(&message, Some(procedure));
        }
    }

    /// Leaves every call, and any pre-established session.
    pub fn wind_up(&mut self) {
        self.is_done = true;
        for call in self.client.calls() {
            self.client.hang_up(call).unwrap();
        }
        self.client.end_pre_established();
    }

    pub fn receive(&mut self, now: Instant, packet: &Packet, dice: &mut Dice) {
        self.client.at(now);
        if packet.to.ip().is_multicast() {
            self.client.handle_multicast(now, packet.to, packet.from, &packet.bytes);
        } else if packet.to == self.client.settings().speech {
            self.client.handle_datagram(now, Channel::Speech, packet.from, &packet.bytes);
        } else if packet.to == self.client.settings().floor && Radio::heeds(packet, dice) {
            self.client.handle_datagram(now, Channel::Floor, packet.from, &packet.bytes);
        } else if packet.to == self.flow.local {
            let message = self.read(&packet.bytes);
            if !message.is_request() && (200..=300).contains(&message.text[8..11].parse().unwrap()) {
                self.achieved.extend(self.attempts.remove(&transaction(&message)));
            }
            if !self.scscf.take(&message, dice) {
                self.client.handle_input(now, self.quirks.restore(message).text.into());
            }
        }
    }

    /// Acts on all that has happened, and gives what there is to send.
    pub fn run(&mut self, dice: &mut Dice) -> Vec<Packet> {
        while let Some(output) = self.client.poll_output() {
            self.carry_out(output, dice);
        }
        for message in std::mem::take(&mut self.scscf.outbox) {
            self.send(&message, sequel(&message));
        }
        self.outbox.drain(..).chain(self.radio.outbox.drain(..)).collect()
    }

    fn carry_out(&mut self, output: Output, dice: &mut Dice) {
        match output {
            Output::Transmit(transmit) => {
                let message = self.quirks.repeat(self.read(transmit.bytes()));
                self.send(&message, sequel(&message));
            }
            Output::Datagram { channel, to, bytes } => {
                let Settings { speech, floor, .. } = *self.client.settings();
                self.outbox.push(Packet::new(if channel == Channel::Speech { speech } else { floor }, to, &bytes));
            }
            Output::Join(address) => assert!(self.memberships.insert(address)),
            Output::Leave(address) => assert!(self.memberships.remove(&address)),
            Output::Event(event) => self.on_event(&event, dice),
            other => panic!("{other:?}"),
        }
    }

    fn on_event(&mut self, event: &Event, dice: &mut Dice) {
        match &event.kind {
            EventKind::Incoming { call, answered, .. } => {
                self.radio.tune(*call, event);
                if self.is_done {
                    self.client.hang_up(*call).unwrap();
                } else if !answered {
                    self.ringing.insert(*call);
                    match dice.below(8) {
                        0..4 => self.client.answer(*call).unwrap(),
                        4 => self.client.decline(*call, StatusCode::BusyHere).unwrap(),
                        5 => self.client.decline(*call, StatusCode::Decline).unwrap(),
                        _ => {}
                    }
                }
            }
            EventKind::Connected { call, session, .. } => {
                self.radio.tune(*call, event);
                self.ringing.remove(call);
                self.calls.insert(*call, session.clone().expect("the server has a Contact"));
            }
            EventKind::Ended { call, .. } => {
                self.radio.ports.remove(call);
                self.ringing.remove(call);
                self.calls.remove(call);
            }
            EventKind::Floor { call, floor } => self.radio.on_floor(&mut self.client, *call, floor),
            EventKind::WatchEnded { id } => _ = self.subscriptions.remove(id),
            EventKind::Redirected { call: Some(call), .. } if self.is_done => self.client.hang_up(*call).unwrap(),
            EventKind::Redirected { redirection, call: None } if !self.is_done => _ = self.client.follow(redirection),
            _ => {}
        }
    }

    fn send(&mut self, message: &Msg, procedure: Option<&'static str>) {
        if let Some(procedure) = procedure.filter(|_| message.is_request()) {
            self.attempts.entry(transaction(message)).or_insert(procedure);
        }
        let Flow { transport, local, remote, .. } = self.flow;
        self.outbox.push(Packet { transport, ..Packet::new(local, remote, message.text.as_bytes()) });
    }

    fn read(&self, bytes: &[u8]) -> Msg {
        Msg { text: String::from_utf8_lossy(bytes).into(), flow: self.flow }
    }
}
