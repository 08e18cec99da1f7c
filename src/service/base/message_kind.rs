//! What a MESSAGE asks for (TS 24.379 §6.3.1.1).

use crate::body::{Field, McpttInfo, RegroupDocument, affiliation_command};
use crate::sip::Parts;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum MessageKind {
    Regroup,
    AffiliationCommand,
    Relay(Relayed),
    Forward,
    ForwardingOutcome,
    ForwardingSettings,
    /// It has at most the indications of an alert or a cancellation. A type that we do not know is ignored.
    Indications,
}

/// What one user asks of another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Relayed {
    CallBack,
    CancelCallBack,
    Transfer,
    /// The answer to any of these, which needs no right.
    Response,
}

impl MessageKind {
    pub const FORWARD_REQUEST: &str = "forward-private-call-request";
    pub const FORWARD_RESPONSE: &str = "forward-private-call-response";

    pub fn of(parts: &Parts<'_>, info: &McpttInfo) -> Self {
        match (info.text(Field::RequestType), info.text(Field::ResponseType)) {
            _ if parts.get(RegroupDocument::MEDIA_TYPE).is_some() => Self::Regroup,
            _ if parts.get(affiliation_command::MEDIA_TYPE).is_some() => Self::AffiliationCommand,
            (Some("private-call-call-back-request"), None) => Self::Relay(Relayed::CallBack),
            (Some("private-call-call-back-cancel-request"), None) => Self::Relay(Relayed::CancelCallBack),
            (Some("transfer-private-call-request"), None) => Self::Relay(Relayed::Transfer),
            (
                None,
                Some(
                    "private-call-call-back-response"
                    | "private-call-call-back-cancel-response"
                    | "transfer-private-call-response",
                ),
            ) => Self::Relay(Relayed::Response),
            (Some(Self::FORWARD_REQUEST), _) => Self::Forward,
            (Some("forward-private-call-settings-request"), _) => Self::ForwardingSettings,
            (None, _) if info.forwarding_settings.is_some() => Self::ForwardingSettings,
            // The schema has the first spelling, and the procedure's text the second.
            (None, Some(Self::FORWARD_RESPONSE | "forwarding-private-call-response")) => Self::ForwardingOutcome,
            _ => Self::Indications,
        }
    }
}
