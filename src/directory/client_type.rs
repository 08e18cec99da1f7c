//! What differs from one kind of client to another. Procedures ask this table, and name no client.

use super::ANONYMOUS;
use crate::media::floor::{Dialect, Kind};
use serde::{Deserialize, Serialize};
use std::time::Duration;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ClientType {
    #[default]
    Standard,
    /// One that follows Release 13 or 14 strictly, as the MCOP SDK does.
    Legacy,
}

#[derive(Debug)]
pub(crate) struct Abilities {
    pub floor: Dialect,
    /// Whether it calls the target when its call is forwarded. If not, the server does that for it.
    pub follows_forwarding: bool,
    /// Whether it reads who calls it in private only if `mcptt-called-party-id` is there too.
    pub needs_called_party: bool,
    /// Whether it reads just one bearer of an announcement, and its service areas only as one string.
    pub reads_one_bearer: bool,
    /// The most seconds that it can wait to refresh its settings or a subscription.
    pub max_expires: Option<u32>,
}

const STANDARD: Abilities = Abilities {
    floor: Dialect::STANDARD,
    follows_forwarding: true,
    needs_called_party: false,
    reads_one_bearer: false,
    max_expires: None,
};

const LEGACY: Abilities = Abilities {
    floor: Dialect {
        known_fields: &[
            (Kind::Granted, &[0, 1, 11, 13, 14]),
            (Kind::Taken, &[4, 5, 8, 11, 13, 14]),
            (Kind::Deny, &[2, 11]),
            (Kind::Revoke, &[2, 11]),
            (Kind::Idle, &[8, 11, 13]),
            (Kind::QueuePositionInfo, &[3, 11, 13]),
        ],
        unnamed_talker: Some(ANONYMOUS),
        denial_phrase: Some("Denied"),
        deaf_for: Some(Duration::from_millis(250)),
        shares_floor: false,
    },
    follows_forwarding: false,
    needs_called_party: true,
    reads_one_bearer: true,
    // Its timers have 31 bits of milliseconds, and one that overflows stops all the others.
    max_expires: Some(2_000_000),
};

/// How the User-Agent of each known client starts.
const USER_AGENTS: [(&str, ClientType); 1] = [("MCOP CLIENT", ClientType::Legacy)];

/// How a line of SDP starts and goes on that only one client writes. It is known by that if a core has
/// removed its User-Agent.
const SDP_MARKS: [(&str, &str, ClientType); 1] = [("\na=imageattr:", " octet-align=", ClientType::Legacy)];

/// How the User-Agent starts of each client that may fail if any challenge has another algorithm than MD5.
const MD5_ONLY_USER_AGENTS: [&str; 2] = ["baresip", "MCOP CLIENT"];

pub(crate) fn knows_only_md5(user_agent: &str) -> bool {
    MD5_ONLY_USER_AGENTS.iter().any(|start| user_agent.starts_with(start))
}

impl ClientType {
    pub fn of_sdp(sdp: &[u8]) -> Option<Self> {
        SDP_MARKS.into_iter().find_map(|(start, rest, known)| {
            let line = &sdp[memchr::memmem::find(sdp, start.as_bytes())? + start.len()..];
            let digits = line.iter().take_while(|byte| byte.is_ascii_digit()).count();
            line[digits..].starts_with(rest.as_bytes()).then_some(known)
        })
    }

    pub fn of_user_agent(value: &str) -> Self {
        USER_AGENTS.into_iter().find(|(start, _)| value.starts_with(start)).map_or(Self::Standard, |(_, known)| known)
    }

    pub fn abilities(self) -> &'static Abilities {
        match self {
            Self::Standard => &STANDARD,
            Self::Legacy => &LEGACY,
        }
    }
}
