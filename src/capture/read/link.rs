//! Link-layer headers, by their numbers in the tcpdump registry of link types.

use super::u16_at;
use pcap_file::DataLink;
use std::fmt;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
/// IEEE 802.1Q, 802.1ad, and what switches used for an outer tag before that.
const VLAN: [u16; 3] = [0x8100, 0x88a8, 0x9100];

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct UnknownLink(u16);

impl fmt::Display for UnknownLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match DataLink::from(u32::from(self.0)) {
            DataLink::Unknown(_) => write!(f, "link type {}", self.0)?,
            known => write!(f, "link type {} ({known:?})", self.0)?,
        }
        f.write_str(" is not supported; Ethernet, Linux cooked, raw IP and BSD loopback are")
    }
}

/// The IP packet in a frame, if it holds one.
pub(super) fn network_layer(link: u16, frame: &[u8]) -> Result<Option<&[u8]>, UnknownLink> {
    Ok(match DataLink::from(u32::from(link)) {
        DataLink::ETHERNET => by_ether_type(frame, 12, 14),
        DataLink::LINUX_SLL => by_ether_type(frame, 14, 16),
        DataLink::LINUX_SLL2 => by_ether_type(frame, 0, 20),
        // The address family has other numbers on each system; the IP header has the version too.
        DataLink::NULL | DataLink::LOOP => frame.get(4..),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => Some(frame),
        // Raw IP, as Linux and OpenBSD numbered it before the registry.
        _ if matches!(link, 12 | 14) => Some(frame),
        _ => return Err(UnknownLink(link)),
    })
}

fn by_ether_type(frame: &[u8], type_at: usize, header_length: usize) -> Option<&[u8]> {
    let (mut ether_type, mut rest) = (u16_at(frame, type_at)?, frame.get(header_length..)?);
    while VLAN.contains(&ether_type) {
        (ether_type, rest) = (u16_at(rest, 2)?, rest.get(4..)?);
    }
    matches!(ether_type, IPV4 | IPV6).then_some(rest)
}
