//! Where a call to a user would go now, if nobody answered it.

use super::Forwarding;
use super::policy::{Policy, Situation};
use super::settings::Job;
use crate::body::identity::{AliasId, McpttId};
use crate::directory::{Condition, Target, User};
use crate::service::aliases::Aliases;
use crate::service::base::{Context, Rejection};
use serde::Serialize;
use std::collections::BTreeMap;
use utoipa::ToSchema;

/// The forwarding that is in force for a user, whether they have set it or their profile has.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = ForwardingOutlook)]
pub(crate) struct Outlook {
    target: Option<McpttId>,
    target_alias: Option<AliasId>,
    /// Those that the profile permits, and whether each is enabled.
    conditions: BTreeMap<Condition, bool>,
    /// The way of a call that nobody answers.
    chain: Vec<Step>,
    end: End,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = ForwardingStep)]
pub(crate) struct Step {
    from: McpttId,
    condition: Condition,
    /// A user, or a functional alias whose holder is nobody or is not shown.
    to: String,
}

/// What becomes of such a call: the last user rings or is logged off, or else the last step is refused.
#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ForwardingEnd)]
enum End {
    Rings,
    LoggedOff,
    Loop,
    TooLong,
    NoHolder,
    /// It goes to a user of another organisation or system, of whom this administrator learns no more.
    Elsewhere,
    /// It follows the last user to the partner that they have migrated to.
    Migrated,
}

impl Forwarding {
    /// With a job, as it would be once that is done.
    pub fn outlook(
        &self,
        cx: &Context<'_>,
        aliases: &Aliases,
        user: &User,
        job: Option<&Job>,
        is_visible: impl Fn(&McpttId) -> bool,
    ) -> Result<Outlook, Rejection> {
        let settings = job.map_or_else(|| Ok(self.settings.of(&user.id)), |job| self.settings.changed(cx, job))?;
        let profile = cx.clients().deciding_profile(user).unwrap_or_default();
        let own = Policy { settings: Some(&settings), ..self.settings.policy(cx, &user.id, &profile) };
        let (mut chain, mut from) = (Vec::<Step>::new(), user.id.clone());
        let end = loop {
            if cx.migrated().partner_id(&from).is_some() {
                break End::Migrated;
            }
            let profile = cx.user(&from).and_then(|user| cx.clients().deciding_profile(&user)).unwrap_or_default();
            let policy = if chain.is_empty() { own } else { self.settings.policy(cx, &from, &profile) };
            let (decision, otherwise) = match cx.clients().of_user(&from) {
                [] => (policy.decide(Situation::LoggedOff), End::LoggedOff),
                _ => (policy.decide(Situation::LoggedOn).or_else(|| policy.decide(Situation::Silent)), End::Rings),
            };
            let Some((condition, destination)) = decision else { break otherwise };
            let has_had_call = |user: &McpttId| *user == from || chain.iter().any(|step| step.from == *user);
            let next = match aliases.resolve(cx, &destination.target, has_had_call) {
                Err(_) if cx.is_foreign(destination.target.as_str()) => Err(End::Elsewhere),
                Err(_) => Err(End::NoHolder),
                Ok(next) if has_had_call(&next) => Err(End::Loop),
                Ok(_) if chain.len() >= cx.settings().service.max_forwardings => Err(End::TooLong),
                Ok(next) if !is_visible(&next) || cx.is_foreign(next.as_str()) => Err(End::Elsewhere),
                Ok(next) => Ok(next),
            };
            let to = next.as_ref().map_or(destination.target.as_str(), McpttId::as_str).into();
            chain.push(Step { from, condition, to });
            match next {
                Ok(next) => from = next,
                Err(end) => break end,
            }
        };
        let target = own.destination().map(|destination| destination.target);
        let conditions =
            [Condition::Immediate, Condition::NoAnswer, Condition::UserNotAvailable, Condition::ManualInput];
        Ok(Outlook {
            target: target.as_ref().and_then(Target::user).cloned(),
            target_alias: target.as_ref().and_then(Target::alias).cloned(),
            conditions: conditions
                .into_iter()
                .filter(|it| own.permits(*it))
                .map(|it| (it, own.is_enabled(it)))
                .collect(),
            chain,
            end,
        })
    }
}
