//! How the core and its driver speak of speech and floor control.

use super::amr::Packing;
use crate::support::Token;
use bytes::Bytes;
use std::net::{IpAddr, SocketAddr};

/// How far above a call's speech port its RTCP port is (RFC 3550 §11), and its floor control port.
pub(crate) const RTCP_OFFSET: u16 = 1;
pub(crate) const FLOOR_OFFSET: u16 = 2;
/// Speech, its RTCP, floor control, and one that is unused so that the next block starts even.
pub(crate) const PORTS_PER_BLOCK: usize = 4;

/// Something to do with the media of one call, in the order given.
///
/// A call is named by its speech `port` on `media.address`. RTCP is on `port + 1`, and floor control on `port + 2`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Media {
    /// Bind the ports for the next call, or if they are bound forget the last. If that fails, call
    /// [`Core::handle_open_failure`](crate::Core::handle_open_failure) before any other input.
    Open { port: u16 },
    /// Release the ports.
    Close { port: u16 },
    /// Send a datagram from the floor control port.
    Floor { port: u16, to: SocketAddr, bytes: Bytes },
    /// Know `peer` as a party, or change what is known of it. If it `listens` it gets the speech of
    /// the others, with `payload_type` in place of a dynamic one.
    /// A multicast `peer` is a subchannel, and the floor control port will send to multicast addresses too.
    Admit { port: u16, peer: SocketAddr, listens: bool, payload_type: Option<u8> },
    /// Forget a party.
    Dismiss { port: u16, peer: SocketAddr },
    /// From now on, pass on the speech of `talker` alone.
    Route { port: u16, talker: Talker },
    /// The party just admitted uses AMR or AMR-WB in these forms. Any party of which this is not
    /// said uses only the bandwidth-efficient form. Speech between the two
    /// must be [repacked](super::Codec::repack).
    Repack { port: u16, peer: SocketAddr, packing: Packing },
    /// A party may send from any port of `ip`. Pass some of what comes to the speech port from
    /// unknown ones to [`Core::handle_stray`](crate::Core::handle_stray).
    Expect { port: u16, ip: IpAddr },
    /// Until the next route, pass on the speech of all these parties, unmixed. One with an SSRC has
    /// that written into any packet whose own is another talker's.
    RouteSeveral { port: u16, talkers: Vec<(SocketAddr, Option<u32>)> },
    /// The party just admitted cannot mix. Of several talkers it gets only the last that is not itself.
    OneStream { port: u16, peer: SocketAddr },
    /// The party just admitted is on a pre-established session, which has a block of its own. Its speech comes to
    /// the speech port `session`, and what it is to hear is sent from there.
    Attach { port: u16, peer: SocketAddr, session: u16 },
    /// From now on, record these of the call and no others. It is given only for a call that `[recording]` names.
    Record { port: u16, tracks: Vec<Track> },
    /// Send a datagram that belongs to no call, from any port of `media.address`. It is given only if there are bearers.
    Multicast { to: SocketAddr, bytes: Bytes },
}

/// The speech that is passed on from one talker, for one turn.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Track {
    /// Where it comes from.
    pub source: SocketAddr,
    /// The name under which the audit record will say that it is kept.
    pub file: Option<String>,
    /// Absent unless a recorder is ready for it.
    pub feed: Option<Feed>,
    pub(crate) id: Token,
    /// What tells it from others with the same source.
    pub(crate) ssrc: Option<u32>,
    /// Absent if its payloads are not to be opened.
    pub(crate) packing: Option<Packing>,
    pub(crate) has_recorder: bool,
}

/// Where a recorder wants its copy of a track, and in what form.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Feed {
    /// The copies are sent to it from the call's speech port.
    pub to: SocketAddr,
    pub(crate) payload_type: u8,
    pub(crate) octet_aligned: bool,
}

/// Whose speech is passed on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Talker {
    /// As it is when the ports are opened.
    #[default]
    Nobody,
    /// The party at this address.
    Peer(SocketAddr),
    /// Any party, in a private call whose floor control was refused.
    Anybody,
}
