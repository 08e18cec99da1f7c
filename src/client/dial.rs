//! What a user can ask for: a call, and where calls are to go instead.

use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::settings::AnswerMode;
use crate::body::{Field, Forwarder, McpttInfo, SettingsElement};
use crate::sip::sdp::Direction;
use serde::Serialize;

/// The kinds of call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CallKind {
    /// Between two users.
    Private,
    /// To several users, of whom one takes it.
    FirstToAnswer,
    /// To a group, whose affiliated members are invited.
    Prearranged,
    /// On a group, whose members join by themselves.
    Chat,
    /// Between two users, of whom one only listens to the surroundings of the other.
    AmbientListening,
}

impl CallKind {
    pub(super) const ALL: [Self; 5] =
        [Self::Private, Self::FirstToAnswer, Self::Prearranged, Self::Chat, Self::AmbientListening];

    pub(super) fn session_type(self) -> &'static str {
        match self {
            Self::Private => "private",
            Self::FirstToAnswer => "first-to-answer",
            Self::Prearranged => "prearranged",
            Self::Chat => "chat",
            Self::AmbientListening => "ambient-listening",
        }
    }
}

/// The priority of a call.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Priority {
    /// No more than any other.
    #[default]
    Normal,
    /// Someone is about to be in danger.
    ImminentPeril,
    /// Someone is in danger.
    Emergency,
}

impl Priority {
    pub(super) fn indication(self) -> Option<Field> {
        match self {
            Self::Normal => None,
            Self::ImminentPeril => Some(Field::ImminentPeril),
            Self::Emergency => Some(Field::Emergency),
        }
    }

    /// What it becomes by the indications of a message.
    pub(super) fn after(self, info: &McpttInfo) -> Self {
        match (info.flag(Field::Emergency), info.flag(Field::ImminentPeril), self) {
            (Some(true), ..) | (None, _, Self::Emergency) => Self::Emergency,
            (_, Some(true), _) | (_, None, Self::ImminentPeril) => Self::ImminentPeril,
            _ => Self::Normal,
        }
    }
}

/// How soon a call back is wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "the names say it")]
pub enum Urgency {
    Low,
    Normal,
    High,
}

impl Urgency {
    pub(super) const ALL: [Self; 3] = [Self::Low, Self::Normal, Self::High];

    pub(super) fn word(self) -> &'static str {
        ["low", "normal", "high"][self as usize]
    }
}

/// Whom a private call is for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// This user.
    User(McpttId),
    /// Whoever has this functional alias active.
    Alias(AliasId),
}

impl Target {
    /// The URI of either.
    pub fn as_str(&self) -> &str {
        match self {
            Self::User(user) => user.as_str(),
            Self::Alias(alias) => alias.as_str(),
        }
    }

    pub(super) fn mark(&self, info: McpttInfo) -> McpttInfo {
        info.with(Field::CallToFunctionalAlias, matches!(self, Self::Alias(_)))
    }
}

impl From<McpttId> for Target {
    fn from(user: McpttId) -> Self {
        Self::User(user)
    }
}

impl From<AliasId> for Target {
    fn from(alias: AliasId) -> Self {
        Self::Alias(alias)
    }
}

/// The URI that names a call at the server (TS 24.379 §4.5).
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct SessionIdentity(pub(super) String);

impl SessionIdentity {
    /// The URI, with its parameters.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A call to be made: `Dial::group(fire).priority(Priority::Emergency).talking()`.
#[derive(Debug, Clone)]
#[must_use]
pub struct Dial {
    pub(super) info: McpttInfo,
    pub(super) callees: Vec<String>,
    pub(super) session: Option<SessionIdentity>,
    pub(super) answer_mode: Option<AnswerMode>,
    pub(super) is_forced: bool,
    pub(super) floor_control: bool,
    pub(super) requests_floor: bool,
    pub(super) direction: Direction,
    pub(super) resource_priority: Option<String>,
}

impl Dial {
    fn new(kind: CallKind, callees: Vec<String>) -> Self {
        let info = McpttInfo::new().with(Field::SessionType, kind.session_type());
        Self {
            info,
            callees,
            session: None,
            answer_mode: None,
            is_forced: false,
            floor_control: true,
            requests_floor: false,
            direction: Direction::Both,
            resource_priority: None,
        }
    }

    /// A private call to a user or a functional alias.
    pub fn private(target: impl Into<Target>) -> Self {
        let target = target.into();
        let dial = Self::new(CallKind::Private, vec![target.as_str().into()]);
        Self { info: target.mark(dial.info), ..dial }
    }

    /// A call that rings for all these users, and goes to the first who answers.
    pub fn first_to_answer(users: &[McpttId]) -> Self {
        Self::new(CallKind::FirstToAnswer, users.iter().map(McpttId::to_string).collect())
    }

    /// Opens the microphone of a user's device, which shows nothing (TS 24.379 §11.1.6).
    pub fn listen_to(user: &McpttId) -> Self {
        Self::ambient(user, "remote-init", Direction::ReceiveOnly)
    }

    /// Opens the microphone of this device to a user.
    pub fn be_heard_by(user: &McpttId) -> Self {
        Self::ambient(user, "local-init", Direction::SendOnly)
    }

    fn ambient(user: &McpttId, kind: &str, direction: Direction) -> Self {
        let dial = Self { direction, ..Self::new(CallKind::AmbientListening, vec![user.to_string()]) };
        dial.with(Field::AmbientListeningType, kind).forced().talking()
    }

    /// A call to a prearranged group or a regroup. It joins one that is going on.
    pub fn group(group: GroupId) -> Self {
        Self::new(CallKind::Prearranged, Vec::new()).with(Field::RequestUri, group)
    }

    /// Joins a chat group.
    pub fn chat(group: GroupId) -> Self {
        Self::new(CallKind::Chat, Vec::new()).with(Field::RequestUri, group)
    }

    /// Only rejoins the group call whose [`Connected`](super::EventKind::Connected) gave this session identity.
    pub fn rejoining(self, session: SessionIdentity) -> Self {
        Self { session: Some(session), ..self }
    }

    /// Makes a group call one in which only the caller talks.
    pub fn broadcast(self) -> Self {
        self.with(Field::Broadcast, true)
    }

    /// Makes it an emergency or imminent peril call.
    pub fn priority(self, priority: Priority) -> Self {
        match priority.indication() {
            Some(field) => self.with(field, true),
            None => self,
        }
    }

    /// Raises an alert with an emergency call.
    pub fn alerting(self) -> Self {
        self.with(Field::Alert, true)
    }

    /// Shows the caller under an active functional alias.
    pub fn as_alias(self, alias: AliasId) -> Self {
        self.with(Field::FunctionalAlias, alias)
    }

    /// Asks that a private call be answered in this way.
    pub fn answer_mode(self, mode: AnswerMode) -> Self {
        Self { answer_mode: Some(mode), ..self }
    }

    /// Has a private call answered at once, whatever the callee's setting.
    pub fn forced(self) -> Self {
        Self { is_forced: true, ..self }
    }

    /// Lets both parties to a private call talk at once.
    pub fn without_floor_control(self) -> Self {
        Self { floor_control: false, ..self }
    }

    /// Asks for the floor with the call.
    pub fn talking(self) -> Self {
        Self { requests_floor: true, ..self }
    }

    /// Sets any other element of its mcptt-info.
    pub fn with(self, field: Field, value: impl std::fmt::Display) -> Self {
        Self { info: self.info.with(field, value), ..self }
    }
}

/// Another user's request about a callee or a group, which is owed a response.
#[derive(Debug, Clone)]
pub(super) struct RemoteRequest {
    pub by: McpttId,
    pub callee: Option<McpttId>,
    pub group: Option<GroupId>,
}

/// The server's request that we call someone else: a forwarding or a transfer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Redirection {
    /// Who forwards or transfers the call.
    pub by: McpttId,
    /// Whom to call.
    pub to: McpttId,
    /// The functional alias that stood for them.
    pub alias: Option<AliasId>,
    /// Whether it is a transfer.
    pub is_transfer: bool,
    /// Of a forwarding: `immediate`, `no-answer`, `user-not-available` or `manual-input`.
    pub reason: Option<String>,
}

impl Redirection {
    /// The new call, on the terms of the `first` (TS 24.379 §11.1.1.2.1.1).
    pub(super) fn dial(&self, first: Option<Dial>) -> Dial {
        let mut dial = first.unwrap_or_else(|| Dial::private(self.to.clone()));
        dial.callees = vec![self.to.to_string()];
        dial.info = dial.info.with_optional(Field::CalledFunctionalAlias, self.alias.as_ref());
        if self.is_transfer {
            return dial.with(Field::CallTransfer, true);
        }
        let immediate = self.reason.as_deref() == Some("immediate");
        dial.info.forwarders.push(Forwarder {
            id: self.by.clone(),
            display_name: None,
            immediate,
            is_migration: false,
        });
        let count = dial.info.forwarders.len();
        dial.with(Field::CallForwarding, true).with(Field::ForwardingSequenceNumber, count)
    }
}

/// A user's forwarding settings. In a change, what is `None` stays as it is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ForwardingSettings {
    /// Whose they are, if not this user's.
    pub owner: Option<McpttId>,
    /// Where calls go.
    pub target: Option<Target>,
    /// The name to show for the target.
    pub target_display_name: Option<String>,
    /// Whether every call is forwarded.
    pub immediate: Option<bool>,
    /// Whether a call that is not answered is.
    pub no_answer: Option<bool>,
    /// Whether the user may forward one by hand.
    pub manual_input: Option<bool>,
    /// Whether calls are forwarded while the user is logged off.
    pub user_not_available: Option<bool>,
}

impl ForwardingSettings {
    pub(super) fn to_element(&self, id: String) -> SettingsElement {
        let target = |alias| self.target.as_ref().filter(|target| matches!(target, Target::Alias(_)) == alias);
        SettingsElement {
            id: Some(id),
            owner: self.owner.as_ref().map(McpttId::to_string),
            target_id: target(false).map(|target| target.as_str().into()),
            target_alias: target(true).map(|target| target.as_str().into()),
            target_display_name: self.target_display_name.clone(),
            immediate: self.immediate,
            no_answer: self.no_answer,
            manual_input: self.manual_input,
            user_not_available: self.user_not_available,
        }
    }

    pub(super) fn of(element: SettingsElement) -> Self {
        let user = element.target_id.as_deref().and_then(McpttId::parse).map(Target::User);
        Self {
            owner: element.owner.as_deref().and_then(McpttId::parse),
            target: user.or(element.target_alias.as_deref().and_then(AliasId::parse).map(Target::Alias)),
            target_display_name: element.target_display_name,
            immediate: element.immediate,
            no_answer: element.no_answer,
            manual_input: element.manual_input,
            user_not_available: element.user_not_available,
        }
    }
}
