//! Parses TOML, with errors that say what to write.

use super::problem::{Diagnostic, Origin};
use serde::de::DeserializeOwned;

pub(super) fn parse<T: DeserializeOwned>(text: &str, origin: &Origin) -> Result<T, Diagnostic> {
    toml::from_str(text).map_err(|error| {
        let (offset, mut message) = (error.span().unwrap_or_default().start, advise(error.message()));
        if let Some(space) = odd_space(text, offset) {
            message += &format!(" (this line has the special space U+{:04X}; type a plain one)", u32::from(space));
        }
        origin.diagnostic(offset, message)
    })
}

/// A space that TOML does not take for one, on the line of an offset and outside any quotes or comment.
/// Text that is pasted from a web page or a word processor has them, and they cannot be seen.
fn odd_space(text: &str, offset: usize) -> Option<char> {
    let start = text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
    let bare = text[start..].split(['\n', '"', '\'', '#']).next()?;
    bare.chars().find(|c| c.is_whitespace() && !c.is_ascii())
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
        (Some("missing field"), Some(key)) => {
            format!("`{key}` is missing here; add it (see docs/reference/configuration.md)")
        }
        (Some("unknown field"), Some(key)) => match names.clone().min_by_key(|name| strsim::levenshtein(name, key)) {
            Some(name) if strsim::levenshtein(name, key) <= 3 => format!("unknown key `{key}`; did you mean `{name}`?"),
            _ => format!("unknown key `{key}`; the keys here are {}", names.collect::<Vec<_>>().join(", ")),
        },
        _ => message.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_space_that_cannot_be_seen_is_named() {
        let error = |text| parse::<toml::Table>(text, &Origin::of_text("f".as_ref(), text)).unwrap_err().to_string();
        for text in ["a = 1\nb =\u{a0}'x'", "a = 1\nb\u{a0}= 'x'", "a = 1\n\u{a0}\u{a0}b = 2"] {
            assert!(error(text).starts_with("f:2: ") && error(text).contains("U+00A0"), "{}", error(text));
        }
        assert!(!error("a = '\u{a0}' x").contains("U+00A0"));
    }
}
