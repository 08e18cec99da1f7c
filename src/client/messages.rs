//! What a client asks by MESSAGE: alerts (TS 24.379 §12.1.1), regroups (§16), forwarding (§11.1.9),
//! call-back (§11.1.5), transfer (§11.1.8) and binding an alias to groups (§9A.4).

use super::Client;
use super::calls::CallError;
use super::dial::{ForwardingSettings, Priority, Redirection, Target, Urgency};
use super::event::Id;
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::location::{self, Cause};
use crate::body::{Field, McpttInfo, RegroupAction, RegroupDocument, SettingsElement, resource_lists};
use crate::sip::{Content, Method};

pub(super) const FORWARD_REQUEST: &str = "forward-private-call-request";
pub(super) const FORWARD_RESPONSE: &str = "forward-private-call-response";
pub(super) const TRANSFER_REQUEST: &str = "transfer-private-call-request";
pub(super) const TRANSFER_RESPONSE: &str = "transfer-private-call-response";
pub(super) const CALL_BACK_REQUEST: &str = "private-call-call-back-request";
pub(super) const CALL_BACK_RESPONSE: &str = "private-call-call-back-response";
pub(super) const CALL_BACK_CANCEL_REQUEST: &str = "private-call-call-back-cancel-request";
pub(super) const CALL_BACK_CANCEL_RESPONSE: &str = "private-call-call-back-cancel-response";

impl Client {
    /// Raises an emergency alert on a group.
    pub fn alert(&mut self, group: &GroupId) -> Id {
        self.signal(group, self.info().with(Field::Alert, true))
    }

    /// Cancels the user's own alert, or that `of` another.
    pub fn cancel_alert(&mut self, group: &GroupId, of: Option<&McpttId>) -> Id {
        self.signal(group, self.info().with(Field::Alert, false).with_optional(Field::OriginatedBy, of))
    }

    /// Ends a group's state of imminent peril, or else of emergency, from outside its call.
    pub fn cancel_group_priority(&mut self, group: &GroupId, priority: Priority) -> Id {
        self.signal(group, self.info().with(priority.indication().unwrap_or(Field::Emergency), false))
    }

    /// Joins groups into `regroup`, which takes the configuration of `preconfigured`.
    pub fn regroup(&mut self, regroup: &GroupId, preconfigured: &GroupId, groups: &[GroupId]) -> Id {
        let mut document = RegroupDocument::new(RegroupAction::Create, regroup.as_str(), preconfigured.as_str());
        document.groups = Some(groups.iter().map(GroupId::to_string).collect());
        self.send_regroup(&document)
    }

    /// The same for users.
    pub fn regroup_users(&mut self, regroup: &GroupId, preconfigured: &GroupId, users: &[McpttId]) -> Id {
        let mut document = RegroupDocument::new(RegroupAction::Create, regroup.as_str(), preconfigured.as_str());
        document.users = Some(users.iter().map(McpttId::to_string).collect());
        self.send_regroup(&document)
    }

    /// Cancels a regroup of either kind.
    pub fn cancel_regroup(&mut self, regroup: &GroupId) -> Id {
        let mut document = RegroupDocument::new(RegroupAction::Remove, regroup.as_str(), "");
        document.preconfigured_group = None;
        self.send_regroup(&document)
    }

    /// Changes forwarding settings; the default value only reads them. The server then sends those in force.
    pub fn set_forwarding(&mut self, change: &ForwardingSettings) -> Id {
        let mut info = self.info().with(Field::RequestType, SettingsElement::REQUEST_TYPE);
        info.forwarding_settings = Some(Box::new(change.to_element((self.last_id + 1).to_string())));
        self.request(Method::Message, &self.tagged().body(info.to_body()))
    }

    /// Forwards a private call that rings here. If the server agrees, it cancels the call.
    pub fn forward(&mut self, call: Id, target: impl Into<Target>) -> Result<Id, CallError> {
        let (caller, target) = (self.peer_of(call)?, target.into());
        let info = target
            .mark(self.info())
            .with(Field::RequestType, FORWARD_REQUEST)
            .with(Field::ForwardingReason, "manual-input")
            .with(Field::ForwardedBy, &self.settings.user)
            .with(Field::ForwardingTargetOriginalId, target.as_str());
        Ok(self.request(Method::Message, &self.message_to(&caller, &info)))
    }

    /// Hands the other party to a private call over to `target`. Once they report success, the client hangs up.
    pub fn transfer(&mut self, call: Id, target: impl Into<Target>) -> Result<Id, CallError> {
        let (peer, target) = (self.peer_of(call)?, target.into());
        self.call_mut(call)?.is_transferred = true;
        let info = target.mark(self.info()).with(Field::RequestType, TRANSFER_REQUEST);
        Ok(self.request(Method::Message, &self.message_to(&peer, &info.with(Field::CalledPartyId, target.as_str()))))
    }

    /// Asks a user to call back. `time` is the time of day now.
    pub fn request_call_back(&mut self, user: &McpttId, urgency: Urgency, time: std::time::SystemTime) -> Id {
        let info = self.info().with(Field::RequestType, CALL_BACK_REQUEST).with(Field::Urgency, urgency.word());
        let time = humantime::format_rfc3339_seconds(time.max(std::time::UNIX_EPOCH));
        self.request(Method::Message, &self.message_to(user, &info.with(Field::TimeOfRequest, time)))
    }

    /// Withdraws that request.
    pub fn cancel_call_back(&mut self, user: &McpttId) -> Id {
        let info = self.info().with(Field::RequestType, CALL_BACK_CANCEL_REQUEST);
        self.request(Method::Message, &self.message_to(user, &info))
    }

    /// Has an active functional alias stand for the user on these groups, in calls that name none.
    pub fn bind_alias(&mut self, alias: &AliasId, groups: &[GroupId]) -> Id {
        self.send_binding(self.info().with(Field::Binding, true).with(Field::BindingAlias, alias), groups)
    }

    /// Undoes that.
    pub fn unbind_alias(&mut self, alias: &AliasId, groups: &[GroupId]) -> Id {
        self.send_binding(self.info().with(Field::Binding, false).with(Field::UnbindingAlias, alias), groups)
    }

    /// Tells whoever redirected us how the new call went.
    pub(crate) fn report(&mut self, redirection: &Redirection, success: bool) {
        let (kind, field) = match redirection.is_transfer {
            true => (TRANSFER_RESPONSE, Field::TransferOutcome),
            false => (FORWARD_RESPONSE, Field::ForwardingOutcome),
        };
        let info = self.info().with(Field::CalledPartyId, &redirection.to).with(Field::ResponseType, kind);
        let info = info.with(field, if success { "success" } else { "fail" });
        self.send(Method::Message, &self.message_to(&redirection.by, &info), None);
    }

    pub(super) fn message_to(&self, user: &McpttId, info: &McpttInfo) -> Content {
        self.tagged().body(info.to_body()).body(resource_lists::write([user.as_str()]))
    }

    fn peer_of(&mut self, call: Id) -> Result<McpttId, CallError> {
        self.call_mut(call)?.peer.clone().ok_or(CallError::NotPrivate)
    }

    fn signal(&mut self, group: &GroupId, info: McpttInfo) -> Id {
        let position = self.settings.position.filter(|_| info.is_set(Field::Alert));
        let mut content = self.tagged().body(info.with(Field::RequestUri, group).to_body());
        content.bodies.extend(position.map(|position| location::report(Some(position), true, Cause::Unasked)));
        self.request(Method::Message, &content)
    }

    fn send_binding(&mut self, info: McpttInfo, groups: &[GroupId]) -> Id {
        let content = self.tagged().body(info.with(Field::RequestType, "fa-group-binding-req").to_body());
        self.request(Method::Message, &content.body(resource_lists::write(groups.iter().map(GroupId::as_str))))
    }

    fn send_regroup(&mut self, document: &RegroupDocument) -> Id {
        self.request(Method::Message, &self.tagged().body(self.info().to_body()).body(document.to_body()))
    }
}
