//! The list that names the targets of a request (RFC 4826, RFC 5366).

use super::reader::{BodyError, Document};
use super::writer::Writer;
use crate::sip::Body;

pub(crate) const MEDIA_TYPE: &str = "application/resource-lists+xml";

/// The URI of each entry.
pub(crate) fn read(document: &Document<'_>) -> Result<Vec<String>, BodyError> {
    Ok(document.root("resource-lists")?.all("entry").map(|entry| entry.attribute("uri").unwrap_or_default()).collect())
}

pub(crate) fn write<'a>(uris: impl IntoIterator<Item = &'a str>) -> Body {
    let xml = Writer::document("resource-lists", &[("xmlns", "urn:ietf:params:xml:ns:resource-lists")], |writer| {
        writer.element("list", &[], |writer| {
            for uri in uris {
                writer.empty("entry", &[("uri", uri)]);
            }
        });
    });
    Body::new(MEDIA_TYPE, xml)
}
