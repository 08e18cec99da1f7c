//! One user's advice to another to change affiliations (TS 24.379 annex F.4).

use super::reader::{BodyError, Document, Element};
use super::writer::Writer;
use crate::sip::Body;

pub(crate) const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-affiliation-command+xml";

/// The same commands, written as the schema has them.
pub(crate) fn rewrite(document: &Document<'_>) -> Result<Body, BodyError> {
    let root = document.root("command-list")?;
    let groups = |command: &'static str| {
        (
            command,
            root.all(command).flat_map(|command| command.all("group")).filter_map(Element::value).collect::<Vec<_>>(),
        )
    };
    let commands = [groups("affiliate"), groups("de-affiliate")];
    if commands.iter().all(|(_, groups)| groups.is_empty()) {
        return Err(BodyError::Element("group"));
    }
    let xml = Writer::document("command-list", &[("xmlns", "urn:3gpp:ns:affiliationCommand:1.0")], |writer| {
        for (command, groups) in commands.iter().filter(|(_, groups)| !groups.is_empty()) {
            writer.element(command, &[], |writer| {
                for group in groups.iter() {
                    writer.text("group", group);
                }
            });
        }
    });
    Ok(Body::new(MEDIA_TYPE, xml))
}
