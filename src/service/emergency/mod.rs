//! The emergency and imminent peril states of our groups, and alerts (TS 24.379 §6.3.3.1, §12.1).
//!
//! They outlast any call. A change becomes an [`Announcement`], which [`super::group_call`]
//! delivers: it knows who can be told within the call and who needs a MESSAGE.

mod alerts;
mod copies;
mod merge;
mod message;
mod rights;

pub(super) use alerts::{Alert, urgent_notice};
pub(super) use message::PriorityMessage;
pub(super) use rights::AuthorisedClaim;

use super::actor::{Actor, Speaker};
use super::base::{Context, Kind, Member, Saved, Topic, UnixTime};
use super::call::{Claim, Priority};
use super::groups::Groups;
use crate::body::identity::{GroupId, McpttId};
use crate::body::location::Position;
use crate::body::{Field, McpttInfo};
use crate::service::audit::{Moment, Subject};
use crate::service::record::RestoreError;
use crate::sip::Body;
use crate::sip::dialog::SessionKey;
use crate::support::{Alarm, Map, Timers};
use alerts::Alerts;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

const MAX_INITIATORS: usize = 1000;

#[derive(Debug, Default)]
pub(super) struct Emergencies {
    states: Map<GroupId, (GroupState, Alarm)>,
    alerts: Alerts,
    timers: Timers<GroupId>,
    announcements: VecDeque<Announcement>,
}

/// An emergency replaces imminent peril, so a group has at most one.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct GroupState {
    pub group: GroupId,
    pub priority: Priority,
    /// Never empty; the first raised it.
    pub initiators: Vec<Speaker>,
    /// TNG2
    expires: Option<UnixTime>,
    #[serde(default)]
    pub since: Option<Moment>,
    /// Where those initiators were who said.
    #[serde(default)]
    pub positions: BTreeMap<McpttId, Position>,
    /// Whether the group is a partner's, which alone can change this.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_copy: bool,
}

/// The priority of a group's call, and what those in it are told of that.
#[derive(Debug, Clone, Default)]
pub(super) struct PriorityState {
    pub priority: Priority,
    /// The indications, and who is behind them.
    pub info: McpttInfo,
    pub location: Option<Body>,
}

#[derive(Debug)]
pub(super) struct Announcement {
    pub group: GroupId,
    pub state: PriorityState,
    /// Whether the priority has changed. Anything else is told by MESSAGE alone.
    pub changes_priority: bool,
    /// Who caused it, and needs no telling; and the leg that they did it on.
    pub by: Option<Member>,
    pub leg: Option<SessionKey>,
}

impl Emergencies {
    pub fn priority(&self, group: &GroupId) -> Priority {
        self.states.get(group).map_or(Priority::Normal, |(state, _)| state.priority)
    }

    /// Of a group of ours.
    pub fn has_emergency(&self, group: &GroupId) -> bool {
        self.states.get(group).is_some_and(|(state, _)| state.priority == Priority::Emergency && !state.is_copy)
    }

    /// The priority that a user has on a group: its state's, if they are an initiator of that.
    pub fn rank(&self, group: &GroupId, user: &McpttId) -> Priority {
        let state =
            self.states.get(group).filter(|(state, _)| state.initiators.iter().any(|initiator| initiator.id == *user));
        state.map_or(Priority::Normal, |(state, _)| state.priority)
    }

    /// The `groupStatus` of a group that is not normal, and who caused it.
    pub fn status(&self, group: &GroupId) -> Option<(&'static str, &str)> {
        let (state, _) = self.states.get(group)?;
        Some((
            if state.priority == Priority::Emergency { "emergency" } else { "in-peril" },
            state.initiators.first()?.id.as_str(),
        ))
    }

    /// Of the groups that are not normal, in no order.
    pub fn all(&self) -> impl Iterator<Item = &GroupState> {
        self.states.values().map(|(state, _)| state)
    }

    pub fn all_alerts(&self) -> impl Iterator<Item = &Alert> {
        self.alerts.all()
    }

    /// Ends a group's emergency or imminent peril. Its alerts stay.
    pub fn cancel(&mut self, cx: &mut Context<'_>, group: &GroupId, actor: &Actor) {
        let claim = if self.has_emergency(group) {
            Claim::CancelEmergency { alert: false }
        } else {
            Claim::CancelImminentPeril
        };
        let alerter = actor.id().clone();
        self.apply(cx, group, actor, None, AuthorisedClaim { claim, alert_withheld: false, location: None, alerter });
    }

    /// What a new call on the group starts with.
    pub fn state(&self, group: &GroupId) -> PriorityState {
        let Some((priority, first)) =
            self.states.get(group).and_then(|(state, _)| Some((state.priority, state.initiators.first()?)))
        else {
            return PriorityState::default();
        };
        let alert = priority == Priority::Emergency && self.alerts.has(group, &first.id);
        let claim = if priority == Priority::Emergency { Claim::Emergency { alert } } else { Claim::ImminentPeril };
        PriorityState {
            priority,
            info: first.introduce(claim.to_info()),
            location: self.alerts.location(group, &first.id).filter(|_| alert),
        }
    }

    /// Carries out a claim on one of our groups. Gives what the requester must be told after the
    /// 200, if a part of it was not granted (§6.3.3.1.18).
    pub fn apply(
        &mut self,
        cx: &mut Context<'_>,
        group: &GroupId,
        actor: &Actor,
        leg: Option<SessionKey>,
        authorised: AuthorisedClaim,
    ) -> Option<McpttInfo> {
        let (before, mut correction) = (self.priority(group), authorised.correction());
        let mut info = authorised.claim.to_info();
        match authorised.claim {
            Claim::None => return correction,
            Claim::Alert => {
                self.ensure_alert(cx, group, actor, authorised.location);
                return None;
            }
            Claim::ImminentPeril if before == Priority::Emergency => {
                return Some(McpttInfo::new().with(Field::Emergency, true).with(Field::ImminentPeril, false));
            }
            // A client repeats its indication with each refresh.
            Claim::Emergency { .. } | Claim::ImminentPeril
                if self.rank(group, actor.id()) == authorised.claim.priority() =>
            {
                if authorised.claim == (Claim::Emergency { alert: true }) {
                    self.ensure_alert(cx, group, actor, authorised.location);
                }
                return correction;
            }
            Claim::Emergency { .. } | Claim::ImminentPeril => {
                if info.is_set(Field::Alert) {
                    self.alerts.raise(cx, group, &actor.speaker, authorised.location.as_ref());
                }
                if before == Priority::ImminentPeril && authorised.claim.priority() == Priority::Emergency {
                    info = info.with(Field::ImminentPeril, false);
                }
                self.raise(cx, group, authorised.claim.priority(), &actor.speaker, authorised.location.as_ref(), false);
            }
            Claim::CancelEmergency { alert } => {
                let ended = alert && self.alerts.cancel(cx, group, &authorised.alerter, actor.id());
                info = Claim::CancelEmergency { alert: ended }.to_info();
                info = info.with_optional(
                    Field::OriginatedBy,
                    Some(&authorised.alerter).filter(|alerter| ended && *alerter != actor.id()),
                );
                correction = (authorised.alert_withheld && self.alerts.has(group, &authorised.alerter))
                    .then(|| McpttInfo::new().with(Field::Alert, true));
                self.end(cx, group);
            }
            Claim::CancelImminentPeril => self.end(cx, group),
        }
        let state = PriorityState {
            priority: self.priority(group),
            info: actor.speaker.introduce(info),
            location: authorised.location,
        };
        audit(cx, group, state.priority, Some(actor.id()));
        let changes_priority = state.priority != before;
        self.announcements.push_back(Announcement {
            group: group.clone(),
            state,
            changes_priority,
            by: Some(actor.member()),
            leg,
        });
        correction
    }

    /// For an alert that comes with a call, and that the client repeats with each refresh.
    pub fn ensure_alert(&mut self, cx: &mut Context<'_>, group: &GroupId, actor: &Actor, location: Option<Body>) {
        if !self.alerts.has(group, actor.id()) {
            self.raise_alert(cx, group, actor, location);
        }
    }

    /// A newcomer is told of the alerts. Across systems it is told of the state too, unless a call will do that.
    pub fn on_joined(&self, cx: &mut Context<'_>, groups: Groups<'_>, member: &Member, id: &GroupId, has_call: bool) {
        let Some(group) = self.has_any(id).then(|| groups.find(cx, id)).flatten() else { return };
        // The owner of a group tells each user who affiliates, but does not learn who affiliates to a constituent.
        let clients = member.user(cx).map_or(&[][..], |user| cx.clients().of_user(user));
        let affiliated = clients.iter().filter(|client| groups.affiliations.of_client(**client).contains(id));
        if group.owner.is_some() && affiliated.count() == 1 {
            return;
        }
        self.alerts.tell(cx, id, member);
        let crosses = group.owner.is_some() || member.client().is_none();
        if let Some((state, _)) = self.states.get(id).filter(|_| crosses && !has_call)
            && let Some(first) = state.initiators.first()
        {
            let indication =
                if state.priority == Priority::Emergency { Field::Emergency } else { Field::ImminentPeril };
            let info = first.introduce(McpttInfo::new().with(indication, true).with(Field::CallingGroupId, id));
            cx.announce(vec![member.clone()], urgent_notice(info, None));
        }
    }

    /// Whether a group has a state or an alert.
    pub fn has_any(&self, group: &GroupId) -> bool {
        self.states.contains_key(group) || self.alerts.has_any(group)
    }

    pub fn on_regroup_ended(&mut self, cx: &mut Context<'_>, group: &GroupId) {
        self.end(cx, group);
        self.alerts.clear(cx, group);
    }

    /// After a reload, a group that is gone takes its state and its alerts with it.
    pub fn review(&mut self, cx: &mut Context<'_>, groups: Groups<'_>) {
        let is_gone = |group: &&GroupId| !groups.concerns_us(cx, group);
        let mut gone: Vec<GroupId> = self.states.keys().chain(self.alerts.groups()).filter(is_gone).cloned().collect();
        gone.sort();
        for group in gone.iter() {
            self.on_regroup_ended(cx, group);
        }
    }

    pub fn poll_announcement(&mut self) -> Option<Announcement> {
        self.announcements.pop_front()
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        while let Some(group) = self.timers.pop_due(cx.now()) {
            let initiator = self.states.get(&group).and_then(|(state, _)| state.initiators.first());
            let info = Claim::CancelEmergency { alert: false }
                .to_info()
                .with_optional(Field::CallingUserId, initiator.map(|initiator| &initiator.id));
            self.end(cx, &group);
            audit(cx, &group, Priority::Normal, None);
            let state = PriorityState { priority: Priority::Normal, info, location: None };
            self.announcements.push_back(Announcement { group, state, changes_priority: true, by: None, leg: None });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn restore(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        for (_, state) in saved.take::<GroupState>(Kind::Emergency)? {
            let mut alarm = Alarm::default();
            self.timers.set(state.group.clone(), &mut alarm, state.expires.map(|expires| cx.instant(expires)));
            self.states.insert(state.group.clone(), (state, alarm));
        }
        self.alerts.restore(saved)
    }

    fn raise(
        &mut self,
        cx: &mut Context<'_>,
        group: &GroupId,
        priority: Priority,
        initiator: &Speaker,
        location: Option<&Body>,
        is_copy: bool,
    ) {
        tracing::warn!(group = group.as_str(), user = initiator.id.as_str(), "{priority}");
        if self.priority(group) != priority {
            let mut alarm = self.states.remove(group).map(|(_, alarm)| alarm).unwrap_or_default();
            let limit = cx.settings().service.group_emergency_time_limit.filter(|_| priority == Priority::Emergency);
            let expires = limit.filter(|_| !is_copy).map(|limit| cx.now() + limit);
            self.timers.set(group.clone(), &mut alarm, expires);
            let state = GroupState {
                group: group.clone(),
                priority,
                initiators: Vec::new(),
                expires: expires.map(|at| cx.unix_time(at)),
                since: Some(cx.moment()),
                positions: BTreeMap::new(),
                is_copy,
            };
            self.states.insert(group.clone(), (state, alarm));
        }
        let Some((state, _)) = self.states.get_mut(group) else { return };
        if state.initiators.len() < MAX_INITIATORS {
            state.initiators.push(initiator.clone());
            state
                .positions
                .extend(location.and_then(|it| Some((initiator.id.clone(), Position::of_report(&it.bytes)?))));
        }
        cx.journal().put(Kind::Emergency, group.as_str(), state);
        cx.touch(&Topic::Group(group.clone()), None);
    }

    fn end(&mut self, cx: &mut Context<'_>, group: &GroupId) {
        if let Some((state, mut alarm)) = self.states.remove(group) {
            tracing::info!(group = group.as_str(), "{} ended", state.priority);
            self.timers.set(group.clone(), &mut alarm, None);
            cx.journal().delete(Kind::Emergency, group.as_str());
            cx.touch(&Topic::Group(group.clone()), None);
        }
    }

    fn raise_alert(&mut self, cx: &mut Context<'_>, group: &GroupId, actor: &Actor, location: Option<Body>) {
        // Urgent notices are never held back, so this is what bounds them.
        let can_wait = self.alerts.has(group, actor.id()) && cx.is_overloaded();
        self.alerts.raise(cx, group, &actor.speaker, location.as_ref());
        if !can_wait {
            let info = actor.speaker.introduce(McpttInfo::new().with(Field::Alert, true));
            self.announce_alert(group, actor, info, location);
        }
    }

    pub fn cancel_alert(&mut self, cx: &mut Context<'_>, group: &GroupId, actor: &Actor, alerter: &McpttId) {
        if self.alerts.cancel(cx, group, alerter, actor.id()) {
            let info = McpttInfo::new().with(Field::Alert, false).with(Field::CallingUserId, actor.id());
            self.announce_alert(
                group,
                actor,
                info.with_optional(Field::OriginatedBy, (alerter != actor.id()).then_some(alerter)),
                None,
            );
        }
    }

    fn announce_alert(&mut self, group: &GroupId, actor: &Actor, info: McpttInfo, location: Option<Body>) {
        let state = PriorityState { priority: self.priority(group), info, location };
        self.announcements.push_back(Announcement {
            group: group.clone(),
            state,
            changes_priority: false,
            by: Some(actor.member()),
            leg: None,
        });
    }
}

fn audit(cx: &mut Context<'_>, group: &GroupId, priority: Priority, by: Option<&McpttId>) {
    let subject = Subject::GroupPriority { group: group.clone(), priority: priority.name(), by: by.cloned() };
    cx.audit_for(by.map(McpttId::as_str).into_iter().chain([group.as_str()]), subject);
}

/// The indications in another system's message, and who is behind them.
pub(super) fn indications_of(info: &McpttInfo) -> McpttInfo {
    let indications =
        McpttInfo::new().copying(info, &[Field::Emergency, Field::Alert, Field::ImminentPeril, Field::OriginatedBy]);
    Speaker::read(info).map_or(indications.clone(), |speaker| speaker.introduce(indications))
}
