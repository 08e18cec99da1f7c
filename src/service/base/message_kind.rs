//! What a MESSAGE asks for (TS 24.379 §6.3.1.1).

use crate::body::{Field, McpttInfo, RegroupDocument, affiliation_command, mbms};
use crate::directory::PartnerService;
use crate::sip::Parts;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum MessageKind {
    Regroup,
    AffiliationCommand,
    BearerReport,
    Relay(Relayed),
    Steer(Steering),
    AliasBinding,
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
    /// The answer to any of these or to a request for a private call, which needs no right.
    Response(PartnerService),
    /// The same for a request to call or to select a group.
    GroupResponse(PartnerService),
}

/// What one user has another's client do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Steering {
    PrivateCall,
    GroupCall,
    GroupSelection,
}

impl Relayed {
    pub fn service(self) -> PartnerService {
        match self {
            Self::CallBack | Self::CancelCallBack => PartnerService::CallBack,
            Self::Transfer => PartnerService::Transfer,
            Self::Response(service) | Self::GroupResponse(service) => service,
        }
    }
}

impl Steering {
    pub fn service(self) -> PartnerService {
        match self {
            Self::PrivateCall | Self::GroupCall => PartnerService::RemoteCall,
            Self::GroupSelection => PartnerService::GroupSelection,
        }
    }
}

impl MessageKind {
    pub const FORWARD_REQUEST: &str = "forward-private-call-request";
    pub const FORWARD_RESPONSE: &str = "forward-private-call-response";

    pub fn of(parts: &Parts<'_>, info: &McpttInfo) -> Self {
        match (info.text(Field::RequestType), info.text(Field::ResponseType)) {
            _ if parts.get(RegroupDocument::MEDIA_TYPE).is_some() => Self::Regroup,
            _ if parts.get(affiliation_command::MEDIA_TYPE).is_some() => Self::AffiliationCommand,
            _ if parts.get(mbms::MEDIA_TYPE).is_some() => Self::BearerReport,
            (Some("private-call-call-back-request"), None) => Self::Relay(Relayed::CallBack),
            (Some("private-call-call-back-cancel-request"), None) => Self::Relay(Relayed::CancelCallBack),
            (Some("transfer-private-call-request"), None) => Self::Relay(Relayed::Transfer),
            (None, Some("private-call-call-back-response" | "private-call-call-back-cancel-response")) => {
                Self::Relay(Relayed::Response(PartnerService::CallBack))
            }
            (None, Some("transfer-private-call-response")) => Self::Relay(Relayed::Response(PartnerService::Transfer)),
            (None, Some("remotely-initiated-private-call-response")) => {
                Self::Relay(Relayed::Response(PartnerService::RemoteCall))
            }
            (None, Some("remotely-initiated-group-call-response")) => {
                Self::Relay(Relayed::GroupResponse(PartnerService::RemoteCall))
            }
            (None, Some("group-selection-change-response")) => {
                Self::Relay(Relayed::GroupResponse(PartnerService::GroupSelection))
            }
            (Some("remotely-initiated-private-call-request"), None) => Self::Steer(Steering::PrivateCall),
            (Some("remotely-initiated-group-call-request"), None) => Self::Steer(Steering::GroupCall),
            (Some("group-selection-change-request"), None) => Self::Steer(Steering::GroupSelection),
            (Some("fa-group-binding-req"), None) => Self::AliasBinding,
            (Some(Self::FORWARD_REQUEST), _) => Self::Forward,
            (Some("forward-private-call-settings-request"), _) => Self::ForwardingSettings,
            (None, _) if info.forwarding_settings.is_some() => Self::ForwardingSettings,
            // The schema has the first spelling, and the procedure's text the second.
            (None, Some(Self::FORWARD_RESPONSE | "forwarding-private-call-response")) => Self::ForwardingOutcome,
            _ => Self::Indications,
        }
    }
}
