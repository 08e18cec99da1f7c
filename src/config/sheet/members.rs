//! What a sheet of members changes. Each group that it names gets the members that it lists, and no others.

use super::cell;
use super::column::Column;
use super::draft::{Action, Draft, FieldChange};
use super::scope::Scope;
use super::table::Row;
use crate::body::identity::McpttId;
use crate::config::groups::GroupEntry;
use crate::config::{Change, Key, Kind, Stored};
use crate::support::Set;
use serde_json::json;
use std::collections::BTreeMap;
use toml::Spanned;

/// The rows of one group.
struct Listing {
    first_row: u32,
    members: Vec<(McpttId, u32)>,
}

pub(super) fn compare(scope: &Scope<'_>, rows: Vec<Row>, draft: &mut Draft<'_>) {
    let mut listings = BTreeMap::<Key, Listing>::new();
    for row in rows {
        let group = group_in(scope, &row).map_err(|why| draft.problems.add(row.number, Column::Group.name(), why));
        let user = user_in(scope, &row).map_err(|why| draft.problems.add(row.number, Column::User.name(), why));
        if let (Ok(group), Ok(user)) = (group, user) {
            let listing = listings.entry(group).or_insert(Listing { first_row: row.number, members: Vec::new() });
            listing.members.extend(user.map(|user| (user, row.number)));
        }
    }
    for (key, listing) in listings {
        let found = scope.group(&key).and_then(|old| match old {
            Some(old) => Ok((old.clone(), Action::Change)),
            None => Ok((new_group(scope, &key)?, Action::Create)),
        });
        match found {
            Ok((group, action)) => replace_members(&key, &group, action, &listing, draft),
            Err(message) => draft.problems.add(listing.first_row, Column::Group.name(), message),
        }
    }
}

fn group_in(scope: &Scope<'_>, row: &Row) -> Result<Key, String> {
    match &row[Column::Group] {
        "" => Err("the cell is empty; write the group's ID in each of its rows".into()),
        text => scope.key(Kind::Group, &cell::read_text(text)),
    }
}

/// A row without one names a group that may have no members.
fn user_in(scope: &Scope<'_>, row: &Row) -> Result<Option<McpttId>, String> {
    let text = cell::read_text(&row[Column::User]);
    match scope.directory.users.get(text.as_str()) {
        Some(user) => Ok(Some(user.id.clone())),
        None if text.is_empty() => Ok(None),
        None => scope.key(Kind::User, &text)?.id.parse().map(Some),
    }
}

fn new_group(scope: &Scope<'_>, key: &Key) -> Result<GroupEntry, String> {
    scope.check_new(key)?;
    let stored = Stored { entry: Some(json!({ "organisation": scope.organisation })), ..Stored::default() };
    Change::new(key, stored)?.fragment.tables.group.pop().ok_or_else(|| format!("{key} cannot be created"))
}

/// Those who stay keep their order.
fn replace_members(key: &Key, old: &GroupEntry, action: Action, listing: &Listing, draft: &mut Draft<'_>) {
    let before = Vec::from_iter(old.members.iter().flatten().map(Spanned::get_ref));
    let listed: Set<&McpttId> = listing.members.iter().map(|(user, _)| user).collect();
    let mut present: Set<&McpttId> = before.iter().copied().collect();
    if action == Action::Change && present == listed {
        draft.report.unchanged += 1;
        return;
    }
    let mut after = Vec::from_iter(before.iter().filter(|user| listed.contains(*user)).map(|user| (*user, None)));
    for (user, row) in &listing.members {
        if present.insert(user) {
            after.push((user, Some(*row)));
        }
    }
    draft.count(key, action, || {
        let from = json!((action == Action::Change).then_some(&before));
        vec![FieldChange { name: "members".into(), from, to: after.iter().map(|(user, _)| user.as_str()).collect() }]
    });
    draft.put_group(listing.first_row, old, after.into_iter().map(|(user, row)| (user.clone(), row)));
}
