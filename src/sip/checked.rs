//! A message whose mandatory header fields are known to be sound (RFC 3261 §8.1.1, §8.2).

use super::lexical::Class;
use super::message::{Span, Start};
use super::{Address, Message, Method, Name, ParseError, Via};
use std::ops::Deref;

static CALL_ID: Class = Class::alphanumeric_and(b"-.!%*_+`'~()<>:\\\"/[]?{}@=#$&^|");

/// Header fields that decide how a message is handled, and so must not be ambiguous.
const SINGLE: [Name; 8] = [
    Name::From,
    Name::To,
    Name::CallId,
    Name::CSeq,
    Name::MaxForwards,
    Name::ContentType,
    Name::Expires,
    Name::SipIfMatch,
];

/// A message with the fields that identify its transaction and dialog already read.
#[derive(Debug, Clone)]
pub(crate) struct Checked {
    message: Message,
    keys: Keys,
}

#[derive(Debug, Clone, Copy)]
struct Keys {
    call_id: Span,
    from_tag: Span,
    to_tag: Span,
    branch: Span,
    via_host: Span,
    via_port: Option<u16>,
    sequence: u32,
    method: Method,
}

impl Checked {
    /// Checks a message; a faulty one is handed back so that it can be answered.
    pub fn new(message: Message) -> Result<Self, Box<(Message, ParseError)>> {
        match Keys::read(&message) {
            Ok(keys) => Ok(Self { message, keys }),
            Err(fault) => Err(Box::new((message, fault))),
        }
    }

    pub fn call_id(&self) -> &str {
        self.text(self.keys.call_id)
    }

    /// The tag in From, empty if there is none.
    pub fn sender_tag(&self) -> &str {
        self.text(self.keys.from_tag)
    }

    /// The tag in To, empty if there is none.
    pub fn recipient_tag(&self) -> &str {
        self.text(self.keys.to_tag)
    }

    /// The branch of the top Via, empty if there is none.
    pub fn branch(&self) -> &str {
        self.text(self.keys.branch)
    }

    /// The host and port of the top Via.
    pub fn sent_by(&self) -> (&str, Option<u16>) {
        (self.text(self.keys.via_host), self.keys.via_port)
    }

    /// The number in CSeq.
    pub fn sequence(&self) -> u32 {
        self.keys.sequence
    }

    /// The method of the request, or of the request that a response answers.
    pub fn method(&self) -> Method {
        self.keys.method
    }

    /// The status code of a response, 0 for a request.
    pub fn code(&self) -> u16 {
        self.message.code().unwrap_or(0)
    }
}

impl Deref for Checked {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

impl Keys {
    fn read(message: &Message) -> Result<Self, ParseError> {
        if let Some(name) = SINGLE.into_iter().find(|name| message.names.repeats(*name)) {
            return Err(ParseError::Repeated(name));
        }
        let span = |part: Option<&str>| {
            part.filter(|part| !part.is_empty()).map_or(Span::default(), |part| Span::of(part, &message.head))
        };
        let tag = |name: Name| {
            let value = message.header(name).ok_or(ParseError::Missing(name))?;
            Ok(span(Address::parse(value).ok_or(ParseError::Malformed(name))?.tag()))
        };
        let via = message.via()?;
        let call_id = message.header(Name::CallId).ok_or(ParseError::Missing(Name::CallId))?;
        if call_id.is_empty() || !CALL_ID.spans(call_id) {
            return Err(ParseError::Malformed(Name::CallId));
        }
        let cseq = message.cseq()?;
        let keys = Self {
            call_id: span(Some(call_id)),
            from_tag: tag(Name::From)?,
            to_tag: tag(Name::To)?,
            branch: span(via.branch()),
            via_host: span(Some(via.host())),
            via_port: via.port(),
            sequence: cseq.number(),
            method: cseq.method(),
        };
        if let Start::Request { name, .. } = message.start {
            if message.text(name) != cseq.method_name() {
                return Err(ParseError::MethodMismatch);
            }
            check_request_fields(message)?;
        }
        Ok(keys)
    }
}

/// Checks the optional fields that a response repeats or a dialog keeps.
fn check_request_fields(request: &Message) -> Result<(), ParseError> {
    let all = |name: Name, skip: usize, sound: fn(&str) -> bool| {
        request.values(name).skip(skip).all(sound).then_some(()).ok_or(ParseError::Malformed(name))
    };
    all(Name::Via, 1, |via| Via::parse(via).is_some())?;
    all(Name::Contact, 0, |contact| contact == "*" || Address::parse(contact).is_some())?;
    all(Name::RecordRoute, 0, |route| Address::parse(route).is_some())?;
    request.number(Name::Expires)?;
    match request.number(Name::MaxForwards)? {
        Some(256..) => Err(ParseError::Malformed(Name::MaxForwards)),
        _ => Ok(()),
    }
}
