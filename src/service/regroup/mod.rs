//! Regroup with a preconfigured group (TS 23.379 §10.6.2.9, §10.6.2.12; TS 24.379 §16).
//!
//! Who is in a regroup is never recorded: it follows from the definition and from the affiliations
//! to its constituents, so the two cannot disagree. A change is stored, then answered, then
//! announced, and nothing waits for a member.

mod cancelled;
mod definition;
mod delegation;
mod documented;
mod formation;
mod requests;

pub(super) use definition::{Members, Regroup};

use super::affiliation::Affiliations;
use super::base::{Change, ClientKey, Context, Kind, Member, Rejection, Saved, Topic, Warning};
use crate::body::identity::{GroupId, McpttId};
use crate::service::record::{Receipt, RestoreError};
use crate::sip::Reply;
use crate::sip::dialog::Outcome;
use crate::sip::transaction::ServerKey;
use crate::support::{Index, Map, Timers, Token, earliest};
use cancelled::Cancelled;
use delegation::Delegations;
use formation::Formation;
use slotmap::Key;
use std::collections::BTreeSet;
use std::mem::take;
use std::time::Instant;

/// How many requests can wait for the same write.
const MAX_WAITING: usize = 16;

type Entries = Map<GroupId, Entry>;

#[derive(Debug, Default)]
pub(super) struct Regroups {
    entries: Entries,
    /// The regroup that each group is in, or is reserved for.
    by_constituent: Map<GroupId, GroupId>,
    by_user: Index<McpttId, GroupId>,
    by_creator: Index<McpttId, GroupId>,
    /// Those that a group of the directory describes.
    documented: BTreeSet<GroupId>,
    writes: Map<Receipt, GroupId>,
    /// Partners' removals of regroups that we do not hold, until they are stored.
    early_removals: Map<Receipt, (ServerKey, McpttId)>,
    /// How long each formation waits for partners.
    timers: Timers<GroupId>,
    delegations: Delegations,
    pub cancelled: Cancelled,
}

#[derive(Debug)]
struct Entry {
    regroup: Regroup,
    state: State,
}

#[derive(Debug)]
enum State {
    Forming(Formation),
    Live,
    /// It stays in force while its removal is stored. The first of these requests caused that.
    Cancelling(Vec<(ServerKey, McpttId)>),
    /// An emergency has begun meanwhile, so it is being stored again before these are refused.
    Reinstating(Vec<(ServerKey, McpttId)>),
}

impl Regroups {
    /// A regroup that is in force.
    pub fn get(&self, id: &GroupId) -> Option<&Regroup> {
        self.entries.get(id).filter(|entry| !matches!(entry.state, State::Forming(_))).map(|entry| &entry.regroup)
    }

    /// The regroup in force that a group is part of.
    pub fn of_constituent(&self, group: &GroupId) -> Option<&Regroup> {
        self.get(self.by_constituent.get(group)?)
    }

    /// The regroups that a client of `user` is in, if it is affiliated to `groups`.
    pub fn of_member(&self, user: &McpttId, groups: &[GroupId]) -> Vec<GroupId> {
        let listed = self.by_user.get(user).iter().filter_map(|id| self.get(id));
        let mut ids: Vec<GroupId> = groups
            .iter()
            .filter_map(|group| self.of_constituent(group))
            .chain(listed)
            .map(|regroup| regroup.id.clone())
            .collect();
        ids.sort();
        ids.dedup();
        ids
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The IDs that are in use or reserved, in no order.
    pub fn ids(&self) -> impl Iterator<Item = &GroupId> {
        self.entries.keys()
    }

    /// Whether an ID is in use or reserved.
    pub fn has_id(&self, id: &GroupId) -> bool {
        self.entries.contains_key(id)
    }

    /// Cancels a regroup in the name of the server, with no request to answer. It ends when the
    /// write with this receipt succeeds.
    pub fn dissolve(&mut self, cx: &mut Context<'_>, id: &GroupId) -> Option<Receipt> {
        self.cancel(cx, id, (ServerKey::default(), cx.own_id())).ok()?;
        self.writes.iter().find_map(|(receipt, written)| (written == id).then_some(*receipt))
    }

    pub fn awaits(&self, receipt: Receipt) -> bool {
        self.writes.contains_key(&receipt)
    }

    pub fn on_written(
        &mut self,
        cx: &mut Context<'_>,
        affiliations: &Affiliations,
        has_emergency: impl Fn(&GroupId) -> bool,
        receipt: Receipt,
        stored: bool,
    ) {
        match self.early_removals.remove(&receipt) {
            Some((request, _)) if stored => return cx.reply(request, &Reply::ok()),
            Some((request, user)) => return cx.refuse(request, user.as_str(), Rejection::not_stored()),
            None => {}
        }
        let Some(id) = self.writes.remove(&receipt) else { return };
        let Some(Entry { regroup, state }) = self.entries.get_mut(&id) else { return };
        // The server's own cancellation, which has no request, holds even in an emergency.
        let must_yield = |requests: &[(ServerKey, McpttId)]| {
            has_emergency(&id) && requests.iter().all(|(request, _)| !request.is_null())
        };
        let (requests, refusal) = match state {
            State::Forming(_) => return self.on_formation_written(cx, affiliations, &id, stored),
            State::Live => return,
            State::Cancelling(requests) if !stored => (take(requests), Rejection::not_stored()),
            State::Cancelling(requests) if must_yield(requests) => {
                *state = State::Reinstating(take(requests));
                self.writes.insert(cx.journal().commit(Kind::Regroup, id.as_str(), Some(regroup)), id);
                return;
            }
            State::Cancelling(requests) => {
                let requests = take(requests);
                return self.end(cx, affiliations, &id, &requests);
            }
            State::Reinstating(requests) => {
                // An emergency works with a full disk, and what is written behind is tried again.
                if !stored {
                    cx.journal().put(Kind::Regroup, id.as_str(), regroup);
                }
                (take(requests), in_emergency(&id))
            }
        };
        *state = State::Live;
        for (request, user) in requests.iter() {
            cx.refuse(*request, user.as_str(), refusal.clone());
        }
    }

    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) {
        if let Some(answer) = self.delegations.on_outcome(cx, label, outcome) {
            self.on_answer(cx, answer, outcome);
        }
    }

    /// A listed user who was offline is told at log-on.
    pub fn on_logged_on(&self, cx: &mut Context<'_>, client: ClientKey) {
        for id in self.of_member(&cx.clients()[client].user.id, &[]) {
            self.admit_client(cx, &id, client);
        }
    }

    /// TS 23.379 §10.6.2.9.4: a client joins with its first constituent, and leaves with its last.
    pub fn on_affiliations(
        &self,
        cx: &mut Context<'_>,
        client: ClientKey,
        user: &McpttId,
        before: &[GroupId],
        after: &[GroupId],
    ) {
        let (before, after) = (self.of_member(user, before), self.of_member(user, after));
        for regroup in before.iter().filter(|id| !after.contains(id)).filter_map(|id| self.get(id)) {
            regroup.announce_removal(cx, vec![client], &regroup.creator);
            cx.report(Change::Left(Member::Client(client), regroup.id.clone()));
        }
        for id in after.iter().filter(|id| !before.contains(id)) {
            self.admit_client(cx, id, client);
        }
    }

    /// The same for a partner's user, whose own system tells their clients.
    pub fn on_remote_user(
        &mut self,
        cx: &mut Context<'_>,
        affiliations: &Affiliations,
        user: &McpttId,
        group: &GroupId,
        affiliated: bool,
    ) {
        let Some(regroup) = self.of_constituent(group).filter(|regroup| regroup.owner.is_none()) else { return };
        if regroup
            .constituents()
            .iter()
            .any(|other| other != group && !affiliations.remote_members.clients(other, user).is_empty())
        {
            return;
        }
        let (id, member) = (regroup.id.clone(), Member::RemoteUser(user.clone()));
        if affiliated { self.remind(cx, &id, member) } else { cx.report(Change::Left(member, id)) }
    }

    /// TS 23.379 §10.6.2.9.5: tells a member of the regroup, as if it had only now joined.
    pub fn remind(&mut self, cx: &mut Context<'_>, id: &GroupId, member: Member) {
        match member {
            Member::Client(client) => self.admit_client(cx, id, client),
            other => {
                self.tell_partners(cx, id, [other.clone()].into_iter());
                cx.report(Change::Joined(other, id.clone()));
            }
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        while let Some(id) = self.timers.pop_due(cx.now()) {
            self.on_partners_silent(cx, &id);
        }
        self.delegations.handle_timeout(cx);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.delegations.deadline()])
    }

    /// A regroup stays until it is cancelled, whatever has become of its groups.
    pub fn restore(
        &mut self,
        cx: &mut Context<'_>,
        affiliations: &Affiliations,
        saved: &mut Saved,
    ) -> Result<(), RestoreError> {
        let regroups: Vec<(String, Regroup)> = saved.take(Kind::Regroup)?;
        for (_, regroup) in regroups.iter() {
            self.reserve(regroup.clone(), State::Live);
        }
        self.cancelled.restore(saved)?;
        let entries = &self.entries;
        self.delegations.restore(cx, saved, |regroup| {
            entries.get(&regroup.id).is_some_and(|entry| entry.regroup.instance == regroup.instance)
        })?;
        for (_, regroup) in regroups.iter() {
            self.tell_partners(cx, &regroup.id, regroup.remote_members(cx, affiliations));
        }
        Ok(())
    }

    fn admit_client(&self, cx: &mut Context<'_>, id: &GroupId, client: ClientKey) {
        if let Some(regroup) = self.get(id) {
            regroup.announce_creation(cx, vec![client]);
            cx.report(Change::Joined(Member::Client(client), id.clone()));
        }
    }

    /// §16.2.3.2
    fn cancel(&mut self, cx: &mut Context<'_>, id: &GroupId, canceller: (ServerKey, McpttId)) -> Result<(), Rejection> {
        match self.entries.get_mut(id).map(|entry| &mut entry.state) {
            None | Some(State::Forming(_)) => return Err(no_such_regroup(id)),
            Some(State::Cancelling(requests)) if requests.len() < MAX_WAITING => requests.push(canceller),
            Some(State::Cancelling(_)) => return Err(Rejection::overloaded("the regroup is being cancelled")),
            Some(State::Reinstating(_)) => return Err(in_emergency(id)),
            Some(state @ State::Live) => {
                *state = State::Cancelling(vec![canceller]);
                self.writes.insert(cx.journal().commit(Kind::Regroup, id.as_str(), None::<&Regroup>), id.clone());
            }
        }
        Ok(())
    }

    /// The removal is on disk. Partners are told after the answer, so a cancellation cannot fail there.
    fn end(
        &mut self,
        cx: &mut Context<'_>,
        affiliations: &Affiliations,
        id: &GroupId,
        requests: &[(ServerKey, McpttId)],
    ) {
        let (Some(regroup), Some((_, canceller))) = (self.release(id), requests.first()) else { return };
        for (index, (request, user)) in requests.iter().enumerate() {
            match (index, &regroup.owner) {
                (1.., None) => cx.refuse(*request, user.as_str(), no_such_regroup(id)),
                _ => cx.reply(*request, &Reply::ok()),
            }
        }
        tracing::info!(regroup = id.as_str(), by = canceller.as_str(), "regroup cancelled");
        regroup.audit(cx, Some(canceller));
        let clients = regroup.clients(cx, affiliations);
        touch(cx, &regroup, &clients);
        cx.end_topic(&Topic::Group(id.clone()));
        regroup.announce_removal(cx, clients, canceller);
        if let Some(instance) = regroup.instance.filter(|_| regroup.owner.is_none()) {
            self.delegations.withdraw(cx, instance, canceller);
        }
        cx.report(Change::RegroupEnded(id.clone()));
        self.cancelled.remember(cx, id, regroup.instance, Some(regroup));
    }

    fn reserve(&mut self, regroup: Regroup, state: State) {
        let id = &regroup.id;
        self.by_constituent.extend(regroup.constituents().iter().map(|group| (group.clone(), id.clone())));
        for user in regroup.users() {
            self.by_user.insert(user.clone(), id.clone());
        }
        self.documented.extend(regroup.is_documented().then(|| id.clone()));
        self.by_creator.insert(regroup.creator.clone(), id.clone());
        self.entries.insert(id.clone(), Entry { regroup, state });
    }

    fn release(&mut self, id: &GroupId) -> Option<Regroup> {
        let regroup = self.entries.remove(id)?.regroup;
        for group in regroup.constituents().iter() {
            self.by_constituent.remove(group);
        }
        for user in regroup.users() {
            self.by_user.remove(user, id);
        }
        self.documented.remove(id);
        self.by_creator.remove(&regroup.creator, id);
        Some(regroup)
    }
}

fn no_such_regroup(id: &GroupId) -> Rejection {
    Rejection::forbidden(Warning::NoSuchGroupIdentity, format!("there is no regroup {id}"))
}

fn in_emergency(id: &GroupId) -> Rejection {
    Rejection::forbidden(Warning::RegroupInEmergency, format!("{id} is in an emergency"))
}

/// A regroup shows in its members' affiliations, and in the data of its constituents.
fn touch(cx: &mut Context<'_>, regroup: &Regroup, clients: &[ClientKey]) {
    for client in clients {
        cx.touch(&Topic::Affiliations(cx.clients()[*client].user.id.clone()), None);
    }
    for group in regroup.constituents().iter() {
        cx.touch(&Topic::Group(group.clone()), None);
    }
}
