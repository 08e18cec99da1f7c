//! What the HTTP API reads of the live state, and the few orders that it gives.
//!
//! An administrator who is limited to an organisation sees what concerns one of its users or groups.

use super::Procedures;
use super::base::{ClientKey, Context};
use super::call::CallLog;
use super::groups::Groups;
use super::regroup::Regroup;
use crate::body::identity::{GroupId, McpttId};
use crate::directory::{Directory, Right, User};
use crate::service::record::{Receipt, Record};
use crate::support::{Page, Window};
use serde_json::{Value, json};
use slotmap::Key;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Listing {
    Clients,
    Affiliations,
    Calls,
    Regroups,
    AliasActivations,
    Emergencies,
    Alerts,
    ForwardingSettings,
}

#[derive(Debug)]
pub(crate) struct Query {
    pub window: Window,
    pub organisation: Option<String>,
    /// These narrow the lists of clients and affiliations.
    pub user: Option<McpttId>,
    pub group: Option<GroupId>,
}

/// Why an order is not carried out.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Denial {
    Unknown,
    OtherOrganisation,
    OtherSystem,
    Busy,
}

/// The service, as it is lent to an administrator for one job.
pub(crate) struct Admin<'a, 'cx> {
    pub(super) procedures: &'a mut Procedures,
    pub(super) cx: &'a mut Context<'cx>,
}

impl Admin<'_, '_> {
    /// Whether some clients have yet to be held to the latest configuration.
    pub fn is_reviewing(&self) -> bool {
        !self.procedures.unreviewed.is_empty()
    }

    /// It gives `None` if the query's `after` cannot be of this list.
    pub fn list(&self, listing: Listing, query: &Query) -> Option<Page> {
        let (window, organisation) = (&query.window, query.organisation.as_deref());
        let sees = |id: &str| self.is_under(organisation, [id]);
        Some(match listing {
            Listing::Clients => self.clients(query, |key| self.describe_client(key))?,
            Listing::Affiliations => self.clients(query, |key| {
                let client = &self.cx.clients()[key];
                json!({ "user": client.user.id, "client": client.binding.id, "groups": self.groups_of(key) })
            })?,
            Listing::Calls => {
                let calls = self.calls().filter(|log| organisation.is_none_or(|name| log.concerns(name)));
                window.select(calls.map(|log| (log.id(), log)), CallLog::describe)
            }
            Listing::Regroups => {
                let regroups = self.procedures.regroups.ids().filter_map(|id| self.procedures.regroups.get(id));
                let regroups = regroups.filter(|regroup| self.is_under(organisation, regroup.concerns()));
                window.select(regroups.map(|regroup| (regroup.id.as_str(), regroup)), describe_regroup)
            }
            Listing::AliasActivations => {
                let holders = |alias| {
                    self.procedures.aliases.holders(alias).filter(|user| sees(user.as_str()) || sees(alias.as_str()))
                };
                let active = self.procedures.aliases.in_use().filter(|alias| holders(*alias).next().is_some());
                window.select(
                    active.map(|alias| (alias.as_str(), alias)),
                    |alias| json!({ "functional_alias": alias, "users": holders(alias).collect::<Vec<_>>() }),
                )
            }
            Listing::Emergencies => {
                let states = self.procedures.emergencies.all().filter(|(group, _, initiators)| {
                    sees(group.as_str()) || initiators.iter().any(|user| sees(user.id.as_str()))
                });
                window.select(states.map(|state| (state.0.as_str(), state)), |(group, priority, initiators)| {
                    let initiators: Vec<&McpttId> = initiators.iter().map(|user| &user.id).collect();
                    json!({ "group": group, "priority": priority.name(), "initiators": initiators })
                })
            }
            Listing::Alerts => {
                let alerts = self
                    .procedures
                    .emergencies
                    .all_alerts()
                    .filter(|(group, user, _)| sees(group.as_str()) || sees(user.as_str()));
                window.select(
                    alerts.map(|alert| (format!("{} {}", alert.0, alert.1), alert)),
                    |(group, user, location)| json!({ "group": group, "user": user, "location": location }),
                )
            }
            Listing::ForwardingSettings => {
                let owners = self.procedures.forwarding.settings.owners().filter(|user| sees(user.as_str()));
                window.select(owners.map(|user| (user.as_str(), user)), |user| {
                    let mut settings = self.procedures.forwarding.settings.describe(user);
                    settings["user"] = json!(user);
                    settings
                })
            }
        })
    }

    /// Having a user in a group's call gives no authority over it. Gives the organisations that it concerned.
    pub fn end_call(&mut self, id: &str, organisation: Option<&str>) -> Result<Vec<String>, Denial> {
        let log = self.calls().find(|log| log.id() == id).ok_or(Denial::Unknown)?;
        if !self.is_under(organisation, log.principals()) {
            return Err(Denial::OtherOrganisation);
        }
        let concerned = self.cx.organisations(log.principals());
        self.procedures.end_calls(self.cx, Some(id));
        Ok(concerned.into_iter().collect())
    }

    /// Only the creator's organisation may. The regroup ends once the write with the receipt succeeds.
    pub fn end_regroup(&mut self, id: &GroupId, organisation: Option<&str>) -> Result<(Receipt, Vec<String>), Denial> {
        let regroup = self.procedures.regroups.get(id).ok_or(Denial::Unknown)?;
        if !self.is_under(organisation, [regroup.creator.as_str()]) {
            return Err(Denial::OtherOrganisation);
        }
        // A partner that has been removed can no longer cancel its own.
        if regroup.owner.as_ref().is_some_and(|owner| self.cx.directory().partner(owner).is_some()) {
            return Err(Denial::OtherSystem);
        }
        let concerned = self.cx.organisations(regroup.concerns()).into_iter().collect();
        Ok((self.procedures.regroups.dissolve(self.cx, id).ok_or(Denial::Busy)?, concerned))
    }

    /// The regroups whose IDs a new directory would give a second meaning.
    pub fn clashes(&self, directory: &Directory) -> Option<GroupId> {
        let is_new = |id: &str| directory.defines(id) && !self.cx.directory().defines(id);
        self.procedures.regroups.ids().filter(|id| is_new(id.as_str())).min().cloned()
    }

    /// By the profile that is active, or else by the pre-selected one.
    pub fn allows(&self, user: &User, right: Right) -> bool {
        self.cx.clients().deciding_profile(user).is_some_and(|profile| profile.allows(right))
    }

    /// Stores a record of the driver's own.
    pub fn commit(&mut self, record: Record) -> Receipt {
        self.cx.journal().commit_record(record)
    }

    fn is_under<'a>(&self, organisation: Option<&str>, ids: impl IntoIterator<Item = &'a str>) -> bool {
        organisation.is_none() || ids.into_iter().any(|id| self.cx.directory().organisation_of(id) == organisation)
    }

    fn calls(&self) -> impl Iterator<Item = &CallLog> {
        self.procedures.private_calls.logs().chain(self.procedures.group_calls.logs())
    }

    fn groups_of(&self, client: ClientKey) -> Vec<GroupId> {
        Groups { affiliations: &self.procedures.affiliations, regroups: &self.procedures.regroups }
            .of_client(&self.cx.clients()[client].user.id, client)
    }

    fn clients(&self, query: &Query, show: impl Fn(ClientKey) -> Value) -> Option<Page> {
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
            query.organisation.is_none() || self.cx.clients()[*key].user.organisation == query.organisation
        });
        query.window.select_by_number(keys.into_iter().map(|key| (key.data().as_ffi(), key)), show)
    }

    fn describe_client(&self, key: ClientKey) -> Value {
        let (user, binding) = (&self.cx.clients()[key].user, &self.cx.clients()[key].binding);
        let flow = binding.path.flow;
        json!({
            "user": user.id, "client": binding.id, "public_identity": binding.identity, "organisation": user.organisation,
            "profile_index": binding.profile_index, "answer_mode": binding.answer_mode,
            "source": format!("{}:{}", flow.transport, flow.remote),
        })
    }
}

fn describe_regroup(regroup: &Regroup) -> Value {
    json!({
        "id": regroup.id, "preconfigured_group": regroup.preconfigured, "creator": regroup.creator, "partner": regroup.owner,
        "groups": regroup.constituents(), "users": regroup.users().collect::<Vec<_>>(),
    })
}
