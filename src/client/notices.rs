//! The MESSAGEs that a client receives.

use super::Client;
use super::dial::{ForwardingSettings, Redirection, Urgency};
use super::event::{EventKind, document, info_of};
use super::messages::{
    CALL_BACK_CANCEL_REQUEST, CALL_BACK_CANCEL_RESPONSE, CALL_BACK_REQUEST, CALL_BACK_RESPONSE, FORWARD_REQUEST,
    FORWARD_RESPONSE, TRANSFER_REQUEST, TRANSFER_RESPONSE,
};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::{Field, McpttInfo, RegroupAction, RegroupDocument, SettingsElement, affiliation_command};
use crate::sip::transaction::Incoming;
use crate::sip::{Message, Method, Name, Reply, StatusCode};

impl Client {
    pub(super) fn on_request(&mut self, request: &Incoming) {
        let message = &request.message;
        if message.method() != Method::Message {
            let allowed = "INVITE, ACK, CANCEL, BYE, UPDATE, PRACK, INFO, OPTIONS, MESSAGE, NOTIFY";
            return self
                .sip
                .respond(request.key, &Reply::new(StatusCode::MethodNotAllowed).header(Name::Allow, allowed));
        }
        self.sip.respond(request.key, &Reply::ok());
        let info = info_of(message);
        let kind = regroup(message)
            .or_else(|| self.on_announcement(message))
            .or_else(|| advice(message, &info))
            .or_else(|| self.on_relayed(&info))
            .or_else(|| forwarding_settings(message))
            .or_else(|| emergency(&info))
            .or_else(|| self.on_location(message, &info));
        if let Some(EventKind::Emergency { user, alert: Some(is_on), receipt, .. }) = &kind
            && user.as_ref().map_or(*receipt, |user| *user == self.settings.user)
        {
            self.reporter.is_alerting = *is_on;
        }
        self.emit(kind.unwrap_or(EventKind::Notice), Some(message));
    }

    /// What another user asks or answers.
    fn on_relayed(&mut self, info: &McpttInfo) -> Option<EventKind> {
        let from = McpttId::parse(info.text(Field::CallingUserId)?)?;
        let kind = info.text(Field::ResponseType).or(info.text(Field::RequestType))?;
        match kind {
            FORWARD_REQUEST | TRANSFER_REQUEST => self.on_redirection(from, info, kind == TRANSFER_REQUEST),
            FORWARD_RESPONSE | "forwarding-private-call-response" | TRANSFER_RESPONSE => {
                let is_transfer = kind == TRANSFER_RESPONSE;
                let success =
                    info.text(Field::TransferOutcome).or(info.text(Field::ForwardingOutcome)) == Some("success");
                let handed_over =
                    self.calls.iter().find(|(_, call)| call.is_transferred && call.peer.as_ref() == Some(&from));
                if let Some((&call, _)) = handed_over.filter(|_| is_transfer && success) {
                    self.end_call(call);
                }
                Some(EventKind::RedirectionOutcome { user: from, is_transfer, success })
            }
            CALL_BACK_REQUEST | CALL_BACK_CANCEL_REQUEST => {
                let cancelled = kind == CALL_BACK_CANCEL_REQUEST;
                let response = if cancelled { CALL_BACK_CANCEL_RESPONSE } else { CALL_BACK_RESPONSE };
                self.send(
                    Method::Message,
                    &self.message_to(&from, &self.info().with(Field::ResponseType, response)),
                    None,
                );
                let urgency =
                    Urgency::ALL.into_iter().find(|urgency| Some(urgency.word()) == info.text(Field::Urgency));
                Some(EventKind::CallBack { from, urgency, cancelled })
            }
            CALL_BACK_RESPONSE | CALL_BACK_CANCEL_RESPONSE => {
                Some(EventKind::CallBackConfirmed { by: from, cancelled: kind == CALL_BACK_CANCEL_RESPONSE })
            }
            _ => self.on_steering(from, kind, info),
        }
    }

    /// Only a call that we have made, or are in, is followed without the user's word.
    fn on_redirection(&mut self, by: McpttId, info: &McpttInfo, is_transfer: bool) -> Option<EventKind> {
        let to = McpttId::parse(info.text(Field::ForwardingTargetId).or(info.text(Field::CalledPartyId))?)?;
        let original = info
            .text(Field::ForwardingTargetOriginalId)
            .filter(|_| info.is_set(Field::ForwardingTargetIsFunctionalAlias));
        let alias = original.or(info.text(Field::CalledFunctionalAlias)).and_then(AliasId::parse);
        let reason = info.text(Field::ForwardingReasonDetail).or(info.text(Field::ForwardingReason)).map(String::from);
        let is_expected = match is_transfer {
            true => self.calls.values().any(|call| call.is_up() && call.peer.as_ref() == Some(&by)),
            false => self.unanswered.iter().any(|dial| dial.callees == [by.as_str()]),
        };
        let redirection = Redirection { by, to, alias, is_transfer, reason };
        let follows = is_expected && self.settings.follows_redirections && self.calls.len() <= self.settings.max_calls;
        let call = follows.then(|| self.follow(&redirection));
        Some(EventKind::Redirected { redirection, call })
    }
}

fn regroup(message: &Message) -> Option<EventKind> {
    let notice = RegroupDocument::read(&document(message, RegroupDocument::MEDIA_TYPE)?).ok()?;
    let regroup = GroupId::parse(&notice.regroup)?;
    Some(match notice.action {
        RegroupAction::Remove => EventKind::RegroupCancelled { regroup },
        RegroupAction::Create => EventKind::Regrouped {
            regroup,
            groups: notice.groups.iter().flatten().filter_map(|id| GroupId::parse(id)).collect(),
            users: notice.users.iter().flatten().filter_map(|id| McpttId::parse(id)).collect(),
        },
    })
}

fn advice(message: &Message, info: &McpttInfo) -> Option<EventKind> {
    let document = document(message, affiliation_command::MEDIA_TYPE)?;
    let root = document.root("command-list").ok()?;
    let groups = |command| {
        root.all(command)
            .flat_map(|command| command.all("group"))
            .filter_map(|group| GroupId::parse(group.value()?))
            .collect()
    };
    let from = info.text(Field::CallingUserId).and_then(McpttId::parse);
    Some(EventKind::AffiliationAdvice { from, affiliate: groups("affiliate"), deaffiliate: groups("de-affiliate") })
}

fn forwarding_settings(message: &Message) -> Option<EventKind> {
    let document = document(message, McpttInfo::MEDIA_TYPE)?;
    let element = document.root("mcpttinfo").ok()?.all("forwarding-settings-response").next()?;
    Some(EventKind::Forwarding { settings: ForwardingSettings::of(SettingsElement::read(element).ok()?) })
}

fn emergency(info: &McpttInfo) -> Option<EventKind> {
    let [alert, emergency, imminent_peril] =
        [Field::Alert, Field::Emergency, Field::ImminentPeril].map(|field| info.flag(field));
    alert.or(emergency).or(imminent_peril)?;
    Some(EventKind::Emergency {
        group: info.text(Field::CallingGroupId).and_then(GroupId::parse),
        user: info.text(Field::OriginatedBy).or(info.text(Field::CallingUserId)).and_then(McpttId::parse),
        alert,
        emergency,
        imminent_peril,
        receipt: info.is_set(Field::AlertReceived) || info.is_set(Field::EmergencyReceived),
    })
}
