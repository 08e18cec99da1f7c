//! HEP version 3 over UDP, as Homer takes it: one datagram of chunks for each message.

use super::Packet;
use crate::config::Hep;
use crate::sip::flow::Transport;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::SystemTime;

/// What fits in a datagram beside the other chunks. A longer message is cut.
const MAX_PAYLOAD: usize = 65_000;
/// How a JSON object begins in base64, and so every JWT.
const JWT_START: &[u8] = b"eyJ";
const DIGEST_START: &[u8] = b"response=\"";

#[derive(Debug)]
pub(super) struct Exporter {
    socket: UdpSocket,
    settings: Hep,
}

impl Exporter {
    pub fn new(settings: &Hep) -> io::Result<Self> {
        let local: IpAddr = match settings.address.ip() {
            loopback if loopback.is_loopback() => loopback,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Ok(Self { socket: UdpSocket::bind((local, 0))?, settings: settings.clone() })
    }

    pub fn send(&self, packets: &[Packet]) -> Result<(), String> {
        for packet in packets.iter().filter(|packet| !packet.bytes.is_empty()) {
            let datagram = encode(packet, self.settings.id);
            self.socket.send_to(&datagram, self.settings.address).map_err(|error| error.to_string())?;
        }
        Ok(())
    }
}

fn encode(packet: &Packet, agent: u32) -> Vec<u8> {
    let octets = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    let (family, source, destination) = if packet.from.is_ipv4() { (2, 3, 4) } else { (10, 5, 6) };
    let time = packet.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let chunks: [(u16, &[u8]); _] = [
        (1, &[family]),
        (2, &[if packet.transport == Transport::Udp { 17 } else { 6 }]),
        (source, &octets(packet.from)),
        (destination, &octets(packet.to)),
        (7, &packet.from.port().to_be_bytes()),
        (8, &packet.to.port().to_be_bytes()),
        (9, &(time.as_secs() as u32).to_be_bytes()),
        (10, &time.subsec_micros().to_be_bytes()),
        // The protocol is SIP.
        (11, &[1]),
        (12, &agent.to_be_bytes()),
        (15, &without_tokens(&packet.bytes[..packet.bytes.len().min(MAX_PAYLOAD)])),
    ];
    let mut datagram = b"HEP3\0\0".to_vec();
    for (kind, value) in chunks {
        // Vendor 0 is that of the generic chunks, and the length counts these six octets.
        datagram.extend([0, kind, 6 + value.len() as u16].map(u16::to_be_bytes).as_flattened());
        datagram.extend(value);
    }
    let length = datagram.len() as u16;
    datagram[4..6].copy_from_slice(&length.to_be_bytes());
    datagram
}

/// Many people read a collector. Each token is overwritten, and each digest response, by which a password
/// could be guessed, so that Content-Length still holds.
fn without_tokens(message: &[u8]) -> Vec<u8> {
    let (mut message, mut at) = (message.to_vec(), 0);
    while let Some(start) = memchr::memmem::find(&message[at..], JWT_START).map(|offset| at + offset) {
        at = start
            + message[start..].iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(byte)).count();
        if message[start..at].iter().filter(|byte| **byte == b'.').count() >= 2 {
            message[start..at].fill(b'x');
        }
    }
    let responses: Vec<usize> = memchr::memmem::find_iter(&message, DIGEST_START).collect();
    for start in responses {
        for digit in message[start + DIGEST_START.len()..].iter_mut().take_while(|byte| byte.is_ascii_hexdigit()) {
            *digit = b'x';
        }
    }
    message
}
