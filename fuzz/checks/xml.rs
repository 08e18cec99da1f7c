//! The XML bodies.

use crate::body::filter::Filter;
use crate::body::presence::{self, ClientStatus, Publication};
use crate::body::{
    Document, McpttInfo, RegroupDocument, XmlLimits, affiliation_command, mbms, reginfo, resource_lists, settings,
};
use std::time::SystemTime;

/// Reads a document as each type of body. What can also be written must read back the same.
pub fn xml(input: &[u8]) {
    let Ok(document) = Document::parse(input, XmlLimits::default()) else { return };
    // The writer replaces what XML 1.0 cannot hold, so only then may a value change.
    let is_kept = |xml: &[u8]| !String::from_utf8_lossy(xml).contains(char::REPLACEMENT_CHARACTER);

    if let Ok(mut info) = McpttInfo::read(&document) {
        let xml = info.to_xml();
        let again = McpttInfo::read(&written(xml.as_bytes())).expect("our mcptt-info is read");
        // Settings are read from a request, and written as a response.
        info.forwarding_settings = None;
        assert!(again == info || !is_kept(xml.as_bytes()), "{xml}");
    }
    if let Ok(regroup) = RegroupDocument::read(&document) {
        let xml = regroup.to_xml();
        let again = RegroupDocument::read(&written(xml.as_bytes())).expect("our regroup is read");
        assert!(again == regroup || !is_kept(xml.as_bytes()), "{xml}");
    }
    if let Ok(commands) = affiliation_command::rewrite(&document) {
        let again = affiliation_command::rewrite(&written(&commands.bytes)).expect("our commands are read");
        assert_eq!(again.bytes, commands.bytes);
    }
    if let Ok(report) = mbms::Report::read(&document) {
        let body = report.to_body();
        assert!(mbms::Report::read(&written(&body.bytes)) == Ok(report) || !is_kept(&body.bytes));
    }
    if let Ok(read) = settings::read(&document, "client") {
        let body = settings::write([("other", Default::default()), ("client", read)].into_iter());
        assert_eq!(settings::read(&written(&body.bytes), "client"), Ok(read));
    }
    if let Ok(publication) = Publication::read(&document) {
        let bytes = notification(&publication);
        let again = Publication::read(&written(&bytes));
        if is_kept(&bytes) {
            let again = again.expect("our presence is read");
            assert_eq!(
                (again.entity, again.wanted, again.id),
                (publication.entity, publication.wanted, publication.id)
            );
        }
    }
    if let Ok(filter) = Filter::read(&document) {
        let stored = serde_json::to_string(&filter).expect("a filter can be stored");
        assert_eq!(serde_json::from_str(&stored).ok(), Some(filter));
    }
    // These are never written. None may find more items than the document has tags.
    let found = [
        resource_lists::read(&document).map(|uris| uris.len()),
        mbms::announced(&document).map(|bearers| bearers.len()),
        reginfo::read(&document).map(|registrations| registrations.iter().map(|one| 1 + one.contacts.len()).sum()),
        presence::affiliated_clients(&document, "user").map(|clients| clients.len()),
    ];
    let tags = memchr::memchr_iter(b'<', input).count();
    assert!(found.into_iter().flatten().all(|count| count <= tags));
}

/// The document that reports what a publication asked for.
fn notification(publication: &Publication) -> Vec<u8> {
    let Publication { entity, wanted, id, .. } = publication;
    let client = publication.client.as_deref().unwrap_or_default();
    let items: Vec<(&str, &'static str)> = wanted.iter().map(|item| (item.as_str(), "status")).collect();
    if publication.about_aliases {
        return presence::aliases(entity, &[client], &items, id.as_deref()).bytes;
    }
    let status = ClientStatus { client, groups: items, expires: SystemTime::UNIX_EPOCH };
    presence::affiliations(entity, &[status], id.as_deref()).bytes
}

/// A document of ours must also satisfy a strict parser that shares no code with our reader.
pub(super) fn written(bytes: &[u8]) -> Document<'_> {
    let text = str::from_utf8(bytes).expect("we write UTF-8");
    roxmltree::Document::parse(text).unwrap_or_else(|error| panic!("{error}: {text}"));
    Document::parse(bytes, XmlLimits::default()).expect("what was written parses")
}
