//! A SIP stack and application server for Mission Critical Push To Talk (3GPP TS 24.379).

pub mod sip;

mod dialog;
mod net;
mod support;
mod transaction;
pub mod body;
mod config;
mod directory;
mod identity;
mod token;
mod engine;
mod record;
mod service;
pub use engine::{Core, Counts};
