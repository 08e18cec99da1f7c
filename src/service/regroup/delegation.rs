//! What partners hold of our regroups (TS 24.379 §16.2.3, §16.3.3).
//!
//! A delegation is on disk before any partner hears of it, and stays until each has answered its
//! removal. So after a crash at any moment, one without a live regroup is simply removed again,
//! and no partner's group stays blocked.

use super::{Members, Regroup};
use crate::body::identity::{GroupId, McpttId, domain};
use crate::body::{Field, McpttInfo, RegroupAction};
use crate::service::base::{Context, Kind, Party, Retry, Saved};
use crate::service::record::{Receipt, RestoreError};
use crate::sip::dialog::Outcome;
use crate::sip::{Content, Name};
use crate::support::{Alarm, Map, Timers, Token};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

/// A partner's domain.
pub(super) type Domain = Arc<str>;

#[derive(Debug, Default)]
pub(super) struct Delegations {
    by_instance: BTreeMap<Token, Delegation>,
    in_flight: Map<Token, (Token, Domain, RegroupAction)>,
    timers: Timers<(Token, Domain)>,
    /// For each partner, the removals that it has yet to answer.
    owed: BTreeSet<(Domain, Token)>,
    /// The creations that wait for those, lest a group still be blocked, or an old removal undo them.
    held_back: BTreeSet<(Domain, Token)>,
}

#[derive(Debug)]
struct Delegation {
    regroup: Regroup,
    /// What the partners are to be brought to.
    action: RegroupAction,
    holders: BTreeMap<Domain, Holder>,
}

#[derive(Debug, Default)]
struct Holder {
    /// Its users who have yet to be named to it.
    users: BTreeSet<McpttId>,
    in_flight: usize,
    retry: Retry,
    alarm: Alarm,
}

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    regroup: Regroup,
    partners: Vec<Domain>,
}

/// A partner's answer to a creation.
#[derive(Debug)]
pub(super) struct Answer {
    pub regroup: GroupId,
    pub instance: Token,
    pub partner: Domain,
}

impl Delegations {
    /// Records that these partners may come to hold the regroup. Nothing is sent.
    pub fn open(
        &mut self,
        cx: &mut Context<'_>,
        instance: Token,
        regroup: &Regroup,
        partners: BTreeSet<Domain>,
    ) -> Receipt {
        let record = Record { regroup: regroup.clone(), partners: partners.into_iter().collect() };
        let receipt = cx.journal().commit(Kind::Delegation, instance.to_string(), Some(&record));
        self.insert(instance, record);
        receipt
    }

    /// Undoes an [`open`](Self::open) whose write failed.
    pub fn discard(&mut self, instance: Token) {
        self.by_instance.remove(&instance);
    }

    /// Sends a partner the creation, until it answers. With `users` it is for the partner as their
    /// participating function; without, as the host of constituents.
    pub fn tell(
        &mut self,
        cx: &mut Context<'_>,
        instance: Token,
        regroup: &Regroup,
        partner: &Domain,
        users: BTreeSet<McpttId>,
    ) {
        let delegation = self.by_instance.entry(instance).or_insert_with(|| Delegation::new(regroup.clone()));
        // The configuration may have gained the partner, or its members, since the formation.
        let is_new = !delegation.holders.contains_key(partner);
        delegation.holders.entry(partner.clone()).or_default().users.extend(users);
        if is_new {
            let record = Record { regroup: regroup.clone(), partners: delegation.holders.keys().cloned().collect() };
            cx.journal().put(Kind::Delegation, instance.to_string(), &record);
        }
        let owed: Vec<Token> = of_partner(&self.owed, partner).collect();
        if owed.is_empty() {
            return self.send(cx, instance, partner);
        }
        self.held_back.insert((partner.clone(), instance));
        for removal in owed {
            if self
                .by_instance
                .get(&removal)
                .and_then(|delegation| delegation.holders.get(partner))
                .is_some_and(|holder| holder.in_flight == 0)
            {
                self.send(cx, removal, partner);
            }
        }
    }

    /// Sends every partner that may hold the regroup its removal, until it answers.
    pub fn withdraw(&mut self, cx: &mut Context<'_>, instance: Token, by: &McpttId) {
        let Some(delegation) = self.by_instance.get_mut(&instance) else { return };
        (delegation.action, delegation.regroup.creator) = (RegroupAction::Remove, by.clone());
        for partner in delegation.holders.keys().cloned().collect::<Vec<_>>() {
            self.held_back.remove(&(partner.clone(), instance));
            self.owed.insert((partner.clone(), instance));
            self.send(cx, instance, &partner);
        }
        self.close_if_done(cx, instance);
    }

    /// A partner that has refused a creation holds nothing, and is owed no removal.
    pub fn excuse(&mut self, instance: Token, partner: &Domain) {
        if let Some(mut holder) =
            self.by_instance.get_mut(&instance).and_then(|delegation| delegation.holders.remove(partner))
        {
            self.timers.set((instance, partner.clone()), &mut holder.alarm, None);
        }
    }

    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) -> Option<Answer> {
        let (instance, partner, action) = self.in_flight.remove(&label)?;
        let delegation = self.by_instance.get_mut(&instance)?;
        let (regroup, holder) = (delegation.regroup.id.clone(), delegation.holders.get_mut(&partner)?);
        holder.in_flight -= 1;
        // A 480 with no warning is the core's, for a partner that it cannot reach.
        let is_unreached =
            outcome.code() == 480 && outcome.response().is_none_or(|it| it.header(Name::Warning).is_none());
        let (key, undecided) = ((partner.clone(), instance), is_unreached || Retry::is_called_for(outcome.code()));
        match action {
            // A creation that was answered late, or not at all, may have overtaken its removal.
            RegroupAction::Create if delegation.action != action => {
                let is_reused =
                    self.by_instance.values().any(|other| other.regroup.id == regroup && other.action == action);
                if (undecided || outcome.code() < 300) && !is_reused && self.owed.insert(key) {
                    self.send(cx, instance, &partner);
                }
            }
            // A group may be reserved there for the moment. A refusal that fails the formation is excused.
            _ if undecided || (action == RegroupAction::Create && outcome.code() >= 300) => self.timers.set(
                (instance, partner.clone()),
                &mut holder.alarm,
                Some(cx.now() + holder.retry.next_wait()),
            ),
            RegroupAction::Create if holder.in_flight == 0 => (holder.users, holder.retry) = Default::default(),
            RegroupAction::Create => {}
            RegroupAction::Remove => self.settle_removal(cx, instance, &partner),
        }
        self.close_if_done(cx, instance);
        (action == RegroupAction::Create).then_some(Answer { regroup, instance, partner })
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        while let Some((instance, partner)) = self.timers.pop_due(cx.now()) {
            self.send(cx, instance, &partner);
            self.close_if_done(cx, instance);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn len(&self) -> usize {
        self.by_instance.len()
    }

    pub fn restore(
        &mut self,
        cx: &mut Context<'_>,
        saved: &mut Saved,
        is_live: impl Fn(&Regroup) -> bool,
    ) -> Result<(), RestoreError> {
        for (_, mut record) in saved.take::<Record>(Kind::Delegation)? {
            let Some(instance) = record.regroup.instance else { continue };
            record.partners.retain(|partner| cx.directory().partner(partner).is_some());
            let (live, creator) = (is_live(&record.regroup), record.regroup.creator.clone());
            self.insert(instance, record);
            if !live {
                self.withdraw(cx, instance, &creator);
            }
        }
        Ok(())
    }

    fn insert(&mut self, instance: Token, Record { regroup, partners }: Record) {
        let holders = partners.into_iter().map(|partner| (partner, Holder::default())).collect();
        self.by_instance.insert(instance, Delegation { holders, ..Delegation::new(regroup) });
    }

    fn send(&mut self, cx: &mut Context<'_>, instance: Token, partner: &Domain) {
        let Some(Delegation { regroup, action, holders }) = self.by_instance.get_mut(&instance) else { return };
        let reach = cx
            .directory()
            .partner(partner)
            .and_then(|partner| cx.reach_partner(partner, Party::Group(regroup.id.clone())));
        // A partner that a reload has removed is owed nothing more.
        if reach.is_none() && *action == RegroupAction::Remove {
            return self.settle_removal(cx, instance, partner);
        }
        let Some((holder, reach)) = holders.get_mut(partner).zip(reach) else { return };
        let mut document = regroup.document(*action);
        let users: Vec<String> = match (&regroup.members, *action) {
            (Members::Users(users), _) => {
                users.iter().filter(|user| domain(user.as_str()) == &**partner).map(McpttId::to_string).collect()
            }
            (Members::Groups(_), RegroupAction::Remove) => Vec::new(),
            (Members::Groups(groups), RegroupAction::Create) => {
                document.groups = Some(groups.iter().map(GroupId::to_string).collect());
                holder.users.iter().map(McpttId::to_string).collect()
            }
        };
        document.users = Some(users).filter(|users| !users.is_empty());
        let info = McpttInfo::new().with(Field::CallingUserId, &regroup.creator).with(Field::RegroupInstance, instance);
        let label = cx.token();
        cx.message(&reach, Content::default().body(info.to_body()).body(document.to_body()), Some(label));
        holder.in_flight += 1;
        self.timers.set((instance, partner.clone()), &mut holder.alarm, None);
        self.in_flight.insert(label, (instance, partner.clone(), *action));
    }

    fn settle_removal(&mut self, cx: &mut Context<'_>, instance: Token, partner: &Domain) {
        self.owed.remove(&(partner.clone(), instance));
        if of_partner(&self.owed, partner).next().is_none() {
            for creation in of_partner(&self.held_back, partner).collect::<Vec<_>>() {
                self.held_back.remove(&(partner.clone(), creation));
                self.send(cx, creation, partner);
            }
        }
    }

    fn close_if_done(&mut self, cx: &mut Context<'_>, instance: Token) {
        let is_done = |(partner, holder): (&Domain, &Holder)| {
            holder.in_flight == 0 && !self.owed.contains(&(partner.clone(), instance))
        };
        if self.by_instance.get(&instance).is_some_and(|delegation| {
            delegation.action == RegroupAction::Remove && delegation.holders.iter().all(is_done)
        }) {
            self.by_instance.remove(&instance);
            cx.journal().delete(Kind::Delegation, instance.to_string());
        }
    }
}

impl Delegation {
    fn new(regroup: Regroup) -> Self {
        Self { regroup, action: RegroupAction::Create, holders: BTreeMap::new() }
    }
}

fn of_partner(pairs: &BTreeSet<(Domain, Token)>, partner: &Domain) -> impl Iterator<Item = Token> {
    pairs.range((partner.clone(), Token(0))..=(partner.clone(), Token(u64::MAX))).map(|(_, instance)| *instance)
}
