//! PIDF (RFC 3863) with the extensions for affiliation (TS 24.379 §9.3) and functional aliases (§9A.3).

use super::reader::{BodyError, Document, Element, boolean};
use super::writer::Writer;
use crate::sip::Body;
use std::collections::BTreeMap;
use std::time::SystemTime;

pub(crate) const MEDIA_TYPE: &str = "application/pidf+xml";

/// The MCOP client reads this prefix and no other.
const AFFILIATION: (&str, &str) = ("xmlns:mcpttPI10", "urn:3gpp:ns:mcpttPresInfo:1.0");
const ALIASES: (&str, &str) = ("xmlns:mcpttPIFA10", "urn:3gpp:ns:mcpttPresInfoFA:1.0");

pub(crate) const ACTIVATING: &str = "activating";
pub(crate) const ACTIVATED: &str = "activated";
pub(crate) const TAKE_OVER_POSSIBLE: &str = "take-over-possible";

/// A publication ID is kept until it is repeated, so a longer one is refused.
const MAX_ID_LENGTH: usize = 512;

/// What a client publishes: the whole set of groups, or of aliases, that it wants.
#[derive(Debug)]
pub(crate) struct Publication {
    pub about_aliases: bool,
    pub entity: String,
    /// The `id` of the first tuple.
    pub client: Option<String>,
    pub wanted: Vec<String>,
    pub take_over: bool,
    /// `p-id` or `p-id-fa`.
    pub id: Option<String>,
}

impl Publication {
    pub fn to_body(&self) -> Body {
        let (extension, item, attribute, id_name) = if self.about_aliases {
            (ALIASES, "mcpttPIFA10:functionalAlias", "functionalAliasID", "mcpttPIFA10:p-id-fa")
        } else {
            (AFFILIATION, "mcpttPI10:affiliation", "group", "mcpttPI10:p-id")
        };
        document(&self.entity, extension, |writer| {
            writer.element("tuple", self.client.as_deref().map(|client| ("id", client)).as_slice(), |writer| {
                writer.element("status", &[], |writer| {
                    for wanted in &self.wanted {
                        writer.empty(item, &[(attribute, wanted)]);
                    }
                    writer.optional("mcpttPIFA10:take-over", self.take_over.then_some("true"));
                });
            });
            writer.optional(id_name, self.id.as_deref());
        })
    }

    pub fn read(document: &Document<'_>) -> Result<Self, BodyError> {
        let root = document.root("presence")?;
        let about_aliases = root.declares(ALIASES.1) || root.all("functionalAlias").next().is_some();
        let (item, attribute, id_name) = if about_aliases {
            ("functionalAlias", "functionalAliasID", "p-id-fa")
        } else {
            ("affiliation", "group", "p-id")
        };
        let value = |name: &str| root.all(name).next().and_then(Element::value);
        if value(id_name).is_some_and(|id| id.len() > MAX_ID_LENGTH) {
            return Err(BodyError::Element(id_name));
        }
        let tuple = root.child("tuple");
        Ok(Self {
            about_aliases,
            entity: root.attribute("entity").ok_or(BodyError::Element("entity"))?,
            client: tuple.and_then(|tuple| tuple.attribute("id")),
            wanted: tuple
                .into_iter()
                .flat_map(|tuple| tuple.all(item))
                .filter_map(|item| item.attribute(attribute))
                .collect(),
            take_over: value("take-over").and_then(boolean) == Some(true),
            id: value(id_name).map(String::from),
        })
    }
}

/// The clients of one user that a document about a group shows as affiliated. A radio may have no client ID,
/// and its own then stands in.
pub(crate) fn affiliated_clients(document: &Document<'_>, user: &str) -> Result<Vec<String>, BodyError> {
    let tuples =
        document.root("presence")?.all("tuple").filter(|tuple| tuple.attribute("id").is_some_and(|id| id == user));
    Ok(tuples
        .flat_map(|tuple| tuple.all("affiliation"))
        .map(|affiliation| affiliation.attribute("client").filter(|id| !id.is_empty()).unwrap_or_else(|| user.into()))
        .collect())
}

/// The groups of one client, each with its status.
#[derive(Debug)]
pub(crate) struct ClientStatus<'a> {
    pub client: &'a str,
    pub groups: Vec<(&'a str, &'static str)>,
    pub expires: SystemTime,
}

/// A user's affiliations.
pub(crate) fn affiliations(user: &str, clients: &[ClientStatus<'_>], id: Option<&str>) -> Body {
    document(user, AFFILIATION, |writer| {
        for ClientStatus { client, groups, expires } in clients {
            let expires = date_time(*expires);
            tuple(writer, client, |writer| {
                for (group, status) in groups {
                    writer
                        .empty("mcpttPI10:affiliation", &[("group", group), ("status", status), ("expires", &expires)]);
                }
            });
        }
        writer.optional("mcpttPI10:p-id", id);
    })
}

/// The dynamic data of a group (§9.3.1.2), or as much of it as is to be shown.
#[derive(Debug, Default)]
pub(crate) struct GroupData<'a> {
    /// For each affiliated user, the IDs of the clients and the active aliases.
    pub members: BTreeMap<&'a str, (Vec<&'a str>, Vec<&'a str>)>,
    /// `emergency` or `in-peril`, and who caused it.
    pub status: Option<(&'static str, &'a str)>,
    /// The attributes of `additionalData`.
    pub additional: Vec<(&'static str, &'a str)>,
}

impl GroupData<'_> {
    pub fn to_body(&self, group: &str, expires: SystemTime) -> Body {
        let expires = date_time(expires);
        document(group, AFFILIATION, |writer| {
            for (user, (clients, aliases)) in &self.members {
                tuple(writer, user, |writer| {
                    for client in clients.iter() {
                        writer.empty("mcpttPI10:affiliation", &[("client", client), ("expires", &expires)]);
                    }
                    for alias in aliases.iter() {
                        writer.empty("mcpttPI10:functionalAlias", &[("functionalAliasID", alias)]);
                    }
                });
            }
            if let Some((status, by)) = self.status {
                writer.element("mcpttPI10:groupStatus", &[("ModifiedBy", by)], |writer| writer.escaped(status));
            }
            if !self.additional.is_empty() {
                writer.empty("mcpttPI10:additionalData", &self.additional);
            }
        })
    }
}

/// A user's aliases, each with its status, repeated for each client ID.
pub(crate) fn aliases(user: &str, clients: &[&str], aliases: &[(&str, &str)], id: Option<&str>) -> Body {
    document(user, ALIASES, |writer| {
        for client in clients {
            tuple(writer, client, |writer| {
                for (alias, status) in aliases {
                    writer.empty("mcpttPIFA10:functionalAlias", &[("functionalAliasID", alias), ("status", status)]);
                }
            });
        }
        writer.optional("mcpttPIFA10:p-id-fa", id);
    })
}

/// The users of an alias, each with their status. `take_over` is for a publication to its owner.
pub(crate) fn alias_users<'a>(
    alias: &str,
    users: impl IntoIterator<Item = (&'a str, &'a str)>,
    take_over: bool,
) -> Body {
    document(alias, ALIASES, |writer| {
        for (user, status) in users {
            tuple(writer, user, |writer| {
                writer.empty("mcpttPIFA10:functionalAlias", &[("user", user), ("status", status)]);
                writer.optional("mcpttPIFA10:take-over", take_over.then_some("true"));
            });
        }
    })
}

/// The users that such a document gives this status.
pub(crate) fn users_with_status(document: &Document<'_>, status: &str) -> Result<Vec<String>, BodyError> {
    let has_status = |item: &Element<'_>| item.attribute_text("status").as_deref().unwrap_or(ACTIVATED) == status;
    Ok(document
        .root("presence")?
        .all("functionalAlias")
        .filter(has_status)
        .filter_map(|item| item.attribute("user"))
        .collect())
}

fn document(entity: &str, extension: (&'static str, &str), content: impl FnOnce(&mut Writer)) -> Body {
    let attributes = [("xmlns", "urn:ietf:params:xml:ns:pidf"), extension, ("entity", entity)];
    Body::new(MEDIA_TYPE, Writer::document("presence", &attributes, content))
}

fn tuple(writer: &mut Writer, id: &str, status: impl FnOnce(&mut Writer)) {
    writer.element("tuple", &[("id", id)], |writer| writer.element("status", &[], status));
}

fn date_time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time.max(SystemTime::UNIX_EPOCH)).to_string()
}
