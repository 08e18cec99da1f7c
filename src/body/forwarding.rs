//! The structured parts of mcptt-info that serve call forwarding.

use super::reader::{BodyError, Element, boolean};
use super::writer::Writer;
use crate::body::identity::McpttId;
use crate::sip::number;

/// More than any limit on forwardings allows; a longer list from a client is cut.
pub(super) const MAX_ENTRIES: usize = 64;

/// One user who forwarded a call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Forwarder {
    pub id: McpttId,
    pub display_name: Option<String>,
    /// Which of the two lists it belongs in.
    pub immediate: bool,
    /// Whether the call only followed a user who has migrated. That is never written, nor believed of a list.
    pub is_migration: bool,
}

/// The entries of one list, with their sequence numbers.
pub(super) fn read_list(list: Element<'_>, immediate: bool) -> impl Iterator<Item = (u32, Forwarder)> {
    list.all("entry").take(MAX_ENTRIES).filter_map(move |entry| {
        let value = |name: &str| entry.all(name).next().and_then(Element::value);
        // The standard leaves open whose ID uri-entry holds.
        let id = McpttId::parse(value("forwarded-by-mcptt-id").or_else(|| value("uri-entry"))?)?;
        let sequence = value("forwarding-sequence-number").and_then(number).unwrap_or(u32::MAX);
        let display_name = value("display-name").map(String::from);
        Some((sequence, Forwarder { id, display_name, immediate, is_migration: false }))
    })
}

pub(super) fn write_forwarders(writer: &mut Writer, forwarders: &[Forwarder]) {
    for (list, immediate) in [("forwarding-immediate-list", true), ("forwarding-other-list", false)] {
        let mut entries =
            forwarders.iter().zip(1_u32..).filter(|(forwarder, _)| forwarder.immediate == immediate).peekable();
        if entries.peek().is_some() {
            writer.element(list, &[], |writer| {
                for (forwarder, sequence) in entries {
                    write_entry(writer, forwarder, sequence);
                }
            });
        }
    }
    if !forwarders.is_empty() {
        writer.element("x:forwarding-display-names", &[], |writer| {
            for forwarder in forwarders {
                writer.text("x:display-name", forwarder.display_name.as_deref().unwrap_or(forwarder.id.as_str()));
            }
        });
    }
}

fn write_entry(writer: &mut Writer, forwarder: &Forwarder, sequence: u32) {
    writer.element("entry", &[], |writer| {
        writer.text("uri-entry", forwarder.id.as_str());
        writer.optional("display-name", forwarder.display_name.as_deref());
        writer.element("anyExt", &[], |writer| {
            writer.text("forwarding-sequence-number", &sequence.to_string());
            writer.text("forwarded-by-mcptt-id", forwarder.id.as_str());
        });
    });
}

/// `x:forwarding-settings-request` or `x:forwarding-settings-response`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct SettingsElement {
    pub id: Option<String>,
    pub owner: Option<String>,
    pub target_id: Option<String>,
    pub target_alias: Option<String>,
    pub target_display_name: Option<String>,
    pub immediate: Option<bool>,
    pub no_answer: Option<bool>,
    pub manual_input: Option<bool>,
    pub user_not_available: Option<bool>,
}

impl SettingsElement {
    pub const REQUEST_TYPE: &str = "forward-private-call-settings-request";

    /// A change is all or nothing, so here a bad or repeated value is an error.
    pub(crate) fn read(element: Element<'_>) -> Result<Self, BodyError> {
        let text = |name: &'static str| {
            let mut found = element.all(name).map(Element::value);
            match (found.next(), found.next()) {
                (None, _) => Ok(None),
                (Some(Some(value)), None) => Ok(Some(value.to_owned())),
                (Some(_), _) => Err(BodyError::Element(name)),
            }
        };
        let flag =
            |name: &'static str| text(name)?.map(|value| boolean(&value).ok_or(BodyError::Element(name))).transpose();
        Ok(Self {
            id: element.attribute("id"),
            owner: text("owner")?,
            target_id: text("target-mcptt-id")?,
            target_alias: text("target-functional-alias")?,
            target_display_name: text("target-display-name")?,
            immediate: flag("immediate")?,
            no_answer: flag("no-answer")?,
            manual_input: flag("manual-input")?,
            user_not_available: flag("user-not-available")?,
        })
    }

    pub(super) fn write(&self, writer: &mut Writer, is_request: bool) {
        let id = self.id.as_deref().map(|id| ("id", id));
        let word = |flag: Option<bool>| flag.map(|flag| if flag { "true" } else { "false" });
        let name = if is_request { "x:forwarding-settings-request" } else { "x:forwarding-settings-response" };
        writer.element(name, id.as_slice(), |writer| {
            writer.optional("x:owner", self.owner.as_deref());
            writer.optional("x:target-mcptt-id", self.target_id.as_deref());
            writer.optional("x:target-functional-alias", self.target_alias.as_deref());
            writer.optional("x:target-display-name", self.target_display_name.as_deref());
            writer.optional("x:immediate", word(self.immediate));
            writer.optional("x:no-answer", word(self.no_answer));
            writer.optional("x:manual-input", word(self.manual_input));
            writer.optional("x:user-not-available", word(self.user_not_available));
        });
    }
}
