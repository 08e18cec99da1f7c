//! Builds the whole directory from the entries of its files.

use super::change::Kind;
use super::entry::Entry;
use super::problem::{ProblemKind, Problems};
use super::profiles;
use super::references::{References, Standing, Table};
use super::tables::Fragment;
use crate::directory::Directory;
use crate::support::{Map, Set};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Every entry, with the number of its fragment.
pub(super) fn entries(fragments: &[Fragment]) -> impl Iterator<Item = (usize, Entry<'_>)> {
    fragments.iter().enumerate().flat_map(|(number, fragment)| {
        Kind::TABLES.into_iter().flat_map(|kind| fragment.tables.entries(kind)).map(move |entry| (number, entry))
    })
}

/// Of two entries that clash, the later is at fault. `empty` has the partners and the sources.
pub(super) fn build<'a, I: Iterator<Item = (usize, Entry<'a>)>>(
    entries: impl Fn() -> I,
    empty: &Directory,
    problems: &mut Problems,
) -> Directory {
    let (mut defined, mut aliases, mut named) = (Map::default(), Set::default(), BTreeMap::new());
    for (fragment, entry) in entries() {
        problems.fragment = fragment;
        if let Some(earlier) = Table::of(entry.kind()).and_then(|table| defined.insert(entry.id(), table)) {
            problems.id_in_use(earlier, entry);
        }
        if let Some(alias) = entry.alias()
            && !aliases.insert((entry.kind(), &alias.get_ref().0))
        {
            problems.alias_in_use(alias);
        }
        if let Entry::Profile(name, profile) = entry
            && named.insert(entry.id(), (fragment, profile)).is_some()
        {
            let message = format!("another file already has the profile {:?}; remove one, or rename it", entry.id());
            problems.add(ProblemKind::Duplicate, name.span(), message);
        }
    }

    let standing = |id: &str| Standing { defined: defined.get(id).copied(), withdrawn: None };
    let (references, mut directory) = (&mut References::new(&standing, empty, problems), empty.clone());
    for (name, entry) in &named {
        let profile = profiles::build(*entry, |name| named.get(name).copied(), references);
        directory.profiles.insert((*name).into(), Arc::new(profile));
    }
    for (fragment, entry) in entries() {
        references.problems.fragment = fragment;
        match entry {
            Entry::User(entry) => {
                let user = entry.build(&directory.profiles, references);
                directory.users.insert(user.id.clone(), Arc::new(user));
            }
            Entry::Group(entry) => directory.set_group(entry.id.get_ref(), Some(entry.build(references))),
            Entry::Alias(entry) => {
                directory.aliases.insert(entry.id.get_ref().clone(), Arc::new(entry.build(references)));
            }
            Entry::Profile(..) => {}
        }
    }
    directory
}

impl Problems {
    pub fn id_in_use(&mut self, earlier: Table, entry: Entry<'_>) {
        let message = format!("a {} already has the id {:?}; give this one another", earlier.name(), entry.id());
        self.add(ProblemKind::Duplicate, entry.id_span(), message);
    }

    pub fn alias_in_use(&mut self, alias: &toml::Spanned<super::values::Label>) {
        let message = format!("the alias {:?} is already in use; choose another", alias.get_ref().0);
        self.add(ProblemKind::Duplicate, alias.span(), message);
    }
}
