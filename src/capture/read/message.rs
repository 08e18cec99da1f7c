//! One SIP message in a capture, sound or not.

use super::hop::{Hop, Moment};
use crate::sip::{Checked, Message, MessageLimits, Method, Name, ParseError};
use crate::support::recent::{Digest, digest};
use bytes::Bytes;

#[derive(Debug)]
pub(crate) struct Captured {
    /// The packet that completed it.
    pub at: Moment,
    pub hop: Hop,
    pub bytes: Bytes,
    /// The same for a retransmission.
    pub(in crate::capture) fingerprint: Digest,
    /// A faulty message comes with as much of it as could be read.
    parsed: Result<Checked, (Option<Message>, ParseError)>,
}

/// What identifies a message's transaction and dialog. A part that cannot be found is empty.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Keys<'a> {
    pub call_id: &'a str,
    pub from_tag: &'a str,
    pub to_tag: &'a str,
    pub branch: &'a str,
    pub sequence: Option<u32>,
    /// Of the request, or of the request that is answered.
    pub method: &'a str,
    pub status: Option<u16>,
}

impl Captured {
    /// Applies the checks that the server applies, with its default limits.
    pub fn new(at: Moment, hop: Hop, bytes: Bytes) -> Self {
        let parsed = match Message::salvage(bytes.clone(), MessageLimits::default()) {
            Err(fault) => Err((None, fault)),
            Ok((message, Some(fault))) => Err((Some(message), fault)),
            Ok((message, None)) if hop.transport.is_reliable() && message.header(Name::ContentLength).is_none() => {
                Err((Some(message), ParseError::Missing(Name::ContentLength)))
            }
            Ok((message, None)) => {
                Checked::new(message).map_err(|faulty| *faulty).map_err(|(message, fault)| (Some(message), fault))
            }
        };
        Self { at, hop, fingerprint: digest((hop, &bytes)), bytes, parsed }
    }

    pub fn message(&self) -> Option<&Message> {
        self.parsed.as_ref().map_or_else(|(message, _)| message.as_ref(), |checked| Some(&**checked))
    }

    pub fn fault(&self) -> Option<ParseError> {
        self.parsed.as_ref().err().map(|(_, fault)| *fault)
    }

    pub fn keys(&self) -> Keys<'_> {
        let Some(message) = self.message() else { return Keys::default() };
        let header = |name: Name| message.header(name).unwrap_or_default();
        if let Ok(checked) = &self.parsed
            && checked.method() != Method::Unknown
        {
            return Keys {
                call_id: checked.call_id(),
                from_tag: checked.sender_tag(),
                to_tag: checked.recipient_tag(),
                branch: checked.branch(),
                sequence: Some(checked.sequence()),
                method: checked.method().as_str(),
                status: message.code(),
            };
        }
        let (number, answered) = header(Name::CSeq).split_once([' ', '\t']).unwrap_or_default();
        let status = message.code();
        let method = match status {
            Some(_) => answered.trim_ascii(),
            None => message.start_line().split(' ').next().unwrap_or_default(),
        };
        let (from_tag, to_tag) = (param(header(Name::From), "tag"), param(header(Name::To), "tag"));
        let branch = param(header(Name::Via), "branch");
        Keys { call_id: header(Name::CallId), from_tag, to_tag, branch, sequence: number.parse().ok(), method, status }
    }
}

impl Keys<'_> {
    /// Whether it is a request that is neither in a dialog nor part of another's transaction.
    pub fn is_initial(&self) -> bool {
        self.status.is_none() && self.to_tag.is_empty() && !matches!(self.method, "ACK" | "CANCEL")
    }
}

/// A parameter of a header value that need not follow the grammar.
fn param<'a>(value: &'a str, name: &str) -> &'a str {
    let mut params = value.split([';', ',']).filter_map(|param| param.split_once('='));
    params.find(|(key, _)| key.trim_ascii().eq_ignore_ascii_case(name)).map_or("", |(_, value)| value.trim_ascii())
}
