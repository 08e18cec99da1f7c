//! The regroup document (TS 24.379 annex F.7).

use super::reader::{BodyError, Document, Element, XmlLimits};
use super::writer::Writer;
use crate::sip::Body;

/// What a [`RegroupDocument`] asks for or announces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RegroupAction {
    /// Form the regroup.
    Create,
    /// Cancel it.
    Remove,
}

/// A request to form or cancel a regroup, or the notice of one.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RegroupDocument {
    /// What to do.
    pub action: RegroupAction,
    /// The group ID of the regroup.
    pub regroup: String,
    /// The group that lends its configuration. A client may leave it out of a removal.
    pub preconfigured_group: Option<String>,
    /// The constituents of a group regroup.
    pub groups: Option<Vec<String>>,
    /// The members of a user regroup.
    pub users: Option<Vec<String>>,
}

impl RegroupDocument {
    /// The Content-Type of such a body.
    pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-regroup+xml";

    /// A document with no lists.
    pub fn new(action: RegroupAction, regroup: &str, preconfigured_group: &str) -> Self {
        Self {
            action,
            regroup: regroup.into(),
            preconfigured_group: Some(preconfigured_group.into()),
            groups: None,
            users: None,
        }
    }

    /// Reads a document.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        Self::read(&Document::parse(bytes, XmlLimits::default())?)
    }

    /// The document as it is sent.
    pub fn to_xml(&self) -> String {
        Writer::document("mcpttregroup", &[("xmlns", "urn:3gpp:ns:preconfiguredRegroup:1.0")], |writer| {
            writer.element("mcpttregroup-Params", &[], |writer| {
                writer.element("preconfig-group-id", &[], |writer| {
                    writer.optional("preconfigured-group", self.preconfigured_group.as_deref());
                });
                // The child has the name of its parent.
                writer.element("mcptt-regroup-uri", &[], |writer| writer.text("mcptt-regroup-uri", &self.regroup));
                for (list, item, ids) in
                    [("groups-for-regroup", "group", &self.groups), ("users-for-regroup", "user", &self.users)]
                {
                    if let Some(ids) = ids {
                        writer.element(list, &[], |writer| {
                            for id in ids.iter() {
                                writer.text(item, id);
                            }
                        });
                    }
                }
                writer.text("regroup-action", if self.action == RegroupAction::Create { "create" } else { "remove" });
            });
        })
    }

    pub(crate) fn read(document: &Document<'_>) -> Result<Self, BodyError> {
        let params = document
            .root("mcpttregroup")?
            .child("mcpttregroup-Params")
            .ok_or(BodyError::Element("mcpttregroup-Params"))?;
        let value = |name: &str| params.child(name).and_then(Element::value);
        let list = |list: &str, item: &str| {
            let items = params.child(list)?.children().filter(|child| child.name() == item);
            Some(items.map(|item| item.value().unwrap_or_default().to_owned()).collect())
        };
        Ok(Self {
            action: match value("regroup-action") {
                Some("create") => RegroupAction::Create,
                Some("remove") => RegroupAction::Remove,
                _ => return Err(BodyError::Element("regroup-action")),
            },
            regroup: value("mcptt-regroup-uri").ok_or(BodyError::Element("mcptt-regroup-uri"))?.into(),
            preconfigured_group: value("preconfig-group-id").map(String::from),
            groups: list("groups-for-regroup", "group"),
            users: list("users-for-regroup", "user"),
        })
    }

    pub(crate) fn to_body(&self) -> Body {
        Body::new(Self::MEDIA_TYPE, self.to_xml())
    }
}
