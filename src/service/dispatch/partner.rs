//! Requests from partner systems. A partner speaks only for its own users, groups and regroups, and
//! nothing that it asks is passed on to another system, so no request can loop.

use super::super::Procedures;
use crate::body::Field;
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::directory::{GroupKind, Partner, PartnerService};
use crate::service::actor::{Actor, Speaker};
use crate::service::affiliation::RemoteMembers;
use crate::service::base::{Context, MessageKind, Rejection, Request, require_service};
use crate::service::emergency::PriorityMessage;
use crate::service::groups::{Audience, GroupView, Groups};
use crate::service::{migration, private_call};
use crate::sip::{Method, StatusCode};

impl Procedures {
    pub(super) fn serve_partner(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        event: Option<&str>,
        partner: &Partner,
    ) -> Result<(), Rejection> {
        let (method, info) = (request.message.method(), request.info());
        if method == Method::Message && request.bodies.message_kind() == MessageKind::Regroup {
            return self.regroups.request_of_partner(cx, request, partner);
        }
        if method == Method::Message && migration::is_notice(info) {
            return self.migrations.on_notice(cx, request, partner);
        }
        if is_between_users(request) {
            return self.serve_partners_user(cx, request, partner);
        }
        let alias = info.text(Field::RequestUri).and_then(AliasId::parse).filter(|_| event == Some("presence"));
        if let Some(alias) = alias.filter(|alias| cx.directory().aliases.contains_key(alias)) {
            let user = Actor::of_request(partner, request).map(|actor| actor.speaker.id);
            return self.aliases.serve_partner(cx, request, partner, alias, user);
        }
        require_service(partner, PartnerService::GroupCall)?;
        if let Some((group, audience)) = self.addressed_by_owner(cx, request, partner)? {
            let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
            return match method {
                Method::Invite => self.with_group_calls(cx, |calls, cx, related| {
                    calls.invite_from_owner(cx, related, request, group, audience)
                }),
                Method::Message if PriorityMessage::is_in(info) => {
                    self.emergencies.pass_down(cx, groups, request, &group, &audience)?;
                    self.group_calls.on_owners_notice(&self.emergencies, &group.id, info);
                    Ok(())
                }
                _ => Err(not_offered()),
            };
        }
        let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
        let actor =
            groups.through_interworking(cx, request.group(), partner, self.partners_user(cx, request, partner)?);
        match (method, event, info.text(Field::SessionType).and_then(GroupKind::from_session_type)) {
            (Method::Publish, Some("presence"), _) => self.affiliations.remote_members.publish(cx, request, actor.id()),
            (Method::Subscribe, Some("presence"), _) => RemoteMembers::subscribe(cx, request, actor.id()),
            (Method::Invite, _, Some(kind)) => self.group_invite(cx, request, &actor, kind),
            (Method::Message, ..) if PriorityMessage::is_in(info) => self.signal(cx, request, &actor),
            _ => Err(not_offered()),
        }
    }

    /// The partner's word counts for any user or alias but ours.
    fn partners_user(&self, cx: &Context<'_>, request: &Request<'_>, partner: &Partner) -> Result<Actor, Rejection> {
        let mut sender = Actor::of_request(partner, request)?;
        let Speaker { id, alias, .. } = &mut sender.speaker;
        if cx.directory().defines(id.as_str()) {
            return Err(Rejection::new(StatusCode::Forbidden, "it is not from a user of the partner"));
        }
        alias.take_if(|alias| !cx.is_foreign(alias.as_str()) && !self.aliases.is_held(id, alias));
        Ok(sender)
    }

    fn serve_partners_user(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        partner: &Partner,
    ) -> Result<(), Rejection> {
        let sender = self.partners_user(cx, request, partner)?;
        let recipient = sender.recipient(request)?;
        if cx.is_foreign(recipient.as_str()) {
            return Err(Rejection::new(StatusCode::Forbidden, "it is not for a user of ours"));
        }
        if request.message.method() == Method::Message {
            return self.message_for_user(cx, request, &sender);
        }
        if let Some(alias) = request.info().text(Field::CalledFunctionalAlias).and_then(AliasId::parse) {
            self.aliases.correct_owner(cx, &recipient, &alias);
        }
        self.with_private_calls(cx, |calls, cx, related| calls.invite(cx, related, request, &sender))
    }

    /// A request from the owner of a group names that group as the caller, and one of our users,
    /// or one of our constituents of it, as the recipient.
    fn addressed_by_owner(
        &self,
        cx: &Context<'_>,
        request: &Request<'_>,
        partner: &Partner,
    ) -> Result<Option<(GroupView, Audience)>, Rejection> {
        let (info, directory) = (request.info(), cx.directory());
        let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
        let calling = info.text(Field::CallingGroupId).and_then(GroupId::parse).and_then(|id| groups.find(cx, &id));
        let calling = calling.filter(|group| group.owner.as_ref() == Some(&partner.domain));
        let user =
            info.text(Field::RequestUri).and_then(McpttId::parse).filter(|user| directory.users.contains_key(user));
        let constituent = request.group().filter(|group| directory.groups.contains_key(group));
        match (calling, user, constituent) {
            (Some(group), Some(user), _) => Ok(Some((group, Audience::User(user)))),
            (Some(group), _, Some(constituent)) if group.constituents.contains(&constituent) => {
                Ok(Some((group, Audience::Constituent(constituent))))
            }
            (Some(group), _, Some(constituent)) => {
                Err(Rejection::new(StatusCode::Forbidden, format!("{constituent} is no part of {}", group.id)))
            }
            (None, Some(_), _) => Err(Rejection::new(
                StatusCode::Forbidden,
                format!("{} reaches our users only for groups that it owns", partner.domain),
            )),
            _ => Ok(None),
        }
    }
}

fn is_between_users(request: &Request<'_>) -> bool {
    match (request.message.method(), request.bodies.message_kind()) {
        (Method::Invite, _) => private_call::is_asked_by(request.info()),
        (Method::Message, MessageKind::Indications) => {
            request.bodies.has_location() && !PriorityMessage::is_in(request.info())
        }
        (Method::Message, kind) => {
            matches!(
                kind,
                MessageKind::Relay(_) | MessageKind::Steer(_) | MessageKind::Forward | MessageKind::ForwardingOutcome
            )
        }
        _ => false,
    }
}

fn not_offered() -> Rejection {
    Rejection::new(StatusCode::Forbidden, "the request is not one that a partner may make")
}
