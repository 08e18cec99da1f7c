//! Regroups that a group of the directory describes: temporary groups (TS 24.481 §6.3.14).
//!
//! Such a regroup is its own preconfigured group, and lasts as long as that lists its constituents.

use super::{Members, Regroup, Regroups, State};
use crate::body::identity::{GroupId, McpttId};
use crate::service::base::{Asker, Context, Rejection};
use std::collections::BTreeSet;

impl Regroups {
    /// Forms and cancels what it takes to agree with the directory. One that cannot be formed is tried again the next time.
    pub fn follow_directory(&mut self, cx: &mut Context<'_>) {
        let directory = cx.directory();
        let listed =
            |id: &GroupId| directory.groups.get(id).map(|group| distinct(&group.constituents)).unwrap_or_default();
        let is_outdated = |id: &&GroupId| {
            let entry = &self.entries[*id];
            matches!(entry.state, State::Live) && entry.regroup.constituents() != listed(id)
        };
        for id in self.documented.iter().filter(is_outdated).cloned().collect::<Vec<_>>() {
            self.dissolve(cx, &id);
        }
        let missing: BTreeSet<&GroupId> =
            directory.joined_into.values().filter(|id| !self.entries.contains_key(*id)).collect();
        for id in missing {
            let owner = directory.groups.get(id).and_then(|group| group.owner.clone());
            let creator = owner.unwrap_or_else(|| cx.own_id());
            let mut regroup = Regroup { instance: Some(cx.token()), ..describe(id, creator, listed(id)) };
            match self.admit_members(cx, &mut regroup) {
                Ok(()) => self.form(cx, regroup, Asker::Nobody),
                Err(why) => {
                    tracing::warn!(group = id.as_str(), "the temporary group is not in force: {}", why.reason())
                }
            }
        }
    }

    /// Whether this user could now join these groups, under an ID that is free.
    pub fn check_constituents(&self, cx: &Context<'_>, creator: &McpttId, groups: &[GroupId]) -> Result<(), Rejection> {
        let id = GroupId::parse("sip:new@anonymous.invalid").expect("it is a URI");
        self.admit_members(cx, &mut describe(&id, creator.clone(), distinct(groups)))
    }

    /// `None` if there is none, and `false` while it is being formed.
    pub fn is_in_force(&self, id: &GroupId) -> Option<bool> {
        self.entries.get(id).map(|entry| !matches!(entry.state, State::Forming(_)))
    }
}

fn describe(id: &GroupId, creator: McpttId, constituents: Vec<GroupId>) -> Regroup {
    let members = Members::Groups(constituents);
    Regroup { id: id.clone(), preconfigured: id.clone(), members, creator, owner: None, instance: None }
}

fn distinct(groups: &[GroupId]) -> Vec<GroupId> {
    let mut seen = BTreeSet::new();
    groups.iter().filter(|group| seen.insert(*group)).cloned().collect()
}
