//! Parses TOML, with errors that say what to write.

use super::problem::{Diagnostic, Origin};
use serde::de::DeserializeOwned;

pub(super) fn parse<T: DeserializeOwned>(text: &str, origin: &Origin) -> Result<T, Diagnostic> {
    toml::from_str(text)
        .map_err(|error| origin.diagnostic(error.span().unwrap_or_default().start, advise(error.message())))
}

/// Turns the parser's words for an unknown or a missing key, or a value of the wrong type, into advice.
pub(super) fn advise(message: &str) -> String {
    if let Some((found, wanted)) =
        message.strip_prefix("invalid type: ").and_then(|rest| rest.rsplit_once(", expected "))
    {
        let wanted = match wanted {
            "i64" | "u32" => "a whole number, without quotes",
            "a boolean" => "true or false, without quotes",
            "a string" => "the value in quotes (a time with its unit, as \"20s\")",
            "a sequence" => "a list in square brackets",
            other => other,
        };
        return format!("found {found}; write {wanted}");
    }
    let mut names = message.split('`').skip(1).step_by(2);
    match (message.split(" `").next(), names.next()) {
        (Some("missing field"), Some(key)) => format!("`{key}` is missing here; add it (see docs/configuration.md)"),
        (Some("unknown field"), Some(key)) => match names.clone().min_by_key(|name| strsim::levenshtein(name, key)) {
            Some(name) if strsim::levenshtein(name, key) <= 3 => format!("unknown key `{key}`; did you mean `{name}`?"),
            _ => format!("unknown key `{key}`; the keys here are {}", names.collect::<Vec<_>>().join(", ")),
        },
        _ => message.into(),
    }
}
