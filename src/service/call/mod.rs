//! What calls of every kind share: their legs, their media and their priority.

mod legs;
pub(super) mod media;
mod priority;

pub(super) use legs::Legs;
pub(super) use priority::{Claim, Priority, location};
