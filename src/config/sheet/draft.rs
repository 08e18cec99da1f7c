//! The changes that a sheet asks for, before they have been tried.

use super::column::Column;
use super::problems::CellProblems;
use crate::body::identity::McpttId;
use crate::config::change::without_nulls;
use crate::config::entries::UserEntry;
use crate::config::groups::GroupEntry;
use crate::config::problem::Origin;
use crate::config::tables::{Fragment, Tables};
use crate::config::{Change, Key, Kind, LayeredConfig, Stored};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use toml::Spanned;
use utoipa::ToSchema;

const MAX_LISTED: usize = 1000;
/// Each is held in memory, and all go into one transaction.
const MAX_CHANGES: usize = 250_000;
/// A member that a row adds has the row's number past this as its offset. No file is so long.
const FIRST_ROW_OFFSET: usize = 1 << 30;

/// What an import changes. It counts the users of a sheet of users, and the groups of a sheet of members.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = ImportReport)]
pub(crate) struct Report {
    /// It is false after a dry run.
    pub applied: bool,
    pub created: usize,
    pub changed: usize,
    pub unchanged: usize,
    /// The first 1,000.
    pub changes: Vec<EntryChange>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct EntryChange {
    /// `user` or `group`.
    pub kind: String,
    pub id: String,
    pub action: Action,
    pub fields: Vec<FieldChange>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ImportAction)]
pub(crate) enum Action {
    Create,
    Change,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct FieldChange {
    pub name: String,
    /// It is null if there was no value.
    pub from: Value,
    pub to: Value,
}

pub(super) struct Draft<'a> {
    pub layers: &'a LayeredConfig,
    /// Each with the first row that asks for it.
    pub changes: Vec<(Key, u32, Change)>,
    pub report: Report,
    pub problems: CellProblems,
}

impl Draft<'_> {
    pub fn count(&mut self, key: &Key, action: Action, fields: impl FnOnce() -> Vec<FieldChange>) {
        *(if action == Action::Create { &mut self.report.created } else { &mut self.report.changed }) += 1;
        if self.report.changes.len() < MAX_LISTED {
            let (kind, id) = (key.kind.name().into(), key.id.clone());
            self.report.changes.push(EntryChange { kind, id, action, fields: fields() });
        }
    }

    /// An alias that was to run out and has been replaced does so no more.
    pub fn put_user(&mut self, key: Key, row: u32, user: UserEntry, keeps_alias: bool) {
        let (mut stored, organisation) = (self.stored(&key, json!(user)), user.organisation.clone());
        stored.organisation = organisation.map(|label| label.0);
        stored.alias_until = stored.alias_until.filter(|_| keeps_alias);
        self.put(key, row, stored, Tables { user: vec![user], ..Tables::default() });
    }

    /// `members` have the row that adds them, if one does.
    pub fn put_group(&mut self, row: u32, old: &GroupEntry, members: impl Iterator<Item = (McpttId, Option<u32>)>) {
        let offset = |row: Option<u32>| row.map_or(0, |row| FIRST_ROW_OFFSET + row as usize);
        let members = members.map(|(member, row)| Spanned::new(offset(row)..offset(row), member));
        let (key, mut group) = (Key { kind: Kind::Group, id: old.id.get_ref().to_string() }, old.clone());
        // The document that it was made from has the old members.
        (group.members, group.written) = (Some(members.collect()), None);
        let organisation = group.organisation.clone().map(|label| label.0);
        let stored = Stored { organisation, ..self.stored(&key, json!(group)) };
        self.put(key, row, stored, Tables { group: vec![group], ..Tables::default() });
    }

    /// A change that was to run out still does.
    fn stored(&self, key: &Key, mut entry: Value) -> Stored {
        entry["id"] = Value::Null;
        let earlier = self.layers.changes.get(key).map(|change| &change.stored);
        let (until, alias_until) = earlier.map_or((None, None), |stored| (stored.until, stored.alias_until));
        Stored { entry: Some(without_nulls(entry)), until, alias_until, ..Stored::default() }
    }

    fn put(&mut self, key: Key, row: u32, stored: Stored, tables: Tables) {
        if self.changes.len() == MAX_CHANGES {
            let column = if key.kind == Kind::User { Column::Id } else { Column::Group };
            return self.problems.add(
                row,
                column.name(),
                "one import changes at most 250,000 entries; split the sheet",
            );
        }
        let fragment = Fragment { origin: Origin::default(), tables, allows_unknown_ids: false };
        self.changes.push((key, row, Change { stored, fragment }));
    }
}

/// The row that added the member at this offset.
pub(super) fn row_at(offset: usize) -> Option<u32> {
    offset.checked_sub(FIRST_ROW_OFFSET)?.try_into().ok()
}
