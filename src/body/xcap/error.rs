//! Why a write is refused with 409 (RFC 4825 §11).

use crate::body::writer::Writer;

#[derive(Debug)]
pub(crate) struct Error {
    element: &'static str,
    phrase: String,
    /// For a value that is in use: where it stands, and perhaps one that is free.
    exists: Option<(&'static str, Option<String>)>,
}

macro_rules! errors {
    ($($name:ident $element:literal,)*) => {
        impl Error {
            $(pub fn $name(phrase: impl ToString) -> Self {
                Self { element: $element, phrase: phrase.to_string(), exists: None }
            })*
        }
    };
}

errors! {
    not_utf_8 "not-utf-8",
    not_well_formed "not-well-formed",
    not_element "not-xml-frag",
    not_attribute_value "not-xml-att-value",
    no_parent "no-parent",
    cannot_insert "cannot-insert",
    cannot_delete "cannot-delete",
    invalid "schema-validation-error",
    constraint "constraint-failure",
}

impl Error {
    pub const MEDIA_TYPE: &str = "application/xcap-error+xml";

    pub fn not_unique(phrase: impl ToString, field: &'static str, alternative: Option<String>) -> Self {
        Self { element: "uniqueness-failure", phrase: phrase.to_string(), exists: Some((field, alternative)) }
    }

    pub fn to_xml(&self) -> String {
        Writer::document("xcap-error", &[("xmlns", "urn:ietf:params:xml:ns:xcap-error")], |xml| {
            xml.element(self.element, &[("phrase", &self.phrase)], |xml| {
                if let Some((field, alternative)) = &self.exists {
                    xml.element("exists", &[("field", field)], |xml| xml.optional("alt-value", alternative.as_deref()));
                }
            });
        })
    }
}
