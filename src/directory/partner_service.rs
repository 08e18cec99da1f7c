//! What may be done with a partner system (TS 23.280 §10.14). It holds for requests in both directions.

use serde::Deserialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PartnerService {
    /// With affiliation, emergencies and alerts.
    GroupCall,
    Regroup,
    /// With first-to-answer and emergency private calls.
    PrivateCall,
    Forwarding,
    Transfer,
    CallBack,
    FunctionalAlias,
    ForcedAnswer,
    AmbientListening,
    RemoteCall,
    GroupSelection,
    Location,
}

impl PartnerService {
    /// The others act on a radio without its user, under a right that only the asker's system can see.
    pub const DEFAULT: [Self; 7] = [
        Self::GroupCall,
        Self::Regroup,
        Self::PrivateCall,
        Self::Forwarding,
        Self::Transfer,
        Self::CallBack,
        Self::FunctionalAlias,
    ];

    /// As the configuration has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::GroupCall => "group-call",
            Self::Regroup => "regroup",
            Self::PrivateCall => "private-call",
            Self::Forwarding => "forwarding",
            Self::Transfer => "transfer",
            Self::CallBack => "call-back",
            Self::FunctionalAlias => "functional-alias",
            Self::ForcedAnswer => "forced-answer",
            Self::AmbientListening => "ambient-listening",
            Self::RemoteCall => "remote-call",
            Self::GroupSelection => "group-selection",
            Self::Location => "location",
        }
    }
}
