//! The kinds of header that are taken off a packet, one at a time.

use etherparse::IpNumber;

/// What some bytes begin with, as the header before them has said.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Layer {
    /// By its number in the tcpdump registry of link types.
    Link(u16),
    EtherType(u16),
    /// Of either version, which the header itself gives.
    Ip,
    IpProtocol(IpNumber),
}

/// What a header wraps. `None` if it is cut short, or is not the header that it was taken for.
pub(super) type Inner<'a> = Option<(Layer, &'a [u8])>;

pub(super) mod ether_type {
    /// Up to this, the field is the length of an IEEE 802.3 frame.
    pub const MAX_LENGTH: u16 = 1500;
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const ERSPAN_3: u16 = 0x22eb;
    /// Transparent Ethernet bridging: a whole frame.
    pub const ETHERNET: u16 = 0x6558;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const PPP: u16 = 0x880b;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const PPPOE: u16 = 0x8864;
    pub const SERVICE_VLAN: u16 = 0x88a8;
    pub const ERSPAN: u16 = 0x88be;
    /// IEEE 802.1ah, or MAC-in-MAC.
    pub const BACKBONE: u16 = 0x88e7;
    pub const CISCO_METADATA: u16 = 0x8909;
    pub const VN_TAG: u16 = 0x8926;
    /// IEEE 802.1BR
    pub const E_TAG: u16 = 0x893f;
    pub const NSH: u16 = 0x894f;
    /// What switches used for an outer tag before IEEE 802.1ad.
    pub const OLD_SERVICE_VLAN: u16 = 0x9100;
}

pub(super) const ETHERNET: Layer = Layer::EtherType(ether_type::ETHERNET);
pub(super) const MPLS: Layer = Layer::EtherType(ether_type::MPLS);
pub(super) const PPP: Layer = Layer::EtherType(ether_type::PPP);

/// What follows a header of this length.
pub(super) fn after(length: usize, bytes: &[u8], layer: Layer) -> Inner<'_> {
    Some((layer, bytes.get(length..)?))
}

/// What follows a header of this length that has an EtherType at `type_at`.
pub(super) fn after_typed(length: usize, bytes: &[u8], type_at: usize) -> Inner<'_> {
    after(length, bytes, Layer::EtherType(u16_at(bytes, type_at)?))
}

pub(super) fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}
