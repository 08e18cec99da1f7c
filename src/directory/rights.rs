//! What a profile may allow. The names are those of TS 24.484 §8.3, less `allow-`.

use serde::{Deserialize, Serialize, Serializer};
use std::fmt;
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};

macro_rules! rights {
    ($($variant:ident $name:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
        #[serde(try_from = "String")]
        pub(crate) enum Right {
            $($variant,)*
        }

        const NAMES: &[(Right, &str)] = &[$((Right::$variant, $name),)*];
    };
}

rights! {
    PrivateCall "private-call",
    PrivateCallToAnyUser "private-call-to-any-user",
    PrivateCallParticipation "private-call-participation",
    PrivateCallFromAnyUser "to-receive-private-call-from-any-user",
    AutomaticCommencement "automatic-commencement",
    ManualCommencement "manual-commencement",
    ForceAutoAnswer "force-auto-answer",
    FirstToAnswerCall "request-first-to-answer-call",
    RequestCallBack "request-private-call-call-back",
    CancelCallBack "cancel-private-call-call-back",
    RemoteAmbientListening "request-remote-initiated-ambient-listening",
    LocalAmbientListening "request-locally-initiated-ambient-listening",
    RemotePrivateCall "request-remote-init-private-call",
    RemoteGroupCall "request-remote-init-group-call",
    BindFunctionalAlias "functional-alias-binding-with-group",
    CallTransfer "call-transfer",
    CallTransferToAnyUser "call-transfer-to-any-user",
    CallForwarding "call-forwarding",
    ForwardByManualInput "call-forward-manual-input",
    ForwardingForOthers "call-forwarding-for-other-users",
    EmergencyPrivateCall "emergency-private-call",
    CancelPrivateEmergency "cancel-private-emergency-call",
    EmergencyGroupCall "emergency-group-call",
    CancelGroupEmergency "cancel-group-emergency",
    ImminentPerilCall "imminent-peril-call",
    CancelImminentPeril "cancel-imminent-peril",
    ActivateEmergencyAlert "activate-emergency-alert",
    CancelEmergencyAlert "cancel-emergency-alert",
    Regroup "regroup",
    RequestAffiliatedGroups "request-affiliated-groups",
    AffiliateOtherUsers "request-to-affiliate-other-users",
    RecommendAffiliation "recommend-to-affiliate-other-users",
    NonAcknowledgedUsers "to-receive-non-acknowledged-users-information",
    QueryFunctionalAlias "query-functional-alias-other-user",
    TakeOverFunctionalAlias "takeover-functional-alias-other-user",
    LocationWhenTalking "location-info-when-talking",
    LocationRequest "location-request",
    LocationConfigure "location-configure",
    OverrideTransmission "override-of-transmission",
    CreateGroups "create-groups",
}

impl Right {
    pub fn all() -> impl Iterator<Item = Self> {
        NAMES.iter().map(|(right, _)| *right)
    }

    pub fn from_name(text: &str) -> Option<Self> {
        // Clients test the manual input right under this second name.
        let wanted = if text == "call-fwd-manual-any" { "call-forward-manual-input" } else { text };
        NAMES.iter().find(|(_, name)| *name == wanted).map(|(right, _)| *right)
    }
}

impl TryFrom<String> for Right {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let distance = |name: &str| strsim::levenshtein(name, text.trim_start_matches("allow-"));
        Self::from_name(&text).ok_or_else(|| match NAMES.iter().min_by_key(|(_, name)| distance(name)) {
            Some((_, name)) if distance(name) <= 5 => format!("{text:?} is no right; did you mean {name:?}?"),
            _ => format!("{text:?} is no right; docs/reference/configuration.md lists them"),
        })
    }
}

impl Serialize for Right {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl utoipa::PartialSchema for Right {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new().schema_type(Type::String).examples(NAMES.iter().map(|(_, name)| *name)).into()
    }
}

impl utoipa::ToSchema for Right {}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAMES[*self as usize].1)
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Rights(u64);

impl Rights {
    pub fn has(self, right: Right) -> bool {
        self.0 & 1 << right as u32 != 0
    }

    pub fn remove(&mut self, right: Right) {
        self.0 &= !(1 << right as u32);
    }
}

impl Extend<Right> for Rights {
    fn extend<I: IntoIterator<Item = Right>>(&mut self, rights: I) {
        for right in rights {
            self.0 |= 1 << right as u32;
        }
    }
}
