//! Takes one header after another off a packet, down to its payload.
//!
//! No checksum is verified: with offload, a host captures its own packets before they have one.

use super::export::{EXPORTED_PDU_LINK, Export};
use super::findings::Findings;
use super::fragments::{Fragment, Fragments};
use super::hop::{Hop, Moment};
use super::layer::{Layer, u16_at};
use super::media::Media;
use super::start_line::is_sip;
use super::tcp::Streams;
use super::unread::Unread;
use super::{link, tunnel};
use crate::sip::flow::Transport;
use crate::support::recent::{Digest, digest};
use bytes::Bytes;
use etherparse::{IpNumber, LaxIpSlice, TcpSlice};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

/// A tunnel such as VXLAN takes four: a frame, its type, IP and UDP.
const MAX_LAYERS: u8 = 40;
const UDP_HEADER: usize = 8;

#[derive(Debug, Default)]
pub(super) struct Decoder {
    pub found: Findings,
    fragments: Fragments,
    streams: Streams,
    media: Media,
    /// The last time that HEP gave. Its sender's clock need not agree with the capture's.
    exported_time: Option<Duration>,
}

/// What the headers that are off have said.
#[derive(Debug, Clone, Copy)]
struct Outer {
    at: Moment,
    layers: u8,
    /// The source and the destination in the last IP header.
    addresses: Option<(IpAddr, IpAddr)>,
    /// Those in the headers before it.
    tunnel: Option<Digest>,
}

impl Decoder {
    pub fn packet(&mut self, at: Moment, link: u16, frame: &[u8]) {
        let outer = Outer { at, layers: 0, addresses: None, tunnel: None };
        if let Err(kind) = self.peel(outer, Layer::Link(link), frame) {
            self.found.unread.add(kind);
        }
        self.take_streamed_hep();
        self.found.summary.last = Moment { time: self.exported_time.unwrap_or(at.time), ..at };
    }

    pub fn finish(mut self) -> Findings {
        self.fragments.finish(&mut self.found);
        // The end of a stream of HEP can add to the streams that it tells of.
        for _ in 0..2 {
            self.streams.finish(&mut self.found);
            self.take_streamed_hep();
        }
        self.found
    }

    /// An `Err` says what the packet was, as far as it is not known to be SIP.
    fn peel(&mut self, mut outer: Outer, mut layer: Layer, mut bytes: &[u8]) -> Result<(), Unread> {
        while outer.layers < MAX_LAYERS {
            outer.layers += 1;
            let inner = match layer {
                Layer::Link(EXPORTED_PDU_LINK) => {
                    let export = Export::pdu(bytes).ok_or(Unread::MALFORMED)?;
                    let Some(layer) = export.layer else { return self.exported(outer.at, &export) };
                    let hop = export.hop();
                    outer.addresses = Some((hop.source.ip(), hop.destination.ip()));
                    Some((layer, export.payload))
                }
                Layer::Link(number) => link::peel_link(number, bytes)?,
                Layer::EtherType(number) => link::peel_ether_type(number, bytes)?,
                Layer::Ip => {
                    let Ok((ip, None)) = LaxIpSlice::from_slice(bytes) else { break };
                    outer.tunnel = outer.addresses.map(|addresses| digest((outer.tunnel, addresses)));
                    outer.addresses = Some((ip.source_addr(), ip.destination_addr()));
                    let protocol = Layer::IpProtocol(ip.payload().ip_number);
                    if let Some(fragment) = Fragment::of(&ip) {
                        let whole = self.fragments.add(outer.at, &fragment, &mut self.found);
                        return self.peel(outer, protocol, &whole.ok_or(Unread::Named("IP fragments"))?);
                    }
                    Some((protocol, ip.payload().payload))
                }
                Layer::IpProtocol(IpNumber::TCP) => {
                    let (hop, Ok(segment)) = (outer.hop(Transport::Tcp, bytes)?, TcpSlice::from_slice(bytes)) else {
                        break;
                    };
                    // Sequence numbers tell a second sight of the same bytes, in whichever tunnel.
                    return Err(self.streams.add(outer.at, Hop { tunnel: None, ..hop }, &segment, &mut self.found));
                }
                Layer::IpProtocol(IpNumber::UDP) => {
                    let (hop, length) = (outer.hop(Transport::Udp, bytes)?, u16_at(bytes, 4).unwrap_or(0));
                    let Some(data) = bytes.get(UDP_HEADER..length.into()).or(bytes.get(UDP_HEADER..)) else { break };
                    if is_sip(data) {
                        self.found.message(outer.at, hop, Bytes::copy_from_slice(data));
                        return Ok(());
                    }
                    let old_hep = || Export::hep_2(data).filter(|export| is_sip(export.payload));
                    if let Some(export) = Export::hep_3(data).or_else(old_hep) {
                        return self.exported(outer.at, &export);
                    }
                    let inner = tunnel::peel_datagram(hop.source.port(), hop.destination.port(), data);
                    Some(inner.ok_or_else(|| self.media.add(outer.at, hop, data, &mut self.found))?)
                }
                Layer::IpProtocol(protocol) => tunnel::peel_ip_protocol(protocol, bytes)?,
            };
            (layer, bytes) = inner.ok_or(Unread::MALFORMED)?;
        }
        Err(if outer.layers < MAX_LAYERS { Unread::MALFORMED } else { Unread::Named("nested too deep") })
    }

    fn exported(&mut self, at: Moment, export: &Export<'_>) -> Result<(), Unread> {
        let (at, hop) = (Moment { time: export.time.unwrap_or(at.time), ..at }, export.hop());
        self.exported_time = export.time.or(self.exported_time);
        if hop.transport == Transport::Tcp {
            self.streams.add_exported(at, hop, export.payload, &mut self.found);
        } else if is_sip(export.payload) {
            self.found.message(at, hop, Bytes::copy_from_slice(export.payload));
            return Ok(());
        } else {
            self.media.add(at, hop, export.payload, &mut self.found);
        }
        Err(Unread::Named("HEP or exported PDUs of other protocols"))
    }

    fn take_streamed_hep(&mut self) {
        for (at, packet) in std::mem::take(&mut self.found.streamed_hep) {
            if let Some(export) = Export::hep_3(&packet) {
                // Its segments have been counted.
                let _ = self.exported(at, &export);
            }
        }
    }
}

impl Outer {
    /// UDP and TCP both begin with the two ports.
    fn hop(self, transport: Transport, header: &[u8]) -> Result<Hop, Unread> {
        let (source, destination) =
            self.addresses.unwrap_or((Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()));
        let port = |at: usize| u16_at(header, at).ok_or(Unread::MALFORMED);
        let (source, destination) = ((source, port(0)?).into(), (destination, port(2)?).into());
        Ok(Hop { transport, source, destination, tunnel: self.tunnel, exported: false })
    }
}
