//! Builds the directory from the entries of its files, and checks what they say of one another.

use super::change::Kind;
use super::groups::GroupEntry;
use super::parts::{Part, Tables};
use super::problem::{Flaw, Problems};
use super::profiles::{self, ProfileEntry};
use super::values::{Count, Label};
use crate::body::identity::{AliasId, McpttId, domain};
use crate::directory::{Directory, FunctionalAlias, Partner, Profile, User};
use crate::support::{Map, Set};
use serde::{Deserialize, Serialize};
use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use toml::Spanned;

pub(super) type List<T> = Vec<Spanned<T>>;

/// TS 24.484 §8.3
const MAX_INDEX: u32 = 255;

#[derive(Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct UserEntry {
    pub id: Spanned<McpttId>,
    alias: Option<Spanned<Label>>,
    pub organisation: Option<Label>,
    pub profiles: List<String>,
    preselected: Option<Spanned<u32>>,
    enabled: Option<bool>,
    #[serde(default)]
    restricted: bool,
}

#[derive(Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct AliasEntry {
    pub id: Spanned<AliasId>,
    alias: Option<Label>,
    pub organisation: Option<Label>,
    users: List<McpttId>,
    max_activations: Option<Count>,
    #[serde(default)]
    take_over: bool,
}

impl UserEntry {
    /// Takes the profile of a further document about the same user. Its lines are of no use here.
    pub fn absorb(&mut self, other: Self) {
        self.profiles.extend(other.profiles.into_iter().map(|name| Spanned::new(0..0, name.into_inner())));
        self.preselected = self.preselected.take().or(other.preselected);
    }

    /// Each under its own `index`, or else its place in the list.
    fn indexed(&self, all: &BTreeMap<&str, Arc<Profile>>, problems: &mut Problems) -> Vec<(u32, Arc<Profile>)> {
        let mut found: Vec<(u32, Arc<Profile>)> = Vec::with_capacity(self.profiles.len());
        for (place, name) in (1..=MAX_INDEX).zip(&self.profiles) {
            let Some(profile) = profiles::find(all, name, problems) else { continue };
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

/// Every ID that is defined, against which references are checked.
pub(super) struct References<'a> {
    defined: Map<&'a str, Table>,
    /// What a file defines and a change has replaced or deleted. The files may go on naming it.
    withdrawn: &'a Map<&'a str, Table>,
    partner_domains: &'a [&'a str],
    pub problems: &'a mut Problems,
}

impl<'a> References<'a> {
    /// A partner's users and groups are defined at the partner.
    pub fn one<T: Borrow<str> + Clone>(&mut self, table: Table, id: &Spanned<T>) -> T {
        let text: &str = id.get_ref().borrow();
        let is_in = |ids: &Map<&str, Table>| ids.get(text) == Some(&table);
        if !is_in(&self.defined) && !is_in(self.withdrawn) && !self.partner_domains.contains(&domain(text)) {
            self.problems.add(
                Flaw::Dangling,
                id.span(),
                format!("no {} has the id {text:?}; add one, or correct this", table.name()),
            );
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

    fn define(&mut self, part: usize, table: Table, span: Range<usize>, text: &'a str) {
        self.problems.part = part;
        if let Some(earlier) = self.defined.insert(text, table) {
            self.problems.add(
                Flaw::Duplicate,
                span,
                format!("a {} already has the id {text:?}; give this one another", earlier.name()),
            );
        }
    }

    fn display_name<'n>(&mut self, taken: &mut Set<&'n str>, name: Option<&'n Spanned<Label>>) -> Option<String> {
        let text = &name?.get_ref().0;
        if !taken.insert(text) {
            self.problems.add(
                Flaw::Duplicate,
                name?.span(),
                format!("the alias {text:?} is already in use; choose another"),
            );
        }
        Some(text.clone())
    }
}

/// The entries that make up one directory, each with the number of its part.
#[derive(Default)]
pub(super) struct Entries<'a> {
    profiles: Vec<(usize, (&'a Spanned<String>, &'a ProfileEntry))>,
    users: Vec<(usize, &'a UserEntry)>,
    groups: Vec<(usize, &'a GroupEntry)>,
    aliases: Vec<(usize, &'a AliasEntry)>,
    withdrawn: Map<&'a str, Table>,
}

impl<'a> Entries<'a> {
    pub fn of(parts: &'a [Part]) -> Self {
        let mut entries = Self::default();
        for (number, part) in parts.iter().enumerate() {
            entries.add(number, &part.tables);
        }
        entries
    }

    pub fn add(&mut self, part: usize, tables: &'a Tables) {
        self.profiles.extend(tables.profile.iter().map(|entry| (part, entry)));
        self.users.extend(tables.user.iter().map(|entry| (part, entry)));
        self.groups.extend(tables.group.iter().map(|entry| (part, entry)));
        self.aliases.extend(tables.functional_alias.iter().map(|entry| (part, entry)));
    }

    /// Takes out the entries with these IDs.
    pub fn withdraw(&mut self, ids: &Set<(Kind, &str)>) {
        let mut stays = |kind: Kind, table: Table, id: &'a str| {
            let goes = ids.contains(&(kind, id));
            self.withdrawn.extend(goes.then_some((id, table)));
            !goes
        };
        self.users.retain(|(_, user)| stays(Kind::User, Table::User, user.id.get_ref().as_str()));
        self.groups.retain(|(_, group)| stays(Kind::Group, Table::Group, group.id.get_ref().as_str()));
        self.aliases
            .retain(|(_, alias)| stays(Kind::FunctionalAlias, Table::FunctionalAlias, alias.id.get_ref().as_str()));
        self.profiles.retain(|(_, (name, _))| !ids.contains(&(Kind::Profile, name.get_ref().as_str())));
    }

    pub fn build(&self, partners: Vec<Partner>, problems: &mut Problems) -> Directory {
        let partner_domains: Vec<&str> = partners.iter().map(|partner| &*partner.domain).collect();
        let mut references = References {
            defined: Map::default(),
            withdrawn: &self.withdrawn,
            partner_domains: &partner_domains,
            problems,
        };
        let users =
            self.users.iter().map(|(part, user)| (*part, Table::User, user.id.span(), user.id.get_ref().as_str()));
        let groups =
            self.groups.iter().map(|(part, group)| (*part, Table::Group, group.id.span(), group.id.get_ref().as_str()));
        let aliases = self
            .aliases
            .iter()
            .map(|(part, alias)| (*part, Table::FunctionalAlias, alias.id.span(), alias.id.get_ref().as_str()));
        // Of two entries with one ID, that of the later part is at fault.
        let mut ids: Vec<_> = users.chain(groups).chain(aliases).collect();
        ids.sort_by_key(|(part, ..)| *part);
        for (part, table, span, id) in ids {
            references.define(part, table, span, id);
        }
        let profiles = profiles::build(&self.profiles, &mut references);

        let mut directory = Directory::default();
        let mut names = Set::default();
        for (part, entry) in &self.users {
            references.problems.part = *part;
            let user = User {
                id: entry.id.get_ref().clone(),
                display_name: references.display_name(&mut names, entry.alias.as_ref()),
                restricted: entry.restricted,
                organisation: entry.organisation.clone().map(|label| label.0),
                enabled: entry.enabled.unwrap_or(true),
                profiles: entry.indexed(&profiles, references.problems),
                preferred: entry.preselected.as_ref().map(|index| *index.get_ref()),
            };
            directory.users.insert(user.id.clone(), Arc::new(user));
        }
        names.clear();
        for (part, entry) in &self.groups {
            references.problems.part = *part;
            let display_name = references.display_name(&mut names, entry.alias.as_ref());
            let (id, group) = (entry.id.get_ref(), entry.build(display_name, &mut references));
            for member in group.creator.iter().flat_map(|_| &group.members) {
                directory.temporary.insert(member.clone(), id.clone());
            }
            directory.groups.insert(id.clone(), Arc::new(group));
        }
        for (part, entry) in &self.aliases {
            references.problems.part = *part;
            let alias = FunctionalAlias {
                display_name: entry.alias.clone().map(|label| label.0),
                organisation: entry.organisation.clone().map(|label| label.0),
                users: references.all(Table::User, &entry.users),
                max_activations: entry.max_activations.map_or(usize::MAX, |count| count.0),
                take_over: entry.take_over,
            };
            directory.aliases.insert(entry.id.get_ref().clone(), alias);
        }
        Directory { partners, ..directory }
    }
}
