//! What the HTTP API reads of the live state. Its [`orders`] and the [`updates`] that it streams are apart.
//!
//! An administrator who is limited to an organisation sees what concerns one of its users or groups.

mod audience;
mod locations;
mod orders;
mod updates;

pub(super) use locations::Readings;
pub(crate) use orders::Denial;
pub(crate) use updates::{Seen, Update};

use super::Procedures;
use super::base::{ClientKey, Context};
use super::call::CallLog;
use super::emergency::{Alert, GroupState};
use super::groups::Groups;
use super::regroup::Regroup;
use super::view::{
    AffiliationView, AlertView, AliasActivationView, CallView, ClientView, EmergencyView, ForwardingView, GroupStatus,
    Named, PartnerView, RefusalView, RegroupView, UserStatus,
};
use crate::body::identity::{GroupId, McpttId};
use crate::body::location::Position;
use crate::directory::provider::Provider;
use crate::directory::{Affected, Directory, Right, User};
use crate::service::record::{Receipt, Record};
use crate::support::{Page, Window};
use audience::{Audience, includes};
use slotmap::Key;

const NAMED_USERS: usize = 12;

#[derive(Debug)]
pub(crate) struct Query {
    pub window: Window,
    pub organisation: Option<String>,
    /// These narrow the lists of clients and affiliations.
    pub user: Option<McpttId>,
    pub group: Option<GroupId>,
}

/// The service, as it is lent to an administrator for one job.
pub(crate) struct Admin<'a, 'cx> {
    pub(super) procedures: &'a mut Procedures,
    pub(super) cx: &'a mut Context<'cx>,
}

impl Admin<'_, '_> {
    /// It gives `None` if the query's `after` cannot be of this list.
    pub fn clients(&self, query: &Query) -> Option<Page<ClientView>> {
        self.select_clients(query, |key| self.describe_client(key))
    }

    /// It gives `None` if the query's `after` cannot be of this list.
    pub fn affiliations(&self, query: &Query) -> Option<Page<AffiliationView>> {
        self.select_clients(query, |key| self.describe_affiliations(key))
    }

    pub fn calls(&self, query: &Query) -> Page<CallView> {
        let calls =
            self.call_logs().filter(|(log, _)| query.organisation.as_deref().is_none_or(|name| log.concerns(name)));
        query.window.select(calls.map(|call| (call.0.id(), call)), |(log, talkers)| log.describe(&talkers))
    }

    pub fn regroups(&self, query: &Query) -> Page<RegroupView> {
        let regroups = self.procedures.regroups.ids().filter_map(|id| self.procedures.regroups.get(id));
        let regroups = regroups.filter(|regroup| self.is_under(query.organisation.as_deref(), regroup.concerns()));
        query.window.select(regroups.map(|regroup| (regroup.id.as_str(), regroup)), describe_regroup)
    }

    pub fn regroup(&self, id: &GroupId) -> Option<RegroupView> {
        self.procedures.regroups.get(id).map(describe_regroup)
    }

    pub fn alias_activations(&self, query: &Query) -> Page<AliasActivationView> {
        let aliases = &self.procedures.aliases;
        let holders = |alias| {
            aliases.holders(alias).filter(|user| self.sees(query, user.as_str()) || self.sees(query, alias.as_str()))
        };
        let active = aliases.in_use().filter(|alias| holders(*alias).next().is_some());
        query.window.select(active.map(|alias| (alias.as_str(), alias)), |alias| AliasActivationView {
            functional_alias: alias.clone(),
            users: holders(alias).cloned().collect(),
        })
    }

    pub fn emergencies(&self, query: &Query) -> Page<EmergencyView> {
        let (mut audience, states) = (Audience::new(self), self.procedures.emergencies.all());
        let states = states.filter(|state| includes(&audience.of_emergency(state), query.organisation.as_deref()));
        query.window.select(states.map(|state| (state.group.as_str(), state)), describe_emergency)
    }

    pub fn alerts(&self, query: &Query) -> Page<AlertView> {
        let (mut audience, alerts) = (Audience::new(self), self.procedures.emergencies.all_alerts());
        let alerts = alerts.filter(|alert| includes(&audience.of_alert(alert), query.organisation.as_deref()));
        query.window.select(alerts.map(|alert| (alert_id(alert).join(" "), alert)), describe_alert)
    }

    pub fn partners(&mut self, query: &Query) -> Page<PartnerView> {
        let partners = self.procedures.partner_health.check(self.cx).into_iter();
        query.window.select(partners.map(|partner| (partner.domain.clone(), partner)), |partner| partner)
    }

    /// It gives `None` if the query's `after` cannot be of this list.
    pub fn refusals(&self, query: &Query) -> Option<Page<RefusalView>> {
        let refusals = self.cx.recent().refusals.iter().filter(|refusal| self.sees(query, &refusal.user));
        query.window.select_by_number(refusals.map(|refusal| (refusal.number, refusal)), Clone::clone)
    }

    pub fn user_status(&self, user: &McpttId) -> UserStatus {
        UserStatus {
            user: user.clone(),
            clients: self.cx.clients().of_user(user).iter().map(|key| self.describe_affiliations(*key)).collect(),
            functional_aliases: self.procedures.aliases.of_user(user).cloned().collect(),
            forwarding: self.procedures.forwarding.settings.describe(user),
            migrated_to: self.cx.migrated().partner_id(user).cloned(),
        }
    }

    pub fn group_status(&self, id: &GroupId, organisation: Option<&str>) -> Option<GroupStatus> {
        let (directory, affiliations) = (self.cx.directory(), &self.procedures.affiliations);
        let ours = affiliations.of_group(id).map(|key| &self.cx.clients()[key].user);
        let theirs = affiliations.remote_members.of_group(id).map(|(user, _)| user);
        let (group, mut users) = (directory.groups.get(id)?, Vec::from_iter(ours.map(|user| &user.id).chain(theirs)));
        users.sort_unstable();
        users.dedup();
        let name = |id: &&McpttId| Named {
            id: (*id).clone(),
            alias: directory.users.get(*id).and_then(|user| user.display_name.clone()),
        };
        Some(GroupStatus {
            id: id.clone(),
            alias: group.display_name.clone(),
            organisation: group.organisation.clone(),
            broadcast: group.broadcast,
            members: group.members.len(),
            affiliated: users.len(),
            users: users
                .iter()
                .filter(|id| self.is_under(organisation, [id.as_str()]))
                .take(NAMED_USERS)
                .map(name)
                .collect(),
        })
    }

    pub fn forwarding_settings(&self, query: &Query) -> Page<ForwardingView> {
        let settings = &self.procedures.forwarding.settings;
        let owners = settings.owners().filter(|user| self.sees(query, user.as_str()));
        query.window.select(owners.map(|user| (user.as_str(), user)), |user| ForwardingView {
            user: user.clone(),
            choices: settings.describe(user),
        })
    }

    /// The regroups whose IDs a new directory would give a second meaning.
    pub fn clashes(&self, directory: &Directory, affected: &Affected) -> Option<GroupId> {
        let is_new = |id: &&str| directory.defines(id) && !self.cx.directory().defines(id);
        let regroups = &self.procedures.regroups;
        let new: Vec<&str> = match affected {
            Affected::Everything => regroups.ids().map(GroupId::as_str).filter(is_new).collect(),
            Affected::Only(ids) => ids.all().filter(is_new).collect(),
        };
        new.into_iter().filter_map(GroupId::parse).filter(|id| regroups.has_id(id)).min()
    }

    pub fn has_regroup(&self, id: &GroupId) -> bool {
        self.is_regroup_in_force(id).is_some()
    }

    /// `None` if there is none, and `false` while it is being formed.
    pub fn is_regroup_in_force(&self, id: &GroupId) -> Option<bool> {
        self.procedures.regroups.is_in_force(id)
    }

    /// Says why the user could not now regroup these groups, if that is so.
    pub fn check_constituents(&self, creator: &McpttId, groups: Vec<GroupId>) -> Result<(), String> {
        self.procedures.regroups.check_constituents(self.cx, creator, &groups).map_err(|rejection| rejection.reason())
    }

    /// Why a user may not now delete a group.
    pub fn obstacle_to_deleting(&self, id: &GroupId) -> Option<&'static str> {
        let Procedures { regroups, emergencies, .. } = &*self.procedures;
        if regroups.of_constituent(id).is_some() {
            return Some("it is regrouped");
        }
        (regroups.get(id).is_some() && emergencies.has_emergency(id)).then_some("it is in an emergency")
    }

    /// By the profile that is active, or else by the pre-selected one.
    pub fn allows(&self, user: &User, right: Right) -> bool {
        self.cx.clients().deciding_profile(user).is_some_and(|profile| profile.allows(right))
    }

    /// Whether, by the same profile, a right reaches only the user's own organisation.
    pub fn is_confined(&self, user: &User, right: Right) -> bool {
        self.cx.clients().deciding_profile(user).is_some_and(|profile| user.is_confined(&profile, right))
    }

    /// For records that the driver stores by itself.
    pub fn new_receipt(&mut self) -> Receipt {
        self.cx.journal().new_receipt()
    }

    /// Stores what has just been fetched from the identity provider, whose endpoints are in a document.
    pub fn note_provider(&mut self, earlier: Option<&Provider>) {
        super::authorisation::provider::save(self.cx);
        if self.cx.settings().keys.provider().as_deref().map(Provider::endpoints) != earlier.map(Provider::endpoints) {
            self.procedures.documents.review(&Affected::Everything);
        }
    }

    /// The same, but nothing waits for it.
    pub fn write_behind(&mut self, record: Record) {
        self.cx.journal().put_record(record);
    }

    fn is_under<'a>(&self, organisation: Option<&str>, ids: impl IntoIterator<Item = &'a str>) -> bool {
        organisation.is_none() || ids.into_iter().any(|id| self.cx.directory().organisation_of(id) == organisation)
    }

    fn sees(&self, query: &Query, id: &str) -> bool {
        self.is_under(query.organisation.as_deref(), [id])
    }

    /// Each with its talkers.
    fn call_logs(&self) -> impl Iterator<Item = (&CallLog, Vec<&McpttId>)> {
        let calls = self.procedures.private_calls.logs().chain(self.procedures.group_calls.logs());
        calls.map(|(log, key)| {
            let talkers = key.and_then(|key| self.cx.floors().get(key)).into_iter().flat_map(|floor| floor.talkers());
            (log, talkers.filter_map(|talker| talker.user.as_ref()).collect())
        })
    }

    fn describe_affiliations(&self, key: ClientKey) -> AffiliationView {
        let client = &self.cx.clients()[key];
        AffiliationView { user: client.user.id.clone(), client: client.binding.id.clone(), groups: self.groups_of(key) }
    }

    fn groups_of(&self, client: ClientKey) -> Vec<GroupId> {
        Groups { affiliations: &self.procedures.affiliations, regroups: &self.procedures.regroups }
            .of_client(&self.cx.clients()[client].user.id, client)
    }

    fn select_clients<T>(&self, query: &Query, show: impl Fn(ClientKey) -> T) -> Option<Page<T>> {
        self.select_clients_if(query, |_| true, show)
    }

    fn select_clients_if<T>(
        &self,
        query: &Query,
        is_wanted: impl Fn(ClientKey) -> bool,
        show: impl Fn(ClientKey) -> T,
    ) -> Option<Page<T>> {
        let groups = Groups { affiliations: &self.procedures.affiliations, regroups: &self.procedures.regroups };
        let in_group = |id: &GroupId| groups.find(self.cx, id).map(|group| groups.members(self.cx, &group));
        let mut keys: Vec<ClientKey> = match (&query.user, &query.group) {
            (Some(user), group) => {
                let fits = |key: &ClientKey| group.as_ref().is_none_or(|group| self.groups_of(*key).contains(group));
                self.cx.clients().of_user(user).iter().copied().filter(fits).collect()
            }
            (None, Some(group)) => in_group(group).iter().flatten().filter_map(|member| member.client()).collect(),
            (None, None) => self.cx.clients().keys().collect(),
        };
        keys.retain(|key| {
            is_wanted(*key)
                && (query.organisation.is_none() || self.cx.clients()[*key].user.organisation == query.organisation)
        });
        query.window.select_by_number(keys.into_iter().map(|key| (key.data().as_ffi(), key)), show)
    }

    fn describe_client(&self, key: ClientKey) -> ClientView {
        let (user, binding) = (&self.cx.clients()[key].user, &self.cx.clients()[key].binding);
        let flow = binding.path.flow;
        ClientView {
            user: user.id.clone(),
            client: binding.id.clone(),
            public_identity: binding.identity.clone(),
            organisation: user.organisation.clone(),
            profile_index: binding.profile_index,
            answer_mode: binding.answer_mode,
            source: format!("{}:{}", flow.transport, flow.remote),
        }
    }
}

fn describe_emergency(state: &GroupState) -> EmergencyView {
    EmergencyView {
        group: state.group.clone(),
        priority: state.priority,
        initiators: state.initiators.iter().map(|user| user.id.clone()).collect(),
        since: state.since,
        positions: state.positions.clone(),
    }
}

fn alert_id(alert: &Alert) -> [&str; 2] {
    [alert.group.as_str(), alert.speaker.id.as_str()]
}

fn describe_alert(alert: &Alert) -> AlertView {
    AlertView {
        group: alert.group.clone(),
        user: alert.speaker.id.clone(),
        location: alert.location.clone(),
        position: alert.location.as_deref().and_then(Position::of_report),
        since: alert.since,
    }
}

fn describe_regroup(regroup: &Regroup) -> RegroupView {
    RegroupView {
        id: regroup.id.clone(),
        preconfigured_group: regroup.preconfigured.clone(),
        creator: regroup.creator.clone(),
        partner: regroup.owner.as_deref().map(String::from),
        groups: regroup.constituents().to_vec(),
        users: regroup.users().cloned().collect(),
    }
}
