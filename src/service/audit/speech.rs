//! How the record of a call names its recorded speech.

use super::Moment;
use crate::body::identity::McpttId;
use crate::support::Token;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::time::SystemTime;

/// One turn on the floor, or one party's side of a call without floor control.
///
/// The core never sees the speech. The driver fills in the counts, and the time of the first packet.
#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub(crate) struct RecordedSpeech {
    /// Absent if it was recorded before a restart, which lost its counts.
    #[serde(skip)]
    pub track: Option<Token>,
    /// A partner may withhold it.
    pub user: Option<McpttId>,
    /// Those whose administrators may fetch it: that of the group, and those of the users who heard it end.
    pub organisations: BTreeSet<String>,
    /// When the first packet came.
    pub start: Moment,
    pub end: Moment,
    /// Absent if no files are kept, or nothing of this one could be written.
    pub file: Option<String>,
    /// Of a file of whole packets: their format, and any encrypted keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sdp: Option<String>,
    /// How many packets were relayed.
    pub packets: u64,
    /// How many of those are not in the file, if files are kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost: Option<u64>,
    /// How many were not sent to the recorder, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unsent: Option<u64>,
}

impl RecordedSpeech {
    /// Roughly the bytes that it holds.
    pub fn weight(&self) -> usize {
        256 + 64 * self.organisations.len() + self.sdp.as_ref().map_or(0, String::len)
    }
}

/// How the name of a file that was begun at this time starts: `20300501T093000Z`. Such names sort by their age.
pub(crate) fn file_stem(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time.max(SystemTime::UNIX_EPOCH)).to_string().replace(['-', ':'], "")
}
