//! The server's own end of the media in a group call (TS 24.379 §6.3.3.1.1, §6.3.3.2.1).

use super::Priority;
use super::media::{FLOOR_FORMAT, Offer, floor_parameters, not_acceptable, speech_format, write_floor_parameters};
use crate::config::Config;
use crate::service::base::Rejection;
use crate::sip::Body;
use crate::sip::sdp::{self, Media, SdpWriter};
use crate::support::Token;
use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

/// Speech, its RTCP, floor control, and one that is unused so that the next block starts even.
const PORTS_PER_CALL: u16 = 4;

/// `media.ports`, in blocks. `C` names a call.
#[derive(Debug)]
pub(crate) struct Ports<C> {
    /// The block that has been free the longest is used first, so stray packets die out.
    free: VecDeque<u16>,
    taken: BTreeMap<u16, C>,
}

impl<C: Copy> Ports<C> {
    pub fn new(range: &RangeInclusive<u16>) -> Self {
        let starts = range.clone().skip_while(|port| port % 2 == 1).step_by(PORTS_PER_CALL.into());
        Self { free: starts.filter(|start| range.end() - start >= 2).collect(), taken: BTreeMap::new() }
    }

    /// With none free, the call that must give way to one of this priority, if there is one.
    pub fn check(&self, priority: Priority, rank: impl Fn(C) -> Priority) -> Result<Option<C>, Rejection> {
        if !self.free.is_empty() {
            return Ok(None);
        }
        let lesser = self.taken.values().copied().filter(|call| priority > Priority::Normal && rank(*call) < priority);
        lesser
            .min_by_key(|call| rank(*call))
            .map(Some)
            .ok_or_else(|| Rejection::overloaded("every block of media.ports is in use"))
    }

    pub fn peek(&self) -> Option<u16> {
        self.free.front().copied()
    }

    /// Takes the block that [`peek`](Self::peek) gives.
    pub fn take(&mut self, call: C) {
        self.taken.extend(self.free.pop_front().map(|port| (port, call)));
    }

    pub fn give_back(&mut self, port: u16) {
        self.free.extend(self.taken.remove(&port).map(|_| port));
    }
}

/// The media of one call, as its originator offered them. There is no transcoding, so whoever
/// joins must have the same codec.
#[derive(Debug)]
pub(crate) struct Anchor {
    pub port: u16,
    session: Token,
    codec: String,
    /// What invitees are offered.
    offer: Body,
}

impl Anchor {
    pub fn new(config: &Config, port: u16, session: Token, original: &Offer<'_>) -> Self {
        let (format, codec) = speech_format(&config.service.speech_codecs, original.speech()).unwrap_or_default();
        let mut writer = begin(config, session, 1);
        write_speech(&mut writer, port, original.speech(), format);
        if let Some(floor) = original.floor() {
            write_floor(&mut writer, config, port, floor);
        }
        Self { port, session, codec: codec.into(), offer: writer.finish() }
    }

    pub fn offer(&self) -> Body {
        self.offer.clone()
    }

    /// The answer to a participant's offer: its streams in their order, and any that we lack refused.
    pub fn answer(&self, config: &Config, offer: &Offer<'_>, version: u32) -> Result<Body, Rejection> {
        let speech = offer.speech();
        let (format, _) = speech_format(std::slice::from_ref(&self.codec), speech)
            .ok_or_else(|| not_acceptable("the offer lacks the codec of the call"))?;
        let mut writer = begin(config, self.session, version);
        for media in &offer.sdp.media {
            if std::ptr::eq(media, speech) {
                write_speech(&mut writer, self.port, media, format);
                writer.lines(mirrored_direction(media).as_slice());
            } else if offer.floor().is_some_and(|floor| std::ptr::eq(media, floor)) {
                write_floor(&mut writer, config, self.port, media);
            } else {
                writer.line(&media.refusal());
            }
        }
        Ok(writer.finish())
    }

    /// Whether an invitee's answer takes the speech that it was offered.
    pub fn is_accepted_by(&self, answer: &[u8]) -> bool {
        sdp::Sdp::parse(answer)
            .is_ok_and(|answer| answer.media.iter().any(|media| media.kind == "audio" && media.port != 0))
    }
}

fn begin(config: &Config, session: Token, version: u32) -> SdpWriter {
    let address = config.media.address;
    let address = format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" });
    let mut writer = SdpWriter::new();
    // Half of the session identity, so that the description does not give it away.
    writer.lines(&[
        "v=0",
        &format!("o=- {} {version} {address}", session.0 as u32),
        "s=-",
        &format!("c={address}"),
        "t=0 0",
    ]);
    writer
}

fn write_speech(writer: &mut SdpWriter, port: u16, offered: &Media<'_>, format: &str) {
    writer.lines(&[&format!("m=audio {port} {} {format}", offered.protocol), "i=speech"]);
    let describes_format =
        |line: &str| ["rtpmap", "fmtp"].iter().any(|name| sdp::format_attribute(line, name, format).is_some());
    let kept = offered
        .lines
        .iter()
        .filter(|line| describes_format(line) || line.starts_with("a=ptime:") || line.starts_with("a=maxptime:"));
    kept.for_each(|line| writer.line(line));
}

fn write_floor(writer: &mut SdpWriter, config: &Config, port: u16, offered: &Media<'_>) {
    writer.line(&format!("m=application {} udp {FLOOR_FORMAT}", port + 2));
    let supported = floor_parameters(offered).filter(|(name, _)| matches!(*name, "mc_queueing" | "mc_priority"));
    write_floor_parameters(writer, config, offered, supported);
}

/// RFC 3264 §6.1
fn mirrored_direction(offered: &Media<'_>) -> Option<&'static str> {
    offered.lines.iter().find_map(|line| match line.trim_ascii_end() {
        "a=sendonly" => Some("a=recvonly"),
        "a=recvonly" => Some("a=sendonly"),
        "a=inactive" => Some("a=inactive"),
        _ => None,
    })
}
