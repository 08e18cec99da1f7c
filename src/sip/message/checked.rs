//! A message whose mandatory header fields are known to be sound (RFC 3261 §8.1.1, §8.2).

use super::Start;
use super::lexical::Class;
use super::span::Span;
use super::{Address, Content, Message, MessageLimits, Method, Name, ParseError, Via, via};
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

/// A message with the fields that identify its transaction and dialog already read. It is boxed,
/// for it is handed up through every layer.
#[derive(Debug, Clone)]
pub(crate) struct Checked(Box<Keyed>);

#[derive(Debug, Clone)]
struct Keyed {
    message: Message,
    keys: Keys,
}

#[derive(Debug, Clone, Copy)]
struct Keys {
    call_id: Span,
    from_tag: Span,
    to_tag: Span,
    via: (Span, via::Layout),
    /// Empty if the first Contact is absent or is no address.
    target: Span,
    sequence: u32,
    method: Method,
}

impl Checked {
    /// Checks a message; a faulty one is handed back so that it can be answered.
    pub fn new(message: Message) -> Result<Self, Box<(Message, ParseError)>> {
        match Keys::read(&message) {
            Ok(keys) => Ok(Self(Box::new(Keyed { message, keys }))),
            Err(fault) => Err(Box::new((message, fault))),
        }
    }

    /// A response that stands for what a peer has said by other means than SIP.
    pub fn stand_in(code: u16) -> Self {
        let fields = "v: SIP/2.0/UDP h\r\nf: <sip:h>\r\nt: <sip:h>\r\ni: 1\r\nCSeq: 1 INVITE";
        let message = Message::parse(format!("SIP/2.0 {code} Local\r\n{fields}\r\n\r\n")).expect("it is well-formed");
        Self::new(message).expect("it has every mandatory field")
    }

    /// This request as one of another method, to another URI and with other bodies. The header fields of
    /// `content` come before its own.
    pub fn recast(&self, method: Method, uri: &str, content: &Content) -> Result<Self, ParseError> {
        let method = method.as_str();
        let mut head = format!("{method} {uri} SIP/2.0\r\nCSeq: {} {method}\r\n", self.sequence());
        head += content.headers.as_str();
        for (name, value) in self.fields() {
            if !matches!(Name::lookup(name), Some(Name::CSeq | Name::ContentType | Name::ContentLength)) {
                head.extend([name, ": ", value, "\r\n"]);
            }
        }
        let bytes = Content { bodies: content.bodies.clone(), ..Content::default() }.write_after(head.as_str());
        // What it is made of has been held to the limits already.
        match Message::salvage(bytes.into(), MessageLimits { bytes: u32::MAX as usize, fields: usize::MAX })? {
            (message, None) => Self::new(message).map_err(|faulty| faulty.1),
            (_, Some(fault)) => Err(fault),
        }
    }

    pub fn call_id(&self) -> &str {
        self.text(self.0.keys.call_id)
    }

    /// The tag in From, empty if there is none.
    pub fn sender_tag(&self) -> &str {
        self.text(self.0.keys.from_tag)
    }

    /// The tag in To, empty if there is none.
    pub fn recipient_tag(&self) -> &str {
        self.text(self.0.keys.to_tag)
    }

    /// The branch of the top Via, empty if there is none.
    pub fn branch(&self) -> &str {
        self.top_via().branch().unwrap_or_default()
    }

    /// The host and port of the top Via.
    pub(crate) fn sent_by(&self) -> (&str, Option<u16>) {
        let via = self.top_via();
        (via.host(), via.port())
    }

    pub fn top_via(&self) -> Via<'_> {
        let (span, layout) = self.0.keys.via;
        layout.of(self.text(span))
    }

    /// The URI of the first Contact, as a Request-URI.
    pub fn target(&self) -> Option<&str> {
        Some(self.text(self.0.keys.target)).filter(|target| !target.is_empty())
    }

    /// The number in CSeq.
    pub fn sequence(&self) -> u32 {
        self.0.keys.sequence
    }

    /// The method of the request, or of the request that a response answers.
    pub fn method(&self) -> Method {
        self.0.keys.method
    }

    /// The status code of a response, 0 for a request.
    pub fn code(&self) -> u16 {
        self.0.message.code().unwrap_or(0)
    }
}

impl Deref for Checked {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.0.message
    }
}

impl Keys {
    fn read(message: &Message) -> Result<Self, ParseError> {
        if let Some(name) = SINGLE.into_iter().find(|name| message.names.repeats(*name)) {
            return Err(ParseError::Repeated(name));
        }
        let span = |part: Option<&str>| Span::of_optional(part, &message.head);
        let tag = |name: Name| {
            let value = message.header(name).ok_or(ParseError::Missing(name))?;
            Ok(span(Address::parse(value).ok_or(ParseError::Malformed(name))?.tag()))
        };
        let (via, layout) = message.via()?.into_parts();
        let call_id = message.header(Name::CallId).ok_or(ParseError::Missing(Name::CallId))?;
        if call_id.is_empty() || !CALL_ID.spans(call_id) {
            return Err(ParseError::Malformed(Name::CallId));
        }
        let cseq = message.cseq()?;
        let target = message.address(Name::Contact).ok().map(|contact| contact.uri().without_headers());
        let keys = Self {
            call_id: span(Some(call_id)),
            from_tag: tag(Name::From)?,
            to_tag: tag(Name::To)?,
            via: (span(Some(via)), layout),
            target: span(target),
            sequence: cseq.number(),
            method: cseq.method(),
        };
        if let Start::Request { name, .. } = message.start {
            if message.text(name) != cseq.method_name() {
                return Err(ParseError::MethodMismatch);
            }
            check_request_fields(message, usize::from(target.is_some()))?;
        }
        Ok(keys)
    }
}

/// Checks the optional fields that a response repeats or a dialog keeps, but for those already read.
fn check_request_fields(request: &Message, contacts_read: usize) -> Result<(), ParseError> {
    let all = |name: Name, skip: usize, sound: fn(&str) -> bool| {
        request.values(name).skip(skip).all(sound).then_some(()).ok_or(ParseError::Malformed(name))
    };
    all(Name::Via, 1, |via| Via::parse(via).is_some())?;
    all(Name::Contact, contacts_read, |contact| contact == "*" || Address::parse(contact).is_some())?;
    all(Name::RecordRoute, 0, |route| Address::parse(route).is_some())?;
    request.number(Name::Expires)?;
    match request.number(Name::MaxForwards)? {
        Some(256..) => Err(ParseError::Malformed(Name::MaxForwards)),
        _ => Ok(()),
    }
}
