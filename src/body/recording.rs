//! What a recorder is told of a call (RFC 7865).

use super::writer::Writer;
use crate::sip::{Body, siprec};
use crate::support::Token;
use base64::Engine;
use std::time::SystemTime;

/// A random UUID, in base64 (§6.9).
#[derive(Debug, Clone)]
pub(crate) struct Uuid(String);

impl Uuid {
    pub fn new(Token(high): Token, Token(low): Token) -> Self {
        // The version and the variant (RFC 9562 §5.4).
        let octets = [(high & !0xf000 | 0x4000).to_be_bytes(), (low >> 2 | 1 << 63).to_be_bytes()];
        Self(base64::engine::general_purpose::STANDARD.encode(octets.as_flattened()))
    }
}

#[derive(Debug)]
pub(crate) struct Session {
    pub id: Uuid,
    /// As the audit trail names it.
    pub call: String,
    pub group: Option<String>,
    pub priority: &'static str,
    pub start: SystemTime,
    pub stop: Option<SystemTime>,
    /// Their labels count from 1.
    pub streams: Vec<Uuid>,
}

#[derive(Debug)]
pub(crate) struct Participant {
    pub id: Uuid,
    pub name: Option<String>,
    pub joined: SystemTime,
    pub left: Option<SystemTime>,
    /// The indices of the streams that it talks on. It hears the others.
    pub sends: Vec<usize>,
}

/// Unless it `is_complete`, it changes only what it names. Each participant comes with its URI.
pub(crate) fn write(session: &Session, participants: &[(&str, &Participant)], is_complete: bool) -> Body {
    let namespaces = [("xmlns", "urn:ietf:params:xml:ns:recording:1"), ("xmlns:ext", "urn:mcptt-rs:ns:ext:1.0")];
    let in_session = ("session_id", &*session.id.0);
    let xml = Writer::document("recording", &namespaces, |writer| {
        writer.text("datamode", if is_complete { "complete" } else { "partial" });
        writer.element("session", &[in_session], |writer| {
            write_time(writer, "start-time", Some(session.start));
            write_time(writer, "stop-time", session.stop);
            writer.text("ext:call", &session.call);
            writer.optional("ext:group", session.group.as_deref());
            writer.text("ext:priority", session.priority);
        });
        for (uri, participant) in participants {
            writer.element("participant", &[participant.reference()], |writer| {
                writer
                    .element("nameID", &[("aor", uri)], |writer| writer.optional("name", participant.name.as_deref()));
            });
        }
        for (index, stream) in session.streams.iter().enumerate() {
            writer.element("stream", &[("stream_id", &stream.0), in_session], |it| it.value("label", index + 1));
        }
        writer.empty("sessionrecordingassoc", &[in_session]);
        for (_, participant) in participants {
            writer.element("participantsessionassoc", &[participant.reference(), in_session], |writer| {
                write_time(writer, "associate-time", Some(participant.joined));
                write_time(writer, "disassociate-time", participant.left);
            });
        }
        for (_, participant) in participants {
            writer.element("participantstreamassoc", &[participant.reference()], |writer| {
                participant.write_streams(writer, &session.streams)
            });
        }
    });
    Body::new(siprec::METADATA, xml)
}

impl Participant {
    fn reference(&self) -> (&'static str, &str) {
        ("participant_id", &self.id.0)
    }

    fn write_streams(&self, writer: &mut Writer, streams: &[Uuid]) {
        for (name, is_sent) in [("send", true), ("recv", false)] {
            for (index, stream) in streams.iter().enumerate() {
                if self.left.is_none() && self.sends.contains(&index) == is_sent {
                    writer.text(name, &stream.0);
                }
            }
        }
    }
}

fn write_time(writer: &mut Writer, name: &str, time: Option<SystemTime>) {
    if let Some(time) = time {
        writer.value(name, humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)));
    }
}
