//! User profiles (TS 24.484 §8.3, TS 23.379 annex A.3).

use super::{ClientType, Power, Right, Rights};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::location::Reporting;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Debug, Clone)]
pub(crate) struct Profile {
    pub enabled: bool,
    /// What clients know it by, if that is not its place among the user's profiles.
    pub index: Option<u32>,
    pub rights: Rights,
    /// What reaches only the user's own organisation.
    pub confined: Vec<Power>,
    /// Whom the user may call; anyone, if it is empty.
    pub callable: Vec<McpttId>,
    /// Who may call the user; anyone, if it is empty.
    pub callers: Vec<McpttId>,
    pub transfer_targets: Vec<McpttId>,
    pub transfer_aliases: Vec<AliasId>,
    /// Whose selected group the user may change.
    pub group_selection_targets: Vec<McpttId>,
    /// The only user who may be called in an emergency, if there is such a rule.
    pub emergency_recipient: Option<McpttId>,
    /// The aliases that the user may ask for.
    pub functional_aliases: Vec<AliasId>,
    pub alias_limits: BTreeMap<AliasId, AliasLimits>,
    pub implicit_affiliations: Vec<GroupId>,
    /// The domains of the systems that the user may migrate to.
    pub migration_partners: Vec<String>,
    /// N2
    pub max_affiliations: Option<usize>,
    pub max_clients: Option<usize>,
    pub max_private_calls: Option<usize>,
    /// N6
    pub max_group_calls: Option<usize>,
    /// N7: how many talkers the user hears when one overrides another.
    pub max_transmissions: Option<usize>,
    pub prearranged_calls: bool,
    pub chat_calls: bool,
    /// Without it, each client is judged by its User-Agent.
    pub client_type: Option<ClientType>,
    /// The dedicated group for each kind of priority request. Without one, any group will do.
    pub emergency_group: Option<GroupId>,
    pub imminent_peril_group: Option<GroupId>,
    pub alert_group: Option<GroupId>,
    pub forwarding: ForwardingPolicy,
    pub location: Reporting,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            enabled: true,
            index: None,
            rights: Rights::default(),
            confined: Vec::new(),
            callable: Vec::new(),
            callers: Vec::new(),
            transfer_targets: Vec::new(),
            transfer_aliases: Vec::new(),
            group_selection_targets: Vec::new(),
            emergency_recipient: None,
            functional_aliases: Vec::new(),
            alias_limits: BTreeMap::new(),
            implicit_affiliations: Vec::new(),
            migration_partners: Vec::new(),
            max_affiliations: None,
            max_clients: None,
            max_private_calls: None,
            max_group_calls: None,
            max_transmissions: None,
            prearranged_calls: true,
            chat_calls: true,
            client_type: None,
            emergency_group: None,
            imminent_peril_group: None,
            alert_group: None,
            forwarding: ForwardingPolicy::default(),
            location: Reporting::default(),
        }
    }
}

impl Profile {
    pub fn allows(&self, right: Right) -> bool {
        self.rights.has(right)
    }

    pub fn may_call(&self, callee: &McpttId) -> bool {
        self.callable.is_empty() || self.callable.contains(callee) || self.allows(Right::PrivateCallToAnyUser)
    }

    pub fn may_be_called_by(&self, caller: &McpttId) -> bool {
        self.callers.is_empty() || self.callers.contains(caller) || self.allows(Right::PrivateCallFromAnyUser)
    }

    pub fn may_transfer_to(&self, target: &Target) -> bool {
        self.allows(Right::CallTransferToAnyUser) || target.is_listed(&self.transfer_targets, &self.transfer_aliases)
    }
}

/// With which other aliases the user may speak while using one. An empty list sets no limit.
#[derive(Debug, Clone, Default)]
pub(crate) struct AliasLimits {
    pub may_call: Vec<AliasId>,
    pub may_be_called_by: Vec<AliasId>,
}

/// Where a call is forwarded or transferred to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Target {
    User(McpttId),
    Alias(AliasId),
}

impl Target {
    pub fn as_str(&self) -> &str {
        match self {
            Self::User(id) => id.as_str(),
            Self::Alias(id) => id.as_str(),
        }
    }

    pub fn user(&self) -> Option<&McpttId> {
        match self {
            Self::User(id) => Some(id),
            Self::Alias(_) => None,
        }
    }

    pub fn alias(&self) -> Option<&AliasId> {
        match self {
            Self::User(_) => None,
            Self::Alias(id) => Some(id),
        }
    }

    fn is_listed(&self, users: &[McpttId], aliases: &[AliasId]) -> bool {
        match self {
            Self::User(id) => users.contains(id),
            Self::Alias(id) => aliases.contains(id),
        }
    }
}

/// When a call is forwarded (TS 23.379 §10.7.5).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Condition {
    Immediate,
    NoAnswer,
    UserNotAvailable,
    ManualInput,
}

impl Condition {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Immediate => "immediate",
            Self::NoAnswer => "no-answer",
            Self::UserNotAvailable => "user-not-available",
            Self::ManualInput => "manual-input",
        }
    }
}

/// What a user may set, and what holds until they do.
#[derive(Debug, Clone)]
pub(crate) struct ForwardingPolicy {
    /// The conditions that may be enabled.
    pub conditions: Vec<Condition>,
    /// Whether they are enabled by default.
    pub on: bool,
    pub target: Option<Target>,
    pub any_target: bool,
    pub allowed_targets: Vec<McpttId>,
    pub allowed_aliases: Vec<AliasId>,
    /// TNP1
    pub no_answer_timeout: Duration,
}

impl Default for ForwardingPolicy {
    fn default() -> Self {
        Self {
            conditions: Vec::new(),
            on: false,
            target: None,
            any_target: false,
            allowed_targets: Vec::new(),
            allowed_aliases: Vec::new(),
            no_answer_timeout: Duration::from_secs(20),
        }
    }
}

impl ForwardingPolicy {
    pub fn permits_target(&self, target: &Target) -> bool {
        self.any_target
            || self.target.as_ref() == Some(target)
            || target.is_listed(&self.allowed_targets, &self.allowed_aliases)
    }
}
