//! What a change by one procedure means for the others.

use super::Procedures;
use super::base::{Change, ClientKey, Context, Member, Topic};
use super::groups::Groups;
use crate::body::identity::{GroupId, McpttId};

impl Procedures {
    pub(super) fn on_change(&mut self, cx: &mut Context<'_>, change: Change) {
        match change {
            Change::Authorised { client, .. } | Change::ProfileChanged(client)
                if cx.clients().get(client).is_none() => {}
            Change::Authorised { client, first } => {
                let user = cx.clients()[client].user.id.clone();
                self.migrations.on_authorised(cx, &user);
                if first {
                    cx.touch(&Topic::Affiliations(user.clone()), None);
                    self.regroups.on_logged_on(cx, client);
                }
                self.affiliations.on_authorised(cx, client);
                self.locations.on_authorised(cx, client);
                self.multicast.on_authorised(cx, client);
                self.sources.seek_implicit_groups(cx, client);
                cx.report(Change::Available(user));
            }
            Change::Moved(client, flow) => {
                cx.move_subscriptions(client, flow);
                self.private_calls.move_to(cx, client, flow);
                self.group_calls.move_to(cx, client, flow);
                self.pre_established.move_to(cx, client, flow);
                self.multicast.on_authorised(cx, client);
            }
            Change::FlowLeft(user, old, new) => self.documents.on_flow_left(cx, &user, old, new),
            Change::ProfileChanged(client) => {
                let user = cx.clients()[client].user.id.clone();
                self.clear(cx, &user, client);
                self.affiliations.on_profile_changed(cx, client);
                self.locations.follow_profile(cx, client);
                self.sources.seek_implicit_groups(cx, client);
                self.aliases.review(cx, &user, None);
            }
            Change::LoggedOff(key, client) => {
                let user = &client.user.id;
                self.clear(cx, user, key);
                self.pre_established.on_logged_off(cx, key);
                self.affiliations.on_logged_off(cx, key, &client);
                self.locations.on_logged_off(key);
                self.migrations.on_logged_off(cx, user);
                self.multicast.on_logged_off(key);
                self.aliases.review(cx, user, Some(key));
                let user_regroups = self.regroups.of_member(user, &[]).into_iter();
                for change in user_regroups.map(|regroup| Change::Left(Member::Client(key), regroup)) {
                    cx.report(change);
                }
            }
            Change::Affiliations { client, user, before, after } => {
                self.on_affiliations(cx, client, &user, &before, &after)
            }
            Change::RemoteUser { user, group, affiliated } => {
                self.regroups.on_remote_user(cx, &self.affiliations, &user, &group, affiliated);
                let change = if affiliated { Change::Joined } else { Change::Left };
                cx.report(change(Member::RemoteUser(user), group));
            }
            Change::Joined(member, group) => {
                cx.touch(&Topic::Group(group.clone()), None);
                let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
                self.emergencies.on_joined(cx, groups, &member, &group, self.group_calls.is_ongoing(&group));
                self.with_group_calls(cx, |calls, cx, related| calls.on_joined(cx, related, &member, &group));
            }
            Change::Left(member, group) => {
                cx.touch(&Topic::Group(group.clone()), None);
                self.with_group_calls(cx, |calls, cx, related| calls.on_left(cx, related, &member, &group));
            }
            Change::PartnersGroupLeft(group) => {
                let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
                for id in self.regroups.of_constituent(&group).map(|regroup| &regroup.id).into_iter().chain([&group]) {
                    if self.emergencies.has_any(id) && !groups.concerns_us(cx, id) {
                        self.emergencies.drop_copy(cx, id);
                    }
                }
            }
            Change::Migration(user) => {
                self.authorisation.on_migration(cx, &user);
                self.affiliations.remote_members.review_groups(cx, cx.directory().groups_of(&user).cloned().collect());
                cx.recent_mut().touch(&user);
            }
            Change::RegroupFormed(id) => {
                if let Some(regroup) = self.regroups.get(&id) {
                    self.multicast.on_regroup_formed(cx, regroup);
                }
            }
            Change::Talking(call) => self.multicast.on_talking(cx, &self.group_calls, call),
            Change::RegroupEnded(group) => {
                self.emergencies.on_regroup_ended(cx, &group);
                self.with_group_calls(cx, |calls, cx, related| calls.on_regroup_ended(cx, related, &group));
            }
            Change::Aliases(user) => {
                let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
                let shown_in: Vec<GroupId> =
                    cx.clients().of_user(&user).iter().flat_map(|client| groups.of_client(&user, *client)).collect();
                for group in shown_in {
                    cx.touch(&Topic::Group(group), None);
                }
            }
            Change::HoldersWanted(alias) => self.aliases.seek_holders(cx, &alias),
            Change::AliasBound(user, group) => self.group_calls.on_alias_bound(cx, &user, &group),
            Change::Available(user) => {
                self.with_group_calls(cx, |calls, cx, related| calls.on_available(cx, related, &user))
            }
        }
    }

    fn on_affiliations(
        &mut self,
        cx: &mut Context<'_>,
        client: ClientKey,
        user: &McpttId,
        before: &[GroupId],
        after: &[GroupId],
    ) {
        let lost = before
            .iter()
            .filter(|group| !after.contains(group))
            .map(|group| Change::Left(Member::Client(client), group.clone()));
        let gained = after
            .iter()
            .filter(|group| !before.contains(group))
            .map(|group| Change::Joined(Member::Client(client), group.clone()));
        for change in lost.chain(gained) {
            cx.report(change);
        }
        self.regroups.on_affiliations(cx, client, user, before, after);
    }

    /// Ends what a client was doing under its last profile.
    fn clear(&mut self, cx: &mut Context<'_>, user: &McpttId, client: ClientKey) {
        self.with_private_calls(cx, |calls, cx, related| calls.withdraw(cx, related, client));
        self.with_group_calls(cx, |calls, cx, related| calls.withdraw(cx, related, client));
        self.forwarding.drop_grants(user, client);
    }
}
