//! What an audit record says. Its JSON is what the HTTP API gives.
//!
//! A record is made of identifiers, times, location reports and entries of the directory, so it does not hold a token or a key.

use super::{Moment, RecordedSpeech};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::directory::Condition;
use crate::media::rtcp::Reception;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// Something that has happened, for the audit trail. Serialise it to read it.
#[derive(Debug, Serialize)]
pub struct AuditRecord {
    pub(crate) time: Moment,
    /// Those of the users and the group that it concerns. Each of them may read it.
    pub(crate) organisations: BTreeSet<String>,
    #[serde(flatten)]
    pub(crate) subject: Subject,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Subject {
    Call(Box<CallRecord>),
    /// It has no group if it came with a private call.
    Alert {
        group: Option<GroupId>,
        user: McpttId,
        location: Option<String>,
    },
    AlertCancelled {
        group: Option<GroupId>,
        user: McpttId,
        by: McpttId,
    },
    /// A user has put a group into a state, or ended that. Without `by`, its time limit ended it.
    GroupPriority {
        group: GroupId,
        priority: &'static str,
        by: Option<McpttId>,
    },
    Regroup {
        regroup: GroupId,
        by: McpttId,
        groups: Vec<GroupId>,
        users: Vec<McpttId>,
    },
    RegroupCancelled {
        regroup: GroupId,
        by: McpttId,
    },
    Forwarding {
        caller: McpttId,
        by: McpttId,
        target: McpttId,
        /// A condition of the user's forwarding, or `migrated`.
        condition: &'static str,
    },
    ForwardingSettings {
        user: McpttId,
        by: McpttId,
        settings: ForwardingChoices,
    },
    /// A partner has begun to serve a user in place of their primary system, or has ceased to.
    Migration {
        primary_id: McpttId,
        partner_id: McpttId,
        in_force: bool,
    },
    /// Recorded speech has been fetched.
    RecordingRead {
        by: String,
        call: String,
        file: String,
    },
    /// An attempt to listen to a user, or to be listened to. If it was `refused`, that says why.
    AmbientListening {
        caller: McpttId,
        callee: Option<McpttId>,
        /// In `remote-init` the caller listens, and in `local-init` the callee.
        #[serde(rename = "type")]
        listening_type: Option<String>,
        refused: Option<String>,
    },
    /// A request that the client of `user` call another user or a group.
    RemoteCall {
        by: McpttId,
        user: Option<McpttId>,
        callee: Option<McpttId>,
        group: Option<GroupId>,
        /// False if the device is to show nothing.
        notify: Option<bool>,
        refused: Option<String>,
    },
    /// A request that the clients of `user` select a group.
    GroupSelection {
        by: McpttId,
        user: Option<McpttId>,
        group: Option<GroupId>,
        refused: Option<String>,
    },
    /// A user has asked where others are: `users` whom their right reaches, and those `beyond` it.
    LocationRequest {
        by: McpttId,
        users: Vec<McpttId>,
        beyond: Vec<McpttId>,
    },
    /// A user has changed what others report.
    LocationConfiguration {
        by: McpttId,
        users: Vec<McpttId>,
        configuration: String,
    },
    /// An administrator has read positions. It stands for their further readings of these users `until` then.
    LocationReading {
        by: String,
        users: Vec<McpttId>,
        until: Moment,
    },
    /// Something was done through the HTTP API, by a signal, or as a change ran out.
    Change {
        by: String,
        action: &'static str,
        target: String,
        entry: Option<serde_json::Value>,
    },
}

/// What a user has set of call forwarding. Whatever is absent follows the profile.
#[derive(Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ForwardingChoices {
    pub target: Option<McpttId>,
    pub target_alias: Option<AliasId>,
    pub conditions: BTreeMap<Condition, bool>,
}

impl AuditRecord {
    /// Roughly the bytes that it holds.
    pub(crate) fn weight(&self) -> usize {
        let event = |timed: &Timed| {
            if let CallEvent::Location { report, .. } = &timed.event { 128 + report.len() } else { 128 }
        };
        512 + match &self.subject {
            Subject::Call(call) => {
                let speech = call.recordings.iter().map(RecordedSpeech::weight);
                128 * call.participants.len() + call.events.iter().map(event).chain(speech).sum::<usize>()
            }
            Subject::Alert { location, .. } => location.as_ref().map_or(0, String::len),
            Subject::Regroup { groups, users, .. } => 64 * (groups.len() + users.len()),
            Subject::LocationRequest { users, beyond, .. } => 64 * (users.len() + beyond.len()),
            Subject::LocationReading { users, .. } => 64 * users.len(),
            Subject::LocationConfiguration { users, configuration, .. } => 64 * users.len() + configuration.len(),
            Subject::Change { entry: Some(entry), .. } => 2 * entry.to_string().len(),
            _ => 0,
        }
    }
}

#[derive(Debug, Clone, Serialize, utoipa::ToSchema)]
pub(crate) struct CallRecord {
    /// The `gr` parameter of its session identity.
    pub call: String,
    /// As `session-type` names it.
    #[serde(rename = "type")]
    pub session_type: &'static str,
    pub broadcast: bool,
    pub group: Option<GroupId>,
    pub caller: Option<McpttId>,
    pub callee: Option<McpttId>,
    pub start: Moment,
    /// Absent if the call goes on in a later record.
    pub end: Option<Moment>,
    pub participants: Vec<Attendance>,
    pub events: Vec<Timed>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub recordings: Vec<RecordedSpeech>,
}

impl CallRecord {
    pub fn new(call: String, session_type: &'static str, group: Option<GroupId>, start: Moment) -> Self {
        Self {
            call,
            session_type,
            broadcast: false,
            group,
            caller: None,
            callee: None,
            start,
            end: None,
            participants: Vec::new(),
            events: Vec::new(),
            recordings: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub(crate) struct Attendance {
    /// A user, or a group that a partner serves.
    pub id: String,
    pub joined: Moment,
    pub left: Option<Moment>,
    /// Absent if it has sent no report on the speech.
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing)]
    pub reception: Option<Box<Reception>>,
}

#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub(crate) struct Timed {
    pub time: Moment,
    #[serde(flatten)]
    pub event: CallEvent,
}

#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum CallEvent {
    Priority {
        priority: String,
    },
    /// No server had the call, from about the time of the event.
    Gap {
        end: Moment,
    },
    /// The report as it came.
    Location {
        user: String,
        report: String,
    },
    /// The outside recorder has missed something.
    RecorderFailed {
        reason: String,
    },
    /// A turn on the floor, from the time of the event. A partner may withhold the user.
    TalkBurst {
        user: Option<McpttId>,
        end: Moment,
    },
}
