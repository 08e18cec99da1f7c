//! Floor control and speech: half of the time by the client's rules, and half behind its back, out of turn or not.

use crate::cast::{HOSTS, Name, host_in};
use crate::dice::Dice;
use crate::flows::*;
use crate::network::Packet;
use mcptt::client::{Client, Event, FloorEvent, Id, SpeechFrame};
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

pub const SPEECH_PORT: u16 = 40000;
/// How far above a speech port its floor control port is.
pub const FLOOR_OFFSET: u16 = 2;
/// AMR-WB at 6.6 kbit/s.
const FRAME: [u8; 18] = [4; 18];

pub struct Radio {
    /// What the client would not send.
    pub outbox: Vec<Packet>,
    /// The server's speech port in each call.
    pub ports: BTreeMap<Id, u16>,
    /// Where it was last granted the floor.
    granted: Option<(Id, u16)>,
    /// The server's media address, as the last description had it.
    host: Ipv4Addr,
    name: Name,
    sequence: u16,
}

impl Radio {
    pub fn new(name: Name) -> Self {
        let (outbox, ports) = Default::default();
        Self { outbox, ports, granted: None, host: HOSTS[0], name, sequence: 0 }
    }

    /// Takes note of the description that came with an event, unless its media go end to end.
    pub fn tune(&mut self, call: Id, event: &Event) {
        let body = event.message().map(|message| String::from_utf8_lossy(message.body())).unwrap_or_default();
        if let Some(host) = host_in(&body) {
            self.host = host;
            self.ports.insert(call, port_in(&body, "audio"));
        }
    }

    /// It turns a deaf ear to every other Floor Revoke.
    pub fn heeds(packet: &Packet, dice: &mut Dice) -> bool {
        !FloorMessage(packet.bytes.to_vec()).kind().starts_with("Revoke") || dice.one_in(2)
    }

    /// The client may refuse, as when it does not have the floor.
    pub fn act(&mut self, client: &mut Client, dice: &mut Dice) {
        let Some((any, any_port)) = dice.choose(self.ports.clone()) else { return };
        let (own, own_port) = self.granted.unwrap_or((any, any_port));
        let (ack, action) = (dice.pick(&[0, WANTS_ACK]), dice.below(10));
        match (action, dice.one_in(2)) {
            (0..=4, true) => _ = client.request_floor(any),
            (0..=4, false) => self.signal(any_port, REQUEST | ack, &[(0, &[dice.below(6) as u8, 0])]),
            (5, true) => _ = client.ask_queue_position(any),
            (5, false) => self.signal(any_port, POSITION_REQUEST, &[]),
            (6..=7, true) => _ = client.talk(own, &SpeechFrame::new(&FRAME).unwrap()),
            (6..=7, false) => self.speak(own_port),
            (_, true) => _ = client.release_floor(own),
            (_, false) => self.signal(own_port, RELEASE | ack, &[]),
        }
        if action > 7 {
            self.granted = None;
        }
    }

    pub fn on_floor(&mut self, client: &mut Client, call: Id, event: &FloorEvent) {
        if let FloorEvent::Granted { .. } = event {
            self.granted = self.ports.get(&call).map(|port| (call, *port));
            _ = client.talk(call, &SpeechFrame::new(&FRAME).unwrap());
        }
    }

    fn signal(&mut self, port: u16, subtype: u8, fields: &[(u8, &[u8])]) {
        self.send(port, FLOOR_OFFSET, &floor_packet(subtype, ssrc(self.name), fields));
    }

    fn speak(&mut self, port: u16) {
        self.sequence += 1;
        self.send(port, 0, &rtp_packet(ssrc(self.name), self.sequence, &FRAME));
    }

    fn send(&mut self, port: u16, offset: u16, bytes: &[u8]) {
        let from = SocketAddr::new(media_address(self.name), SPEECH_PORT + offset);
        self.outbox.push(Packet::new(from, (self.host, port + offset).into(), bytes));
    }
}
