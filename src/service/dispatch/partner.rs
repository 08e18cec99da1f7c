//! Requests from partner systems. A partner speaks only for its own users, groups and regroups, and
//! nothing that it asks is passed on to another system, so no request can loop.

use super::super::Procedures;
use crate::body::Field;
use crate::body::identity::{GroupId, McpttId};
use crate::directory::{GroupKind, Partner};
use crate::service::actor::Actor;
use crate::service::affiliation::RemoteMembers;
use crate::service::base::{Context, MessageKind, Rejection, Request};
use crate::service::emergency::PriorityMessage;
use crate::service::groups::{Audience, GroupView, Groups};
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
        if let Some((group, audience)) = self.addressed_by_owner(cx, request, partner)? {
            let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
            return match method {
                Method::Invite => self.with_group_calls(cx, |calls, cx, related| {
                    calls.invite_from_owner(cx, related, request, group, audience)
                }),
                Method::Message if PriorityMessage::is_in(info) => {
                    self.emergencies.pass_down(cx, groups, request, &group, &audience)
                }
                _ => Err(not_offered()),
            };
        }
        let actor = Actor::of_request(partner, request)?;
        match (method, event, info.text(Field::SessionType).and_then(GroupKind::from_session_type)) {
            (Method::Publish, Some("presence"), _) => self.affiliations.remote_members.publish(cx, request, actor.id()),
            (Method::Subscribe, Some("presence"), _) => RemoteMembers::subscribe(cx, request, actor.id()),
            (Method::Invite, _, Some(kind)) => self.group_invite(cx, request, &actor, kind),
            (Method::Message, ..) if PriorityMessage::is_in(info) => self.signal(cx, request, &actor),
            _ => Err(not_offered()),
        }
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

fn not_offered() -> Rejection {
    Rejection::new(StatusCode::Forbidden, "the request is not one that a partner may make")
}
