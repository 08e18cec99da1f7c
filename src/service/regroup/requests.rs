//! The checks on a request to form or cancel a regroup, from a client (TS 24.379 §16.2.2.2,
//! §16.2.2.3) or from a partner (§16.2.2.4, §16.2.4). A refusal changes nothing.

use super::definition::group_id;
use super::{MAX_WAITING, Members, Regroup, Regroups, State, in_emergency, no_such_regroup};
use crate::body::identity::{GroupId, McpttId, domain};
use crate::body::{Field, RegroupAction, RegroupDocument};
use crate::directory::{Partner, PartnerService, Right};
use crate::service::base::{Asker, Context, Rejection, Request, Sender, Warning, require, require_service};
use crate::sip::{Reply, StatusCode};
use crate::support::Token;

impl Regroups {
    pub fn request(
        &mut self,
        cx: &mut Context<'_>,
        has_emergency: impl Fn(&GroupId) -> bool,
        request: &Request<'_>,
        sender: &Sender,
    ) -> Result<(), Rejection> {
        let (document, requester) = (read(request)?, (request.incoming.key, sender.user.id.clone()));
        if document.action == RegroupAction::Create {
            let regroup = Regroup::requested(&document, &sender.user.id)?;
            // A preconfigured group of no organisation is for all to use.
            let lender = Some(regroup.preconfigured.as_str()).filter(|id| cx.directory().organisation_of(id).is_some());
            sender.require_over(cx, Right::Regroup, regroup.parts().chain(lender), Warning::RegroupNotAuthorised)?;
            return self.create(cx, regroup, Asker::Request(requester.0));
        }
        let id = group_id(&document.regroup, "mcptt-regroup-uri")?;
        require(sender, Right::Regroup, Warning::RegroupRemovalNotAuthorised)?;
        if let Some(owner) = &self.get(&id).ok_or_else(|| no_such_regroup(&id))?.owner {
            return Err(Rejection::forbidden(Warning::RegroupRemovalNotAuthorised, format!("{id} belongs to {owner}")));
        }
        if !self.is_under(cx, sender, &id) {
            return Err(Rejection::lacks(sender, Right::Regroup, Some(Warning::RegroupRemovalNotAuthorised)));
        }
        if self.documented.contains(&id) {
            return Err(Rejection::forbidden(
                Warning::RegroupRemovalNotAuthorised,
                format!("{id} ends with its document"),
            ));
        }
        if has_emergency(&id) {
            return Err(in_emergency(&id));
        }
        self.cancel(cx, &id, requester)
    }

    /// Whether the sender has the right to regroup, and it reaches a regroup's creator or all that it is made of.
    pub fn is_under(&self, cx: &Context<'_>, sender: &Sender, id: &GroupId) -> bool {
        let may = |target: &str| sender.may(cx, Right::Regroup, target);
        self.get(id).is_some_and(|regroup| may(regroup.creator.as_str()) || regroup.parts().all(may))
    }

    /// For one of ours, whose creator has the right. Unless it is refused at once, the asker is answered later.
    pub fn create(&mut self, cx: &mut Context<'_>, mut regroup: Regroup, asker: Asker) -> Result<(), Rejection> {
        if cx.directory().groups.get(&regroup.preconfigured).is_none_or(|group| !group.constituents.is_empty()) {
            return Err(no_such_group(&regroup.preconfigured));
        }
        self.admit(cx, &mut regroup)?;
        regroup.instance = Some(cx.token());
        self.form(cx, regroup, asker);
        Ok(())
    }

    /// A partner may repeat itself and its requests may be reordered, so each is idempotent.
    pub fn request_of_partner(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        partner: &Partner,
    ) -> Result<(), Rejection> {
        let mut document = read(request)?;
        let named = request.info().text(Field::CallingUserId).unwrap_or(partner.psi.as_str());
        let user = McpttId::parse(named)
            .filter(|user| named == partner.psi.as_str() || domain(user.as_str()) == &*partner.domain);
        let user = user.ok_or_else(|| {
            Rejection::new(StatusCode::Forbidden, format!("mcptt-calling-user-id is no user of {}", partner.domain))
        })?;
        let (id, key) = (group_id(&document.regroup, "mcptt-regroup-uri")?, request.incoming.key);
        let instance = request.info().text(Field::RegroupInstance).and_then(Token::parse);
        let known = self.entries.get_mut(&id);
        let is_theirs = known.as_ref().is_none_or(|entry| entry.regroup.owner.as_ref() == Some(&partner.domain));
        let same = known.filter(|entry| is_theirs && entry.regroup.instance == instance).map(|entry| &mut entry.state);
        match (document.action, same) {
            (RegroupAction::Remove, _) if !is_theirs => {
                return Err(Rejection::new(StatusCode::Forbidden, format!("{} does not own {id}", partner.domain)));
            }
            (RegroupAction::Remove, Some(State::Forming(_))) => {
                return Err(Rejection::overloaded("the regroup is still being stored"));
            }
            // A copy of the creation may come yet, even after a crash, so the answer waits until its end is on disk.
            (RegroupAction::Remove, Some(_)) => {
                self.cancelled.remember(cx, &id, instance, None);
                return self.cancel(cx, &id, (key, user));
            }
            (RegroupAction::Remove, None) if instance.is_some() => {
                self.cancelled.remember(cx, &id, instance, None);
                self.early_removals.insert(self.cancelled.commit(cx, &id), (key, user));
                return Ok(());
            }
            (RegroupAction::Remove, None) => {}
            (RegroupAction::Create, Some(State::Live)) => {}
            (RegroupAction::Create, Some(State::Forming(formation))) if formation.requests.len() < MAX_WAITING => {
                formation.requests.push(Asker::Request(key));
                return Ok(());
            }
            (RegroupAction::Create, _) if instance.is_some_and(|instance| self.cancelled.has_ended(&id, instance)) => {
                return Err(in_use(&id, "has already ended"));
            }
            (RegroupAction::Create, _) => {
                // We know our own users' affiliations, so a list of them beside the groups adds nothing.
                document.users.take_if(|_| document.groups.is_some());
                let mut regroup =
                    Regroup { owner: Some(partner.domain.clone()), instance, ..Regroup::requested(&document, &user)? };
                self.admit(cx, &mut regroup)?;
                self.form(cx, regroup, Asker::Request(key));
                return Ok(());
            }
        }
        cx.reply(key, &Reply::ok());
        Ok(())
    }

    /// §16.2.3.1, §16.2.4.1 and their twins in §16.3. Users whom we cannot reach are dropped.
    fn admit(&self, cx: &Context<'_>, regroup: &mut Regroup) -> Result<(), Rejection> {
        let (directory, id) = (cx.directory(), &regroup.id);
        if self.entries.contains_key(id) || directory.defines(id.as_str()) {
            return Err(in_use(id, "is already in use"));
        }
        if directory.home_of(id.as_str()).is_some_and(|home| Some(&home.domain) != regroup.owner.as_ref())
            || (regroup.owner.is_some() && is_in_our_domain(cx, id.as_str()))
        {
            return Err(in_use(id, "is in the domain of another system"));
        }
        match regroup.owner.as_ref().and_then(|owner| directory.partner(owner)) {
            Some(owner) => require_service(owner, PartnerService::Regroup)?,
            None => {
                let listed =
                    regroup.constituents().iter().map(GroupId::as_str).chain(regroup.users().map(McpttId::as_str));
                cx.require_service(listed, PartnerService::Regroup)?;
            }
        }
        self.admit_members(cx, regroup)
    }

    pub(super) fn admit_members(&self, cx: &Context<'_>, regroup: &mut Regroup) -> Result<(), Rejection> {
        let (directory, limits, id) = (cx.directory(), &cx.settings().limits, &regroup.id);
        // A partner's regroup may hold groups of systems that we know nothing of.
        let is_foreign = |id: &str| match regroup.owner {
            None => directory.home_of(id).is_some(),
            Some(_) => !directory.defines(id) && !is_in_our_domain(cx, id),
        };
        let exists = |group: &&GroupId| {
            directory.groups.contains_key(*group)
                || self.entries.contains_key(*group)
                || (*group != id && is_foreign(group.as_str()))
        };
        if let Some(group) = regroup.constituents().iter().find(|group| !exists(group)) {
            return Err(no_such_group(group));
        }
        let is_taken = |group: &&GroupId| {
            self.by_constituent.contains_key(*group)
                || self.entries.contains_key(*group)
                || directory.groups.get(*group).is_some_and(|group| !group.constituents.is_empty())
                || match directory.joined_into.get(*group) {
                    Some(joint) => joint != id,
                    None => directory.groups.get(*group).is_some_and(|group| group.regrouped),
                }
        };
        if let Some(group) =
            regroup.constituents().iter().filter(is_taken).min_by_key(|group| is_foreign(group.as_str()))
        {
            // For a partner's group, this is the answer that asking the partner would lead to.
            let status = if regroup.owner.is_none() && is_foreign(group.as_str()) {
                StatusCode::TemporarilyUnavailable
            } else {
                StatusCode::Forbidden
            };
            return Err(Rejection::warned(status, Warning::GroupRegrouped, format!("{group} is already regrouped")));
        }
        let is_ours = regroup.owner.is_none();
        if let Members::Users(users) = &mut regroup.members {
            users.retain(|user| {
                directory.users.contains_key(user) || (is_ours && directory.home_of(user.as_str()).is_some())
            });
            if users.is_empty() {
                return Err(Rejection::new(StatusCode::TemporarilyUnavailable, "none of the listed users is known"));
            }
        }
        if self.entries.len().max(self.delegations.len()) >= limits.regroups {
            return Err(Rejection::at_limit("regroups"));
        }
        if self.by_creator.get(&regroup.creator).len() >= limits.regroups_per_user {
            return Err(Rejection::at_limit("regroups_per_user"));
        }
        Ok(())
    }
}

fn is_in_our_domain(cx: &Context<'_>, id: &str) -> bool {
    cx.settings().psi.iter().any(|psi| domain(psi.as_str()) == domain(id))
}

fn read(request: &Request<'_>) -> Result<RegroupDocument, Rejection> {
    request.require_feature_tags()?;
    let document = request
        .bodies
        .document(RegroupDocument::MEDIA_TYPE)?
        .ok_or_else(|| Rejection::malformed("no regroup document"))?;
    Ok(RegroupDocument::read(&document)?)
}

fn no_such_group(group: &GroupId) -> Rejection {
    Rejection::warned(
        StatusCode::TemporarilyUnavailable,
        Warning::NoSuchGroupIdentity,
        format!("there is no group {group}"),
    )
}

fn in_use(id: &GroupId, why: &str) -> Rejection {
    Rejection::forbidden(Warning::RegroupIdInUse, format!("{id} {why}"))
}
