//! Private call forwarding (TS 23.379 §10.7.5; TS 24.379 §6.3.2.5, §11.1.9).
//!
//! The server ends the call with warning 175, asks the caller's client to call the target, and
//! keeps a grant by which it will know that call. The grant holds the chain so far, so the limit
//! and the ban on loops do not depend on what the client reports. For a client that cannot do its
//! part, the server [follows](Forward::next_attempt) the forwarding itself.
//!
//! Across systems the forwarder's decides, and asks the caller's, which keeps the grant.

mod forward;
mod outlook;
mod policy;
pub(super) mod settings;

pub(super) use forward::{Forward, Instruction};
pub(crate) use outlook::Outlook;
pub(super) use policy::{Destination, Situation};

use super::actor::Actor;
use super::base::{ClientKey, Context, Expiring, MessageKind, Rejection, Request, Sender, Warning};
use crate::body::identity::{AliasId, McpttId};
use crate::body::{Field, Forwarder, McpttInfo};
use crate::directory::{Condition, PartnerService, Target};
use crate::sip::{Content, Reply};
use crate::support::{Token, earliest};
use settings::ForwardingSettings;
use std::time::{Duration, Instant};

const GRANT_LIFETIME: Duration = Duration::from_secs(60);
const MAX_NAME_LENGTH: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Forwarding {
    pub settings: ForwardingSettings,
    grants: Expiring<Grant>,
    /// The outcomes that callers may still report.
    reports_due: Expiring<ReportDue>,
    /// For each caller, the calls that a partner has forwarded without yet saying where to.
    expected: Expiring<Attempt>,
}

/// A call to one user, as far as forwarding needs to know it.
#[derive(Debug, Clone)]
pub(super) struct Attempt {
    pub caller: Actor,
    pub callee: McpttId,
    /// The alias by which the callee was called.
    pub alias: Option<AliasId>,
    /// Who has forwarded the call so far.
    pub chain: Vec<Forwarder>,
    /// Whether the first call of the chain forced an automatic answer.
    pub forced: bool,
}

/// Permission for one call to the target.
#[derive(Debug, Clone)]
pub(super) struct Grant {
    client: Option<ClientKey>,
    target: McpttId,
    pub alias: Option<AliasId>,
    pub chain: Vec<Forwarder>,
    pub forced: bool,
}

#[derive(Debug)]
struct ReportDue {
    caller: McpttId,
    forwarder: McpttId,
    target: McpttId,
}

impl Attempt {
    /// Whether the caller's client, or their system, will call a target when it is asked to.
    pub fn is_left_to_caller(&self, cx: &Context<'_>) -> bool {
        self.caller.client().is_none_or(|client| cx.clients().abilities(&[client]).follows_forwarding)
    }

    /// Adds to an invitation how the call has come to its callee.
    pub fn describe(&self, mut info: McpttInfo) -> McpttInfo {
        if !self.chain.is_empty() {
            info = info.with(Field::CallForwarding, true).with(Field::ForwardingSequenceNumber, self.chain.len());
            info.forwarders.clone_from(&self.chain);
        }
        info.with_optional(Field::CalledFunctionalAlias, self.alias.as_ref())
    }
}

impl Forwarding {
    /// Whether a call to one of our users is forwarded as things stand. With no usable target, it is not.
    pub fn decide(&self, cx: &Context<'_>, attempt: &Attempt, situation: Situation) -> Option<Instruction> {
        if let Some(partner_id) = cx.migrated().partner_id(&attempt.callee) {
            return Some(Instruction::for_migration(partner_id));
        }
        let profile = cx.clients().deciding_profile(cx.directory().users.get(&attempt.callee)?)?;
        let (condition, destination) = self.settings.policy(cx, &attempt.callee, &profile).decide(situation)?;
        is_within_reach(cx, attempt, &destination.target).then(|| Instruction::new(condition, destination, None))
    }

    /// TNP1, if the call would be forwarded when unanswered.
    pub fn no_answer_timeout(&self, cx: &Context<'_>, attempt: &Attempt) -> Option<Duration> {
        self.decide(cx, attempt, Situation::Silent)?;
        Some(cx.clients().deciding_profile(cx.directory().users.get(&attempt.callee)?)?.forwarding.no_answer_timeout)
    }

    /// §11.1.9.3: what a ringing user asks for, if they may. `None` if they name no target and have
    /// none stored.
    pub fn manual_input(
        &self,
        cx: &Context<'_>,
        info: &McpttInfo,
        forwarder: &Sender,
        attempt: &Attempt,
    ) -> Result<Option<Instruction>, Rejection> {
        let (user, policy) = (&forwarder.user, self.settings.policy(cx, &forwarder.user.id, &forwarder.profile));
        if !policy.is_enabled(Condition::ManualInput) {
            return Err(refusal(format!("{user} may not forward by manual input, or has turned it off")));
        }
        let name = |field: Field| match info.text(field) {
            Some(name) if name.len() > MAX_NAME_LENGTH => {
                Err(Rejection::malformed(format_args!("a display name of more than {MAX_NAME_LENGTH} bytes")))
            }
            name => Ok(name.map(String::from)),
        };
        let stored = policy.destination();
        // Older clients put the target in mcptt-called-party-id.
        let target = match info.text(Field::ForwardingTargetOriginalId).or(info.text(Field::CalledPartyId)) {
            Some(text) => read_target(cx, text, info)
                .filter(|target| {
                    target.alias().is_some() || (policy.exists(target) && is_within_reach(cx, attempt, target))
                })
                .ok_or_else(|| {
                    Rejection::forbidden(Warning::NoCalledParty, format!("there is no user {text:?} to forward to"))
                })?,
            None => match &stored {
                Some(stored) => stored.target.clone(),
                None => return Ok(None),
            },
        };
        if policy.exists(&target) && !policy.permits_manual_target(&target) {
            return Err(refusal(format!("{user} may not forward to {}", target.as_str())));
        }
        let stored_name = stored.filter(|stored| stored.target == target).and_then(|stored| stored.display_name);
        let destination =
            Destination { target, display_name: name(Field::ForwardingTargetDisplayName)?.or(stored_name) };
        Ok(Some(Instruction::new(Condition::ManualInput, destination, name(Field::ForwardedByDisplayName)?)))
    }

    /// Asks the caller, or their system, to call the target. The first call must have been [ended](Forward::rejection).
    pub fn carry_out(&mut self, cx: &mut Context<'_>, forward: Forward, label: Option<Token>) {
        let Some(reach) = forward.caller.reach(cx) else { return };
        forward.audit(cx);
        let Forward { caller, forwarder, grant, request, .. } = forward;
        let expires = cx.now() + GRANT_LIFETIME;
        // The outcome is known at the latest when the new call has rung out.
        let due = ReportDue { caller: caller.id().clone(), forwarder: forwarder.clone(), target: grant.target.clone() };
        self.reports_due.insert(ours(&caller, &forwarder), due, expires + cx.settings().service.ring_timeout);
        if !caller.is_remote() {
            self.grants.insert(caller.id(), grant, expires);
        }
        cx.message(&reach, Content::default().body(request.to_body()), label);
    }

    /// A partner has ended a call as forwarded, and its request to forward is still to come.
    pub fn expect_request(&mut self, now: Instant, attempt: Attempt) {
        self.expected.insert(&attempt.caller.id().clone(), attempt, now + GRANT_LIFETIME);
    }

    /// The attempt that such a request may be for, and its number.
    pub fn expected(&self, caller: &McpttId, forwarder: &McpttId) -> Option<(u64, &Attempt)> {
        self.expected.find(caller, |attempt| attempt.callee == *forwarder)
    }

    pub fn expect_no_more(&mut self, caller: &McpttId, serial: u64) {
        self.expected.remove(caller, serial);
    }

    /// The grant for a call that claims to be forwarded, and its number. Whatever forwarders the
    /// client lists are added to the chain; none can be taken from it. A partner has checked its own user's.
    pub fn grant(&self, caller: &Actor, target: &McpttId, info: &McpttInfo) -> Result<(Option<u64>, Grant), Rejection> {
        let (serial, mut grant) = match self.grants.find(caller.id(), |grant| grant.target == *target) {
            Some((serial, grant)) => (Some(serial), grant.clone()),
            None if caller.is_remote() => {
                (None, Grant { client: None, target: target.clone(), alias: None, chain: Vec::new(), forced: true })
            }
            None => return Err(refusal(format!("{caller} was not asked to forward a call to {target}"))),
        };
        let mut chain: Vec<Forwarder> = Vec::new();
        for listed in &info.forwarders {
            if listed.id != *target && !grant.chain.iter().chain(&chain).any(|known| known.id == listed.id) {
                chain.push(Forwarder {
                    display_name: listed.display_name.clone().filter(|name| name.len() <= MAX_NAME_LENGTH),
                    ..listed.clone()
                });
            }
        }
        grant.chain.splice(..0, chain);
        Ok((serial, grant))
    }

    pub fn use_grant(&mut self, caller: &McpttId, serial: u64) {
        self.grants.remove(caller, serial);
    }

    /// §11.1.9.2.2: the caller tells the forwarder how the new call went. Nothing depends on it.
    pub fn report_outcome(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        caller: &Actor,
    ) -> Result<(), Rejection> {
        request.require_feature_tags()?;
        let (forwarder, info) = (caller.recipient(request)?, request.info());
        let named = info.text(Field::CalledPartyId).map(McpttId::parse);
        // A partner may have resolved the alias that we named.
        let is_target = |to: &McpttId| caller.is_remote() || named.as_ref().is_none_or(|it| it.as_ref() == Some(to));
        let found = self.reports_due.find(ours(caller, &forwarder), |due| {
            (&due.caller, &due.forwarder) == (caller.id(), &forwarder) && is_target(&due.target)
        });
        let (serial, due) =
            found.ok_or_else(|| refusal(format!("{forwarder} has not lately forwarded such a call from {caller}")))?;
        let outcome = info
            .text(Field::ForwardingOutcome)
            .ok_or_else(|| Rejection::malformed("missing or bad forwarding-call-outcome"))?;
        let report = McpttInfo::new()
            .with(Field::RequestUri, &forwarder)
            .with(Field::CalledPartyId, named.flatten().as_ref().unwrap_or(&due.target))
            .with(Field::ResponseType, MessageKind::FORWARD_RESPONSE)
            .with(Field::ForwardingOutcome, outcome);
        self.reports_due.remove(ours(caller, &forwarder), serial);
        cx.reply(request.incoming.key, &Reply::ok());
        for reach in cx.reaches_anywhere(&forwarder) {
            let (id, content) = match reach.party.is_remote() {
                true => (caller.id().as_str(), caller.privacy()),
                false => (caller.shown_id(), Content::default()),
            };
            cx.message(&reach, content.body(report.clone().with(Field::CallingUserId, id).to_body()), None);
        }
        Ok(())
    }

    /// After a log-off or a change of profile.
    pub fn drop_grants(&mut self, user: &McpttId, client: ClientKey) {
        self.grants.remove_all(user, |grant| grant.client == Some(client));
        self.expected.remove_all(user, |attempt| attempt.caller.client() == Some(client));
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.grants.handle_timeout(now);
        self.reports_due.handle_timeout(now);
        self.expected.handle_timeout(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.grants.deadline(), self.reports_due.deadline(), self.expected.deadline()])
    }
}

/// What a partner's system can reach, we do not know.
fn is_within_reach(cx: &Context<'_>, attempt: &Attempt, target: &Target) -> bool {
    attempt.caller.is_remote()
        || !cx.is_foreign(target.as_str())
        || cx.directory().home_for(target.as_str(), PartnerService::Forwarding).is_some()
}

/// The one of the two under whom a forwarding is kept. That is a user of ours, so the directory bounds them.
fn ours<'a>(caller: &'a Actor, forwarder: &'a McpttId) -> &'a McpttId {
    if caller.is_remote() { forwarder } else { caller.id() }
}

/// A target is an alias if the request says so, or if the directory does.
pub(super) fn read_target(cx: &Context<'_>, text: &str, info: &McpttInfo) -> Option<Target> {
    let user = McpttId::parse(text)?;
    if info.is_set(Field::CallToFunctionalAlias) || cx.directory().aliases.contains_key(user.as_str()) {
        return AliasId::parse(text).map(Target::Alias);
    }
    Some(Target::User(user))
}

pub(super) fn refusal(reason: String) -> Rejection {
    Rejection::forbidden(Warning::ForwardingNotAuthorised, reason)
}
