//! What a new configuration means for those who are logged on.
//!
//! Every new request is judged by it at once. There may be a hundred thousand clients, so what they
//! hold already is reviewed in slices, and a client that sends a request has its turn first.

use super::base::{ClientKey, Topic, asserted_identities};
use super::groups::Groups;
use super::{Service, group_data};
use crate::config::Config;
use crate::directory::Right;
use crate::transaction::Incoming;
use std::sync::Arc;

/// Most clients need only a look, so a slice of them is longer than one of messages.
const CLIENTS_PER_SLICE: usize = 256;

impl Service {
    pub fn reconfigure(&mut self, config: Arc<Config>) {
        self.cx.set_config(config);
        self.unreviewed = self.cx.clients.keys().collect();
        self.affiliations.guests.review(&mut self.cx);
        self.emergencies.review(&mut self.cx, |group| self.regroups.get(group).is_some());
        self.with_group_calls(|calls, cx, around| calls.review(cx, around));
    }

    pub fn is_reviewing(&self) -> bool {
        !self.unreviewed.is_empty()
    }

    pub(super) fn review_slice(&mut self) {
        let rest = self.unreviewed.len().saturating_sub(CLIENTS_PER_SLICE);
        self.unreviewed.split_off(rest).into_iter().for_each(|client| self.review(client));
    }

    pub(super) fn review_sender(&mut self, incoming: &Incoming) {
        if !self.unreviewed.is_empty() {
            let clients = asserted_identities(&incoming.message).flat_map(|identity| self.cx.clients_at(&identity));
            clients.collect::<Vec<_>>().into_iter().for_each(|client| self.review(client));
        }
    }

    /// Reviewing a client twice changes nothing.
    fn review(&mut self, key: ClientKey) {
        let Some(before) = self.cx.clients.get(key).map(|client| client.profile.clone()) else { return };
        self.authorisation.review(&mut self.cx, key);
        if let Some(user) = self.cx.clients.get(key).map(|client| client.user.id.clone()) {
            self.affiliations.review(&mut self.cx, key, &before);
            self.aliases.on_reconfigured(&mut self.cx, &user);
            self.review_subscriptions(key);
        }
        self.run_changes();
    }

    pub(super) fn review_subscriptions(&mut self, key: ClientKey) {
        for topic in self.cx.topics_of(key).filter(|topic| !self.may_watch(key, topic)).cloned().collect::<Vec<_>>() {
            self.cx.end_subscriptions_of(key, Some(&topic));
        }
    }

    /// Whether a SUBSCRIBE that was accepted would still be.
    pub(super) fn may_watch(&self, key: ClientKey, topic: &Topic) -> bool {
        let (cx, groups) = (&self.cx, Groups { affiliations: &self.affiliations, regroups: &self.regroups });
        let (own, profile, directory) = (&cx.clients[key].user.id, &cx.clients[key].profile, &cx.config.directory);
        match topic {
            Topic::Affiliations(user) | Topic::Aliases(user) if user == own => true,
            Topic::Affiliations(user) => {
                directory.users.contains_key(user)
                    && (profile.allows(Right::RequestAffiliatedGroups) || profile.allows(Right::AffiliateOtherUsers))
            }
            Topic::Aliases(user) => directory.users.contains_key(user) && profile.allows(Right::QueryFunctionalAlias),
            Topic::AliasHolders(alias) => {
                directory.aliases.contains_key(alias) && profile.allows(Right::QueryFunctionalAlias)
            }
            Topic::Group(id) => groups.find(cx, id).is_some_and(|group| group_data::may_list(cx, groups, &group, own)),
            // A roster ends with the leg.
            Topic::Settings(_) | Topic::Roster(_) | Topic::Guest(..) => true,
        }
    }
}
