//! Affiliation to configured groups, ours and partners' (TS 24.379 §9.2). It is held for each client.
//!
//! Affiliation to a regroup is not kept here: it follows from these (see [`super::regroup`]).

mod absent;
mod failover;
mod remote_groups;
mod remote_members;

use super::base::{
    Change, Client, ClientKey, Context, Kind, Rejection, Request, Saved, Sender, Subscriber, Topic, UnixTime,
};
use super::presence::{Effect, Publish};
use crate::body::identity::{GroupId, McpttId, short_name};
use crate::body::presence::{self, ClientStatus};
use crate::directory::{PartnerService, Profile, Right};
use crate::service::record::RestoreError;
use crate::sip::dialog::{MAX_EXPIRES, Outcome, Publications, WatchEvent, WatchKey};
use crate::sip::{Body, StatusCode};
use crate::support::{Counter, Map, Set, Token};
use remote_groups::{RemoteGroups, Verdict};
pub(super) use remote_members::RemoteMembers;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::time::Instant;

/// We cannot tell which of a partner's groups exist, so a client may ask for only so many.
const MAX_REMOTE_GROUPS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Affiliations {
    by_client: Map<ClientKey, Groups>,
    by_group: Map<GroupId, BTreeSet<ClientKey>>,
    /// How many clients wait for each of the partners' groups.
    awaited: Counter<GroupId>,
    /// They are granted for 68 years, so nothing watches them expire.
    publications: Publications<ClientKey>,
    remote_groups: RemoteGroups,
    pub remote_members: RemoteMembers,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Groups {
    #[serde(rename = "groups")]
    affiliated: Vec<GroupId>,
    /// A partner's groups, until their owner confirms.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    affiliating: Vec<GroupId>,
}

impl Groups {
    fn all(&self) -> impl Iterator<Item = &GroupId> {
        self.affiliated.iter().chain(&self.affiliating)
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    #[serde(flatten)]
    groups: Groups,
    publication: Option<(Token, UnixTime)>,
}

impl Affiliations {
    pub fn of_client(&self, client: ClientKey) -> &[GroupId] {
        self.by_client.get(&client).map_or(&[], |groups| &groups.affiliated)
    }

    /// The groups of partners whose verdict a client waits for.
    pub fn awaited_by(&self, client: ClientKey) -> &[GroupId] {
        self.by_client.get(&client).map_or(&[], |groups| &groups.affiliating)
    }

    pub fn of_group(&self, group: &GroupId) -> impl Iterator<Item = ClientKey> + use<'_> {
        self.by_group.get(group).into_iter().flatten().copied()
    }

    /// Whether any client is affiliated to a group, or waits to be.
    pub fn is_wanted(&self, group: &GroupId) -> bool {
        self.by_group.contains_key(group) || self.awaited.get(group) > 0
    }

    /// §9.2.2.2.3
    pub fn publish(&mut self, cx: &mut Context<'_>, publish: &Publish<'_>) -> Result<(), Rejection> {
        let sender = publish.sender(cx, &self.publications)?;
        let user = publish
            .request
            .served_user(&sender)
            .ok_or_else(|| Rejection::malformed("mcptt-request-uri is no MCPTT ID"))?;
        let client = if user == sender.user.id {
            Some(sender.client)
        } else {
            sender.require_over(cx, Right::AffiliateOtherUsers, [user.as_str()], None)?;
            match (publish.client_id(), cx.clients().of_user(&user)) {
                (Some(id), _) => cx.clients().find(&user, id),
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
    pub fn subscribe(cx: &mut Context<'_>, request: &Request<'_>, sender: &Sender) -> Result<(), Rejection> {
        let user = request.served_user(sender).and_then(|id| cx.user(&id));
        let user =
            user.ok_or_else(|| Rejection::new(StatusCode::Forbidden, "mcptt-request-uri names no user or group"))?;
        if user.id != sender.user.id && !sender.may(cx, Right::RequestAffiliatedGroups, user.id.as_str()) {
            sender.require_over(cx, Right::AffiliateOtherUsers, [user.id.as_str()], None)?;
        }
        cx.subscribe(request, Some(sender.client), Topic::Affiliations(user.id.clone()), presence::MEDIA_TYPE)
    }

    /// The body of a NOTIFY (§9.2.2.2.5). `regroups` gives those that a client is in.
    pub fn status(
        &self,
        cx: &Context<'_>,
        user: &McpttId,
        to: &Subscriber,
        cause: Option<&str>,
        regroups: impl Fn(ClientKey) -> Vec<GroupId>,
    ) -> Body {
        let shown =
            |key: &ClientKey| to.filter.client.as_ref().is_none_or(|only| *only == cx.clients()[*key].binding.id);
        let clients: Vec<(ClientKey, Vec<GroupId>)> =
            cx.clients().of_user(user).iter().copied().filter(shown).map(|key| (key, regroups(key))).collect();
        let tuples = clients.iter().map(|(key, regroups)| {
            let affiliated = self.of_client(*key).iter().chain(regroups).map(|group| (group.as_str(), "affiliated"));
            let affiliating = self
                .by_client
                .get(key)
                .into_iter()
                .flat_map(|groups| &groups.affiliating)
                .map(|group| (group.as_str(), "affiliating"));
            let expires = self.publications.get(*key).map_or(cx.after_seconds(MAX_EXPIRES), |(_, expires)| expires);
            ClientStatus {
                client: cx.clients()[*key].binding.id.as_str(),
                groups: affiliated.chain(affiliating).collect(),
                expires: cx.wall_time(expires),
            }
        });
        presence::affiliations(user.as_str(), &tuples.collect::<Vec<_>>(), cause)
    }

    /// Whether one more affiliation would be within N2.
    pub fn has_room(&self, cx: &Context<'_>, client: ClientKey, group: &GroupId) -> bool {
        let counted = self.counted(cx, client, |_| true);
        counted.contains(group)
            || cx.clients()[client].profile.max_affiliations.is_none_or(|limit| counted.len() < limit)
    }

    /// §9.2.2.2.12: affiliation by a call or an alert, or its undoing. N2 is for the caller to judge.
    pub fn set_implicit(&mut self, cx: &mut Context<'_>, client: ClientKey, group: &GroupId, affiliated: bool) {
        let others = self.wanted(client).filter(|other| *other != group);
        let wanted = others.chain(affiliated.then_some(group)).cloned().collect();
        if cx.clients().get(client).is_some() && self.want(cx, client, wanted) {
            self.save(cx, client);
        }
    }

    /// As if the client had published these groups.
    pub fn set(&mut self, cx: &mut Context<'_>, client: ClientKey, wanted: Vec<GroupId>) {
        if self.request(cx, client, wanted) {
            self.save(cx, client);
        }
    }

    /// §9.2.2.2.15: adds the groups that the client's profile names.
    pub fn on_authorised(&mut self, cx: &mut Context<'_>, client: ClientKey) {
        let wanted = self.wanted(client).chain(&cx.clients()[client].profile.implicit_affiliations).cloned().collect();
        self.set(cx, client, wanted);
    }

    /// TS 23.379 §10.1: what came with the old profile goes. Only the net result is announced.
    pub fn on_profile_changed(&mut self, cx: &mut Context<'_>, client: ClientKey) {
        self.request(cx, client, cx.clients()[client].profile.implicit_affiliations.clone());
        self.save(cx, client);
    }

    /// After a reload, a client loses the groups that it is no member of, and gains those that its
    /// profile did not name `before`, and new temporary ones.
    pub fn review(&mut self, cx: &mut Context<'_>, client: ClientKey, before: &Profile) {
        let implicit = cx.clients()[client].profile.implicit_affiliations.iter();
        let temporary = cx.directory().temporary.get(&cx.clients()[client].user.id).iter();
        let added = implicit
            .filter(|group| !before.implicit_affiliations.contains(group))
            .chain(temporary.filter(|group| !self.of_client(client).contains(group)));
        if added.clone().next().is_none() && self.wanted(client).all(|group| is_possible(cx, client, group)) {
            return;
        }
        let wanted = self.wanted(client).chain(added).cloned().collect();
        self.set(cx, client, wanted);
    }

    pub fn on_logged_off(&mut self, cx: &mut Context<'_>, key: ClientKey, client: &Client) {
        if self.replace(cx, key, &client.user.id, Groups::default()) || self.publications.get(key).is_some() {
            cx.journal().delete(Kind::Affiliation, client.record_key());
        }
        self.publications.remove(key);
        cx.touch(&Topic::Affiliations(client.user.id.clone()), None);
    }

    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) {
        if let Some(verdict) = self.remote_groups.on_outcome(cx, label, outcome) {
            self.apply(cx, &verdict);
        }
    }

    pub fn on_watch(&mut self, cx: &mut Context<'_>, key: WatchKey, event: &WatchEvent) {
        if let Some(verdict) = self.remote_groups.on_watch(cx, key, event) {
            self.apply(cx, &verdict);
        }
    }

    /// A partner takes a user to be affiliated to one of these groups, wrongly. A crash or a broken
    /// link has kept the de-affiliation from it.
    pub fn correct_owner<'g>(&mut self, cx: &Context<'_>, user: &McpttId, groups: impl Iterator<Item = &'g GroupId>) {
        let theirs = groups.filter(|group| cx.directory().home_of(group.as_str()).is_some());
        for group in theirs.take(MAX_REMOTE_GROUPS) {
            self.remote_groups.disclaim(cx, user, group);
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        self.remote_groups.handle_timeout(cx);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.remote_groups.deadline()
    }

    /// A membership that has left the configuration takes its affiliation with it. Partners are
    /// told again what our clients want, for we cannot know what they last heard.
    /// Gives the users who have lost an affiliation to the configuration meanwhile.
    pub fn restore(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<Vec<McpttId>, RestoreError> {
        let losers = self.load(cx, saved)?;
        for client in cx.clients().keys().take_while(|_| !cx.directory().partners.is_empty()) {
            let groups: Vec<GroupId> = self.wanted(client).cloned().collect();
            self.tell_owners(cx, &cx.clients()[client].user.id, groups.iter());
        }
        self.remote_members.restore(cx, saved).map(|()| losers)
    }

    /// The part of that which tells nobody, and can be done again as the records change.
    pub fn load(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<Vec<McpttId>, RestoreError> {
        let mut losers = Vec::new();
        for (record_key, Record { mut groups, publication }) in saved.take(Kind::Affiliation)? {
            let Some(client) = cx.clients().find_by_record_key(&record_key) else {
                cx.journal().delete(Kind::Affiliation, record_key);
                continue;
            };
            let count = groups.all().count();
            groups.affiliated.retain(|group| is_possible(cx, client, group));
            groups.affiliating.retain(|group| cx.directory().home_of(group.as_str()).is_some());
            self.index(client, groups.clone());
            self.publications.remove(client);
            if let Some((tag, expires)) = publication {
                self.publications.put(client, tag, cx.instant(expires));
            }
            if groups.all().count() < count {
                self.save(cx, client);
                losers.push(cx.clients()[client].user.id.clone());
            }
        }
        Ok(losers)
    }

    fn wanted(&self, client: ClientKey) -> impl Iterator<Item = &GroupId> {
        self.by_client.get(&client).into_iter().flat_map(Groups::all)
    }

    /// The distinct groups of some of the clients of the same user.
    fn counted(&self, cx: &Context<'_>, client: ClientKey, counts: impl Fn(ClientKey) -> bool) -> Set<GroupId> {
        let clients = cx.clients().of_user(&cx.clients()[client].user.id).iter().filter(|other| counts(**other));
        clients
            .flat_map(|other| self.wanted(*other))
            .filter(|group| !cx.directory().is_temporary(group))
            .cloned()
            .collect()
    }

    /// Makes the client's set what it asks for, within membership and N2. Gives whether it changed.
    ///
    /// N2 counts the distinct groups of all the user's clients. An excess is trimmed, not refused:
    /// existing affiliations are kept, then new ones in the order given. The user's temporary groups
    /// are always in the set, and do not count.
    fn request(&mut self, cx: &mut Context<'_>, client: ClientKey, mut wanted: Vec<GroupId>) -> bool {
        let (held, mut seen): (Set<&GroupId>, Set<GroupId>) = (self.wanted(client).collect(), Set::default());
        let temporary = cx.directory().temporary.get(&cx.clients()[client].user.id);
        seen.extend(temporary.iter().cloned());
        wanted.retain(|group| is_possible(cx, client, group) && seen.insert(group.clone()));
        wanted.sort_by_cached_key(|group| !held.contains(group));
        let mut remote_groups = 0..MAX_REMOTE_GROUPS;
        wanted.retain(|group| cx.directory().groups.contains_key(group) || remote_groups.next().is_some());
        let limit = cx.clients()[client].profile.max_affiliations.unwrap_or(usize::MAX);
        let mut counted = self.counted(cx, client, |other| other != client);
        wanted.retain(|group| {
            let fits = held.contains(group) || counted.contains(group) || counted.len() < limit;
            if fits {
                counted.insert(group.clone());
            }
            let outcome = if fits { "is granted" } else { "is over max_affiliations with" };
            tracing::debug!("{} {outcome} {}", cx.clients()[client].user, short_name(group.as_str()));
            fits
        });
        wanted.extend_from_slice(temporary);
        self.want(cx, client, wanted)
    }

    fn want(&mut self, cx: &mut Context<'_>, client: ClientKey, wanted: Vec<GroupId>) -> bool {
        let is_settled =
            |group: &GroupId| cx.directory().groups.contains_key(group) || self.of_client(client).contains(group);
        let (affiliated, affiliating) = wanted.into_iter().partition(is_settled);
        self.replace(cx, client, &cx.clients()[client].user.id.clone(), Groups { affiliated, affiliating })
    }

    /// What a partner has said of one user and one of its groups.
    fn apply(&mut self, cx: &mut Context<'_>, Verdict { user, group, clients }: &Verdict) {
        for client in cx.clients().of_user(user).to_vec() {
            let Some(mut groups) =
                self.by_client.get(&client).filter(|groups| groups.all().any(|wanted| wanted == group)).cloned()
            else {
                continue;
            };
            groups.affiliating.retain(|other| other != group);
            groups.affiliated.retain(|other| other != group);
            if clients.iter().any(|id| id == cx.clients()[client].binding.id.as_str()) {
                groups.affiliated.push(group.clone());
            }
            if self.replace(cx, client, user, groups) {
                self.save(cx, client);
            }
        }
    }

    /// Gives whether anything changed, and tells all whom that concerns.
    fn replace(&mut self, cx: &mut Context<'_>, client: ClientKey, user: &McpttId, after: Groups) -> bool {
        let before = self.index(client, after.clone());
        let differ = |a: &[GroupId], b: &[GroupId]| BTreeSet::from_iter(a) != BTreeSet::from_iter(b);
        let (affiliated, affiliating) =
            (differ(&before.affiliated, &after.affiliated), differ(&before.affiliating, &after.affiliating));
        if !affiliated && !affiliating {
            return false;
        }
        cx.touch(&Topic::Affiliations(user.clone()), None);
        self.tell_owners(
            cx,
            user,
            BTreeSet::from_iter(before.all()).symmetric_difference(&after.all().collect()).copied(),
        );
        let theirs = before.all().filter(|group| cx.directory().home_of(group.as_str()).is_some());
        for group in theirs.filter(|group| after.all().all(|kept| kept != *group)).cloned().collect::<Vec<_>>() {
            cx.report(Change::PartnersGroupLeft(group));
        }
        if affiliated {
            cx.report(Change::Affiliations {
                client,
                user: user.clone(),
                before: before.affiliated,
                after: after.affiliated,
            });
        }
        true
    }

    fn tell_owners<'a>(&mut self, cx: &Context<'_>, user: &McpttId, groups: impl Iterator<Item = &'a GroupId>) {
        for group in groups.filter(|group| cx.directory().home_of(group.as_str()).is_some()) {
            let wanting =
                cx.clients().of_user(user).iter().filter(|client| self.wanted(**client).any(|wanted| wanted == group));
            let clients = wanting.map(|client| cx.clients()[*client].binding.id.clone()).collect();
            self.remote_groups.update(cx, user, group, clients);
        }
    }

    /// Sets a client's groups in both tables, and gives those that it had.
    fn index(&mut self, client: ClientKey, mut groups: Groups) -> Groups {
        let before = self.by_client.remove(&client).unwrap_or_default();
        for group in &before.affiliated {
            if self.by_group.get_mut(group).is_some_and(|clients| clients.remove(&client) && clients.is_empty()) {
                self.by_group.remove(group);
            }
        }
        for group in &before.affiliating {
            self.awaited.remove(group);
        }
        for group in &groups.affiliating {
            self.awaited.add(group.clone());
        }
        groups.affiliated.shrink_to_fit();
        for group in &mut groups.affiliated {
            let clients = self.by_group.entry(group.clone());
            // All the clients of a group share one copy of its ID.
            group.clone_from(clients.key());
            clients.or_default().insert(client);
        }
        if groups.all().next().is_some() {
            self.by_client.insert(client, groups);
        }
        before
    }

    fn save(&self, cx: &mut Context<'_>, client: ClientKey) {
        let publication = self.publications.get(client).map(|(tag, expires)| (tag, cx.unix_time(expires)));
        let key = cx.clients()[client].record_key();
        match (self.by_client.get(&client), publication) {
            (None, None) => cx.journal().delete(Kind::Affiliation, key),
            (groups, _) => cx.journal().put(
                Kind::Affiliation,
                key,
                &Record { groups: groups.cloned().unwrap_or_default(), publication },
            ),
        }
    }
}

/// Membership of a partner's group is for the partner to judge.
pub(super) fn is_possible(cx: &Context<'_>, client: ClientKey, group: &GroupId) -> bool {
    let user = &cx.clients()[client].user;
    let (possible, obstacle) = match cx.directory().groups.get(group) {
        Some(group) => (group.members.contains(&user.id), "not a member"),
        None => (cx.directory().home_for(group.as_str(), PartnerService::GroupCall).is_some(), "no such group"),
    };
    if !possible {
        tracing::debug!("{user} is not affiliated to {}: {obstacle}", short_name(group.as_str()));
    }
    possible
}
