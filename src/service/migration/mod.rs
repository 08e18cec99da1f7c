//! Migration: a partner serves a user in place of their primary system (TS 23.280 §10.6.3, §10.16).
//!
//! Both systems keep a record of each migration, and either may end it. Whatever a crash or a broken link makes one
//! of them miss, it learns by asking: each checks its records with the other after a start, and then now and again.

mod notice;
mod visitors;

pub(super) use notice::is_notice;

use super::audit::{Moment, Subject};
use super::base::{Change, Context, Kind, Party, Retry, Saved};
use super::record::{Receipt, RestoreError};
use crate::body::identity::{McpttId, domain};
use crate::directory::Affected;
use crate::sip::Content;
use crate::sip::dialog::Outcome;
use crate::sip::transaction::ServerKey;
use crate::support::{Alarm, Map, Timers, Token, earliest};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use visitors::LogOns;

/// By then the other system has written its record, or has lost it.
const FIRST_CHECK: Duration = Duration::from_secs(10);
const CHECK_INTERVAL: Duration = Duration::from_secs(300);
/// After this many failures an ending is left for the other system's check to find.
const MAX_ENDING_ATTEMPTS: u32 = 8;
/// How many notices are sent before the next input is looked at.
const SLICE: usize = 64;

/// Our user, and the domain of the other system. So the directory bounds the table.
type Key = (McpttId, String);

#[derive(Debug, Default)]
pub(super) struct Migrations {
    table: BTreeMap<Key, Migration>,
    timers: Timers<Key>,
    in_flight: Map<Token, Key>,
    /// Our users' migrations that are being written, each with the request that waits for that.
    storing: Map<Receipt, (ServerKey, Record)>,
    pub log_ons: LogOns,
}

#[derive(Debug)]
struct Migration {
    record: Record,
    /// That of the notice whose outcome matters.
    label: Option<Token>,
    retry: Retry,
    alarm: Alarm,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Record {
    primary_id: McpttId,
    partner_id: McpttId,
    /// Whether we are the partner, and not the primary system.
    is_visit: bool,
    /// It tells one migration of a user from the next. Another vendor's server would send none.
    instance: Option<Token>,
    since: Moment,
    stage: Stage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stage {
    /// The primary system has yet to answer.
    Asking,
    InForce,
    /// It is over here, and the other system has yet to answer that.
    Ending,
}

impl Migrations {
    /// A log-on at home ends a migration.
    pub fn on_authorised(&mut self, cx: &mut Context<'_>, user: &McpttId) {
        if let Some(partner_id) = cx.migrated().partner_id(user) {
            self.end(cx, &key(user, partner_id));
        }
    }

    /// So does the log-off of a visitor's last client.
    pub fn on_logged_off(&mut self, cx: &mut Context<'_>, user: &McpttId) {
        if cx.migrated().visitors.contains(user) && cx.clients().of_user(user).is_empty() {
            for key in self.keys_of(user) {
                self.end(cx, &key);
            }
        }
    }

    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) {
        let Some(key) = self.in_flight.remove(&label) else { return };
        let Some(migration) = self.table.get_mut(&key).filter(|it| it.label == Some(label)) else { return };
        migration.label = None;
        let wait = match (migration.record.stage, outcome.code()) {
            (Stage::Asking, _) => return self.on_consent(cx, &key, outcome),
            (Stage::InForce, ..300) => {
                migration.retry = Retry::default();
                CHECK_INTERVAL
            }
            (_, ..300 | 403) => return self.remove(cx, &key),
            (Stage::Ending, _) if migration.retry.failures() >= MAX_ENDING_ATTEMPTS => return self.remove(cx, &key),
            _ => migration.retry.next_wait(),
        };
        self.timers.set(key, &mut migration.alarm, Some(cx.now() + wait));
    }

    /// After a reload, a migration that could not begin now ends.
    pub fn review(&mut self, cx: &mut Context<'_>, affected: &Affected) {
        let keys: Vec<Key> = match affected {
            Affected::Everything => self.table.keys().cloned().collect(),
            Affected::Only(ids) => ids.users.iter().flat_map(|user| self.keys_of(user)).collect(),
        };
        for key in keys {
            if !self.table[&key].record.is_allowed(cx) {
                self.end(cx, &key);
            }
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        self.log_ons.handle_timeout(cx);
        for _ in 0..SLICE {
            let Some(key) = self.timers.pop_due(cx.now()) else { return };
            let record = &self.table[&key].record;
            let is_unused = record.is_visit && cx.clients().of_user(&record.partner_id).is_empty();
            if record.stage == Stage::InForce && is_unused {
                self.end(cx, &key);
            } else {
                self.tell(cx, &key);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.log_ons.deadline()])
    }

    /// It comes before the clients are restored. Of two migrations of one user, the later holds.
    pub fn restore(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        let mut records = saved.take::<Record>(Kind::Migration)?;
        records.sort_by_key(|(_, record)| record.since);
        for (_, mut record) in records {
            if record.stage == Stage::Asking || !record.is_allowed(cx) {
                record.stage = Stage::Ending;
            }
            // A replay stands for a server that was running already, and whose next check could be at any time.
            self.insert(cx, record, (!cx.settings().registrar.is_replay).then_some(Duration::ZERO));
        }
        Ok(())
    }

    /// Takes the place of whatever the record contradicts. Its first notice is sent after `wait`.
    fn insert(&mut self, cx: &mut Context<'_>, record: Record, wait: Option<Duration>) {
        let own = record.key();
        self.forget(cx, &own);
        if record.stage == Stage::InForce && !record.is_visit {
            let (migrated, Record { primary_id, partner_id, .. }) = (cx.migrated(), &record);
            let elsewhere = migrated.partner_id(primary_id).map(|other| key(primary_id, other));
            let as_another = migrated.primary_id(partner_id).map(|other| key(other, partner_id));
            for rival in elsewhere.into_iter().chain(as_another) {
                self.end(cx, &rival);
            }
        }
        if record.stage == Stage::InForce {
            record.publish(cx, true);
        }
        cx.journal().put(Kind::Migration, record_key(&own), &record);
        let mut migration = Migration { record, label: None, retry: Retry::default(), alarm: Alarm::default() };
        self.timers.set(own.clone(), &mut migration.alarm, wait.map(|wait| cx.now() + wait));
        self.table.insert(own, migration);
    }

    fn begin(&mut self, cx: &mut Context<'_>, record: Record) {
        self.insert(cx, Record { stage: Stage::InForce, ..record.clone() }, Some(FIRST_CHECK));
        record.audit(cx, true);
    }

    /// Ends it here at once, and then tells the other system.
    fn end(&mut self, cx: &mut Context<'_>, key: &Key) {
        if let Some(migration) = self.table.get(key).filter(|it| it.record.stage != Stage::Ending) {
            self.insert(cx, Record { stage: Stage::Ending, ..migration.record.clone() }, Some(Duration::ZERO));
        }
    }

    /// Ends it here, and tells nobody.
    fn remove(&mut self, cx: &mut Context<'_>, key: &Key) {
        self.forget(cx, key);
        cx.journal().delete(Kind::Migration, record_key(key));
    }

    /// The same, but its record stays in the store until another takes its place.
    fn forget(&mut self, cx: &mut Context<'_>, key: &Key) {
        let Some(Migration { record, mut alarm, .. }) = self.table.remove(key) else { return };
        self.timers.set(key.clone(), &mut alarm, None);
        if record.stage == Stage::InForce {
            record.publish(cx, false);
            record.audit(cx, false);
        }
    }

    /// Sends the notice that fits its stage. A partner that a reload has removed is owed nothing.
    fn tell(&mut self, cx: &mut Context<'_>, key: &Key) {
        let partner = cx.directory().partner(&key.1);
        let reach = partner.and_then(|partner| cx.reach_partner(partner, Party::RemoteUser(key.0.clone())));
        let Some((migration, reach)) = self.table.get_mut(key).zip(reach) else { return self.remove(cx, key) };
        let label = *migration.label.insert(cx.token());
        cx.message(&reach, Content::default().body(migration.record.to_info().to_body()), Some(label));
        self.in_flight.insert(label, key.clone());
    }

    fn keys_of(&self, user: &McpttId) -> Vec<Key> {
        let keys = self.table.range((user.clone(), String::new())..).map(|(key, _)| key);
        keys.take_while(|(other, _)| other == user).cloned().collect()
    }
}

impl Record {
    fn key(&self) -> Key {
        if self.is_visit { key(&self.partner_id, &self.primary_id) } else { key(&self.primary_id, &self.partner_id) }
    }

    fn is_allowed(&self, cx: &Context<'_>) -> bool {
        let (user, system) = self.key();
        let Some(user) = cx.user(&user).filter(|_| cx.directory().partner(&system).is_some()) else { return false };
        match &user.primary_id {
            Some(primary_id) => self.is_visit && *primary_id == self.primary_id,
            None => !self.is_visit && user.usable().any(|(_, profile)| profile.migration_partners.contains(&system)),
        }
    }

    /// Lets the other procedures know whether it is in force.
    fn publish(&self, cx: &mut Context<'_>, is_in_force: bool) {
        let migrated = cx.migrated_mut();
        match (self.is_visit, is_in_force) {
            (true, true) => drop(migrated.visitors.insert(self.partner_id.clone())),
            (true, false) => drop(migrated.visitors.remove(&self.partner_id)),
            (false, _) => migrated.set_partner_id(&self.primary_id, is_in_force.then_some(&self.partner_id)),
        }
        cx.report(Change::Migration(self.key().0));
    }

    fn audit(&self, cx: &mut Context<'_>, in_force: bool) {
        let (primary_id, partner_id) = (self.primary_id.clone(), self.partner_id.clone());
        let what = if in_force { "migrated" } else { "migration ended" };
        tracing::info!(user = primary_id.as_str(), partner_id = partner_id.as_str(), "{what}");
        cx.audit_for([self.key().0.as_str()], Subject::Migration { primary_id, partner_id, in_force });
    }
}

/// `other` is the ID that our user has in the other system.
fn key(user: &McpttId, other: &McpttId) -> Key {
    (user.clone(), domain(other.as_str()).into())
}

fn record_key((user, system): &Key) -> String {
    format!("{user} {system}")
}
