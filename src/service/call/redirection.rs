//! One party's description, rewritten so that the other sends its speech and floor control to us.

use super::Terms;
use super::anchor::{connection, floor_line};
use super::media::{FLOOR_FORMAT, floor_stream, speech_stream};
use crate::config::Config;
use crate::sip::Body;
use crate::sip::sdp::{self, Media, Sdp, SdpWriter};

/// Lines that would lead the other party past us (RFC 3605, RFC 5761, RFC 8839).
const BYPASSES: [&str; 6] = ["c=", "a=rtcp:", "a=rtcp-mux", "a=candidate:", "a=remote-candidates:", "a=ice-"];

/// The descriptions that one party is given, which are one session of ours (RFC 3264 §8).
#[derive(Debug)]
pub(crate) struct Redirection {
    port: u16,
    session: u32,
    version: u32,
    last: Option<Body>,
}

impl Redirection {
    pub fn new(port: u16, session: u32) -> Self {
        Self { port, session, version: 0, last: None }
    }

    /// Codecs and keys stay as they are, and any other stream still goes end to end.
    pub fn apply(&mut self, config: &Config, description: &Body, terms: Terms) -> Body {
        let Ok(sdp) = Sdp::parse(&description.bytes) else { return description.clone() };
        let new = self.write(config, &sdp, terms);
        if self.last.as_ref().is_none_or(|last| !sdp::same(&last.bytes, &new.bytes)) {
            self.version = self.version.wrapping_add(1);
            self.last = Some(new.clone());
        }
        self.last.clone().unwrap_or(new)
    }

    fn write(&self, config: &Config, sdp: &Sdp<'_>, terms: Terms) -> Body {
        let (mut writer, address) = (SdpWriter::new(), connection(config));
        let stays = |line: &&&str| !BYPASSES.iter().any(|start| line.starts_with(start));
        let origin = format!("o=- {} {} {address}", self.session, self.version.wrapping_add(1));
        writer.lines(&["v=0", &origin, "s=-", &format!("c={address}"), "t=0 0"]);
        let attributes = sdp.session.iter().filter(|line| line.starts_with("a="));
        attributes.filter(stays).for_each(|line| writer.line(line));

        let speech = speech_stream(&config.service.speech_codecs, sdp);
        for media in &sdp.media {
            let is = |stream: Option<&Media<'_>>| stream.is_some_and(|stream| std::ptr::eq(stream, media));
            if is(speech) {
                writer.line(&media.line_with_port(self.port));
                media.lines[1..].iter().filter(stays).for_each(|line| writer.line(line));
            } else if is(floor_stream(sdp)) {
                writer.line(&floor_line(self.port));
                let is_own = |line: &&&str| sdp::format_attribute(line, "fmtp", FLOOR_FORMAT).is_none();
                media.lines[1..].iter().filter(stays).filter(is_own).for_each(|line| writer.line(line));
                terms.line().inspect(|line| writer.line(line));
            } else {
                write_end_to_end(&mut writer, sdp, media);
            }
        }
        writer.finish()
    }
}

/// The session's address is now ours, so the stream needs its own, which goes after any title.
fn write_end_to_end(writer: &mut SdpWriter, sdp: &Sdp<'_>, media: &Media<'_>) {
    let is_connection = |line: &&&str| line.starts_with("c=");
    let inherited = sdp.session.iter().find(is_connection).filter(|_| media.port != 0);
    let (head, rest) =
        media.lines.split_at(1 + media.lines[1..].iter().take_while(|line| line.starts_with("i=")).count());
    writer.lines(head);
    inherited.filter(|_| rest.iter().find(is_connection).is_none()).inspect(|line| writer.line(line));
    writer.lines(rest);
}
