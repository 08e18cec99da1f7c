//! A SIP stack and application server for Mission Critical Push To Talk (3GPP TS 24.379).
//!
//! [`Server`] runs the service on real sockets. It is a thin shell around [`Core`], which does no
//! I/O and can be driven by a test, or by any other event loop:
//!
//! ```
//! use mcptt::{Config, Core, Flow, Output, Transport};
//! use std::time::{Instant, SystemTime};
//!
//! let now = Instant::now();
//! let mut core = Core::new(Config::lab(), [7; 32], now, SystemTime::now());
//!
//! let flow = Flow::new(Transport::Udp, "127.0.0.1:5060".parse()?, "127.0.0.1:5070".parse()?);
//! let request = "OPTIONS sip:mcptt@mcptt.example.org SIP/2.0\r\n\
//!                Via: SIP/2.0/UDP 127.0.0.1:5070;branch=z9hG4bK1\r\n\
//!                From: <sip:probe@example.org>;tag=1\r\n\
//!                To: <sip:mcptt@mcptt.example.org>\r\n\
//!                Call-ID: 1\r\n\
//!                CSeq: 1 OPTIONS\r\n\r\n";
//! core.handle_input(now, flow, request.into());
//!
//! let mut outputs = std::iter::from_fn(|| core.poll_output());
//! let Some(Output::Transmit(response)) = outputs.find(|output| matches!(output, Output::Transmit(_))) else {
//!     panic!("no response")
//! };
//! assert!(response.bytes().starts_with(b"SIP/2.0 200 OK"));
//! # Ok::<(), std::net::AddrParseError>(())
//! ```
//!
//! [`client`] is the other side, for a handset or a console, and [`ClientDriver`] gives it sockets.
//! [`sip`] and [`body`] read messages and their XML bodies, and can be used alone.

#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

// Each imports only those above it, and those before `config` do no I/O.
mod support;

pub mod sip;

pub mod body;

mod media;

mod directory;

mod service;

pub mod client;

mod config;

mod runtime;

mod capture;

#[doc(hidden)]
pub mod cli;

#[cfg(fuzzing)]
#[doc(hidden)]
#[path = "../fuzz/checks/mod.rs"]
pub mod fuzzing;

pub use config::{Config, ConfigError};
pub use directory::token::TokenError;
pub use media::{Codec, Feed, Media, Packing, Talker, Track};
pub use runtime::{Captured, ClientDriver, ServeError, Server};
pub use service::audit::AuditRecord;
pub use service::core::{Core, Counts, Output};
pub use service::record::{Receipt, Record, RestoreError, Write};
pub use sip::flow::{Endpoint, Flow, Lookup, Transmit, Transport};
