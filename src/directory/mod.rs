//! Who and what the system knows: users, their profiles, groups and functional aliases.
//!
//! This is the data of TS 24.484 and TS 24.481. Nothing here changes while the server runs.

mod group;
mod profile;
mod rights;

pub(crate) use group::{Group, GroupKind};
pub(crate) use profile::{AliasLimits, Condition, ForwardingPolicy, Profile, Target};
pub(crate) use rights::{Right, Rights};

use crate::identity::{AliasId, GroupId, McpttId, short_name};
use crate::support::{Map, Set};
use std::fmt;
use std::sync::Arc;

#[derive(Debug, Default)]
pub(crate) struct Directory {
    pub users: Map<McpttId, Arc<User>>,
    pub groups: Map<GroupId, Arc<Group>>,
    pub aliases: Map<AliasId, FunctionalAlias>,
}

#[derive(Debug)]
pub(crate) struct User {
    pub id: McpttId,
    /// The display name, which TS 22.179 calls an alias. It is no functional alias.
    pub display_name: Option<String>,
    pub organisation: Option<String>,
    /// The first has index 1.
    pub profiles: Vec<Arc<Profile>>,
}

impl User {
    /// The profile with this index, if it is enabled.
    pub fn profile(&self, index: u32) -> Option<&Arc<Profile>> {
        self.profiles.get(usize::try_from(index.checked_sub(1)?).ok()?).filter(|profile| profile.enabled)
    }

    /// The index of the profile that is active until a client selects another.
    pub fn preselected(&self) -> Option<u32> {
        (1..).zip(&self.profiles).find_map(|(index, profile)| profile.enabled.then_some(index))
    }
}

/// The short name, for reasons in the log.
impl fmt::Display for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(short_name(self.id.as_str()))
    }
}

#[derive(Debug)]
pub(crate) struct FunctionalAlias {
    pub display_name: Option<String>,
    /// Who may activate it.
    pub users: Set<McpttId>,
    pub max_activations: usize,
    pub take_over: bool,
}
