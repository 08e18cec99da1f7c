//! The audit trail of TS 22.179: what a record says, and where records are kept.

mod archive;
mod record;
mod trail;

pub(crate) use archive::Search;
pub use record::AuditRecord;
pub(crate) use record::{Attendance, CallEvent, CallRecord, Moment, Subject, Timed};
pub(crate) use trail::{Recorder, Trail};
