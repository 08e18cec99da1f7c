//! Changes to the configuration of a running server, one at a time and off the core's thread.
//!
//! A change is checked by making it to a copy of the directory. Then it is stored, and only then
//! does the core get that directory, so a refusal or a failed write changes nothing.

use super::Counters;
use super::link::Link;
use super::refusal::Refusal;
use super::tap::{Tap, TapThreads};
use crate::body::identity::GroupId;
use crate::config::sheet::{Import, ImportError, Report};
use crate::config::{
    Change, ChangeProblem, Config, Fetched, FetchedDocument, Key, LayeredConfig, ProblemKind, Rebuilt, StartupSettings,
};
use crate::directory::{self, Affected, Ids};
use crate::runtime::audit::Trail;
use crate::service::audit::{AuditRecord, Moment, Subject};
use crate::support::Set;
use std::cell::LazyCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::sync_channel;
use std::time::{Instant, SystemTime};
use tokio::sync::watch;

/// How many problems one answer, or the log, lists.
const MAX_LISTED: usize = 20;
/// After an import of more, every client is reviewed: to pick out those concerned would hold up the core.
const MAX_TRACED_IDS: usize = 2000;

/// One state of the configuration.
#[derive(Debug)]
pub(super) struct ConfigSnapshot {
    pub layers: LayeredConfig,
    /// What results from it, and is in force.
    pub config: Config,
}

impl ConfigSnapshot {
    pub fn new(layers: LayeredConfig) -> Self {
        let snapshot = Self { config: layers.config(), layers };
        snapshot.prepare_documents(snapshot.config.directory.groups.keys());
        snapshot
    }

    fn prepare_documents<'a>(&self, groups: impl Iterator<Item = &'a GroupId>) {
        let groups = groups.filter_map(|id| self.config.directory.groups.get_key_value(id));
        for (id, group) in groups.take_while(|_| self.config.documents.is_some()) {
            directory::documents::prepare(id, group);
        }
    }

    /// The state that follows this one, and whom it concerns. `ids` are the entries in which they differ.
    fn succeeded_by(&self, layers: LayeredConfig, ids: Ids) -> (Self, Arc<Affected>) {
        let new = Self { config: layers.config(), layers };
        new.prepare_documents(ids.groups.iter());
        let affected = Affected::between(&self.config.directory, &new.config.directory, ids);
        (new, Arc::new(affected))
    }

    /// The files are sound by themselves. Where they no longer fit a change, the server goes on
    /// with what can be made of it, for only a running server can be told to drop the change.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.layers.problems().into_iter().take(MAX_LISTED).map(ChangeProblem::to_string)
    }
}

/// Who does what, for the audit trail.
#[derive(Debug, Clone, Copy)]
pub(super) struct Attribution<'a> {
    pub by: &'a str,
    pub action: &'static str,
}

impl Attribution<'_> {
    pub fn record(
        self,
        target: impl ToString,
        organisations: impl IntoIterator<Item = String>,
        entry: Option<serde_json::Value>,
    ) -> AuditRecord {
        let subject = Subject::Change { by: self.by.into(), action: self.action, target: target.to_string(), entry };
        AuditRecord { time: Moment(SystemTime::now()), organisations: organisations.into_iter().collect(), subject }
    }
}

#[derive(Debug)]
pub(super) struct Provisioner {
    pub link: Link,
    pub trail: Trail,
    pub counters: Arc<Counters>,
    pub snapshot: watch::Sender<Arc<ConfigSnapshot>>,
    pub startup: StartupSettings,
    pub tap: TapThreads,
}

impl Provisioner {
    pub fn current(&self) -> Arc<ConfigSnapshot> {
        self.snapshot.borrow().clone()
    }

    /// Reads the files again, and gives what the operator should know of them.
    pub fn reload(&mut self, by: &str) -> Result<Vec<String>, Refusal> {
        let outcome = self.try_reload(by);
        match &outcome {
            Ok(notes) => {
                for note in notes.iter().take(5 * MAX_LISTED) {
                    tracing::warn!("{note}");
                }
                self.counters.reloads.fetch_add(1, Relaxed);
                tracing::info!("reloaded the configuration");
            }
            Err(refusal) => {
                self.counters.failed_reloads.fetch_add(1, Relaxed);
                for problem in refusal.message.lines() {
                    tracing::error!("{problem}");
                }
                tracing::error!("the configuration was not reloaded, and the old one stays");
            }
        }
        outcome
    }

    /// Makes a change, or with `None` drops the one that there is.
    pub fn change(&mut self, key: &Key, change: Option<Change>, attribution: Attribution<'_>) -> Result<(), Refusal> {
        let (old, record) = (self.current(), Change::record(key, change.as_ref()));
        let mut layers = old.layers.clone();
        let rebuilt = layers.set(key, change);
        check_problems(&old, &rebuilt, key, layers.changes.get(key).map(Arc::as_ref))?;
        let (new, affected) = old.succeeded_by(layers, rebuilt.ids);
        self.check_regroups(&new, &affected)?;
        self.store(record)?;
        self.trail.add(attribution.record(key, organisations(&old, &new, key), new.layers.describe(key)));
        self.install(new, affected)
    }

    /// Makes these the copy of what a source has for a subject; with none, there is no copy. It is
    /// written behind, for the source has the original.
    pub fn adopt(&mut self, subject: &directory::Subject, documents: Vec<FetchedDocument>) -> Result<(), Refusal> {
        let (copy, record) = match documents.is_empty() {
            true if !self.has_copy(subject) => return Ok(()),
            true => (None, Fetched::removal(subject)),
            false => Fetched::read(subject, documents).map(|(copy, it)| (Some(copy), it)).map_err(Refusal::invalid)?,
        };
        self.set_copy(subject, copy, record)
    }

    /// Takes the copy in a former server's record, unless we have one.
    pub fn merge_copy(&mut self, record: &crate::Record) -> Result<(), Refusal> {
        match Fetched::restore(record).transpose().map_err(Refusal::invalid)? {
            Some((subject, copy)) if !self.has_copy(&subject) => self.set_copy(&subject, Some(copy), record.clone()),
            _ => Ok(()),
        }
    }

    fn has_copy(&self, subject: &directory::Subject) -> bool {
        self.current().config.directory.fetched.contains_key(subject)
    }

    fn set_copy(
        &self,
        subject: &directory::Subject,
        copy: Option<Fetched>,
        record: crate::Record,
    ) -> Result<(), Refusal> {
        let old = self.current();
        let mut layers = old.layers.clone();
        let rebuilt = layers.set_copy(subject, copy).map_err(Refusal::invalid)?;
        let (new, affected) = old.succeeded_by(layers, rebuilt.ids);
        self.check_regroups(&new, &affected)?;
        self.link.ask(|driver| match driver.is_standby {
            true => Err(Refusal::unavailable("this server has become a standby")),
            false => {
                driver.with_service(|service| service.write_behind(record));
                Ok(())
            }
        })??;
        self.install(new, affected)
    }

    /// Drops the changes that have run out. One that cannot be deleted from the store has run out after a restart too.
    pub fn expire(&mut self) -> Result<(), Refusal> {
        let old = self.current();
        let mut layers = old.layers.clone();
        let (keys, rebuilt) = layers.expire(SystemTime::now());
        if keys.is_empty() {
            return Ok(());
        }
        let (new, affected) = old.succeeded_by(layers, rebuilt.ids);
        for warning in new.warnings() {
            tracing::warn!("{warning}");
        }
        for key in &keys {
            let attribution = Attribution { by: "clock", action: "expire" };
            self.trail.add(attribution.record(key, organisations(&old, &new, key), new.layers.describe(key)));
        }
        self.install(new, affected)?;
        self.store_changes(&keys)
    }

    /// Writes what is in force for each key: its change, or that there is none.
    pub fn store_changes(&self, keys: &[Key]) -> Result<(), Refusal> {
        let changes = &self.current().layers.changes;
        for key in keys {
            self.store(Change::record(key, changes.get(key).map(Arc::as_ref)))?;
        }
        Ok(())
    }

    /// Makes the changes of a sheet as one. Without an `attribution` it only checks them.
    pub fn import(
        &mut self,
        Import { report, layers, ids, origins }: Import,
        attribution: Option<Attribution<'_>>,
    ) -> Result<Result<Report, ImportError>, Refusal> {
        let old = self.current();
        let (new, mut affected) = old.succeeded_by(layers, ids);
        if matches!(&*affected, Affected::Only(ids) if ids.all().nth(MAX_TRACED_IDS).is_some()) {
            affected = Arc::new(Affected::Everything);
        }
        if let Some((id, message)) = self.clash_with_regroup(&new, &affected)? {
            return Ok(Err(origins.refuse(id.as_str(), message)));
        }
        if let Some(attribution) = attribution.filter(|_| origins.keys().len() > 0) {
            let record = |key| Change::record(key, new.layers.changes.get(key).map(Arc::as_ref));
            let records = origins.keys().map(record).collect();
            let pending = self.link.ask(|driver| driver.commit(records))?;
            // These are made while the store works.
            let audit = |key| attribution.record(key, organisations(&old, &new, key), new.layers.describe(key));
            let audit: Vec<AuditRecord> = origins.keys().map(audit).collect();
            pending.wait()?;
            for record in audit {
                self.trail.add(record);
            }
            self.install(new, affected)?;
        }
        Ok(Ok(Report { applied: attribution.is_some(), ..report }))
    }

    fn try_reload(&mut self, by: &str) -> Result<Vec<String>, Refusal> {
        let old = self.current();
        let file =
            old.config.file.as_ref().ok_or_else(|| Refusal::conflict("the server was not started from a file"))?;
        let mut base = Config::load(file).map_err(Refusal::invalid)?;
        let ignored = self.startup.impose(&mut base, &old.config);
        let (new, affected) = (ConfigSnapshot::new(old.layers.with_base(base)), Arc::new(Affected::Everything));
        self.check_regroups(&new, &affected)?;
        if (&new.config.pcap, &new.config.hep) != (&old.config.pcap, &old.config.hep) {
            let (tap, threads) = Tap::start(&new.config, &self.counters).map_err(Refusal::invalid)?;
            self.link.ask(|driver| driver.tap = tap)?;
            self.tap = threads;
        }
        self.trail.set_retention(new.config.audit.retention.0);
        let ignored =
            ignored.into_iter().map(|name| format!("{name} has changed, and keeps its old value until a restart"));
        let notes = ignored.chain(new.warnings()).chain(new.config.notes()).collect();
        self.trail.add(Attribution { by, action: "reload" }.record("configuration", [], None));
        let sockets = (&new.config).into();
        self.link.ask(|driver| driver.network.reconfigure(sockets))?;
        self.install(new, affected)?;
        Ok(notes)
    }

    fn check_regroups(&self, new: &ConfigSnapshot, affected: &Arc<Affected>) -> Result<(), Refusal> {
        self.clash_with_regroup(new, affected)?.map_or(Ok(()), |(_, message)| Err(Refusal::conflict(message)))
    }

    fn clash_with_regroup(
        &self,
        new: &ConfigSnapshot,
        affected: &Arc<Affected>,
    ) -> Result<Option<(GroupId, String)>, Refusal> {
        let (directory, affected) = (new.config.directory.clone(), affected.clone());
        let clash = self.link.ask_service(move |service| service.clashes(&directory, &affected))?;
        Ok(clash.map(|id| (id.clone(), format!("a regroup has the id {id}; cancel it, or choose another"))))
    }

    fn store(&self, record: crate::Record) -> Result<(), Refusal> {
        self.link.ask(|driver| driver.commit(vec![record]))?.wait()
    }

    /// It returns once every client that it concerns has been reviewed.
    fn install(&self, new: ConfigSnapshot, affected: Arc<Affected>) -> Result<(), Refusal> {
        let (settings, (waiting, reviewed)) = (new.config.settings(), sync_channel(0));
        self.link.ask(move |driver| {
            driver.core.set_settings(Instant::now(), settings, &affected);
            driver.awaiting_review.push(waiting);
        })?;
        // Freeing a large directory takes long, so the last reference to the old one is let go here.
        let _old = self.snapshot.send_replace(Arc::new(new));
        let _ = reviewed.recv();
        Ok(())
    }
}

/// A change may leave others naming an ID that is gone, as one that runs out would. It may break nothing else.
fn check_problems(old: &ConfigSnapshot, new: &Rebuilt, key: &Key, change: Option<&Change>) -> Result<(), Refusal> {
    let known = LazyCell::new(|| old.layers.problems().into_iter().map(ToString::to_string).collect::<Set<_>>());
    let (own, others): (Vec<&ChangeProblem>, Vec<&ChangeProblem>) =
        new.problems.iter().partition(|problem| problem.key.as_ref() == Some(key));
    if !own.is_empty() {
        let explain = |problem: &&ChangeProblem| match change {
            Some(change) => change.locate(key, problem.offset(), &problem.message),
            None => problem.message.clone(),
        };
        let message = own.iter().take(MAX_LISTED).map(explain).collect::<Vec<_>>().join("\n");
        let is_clash = own.iter().any(|problem| problem.kind == ProblemKind::Duplicate);
        return Err(if is_clash { Refusal::conflict(message) } else { Refusal::invalid(message) });
    }
    match others
        .into_iter()
        .find(|problem| problem.kind != ProblemKind::UnknownId && !known.contains(&problem.to_string()))
    {
        Some(problem) => Err(Refusal::conflict(format_args!("it would break {problem}"))),
        None => Ok(()),
    }
}

/// That of an entry before a change, and after.
fn organisations(old: &ConfigSnapshot, new: &ConfigSnapshot, key: &Key) -> Vec<String> {
    [old, new].into_iter().filter_map(|snapshot| snapshot.layers.organisation(key).map(String::from)).collect()
}
