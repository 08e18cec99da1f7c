//! How the core and a store speak of state: as JSON values under keys.

/// One piece of state. Its value is opaque to the store.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// What sort of thing it is, such as `regroup`.
    pub kind: String,
    /// Which one of that sort.
    pub key: String,
    /// A JSON text, or in a [`Write`] `None` to delete the record.
    pub value: Option<String>,
}

impl Record {
    /// A record that was read back from a store.
    pub fn new(kind: impl Into<String>, key: impl Into<String>, value: impl Into<String>) -> Self {
        Self { kind: kind.into(), key: key.into(), value: Some(value.into()) }
    }
}

/// A change for the store. Changes to one record must be applied in order.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Write {
    /// The new state.
    pub record: Record,
    /// If present, a request waits until [`Core::handle_written`](crate::Core::handle_written) is
    /// called with it, and a write that failed must not be applied later. If absent, the record
    /// should be on disk within a second, and tried again if it fails.
    pub receipt: Option<Receipt>,
}

/// Names a [`Write`] that the core waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Receipt(pub(crate) u64);

/// A stored record that cannot be understood.
#[derive(Debug, thiserror::Error)]
#[error("the {kind} record {key:?} is damaged: {reason}")]
pub struct RestoreError {
    pub(crate) kind: &'static str,
    pub(crate) key: String,
    pub(crate) reason: String,
}
