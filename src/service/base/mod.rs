//! What every procedure stands on: who is logged on and how to reach them, how to refuse, how to
//! tell many clients, and how to keep state.

mod audit;
mod clients;
mod context;
mod courier;
mod errand;
mod expiring;
mod journal;
mod notices;
mod reach;
mod registrations;
mod rejection;
mod request;
mod retry;
mod subscribers;
mod warning;

pub(super) use clients::{Binding, Client, ClientKey};
pub(super) use context::{Change, Context, focus_contact};
pub(super) use errand::{Errand, Relayed};
pub(super) use expiring::Expiring;
pub(super) use journal::{Kind, Saved, UnixTime};
pub(super) use notices::Notice;
pub(super) use reach::{Member, Party, Reach};
pub(super) use registrations::{Device, Registration};
pub(super) use rejection::{Rejection, require};
pub(super) use request::{Bodies, Request, Sender, asserted_identities, has_mcptt_tags};
pub(super) use retry::Retry;
pub(super) use subscribers::{Subscriber, Topic};
pub(super) use warning::Warning;
