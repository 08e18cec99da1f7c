//! The value of From, To, Contact, Route and their like (RFC 3261 §20.10).

use super::lexical::{Params, quoted, split_before, unescape_quoted};
use super::uri::Uri;
use std::borrow::Cow;

/// A URI with an optional display name and header parameters.
#[derive(Debug, Clone)]
pub struct Address<'a> {
    display_name: &'a str,
    uri: Uri<'a>,
    params: Params<'a>,
    tag: Option<&'a str>,
}

impl<'a> Address<'a> {
    /// Reads one `name-addr` or `addr-spec`, with its parameters.
    pub fn parse(text: &'a str) -> Option<Self> {
        let text = text.trim_ascii();
        let (display_name, rest) = match quoted(text) {
            _ if text.starts_with('<') => ("", text),
            Ok((rest, name)) => (name, rest.trim_ascii_start()),
            Err(_) => match text.bytes().position(|byte| matches!(byte, b'<' | b':' | b'"' | b',')) {
                Some(at) if text.as_bytes()[at] == b'<' => (text[..at].trim_ascii(), &text[at..]),
                _ => return Self::parse_bare(text),
            },
        };
        let rest = rest.strip_prefix('<')?;
        let end = memchr::memchr(b'>', rest.as_bytes())?;
        let (uri, params) = (&rest[..end], &rest[end + 1..]);
        Self::new(display_name, Uri::parse(uri).ok()?, params)
    }

    /// The display name, unquoted.
    pub fn display_name(&self) -> Option<Cow<'a, str>> {
        (!self.display_name.is_empty()).then(|| unescape_quoted(self.display_name))
    }

    /// The URI.
    pub fn uri(&self) -> Uri<'a> {
        self.uri
    }

    /// The parameters of the header value, not those of the URI.
    pub fn params(&self) -> Params<'a> {
        self.params.clone()
    }

    /// The `tag` parameter.
    pub fn tag(&self) -> Option<&'a str> {
        self.tag.filter(|tag| !tag.is_empty())
    }

    /// Without brackets, the parameters belong to the header and the URI can have no `?`.
    fn parse_bare(text: &'a str) -> Option<Self> {
        let (uri, params) = split_before(text, b';');
        let uri = Uri::parse(uri.trim_ascii_end()).ok().filter(|_| !uri.contains(['?', ',']))?;
        Self::new("", uri, params)
    }

    #[inline]
    fn new(display_name: &'a str, uri: Uri<'a>, params: &'a str) -> Option<Self> {
        let (params, tag) = Params::parse_with(params, "tag")?;
        Some(Self { display_name, uri, params, tag })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_decide_who_owns_a_parameter() {
        let bare = Address::parse("sip:e@h;colour=red").unwrap();
        assert_eq!((bare.params().get("colour"), bare.uri().param("colour")), (Some("red"), None));
        let bracketed = Address::parse("<sip:e@h;colour=red>").unwrap();
        assert_eq!((bracketed.params().get("colour"), bracketed.uri().param("colour")), (None, Some("red")));
    }

    #[test]
    fn display_names_are_unquoted() {
        let name = |text| Address::parse(text).unwrap().display_name();
        assert_eq!(name(r#""<Engine> \"2\"" <sip:e@h>"#).unwrap(), r#"<Engine> "2""#);
        assert_eq!(name("Engine two<sip:e@h>;tag=1").unwrap(), "Engine two");
        assert_eq!(name(r#"sip:e@h;+sip.instance="<urn:uuid:1>""#), None);
    }

    #[test]
    fn broken_addresses_are_refused() {
        for text in ["", "<sip:e@h", "\"open <sip:e@h>", "a, b <sip:e@h>", "<sip:e@h>;;", "sip:e@h?a=b"] {
            assert!(Address::parse(text).is_none(), "{text}");
        }
    }
}
