//! SIP syntax (RFC 3261 §7, §19, §25): messages, URIs, header values, multipart bodies and SDP.

mod address;
mod body;
mod checked;
mod convert;
pub(crate) mod digest;
mod error;
mod framing;
mod lexical;
mod method;
mod name;
mod parse;
pub(crate) mod refer;
pub(crate) mod sdp;
pub(crate) mod siprec;
mod span;
mod status;
mod uri;
mod value;
mod via;
mod write;

pub use address::Address;
pub use error::ParseError;
pub use lexical::Params;
pub use method::Method;
pub use name::Name;
pub use rsip::StatusCode;
pub use uri::{Scheme, Uri};
pub use value::CSeq;
pub use via::Via;

pub(crate) use body::{Body, BodyLimits, Parts};
pub(crate) use checked::Checked;
pub(crate) use framing::{Frame, Framer};
pub(crate) use lexical::number;
pub(crate) use parse::MessageLimits;
pub(crate) use uri::ip_literal;
pub(crate) use value::Value;
pub(crate) use write::{Content, Headers, KeptReply, Reply};

use bytes::Bytes;
use bytestring::ByteString;
use lexical::list;
use name::Names;
use span::Span;
use std::fmt;

/// A SIP message that shares the bytes it was read from.
#[derive(Clone)]
pub struct Message {
    /// The start line and the header fields, unfolded.
    head: ByteString,
    start: Start,
    fields: Vec<Field>,
    names: Names,
    body: Bytes,
}

#[derive(Debug, Clone, Copy)]
enum Start {
    /// `layout` is absent if the URI is malformed.
    Request {
        method: Method,
        name: Span,
        uri: Span,
        layout: Option<uri::Layout>,
    },
    Response {
        code: u16,
        reason: Span,
    },
}

#[derive(Debug, Clone, Copy)]
struct Field {
    pub known: Option<Name>,
    pub name: Span,
    pub value: Span,
}

impl Message {
    /// Reads one datagram, or one message cut from a stream, of up to 1 MiB and 256 header fields.
    ///
    /// This checks the start line and the framing. Header values are checked as they are read.
    pub fn parse(bytes: impl Into<Bytes>) -> Result<Self, ParseError> {
        match parse::read(bytes.into(), MessageLimits::default())? {
            (message, None) => Ok(message),
            (_, Some(fault)) => Err(fault),
        }
    }

    /// Like [`parse`](Self::parse), but keeps what it can of a faulty message so that it can be
    /// answered.
    pub(crate) fn salvage(bytes: Bytes, limits: MessageLimits) -> Result<(Self, Option<ParseError>), ParseError> {
        parse::read(bytes, limits)
    }

    /// The method, if this is a request.
    pub fn method(&self) -> Option<Method> {
        match self.start {
            Start::Request { method, .. } => Some(method),
            Start::Response { .. } => None,
        }
    }

    /// The Request-URI, if this is a request.
    pub fn request_uri(&self) -> Option<Uri<'_>> {
        match self.start {
            Start::Request { uri, layout, .. } => Some(layout?.of(self.text(uri))),
            Start::Response { .. } => None,
        }
    }

    /// The status, if this is a response.
    pub fn status(&self) -> Option<StatusCode> {
        self.code().map(StatusCode::from)
    }

    /// The request line or status line.
    pub fn start_line(&self) -> &str {
        self.head.lines().next().unwrap_or_default()
    }

    /// Every header field in order: the name as it is written, and the value.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|field| (self.text(field.name), self.text(field.value)))
    }

    /// The whole value of the first header field with this name.
    pub fn header(&self, name: Name) -> Option<&str> {
        self.headers(name).next()
    }

    /// The values of a header that is a comma-separated list, from all its fields, in order.
    pub fn values(&self, name: Name) -> impl Iterator<Item = &str> {
        self.headers(name).flat_map(list)
    }

    /// The top Via.
    pub fn via(&self) -> Result<Via<'_>, ParseError> {
        Via::parse(self.top(Name::Via)?).ok_or(ParseError::Malformed(Name::Via))
    }

    /// The first value of From, To, Contact or another header that holds addresses.
    pub fn address(&self, name: Name) -> Result<Address<'_>, ParseError> {
        Address::parse(self.top(name)?).ok_or(ParseError::Malformed(name))
    }

    /// The CSeq.
    pub fn cseq(&self) -> Result<CSeq<'_>, ParseError> {
        self.optional(Name::CSeq, CSeq::parse)?.ok_or(ParseError::Missing(Name::CSeq))
    }

    /// The body, byte for byte.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    pub(crate) fn head_len(&self) -> usize {
        self.head.len()
    }

    /// The message as it goes on the wire.
    pub fn to_bytes(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(self.head.len() + self.body.len() + 4);
        for line in self.head.lines().chain([""]) {
            bytes.extend_from_slice(line.as_bytes());
            bytes.extend_from_slice(b"\r\n");
        }
        bytes.extend_from_slice(&self.body);
        bytes.into()
    }

    pub(crate) fn code(&self) -> Option<u16> {
        match self.start {
            Start::Request { .. } => None,
            Start::Response { code, .. } => Some(code),
        }
    }

    /// The whole value of each header field with this name.
    pub(crate) fn headers(&self, name: Name) -> impl Iterator<Item = &str> {
        let fields = if self.names.has(name) { &self.fields[..] } else { &[] };
        let named = fields.iter().filter(move |field| field.known == Some(name));
        named.map(|field| self.text(field.value))
    }

    /// Whether a list of tokens, such as Supported or Allow, holds this one.
    pub(crate) fn lists(&self, name: Name, token: &str) -> bool {
        self.values(name).any(|value| value.eq_ignore_ascii_case(token))
    }

    /// A header that is a word with parameters.
    pub(crate) fn value(&self, name: Name) -> Result<Option<Value<'_>>, ParseError> {
        self.optional(name, Value::parse)
    }

    /// A header that is a number.
    pub(crate) fn number(&self, name: Name) -> Result<Option<u32>, ParseError> {
        self.optional(name, number)
    }

    fn text(&self, span: Span) -> &str {
        span.within(&self.head)
    }

    /// The first value of a header that is a list.
    fn top(&self, name: Name) -> Result<&str, ParseError> {
        self.header(name).and_then(|header| list(header).next()).ok_or(ParseError::Missing(name))
    }

    fn optional<'a, T>(&'a self, name: Name, parse: fn(&'a str) -> Option<T>) -> Result<Option<T>, ParseError> {
        self.header(name).map(|value| parse(value).ok_or(ParseError::Malformed(name))).transpose()
    }
}

/// Shows the start line alone: header fields and bodies can hold credentials.
impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Message").field(&self.start_line()).finish()
    }
}
