//! Which documents have changed (RFC 5874). It has no patches.

use crate::body::reader::{BodyError, Document};
use crate::body::writer::Writer;
use crate::sip::Body;

pub(crate) const MEDIA_TYPE: &str = "application/xcap-diff+xml";

/// With no new entity tag it is gone, and with no previous one it is new or unchanged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    /// Beneath the XCAP root.
    pub path: String,
    pub previous: Option<String>,
    pub new: Option<String>,
}

pub(crate) fn write(root: &str, entries: &[Entry]) -> Body {
    let attributes = [("xmlns", "urn:ietf:params:xml:ns:xcap-diff"), ("xcap-root", root)];
    let xml = Writer::document("xcap-diff", &attributes, |xml| {
        for Entry { path, previous, new } in entries {
            let given = [("sel", Some(path)), ("previous-etag", previous.as_ref()), ("new-etag", new.as_ref())];
            let given: Vec<_> = given.into_iter().filter_map(|(name, value)| Some((name, value?.as_str()))).collect();
            xml.empty("document", &given);
        }
    });
    Body::new(MEDIA_TYPE, xml)
}

/// The XCAP root, and the entries.
pub(crate) fn read(document: &Document<'_>) -> Result<(String, Vec<Entry>), BodyError> {
    let root = document.root("xcap-diff")?;
    let entries = root.children().filter(|child| child.name() == "document").map(|entry| {
        let path = entry.attribute("sel").ok_or(BodyError::Element("sel"))?;
        Ok(Entry { path, previous: entry.attribute("previous-etag"), new: entry.attribute("new-etag") })
    });
    Ok((root.attribute("xcap-root").unwrap_or_default(), entries.collect::<Result<_, _>>()?))
}
