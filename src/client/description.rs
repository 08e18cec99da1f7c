//! A client's offers and answers (TS 24.379 §6.2.1, §6.2.2; TS 24.380 §14).

use super::dial::Dial;
use super::settings::Settings;
use crate::media::format::Format;
use crate::media::offer::{floor_parameters, floor_stream, speech_stream};
use crate::sip::sdp::{Direction, Media, Sdp, SdpWriter};
use crate::sip::{Body, number};
use std::net::SocketAddr;

const PAYLOAD_TYPE: u8 = 97;

/// What an offer and its answer have settled.
#[derive(Debug, Clone, Copy)]
pub(super) struct Agreement {
    pub speech: SocketAddr,
    pub floor: Option<SocketAddr>,
    pub payload_type: u8,
    pub octet_aligned: bool,
    /// What the server wants our speech to be sent under, after an implicit request.
    pub ssrc: Option<u32>,
}

impl Agreement {
    /// From the peer's description, be that offer or answer.
    pub fn read(settings: &Settings, bytes: &[u8]) -> Option<Self> {
        let sdp = Sdp::parse(bytes).ok()?;
        let (speech, floor) = (speech_stream(&codecs(), &sdp)?, floor_stream(&sdp));
        let address = |media: &Media<'_>| Some(SocketAddr::new(sdp.address(media)?, media.port));
        // An answer may leave out the rtpmap that it was offered.
        let as_offered = speech.formats().any(|format| number(format) == Some(PAYLOAD_TYPE));
        let chosen = choose(settings, speech).map(|format| (format.payload_type, format.is_aligned()));
        let (payload_type, octet_aligned) = chosen.or(as_offered.then_some((PAYLOAD_TYPE, settings.octet_aligned)))?;
        let ssrc = floor.and_then(|floor| number(floor_parameters(floor).find(|(name, _)| *name == "mc_ssrc")?.1?));
        Some(Self { speech: address(speech)?, floor: floor.and_then(address), payload_type, octet_aligned, ssrc })
    }
}

pub(super) fn offer(settings: &Settings, ssrc: Option<u32>, dial: &Dial) -> Body {
    write_offer(settings, ssrc, dial.direction, dial.floor_control.then_some(dial.requests_floor))
}

/// That of a pre-established session.
pub(super) fn offer_ahead(settings: &Settings, ssrc: Option<u32>) -> Body {
    write_offer(settings, ssrc, Direction::Both, Some(false))
}

/// Whether a call would offer just that.
pub(super) fn is_as_ahead(dial: &Dial) -> bool {
    dial.direction == Direction::Both && dial.floor_control && !dial.requests_floor
}

/// With floor control, `requests_floor` is present.
fn write_offer(settings: &Settings, ssrc: Option<u32>, direction: Direction, requests_floor: Option<bool>) -> Body {
    let mut writer = begin(settings, 1);
    writer.lines(&[&format!("m=audio {} RTP/AVP {PAYLOAD_TYPE}", settings.speech.port()), "i=speech"]);
    writer.line(&format!("a=rtpmap:{PAYLOAD_TYPE} AMR-WB/16000/1"));
    if settings.octet_aligned {
        writer.line(&format!("a=fmtp:{PAYLOAD_TYPE} octet-align=1"));
    }
    write_ssrc(&mut writer, ssrc);
    write_direction(&mut writer, direction);
    if let Some(requests) = requests_floor {
        write_floor(&mut writer, settings, settings.queueing, Some(settings.floor_priority), requests);
    }
    writer.finish()
}

/// It has the streams of the offer, in their order. `None` if there is no AMR-WB among them.
pub(super) fn answer(settings: &Settings, ssrc: Option<u32>, offer: &[u8], version: u32) -> Option<Body> {
    let sdp = Sdp::parse(offer).ok()?;
    let speech = speech_stream(&codecs(), &sdp)?;
    let (format, floor) = (choose(settings, speech)?, floor_stream(&sdp));
    let mut writer = begin(settings, version);
    for media in &sdp.media {
        if std::ptr::eq(media, speech) {
            writer.lines(&[&format!("m=audio {} RTP/AVP {}", settings.speech.port(), format.payload_type), "i=speech"]);
            format.write(&mut writer);
            write_ssrc(&mut writer, ssrc);
            write_direction(&mut writer, sdp.direction(media).opposite());
        } else if floor.is_some_and(|floor| std::ptr::eq(media, floor)) {
            let offered = |wanted| floor_parameters(media).find(|(name, _)| *name == wanted);
            let priority = offered("mc_priority").and_then(|(_, value)| number::<u8>(value?));
            let queueing = settings.queueing && offered("mc_queueing").is_some();
            write_floor(
                &mut writer,
                settings,
                queueing,
                priority.map(|limit| limit.min(settings.floor_priority)),
                false,
            );
        } else {
            writer.line(&media.refusal());
        }
    }
    Some(writer.finish())
}

fn codecs() -> [String; 1] {
    ["AMR-WB".into()]
}

fn choose(settings: &Settings, speech: &Media<'_>) -> Option<Format> {
    let plain = Format::all(&codecs(), speech).into_iter().filter(Format::can_repack);
    plain.min_by_key(|format| format.is_aligned() != settings.octet_aligned)
}

fn begin(settings: &Settings, version: u32) -> SdpWriter {
    let address = format!("IN IP{} {}", if settings.speech.is_ipv4() { 4 } else { 6 }, settings.speech.ip());
    let mut writer = SdpWriter::new();
    writer.lines(&["v=0", &format!("o=- 1 {version} {address}"), "s=-", &format!("c={address}"), "t=0 0"]);
    writer
}

fn write_direction(writer: &mut SdpWriter, direction: Direction) {
    if direction != Direction::Both {
        writer.line(direction.line());
    }
}

/// RFC 5576 §4.1
fn write_ssrc(writer: &mut SdpWriter, ssrc: Option<u32>) {
    if let Some(ssrc) = ssrc {
        writer.line(&format!("a=ssrc:{ssrc} cname:{ssrc:08x}"));
    }
}

fn write_floor(writer: &mut SdpWriter, settings: &Settings, queueing: bool, priority: Option<u8>, requests: bool) {
    writer.line(&format!("m=application {} udp MCPTT", settings.floor.port()));
    let priority =
        priority.filter(|priority| *priority > 0).map(|priority| format!("mc_priority={}", priority.min(99)));
    let parameters =
        [queueing.then_some("mc_queueing"), priority.as_deref(), requests.then_some("mc_implicit_request")];
    let parameters: Vec<&str> = parameters.into_iter().flatten().collect();
    if !parameters.is_empty() {
        writer.line(&format!("a=fmtp:MCPTT {}", parameters.join(";")));
    }
}
