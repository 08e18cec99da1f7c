//! What is in force for a user: their own settings over the defaults of their profile
//! (TS 23.379 §10.7.5.1).

use crate::body::identity::{McpttId, domain};
use crate::directory::{Condition, PartnerService, Profile, Right, Target};
use crate::service::audit::ForwardingChoices;
use crate::service::base::Context;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// What a user has set. Whatever is absent follows the profile.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Settings {
    pub destination: Option<Destination>,
    /// The profile's default target, if the user has only given it a name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub named_default: Option<Destination>,
    pub conditions: BTreeMap<Condition, bool>,
}

impl Settings {
    /// As the HTTP API and the audit trail show them.
    pub fn describe(&self) -> ForwardingChoices {
        let target = self.destination.as_ref().map(|to| &to.target);
        ForwardingChoices {
            target: target.and_then(Target::user).cloned(),
            target_alias: target.and_then(Target::alias).cloned(),
            conditions: self.conditions.clone(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Destination {
    pub target: Target,
    pub display_name: Option<String>,
}

/// Permission is judged whenever it is needed, for the profile may have changed since a setting was made.
#[derive(Debug, Clone, Copy)]
pub(super) struct Policy<'a> {
    pub cx: &'a Context<'a>,
    pub owner: &'a McpttId,
    pub profile: &'a Profile,
    pub settings: Option<&'a Settings>,
}

/// How things stand with a callee.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Situation {
    LoggedOn,
    LoggedOff,
    /// Invited, but unreachable or not answering.
    Silent,
}

impl Policy<'_> {
    /// Why and where a call is forwarded, if it is.
    pub fn decide(&self, situation: Situation) -> Option<(Condition, Destination)> {
        let conditions: &[Condition] = match situation {
            Situation::LoggedOn => &[Condition::Immediate],
            Situation::LoggedOff => &[Condition::Immediate, Condition::UserNotAvailable, Condition::NoAnswer],
            Situation::Silent => &[Condition::NoAnswer],
        };
        let condition = conditions.iter().copied().find(|condition| self.is_enabled(*condition))?;
        Some((condition, self.destination().filter(|destination| self.permits_target(&destination.target))?))
    }

    pub fn permits(&self, condition: Condition) -> bool {
        self.is_listed(condition) || self.has_manual_right(condition)
    }

    pub fn is_enabled(&self, condition: Condition) -> bool {
        let by_default = (self.is_listed(condition) && self.profile.forwarding.on) || self.has_manual_right(condition);
        self.permits(condition)
            && self.settings.and_then(|settings| settings.conditions.get(&condition).copied()).unwrap_or(by_default)
    }

    pub fn permits_target(&self, target: &Target) -> bool {
        self.is_possible(target) && self.profile.forwarding.permits_target(target)
    }

    pub fn permits_manual_target(&self, target: &Target) -> bool {
        self.permits_target(target) || (self.is_possible(target) && self.has_manual_right(Condition::ManualInput))
    }

    /// The one target of all conditions.
    pub fn destination(&self) -> Option<Destination> {
        let default = || {
            let target = self.profile.forwarding.target.clone()?;
            let named = self.settings.and_then(|settings| settings.named_default.clone());
            named.filter(|named| named.target == target).or(Some(Destination { target, display_name: None }))
        };
        self.settings.and_then(|settings| settings.destination.clone()).or_else(default)
    }

    /// One in another system is taken on trust, for a partner may reach systems that we cannot.
    pub fn exists(&self, target: &Target) -> bool {
        let directory = self.cx.directory();
        let is_elsewhere = self.cx.is_foreign(target.as_str())
            && domain(target.as_str()) != domain(self.owner.as_str())
            && directory.partners.iter().any(|partner| partner.allows(PartnerService::Forwarding));
        match target {
            Target::User(user) => is_elsewhere || directory.users.contains_key(user),
            Target::Alias(alias) => is_elsewhere || directory.aliases.contains_key(alias),
        }
    }

    fn is_possible(&self, target: &Target) -> bool {
        self.exists(target) && target.as_str() != self.owner.as_str()
    }

    fn is_listed(&self, condition: Condition) -> bool {
        self.profile.allows(Right::CallForwarding) && self.profile.forwarding.conditions.contains(&condition)
    }

    /// This right alone permits manual input, to anyone, and enables it by default.
    fn has_manual_right(&self, condition: Condition) -> bool {
        condition == Condition::ManualInput && self.profile.allows(Right::ForwardByManualInput)
    }
}
