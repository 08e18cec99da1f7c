//! The audit trail (TS 22.179 §6.15.4): what a record says, and where records are kept.

mod record;

pub use record::AuditRecord;
pub(crate) use record::{Attendance, CallEvent, CallRecord, Moment, Subject, Timed};
