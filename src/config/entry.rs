//! One view of the entries of every table.

use super::change::{Key, Kind};
use super::entries::{AliasEntry, UserEntry};
use super::groups::GroupEntry;
use super::profiles::ProfileEntry;
use super::references::Table;
use super::tables::Tables;
use super::values::Label;
use std::ops::Range;
use toml::Spanned;

/// An entry of any table.
#[derive(Debug, Clone, Copy)]
pub(super) enum Entry<'a> {
    User(&'a UserEntry),
    Profile(&'a Spanned<String>, &'a ProfileEntry),
    Group(&'a GroupEntry),
    Alias(&'a AliasEntry),
}

impl<'a> Entry<'a> {
    pub fn id(self) -> &'a str {
        match self {
            Self::User(user) => user.id.get_ref().as_str(),
            Self::Profile(name, _) => name.get_ref(),
            Self::Group(group) => group.id.get_ref().as_str(),
            Self::Alias(alias) => alias.id.get_ref().as_str(),
        }
    }

    pub fn id_span(self) -> Range<usize> {
        match self {
            Self::User(user) => user.id.span(),
            Self::Profile(name, _) => name.span(),
            Self::Group(group) => group.id.span(),
            Self::Alias(alias) => alias.id.span(),
        }
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::User(_) => Kind::User,
            Self::Profile(..) => Kind::Profile,
            Self::Group(_) => Kind::Group,
            Self::Alias(_) => Kind::FunctionalAlias,
        }
    }

    pub fn key(self) -> Key {
        Key { kind: self.kind(), id: self.id().into() }
    }

    /// The display name, if it is one that must be unique.
    pub fn alias(self) -> Option<&'a Spanned<Label>> {
        match self {
            Self::User(user) => user.alias.as_ref(),
            Self::Group(group) => group.alias.as_ref(),
            Self::Profile(..) | Self::Alias(_) => None,
        }
    }

    /// The names of a user's profiles, or of that which a profile extends.
    pub fn profiles(self) -> &'a [Spanned<String>] {
        match self {
            Self::User(user) => &user.profiles,
            Self::Profile(_, profile) => profile.extends.as_slice(),
            Self::Group(_) | Self::Alias(_) => &[],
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

impl Table {
    pub fn of(kind: Kind) -> Option<Self> {
        match kind {
            Kind::User => Some(Self::User),
            Kind::Group => Some(Self::Group),
            Kind::FunctionalAlias => Some(Self::FunctionalAlias),
            Kind::Profile | Kind::Preselection => None,
        }
    }
}

impl Tables {
    pub fn entries(&self, kind: Kind) -> Box<dyn Iterator<Item = Entry<'_>> + '_> {
        match kind {
            Kind::User => Box::new(self.user.iter().map(Entry::User)),
            Kind::Profile => Box::new(self.profile.iter().map(|(name, entry)| Entry::Profile(name, entry))),
            Kind::Group => Box::new(self.group.iter().map(Entry::Group)),
            Kind::FunctionalAlias => Box::new(self.functional_alias.iter().map(Entry::Alias)),
            Kind::Preselection => Box::new(std::iter::empty()),
        }
    }
}
