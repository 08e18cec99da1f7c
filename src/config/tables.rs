//! The entries of a directory as they are written, and where.

use super::entries::{AliasEntry, UserEntry};
use super::groups::GroupEntry;
use super::problem::Origin;
use super::profiles::ProfileEntries;
use crate::body::identity::McpttId;
use crate::support::Set;
use serde::Deserialize;
use toml::Spanned;

/// The tables of one file that make up the directory.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Tables {
    pub profile: ProfileEntries,
    pub user: Vec<UserEntry>,
    pub group: Vec<GroupEntry>,
    pub functional_alias: Vec<AliasEntry>,
}

/// The entries of one file, slice of a file, document or change.
#[derive(Debug)]
pub(super) struct Fragment {
    pub origin: Origin,
    pub tables: Tables,
    /// A standard document comes from a system that may know more users and groups than we do.
    pub allows_unknown_ids: bool,
}

impl Tables {
    /// Gives back the room that lists do not use, and makes each user's ID one allocation, however
    /// many groups name it. The tables are kept for as long as the server runs.
    pub fn compact(&mut self, known: &mut Set<McpttId>) {
        self.user.shrink_to_fit();
        self.group.shrink_to_fit();
        // A short list is copied, for the allocator would leave one that is shrunk where it is.
        for user in &mut self.user {
            user.profiles = user.profiles.clone();
        }
        for group in &mut self.group {
            group.members = group.members.clone();
        }
        let members = self.group.iter_mut().flat_map(|group| group.members.iter_mut().flatten());
        for id in self.user.iter_mut().map(|user| &mut user.id).chain(members).map(Spanned::get_mut) {
            match known.get(id) {
                Some(shared) => id.clone_from(shared),
                None => drop(known.insert(id.clone())),
            }
        }
    }
}
