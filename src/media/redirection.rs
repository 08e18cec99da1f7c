//! One party's description, rewritten so that the other sends its speech and floor control to us.

use super::Settings;
use super::anchor::{connection, floor_line, marked_recorded, version_of};
use super::offer::{FLOOR_FORMAT, floor_stream, is_encrypted, speech_stream};
use super::{Proposal, Speech, Terms};
use crate::media::format::Format;
use crate::sip::sdp::{self, Direction, Media, Sdp, SdpWriter};
use crate::sip::{Body, number};

/// Lines that would lead the other party past us (RFC 3605, RFC 5761, RFC 8839).
const BYPASSES: [&str; 6] = ["c=", "a=rtcp:", "a=rtcp-mux", "a=candidate:", "a=remote-candidates:", "a=ice-"];

/// The descriptions that one party is given, which are one session of ours (RFC 3264 §8).
#[derive(Debug)]
pub(crate) struct Redirection {
    port: u16,
    session: u32,
    version: u32,
    last: Option<Body>,
    pub is_recorded: bool,
    /// In a one-way call, that of the speech, whatever the other party says. No other stream then goes end to end.
    direction: Option<Direction>,
}

/// What the relay changes in the speech stream.
#[derive(Debug, Clone, Copy)]
pub(crate) enum SpeechChange<'a> {
    /// It adds the other form of the preferred format.
    Offer,
    /// If it stands between the parties' formats, it puts one of the offerer's in place of those answered.
    Answer { recast: Option<(&'a [Format], &'a Format)>, rtcp_mux: bool },
}

impl Redirection {
    pub fn new(port: u16, session: u32, direction: Option<Direction>) -> Self {
        Self { port, session, version: 0, last: None, is_recorded: false, direction }
    }

    /// After a restart, goes on from the description that the party has.
    pub fn resume(&mut self, last: &str) {
        (self.version, self.last) = (version_of(last), Some(Body::new(sdp::MEDIA_TYPE, last)));
    }

    /// Codecs and keys stay as they are but for `change`, and any other stream still goes end to end.
    pub fn apply(&mut self, settings: &Settings, description: &Body, terms: Terms, change: SpeechChange<'_>) -> Body {
        let Ok(sdp) = Sdp::parse(&description.bytes) else { return description.clone() };
        let new = self.write(settings, &sdp, terms, change);
        let new = if self.is_recorded { marked_recorded(&new) } else { new };
        if self.last.as_ref().is_none_or(|last| !sdp::same(&last.bytes, &new.bytes)) {
            self.version = self.version.wrapping_add(1);
            self.last = Some(new.clone());
        }
        self.last.clone().unwrap_or(new)
    }

    /// The speech, if we have offered this party a format that the other party's `formats` lack, or if its own
    /// `is_fixed`, whatever it was offered.
    pub fn speech(&self, settings: &Settings, formats: &[Format], is_fixed: bool) -> Option<Speech> {
        let offered = Proposal::read(settings, &self.last.as_ref()?.bytes).formats;
        let is_theirs = |ours: &Format| {
            formats.iter().any(|it| (it.payload_type, it.is_aligned()) == (ours.payload_type, ours.is_aligned()))
        };
        let format = Format::preferred(formats)
            .filter(|format| format.can_repack() && (is_fixed || !offered.iter().all(is_theirs)))?;
        Some(Speech { format: format.clone(), offered, has_other_payloads: true })
    }

    fn write(&self, settings: &Settings, sdp: &Sdp<'_>, terms: Terms, change: SpeechChange<'_>) -> Body {
        let (mut writer, address) = (SdpWriter::new(), connection(settings));
        let origin = format!("o=- {} {} {address}", self.session, self.version.wrapping_add(1));
        writer.lines(&["v=0", &origin, "s=-", &format!("c={address}"), "t=0 0"]);
        let attributes = sdp.session.iter().filter(|line| line.starts_with("a="));
        for line in attributes.filter(stays).filter(|line| self.keeps_direction(line)) {
            writer.line(line);
        }

        let speech = speech_stream(&settings.speech_codecs, sdp);
        for media in &sdp.media {
            let is = |stream: Option<&Media<'_>>| stream.is_some_and(|stream| std::ptr::eq(stream, media));
            if is(speech) {
                self.write_speech(&mut writer, settings, sdp, media, change);
            } else if is(floor_stream(sdp)) {
                writer.line(&floor_line(self.port));
                let is_own = |line: &&&str| sdp::format_attribute(line, "fmtp", FLOOR_FORMAT).is_none();
                for line in media.lines[1..].iter().filter(stays).filter(is_own) {
                    writer.line(line);
                }
                if let Some(line) = &terms.line() {
                    writer.line(line);
                }
            } else if self.direction.is_some() || (self.is_recorded && media.lines[0].starts_with("m=audio")) {
                writer.line(&media.refusal());
            } else {
                write_end_to_end(&mut writer, sdp, media);
            }
        }
        writer.finish()
    }

    fn write_speech(
        &self,
        writer: &mut SdpWriter,
        settings: &Settings,
        sdp: &Sdp<'_>,
        media: &Media<'_>,
        change: SpeechChange<'_>,
    ) {
        let (mut types, mut added, mut replaced): (Vec<String>, _, &[Format]) =
            (media.formats().map(String::from).collect(), None, &[]);
        let is_among = |formats: &[Format], kind: &str| formats.iter().any(|it| number(kind) == Some(it.payload_type));
        match change {
            SpeechChange::Offer if !is_encrypted(sdp, media) => {
                let formats = Format::all(&settings.speech_codecs, media);
                let lone = Format::preferred(&formats).filter(|format| format.other_form_among(&formats).is_none());
                added = lone.and_then(|format| format.other_form(media));
                types.extend(added.as_ref().map(|format| format.payload_type.to_string()));
            }
            SpeechChange::Answer { recast: Some((answered, format)), .. } => {
                let place = types.iter().position(|kind| is_among(answered, kind)).unwrap_or(0);
                types.retain(|kind| !is_among(answered, kind));
                types.insert(place, format.payload_type.to_string());
                (added, replaced) = (Some(format.clone()), answered);
            }
            SpeechChange::Offer | SpeechChange::Answer { .. } => {}
        }
        writer.line(&format!("m=audio {} {} {}", self.port, media.protocol, types.join(" ")));
        for line in media.lines[1..].iter().filter(stays).filter(|line| self.keeps_direction(line)) {
            let described = line.strip_prefix("a=rtpmap:").or(line.strip_prefix("a=fmtp:"));
            if !described.and_then(|rest| rest.split(' ').next()).is_some_and(|kind| is_among(replaced, kind)) {
                writer.line(line);
            }
        }
        if let Some(format) = added {
            format.write(writer);
        }
        if let SpeechChange::Answer { rtcp_mux: true, .. } = change {
            writer.line("a=rtcp-mux");
        }
        writer.lines(self.direction.map(Direction::line).as_slice());
    }

    fn keeps_direction(&self, line: &str) -> bool {
        self.direction.is_none() || Direction::of(line).is_none()
    }
}

fn stays(line: &&&str) -> bool {
    !BYPASSES.iter().any(|start| line.starts_with(start))
}

/// The session's address is now ours, so the stream needs its own, which goes after any title.
fn write_end_to_end(writer: &mut SdpWriter, sdp: &Sdp<'_>, media: &Media<'_>) {
    let is_connection = |line: &&&str| line.starts_with("c=");
    let inherited = sdp.session.iter().find(is_connection).filter(|_| media.port != 0);
    let (head, rest) =
        media.lines.split_at(1 + media.lines[1..].iter().take_while(|line| line.starts_with("i=")).count());
    writer.lines(head);
    if let Some(line) = &inherited.filter(|_| rest.iter().find(is_connection).is_none()) {
        writer.line(line);
    }
    writer.lines(rest);
}
