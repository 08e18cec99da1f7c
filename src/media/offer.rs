//! The SDP of a call: one speech stream and perhaps one for floor control (TS 24.379 §6.3.3.1.1,
//! §6.3.3.2.1; TS 24.380 §14).

use super::Settings;
use crate::media::format::Format;
use crate::sip::sdp::{self, Direction, Media, Sdp, SdpWriter};
use crate::sip::{Body, ParseError, number};

pub(super) const FLOOR_FORMAT: &str = "MCPTT";

/// Why an offer, or the answer to one, cannot be used.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum OfferError {
    #[error(transparent)]
    Malformed(#[from] ParseError),
    #[error("{0}")]
    NotAcceptable(String),
}

/// An offer with speech that we accept.
#[derive(Debug)]
pub(crate) struct Offer<'a> {
    pub(super) sdp: Sdp<'a>,
    /// The index of the speech stream.
    speech: usize,
}

impl<'a> Offer<'a> {
    pub fn read(settings: &Settings, bytes: &'a [u8]) -> Result<Self, OfferError> {
        let sdp = Sdp::parse(bytes)?;
        let speech = sdp.media.iter().position(|media| Format::any(&settings.speech_codecs, media));
        // The call goes on without a stream that cannot be read, unless it needs that stream.
        let is_needed =
            |media: &&Media<'_>| media.lines[0].contains(FLOOR_FORMAT) || (speech.is_none() && media.kind == "audio");
        if let Some(fault) = sdp.media.iter().filter(is_needed).find_map(|media| media.fault) {
            return Err(ParseError::Sdp(fault).into());
        }
        Ok(Self { speech: speech.ok_or_else(|| not_acceptable("the offer has none of service.speech_codecs"))?, sdp })
    }

    pub fn has_floor_control(&self) -> bool {
        self.floor().is_some()
    }

    /// That of its speech.
    pub fn direction(&self) -> Direction {
        self.sdp.direction(self.speech())
    }

    pub(super) fn floor(&self) -> Option<&Media<'a>> {
        floor_stream(&self.sdp)
    }

    /// The offer as the other party to a private call gets it: unchanged, keys included, but that
    /// speech is labelled and floor control that is waived is left out. In a call that is up,
    /// `established` is that party's description, whose streams must keep their places.
    pub fn pass_on(&self, established: Option<&[u8]>) -> Body {
        let mut streams: Vec<&Media<'_>> = self.sdp.media.iter().filter(|media| !waives_floor_control(media)).collect();
        let mut writer = SdpWriter::new();
        writer.lines(&self.sdp.session);
        let established = established.and_then(|bytes| Sdp::parse(bytes).ok());
        for place in established.iter().flat_map(|sdp| &sdp.media) {
            match take_like(&mut streams, place) {
                Some(media) => write_stream(&mut writer, media, std::ptr::eq(media, self.speech())),
                None => writer.line(&place.refusal()),
            }
        }
        for media in streams {
            write_stream(&mut writer, media, std::ptr::eq(media, self.speech()));
        }
        writer.finish()
    }

    /// The other party's answer as an answer to this offer: with its streams in their order (RFC
    /// 3264 §6), and no floor control parameter that it did not offer.
    pub fn pass_back(&self, settings: &Settings, answer: &[u8]) -> Result<Body, OfferError> {
        let answer = Sdp::parse(answer).map_err(|_| not_acceptable("the other party's answer has no readable SDP"))?;
        let mut streams: Vec<&Media<'_>> = answer.media.iter().collect();
        let mut writer = SdpWriter::new();
        writer.lines(&answer.session);
        for (index, offered) in self.sdp.media.iter().enumerate() {
            match take_like(&mut streams, offered).filter(|media| media.port != 0 && !waives_floor_control(offered)) {
                None if index == self.speech => {
                    return Err(not_acceptable("the other party refused the speech stream"));
                }
                None => writer.line(&offered.refusal()),
                Some(media) if index == self.speech && self.has_floor_control() && !self.can_carry(settings, media) => {
                    return Err(not_acceptable("the other party answered with a format that was not offered"));
                }
                Some(media) if !is_floor(media) => write_stream(&mut writer, media, index == self.speech),
                Some(media) => {
                    for line in
                        media.lines.iter().filter(|line| sdp::format_attribute(line, "fmtp", FLOOR_FORMAT).is_none())
                    {
                        writer.line(line);
                    }
                    write_floor_parameters(&mut writer, settings, offered, floor_parameters(media));
                }
            }
        }
        Ok(writer.finish())
    }

    /// Whether the relay can join this offer's speech to an answer's.
    fn can_carry(&self, settings: &Settings, answered: &Media<'_>) -> bool {
        let (ours, theirs) = (self.formats(settings), Format::all(&settings.speech_codecs, answered));
        theirs.is_empty() || theirs.iter().any(|format| format.choose(&ours).is_ok())
    }

    pub(super) fn formats(&self, settings: &Settings) -> Vec<Format> {
        Format::all(&settings.speech_codecs, self.speech())
    }

    pub(super) fn speech(&self) -> &Media<'a> {
        &self.sdp.media[self.speech]
    }
}

pub(super) fn not_acceptable(reason: &str) -> OfferError {
    OfferError::NotAcceptable(reason.into())
}

/// The speech stream of an offer or an answer. An answer may leave out the rtpmap that it was offered.
pub(crate) fn speech_stream<'s, 'a>(codecs: &[String], sdp: &'s Sdp<'a>) -> Option<&'s Media<'a>> {
    let known = sdp.media.iter().find(|media| Format::any(codecs, media));
    known.or_else(|| sdp.media.iter().find(|media| media.kind == "audio" && media.port != 0))
}

/// Whether the parties have keys for a stream (RFC 3711, RFC 4567, RFC 4568), so that the relay cannot look into it.
pub(super) fn is_encrypted(sdp: &Sdp<'_>, media: &Media<'_>) -> bool {
    let is_key = |line: &&str| line.starts_with("a=key-mgmt:") || line.starts_with("a=crypto:");
    media.protocol.contains("SAVP") || sdp.session.iter().chain(&media.lines).any(is_key)
}

pub(crate) fn floor_stream<'s, 'a>(sdp: &'s Sdp<'a>) -> Option<&'s Media<'a>> {
    sdp.media.iter().find(|media| is_floor(media) && media.port != 0 && !waives_floor_control(media))
}

fn is_floor(media: &Media<'_>) -> bool {
    media.kind == "application" && media.formats().any(|format| format == FLOOR_FORMAT)
}

fn waives_floor_control(media: &Media<'_>) -> bool {
    is_floor(media) && floor_parameters(media).any(|(name, _)| name == "mc_no_floor_ctrl")
}

/// The grammar has colons between them, and every client semicolons.
pub(crate) fn floor_parameters<'a>(media: &Media<'a>) -> impl Iterator<Item = (&'a str, Option<&'a str>)> + use<'a> {
    let parameters =
        media.format_attribute("fmtp", FLOOR_FORMAT).unwrap_or_default().split([';', ':']).map(str::trim_ascii);
    parameters
        .take(32)
        .map(|parameter| parameter.split_once('=').map_or((parameter, None), |(name, value)| (name, Some(value))))
}

/// Writes those of `answered` that were offered, with a priority no higher than offered or configured.
fn write_floor_parameters<'a>(
    writer: &mut SdpWriter,
    settings: &Settings,
    offered: &Media<'_>,
    answered: impl Iterator<Item = (&'a str, Option<&'a str>)>,
) {
    let agree = |(name, value): (&str, Option<&str>)| {
        let (_, offered_value) = floor_parameters(offered).find(|(known, _)| *known == name && !name.is_empty())?;
        match (name, value) {
            ("mc_priority", _) => {
                let priority =
                    number::<usize>(value?)?.min(number(offered_value?)?).min(settings.max_floor_priority.into());
                Some(format!("{name}={priority}"))
            }
            (_, Some(value)) => Some(format!("{name}={value}")),
            (_, None) => Some(name.to_owned()),
        }
    };
    let agreed: Vec<String> = answered.filter_map(agree).collect();
    if !agreed.is_empty() {
        writer.line(&format!("a=fmtp:{FLOOR_FORMAT} {}", agreed.join(";")));
    }
}

fn take_like<'s, 'a>(streams: &mut Vec<&'s Media<'a>>, like: &Media<'_>) -> Option<&'s Media<'a>> {
    let index = streams.iter().position(|media| media.kind == like.kind && is_floor(media) == is_floor(like))?;
    Some(streams.remove(index))
}

fn write_stream(writer: &mut SdpWriter, media: &Media<'_>, is_speech: bool) {
    if media.fault.is_some() {
        return writer.line(&media.refusal());
    }
    writer.line(media.lines[0]);
    if is_speech && !media.lines.iter().any(|line| line.starts_with("i=")) {
        writer.line("i=speech");
    }
    writer.lines(&media.lines[1..]);
}
