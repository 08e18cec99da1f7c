//! One view of the entries of every table, for the HTTP API.

use super::change::Kind;
use super::entries::{AliasEntry, UserEntry};
use super::groups::GroupEntry;
use super::profiles::ProfileEntry;
use super::tables::Tables;

/// An entry of any table.
#[derive(Debug, Clone, Copy)]
pub(super) enum Entry<'a> {
    User(&'a UserEntry),
    Profile(&'a str, &'a ProfileEntry),
    Group(&'a GroupEntry),
    Alias(&'a AliasEntry),
}

impl<'a> Entry<'a> {
    pub fn id(self) -> &'a str {
        match self {
            Self::User(user) => user.id.get_ref().as_str(),
            Self::Profile(name, _) => name,
            Self::Group(group) => group.id.get_ref().as_str(),
            Self::Alias(alias) => alias.id.get_ref().as_str(),
        }
    }

    pub fn organisation(self) -> Option<&'a str> {
        let label = match self {
            Self::User(user) => &user.organisation,
            Self::Profile(_, profile) => &profile.organisation,
            Self::Group(group) => &group.organisation,
            Self::Alias(alias) => &alias.organisation,
        };
        label.as_ref().map(|label| label.0.as_str())
    }

    pub fn to_json(self) -> serde_json::Value {
        match self {
            Self::User(user) => serde_json::json!(user),
            Self::Profile(_, profile) => serde_json::json!(profile),
            Self::Group(group) => serde_json::json!(group),
            Self::Alias(alias) => serde_json::json!(alias),
        }
    }
}

impl Tables {
    pub fn entries(&self, kind: Kind) -> Box<dyn Iterator<Item = Entry<'_>> + '_> {
        match kind {
            Kind::User => Box::new(self.user.iter().map(Entry::User)),
            Kind::Profile => Box::new(self.profile.iter().map(|(name, entry)| Entry::Profile(name.get_ref(), entry))),
            Kind::Group => Box::new(self.group.iter().map(Entry::Group)),
            Kind::FunctionalAlias => Box::new(self.functional_alias.iter().map(Entry::Alias)),
            Kind::Preselection => Box::new(std::iter::empty()),
        }
    }
}
