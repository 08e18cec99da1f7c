//! What the packets that are not SIP were, to be said when a capture has nothing else.

use crate::capture::text::count;
use crate::support::Map;
use etherparse::IpNumber;
use pcap_file::DataLink;
use std::cmp::Reverse;
use std::fmt;

/// Rarer kinds are counted together.
const MAX_LISTED: usize = 6;

/// The innermost thing that is known of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Unread {
    Link(u16),
    EtherType(u16),
    IpProtocol(IpNumber),
    Esp,
    Udp(u16),
    Tcp(u16),
    Tls(u16),
    Named(&'static str),
}

/// The number of kinds is bounded by the sizes of their numbers.
#[derive(Debug, Default)]
pub(super) struct UnreadCounts(Map<Unread, u64>);

impl Unread {
    pub const MALFORMED: Self = Self::Named("malformed or cut short");
}

impl UnreadCounts {
    pub fn add(&mut self, kind: Unread) {
        *self.0.entry(kind).or_default() += 1;
    }

    pub fn of(&self, kind: Unread) -> u64 {
        self.0.get(&kind).copied().unwrap_or(0)
    }

    pub fn unknown_link(&self) -> Option<String> {
        let link = self.0.keys().filter(|kind| matches!(kind, Unread::Link(_))).min()?;
        Some(format!("{link} is not supported"))
    }

    /// Why a capture of this many packets is of no use.
    pub fn no_sip(&self, packets: u64) -> String {
        let mut kinds: Vec<(Unread, u64)> = self.0.iter().map(|(kind, number)| (*kind, *number)).collect();
        kinds.sort_unstable_by_key(|(kind, number)| (Reverse(*number), *kind));
        let mut text = format!("no SIP found in {}", count(packets, "packet"));
        for (at, (kind, number)) in kinds.iter().take(MAX_LISTED).enumerate() {
            text += &format!("{} {number} {kind}", if at == 0 { ':' } else { ',' });
        }
        if let others @ 1.. = kinds.iter().skip(MAX_LISTED).map(|(_, number)| number).sum::<u64>() {
            text += &format!(", {others} of other kinds");
        }
        if let Some(unknown) = self.unknown_link() {
            text += &format!("; {unknown}");
        }
        if kinds.iter().any(|(kind, _)| matches!(kind, Unread::Tls(_))) {
            text += "; if the TLS holds SIP, decrypt it in Wireshark and use File > Export PDUs";
        }
        text
    }
}

impl fmt::Display for Unread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Link(link) => match DataLink::from(u32::from(link)) {
                DataLink::Unknown(_) => write!(f, "link type {link}"),
                known => write!(f, "link type {link} ({known:?})"),
            },
            Self::EtherType(number) => write!(f, "EtherType {number:#06x}"),
            Self::IpProtocol(protocol) => match protocol.keyword_str() {
                Some(name) => f.write_str(name),
                None => write!(f, "IP protocol {}", protocol.0),
            },
            Self::Esp => f.write_str("encrypted ESP"),
            Self::Udp(port) => write!(f, "UDP on port {port}"),
            Self::Tcp(port) => write!(f, "TCP on port {port}"),
            Self::Tls(port) => write!(f, "TLS on port {port}"),
            Self::Named(name) => f.write_str(name),
        }
    }
}
