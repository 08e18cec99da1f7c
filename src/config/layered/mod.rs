//! The directory in its layers: the changes made through the HTTP API, over the entries of the files,
//! over what has been fetched from other servers. The API sees the first two.
//!
//! A copy shares all that it leaves alone, so a change is tried on a copy, and costs what it touches.

mod confinement;
mod layers;
mod mentions;
mod rebuild;
#[cfg(test)]
mod tests;

pub(crate) use rebuild::{ChangeProblem, Rebuilt};

use super::Config;
use super::change::{Change, Key, Kind};
use super::fetched::Fetched;
use crate::directory::{Directory, Subject};
use crate::service::record::{Record, RestoreError};
use imbl::{OrdMap, OrdSet};
use layers::{Item, Layer, Layers};
use mentions::FileMentions;
use rebuild::Rebuild;
use serde_json::Value;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

/// Of the records of all that is fetched.
const MAX_FETCHED_BYTES: usize = 512 << 20;

#[derive(Debug, Clone)]
pub(crate) struct LayeredConfig {
    /// As the files alone have it.
    pub base: Config,
    pub changes: Layer,
    files: Arc<FileMentions>,
    copies: OrdMap<Subject, Arc<Fetched>>,
    /// The entries of those copies, and their size.
    fetched: Layer,
    fetched_bytes: usize,
    deadlines: OrdSet<(SystemTime, Key)>,
    /// What results.
    directory: Directory,
    /// By the entry in whose building they were found.
    problems: OrdMap<Key, Arc<[ChangeProblem]>>,
}

impl LayeredConfig {
    /// The kinds of record that [`restore`](Self::restore) reads.
    pub const RECORD_KINDS: [&str; 2] = [super::change::RECORD_KIND, super::fetched::RECORD_KIND];

    /// With the changes and the copies among the records of a store.
    pub fn restore(base: Config, records: &[Record]) -> Result<Self, RestoreError> {
        let changes = records.iter().filter_map(Change::restore).collect::<Result<Vec<_>, _>>()?;
        let mut layered = Self::new(base);
        layered.apply(changes.into_iter().map(|(key, change)| (key, Some(Arc::new(change)))), None);
        let copies = records.iter().filter_map(Fetched::restore).collect::<Result<Vec<_>, _>>()?;
        layered.apply_copies(copies.into_iter().map(|(subject, copy)| (subject, Some(Arc::new(copy)))));
        Ok(layered)
    }

    /// The same changes and copies with other files.
    pub fn with_base(&self, base: Config) -> Self {
        let old = Self::new(base);
        let mut new = Self { changes: self.changes.clone(), deadlines: self.deadlines.clone(), ..old.clone() };
        new.rebuild(&old, self.changes.iter().map(|(key, _)| key), None);
        new.apply_copies(self.copies.iter().map(|(subject, copy)| (subject.clone(), Some(copy.clone()))));
        new
    }

    /// The configuration that results.
    pub fn config(&self) -> Config {
        Config { directory: Arc::new(self.directory.clone()), ..self.base.clone() }
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// All that the changes leave wrong, in the order of the files and then of the keys.
    pub fn problems(&self) -> BTreeSet<&ChangeProblem> {
        self.problems.values().flat_map(|problems| problems.iter()).collect()
    }

    pub fn items(&self, kind: Kind) -> impl Iterator<Item = Item<'_>> {
        let changes = || self.changes.iter().filter(move |(key, _)| key.kind == kind);
        let changed: crate::support::Set<&str> = changes().map(|(key, _)| key.id.as_str()).collect();
        let from_files = self.base.fragments.iter().enumerate().flat_map(move |(number, fragment)| {
            fragment.tables.entries(kind).map(move |entry| Item::in_file((number, entry)))
        });
        from_files
            .filter(move |item| !changed.contains(item.id()))
            .chain(changes().filter_map(|(key, change)| Item::changed(key, change)))
    }

    pub fn get(&self, key: &Key) -> Option<Item<'_>> {
        self.layers().get(key)
    }

    /// As a file has it.
    pub fn original(&self, key: &Key) -> Option<Item<'_>> {
        self.layers().original(key)
    }

    pub fn describe(&self, key: &Key) -> Option<Value> {
        self.get(key).map(Item::to_json).or_else(|| self.changes.get(key)?.stored.entry.clone())
    }

    /// Whose an entry is, or was when it was deleted.
    pub fn organisation(&self, key: &Key) -> Option<&str> {
        match self.changes.get(key) {
            Some(change) => change.stored.organisation.as_deref(),
            None => self.layers().resolve(key)?.organisation(),
        }
    }

    /// Makes a change, or with `None` drops the one that there is. If it clashes with another
    /// entry the fault is its own, and the result is of no further use.
    pub fn set(&mut self, key: &Key, change: Option<Change>) -> Rebuilt {
        self.apply([(key.clone(), change.map(Arc::new))], Some(key))
    }

    /// Replaces or drops the copy of what a source has. After an error the result is of no further use.
    pub fn set_copy(&mut self, subject: &Subject, copy: Option<Fetched>) -> Result<Rebuilt, String> {
        let (copy, bytes_before) = (copy.map(Arc::new), self.fetched_bytes);
        let rebuilt = self.apply_copies([(subject.clone(), copy.clone())]);
        if self.fetched_bytes > MAX_FETCHED_BYTES.max(bytes_before) {
            return Err(format!("the copies would take more than {} MiB", MAX_FETCHED_BYTES >> 20));
        }
        let keys = copy.iter().flat_map(|copy| &copy.changes).map(|(key, _)| key);
        match keys.filter(|key| self.get(key).is_none()).find_map(|key| self.problems.get(key)?.first()) {
            Some(problem) => Err(problem.message.clone()),
            None => Ok(rebuilt),
        }
    }

    /// Makes many changes as one, so that each may rely on the others.
    pub fn set_all(&mut self, changes: impl Iterator<Item = (Key, Change)>) -> Rebuilt {
        self.apply(changes.map(|(key, change)| (key, Some(Arc::new(change)))), None)
    }

    /// When the next change, or its alias, runs out.
    pub fn deadline(&self) -> Option<SystemTime> {
        self.deadlines.get_min().map(|(deadline, _)| *deadline)
    }

    /// Takes out what has run out, and gives the keys of the changes that this concerns.
    pub fn expire(&mut self, now: SystemTime) -> (Vec<Key>, Rebuilt) {
        let due = self.deadlines.iter().take_while(|(deadline, _)| *deadline <= now);
        let keys: BTreeSet<Key> = due.map(|(_, key)| key.clone()).collect();
        let remainder = |key| self.changes.get(key)?.remainder(key, now).map(Arc::new);
        let left: Vec<_> = keys.iter().map(|key| (key.clone(), remainder(key))).collect();
        (keys.into_iter().collect(), self.apply(left, None))
    }

    fn new(base: Config) -> Self {
        Self {
            files: Arc::new(FileMentions::new(base.fragments.clone())),
            directory: Directory::clone(&base.directory),
            base,
            changes: Layer::default(),
            copies: OrdMap::new(),
            fetched: Layer::default(),
            fetched_bytes: 0,
            deadlines: OrdSet::new(),
            problems: OrdMap::new(),
        }
    }

    fn layers(&self) -> Layers<'_> {
        Layers { base: &self.base, files: &self.files, changes: &self.changes, fetched: &self.fetched, latest: None }
    }

    fn apply(
        &mut self,
        changes: impl IntoIterator<Item = (Key, Option<Arc<Change>>)>,
        latest: Option<&Key>,
    ) -> Rebuilt {
        let (old, mut keys) = (self.clone(), Vec::new());
        for (key, change) in changes {
            if let Some(deadline) = self.changes.get(&key).and_then(|change| change.deadline()) {
                self.deadlines.remove(&(deadline, key.clone()));
            }
            if let Some(deadline) = change.as_ref().and_then(|change| change.deadline()) {
                self.deadlines.insert((deadline, key.clone()));
            }
            self.changes.set(&key, change);
            keys.push(key);
        }
        self.rebuild(&old, keys.iter(), latest)
    }

    /// One whose source has left the configuration is left out.
    fn apply_copies(&mut self, copies: impl IntoIterator<Item = (Subject, Option<Arc<Fetched>>)>) -> Rebuilt {
        let (old, mut keys) = (self.clone(), Vec::new());
        for (subject, copy) in copies {
            let copy = copy.filter(|_| self.directory.source_of(&subject).is_some());
            if let Some(earlier) = self.copies.remove(&subject) {
                self.directory.fetched.remove(&subject);
                self.fetched_bytes -= earlier.size;
                for (key, _) in &earlier.changes {
                    self.fetched.set(key, None);
                    keys.push(key.clone());
                }
            }
            if let Some(copy) = copy {
                self.directory.fetched.insert(subject.clone(), copy.tags.clone());
                self.fetched_bytes += copy.size;
                for (key, change) in &copy.changes {
                    self.fetched.set(key, Some(change.clone()));
                    keys.push(key.clone());
                }
                self.copies.insert(subject, copy);
            }
        }
        self.rebuild(&old, keys.iter(), None)
    }

    /// Brings the directory and the problems, which are still those of `old`, up to date with these keys.
    fn rebuild<'k>(&mut self, old: &Self, keys: impl Iterator<Item = &'k Key>, latest: Option<&Key>) -> Rebuilt {
        let layers =
            Layers { base: &self.base, files: &self.files, changes: &self.changes, fetched: &self.fetched, latest };
        Rebuild::new(layers, &mut self.directory, &mut self.problems).run(old.layers(), keys)
    }
}
