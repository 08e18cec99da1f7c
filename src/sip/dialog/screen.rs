//! The checks that a UAS makes of every request (RFC 3261 §8.2), and its answer to OPTIONS (§11).

use crate::sip::transaction::Incoming;
use crate::sip::{Checked, Method, Name, ParseError, Reply, Scheme, StatusCode, Value, sdp, siprec};
use crate::support::Text;
use std::borrow::Cow;

const ALLOW: &str =
    "INVITE, ACK, CANCEL, BYE, UPDATE, PRACK, INFO, OPTIONS, MESSAGE, REGISTER, PUBLISH, SUBSCRIBE, NOTIFY, REFER";

/// What the application adds to the abilities of the stack.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Capabilities {
    /// Body types, beside SDP and multipart.
    pub media_types: &'static [&'static str],
    /// Option tags to advertise in sessions, as a header value.
    pub advertised: &'static str,
    /// Every option tag that a peer may require, beside `timer` and `100rel`.
    pub options: &'static [&'static str],
    /// Event packages, as a header value.
    pub events: &'static str,
    /// The one Info Package that is received (RFC 6086).
    pub info_package: &'static str,
    pub serves_refer: bool,
}

/// A refusal by the stack, and the reason to log.
#[derive(Debug)]
pub(in crate::sip) struct Declined {
    pub reply: Reply,
    pub reason: Cow<'static, str>,
}

impl Declined {
    pub fn new(status: StatusCode, reason: &'static str) -> Self {
        Self { reply: Reply::new(status), reason: reason.into() }
    }

    pub fn header(self, name: Name, value: impl Text) -> Self {
        Self { reply: self.reply.header(name, value), ..self }
    }

    pub fn no_dialog() -> Self {
        Self::new(StatusCode::CallTransactionDoesNotExist, "no such dialog or transaction")
    }

    pub fn standby() -> Self {
        Self::new(StatusCode::ServiceUnavailable, "the server is a standby")
    }

    pub fn draining() -> Self {
        Self::new(StatusCode::ServiceUnavailable, "the server is shutting down")
    }

    pub fn out_of_order() -> Self {
        Self::new(StatusCode::ServerInternalError, "CSeq is out of order")
    }
}

impl From<ParseError> for Declined {
    fn from(fault: ParseError) -> Self {
        Self { reply: Reply::new(StatusCode::BadRequest).detail(fault), reason: fault.to_string().into() }
    }
}

impl Capabilities {
    /// The checks, in the order of the clause.
    pub(in crate::sip) fn screen(&self, request: &Incoming) -> Result<(), Declined> {
        let message = &request.message;
        match message.method() {
            Method::Unknown => return Err(Declined::new(StatusCode::NotImplemented, "unknown method")),
            Method::Refer if !self.serves_refer => {
                return Err(Declined::new(StatusCode::MethodNotAllowed, "REFER is not served")
                    .header(Name::Allow, self.allow()));
            }
            Method::Cancel => return Err(Declined::no_dialog()),
            _ => {}
        }
        if message.request_uri().is_none_or(|uri| uri.scheme() == Scheme::Other) {
            return Err(Declined::new(StatusCode::UnsupportedUriScheme, "unknown scheme in the Request-URI"));
        }
        if request.merged {
            return Err(Declined::new(StatusCode::LoopDetected, "the request has already arrived by another way"));
        }
        self.screen_options(message)?;
        self.screen_content(message)
    }

    pub(super) fn allow(&self) -> &'static str {
        if self.serves_refer { ALLOW } else { ALLOW.trim_end_matches(", REFER") }
    }

    pub(in crate::sip) fn options_reply(&self) -> Reply {
        Reply::ok()
            .header(Name::Allow, self.allow())
            .header(Name::AllowEvents, self.events)
            .header(Name::Accept, self.accept())
            .header(Name::AcceptEncoding, "identity")
            .header(Name::Supported, format_args!("timer, 100rel, {}", self.options.join(", ")))
    }

    /// §8.2.2.3
    fn screen_options(&self, request: &Checked) -> Result<(), Declined> {
        let known =
            |tag: &str| ["timer", "100rel", ""].iter().chain(self.options).any(|known| known.eq_ignore_ascii_case(tag));
        let unknown: Vec<&str> =
            request.values(Name::Require).filter(|tag| !known(tag) && !is_recorders(request, tag)).collect();
        if unknown.is_empty() {
            return Ok(());
        }
        Err(Declined::new(StatusCode::BadExtension, "it requires an unknown extension")
            .header(Name::Unsupported, unknown.join(", ")))
    }

    /// §8.2.3, and §20.1: our answer to an INVITE is SDP.
    fn screen_content(&self, request: &Checked) -> Result<(), Declined> {
        let optional = || {
            request
                .value(Name::ContentDisposition)
                .ok()
                .flatten()
                .is_some_and(|d| d.params.get("handling") == Some("optional"))
        };
        if !request.body().is_empty() && !optional() {
            let content_type = request.value(Name::ContentType)?.ok_or(ParseError::Missing(Name::ContentType))?;
            if !self.media_types().any(|known| content_type.is(known)) && !is_recorders(request, content_type.word) {
                return Err(Declined::new(StatusCode::UnsupportedMediaType, "unknown body type")
                    .header(Name::Accept, self.accept()));
            }
            if request.values(Name::ContentEncoding).any(|encoding| !encoding.eq_ignore_ascii_case("identity")) {
                return Err(Declined::new(StatusCode::UnsupportedMediaType, "the body is encoded")
                    .header(Name::AcceptEncoding, "identity"));
            }
        }
        if request.method() == Method::Invite && !accepts(request, sdp::MEDIA_TYPE) {
            return Err(Declined::new(StatusCode::NotAcceptable, "Accept rules out SDP"));
        }
        Ok(())
    }

    fn media_types(&self) -> impl Iterator<Item = &'static str> {
        ["multipart/mixed", sdp::MEDIA_TYPE].into_iter().chain(self.media_types.iter().copied())
    }

    fn accept(&self) -> String {
        self.media_types().collect::<Vec<_>>().join(", ")
    }
}

/// Whether an option tag or a body type is one that a recorder uses in its session with us. We are no recorder
/// ourselves, so outside a dialog they are refused (RFC 7866 §6.1.1).
fn is_recorders(request: &Checked, word: &str) -> bool {
    let mut known = siprec::REQUEST_TYPES.into_iter().chain([siprec::OPTION]);
    !request.recipient_tag().is_empty() && known.any(|known| known.eq_ignore_ascii_case(word))
}

/// Whether the sender takes this `application/` type in return. With no Accept, it does.
pub(crate) fn accepts(request: &Checked, media_type: &str) -> bool {
    let covers = |range: Value<'_>| range.is(media_type) || range.is("application/*") || range.is("*/*");
    request.header(Name::Accept).is_none() || request.values(Name::Accept).filter_map(Value::parse).any(covers)
}
