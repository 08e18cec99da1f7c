//! The server's own end of the media in a group call (TS 24.379 §6.3.3.1.1, §6.3.3.2.1).

use super::Settings;
use super::offer::{FLOOR_FORMAT, Offer, OfferError, not_acceptable};
use super::{Proposal, Speech, Terms};
use crate::media::FLOOR_OFFSET;
use crate::media::format::Format;
use crate::sip::Body;
use crate::sip::sdp::{Direction, Media, SdpWriter};
use crate::support::Token;

/// The media of one call, as its originator offered them. There is no transcoding, so whoever
/// joins must have the same codec, in a form that the relay can deliver.
#[derive(Debug)]
pub(crate) struct Anchor {
    port: u16,
    session: Token,
    pub speech: Speech,
    /// What invitees are offered, less the terms of floor control.
    offer: Body,
    /// The highest floor priority that the originator asked for.
    priority: Option<u8>,
    is_recorded: bool,
}

impl Anchor {
    pub fn new(settings: &Settings, port: u16, session: Token, original: &Offer<'_>) -> Self {
        let formats = original.formats(settings);
        let format = Format::preferred(&formats).expect("an offer has a speech format").clone();
        let other_form = format.other_form_among(&formats).cloned().or_else(|| format.other_form(original.speech()));
        let offered = match other_form {
            Some(other) => [&format, &other.with_modes_of(&format)].map(|it| it.with_form(it.is_aligned())).into(),
            None => vec![format.clone()],
        };
        let mut writer = begin(settings, session, 1);
        write_speech(&mut writer, port, original.speech(), &offered);
        writer.line(&floor_line(port));
        let speech = Speech { format, offered, has_other_payloads: false };
        Self { port, session, speech, offer: writer.finish(), priority: original.floor_priority(), is_recorded: false }
    }

    /// Every description from now on says so.
    pub fn mark_recorded(&mut self) {
        (self.offer, self.is_recorded) = (marked_recorded(&self.offer), true);
    }

    /// `entitlement` is the invitee's highest floor priority, if the group sets any.
    pub fn offer(&self, settings: &Settings, entitlement: Option<u8>) -> Body {
        with_terms(&self.offer, Terms::offer(settings, self.priority, entitlement))
    }

    /// The answer to a participant's offer: its streams in their order, and any that we lack refused.
    /// The terms of floor control are [added](with_terms) when it is sent.
    pub fn answer(&self, settings: &Settings, offer: &Offer<'_>, version: u32) -> Result<Body, OfferError> {
        let (speech, formats) = (offer.speech(), offer.formats(settings));
        let chosen = self.speech.format.choose(&formats);
        let format =
            chosen.map_err(|what| not_acceptable(&format!("the offer differs from the call in its {what}")))?;
        let mut writer = begin(settings, self.session, version);
        for media in &offer.sdp.media {
            if std::ptr::eq(media, speech) {
                write_speech(&mut writer, self.port, media, &[format.with_modes_of(&self.speech.format)]);
                writer.lines(mirrored_direction(media).as_slice());
                writer.lines(media.attribute("rtcp-mux").map(|_| "a=rtcp-mux").as_slice());
            } else if offer.floor().is_some_and(|floor| std::ptr::eq(media, floor)) {
                writer.line(&floor_line(self.port));
            } else {
                writer.line(&media.refusal());
            }
        }
        Ok(if self.is_recorded { marked_recorded(&writer.finish()) } else { writer.finish() })
    }

    /// Whether an invitee's answer takes the speech that it was offered.
    pub fn is_accepted_by(&self, settings: &Settings, answer: &[u8]) -> bool {
        !Proposal::read(settings, answer).formats_of(&self.speech).is_empty()
    }

    /// Takes the modes of a call that we have joined at its owner, from the owner's answer.
    pub fn adopt_modes(&mut self, settings: &Settings, answer: &[u8]) {
        if let Some(theirs) = Proposal::read(settings, answer).formats_of(&self.speech).first() {
            self.speech.format = self.speech.format.with_modes_of(theirs);
        }
    }
}

/// A description of ours, with the parameters of its floor control stream.
pub(crate) fn with_terms(description: &Body, terms: Terms) -> Body {
    let (mut writer, mut parameters) = (SdpWriter::new(), terms.line());
    for line in String::from_utf8_lossy(&description.bytes).lines() {
        writer.line(line);
        if line.starts_with("m=application ")
            && !line.starts_with("m=application 0 ")
            && let Some(terms) = parameters.take()
        {
            writer.line(&terms);
        }
    }
    writer.finish()
}

/// A description that tells of the recording (RFC 7866 §7.1.2), whatever the other party has said or wished of that.
pub(super) fn marked_recorded(description: &Body) -> Body {
    let (mut writer, mut mark) = (SdpWriter::new(), Some("a=record:on"));
    for line in String::from_utf8_lossy(&description.bytes).lines() {
        writer.lines(mark.take_if(|_| line.starts_with("m=")).as_slice());
        if !line.starts_with("a=record:") && !line.starts_with("a=recordpref:") {
            writer.line(line);
        }
    }
    writer.finish()
}

pub(super) fn connection(settings: &Settings) -> String {
    let address = settings.advertise.unwrap_or(settings.address);
    format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" })
}

/// `port` is that of the call's speech.
pub(super) fn floor_line(port: u16) -> String {
    format!("m=application {} udp {FLOOR_FORMAT}", port + FLOOR_OFFSET)
}

pub(super) fn begin(settings: &Settings, session: Token, version: u32) -> SdpWriter {
    let address = connection(settings);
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

fn write_speech(writer: &mut SdpWriter, port: u16, offered: &Media<'_>, formats: &[Format]) {
    let types: Vec<String> = formats.iter().map(|format| format.payload_type.to_string()).collect();
    writer.lines(&[&format!("m=audio {port} {} {}", offered.protocol, types.join(" ")), "i=speech"]);
    for format in formats {
        format.write(writer);
    }
    for line in offered.lines.iter().filter(|line| line.starts_with("a=ptime:") || line.starts_with("a=maxptime:")) {
        writer.line(line);
    }
}

/// RFC 3264 §6.1
fn mirrored_direction(offered: &Media<'_>) -> Option<&'static str> {
    let mut directions = offered.lines.iter().filter_map(|line| Direction::of(line));
    directions.find(|direction| *direction != Direction::Both).map(|direction| direction.opposite().line())
}

/// A description of ours from before a restart, for a call whose speech was at the port `from` and is now at `to`.
/// Gives `None` if nothing has moved. What was said of a request for the floor is left out.
pub(crate) fn relocated(settings: &Settings, description: &str, from: u16, to: u16) -> Option<String> {
    let ours = format!("c={}", connection(settings));
    if from == to && description.lines().any(|line| line == ours) {
        return None;
    }
    let (mut writer, mut is_session_level) = (SdpWriter::new(), true);
    let is_lasting =
        |term: &&str| !["mc_granted", "mc_implicit_request", "mc_ssrc"].iter().any(|it| term.starts_with(it));
    for line in description.lines() {
        let mut words: Vec<String> = line.split(' ').map(String::from).collect();
        is_session_level &= !line.starts_with("m=");
        match &mut words[..] {
            [origin, _, version, ..] if origin.starts_with("o=") => {
                *version = version.parse::<u32>().map_or(1, |version| version.wrapping_add(1)).to_string();
            }
            [first, ..] if first.starts_with("c=") && is_session_level => words = vec![ours.clone()],
            [kind, port, ..] if kind == "m=audio" && port.parse() == Ok(from) => *port = to.to_string(),
            _ if Some(line) == from.checked_add(FLOOR_OFFSET).map(|_| floor_line(from)).as_deref() => {
                words = vec![floor_line(to)]
            }
            [name, terms] if name.strip_prefix("a=fmtp:") == Some(FLOOR_FORMAT) => {
                *terms = Vec::from_iter(terms.split(';').filter(is_lasting)).join(";");
                if terms.is_empty() {
                    continue;
                }
            }
            _ => {}
        }
        writer.line(&words.join(" "));
    }
    Some(String::from_utf8_lossy(&writer.finish().bytes).into())
}

/// That in the origin line of a description of ours.
pub(crate) fn version_of(description: &str) -> u32 {
    let origin = description.lines().find(|line| line.starts_with("o="));
    origin.and_then(|line| line.split(' ').nth(2)?.parse().ok()).unwrap_or(1)
}
