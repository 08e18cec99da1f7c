//! What a new configuration means for those who are logged on.
//!
//! Every new request is judged by it at once. What clients hold already is reviewed if the change concerns them.
//! That may be a hundred thousand, so it is done in slices, and a client that sends a request has its turn first.

use super::Procedures;
use super::base::{ClientKey, Context, Topic};
use super::groups::Groups;
use crate::body::identity::GroupId;
use crate::directory::{Affected, Ids, Right};
use crate::sip::transaction::Incoming;

/// Most clients need only a look, so a slice of them is longer than one of messages.
const CLIENTS_PER_SLICE: usize = 256;

impl Procedures {
    pub fn reconfigure(&mut self, cx: &mut Context<'_>, affected: &Affected) {
        if self.sources.follow_directory(cx) {
            cx.end_subscriptions_of_sources(|_| true);
        }
        self.authorisation.review_flows(cx, affected);
        self.migrations.review(cx, affected);
        match affected {
            Affected::Everything => self.unreviewed = cx.clients().keys().collect(),
            Affected::Only(ids) => self.unreviewed.extend(clients_concerned(cx, ids)),
        }
        self.affiliations.remote_members.review(cx, affected);
        if !matches!(affected, Affected::Only(ids) if ids.aliases.is_empty()) {
            self.aliases.review_remote_holders(cx);
        }
        self.documents.review(affected);
        if !matches!(affected, Affected::Only(ids) if ids.groups.is_empty()) {
            self.regroups.follow_directory(cx);
            let directory = cx.directory();
            let is_gone = |group: &GroupId| !directory.groups.contains_key(group) && !self.regroups.has_id(group);
            if !matches!(affected, Affected::Only(ids) if !ids.groups.iter().any(is_gone)) {
                cx.end_subscriptions_of_sources(is_gone);
            }
            self.emergencies.review(cx, Groups { affiliations: &self.affiliations, regroups: &self.regroups });
            self.with_group_calls(cx, |calls, cx, related| calls.review(cx, related));
        }
        self.multicast.reconfigure(cx, &self.group_calls);
    }

    pub(super) fn review_slice(&mut self, cx: &mut Context<'_>) {
        let rest = self.unreviewed.len().saturating_sub(CLIENTS_PER_SLICE);
        for client in self.unreviewed.split_off(rest) {
            self.review(cx, client);
        }
    }

    pub(super) fn review_sender(&mut self, cx: &mut Context<'_>, incoming: &Incoming) {
        if !self.unreviewed.is_empty() {
            let clients = cx.clients_behind(incoming);
            for client in clients.collect::<Vec<_>>() {
                self.review(cx, client);
            }
        }
    }

    /// Reviewing a client twice changes nothing.
    fn review(&mut self, cx: &mut Context<'_>, key: ClientKey) {
        let Some(before) = cx.clients().get(key).map(|client| client.profile.clone()) else { return };
        self.authorisation.review(cx, key);
        if let Some(user) = cx.clients().get(key).map(|client| client.user.id.clone()) {
            self.affiliations.review(cx, key, &before);
            self.sources.seek_implicit_groups(cx, key);
            self.aliases.on_reconfigured(cx, &user);
            self.locations.follow_profile(cx, key);
            self.review_subscriptions(cx, key);
        }
        self.run_changes(cx);
    }

    pub(super) fn review_subscriptions(&mut self, cx: &mut Context<'_>, key: ClientKey) {
        for topic in cx.topics_of(key).filter(|topic| !self.may_watch(cx, key, topic)).cloned().collect::<Vec<_>>() {
            cx.end_subscriptions_of(key, Some(&topic));
        }
    }

    /// Whether a SUBSCRIBE that was accepted would still be.
    pub(super) fn may_watch(&self, cx: &Context<'_>, key: ClientKey, topic: &Topic) -> bool {
        let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
        let (watcher, directory) = (cx.clients()[key].as_sender(key), cx.directory());
        let (own, may) = (&watcher.user.id, |right, target: &str| watcher.may(cx, right, target));
        match topic {
            Topic::Affiliations(user) | Topic::Aliases(user) if user == own => true,
            Topic::Affiliations(user) => {
                directory.users.contains_key(user)
                    && (may(Right::RequestAffiliatedGroups, user.as_str())
                        || may(Right::AffiliateOtherUsers, user.as_str()))
            }
            Topic::Aliases(user) => {
                directory.users.contains_key(user) && may(Right::QueryFunctionalAlias, user.as_str())
            }
            Topic::AliasHolders(alias) => {
                directory.aliases.contains_key(alias) && may(Right::QueryFunctionalAlias, alias.as_str())
            }
            Topic::Group(id) => groups.find(cx, id).is_some_and(|group| groups.may_list(cx, &group, own)),
            // A roster ends with the leg.
            Topic::Settings(_) | Topic::Roster(_) | Topic::RemoteUser(..) | Topic::RemoteHolder(..) => true,
        }
    }
}

/// Those of the users, and those that watch a user or an alias, which may be gone or in another organisation.
fn clients_concerned(cx: &Context<'_>, ids: &Ids) -> Vec<ClientKey> {
    let topics = ids
        .users
        .iter()
        .flat_map(|user| [Topic::Affiliations(user.clone()), Topic::Aliases(user.clone())])
        .chain(ids.aliases.iter().cloned().map(Topic::AliasHolders));
    let own = ids.users.iter().flat_map(|user| cx.clients().of_user(user)).copied();
    own.chain(topics.flat_map(|topic| cx.clients_watching(&topic))).collect()
}
