//! The state of registrations, as the core reports it (RFC 3680).

use super::reader::{BodyError, Document, Element};

pub(crate) const MEDIA_TYPE: &str = "application/reginfo+xml";

#[derive(Debug)]
pub(crate) struct Registration {
    pub address_of_record: String,
    pub terminated: bool,
    pub contacts: Vec<Contact>,
}

#[derive(Debug)]
pub(crate) struct Contact {
    pub uri: String,
    pub terminated: bool,
}

pub(crate) fn read(document: &Document<'_>) -> Result<Vec<Registration>, BodyError> {
    let terminated = |element: Element<'_>| element.attribute("state").is_some_and(|state| state == "terminated");
    let contact = |contact: Element<'_>| Contact {
        uri: contact.child("uri").and_then(Element::value).unwrap_or_default().into(),
        terminated: terminated(contact),
    };
    let registration = |registration: Element<'_>| Registration {
        address_of_record: registration.attribute("aor").unwrap_or_default(),
        terminated: terminated(registration),
        contacts: registration.all("contact").map(contact).collect(),
    };
    Ok(document.root("reginfo")?.children().filter(|child| child.name() == "registration").map(registration).collect())
}
