//! Writes datagrams to a pcap file, as raw IP packets.

use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket};
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

const HOP_LIMIT: u8 = 64;

#[derive(Debug)]
pub(crate) struct PcapWriter<W: Write>(pcap_file::pcap::PcapWriter<W>);

impl<W: Write> PcapWriter<W> {
    pub fn new(file: W) -> io::Result<Self> {
        let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
        pcap_file::pcap::PcapWriter::with_header(file, header).map(Self).map_err(io::Error::other)
    }

    pub fn datagram(&mut self, time: SystemTime, from: SocketAddr, to: SocketAddr, payload: &[u8]) -> io::Result<()> {
        let ip = match (from.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT),
            (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT),
            _ => return Err(io::Error::other("a datagram between two address families")),
        };
        let mut packet = Vec::new();
        ip.udp(from.port(), to.port()).write(&mut packet, payload).map_err(io::Error::other)?;
        let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let packet = PcapPacket::new(time, packet.len() as u32, packet).map_err(io::Error::other)?;
        self.0.write_packet(&packet).map(drop).map_err(io::Error::other)
    }
}
