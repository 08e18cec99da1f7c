//! The server as a client of other document servers (TS 24.481 §6.3.13, TS 24.484 §6.3.13).
//!
//! The driver fetches what is asked for here, and puts it in the directory. A NOTIFY is only ever a
//! reason to fetch: what holds is what HTTP gives.

mod needs;
mod subscriptions;
mod waiting;

pub(super) use needs::{needed_by, source_behind};
pub(super) use waiting::{Waiting, WaitingRoom};

use super::base::{ClientKey, Context, Retry};
use crate::body::identity::GroupId;
use crate::directory::{Source, Subject, Tags};
use crate::sip::dialog::WatchKey;
use crate::support::recent::{Recent, digest};
use crate::support::{Alarm, Map, Timers, Token, earliest};
use needs::MAX_NEEDED;
use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};
use subscriptions::Lane;

/// How many subjects with no copy may be sought at once.
const MAX_SOUGHT: usize = 4096;
const MAX_MISSES: usize = 50_000;
/// How long it is remembered that a server has no such document, and that it gave no usable answer.
const ABSENT_TIME: Duration = Duration::from_secs(10);
const FAILED_TIME: Duration = Duration::from_secs(1);

/// An order to fetch some documents, and then to report the [`FetchOutcome`].
#[derive(Debug)]
pub(crate) struct Fetch {
    pub subject: Subject,
    /// In the subject's folder. Those that exist make up the new copy.
    pub names: BTreeSet<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FetchOutcome {
    /// The directory has what the server has, which may be nothing.
    Done,
    /// The directory is as it was.
    Failed,
}

#[derive(Debug)]
pub(super) struct Sources {
    /// Those that the lanes and the subscriptions were made for.
    configured: Vec<Source>,
    lanes: Vec<Lane>,
    followed: Map<Subject, Followed>,
    /// Those of the followed that have no copy yet.
    sought: BTreeSet<Subject>,
    by_watch: Map<WatchKey, Subject>,
    by_label: Map<Token, Subject>,
    /// What came of a search that found nothing, and until when that holds.
    misses: Recent<(FetchOutcome, Instant)>,
    /// When to try again.
    timers: Timers<Subject>,
    fetches: VecDeque<Fetch>,
    pub waiting: WaitingRoom<Subject>,
}

#[derive(Debug, Default)]
struct Followed {
    /// The number of its source.
    lane: usize,
    /// With the label of its refusal.
    watch: Option<(WatchKey, Token)>,
    /// What the present subscription has told, once it has told anything.
    listed: Option<Tags>,
    fetching: Fetching,
    retry: Retry,
    alarm: Alarm,
}

#[derive(Debug, Default, PartialEq, Eq)]
enum Fetching {
    #[default]
    No,
    Yes,
    /// A NOTIFY has come since it began.
    Overtaken,
}

impl Default for Sources {
    fn default() -> Self {
        let (configured, lanes, followed, sought, by_watch, by_label, timers, fetches, waiting) = Default::default();
        let misses = Recent::new(MAX_MISSES);
        Self { configured, lanes, followed, sought, by_watch, by_label, misses, timers, fetches, waiting }
    }
}

impl Sources {
    /// At a start, and after a reload that changes the sources: subscribes anew to all that there is a copy of.
    /// It gives whether they had changed.
    pub fn follow_directory(&mut self, cx: &mut Context<'_>) -> bool {
        let directory = cx.directory();
        if self.configured == directory.sources {
            return false;
        }
        for subject in self.followed.keys().cloned().collect::<BTreeSet<_>>() {
            self.forget(cx, &subject);
        }
        self.configured.clone_from(&directory.sources);
        self.lanes = directory.sources.iter().map(|_| Lane::default()).collect();
        for subject in directory.fetched.keys().collect::<BTreeSet<_>>() {
            self.follow(cx, subject);
            self.enqueue(cx, subject);
            self.seek_constituents(cx, subject);
        }
        true
    }

    /// Whether a source may have it, and we have neither a copy nor an entry of our own.
    pub fn is_missing(&self, cx: &Context<'_>, subject: &Subject) -> bool {
        let directory = cx.directory();
        !directory.defines(subject.id())
            && directory.source_of(subject).is_some()
            && !directory.fetched.contains_key(subject)
            && self.miss(cx, subject) != Some(FetchOutcome::Done)
    }

    /// Asks for what is missing, unless that has been done. Gives whether an answer will come.
    pub fn seek(&mut self, cx: &mut Context<'_>, subject: &Subject) -> bool {
        if self.followed.contains_key(subject) {
            return true;
        }
        if self.miss(cx, subject).is_some() || self.sought.len() >= MAX_SOUGHT {
            return false;
        }
        self.follow(cx, subject);
        self.sought.insert(subject.clone());
        match subject {
            // Only a NOTIFY tells which profiles there are.
            Subject::User(_) => self.subscribe(cx, subject),
            Subject::Group(_) => self.fetch(cx, subject),
        }
        true
    }

    /// Nothing waits for these.
    pub fn seek_implicit_groups(&mut self, cx: &mut Context<'_>, client: ClientKey) {
        if !self.configured.is_empty() {
            self.seek_groups(cx, &cx.clients()[client].profile.clone().implicit_affiliations);
        }
    }

    pub fn poll_fetch(&mut self) -> Option<Fetch> {
        self.fetches.pop_front()
    }

    /// Gives whether this has brought the first copy.
    pub fn on_fetched(&mut self, cx: &mut Context<'_>, subject: &Subject, outcome: FetchOutcome) -> bool {
        if !cx.directory().fetched.contains_key(subject) {
            self.give_up(cx, subject, outcome);
            return false;
        }
        // After a reload or a take-over, it may be the answer to a fetch that is forgotten.
        self.follow(cx, subject);
        let Some(followed) = self.followed.get_mut(subject) else { return false };
        match (std::mem::take(&mut followed.fetching), outcome) {
            (_, FetchOutcome::Failed) => self.try_later(cx, subject),
            // A subscription that has just ended waits for its time.
            (_, FetchOutcome::Done) if followed.watch.is_none() && followed.alarm.is_set() => {}
            (_, FetchOutcome::Done) if followed.watch.is_none() => self.enqueue(cx, subject),
            (Fetching::Overtaken, FetchOutcome::Done) => self.compare(cx, subject),
            (_, FetchOutcome::Done) => followed.retry = Retry::default(),
        }
        self.seek_constituents(cx, subject);
        self.waiting.wake(subject);
        self.sought.remove(subject)
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        while let Some(subject) = self.timers.pop_due(cx.now()) {
            if let Some(followed) = self.followed.get_mut(&subject) {
                followed.alarm = Alarm::default();
            }
            self.enqueue(cx, &subject);
            self.compare(cx, &subject);
        }
        self.waiting.handle_timeout(cx.now());
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.waiting.deadline()])
    }

    fn miss(&self, cx: &Context<'_>, subject: &Subject) -> Option<FetchOutcome> {
        self.misses.peek(digest(subject)).filter(|(_, until)| cx.now() < *until).map(|(outcome, _)| *outcome)
    }

    fn follow(&mut self, cx: &Context<'_>, subject: &Subject) {
        if let Some(lane) = cx.directory().source_of(subject) {
            self.followed.entry(subject.clone()).or_insert_with(|| Followed { lane, ..Followed::default() });
        }
    }

    fn seek_groups(&mut self, cx: &mut Context<'_>, groups: &[GroupId]) {
        for subject in groups.iter().take(MAX_NEEDED).cloned().map(Subject::Group) {
            if self.is_missing(cx, &subject) {
                self.seek(cx, &subject);
            }
        }
    }

    fn seek_constituents(&mut self, cx: &mut Context<'_>, subject: &Subject) {
        if let Some(group) = cx.directory().groups.get(subject.id()) {
            self.seek_groups(cx, &group.constituents);
        }
    }

    /// Fetches, if the server has told of other documents than those that we have.
    fn compare(&mut self, cx: &mut Context<'_>, subject: &Subject) {
        let Some(followed) = self.followed.get_mut(subject) else { return };
        match (&followed.listed, cx.directory().fetched.get(subject)) {
            (None, _) => {}
            _ if followed.fetching != Fetching::No => followed.fetching = Fetching::Overtaken,
            (Some(listed), Some(held)) if *listed == **held => followed.retry = Retry::default(),
            (Some(listed), None) if listed.is_empty() => self.give_up(cx, subject, FetchOutcome::Done),
            _ => self.fetch(cx, subject),
        }
    }

    fn fetch(&mut self, cx: &Context<'_>, subject: &Subject) {
        let Some(followed) = self.followed.get_mut(subject) else { return };
        let held = cx.directory().fetched.get(subject).map(|tags| &**tags);
        let names = match subject {
            Subject::User(_) => followed.listed.iter().chain(held).flat_map(Tags::keys).cloned().collect(),
            Subject::Group(id) => [id.to_string()].into(),
        };
        followed.fetching = Fetching::Yes;
        self.fetches.push_back(Fetch { subject: subject.clone(), names });
    }

    fn try_later(&mut self, cx: &Context<'_>, subject: &Subject) {
        if let Some(Followed { retry, alarm, .. }) = self.followed.get_mut(subject) {
            self.timers.set(subject.clone(), alarm, Some(cx.now() + retry.next_wait()));
        }
    }

    /// There is no copy, and none is on its way.
    fn give_up(&mut self, cx: &mut Context<'_>, subject: &Subject, outcome: FetchOutcome) {
        let time = if outcome == FetchOutcome::Done { ABSENT_TIME } else { FAILED_TIME };
        self.misses.insert(digest(subject), (outcome, cx.now() + time));
        if let Some(lane) = self.forget(cx, subject) {
            self.admit_queued(cx, lane);
        }
    }

    /// Gives the lane that it was in.
    fn forget(&mut self, cx: &mut Context<'_>, subject: &Subject) -> Option<usize> {
        if let Some(watch) = self.detach(subject) {
            cx.watches().stop(watch);
        }
        let mut followed = self.followed.remove(subject)?;
        self.timers.set(subject.clone(), &mut followed.alarm, None);
        self.lanes[followed.lane].queued.remove(subject);
        self.sought.remove(subject);
        self.waiting.wake(subject);
        Some(followed.lane)
    }
}
