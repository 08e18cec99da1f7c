//! Speech and floor control: what is offered and answered, the packets, and who may talk.

pub(crate) mod amr;
pub(crate) mod amr_file;
mod anchor;
mod app_packet;
pub(crate) mod call_control;
pub(crate) mod floor;
pub(crate) mod format;
pub(crate) mod multicast;
pub(crate) mod offer;
mod order;
pub(crate) mod pre_established;
pub(crate) mod recording;
mod redirection;
pub(crate) mod rtcp;
pub(crate) mod rtp;
mod speech;
mod terms;

pub use amr::{Codec, Packing};
pub use order::{Feed, Media, Talker, Track};

pub(crate) use anchor::{Anchor, relocated, version_of, with_terms};
pub(crate) use offer::{Offer, OfferError};
pub(crate) use order::{FLOOR_OFFSET, PORTS_PER_BLOCK, RTCP_OFFSET};
pub(crate) use redirection::{Redirection, SpeechChange};
pub(crate) use speech::Speech;
pub(crate) use terms::{Proposal, Terms};

use std::net::IpAddr;
use std::ops::RangeInclusive;

/// What the server's descriptions are made from.
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub address: IpAddr,
    /// What SDP names, on a host behind NAT.
    pub advertise: Option<IpAddr>,
    pub ports: RangeInclusive<u16>,
    pub speech_codecs: Vec<String>,
    pub max_floor_priority: u8,
    /// Whether requests for the floor can be queued.
    pub queueing: bool,
}
