//! Regroup with a preconfigured group (TS 23.379 §10.6.2.9, §10.6.2.12; TS 24.379 §16).
//!
//! Who is in a regroup is never recorded: it follows from the definition and from the affiliations
//! to its constituents, so the two cannot disagree. A change is stored, then answered, then
//! announced, and nothing waits for a member.

mod definition;

pub(super) use definition::{Members, Regroup};

use super::affiliation::Affiliations;
use super::base::{ClientKey, Context, Kind, Rejection, Request, Saved, Sender, Topic, Warning, require};
use crate::body::{RegroupAction, RegroupDocument};
use crate::directory::Right;
use crate::identity::{GroupId, McpttId};
use crate::record::{Receipt, RestoreError};
use crate::sip::{Reply, StatusCode};
use crate::support::{Index, Map};
use crate::transaction::ServerKey;

/// How many cancellations of one regroup can wait for the same write.
const MAX_CANCELLERS: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Regroups {
    entries: Map<GroupId, Entry>,
    /// The regroup that each group is in, or is reserved for.
    by_constituent: Map<GroupId, GroupId>,
    by_user: Index<McpttId, GroupId>,
    by_creator: Index<McpttId, GroupId>,
    writes: Map<Receipt, GroupId>,
}

#[derive(Debug)]
struct Entry {
    regroup: Regroup,
    state: State,
}

#[derive(Debug)]
enum State {
    /// Its ID and constituents are reserved while it is stored.
    Forming(ServerKey),
    Live,
    /// It stays in force while its removal is stored. The first of these requests caused that.
    Cancelling(Vec<(ServerKey, McpttId)>),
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

    /// A client's MESSAGE with a regroup document.
    pub fn request(&mut self, cx: &mut Context, request: &Request<'_>, sender: &Sender) -> Result<(), Rejection> {
        request.require_feature_tags()?;
        let document = request
            .bodies
            .document(RegroupDocument::MEDIA_TYPE)?
            .ok_or_else(|| Rejection::malformed("no regroup document"))?;
        let document = RegroupDocument::read(&document)?;
        match document.action {
            RegroupAction::Create => {
                self.create(cx, request.incoming.key, sender, Regroup::requested(&document, &sender.user.id)?)
            }
            RegroupAction::Remove => self.remove(
                cx,
                request.incoming.key,
                sender,
                definition::group_id(&document.regroup, "mcptt-regroup-uri")?,
            ),
        }
    }

    /// Gives `false` if the write was another procedure's.
    pub fn on_written(
        &mut self,
        cx: &mut Context,
        affiliations: &Affiliations,
        receipt: Receipt,
        stored: bool,
    ) -> bool {
        let Some((id, entry)) =
            self.writes.remove(&receipt).and_then(|id| self.entries.get_mut(&id).map(|entry| (id, entry)))
        else {
            return false;
        };
        match (std::mem::replace(&mut entry.state, State::Live), stored) {
            (State::Forming(request), true) => {
                cx.reply(request, &Reply::ok());
                tracing::info!(regroup = id.as_str(), by = entry.regroup.creator.as_str(), "regroup formed");
                let members = entry.regroup.clients(cx, affiliations);
                touch_members(cx, &members);
                entry.regroup.announce_creation(cx, members);
            }
            (State::Forming(request), false) => {
                cx.refuse(request, entry.regroup.creator.as_str(), Rejection::not_stored());
                self.release(&id);
            }
            (State::Cancelling(requests), true) => {
                let Some(((request, canceller), late)) = requests.split_first() else { return true };
                cx.reply(*request, &Reply::ok());
                late.iter().for_each(|(request, user)| cx.refuse(*request, user.as_str(), no_such_regroup(&id)));
                tracing::info!(regroup = id.as_str(), by = canceller.as_str(), "regroup cancelled");
                let members = entry.regroup.clients(cx, affiliations);
                touch_members(cx, &members);
                entry.regroup.announce_removal(cx, members, canceller);
                self.release(&id);
            }
            (State::Cancelling(requests), false) => {
                requests.iter().for_each(|(request, user)| cx.refuse(*request, user.as_str(), Rejection::not_stored()));
            }
            (State::Live, _) => {}
        }
        true
    }

    /// A listed user who was offline is told at log-on.
    pub fn on_logged_on(&self, cx: &mut Context, client: ClientKey) {
        let user = cx.clients[client].user.clone();
        for regroup in self.by_user.get(&user.id).iter().filter_map(|id| self.get(id)) {
            regroup.announce_creation(cx, vec![client]);
        }
    }

    /// TS 23.379 §10.6.2.9.4: a client joins with its first constituent, and leaves with its last.
    pub fn on_affiliations(&self, cx: &mut Context, client: ClientKey, before: &[GroupId], after: &[GroupId]) {
        let Some(user) = cx.clients.get(client).map(|client| client.user.clone()) else { return };
        let (before, after) = (self.of_member(&user.id, before), self.of_member(&user.id, after));
        for regroup in before.iter().filter(|id| !after.contains(id)).filter_map(|id| self.get(id)) {
            regroup.announce_removal(cx, vec![client], &regroup.creator);
        }
        for regroup in after.iter().filter(|id| !before.contains(id)).filter_map(|id| self.get(id)) {
            regroup.announce_creation(cx, vec![client]);
        }
    }

    /// A regroup stays until it is cancelled, whatever has become of its groups.
    pub fn restore(&mut self, saved: &mut Saved) -> Result<(), RestoreError> {
        saved.take(Kind::Regroup)?.into_iter().for_each(|(_, regroup)| self.reserve(regroup, State::Live));
        Ok(())
    }

    /// §16.2.2.2, §16.2.3.1, §16.2.4.1 and their twins in §16.3.
    fn create(
        &mut self,
        cx: &mut Context,
        request: ServerKey,
        sender: &Sender,
        mut regroup: Regroup,
    ) -> Result<(), Rejection> {
        require(sender, Right::Regroup, Warning::RegroupNotAuthorised)?;
        let (directory, limits) = (&cx.config.directory, &cx.config.limits);
        let unknown = |group: &GroupId| {
            Rejection::warned(
                StatusCode::TemporarilyUnavailable,
                Warning::NoSuchGroupIdentity,
                format!("there is no group {group}"),
            )
        };
        if !directory.groups.contains_key(&regroup.preconfigured) {
            return Err(unknown(&regroup.preconfigured));
        }
        let id = regroup.id.as_str();
        if self.entries.contains_key(id)
            || directory.groups.contains_key(id)
            || directory.users.contains_key(id)
            || directory.aliases.contains_key(id)
        {
            return Err(Rejection::forbidden(Warning::RegroupIdInUse, format!("{id} is already in use")));
        }
        if let Some(group) = regroup
            .constituents()
            .iter()
            .find(|group| !directory.groups.contains_key(*group) && !self.entries.contains_key(*group))
        {
            return Err(unknown(group));
        }
        let is_free = |group: &GroupId| {
            !self.by_constituent.contains_key(group)
                && directory.groups.get(group).is_some_and(|group| !group.regrouped)
        };
        if let Some(group) = regroup.constituents().iter().find(|group| !is_free(group)) {
            return Err(Rejection::forbidden(Warning::GroupRegrouped, format!("{group} is already regrouped")));
        }
        if let Members::Users(users) = &mut regroup.members {
            users.retain(|user| directory.users.contains_key(user));
            if users.is_empty() {
                return Err(Rejection::new(StatusCode::TemporarilyUnavailable, "none of the listed users is known"));
            }
        }
        if self.entries.len() >= limits.regroups.0
            || self.by_creator.get(&regroup.creator).len() >= limits.regroups_per_user.0
        {
            return Err(Rejection::overloaded("the limit on regroups is reached"));
        }
        self.writes.insert(cx.journal.commit(Kind::Regroup, id, Some(&regroup)), regroup.id.clone());
        self.reserve(regroup, State::Forming(request));
        Ok(())
    }

    /// §16.2.2.3, §16.2.3.2
    fn remove(&mut self, cx: &mut Context, request: ServerKey, sender: &Sender, id: GroupId) -> Result<(), Rejection> {
        require(sender, Right::Regroup, Warning::RegroupRemovalNotAuthorised)?;
        let canceller = (request, sender.user.id.clone());
        match self.entries.get_mut(&id).map(|entry| &mut entry.state) {
            None | Some(State::Forming(_)) => return Err(no_such_regroup(&id)),
            Some(State::Cancelling(requests)) if requests.len() < MAX_CANCELLERS => requests.push(canceller),
            Some(State::Cancelling(_)) => return Err(Rejection::overloaded("the regroup is being cancelled")),
            Some(state @ State::Live) => {
                *state = State::Cancelling(vec![canceller]);
                self.writes.insert(cx.journal.commit(Kind::Regroup, id.as_str(), None::<&Regroup>), id);
            }
        }
        Ok(())
    }

    fn reserve(&mut self, regroup: Regroup, state: State) {
        let id = &regroup.id;
        self.by_constituent.extend(regroup.constituents().iter().map(|group| (group.clone(), id.clone())));
        regroup.users().for_each(|user| self.by_user.insert(user.clone(), id.clone()));
        self.by_creator.insert(regroup.creator.clone(), id.clone());
        self.entries.insert(id.clone(), Entry { regroup, state });
    }

    fn release(&mut self, id: &GroupId) -> Option<Regroup> {
        let regroup = self.entries.remove(id)?.regroup;
        regroup.constituents().iter().for_each(|group| drop(self.by_constituent.remove(group)));
        regroup.users().for_each(|user| self.by_user.remove(user, id));
        self.by_creator.remove(&regroup.creator, id);
        Some(regroup)
    }
}

fn no_such_regroup(id: &GroupId) -> Rejection {
    Rejection::forbidden(Warning::NoSuchGroupIdentity, format!("there is no regroup {id}"))
}

/// Affiliation to a regroup shows in the ordinary NOTIFY.
fn touch_members(cx: &mut Context, members: &[ClientKey]) {
    for client in members {
        cx.touch(&Topic::Affiliations(cx.clients[*client].user.id.clone()), None);
    }
}
