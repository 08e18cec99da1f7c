//! The service settings of a client: answer mode and profile (RFC 4354, TS 24.379 §7.4.1).

use super::reader::{BodyError, Document, Element};
use super::writer::Writer;
use crate::sip::Body;
use serde::{Deserialize, Serialize};

pub(crate) const MEDIA_TYPE: &str = "application/poc-settings+xml";

/// How a client takes a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum AnswerMode {
    /// At once.
    Automatic,
    /// It rings until the user answers.
    Manual,
}

impl AnswerMode {
    /// Its name in Answer-Mode and Priv-Answer-Mode (RFC 5373).
    pub(crate) fn header(self) -> &'static str {
        match self {
            Self::Automatic => "Auto",
            Self::Manual => "Manual",
        }
    }
}

/// One `entity`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    pub answer_mode: Option<AnswerMode>,
    pub profile_index: Option<u32>,
}

/// The entity of this client, or else the only one: some clients give it a random `id`.
pub(crate) fn read(document: &Document<'_>, client: &str) -> Result<Settings, BodyError> {
    let entities: Vec<Element<'_>> = document.root("poc-settings")?.all("entity").collect();
    let entity = match entities[..] {
        [] => return Ok(Settings::default()),
        [only] => only,
        _ => *entities
            .iter()
            .find(|entity| entity.attribute("id").is_some_and(|id| id == client))
            .ok_or(BodyError::Element("entity"))?,
    };
    let answer_mode = match entity.all("answer-mode").next().map(Element::value) {
        None => None,
        Some(Some("automatic")) => Some(AnswerMode::Automatic),
        Some(Some("manual")) => Some(AnswerMode::Manual),
        Some(_) => return Err(BodyError::Element("answer-mode")),
    };
    let profile_index = match entity.all("selected-user-profile-index").next().map(Element::value) {
        None => None,
        // One that is too large for the type names no profile, like any other unknown index.
        Some(Some(digits)) if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
            Some(digits.parse().unwrap_or(u32::MAX))
        }
        Some(_) => return Err(BodyError::Element("user-profile-index")),
    };
    Ok(Settings { answer_mode, profile_index })
}

/// One entity for each client ID.
pub(crate) fn write<'a>(entities: impl Iterator<Item = (&'a str, Settings)>) -> Body {
    let namespaces =
        [("xmlns", "urn:oma:params:xml:ns:poc:poc-settings"), ("xmlns:mcs10Set", "urn:3gpp:mcsSettings:1.0")];
    let xml = Writer::document("poc-settings", &namespaces, |writer| {
        for (client, settings) in entities {
            writer.element("entity", &[("id", client)], |writer| {
                if let Some(mode) = settings.answer_mode {
                    let mode = if mode == AnswerMode::Automatic { "automatic" } else { "manual" };
                    writer.element("am-settings", &[], |writer| writer.text("answer-mode", mode));
                }
                if let Some(index) = settings.profile_index {
                    writer.element("mcs10Set:selected-user-profile-index", &[], |writer| {
                        writer.text("mcs10Set:user-profile-index", &index.to_string());
                    });
                }
            });
        }
    });
    Body::new(MEDIA_TYPE, xml)
}
