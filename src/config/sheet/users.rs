//! What a sheet of users changes. A column that is absent leaves its key alone, and an empty cell removes it.

use super::cell;
use super::column::Column;
use super::draft::{Action, Draft, FieldChange};
use super::scope::Scope;
use super::table::{Header, Row};
use crate::body::identity::McpttId;
use crate::config::entries::UserEntry;
use crate::config::values::Label;
use crate::config::{Key, Kind};
use crate::support::{Map, Set};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use toml::Spanned;

/// What a user has in a column, with the default for a key that is not set.
pub(super) fn value(user: &UserEntry, column: Column) -> Value {
    match column {
        Column::Id => json!(user.id),
        Column::Alias => json!(user.alias),
        Column::Organisation => json!(user.organisation),
        Column::Profiles => json!(user.profiles),
        Column::Preselected => json!(user.preselected),
        Column::Enabled => user.enabled.unwrap_or(true).into(),
        Column::Restricted => user.restricted.into(),
        Column::Groups | Column::Group | Column::User => Value::Null,
    }
}

/// The column of the value at this offset in a user who was read from a row.
pub(super) fn column_at(offset: usize) -> Column {
    Column::USER_KEYS.into_iter().find(|column| *column as usize == offset).unwrap_or(Column::Id)
}

pub(super) fn compare<'a>(scope: &Scope<'a>, header: &Header, rows: Vec<Row>, draft: &mut Draft<'a>) {
    let mut comparison = Comparison { scope, header, draft, aliases: Map::default(), moves: BTreeMap::new() };
    let (mut found, mut listed) = (Vec::with_capacity(rows.len()), Map::default());
    for row in rows {
        let Some(key) = comparison.check(&row, Column::Id, identify(scope, &row)) else { continue };
        match listed.insert(key.id.clone(), row.number) {
            Some(other) => comparison.refuse(&row, Column::Id, format!("row {other} has this user too; remove one")),
            None => found.push((key, row)),
        }
    }
    if header.has(Column::Alias) {
        let others = scope.layers.items(Kind::User).filter(|item| !listed.contains_key(item.id()));
        comparison.aliases = others.filter_map(|item| Some((item.entry.alias()?.get_ref().0.clone(), None))).collect();
    }
    for (key, row) in found {
        comparison.add(key, &row);
    }
    for (id, Moves { row, joining, leaving }) in comparison.moves {
        let group = scope.groups[id];
        let staying = group.members.iter().flatten().map(Spanned::get_ref).filter(|user| !leaving.contains(*user));
        draft.put_group(row, group, staying.chain(&joining).map(|user| (user.clone(), None)));
    }
}

struct Comparison<'c, 'a> {
    scope: &'c Scope<'a>,
    header: &'c Header,
    draft: &'c mut Draft<'a>,
    /// Those that are taken, each with its row if it is in the sheet.
    aliases: Map<String, Option<u32>>,
    /// By the ID of the group.
    moves: BTreeMap<&'a str, Moves>,
}

struct Moves {
    /// The first that has any.
    row: u32,
    joining: Vec<McpttId>,
    leaving: Set<McpttId>,
}

impl<'a> Comparison<'_, 'a> {
    fn add(&mut self, key: Key, row: &Row) {
        let (old, known) = (self.scope.user(&key), self.draft.problems.count);
        let Some(mut new) = self.read(&key, old, row) else { return };
        let before: BTreeSet<&str> = self.scope.groups_of(&key.id).collect();
        let after = self.read_if(row, Column::Groups, |it, cell| it.groups(cell)).unwrap_or_else(|| before.clone());
        let from = |column| old.map_or(Value::Null, |old| value(old, column));
        let differing = Vec::from_iter(Column::USER_KEYS.into_iter().filter(|it| from(*it) != value(&new, *it)));
        if !differing.is_empty() {
            self.check(row, Column::Profiles, self.may_use_profiles(&new));
        }
        if self.scope.organisation.is_some() && differing.contains(&Column::Profiles) {
            self.scope.layers.confine_user(&key, &mut new);
        }
        if self.draft.problems.count > known {
            return;
        }
        if differing.is_empty() && before == after {
            self.draft.report.unchanged += 1;
            return;
        }
        self.draft.count(&key, if old.is_some() { Action::Change } else { Action::Create }, || {
            let field = |column: Column, from, to| FieldChange { name: column.name().into(), from, to };
            let groups = (before != after).then(|| field(Column::Groups, json!(old.map(|_| &before)), json!(after)));
            differing.iter().map(|column| field(*column, from(*column), value(&new, *column))).chain(groups).collect()
        });
        for group in before.symmetric_difference(&after) {
            let first = || Moves { row: row.number, joining: Vec::new(), leaving: Set::default() };
            let (moves, user) = (self.moves.entry(group).or_insert_with(first), new.id.get_ref().clone());
            if after.contains(group) {
                moves.joining.push(user);
            } else {
                moves.leaving.insert(user);
            }
        }
        if !differing.is_empty() {
            self.draft.put_user(key, row.number, new, !differing.contains(&Column::Alias));
        }
    }

    /// The user as the row would have them, with the index of its column as the offset of each value.
    fn read(&mut self, key: &Key, old: Option<&UserEntry>, row: &Row) -> Option<UserEntry> {
        if old.is_none() && !self.header.has(Column::Profiles) {
            self.refuse(row, Column::Id, format!("there is no {key}; to create one, add the column `profiles`"));
            return None;
        }
        let old_alias = old.and_then(|old| Some(old.alias.as_ref()?.get_ref()));
        let alias = self.read_if(row, Column::Alias, |it, cell| it.claim(label(cell, old_alias)?, row.number));
        let old_organisation = old.and_then(|old| old.organisation.as_ref());
        let organisation = self.read_if(row, Column::Organisation, |it, cell| it.organisation(cell, old_organisation));
        let organisation = organisation.unwrap_or_else(|| old_organisation.cloned());
        let old_profiles = || old.iter().flat_map(|old| &old.profiles).map(|name| name.get_ref().as_str());
        let profiles = self.read_if(row, Column::Profiles, |it, cell| {
            let is_unedited = cell::is_unedited(cell, &cell::write_list(old_profiles()));
            if is_unedited { Ok(None) } else { it.profiles(cell).map(Some) }
        });
        let profiles = profiles.flatten().unwrap_or_else(|| old_profiles().map(String::from).collect());
        let preselected = self.read_if(row, Column::Preselected, |_, cell| cell::read_index(cell));
        let enabled = self.read_if(row, Column::Enabled, |_, cell| cell::read_flag(cell));
        let restricted = self.read_if(row, Column::Restricted, |_, cell| cell::read_flag(cell));
        Some(UserEntry {
            id: placed(Column::Id, self.check(row, Column::Id, key.id.parse())?),
            alias: alias.unwrap_or_else(|| old_alias.cloned()).map(|alias| placed(Column::Alias, alias)),
            organisation: organisation.or_else(|| self.scope.organisation.map(|own| Label(own.into()))),
            profiles: profiles.into_iter().map(|name| placed(Column::Profiles, name)).collect(),
            preselected: preselected
                .unwrap_or_else(|| Some(*old?.preselected.as_ref()?.get_ref()))
                .map(|index| placed(Column::Preselected, index)),
            enabled: enabled.unwrap_or_else(|| old?.enabled),
            restricted: restricted.unwrap_or(old.map(|old| old.restricted)).unwrap_or_default(),
            primary_id: old.and_then(|old| old.primary_id.as_ref()).map(|id| placed(Column::Id, id.get_ref().clone())),
            confined: old.map(|old| old.confined.clone()).unwrap_or_default(),
        })
    }

    /// Clashes are found here, where the other row is known. Two users may swap their aliases.
    fn claim(&mut self, alias: Option<Label>, row: u32) -> Result<Option<Label>, String> {
        let Some(Label(text)) = &alias else { return Ok(None) };
        match *self.aliases.entry(text.clone()).or_insert(Some(row)) {
            Some(first) if first == row => Ok(alias),
            Some(first) => Err(format!("row {first} has the alias {text:?} too; choose another")),
            None => Err(format!("the alias {text:?} is already in use; choose another")),
        }
    }

    /// In another letter case, the name would take the user from their administrator.
    fn organisation(&self, cell: &str, old: Option<&Label>) -> Result<Option<Label>, String> {
        let name = match label(cell, old)? {
            Some(Label(name)) if old.is_none_or(|old| old.0 != name) => name,
            unchanged_or_none => return Ok(unchanged_or_none),
        };
        let known = || self.scope.layers.base.admin.iter().flat_map(|admin| admin.organisations());
        let alike = || known().find(|known| known.to_lowercase() == name.to_lowercase());
        let name = known().find(|known| *known == name).or_else(alike).map_or(name.clone(), String::from);
        self.scope.require(Some(&name), "that organisation").map(|()| Some(Label(name)))
    }

    fn profiles(&self, cell: &str) -> Result<Vec<String>, String> {
        let mut names = Vec::new();
        for name in cell::read_list(cell)? {
            let name = self.scope.key(Kind::Profile, &name)?.id;
            if !self.scope.directory.profiles.contains_key(name.as_str()) {
                return Err(format!("there is no profile {name:?}; add it, or correct this"));
            }
            if names.contains(&name) {
                return Err(format!("the profile {name:?} is listed twice; remove one"));
            }
            names.push(name);
        }
        Ok(names)
    }

    /// A profile of no organisation is for all to use.
    fn may_use_profiles(&self, user: &UserEntry) -> Result<(), String> {
        for name in user.profiles.iter().filter(|_| self.scope.organisation.is_some()) {
            let key = Key { kind: Kind::Profile, id: name.get_ref().clone() };
            if let Some(owner) = self.scope.layers.organisation(&key) {
                self.scope.require(Some(owner), &key)?;
            }
        }
        Ok(())
    }

    /// An ID has no spaces, so those may part them too.
    fn groups(&self, cell: &str) -> Result<BTreeSet<&'a str>, String> {
        let find = |text: &str| {
            let group = match self.scope.groups.get(text) {
                Some(group) => Some(*group),
                None => self.scope.group(&self.scope.key(Kind::Group, text)?)?,
            };
            let unknown = || format!("there is no group {text}; correct this, or create it with a sheet of members");
            group.map(|group| group.id.get_ref().as_str()).ok_or_else(unknown)
        };
        cell::read_list(cell)?.iter().flat_map(|item| item.split_whitespace()).map(find).collect()
    }

    /// Gives `None` if the column is absent, or the cell is wrong.
    fn read_if<T>(
        &mut self,
        row: &Row,
        column: Column,
        read: impl FnOnce(&mut Self, &str) -> Result<T, String>,
    ) -> Option<T> {
        let outcome = self.header.has(column).then(|| read(self, &row[column]))?;
        self.check(row, column, outcome)
    }

    fn check<T>(&mut self, row: &Row, column: Column, outcome: Result<T, String>) -> Option<T> {
        outcome.map_err(|message| self.refuse(row, column, message)).ok()
    }

    fn refuse(&mut self, row: &Row, column: Column, message: String) {
        self.draft.problems.add(row.number, column.name(), message);
    }
}

/// The key of a row's user, whom the administrator must be allowed to change or to create.
fn identify(scope: &Scope<'_>, row: &Row) -> Result<Key, String> {
    if row[Column::Id].is_empty() {
        return Err("the cell is empty; write the user's ID, or remove the row".into());
    }
    let key = scope.key(Kind::User, &cell::read_text(&row[Column::Id]))?;
    match scope.layers.get(&key) {
        Some(item) => scope.require(item.organisation(), &key)?,
        None => scope.check_new(&key)?,
    }
    Ok(key)
}

fn label(cell: &str, old: Option<&Label>) -> Result<Option<Label>, String> {
    match old {
        Some(old) if cell::is_unedited(cell, &cell::guard(&old.0)) => Ok(Some(old.clone())),
        _ if cell.is_empty() => Ok(None),
        _ => Label::try_from(cell::with_plain_spaces(&cell::read_text(cell)))
            .map(Some)
            .map_err(|_| "a name has at most 1,024 bytes".into()),
    }
}

fn placed<T>(column: Column, value: T) -> Spanned<T> {
    Spanned::new(column as usize..column as usize, value)
}
