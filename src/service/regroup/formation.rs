//! From an admitted request to a regroup in force (TS 24.379 §16.2.3.1, §16.3.3.1).
//!
//! Its ID and constituents are reserved throughout. If partners are involved, the intent is stored,
//! they are asked all at once, and then the regroup is stored. No member is told before that.

use super::delegation::{Answer, Domain};
use super::{Members, Regroup, Regroups, State};
use crate::body::identity::{GroupId, McpttId, domain};
use crate::directory::{Directory, Group};
use crate::service::affiliation::Affiliations;
use crate::service::base::{Asker, Change, Context, Kind, Member, Rejection, Retry};
use crate::sip::StatusCode;
use crate::sip::dialog::Outcome;
use crate::support::Alarm;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Debug)]
pub(super) struct Formation {
    /// More than one if a partner has repeated itself.
    pub requests: Vec<Asker>,
    step: Step,
    /// The partners whose answer is needed, and has not come.
    unanswered: BTreeSet<Domain>,
    /// Whether some system has users in a user regroup, which is enough for it.
    has_users: bool,
    alarm: Alarm,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    StoringIntent,
    Asking,
    Storing,
}

impl Regroups {
    pub(super) fn form(&mut self, cx: &mut Context<'_>, regroup: Regroup, request: Asker) {
        let directory = cx.directory();
        let home =
            |id: &str| directory.home_of(id).filter(|_| regroup.owner.is_none()).map(|partner| partner.domain.clone());
        let listed = regroup.constituents().iter().map(GroupId::as_str).chain(regroup.users().map(McpttId::as_str));
        let unanswered: BTreeSet<Domain> = listed.filter_map(home).collect();
        // Those whose users may affiliate to our constituents will be told when one has.
        let groups = regroup
            .constituents()
            .iter()
            .filter(|_| !directory.partners.is_empty())
            .filter_map(|group| directory.groups.get(group));
        let holders: BTreeSet<Domain> = groups
            .flat_map(|group| group.partners.iter().cloned().chain(destinations(directory, group)))
            .filter(|_| regroup.owner.is_none())
            .chain(unanswered.clone())
            .collect();
        let (step, receipt) = match regroup.instance.filter(|_| !holders.is_empty()) {
            Some(instance) => (Step::StoringIntent, self.delegations.open(cx, instance, &regroup, holders)),
            None => (Step::Storing, cx.journal().commit(Kind::Regroup, regroup.id.as_str(), Some(&regroup))),
        };
        self.writes.insert(receipt, regroup.id.clone());
        let has_users = regroup.users().any(|user| directory.users.contains_key(user));
        self.reserve(
            regroup,
            State::Forming(Formation { requests: vec![request], step, unanswered, has_users, alarm: Alarm::default() }),
        );
    }

    pub(super) fn on_formation_written(
        &mut self,
        cx: &mut Context<'_>,
        affiliations: &Affiliations,
        id: &GroupId,
        stored: bool,
    ) {
        let Some((regroup, formation)) = forming(&mut self.entries, id) else { return };
        match (formation.step, regroup.instance, stored) {
            (Step::StoringIntent, Some(instance), true) => {
                formation.step = Step::Asking;
                self.timers.set(
                    id.clone(),
                    &mut formation.alarm,
                    Some(cx.now() + cx.settings().service.partner_timeout),
                );
                for partner in &formation.unanswered {
                    self.delegations.tell(cx, instance, regroup, partner, BTreeSet::new());
                }
                self.store_if_answered(cx, id);
            }
            (_, _, true) => self.complete(cx, affiliations, id),
            (step, instance, false) => {
                if let Some(instance) = &instance.filter(|_| step == Step::StoringIntent) {
                    self.delegations.discard(*instance);
                }
                self.abort(cx, id, &Rejection::not_stored());
            }
        }
    }

    /// A group regroup needs every partner. A user regroup goes on without one that refuses.
    pub(super) fn on_answer(
        &mut self,
        cx: &mut Context<'_>,
        Answer { regroup: id, instance, partner }: Answer,
        outcome: &Outcome,
    ) {
        let Some((regroup, formation)) =
            forming(&mut self.entries, &id).filter(|(regroup, _)| regroup.instance == Some(instance))
        else {
            return;
        };
        if !formation.unanswered.remove(&partner) {
            return;
        }
        let (accepted, refused) =
            (outcome.code() < 300, outcome.code() >= 300 && !Retry::is_called_for(outcome.code()));
        formation.has_users |= accepted;
        if refused {
            self.delegations.excuse(instance, &partner);
        }
        match &mut regroup.members {
            Members::Groups(_) if !accepted => {
                return self.abort(
                    cx,
                    &id,
                    &Rejection::relayed_as(StatusCode::TemporarilyUnavailable, outcome, &partner),
                );
            }
            Members::Users(users) if refused => {
                for user in users.extract_if(.., |user| domain(user.as_str()) == &*partner) {
                    self.by_user.remove(&user, &id);
                }
            }
            Members::Groups(_) | Members::Users(_) => {}
        }
        self.store_if_answered(cx, &id);
    }

    pub(super) fn on_partners_silent(&mut self, cx: &mut Context<'_>, id: &GroupId) {
        let Some((regroup, formation)) = forming(&mut self.entries, id) else { return };
        let silent = std::mem::take(&mut formation.unanswered).into_iter().collect::<Vec<_>>().join(", ");
        match regroup.members {
            Members::Groups(_) => self.abort(
                cx,
                id,
                &Rejection::new(StatusCode::TemporarilyUnavailable, format!("no answer in time from {silent}")),
            ),
            Members::Users(_) => self.store_if_answered(cx, id),
        }
    }

    /// Tells partners which of their users are in one of our regroups. After a restart it tells
    /// them all that concerns them, for we cannot know what they have heard.
    pub(super) fn tell_partners(&mut self, cx: &mut Context<'_>, id: &GroupId, members: impl Iterator<Item = Member>) {
        let Some((regroup, instance)) =
            self.entries.get(id).and_then(|entry| Some((&entry.regroup, entry.regroup.instance?)))
        else {
            return;
        };
        let mut by_partner: BTreeMap<Domain, BTreeSet<McpttId>> = BTreeMap::new();
        for (member, reach) in members
            .filter(|_| regroup.owner.is_none())
            .filter_map(|member| cx.reach_member(&member).map(|reach| (member, reach)))
        {
            by_partner.entry(domain(reach.party.id()).into()).or_default().extend(member.user(cx).cloned());
        }
        for (partner, users) in by_partner {
            self.delegations.tell(cx, instance, regroup, &partner, users);
        }
    }

    fn store_if_answered(&mut self, cx: &mut Context<'_>, id: &GroupId) {
        let Some((regroup, formation)) =
            forming(&mut self.entries, id).filter(|(_, formation)| formation.unanswered.is_empty())
        else {
            return;
        };
        if regroup.constituents().is_empty() && !formation.has_users {
            return self.abort(
                cx,
                id,
                &Rejection::new(StatusCode::TemporarilyUnavailable, "no system took any of the listed users"),
            );
        }
        formation.step = Step::Storing;
        self.timers.set(id.clone(), &mut formation.alarm, None);
        self.writes.insert(cx.journal().commit(Kind::Regroup, id.as_str(), Some(regroup)), id.clone());
    }

    fn complete(&mut self, cx: &mut Context<'_>, affiliations: &Affiliations, id: &GroupId) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        let State::Forming(formation) = std::mem::replace(&mut entry.state, State::Live) else { return };
        for request in &formation.requests {
            request.answer(cx, "", Ok(()));
        }
        let regroup = &entry.regroup;
        tracing::info!(regroup = id.as_str(), by = regroup.creator.as_str(), "regroup formed");
        regroup.audit(cx, None);
        affiliations.log_absent(cx, regroup.constituents(), regroup.users());
        let clients = regroup.clients(cx, affiliations);
        super::touch(cx, regroup, &clients);
        regroup.announce_creation(cx, clients);
        cx.report(Change::RegroupFormed(id.clone()));
        self.cancelled.on_reused(cx, id);
        let remote_members = regroup
            .remote_members(cx, affiliations)
            .filter(|member| matches!(member, Member::RemoteUser(user) if !regroup.lists(user)))
            .collect::<Vec<_>>();
        self.tell_partners(cx, id, remote_members.into_iter());
    }

    /// Frees what was reserved, and rolls back whatever partners may have done.
    fn abort(&mut self, cx: &mut Context<'_>, id: &GroupId, rejection: &Rejection) {
        let Some((regroup, formation)) = forming(&mut self.entries, id) else { return };
        self.timers.set(id.clone(), &mut formation.alarm, None);
        for request in &formation.requests {
            request.answer(cx, regroup.creator.as_str(), Err(rejection.clone()));
        }
        if let Some(instance) = regroup.instance.filter(|_| regroup.owner.is_none()) {
            self.delegations.withdraw(cx, instance, &regroup.creator);
        }
        self.release(id);
    }
}

fn forming<'a>(entries: &'a mut super::Entries, id: &GroupId) -> Option<(&'a mut Regroup, &'a mut Formation)> {
    let entry = entries.get_mut(id)?;
    if let State::Forming(formation) = &mut entry.state { Some((&mut entry.regroup, formation)) } else { None }
}

/// The partners that a group's members may migrate to.
fn destinations<'a>(directory: &'a Directory, group: &'a Group) -> impl Iterator<Item = Domain> {
    let profiles =
        group.members.iter().filter_map(|member| directory.users.get(member)).flat_map(|user| &user.profiles);
    let domains = profiles.flat_map(|(_, profile)| &profile.migration_partners);
    domains.filter_map(|domain| Some(directory.partner(domain)?.domain.clone()))
}
