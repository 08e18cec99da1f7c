//! SIP (RFC 3261), with no MCPTT in it: messages, and beneath the surface their transactions and dialogs.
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

pub(crate) mod dialog;
pub(crate) mod flow;
mod message;
mod stack;
pub(crate) mod transaction;

pub use message::{Address, CSeq, Message, Method, Name, Params, ParseError, Scheme, StatusCode, Uri, Via};

pub(crate) use message::{
    Body, BodyLimits, Checked, Content, Frame, Framer, Headers, KeptReply, MessageLimits, Parts, Reply, Value, digest,
    ip_literal, number, refer, sdp, siprec,
};
pub(crate) use stack::{Settings, Stack};
