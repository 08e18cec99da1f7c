//! What a REFER refers to (RFC 3515, RFC 5368), and the request that a URI describes (RFC 3261 §19.1.5).

use super::{Address, Content, Message, Name, ParseError};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use std::borrow::Cow;

/// All but `unreserved` and `hnv-unreserved`, and `+` too, which some take for a space.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'/').remove(b':');
/// More header fields than any URI has.
const MAX_FIELDS: usize = 32;

/// The value of Refer-To.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ReferTo<'a> {
    /// The body with this Content-ID lists the targets.
    List(Cow<'a, str>),
    /// A BYE is to go to this URI.
    Bye(&'a str),
    Other,
}

impl<'a> ReferTo<'a> {
    pub fn of(refer: &'a Message) -> Result<Self, ParseError> {
        let value = refer.header(Name::ReferTo).ok_or(ParseError::Missing(Name::ReferTo))?;
        let address = Address::parse(value).ok_or(ParseError::Malformed(Name::ReferTo))?;
        let uri = address.uri();
        if let Some((_, id)) = uri.as_str().split_at_checked(4).filter(|(start, _)| start.eq_ignore_ascii_case("cid:"))
        {
            let id = percent_decode_str(id).decode_utf8().map_err(|_| ParseError::Malformed(Name::ReferTo))?;
            return Ok(Self::List(id));
        }
        let method = uri.param("method").or_else(|| address.params().get("method"));
        let is_bye = method.is_some_and(|method| method.eq_ignore_ascii_case("BYE")) || value.contains("?method=BYE");
        Ok(if is_bye { Self::Bye(uri.without_headers()) } else { Self::Other })
    }

    /// Whether a REFER would end something, and so must not be turned away as new work.
    pub fn is_bye(refer: &Message) -> bool {
        matches!(ReferTo::of(refer), Ok(ReferTo::Bye(_)))
    }
}

/// Why the header fields in a URI cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TargetError {
    #[error("a header of the entry's URI is not name=value")]
    NoValue,
    #[error("the entry's URI has a percent sign that escapes nothing")]
    Escape,
    #[error("a header of the entry's URI is not UTF-8")]
    NotText,
    #[error("the entry's URI has more than 32 headers")]
    TooMany,
}

/// A URI with the header fields and the body of a request to it.
#[derive(Debug, Default)]
pub(crate) struct Target<'a> {
    pub uri: &'a str,
    fields: Vec<(Name, String)>,
    pub body: Vec<u8>,
}

impl<'a> Target<'a> {
    /// It splits first, and only then undoes the escapes, once.
    pub fn read(text: &'a str) -> Result<Self, TargetError> {
        let (uri, headers) = text.split_once('?').unwrap_or((text, ""));
        let mut target = Self { uri, ..Self::default() };
        for (count, header) in headers.split('&').filter(|header| !header.is_empty()).enumerate() {
            if count == MAX_FIELDS {
                return Err(TargetError::TooMany);
            }
            let (name, value) = header.split_once('=').ok_or(TargetError::NoValue)?;
            let as_text = |bytes: Vec<u8>| String::from_utf8(bytes).map_err(|_| TargetError::NotText);
            let (name, value) = (as_text(unescape(name)?)?, unescape(value)?);
            if name.eq_ignore_ascii_case("body") {
                target.body = value;
            } else if let Some(name) = Name::lookup(&name) {
                target.fields.push((name, as_text(value)?));
            }
        }
        Ok(target)
    }

    /// The URI alone, with nothing unescaped.
    pub fn uri_of(text: &str) -> &str {
        text.split_once('?').map_or(text, |(uri, _)| uri)
    }

    pub fn header(&self, name: Name) -> Option<&str> {
        self.fields.iter().find(|(known, _)| *known == name).map(|(_, value)| value.as_str())
    }

    /// The URI that describes a request to `uri` with this content.
    pub fn write(uri: &str, content: &Content) -> String {
        let written = content.write_after("");
        let head_length = memchr::memmem::find(&written, b"\r\n\r\n").map_or(0, |at| at + 4);
        let (head, body) = written.split_at(head_length);
        let head = String::from_utf8_lossy(head);
        let fields = head.lines().filter_map(|line| line.split_once(": "));
        let fields = fields.filter(|(name, _)| *name != Name::ContentLength.as_str());
        let headers = fields.map(|(name, value)| (name, value.as_bytes())).chain([("body", body)]);
        let headers: Vec<String> =
            headers.map(|(name, value)| format!("{name}={}", percent_encode(value, ESCAPED))).collect();
        format!("{uri}?{}", headers.join("&"))
    }
}

fn unescape(text: &str) -> Result<Vec<u8>, TargetError> {
    let is_escape = |rest: &str| rest.as_bytes().get(..2).is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit));
    if !text.split('%').skip(1).all(is_escape) {
        return Err(TargetError::Escape);
    }
    Ok(percent_decode_str(text).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::Body;

    #[test]
    fn escapes_are_undone_once_and_after_the_split() {
        let target = Target::read("sip:a@h?answer%2Dmode=Auto&X=1&c=a/b+xml&body=%2541%26x=+").unwrap();
        assert_eq!((target.uri, &target.body[..]), ("sip:a@h", &b"%41&x=+"[..]));
        assert_eq!([Name::AnswerMode, Name::ContentType].map(|it| target.header(it)), [Some("Auto"), Some("a/b+xml")]);
    }

    #[test]
    fn what_is_written_is_read_back() {
        let content = Content::default().header(Name::AnswerMode, "a&b").body(Body::new("a/b+c", "%0\r\n\r\n&=?"));
        let text = Target::write("sip:a@h", &content);
        let target = Target::read(&text).unwrap();
        assert_eq!([Name::AnswerMode, Name::ContentType].map(|it| target.header(it)), [Some("a&b"), Some("a/b+c")]);
        assert_eq!(target.body, content.bodies[0].bytes);
    }
}
