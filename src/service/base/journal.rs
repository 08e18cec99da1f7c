//! The service's side of the store: records out, and records back after a restart.

use crate::service::record::{Receipt, Record, RestoreError, Write};
use crate::support::Map;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// The kinds of record. Their names and their JSON are the store's format; see `docs/reference/state.md`.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Kind {
    Registration,
    Client,
    Affiliation,
    Alias,
    Subscription,
    Forwarding,
    Regroup,
    Cancelled,
    Delegation,
    RemoteUser,
    Emergency,
    Alert,
    PartnerNotice,
    Migration,
    Flow,
    Provider,
    DocumentSubscription,
    Call,
    Alive,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Registration => "registration",
            Self::Client => "client",
            Self::Affiliation => "affiliation",
            Self::Alias => "alias",
            Self::Subscription => "subscription",
            Self::Forwarding => "forwarding",
            Self::Regroup => "regroup",
            Self::Cancelled => "cancelled",
            Self::Delegation => "delegation",
            Self::RemoteUser => "guest",
            Self::Emergency => "emergency",
            Self::Alert => "alert",
            Self::PartnerNotice => "partner_notice",
            Self::Migration => "migration",
            Self::Flow => "flow",
            Self::Provider => "provider",
            Self::DocumentSubscription => "document_subscription",
            Self::Call => "call",
            Self::Alive => "alive",
        }
    }
}

/// Seconds since 1970, for a time that must outlive the process.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct UnixTime(pub u64);

#[derive(Debug, Default)]
pub(crate) struct Journal {
    writes: VecDeque<Write>,
    last_receipt: u64,
}

impl Journal {
    /// Writes behind: nothing waits for it.
    pub fn put(&mut self, kind: Kind, key: impl Into<String>, value: &impl Serialize) {
        self.push(kind, key.into(), Some(value), None);
    }

    pub fn delete(&mut self, kind: Kind, key: impl Into<String>) {
        self.push::<()>(kind, key.into(), None, None);
    }

    /// Writes durably, or with `None` deletes. The outcome comes back under the receipt.
    pub fn commit(&mut self, kind: Kind, key: impl Into<String>, value: Option<&impl Serialize>) -> Receipt {
        let receipt = self.new_receipt();
        self.push(kind, key.into(), value, Some(receipt));
        receipt
    }

    pub fn new_receipt(&mut self) -> Receipt {
        self.last_receipt += 1;
        Receipt(self.last_receipt)
    }

    /// Writes a record of the driver's behind.
    pub fn put_record(&mut self, record: Record) {
        self.writes.push_back(Write { record, receipt: None });
    }

    pub fn poll(&mut self) -> Option<Write> {
        self.writes.pop_front()
    }

    fn push<T: Serialize>(&mut self, kind: Kind, key: String, value: Option<&T>, receipt: Option<Receipt>) {
        let value = value.map(|value| serde_json::to_string(value).expect("our records have only string keys"));
        self.writes.push_back(Write { record: Record { kind: kind.name().into(), key, value }, receipt });
    }
}

/// What a store held at start-up.
#[derive(Debug, Default)]
pub(crate) struct Saved(Map<String, Vec<(String, String)>>);

impl Saved {
    pub fn new(records: impl IntoIterator<Item = Record>) -> Self {
        let mut saved = Self::default();
        for Record { kind, key, value } in records {
            saved.0.entry(kind).or_default().extend(value.map(|value| (key, value)));
        }
        saved
    }

    pub fn take_keys(&mut self, kind: Kind) -> Vec<String> {
        self.0.remove(kind.name()).unwrap_or_default().into_iter().map(|(key, _)| key).collect()
    }

    /// The records of one kind, in the order of their keys.
    pub fn take<T: DeserializeOwned>(&mut self, kind: Kind) -> Result<Vec<(String, T)>, RestoreError> {
        let mut records = self.0.remove(kind.name()).unwrap_or_default();
        records.sort_unstable();
        let read = |(key, value): (String, String)| match serde_json::from_str(&value) {
            Ok(value) => Ok((key, value)),
            Err(error) => Err(RestoreError { kind: kind.name(), key, reason: error.to_string() }),
        };
        records.into_iter().map(read).collect()
    }
}
