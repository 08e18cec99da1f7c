//! The roster of a call (RFC 4575, TS 24.379 §6.3.3.4).

use super::writer::Writer;
use crate::sip::Body;

pub(crate) const MEDIA_TYPE: &str = "application/conference-info+xml";

#[derive(Debug, Clone, Copy)]
pub(crate) struct Participant<'a> {
    pub id: &'a str,
    pub display_name: Option<&'a str>,
    pub alias: Option<&'a str>,
}

/// The full state.
pub(crate) fn write(group: &str, display_name: Option<&str>, version: u32, participants: &[Participant<'_>]) -> Body {
    let attributes = [
        ("xmlns", "urn:ietf:params:xml:ns:conference-info"),
        ("xmlns:mcpttConf", "urn:3gpp:ns:mcpttConfInfo:1.0"),
        ("entity", group),
        ("state", "full"),
        ("version", &version.to_string()),
    ];
    let xml = Writer::document("conference-info", &attributes, |writer| {
        if let Some(name) = display_name {
            writer.element("conference-description", &[], |writer| writer.text("display-text", name));
        }
        writer.element("users", &[], |writer| {
            for participant in participants.iter() {
                write_user(writer, participant);
            }
        });
    });
    Body::new(MEDIA_TYPE, xml)
}

fn write_user(writer: &mut Writer, participant: &Participant<'_>) {
    writer.element("user", &[("entity", participant.id)], |writer| {
        writer.optional("display-text", participant.display_name);
        writer.element("endpoint", &[("entity", participant.id)], |writer| {
            writer.text("status", "connected");
            writer.optional("mcpttConf:functional-alias", participant.alias);
        });
    });
}
