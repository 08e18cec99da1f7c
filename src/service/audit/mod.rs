//! What the audit trail of TS 22.179 is told.

mod moment;
mod record;
mod speech;

pub(crate) use moment::Moment;
pub use record::AuditRecord;
pub(crate) use record::{Attendance, CallEvent, CallRecord, ForwardingChoices, Subject, Timed};
pub(crate) use speech::{RecordedSpeech, file_stem};
