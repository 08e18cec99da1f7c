//! The events that a script can wait for.

use serde_json::Value;

/// What `wait` takes: the `event` of a line of JSON, or the `state` of a floor.
pub(super) const EVENTS: &[&str] = &[
    "incoming",
    "ringing",
    "connected",
    "priority_changed",
    "informed",
    "ended",
    "floor",
    "granted",
    "taken",
    "idle",
    "denied",
    "revoked",
    "queued",
    "shared",
    "overridden",
    "finished",
    "speech",
    "heard",
    "groups",
    "affiliations",
    "aliases",
    "settings",
    "members",
    "holders",
    "roster",
    "regrouped",
    "regroup_cancelled",
    "emergency",
    "redirected",
    "redirection_outcome",
    "forwarding",
    "call_back",
    "call_back_confirmed",
    "location",
    "location_requested",
    "reporting",
    "affiliation_advice",
    "remote_call",
    "remote_call_outcome",
    "group_selection",
    "group_selection_outcome",
    "bearers",
    "multicast",
    "regroup_notice",
    "notice",
    "unregistered",
    "pre_established_ended",
];

/// How often each of [`EVENTS`] has happened since the last command began, and has not been waited for.
pub(super) struct Backlog([u64; EVENTS.len()]);

impl Default for Backlog {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Backlog {
    pub fn add(&mut self, event: &Value) {
        for (name, count) in EVENTS.iter().zip(&mut self.0) {
            *count += u64::from(event["event"] == *name || event["floor"]["state"] == *name);
        }
    }

    pub fn has(&self, event: &str) -> bool {
        EVENTS.iter().zip(self.0).any(|(name, count)| *name == event && count > 0)
    }

    /// Counts one such event as waited for.
    pub fn take(&mut self, event: &str) {
        for (name, count) in EVENTS.iter().zip(&mut self.0) {
            *count -= u64::from(*name == event && *count > 0);
        }
    }
}
