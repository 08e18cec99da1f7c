//! IP and the tunnels over it, down to UDP and TCP.
//!
//! No checksum is verified: with offload, a host captures its own packets before they have one.

use super::fragments::{Fragment, Fragments};
use super::media::Media;
use super::tcp::Streams;
use super::{Findings, Hop, Moment, sniff, u16_at};
use crate::capture::recent::{Digest, digest};
use crate::net::Transport;
use bytes::Bytes;
use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice, TcpSlice};
use std::net::IpAddr;

const MAX_DEPTH: u8 = 8;
const UDP_HEADER: usize = 8;
/// ESP in UDP (RFC 3948).
const NAT_TRAVERSAL_PORT: u16 = 4500;

#[derive(Debug, Default)]
pub(super) struct Decoder {
    fragments: Fragments,
    streams: Streams,
    media: Media,
}

/// What the IP header around a payload said.
#[derive(Debug, Clone, Copy)]
pub(super) struct Envelope {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: IpNumber,
    depth: u8,
    tunnel: Option<Digest>,
}

impl Decoder {
    pub fn packet(&mut self, at: Moment, packet: &[u8], found: &mut Findings) {
        self.ip(at, packet, None, found);
    }

    pub fn finish(mut self, found: &mut Findings) {
        self.fragments.finish(found);
        self.streams.finish(found);
    }

    fn ip(&mut self, at: Moment, packet: &[u8], outer: Option<Envelope>, found: &mut Findings) -> Option<()> {
        let (ip, None) = LaxIpSlice::from_slice(packet).ok()? else { return None };
        let (source, destination, payload) = (ip.source_addr(), ip.destination_addr(), ip.payload());
        let (depth, tunnel) =
            outer.map_or((0, None), |outer| (outer.depth, Some(digest((outer.source, outer.destination)))));
        let envelope = Envelope { source, destination, protocol: payload.ip_number, depth, tunnel };
        if !payload.fragmented {
            return self.payload(at, envelope, payload.payload, found);
        }
        let (id, offset, more) = match &ip {
            LaxIpSlice::Ipv4(ip) => {
                let header = ip.header();
                (header.identification().into(), header.fragments_offset(), header.more_fragments())
            }
            LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().find_map(|extension| match extension {
                Ipv6ExtensionSlice::Fragment(it) => {
                    Some((it.identification(), it.fragment_offset(), it.more_fragments()))
                }
                _ => None,
            })?,
        };
        let whole = self.fragments.add(at, Fragment { envelope, id, offset, more, bytes: payload.payload }, found)?;
        self.payload(at, envelope, &whole, found)
    }

    fn payload(&mut self, at: Moment, envelope: Envelope, bytes: &[u8], found: &mut Findings) -> Option<()> {
        let deeper = Envelope { depth: Some(envelope.depth + 1).filter(|depth| *depth <= MAX_DEPTH)?, ..envelope };
        match envelope.protocol {
            IpNumber::IPV4 | IpNumber::IPV6 => self.ip(at, bytes, Some(deeper), found),
            IpNumber::ENCAPSULATING_SECURITY_PAYLOAD => {
                let inner = esp_payload(bytes);
                found.encrypted_packets += u64::from(inner.is_none());
                let (protocol, inner) = inner?;
                self.payload(at, Envelope { protocol, ..deeper }, inner, found)
            }
            IpNumber::TCP => {
                let segment = TcpSlice::from_slice(bytes).ok()?;
                // Sequence numbers tell a second sight of the same bytes, in whichever tunnel.
                self.streams.add(at, Hop { tunnel: None, ..envelope.hop(Transport::Tcp, bytes)? }, &segment, found);
                Some(())
            }
            IpNumber::UDP => {
                let (hop, length) = (envelope.hop(Transport::Udp, bytes)?, usize::from(u16_at(bytes, 4)?));
                let data = bytes.get(UDP_HEADER..length).or(bytes.get(UDP_HEADER..))?;
                if sniff::is_sip(data) {
                    found.message(at, hop, Bytes::copy_from_slice(data));
                    Some(())
                } else if let Some(inner) = gtp_payload(data) {
                    self.ip(at, inner, Some(deeper), found)
                } else if [hop.source.port(), hop.destination.port()].contains(&NAT_TRAVERSAL_PORT) {
                    let (protocol, inner) = esp_payload(data)?;
                    self.payload(at, Envelope { protocol, ..deeper }, inner, found)
                } else {
                    found.events.push(self.media.event(at, hop, data)?);
                    found.batch_bytes += data.len();
                    Some(())
                }
            }
            _ => None,
        }
    }
}

impl Envelope {
    /// UDP and TCP both begin with the two ports.
    fn hop(self, transport: Transport, header: &[u8]) -> Option<Hop> {
        let (source, destination) = ((self.source, u16_at(header, 0)?), (self.destination, u16_at(header, 2)?));
        Some(Hop { transport, source: source.into(), destination: destination.into(), tunnel: self.tunnel })
    }
}

/// The user's packet in a G-PDU (TS 29.281 §5.1, §5.2).
fn gtp_payload(data: &[u8]) -> Option<&[u8]> {
    let [flags @ 0x30..=0x37, 0xff, ..] = *data else { return None };
    if flags & 0b111 == 0 {
        return data.get(8..);
    }
    let (mut has_extension, mut rest) = (flags & 0b100 != 0 && *data.get(11)? != 0, data.get(12..)?);
    while has_extension {
        let extension;
        (extension, rest) = rest.split_at_checked(4 * usize::from(*rest.first()?))?;
        has_extension = *extension.last()? != 0;
    }
    Some(rest)
}

/// What ESP carries, if it is not encrypted. Nothing in the packet says so, or how long its
/// integrity check value is, so each usual length is tried against the trailer (RFC 5879 §8).
fn esp_payload(packet: &[u8]) -> Option<(IpNumber, &[u8])> {
    [12, 16, 24, 32].into_iter().find_map(|check_length| {
        let [padded @ .., pad_length, next] = packet.get(8..packet.len().checked_sub(check_length)?)? else {
            return None;
        };
        let (inner, padding) = padded.split_at(padded.len().checked_sub((*pad_length).into())?);
        let is_length =
            |at: usize, besides: usize| u16_at(inner, at).is_some_and(|n| usize::from(n) + besides == inner.len());
        let plausible = match IpNumber(*next) {
            IpNumber::UDP => is_length(4, 0),
            IpNumber::IPV4 => is_length(2, 0),
            IpNumber::IPV6 => is_length(4, 40),
            IpNumber::TCP => TcpSlice::from_slice(inner).is_ok(),
            _ => false,
        };
        // RFC 4303 §2.4: the padding counts 1, 2, 3.
        (plausible && padding.iter().copied().eq(1..=*pad_length)).then_some((IpNumber(*next), inner))
    })
}
