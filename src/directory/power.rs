//! What a profile lets a user do to other users and groups, and so can be confined to the user's organisation.

use super::{Directory, Right};
use serde::{Deserialize, Serialize, Serializer};
use std::fmt;

const GROUP_SELECTION: &str = "group_selection_targets";

/// Those for location are not here, for they never reach further.
const OVER_OTHERS: [Right; 15] = [
    Right::ForceAutoAnswer,
    Right::RemoteAmbientListening,
    Right::LocalAmbientListening,
    Right::RemotePrivateCall,
    Right::RemoteGroupCall,
    Right::ForwardingForOthers,
    Right::CancelGroupEmergency,
    Right::CancelImminentPeril,
    Right::CancelEmergencyAlert,
    Right::Regroup,
    Right::RequestAffiliatedGroups,
    Right::AffiliateOtherUsers,
    Right::RecommendAffiliation,
    Right::QueryFunctionalAlias,
    Right::TakeOverFunctionalAlias,
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Power {
    Right(Right),
    /// To change the selected group of those whom the profile lists.
    GroupSelection,
}

impl Power {
    pub fn of(right: Right) -> Option<Self> {
        OVER_OTHERS.contains(&right).then_some(Self::Right(right))
    }
}

impl From<Right> for Power {
    fn from(right: Right) -> Self {
        Self::Right(right)
    }
}

impl TryFrom<String> for Power {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text == GROUP_SELECTION {
            return Ok(Self::GroupSelection);
        }
        let right = Right::try_from(text)?;
        Self::of(right).ok_or_else(|| format!("\"{right}\" gives no power over another organisation; remove it"))
    }
}

impl Serialize for Power {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl fmt::Display for Power {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Right(right) => right.fmt(f),
            Self::GroupSelection => f.write_str(GROUP_SELECTION),
        }
    }
}

impl Directory {
    /// Whether a user, group or alias of this system is an organisation's. Those that have none count as one.
    pub fn belongs_to(&self, id: &str, organisation: Option<&str>) -> bool {
        self.defines(id) && self.organisation_of(id) == organisation
    }
}
