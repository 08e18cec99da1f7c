//! What calls of every kind share: their legs, their media and their priority.

mod anchor;
mod claimant;
mod floors;
mod legs;
mod log;
pub(super) mod media;
mod ports;
mod priority;
mod redirection;
mod terms;

pub(super) use anchor::{Anchor, with_terms};
pub(super) use claimant::claimant;
pub(crate) use floors::FloorDrops;
pub(super) use floors::{FloorKey, FloorNews, Floors, Holder};
pub(super) use legs::{INFO_PACKAGE, Legs, warnings_of};
pub(super) use log::CallLog;
pub(super) use priority::{Claim, Priority, location, location_body};
pub(super) use redirection::{Redirection, SpeechChange};
pub(super) use terms::{Proposal, Terms};
