//! Multicast bearers (TS 24.379 §14, TS 24.380 §10): how one is described, and the packets that steer its listeners.

mod packet;

pub(crate) use packet::Control;

use super::Speech;
use crate::body::mbms::Tmgi;
use crate::sip::Body;
use crate::sip::sdp::SdpWriter;
use std::net::SocketAddr;
use std::sync::Arc;

/// Speech on a subchannel is bandwidth-efficient AMR-WB, under this number.
pub(crate) const PAYLOAD_TYPE: u8 = 97;
/// The numbers of the `m=` lines of an announcement: those for calls, and the first for a bearer.
const SPEECH_LINE: u8 = 1;
const FLOOR_LINE: u8 = 2;
pub(crate) const FIRST_BEARER_LINE: usize = 3;
/// A field's length has one octet.
pub(crate) const MAX_GROUP_ID: usize = u8::MAX as usize;

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub bearers: Arc<[Bearer]>,
    /// How many of a call's participants must listen to a bearer for the call to go on it.
    pub min_listeners: usize,
    pub hops: u8,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Bearer {
    pub tmgi: Tmgi,
    pub qci: u8,
    /// From 1 to 256 of them.
    pub service_areas: Vec<u16>,
    pub general_purpose: SocketAddr,
    pub subchannels: Vec<Subchannel>,
}

/// The part of a bearer that carries one call. Both ports are on one address, and may be the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Subchannel {
    pub tmgi: Tmgi,
    pub speech: SocketAddr,
    pub floor: SocketAddr,
}

impl Settings {
    pub fn bearer(&self, tmgi: Tmgi) -> Option<&Bearer> {
        self.bearers.iter().find(|bearer| bearer.tmgi == tmgi)
    }
}

/// Whether the relay can give the speech of a call the form that is announced.
pub(crate) fn can_carry(Speech { format, .. }: &Speech) -> bool {
    format.amr() == Some(super::Codec::AmrWb) && format.can_repack() && format.channels() == 1
}

/// The SDP of an announcement (TS 24.379 §14.2.2.2). The lines for calls have no address, which comes with each call.
pub(crate) fn describe(bearers: &[Bearer], hops: u8) -> Body {
    let nowhere = if bearers.iter().all(|it| it.general_purpose.is_ipv4()) { "IN IP4 0.0.0.0" } else { "IN IP6 ::" };
    let mut writer = SdpWriter::new();
    writer.lines(&["v=0", &format!("o=- 0 0 {nowhere}"), "s=-", &format!("c={nowhere}"), "t=0 0"]);
    writer.line(&format!("m=audio 9 RTP/AVP {PAYLOAD_TYPE}"));
    writer.lines(&[&format!("a=rtpmap:{PAYLOAD_TYPE} AMR-WB/16000/1"), "m=application 9 udp MCPTT"]);
    for Bearer { general_purpose, .. } in bearers {
        writer.line(&format!("m=application {} udp MCPTT", general_purpose.port()));
        writer.line(&match general_purpose {
            SocketAddr::V4(address) => format!("c=IN IP4 {}/{hops}", address.ip()),
            SocketAddr::V6(address) => format!("c=IN IP6 {}", address.ip()),
        });
    }
    Body { disposition: Some("render"), ..writer.finish() }
}
