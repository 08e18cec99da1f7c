//! The priority of a call, and what a request claims of it (TS 24.379 §6.3.3.1.17, §6.3.3.1.19).

use crate::body::location::{self, MEDIA_TYPE as LOCATION};
use crate::body::{Field, McpttInfo};
use crate::directory::Settings;
use crate::media::floor::{Location, Rank};
use crate::service::base::{Bodies, Rejection, Warning};
use crate::sip::{Body, Checked, Name};
use serde::{Deserialize, Serialize};
use std::fmt;

/// In rising order (TS 22.179 §6.8.7).
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Priority {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

impl Priority {
    /// The value of Resource-Priority, which asks the core for bearers and decides nothing here.
    pub fn header(self, settings: &Settings) -> &str {
        match self {
            Self::Normal => &settings.service.normal_priority,
            Self::ImminentPeril => &settings.service.imminent_peril_priority,
            Self::Emergency => &settings.service.emergency_priority,
        }
    }

    /// As the HTTP API and the audit trail write it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::ImminentPeril => "imminent_peril",
            Self::Emergency => "emergency",
        }
    }

    pub fn is_asked_by(self, settings: &Settings, request: &Checked) -> bool {
        self.header(settings) != Self::Normal.header(settings)
            && request.lists(Name::ResourcePriority, self.header(settings))
    }
}

impl From<Priority> for Rank {
    fn from(priority: Priority) -> Self {
        match priority {
            Priority::Normal => Self::Normal,
            Priority::ImminentPeril => Self::ImminentPeril,
            Priority::Emergency => Self::Emergency,
        }
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Normal => "normal",
            Self::ImminentPeril => "imminent peril",
            Self::Emergency => "emergency",
        })
    }
}

/// What the indications in an INVITE or re-INVITE ask for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    None,
    /// An alert beside an ordinary call. The standard refuses it, but the MCOP client sends it, and
    /// an alert must not be lost.
    Alert,
    Emergency {
        alert: bool,
    },
    CancelEmergency {
        alert: bool,
    },
    ImminentPeril,
    CancelImminentPeril,
}

impl Claim {
    /// The rank of the request that makes it.
    pub fn priority(self) -> Priority {
        match self {
            Self::Emergency { .. } => Priority::Emergency,
            Self::ImminentPeril => Priority::ImminentPeril,
            Self::None | Self::Alert | Self::CancelEmergency { .. } | Self::CancelImminentPeril => Priority::Normal,
        }
    }

    /// The indications that make it.
    pub fn to_info(self) -> McpttInfo {
        let info = McpttInfo::new();
        match self {
            Self::None => info,
            Self::Alert => info.with(Field::Alert, true),
            Self::Emergency { alert } => info.with(Field::Emergency, true).with(Field::Alert, alert),
            Self::CancelEmergency { alert } => {
                info.with(Field::Emergency, false).with_optional(Field::Alert, alert.then_some(false))
            }
            Self::ImminentPeril => info.with(Field::ImminentPeril, true),
            Self::CancelImminentPeril => info.with(Field::ImminentPeril, false),
        }
    }

    /// A false indication beside another is tolerated: the MCOP client puts `alert-ind` false in
    /// every INVITE.
    pub fn read(info: &McpttInfo) -> Result<Self, Rejection> {
        let alert = info.flag(Field::Alert);
        match (info.flag(Field::Emergency), info.flag(Field::ImminentPeril), alert == Some(true)) {
            (None, None, false) => Ok(Self::None),
            (None, None, true) => Ok(Self::Alert),
            (Some(true), None | Some(false), alert) => Ok(Self::Emergency { alert }),
            (Some(false), None | Some(false), false) => Ok(Self::CancelEmergency { alert: alert.is_some() }),
            (None, Some(true), false) => Ok(Self::ImminentPeril),
            (None, Some(false), false) => Ok(Self::CancelImminentPeril),
            _ => Err(Rejection::forbidden(
                Warning::InvalidCombination,
                "the emergency, alert and imminent peril indications contradict one another",
            )),
        }
    }
}

/// The location report of a request, to pass on. One that cannot be read is left out, and is no
/// reason to refuse.
pub(crate) fn location(bodies: &Bodies<'_>) -> Option<Body> {
    let bytes = bodies.parts.get(LOCATION).filter(|report| report.len() <= location::MAX_BYTES)?;
    location::without_commands(&bodies.document(LOCATION).ok()??, bytes)
}

/// Those in a request's location report.
pub(crate) fn coordinates(bodies: &Bodies<'_>) -> Option<Location> {
    let [latitude, longitude] = location::coordinates(&bodies.document(LOCATION).ok()??)?;
    Some(Location::coordinates(latitude, longitude))
}

pub(crate) fn location_body(report: &[u8]) -> Body {
    Body::new(LOCATION, report)
}
