//! The user behind a request about a group: one of ours, or a partner's.

use super::aliases::Aliases;
use super::base::{Context, Member, Party, Rejection, Request, Sender, Warning, require};
use crate::body::identity::{AliasId, GroupId, McpttId, domain};
use crate::body::{Field, McpttInfo};
use crate::directory::{ANONYMOUS, Partner, Right};
use crate::sip::{Name, StatusCode};
use serde::{Deserialize, Serialize};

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
}

impl Actor {
    pub fn of_client(aliases: &Aliases, sender: Sender, info: &McpttInfo, group: Option<&GroupId>) -> Self {
        let user = &sender.user;
        let named = aliases.claimed(&user.id, info, Field::FunctionalAlias);
        let speaker = Speaker {
            id: user.id.clone(),
            alias: named.or_else(|| aliases.shown_on(&user.id, group?, None).cloned()),
            organisation: user.organisation.clone(),
        };
        Self {
            speaker,
            restricted: user.restricted,
            may_regroup: sender.profile.allows(Right::Regroup),
            sender: Some(sender),
        }
    }

    /// The server, for an administrator. It is no member of anything, so everyone is told what it does.
    pub fn of_server(cx: &Context<'_>) -> Self {
        let speaker = Speaker { id: cx.own_id(), alias: None, organisation: None };
        Self { speaker, sender: None, restricted: false, may_regroup: true }
    }

    /// A partner speaks only for the users of its own domain.
    pub fn of_partner(partner: &Partner, info: &McpttInfo, restricted: bool) -> Result<Self, Rejection> {
        let speaker = Speaker::read(info).filter(|speaker| domain(speaker.id.as_str()) == &*partner.domain);
        let speaker = speaker.ok_or_else(|| {
            Rejection::new(StatusCode::Forbidden, format!("mcptt-calling-user-id is no user of {}", partner.domain))
        })?;
        Ok(Self { speaker, sender: None, restricted, may_regroup: info.is_set(Field::MayRegroup) })
    }

    pub fn of_request(partner: &Partner, request: &Request<'_>) -> Result<Self, Rejection> {
        Self::of_partner(partner, request.info(), request.message.lists(Name::Privacy, "id"))
    }

    pub fn id(&self) -> &McpttId {
        &self.speaker.id
    }

    pub fn member(&self) -> Member {
        self.sender
            .as_ref()
            .map_or_else(|| Member::RemoteUser(self.id().clone()), |sender| Member::Client(sender.client))
    }

    pub fn party(&self) -> Party {
        self.sender
            .as_ref()
            .map_or_else(|| Party::RemoteUser(self.id().clone()), |sender| Party::User(sender.user.clone()))
    }

    pub fn require(&self, right: Right, warning: impl Into<Option<Warning>>) -> Result<(), Rejection> {
        self.sender.as_ref().map_or(Ok(()), |sender| require(sender, right, warning))
    }

    /// As the originator of an ordinary call, in which a restricted user stays unknown.
    pub fn introduce(&self, info: McpttInfo) -> McpttInfo {
        if self.restricted { info.with(Field::CallingUserId, ANONYMOUS) } else { self.speaker.introduce(info) }
    }
}
