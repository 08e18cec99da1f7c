//! Affiliation to configured groups (TS 24.379 §9.2). It is held for each client.
//!
//! Affiliation to a regroup is not kept here: it follows from these (see [`super::regroup`]).

use super::base::{
    Change, Client, ClientKey, Context, Kind, Rejection, Request, Saved, Sender, Subscriber, Topic, UnixTime, require,
};
use super::presence::{Effect, Publish};
use crate::body::presence;
use crate::dialog::{MAX_EXPIRES, Publications};
use crate::directory::Right;
use crate::identity::{GroupId, McpttId};
use crate::record::RestoreError;
use crate::sip::{Body, StatusCode};
use crate::support::{Map, Set, Token};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

#[derive(Debug, Default)]
pub(super) struct Affiliations {
    by_client: Map<ClientKey, Vec<GroupId>>,
    by_group: Map<GroupId, BTreeSet<ClientKey>>,
    /// They are granted for 68 years, so nothing watches them expire.
    publications: Publications<ClientKey>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    groups: Vec<GroupId>,
    publication: Option<(Token, UnixTime)>,
}

impl Affiliations {
    pub fn of_client(&self, client: ClientKey) -> &[GroupId] {
        self.by_client.get(&client).map_or(&[], Vec::as_slice)
    }

    pub fn of_group(&self, group: &GroupId) -> impl Iterator<Item = ClientKey> + use<'_> {
        self.by_group.get(group).into_iter().flatten().copied()
    }

    /// §9.2.2.2.3
    pub fn publish(&mut self, cx: &mut Context, publish: &Publish<'_>) -> Result<(), Rejection> {
        let sender = publish.sender(cx, &self.publications)?;
        let user = publish
            .request
            .served_user(&sender)
            .ok_or_else(|| Rejection::malformed("mcptt-request-uri is no MCPTT ID"))?;
        let client = if user == sender.user.id {
            Some(sender.client)
        } else {
            require(&sender, Right::AffiliateOtherUsers, None)?;
            match (publish.client_id(), cx.clients.of_user(&user)) {
                (Some(id), _) => cx.clients.find(&user, id),
                (None, [only]) => Some(*only),
                (None, clients) => publish.tagged(&self.publications).filter(|tagged| clients.contains(tagged)),
            }
        };
        let effect = publish.effect(&user, client, &self.publications)?;
        publish.accept(cx, client, &mut self.publications);
        if let Some(client) = client {
            if let Effect::Replace(wanted) = effect {
                self.request(cx, client, wanted.iter().filter_map(|group| GroupId::parse(group)).collect());
                cx.touch(&Topic::Affiliations(user), publish.id());
            }
            self.save(cx, client);
        }
        Ok(())
    }

    /// §9.2.2.2.4
    pub fn subscribe(cx: &mut Context, request: &Request<'_>, sender: &Sender) -> Result<(), Rejection> {
        let user = request.served_user(sender).and_then(|id| cx.user(&id));
        let user =
            user.ok_or_else(|| Rejection::new(StatusCode::Forbidden, "mcptt-request-uri names no user or group"))?;
        if user.id != sender.user.id && !sender.profile.allows(Right::RequestAffiliatedGroups) {
            require(sender, Right::AffiliateOtherUsers, None)?;
        }
        cx.subscribe(request, sender, Topic::Affiliations(user.id.clone()), presence::MEDIA_TYPE)
    }

    /// The body of a NOTIFY (§9.2.2.2.5). `regroups` gives those that a client is in.
    pub fn status(
        &self,
        cx: &Context,
        user: &McpttId,
        to: &Subscriber,
        cause: Option<&str>,
        regroups: impl Fn(ClientKey) -> Vec<GroupId>,
    ) -> Body {
        let shown = |key: &ClientKey| to.filter.client.as_ref().is_none_or(|only| *only == cx.clients[*key].binding.id);
        let clients: Vec<(ClientKey, Vec<GroupId>)> =
            cx.clients.of_user(user).iter().copied().filter(shown).map(|key| (key, regroups(key))).collect();
        let tuples = clients.iter().map(|(key, regroups)| {
            let groups = self.of_client(*key).iter().chain(regroups).map(GroupId::as_str).collect();
            let expires = self.publications.get(*key).map_or(cx.after_seconds(MAX_EXPIRES), |(_, expires)| expires);
            (cx.clients[*key].binding.id.as_str(), groups, cx.wall_time(expires))
        });
        presence::affiliations(user.as_str(), &tuples.collect::<Vec<_>>(), cause)
    }

    /// §9.2.2.2.15: adds the groups that the client's profile names.
    pub fn on_authorised(&mut self, cx: &mut Context, client: ClientKey) {
        let wanted = [self.of_client(client), &cx.clients[client].profile.implicit_affiliations].concat();
        if self.request(cx, client, wanted) {
            self.save(cx, client);
        }
    }

    /// TS 23.379 §10.1: what came with the old profile goes. Only the net result is announced.
    pub fn on_profile_changed(&mut self, cx: &mut Context, client: ClientKey) {
        self.request(cx, client, cx.clients[client].profile.implicit_affiliations.clone());
        self.save(cx, client);
    }

    pub fn on_logged_off(&mut self, cx: &mut Context, key: ClientKey, client: &Client) {
        let before = self.index(key, Vec::new());
        if !before.is_empty() || self.publications.get(key).is_some() {
            cx.journal.delete(Kind::Affiliation, client.record_key());
        }
        self.publications.remove(key);
        cx.touch(&Topic::Affiliations(client.user.id.clone()), None);
        cx.changes.push_back(Change::Affiliations { client: key, before, after: Vec::new() });
    }

    /// A membership that has left the configuration takes its affiliation with it.
    pub fn restore(&mut self, cx: &mut Context, saved: &mut Saved) -> Result<(), RestoreError> {
        for (record_key, Record { mut groups, publication }) in saved.take(Kind::Affiliation)? {
            let Some(client) = cx.clients.find_by_record_key(&record_key) else {
                cx.journal.delete(Kind::Affiliation, record_key);
                continue;
            };
            let count = groups.len();
            groups.retain(|group| is_member(cx, client, group));
            let shrunk = groups.len() < count;
            self.index(client, groups);
            if let Some((tag, expires)) = publication {
                self.publications.put(client, tag, cx.instant(expires));
            }
            if shrunk {
                self.save(cx, client);
            }
        }
        Ok(())
    }

    /// Makes the client's set what it asks for, within membership and N2. Gives whether it changed.
    ///
    /// N2 counts the distinct groups of all the user's clients. An excess is trimmed, not refused:
    /// existing affiliations are kept, then new ones in the order given.
    fn request(&mut self, cx: &mut Context, client: ClientKey, mut wanted: Vec<GroupId>) -> bool {
        let held = self.of_client(client);
        let mut seen = Set::default();
        wanted.retain(|group| is_member(cx, client, group) && seen.insert(group.clone()));
        wanted.sort_by_cached_key(|group| !held.contains(group));
        let limit = cx.clients[client].profile.max_affiliations.unwrap_or(usize::MAX);
        let mut counted = self.of_other_clients(cx, client);
        wanted.retain(|group| counted.contains(group) || (counted.len() < limit && counted.insert(group.clone())));
        self.replace(cx, client, wanted)
    }

    fn replace(&mut self, cx: &mut Context, client: ClientKey, after: Vec<GroupId>) -> bool {
        let before = self.index(client, after.clone());
        let changed = before.len() != after.len() || after.iter().any(|group| !before.contains(group));
        if changed {
            cx.touch(&Topic::Affiliations(cx.clients[client].user.id.clone()), None);
            cx.changes.push_back(Change::Affiliations { client, before, after });
        }
        changed
    }

    fn of_other_clients(&self, cx: &Context, client: ClientKey) -> Set<GroupId> {
        let others = cx.clients.of_user(&cx.clients[client].user.id).iter().filter(|other| **other != client);
        others.flat_map(|other| self.of_client(*other)).cloned().collect()
    }

    /// Sets a client's groups in both tables, and gives those that it had.
    fn index(&mut self, client: ClientKey, groups: Vec<GroupId>) -> Vec<GroupId> {
        let before = self.by_client.remove(&client).unwrap_or_default();
        for group in &before {
            self.by_group.get_mut(group).map(|clients| clients.remove(&client));
        }
        for group in &groups {
            self.by_group.entry(group.clone()).or_default().insert(client);
        }
        if !groups.is_empty() {
            self.by_client.insert(client, groups);
        }
        before
    }

    fn save(&self, cx: &mut Context, client: ClientKey) {
        let publication = self.publications.get(client).map(|(tag, expires)| (tag, cx.unix_time(expires)));
        match (self.of_client(client), publication) {
            ([], None) => cx.journal.delete(Kind::Affiliation, cx.clients[client].record_key()),
            (groups, _) => cx.journal.put(
                Kind::Affiliation,
                cx.clients[client].record_key(),
                &Record { groups: groups.into(), publication },
            ),
        }
    }
}

fn is_member(cx: &Context, client: ClientKey, group: &GroupId) -> bool {
    cx.config.directory.groups.get(group).is_some_and(|group| group.members.contains(&cx.clients[client].user.id))
}
