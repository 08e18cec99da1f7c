//! Builds the directory from the entries of the file, and checks what they say of one another.

use super::groups::GroupEntry;
use super::problem::Problems;
use super::profiles::{self, ProfileEntries};
use super::values::{Count, Label};
use crate::directory::{Directory, FunctionalAlias, User};
use crate::identity::{AliasId, McpttId, domain};
use crate::support::{Map, Set};
use serde::Deserialize;
use std::borrow::Borrow;
use std::sync::Arc;
use toml::Spanned;

pub(super) type List<T> = Vec<Spanned<T>>;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct UserEntry {
    id: Spanned<McpttId>,
    alias: Option<Spanned<Label>>,
    organisation: Option<Label>,
    profiles: List<String>,
    #[serde(default)]
    restricted: bool,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct AliasEntry {
    id: Spanned<AliasId>,
    alias: Option<Label>,
    organisation: Option<Label>,
    users: List<McpttId>,
    max_activations: Option<Count>,
    #[serde(default)]
    take_over: bool,
}

/// The table that an ID is defined in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Table {
    User,
    Group,
    FunctionalAlias,
}

impl Table {
    fn name(self) -> &'static str {
        match self {
            Self::User => "[[user]]",
            Self::Group => "[[group]]",
            Self::FunctionalAlias => "[[functional_alias]]",
        }
    }
}

/// Every ID that the file defines, against which references are checked.
pub(super) struct References<'a> {
    defined: Map<&'a str, Table>,
    partner_domains: &'a [&'a str],
    pub problems: &'a mut Problems,
}

impl<'a> References<'a> {
    /// A partner's users and groups are defined at the partner.
    pub fn one<T: Borrow<str> + Clone>(&mut self, table: Table, id: &Spanned<T>) -> T {
        let text: &str = id.get_ref().borrow();
        if self.defined.get(text) != Some(&table) && !self.partner_domains.contains(&domain(text)) {
            self.problems.at(id, format!("no {} has the id {text:?}; add one, or correct this", table.name()));
        }
        id.get_ref().clone()
    }

    pub fn all<T: Borrow<str> + Clone, C: FromIterator<T>>(&mut self, table: Table, ids: &[Spanned<T>]) -> C {
        ids.iter().map(|id| self.one(table, id)).collect()
    }

    /// The domain of the partner that a user belongs to.
    pub fn partner_of(&self, user: &McpttId) -> Option<&'a str> {
        self.partner_domains
            .iter()
            .copied()
            .find(|partner| !self.defined.contains_key(user.as_str()) && *partner == domain(user.as_str()))
    }

    fn define<T: Borrow<str>>(&mut self, table: Table, id: &'a Spanned<T>) {
        let text: &str = id.get_ref().borrow();
        if let Some(earlier) = self.defined.insert(text, table) {
            self.problems.at(id, format!("a {} already has the id {text:?}; give this one another", earlier.name()));
        }
    }

    fn display_name<'n>(&mut self, taken: &mut Set<&'n str>, name: Option<&'n Spanned<Label>>) -> Option<String> {
        let text = &name?.get_ref().0;
        if !taken.insert(text) {
            self.problems.at(name?, format!("the alias {text:?} is already in use; choose another"));
        }
        Some(text.clone())
    }
}

pub(super) struct Entries<'a> {
    pub profiles: &'a ProfileEntries,
    pub users: &'a [UserEntry],
    pub groups: &'a [GroupEntry],
    pub aliases: &'a [AliasEntry],
    pub partner_domains: &'a [&'a str],
}

impl Entries<'_> {
    pub fn build(&self, problems: &mut Problems) -> Directory {
        let mut references = References { defined: Map::default(), partner_domains: self.partner_domains, problems };
        self.users.iter().for_each(|user| references.define(Table::User, &user.id));
        self.groups.iter().for_each(|group| references.define(Table::Group, &group.id));
        self.aliases.iter().for_each(|alias| references.define(Table::FunctionalAlias, &alias.id));
        let profiles = profiles::build(self.profiles, &mut references);

        let mut directory = Directory::default();
        let mut names = Set::default();
        for entry in self.users {
            let user = User {
                id: entry.id.get_ref().clone(),
                display_name: references.display_name(&mut names, entry.alias.as_ref()),
                restricted: entry.restricted,
                organisation: entry.organisation.clone().map(|label| label.0),
                profiles: entry
                    .profiles
                    .iter()
                    .filter_map(|name| profiles::find(&profiles, name, references.problems).cloned())
                    .collect(),
            };
            directory.users.insert(user.id.clone(), Arc::new(user));
        }
        names.clear();
        for entry in self.groups {
            let display_name = references.display_name(&mut names, entry.alias.as_ref());
            directory.groups.insert(entry.id.get_ref().clone(), Arc::new(entry.build(display_name, &mut references)));
        }
        for entry in self.aliases {
            let alias = FunctionalAlias {
                display_name: entry.alias.clone().map(|label| label.0),
                organisation: entry.organisation.clone().map(|label| label.0),
                users: references.all(Table::User, &entry.users),
                max_activations: entry.max_activations.map_or(usize::MAX, |count| count.0),
                take_over: entry.take_over,
            };
            directory.aliases.insert(entry.id.get_ref().clone(), alias);
        }
        directory
    }
}
