//! The organisations that an emergency or an alert concerns: those of whoever raised it, and of the group. Of a regroup,
//! they are those of all that it is made of, and of a partner's group those of our users in it.

use super::Admin;
use crate::body::identity::GroupId;
use crate::service::emergency::{Alert, GroupState};
use crate::support::Map;
use std::collections::BTreeSet;

pub(super) struct Audience<'s, 'a, 'cx> {
    service: &'s Admin<'a, 'cx>,
    /// A regroup may list thousands, and have many alerts.
    of_group: Map<GroupId, BTreeSet<String>>,
}

impl<'s, 'a, 'cx> Audience<'s, 'a, 'cx> {
    pub fn new(service: &'s Admin<'a, 'cx>) -> Self {
        Self { service, of_group: Map::default() }
    }

    pub fn of_emergency(&mut self, state: &GroupState) -> BTreeSet<String> {
        self.of(&state.group, state.initiators.iter().map(|user| user.id.as_str()))
    }

    pub fn of_alert(&mut self, alert: &Alert) -> BTreeSet<String> {
        self.of(&alert.group, [alert.speaker.id.as_str()])
    }

    fn of<'i>(&mut self, group: &GroupId, users: impl IntoIterator<Item = &'i str>) -> BTreeSet<String> {
        let Admin { cx, procedures } = self.service;
        let parts = procedures.regroups.get(group).into_iter().flat_map(|regroup| regroup.concerns());
        let clients =
            cx.directory().home_of(group.as_str()).into_iter().flat_map(|_| procedures.affiliations.of_group(group));
        let ids = parts.chain(clients.map(|client| cx.clients()[client].user.id.as_str())).chain([group.as_str()]);
        let of_group = self.of_group.entry(group.clone()).or_insert_with(|| cx.organisations(ids));
        &*of_group | &cx.organisations(users)
    }
}

/// An administrator who is limited to no organisation is in every audience.
pub(super) fn includes(audience: &BTreeSet<String>, organisation: Option<&str>) -> bool {
    organisation.is_none_or(|name| audience.contains(name))
}
