//! Builds the directory from the entries of its files.

use super::change::Kind;
use super::entries::{AliasEntry, UserEntry};
use super::groups::GroupEntry;
use super::problem::Problems;
use super::profiles::{self, ProfileEntry};
use super::references::{References, Table};
use super::tables::{Fragment, Tables};
use crate::directory::{Directory, Partner};
use crate::support::{Map, Set};
use std::sync::Arc;
use toml::Spanned;

/// The entries that make up one directory, each with the number of its fragment.
#[derive(Default)]
pub(super) struct DirectoryBuilder<'a> {
    profiles: Vec<(usize, (&'a Spanned<String>, &'a ProfileEntry))>,
    users: Vec<(usize, &'a UserEntry)>,
    groups: Vec<(usize, &'a GroupEntry)>,
    aliases: Vec<(usize, &'a AliasEntry)>,
    withdrawn: Map<&'a str, Table>,
}

impl<'a> DirectoryBuilder<'a> {
    pub fn of(fragments: &'a [Fragment]) -> Self {
        let mut entries = Self::default();
        for (number, fragment) in fragments.iter().enumerate() {
            entries.add(number, &fragment.tables);
        }
        entries
    }

    pub fn add(&mut self, fragment: usize, tables: &'a Tables) {
        self.profiles.extend(tables.profile.iter().map(|entry| (fragment, entry)));
        self.users.extend(tables.user.iter().map(|entry| (fragment, entry)));
        self.groups.extend(tables.group.iter().map(|entry| (fragment, entry)));
        self.aliases.extend(tables.functional_alias.iter().map(|entry| (fragment, entry)));
    }

    /// Takes out the entries with these IDs.
    pub fn withdraw(&mut self, ids: &Set<(Kind, &str)>) {
        let mut stays = |kind: Kind, table: Table, id: &'a str| {
            let goes = ids.contains(&(kind, id));
            if goes {
                self.withdrawn.insert(id, table);
            }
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
        let mut references = References::new(&self.withdrawn, &partner_domains, problems);
        let users = self
            .users
            .iter()
            .map(|(fragment, user)| (*fragment, Table::User, user.id.span(), user.id.get_ref().as_str()));
        let groups = self
            .groups
            .iter()
            .map(|(fragment, group)| (*fragment, Table::Group, group.id.span(), group.id.get_ref().as_str()));
        let aliases = self
            .aliases
            .iter()
            .map(|(fragment, alias)| (*fragment, Table::FunctionalAlias, alias.id.span(), alias.id.get_ref().as_str()));
        // Of two entries with one ID, that of the later fragment is at fault.
        let mut ids: Vec<_> = users.chain(groups).chain(aliases).collect();
        ids.sort_by_key(|(fragment, ..)| *fragment);
        for (fragment, table, span, id) in ids {
            references.define(fragment, table, span, id);
        }
        let profiles = profiles::build(&self.profiles, &mut references);

        let mut directory = Directory::default();
        let mut names = Set::default();
        for (fragment, entry) in &self.users {
            references.problems.fragment = *fragment;
            let display_name = references.display_name(&mut names, entry.alias.as_ref());
            let user = entry.build(display_name, &profiles, references.problems);
            directory.users.insert(user.id.clone(), Arc::new(user));
        }
        names.clear();
        for (fragment, entry) in &self.groups {
            references.problems.fragment = *fragment;
            let display_name = references.display_name(&mut names, entry.alias.as_ref());
            let (id, group) = (entry.id.get_ref(), entry.build(display_name, &mut references));
            for member in group.creator.iter().flat_map(|_| &group.members) {
                directory.temporary.insert(member.clone(), id.clone());
            }
            for member in &group.members {
                directory.memberships.insert(member.clone(), id.clone());
            }
            directory
                .joined_into
                .extend(group.constituents.iter().map(|constituent| (constituent.clone(), id.clone())));
            directory.groups.insert(id.clone(), Arc::new(group));
        }
        for (fragment, entry) in &self.aliases {
            references.problems.fragment = *fragment;
            directory.aliases.insert(entry.id.get_ref().clone(), entry.build(&mut references));
        }
        Directory { partners, ..directory }
    }
}
