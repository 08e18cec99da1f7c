//! The user behind a request: one of ours, or a partner's.

use super::aliases::Aliases;
use super::base::{ClientKey, Context, Member, Party, Reach, Rejection, Request, Sender, Warning, require};
use crate::body::identity::{AliasId, GroupId, McpttId, domain};
use crate::body::{Field, McpttInfo};
use crate::directory::{ANONYMOUS, Partner, Power, Profile, Right};
use crate::sip::{Content, Name, StatusCode};
use serde::{Deserialize, Serialize};
use std::fmt;

/// Of a partner's text, which is kept and passed on.
const MAX_ORGANISATION: usize = 1024;

/// How a user is introduced to others.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Speaker {
    pub id: McpttId,
    pub alias: Option<AliasId>,
    pub organisation: Option<String>,
}

impl Speaker {
    pub fn introduce(&self, info: McpttInfo) -> McpttInfo {
        let info = info.with(Field::CallingUserId, &self.id).with_optional(Field::FunctionalAlias, self.alias.as_ref());
        info.with_optional(Field::Organisation, self.organisation.as_ref())
    }

    /// As another system has introduced them.
    pub fn read(info: &McpttInfo) -> Option<Self> {
        Some(Self {
            id: McpttId::parse(info.text(Field::CallingUserId)?)?,
            alias: info.text(Field::FunctionalAlias).and_then(AliasId::parse),
            organisation: info
                .text(Field::Organisation)
                .filter(|name| name.len() <= MAX_ORGANISATION)
                .map(String::from),
        })
    }
}

#[derive(Debug, Clone)]
pub(super) struct Actor {
    pub speaker: Speaker,
    /// Absent for a partner's user, whose profile their own system has checked.
    pub sender: Option<Sender>,
    pub restricted: bool,
    /// It decides who may call on a broadcast regroup, which only the regroup's owner can tell.
    pub may_regroup: bool,
    /// Of a radio: the ID of its interworking function, if that is affiliated in its place.
    pub through: Option<McpttId>,
}

impl Actor {
    pub fn of_client(aliases: &Aliases, sender: Sender, info: &McpttInfo, group: Option<&GroupId>) -> Self {
        let named = aliases.claimed(&sender.user.id, info, Field::FunctionalAlias);
        let alias = named.or_else(|| aliases.shown_on(&sender.user.id, group?, None).cloned());
        Self::of_sender(sender, alias)
    }

    pub fn of_sender(sender: Sender, alias: Option<AliasId>) -> Self {
        let user = &sender.user;
        let speaker = Speaker { id: user.id.clone(), alias, organisation: user.organisation.clone() };
        Self {
            speaker,
            restricted: user.restricted,
            may_regroup: sender.profile.allows(Right::Regroup) && !sender.is_confined(Right::Regroup),
            sender: Some(sender),
            through: None,
        }
    }

    /// The server, for an administrator. It is no member of anything, so everyone is told what it does.
    pub fn of_server(cx: &Context<'_>) -> Self {
        Self { may_regroup: true, ..Self::vouched_for(cx.own_id()) }
    }

    /// One of whom we know only the ID, and whose rights are not ours to check.
    pub fn vouched_for(id: McpttId) -> Self {
        let speaker = Speaker { id, alias: None, organisation: None };
        Self { speaker, sender: None, restricted: false, may_regroup: false, through: None }
    }

    /// A partner speaks only for the users of its own domain.
    pub fn of_partner(partner: &Partner, info: &McpttInfo, restricted: bool) -> Result<Self, Rejection> {
        if partner.is_interworking && info.text(Field::CallingUserId).is_none() {
            let reason = "the interworking function names no radio in mcptt-calling-user-id";
            return Err(Rejection::warned(StatusCode::NotFound, Warning::UserUnknown, reason));
        }
        let speaker = Speaker::read(info).filter(|speaker| domain(speaker.id.as_str()) == &*partner.domain);
        let speaker = speaker.ok_or_else(|| {
            Rejection::new(StatusCode::Forbidden, format!("mcptt-calling-user-id is no user of {}", partner.domain))
        })?;
        Ok(Self { speaker, sender: None, restricted, may_regroup: info.is_set(Field::MayRegroup), through: None })
    }

    pub fn of_request(partner: &Partner, request: &Request<'_>) -> Result<Self, Rejection> {
        Self::of_partner(partner, request.info(), request.message.lists(Name::Privacy, "id"))
    }

    pub fn id(&self) -> &McpttId {
        &self.speaker.id
    }

    /// The ID by which other users know this one in an ordinary call.
    pub fn shown_id(&self) -> &str {
        if self.restricted { ANONYMOUS } else { self.id().as_str() }
    }

    pub fn client(&self) -> Option<ClientKey> {
        self.sender.as_ref().map(|sender| sender.client)
    }

    pub fn is_remote(&self) -> bool {
        self.sender.is_none()
    }

    /// The way to their client, or to their system.
    pub fn reach(&self, cx: &Context<'_>) -> Option<Reach> {
        self.client().map_or_else(|| cx.reach_remote(self.id()), |client| cx.reach(client))
    }

    /// What goes with their ID to a partner, which must withhold that of a restricted user.
    pub fn privacy(&self) -> Content {
        if self.restricted { Content::default().header(Name::Privacy, "id") } else { Content::default() }
    }

    /// Whether their profile passes a test. That of a partner's user has passed it at home.
    pub fn may(&self, test: impl FnOnce(&Profile) -> bool) -> bool {
        self.sender.as_ref().is_none_or(|sender| test(&sender.profile))
    }

    pub fn allows(&self, right: Right) -> bool {
        self.may(|profile| profile.allows(right))
    }

    /// The one user that their request is for. A client lists them, and a server has them in `mcptt-request-uri`.
    pub fn recipient(&self, request: &Request<'_>) -> Result<McpttId, Rejection> {
        if !self.is_remote() {
            return request.bodies.recipient();
        }
        let named = request.info().text(Field::RequestUri).and_then(McpttId::parse);
        named.ok_or_else(|| Rejection::new(StatusCode::Forbidden, "mcptt-request-uri names no user"))
    }

    /// The group that their request to another user is about.
    pub fn group(&self, request: &Request<'_>) -> Option<GroupId> {
        GroupId::parse(request.info().text(if self.is_remote() { Field::CallingGroupId } else { Field::RequestUri })?)
    }

    pub fn member(&self) -> Member {
        self.sender
            .as_ref()
            .map_or_else(|| Member::RemoteUser(self.remote_id()), |sender| Member::Client(sender.client))
    }

    pub fn party(&self) -> Party {
        self.sender
            .as_ref()
            .map_or_else(|| Party::RemoteUser(self.remote_id()), |sender| Party::User(sender.user.clone()))
    }

    /// Whether a member is one of the actor's own clients, or takes part in the actor's place.
    pub fn is_behind(&self, cx: &Context<'_>, member: &Member) -> bool {
        member.user(cx).is_some_and(|user| user == self.id() || Some(user) == self.through.as_ref())
    }

    fn remote_id(&self) -> McpttId {
        self.through.as_ref().unwrap_or(self.id()).clone()
    }

    pub fn require(&self, right: Right, warning: impl Into<Option<Warning>>) -> Result<(), Rejection> {
        self.sender.as_ref().map_or(Ok(()), |sender| require(sender, right, warning))
    }

    /// The same for a right over another user, if one is named.
    pub fn require_over(
        &self,
        cx: &Context<'_>,
        right: Right,
        target: Option<&McpttId>,
        warning: Warning,
    ) -> Result<(), Rejection> {
        self.sender
            .as_ref()
            .map_or(Ok(()), |sender| sender.require_over(cx, right, target.map(McpttId::as_str), warning))
    }

    /// Whether a power, if they have it, holds over another user.
    pub fn reaches(&self, cx: &Context<'_>, power: impl Into<Power>, target: &McpttId) -> bool {
        self.sender.as_ref().is_none_or(|sender| sender.reaches(cx, power, target.as_str()))
    }

    /// As the originator of an ordinary call, in which a restricted user stays unknown.
    pub fn introduce(&self, info: McpttInfo) -> McpttInfo {
        if self.restricted { info.with(Field::CallingUserId, ANONYMOUS) } else { self.speaker.introduce(info) }
    }
}

impl fmt::Display for Actor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.party().fmt(f)
    }
}
