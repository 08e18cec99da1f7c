//! Builds again the entries that some changes touch, with the checks of a build of the whole.

use super::layers::{Item, Layers, Source};
use super::mentions::Mention;
use crate::body::identity::domain;
use crate::config::change::{Key, Kind};
use crate::config::entry::Entry;
use crate::config::problem::{Problem, ProblemKind, Problems};
use crate::config::profiles::{self, MAX_ANCESTORS};
use crate::config::references::{References, Table};
use crate::directory::{Directory, Ids};
use imbl::OrdMap;
use std::collections::BTreeSet;
use std::sync::Arc;

/// Something that the changes leave wrong.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChangeProblem {
    /// The change that has it, unless a file does.
    pub key: Option<Key>,
    /// The number of the file's fragment, and the offset.
    position: (usize, usize),
    pub message: String,
    pub kind: ProblemKind,
}

impl ChangeProblem {
    /// That of the value which is wrong.
    pub fn offset(&self) -> usize {
        self.position.1
    }
}

impl std::fmt::Display for ChangeProblem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.key {
            Some(key) => write!(f, "{key}, as changed through the API: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Rebuilt {
    /// The entries of the directory that were added, replaced or removed.
    pub ids: Ids,
    /// Those of the entries that were looked at. No other has gained or lost one.
    pub problems: BTreeSet<ChangeProblem>,
}

pub(super) struct Rebuild<'a> {
    layers: Layers<'a>,
    directory: &'a mut Directory,
    problems: &'a mut OrdMap<Key, Arc<[ChangeProblem]>>,
    /// The entries that are to be replaced.
    outdated: BTreeSet<Key>,
    /// Those that stay as they are, but may have gained or lost a problem.
    doubtful: BTreeSet<Key>,
    rebuilt: Rebuilt,
}

impl<'a> Rebuild<'a> {
    pub fn new(
        layers: Layers<'a>,
        directory: &'a mut Directory,
        problems: &'a mut OrdMap<Key, Arc<[ChangeProblem]>>,
    ) -> Self {
        let (outdated, doubtful, rebuilt) = Default::default();
        Self { layers, directory, problems, outdated, doubtful, rebuilt }
    }

    /// `keys` are those in which the layers differ from the `old` ones.
    pub fn run<'k>(mut self, old: Layers<'_>, keys: impl Iterator<Item = &'k Key>) -> Rebuilt {
        for key in keys {
            match key.kind {
                Kind::Preselection => drop(self.outdated.insert(Key { kind: Kind::User, id: key.id.clone() })),
                Kind::Profile => self.mark_profile(key),
                _ => self.mark_id(old, key),
            }
        }
        let (outdated, doubtful) = (std::mem::take(&mut self.outdated), std::mem::take(&mut self.doubtful));
        // Users are built from profiles.
        let (profiles, others): (Vec<&Key>, _) = outdated.union(&doubtful).partition(|key| key.kind == Kind::Profile);
        for key in profiles.into_iter().chain(others) {
            let problems = match self.layers.resolve(key) {
                Some(item) => self.build(item, outdated.contains(key)),
                None => {
                    self.remove(key);
                    Vec::new()
                }
            };
            if problems.is_empty() {
                self.problems.remove(key);
            } else {
                self.problems.insert(key.clone(), problems.as_slice().into());
            }
            self.rebuilt.problems.extend(problems);
        }
        self.rebuilt
    }

    /// With it go the profiles that extend it, and the users of them all.
    fn mark_profile(&mut self, key: &Key) {
        let mut pending = vec![key.clone()];
        while let Some(key) = pending.pop() {
            if self.outdated.insert(key.clone()) && key.kind == Kind::Profile {
                pending.extend(self.layers.keys(Mention::UsesProfile(&key.id)));
            }
        }
    }

    fn mark_id(&mut self, old: Layers<'_>, key: &Key) {
        let (new, id) = (self.layers, key.id.as_str());
        self.outdated.insert(key.clone());
        self.outdated.extend(new.fetched_keys(Mention::Id(id)));
        self.doubtful.extend(new.keys(Mention::Id(id)));
        for alias in [old.get(key), new.get(key)].into_iter().filter_map(|item| item?.entry.alias()) {
            self.doubtful.extend(new.keys(Mention::Alias(key.kind, &alias.get_ref().0)));
        }
        let (before, after) = (old.standing(id), new.standing(id));
        if before == after {
            return;
        }
        self.doubtful.extend(new.keys_over_files(Mention::UsesId(id)));
        // The files name only what they define, and may go on doing so unless another table takes the ID.
        let tables = new.keys_in_files(Mention::Id(id)).filter_map(|key| Table::of(key.kind));
        if tables.into_iter().any(|table| before.is_in(table) != after.is_in(table))
            || self.directory.partner(domain(id)).is_some()
        {
            self.doubtful.extend(new.keys_in_files(Mention::UsesId(id)));
        }
    }

    fn build(&mut self, item: Item<'a>, is_outdated: bool) -> Vec<ChangeProblem> {
        let (layers, lineage, mut problems) = (self.layers, self.lineage(item), Problems::default());
        let standing = |id: &str| layers.standing(id);
        let references = &mut References::new(&standing, &layers.base.directory, &mut problems);
        self.check_clashes(item, references);
        let (directory, ids) = (&mut *self.directory, &mut self.rebuilt.ids);
        match item.entry {
            Entry::Profile(name, entry) => {
                let find = |name: &str| {
                    lineage.iter().enumerate().find_map(|(number, item)| match item.entry {
                        Entry::Profile(other, entry) if other.get_ref() == name => Some((number, entry)),
                        _ => None,
                    })
                };
                let profile = profiles::build((0, entry), find, references);
                if is_outdated {
                    directory.profiles.insert(name.get_ref().as_str().into(), Arc::new(profile));
                }
            }
            Entry::User(entry) => {
                let mut user = entry.build(&directory.profiles, references);
                if let Some(preselection) = layers.preselection(item.id()) {
                    user.preferred = preselection.index();
                }
                if is_outdated {
                    ids.users.insert(user.id.clone());
                    directory.users.insert(user.id.clone(), Arc::new(user));
                }
            }
            Entry::Group(entry) => {
                let (id, group) = (entry.id.get_ref(), entry.build(references));
                if is_outdated || directory.groups.get(id).is_none_or(|old| old.partners != group.partners) {
                    ids.groups.insert(id.clone());
                    directory.set_group(id, Some(group));
                }
            }
            Entry::Alias(entry) => {
                let alias = entry.build(references);
                if is_outdated {
                    ids.aliases.insert(entry.id.get_ref().clone());
                    directory.aliases.insert(entry.id.get_ref().clone(), Arc::new(alias));
                }
            }
        }
        // The IDs that an ancestor uses are looked at with that ancestor.
        let is_kept = |problem: &Problem| problem.fragment == 0 || problem.kind != ProblemKind::UnknownId;
        let problems = problems.into_sorted().into_iter().filter(is_kept);
        problems.filter_map(|problem| self.place(lineage[problem.fragment].source, problem)).collect()
    }

    /// The entry, and if it is a profile those that it extends, as far as anyone will follow them.
    fn lineage(&self, item: Item<'a>) -> Vec<Item<'a>> {
        let parent = |item: &Item<'a>| {
            let name = item.entry.profiles().first().filter(|_| item.entry.kind() == Kind::Profile)?;
            self.layers.resolve(&Key { kind: Kind::Profile, id: name.get_ref().clone() })
        };
        std::iter::successors(Some(item), parent).take(MAX_ANCESTORS + 2).collect()
    }

    fn check_clashes(&self, item: Item<'_>, references: &mut References<'_>) {
        let (entry, kind) = (item.entry, item.entry.kind());
        let earlier = |mention| {
            let holders = self.layers.holders(mention);
            let place = holders.iter().position(|other| other.entry.kind() == kind && other.id() == item.id())?;
            Some(holders[..place].last()?.entry.kind())
        };
        if let Some(table) = earlier(Mention::Id(item.id())).and_then(Table::of) {
            references.problems.id_in_use(table, entry);
        }
        if let Some(alias) = entry.alias().filter(|alias| earlier(Mention::Alias(kind, &alias.get_ref().0)).is_some()) {
            references.problems.alias_in_use(alias);
        }
    }

    fn remove(&mut self, key: &Key) {
        let (directory, ids, id) = (&mut *self.directory, &mut self.rebuilt.ids, key.id.as_str());
        match key.kind {
            Kind::User => ids.users.extend(directory.users.remove_with_key(id).map(|(id, _)| id)),
            Kind::FunctionalAlias => ids.aliases.extend(directory.aliases.remove_with_key(id).map(|(id, _)| id)),
            Kind::Profile => drop(directory.profiles.remove(id)),
            Kind::Group => {
                if let Some(id) = directory.groups.get_key_value(id).map(|(id, _)| id.clone()) {
                    directory.set_group(&id, None);
                    ids.groups.insert(id);
                }
            }
            Kind::Preselection => {}
        }
    }

    /// Gives `None` for what is no problem where it is.
    fn place(&self, source: Source<'_>, Problem { offset, message, kind, .. }: Problem) -> Option<ChangeProblem> {
        match source {
            // A source may know more users and groups than we do.
            Source::Fetched(_) if kind == ProblemKind::UnknownId => None,
            Source::Change(key, _) | Source::Fetched(key) => {
                Some(ChangeProblem { key: Some(key.clone()), position: (0, offset), message, kind })
            }
            Source::File(number) => {
                let fragment = &self.layers.base.fragments[number];
                let message = fragment.origin.diagnostic(offset, message).to_string();
                let is_allowed = fragment.allows_unknown_ids && kind == ProblemKind::UnknownId;
                (!is_allowed).then_some(ChangeProblem { key: None, position: (number, offset), message, kind })
            }
        }
    }
}
