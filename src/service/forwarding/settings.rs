//! Reading and changing forwarding settings (TS 23.379 §10.7.5.2.1, §10.7.5.2.5).
//!
//! TS 24.379 reserves the request types but has no procedure, so the elements are this project's.

use super::policy::{Destination, Policy, Settings};
use super::{MAX_NAME_LENGTH, refusal};
use crate::body::identity::{AliasId, McpttId};
use crate::body::{Field, McpttInfo, SettingsElement};
use crate::directory::{Condition, Profile, Right, Target, User};
use crate::service::audit::{ForwardingChoices, Subject};
use crate::service::base::{Asker, Context, Kind, Rejection, Request, Saved, Sender, Warning};
use crate::service::record::{Receipt, RestoreError};
use crate::sip::{Content, StatusCode};
use crate::support::Map;
use std::collections::VecDeque;
use std::sync::Arc;

const RESPONSE_TYPE: &str = "forward-private-call-settings-response";

/// How many requests about one user can wait for the store.
const MAX_WAITING: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct ForwardingSettings {
    by_owner: Map<McpttId, Settings>,
    /// The requests about each user, which are served one at a time. The first is being stored.
    queues: Map<McpttId, VecDeque<Job>>,
    writes: Map<Receipt, (McpttId, Settings)>,
}

/// A request to read or change one user's settings.
#[derive(Debug)]
pub(crate) struct Job {
    asker: Asker,
    /// Absent for an administrator.
    sender: Option<Sender>,
    owner: Arc<User>,
    id: Option<String>,
    target: Option<Target>,
    display_name: Option<String>,
    conditions: Vec<(Condition, bool)>,
}

impl ForwardingSettings {
    pub(super) fn policy<'a>(&'a self, cx: &'a Context<'_>, owner: &'a McpttId, profile: &'a Profile) -> Policy<'a> {
        Policy { cx, owner, profile, settings: self.by_owner.get(owner) }
    }

    /// The users who have made settings, in no order.
    pub fn owners(&self) -> impl Iterator<Item = &McpttId> {
        self.by_owner.keys()
    }

    pub fn describe(&self, owner: &McpttId) -> ForwardingChoices {
        self.of(owner).describe()
    }

    pub(super) fn of(&self, owner: &McpttId) -> Settings {
        self.by_owner.get(owner).cloned().unwrap_or_default()
    }

    pub fn request(&mut self, cx: &mut Context<'_>, request: &Request<'_>, sender: &Sender) -> Result<(), Rejection> {
        request.require_feature_tags()?;
        self.submit(cx, Job::read(cx, request, sender)?)
    }

    /// Unless it is refused at once, the asker is answered in its turn.
    pub fn submit(&mut self, cx: &mut Context<'_>, job: Job) -> Result<(), Rejection> {
        let owner = job.owner.id.clone();
        let queue = self.queues.entry(owner.clone()).or_default();
        if queue.len() == MAX_WAITING {
            return Err(Rejection::overloaded("too many changes to these settings wait for the store"));
        }
        queue.push_back(job);
        if queue.len() == 1 {
            self.work(cx, &owner);
        }
        Ok(())
    }

    pub fn on_written(&mut self, cx: &mut Context<'_>, receipt: Receipt, stored: bool) {
        let Some((owner, settings)) = self.writes.remove(&receipt) else { return };
        if stored {
            if let Some(job) = self.queues.get(&owner).and_then(VecDeque::front) {
                let by = job.sender.as_ref().map_or_else(|| cx.own_id(), |sender| sender.user.id.clone());
                let subject =
                    Subject::ForwardingSettings { user: owner.clone(), by: by.clone(), settings: settings.describe() };
                cx.audit_for([owner.as_str(), by.as_str()], subject);
            }
            cx.recent_mut().touch(&owner);
            self.by_owner.insert(owner.clone(), settings);
        }
        self.finish(cx, &owner, if stored { Ok(()) } else { Err(Rejection::not_stored()) });
        self.work(cx, &owner);
    }

    /// The settings of a user who has left the configuration are kept, in case they return.
    pub fn restore(&mut self, saved: &mut Saved) -> Result<(), RestoreError> {
        let records = saved.take::<Settings>(Kind::Forwarding)?.into_iter();
        self.by_owner.extend(records.filter_map(|(owner, settings)| Some((McpttId::parse(&owner)?, settings))));
        Ok(())
    }

    /// Serves the owner's requests until one must wait for the store.
    fn work(&mut self, cx: &mut Context<'_>, owner: &McpttId) {
        while let Some(job) = self.queues.get(owner).and_then(VecDeque::front) {
            match self.changed(cx, job) {
                Ok(settings) if settings != self.of(owner) => {
                    let receipt = cx.journal().commit(Kind::Forwarding, owner.as_str(), Some(&settings));
                    self.writes.insert(receipt, (owner.clone(), settings));
                    return;
                }
                outcome => self.finish(cx, owner, outcome.map(drop)),
            }
        }
        self.queues.remove(owner);
    }

    /// The settings as the request would leave them, if the owner's profile permits all of it.
    pub(super) fn changed(&self, cx: &Context<'_>, job: &Job) -> Result<Settings, Rejection> {
        let mut settings = self.of(&job.owner.id);
        let own = job.sender.as_ref().filter(|it| it.user.id == job.owner.id).map(|it| it.profile.clone());
        let profile = own.or_else(|| cx.clients().deciding_profile(&job.owner)).unwrap_or_default();
        let (policy, owner) = (self.policy(cx, &job.owner.id, &profile), &job.owner);
        if let Some((condition, _)) =
            job.conditions.iter().find(|(condition, enabled)| *enabled && !policy.permits(*condition))
        {
            return Err(refusal(format!("{owner}'s profile does not permit forwarding on {}", condition.as_str())));
        }
        settings.conditions.extend(job.conditions.iter().copied());
        let target = match (&job.target, &job.display_name) {
            (None, None) => return Ok(settings),
            (Some(target), _) => target.clone(),
            (None, Some(_)) => {
                policy.destination().ok_or_else(|| Rejection::malformed("a display name without a target"))?.target
            }
        };
        if !policy.permits_target(&target) {
            return Err(refusal(format!(
                "{owner}'s profile does not permit forwarding to {}, or there is no such target",
                target.as_str()
            )));
        }
        let kept_name = policy.destination().filter(|old| old.target == target).and_then(|old| old.display_name);
        let destination = Some(Destination { target, display_name: job.display_name.clone().or(kept_name) });
        let is_own = job.target.is_some() || settings.destination.is_some();
        (settings.destination, settings.named_default) = if is_own { (destination, None) } else { (None, destination) };
        Ok(settings)
    }

    /// Answers the owner's first request. A 200 can have no body (RFC 3428 §7), so the settings
    /// follow in a MESSAGE.
    fn finish(&mut self, cx: &mut Context<'_>, owner: &McpttId, outcome: Result<(), Rejection>) {
        let Some(job) = self.queues.get_mut(owner).and_then(VecDeque::pop_front) else { return };
        let is_done = outcome.is_ok();
        job.asker.answer(cx, job.sender.as_ref().map_or("", |sender| sender.user.id.as_str()), outcome);
        let Some(sender) = job.sender.filter(|_| is_done) else { return };
        let requester = &sender.user.id;
        let Settings { destination, named_default, conditions } = self.of(owner);
        let target = |is_alias: bool| {
            destination
                .as_ref()
                .filter(|to| to.target.alias().is_some() == is_alias)
                .map(|to| to.target.as_str().into())
        };
        let mut info = McpttInfo::new().with(Field::RequestUri, requester).with(Field::RequestType, RESPONSE_TYPE);
        info.forwarding_settings = Some(Box::new(SettingsElement {
            id: job.id,
            owner: (owner != requester).then(|| owner.to_string()),
            target_id: target(false),
            target_alias: target(true),
            target_display_name: destination.as_ref().or(named_default.as_ref()).and_then(|to| to.display_name.clone()),
            immediate: conditions.get(&Condition::Immediate).copied(),
            no_answer: conditions.get(&Condition::NoAnswer).copied(),
            manual_input: conditions.get(&Condition::ManualInput).copied(),
            user_not_available: conditions.get(&Condition::UserNotAvailable).copied(),
        }));
        if let Some(reach) = cx.reach(sender.client) {
            cx.message(&reach, Content::default().body(info.to_body()), None);
        }
    }
}

impl Job {
    pub fn of_administrator(asker: Asker, owner: Arc<User>, choices: ForwardingChoices) -> Result<Self, Rejection> {
        let target = match (choices.target, choices.target_alias) {
            (Some(_), Some(_)) => return Err(Rejection::malformed("two targets")),
            (user, alias) => user.map(Target::User).or(alias.map(Target::Alias)),
        };
        let conditions = choices.conditions.into_iter().collect();
        Ok(Self { asker, sender: None, owner, id: None, target, display_name: None, conditions })
    }

    fn read(cx: &Context<'_>, request: &Request<'_>, sender: &Sender) -> Result<Self, Rejection> {
        let element = request.info().forwarding_settings.as_deref().cloned().unwrap_or_default();
        let bad = |name: &str| Rejection::malformed(format_args!("bad {name}"));
        let target = match (&element.target_id, &element.target_alias) {
            (Some(_), Some(_)) => return Err(Rejection::malformed("two targets")),
            (Some(id), None) => Some(Target::User(McpttId::parse(id).ok_or_else(|| bad("target-mcptt-id"))?)),
            (None, Some(alias)) => {
                Some(Target::Alias(AliasId::parse(alias).ok_or_else(|| bad("target-functional-alias"))?))
            }
            (None, None) => None,
        };
        if [&element.id, &element.target_display_name].into_iter().flatten().any(|text| text.len() > MAX_NAME_LENGTH) {
            return Err(Rejection::malformed(format_args!(
                "an id or display name of more than {MAX_NAME_LENGTH} bytes"
            )));
        }
        let owner = element
            .owner
            .as_deref()
            .map_or(Some(sender.user.id.clone()), McpttId::parse)
            .ok_or_else(|| bad("owner"))?;
        if owner != sender.user.id {
            sender.require_over(
                cx,
                Right::ForwardingForOthers,
                [owner.as_str()],
                Warning::NotAllowedDueTo("user authorisation"),
            )?;
        }
        let flags = [
            (Condition::Immediate, element.immediate),
            (Condition::NoAnswer, element.no_answer),
            (Condition::ManualInput, element.manual_input),
            (Condition::UserNotAvailable, element.user_not_available),
        ];
        Ok(Self {
            asker: Asker::Request(request.incoming.key),
            sender: Some(sender.clone()),
            owner: cx
                .user(&owner)
                .ok_or_else(|| Rejection::new(StatusCode::NotFound, format!("there is no user {owner}")))?,
            id: element.id,
            target,
            display_name: element.target_display_name,
            conditions: flags.into_iter().filter_map(|(condition, enabled)| Some((condition, enabled?))).collect(),
        })
    }
}
