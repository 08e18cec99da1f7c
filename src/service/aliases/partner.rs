//! Aliases across systems (TS 24.379 §9A.2.2): partners' users who hold ours, and our users who hold theirs.

use super::remote::{Intent, Verdict};
use super::{Aliases, may_hold};
use crate::body::identity::{AliasId, McpttId};
use crate::body::presence::{self, ACTIVATED, TAKE_OVER_POSSIBLE};
use crate::directory::{Partner, PartnerService, Right};
use crate::service::base::{Context, Rejection, Request, Topic, Warning, require_service};
use crate::service::presence::{Publish, is_removal};
use crate::sip::dialog::{Outcome, WatchEvent, WatchKey};
use crate::sip::{Body, Method, Name, StatusCode};
use crate::support::Token;
use std::time::Instant;

impl Aliases {
    /// A partner's PUBLISH or SUBSCRIBE about an alias of ours (§9A.2.2.3). A fetch of its holders names no `user`.
    pub fn serve_partner(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        partner: &Partner,
        alias: AliasId,
        user: Result<McpttId, Rejection>,
    ) -> Result<(), Rejection> {
        require_service(partner, PartnerService::FunctionalAlias)?;
        let is_subscribe = request.message.method() == Method::Subscribe;
        if is_subscribe && request.message.number(Name::Expires)? == Some(0) {
            return cx.subscribe(request, None, Topic::AliasHolders(alias), presence::MEDIA_TYPE);
        }
        let user = user?;
        if cx.user(&user).is_some() || !may_hold(cx, &user, &alias) {
            return Err(Rejection::new(StatusCode::Forbidden, format!("{alias} does not list {user} of the partner")));
        }
        if is_subscribe {
            return cx.subscribe(request, None, Topic::RemoteHolder(alias, user), presence::MEDIA_TYPE);
        }
        let (removes, publish) = (is_removal(request)?, Publish::read(request)?);
        publish.accept(cx, None, &mut self.publications);
        if removes {
            self.retain(cx, &user, |held| *held != alias);
        } else {
            // The partner asks for a take-over only if its user has the right.
            self.activate(cx, &user, &alias, publish.document.is_some_and(|it| it.take_over).then_some(true));
        }
        self.save(cx, &user);
        Ok(())
    }

    /// The body of a NOTIFY to a partner about its user.
    pub fn remote_status(&self, cx: &Context<'_>, id: &AliasId, user: &McpttId) -> Body {
        let alias = cx.directory().aliases.get(id).filter(|alias| alias.take_over && alias.users.contains(user));
        let can_be_taken = alias.is_some_and(|alias| self.holders(id).count() >= alias.max_activations);
        let status = if self.is_held(user, id) { Some(ACTIVATED) } else { can_be_taken.then_some(TAKE_OVER_POSSIBLE) };
        presence::alias_users(id.as_str(), status.map(|status| (user.as_str(), status)), false)
    }

    /// After a reload, for the holders who have no client here.
    pub fn review_remote_holders(&mut self, cx: &mut Context<'_>) {
        let mut users =
            Vec::from_iter(self.by_user.keys().filter(|user| cx.clients().of_user(user).is_empty()).cloned());
        users.sort();
        for user in users {
            self.on_reconfigured(cx, &user);
        }
    }

    /// The holders in every system. For a partner's alias, the refusal asks to have them fetched.
    pub fn all_holders<'a>(
        &'a self,
        cx: &'a Context<'_>,
        alias: &'a AliasId,
    ) -> Result<impl Iterator<Item = &'a McpttId>, Rejection> {
        let Some(partner) = cx.directory().home_of(alias.as_str()) else {
            return Ok(Box::new(self.holders(alias)) as Box<dyn Iterator<Item = &McpttId>>);
        };
        require_service(partner, PartnerService::FunctionalAlias)?;
        let fetched = self.fetched.get(cx.now(), alias).ok_or_else(|| {
            let reason = format!("{} has not said who holds {alias}", partner.domain);
            Rejection::forbidden(Warning::NoCalledParty, reason).for_want_of_holders(alias)
        })?;
        // Of our own users we know better.
        Ok(Box::new(fetched.iter().filter(move |user| cx.is_foreign(user.as_str()) || self.is_held(user, alias))))
    }

    pub fn seek_holders(&mut self, cx: &mut Context<'_>, alias: &AliasId) {
        self.fetched.seek(cx, alias);
    }

    /// Once all that waited for them has been tried again.
    pub fn forget_holders(&mut self, now: Instant) {
        self.fetched.forget(now);
    }

    /// A partner takes our user to hold its alias. If they do not, a crash has kept that from it.
    pub fn correct_owner(&mut self, cx: &mut Context<'_>, user: &McpttId, alias: &AliasId) {
        let could_have =
            cx.user(user).is_some_and(|user| user.profiles.iter().any(|(_, it)| it.functional_aliases.contains(alias)));
        if could_have && cx.directory().home_of(alias.as_str()).is_some() && !self.remote.has(user, alias) {
            self.remote.set(cx, user, alias, Intent::Deactivate);
        }
    }

    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) {
        if let Some(((user, alias), verdict)) = self.remote.on_outcome(cx, label, outcome) {
            self.apply(cx, &user, &alias, verdict);
        }
    }

    /// Gives the alias whose holders have been fetched, if that is what has happened.
    pub fn on_watch(&mut self, cx: &mut Context<'_>, watch: WatchKey, event: &WatchEvent) -> Option<AliasId> {
        if let Some(((user, alias), verdict)) = self.remote.on_watch(cx, watch, event) {
            self.apply(cx, &user, &alias, verdict);
        }
        let alias = self.fetched.on_watch(cx, watch, event)?;
        for user in self.fetched.get(cx.now(), &alias).unwrap_or_default().to_vec() {
            self.correct_owner(cx, &user, &alias);
        }
        Some(alias)
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        for ((user, alias), verdict) in self.remote.handle_timeout(cx) {
            self.apply(cx, &user, &alias, verdict);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.remote.deadline()
    }

    fn apply(&mut self, cx: &mut Context<'_>, user: &McpttId, alias: &AliasId, verdict: Verdict) {
        let mut clients = cx.clients().of_user(user).iter().map(|key| cx.clients()[*key].as_sender(*key));
        let has_right = clients.any(|client| client.may(cx, Right::TakeOverFunctionalAlias, alias.as_str()));
        match verdict {
            Verdict::Held if may_hold(cx, user, alias) => self.grant(cx, user, alias),
            Verdict::Held => self.remote.set(cx, user, alias, Intent::Deactivate),
            Verdict::TakeOverPossible if has_right => self.offer_take_over(user, alias),
            Verdict::NotHeld if self.is_held(user, alias) => self.retain(cx, user, |held| held != alias),
            Verdict::TakeOverPossible | Verdict::NotHeld => {}
        }
        cx.touch(&Topic::Aliases(user.clone()), None);
        self.save(cx, user);
    }
}
