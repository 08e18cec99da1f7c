//! The part of the directory that one administrator's sheets are about.

use crate::config::entries::UserEntry;
use crate::config::entry::Entry;
use crate::config::groups::GroupEntry;
use crate::config::{Key, Kind, LayeredConfig};
use crate::directory::Directory;
use crate::support::Map;
use std::cell::OnceCell;

pub(super) struct Scope<'a> {
    pub layers: &'a LayeredConfig,
    pub directory: &'a Directory,
    /// That which the administrator is limited to.
    pub organisation: Option<&'a str>,
    /// By ID. Temporary groups are left out, for they come and go while a sheet is edited.
    pub groups: Map<&'a str, &'a GroupEntry>,
    /// For users, profiles and groups: the ID that each lower-case one stands for, unless several do.
    spellings: [OnceCell<Map<String, Option<&'a str>>>; 3],
}

impl<'a> Scope<'a> {
    pub fn new(layers: &'a LayeredConfig, organisation: Option<&'a str>) -> Self {
        let (directory, groups, spellings) = (layers.directory(), Map::default(), Default::default());
        let mut scope = Self { layers, directory, organisation, groups, spellings };
        for item in layers.items(Kind::Group) {
            if let Entry::Group(group) = item.entry
                && scope.governs(item.organisation())
                && !group.is_temporary()
            {
                scope.groups.insert(item.id(), group);
            }
        }
        scope
    }

    pub fn governs(&self, organisation: Option<&str>) -> bool {
        self.organisation.is_none_or(|own| Some(own) == organisation)
    }

    pub fn require(&self, organisation: Option<&str>, what: impl std::fmt::Display) -> Result<(), String> {
        if self.governs(organisation) { Ok(()) } else { Err(format!("{what} is not under this token's authority")) }
    }

    pub fn user(&self, key: &Key) -> Option<&'a UserEntry> {
        if let Entry::User(user) = self.layers.get(key)?.entry { Some(user) } else { None }
    }

    /// In the order of their IDs.
    pub fn groups_of(&self, user: &str) -> impl Iterator<Item = &'a str> {
        let all = self.directory.memberships.get(user).iter();
        all.map(|group| group.as_str()).filter(|group| self.groups.contains_key(group))
    }

    /// The key of the entry that a cell names, whatever its letter case, or else of a new one.
    pub fn key(&self, kind: Kind, text: &str) -> Result<Key, String> {
        let exact = Key { kind, id: text.into() };
        if self.layers.get(&exact).is_some() {
            return Ok(exact);
        }
        let key = Key::new(kind, text).map_err(|advice| format!("{text:?} will not do: {advice}"))?;
        let spellings = self.spellings[kind as usize].get_or_init(|| {
            let mut spellings = Map::default();
            for id in self.layers.items(kind).map(|item| item.id()) {
                spellings.entry(id.to_lowercase()).and_modify(|only| *only = None).or_insert(Some(id));
            }
            spellings
        });
        Ok(spellings.get(&key.id.to_lowercase()).copied().flatten().map_or(key, |id| Key { kind, id: id.into() }))
    }

    /// The group that a cell names, if there is one.
    pub fn group(&self, key: &Key) -> Result<Option<&'a GroupEntry>, String> {
        match (self.groups.get(key.id.as_str()), self.layers.get(key)) {
            (None, Some(item)) => {
                self.require(item.organisation(), key)?;
                Err(format!("{key} is a temporary group, which a sheet cannot change"))
            }
            (group, _) => Ok(group.copied()),
        }
    }

    /// Whether the administrator may create a user or a group with this key.
    pub fn check_new(&self, key: &Key) -> Result<(), String> {
        let mut others = [Kind::User, Kind::Group, Kind::FunctionalAlias].into_iter();
        if self.directory.defines(&key.id) && others.any(|kind| self.layers.get(&Key { kind, ..key.clone() }).is_some())
        {
            return Err(format!("the id {} is already in use", key.id));
        }
        // What is deleted stays its organisation's while the files define it, for they may still name it.
        if self.layers.changes.contains_key(key) {
            return self.require(self.layers.organisation(key), key);
        }
        match self.directory.home_of(&key.id) {
            Some(partner) => Err(format!("the id is in the domain of the partner {}", partner.domain)),
            None => Ok(()),
        }
    }
}
