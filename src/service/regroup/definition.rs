//! What a regroup is made of, and the notices that announce it (TS 24.379 §16.2.2.4, §16.3.2.4).

use crate::body::identity::{GroupId, McpttId};
use crate::body::{Field, McpttInfo, RegroupAction, RegroupDocument};
use crate::service::affiliation::Affiliations;
use crate::service::audit::Subject;
use crate::service::base::{ClientKey, Context, Member, Notice, Rejection};
use crate::sip::Content;
use crate::support::Token;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Each member of a user regroup is sent the list of all, so the bytes grow with its square. Past
/// this length, a notice lists its recipient alone.
const MAX_LISTED_USERS: usize = 100;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Regroup {
    pub id: GroupId,
    /// The group that lends its configuration.
    pub preconfigured: GroupId,
    pub members: Members,
    pub creator: McpttId,
    /// The domain of the partner that owns it.
    pub owner: Option<Arc<str>>,
    /// Tells one formation from another with the same ID. A partner need not give one.
    pub instance: Option<Token>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Members {
    /// The clients that are affiliated to any of these constituents.
    Groups(Vec<GroupId>),
    /// Every client of these users.
    Users(BTreeSet<McpttId>),
}

impl Regroup {
    /// The request must have exactly one list. An ID that it names twice counts once.
    pub fn requested(document: &RegroupDocument, creator: &McpttId) -> Result<Self, Rejection> {
        let members = match (document.groups.as_deref(), document.users.as_deref()) {
            (Some(groups @ [_, ..]), None) => {
                let mut seen = BTreeSet::new();
                let groups: Vec<GroupId> =
                    groups.iter().map(|group| group_id(group, "group")).collect::<Result<_, _>>()?;
                Members::Groups(groups.into_iter().filter(|group| seen.insert(group.clone())).collect())
            }
            (None, Some(users @ [_, ..])) => {
                let users = users
                    .iter()
                    .map(|user| McpttId::parse(user).ok_or_else(|| Rejection::malformed("user is no MCPTT ID")));
                Members::Users(users.collect::<Result<_, _>>()?)
            }
            _ => return Err(Rejection::malformed("a regroup needs a list of groups or of users, and not both")),
        };
        Ok(Self {
            id: group_id(&document.regroup, "mcptt-regroup-uri")?,
            preconfigured: group_id(
                document.preconfigured_group.as_deref().unwrap_or_default(),
                "preconfigured-group",
            )?,
            members,
            creator: creator.clone(),
            owner: None,
            instance: None,
        })
    }

    /// Whether a group of the directory describes it.
    pub fn is_documented(&self) -> bool {
        self.owner.is_none() && self.preconfigured == self.id
    }

    pub fn constituents(&self) -> &[GroupId] {
        match &self.members {
            Members::Groups(groups) => groups,
            Members::Users(_) => &[],
        }
    }

    pub fn users(&self) -> impl Iterator<Item = &McpttId> {
        let users = match &self.members {
            Members::Groups(_) => None,
            Members::Users(users) => Some(users),
        };
        users.into_iter().flatten()
    }

    pub fn lists(&self, user: &McpttId) -> bool {
        matches!(&self.members, Members::Users(users) if users.contains(user))
    }

    /// Our clients in it and, if we own it, whatever partners have in it.
    pub fn members(&self, cx: &Context<'_>, affiliations: &Affiliations) -> Vec<Member> {
        let mut members = Member::clients(self.clients(cx, affiliations));
        members.extend(self.remote_members(cx, affiliations).filter(|_| self.owner.is_none()));
        members
    }

    /// Partners' users who are listed or affiliated to our constituents, and partners' constituents.
    pub fn remote_members(
        &self,
        cx: &Context<'_>,
        affiliations: &Affiliations,
    ) -> impl Iterator<Item = Member> + use<> {
        let is_remote = |id: &str| cx.directory().home_of(id).is_some();
        let remote_members = self
            .constituents()
            .iter()
            .flat_map(|group| affiliations.remote_members.of_group(group))
            .map(|(user, _)| user);
        let users =
            remote_members.chain(self.users().filter(|user| is_remote(user.as_str()))).cloned().map(Member::RemoteUser);
        let groups =
            self.constituents().iter().filter(|group| is_remote(group.as_str())).cloned().map(Member::Constituent);
        users.chain(groups).collect::<BTreeSet<Member>>().into_iter()
    }

    /// Our clients that are affiliated to it, each once.
    pub fn clients(&self, cx: &Context<'_>, affiliations: &Affiliations) -> Vec<ClientKey> {
        let listed = self.users().flat_map(|user| cx.clients().of_user(user)).copied();
        let mut clients: Vec<ClientKey> =
            self.constituents().iter().flat_map(|group| affiliations.of_group(group)).chain(listed).collect();
        clients.sort();
        clients.dedup();
        clients
    }

    /// Tells clients that they are in the regroup.
    pub fn announce_creation(&self, cx: &mut Context<'_>, clients: Vec<ClientKey>) {
        let mut document = self.document(RegroupAction::Create);
        match &self.members {
            Members::Groups(groups) => document.groups = Some(groups.iter().map(GroupId::to_string).collect()),
            Members::Users(users) if users.len() <= MAX_LISTED_USERS => {
                document.users = Some(users.iter().map(McpttId::to_string).collect())
            }
            Members::Users(_) => {
                let mut notice = notice(&self.creator, Content::default());
                notice.personal = Some(Box::new(document));
                return cx.announce(Member::clients(clients), notice);
            }
        }
        cx.announce(Member::clients(clients), notice(&self.creator, Content::default().body(document.to_body())));
    }

    /// Tells clients that they are out of it. Receivers know a removal by its preconfigured group,
    /// so that is always sent.
    pub fn announce_removal(&self, cx: &mut Context<'_>, clients: Vec<ClientKey>, by: &McpttId) {
        cx.announce(
            Member::clients(clients),
            notice(by, Content::default().body(self.document(RegroupAction::Remove).to_body())),
        );
    }

    /// Records its formation, or with a `canceller` its end.
    pub(super) fn audit(&self, cx: &mut Context<'_>, canceller: Option<&McpttId>) {
        let regroup = self.id.clone();
        let subject = match canceller {
            Some(by) => Subject::RegroupCancelled { regroup, by: by.clone() },
            None => Subject::Regroup {
                regroup,
                by: self.creator.clone(),
                groups: self.constituents().into(),
                users: self.users().cloned().collect(),
            },
        };
        cx.audit_for(self.concerns().chain(canceller.map(McpttId::as_str)), subject);
    }

    /// The IDs of its creator, and of the groups or users that it is made of.
    pub fn concerns(&self) -> impl Iterator<Item = &str> {
        self.parts().chain([self.creator.as_str()])
    }

    /// The same, less its creator's.
    pub fn parts(&self) -> impl Iterator<Item = &str> {
        self.users().map(McpttId::as_str).chain(self.constituents().iter().map(GroupId::as_str))
    }

    pub(super) fn document(&self, action: RegroupAction) -> RegroupDocument {
        RegroupDocument::new(action, self.id.as_str(), self.preconfigured.as_str())
    }
}

fn notice(from: &McpttId, content: Content) -> Notice {
    Notice::new(McpttInfo::new().with(Field::CallingUserId, from), content)
}

pub(super) fn group_id(text: &str, element: &str) -> Result<GroupId, Rejection> {
    GroupId::parse(text).ok_or_else(|| Rejection::malformed(format_args!("{element} is missing or is no group ID")))
}
