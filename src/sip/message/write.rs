//! Writing header fields, bodies and responses.

use super::body::{Body, Multipart};
use super::status::reason_phrase;
use super::{Name, StatusCode};
use crate::support::{Text, has_byte};
use std::fmt::Display;
use std::sync::Arc;

/// Enough for Content-Type and Content-Length.
const FRAMING_ROOM: usize = 96;

/// Header fields, ready for the wire.
#[derive(Debug, Clone, Default)]
pub(crate) struct Headers(String);

impl Headers {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(String::with_capacity(bytes))
    }

    /// Adds a field. Whatever the value holds, it stays within its line.
    #[inline]
    pub fn push(&mut self, name: Name, value: impl Text) {
        self.push_with(name, |out| value.append_to(out));
    }

    /// Adds a field whose value `write` appends.
    pub fn push_with(&mut self, name: Name, write: impl FnOnce(&mut String)) {
        let start = self.begin(name);
        write(&mut self.0);
        self.end(start);
    }

    #[inline]
    fn begin(&mut self, name: Name) -> usize {
        self.0.reserve(96);
        (name.as_str(), ": ").append_to(&mut self.0);
        self.0.len()
    }

    fn end(&mut self, start: usize) {
        if has_byte(&self.0.as_bytes()[start..], |byte| (byte == b'\r') | (byte == b'\n')) {
            let value = self.0.split_off(start).replace(['\r', '\n'], " ");
            self.0.push_str(&value);
        }
        self.0.push_str("\r\n");
    }

    /// The value of the first field with this name.
    pub fn get(&self, name: Name) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name.as_str())?.strip_prefix(": "))
    }

    pub fn extend(&mut self, more: &Self) {
        self.0.push_str(&more.0);
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// What an upper layer puts in a message: its own header fields, and any bodies.
#[derive(Debug, Clone, Default)]
pub(crate) struct Content {
    pub headers: Headers,
    pub bodies: Vec<Body>,
}

impl Content {
    pub fn header(mut self, name: Name, value: impl Text) -> Self {
        self.headers.push(name, value);
        self
    }

    pub fn body(mut self, body: Body) -> Self {
        self.bodies.push(body);
        self
    }

    /// The first body of this media type.
    pub fn find(&self, media_type: &str) -> Option<&[u8]> {
        self.bodies.iter().find(|body| body.media_type == media_type).map(|body| &body.bytes[..])
    }

    /// Writes `head`, then the content to the end of the message. A lone body goes unwrapped.
    pub fn write_after(&self, head: impl Text) -> Vec<u8> {
        let multipart = (self.bodies.len() > 1).then(|| Multipart::of(&self.bodies));
        let lone = self.bodies.first().filter(|_| multipart.is_none());
        let length = multipart.as_ref().map_or(lone.map_or(0, |body| body.bytes.len()), Multipart::len);
        let mut out = String::with_capacity(head.room() + self.headers.0.len() + FRAMING_ROOM + length);
        (head, &self.headers.0).append_to(&mut out);
        if let Some(multipart) = &multipart {
            ("Content-Type: multipart/mixed;boundary=", multipart.boundary(), "\r\n").append_to(&mut out);
        }
        if let Some(body) = &lone {
            ("Content-Type: ", body.media_type, "\r\n", super::siprec::disposition(body.media_type))
                .append_to(&mut out);
        }
        ("Content-Length: ", length, "\r\n\r\n").append_to(&mut out);
        let mut out = out.into_bytes();
        if let Some(body) = &lone {
            out.extend_from_slice(&body.bytes);
        }
        if let Some(multipart) = &multipart {
            multipart.pieces(|piece| out.extend_from_slice(piece));
        }
        out
    }
}

/// A response, less the header fields that it repeats from its request.
#[derive(Debug, Clone)]
pub(crate) struct Reply {
    pub code: u16,
    /// Follows the reason phrase, to name the problem (RFC 3261 §21.4.1).
    detail: Option<Box<str>>,
    /// The number by which its warning is counted.
    pub warning: Option<u16>,
    pub content: Content,
}

impl Reply {
    pub fn new(status: StatusCode) -> Self {
        Self::with(status, Content::default())
    }

    pub fn ok() -> Self {
        Self::new(StatusCode::OK)
    }

    /// TS 24.379 answers a lack of resources with 500, not 503, which would make a proxy shun the server.
    pub fn overloaded() -> Self {
        Self::new(StatusCode::ServerInternalError).header(Name::RetryAfter, 5)
    }

    pub fn with(status: StatusCode, content: Content) -> Self {
        Self { code: status.code(), detail: None, warning: None, content }
    }

    pub fn header(mut self, name: Name, value: impl Text) -> Self {
        self.content.headers.push(name, value);
        self
    }

    pub fn warning(self, number: u16, value: impl Text) -> Self {
        Self { warning: Some(number), ..self.header(Name::Warning, value) }
    }

    /// Adds to the reason phrase, keeping to the characters that its grammar allows.
    pub fn detail(mut self, detail: impl Display) -> Self {
        let allowed = |c: &char| c.is_ascii_alphanumeric() || " -_.!~*'();/?:@&=+$,".contains(*c);
        self.detail = Some(detail.to_string().chars().filter(allowed).take(160).collect());
        self
    }

    /// Replies in a row often have the same header fields, and then share those of `last`.
    pub fn keep(&self, last: &mut Arc<str>) -> KeptReply {
        match self.content.headers.as_str() {
            _ if self.detail.is_some() || !self.content.bodies.is_empty() => KeptReply::Other(Box::new(self.clone())),
            "" => KeptReply::Plain(self.code, Arc::default()),
            fields => {
                if *fields != **last {
                    *last = fields.into();
                }
                KeptReply::Plain(self.code, last.clone())
            }
        }
    }

    /// The whole response, with `repeated` as its first header fields.
    pub fn write(&self, repeated: impl Text) -> Vec<u8> {
        let detail = self.detail.as_ref().map(|detail| (" (", detail, ")"));
        self.content.write_after((("SIP/2.0 ", self.code, " ", reason_phrase(self.code), detail), "\r\n", repeated))
    }
}

/// A reply in as little memory as will do, for there may be millions.
#[derive(Debug)]
pub(crate) enum KeptReply {
    /// Its status code and its header fields.
    Plain(u16, Arc<str>),
    Other(Box<Reply>),
}

impl KeptReply {
    pub fn to_reply(&self) -> Reply {
        match self {
            Self::Plain(code, fields) => {
                Reply::with((*code).into(), Content { headers: Headers(fields.to_string()), bodies: Vec::new() })
            }
            Self::Other(reply) => Reply::clone(reply),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::Message;

    #[test]
    fn a_kept_reply_is_its_own_whatever_was_kept_before() {
        let replies = ["a", "a", "b", "a"].map(|tag| Reply::ok().header(Name::SipETag, tag));
        let (replies, mut last) =
            ([&replies[..], &[Reply::ok(), Reply::overloaded().detail("c")]].concat(), Arc::default());
        let kept: Vec<KeptReply> = replies.iter().map(|reply| reply.keep(&mut last)).collect();
        assert!(replies.iter().zip(&kept).all(|(reply, kept)| reply.write("") == kept.to_reply().write("")));
        assert!(matches!(&kept[..], [KeptReply::Plain(_, a), KeptReply::Plain(_, b), ..] if Arc::ptr_eq(a, b)));
    }

    #[test]
    fn text_cannot_leave_its_line() {
        let reply = Reply::new(StatusCode::BadRequest).detail("a\r\nVia: <b>").header(Name::Warning, "c\r\n\r\nd");
        let message = Message::parse(reply.write("")).unwrap();
        assert_eq!(message.start_line(), "SIP/2.0 400 Bad Request (aVia: b)");
        assert_eq!(message.fields().collect::<Vec<_>>(), [("Warning", "c    d"), ("Content-Length", "0")]);
    }
}
