//! The `[profile.NAME]` tables, and how one extends another.

use super::problem::Problems;
use super::references::{List, References, Table};
use super::values::{Count, Host, Label, Time, TimeOrNever, ringing_time};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::location::Reporting;
use crate::directory::{AliasLimits, ClientType, Condition, ForwardingPolicy, Power, Profile, Right, Target};
use serde::{Deserialize, Serialize};
use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::time::Duration;
use toml::Spanned;

pub(super) type ProfileEntries = BTreeMap<Spanned<String>, ProfileEntry>;

/// An entry, with the number of its fragment.
type Numbered<'a> = (usize, &'a ProfileEntry);

/// More than any hierarchy of roles has.
pub(super) const MAX_ANCESTORS: usize = 64;

#[derive(Debug, Default, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct ProfileEntry {
    #[schema(value_type = Option<String>)]
    pub(super) extends: Option<Spanned<String>>,
    #[schema(value_type = Option<String>)]
    pub organisation: Option<Label>,
    #[schema(value_type = Option<u32>)]
    index: Option<Count<0, 255>>,
    enabled: Option<bool>,
    #[schema(value_type = Vec<Right>)]
    pub(super) allow: List<Right>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<String>)]
    pub(super) confined: Vec<Power>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    callable: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    callers: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    transfer_targets: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<AliasId>>)]
    transfer_aliases: Option<List<AliasId>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    pub(super) group_selection_targets: Option<List<McpttId>>,
    #[schema(value_type = Option<McpttId>)]
    emergency_recipient: Option<Spanned<McpttId>>,
    #[schema(value_type = Option<Vec<AliasId>>)]
    functional_aliases: Option<List<AliasId>>,
    alias_limits: Option<Vec<AliasLimitsEntry>>,
    #[schema(value_type = Option<Vec<GroupId>>)]
    implicit_affiliations: Option<List<GroupId>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    migration_partners: Option<Vec<Host>>,
    #[schema(value_type = Option<u32>)]
    max_affiliations: Option<Count<0>>,
    #[schema(value_type = Option<u32>)]
    max_clients: Option<Count<1, 1000>>,
    #[schema(value_type = Option<u32>)]
    max_private_calls: Option<Count>,
    #[schema(value_type = Option<u32>)]
    max_group_calls: Option<Count>,
    #[schema(value_type = Option<u32>)]
    max_transmissions: Option<Count<0>>,
    prearranged_calls: Option<bool>,
    chat_calls: Option<bool>,
    client_type: Option<ClientType>,
    #[schema(value_type = Option<GroupId>)]
    emergency_group: Option<Spanned<GroupId>>,
    #[schema(value_type = Option<GroupId>)]
    imminent_peril_group: Option<Spanned<GroupId>>,
    #[schema(value_type = Option<GroupId>)]
    alert_group: Option<Spanned<GroupId>>,
    forwarding: ForwardingEntry,
    location: Option<LocationEntry>,
}

#[derive(Debug, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct AliasLimitsEntry {
    #[schema(value_type = AliasId)]
    using: Spanned<AliasId>,
    #[serde(default)]
    #[schema(value_type = Vec<AliasId>)]
    may_call: List<AliasId>,
    #[serde(default)]
    #[schema(value_type = Vec<AliasId>)]
    may_be_called_by: List<AliasId>,
}

#[derive(Debug, Default, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, default)]
struct ForwardingEntry {
    conditions: Option<Vec<Condition>>,
    on: Option<bool>,
    #[schema(value_type = Option<McpttId>)]
    target: Option<Spanned<McpttId>>,
    #[schema(value_type = Option<AliasId>)]
    target_alias: Option<Spanned<AliasId>>,
    any_target: Option<bool>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    allowed_targets: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<AliasId>>)]
    allowed_aliases: Option<List<AliasId>>,
    #[schema(value_type = Option<String>)]
    no_answer_timeout: Option<Spanned<Time>>,
}

#[derive(Debug, Default, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, default)]
struct LocationEntry {
    #[schema(value_type = Option<String>)]
    interval: Option<TimeOrNever>,
    #[schema(value_type = Option<u32>)]
    distance: Option<Count<0, 1_000_000>>,
    #[schema(value_type = Option<String>)]
    emergency_interval: Option<TimeOrNever>,
    #[schema(value_type = Option<String>)]
    min_interval: Option<Time>,
}

/// `named` finds the entries that it extends.
pub(super) fn build<'a>(
    entry: Numbered<'a>,
    named: impl Fn(&str) -> Option<Numbered<'a>>,
    references: &mut References<'_>,
) -> Profile {
    let mut profile = Profile { index: entry.1.index.map(|index| index.0 as u32), ..Profile::default() };
    for (fragment, ancestor) in lineage(entry, named, references.problems).into_iter().rev() {
        references.problems.fragment = fragment;
        ancestor.apply(&mut profile, references);
    }
    profile
}

pub(super) fn find<T>(named: impl Fn(&str) -> Option<T>, name: &Spanned<String>, problems: &mut Problems) -> Option<T> {
    let found = named(name.get_ref());
    if found.is_none() {
        problems.at(name, format!("there is no [profile.{}]; add it, or correct this", name.get_ref()));
    }
    found
}

/// The entry, its parent, and so on.
fn lineage<'a>(
    first: Numbered<'a>,
    named: impl Fn(&str) -> Option<Numbered<'a>>,
    problems: &mut Problems,
) -> Vec<Numbered<'a>> {
    let mut lineage = vec![first];
    while let Some((fragment, ProfileEntry { extends: Some(name), .. })) = lineage.last().copied() {
        problems.fragment = fragment;
        let Some(parent) = find(&named, name, problems) else { break };
        if lineage.iter().any(|(_, known)| std::ptr::eq(*known, parent.1)) {
            problems.at(name, "profiles extend one another in a circle; remove one `extends`");
            break;
        }
        if lineage.len() > MAX_ANCESTORS {
            problems
                .at(name, format!("profiles extend one another more than {MAX_ANCESTORS} deep; remove one `extends`"));
            break;
        }
        lineage.push(parent);
    }
    lineage
}

impl ProfileEntry {
    /// Rights add up; any other key that is given replaces what the profile had.
    fn apply(&self, profile: &mut Profile, references: &mut References<'_>) {
        profile.enabled = self.enabled.unwrap_or(profile.enabled);
        profile.rights.extend(self.allow.iter().map(|right| *right.get_ref()));
        // What this entry grants anew reaches as far as this entry says.
        profile.confined.retain(|power| match power {
            Power::Right(right) => self.allow.iter().all(|allowed| allowed.get_ref() != right),
            Power::GroupSelection => self.group_selection_targets.is_none(),
        });
        profile.confined.extend(&self.confined);
        replace(&mut profile.callable, &self.callable, Table::User, references);
        replace(&mut profile.callers, &self.callers, Table::User, references);
        replace(&mut profile.transfer_targets, &self.transfer_targets, Table::User, references);
        replace(&mut profile.transfer_aliases, &self.transfer_aliases, Table::FunctionalAlias, references);
        replace(&mut profile.group_selection_targets, &self.group_selection_targets, Table::User, references);
        replace(&mut profile.functional_aliases, &self.functional_aliases, Table::FunctionalAlias, references);
        replace(&mut profile.implicit_affiliations, &self.implicit_affiliations, Table::Group, references);
        replace_one(&mut profile.emergency_recipient, &self.emergency_recipient, Table::User, references);
        profile.max_affiliations = self.max_affiliations.map(|count| count.0).or(profile.max_affiliations);
        profile.max_clients = self.max_clients.map(|count| count.0).or(profile.max_clients);
        profile.max_private_calls = self.max_private_calls.map(|count| count.0).or(profile.max_private_calls);
        profile.max_group_calls = self.max_group_calls.map(|count| count.0).or(profile.max_group_calls);
        profile.max_transmissions = self.max_transmissions.map(|count| count.0).or(profile.max_transmissions);
        profile.prearranged_calls = self.prearranged_calls.unwrap_or(profile.prearranged_calls);
        profile.chat_calls = self.chat_calls.unwrap_or(profile.chat_calls);
        profile.client_type = self.client_type.or(profile.client_type);
        replace_one(&mut profile.emergency_group, &self.emergency_group, Table::Group, references);
        replace_one(&mut profile.imminent_peril_group, &self.imminent_peril_group, Table::Group, references);
        replace_one(&mut profile.alert_group, &self.alert_group, Table::Group, references);
        if let Some(systems) = &self.migration_partners {
            profile.migration_partners = systems.iter().map(|system| system.0.clone()).collect();
        }
        if let Some(entries) = &self.alias_limits {
            profile.alias_limits = entries.iter().map(|entry| entry.build(references)).collect();
        }
        self.forwarding.apply(&mut profile.forwarding, references);
        if let Some(location) = &self.location {
            location.apply(&mut profile.location);
        }
    }
}

impl LocationEntry {
    /// Clients count in whole seconds.
    fn apply(&self, reporting: &mut Reporting) {
        let seconds = |time: Duration| time.as_secs_f64().ceil() as u32;
        let given = |time: &Option<TimeOrNever>| time.as_ref().map(|time| time.0.map(seconds));
        let distance = self.distance.map(|metres| Some(metres.0 as u32).filter(|metres| *metres > 0));
        *reporting = Reporting {
            interval: given(&self.interval).unwrap_or(reporting.interval),
            distance: distance.unwrap_or(reporting.distance),
            emergency_interval: given(&self.emergency_interval).unwrap_or(reporting.emergency_interval),
            min_interval: self.min_interval.as_ref().map(|time| seconds(time.0)).or(reporting.min_interval),
        };
    }
}

impl AliasLimitsEntry {
    fn build(&self, references: &mut References<'_>) -> (AliasId, AliasLimits) {
        let limits = AliasLimits {
            may_call: references.all(Table::FunctionalAlias, &self.may_call),
            may_be_called_by: references.all(Table::FunctionalAlias, &self.may_be_called_by),
        };
        (references.one(Table::FunctionalAlias, &self.using), limits)
    }
}

impl ForwardingEntry {
    fn apply(&self, policy: &mut ForwardingPolicy, references: &mut References<'_>) {
        if let Some(conditions) = &self.conditions {
            policy.conditions.clone_from(conditions);
        }
        policy.on = self.on.unwrap_or(policy.on);
        policy.any_target = self.any_target.unwrap_or(policy.any_target);
        match (&self.target, &self.target_alias) {
            (Some(_), Some(alias)) => references
                .problems
                .at(alias, "a default target is a user or an alias; remove `target` or `target_alias`"),
            (Some(user), None) => policy.target = Some(Target::User(references.one(Table::User, user))),
            (None, Some(alias)) => policy.target = Some(Target::Alias(references.one(Table::FunctionalAlias, alias))),
            (None, None) => {}
        }
        replace(&mut policy.allowed_targets, &self.allowed_targets, Table::User, references);
        replace(&mut policy.allowed_aliases, &self.allowed_aliases, Table::FunctionalAlias, references);
        if let Some(timeout) = &self.no_answer_timeout {
            policy.no_answer_timeout = ringing_time(timeout, references.problems);
        }
    }
}

fn replace<T: Borrow<str> + Clone>(
    list: &mut Vec<T>,
    given: &Option<List<T>>,
    table: Table,
    references: &mut References<'_>,
) {
    if let Some(given) = given {
        *list = references.all(table, given);
    }
}

fn replace_one<T: Borrow<str> + Clone>(
    id: &mut Option<T>,
    given: &Option<Spanned<T>>,
    table: Table,
    references: &mut References<'_>,
) {
    if let Some(given) = given {
        *id = Some(references.one(table, given));
    }
}
