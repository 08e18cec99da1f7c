//! The `[[group]]` entries.

use super::references::{List, References, Table};
use super::values::{Count, Label, Time, TimeOrNever, ringing_time};
use crate::body::identity::{GroupId, McpttId};
use crate::directory::{Group, GroupKind, RequiredAction};
use crate::media::floor::Policy;
use crate::support::Set;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use toml::Spanned;

/// The most who can talk at once.
pub(super) const MAX_TALKERS: usize = 16;

#[derive(Debug, Clone, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct GroupEntry {
    #[schema(value_type = GroupId)]
    pub id: Spanned<GroupId>,
    #[schema(value_type = Option<String>)]
    pub alias: Option<Spanned<Label>>,
    #[schema(value_type = Option<String>)]
    pub organisation: Option<Label>,
    #[schema(value_type = Option<McpttId>)]
    pub(super) creator: Option<Spanned<McpttId>>,
    #[schema(value_type = Option<McpttId>)]
    owner: Option<Spanned<McpttId>>,
    #[schema(value_type = Option<Vec<GroupId>>)]
    pub(super) constituents: Option<List<GroupId>>,
    #[schema(value_type = Option<String>)]
    document_name: Option<Label>,
    /// Only a change has one.
    #[serde(skip)]
    pub(super) written: Option<Arc<str>>,
    kind: Option<GroupKind>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    pub members: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    may_list: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    may_list_members: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    may_list_affiliations: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    may_initiate: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    may_join: Option<List<McpttId>>,
    preconfigured_only: Option<bool>,
    broadcast: Option<bool>,
    regrouped: Option<bool>,
    disabled: Option<bool>,
    #[schema(value_type = Option<u32>)]
    max_participants: Option<Count<2>>,
    #[schema(value_type = Option<u32>)]
    min_to_start: Option<Spanned<Count>>,
    #[schema(value_type = Option<u32>)]
    min_affiliated: Option<Count<0>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    required: Option<List<McpttId>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    affiliation_required: Option<List<McpttId>>,
    #[schema(value_type = Option<String>)]
    required_timeout: Option<Spanned<Time>>,
    required_action: Option<RequiredAction>,
    #[schema(value_type = Option<String>)]
    max_duration: Option<Time>,
    emergency_calls: Option<bool>,
    imminent_peril_calls: Option<bool>,
    alerts: Option<bool>,
    conference_state: Option<bool>,
    #[schema(value_type = Option<String>)]
    hang_time: Option<TimeOrNever>,
    audio_cut_in: Option<bool>,
    #[schema(value_type = Option<bool>)]
    multi_talker: Option<Spanned<bool>>,
    #[schema(value_type = Option<u32>)]
    max_talkers: Option<Count<2, MAX_TALKERS>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    multi_talker_allowed: Option<List<McpttId>>,
    #[schema(value_type = Option<bool>)]
    dual_floor: Option<Spanned<bool>>,
    #[schema(value_type = Option<bool>)]
    multicast: Option<Spanned<bool>>,
    #[schema(value_type = Option<Vec<McpttId>>)]
    receive_only: Option<List<McpttId>>,
    #[schema(value_type = Option<BTreeMap<McpttId, u32>>)]
    floor_priorities: Option<BTreeMap<Spanned<McpttId>, Count<0, 255>>>,
}

impl GroupEntry {
    /// Whether a user has made it, of users or of groups, for the length of an incident.
    pub(super) fn is_temporary(&self) -> bool {
        self.creator.is_some() || self.constituents.as_ref().is_some_and(|groups| !groups.is_empty())
    }

    pub(super) fn build(&self, references: &mut References<'_>) -> Group {
        let default = Group::default();
        let mut users = |list: &Option<List<McpttId>>| {
            list.as_ref().map(|list| references.all::<_, Set<McpttId>>(Table::User, list))
        };
        let group = Group {
            display_name: self.alias.as_ref().map(|alias| alias.get_ref().0.clone()),
            organisation: self.organisation.clone().map(|label| label.0),
            kind: self.kind.unwrap_or(default.kind),
            members: users(&self.members).unwrap_or_default(),
            may_list: [&self.may_list, &self.may_list_affiliations]
                .into_iter()
                .filter_map(&mut users)
                .flatten()
                .collect(),
            may_list_members: [&self.may_list, &self.may_list_members]
                .into_iter()
                .filter_map(&mut users)
                .flatten()
                .collect(),
            may_initiate: users(&self.may_initiate),
            may_join: users(&self.may_join),
            required: users(&self.required).unwrap_or_default(),
            receive_only: users(&self.receive_only).unwrap_or_default(),
            multi_talker_allowed: users(&self.multi_talker_allowed).unwrap_or_default(),
            floor_priorities: self.floor_priorities.as_ref().map(|priorities| {
                priorities
                    .iter()
                    .map(|(user, priority)| (references.one(Table::User, user), priority.0 as u8))
                    .collect()
            }),
            hang_time: self.hang_time.as_ref().map(|time| time.0),
            floor_policy: self.floor_policy(references),
            multicast: self.multicast.as_ref().is_some_and(|key| *key.get_ref()),
            affiliation_required: references.all(Table::User, self.affiliation_required.as_deref().unwrap_or_default()),
            partners: self
                .members
                .iter()
                .flatten()
                .filter_map(|member| references.partner_of(member.get_ref()))
                .collect(),
            creator: self.creator.as_ref().map(|creator| references.one(Table::User, creator)),
            owner: self.owner.as_ref().map(|owner| references.one(Table::User, owner)),
            constituents: references.all(Table::Group, self.constituents.as_deref().unwrap_or_default()),
            document_name: self.document_name.clone().map(|name| name.0),
            written: self.written.clone(),
            text: default.text,
            preconfigured_only: self.preconfigured_only.unwrap_or(default.preconfigured_only),
            broadcast: self.broadcast.unwrap_or(default.broadcast),
            regrouped: self.regrouped.unwrap_or(default.regrouped),
            disabled: self.disabled.unwrap_or(default.disabled),
            max_participants: self.max_participants.map_or(default.max_participants, |count| count.0),
            min_to_start: self.min_to_start.as_ref().map_or(default.min_to_start, |count| count.get_ref().0),
            min_affiliated: self.min_affiliated.map_or(default.min_affiliated, |count| count.0),
            required_timeout: self
                .required_timeout
                .as_ref()
                .map_or(default.required_timeout, |time| ringing_time(time, references.problems)),
            required_action: self.required_action.unwrap_or(default.required_action),
            max_duration: self.max_duration.as_ref().map(|time| time.0),
            emergency_calls: self.emergency_calls.unwrap_or(default.emergency_calls),
            imminent_peril_calls: self.imminent_peril_calls.unwrap_or(default.imminent_peril_calls),
            alerts: self.alerts.unwrap_or(default.alerts),
            conference_state: self.conference_state.unwrap_or(default.conference_state),
        };
        if let Some(count) = self.min_to_start.as_ref().filter(|_| group.min_to_start >= group.max_participants) {
            references
                .problems
                .at(count, "with the caller, no call could start; lower this, or raise max_participants");
        }
        group
    }

    fn floor_policy(&self, references: &mut References<'_>) -> Policy {
        let mut policy = if self.audio_cut_in == Some(true) { Policy::CutIn } else { Policy::OneTalker };
        let multi_talker = Policy::MultiTalker(self.max_talkers.as_ref().map_or(2, |count| count.0));
        for (key, chosen) in [(&self.multi_talker, multi_talker), (&self.dual_floor, Policy::DualFloor)] {
            if let Some(key) = key.as_ref().filter(|key| *key.get_ref())
                && std::mem::replace(&mut policy, chosen) != Policy::OneTalker
            {
                references.problems.at(key, "a group has only one of audio_cut_in, multi_talker and dual_floor");
            }
        }
        if let Some(key) = self.multicast.as_ref().filter(|key| *key.get_ref())
            && matches!(policy, Policy::MultiTalker(_) | Policy::DualFloor)
        {
            references
                .problems
                .at(key, "a bearer carries one talker at a time; remove this, or multi_talker and dual_floor");
        }
        policy
    }
}
