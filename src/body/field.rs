//! The simple elements of an mcptt-info document (TS 24.379 annex F.1), in the order of its schema.

use super::reader::boolean;
use super::writer::Writer;
use crate::sip::number;
use std::time::{Duration, SystemTime};

/// How a value is written, and which values the schema allows.
#[derive(Debug, Clone, Copy)]
enum Form {
    WrappedUri,
    WrappedString,
    WrappedBoolean,
    Text,
    Boolean,
    Number,
    Time,
    OneOf(&'static [&'static str]),
}

const OUTCOME: Form = Form::OneOf(&["success", "fail"]);

macro_rules! fields {
    ($($variant:ident $text:literal $(in $prefix:literal)? => $form:expr,)*) => {
        /// An element of [`McpttInfo`](super::McpttInfo) that holds one value.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Field {
            $(#[doc = concat!("`", $($prefix, ":",)? $text, "`")] $variant,)*
        }

        impl Field {
            pub(super) fn from_local_name(name: &str) -> Option<Self> {
                match name {
                    $($text => Some(Self::$variant),)*
                    _ => None,
                }
            }

            fn name_and_form(self) -> (&'static str, Form) {
                match self {
                    $(Self::$variant => (concat!($($prefix, ":",)? $text), $form),)*
                }
            }
        }
    };
}

fields! {
    AccessToken "mcptt-access-token" => Form::WrappedString,
    SessionType "session-type" => Form::Text,
    RequestUri "mcptt-request-uri" => Form::WrappedUri,
    CallingUserId "mcptt-calling-user-id" => Form::WrappedUri,
    CalledPartyId "mcptt-called-party-id" => Form::WrappedUri,
    CallingGroupId "mcptt-calling-group-id" => Form::WrappedUri,
    Emergency "emergency-ind" => Form::WrappedBoolean,
    Alert "alert-ind" => Form::WrappedBoolean,
    ImminentPeril "imminentperil-ind" => Form::WrappedBoolean,
    Broadcast "broadcast-ind" => Form::Boolean,
    Organisation "mc-org" => Form::Text,
    AssociatedGroupId "associated-group-id" => Form::Text,
    OriginatedBy "originated-by" => Form::WrappedUri,
    ClientId "mcptt-client-id" => Form::WrappedString,
    AlertReceived "alert-ind-rcvd" => Form::WrappedBoolean,

    RequestType "request-type" => Form::Text,
    ResponseType "response-type" => Form::Text,
    ReleaseReason "release-reason" => Form::Text,
    FunctionalAlias "functional-alias-URI" => Form::WrappedUri,
    CalledFunctionalAlias "called-functional-alias-URI" => Form::WrappedUri,
    CallToFunctionalAlias "call-to-functional-alias-ind" => Form::Boolean,
    LocationOfFunctionalAlias "location-of-functional-alias-URI" => Form::WrappedUri,
    NonAcknowledgedUser "non-acknowledged-user" => Form::WrappedUri,
    EmergencyReceived "emergency-ind-rcvd" => Form::WrappedBoolean,
    MultipleDevices "multiple-devices-ind" => Form::WrappedBoolean,
    Urgency "urgency-ind" => Form::OneOf(&["low", "normal", "high"]),
    TimeOfRequest "time-of-request" => Form::Time,
    CallTransfer "call-transfer-ind" => Form::Boolean,
    TransferAnnounced "transfer-announced-ind" => Form::Boolean,
    ReplacesHeaderValue "replaces-header-value" => Form::Text,
    TransferOutcome "transfer-call-outcome" => OUTCOME,
    AmbientListeningType "ambient-listening-type" => Form::OneOf(&["remote-init", "local-init"]),
    NotifyRemoteUser "notify-remote-user" => Form::Boolean,
    RemoteCommencementMode "ric-commencement-mode" => Form::OneOf(&["force-auto-mode", "auto-mode", "manual-mode"]),
    RemotePriority "ric-app-level-priority" => Form::Text,
    RemotelyInitiated "remotely-initiated-call-request-ind" => Form::WrappedBoolean,
    RemoteCallOutcome "remotely-initiated-call-outcome" => OUTCOME,
    AffiliationRequired "affiliation-required" => Form::Boolean,
    GroupSelectionOutcome "selected-group-change-outcome" => OUTCOME,
    Binding "binding-ind" => Form::Boolean,
    BindingAlias "binding-fa-uri" => Form::Text,
    UnbindingAlias "unbinding-fa-uri" => Form::Text,
    ReqType "req-type" => Form::WrappedString,
    PrimaryId "primary-mcptt-id" => Form::WrappedUri,
    PartnerId "partner-mcptt-id" => Form::WrappedUri,
    MigrationResult "migration-auth-result" => Form::WrappedBoolean,
    CallForwarding "call-forwarding-ind" => Form::Boolean,
    ForwardingReason "forwarding-reason" => Form::Text,
    ForwardingSequenceNumber "forwarding-sequence-number" => Form::Number,
    ForwardedBy "forwarded-by-mcptt-id" => Form::Text,
    ForwardedByFunctionalAlias "forwarded-by-functional-alias" => Form::Text,
    ForwardingTargetOriginalId "forwarding-target-orig-id" => Form::Text,
    ForwardingTargetId "forwarding-target-id" => Form::Text,
    ForwardingTargetIsFunctionalAlias "forwarding-target-is-functional-alias" => Form::Boolean,
    ForwardingOutcome "forwarding-call-outcome" => OUTCOME,

    ForwardingReasonDetail "forwarding-reason-detail" in "x" => Form::Text,
    ForwardedByDisplayName "forwarded-by-display-name" in "x" => Form::Text,
    ForwardingTargetDisplayName "forwarding-target-display-name" in "x" => Form::Text,
    MigrationInstance "migration-instance" in "x" => Form::Text,
    MigrationCheck "migration-check" in "x" => Form::Boolean,
    RegroupInstance "regroup-instance" in "x" => Form::Text,
    MayRegroup "may-regroup" in "x" => Form::Boolean,
}

impl Field {
    pub(super) fn name(self) -> &'static str {
        self.name_and_form().0
    }

    /// Whether it belongs in `anyExt`.
    pub(super) fn is_extension(self) -> bool {
        self > Self::AlertReceived
    }

    /// Whether it is in this project's own namespace.
    pub(super) fn is_ours(self) -> bool {
        self > Self::ForwardingOutcome
    }

    /// The value as it will be written, unless the schema would not allow it.
    pub(super) fn admit(self, value: &str) -> Option<&str> {
        let value = Some(value.trim_ascii()).filter(|value| !value.is_empty())?;
        match self.name_and_form().1 {
            Form::WrappedUri | Form::WrappedString | Form::Text => Some(value),
            Form::WrappedBoolean | Form::Boolean => boolean(value).map(|flag| if flag { "true" } else { "false" }),
            Form::Number => number::<u32>(value).map(|_| value),
            Form::Time => date_time(value).map(|_| value),
            Form::OneOf(allowed) => allowed.contains(&value).then_some(value),
        }
    }

    pub(super) fn write(self, writer: &mut Writer, value: &str) {
        let (name, form) = self.name_and_form();
        let wrapper = match form {
            Form::WrappedUri => "mcpttURI",
            Form::WrappedString => "mcpttString",
            Form::WrappedBoolean => "mcpttBoolean",
            Form::Text | Form::Boolean | Form::Number | Form::Time | Form::OneOf(_) => return writer.text(name, value),
        };
        writer.element(name, &[("type", "Normal")], |writer| writer.text(wrapper, value));
    }
}

/// An `xs:dateTime`. One without a time zone is taken to be in UTC.
pub(super) fn date_time(text: &str) -> Option<SystemTime> {
    let zone = text.get(19..).and_then(|tail| tail.find(['Z', '+', '-'])).map_or(text.len(), |at| at + 19);
    let (time, zone) = text.split_at(zone);
    let time = humantime::parse_rfc3339_weak(time).ok().filter(|_| time.get(10..11) == Some("T"))?;
    if matches!(zone, "" | "Z") {
        return Some(time);
    }
    let (hours, minutes) = zone.get(1..).filter(|_| zone.len() == 6)?.split_once(':')?;
    let (hours @ ..14, minutes @ ..60) = (number::<u64>(hours)?, number::<u64>(minutes)?) else { return None };
    let offset = Duration::from_secs(60 * (60 * hours + minutes));
    if zone.starts_with('+') { time.checked_sub(offset) } else { time.checked_add(offset) }
}
