//! Link-layer headers, and the tags and labels between them and IP.

use super::layer::{ETHERNET, Inner, Layer, MPLS, PPP, after, after_typed, ether_type, u16_at};
use super::unread::Unread;
use pcap_file::DataLink;

const NFLOG_PAYLOAD: u8 = 9;

pub(super) fn peel_link(link: u16, frame: &[u8]) -> Result<Inner<'_>, Unread> {
    Ok(match DataLink::from(u32::from(link)) {
        DataLink::ETHERNET => after_typed(14, frame, 12),
        DataLink::LINUX_SLL => after_typed(16, frame, 14),
        DataLink::LINUX_SLL2 => after_typed(20, frame, 0),
        // The address family has other numbers on each system; the IP header has the version too.
        DataLink::NULL | DataLink::LOOP => after(4, frame, Layer::Ip),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => Some((Layer::Ip, frame)),
        // Raw IP, as Linux and OpenBSD numbered it before the registry.
        _ if matches!(link, 12 | 14) => Some((Layer::Ip, frame)),
        DataLink::PPP | DataLink::PPP_HDLC => Some((PPP, frame)),
        DataLink::PPP_ETHER => after(6, frame, PPP),
        DataLink::C_HDLC => after_typed(4, frame, 2),
        DataLink::NFLOG => nflog(frame),
        DataLink::PFLOG => frame.first().and_then(|n| after(usize::from(*n).next_multiple_of(4), frame, Layer::Ip)),
        _ => return Err(Unread::Link(link)),
    })
}

pub(super) fn peel_ether_type(number: u16, bytes: &[u8]) -> Result<Inner<'_>, Unread> {
    use ether_type as is;
    Ok(match number {
        is::IPV4 | is::IPV6 => Some((Layer::Ip, bytes)),
        is::ETHERNET => after_typed(14, bytes, 12),
        is::VLAN | is::SERVICE_VLAN | is::OLD_SERVICE_VLAN => after_typed(4, bytes, 2),
        is::VN_TAG => after_typed(6, bytes, 4),
        is::E_TAG | is::CISCO_METADATA => after_typed(8, bytes, 6),
        is::BACKBONE => after(4, bytes, ETHERNET),
        is::MPLS | is::MPLS_MULTICAST => mpls(bytes),
        is::PPPOE => after(6, bytes, PPP),
        is::PPP => Some(ppp(bytes).ok_or(Unread::Named("PPP"))?),
        is::NSH => nsh(bytes),
        is::ERSPAN => after(8, bytes, ETHERNET),
        is::ERSPAN_3 => erspan_3(bytes),
        // SNAP (RFC 1042)
        ..=is::MAX_LENGTH if bytes.starts_with(&[0xaa, 0xaa, 3, 0, 0, 0]) => after_typed(8, bytes, 6),
        ..=is::MAX_LENGTH => return Err(Unread::Named("LLC")),
        is::ARP => return Err(Unread::Named("ARP")),
        _ => return Err(Unread::EtherType(number)),
    })
}

/// Whether the bytes look like an Ethernet frame that may hold IP, where no header says so.
pub(super) fn is_ethernet(bytes: &[u8]) -> bool {
    use ether_type as is;
    matches!(
        (u16_at(bytes, 12), bytes.get(14).map(|byte| byte >> 4)),
        (Some(is::IPV4), Some(4))
            | (Some(is::IPV6), Some(6))
            | (Some(is::VLAN | is::SERVICE_VLAN | is::OLD_SERVICE_VLAN | is::MPLS | is::PPPOE), _)
    )
}

/// The numbers of NSH (RFC 8300 §2.2), which VXLAN-GPE shares.
pub(super) fn next_protocol(number: u8) -> Option<Layer> {
    match number {
        1 | 2 => Some(Layer::Ip),
        3 => Some(ETHERNET),
        4 => Some(Layer::EtherType(ether_type::NSH)),
        5 => Some(MPLS),
        _ => None,
    }
}

/// The attributes are in the byte order of the host. Their types are small, which shows the order.
fn nflog(frame: &[u8]) -> Inner<'_> {
    let mut rest = frame.get(4..)?;
    loop {
        let (length, kind) = match *rest {
            [low, high, kind @ 1..0x80, 0 | 0x80, ..] => (u16::from_le_bytes([low, high]), kind),
            [high, low, _, kind, ..] => (u16::from_be_bytes([high, low]), kind),
            _ => return None,
        };
        if kind == NFLOG_PAYLOAD {
            return after(4, rest, Layer::Ip);
        }
        rest = rest.get(usize::from(length).max(4).next_multiple_of(4)..)?;
    }
}

/// Nothing says what is beneath the last label (RFC 3032 §2.2): IP, or the frame of a pseudowire
/// with or without a control word (RFC 4448). A MAC address can begin as either of the others does.
fn mpls(stack: &[u8]) -> Inner<'_> {
    let bottom = stack.as_chunks::<4>().0.iter().position(|entry| entry[2] & 1 != 0)?;
    let rest = &stack[4 * (bottom + 1)..];
    match rest.first()? >> 4 {
        4 if usize::from(u16_at(rest, 2)?) == rest.len() => Some((Layer::Ip, rest)),
        0 if is_ethernet(rest.get(4..)?) => after(4, rest, ETHERNET),
        4 | 6 if !is_ethernet(rest) => Some((Layer::Ip, rest)),
        _ => Some((ETHERNET, rest)),
    }
}

/// The address and control fields may be left out, and a protocol's leading zero (RFC 1661 §6.5, §6.6).
fn ppp(frame: &[u8]) -> Inner<'_> {
    match frame.strip_prefix(&[0xff, 3]).unwrap_or(frame) {
        [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => Some((Layer::Ip, rest)),
        [2, 0x81 | 0x83, rest @ ..] => Some((MPLS, rest)),
        _ => None,
    }
}

fn nsh(bytes: &[u8]) -> Inner<'_> {
    let [_, words, _, next, ..] = *bytes else { return None };
    after(4 * usize::from(words & 0x3f), bytes, next_protocol(next)?)
}

/// draft-foschiano-erspan §4.3: it may mirror bare IP, and may have a platform's own subheader.
fn erspan_3(bytes: &[u8]) -> Inner<'_> {
    let flags = u16_at(bytes, 10)?;
    let (is_ip, has_subheader) = ((flags >> 10) & 0x1f == 2, flags & 1 != 0);
    after(if has_subheader { 20 } else { 12 }, bytes, if is_ip { Layer::Ip } else { ETHERNET })
}
