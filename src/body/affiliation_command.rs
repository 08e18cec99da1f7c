//! One user's advice to another to change affiliations (TS 24.379 annex F.4).

use super::reader::{BodyError, Document, Element};
use super::writer::Writer;
use crate::sip::Body;

pub(crate) const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-affiliation-command+xml";

/// The same commands, written as the schema has them.
pub(crate) fn rewrite(document: &Document<'_>) -> Result<Body, BodyError> {
    let root = document.root("command-list")?;
    let groups = |command: &'static str| {
        root.all(command).flat_map(|command| command.all("group")).filter_map(Element::value).collect::<Vec<_>>()
    };
    let (affiliate, deaffiliate) = (groups("affiliate"), groups("de-affiliate"));
    if affiliate.is_empty() && deaffiliate.is_empty() {
        return Err(BodyError::Element("group"));
    }
    Ok(write(&affiliate, &deaffiliate))
}

pub(crate) fn write(affiliate: &[&str], deaffiliate: &[&str]) -> Body {
    let commands = [("affiliate", affiliate), ("de-affiliate", deaffiliate)];
    let xml = Writer::document("command-list", &[("xmlns", "urn:3gpp:ns:affiliationCommand:1.0")], |writer| {
        for (command, groups) in commands.iter().filter(|(_, groups)| !groups.is_empty()) {
            writer.element(command, &[], |writer| {
                for group in groups.iter() {
                    writer.text("group", group);
                }
            });
        }
    });
    Body::new(MEDIA_TYPE, xml)
}
