//! The records of another server of the same system: a standby keeps up with those of the active
//! server, and the active server takes in what a former one accepted while it was cut off.

use super::Procedures;
use super::base::{Client, Context, Kind, Saved};
use super::call::CallLog;
use super::groups::Groups;
use super::record::{Record, RestoreError};
use std::time::Instant;

/// There is one of these for each client. The rest are few, or have effects as they are restored.
const PRELOADED: [Kind; 4] = [Kind::Registration, Kind::Flow, Kind::Client, Kind::Affiliation];

/// These are merged first, and again last: those of a partner's group count only once we have a user in it.
const URGENT: [Kind; 2] = [Kind::Alert, Kind::Emergency];
/// Each comes before those that depend on it.
const MERGED: [Kind; 5] = [Kind::Registration, Kind::Client, Kind::Affiliation, Kind::Alias, Kind::RemoteUser];

pub(crate) fn is_preloaded(kind: &str) -> bool {
    PRELOADED.iter().any(|known| known.name() == kind)
}

pub(crate) fn is_call(record: &Record) -> bool {
    record.kind == Kind::Call.name()
}

/// Those of a former server's unwritten changes that are merged, in the order for that. No removal is among them:
/// what it names may have been made anew since, and an alert that stays too long does less harm than one that vanishes.
pub(crate) fn mergeable(changes: &[Record]) -> impl Iterator<Item = &Record> {
    let of_kind =
        |kind: Kind| changes.iter().filter(move |record| record.kind == kind.name() && record.value.is_some());
    URGENT.into_iter().chain(MERGED).chain(URGENT).flat_map(of_kind)
}

impl Procedures {
    /// See [`Core::preload`](super::core::Core::preload).
    pub(super) fn preload(
        &mut self,
        cx: &mut Context<'_>,
        removed: Vec<Record>,
        changed: Vec<Record>,
    ) -> Result<Vec<Record>, RestoreError> {
        let (removed, changed) = (&mut Saved::new(removed), &mut Saved::new(changed));
        for key in removed.take_keys(Kind::Affiliation) {
            self.affiliations.unload(cx, &key);
        }
        for key in removed.take_keys(Kind::Client) {
            self.unload_client(cx, &key);
        }
        super::authorisation::unload_registrations(cx, removed)?;
        self.authorisation.restore(cx, changed)?;
        let mut disputed: Vec<Record> = std::iter::from_fn(|| cx.journal().poll()).map(|write| write.record).collect();
        for record in disputed.iter().filter(|record| record.kind == Kind::Client.name()) {
            self.unload_client(cx, &record.key);
        }
        self.affiliations.load(cx, changed)?;
        disputed.extend(std::iter::from_fn(|| cx.journal().poll()).map(|write| write.record));
        Ok(disputed)
    }

    /// See [`Core::merge`](super::core::Core::merge).
    pub(super) fn merge(&mut self, cx: &mut Context<'_>, record: Record) -> Result<(), RestoreError> {
        let saved = &mut Saved::new([record]);
        self.emergencies.merge(cx, Groups { affiliations: &self.affiliations, regroups: &self.regroups }, saved)?;
        self.authorisation.merge(cx, saved)?;
        self.affiliations.merge(cx, saved)?;
        self.affiliations.remote_members.merge(cx, saved)?;
        self.aliases.merge(cx, saved)
    }

    pub(super) fn end_unstored_calls(&mut self, cx: &mut Context<'_>, stored_until: Instant) {
        let fits = |log: &CallLog| !log.was_saved_by(stored_until);
        self.private_calls.terminate(cx, fits);
        self.with_group_calls(cx, |calls, cx, related| calls.terminate(cx, related, fits));
        self.group_calls.end_unstored_legs(cx, stored_until);
        self.pre_established.end_all(cx);
    }

    /// Migrations are not preloaded, so a client may have been whose user is elsewhere.
    pub(super) fn unload_migrated(&mut self, cx: &mut Context<'_>) {
        let clients = cx.clients().keys().map(|key| &cx.clients()[key]);
        for key in Vec::from_iter(clients.filter(|it| !cx.migrated().is_here(&it.user)).map(Client::record_key)) {
            self.unload_client(cx, &key);
            cx.journal().delete(Kind::Client, key);
        }
    }

    fn unload_client(&mut self, cx: &mut Context<'_>, record_key: &str) {
        if self.affiliations.unload(cx, record_key) {
            // If that record is still there, it has no client.
            cx.journal().delete(Kind::Affiliation, record_key);
        }
        self.authorisation.unload(cx, record_key);
    }
}
