//! What calls of every kind share: their legs, their priority and their record.

mod carried;
mod legs;
mod log;
mod priority;
mod recorder;
mod recording;
mod requester;

pub(super) use carried::{explain_end, refer_accepted};
pub(super) use legs::{INFO_PACKAGE, Legs, warnings_of};
pub(crate) use log::CallView;
pub(super) use log::{CallLog, RestoredLeg, SAVE_AFTER, SavedCall, restore_calls};
pub(super) use priority::{Claim, Priority, coordinates, location, location_body};
pub(super) use requester::requester;
