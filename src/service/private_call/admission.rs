//! The checks on a new private or first-to-answer call (TS 24.379 §11.1.1.3.1.1, §11.1.1.4.2,
//! §11.1.1.3.2). Their order decides which warning the caller sees. Nothing changes here.

use super::Related;
use super::ambient::Ambient;
use super::emergency::{self, Escalation};
use super::routing::{self, Commencement, Invitee, Route};
use crate::body::identity::{AliasId, McpttId};
use crate::body::settings::AnswerMode;
use crate::body::{Field, McpttInfo};
use crate::directory::{ANONYMOUS, Right, Target, User};
use crate::media::Offer;
use crate::service::base::{Context, Rejection, Request, Sender, Warning, require};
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
    /// The mcptt-info of each invitation, less its recipient and the way that the call has come to them.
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
    pub caller: &'r Sender,
}

impl<'a> Admission<'_, 'a> {
    pub fn private(&self) -> Result<Admitted<'a>, Rejection> {
        let (caller, info) = (self.caller, self.request.info());
        let target = self.only_target()?;
        require(caller, Right::PrivateCall, Warning::PrivateCallsNotAuthorised)?;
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
                require(caller, Right::AutomaticCommencement, Warning::AutomaticCommencementNotAuthorised)?
            }
            Some(AnswerMode::Manual) => {
                require(caller, Right::ManualCommencement, Warning::ManualCommencementNotAuthorised)?
            }
            None => {}
        }
        let transfer =
            info.is_set(Field::CallTransfer).then(|| self.related.relays.transfer(caller, &callee)).transpose()?;
        let (grant_serial, grant): (Option<u64>, Option<Grant>) = grant.transpose()?.unzip();
        let redirected = transfer.is_some() || grant.is_some();
        let called_alias = self.related.aliases.claimed(&callee, info, Field::CalledFunctionalAlias);
        let alias = grant.as_ref().and_then(|grant| grant.alias.clone()).or(called_alias);
        if !redirected && alias.is_none() && target.alias().is_none() {
            self.check_callable(&callee)?;
        }
        let offer = self.request.bodies.offer(self.cx)?;
        let forced = privileged == Some(AnswerMode::Automatic);
        if forced {
            require(caller, Right::ForceAutoAnswer, Warning::ForceAutoAnswerNotAuthorised)?;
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
                let holder = self.related.aliases.resolve(&target, |holder| *holder == caller.user.id)?;
                self.check_aliases(alias, &holder)?;
                Action::Redirect(holder)
            }
            Target::User(_) => {
                let callee = self
                    .cx
                    .user(&callee)
                    .ok_or_else(|| Rejection::new(StatusCode::NotFound, format!("there is no user {callee}")))?;
                if let Some(alias) = alias.as_ref().filter(|_| !redirected) {
                    self.check_aliases(alias, &callee.id)?;
                }
                let chain = grant.map(|grant| grant.chain).unwrap_or_default();
                let route = routing::route(self.cx, self.related.forwarding, &callee, commencement)?;
                // The callee's own rules apply before their forwarding does, but not to a call that
                // was forwarded or transferred to them.
                if !redirected {
                    self.check_callee(&callee)?;
                }
                Action::Call(Attempt { caller: caller.clone(), callee, alias, chain, forced }, route)
            }
        };
        Ok(Admitted { action, offer, info: invitation, commencement, escalation, grant: grant_serial, transfer })
    }

    /// Those who cannot be called are left out. Nobody's forwarding applies.
    pub fn first_to_answer(&self) -> Result<Admitted<'a>, Rejection> {
        let caller = self.caller;
        let targets = self.targets()?;
        require(caller, Right::PrivateCall, Warning::PrivateCallsNotAuthorised)?;
        require(caller, Right::FirstToAnswerCall, Warning::FirstToAnswerNotAuthorised)?;
        let (alias, mut users): (Option<&AliasId>, Vec<&McpttId>) = match &targets[..] {
            [Target::Alias(alias)] => (Some(alias), self.related.aliases.holders(alias).take(MAX_TARGETS).collect()),
            targets => (None, targets.iter().filter_map(Target::user).collect()),
        };
        users.sort();
        users.dedup();
        users.retain(|user| **user != caller.user.id);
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

        let users =
            users.into_iter().filter_map(|user| self.cx.user(user)).filter(|user| self.check_callee(user).is_ok());
        let commencement = Some(Commencement::Forced(AnswerMode::Manual));
        let invitees: Vec<Invitee> = users.flat_map(|user| routing::invitees(self.cx, &user, commencement)).collect();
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
            [only] if only.as_str() != self.caller.user.id.as_str() => Ok(only.clone()),
            _ => Err(no_called_party("the call does not name exactly one other user")),
        }
    }

    pub fn check_callable(&self, callee: &McpttId) -> Result<(), Rejection> {
        if self.caller.profile.may_call(callee) {
            return Ok(());
        }
        let reason = format!("{}'s profile does not list {callee} as callable", self.caller.user);
        Err(Rejection::forbidden(Warning::CalleeNotPermitted, reason))
    }

    /// The entries of the resource list. Some clients have none, and use `mcptt-request-uri`.
    fn targets(&self) -> Result<Vec<Target>, Rejection> {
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
        let user =
            Some(&self.caller.user).filter(|user| escalation.is_some_and(Escalation::is_raised) || !user.restricted);
        escalation
            .map_or_else(McpttInfo::new, |escalation| escalation.indications.clone())
            .copying(self.request.info(), &[Field::SessionType])
            .with(Field::CallingUserId, user.map_or(ANONYMOUS, |user| user.id.as_str()))
            .with_optional(Field::Organisation, user.and_then(|user| user.organisation.as_ref()))
            .with_optional(Field::FunctionalAlias, user.and_then(|_| self.calling_alias()))
            .with_optional(Field::CalledFunctionalAlias, called_alias)
    }

    fn calling_alias(&self) -> Option<AliasId> {
        self.related.aliases.claimed(&self.caller.user.id, self.request.info(), Field::FunctionalAlias)
    }

    /// One target of a first-to-answer call.
    fn check_listed(&self, alias: Option<&AliasId>, user: &McpttId) -> Result<(), Rejection> {
        match alias {
            Some(alias) => self.check_aliases(alias, user),
            None if self.caller.profile.may_call(user) => Ok(()),
            None => Err(Rejection::forbidden(
                Warning::NoFirstToAnswerCallee,
                format!("{}'s profile lists none of the users as callable", self.caller.user),
            )),
        }
    }

    /// The limits on a call from one alias to another.
    fn check_aliases(&self, called: &AliasId, holder: &McpttId) -> Result<(), Rejection> {
        let Some(calling) = self.calling_alias() else { return Ok(()) };
        let excludes = |list: &[AliasId], alias: &AliasId| !list.is_empty() && !list.contains(alias);
        if self.caller.profile.alias_limits.get(&calling).is_some_and(|limits| excludes(&limits.may_call, called)) {
            return Err(Rejection::forbidden(Warning::AliasMayNotCall, format!("{calling} may not call {called}")));
        }
        let profile =
            self.cx.user(holder).and_then(|holder| self.cx.clients().deciding_profile(&holder)).unwrap_or_default();
        if profile.alias_limits.get(called).is_some_and(|limits| excludes(&limits.may_be_called_by, &calling)) {
            return Err(Rejection::forbidden(
                Warning::AliasMayNotBeCalled,
                format!("{called} may not be called by {calling}"),
            ));
        }
        Ok(())
    }

    pub fn check_callee(&self, callee: &User) -> Result<(), Rejection> {
        let profile = self.cx.clients().deciding_profile(callee).unwrap_or_default();
        if !profile.allows(Right::PrivateCallParticipation) {
            return Err(Rejection::forbidden(
                Warning::CalleeNotAuthorised,
                format!("{callee}'s profile lacks {}", Right::PrivateCallParticipation),
            ));
        }
        if !profile.may_be_called_by(&self.caller.user.id) {
            return Err(Rejection::forbidden(
                Warning::CallerNotPermitted,
                format!("{callee}'s profile does not list {} as a caller", self.caller.user),
            ));
        }
        Ok(())
    }
}

pub(super) fn no_called_party(reason: &str) -> Rejection {
    Rejection::forbidden(Warning::NoCalledParty, reason)
}
