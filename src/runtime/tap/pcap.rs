//! Writes messages to a pcap file, as raw IP packets.

use crate::sip::flow::Transport;
use crate::support::recent::{Recent, digest};
use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket};
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

const HOP_LIMIT: u8 = 64;
const SNAPSHOT_LENGTH: u32 = 262_144;
const MAX_SEGMENT: usize = 60_000;
const MAX_STREAMS: usize = 100_000;

#[derive(Debug)]
pub(crate) struct PcapWriter<W: Write> {
    file: pcap_file::pcap::PcapWriter<W>,
    /// The next sequence number in each direction of each TCP connection.
    sequences: Recent<u32>,
}

impl<W: Write> PcapWriter<W> {
    pub fn new(file: W) -> io::Result<Self> {
        let header = PcapHeader { datalink: DataLink::RAW, snaplen: SNAPSHOT_LENGTH, ..PcapHeader::default() };
        let file = pcap_file::pcap::PcapWriter::with_header(file, header).map_err(io::Error::other)?;
        Ok(Self { file, sequences: Recent::new(MAX_STREAMS) })
    }

    pub fn datagram(&mut self, time: SystemTime, from: SocketAddr, to: SocketAddr, payload: &[u8]) -> io::Result<()> {
        let mut packet = Vec::new();
        ip(from, to)?.udp(from.port(), to.port()).write(&mut packet, payload).map_err(io::Error::other)?;
        self.packet(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(), packet)
    }

    pub fn payload(
        &mut self,
        time: SystemTime,
        transport: Transport,
        from: SocketAddr,
        to: SocketAddr,
        bytes: &[u8],
    ) -> io::Result<()> {
        if transport == Transport::Udp {
            return self.datagram(time, from, to, bytes);
        }
        // No bytes at all are written as the end of the connection.
        for payload in bytes.chunks(MAX_SEGMENT).chain(bytes.is_empty().then_some(bytes)) {
            let received = *self.sequences.get_or(digest((to, from)), || 1);
            let next = self.sequences.get_or(digest((from, to)), || 1);
            let sequence = std::mem::replace(next, next.wrapping_add(payload.len() as u32));
            let (mut packet, tcp) = (Vec::new(), ip(from, to)?.tcp(from.port(), to.port(), sequence, u16::MAX));
            let tcp = if payload.is_empty() { tcp.fin() } else { tcp.psh() };
            tcp.ack(received).write(&mut packet, payload).map_err(io::Error::other)?;
            self.packet(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(), packet)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(io::Error::other)
    }

    pub fn finish(self) -> io::Result<()> {
        self.file.into_inner().flush()
    }

    fn packet(&mut self, time: Duration, packet: Vec<u8>) -> io::Result<()> {
        let packet = PcapPacket::new(time, packet.len() as u32, packet).map_err(io::Error::other)?;
        self.file.write_packet(&packet).map(drop).map_err(io::Error::other)
    }
}

fn ip(from: SocketAddr, to: SocketAddr) -> io::Result<PacketBuilderStep<IpHeaders>> {
    match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => Ok(PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT)),
        (IpAddr::V6(from), IpAddr::V6(to)) => Ok(PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT)),
        _ => Err(io::Error::other("a packet between two address families")),
    }
}
