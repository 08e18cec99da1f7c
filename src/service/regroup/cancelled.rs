//! What is remembered of regroups that have ended: enough to put right a client that missed the
//! news (TS 23.379 §10.6.2.9.5), and to know a partner's stale request when it comes.

use super::Regroup;
use crate::body::identity::GroupId;
use crate::service::base::{Context, Kind, Saved};
use crate::service::record::{Receipt, RestoreError};
use crate::support::{Map, Token};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Beyond this many, the oldest is forgotten.
const MAX_REGROUPS: usize = 1024;
const MAX_INSTANCES: usize = 16;

#[derive(Debug, Default)]
pub(crate) struct Cancelled {
    entries: Map<GroupId, Record>,
    by_age: BTreeMap<u64, GroupId>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    id: GroupId,
    /// Absent if the ID is in use again, or if a partner's removal came before its creation.
    regroup: Option<Regroup>,
    instances: Vec<Token>,
    age: u64,
}

impl Cancelled {
    pub fn get(&self, id: &GroupId) -> Option<&Regroup> {
        self.entries.get(id)?.regroup.as_ref()
    }

    pub(super) fn has_ended(&self, id: &GroupId, instance: Token) -> bool {
        self.entries.get(id).is_some_and(|record| record.instances.contains(&instance))
    }

    pub(super) fn remember(
        &mut self,
        cx: &mut Context<'_>,
        id: &GroupId,
        instance: Option<Token>,
        regroup: Option<Regroup>,
    ) {
        let age = self.by_age.last_key_value().map_or(0, |(age, _)| age + 1);
        let (mut instances, earlier) = self.take(id).map(|old| (old.instances, old.regroup)).unwrap_or_default();
        instances.retain(|known| Some(*known) != instance);
        instances.splice(..0, instance);
        instances.truncate(MAX_INSTANCES);
        let record = Record { id: id.clone(), regroup: regroup.or(earlier), instances, age };
        cx.journal().put(Kind::Cancelled, id.as_str(), &record);
        self.insert(record);
        if let Some(oldest) = self.by_age.values().next().filter(|_| self.entries.len() > MAX_REGROUPS).cloned() {
            self.take(&oldest);
            cx.journal().delete(Kind::Cancelled, oldest.as_str());
        }
    }

    /// Writes durably what is remembered of an ID.
    pub(super) fn commit(&self, cx: &mut Context<'_>, id: &GroupId) -> Receipt {
        cx.journal().commit(Kind::Cancelled, id.as_str(), self.entries.get(id))
    }

    pub(super) fn on_reused(&mut self, cx: &mut Context<'_>, id: &GroupId) {
        if let Some(record) = self.entries.get_mut(id).filter(|record| record.regroup.is_some()) {
            record.regroup = None;
            cx.journal().put(Kind::Cancelled, id.as_str(), record);
        }
    }

    pub(super) fn restore(&mut self, saved: &mut Saved) -> Result<(), RestoreError> {
        for (_, record) in saved.take(Kind::Cancelled)? {
            self.insert(record);
        }
        Ok(())
    }

    fn insert(&mut self, record: Record) {
        self.by_age.insert(record.age, record.id.clone());
        self.entries.insert(record.id.clone(), record);
    }

    fn take(&mut self, id: &GroupId) -> Option<Record> {
        let record = self.entries.remove(id)?;
        self.by_age.remove(&record.age);
        Some(record)
    }
}
