//! A client's floor control and speech. It speaks out of turn as readily as in it.

use crate::cast::Name;
use crate::dice::Dice;
use crate::flows::*;
use crate::network::Packet;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

pub const SPEECH_PORT: u16 = 40000;
/// How far above a speech port its floor control port is.
pub const FLOOR_OFFSET: u16 = 2;

pub struct Radio {
    pub address: IpAddr,
    pub outbox: Vec<Packet>,
    /// The server's speech port in each call, by Call-ID.
    pub ports: BTreeMap<String, u16>,
    /// Where it was last granted the floor.
    granted: Option<u16>,
    name: Name,
    sequence: u16,
}

impl Radio {
    pub fn new(name: Name) -> Self {
        let (outbox, ports) = Default::default();
        Self { address: media_address(name), outbox, ports, granted: None, name, sequence: 0 }
    }

    /// Takes note of a description, unless its media go end to end.
    pub fn tune(&mut self, message: &Msg) {
        if message.body().contains("c=IN IP4 127.0.0.1") {
            self.ports.insert(message.header("Call-ID").into(), port_in(message.body(), "audio"));
        }
    }

    pub fn act(&mut self, dice: &mut Dice) {
        let Some(any) = dice.choose(self.ports.values().copied()) else { return };
        let own = self.granted.unwrap_or(any);
        let ack = dice.pick(&[0, 0, WANTS_ACK]);
        match dice.below(10) {
            0..=4 => self.signal(any, REQUEST | ack, &[(0, &[dice.below(6) as u8, 0])]),
            5 => self.signal(any, POSITION_REQUEST, &[]),
            6..=7 => self.speak(own),
            _ => self.release(own, ack),
        }
    }

    pub fn receive(&mut self, packet: &Packet, dice: &mut Dice) {
        let port = packet.from.port() - FLOOR_OFFSET;
        match FloorMessage(packet.bytes.to_vec()).kind().split(' ').next() {
            Some("Granted") => {
                self.granted = Some(port);
                self.speak(port);
            }
            Some("Revoke") if dice.one_in(2) => self.release(port, 0),
            _ => {}
        }
    }

    fn release(&mut self, port: u16, ack: u8) {
        self.granted = None;
        self.signal(port, RELEASE | ack, &[]);
    }

    fn signal(&mut self, port: u16, subtype: u8, fields: &[(u8, &[u8])]) {
        self.send(port, FLOOR_OFFSET, &floor_packet(subtype, ssrc(self.name), fields));
    }

    /// The payload is its name, so that whoever hears it knows who spoke.
    fn speak(&mut self, port: u16) {
        self.sequence += 1;
        self.send(port, 0, &rtp_packet(ssrc(self.name), self.sequence, self.name.as_bytes()));
    }

    fn send(&mut self, port: u16, offset: u16, bytes: &[u8]) {
        let to = (Ipv4Addr::LOCALHOST, port + offset).into();
        self.outbox.push(Packet::new(SocketAddr::new(self.address, SPEECH_PORT + offset), to, bytes));
    }
}
