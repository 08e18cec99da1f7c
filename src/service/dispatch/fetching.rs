//! Requests that need what another server has: a document, or the holders of its alias. Only they wait for it.

use super::super::Procedures;
use crate::body::identity::AliasId;
use crate::body::may_claim_priority;
use crate::directory::Subject;
use crate::service::base::{Context, Rejection, Request};
use crate::service::private_call::PrivateCalls;
use crate::service::sources::{FetchOutcome, Waiting, needed_by, source_behind};
use crate::sip::flow::Flow;
use std::time::Duration;

pub(super) const PATIENCE: Duration = Duration::from_secs(2);

impl Procedures {
    /// Refuses a request for now, if it names what has yet to be fetched. A stranger causes no fetch.
    pub(super) fn require_documents(
        &self,
        cx: &Context<'_>,
        request: &Request<'_>,
        event: Option<&str>,
    ) -> Result<(), Rejection> {
        if cx.directory().sources.is_empty() {
            return Ok(());
        }
        let mut needed = needed_by(cx, request, event);
        needed.retain(|subject| self.must_wait_for(cx, subject));
        let is_known = || {
            cx.clients_behind(request.incoming).next().is_some()
                || cx.partner_behind(request.incoming).is_some()
                || source_behind(cx, request).is_some()
        };
        match needed.first() {
            Some(first) if is_known() => Err(unavailable(first).for_want_of(needed, request.bodies.is_urgent())),
            _ => Ok(()),
        }
    }

    /// Has a request wait, if it was refused for want of something that can be fetched, or of a primary system's
    /// consent. Else it is given back.
    pub(super) fn hold(
        &mut self,
        cx: &mut Context<'_>,
        request: Waiting,
        rejection: Rejection,
    ) -> Option<(Waiting, Rejection)> {
        if let Some(alias) = rejection.wanted_holders()
            && cx.now() < request.deadline
            && self.awaiting_holders.has_room(may_claim_priority(request.incoming.message.body()))
        {
            self.aliases.seek_holders(cx, alias);
            self.awaiting_holders.add(alias.clone(), request);
            return None;
        }
        if let Some(visitor) = rejection.visitor() {
            if !self.migrations.log_ons.has_room(visitor) {
                return Some((request, Rejection::overloaded("too many log-ons wait for primary systems")));
            }
            self.migrations.ask(cx, visitor, request.incoming);
            return None;
        }
        let (wanted, is_urgent) = rejection.wanted();
        let wanted: Vec<&Subject> = wanted.iter().filter(|subject| self.must_wait_for(cx, subject)).collect();
        let Some(&first) = wanted.first() else { return Some((request, rejection)) };
        if cx.now() >= request.deadline || !self.sources.waiting.has_room(is_urgent) {
            return Some((request, unavailable(first)));
        }
        for subject in wanted {
            if !self.is_forming(subject) && !self.sources.seek(cx, subject) {
                return Some((request, unavailable(subject)));
            }
        }
        cx.sip_mut().transactions().keep(request.incoming.key);
        self.sources.waiting.add(first.clone(), request);
        None
    }

    pub(in crate::service) fn on_fetched(&mut self, cx: &mut Context<'_>, subject: &Subject, outcome: FetchOutcome) {
        let is_first = self.sources.on_fetched(cx, subject, outcome);
        let Some((id, group)) = cx.directory().groups.get_key_value(subject.id()).filter(|_| is_first) else { return };
        // A log-on does not wait for the groups of its implicit affiliations.
        let mut clients: Vec<_> = group.members.iter().flat_map(|user| cx.clients().of_user(user)).copied().collect();
        clients.sort();
        for client in clients {
            if cx.clients()[client].profile.implicit_affiliations.contains(id)
                && self.affiliations.has_room(cx, client, id)
            {
                self.affiliations.set_implicit(cx, client, id, true);
            }
        }
    }

    pub(in crate::service) fn on_holders(&mut self, cx: &mut Context<'_>, alias: &AliasId) {
        self.with_private_calls(cx, PrivateCalls::resume_forwardings);
        self.run_changes(cx);
        self.awaiting_holders.wake(alias);
        while let Some(request) = self.awaiting_holders.poll() {
            self.resume(cx, request);
            self.run_changes(cx);
        }
        self.aliases.forget_holders(cx.now());
    }

    /// A temporary group is in force once its regroup is stored.
    pub(in crate::service) fn wake_for_regroups(&mut self) {
        self.sources.waiting.wake_those(|subject| matches!(subject, Subject::Group(id) if self.regroups.has_id(id)));
    }

    /// Served later, a REGISTER would bind a connection that is gone.
    pub(in crate::service) fn refuse_waiting(&mut self, cx: &mut Context<'_>, flow: Flow) {
        self.migrations.log_ons.on_closed(cx, flow);
        for request in self.sources.waiting.take_from(flow) {
            self.refuse(cx, &request.incoming, Rejection::overloaded("its connection closed while it waited"));
        }
    }

    fn must_wait_for(&self, cx: &Context<'_>, subject: &Subject) -> bool {
        match subject {
            Subject::Group(id) if self.regroups.has_id(id) => {
                self.is_forming(subject) && cx.directory().fetched.contains_key(subject)
            }
            _ => self.sources.is_missing(cx, subject),
        }
    }

    fn is_forming(&self, subject: &Subject) -> bool {
        matches!(subject, Subject::Group(id) if self.regroups.is_in_force(id) == Some(false))
    }
}

fn unavailable(subject: &Subject) -> Rejection {
    Rejection::overloaded(format!("the documents of the {subject} could not be fetched in time"))
}
