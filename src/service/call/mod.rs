//! What calls of every kind share: their legs, their media and their priority.

mod anchor;
mod legs;
mod log;
pub(super) mod media;
mod priority;

pub(super) use anchor::{Anchor, Ports};
pub(super) use legs::{INFO_PACKAGE, Legs, warnings_of};
pub(super) use log::CallLog;
pub(super) use priority::{Claim, Priority, location, location_body};
