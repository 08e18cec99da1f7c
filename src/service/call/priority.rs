//! The priority of a call, and what a request claims of it (TS 24.379 §6.3.3.1.17, §6.3.3.1.19).

use crate::body::{Field, McpttInfo};
use crate::config::Config;
use crate::service::base::{Bodies, Rejection, Warning};
use crate::sip::{Body, Checked, Name};

const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";

/// In rising order (TS 22.179 §6.8.7).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    Normal,
    ImminentPeril,
    Emergency,
}

impl Priority {
    /// The value of Resource-Priority, which asks the core for bearers and decides nothing here.
    pub fn header(self, config: &Config) -> &str {
        match self {
            Self::Normal => &config.service.normal_priority.0,
            Self::ImminentPeril => &config.service.imminent_peril_priority.0,
            Self::Emergency => &config.service.emergency_priority.0,
        }
    }

    pub fn is_asked_by(self, config: &Config, request: &Checked) -> bool {
        self.header(config) != Self::Normal.header(config) && request.lists(Name::ResourcePriority, self.header(config))
    }
}

/// What the indications in an INVITE or re-INVITE ask for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    None,
    Emergency { alert: bool },
    CancelEmergency { alert: bool },
    ImminentPeril,
    CancelImminentPeril,
}

impl Claim {
    /// A false indication beside another is tolerated: the MCOP client puts `alert-ind` false in
    /// every INVITE.
    pub fn read(info: &McpttInfo) -> Result<Self, Rejection> {
        let alert = info.flag(Field::Alert);
        match (info.flag(Field::Emergency), info.flag(Field::ImminentPeril), alert == Some(true)) {
            (None, None, false) => Ok(Self::None),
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

/// The location report of a request, unchanged. One that cannot be read is left out, and is no
/// reason to refuse.
pub(crate) fn location(bodies: &Bodies<'_>) -> Option<Body> {
    bodies.document(LOCATION).ok()??.root("location-info").ok()?;
    Some(Body::new(LOCATION, bodies.parts.get(LOCATION)?))
}
