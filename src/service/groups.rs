//! One view of groups and regroups, whoever owns them: who belongs, and who is affiliated.

use super::actor::Actor;
use super::affiliation::Affiliations;
use super::base::{ClientKey, Context, Member, Party, Reach, Sender};
use super::regroup::{Regroup, Regroups};
use crate::body::identity::{GroupId, McpttId, domain};
use crate::directory::{Group, Partner};
use std::sync::Arc;

/// A group or a regroup that can be called or alerted.
#[derive(Debug, Clone)]
pub(super) struct GroupView {
    pub id: GroupId,
    /// Of a regroup, that of its preconfigured group. Of a partner's, the defaults: its owner judges.
    pub config: Arc<Group>,
    pub is_regroup: bool,
    pub constituents: Vec<GroupId>,
    /// The domain of the partner that owns it.
    pub owner: Option<Arc<str>>,
}

impl GroupView {
    pub fn reach_owner(&self, cx: &Context<'_>) -> Option<Reach> {
        cx.reach_partner(cx.directory().partner(self.owner.as_ref()?)?, Party::Group(self.id.clone()))
    }
}

/// Whom one request from a group's owner is for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Audience {
    User(McpttId),
    /// The members of one of our groups, in the owner's regroup.
    Constituent(GroupId),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Groups<'a> {
    pub affiliations: &'a Affiliations,
    pub regroups: &'a Regroups,
}

impl Groups<'_> {
    pub fn find(&self, cx: &Context<'_>, id: &GroupId) -> Option<GroupView> {
        let directory = cx.directory();
        let (config, is_regroup, owner) = match (directory.groups.get(id), self.regroups.get(id)) {
            (Some(group), Some(regroup)) if regroup.is_documented() => (Some(group), true, None),
            (Some(group), None) if !group.constituents.is_empty() => return None,
            (Some(group), _) => (Some(group), false, None),
            (None, Some(regroup)) if regroup.owner.is_some() => (None, true, regroup.owner.clone()),
            (None, Some(regroup)) => (directory.groups.get(&regroup.preconfigured), true, None),
            (None, None) if self.regroups.cancelled.get(id).is_some() => return None,
            (None, None) => (None, false, Some(directory.home_of(id.as_str())?.domain.clone())),
        };
        let constituents = self
            .regroups
            .get(id)
            .filter(|_| is_regroup)
            .map(|regroup| regroup.constituents().into())
            .unwrap_or_default();
        Some(GroupView { id: id.clone(), constituents, config: config.cloned().unwrap_or_default(), is_regroup, owner })
    }

    /// The groups and regroups that a client is affiliated to.
    pub fn of_client(&self, user: &McpttId, client: ClientKey) -> Vec<GroupId> {
        let groups = self.affiliations.of_client(client);
        [groups, &self.regroups.of_member(user, groups)].concat()
    }

    /// Everyone whom the owner must reach. Of a partner's group we know only our own clients.
    pub fn members(&self, cx: &Context<'_>, group: &GroupView) -> Vec<Member> {
        match self.regroup(group) {
            Some(regroup) => regroup.members(cx, self.affiliations),
            None => {
                let remote_members = self
                    .affiliations
                    .remote_members
                    .of_group(&group.id)
                    .map(|(user, _)| Member::RemoteUser(user.clone()));
                self.affiliations.of_group(&group.id).map(Member::Client).chain(remote_members).collect()
            }
        }
    }

    pub fn is_affiliated(&self, cx: &Context<'_>, group: &GroupView, member: &Member) -> bool {
        let regroup = self.regroup(group);
        let through = regroup.map_or(std::slice::from_ref(&group.id), Regroup::constituents);
        let is_listed = || regroup.zip(member.user(cx)).is_some_and(|(regroup, user)| regroup.lists(user));
        match member {
            Member::Client(client) => {
                self.affiliations.of_client(*client).iter().any(|own| through.contains(own)) || is_listed()
            }
            // A partner vouches for the members of the constituents that it hosts.
            Member::RemoteUser(user) => {
                let vouched = |group: &GroupId| {
                    cx.directory().home_of(group.as_str()).is_some_and(|home| *home.domain == *domain(user.as_str()))
                };
                through
                    .iter()
                    .any(|group| !self.affiliations.remote_members.clients(group, user).is_empty() || vouched(group))
                    || is_listed()
            }
            Member::Constituent(constituent) => through.contains(constituent),
        }
    }

    /// A radio that is not affiliated itself takes part through its interworking function, while that is (TS 23.283).
    pub fn through_interworking(
        &self,
        cx: &Context<'_>,
        id: Option<GroupId>,
        partner: &Partner,
        actor: Actor,
    ) -> Actor {
        let Some(shared) = &partner.interworking_id else { return actor };
        let is_covered = id.and_then(|id| self.find(cx, &id)).is_some_and(|group| {
            !self.is_affiliated(cx, &group, &actor.member())
                && self.is_affiliated(cx, &group, &Member::RemoteUser(shared.clone()))
        });
        Actor { through: is_covered.then(|| shared.clone()), ..actor }
    }

    /// Whether it is a group or a regroup of ours, or a partner's whose owner keeps us told of it.
    pub fn concerns_us(&self, cx: &Context<'_>, id: &GroupId) -> bool {
        let directory = cx.directory();
        let is_ours_or_wanted = |id: &GroupId| {
            directory.groups.contains_key(id)
                || (directory.home_of(id.as_str()).is_some() && self.affiliations.is_wanted(id))
        };
        match self.regroups.get(id) {
            Some(regroup) => {
                regroup.owner.is_none()
                    || regroup.constituents().iter().any(is_ours_or_wanted)
                    || regroup.users().any(|user| directory.users.contains_key(user))
            }
            None => is_ours_or_wanted(id),
        }
    }

    /// Whether the actor is affiliated, or could be.
    pub fn is_member(&self, cx: &Context<'_>, group: &GroupView, actor: &Actor) -> bool {
        self.entrance(cx, group, actor.id()).is_some() || self.is_affiliated(cx, group, &actor.member())
    }

    /// Whether there is such a group, and one of our clients is affiliated to it or could be.
    pub fn includes(&self, cx: &Context<'_>, id: &GroupId, sender: &Sender) -> bool {
        self.find(cx, id).is_some_and(|group| {
            self.entrance(cx, &group, &sender.user.id).is_some()
                || self.is_affiliated(cx, &group, &Member::Client(sender.client))
        })
    }

    /// Whether a user may see who is affiliated. Of a regroup, also whoever may list all of its constituents.
    pub fn may_list(&self, cx: &Context<'_>, group: &GroupView, user: &McpttId) -> bool {
        let allows =
            |id: &GroupId| cx.directory().groups.get(id).is_some_and(|group| cx.is_among(&group.may_list, user));
        cx.is_among(&group.config.may_list, user)
            || (!group.constituents.is_empty() && group.constituents.iter().all(allows))
    }

    /// The group to which a member can be affiliated implicitly: itself, or one of its constituents.
    pub fn entrance(&self, cx: &Context<'_>, group: &GroupView, user: &McpttId) -> Option<GroupId> {
        let lists_user =
            |id: &&GroupId| cx.directory().groups.get(*id).is_some_and(|group| cx.is_among(&group.members, user));
        match self.regroup(group) {
            Some(regroup) => regroup.constituents().iter().find(lists_user).cloned(),
            None => Some(&group.id).filter(|id| group.owner.is_some() || lists_user(id)).cloned(),
        }
    }

    /// Our clients whom a request from the group's owner is for.
    pub fn audience(&self, cx: &Context<'_>, group: &GroupView, audience: &Audience) -> Vec<ClientKey> {
        let candidates = match audience {
            Audience::User(user) => cx.clients().of_user(user).to_vec(),
            Audience::Constituent(_) => self.members(cx, group).iter().filter_map(Member::client).collect(),
        };
        candidates.into_iter().filter(|client| self.is_in_audience(cx, group, audience, *client)).collect()
    }

    /// A client in several constituents is in the audience of just one. If one of them is the
    /// owner's, it is in none, for the owner then addresses its user by name. A third system's
    /// constituent counts as the first of ours.
    pub fn is_in_audience(&self, cx: &Context<'_>, group: &GroupView, audience: &Audience, client: ClientKey) -> bool {
        let constituent = match audience {
            Audience::User(user) => {
                // The owner acts on an affiliation before we have fetched its verdict.
                let mut awaited = self.affiliations.awaited_by(client).iter();
                return Member::Client(client).user(cx) == Some(user)
                    && (self.is_affiliated(cx, group, &Member::Client(client))
                        || awaited.any(|id| *id == group.id || group.constituents.contains(id)));
            }
            Audience::Constituent(constituent) => constituent,
        };
        let all = self.regroup(group).map_or(&[][..], Regroup::constituents);
        let own: Vec<&GroupId> = all.iter().filter(|id| self.affiliations.of_client(client).contains(id)).collect();
        let is_ours = |id: &&GroupId| cx.directory().groups.contains_key(*id);
        let by_name = own.iter().any(|id| !is_ours(id) && group.owner.as_deref() == Some(domain(id.as_str())));
        !own.is_empty() && !by_name && own.iter().copied().chain(all).find(is_ours) == Some(constituent)
    }

    fn regroup(&self, group: &GroupView) -> Option<&Regroup> {
        self.regroups.get(&group.id).filter(|_| group.is_regroup)
    }
}
