//! Groups (TS 24.481 §7.2).

use crate::identity::{GroupId, McpttId};
use crate::support::Set;
use serde::Deserialize;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum GroupKind {
    /// A call invites the affiliated members.
    #[default]
    Prearranged,
    /// Members join a call by themselves.
    Chat,
}

#[derive(Debug)]
pub(crate) struct Group {
    pub id: GroupId,
    pub display_name: Option<String>,
    pub kind: GroupKind,
    pub members: Set<McpttId>,
    /// Who may read the lists of members and affiliations.
    pub may_list: Set<McpttId>,
    /// It only lends its configuration to regroups.
    pub preconfigured_only: bool,
    pub broadcast: bool,
    /// A group management server has made it part of a temporary group.
    pub regrouped: bool,
}
