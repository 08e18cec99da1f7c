//! What the HTTP API shows of the live state. Each field is a JSON field, and its comment goes into the OpenAPI document.

use super::audit::{ForwardingChoices, Moment};
use super::call::Priority;
use crate::body::identity::{AliasId, ClientId, GroupId, McpttId, PublicId};
use crate::body::location::Position;
use crate::body::settings::AnswerMode;
use serde::Serialize;
use std::collections::BTreeMap;
use utoipa::ToSchema;

pub(crate) use super::base::RefusalView;
pub(crate) use super::call::CallView;
pub(crate) use super::forwarding::Outlook;

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Client)]
pub(crate) struct ClientView {
    pub user: McpttId,
    pub client: ClientId,
    pub public_identity: PublicId,
    pub organisation: Option<String>,
    pub profile_index: u32,
    pub answer_mode: Option<AnswerMode>,
    /// Its transport and address, as `udp:192.0.2.1:5060`.
    pub source: String,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Affiliation)]
pub(crate) struct AffiliationView {
    pub user: McpttId,
    pub client: ClientId,
    pub groups: Vec<GroupId>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Regroup)]
pub(crate) struct RegroupView {
    pub id: GroupId,
    pub preconfigured_group: GroupId,
    pub creator: McpttId,
    /// The partner system that it belongs to, if it is not ours.
    pub partner: Option<String>,
    pub groups: Vec<GroupId>,
    pub users: Vec<McpttId>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = AliasActivation)]
pub(crate) struct AliasActivationView {
    pub functional_alias: AliasId,
    pub users: Vec<McpttId>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Emergency)]
pub(crate) struct EmergencyView {
    pub group: GroupId,
    pub priority: Priority,
    pub initiators: Vec<McpttId>,
    pub since: Option<Moment>,
    /// Where each initiator was, if they said.
    pub positions: BTreeMap<McpttId, Position>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Alert)]
pub(crate) struct AlertView {
    pub group: GroupId,
    pub user: McpttId,
    /// The location report, as it came.
    pub location: Option<String>,
    /// The coordinates in it.
    pub position: Option<Position>,
    pub since: Option<Moment>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Location)]
pub(crate) struct LocationView {
    pub user: McpttId,
    pub alias: Option<String>,
    pub organisation: Option<String>,
    pub client: ClientId,
    /// When its last report came.
    pub reported: Moment,
    /// Whether that was marked as an emergency's.
    pub emergency: bool,
    /// From the last report that had one.
    pub position: Option<Position>,
    /// When that came.
    pub located: Option<Moment>,
    /// When the client says that it took the position.
    pub fix_time: Option<Moment>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = ForwardingSettings)]
pub(crate) struct ForwardingView {
    pub user: McpttId,
    #[serde(flatten)]
    pub choices: ForwardingChoices,
}

/// What one user is doing.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct UserStatus {
    pub user: McpttId,
    /// Those that are logged on.
    pub clients: Vec<AffiliationView>,
    /// Those that are active.
    pub functional_aliases: Vec<AliasId>,
    pub forwarding: ForwardingChoices,
    /// The ID under which a partner serves them, while they are migrated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub migrated_to: Option<McpttId>,
}

/// A group, and who is on it.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct GroupStatus {
    pub id: GroupId,
    pub alias: Option<String>,
    pub organisation: Option<String>,
    /// Whether its calls are one-way.
    pub broadcast: bool,
    /// How many it lists.
    pub members: usize,
    /// How many users are affiliated.
    pub affiliated: usize,
    /// The first 12 of those that are under the administrator's authority.
    pub users: Vec<Named>,
}

/// A user and their display name.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Member)]
pub(crate) struct Named {
    pub id: McpttId,
    pub alias: Option<String>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Partner)]
pub(crate) struct PartnerView {
    pub domain: String,
    pub health: Health,
}

/// Whether a partner answers OPTIONS.
#[derive(Debug, Clone, Copy, Hash, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Health {
    Unknown,
    Up,
    Down,
}
