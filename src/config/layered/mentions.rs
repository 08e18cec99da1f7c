//! Finds the entries that have or use a name, without looking at any other.

use crate::config::change::{Key, Kind};
use crate::config::entry::Entry;
use crate::config::tables::Fragment;
use serde_json::Value;
use std::sync::{Arc, LazyLock, OnceLock};

/// What ties one entry to others.
#[derive(Debug, Clone, Copy, Hash)]
pub(super) enum Mention<'a> {
    /// It is the user, group or functional alias with this ID.
    Id(&'a str),
    /// It is the profile with this name.
    Profile(&'a str),
    /// It has this display name, which no other of its kind may have.
    Alias(Kind, &'a str),
    UsesId(&'a str),
    /// It has this profile, or extends it.
    UsesProfile(&'a str),
}

impl<'a> Mention<'a> {
    /// What the entry with this key is.
    pub fn of(kind: Kind, id: &'a str) -> Self {
        if kind == Kind::Profile { Self::Profile(id) } else { Self::Id(id) }
    }

    /// Only this is kept, so a search may find an entry too many, if hardly ever.
    fn digest(self) -> u64 {
        static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);
        HASHER.hash_one(self)
    }
}

/// All but the IDs that an entry uses.
fn names(entry: Entry<'_>) -> impl Iterator<Item = u64> {
    let alias = entry.alias().map(|alias| Mention::Alias(entry.kind(), &alias.get_ref().0));
    let profiles = entry.profiles().iter().map(|name| Mention::UsesProfile(name.get_ref()));
    [Mention::of(entry.kind(), entry.id())].into_iter().chain(alias).chain(profiles).map(Mention::digest)
}

/// Whatever looks like a URI, in any field, so that a new field needs no line here.
fn used_ids(entry: Entry<'_>) -> Vec<u64> {
    let json = if entry.kind() == Kind::User { Value::Null } else { entry.to_json() };
    let (mut values, mut texts) = (vec![&json], Vec::new());
    while let Some(value) = values.pop() {
        match value {
            Value::String(text) => texts.push(text),
            Value::Array(items) => values.extend(items),
            Value::Object(fields) => {
                texts.extend(fields.keys());
                values.extend(fields.values());
            }
            _ => {}
        }
    }
    texts.into_iter().filter(|text| text.contains(':')).map(|id| Mention::UsesId(id).digest()).collect()
}

/// Of the entries of the files, which never change.
#[derive(Debug)]
pub(super) struct FileMentions {
    fragments: Arc<Vec<Fragment>>,
    /// The names of the profiles in each fragment, whose table has no positions.
    profiles: Vec<Vec<toml::Spanned<String>>>,
    names: Vec<(u64, Place)>,
    /// The largest part, and seldom needed.
    used_ids: OnceLock<Vec<(u64, Place)>>,
}

#[derive(Debug, Clone, Copy)]
struct Place {
    fragment: u32,
    /// In its table, and the number of that table in the lowest two bits.
    position: u32,
}

impl FileMentions {
    pub fn new(fragments: Arc<Vec<Fragment>>) -> Self {
        let profiles = fragments.iter().map(|fragment| fragment.tables.profile.keys().cloned().collect()).collect();
        Self { names: index(&fragments, names), used_ids: OnceLock::new(), profiles, fragments }
    }

    /// Each with the number of its fragment.
    pub fn find<'a>(&'a self, mention: Mention<'_>) -> impl Iterator<Item = (usize, Entry<'a>)> + use<'a> {
        let sorted = match mention {
            Mention::UsesId(_) => self.used_ids.get_or_init(|| index(&self.fragments, used_ids)),
            _ => &self.names,
        };
        let digest = mention.digest();
        let rest = &sorted[sorted.partition_point(|(other, _)| *other < digest)..];
        rest.iter().take_while(move |(other, _)| *other == digest).map(|(_, place)| self.at(*place))
    }

    fn at(&self, place: Place) -> (usize, Entry<'_>) {
        let (fragment, position) = (place.fragment as usize, place.position as usize >> 2);
        let tables = &self.fragments[fragment].tables;
        let entry = match Kind::TABLES[place.position as usize & 3] {
            Kind::User | Kind::Preselection => Entry::User(&tables.user[position]),
            Kind::Group => Entry::Group(&tables.group[position]),
            Kind::FunctionalAlias => Entry::Alias(&tables.functional_alias[position]),
            Kind::Profile => {
                let name = &self.profiles[fragment][position];
                Entry::Profile(name, &tables.profile[name])
            }
        };
        (fragment, entry)
    }
}

fn index<'a, D: IntoIterator<Item = u64>>(
    fragments: &'a [Fragment],
    digests: impl Fn(Entry<'a>) -> D,
) -> Vec<(u64, Place)> {
    // Most users have an alias and one profile. Growing it would leave as much again behind.
    let mut index =
        Vec::with_capacity(fragments.iter().map(|it| 3 * (it.tables.user.len() + it.tables.group.len())).sum());
    for (fragment, Fragment { tables, .. }) in (0..).zip(fragments) {
        for (table, kind) in (0..).zip(Kind::TABLES) {
            for (position, entry) in (0..).zip(tables.entries(kind)) {
                let place = Place { fragment, position: position << 2 | table };
                index.extend(digests(entry).into_iter().map(|digest| (digest, place)));
            }
        }
    }
    index.sort_unstable_by_key(|(digest, _)| *digest);
    index
}

/// Of entries that come and go. `None` is never stored: it is where a search begins.
#[derive(Debug, Clone, Default)]
pub(super) struct Mentions(imbl::OrdSet<(u64, Option<Arc<Key>>)>);

impl Mentions {
    pub fn find<'a>(&'a self, mention: Mention<'_>) -> impl Iterator<Item = &'a Key> + use<'a> {
        let digest = mention.digest();
        let rest = self.0.range((digest, None)..);
        rest.take_while(move |(other, _)| *other == digest).filter_map(|(_, key)| key.as_deref())
    }

    pub fn replace(&mut self, key: &Key, old: Option<Entry<'_>>, new: Option<Entry<'_>>) {
        let digests = |entry: Option<Entry<'_>>| -> crate::support::Set<u64> {
            entry.into_iter().flat_map(|entry| names(entry).chain(used_ids(entry))).collect()
        };
        let (old, new, key) = (digests(old), digests(new), Some(Arc::new(key.clone())));
        for digest in old.difference(&new) {
            self.0.remove(&(*digest, key.clone()));
        }
        for digest in new.difference(&old) {
            self.0.insert((*digest, key.clone()));
        }
    }
}
