//! The directory as the HTTP API sees it: the entries of the files, under the changes made to them.

use super::Config;
use super::builder::DirectoryBuilder;
use super::change::{Change, Key, Kind};
use super::entry::Entry;
use super::problem::{ProblemKind, Problems};
use super::tables::Fragment;
use crate::directory::{Directory, User};
use crate::service::record::{Record, RestoreError};
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

#[derive(Debug, Clone)]
pub(crate) struct LayeredConfig {
    /// As the files alone have it.
    pub base: Config,
    pub changes: BTreeMap<Key, Arc<Change>>,
}

/// One user, profile, group or functional alias.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Item<'a> {
    entry: Entry<'a>,
    change: Option<&'a Change>,
}

/// Something that the changes leave wrong.
#[derive(Debug)]
pub(crate) struct ChangeProblem {
    /// The change that has it, unless a file does.
    pub key: Option<Key>,
    pub kind: ProblemKind,
    pub message: String,
}

impl LayeredConfig {
    /// With the changes among the records of a store.
    pub fn restore(base: Config, records: &[Record]) -> Result<Self, RestoreError> {
        let changes =
            records.iter().filter_map(Change::restore).map(|read| read.map(|(key, change)| (key, Arc::new(change))));
        Ok(Self { base, changes: changes.collect::<Result<_, _>>()? })
    }

    pub fn items(&self, kind: Kind) -> impl Iterator<Item = Item<'_>> {
        let changes = || self.changes.iter().filter(move |(key, _)| key.kind == kind);
        let changed: crate::support::Set<&str> = changes().map(|(key, _)| key.id.as_str()).collect();
        let from_files = self.in_files(kind).filter(move |entry| !changed.contains(entry.id()));
        let from_changes = changes().flat_map(move |(_, change)| {
            change.fragment.tables.entries(kind).map(|entry| Item { entry, change: Some(change) })
        });
        from_files.map(|entry| Item { entry, change: None }).chain(from_changes)
    }

    pub fn get(&self, key: &Key) -> Option<Item<'_>> {
        match self.changes.get(key) {
            Some(change) => {
                change.fragment.tables.entries(key.kind).next().map(|entry| Item { entry, change: Some(change) })
            }
            None => self.original(key),
        }
    }

    /// As a file has it.
    pub fn original(&self, key: &Key) -> Option<Item<'_>> {
        self.in_files(key.kind).find(|entry| entry.id() == key.id).map(|entry| Item { entry, change: None })
    }

    pub fn describe(&self, key: &Key) -> Option<Value> {
        self.get(key).map(Item::to_json).or_else(|| self.changes.get(key)?.stored.entry.clone())
    }

    /// Whose an entry is, or was when it was deleted.
    pub fn organisation(&self, key: &Key) -> Option<&str> {
        match self.changes.get(key) {
            Some(change) => change.stored.organisation.as_deref(),
            None => self.original(key)?.organisation(),
        }
    }

    pub fn set(&mut self, key: &Key, change: Option<Arc<Change>>) {
        match change {
            Some(change) => self.changes.insert(key.clone(), change),
            None => self.changes.remove(key),
        };
    }

    /// When the next change, or its alias, runs out.
    pub fn deadline(&self) -> Option<SystemTime> {
        self.changes.values().filter_map(|change| change.deadline()).min()
    }

    /// Takes out what has run out, and gives the keys of the changes that this concerns.
    pub fn expire(&mut self, now: SystemTime) -> Vec<Key> {
        let is_due = |change: &Change| change.deadline().is_some_and(|deadline| deadline <= now);
        let due = self.changes.iter().filter(|(_, change)| is_due(change));
        let left: Vec<_> = due.map(|(key, change)| (key.clone(), change.remainder(key, now))).collect();
        let mut keys = Vec::new();
        for (key, change) in left {
            self.set(&key, change.map(Arc::new));
            keys.push(key);
        }
        keys
    }

    /// The configuration that results. Of two entries that clash, the fault is with `latest`.
    pub fn build(&self, latest: Option<&Key>) -> (Config, Vec<ChangeProblem>) {
        if self.changes.is_empty() {
            return (self.base.clone(), Vec::new());
        }
        let (files, mut changes) = (&self.base.fragments, self.changes.iter().collect::<Vec<_>>());
        changes.sort_by_key(|(key, _)| Some(*key) == latest);
        let mut entries = DirectoryBuilder::of(files);
        entries.withdraw(&changes.iter().map(|(key, _)| (key.kind, key.id.as_str())).collect());
        for ((_, change), number) in changes.iter().zip(files.len()..) {
            entries.add(number, &change.fragment.tables);
        }

        let mut problems = Problems::default();
        let mut directory = entries.build(self.base.directory.partners.clone(), &mut problems);
        self.preselect(&mut directory);
        let problems = problems.into_sorted().into_iter().filter_map(|problem| match files.get(problem.fragment) {
            Some(Fragment { allows_unknown_ids: true, .. }) if problem.kind == ProblemKind::UnknownId => None,
            Some(Fragment { origin, .. }) => Some(ChangeProblem {
                key: None,
                kind: problem.kind,
                message: origin.diagnostic(problem.offset, problem.message).to_string(),
            }),
            None => Some(ChangeProblem {
                key: Some(changes[problem.fragment - files.len()].0.clone()),
                kind: problem.kind,
                message: problem.message,
            }),
        });
        let problems = problems.collect();
        (Config { directory: Arc::new(directory), ..self.base.clone() }, problems)
    }

    fn in_files(&self, kind: Kind) -> impl Iterator<Item = Entry<'_>> {
        self.base.fragments.iter().flat_map(move |fragment| fragment.tables.entries(kind))
    }

    fn preselect(&self, directory: &mut Directory) {
        for (key, change) in self.changes.iter().filter(|(key, _)| key.kind == Kind::Preselection) {
            if let Some(user) = directory.users.get_mut(key.id.as_str()) {
                *user = Arc::new(User { preferred: change.index(), ..User::clone(user) });
            }
        }
    }
}

impl<'a> Item<'a> {
    pub fn id(&self) -> &'a str {
        self.entry.id()
    }

    pub fn organisation(&self) -> Option<&'a str> {
        self.entry.organisation()
    }

    /// With the keys that a file would have, so that it can be sent back changed.
    pub fn to_json(self) -> Value {
        let mut json = self.entry.to_json();
        json["id"] = self.id().into();
        if let Some(stored) = self.change.map(|change| &change.stored) {
            (json["until"], json["alias_until"]) =
                (serde_json::json!(stored.until), serde_json::json!(stored.alias_until));
        }
        super::change::without_nulls(json)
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
