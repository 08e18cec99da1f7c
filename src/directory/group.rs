//! Groups (TS 24.481 §7.2).

use crate::body::identity::{GroupId, McpttId};
use crate::body::xcap::GroupText;
use crate::media::floor::Policy;
use crate::support::{Map, Set};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum GroupKind {
    /// A call invites the affiliated members.
    #[default]
    Prearranged,
    /// Members join a call by themselves.
    Chat,
}

impl GroupKind {
    pub fn session_type(self) -> &'static str {
        match self {
            Self::Prearranged => "prearranged",
            Self::Chat => "chat",
        }
    }

    pub fn from_session_type(text: &str) -> Option<Self> {
        [Self::Prearranged, Self::Chat].into_iter().find(|kind| kind.session_type() == text)
    }
}

/// What becomes of a new call that a required member has not answered.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RequiredAction {
    #[default]
    Proceed,
    Abandon,
}

#[derive(Debug)]
pub(crate) struct Group {
    pub display_name: Option<String>,
    pub organisation: Option<String>,
    pub kind: GroupKind,
    pub members: Set<McpttId>,
    /// The domains of the partners that have users among the members.
    pub partners: BTreeSet<Arc<str>>,
    /// Who may read the list of affiliations, and who that of members.
    pub may_list: Set<McpttId>,
    pub may_list_members: Set<McpttId>,
    /// Of a temporary group (TS 23.379 §10.6.2.10), whose members are always affiliated.
    pub creator: Option<McpttId>,
    /// Who created it by XCAP, and alone may change it there.
    pub owner: Option<McpttId>,
    /// The groups that it joins, if it is the document of a regroup (TS 24.481 §6.3.14).
    pub constituents: Vec<GroupId>,
    /// The document that it was written as, if any.
    pub written: Option<Arc<str>>,
    /// What that is called in its owner's tree.
    pub document_name: Option<String>,
    /// Its document, once that has been asked for.
    pub text: OnceLock<GroupText>,
    /// Who may start a call, and who may join one. Without a list, every member.
    pub may_initiate: Option<Set<McpttId>>,
    pub may_join: Option<Set<McpttId>>,
    /// It only lends its configuration to regroups.
    pub preconfigured_only: bool,
    pub broadcast: bool,
    /// A group management server has made it part of a temporary group.
    pub regrouped: bool,
    pub disabled: bool,
    pub max_participants: usize,
    /// How many must answer before the caller is answered.
    pub min_to_start: usize,
    pub min_affiliated: usize,
    /// Whose answer the caller waits for, if they are affiliated.
    pub required: Set<McpttId>,
    /// Who must be affiliated for a call to start.
    pub affiliation_required: Vec<McpttId>,
    /// TNG1
    pub required_timeout: Duration,
    pub required_action: RequiredAction,
    /// TNG3
    pub max_duration: Option<Duration>,
    pub emergency_calls: bool,
    pub imminent_peril_calls: bool,
    pub alerts: bool,
    /// Whether participants may subscribe to the roster of a call.
    pub conference_state: bool,
    /// T4, if the group sets its own. It may set none.
    pub hang_time: Option<Option<Duration>>,
    pub floor_policy: Policy,
    /// Whether its calls may go on multicast bearers, where anyone on the network can hear them.
    pub multicast: bool,
    /// Who may talk beside others, under multi-talker control.
    pub multi_talker_allowed: Set<McpttId>,
    /// Who never gets the floor.
    pub receive_only: Set<McpttId>,
    pub floor_priorities: Option<Map<McpttId, u8>>,
}

impl Group {
    /// The highest floor priority of a member, by the first of their IDs that has one, if the group sets any.
    /// Whoever it leaves out has the lowest.
    pub fn floor_priority<'a>(&self, ids: impl IntoIterator<Item = &'a McpttId>) -> Option<u8> {
        let priorities = self.floor_priorities.as_ref()?;
        Some(ids.into_iter().find_map(|id| priorities.get(id).copied()).unwrap_or(0))
    }
}

impl Default for Group {
    fn default() -> Self {
        Self {
            display_name: None,
            organisation: None,
            kind: GroupKind::default(),
            members: Set::default(),
            partners: BTreeSet::new(),
            may_list: Set::default(),
            may_list_members: Set::default(),
            creator: None,
            owner: None,
            constituents: Vec::new(),
            written: None,
            document_name: None,
            text: OnceLock::new(),
            may_initiate: None,
            may_join: None,
            preconfigured_only: false,
            broadcast: false,
            regrouped: false,
            disabled: false,
            max_participants: usize::MAX,
            min_to_start: 1,
            min_affiliated: 0,
            required: Set::default(),
            affiliation_required: Vec::new(),
            required_timeout: Duration::from_secs(5),
            required_action: RequiredAction::default(),
            max_duration: None,
            emergency_calls: true,
            imminent_peril_calls: true,
            alerts: true,
            conference_state: true,
            hang_time: None,
            floor_policy: Policy::default(),
            multicast: false,
            multi_talker_allowed: Set::default(),
            receive_only: Set::default(),
            floor_priorities: None,
        }
    }
}
