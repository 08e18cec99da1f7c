//! Emergency alerts that are outstanding, by group and user (TS 24.379 §12.1).

use crate::body::identity::{GroupId, McpttId};
use crate::body::{Field, McpttInfo};
use crate::service::actor::Speaker;
use crate::service::audit::{Moment, Subject};
use crate::service::base::{Context, Kind, Member, Notice, Saved};
use crate::service::call::location_body;
use crate::service::record::RestoreError;
use crate::sip::{Body, Content};
use crate::support::Map;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A partner may name any number of users, so this is the one bound that the directory does not give.
const MAX_PER_GROUP: usize = 10_000;

#[derive(Debug, Default)]
pub(super) struct Alerts(Map<GroupId, BTreeMap<McpttId, Alert>>);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Alert {
    pub group: GroupId,
    pub speaker: Speaker,
    /// The report as it came.
    pub location: Option<String>,
    #[serde(default)]
    pub since: Option<Moment>,
    /// When it was last raised.
    #[serde(default)]
    latest: Option<Moment>,
}

impl Alerts {
    pub fn groups(&self) -> impl Iterator<Item = &GroupId> {
        self.0.keys()
    }

    /// In no order.
    pub fn all(&self) -> impl Iterator<Item = &Alert> {
        self.0.values().flat_map(BTreeMap::values)
    }

    pub fn has_any(&self, group: &GroupId) -> bool {
        self.0.contains_key(group)
    }

    pub fn has(&self, group: &GroupId, user: &McpttId) -> bool {
        self.0.get(group).is_some_and(|alerts| alerts.contains_key(user))
    }

    pub fn location(&self, group: &GroupId, user: &McpttId) -> Option<Body> {
        self.0.get(group)?.get(user)?.location()
    }

    /// A repeated alert brings the location up to date.
    pub fn raise(&mut self, cx: &mut Context<'_>, group: &GroupId, speaker: &Speaker, location: Option<&Body>) {
        let alerts = self.0.entry(group.clone()).or_default();
        let (earlier, since) =
            alerts.remove(&speaker.id).map_or((None, Some(cx.moment())), |it| (it.location, it.since));
        let location = location.map(|report| String::from_utf8_lossy(&report.bytes).into()).or(earlier);
        let alert =
            Alert { group: group.clone(), speaker: speaker.clone(), location, since, latest: Some(cx.moment()) };
        tracing::warn!(group = group.as_str(), user = speaker.id.as_str(), "emergency alert");
        let subject =
            Subject::Alert { group: Some(group.clone()), user: speaker.id.clone(), location: alert.location.clone() };
        cx.audit_for([group.as_str(), speaker.id.as_str()], subject);
        if alerts.len() < MAX_PER_GROUP {
            cx.journal().put(Kind::Alert, format!("{group} {}", speaker.id), &alert);
            alerts.insert(speaker.id.clone(), alert);
        }
    }

    /// Gives whether there was such an alert.
    pub fn cancel(&mut self, cx: &mut Context<'_>, group: &GroupId, user: &McpttId, by: &McpttId) -> bool {
        let Some(alerts) = self.0.get_mut(group).filter(|alerts| alerts.contains_key(user)) else { return false };
        alerts.remove(user);
        if alerts.is_empty() {
            self.0.remove(group);
        }
        cx.journal().delete(Kind::Alert, format!("{group} {user}"));
        tracing::info!(group = group.as_str(), user = user.as_str(), "emergency alert cancelled");
        let subject = Subject::AlertCancelled { group: Some(group.clone()), user: user.clone(), by: by.clone() };
        cx.audit_for([group.as_str(), user.as_str(), by.as_str()], subject);
        true
    }

    /// The group is gone. Those who raised alerts are told, so that they can raise them elsewhere.
    pub fn clear(&mut self, cx: &mut Context<'_>, group: &GroupId) {
        for user in self.0.get(group).into_iter().flat_map(BTreeMap::keys).cloned().collect::<Vec<_>>() {
            self.cancel(cx, group, &user, &cx.own_id());
            let info = McpttInfo::new().with(Field::Alert, false).with(Field::CallingGroupId, group);
            let clients = Member::clients(cx.clients().of_user(&user).to_vec());
            cx.announce(clients, urgent_notice(info.with(Field::CallingUserId, &user), None));
        }
    }

    /// Drops a group's alerts, and tells nobody.
    pub fn forget(&mut self, cx: &mut Context<'_>, group: &GroupId) {
        for user in self.0.remove(group).into_iter().flat_map(BTreeMap::into_keys) {
            cx.journal().delete(Kind::Alert, format!("{group} {user}"));
        }
    }

    /// §12.1.3.4: a member who affiliates is told of the alerts of others.
    pub fn tell(&self, cx: &mut Context<'_>, group: &GroupId, member: &Member) {
        for alert in self.0.get(group).into_iter().flat_map(BTreeMap::values) {
            if member.user(cx) != Some(&alert.speaker.id) {
                let info = alert
                    .speaker
                    .introduce(McpttInfo::new().with(Field::Alert, true).with(Field::CallingGroupId, group));
                cx.announce(vec![member.clone()], urgent_notice(info, alert.location()));
            }
        }
    }

    /// Takes one that a former server accepted. Gives whether that is news: we lack it, or have it from earlier.
    pub fn merge(&mut self, cx: &mut Context<'_>, record_key: String, mut alert: Alert) -> bool {
        let alerts = self.0.entry(alert.group.clone()).or_default();
        let ours = alerts.remove(&alert.speaker.id);
        let is_news = ours.as_ref().is_none_or(|ours| ours.latest < alert.latest);
        if let Some(ours) = ours {
            let (earlier, later) = if is_news { (ours, alert) } else { (alert, ours) };
            alert = Alert { location: later.location.or(earlier.location), since: earlier.since, ..later };
        }
        if alerts.len() < MAX_PER_GROUP {
            cx.journal().put(Kind::Alert, record_key, &alert);
            alerts.insert(alert.speaker.id.clone(), alert);
        }
        is_news
    }

    pub fn restore(&mut self, saved: &mut Saved) -> Result<(), RestoreError> {
        for (_, alert) in saved.take::<Alert>(Kind::Alert)? {
            self.0.entry(alert.group.clone()).or_default().insert(alert.speaker.id.clone(), alert);
        }
        Ok(())
    }
}

impl Alert {
    fn location(&self) -> Option<Body> {
        self.location.as_ref().map(|report| location_body(report.as_bytes()))
    }
}

/// Cancellations are urgent too, so that they cannot fall behind, or ahead of, what they cancel.
pub(crate) fn urgent_notice(info: McpttInfo, location: Option<Body>) -> Notice {
    Notice {
        urgent: true,
        ..Notice::new(info, Content { bodies: location.into_iter().collect(), ..Content::default() })
    }
}
