//! Tunnels over IP and over UDP.

use super::layer::{ETHERNET, Inner, Layer, MPLS, PPP, after, after_typed, ether_type, u16_at};
use super::link::{is_ethernet, next_protocol, peel_ether_type};
use super::unread::Unread;
use etherparse::{IpNumber, TcpSlice};

const GRE: IpNumber = IpNumber(47);
const ESP: IpNumber = IpNumber(50);
/// RFC 3378
const ETHER_IP: IpNumber = IpNumber(97);
const L2TP: IpNumber = IpNumber(115);
/// RFC 4023
const MPLS_IN_IP: IpNumber = IpNumber(137);
/// RFC 8986 §10.1
const ETHERNET_IN_IP: IpNumber = IpNumber(143);

const L2TP_PORT: u16 = 1701;
/// ESP in UDP (RFC 3948).
const NAT_TRAVERSAL_PORT: u16 = 4500;
/// RFC 8086
const GRE_PORT: u16 = 4754;
const VXLAN_PORT: u16 = 4789;
const VXLAN_GPE_PORT: u16 = 4790;
const GENEVE_PORT: u16 = 6081;
/// RFC 7510
const MPLS_PORT: u16 = 6635;
const LINUX_VXLAN_PORT: u16 = 8472;
const TZSP_PORT: u16 = 37008;

pub(super) fn peel_ip_protocol(protocol: IpNumber, bytes: &[u8]) -> Result<Inner<'_>, Unread> {
    Ok(match protocol {
        IpNumber::IPV4 | IpNumber::IPV6 => Some((Layer::Ip, bytes)),
        GRE => gre(bytes),
        ESP => Some(esp(bytes).ok_or(Unread::Esp)?),
        ETHER_IP => after(2, bytes, ETHERNET),
        L2TP => Some(l2tp_3(bytes).ok_or(Unread::Named("L2TP"))?),
        MPLS_IN_IP => Some((MPLS, bytes)),
        ETHERNET_IN_IP => Some((ETHERNET, bytes)),
        _ => return Err(Unread::IpProtocol(protocol)),
    })
}

/// Gives `None` for a datagram that is no tunnel's. Media may use the same ports, so each header is checked.
pub(super) fn peel_datagram(source_port: u16, destination_port: u16, data: &[u8]) -> Inner<'_> {
    let by_port = match (source_port, destination_port) {
        (_, VXLAN_PORT | VXLAN_GPE_PORT | LINUX_VXLAN_PORT) => vxlan(data),
        (_, GENEVE_PORT) => geneve(data),
        (_, GRE_PORT) => gre(data).filter(is_readable),
        (_, MPLS_PORT) => Some((MPLS, data)).filter(is_readable),
        (_, TZSP_PORT) => tzsp(data),
        (L2TP_PORT, _) | (_, L2TP_PORT) => l2tp(data),
        (NAT_TRAVERSAL_PORT, _) | (_, NAT_TRAVERSAL_PORT) => esp(data),
        _ => None,
    };
    // These two are plain enough to be known on any port.
    by_port.or_else(|| gtp(data)).or_else(|| vxlan(data).filter(|(_, frame)| is_ethernet(frame)))
}

fn is_readable(&(layer, bytes): &(Layer, &[u8])) -> bool {
    let Layer::EtherType(number) = layer else { return false };
    match peel_ether_type(number, bytes) {
        Ok(Some((ETHERNET, frame))) => is_ethernet(frame),
        Ok(Some((Layer::Ip, [first, ..]))) => matches!(first >> 4, 4 | 6),
        other => matches!(other, Ok(Some(_))),
    }
}

/// RFC 2784, with the key and sequence number of RFC 2890 and the acknowledgment number of RFC 2637.
fn gre(bytes: &[u8]) -> Inner<'_> {
    const CHECKSUM: u16 = 0x8000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const ACKNOWLEDGMENT: u16 = 0x0080;
    let flags = u16_at(bytes, 0)?;
    let length = 4 + 4 * (flags & (CHECKSUM | KEY | SEQUENCE | ACKNOWLEDGMENT)).count_ones() as usize;
    match u16_at(bytes, 2)? {
        // Type I has no header of its own, and is told from type II by the lack of a sequence number.
        ether_type::ERSPAN if flags & SEQUENCE == 0 => after(length, bytes, ETHERNET),
        _ => after_typed(length, bytes, 2),
    }
}

/// RFC 7348 §5. The Generic Protocol Extension sets a flag, and names what follows.
fn vxlan(data: &[u8]) -> Inner<'_> {
    let [flags, _, _, next, ..] = *data else { return None };
    match flags {
        // The second has a group policy.
        0x08 | 0x88 => after(8, data, ETHERNET),
        0x0c..=0x0f => after(8, data, next_protocol(next)?),
        _ => None,
    }
}

/// RFC 8926 §3.4
fn geneve(data: &[u8]) -> Inner<'_> {
    let [option_words @ ..0x40, ..] = *data else { return None };
    after_typed(8 + 4 * usize::from(option_words), data, 2)
}

/// The TaZmen Sniffer Protocol, in which MikroTik routers mirror: tagged fields, then a frame.
fn tzsp(data: &[u8]) -> Inner<'_> {
    let [1, 0 | 1, 0, 1, fields @ ..] = data else { return None };
    let mut rest = fields;
    loop {
        rest = match rest {
            [0, rest @ ..] => rest,
            [1, frame @ ..] => return Some((ETHERNET, frame)),
            [_, length, rest @ ..] => rest.get(usize::from(*length)..)?,
            _ => return None,
        };
    }
}

/// A data message of version 2 (RFC 2661 §3.1) or 3 (RFC 3931 §4.1.2.1).
fn l2tp(data: &[u8]) -> Inner<'_> {
    let [flags @ ..0x80, version, ..] = *data else { return None };
    let field = |flag: u8, length: usize| if flags & flag == 0 { 0 } else { length };
    let (length, has_offset) = (6 + field(0x40, 2) + field(0x08, 4), flags & 0x02 != 0);
    match version & 0x0f {
        2 if has_offset => after(length + 2 + usize::from(u16_at(data, length)?), data, PPP),
        2 => after(length, data, PPP),
        3 => l2tp_3(data.get(4..)?),
        _ => None,
    }
}

/// After the session ID come a cookie and a sublayer, whose lengths only the two ends know.
fn l2tp_3(bytes: &[u8]) -> Inner<'_> {
    [4, 8, 12, 16].into_iter().filter_map(|length| after(length, bytes, ETHERNET)).find(|(_, frame)| is_ethernet(frame))
}

/// The user's packet in a G-PDU (TS 29.281 §5.1, §5.2).
fn gtp(data: &[u8]) -> Inner<'_> {
    let [flags @ 0x30..=0x37, 0xff, ..] = *data else { return None };
    if flags & 0b111 == 0 {
        return after(8, data, Layer::Ip);
    }
    let (mut has_extension, mut rest) = (flags & 0b100 != 0 && *data.get(11)? != 0, data.get(12..)?);
    while has_extension {
        let extension;
        (extension, rest) = rest.split_at_checked(4 * usize::from(*rest.first()?))?;
        has_extension = *extension.last()? != 0;
    }
    Some((Layer::Ip, rest))
}

/// What ESP carries, if it is not encrypted. Nothing in the packet says so, or how long its
/// integrity check value is, so each usual length is tried against the trailer (RFC 5879 §8).
fn esp(packet: &[u8]) -> Inner<'_> {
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
        (plausible && padding.iter().copied().eq(1..=*pad_length))
            .then_some((Layer::IpProtocol(IpNumber(*next)), inner))
    })
}
