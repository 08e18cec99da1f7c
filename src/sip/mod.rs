//! SIP syntax (RFC 3261 §7, §19, §25): messages, URIs, header values, multipart bodies and SDP.
//!
//! A [`Message`] keeps the bytes that it was read from and an index of its header fields. Header
//! values are parsed when they are asked for, into views that borrow from the message.
//!
//! ```
//! use mcptt::sip::{Message, Method, Name};
//!
//! let message = Message::parse(
//!     "OPTIONS sip:mcptt@example.org SIP/2.0\r\n\
//!      v: SIP/2.0/UDP [2001:db8::1]:5062;branch=z9hG4bK1\r\n\
//!      From: \"Control, north\" <sip:alice@example.org>;tag=1\r\n\
//!      To: <sip:mcptt@example.org>\r\n\
//!      Call-ID: 1\r\n\
//!      CSeq: 7 OPTIONS\r\n\r\n",
//! )?;
//! assert_eq!(message.method(), Some(Method::Options));
//! assert_eq!(message.via()?.port(), Some(5062));
//! assert_eq!(message.address(Name::From)?.uri().user(), Some("alice"));
//! # Ok::<(), mcptt::sip::ParseError>(())
//! ```

mod address;
mod body;
mod checked;
mod convert;
mod error;
mod framing;
mod lexical;
mod message;
mod method;
mod name;
mod parse;
pub(crate) mod sdp;
mod span;
mod status;
mod uri;
mod value;
mod via;
mod write;

pub use address::Address;
pub use error::ParseError;
pub use lexical::Params;
pub use message::Message;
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
