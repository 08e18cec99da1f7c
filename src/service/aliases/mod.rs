//! Functional aliases (TS 24.379 §9A): roles that users take on, and can be called by.
//!
//! An alias belongs to the system of its domain, which alone decides who holds it.

mod binding;
mod fetched;
mod partner;
mod remote;

pub(super) use fetched::PATIENCE;

use super::base::{
    Change, ClientKey, Context, Kind, Rejection, Request, Saved, Sender, Subscriber, Topic, UnixTime, Warning,
};
use super::presence::{Effect, Publish};
use crate::body::identity::{AliasId, ClientId, GroupId, McpttId};
use crate::body::presence::{self, ACTIVATED, ACTIVATING, TAKE_OVER_POSSIBLE};
use crate::body::{Field, McpttInfo};
use crate::directory::{PartnerService, Right, Target};
use crate::service::record::RestoreError;
use crate::sip::dialog::Publications;
use crate::sip::{Body, StatusCode};
use crate::support::{Map, Token};
use fetched::FetchedHolders;
use remote::{Intent, RemoteAliases};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub(super) const STATUS_REQUEST: &str = "functional-alias-status-determination";

#[derive(Debug, Default)]
pub(super) struct Aliases {
    by_user: Map<McpttId, Roles>,
    /// The holders of each alias, by the number of their activation. Of a partner's, only our own users.
    holders: Map<AliasId, BTreeMap<u64, McpttId>>,
    publications: Publications<ClientKey>,
    last_activation: u64,
    remote: RemoteAliases,
    fetched: FetchedHolders,
}

#[derive(Debug, Clone, Default)]
struct Roles {
    active: BTreeMap<AliasId, u64>,
    /// Those that the user asked for and could take from another.
    may_take_over: Vec<AliasId>,
    /// Which of the active ones stands for the user on a group.
    bound: BTreeMap<GroupId, AliasId>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    user: McpttId,
    active: BTreeMap<AliasId, u64>,
    publications: Vec<(ClientId, Token, UnixTime)>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    bound: BTreeMap<GroupId, AliasId>,
    /// Partners' aliases whose owner has yet to take a change, and whether the user wants each.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    unsettled: BTreeMap<AliasId, bool>,
}

impl Aliases {
    /// In the order of their activation.
    pub fn holders(&self, alias: &AliasId) -> impl Iterator<Item = &McpttId> + use<'_> {
        self.holders.get(alias).into_iter().flat_map(BTreeMap::values)
    }

    /// Those that have had a holder, in no order.
    pub fn in_use(&self) -> impl Iterator<Item = &AliasId> {
        self.holders.keys()
    }

    pub fn of_user(&self, user: &McpttId) -> impl Iterator<Item = &AliasId> + use<'_> {
        self.by_user.get(user).into_iter().flat_map(|roles| roles.active.keys())
    }

    /// The alias in a field of `info`, if the user has it active.
    pub fn claimed(&self, user: &McpttId, info: &McpttInfo, field: Field) -> Option<AliasId> {
        AliasId::parse(info.text(field)?).filter(|alias| self.is_held(user, alias))
    }

    pub fn is_held(&self, user: &McpttId, alias: &AliasId) -> bool {
        self.by_user.get(user).is_some_and(|roles| roles.active.contains_key(alias))
    }

    /// The alias that a user has `named` in a call on a group, while it is active, or else the one bound to that group.
    pub fn shown_on<'a>(&'a self, user: &McpttId, group: &GroupId, named: Option<&'a AliasId>) -> Option<&'a AliasId> {
        let roles = self.by_user.get(user)?;
        named.filter(|alias| roles.active.contains_key(*alias)).or_else(|| roles.bound.get(group))
    }

    /// The user that a target stands for. Of an alias it is the longest-serving holder not passed over.
    pub fn resolve(
        &self,
        cx: &Context<'_>,
        target: &Target,
        pass_over: impl Fn(&McpttId) -> bool,
    ) -> Result<McpttId, Rejection> {
        match target {
            Target::User(user) => Ok(user.clone()),
            Target::Alias(alias) => {
                self.all_holders(cx, alias)?.find(|holder| !pass_over(holder)).cloned().ok_or_else(|| {
                    Rejection::forbidden(
                        Warning::NoCalledParty,
                        format!("nobody who could take the call has {alias} active"),
                    )
                })
            }
        }
    }

    /// Whether a PUBLISH is for this procedure rather than for affiliation.
    pub fn is_addressed_by(&self, publish: &Publish<'_>) -> bool {
        publish
            .document
            .as_ref()
            .map_or_else(|| publish.tagged(&self.publications).is_some(), |document| document.about_aliases)
    }

    /// §9A.2.2.2.3. An alias that is refused shows only by its absence from the NOTIFY.
    pub fn publish(&mut self, cx: &mut Context<'_>, publish: &Publish<'_>) -> Result<(), Rejection> {
        let sender = publish.sender(cx, &self.publications)?;
        let user = &sender.user.id;
        if publish.request.served_user(&sender).as_ref() != Some(user) {
            return Err(Rejection::new(StatusCode::Forbidden, "users change only their own functional aliases"));
        }
        let listed = |text: &String| {
            AliasId::parse(text).filter(|alias| sender.profile.functional_aliases.contains(alias)).ok_or_else(|| {
                Rejection::forbidden(
                    Warning::AliasNotAuthorised,
                    format!("{}'s profile does not list the alias {text:?}", sender.user),
                )
            })
        };
        let wanted: Vec<AliasId> =
            publish.document.iter().flat_map(|document| &document.wanted).map(listed).collect::<Result<_, _>>()?;
        let effect = publish.effect(user, Some(sender.client), &self.publications)?;
        publish.accept(cx, Some(sender.client), &mut self.publications);
        if let Effect::Replace(list) = effect {
            let wanted = if list.is_empty() { &[] } else { &wanted[..] };
            self.retain(cx, user, |alias| wanted.contains(alias));
            let take_over = publish.document.as_ref().is_some_and(|document| document.take_over);
            for alias in wanted {
                let may_take = |target: &str| sender.may(cx, Right::TakeOverFunctionalAlias, target);
                let has_right = may_take(alias.as_str())
                    || self.holders(alias).next().is_some_and(|oldest| may_take(oldest.as_str()));
                if cx.directory().home_for(alias.as_str(), PartnerService::FunctionalAlias).is_none() {
                    self.activate(cx, user, alias, has_right.then_some(take_over));
                } else if !self.is_held(user, alias) {
                    self.remote.set(cx, user, alias, Intent::Activate { take_over: has_right && take_over });
                }
            }
            cx.touch(&Topic::Aliases(user.clone()), publish.id());
        }
        self.save(cx, user);
        Ok(())
    }

    /// §9A.2.2.2.4: the aliases of a user, or the holders of an alias.
    pub fn subscribe(cx: &mut Context<'_>, request: &Request<'_>, sender: &Sender) -> Result<(), Rejection> {
        let alias = request
            .info()
            .text(Field::RequestUri)
            .and_then(AliasId::parse)
            .filter(|alias| cx.directory().aliases.contains_key(alias));
        let topic = alias
            .map(Topic::AliasHolders)
            .or_else(|| Some(Topic::Aliases(cx.user(&request.served_user(sender)?)?.id.clone())));
        let topic = topic.ok_or_else(|| {
            Rejection::new(StatusCode::Forbidden, "mcptt-request-uri names no user or functional alias")
        })?;
        if topic != Topic::Aliases(sender.user.id.clone()) {
            let target = request.served_user(sender);
            sender.require_over(cx, Right::QueryFunctionalAlias, target.as_ref().map(McpttId::as_str), None)?;
        }
        cx.subscribe(request, Some(sender.client), topic, presence::MEDIA_TYPE)
    }

    /// The body of a NOTIFY about a user.
    pub fn status(&self, cx: &Context<'_>, user: &McpttId, to: &Subscriber, cause: Option<&str>) -> Body {
        let clients = cx.clients().of_user(user).iter().map(|key| &cx.clients()[*key].binding.id);
        let clients: Vec<&str> = clients
            .filter(|id| to.filter.client.as_ref().is_none_or(|only| only == *id))
            .map(ClientId::as_str)
            .collect();
        let possible = self
            .by_user
            .get(user)
            .into_iter()
            .flat_map(|roles| &roles.may_take_over)
            .map(|alias| (alias.as_str(), TAKE_OVER_POSSIBLE));
        let asked = self
            .remote
            .unsettled(user)
            .filter(|(_, is_wanted)| *is_wanted)
            .map(|(alias, _)| (alias.as_str(), ACTIVATING));
        let aliases: Vec<(&str, &str)> =
            self.of_user(user).map(|alias| (alias.as_str(), ACTIVATED)).chain(asked).chain(possible).collect();
        presence::aliases(user.as_str(), &clients, &aliases, cause)
    }

    /// The same about an alias.
    pub fn holders_status(&self, alias: &AliasId) -> Body {
        presence::alias_users(alias.as_str(), self.holders(alias).map(|user| (user.as_str(), ACTIVATED)), false)
    }

    /// After a log-off or a change of profile, a user keeps what some active profile still permits.
    pub fn review(&mut self, cx: &mut Context<'_>, user: &McpttId, departed: Option<ClientKey>) {
        let published = departed.filter(|client| self.publications.get(*client).is_some());
        if let Some(client) = published {
            self.publications.remove(client);
        }
        if self.by_user.contains_key(user) || published.is_some() || self.remote.unsettled(user).next().is_some() {
            let permitted = permitted(cx, user);
            self.retain(cx, user, |alias| permitted.contains(alias));
            self.save(cx, user);
        }
    }

    /// After a reload, an alias must also still exist and list the user.
    pub fn on_reconfigured(&mut self, cx: &mut Context<'_>, user: &McpttId) {
        let lost: Vec<AliasId> = self.of_user(user).filter(|id| !may_hold(cx, user, id)).cloned().collect();
        if !lost.is_empty() {
            self.retain(cx, user, |alias| !lost.contains(alias));
            self.save(cx, user);
        }
    }

    pub fn restore(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        for (_, Record { user, active, publications, mut bound, unsettled }) in saved.take(Kind::Alias)? {
            for (alias, activation) in active {
                let is_kept = may_hold(cx, &user, &alias);
                if cx.directory().home_of(alias.as_str()).is_some() {
                    self.remote.set(cx, &user, &alias, if is_kept { Intent::Keep } else { Intent::Deactivate });
                }
                if is_kept {
                    self.hold(&user, alias, activation);
                }
            }
            for (alias, is_wanted) in unsettled {
                let is_wanted = is_wanted && may_hold(cx, &user, &alias);
                self.remote.set(
                    cx,
                    &user,
                    &alias,
                    if is_wanted { Intent::Activate { take_over: false } } else { Intent::Deactivate },
                );
            }
            if let Some(roles) = self.by_user.get_mut(&user) {
                bound.retain(|_, alias| roles.active.contains_key(alias));
                roles.bound = bound;
            }
            for (id, tag, expires) in publications {
                if let Some(client) = cx.clients().find(&user, id.as_str()) {
                    self.publications.put(client, tag, cx.instant(expires));
                }
            }
            self.save(cx, &user);
        }
        Ok(())
    }

    /// Activates those that a user activated at a former server, where there is still room.
    pub fn merge(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        for (_, Record { user, active, .. }) in saved.take(Kind::Alias)? {
            for alias in active.keys() {
                if may_hold(cx, &user, alias) {
                    self.activate(cx, &user, alias, None);
                }
            }
            cx.touch(&Topic::Aliases(user.clone()), None);
            self.save(cx, &user);
        }
        Ok(())
    }

    /// §9A.2.2.3.3. `take_over` is absent if the user may not.
    fn activate(&mut self, cx: &mut Context<'_>, user: &McpttId, id: &AliasId, take_over: Option<bool>) {
        let Some(alias) = cx.directory().aliases.get(id).filter(|alias| alias.users.contains(user)) else {
            return;
        };
        if self.is_held(user, id) {
            return;
        }
        if self.holders.get(id).is_some_and(|holders| holders.len() >= alias.max_activations) {
            let entitled = alias.take_over && take_over.is_some();
            let Some(oldest) = self.holders(id).next().filter(|_| entitled).cloned() else { return };
            if take_over == Some(false) {
                return self.offer_take_over(user, id);
            }
            self.retain(cx, &oldest, |alias| alias != id);
            self.save(cx, &oldest);
        }
        self.grant(cx, user, id);
    }

    fn offer_take_over(&mut self, user: &McpttId, id: &AliasId) {
        let possible = &mut self.by_user.entry(user.clone()).or_default().may_take_over;
        if !possible.contains(id) {
            possible.push(id.clone());
        }
    }

    fn grant(&mut self, cx: &mut Context<'_>, user: &McpttId, id: &AliasId) {
        self.hold(user, id.clone(), self.last_activation + 1);
        cx.touch(&Topic::AliasHolders(id.clone()), None);
        cx.touch(&Topic::RemoteHolder(id.clone(), user.clone()), None);
        cx.report(Change::Aliases(user.clone()));
    }

    fn hold(&mut self, user: &McpttId, alias: AliasId, activation: u64) {
        self.last_activation = self.last_activation.max(activation);
        self.holders.entry(alias.clone()).or_default().insert(activation, user.clone());
        self.by_user.entry(user.clone()).or_default().active.insert(alias, activation);
    }

    /// Deactivates the user's other aliases, ends their bindings, and withdraws any offer of a take-over.
    fn retain(&mut self, cx: &mut Context<'_>, user: &McpttId, keep: impl Fn(&AliasId) -> bool) {
        self.remote.retain(cx, user, &keep);
        let Some(mut roles) = self.by_user.remove(user) else { return };
        let mut changed = !std::mem::take(&mut roles.may_take_over).is_empty();
        for (alias, activation) in roles.active.extract_if(.., |alias, _| !keep(alias)) {
            if let Some(holders) = self.holders.get_mut(&alias) {
                holders.remove(&activation);
            }
            cx.touch(&Topic::RemoteHolder(alias.clone(), user.clone()), None);
            cx.touch(&Topic::AliasHolders(alias), None);
            changed = true;
        }
        for (group, _) in roles.bound.extract_if(.., |_, alias| !keep(alias)) {
            cx.report(Change::AliasBound(user.clone(), group));
        }
        if changed {
            cx.touch(&Topic::Aliases(user.clone()), None);
            cx.report(Change::Aliases(user.clone()));
        }
        if !roles.active.is_empty() {
            self.by_user.insert(user.clone(), roles);
        }
    }

    fn save(&self, cx: &mut Context<'_>, user: &McpttId) {
        let publication = |key: &ClientKey| {
            self.publications
                .get(*key)
                .map(|(tag, expires)| (cx.clients()[*key].binding.id.clone(), tag, cx.unix_time(expires)))
        };
        let record = Record {
            user: user.clone(),
            active: self.by_user.get(user).map(|roles| roles.active.clone()).unwrap_or_default(),
            publications: cx.clients().of_user(user).iter().filter_map(publication).collect(),
            bound: self.by_user.get(user).map(|roles| roles.bound.clone()).unwrap_or_default(),
            unsettled: self.remote.unsettled(user).map(|(alias, is_wanted)| (alias.clone(), is_wanted)).collect(),
        };
        if record.active.is_empty() && record.publications.is_empty() && record.unsettled.is_empty() {
            cx.journal().delete(Kind::Alias, user.as_str());
        } else {
            cx.journal().put(Kind::Alias, user.as_str(), &record);
        }
    }
}

/// The aliases that the active profiles of a user's clients list.
fn permitted(cx: &Context<'_>, user: &McpttId) -> Vec<AliasId> {
    cx.clients().of_user(user).iter().flat_map(|key| &cx.clients()[*key].profile.functional_aliases).cloned().collect()
}

/// The alias must list the user, and their profile the alias. A partner answers for whichever is its own.
fn may_hold(cx: &Context<'_>, user: &McpttId, id: &AliasId) -> bool {
    let directory = cx.directory();
    let by_partner = |id: &str| directory.home_of(id).map(|partner| partner.allows(PartnerService::FunctionalAlias));
    by_partner(id.as_str()).unwrap_or_else(|| directory.aliases.get(id).is_some_and(|alias| alias.users.contains(user)))
        && by_partner(user.as_str()).unwrap_or_else(|| permitted(cx, user).contains(id))
}
