//! Payloads that another program has taken from their packets, with a note of where they passed:
//! HEP, which SIP servers send to a collector, and Wireshark's exported PDUs.

use super::hop::Hop;
use super::layer::{ETHERNET, Layer, u16_at};
use crate::sip::flow::Transport;
use etherparse::IpNumber;
use memchr::memmem;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

pub(super) const EXPORTED_PDU_LINK: u16 = 252;
/// The magic, the length, and the vendor and the upper half of the type of the first chunk.
pub(super) const HEP_SIGNATURE: usize = 9;
const HEP_MAGIC: &[u8] = b"HEP3";
const MAX_DATAGRAM: usize = 65_507;

#[derive(Debug)]
pub(super) struct Export<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    is_udp: bool,
    /// When it passed, if that is not when it was captured.
    pub time: Option<Duration>,
    /// What the payload begins with, if it is from below the application layer.
    pub layer: Option<Layer>,
    pub payload: &'a [u8],
}

impl<'a> Export<'a> {
    fn new(payload: &'a [u8]) -> Self {
        let unknown = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        Self { source: unknown, destination: unknown, is_udp: true, time: None, layer: None, payload }
    }

    /// TLS, SCTP and WebSocket count as TCP. The hop is one that a packet could have taken.
    pub fn hop(&self) -> Hop {
        let transport = if self.is_udp && self.payload.len() <= MAX_DATAGRAM { Transport::Udp } else { Transport::Tcp };
        let is_mixed = self.source.is_ipv4() != self.destination.is_ipv4();
        let [source, destination] = [self.source, self.destination].map(|end| match end {
            SocketAddr::V4(end) if is_mixed => (end.ip().to_ipv6_mapped(), end.port()).into(),
            _ => end,
        });
        Hop { transport, source, destination, tunnel: None, exported: true }
    }

    /// HEP version 3: chunks, each with a vendor, a type and a length that counts those six octets.
    pub fn hep_3(packet: &'a [u8]) -> Option<Self> {
        let length = hep_length(packet)?;
        let (mut export, mut rest) = (Self::new(&[]), packet.get(6..length.min(packet.len()))?);
        let (mut seconds, mut microseconds) = (0, 0);
        while let Some(length) = u16_at(rest, 4) {
            // The snapshot length may have cut the last chunk, which is mostly the payload.
            let chunk = rest.split_off(..usize::from(length).min(rest.len()))?;
            let value = chunk.get(6..)?;
            match (u16_at(chunk, 0)?, u16_at(chunk, 2)?) {
                (0, 2) => export.is_udp = value == [IpNumber::UDP.0],
                (0, 3 | 5) => export.source.set_ip(address(value)?),
                (0, 4 | 6) => export.destination.set_ip(address(value)?),
                (0, 7) => export.source.set_port(u16_at(value, 0)?),
                (0, 8) => export.destination.set_port(u16_at(value, 0)?),
                (0, 9) => seconds = u32::from_be_bytes(*value.first_chunk()?),
                (0, 10) => microseconds = u32::from_be_bytes(*value.first_chunk()?),
                (0, 15) => export.payload = value,
                _ => {}
            }
        }
        Some(Self { time: time(seconds, microseconds), ..export })
    }

    /// HEP versions 1 and 2: a fixed header. Version 2 adds a time, as a little-endian host lays it out.
    pub fn hep_2(packet: &'a [u8]) -> Option<Self> {
        let [version @ (1 | 2), _, family @ (2 | 10), protocol, ..] = *packet else { return None };
        let (size, mut rest) = (if family == 2 { 4 } else { 16 }, packet.get(8..)?);
        let source = (address(rest.split_off(..size)?)?, u16_at(packet, 4)?).into();
        let destination = (address(rest.split_off(..size)?)?, u16_at(packet, 6)?).into();
        let mut export = Self { source, destination, is_udp: protocol == IpNumber::UDP.0, ..Self::new(rest) };
        if version == 2 {
            let [seconds, microseconds, _agent, ..] = *rest.as_chunks().0 else { return None };
            export.time = time(u32::from_le_bytes(seconds), u32::from_le_bytes(microseconds));
            export.payload = &rest[12..];
        }
        Some(export)
    }

    /// Tags with lengths, up to tag 0 (Wireshark's `exported_pdu_tlvs.h`).
    pub fn pdu(mut rest: &'a [u8]) -> Option<Self> {
        let (mut export, mut dissector, mut number) = (Self::new(&[]), &[][..], 0);
        loop {
            let tag = u16_at(rest, 0)?;
            let value = &rest.split_off(..4 + usize::from(u16_at(rest, 2)?))?[4..];
            match tag {
                0 => break,
                // The name of a dissector or of a table of them, padded with zeros.
                12 | 14 => dissector = value.split(|byte| *byte == 0).next()?,
                20 | 22 => export.source.set_ip(address(value)?),
                21 | 23 => export.destination.set_ip(address(value)?),
                24 => export.is_udp = matches!(u16_at(value, 2)?, 0 | 3),
                25 => export.source.set_port(u16_at(value, 2)?),
                26 => export.destination.set_port(u16_at(value, 2)?),
                32 => number = u16_at(value, 2)?,
                _ => {}
            }
        }
        let layer = match dissector {
            b"eth" | b"eth_withfcs" | b"eth_withoutfcs" | b"eth_maybefcs" => Some(ETHERNET),
            b"ip" | b"ipv6" => Some(Layer::Ip),
            b"ip.proto" => Some(Layer::IpProtocol(IpNumber(number as u8))),
            b"udp" => Some(Layer::IpProtocol(IpNumber::UDP)),
            b"tcp" => Some(Layer::IpProtocol(IpNumber::TCP)),
            _ => None,
        };
        Some(Self { layer, payload: rest, ..export })
    }
}

/// The length of the packet of HEP version 3 that begins here.
pub(super) fn hep_length(bytes: &[u8]) -> Option<usize> {
    let [high, low, 0, _, 0, ..] = *bytes.strip_prefix(HEP_MAGIC)? else { return None };
    Some(usize::from(u16::from_be_bytes([high, low]))).filter(|length| *length >= HEP_SIGNATURE)
}

/// Where the first such packet in a stream begins.
pub(super) fn find_hep(bytes: &[u8]) -> Option<usize> {
    memmem::find_iter(bytes, HEP_MAGIC).find(|at| hep_length(&bytes[*at..]).is_some())
}

fn address(octets: &[u8]) -> Option<IpAddr> {
    match <[u8; 4]>::try_from(octets) {
        Ok(octets) => Some(octets.into()),
        Err(_) => Some(Ipv6Addr::from(<[u8; 16]>::try_from(octets).ok()?).to_canonical()),
    }
}

fn time(seconds: u32, microseconds: u32) -> Option<Duration> {
    (seconds != 0).then(|| Duration::new(seconds.into(), microseconds.min(999_999) * 1000))
}
