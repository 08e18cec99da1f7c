//! Binding an alias to groups, on which it then stands for its holder (TS 24.379 §9A.4).

use super::Aliases;
use crate::body::Field;
use crate::body::identity::{AliasId, GroupId};
use crate::directory::Right;
use crate::service::base::{Change, Context, Rejection, Request, Sender, Warning, require};
use crate::sip::Reply;

/// For each user. Any ID in a partner's domain may be a group, so membership alone sets no bound.
const MAX_BINDINGS: usize = 1000;

impl Aliases {
    /// Binds an alias to groups, or unbinds it. A refusal changes none of them.
    pub fn bind(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        sender: &Sender,
        is_member: impl Fn(&Context<'_>, &GroupId) -> bool,
    ) -> Result<(), Rejection> {
        require(sender, Right::BindFunctionalAlias, Warning::BindingNotAuthorised)?;
        request.require_feature_tags()?;
        let (user, info) = (&sender.user.id, request.info());
        let unclear = |reason: &str| Rejection::forbidden(Warning::NothingToBind, reason);
        let binds = info.flag(Field::Binding).ok_or_else(|| unclear("binding-ind is missing"))?;
        let alias = info.text(if binds { Field::BindingAlias } else { Field::UnbindingAlias }).and_then(AliasId::parse);
        let alias = alias.ok_or_else(|| unclear("no alias goes with binding-ind"))?;
        let entries = request.bodies.recipients()?.unwrap_or_default();
        let groups: Option<Vec<GroupId>> = entries.iter().map(|entry| GroupId::parse(entry)).collect();
        let groups = groups.filter(|groups| !groups.is_empty());
        let groups = groups.ok_or_else(|| unclear("the resource list is not one of groups"))?;

        let before = self.by_user.get(user).map(|roles| roles.bound.clone()).unwrap_or_default();
        let mut bound = before.clone();
        if binds {
            if !self.of_user(user).any(|active| *active == alias) {
                return Err(unclear(&format!("{} does not have {alias} active", sender.user)));
            }
            if let Some(group) = groups.iter().find(|group| !is_member(cx, group)) {
                return Err(unclear(&format!("{} is no member of {group}", sender.user)));
            }
        }
        for group in &groups {
            match (binds, before.get(group).map(|known| *known == alias)) {
                (true, Some(false)) => {
                    let reason = format!("{} has bound another alias to {group}", sender.user);
                    return Err(Rejection::forbidden(Warning::BoundToOtherAlias, reason));
                }
                (true, None) => drop(bound.insert(group.clone(), alias.clone())),
                (false, Some(true)) => drop(bound.remove(group)),
                (true, Some(true)) | (false, Some(false) | None) => {}
            }
        }
        if bound.len() > MAX_BINDINGS {
            return Err(unclear(&format!("{} would have more than {MAX_BINDINGS} bindings", sender.user)));
        }
        cx.reply(request.incoming.key, &Reply::ok());
        for group in groups.into_iter().filter(|group| before.get(group) != bound.get(group)) {
            cx.report(Change::AliasBound(user.clone(), group));
        }
        if let Some(roles) = self.by_user.get_mut(user) {
            roles.bound = bound;
            self.save(cx, user);
        }
        Ok(())
    }
}
