//! The server's own end of the media in a group call (TS 24.379 §6.3.3.1.1, §6.3.3.2.1).

use super::Terms;
use super::media::{FLOOR_FORMAT, Offer, not_acceptable, speech_format};
use crate::config::Config;
use crate::media::FLOOR_OFFSET;
use crate::service::base::Rejection;
use crate::sip::Body;
use crate::sip::sdp::{self, Media, SdpWriter};
use crate::support::Token;

/// The media of one call, as its originator offered them. There is no transcoding, so whoever
/// joins must have the same codec.
#[derive(Debug)]
pub(crate) struct Anchor {
    port: u16,
    session: Token,
    pub codec: String,
    /// What invitees are offered, less the terms of floor control.
    offer: Body,
    /// The highest floor priority that the originator asked for.
    priority: Option<u8>,
}

impl Anchor {
    pub fn new(config: &Config, port: u16, session: Token, original: &Offer<'_>) -> Self {
        let (format, codec) = speech_format(&config.service.speech_codecs, original.speech()).unwrap_or_default();
        let mut writer = begin(config, session, 1);
        write_speech(&mut writer, port, original.speech(), format);
        writer.line(&floor_line(port));
        Self { port, session, codec: codec.into(), offer: writer.finish(), priority: original.floor_priority() }
    }

    /// `entitlement` is the invitee's highest floor priority, if the group sets any.
    pub fn offer(&self, config: &Config, entitlement: Option<u8>) -> Body {
        with_terms(&self.offer, Terms::offer(config, self.priority, entitlement))
    }

    /// The answer to a participant's offer: its streams in their order, and any that we lack refused.
    /// The terms of floor control are [added](with_terms) when it is sent.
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
                writer.line(&floor_line(self.port));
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

/// A description of ours, with the parameters of its floor control stream.
pub(crate) fn with_terms(description: &Body, terms: Terms) -> Body {
    let (mut writer, mut parameters) = (SdpWriter::new(), terms.line());
    for line in String::from_utf8_lossy(&description.bytes).lines() {
        writer.line(line);
        if line.starts_with("m=application ") && !line.starts_with("m=application 0 ") {
            parameters.take().inspect(|line| writer.line(line));
        }
    }
    writer.finish()
}

pub(super) fn connection(config: &Config) -> String {
    let address = config.media.advertise.unwrap_or(config.media.address);
    format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" })
}

/// `port` is that of the call's speech.
pub(super) fn floor_line(port: u16) -> String {
    format!("m=application {} udp {FLOOR_FORMAT}", port + FLOOR_OFFSET)
}

fn begin(config: &Config, session: Token, version: u32) -> SdpWriter {
    let address = connection(config);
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

/// RFC 3264 §6.1
fn mirrored_direction(offered: &Media<'_>) -> Option<&'static str> {
    offered.lines.iter().find_map(|line| match line.trim_ascii_end() {
        "a=sendonly" => Some("a=recvonly"),
        "a=recvonly" => Some("a=sendonly"),
        "a=inactive" => Some("a=inactive"),
        _ => None,
    })
}
