//! What an administrator does to the live state, in the server's name and by the procedures that users go through.
//!
//! An order that concerns several organisations gives their names, for the audit trail.

use super::audience::{Audience, includes};
use super::{Admin, alert_id};
use crate::body::RegroupDocument;
use crate::body::identity::{GroupId, McpttId};
use crate::directory::User;
use crate::service::actor::Actor;
use crate::service::affiliation::is_possible;
use crate::service::audit::ForwardingChoices;
use crate::service::base::{Asker, Rejection, Verdict};
use crate::service::forwarding::Outlook;
use crate::service::forwarding::settings::Job;
use crate::service::groups::Groups;
use crate::service::record::Receipt;
use crate::service::regroup::Regroup;
use std::sync::Arc;

/// Why an order is not carried out.
#[derive(Debug)]
pub(crate) enum Denial {
    Unknown,
    OtherOrganisation,
    OtherSystem,
    Busy(String),
    /// As a user would be.
    Refused(Rejection),
}

type Order<T> = Result<T, Denial>;

impl From<Rejection> for Denial {
    fn from(rejection: Rejection) -> Self {
        Self::Refused(rejection)
    }
}

impl Admin<'_, '_> {
    /// All of its groups or users must be the organisation's. Its preconfigured group may also be nobody's.
    pub fn form_regroup(
        &mut self,
        request: &RegroupDocument,
        organisation: Option<&str>,
    ) -> Order<(Verdict, Vec<String>)> {
        let regroup = Regroup::requested(request, &self.cx.own_id())?;
        let lender = self.cx.directory().organisation_of(regroup.preconfigured.as_str());
        if !self.has_all(organisation, &regroup) || lender.zip(organisation).is_some_and(|(its, own)| its != own) {
            return Err(Denial::OtherOrganisation);
        }
        // A handset's list may be out of date, and loses those who are unknown. An administrator has mistyped.
        let directory = self.cx.directory();
        let is_known =
            |user: &&McpttId| directory.users.contains_key(*user) || directory.home_of(user.as_str()).is_some();
        if let Some(user) = regroup.users().find(|user| !is_known(user)) {
            return Err(Rejection::malformed(format_args!("`users`: there is no user {user}")).into());
        }
        if regroup.id.as_str() == regroup.creator.as_str() {
            return Err(Rejection::malformed("`id`: that is the server's own identity").into());
        }
        let ((asker, verdict), concerned) = (Asker::administrator(), self.concerned(regroup.parts()));
        self.procedures.regroups.create(self.cx, regroup, asker)?;
        Ok((verdict, concerned))
    }

    /// Having a user in a group's call gives no authority over it. Gives the organisations that it concerned.
    pub fn end_call(&mut self, id: &str, organisation: Option<&str>) -> Order<Vec<String>> {
        let (log, _) = self.call_logs().find(|(log, _)| log.id() == id).ok_or(Denial::Unknown)?;
        if !self.is_under(organisation, log.principals()) {
            return Err(Denial::OtherOrganisation);
        }
        let concerned = self.concerned(log.principals());
        self.procedures.end_calls(self.cx, Some(id));
        Ok(concerned)
    }

    /// The creator's organisation may, and if an administrator formed it, one that could have.
    /// The regroup ends once the write with the receipt succeeds.
    pub fn end_regroup(&mut self, id: &GroupId, organisation: Option<&str>) -> Order<(Receipt, Vec<String>)> {
        let regroup = self.procedures.regroups.get(id).ok_or(Denial::Unknown)?;
        let could_have_formed = regroup.creator == self.cx.own_id() && self.has_all(organisation, regroup);
        if !self.is_under(organisation, [regroup.creator.as_str()]) && !could_have_formed {
            return Err(Denial::OtherOrganisation);
        }
        // A partner that has been removed can no longer cancel its own.
        if regroup.owner.as_ref().is_some_and(|owner| self.cx.directory().partner(owner).is_some()) {
            return Err(Denial::OtherSystem);
        }
        let concerned = self.concerned(regroup.concerns());
        Ok((
            self.procedures
                .regroups
                .dissolve(self.cx, id)
                .ok_or_else(|| Denial::Busy("it is already being ended".into()))?,
            concerned,
        ))
    }

    pub fn cancel_emergency(&mut self, group: &GroupId, organisation: Option<&str>) -> Order<Vec<String>> {
        let state = self.procedures.emergencies.all().find(|state| state.group == *group).ok_or(Denial::Unknown)?;
        let (actor, concerned) = (Actor::of_server(self.cx), Audience::new(self).of_emergency(state));
        if !includes(&concerned, organisation) {
            return Err(Denial::OtherOrganisation);
        }
        if state.is_copy {
            return Err(Denial::OtherSystem);
        }
        let allows = self.procedures.group_calls.check_cancellation(self.cx, group, actor.id());
        allows.map_err(|_| Denial::Busy("one who raised it is talking".into()))?;
        self.procedures.emergencies.cancel(self.cx, group, &actor);
        Ok(Vec::from_iter(concerned))
    }

    pub fn cancel_alert(&mut self, group: &GroupId, user: &McpttId, organisation: Option<&str>) -> Order<Vec<String>> {
        let ids = [group.as_str(), user.as_str()];
        let alert = self.procedures.emergencies.all_alerts().find(|alert| alert_id(alert) == ids);
        let concerned = Audience::new(self).of_alert(alert.ok_or(Denial::Unknown)?);
        if !includes(&concerned, organisation) {
            return Err(Denial::OtherOrganisation);
        }
        let groups = Groups { affiliations: &self.procedures.affiliations, regroups: &self.procedures.regroups };
        if groups.find(self.cx, group).is_some_and(|group| group.owner.is_some()) {
            return Err(Denial::OtherSystem);
        }
        self.procedures.emergencies.cancel_alert(self.cx, group, &Actor::of_server(self.cx), user);
        Ok(Vec::from_iter(concerned))
    }

    /// With `change`, as it would be after that.
    pub fn forwarding(
        &self,
        user: Arc<User>,
        change: Option<ForwardingChoices>,
        organisation: Option<&str>,
    ) -> Order<Outlook> {
        let job = change.map(|change| Job::of_administrator(Asker::Nobody, user.clone(), change)).transpose()?;
        let is_visible = |user: &McpttId| self.is_under(organisation, [user.as_str()]);
        Ok(self.procedures.forwarding.outlook(self.cx, &self.procedures.aliases, &user, job.as_ref(), is_visible)?)
    }

    pub fn set_forwarding(&mut self, user: Arc<User>, change: ForwardingChoices) -> Order<Verdict> {
        let (asker, verdict) = Asker::administrator();
        self.procedures.forwarding.settings.submit(self.cx, Job::of_administrator(asker, user, change)?)?;
        Ok(verdict)
    }

    /// For one client of the user, or else for all.
    pub fn set_affiliations(&mut self, user: &McpttId, client: Option<&str>, mut groups: Vec<GroupId>) -> Order<()> {
        let mut clients = self.cx.clients().of_user(user).to_vec();
        clients.retain(|key| client.is_none_or(|id| self.cx.clients()[*key].binding.id.as_str() == id));
        let first = *clients.first().ok_or(Denial::Unknown)?;
        // The status lists regroups too, which follow from the rest.
        groups.retain(|group| !self.procedures.regroups.has_id(group));
        if let Some(group) = groups.iter().find(|group| !is_possible(self.cx, first, group)) {
            return Err(Rejection::malformed(format_args!("`groups`: {user} is no member of {group}")).into());
        }
        for client in clients {
            self.procedures.affiliations.set(self.cx, client, groups.clone());
        }
        Ok(())
    }

    pub fn log_off(&mut self, user: &McpttId, client: &str) -> Order<()> {
        let key = self.cx.clients().find(user, client).ok_or(Denial::Unknown)?;
        self.procedures.authorisation.dismiss(self.cx, key, "an administrator has ordered it");
        Ok(())
    }

    fn has_all(&self, organisation: Option<&str>, regroup: &Regroup) -> bool {
        regroup.parts().all(|id| self.is_under(organisation, [id]))
    }

    fn concerned<'a>(&self, ids: impl IntoIterator<Item = &'a str>) -> Vec<String> {
        self.cx.organisations(ids).into_iter().collect()
    }
}
