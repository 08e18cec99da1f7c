//! Bodies, alone or in `multipart` containers (RFC 2046 §5.1, RFC 5621).

use super::lexical::same_word;
use super::{Message, Name, ParseError, Value, parse, siprec};
use memchr::memmem::Finder;
use std::borrow::Cow;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

/// How intricate a body may be.
#[derive(Debug, Clone, Copy)]
pub(crate) struct BodyLimits {
    pub parts: usize,
    pub depth: usize,
}

/// The bodies of a message, with every multipart wrapper taken off.
#[derive(Debug, Default)]
pub(crate) struct Parts<'a>(Vec<Part<'a>>);

#[derive(Debug)]
struct Part<'a> {
    media_type: &'a str,
    /// Its header fields, if it is in a container.
    head: &'a str,
    bytes: &'a [u8],
}

impl<'a> Parts<'a> {
    pub fn of(message: &'a Message, limits: BodyLimits) -> Result<Self, ParseError> {
        let (parts, outcome) = Self::salvage(message, limits);
        outcome.map(|()| parts)
    }

    /// The parts that can be read, and the first fault.
    pub fn salvage(message: &'a Message, limits: BodyLimits) -> (Self, Result<(), ParseError>) {
        Self::salvage_body(message.header(Name::ContentType), message.body(), limits)
    }

    /// The same for a body that is not that of a message.
    pub fn salvage_body(
        content_type: Option<&'a str>,
        body: &'a [u8],
        limits: BodyLimits,
    ) -> (Self, Result<(), ParseError>) {
        let mut parts = Self::default();
        let outcome = match content_type {
            _ if body.is_empty() => Ok(()),
            Some(content_type) => parts.add((content_type, "", body), limits),
            None => Err(ParseError::Missing(Name::ContentType)),
        };
        (parts, outcome)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The first part of this media type.
    pub fn get(&self, media_type: &str) -> Option<&'a [u8]> {
        self.all(media_type).next()
    }

    pub fn all(&self, media_type: &str) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(|part| same_word(part.media_type, media_type)).map(|part| part.bytes)
    }

    /// The part of this media type that has this Content-ID, which is given without its angle brackets.
    pub fn with_id(&self, media_type: &str, id: &str) -> Option<&'a [u8]> {
        let has_id = |line: &str| {
            let field = parse::field(line).filter(|(name, _)| Name::lookup(name) == Some(Name::ContentId));
            field.is_some_and(|(_, value)| value.trim_ascii().trim_matches(['<', '>']) == id)
        };
        let is_it = |part: &&Part<'a>| same_word(part.media_type, media_type) && part.head.lines().any(has_id);
        self.0.iter().find(is_it).map(|part| part.bytes)
    }

    /// The media type and the bytes of each part.
    pub fn iter(&self) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        self.0.iter().map(|part| (part.media_type, part.bytes))
    }

    fn add(
        &mut self,
        (content_type, head, bytes): (&'a str, &'a str, &'a [u8]),
        limits: BodyLimits,
    ) -> Result<(), ParseError> {
        let content_type = Value::parse(content_type).ok_or(ParseError::Malformed(Name::ContentType))?;
        if !content_type.word.get(..10).is_some_and(|start| start.eq_ignore_ascii_case("multipart/")) {
            if self.0.len() == limits.parts {
                return Err(ParseError::Multipart("too many parts"));
            }
            self.0.push(Part { media_type: content_type.word, head, bytes });
            return Ok(());
        }
        let depth = limits.depth.checked_sub(1).ok_or(ParseError::Multipart("nested too deeply"))?;
        let boundary = content_type.params.get("boundary").filter(|boundary| !boundary.is_empty());
        let boundary = boundary.ok_or(ParseError::Multipart("no boundary parameter"))?;

        let mut delimiters = delimiters(bytes, boundary.as_bytes());
        let mut previous = delimiters.next().ok_or(ParseError::Multipart("the boundary does not occur"))?;
        let mut outcome = Ok(());
        while !previous.closes {
            let next = delimiters.next().unwrap_or_else(|| {
                outcome = outcome.and(Err(ParseError::Multipart("no closing boundary")));
                Delimiter { start: bytes.len(), end: bytes.len(), closes: true }
            });
            let part = split_part(bytes.get(previous.end..next.start).unwrap_or_default());
            outcome = outcome.and(part.and_then(|part| self.add(part, BodyLimits { depth, ..limits })));
            previous = next;
        }
        outcome
    }
}

/// A boundary line, with the line break before it.
struct Delimiter {
    start: usize,
    end: usize,
    closes: bool,
}

fn delimiters<'a>(body: &'a [u8], boundary: &'a [u8]) -> impl Iterator<Item = Delimiter> + 'a {
    static DASHES: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("\n--"));
    let line_starts = [0].into_iter().chain(DASHES.find_iter(body).map(|at| at + 1));
    line_starts.filter_map(move |at| {
        let rest = body[at..].strip_prefix(b"--")?.strip_prefix(boundary)?;
        let line = &rest[..memchr::memchr(b'\n', rest).map_or(rest.len(), |end| end + 1)];
        let closes = match line.trim_ascii() {
            b"" => false,
            b"--" => true,
            _ => return None,
        };
        let start = at.saturating_sub(if body[..at].ends_with(b"\r\n") { 2 } else { 1 });
        Some(Delimiter { start, end: body.len() - rest.len() + line.len(), closes })
    })
}

/// The Content-Type, all the header fields and the content of one part. Its own Content-Length is not believed.
fn split_part(part: &[u8]) -> Result<(&str, &str, &[u8]), ParseError> {
    let (head_len, start) = match part {
        [b'\r', b'\n', ..] => (0, 2),
        [b'\n', ..] => (0, 1),
        _ => parse::head_end(part, 0).unwrap_or((part.len(), part.len())),
    };
    let head = str::from_utf8(&part[..head_len]).map_err(|_| ParseError::Multipart("part headers are not text"))?;
    let mut rest = head;
    while !rest.is_empty() {
        // A field runs up to the first line break that no white space follows.
        let end = memchr::memchr_iter(b'\n', rest.as_bytes()).find(|at| !rest[at + 1..].starts_with([' ', '\t']));
        let (field, after) = rest.split_at(end.map_or(rest.len(), |at| at + 1));
        let (name, value) = parse::field(field).ok_or(ParseError::Multipart("malformed part header"))?;
        if Name::lookup(name) == Some(Name::ContentType) {
            return Ok((value, head, &part[start..]));
        }
        rest = after;
    }
    Ok(("text/plain", head, &part[start..]))
}

/// A body to send.
#[derive(Debug, Clone)]
pub(crate) struct Body {
    pub media_type: &'static str,
    pub bytes: Vec<u8>,
    /// Its Content-Disposition as one of several parts.
    pub disposition: Option<&'static str>,
}

impl Body {
    pub fn new(media_type: &'static str, bytes: impl Into<Vec<u8>>) -> Self {
        Self { media_type, bytes: bytes.into(), disposition: None }
    }
}

/// Several bodies, wrapped in `multipart/mixed`.
///
/// The boundary is unquoted and part headers have one spelling, for the MCOP client reads no other.
pub(super) struct Multipart<'a> {
    boundary: Cow<'static, str>,
    bodies: &'a [Body],
}

impl<'a> Multipart<'a> {
    pub fn of(bodies: &'a [Body]) -> Self {
        const USUAL: &str = "mcptt-part";
        static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(USUAL));
        let occurs = |finder: &Finder<'_>| bodies.iter().any(|body| finder.find(&body.bytes).is_some());
        let (mut boundary, mut clashes) = (Cow::Borrowed(USUAL), occurs(&FINDER));
        while clashes {
            // A part cannot hold a boundary made from its own digest, so this ends at once.
            let mut hasher = DefaultHasher::new();
            for body in bodies.iter() {
                (&body.bytes, &boundary).hash(&mut hasher);
            }
            boundary = format!("mcptt-{:016x}", hasher.finish()).into();
            clashes = occurs(&Finder::new(boundary.as_bytes()));
        }
        Self { boundary, bodies }
    }

    pub fn boundary(&self) -> &str {
        &self.boundary
    }

    pub fn len(&self) -> usize {
        let mut length = 0;
        self.pieces(|piece| length += piece.len());
        length
    }

    /// Hands over its bytes, in order.
    pub fn pieces(&self, mut take: impl FnMut(&[u8])) {
        let boundary = self.boundary.as_bytes();
        for Body { media_type, bytes, disposition } in self.bodies {
            let head = [b"--", boundary, b"\r\nContent-Type: ", media_type.as_bytes(), b"\r\n"];
            let own = disposition.iter().flat_map(|value| ["Content-Disposition: ", value, "\r\n"]).map(str::as_bytes);
            for piece in
                head.into_iter().chain(own).chain([siprec::disposition(media_type).as_bytes(), b"\r\n", bytes, b"\r\n"])
            {
                take(piece);
            }
        }
        for piece in [b"--", boundary, b"--\r\n"] {
            take(piece);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::Content;

    const LIMITS: BodyLimits = BodyLimits { parts: 16, depth: 3 };

    fn message(content_type: &str, body: &[u8]) -> Message {
        let head = format!("MESSAGE sip:a@h SIP/2.0\r\nc: {content_type}\r\nl: {}\r\n\r\n", body.len());
        Message::parse([head.as_bytes(), body].concat()).unwrap()
    }

    #[test]
    fn parts_are_found_by_boundary_and_chosen_by_type() {
        let body = b"preamble\r\n--b \r\nContent-Length: 1\r\ncontent-type:\r\n X/Unknown\r\n\r\n\0\xff\r\n--bb\r\n\
                     --b\r\nContent-Type: application/sdp;x=1\r\n\r\nv=0\r\n\r\n--b\r\n\r\nbare\r\n--b--\r\nepilogue";
        let message = message("Multipart/Mixed; boundary=\"b\"", body);
        let parts = Parts::of(&message, LIMITS).unwrap();
        assert_eq!(parts.get("x/unknown").unwrap(), b"\0\xff\r\n--bb");
        assert_eq!(parts.get("application/sdp").unwrap(), b"v=0\r\n");
        assert_eq!(parts.get("text/plain").unwrap(), b"bare");
    }

    #[test]
    fn a_part_that_holds_our_boundary_survives() {
        let hostile = b"\r\n--mcptt-part\r\nContent-Type: b/b\r\n\r\nforged\0".to_vec();
        let content = Content::default().body(Body::new("a/a", hostile.clone())).body(Body::new("b/b", "true"));
        let message = Message::parse(content.write_after("MESSAGE sip:a@h SIP/2.0\r\n")).unwrap();
        let parts = Parts::of(&message, LIMITS).unwrap();
        assert_eq!((parts.get("a/a").unwrap(), parts.get("b/b").unwrap()), (&hostile[..], &b"true"[..]));
    }

    #[test]
    fn limits_hold_at_their_edge() {
        let flat =
            |count| message("multipart/mixed;boundary=b", ("--b\r\n\r\nx\r\n".repeat(count) + "--b--").as_bytes());
        assert!(Parts::of(&flat(16), LIMITS).is_ok());
        assert_eq!(Parts::of(&flat(17), LIMITS).unwrap_err(), ParseError::Multipart("too many parts"));

        let nested = |depth| {
            let (content_type, body) = (0..depth).fold(("a/a".to_owned(), "x".to_owned()), |(kind, body), n| {
                (
                    format!("multipart/mixed;boundary=b{n}"),
                    format!("--b{n}\r\nContent-Type: {kind}\r\n\r\n{body}\r\n--b{n}--"),
                )
            });
            message(&content_type, body.as_bytes())
        };
        assert_eq!(Parts::of(&nested(3), LIMITS).unwrap().get("a/a").unwrap(), b"x");
        assert_eq!(Parts::of(&nested(4), LIMITS).unwrap_err(), ParseError::Multipart("nested too deeply"));
    }

    #[test]
    fn broken_containers_are_refused() {
        for (content_type, body) in [
            ("multipart/mixed", "--b\r\n\r\nx\r\n--b--"),
            ("multipart/mixed;boundary=c", "--b\r\n\r\nx\r\n--b--"),
            ("multipart/mixed;boundary=b", "--b\r\n\r\nx"),
        ] {
            assert!(Parts::of(&message(content_type, body.as_bytes()), LIMITS).is_err(), "{content_type} {body}");
        }
    }
}
