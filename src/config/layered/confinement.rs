//! What the administrator of one organisation grants reaches no further than that organisation.
//!
//! Whatever such a change adds to a user's or a profile's power over others is written into the entry's `confined`.
//! So an entry means the same wherever it stands, and whoever has the authority can widen it.

use super::LayeredConfig;
use crate::body::identity::McpttId;
use crate::config::change::{Change, Key, Kind};
use crate::config::entries::UserEntry;
use crate::config::entry::Entry;
use crate::config::groups::GroupEntry;
use crate::config::profiles::{MAX_ANCESTORS, ProfileEntry};
use crate::directory::{Directory, Power, Profile, Right};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};

/// How many users one line of `check` names.
const MAX_NAMED: usize = 20;

/// Powers that are not confined. That to select another's group is there once for each target.
type Grants<'a> = BTreeSet<(Power, Option<&'a McpttId>)>;

impl LayeredConfig {
    /// Gives the change as the administrator of its organisation may make it, or else says why they may not.
    pub fn confine(&self, key: &Key, change: Change) -> Result<Change, String> {
        // To make a grant last longer is to grant it anew.
        let until = self.changes.get(key).and_then(|earlier| earlier.stored.until);
        let is_prolonged = until.is_some_and(|earlier| change.stored.until.is_none_or(|new| new.0 > earlier.0));
        let held = if is_prolonged { Grants::new() } else { self.held_by(key) };
        let confined = match change.fragment.tables.entries(key.kind).next() {
            Some(Entry::User(user)) if self.gains_primary_id(user, is_prolonged) => {
                return Err("`primary_id` names a partner's user, who is not under this token's authority".into());
            }
            Some(Entry::User(user)) => with_gains(&user.confined, &self.offered_to(user), &held),
            Some(Entry::Profile(_, profile)) => with_gains(&profile.confined, &self.offered_in(profile), &held),
            Some(Entry::Group(group)) => self.check_group(key, group, is_prolonged).map(|()| Vec::new())?,
            Some(Entry::Alias(_)) | None => Vec::new(),
        };
        if confined.is_empty() {
            return Ok(change);
        }
        let mut stored = change.stored;
        stored.entry.get_or_insert_default()["confined"] = json!(confined);
        Change::new(key, stored)
    }

    /// The same for a user of a sheet.
    pub(in crate::config) fn confine_user(&self, key: &Key, user: &mut UserEntry) {
        user.confined = with_gains(&user.confined, &self.offered_to(user), &self.held_by(key));
    }

    /// What the changes, beyond the files, let the users and profiles of an organisation do to others. Who made a
    /// change is not stored with it, so these may be from an earlier release, or from the system's administrator.
    pub fn wide_grants(&self) -> Vec<String> {
        if self.base.admin.iter().all(|admin| admin.organisations().next().is_none()) {
            return Vec::new();
        }
        let mut holders: BTreeMap<_, Vec<&str>> = BTreeMap::new();
        for (key, change) in self.changes.iter() {
            let powers = with_gains(&[], &grants_in(&self.directory, key), &grants_in(&self.base.directory, key));
            if let Some(organisation) = change.stored.organisation.as_deref().filter(|_| !powers.is_empty()) {
                let profile = (key.kind == Kind::Profile).then_some(&key.id);
                holders.entry((organisation, key.kind.name(), profile, powers)).or_default().push(&key.id);
            }
        }
        let describe = |((organisation, kind, _, powers), ids): ((&str, &str, _, Vec<Power>), Vec<&str>)| {
            let powers = Vec::from_iter(powers.iter().map(Power::to_string)).join(", ");
            let (named, rest) = ids.split_at(ids.len().min(MAX_NAMED));
            let rest = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
            format!(
                "granted through the API, and reaching beyond {organisation}: {powers}, for {kind} {}{rest}",
                named.join(", ")
            )
        };
        holders.into_iter().map(describe).collect()
    }

    /// What a source has under the same ID is another entry's.
    fn held_by(&self, key: &Key) -> Grants<'_> {
        self.get(key).map(|_| grants_in(&self.directory, key)).unwrap_or_default()
    }

    fn offered_to(&self, user: &UserEntry) -> Grants<'_> {
        let names = BTreeSet::from_iter(user.profiles.iter().map(|name| name.get_ref().as_str()));
        names.into_iter().flat_map(|name| self.offered_by(name)).collect()
    }

    fn offered_in<'a>(&'a self, profile: &'a ProfileEntry) -> Grants<'a> {
        let mut grants = profile.extends.as_ref().map(|name| self.offered_by(name.get_ref())).unwrap_or_default();
        grants.extend(profile.allow.iter().filter_map(|right| Some((Power::of(*right.get_ref())?, None))));
        if let Some(targets) = &profile.group_selection_targets {
            grants.retain(|(power, _)| *power != Power::GroupSelection);
            grants.extend(targets.iter().map(|target| (Power::GroupSelection, Some(target.get_ref()))));
        }
        grants
    }

    /// What a profile gives now, and what it would if the changes to it and to its ancestors were dropped.
    fn offered_by(&self, name: &str) -> Grants<'_> {
        let key = |name: &str| Key { kind: Kind::Profile, id: name.into() };
        let parent = |child: &Key| Some(key(self.get(child)?.entry.profiles().first()?.get_ref()));
        let lineage = std::iter::successors(Some(key(name)), parent).take(MAX_ANCESTORS + 1);
        let mut grants = grants_in(&self.directory, &key(name));
        for changed in lineage.filter(|key| self.changes.contains_key(key)) {
            grants.extend(grants_in(&self.base.directory, &changed));
        }
        grants
    }

    /// Constituents are regrouped, and the members of a temporary group are affiliated, without being asked.
    fn check_group(&self, key: &Key, group: &GroupEntry, is_prolonged: bool) -> Result<(), String> {
        let earlier = self.get(key).filter(|_| !is_prolonged).map(|item| item.entry);
        let held = if let Some(Entry::Group(earlier)) = earlier { compelled(earlier) } else { BTreeSet::new() };
        let organisation = group.organisation.as_ref().map(|label| label.0.as_str());
        match compelled(group).difference(&held).find(|id| !self.directory.belongs_to(id, organisation)) {
            Some(id) => Err(format!("{id} is not under this token's authority, and cannot be in a temporary group")),
            None => Ok(()),
        }
    }

    /// A visitor takes the calls and the groups of the user whom it names.
    fn gains_primary_id(&self, user: &UserEntry, is_prolonged: bool) -> bool {
        let held = self.directory.users.get(user.id.get_ref()).filter(|_| !is_prolonged);
        user.primary_id.as_ref().is_some_and(|id| Some(id.get_ref()) != held.and_then(|held| held.primary_id.as_ref()))
    }
}

fn compelled(group: &GroupEntry) -> BTreeSet<&str> {
    let members = group.members.iter().flatten().filter(|_| group.creator.is_some()).map(|id| id.get_ref().as_str());
    group.constituents.iter().flatten().map(|id| id.get_ref().as_str()).chain(members).collect()
}

fn grants_in<'a>(directory: &'a Directory, key: &Key) -> Grants<'a> {
    let id = key.id.as_str();
    match key.kind {
        Kind::Profile => directory.profiles.get(id).into_iter().flat_map(|profile| grants_of(profile)).collect(),
        Kind::User => directory.users.get(id).map_or_else(Grants::new, |user| {
            let offered = user.profiles.iter().flat_map(|(_, profile)| grants_of(profile));
            offered.filter(|(power, _)| !user.confined.contains(power)).collect()
        }),
        Kind::Group | Kind::FunctionalAlias | Kind::Preselection => Grants::new(),
    }
}

fn grants_of(profile: &Profile) -> impl Iterator<Item = (Power, Option<&McpttId>)> {
    let rights = Right::all().filter(|right| profile.allows(*right)).filter_map(Power::of).map(|power| (power, None));
    let targets = profile.group_selection_targets.iter().map(|target| (Power::GroupSelection, Some(target)));
    rights.chain(targets).filter(|(power, _)| !profile.confined.contains(power))
}

/// `confined`, with each power that is `offered` and not yet `held`.
fn with_gains(confined: &[Power], offered: &Grants<'_>, held: &Grants<'_>) -> Vec<Power> {
    let gains = offered.difference(held).map(|(power, _)| *power);
    BTreeSet::from_iter(confined.iter().copied().chain(gains)).into_iter().collect()
}
