//! What has changed in the live state since it was last looked at.
//!
//! Things are compared with a digest of how they were, so no procedure has to report, and none pays while nobody
//! watches. Users are too many for that, so those are noted as they change.

use super::audience::Audience;
use super::{Admin, alert_id, describe_alert, describe_emergency, describe_regroup};
use crate::service::view::{AlertView, CallView, EmergencyView, PartnerView, RefusalView, RegroupView, UserStatus};
use crate::support::Map;
use serde::Serialize;
use std::collections::BTreeSet;
use std::hash::Hash;

/// Signalling waits while things are described. Those beyond this many wait for the next look.
const MAX_DESCRIBED: usize = 1000;

#[derive(Debug)]
pub(crate) struct Update {
    pub kind: &'static str,
    pub id: String,
    /// Absent if it is gone.
    pub item: Option<Item>,
    /// Those whose administrators may see it; with `None`, all.
    pub organisations: Option<BTreeSet<String>>,
}

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Item {
    Emergency(EmergencyView),
    Alert(AlertView),
    Regroup(RegroupView),
    Partner(PartnerView),
    Call(CallView),
    Refusal(RefusalView),
    User(UserStatus),
}

/// How things were, by a digest of their kind and ID.
#[derive(Debug, Default)]
pub(crate) struct Seen {
    things: Map<u64, Thing>,
    round: u64,
    updates: Vec<Update>,
}

#[derive(Debug)]
struct Thing {
    kind: &'static str,
    id: String,
    digest: u64,
    /// The last in which it was there.
    round: u64,
}

impl Admin<'_, '_> {
    /// The most urgent come first.
    pub fn updates(&mut self, seen: &mut Seen) -> Vec<Update> {
        let (partners, users) =
            (self.procedures.partner_health.check(self.cx), self.cx.recent_mut().users.get_or_insert_default());
        let users: Vec<_> = std::iter::from_fn(|| users.pop_first()).take(MAX_DESCRIBED).collect();
        let (cx, procedures) = (&*self.cx, &*self.procedures);
        seen.round += 1;
        let mut audience = Audience::new(self);
        for state in procedures.emergencies.all() {
            let concerned = audience.of_emergency(state);
            let version = (state.priority, state.initiators.len(), state.since.map(|since| since.0), &concerned);
            seen.compare("emergency", &[state.group.as_str()], version, || {
                (Item::Emergency(describe_emergency(state)), Some(concerned.clone()))
            });
        }
        for alert in procedures.emergencies.all_alerts() {
            let concerned = audience.of_alert(alert);
            let version = (&alert.location, alert.since.map(|since| since.0), &concerned);
            seen.compare("alert", &alert_id(alert), version, || {
                (Item::Alert(describe_alert(alert)), Some(concerned.clone()))
            });
        }
        for regroup in procedures.regroups.ids().filter_map(|id| procedures.regroups.get(id)) {
            seen.compare("regroup", &[regroup.id.as_str()], regroup.instance, || {
                (Item::Regroup(describe_regroup(regroup)), Some(cx.organisations(regroup.concerns())))
            });
        }
        for partner in partners {
            seen.compare("partner", &[&partner.domain.clone()], partner.health, || (Item::Partner(partner), None));
        }
        for (log, talkers) in self.call_logs() {
            seen.compare("call", &[log.id()], (log.version(), &talkers), || {
                (Item::Call(log.describe(&talkers)), Some(log.organisations().clone()))
            });
        }
        for refusal in &cx.recent().refusals {
            seen.compare("refusal", &[itoa::Buffer::new().format(refusal.number)], (), || {
                (Item::Refusal(refusal.clone()), Some(cx.organisations([&*refusal.user])))
            });
        }
        let (round, mut updates) = (seen.round, std::mem::take(&mut seen.updates));
        for (_, Thing { kind, id, .. }) in seen.things.extract_if(|_, thing| thing.round != round) {
            updates.push(Update { kind, id, item: None, organisations: None });
        }
        for user in users {
            let (item, organisations) = (Item::User(self.user_status(&user)), cx.organisations([user.as_str()]));
            updates.push(Update {
                kind: "user",
                id: user.to_string(),
                item: Some(item),
                organisations: Some(organisations),
            });
        }
        updates
    }

    pub fn stop_updates(&mut self) {
        self.cx.recent_mut().users = None;
    }
}

impl Seen {
    fn compare(
        &mut self,
        kind: &'static str,
        id: &[&str],
        version: impl Hash,
        describe: impl FnOnce() -> (Item, Option<BTreeSet<String>>),
    ) {
        let (key, digest) = (self.things.hasher().hash_one((kind, id)), self.things.hasher().hash_one(version));
        if let Some(thing) = self.things.get_mut(&key) {
            thing.round = self.round;
            if thing.digest == digest {
                return;
            }
        }
        if self.updates.len() < MAX_DESCRIBED {
            let (id, (item, organisations)) = (id.join(" "), describe());
            self.things.insert(key, Thing { kind, id: id.clone(), digest, round: self.round });
            self.updates.push(Update { kind, id, item: Some(item), organisations });
        }
    }
}
