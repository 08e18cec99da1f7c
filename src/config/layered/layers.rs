//! Which entry holds for a key, and which others have to do with it.

use super::mentions::{FileMentions, Mention, Mentions};
use crate::config::Config;
use crate::config::change::{Change, Key, Kind, without_nulls};
use crate::config::entry::Entry;
use crate::config::references::{Standing, Table};
use imbl::OrdMap;
use serde_json::{Value, json};
use std::sync::Arc;

/// Entries that come and go one at a time.
#[derive(Debug, Clone, Default)]
pub(crate) struct Layer {
    changes: OrdMap<Key, Arc<Change>>,
    mentions: Mentions,
}

impl Layer {
    pub fn get(&self, key: &Key) -> Option<&Arc<Change>> {
        self.changes.get(key)
    }

    pub fn contains_key(&self, key: &Key) -> bool {
        self.changes.contains_key(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Arc<Change>)> {
        self.changes.iter()
    }

    pub(super) fn set(&mut self, key: &Key, change: Option<Arc<Change>>) {
        let old = match &change {
            Some(change) => self.changes.insert(key.clone(), change.clone()),
            None => self.changes.remove(key),
        };
        let [old, new] = [&old, &change].map(|change| change.as_ref()?.fragment.tables.entries(key.kind).next());
        self.mentions.replace(key, old, new);
    }

    fn item(&self, key: &Key) -> Option<Item<'_>> {
        let (key, change) = self.changes.get_key_value(key)?;
        Item::changed(key, change)
    }
}

/// One user, profile, group or functional alias.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Item<'a> {
    pub(in crate::config) entry: Entry<'a>,
    pub(super) source: Source<'a>,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Source<'a> {
    /// The number of the fragment.
    File(usize),
    Change(&'a Key, &'a Change),
    Fetched(&'a Key),
}

impl<'a> Item<'a> {
    pub(super) fn in_file((fragment, entry): (usize, Entry<'a>)) -> Self {
        Self { entry, source: Source::File(fragment) }
    }

    /// A change that deletes has none.
    pub(super) fn changed(key: &'a Key, change: &'a Change) -> Option<Self> {
        Some(Self { entry: change.fragment.tables.entries(key.kind).next()?, source: Source::Change(key, change) })
    }

    pub fn id(&self) -> &'a str {
        self.entry.id()
    }

    pub fn organisation(&self) -> Option<&'a str> {
        self.entry.organisation()
    }

    pub fn alias(&self) -> Option<&'a str> {
        self.entry.alias().map(|alias| alias.get_ref().0.as_str())
    }

    /// With the keys that a file would have, so that it can be sent back changed.
    pub fn to_json(self) -> Value {
        let mut json = self.entry.to_json();
        json["id"] = self.id().into();
        if let Source::Change(_, Change { stored, .. }) = self.source {
            (json["until"], json["alias_until"]) = (json!(stored.until), json!(stored.alias_until));
        }
        without_nulls(json)
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Layers<'a> {
    pub base: &'a Config,
    pub files: &'a FileMentions,
    pub changes: &'a Layer,
    pub fetched: &'a Layer,
    /// The change that is being tried.
    pub latest: Option<&'a Key>,
}

impl<'a> Layers<'a> {
    pub fn get(self, key: &Key) -> Option<Item<'a>> {
        if self.changes.contains_key(key) { self.changes.item(key) } else { self.original(key) }
    }

    /// The same, or else what a source has. Any entry of our own with the ID wins, and so does its deletion.
    pub fn resolve(self, key: &Key) -> Option<Item<'a>> {
        self.get(key).or_else(|| {
            let Item { entry, source: Source::Change(key, _) } = self.fetched.item(key)? else { return None };
            let is_hidden = self.changes.contains_key(key) || !self.holders(Mention::of(key.kind, &key.id)).is_empty();
            (!is_hidden).then_some(Item { entry, source: Source::Fetched(key) })
        })
    }

    pub fn original(self, key: &Key) -> Option<Item<'a>> {
        let mut found = self.files.find(Mention::of(key.kind, &key.id));
        found.find(|(_, entry)| entry.kind() == key.kind && entry.id() == key.id).map(Item::in_file)
    }

    /// The keys of the entries with a mention, whether or not they hold.
    pub fn keys(self, mention: Mention<'_>) -> impl Iterator<Item = Key> + use<'a> {
        self.keys_in_files(mention).chain(self.keys_over_files(mention))
    }

    pub fn keys_in_files(self, mention: Mention<'_>) -> impl Iterator<Item = Key> + use<'a> {
        self.files.find(mention).map(|(_, entry)| entry.key())
    }

    pub fn keys_over_files(self, mention: Mention<'_>) -> impl Iterator<Item = Key> + use<'a> {
        self.changes.mentions.find(mention).cloned().chain(self.fetched_keys(mention))
    }

    pub fn fetched_keys(self, mention: Mention<'_>) -> impl Iterator<Item = Key> + use<'a> {
        self.fetched.mentions.find(mention).cloned()
    }

    /// The entries of our own that hold and have a mention. Of two that clash, the fault is with the later.
    pub fn holders(self, mention: Mention<'_>) -> Vec<Item<'a>> {
        let in_files = self.files.find(mention).filter(|(_, entry)| !self.changes.contains_key(&entry.key()));
        let changed = self.changes.mentions.find(mention).filter_map(|key| self.changes.item(key));
        let mut holders: Vec<Item<'_>> = in_files.map(Item::in_file).chain(changed).collect();
        holders.sort_by_key(|item| matches!(item.source, Source::Change(key, _) if Some(key) == self.latest));
        holders
    }

    pub fn standing(self, id: &str) -> Standing {
        let defined = self.holders(Mention::Id(id)).last().and_then(|item| Table::of(item.entry.kind()));
        let original = self.files.find(Mention::Id(id)).next().map(|(_, entry)| entry);
        let withdrawn =
            original.filter(|entry| Table::of(entry.kind()) != defined && self.changes.contains_key(&entry.key()));
        Standing { defined, withdrawn: withdrawn.and_then(|entry| Table::of(entry.kind())) }
    }

    /// A user's own choice of the profile to start with, if there is one.
    pub fn preselection(self, user: &str) -> Option<&'a Change> {
        self.changes.get(&Key { kind: Kind::Preselection, id: user.into() }).map(Arc::as_ref)
    }
}
