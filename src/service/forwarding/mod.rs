//! Private call forwarding (TS 23.379 §10.7.5; TS 24.379 §6.3.2.5, §11.1.9).
//!
//! The server ends the call with warning 175, asks the caller's client to call the target, and
//! keeps a grant by which it will know that call. The grant holds the chain so far, so the limit
//! and the ban on loops do not depend on what the client reports. For a client that cannot do its
//! part, the server [follows](Forward::follow) the forwarding itself.

mod outlook;
mod policy;
pub(super) mod settings;

pub(crate) use outlook::Outlook;
pub(super) use policy::{Destination, Situation};

use super::aliases::Aliases;
use super::base::{ClientKey, Context, Expiring, MessageKind, Rejection, Request, Sender, Warning};
use crate::body::identity::{AliasId, McpttId};
use crate::body::{Field, Forwarder, McpttInfo};
use crate::directory::{Condition, Target, User};
use crate::service::audit::Subject;
use crate::sip::{Content, Reply, StatusCode};
use crate::support::earliest;
use settings::ForwardingSettings;
use std::sync::Arc;
use std::time::{Duration, Instant};

const GRANT_LIFETIME: Duration = Duration::from_secs(60);
const MAX_NAME_LENGTH: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Forwarding {
    pub settings: ForwardingSettings,
    grants: Expiring<Grant>,
    /// For each caller, the forwarders to whom it may still report an outcome, and the targets.
    reports_due: Expiring<(McpttId, McpttId)>,
}

/// A call to one user, as far as forwarding needs to know it.
#[derive(Debug, Clone)]
pub(super) struct Attempt {
    pub caller: Sender,
    pub callee: Arc<User>,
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
    client: ClientKey,
    target: McpttId,
    pub alias: Option<AliasId>,
    pub chain: Vec<Forwarder>,
    pub forced: bool,
}

/// A decision to forward.
#[derive(Debug)]
pub(super) struct Instruction {
    condition: Condition,
    destination: Destination,
    forwarder_name: Option<String>,
}

/// A forwarding that has passed every check. Nothing has changed until it is [carried out](Forwarding::carry_out).
#[derive(Debug)]
pub(super) struct Forward {
    caller: Sender,
    forwarder: McpttId,
    condition: Condition,
    grant: Grant,
    request: McpttInfo,
}

impl Attempt {
    /// Adds to an invitation how the call has come to its callee.
    pub fn describe(&self, mut info: McpttInfo) -> McpttInfo {
        if !self.chain.is_empty() {
            info = info.with(Field::CallForwarding, true).with(Field::ForwardingSequenceNumber, self.chain.len());
            info.forwarders.clone_from(&self.chain);
        }
        info.with_optional(Field::CalledFunctionalAlias, self.alias.as_ref())
    }
}

impl Forward {
    /// What ends the first call.
    pub fn rejection(&self) -> Rejection {
        let reason = format!("{} forwards the call to {}", self.forwarder, self.grant.target);
        Rejection::warned(StatusCode::TemporarilyUnavailable, Warning::CallForwarded, reason)
    }

    /// Whether the caller's client will call the target when it is asked to.
    pub fn is_left_to_caller(&self, cx: &Context<'_>) -> bool {
        cx.clients().abilities(&[self.caller.client]).follows_forwarding
    }

    /// Gives the call that the caller's client would make next.
    pub fn follow(self, cx: &mut Context<'_>) -> Result<Attempt, Rejection> {
        self.audit(cx);
        let Grant { target, alias, chain, forced, .. } = self.grant;
        let callee = cx.user(&target);
        let callee =
            callee.ok_or_else(|| Rejection::new(StatusCode::NotFound, format!("there is no user {target}")))?;
        Ok(Attempt { caller: self.caller, callee, alias, chain, forced })
    }

    fn audit(&self, cx: &mut Context<'_>) {
        let parties = [&self.caller.user.id, &self.forwarder, &self.grant.target];
        let [caller, by, target] = parties.map(McpttId::clone);
        cx.audit_for(
            parties.map(McpttId::as_str),
            Subject::Forwarding { caller, by, target, condition: self.condition },
        );
    }
}

impl Forwarding {
    /// Whether a call to `callee` is forwarded as things stand. With no usable target, it is not.
    pub fn decide(&self, cx: &Context<'_>, callee: &User, situation: Situation) -> Option<Instruction> {
        let profile = cx.clients().deciding_profile(callee)?;
        let (condition, destination) = self.settings.policy(cx, &callee.id, &profile).decide(situation)?;
        Some(Instruction { condition, destination, forwarder_name: None })
    }

    /// TNP1, if an unanswered call to `callee` would be forwarded.
    pub fn no_answer_timeout(&self, cx: &Context<'_>, callee: &User) -> Option<Duration> {
        self.decide(cx, callee, Situation::Silent)?;
        Some(cx.clients().deciding_profile(callee)?.forwarding.no_answer_timeout)
    }

    /// §11.1.9.3: what a ringing user asks for, if they may. `None` if they name no target and have
    /// none stored.
    pub fn manual_input(
        &self,
        cx: &Context<'_>,
        info: &McpttInfo,
        forwarder: &Sender,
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
                .filter(|target| target.alias().is_some() || policy.exists(target))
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
        Ok(Some(Instruction {
            condition: Condition::ManualInput,
            destination,
            forwarder_name: name(Field::ForwardedByDisplayName)?,
        }))
    }

    /// Resolves the target and checks the limit and for a loop, so that a failure can reach the caller.
    pub fn prepare(
        cx: &Context<'_>,
        aliases: &Aliases,
        attempt: &Attempt,
        instruction: Instruction,
    ) -> Result<Forward, Rejection> {
        let Instruction { condition, destination: Destination { target, display_name }, forwarder_name } = instruction;
        let (caller, forwarder) = (&attempt.caller.user.id, &attempt.callee);
        let has_had_call = |user: &McpttId| {
            user == caller || *user == forwarder.id || attempt.chain.iter().any(|earlier| earlier.id == *user)
        };
        let resolved = aliases.resolve(&target, has_had_call)?;
        if attempt.chain.len() >= cx.settings().service.max_forwardings {
            return Err(Rejection::forbidden(
                Warning::TooManyForwardings,
                format!("the call has been forwarded {} times", attempt.chain.len()),
            ));
        }
        if has_had_call(&resolved) {
            return Err(Rejection::forbidden(
                Warning::TooManyForwardings,
                format!("{forwarder} would forward the call back to {resolved}"),
            ));
        }

        let directory = cx.directory();
        let forwarder_name = forwarder_name.or_else(|| forwarder.display_name.clone());
        let alias_name = target.alias().and_then(|alias| directory.aliases.get(alias)?.display_name.clone());
        let target_name = display_name.or(alias_name).or_else(|| directory.users.get(&resolved)?.display_name.clone());
        // The standard has no reason for a user who is not available, so a detail of ours tells it.
        let (reason, detail) = match condition {
            Condition::UserNotAvailable => (Condition::NoAnswer, Some(condition.as_str())),
            other => (other, None),
        };
        let request = McpttInfo::new()
            .with(Field::RequestUri, caller)
            .with(Field::CallingUserId, &forwarder.id)
            .with(Field::CalledPartyId, &resolved)
            .with(Field::RequestType, MessageKind::FORWARD_REQUEST)
            .with(Field::ForwardingReason, reason.as_str())
            .with(Field::ForwardedBy, &forwarder.id)
            .with_optional(Field::ForwardedByFunctionalAlias, attempt.alias.as_ref())
            .with(Field::ForwardingTargetOriginalId, target.as_str())
            .with(Field::ForwardingTargetId, &resolved)
            .with(Field::CallToFunctionalAlias, false)
            .with(Field::ForwardingTargetIsFunctionalAlias, target.alias().is_some())
            .with_optional(Field::ForwardingReasonDetail, detail)
            .with_optional(Field::ForwardedByDisplayName, forwarder_name.as_ref())
            .with_optional(Field::ForwardingTargetDisplayName, target_name);
        let mut chain = attempt.chain.clone();
        chain.push(Forwarder {
            id: forwarder.id.clone(),
            display_name: forwarder_name,
            immediate: condition == Condition::Immediate,
        });
        let grant = Grant {
            client: attempt.caller.client,
            target: resolved,
            alias: target.alias().cloned(),
            chain,
            forced: attempt.forced,
        };
        Ok(Forward { caller: attempt.caller.clone(), forwarder: forwarder.id.clone(), condition, grant, request })
    }

    /// Asks the caller to call the target. The first call must have been [ended](Forward::rejection).
    pub fn carry_out(&mut self, cx: &mut Context<'_>, forward: Forward) {
        let Some(reach) = cx.reach(forward.grant.client) else { return };
        forward.audit(cx);
        let Forward { caller, forwarder, grant, request, .. } = forward;
        let caller = caller.user.id.clone();
        let expires = cx.now() + GRANT_LIFETIME;
        // The outcome is known at the latest when the new call has rung out.
        self.reports_due.insert(
            &caller,
            (forwarder, grant.target.clone()),
            expires + cx.settings().service.ring_timeout,
        );
        self.grants.insert(&caller, grant, expires);
        cx.message(&reach, Content::default().body(request.to_body()), None);
    }

    /// The grant for a call that claims to be forwarded, and its number. Whatever forwarders the
    /// client lists are added to the chain; none can be taken from it.
    pub fn grant(&self, caller: &Sender, target: &McpttId, info: &McpttInfo) -> Result<(u64, Grant), Rejection> {
        let found = self.grants.find(&caller.user.id, |grant| grant.target == *target);
        let (serial, grant) =
            found.ok_or_else(|| refusal(format!("{} was not asked to forward a call to {target}", caller.user)))?;
        let mut chain: Vec<Forwarder> = Vec::new();
        for listed in &info.forwarders {
            if listed.id != *target && !grant.chain.iter().chain(&chain).any(|known| known.id == listed.id) {
                chain.push(Forwarder {
                    display_name: listed.display_name.clone().filter(|name| name.len() <= MAX_NAME_LENGTH),
                    ..listed.clone()
                });
            }
        }
        chain.extend(grant.chain.iter().cloned());
        Ok((serial, Grant { chain, ..grant.clone() }))
    }

    pub fn use_grant(&mut self, caller: &McpttId, serial: u64) {
        self.grants.remove(caller, serial);
    }

    /// §11.1.9.2.2: the caller tells the forwarder how the new call went. Nothing depends on it.
    pub fn report_outcome(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        caller: &Sender,
    ) -> Result<(), Rejection> {
        request.require_feature_tags()?;
        let (forwarder, info) = (request.bodies.recipient()?, request.info());
        let named = info.text(Field::CalledPartyId).map(McpttId::parse);
        let found = self.reports_due.find(&caller.user.id, |(by, to)| {
            *by == forwarder && named.as_ref().is_none_or(|named| named.as_ref() == Some(to))
        });
        let (serial, (_, target)) = found
            .ok_or_else(|| refusal(format!("{forwarder} has not lately forwarded such a call from {}", caller.user)))?;
        let outcome = info
            .text(Field::ForwardingOutcome)
            .ok_or_else(|| Rejection::malformed("missing or bad forwarding-call-outcome"))?;
        let report = McpttInfo::new()
            .with(Field::RequestUri, &forwarder)
            .with(Field::CallingUserId, caller.user.shown_id())
            .with(Field::CalledPartyId, target)
            .with(Field::ResponseType, MessageKind::FORWARD_RESPONSE)
            .with(Field::ForwardingOutcome, outcome);
        self.reports_due.remove(&caller.user.id, serial);
        cx.reply(request.incoming.key, &Reply::ok());
        for reach in cx.reaches_of(&forwarder) {
            cx.message(&reach, Content::default().body(report.to_body()), None);
        }
        Ok(())
    }

    /// After a log-off or a change of profile.
    pub fn drop_grants(&mut self, user: &McpttId, client: ClientKey) {
        self.grants.remove_all(user, |grant| grant.client == client);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.grants.handle_timeout(now);
        self.reports_due.handle_timeout(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.grants.deadline(), self.reports_due.deadline()])
    }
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
