//! The `[[user]]` and `[[functional_alias]]` entries.

use super::problem::Problems;
use super::profiles;
use super::references::{List, References, Table};
use super::values::{Count, Label};
use crate::body::identity::{AliasId, McpttId};
use crate::directory::{FunctionalAlias, Power, Profile, User};
use crate::support::SharedMap;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use toml::Spanned;

/// TS 24.484 §8.3
const MAX_INDEX: u32 = 255;

#[derive(Debug, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct UserEntry {
    #[schema(value_type = McpttId)]
    pub id: Spanned<McpttId>,
    #[schema(value_type = Option<String>)]
    pub alias: Option<Spanned<Label>>,
    #[schema(value_type = Option<String>)]
    pub organisation: Option<Label>,
    #[schema(value_type = Vec<String>)]
    pub profiles: List<String>,
    #[schema(value_type = Option<u32>)]
    pub preselected: Option<Spanned<u32>>,
    pub enabled: Option<bool>,
    #[serde(default)]
    pub restricted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<McpttId>)]
    pub primary_id: Option<Spanned<McpttId>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<String>, required = false)]
    pub confined: Vec<Power>,
}

#[derive(Debug, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct AliasEntry {
    #[schema(value_type = AliasId)]
    pub id: Spanned<AliasId>,
    #[schema(value_type = Option<String>)]
    alias: Option<Label>,
    #[schema(value_type = Option<String>)]
    pub organisation: Option<Label>,
    #[schema(value_type = Vec<McpttId>)]
    users: List<McpttId>,
    #[schema(value_type = Option<u32>)]
    max_activations: Option<Count>,
    #[serde(default)]
    take_over: bool,
}

impl UserEntry {
    pub(super) fn build(&self, profiles: &SharedMap<Arc<str>, Arc<Profile>>, references: &mut References<'_>) -> User {
        User {
            id: self.id.get_ref().clone(),
            display_name: self.alias.as_ref().map(|alias| alias.get_ref().0.clone()),
            restricted: self.restricted,
            organisation: self.organisation.clone().map(|label| label.0),
            enabled: self.enabled.unwrap_or(true),
            profiles: self.indexed(profiles, references.problems),
            primary_id: self.primary_id.as_ref().map(|id| references.of_partner(id)),
            preferred: self.preselected.as_ref().map(|index| *index.get_ref()),
            confined: self.confined.clone(),
        }
    }

    /// Takes the profile of a further document about the same user. Its lines are of no use here.
    pub fn merge(&mut self, other: Self) {
        self.profiles.extend(other.profiles.into_iter().map(|name| Spanned::new(0..0, name.into_inner())));
        self.preselected = self.preselected.take().or(other.preselected);
        self.primary_id = self.primary_id.take().or(other.primary_id.map(|id| Spanned::new(0..0, id.into_inner())));
    }

    /// Each under its own `index`, or else its place in the list.
    fn indexed(&self, all: &SharedMap<Arc<str>, Arc<Profile>>, problems: &mut Problems) -> Vec<(u32, Arc<Profile>)> {
        let mut found: Vec<(u32, Arc<Profile>)> = Vec::with_capacity(self.profiles.len());
        for (place, name) in (1..=MAX_INDEX).zip(&self.profiles) {
            let Some(profile) = profiles::find(|name| all.get(name), name, problems) else { continue };
            let index = profile.index.unwrap_or(place);
            // A profile that two documents define has been reported as such.
            if found.iter().any(|(known, other)| *known == index && !Arc::ptr_eq(other, profile)) {
                problems.at(name, format!("another profile of this user has the index {index}; change one `index`"));
            }
            found.push((index, profile.clone()));
        }
        if let Some(excess) = self.profiles.get(MAX_INDEX as usize) {
            problems.at(excess, format!("a user has at most {MAX_INDEX} profiles; remove this one"));
        }
        if let Some(index) =
            self.preselected.as_ref().filter(|index| found.iter().all(|(known, _)| known != index.get_ref()))
        {
            problems.at(index, "no profile of this user has this index; the first in `profiles` has 1");
        }
        found
    }
}

impl AliasEntry {
    pub(super) fn build(&self, references: &mut References<'_>) -> FunctionalAlias {
        FunctionalAlias {
            display_name: self.alias.clone().map(|label| label.0),
            organisation: self.organisation.clone().map(|label| label.0),
            users: references.all(Table::User, &self.users),
            max_activations: self.max_activations.map_or(usize::MAX, |count| count.0),
            take_over: self.take_over,
        }
    }
}
