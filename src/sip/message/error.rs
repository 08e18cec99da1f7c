//! Why a message could not be read.

use super::Name;

/// A fault in the syntax of a message.
///
/// Its text never quotes the peer, so it is safe in a reason phrase and in a log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// The first line is neither a request line nor a status line.
    #[error("malformed start line")]
    StartLine,
    /// The protocol version is not `SIP/2.0`.
    #[error("the SIP version is not 2.0")]
    Version,
    /// A URI, or the Request-URI of a message, breaks the grammar.
    #[error("malformed URI")]
    Uri,
    /// The header field with this number, counted from 1, is not `name: value`.
    #[error("header field {0} is malformed")]
    Field(usize),
    /// No empty line follows the header fields.
    #[error("no empty line after the header fields")]
    Unterminated,
    /// A header field that is needed is absent.
    #[error("missing {0}")]
    Missing(Name),
    /// The value of a header field breaks its grammar.
    #[error("malformed {0}")]
    Malformed(Name),
    /// A header field that may occur once is repeated.
    #[error("more than one {0}")]
    Repeated(Name),
    /// The method in CSeq is not the method of the request.
    #[error("the CSeq method differs from the request line")]
    MethodMismatch,
    /// The body is shorter than Content-Length says.
    #[error("the body is shorter than Content-Length")]
    Truncated,
    /// The message has more bytes than this limit.
    #[error("more than {0} bytes")]
    TooLarge(usize),
    /// The message has more header fields than this limit.
    #[error("more than {0} header fields")]
    TooManyFields(usize),
    /// A multipart body is broken or past a limit.
    #[error("multipart body: {0}")]
    Multipart(&'static str),
    /// A session description is broken.
    #[error("SDP: {0}")]
    Sdp(&'static str),
    /// The message is valid, but `rsip` has no way to hold this part of it.
    #[error("rsip cannot represent the {0}")]
    Unrepresentable(&'static str),
}
