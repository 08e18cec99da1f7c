//! The service's side of the audit trail.

use super::Context;
use crate::service::audit::{AuditRecord, Moment, Subject};
use std::collections::BTreeSet;

impl Context<'_> {
    pub fn moment(&self) -> Moment {
        Moment(self.wall_time(self.now()))
    }

    /// Those of some users and groups.
    pub fn organisations<'a>(&self, ids: impl IntoIterator<Item = &'a str>) -> BTreeSet<String> {
        let names: BTreeSet<&str> =
            ids.into_iter().filter_map(|id| self.settings.directory.organisation_of(id)).collect();
        names.into_iter().map(String::from).collect()
    }

    pub fn audit(&mut self, organisations: BTreeSet<String>, subject: Subject) {
        self.shared.audited.push_back(AuditRecord { time: self.moment(), organisations, subject });
    }

    /// Makes a record for the organisations of some users and groups.
    pub fn audit_for<'a>(&mut self, ids: impl IntoIterator<Item = &'a str>, subject: Subject) {
        self.audit(self.organisations(ids), subject);
    }
}
