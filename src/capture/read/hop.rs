//! When a packet passed, and between which sockets.

use crate::sip::flow::Transport;
use crate::support::recent::Digest;
use std::net::SocketAddr;
use std::time::Duration;

/// A place in a capture.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Moment {
    /// The number of the packet, counted from 1 as Wireshark does.
    pub frame: u64,
    /// Since 1970.
    pub time: Duration,
}

/// One direction between two sockets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Hop {
    pub transport: Transport,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The ends of the tunnels around it. One packet is often captured in several, and outside.
    pub(super) tunnel: Option<Digest>,
    /// Whether it is known from HEP or an exported PDU, and not from its own packets.
    pub(super) exported: bool,
}

impl Hop {
    /// Of the two ports, this is mostly the service's.
    pub(super) fn lower_port(&self) -> u16 {
        self.source.port().min(self.destination.port())
    }
}
