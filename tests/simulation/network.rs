//! Datagrams on their way: lost, repeated, delayed and so reordered, or damaged. A connection keeps its messages in
//! order, and loses them only when it is reset.

use crate::dice::Dice;
use crate::packets;
use mcptt::Transport;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

#[derive(Clone)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Rc<[u8]>,
    /// Who sent it before any relay passed it on.
    pub origin: SocketAddr,
    pub transport: Transport,
}

impl Packet {
    pub fn new(from: SocketAddr, to: SocketAddr, bytes: &[u8]) -> Self {
        Self { from, to, bytes: bytes.into(), origin: from, transport: Transport::Udp }
    }

    /// Most changes keep the length, or they would get no further than the check of Content-Length.
    pub fn garbled(self, dice: &mut Dice) -> Self {
        let mut bytes = self.bytes.to_vec();
        let (at, other) = (dice.below(bytes.len()), dice.below(bytes.len()));
        let length = dice.below(40).min(bytes.len() - at.max(other));
        match dice.below(6) {
            0 => drop(bytes.drain(at..at + length)),
            1 => bytes.copy_within(other..other + length, at),
            2 => bytes[at..at + length].fill(dice.pick(b"9 a")),
            _ => bytes[at] = dice.pick(b"\0\xff\xc3\r\n<>&\"%;:@/=,-09 "),
        }
        Self { bytes: bytes.into(), ..self }
    }
}

#[derive(Default)]
pub struct Network {
    pub is_faulty: bool,
    in_flight: BTreeMap<(Duration, usize), Packet>,
    sent: Vec<(Duration, Packet)>,
    /// When the last message arrives, in each direction of a connection.
    streams: BTreeMap<(SocketAddr, SocketAddr), Duration>,
}

impl Network {
    pub fn send(&mut self, now: Duration, packet: Packet, dice: &mut Dice) {
        let is_stream = packet.transport != Transport::Udp;
        let copies = if self.is_faulty && !is_stream { dice.pick(&[0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2]) } else { 1 };
        for _ in 0..copies {
            let delay = if self.is_faulty { dice.delay() } else { Duration::from_millis(1) };
            let mut arrival = now + delay;
            if is_stream {
                let last = self.streams.entry((packet.from, packet.to)).or_default();
                arrival = arrival.max(*last);
                *last = arrival;
            }
            self.in_flight.insert((arrival, self.sent.len()), packet.clone());
            self.sent.push((now, packet.clone()));
        }
    }

    /// Ends every connection of one address.
    pub fn reset(&mut self, end: SocketAddr) {
        self.in_flight.retain(|_, it| it.transport == Transport::Udp || ![it.from, it.to].contains(&end));
        self.streams.retain(|(from, to), _| ![*from, *to].contains(&end));
    }

    pub fn next_arrival(&self) -> Option<Duration> {
        self.in_flight.first_key_value().map(|((time, _), _)| *time)
    }

    pub fn receive(&mut self, now: Duration) -> Option<Packet> {
        Some(self.in_flight.first_entry().filter(|entry| entry.key().0 <= now)?.remove())
    }

    /// All that was not lost, as a pcap file whose time begins at `epoch`.
    pub fn capture(&self, epoch: Duration) -> Vec<u8> {
        let mut sequences: BTreeMap<_, u32> = BTreeMap::new();
        let record = |(time, Packet { from, to, bytes, transport, .. }): &(Duration, Packet)| {
            let frame = if *transport == Transport::Udp {
                packets::udp((*from, *to), bytes)
            } else {
                let next = sequences.entry((*from, *to)).or_default();
                let sequence = std::mem::replace(next, *next + bytes.len() as u32);
                packets::tcp((*from, *to), [sequence, 0], packets::ACK, bytes)
            };
            packets::pcap_record(epoch + *time, &frame)
        };
        packets::pcap_header(packets::RAW).into_iter().chain(self.sent.iter().flat_map(record)).collect()
    }
}
