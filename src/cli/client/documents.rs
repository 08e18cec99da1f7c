//! Keeps the user's documents up to date: subscribes to them, and fetches those that change.

use super::background::Background;
use super::xcap::{Content, Group, Server};
use crate::body::xcap::Selector;
use crate::client::{Client, DocumentChange, EventKind, GroupId, Id, Topic};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

const MAX_DOCUMENTS: usize = 10_000;
/// After a failure, or the end of a subscription, everything is fetched anew.
const RETRY_TIME: Duration = Duration::from_secs(5);

pub(super) struct Documents {
    server: Server,
    token: String,
    /// There is none before the start, and after logging off.
    own_watch: Option<Id>,
    group_watch: Option<Id>,
    watched_groups: BTreeSet<GroupId>,
    /// The subscriptions whose first notification has yet to come.
    awaited: Vec<Id>,
    /// By path: the ETag that was last notified, and the content once it has been fetched.
    known: BTreeMap<String, (String, Content)>,
    queue: VecDeque<String>,
    fetch: Background<(String, Result<Option<Content>, String>)>,
    retry: Background<()>,
    /// What went wrong last, until the user is told.
    pub failure: Option<String>,
}

impl Documents {
    pub fn new(server: Server) -> Self {
        Self {
            server,
            token: String::new(),
            own_watch: None,
            group_watch: None,
            watched_groups: BTreeSet::new(),
            awaited: Vec::new(),
            known: BTreeMap::new(),
            queue: VecDeque::new(),
            fetch: Background::default(),
            retry: Background::default(),
            failure: None,
        }
    }

    /// Begins with the user's own documents.
    pub fn start(&mut self, client: &mut Client, token: &str) {
        for watch in self.own_watch.into_iter().chain(self.group_watch) {
            client.unwatch(watch);
        }
        self.forget();
        let watch = client.watch(Topic::Documents(self.server.paths_of(&client.settings().user)));
        (self.token, self.own_watch, self.awaited) = (token.into(), Some(watch), vec![watch]);
    }

    /// For a client whose subscriptions have ended.
    pub fn forget(&mut self) {
        *self = Self::new(self.server.clone());
    }

    /// Whether all that is known to have changed has been fetched.
    pub fn is_settled(&self) -> bool {
        self.awaited.is_empty() && self.queue.is_empty() && !self.fetch.is_running()
    }

    pub fn note(&mut self, event: &EventKind) {
        let is_ours = |id: &Id| [self.own_watch, self.group_watch].contains(&Some(*id));
        match event {
            EventKind::Documents { id, changes } if is_ours(id) => {
                self.awaited.retain(|awaited| awaited != id);
                for change in changes {
                    self.note_change(change);
                }
            }
            EventKind::Refused { id, refusal } if is_ours(id) => {
                self.failure = Some(format!("the subscription to the documents was refused: {refusal}"));
            }
            EventKind::WatchEnded { id } if is_ours(id) => self.retry.start(tokio::time::sleep(RETRY_TIME)),
            _ => {}
        }
    }

    /// Waits for a fetch to end, or tells that it is time to [start](Self::start) again. It may be cancelled.
    pub async fn next(&mut self) -> Progress {
        if !self.fetch.is_running()
            && let Some(path) = self.queue.pop_front()
        {
            let (server, token) = (self.server.clone(), self.token.clone());
            self.fetch.start(async move { (path.clone(), server.get(&path, Some(&token), Content::read).await) });
        }
        let (path, outcome) = tokio::select! {
            fetched = self.fetch.outcome() => fetched,
            () = self.retry.outcome() => return Progress::MustRestart,
        };
        match (outcome, self.known.get_mut(&path)) {
            (Ok(Some(new)), Some((_, content))) => *content = new,
            (Ok(_), _) => drop(self.known.remove(&path)),
            (Err(why), _) => {
                (self.failure, self.queue) = (Some(why), VecDeque::new());
                self.retry.start(tokio::time::sleep(RETRY_TIME));
            }
        }
        Progress::Fetched
    }

    /// Subscribes to the groups of the active profile, if it has not. Gives them once their documents are all at hand.
    pub fn groups(&mut self, client: &mut Client) -> Option<Vec<Group>> {
        if self.own_watch.is_none() || !self.is_settled() {
            return None;
        }
        let contents = || self.known.values().map(|(_, content)| content);
        let profiles =
            contents().filter_map(|it| if let Content::Profile(profile) = it { Some(profile) } else { None });
        let selected = client.settings().profile;
        let active = profiles.min_by_key(|it| (it.index != selected, !it.is_preselected, it.index));
        let wanted: BTreeSet<GroupId> = active.into_iter().flat_map(|it| it.groups.iter().cloned()).collect();
        if wanted != self.watched_groups {
            if let Some(watch) = self.group_watch {
                client.unwatch(watch);
            }
            // The new subscription lists them all, and would not tell of one that went meanwhile.
            self.known.retain(|_, (_, content)| !matches!(content, Content::Group(_)));
            let paths: Vec<String> = wanted.iter().map(|id| Selector::Group(id.clone()).to_string()).collect();
            self.group_watch = (!paths.is_empty()).then(|| client.watch(Topic::Documents(paths)));
            self.awaited.extend(self.group_watch);
            self.watched_groups = wanted;
        }
        let groups =
            self.known.values().filter_map(|(_, it)| if let Content::Group(it) = it { Some(it) } else { None });
        (self.is_settled() && !self.retry.is_running()).then(|| groups.cloned().collect())
    }

    fn note_change(&mut self, DocumentChange { path, etag, .. }: &DocumentChange) {
        let Some(etag) = etag else { return drop(self.known.remove(path)) };
        if self.known.len().max(self.queue.len()) >= MAX_DOCUMENTS {
            self.failure = Some(format!("the server lists more than {MAX_DOCUMENTS} documents"));
            return;
        }
        let (known, _) = self.known.entry(path.clone()).or_insert((String::new(), Content::Other));
        if known != etag {
            known.clone_from(etag);
            self.queue.push_back(path.clone());
        }
    }
}

pub(super) enum Progress {
    Fetched,
    MustRestart,
}
