//! Having another user's client make a call (TS 24.379 §10.1.5, §11.1.7) or select a group (§10.1.4),
//! and doing so when asked.

use super::Client;
use super::dial::{Dial, RemoteRequest};
use super::event::{EventKind, Id};
use crate::body::identity::{GroupId, McpttId};
use crate::body::settings::AnswerMode;
use crate::body::{Field, McpttInfo};
use crate::sip::Method;

const PRIVATE_CALL_REQUEST: &str = "remotely-initiated-private-call-request";
const PRIVATE_CALL_RESPONSE: &str = "remotely-initiated-private-call-response";
const GROUP_CALL_REQUEST: &str = "remotely-initiated-group-call-request";
const GROUP_CALL_RESPONSE: &str = "remotely-initiated-group-call-response";
const SELECTION_REQUEST: &str = "group-selection-change-request";
const SELECTION_RESPONSE: &str = "group-selection-change-response";

impl Client {
    /// Has a user's client call `callee`. Unless it is to `notify` its user, it shows nothing.
    pub fn request_private_call(&mut self, user: &McpttId, callee: &McpttId, notify: bool) -> Id {
        let info = self.info().with(Field::RequestType, PRIVATE_CALL_REQUEST).with(Field::CalledPartyId, callee);
        self.request(Method::Message, &self.message_to(user, &info.with(Field::NotifyRemoteUser, notify)))
    }

    /// The same for a call on a group to which that client is affiliated.
    pub fn request_group_call(&mut self, user: &McpttId, group: &GroupId, notify: bool) -> Id {
        let info = self.info().with(Field::RequestType, GROUP_CALL_REQUEST).with(Field::RequestUri, group);
        self.request(Method::Message, &self.message_to(user, &info.with(Field::NotifyRemoteUser, notify)))
    }

    /// Has a user's clients select a group, and affiliate to it if they must.
    pub fn request_group_selection(&mut self, user: &McpttId, group: &GroupId) -> Id {
        let info = self.info().with(Field::RequestType, SELECTION_REQUEST).with(Field::RequestUri, group);
        self.request(Method::Message, &self.message_to(user, &info))
    }

    /// A request or a response of this `kind`, if it is one of these procedures.
    pub(super) fn on_steering(&mut self, from: McpttId, kind: &str, info: &McpttInfo) -> Option<EventKind> {
        let group = info.text(Field::CallingGroupId).and_then(GroupId::parse);
        let succeeded = |field| info.text(field) == Some("success");
        Some(match kind {
            PRIVATE_CALL_REQUEST => {
                // An older request names nobody, and is for a call to its sender.
                let callee = info.text(Field::CalledPartyId).map_or_else(|| Some(from.clone()), McpttId::parse)?;
                let dial = Dial::private(callee.clone());
                self.call_on_request(RemoteRequest { by: from, callee: Some(callee), group: None }, dial, info)
            }
            GROUP_CALL_REQUEST => {
                let dial = Dial::group(group.clone()?);
                self.call_on_request(RemoteRequest { by: from, callee: None, group }, dial, info)
            }
            SELECTION_REQUEST => self.select_on_request(from, group?, info.is_set(Field::AffiliationRequired)),
            PRIVATE_CALL_RESPONSE | GROUP_CALL_RESPONSE => {
                EventKind::RemoteCallOutcome { user: from, group, success: succeeded(Field::RemoteCallOutcome) }
            }
            SELECTION_RESPONSE => {
                EventKind::GroupSelectionOutcome { user: from, group, success: succeeded(Field::GroupSelectionOutcome) }
            }
            _ => return None,
        })
    }

    /// A user who was called and reached needs no word of it.
    pub(super) fn report_requested_call(&mut self, request: &RemoteRequest, success: bool) {
        if !success || request.callee.as_ref() != Some(&request.by) {
            let kind = if request.group.is_some() { GROUP_CALL_RESPONSE } else { PRIVATE_CALL_RESPONSE };
            self.respond_to(request, kind, Field::RemoteCallOutcome, success);
        }
    }

    fn call_on_request(&mut self, request: RemoteRequest, dial: Dial, info: &McpttInfo) -> EventKind {
        let mut dial = match info.text(Field::RemoteCommencementMode) {
            Some("force-auto-mode") => dial.forced(),
            Some("auto-mode") => dial.answer_mode(AnswerMode::Automatic),
            Some(_) => dial.answer_mode(AnswerMode::Manual),
            None => dial,
        };
        // It goes into a header, so it must be one value of RFC 4412 and nothing more.
        let is_plain = |value: &&str| value.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'.');
        dial.resource_priority = info.text(Field::RemotePriority).filter(is_plain).map(String::from);
        let obeys = self.settings.obeys_remote_requests && self.calls.len() < self.settings.max_calls;
        let call = obeys.then(|| self.call(dial.with(Field::RemotelyInitiated, true)));
        let RemoteRequest { by, callee, group } = request.clone();
        match call.and_then(|call| self.calls.get_mut(&call)) {
            Some(call) => call.requested = Some(request),
            None => self.report_requested_call(&request, false),
        }
        EventKind::RemoteCall { by, callee, group, notify: info.flag(Field::NotifyRemoteUser) != Some(false), call }
    }

    fn select_on_request(&mut self, by: McpttId, group: GroupId, must_affiliate: bool) -> EventKind {
        let obeyed = self.settings.obeys_remote_requests;
        if obeyed && must_affiliate {
            let others = self.affiliations.iter().filter(|other| **other != group);
            self.affiliate(&others.chain([&group]).cloned().collect::<Vec<_>>());
        }
        let request = RemoteRequest { by: by.clone(), callee: None, group: Some(group.clone()) };
        self.respond_to(&request, SELECTION_RESPONSE, Field::GroupSelectionOutcome, obeyed);
        EventKind::GroupSelection { by, group, obeyed }
    }

    fn respond_to(&mut self, request: &RemoteRequest, kind: &str, outcome: Field, success: bool) {
        let info = self.info().with(Field::ResponseType, kind).with_optional(Field::RequestUri, request.group.as_ref());
        let info = info.with(outcome, if success { "success" } else { "fail" });
        self.send(Method::Message, &self.message_to(&request.by, &info), None);
    }
}
