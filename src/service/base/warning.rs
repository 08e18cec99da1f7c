//! The warning texts of TS 24.379 §4.4, table 4.4.2-2.

use crate::sip::{Checked, Name};
use std::fmt;

macro_rules! warnings {
    ($($variant:ident $number:literal $text:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Warning {
            /// Number 100, with its detailed reason.
            NotAllowedDueTo(&'static str),
            $($variant,)*
        }

        impl Warning {
            pub fn number(self) -> u16 {
                match self {
                    Self::NotAllowedDueTo(_) => 100,
                    $(Self::$variant => $number,)*
                }
            }
        }

        /// The number and the text, as they stand within the quotes of the header.
        impl fmt::Display for Warning {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    Self::NotAllowedDueTo(reason) => write!(f, "100 function not allowed due to {reason}"),
                    $(Self::$variant => f.write_str(concat!($number, " ", $text)),)*
                }
            }
        }
    };
}

// The mixed spelling of "authorised" is that of the standard.
warnings! {
    AuthorisationFailed 101 "service authorisation failed",
    TooManyAffiliations 102 "too many simultaneous affiliations",
    TooManyGroupCalls 103 "maximum simultaneous MCPTT group calls reached",
    NoRosterInBroadcast 105 "subscription not allowed in a broadcast group call",
    MayNotJoinChat 106 "user not authorised to join chat group",
    PrivateCallsNotAuthorised 107 "user not authorised to make private calls",
    ChatCallsNotAuthorised 108 "user not authorised to make chat group calls",
    PrearrangedCallsNotAuthorised 109 "user not authorised to make prearranged group calls",
    ProceededWithoutRequired 111 "group call proceeded without all required group members",
    AbandonedWithoutRequired 112 "group call abandoned due to required group members not part of the group session",
    NoGroupDocument 113 "group document does not exist",
    GroupDisabled 115 "group is disabled",
    NotAMember 116 "user is not part of the MCPTT group",
    GroupIsPrearranged 117 "the group identity indicated in the request is a prearranged group",
    GroupIsChat 118 "the group identity indicated in the request is a chat group",
    MayNotInitiate 119 "user is not authorised to initiate the group call",
    NotAffiliated 120 "user is not affiliated to this group",
    MayNotJoin 121 "user is not authorised to join the group call",
    TooManyParticipants 122 "too many participants",
    SessionExists 123 "MCPTT session already exists",
    TooManyPrivateCalls 124 "maximum number of private calls reached",
    AutomaticCommencementNotAuthorised 125 "user not authorised to make private call with automatic commencement",
    ManualCommencementNotAuthorised 126 "user not authorised to make private call with manual commencement",
    CalleeNotAuthorised 127 "user not authorised to be called in private call",
    NoSuchCall 137 "the indicated group call does not exist",
    RosterNotAllowed 138 "subscription of conference events not allowed",
    IntegrityCheckFailed 139 "integrity protection check failed",
    CannotDecrypt 140 "unable to decrypt XML content",
    UserUnknown 141 "user unknown to the participating function",
    ForceAutoAnswerNotAuthorised 143 "not authorised to force auto answer",
    CalleeNotPermitted 144 "user not authorised to call this particular user",
    NoCalledParty 145 "unable to determine called party",
    NoServiceSettings 146 "T-PF unable to determine the service settings for the called user",
    GroupRegrouped 148 "group is regrouped",
    InfoPending 149 "SIP INFO request pending",
    InvalidCombination 150 "invalid combinations of data received in MIME body",
    CallBackNotAuthorised 151 "user not authorised to make a private call call-back request",
    CallBackCancelNotAuthorised 152 "user not authorised to make a private call call-back cancel request",
    NoFirstToAnswerCallee 153 "user not authorised to call any of the users requested in the first-to-answer call",
    AmbientListeningNotAuthorised 154 "user not authorised to make ambient listening call",
    GroupSelectionNotAuthorised 155 "user not authorised to change user's selected group",
    FirstToAnswerNotAuthorised 156 "user not authorised to originate a first-to-answer call",
    RemoteGroupCallNotAuthorised 157 "user not authorised to request a remotely initiated group call",
    RemotePrivateCallNotAuthorised 158 "user not authorised to request a remotely initiated private call",
    CallerNotPermitted 159 "user not authorised to be called by this originating user",
    RegroupNotAuthorised 160 "user not authorised to request creation of a regroup",
    RegroupRemovalNotAuthorised 161 "user not authorised to request removal of a regroup",
    NoSuchGroupIdentity 163 "the group identity indicated in the request does not exist",
    TooManyAuthorisations 164 "maximum number of service authorizations reached",
    RegroupIdInUse 165 "group ID for regroup already in use",
    CallOnPreconfiguredGroup 167 "call is not allowed on the preconfigured group",
    AlertOnPreconfiguredGroup 168 "alert is not allowed on the preconfigured group",
    RegroupInEmergency 169 "user not authorised to remove regroup in an emergency state",
    TransferNotAuthorised 170 "user not authorised to make a private call transfer request",
    AliasMayNotCall 171 "functional alias not allowed to call this particular functional alias",
    AliasMayNotBeCalled 172 "functional alias not allowed to be called from this functional alias",
    ForwardingNotAuthorised 173 "user not authorised to make a private call forwarding request",
    TooManyForwardings 174 "maximum number of allowed forwardings exceeded",
    CallForwarded 175 "call is forwarded",
    BindingNotAuthorised 176 "user not authorized to request for binding/unbinding of a functional alias with the MCPTT group(s) for the MCPTT user",
    NothingToBind 177 "unable to determine target functional alias or group for creating/removing a binding information for the MCPTT user",
    BoundToOtherAlias 178 "MCPTT group binding already exists with other functional alias for the MCPTT user",
    NotAuthorisedWithPartner 179 "service not authorized with the interconnected system",
    NotAuthorisedByPartner 180 "service not authorized by the interconnected system",
    Migrated 191 "call forwarding due to migration",
    InvalidLocationTargets 192 "invalid location request target client list",
    LocationRequestNotAuthorised 193 "user not authorized to request location information",
    LocationConfigurationNotAuthorised 194 "user not authorized to request location configuration changes",
    AliasNotAuthorised 201 "user not authorized to change the functional alias status",
}

impl Warning {
    /// Whether a response has it. Only the number counts.
    pub fn is_in(self, response: &Checked) -> bool {
        let start = format!("\"{} ", self.number());
        response.headers(Name::Warning).any(|warning| warning.contains(&start))
    }

    /// The value of the header. The SIP warn-code is always 399.
    pub fn header(self, host: &str) -> String {
        format!("399 {host} \"{self}\"")
    }
}
