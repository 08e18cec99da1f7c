//! What a change by one procedure means for the others.

use super::Service;
use super::base::{Change, ClientKey, Member, Topic};
use super::groups::Groups;
use crate::identity::{GroupId, McpttId};

impl Service {
    pub(super) fn on_change(&mut self, change: Change) {
        match change {
            Change::Authorised { client, .. } | Change::ProfileChanged(client)
                if self.cx.clients.get(client).is_none() => {}
            Change::Authorised { client, first } => {
                let user = self.cx.clients[client].user.id.clone();
                if first {
                    self.cx.touch(&Topic::Affiliations(user.clone()), None);
                    self.regroups.on_logged_on(&mut self.cx, client);
                }
                self.affiliations.on_authorised(&mut self.cx, client);
                self.cx.changes.push_back(Change::Available(user));
            }
            Change::ProfileChanged(client) => {
                let user = self.cx.clients[client].user.id.clone();
                self.clear(&user, client);
                self.affiliations.on_profile_changed(&mut self.cx, client);
                self.aliases.review(&mut self.cx, &user, None);
            }
            Change::LoggedOff(key, client) => {
                let user = &client.user.id;
                self.clear(user, key);
                self.affiliations.on_logged_off(&mut self.cx, key, &client);
                self.aliases.review(&mut self.cx, user, Some(key));
                let user_regroups = self.regroups.of_member(user, &[]).into_iter();
                self.cx.changes.extend(user_regroups.map(|regroup| Change::Left(Member::Client(key), regroup)));
            }
            Change::Affiliations { client, user, before, after } => {
                self.on_affiliations(client, &user, &before, &after)
            }
            Change::Guest { user, group, affiliated } => {
                self.regroups.on_guest(&mut self.cx, &self.affiliations, &user, &group, affiliated);
                let change = if affiliated { Change::Joined } else { Change::Left };
                self.cx.changes.push_back(change(Member::Guest(user), group));
            }
            Change::Joined(member, group) => {
                self.cx.touch(&Topic::Group(group.clone()), None);
                self.emergencies.on_joined(&mut self.cx, &member, &group);
                self.with_group_calls(|calls, cx, around| calls.on_joined(cx, around, &member, &group));
            }
            Change::Left(member, group) => {
                self.cx.touch(&Topic::Group(group.clone()), None);
                self.with_group_calls(|calls, cx, around| calls.on_left(cx, around, &member, &group));
            }
            Change::RegroupEnded(group) => {
                self.emergencies.on_regroup_ended(&mut self.cx, &group);
                self.with_group_calls(|calls, cx, around| calls.on_regroup_ended(cx, around, &group));
            }
            Change::Aliases(user) => {
                let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
                let shown_in: Vec<GroupId> =
                    self.cx.clients.of_user(&user).iter().flat_map(|client| groups.of_client(&user, *client)).collect();
                shown_in.into_iter().for_each(|group| self.cx.touch(&Topic::Group(group), None));
            }
            Change::Available(user) => self.with_group_calls(|calls, cx, around| calls.on_available(cx, around, &user)),
        }
    }

    fn on_affiliations(&mut self, client: ClientKey, user: &McpttId, before: &[GroupId], after: &[GroupId]) {
        let lost = before
            .iter()
            .filter(|group| !after.contains(group))
            .map(|group| Change::Left(Member::Client(client), group.clone()));
        let gained = after
            .iter()
            .filter(|group| !before.contains(group))
            .map(|group| Change::Joined(Member::Client(client), group.clone()));
        self.cx.changes.extend(lost.chain(gained));
        self.regroups.on_affiliations(&mut self.cx, client, user, before, after);
    }

    /// Ends what a client was doing under its last profile.
    fn clear(&mut self, user: &McpttId, client: ClientKey) {
        self.with_private_calls(|calls, cx, around| calls.withdraw(cx, around, client));
        self.with_group_calls(|calls, cx, around| calls.withdraw(cx, around, client));
        self.forwarding.drop_grants(user, client);
    }
}
