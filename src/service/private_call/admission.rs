//! The checks on a new private or first-to-answer call (TS 24.379 §11.1.1.3.1.1, §11.1.1.4.2,
//! §11.1.1.3.2). Their order decides which warning the caller sees. Nothing changes here.
//!
//! Each check is of the caller's profile or of the callee's, and passes for a partner's user, whose own system makes it.

use super::Related;
use super::ambient::Ambient;
use super::emergency::{self, Escalation};
use super::routing::{self, Commencement, Invitee, Route};
use crate::body::identity::{AliasId, McpttId, domain};
use crate::body::settings::AnswerMode;
use crate::body::{Field, McpttInfo};
use crate::directory::{PartnerService, Right, Target};
use crate::media::Offer;
use crate::service::actor::Actor;
use crate::service::base::{Context, Rejection, Request, Warning};
use crate::service::call::{Claim, Priority};
use crate::service::forwarding::{Attempt, Grant, read_target};
use crate::sip::{Name, StatusCode};

/// How many users one first-to-answer call may invite.
const MAX_TARGETS: usize = 1000;

/// A call that the caller may make.
#[derive(Debug)]
pub(super) struct Admitted<'a> {
    pub action: Action,
    pub offer: Offer<'a>,
    /// The mcptt-info of each invitation, less its two users and the way that the call has come to them.
    pub info: McpttInfo,
    /// What the caller has chosen, if anything.
    pub commencement: Option<Commencement>,
    pub escalation: Option<Escalation>,
    /// The forwarding grant and the transfer that it uses up.
    pub grant: Option<u64>,
    pub transfer: Option<u64>,
}

#[derive(Debug)]
pub(super) enum Action {
    /// Tell the caller who holds the alias that they called.
    Redirect(McpttId),
    Call(Attempt, Route),
    InviteAll(Vec<Invitee>),
    Listen(Ambient, Invitee),
}

pub(super) struct Admission<'r, 'a> {
    pub cx: &'r Context<'r>,
    pub related: &'r Related<'r>,
    pub request: &'r Request<'a>,
    pub caller: &'r Actor,
}

impl<'a> Admission<'_, 'a> {
    pub fn private(&self) -> Result<Admitted<'a>, Rejection> {
        let (caller, info) = (self.caller, self.request.info());
        let target = self.only_target()?;
        caller.require(Right::PrivateCall, Warning::PrivateCallsNotAuthorised)?;
        let callee = McpttId::parse(target.as_str()).ok_or_else(|| no_called_party("the callee is no MCPTT ID"))?;
        let grant = info.is_set(Field::CallForwarding).then(|| self.related.forwarding.grant(caller, &callee, info));

        // A client repeats the mode of the first call in Priv-Answer-Mode, which forces nothing.
        let (mut asked, mut privileged) = (self.mode(Name::AnswerMode), self.mode(Name::PrivAnswerMode));
        if grant.as_ref().is_some_and(|grant| !grant.as_ref().is_ok_and(|(_, grant)| grant.forced)) {
            asked = asked.or(privileged.take());
            privileged = None;
        }
        match asked {
            Some(AnswerMode::Automatic) => {
                caller.require(Right::AutomaticCommencement, Warning::AutomaticCommencementNotAuthorised)?
            }
            Some(AnswerMode::Manual) => {
                caller.require(Right::ManualCommencement, Warning::ManualCommencementNotAuthorised)?
            }
            None => {}
        }
        let transfer =
            info.is_set(Field::CallTransfer).then(|| self.related.relays.transfer(caller, &callee)).transpose()?;
        let (grant_serial, grant): (Option<Option<u64>>, Option<Grant>) = grant.transpose()?.unzip();
        let redirected = transfer.is_some() || grant.is_some();
        let alias = match grant.as_ref().and_then(|grant| grant.alias.clone()) {
            None => self.called_alias(&callee)?,
            granted => granted,
        };
        if !redirected && target.alias().is_none() && !alias.as_ref().is_some_and(|it| self.vouches_for(it, &callee)) {
            self.check_callable(&callee)?;
        }
        let offer = self.request.bodies.offer(self.cx)?;
        let forced = privileged == Some(AnswerMode::Automatic);
        if forced {
            // A call to an alias is redirected, and comes again.
            caller.require_over(
                self.cx,
                Right::ForceAutoAnswer,
                target.user(),
                Warning::ForceAutoAnswerNotAuthorised,
            )?;
        }
        self.request.require_feature_tags()?;
        let escalation = self.escalation(&[&callee])?;

        let mut invitation = self.invitation(None, escalation.as_ref());
        if transfer.is_some() {
            invitation =
                invitation.copying(info, &[Field::CallTransfer, Field::TransferAnnounced, Field::ReplacesHeaderValue]);
        }
        let commencement =
            if forced { Some(Commencement::Forced(AnswerMode::Automatic)) } else { asked.map(Commencement::Asked) };
        let action = match &target {
            Target::Alias(alias) => {
                let holder = self.related.aliases.resolve(self.cx, &target, |holder| *holder == *caller.id())?;
                self.check_aliases(alias, &holder)?;
                Action::Redirect(holder)
            }
            Target::User(_) => {
                let services = [
                    (PartnerService::PrivateCall, true),
                    (PartnerService::Forwarding, grant.is_some()),
                    (PartnerService::Transfer, transfer.is_some()),
                    (PartnerService::ForcedAnswer, forced),
                ];
                for (service, _) in services.into_iter().filter(|(_, is_used)| *is_used) {
                    self.require_service(&callee, service)?;
                }
                if let Some(alias) = alias.as_ref().filter(|_| !redirected) {
                    self.check_aliases(alias, &callee)?;
                }
                let chain = grant.map(|grant| grant.chain).unwrap_or_default();
                let attempt = Attempt { caller: caller.clone(), callee, alias, chain, forced };
                let route = routing::route(self.cx, self.related.forwarding, &attempt, commencement)?;
                // The callee's own rules apply before their forwarding does, but not to a call that
                // was forwarded or transferred to them.
                if !redirected {
                    self.check_callee(&attempt.callee)?;
                }
                Action::Call(attempt, route)
            }
        };
        let (grant, transfer) = (grant_serial.flatten(), transfer.flatten());
        Ok(Admitted { action, offer, info: invitation, commencement, escalation, grant, transfer })
    }

    /// Those who cannot be called are left out. Nobody's forwarding applies.
    pub fn first_to_answer(&self) -> Result<Admitted<'a>, Rejection> {
        let caller = self.caller;
        let targets = self.targets()?;
        caller.require(Right::PrivateCall, Warning::PrivateCallsNotAuthorised)?;
        caller.require(Right::FirstToAnswerCall, Warning::FirstToAnswerNotAuthorised)?;
        let (alias, mut users): (Option<AliasId>, Vec<&McpttId>) = match &targets[..] {
            [Target::Alias(alias)] => {
                (Some(alias.clone()), self.related.aliases.all_holders(self.cx, alias)?.take(MAX_TARGETS).collect())
            }
            [Target::User(user)] if caller.is_remote() => (self.called_alias(user)?, vec![user]),
            targets => (None, targets.iter().filter_map(Target::user).collect()),
        };
        let alias = alias.as_ref();
        users.sort();
        users.dedup();
        users.retain(|user| **user != *caller.id());
        if users.is_empty() {
            return Err(no_called_party("the call names nobody but the caller, or an alias that nobody else holds"));
        }
        let checks: Vec<Result<(), Rejection>> = users.iter().map(|user| self.check_listed(alias, user)).collect();
        if let [Err(first), ..] = &checks[..]
            && checks.iter().all(Result::is_err)
        {
            return Err(first.clone());
        }
        let users: Vec<&McpttId> =
            users.into_iter().zip(checks).filter_map(|(user, check)| check.ok().map(|()| user)).collect();
        let offer = self.request.bodies.offer(self.cx)?;
        self.request.require_feature_tags()?;
        let escalation = self.escalation(&users)?;

        let users = users.into_iter().filter(|user| self.check_callee(user).is_ok());
        let commencement = Some(Commencement::Forced(AnswerMode::Manual));
        let invitees: Vec<Invitee> = users.flat_map(|user| routing::invitees(self.cx, user, commencement)).collect();
        if invitees.is_empty() {
            return Err(Rejection::new(
                StatusCode::TemporarilyUnavailable,
                "none of the users is logged on and may be called",
            ));
        }
        let info = self.invitation(alias, escalation.as_ref());
        Ok(Admitted {
            action: Action::InviteAll(invitees),
            offer,
            info,
            commencement,
            escalation,
            grant: None,
            transfer: None,
        })
    }

    pub fn only_target(&self) -> Result<Target, Rejection> {
        match &self.targets()?[..] {
            [only] if only.as_str() != self.caller.id().as_str() => Ok(only.clone()),
            _ => Err(no_called_party("the call does not name exactly one other user")),
        }
    }

    pub fn check_callable(&self, callee: &McpttId) -> Result<(), Rejection> {
        if self.caller.may(|profile| profile.may_call(callee)) {
            return Ok(());
        }
        let reason = format!("{}'s profile does not list {callee} as callable", self.caller);
        Err(Rejection::forbidden(Warning::CalleeNotPermitted, reason))
    }

    /// The entries of the resource list. Some clients have none, and use `mcptt-request-uri`.
    fn targets(&self) -> Result<Vec<Target>, Rejection> {
        if self.caller.is_remote() {
            return Ok(vec![Target::User(self.caller.recipient(self.request)?)]);
        }
        let info = self.request.info();
        let entries = self
            .request
            .bodies
            .recipients()?
            .unwrap_or_else(|| info.text(Field::RequestUri).map(String::from).into_iter().collect());
        let targets: Option<Vec<Target>> =
            entries.iter().take(MAX_TARGETS + 1).map(|entry| read_target(self.cx, entry, info)).collect();
        targets
            .filter(|targets| (1..=MAX_TARGETS).contains(&targets.len()))
            .ok_or_else(|| no_called_party("the call names no callee, too many, or one that is no MCPTT ID"))
    }

    fn mode(&self, header: Name) -> Option<AnswerMode> {
        let value = self.request.message.value(header).ok()??;
        [AnswerMode::Automatic, AnswerMode::Manual].into_iter().find(|mode| value.is(mode.header()))
    }

    fn escalation(&self, callees: &[&McpttId]) -> Result<Option<Escalation>, Rejection> {
        match Claim::read(self.request.info())? {
            Claim::Emergency { alert } => emergency::escalate(self.caller, callees, alert).map(Some),
            Claim::Alert => Ok(Some(emergency::alert(self.caller, Priority::Normal))),
            _ => Ok(None),
        }
    }

    /// Nothing that the client says of itself is passed on unchecked.
    pub fn invitation(&self, called_alias: Option<&AliasId>, escalation: Option<&Escalation>) -> McpttInfo {
        escalation
            .map_or_else(McpttInfo::new, |escalation| escalation.indications.clone())
            .copying(self.request.info(), &[Field::SessionType])
            .with_optional(Field::CalledFunctionalAlias, called_alias)
    }

    pub fn require_service(&self, callee: &McpttId, service: PartnerService) -> Result<(), Rejection> {
        self.cx.require_service([self.caller.id().as_str(), callee.as_str()], service)
    }

    /// The alias that the request says it is for, if the callee holds it.
    fn called_alias(&self, callee: &McpttId) -> Result<Option<AliasId>, Rejection> {
        let Some(alias) = self.request.info().text(Field::CalledFunctionalAlias).and_then(AliasId::parse) else {
            return Ok(None);
        };
        let is_held = self.related.aliases.is_held(callee, &alias)
            || (self.cx.is_foreign(callee.as_str())
                && self.related.aliases.all_holders(self.cx, &alias)?.any(|holder| holder == callee));
        Ok(is_held.then_some(alias))
    }

    /// Whether holding an alias makes a user callable. A partner's word does not, for a user of a third system.
    fn vouches_for(&self, alias: &AliasId, holder: &McpttId) -> bool {
        self.related.aliases.is_held(holder, alias) || domain(alias.as_str()) == domain(holder.as_str())
    }

    /// One target of a first-to-answer call.
    fn check_listed(&self, alias: Option<&AliasId>, user: &McpttId) -> Result<(), Rejection> {
        if !alias.is_some_and(|it| self.vouches_for(it, user)) && !self.caller.may(|profile| profile.may_call(user)) {
            let reason = format!("{}'s profile lists none of the users as callable", self.caller);
            return Err(Rejection::forbidden(Warning::NoFirstToAnswerCallee, reason));
        }
        self.require_service(user, PartnerService::PrivateCall)?;
        alias.map_or(Ok(()), |alias| self.check_aliases(alias, user))
    }

    /// The limits on a call from one alias to another.
    fn check_aliases(&self, called: &AliasId, holder: &McpttId) -> Result<(), Rejection> {
        let Some(calling) = &self.caller.speaker.alias else { return Ok(()) };
        let excludes = |list: &[AliasId], alias: &AliasId| !list.is_empty() && !list.contains(alias);
        if !self.caller.may(|it| !it.alias_limits.get(calling).is_some_and(|limits| excludes(&limits.may_call, called)))
        {
            return Err(Rejection::forbidden(Warning::AliasMayNotCall, format!("{calling} may not call {called}")));
        }
        let profile =
            self.cx.user(holder).and_then(|holder| self.cx.clients().deciding_profile(&holder)).unwrap_or_default();
        if profile.alias_limits.get(called).is_some_and(|limits| excludes(&limits.may_be_called_by, calling)) {
            return Err(Rejection::forbidden(
                Warning::AliasMayNotBeCalled,
                format!("{called} may not be called by {calling}"),
            ));
        }
        Ok(())
    }

    pub fn check_callee(&self, callee: &McpttId) -> Result<(), Rejection> {
        let Some(callee) = self.cx.directory().users.get(callee) else { return Ok(()) };
        let profile = self.cx.clients().deciding_profile(callee).unwrap_or_default();
        if !profile.allows(Right::PrivateCallParticipation) {
            return Err(Rejection::forbidden(
                Warning::CalleeNotAuthorised,
                format!("{callee}'s profile lacks {}", Right::PrivateCallParticipation),
            ));
        }
        if !profile.may_be_called_by(self.caller.id()) {
            return Err(Rejection::forbidden(
                Warning::CallerNotPermitted,
                format!("{callee}'s profile does not list {} as a caller", self.caller),
            ));
        }
        Ok(())
    }
}

pub(super) fn no_called_party(reason: &str) -> Rejection {
    Rejection::forbidden(Warning::NoCalledParty, reason)
}
