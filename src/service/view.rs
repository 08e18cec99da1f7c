//! What the HTTP API shows of the live state. Each field is a JSON field, and its comment goes into the OpenAPI document.

use super::audit::ForwardingChoices;
use super::call::Priority;
use crate::body::identity::{AliasId, ClientId, GroupId, McpttId, PublicId};
use crate::body::settings::AnswerMode;
use serde::Serialize;
use utoipa::ToSchema;

pub(crate) use super::call::CallView;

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
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Alert)]
pub(crate) struct AlertView {
    pub group: GroupId,
    pub user: McpttId,
    /// The location report, as it came.
    pub location: Option<String>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = ForwardingSettings)]
pub(crate) struct ForwardingView {
    pub user: McpttId,
    #[serde(flatten)]
    pub choices: ForwardingChoices,
}
