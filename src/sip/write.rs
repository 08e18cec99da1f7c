//! Writing header fields, bodies and responses.

use super::body::{Body, multipart};
use super::status::reason_phrase;
use super::{Name, StatusCode};
use std::borrow::Cow;
use std::fmt::{Display, Write};

/// Header fields, ready for the wire.
#[derive(Debug, Clone, Default)]
pub(crate) struct Headers(String);

impl Headers {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(String::with_capacity(bytes))
    }

    /// Adds a field. Whatever the value holds, it stays within its line.
    pub fn push(&mut self, name: Name, value: impl Display) {
        self.push_with(name, |out| {
            let _ = write!(out, "{value}");
        });
    }

    /// Adds a field whose value `write` appends.
    pub fn push_with(&mut self, name: Name, write: impl FnOnce(&mut String)) {
        self.0.push_str(name.as_str());
        self.0.push_str(": ");
        let start = self.0.len();
        write(&mut self.0);
        if memchr::memchr2(b'\r', b'\n', &self.0.as_bytes()[start..]).is_some() {
            let value = self.0.split_off(start).replace(['\r', '\n'], " ");
            self.0.push_str(&value);
        }
        self.0.push_str("\r\n");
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
    pub fn header(mut self, name: Name, value: impl Display) -> Self {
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
    pub fn write_after(&self, head: &[&str]) -> Vec<u8> {
        let mut framing = Headers::with_capacity(96);
        let body: Cow<'_, [u8]> = match &self.bodies[..] {
            [] => Cow::Borrowed(&[]),
            [body] => {
                framing.push(Name::ContentType, body.media_type);
                Cow::Borrowed(&body.bytes)
            }
            bodies => {
                let (boundary, bytes) = multipart(bodies);
                framing.push(Name::ContentType, format_args!("multipart/mixed;boundary={boundary}"));
                Cow::Owned(bytes)
            }
        };
        framing.push(Name::ContentLength, body.len());
        let rest = [self.headers.as_str(), framing.as_str(), "\r\n"];
        let text = || head.iter().chain(&rest);
        let mut out = Vec::with_capacity(text().map(|piece| piece.len()).sum::<usize>() + body.len());
        text().for_each(|piece| out.extend_from_slice(piece.as_bytes()));
        out.extend_from_slice(&body);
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

    pub fn with(status: StatusCode, content: Content) -> Self {
        Self { code: status.code(), detail: None, warning: None, content }
    }

    pub fn header(mut self, name: Name, value: impl Display) -> Self {
        self.content.headers.push(name, value);
        self
    }

    pub fn warning(self, number: u16, value: impl Display) -> Self {
        Self { warning: Some(number), ..self.header(Name::Warning, value) }
    }

    /// Adds to the reason phrase, keeping to the characters that its grammar allows.
    pub fn detail(mut self, detail: impl Display) -> Self {
        let allowed = |c: &char| c.is_ascii_alphanumeric() || " -_.!~*'();/?:@&=+$,".contains(*c);
        self.detail = Some(detail.to_string().chars().filter(allowed).take(160).collect());
        self
    }

    /// The whole response, with `repeated` as its first header fields.
    pub fn write(&self, repeated: &[&str]) -> Vec<u8> {
        let (code, phrase) = (self.code, reason_phrase(self.code));
        let status_line = match &self.detail {
            Some(detail) => format!("SIP/2.0 {code} {phrase} ({detail})\r\n"),
            None => format!("SIP/2.0 {code} {phrase}\r\n"),
        };
        self.content.write_after(&[&[&status_line[..]], repeated].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::Message;

    #[test]
    fn text_cannot_leave_its_line() {
        let reply = Reply::new(StatusCode::BadRequest).detail("a\r\nVia: <b>").header(Name::Warning, "c\r\n\r\nd");
        let message = Message::parse(reply.write(&[])).unwrap();
        assert_eq!(message.start_line(), "SIP/2.0 400 Bad Request (aVia: b)");
        assert_eq!(message.fields().collect::<Vec<_>>(), [("Warning", "c    d"), ("Content-Length", "0")]);
    }
}
