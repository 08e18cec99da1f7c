//! The mcptt-info document (TS 24.379 annex F.1), which nearly every request carries.

use super::forwarding::{self, Forwarder, SettingsElement};
use super::reader::{BodyError, Document, XmlLimits};
use super::writer::Writer;
use super::{Field, UnknownElements};
use crate::sip::Body;
use std::fmt::{self, Display};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";
const OUR_NAMESPACE: &str = "urn:mcptt-rs:ns:ext:1.0";
pub(super) const PRIORITY_INDICATIONS: [Field; 3] = [Field::Emergency, Field::Alert, Field::ImminentPeril];

/// An mcptt-info document. A value that the schema would not allow counts as absent.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct McpttInfo {
    /// In the order of the schema.
    values: Vec<(Field, String)>,
    /// Who has forwarded the call, oldest first.
    pub(crate) forwarders: Vec<Forwarder>,
    pub(crate) forwarding_settings: Option<Box<SettingsElement>>,
    /// Those of another document, to pass on. Reading leaves it empty.
    unknown: UnknownElements,
}

impl McpttInfo {
    /// The Content-Type of such a body.
    pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";

    /// An empty document.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads a document. Of a repeated element, the first counts.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        Self::read(&Document::parse(bytes, XmlLimits::default())?)
    }

    /// The value of a field; for a boolean, `true` or `false`.
    pub fn text(&self, field: Field) -> Option<&str> {
        self.values.iter().find(|(known, _)| *known == field).map(|(_, value)| value.as_str())
    }

    /// The value of a boolean field.
    pub fn flag(&self, field: Field) -> Option<bool> {
        self.text(field).map(|value| value == "true")
    }

    /// Sets a field.
    #[must_use]
    pub fn with(mut self, field: Field, value: impl Display) -> Self {
        self.values.retain(|(known, _)| *known != field);
        self.add(field, value.to_string());
        self
    }

    /// The document as it is sent.
    pub fn to_xml(&self) -> String {
        let (plain, extensions) = self.values.split_at(self.values.partition_point(|(field, _)| !field.is_extension()));
        let structured = !self.forwarders.is_empty() || self.forwarding_settings.is_some();
        let has_ours = structured || extensions.iter().any(|(field, _)| field.is_ours());
        let namespaces = [("xmlns", NAMESPACE), ("xmlns:x", OUR_NAMESPACE)];
        Writer::document("mcpttinfo", &namespaces[..1 + usize::from(has_ours)], |writer| {
            writer.element("mcptt-Params", &[], |writer| {
                for (field, value) in plain.iter() {
                    field.write(writer, value);
                }
                if structured || !extensions.is_empty() || self.unknown.as_xml().is_some() {
                    writer.element("anyExt", &[], |writer| {
                        for (field, value) in extensions.iter() {
                            field.write(writer, value);
                        }
                        writer.include(self.unknown.as_xml().unwrap_or_default());
                        forwarding::write_forwarders(writer, &self.forwarders);
                        if let Some(settings) = &self.forwarding_settings {
                            settings
                                .write(writer, self.text(Field::RequestType) == Some(SettingsElement::REQUEST_TYPE));
                        }
                    });
                }
            });
        })
    }

    pub(crate) fn read(document: &Document<'_>) -> Result<Self, BodyError> {
        let root = document.root("mcpttinfo")?;
        let params = root.child("mcptt-Params");
        // Clients put extensions in either anyExt, or straight in mcptt-Params.
        let extensions = params
            .into_iter()
            .chain([root])
            .flat_map(|parent| parent.children().filter(|child| child.name() == "anyExt"));
        let mut info = Self::new();
        let mut numbered_forwarders = Vec::new();
        for element in params.into_iter().chain(extensions).flat_map(|parent| parent.children()) {
            match (Field::from_local_name(element.name()), element.name()) {
                (Some(field), _) if info.text(field).is_none() => info.add(field, element.value().unwrap_or_default()),
                (None, "forwarding-immediate-list") => numbered_forwarders.extend(forwarding::read_list(element, true)),
                (None, "forwarding-other-list") => numbered_forwarders.extend(forwarding::read_list(element, false)),
                (None, "forwarding-settings-request") if info.forwarding_settings.is_none() => {
                    info.forwarding_settings = Some(Box::new(SettingsElement::read(element)?));
                }
                _ => {}
            }
            numbered_forwarders.truncate(forwarding::MAX_ENTRIES);
        }
        numbered_forwarders.sort_by_key(|(number, _)| *number);
        info.forwarders = numbered_forwarders.into_iter().map(|(_, forwarder)| forwarder).collect();
        Ok(info)
    }

    /// Whether it claims an emergency, an alert or imminent peril.
    pub(crate) fn claims_priority(&self) -> bool {
        PRIORITY_INDICATIONS.into_iter().any(|field| self.is_set(field))
    }

    pub(crate) fn is_set(&self, field: Field) -> bool {
        self.flag(field) == Some(true)
    }

    pub(crate) fn with_optional(self, field: Field, value: Option<impl Display>) -> Self {
        match value {
            Some(value) => self.with(field, value),
            None => self,
        }
    }

    /// Takes over those of `fields` that `other` has.
    pub(crate) fn copying(self, other: &Self, fields: &[Field]) -> Self {
        fields.iter().fold(self, |info, field| info.with_optional(*field, other.text(*field)))
    }

    pub(crate) fn passing_on(self, unknown: &UnknownElements) -> Self {
        Self { unknown: unknown.clone(), ..self }
    }

    /// Adds a value, after any that the field already has.
    pub(crate) fn add(&mut self, field: Field, value: impl AsRef<str> + Into<String>) {
        let value = match field.admit(value.as_ref()) {
            None => return,
            Some(admitted) if admitted == value.as_ref() => value.into(),
            Some(admitted) => admitted.into(),
        };
        self.values.insert(self.values.partition_point(|(known, _)| *known <= field), (field, value));
    }

    pub(crate) fn to_body(&self) -> Body {
        Body::new(Self::MEDIA_TYPE, self.to_xml())
    }
}

/// Leaves out the access token.
impl fmt::Debug for McpttInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.values.iter().filter(|(field, _)| *field != Field::AccessToken);
        f.debug_map().entries(shown.map(|(field, value)| (field, value))).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_that_clients_write_it_is_read() {
        let info = McpttInfo::parse(
            br#"<m:mcpttinfo xmlns:m="urn:3gpp:ns:mcpttInfo:1.0"><m:mcptt-Params>
                  <alert-ind><mcpttBoolean> 0 </mcpttBoolean></alert-ind><alert-ind>true</alert-ind>
                  <unknown><session-type>chat</session-type></unknown>
                  <m:mcptt-request-uri> sip:fire@h </m:mcptt-request-uri>
                  <call-forwarding-ind>1</call-forwarding-ind>
                  <anyExt><urgency-ind>whenever</urgency-ind></anyExt>
                </m:mcptt-Params><anyExt><request-type>r</request-type></anyExt></m:mcpttinfo>"#,
        );
        let expected = McpttInfo::new()
            .with(Field::RequestType, "r")
            .with(Field::Alert, false)
            .with(Field::CallForwarding, true)
            .with(Field::RequestUri, "sip:fire@h");
        assert_eq!(info.unwrap(), expected);
    }

    #[test]
    fn it_is_written_in_schema_order() {
        let info = McpttInfo::new()
            .with(Field::MultipleDevices, true)
            .with(Field::Broadcast, 1)
            .with(Field::SessionType, "chat");
        assert_eq!(
            info.to_xml(),
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?><mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>\
             <session-type>chat</session-type><broadcast-ind>true</broadcast-ind><anyExt><multiple-devices-ind \
             type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></multiple-devices-ind></anyExt></mcptt-Params></mcpttinfo>"
        );
    }

    #[test]
    fn text_stays_text() {
        let name = "<a href=\"x\">&amp;\r\n\r\n'é";
        let xml = McpttInfo::new().with(Field::ForwardedByDisplayName, name).to_xml();
        assert!(!xml.contains('\n'));
        assert_eq!(McpttInfo::parse(xml.as_bytes()).unwrap().text(Field::ForwardedByDisplayName), Some(name));
    }

    #[test]
    fn only_a_real_time_is_kept() {
        let kept = |time| McpttInfo::new().with(Field::TimeOfRequest, time).text(Field::TimeOfRequest).is_some();
        assert!(kept("2030-05-01T09:30:00") && kept("2030-05-01T09:30:00.25Z") && kept("2030-05-01T09:30:00-05:00"));
        assert!(!kept("2030-13-01T09:30:00") && !kept("noon") && !kept("2030-05-01T09:30:00+5"));
    }

    #[test]
    fn the_token_is_not_shown() {
        assert!(!format!("{:?}", McpttInfo::new().with(Field::AccessToken, "secret")).contains("secret"));
    }
}
