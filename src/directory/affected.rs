//! Whom a change to the directory concerns, so that nobody else need be looked at.

use super::Directory;
use crate::body::identity::{AliasId, GroupId, McpttId, domain};
use std::collections::BTreeSet;

/// Looking up more users than this would hold the core up for longer than reviewing everyone does.
const MAX_USERS: usize = 16_384;

#[derive(Debug)]
pub(crate) enum Affected {
    /// After a reload, or a change that concerns very many.
    Everything,
    Only(Ids),
}

#[derive(Debug, Default)]
pub(crate) struct Ids {
    pub users: BTreeSet<McpttId>,
    pub groups: BTreeSet<GroupId>,
    pub aliases: BTreeSet<AliasId>,
}

impl Ids {
    pub fn all(&self) -> impl Iterator<Item = &str> {
        let groups = self.groups.iter().map(GroupId::as_str);
        self.users.iter().map(McpttId::as_str).chain(groups).chain(self.aliases.iter().map(AliasId::as_str))
    }
}

impl Affected {
    /// `ids` are the entries that differ between two directories. To each group it adds its
    /// constituents and the group that it is part of, and to the users all who are in one of those
    /// groups, may list it or own it, or may activate one of the aliases, before or after.
    pub fn between(old: &Directory, new: &Directory, mut ids: Ids) -> Self {
        // Nothing records who has dealings with an ID that passes between a partner and us.
        if ids.all().any(|id| old.defines(id) != new.defines(id) && new.partner(domain(id)).is_some()) {
            return Self::Everything;
        }
        let mut related = Vec::new();
        for (directory, id) in ids.groups.iter().flat_map(|id| [(old, id), (new, id)]) {
            related.extend(directory.groups.get(id).into_iter().flat_map(|group| &group.constituents));
            related.extend(directory.joined_into.get(id));
        }
        ids.groups.extend(related.into_iter().cloned());
        for directory in [old, new] {
            for group in ids.groups.iter().filter_map(|id| directory.groups.get(id)) {
                let listers = group.may_list.iter().chain(&group.may_list_members);
                ids.users.extend(group.members.iter().chain(listers).chain(&group.owner).cloned());
            }
            for alias in ids.aliases.iter().filter_map(|id| directory.aliases.get(id)) {
                ids.users.extend(alias.users.iter().cloned());
            }
        }
        if ids.users.len() > MAX_USERS { Self::Everything } else { Self::Only(ids) }
    }
}
