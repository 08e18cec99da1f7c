//! Makes a capture's bytes fit to show: no control characters, no secrets, XML laid out.

use crate::sip::Name;
use quick_xml::events::Event;
use quick_xml::{Reader, Writer};

const MAX_LINE: usize = 200;
/// How much of one message is shown.
const MAX_SHOWN: usize = 64 << 10;
const MAX_XML_DEPTH: usize = 32;
const MASK: &str = "[masked]";

/// Lines whose value is a credential or a key (RFC 3261 §22, TS 33.203 §7.2, RFC 4568, RFC 4567).
const SECRET_LINES: [&str; 9] = [
    "authorization",
    "proxy-authorization",
    "www-authenticate",
    "proxy-authenticate",
    "authentication-info",
    "a=crypto",
    "a=key-mgmt",
    "k=clear",
    "k=base64",
];
const SECRET_ELEMENTS: [&str; 2] = ["mcptt-access-token", "MKFC-GKTPs"];

/// Whether tokens, credentials and keys are shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Secrets {
    Masked,
    Shown,
}

/// A number with its noun, which must have a regular plural.
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// One short line that cannot act on a terminal.
pub(super) fn line(text: impl Into<String>) -> String {
    let text = text.into();
    if text.len() <= MAX_LINE && text.bytes().fold(true, |plain, byte| plain & matches!(byte, b' '..=b'~')) {
        return text;
    }
    text.chars().take(MAX_LINE).map(|c| if is_active(c) { ' ' } else { c }).collect()
}

/// A whole message for people to read, in lines that end with `\n`.
pub(super) fn message(bytes: &[u8], secrets: Secrets) -> String {
    let mut text = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_SHOWN)]).replace("\r\n", "\n");
    if secrets == Secrets::Masked {
        text = masked(&text);
    }
    let visible = |c: char| if is_active(c) && !matches!(c, '\n' | '\t') { char::REPLACEMENT_CHARACTER } else { c };
    let mut text: String = with_xml_laid_out(&text).trim_end().chars().map(visible).chain(['\n']).collect();
    if bytes.len() > MAX_SHOWN {
        text += &format!("[{} more bytes]\n", bytes.len() - MAX_SHOWN);
    }
    text
}

/// This works on text and not on parsed bodies, because a faulty message has secrets too.
pub(super) fn masked(text: &str) -> String {
    let text = SECRET_ELEMENTS.into_iter().fold(mask_lines(text), |text, name| mask_element(&text, name));
    mask_web_tokens(&text)
}

/// Control characters, and those that turn the direction of text.
fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Masks the values of secret lines, and bodies of MIKEY key material (RFC 3830).
fn mask_lines(text: &str) -> String {
    let mut out = String::new();
    let (mut in_secret, mut keys_follow, mut in_keys) = (false, false, false);
    for line in text.split_inclusive('\n') {
        if (in_secret && line.starts_with([' ', '\t'])) || (in_keys && !line.starts_with("--")) {
            continue;
        }
        let (name, value) = line.split_once(':').unwrap_or_default();
        in_secret = SECRET_LINES.iter().any(|secret| name.trim_ascii_end().eq_ignore_ascii_case(secret));
        in_keys = line.trim_ascii().is_empty() && std::mem::take(&mut keys_follow);
        keys_follow |= Name::lookup(name.trim_ascii_end()) == Some(Name::ContentType)
            && value.to_ascii_lowercase().contains("application/mikey");
        match (in_secret, in_keys) {
            (true, _) => out.extend([name, ": ", MASK, "\n"]),
            (_, true) => out.extend([line, MASK, "\n"]),
            _ => out += line,
        }
    }
    out
}

/// Masks from each start tag to the end tag, or to the end of the text if that is missing.
fn mask_element(mut rest: &str, name: &str) -> String {
    let mut out = String::new();
    while let Some(at) = rest.find(name) {
        let Some(content) = rest[at..].find('>').map(|end| at + end + 1) else { break };
        let opens = rest[..at].rfind('<').is_some_and(|open| !rest[open..].starts_with("</"));
        let tag;
        (tag, rest) = rest.split_at(content);
        out += tag;
        if opens && !tag.ends_with("/>") {
            out += MASK;
            rest = &rest[rest.find(name).and_then(|end| rest[..end].rfind("</")).unwrap_or(rest.len())..];
        }
    }
    out + rest
}

/// A JWT begins with `{"` in base64url, wherever it stands (RFC 7519 §3).
fn mask_web_tokens(mut rest: &str) -> String {
    let mut out = String::new();
    while let Some(at) = rest.find("eyJ") {
        let length = rest[at..].find(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c));
        let (word, after) = rest[at..].split_at(length.unwrap_or(rest.len() - at));
        out.extend([&rest[..at], if word.matches('.').count() >= 2 { MASK } else { word }]);
        rest = after;
    }
    out + rest
}

/// A body or part begins after an empty line, and ends at a boundary or with the message.
fn with_xml_laid_out(mut rest: &str) -> String {
    let mut out = String::new();
    while let Some(start) = rest.find("\n\n<").map(|at| at + 2) {
        let end = rest[start..].find("\n--").map_or(rest.len(), |at| start + at);
        out += &rest[..start];
        out += lay_out(&rest[start..end]).as_deref().unwrap_or(&rest[start..end]);
        rest = &rest[end..];
    }
    out + rest
}

/// Gives `None` for XML that is not well-formed, which is best shown as it came.
fn lay_out(xml: &str) -> Option<String> {
    let (mut reader, mut writer) = (Reader::from_str(xml), Writer::new_with_indent(Vec::new(), b' ', 2));
    let mut depth = 0_usize;
    loop {
        let event = reader.read_event().ok()?;
        match &event {
            Event::Eof => return String::from_utf8(writer.into_inner()).ok().filter(|_| depth == 0),
            Event::Text(text) if text.xml10_content().trim_ascii().is_empty() => continue,
            Event::Start(_) => depth = Some(depth + 1).filter(|depth| *depth <= MAX_XML_DEPTH)?,
            Event::End(_) => depth = depth.checked_sub(1)?,
            _ => {}
        }
        writer.write_event(event).ok()?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_masked_wherever_they_stand() {
        for text in [
            "authorization : Digest a=b,\r\n response=\"SECRET\"\r\nTo: kept",
            "<m:mcptt-access-token type=\"Normal\"><mcpttString>SECRET</mcpttString></m:mcptt-access-token>kept",
            "kept<mcptt-access-token><mcpttString>SECRET",
            "X-Token: eyJhbGci.SECRET.c2ln kept",
            "a=crypto:1 AES inline:SECRET\r\na=kept",
            "Content-Type: application/mikey\r\nContent-ID: 1\r\n\r\nSECRET\r\nSECRET\r\n--b\r\n\r\nkept",
        ] {
            let shown = message(text.as_bytes(), Secrets::Masked);
            assert!(!shown.contains("SECRET") && shown.contains(MASK) && shown.contains("kept"), "{shown}");
            assert!(message(text.as_bytes(), Secrets::Shown).contains("SECRET"));
        }
    }

    #[test]
    fn xml_is_laid_out_and_broken_xml_is_left() {
        let shown = message(b"A: b\r\n\r\n<a><b>x &amp; y</b></a>\r\n--b\r\n\r\n<a><b></a>", Secrets::Masked);
        assert_eq!(shown, "A: b\n\n<a>\n  <b>x &amp; y</b>\n</a>\n--b\n\n<a><b></a>\n");
    }
}
