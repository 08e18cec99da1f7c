//! The audit trail of TS 22.179: what a record says, and where records are kept.

mod archive;
mod moment;
mod record;
mod trail;

pub(crate) use archive::Search;
pub(crate) use moment::Moment;
pub use record::AuditRecord;
pub(crate) use record::{Attendance, CallEvent, CallRecord, Subject, Timed};
pub(crate) use trail::{Recorder, Trail};
