//! One forwarding: from the decision, through its checks, to the request that the caller is sent.

use super::{Attempt, Destination, Grant, MAX_NAME_LENGTH, read_target};
use crate::body::identity::{AliasId, McpttId, short_name};
use crate::body::{Field, Forwarder, McpttInfo};
use crate::directory::{Condition, PartnerService, Right, Target};
use crate::service::actor::Actor;
use crate::service::aliases::Aliases;
use crate::service::audit::Subject;
use crate::service::base::{Context, MessageKind, Rejection, Warning};
use crate::sip::StatusCode;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reason {
    /// The callee's settings or profile have it so.
    Setting(Condition),
    /// A partner serves the callee, under another ID (TS 23.280 §10.16).
    Migration,
}

/// A decision to forward.
#[derive(Debug, Clone)]
pub(crate) struct Instruction {
    reason: Reason,
    destination: Destination,
    forwarder_name: Option<String>,
    /// Of an alias that the forwarder's system has resolved.
    holder: Option<McpttId>,
}

/// A forwarding that has passed every check. Nothing has changed until it is carried out.
#[derive(Debug)]
pub(crate) struct Forward {
    pub(super) caller: Actor,
    pub(super) forwarder: McpttId,
    reason: Reason,
    pub(super) grant: Grant,
    pub(super) request: McpttInfo,
}

impl Reason {
    fn as_str(self) -> &'static str {
        match self {
            Self::Setting(condition) => condition.as_str(),
            Self::Migration => "migrated",
        }
    }
}

impl Instruction {
    pub(super) fn new(condition: Condition, destination: Destination, forwarder_name: Option<String>) -> Self {
        Self { reason: Reason::Setting(condition), destination, forwarder_name, holder: None }
    }

    pub(super) fn for_migration(partner_id: &McpttId) -> Self {
        let destination = Destination { target: Target::User(partner_id.clone()), display_name: None };
        Self { reason: Reason::Migration, destination, forwarder_name: None, holder: None }
    }

    /// That in the request of the forwarder's system (TS 24.379 §11.1.9.4).
    pub fn of_partner(cx: &Context<'_>, info: &McpttInfo) -> Result<Self, Rejection> {
        let given = info.text(Field::ForwardingReasonDetail).or(info.text(Field::ForwardingReason));
        let settings = [Condition::Immediate, Condition::UserNotAvailable, Condition::ManualInput].map(Reason::Setting);
        let reason = settings.into_iter().chain([Reason::Migration]).find(|reason| Some(reason.as_str()) == given);
        let reason = reason.unwrap_or(Reason::Setting(Condition::NoAnswer));
        let original = info.text(Field::ForwardingTargetOriginalId);
        let named = info.text(Field::ForwardingTargetId).or(info.text(Field::CalledPartyId)).or(original);
        let named = named.and_then(|text| read_target(cx, text, info));
        let named =
            named.ok_or_else(|| Rejection::forbidden(Warning::NoCalledParty, "the forwarding names no target"))?;
        // Who holds an alias of ours, or which a user of ours holds, is not for the partner to say.
        let alias = original.and_then(AliasId::parse).filter(|_| info.is_set(Field::ForwardingTargetIsFunctionalAlias));
        let is_foreign = alias.as_ref().is_some_and(|it| cx.is_foreign(it.as_str()));
        let holder = named.user().filter(|holder| is_foreign && cx.is_foreign(holder.as_str())).cloned();
        let name = |field: Field| info.text(field).filter(|name| name.len() <= MAX_NAME_LENGTH).map(String::from);
        let destination = Destination {
            target: alias.map_or(named, Target::Alias),
            display_name: name(Field::ForwardingTargetDisplayName),
        };
        Ok(Self { reason, destination, forwarder_name: name(Field::ForwardedByDisplayName), holder })
    }
}

impl Forward {
    /// Resolves the target and checks the limit and for a loop, so that a failure can reach the caller.
    ///
    /// The caller's system keeps the chain. If that is a partner, the limit is left to it, and so is a
    /// target that is not ours.
    pub fn prepare(
        cx: &Context<'_>,
        aliases: &Aliases,
        attempt: &Attempt,
        instruction: Instruction,
    ) -> Result<Self, Rejection> {
        let Instruction { reason, destination: Destination { target, display_name }, forwarder_name, holder } =
            instruction;
        let (caller, forwarder, is_ours) = (attempt.caller.id(), &attempt.callee, !attempt.caller.is_remote());
        cx.require_service([caller.as_str(), forwarder.as_str()], PartnerService::Forwarding)?;
        let has_had_call = |user: &McpttId| {
            user == caller || user == forwarder || attempt.chain.iter().any(|earlier| earlier.id == *user)
        };
        let is_left_open = !is_ours && cx.is_foreign(target.as_str());
        let resolved = match holder.or_else(|| McpttId::parse(target.as_str()).filter(|_| is_left_open)) {
            Some(given) => given,
            None => aliases.resolve(cx, &target, has_had_call)?,
        };
        // A migration does not count. But a visitor does not migrate, so a partner gains nothing by claiming several.
        let is_migration = reason == Reason::Migration && attempt.chain.last().is_none_or(|last| !last.is_migration);
        let count = attempt.chain.iter().filter(|earlier| !earlier.is_migration).count();
        if is_ours && !is_migration && count >= cx.settings().service.max_forwardings {
            return Err(Rejection::forbidden(
                Warning::TooManyForwardings,
                format!("the call has been forwarded {count} times"),
            ));
        }
        if has_had_call(&resolved) {
            let reason = format!("{} would forward the call back to {resolved}", short_name(forwarder.as_str()));
            return Err(Rejection::forbidden(Warning::TooManyForwardings, reason));
        }
        let forced = attempt.forced && attempt.caller.reaches(cx, Right::ForceAutoAnswer, &resolved);
        if is_ours {
            check_reachable(cx, &resolved, forced)?;
        }

        let directory = cx.directory();
        let name_of = |user: &McpttId| directory.users.get(user)?.display_name.clone();
        let forwarder_name = forwarder_name.or_else(|| name_of(forwarder));
        let alias_name = target.alias().and_then(|alias| directory.aliases.get(alias)?.display_name.clone());
        let target_name = display_name.or(alias_name).or_else(|| name_of(&resolved));
        // The standard has no reason for a user who is not available, so a detail of ours tells it.
        let (standard, detail) = match reason {
            Reason::Setting(Condition::UserNotAvailable) => (Condition::NoAnswer.as_str(), Some(reason.as_str())),
            other => (other.as_str(), None),
        };
        let request = McpttInfo::new()
            .with(Field::RequestUri, caller)
            .with(Field::CallingUserId, forwarder)
            .with(Field::CalledPartyId, &resolved)
            .with(Field::RequestType, MessageKind::FORWARD_REQUEST)
            .with(Field::ForwardingReason, standard)
            .with(Field::ForwardedBy, forwarder)
            .with_optional(Field::ForwardedByFunctionalAlias, attempt.alias.as_ref())
            .with(Field::ForwardingTargetOriginalId, target.as_str())
            .with(Field::ForwardingTargetId, &resolved)
            .with(Field::CallToFunctionalAlias, is_left_open && target.alias().is_some())
            .with(Field::ForwardingTargetIsFunctionalAlias, target.alias().is_some())
            .with_optional(Field::ForwardingReasonDetail, detail)
            .with_optional(Field::ForwardedByDisplayName, forwarder_name.as_ref())
            .with_optional(Field::ForwardingTargetDisplayName, target_name);
        let mut chain = attempt.chain.clone();
        chain.push(Forwarder {
            id: forwarder.clone(),
            display_name: forwarder_name,
            immediate: reason == Reason::Setting(Condition::Immediate),
            is_migration,
        });
        let grant =
            Grant { client: attempt.caller.client(), target: resolved, alias: target.alias().cloned(), chain, forced };
        Ok(Self { caller: attempt.caller.clone(), forwarder: forwarder.clone(), reason, grant, request })
    }

    /// What ends the first call.
    pub fn rejection(&self) -> Rejection {
        let reason = format!("{} forwards the call to {}", self.forwarder, self.grant.target);
        let warning = if self.reason == Reason::Migration { Warning::Migrated } else { Warning::CallForwarded };
        Rejection::warned(StatusCode::TemporarilyUnavailable, warning, reason)
    }

    /// The call that the caller's client would make next.
    pub fn next_attempt(&self) -> Attempt {
        let Grant { target, alias, chain, forced, .. } = self.grant.clone();
        Attempt { caller: self.caller.clone(), callee: target, alias, chain, forced }
    }

    pub fn audit(&self, cx: &mut Context<'_>) {
        let parties = [self.caller.id(), &self.forwarder, &self.grant.target];
        let [caller, by, target] = parties.map(McpttId::clone);
        cx.audit_for(
            parties.map(McpttId::as_str),
            Subject::Forwarding { caller, by, target, condition: self.reason.as_str() },
        );
    }
}

fn check_reachable(cx: &Context<'_>, target: &McpttId, is_forced: bool) -> Result<(), Rejection> {
    if cx.is_foreign(target.as_str()) && cx.directory().home_of(target.as_str()).is_none() {
        return Err(Rejection::new(StatusCode::NotFound, format!("{target} is in no system that we can reach")));
    }
    let services = [PartnerService::PrivateCall, PartnerService::Forwarding].into_iter();
    services
        .chain(is_forced.then_some(PartnerService::ForcedAnswer))
        .try_for_each(|service| cx.require_service([target.as_str()], service))
}
