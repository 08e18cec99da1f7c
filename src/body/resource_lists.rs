//! The list that names the targets of a request (RFC 4826, RFC 5366).

use super::reader::{BodyError, Document};

pub(crate) const MEDIA_TYPE: &str = "application/resource-lists+xml";

/// The URI of each entry.
pub(crate) fn read(document: &Document<'_>) -> Result<Vec<String>, BodyError> {
    Ok(document.root("resource-lists")?.all("entry").map(|entry| entry.attribute("uri").unwrap_or_default()).collect())
}
