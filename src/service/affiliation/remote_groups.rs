//! Our users' affiliations to partners' groups (TS 24.379 §9.2.2.2.6, §9.2.2.2.7).
//!
//! For each user and group we publish the clients that want it, then fetch the owner's verdict by
//! a one-time subscription. No dialog is held, so either side can restart at any moment.

use crate::body::identity::{ClientId, GroupId, McpttId};
use crate::body::presence::{self, GroupData};
use crate::body::{Field, McpttInfo};
use crate::service::base::{Bodies, Context, Party, Reach, Retry};
use crate::sip::dialog::{MAX_EXPIRES, Outcome, WatchEvent, WatchKey};
use crate::sip::{Checked, Content, Name};
use crate::support::{Alarm, Map, Timers, Token};
use std::time::{Duration, Instant};

/// How often a settled affiliation is published again, which mends whatever the owner has lost.
const REFRESH: Duration = Duration::from_secs(1800);
/// After this many failures a de-affiliation is given up, until the owner next invites the user.
const MAX_REMOVAL_ATTEMPTS: u32 = 8;
/// How many are published before the next input is looked at.
const SLICE: usize = 64;

type Key = (McpttId, GroupId);

/// The IDs of the user's clients that the owner holds as affiliated.
#[derive(Debug)]
pub(super) struct Verdict {
    pub user: McpttId,
    pub group: GroupId,
    pub clients: Vec<String>,
}

#[derive(Debug, Default)]
pub(super) struct RemoteGroups {
    links: Map<Key, Link>,
    publishing: Map<Token, Key>,
    asking: Map<WatchKey, Key>,
    timers: Timers<Key>,
}

#[derive(Debug, Default)]
struct Link {
    clients: Vec<ClientId>,
    /// Whether an exchange is in progress. There is one at a time, so they cannot overtake each other.
    busy: bool,
    /// Whether the clients have changed since it began.
    stale: bool,
    retry: Retry,
    alarm: Alarm,
}

impl RemoteGroups {
    pub fn update(&mut self, cx: &Context<'_>, user: &McpttId, group: &GroupId, clients: Vec<ClientId>) {
        let key = (user.clone(), group.clone());
        let link = self.links.entry(key.clone()).or_default();
        (link.clients, link.stale, link.retry) = (clients, true, Retry::default());
        if !link.busy {
            self.timers.set(key, &mut link.alarm, Some(cx.now()));
        }
    }

    /// Publishes that no client is affiliated, unless the owner is being kept informed anyway.
    pub fn disclaim(&mut self, cx: &Context<'_>, user: &McpttId, group: &GroupId) {
        if !self.links.contains_key(&(user.clone(), group.clone())) {
            self.update(cx, user, group, Vec::new());
        }
    }

    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) -> Option<Verdict> {
        let key = self.publishing.remove(&label)?;
        let link = self.links.get(&key)?;
        match outcome.code() {
            code if Retry::is_called_for(code) => self.conclude(cx, key, None),
            ..300 if !link.stale && !link.clients.is_empty() => self.ask(cx, key),
            _ => self.conclude(cx, key, Some(Vec::new())),
        }
    }

    pub fn on_watch(&mut self, cx: &mut Context<'_>, watch: WatchKey, event: &WatchEvent) -> Option<Verdict> {
        let key = self.asking.remove(&watch)?;
        let clients = if let WatchEvent::Notified(notify) = event { read_verdict(cx, notify, &key.0) } else { None };
        self.conclude(cx, key, clients)
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        for _ in 0..SLICE {
            let Some(key) = self.timers.pop_due(cx.now()) else { return };
            let Some((link, (reach, content))) = self.links.get_mut(&key).zip(about(cx, &key)) else {
                // A reload has removed the partner.
                self.links.remove(&key);
                continue;
            };
            (link.busy, link.stale) = (true, false);
            let mut data = GroupData::default();
            data.members.insert(key.0.as_str(), (link.clients.iter().map(ClientId::as_str).collect(), Vec::new()));
            let document = data.to_body(key.1.as_str(), cx.wall_time(cx.after_seconds(MAX_EXPIRES)));
            let content = content
                .header(Name::Event, "presence")
                .header(Name::Expires, if link.clients.is_empty() { 0 } else { u32::MAX });
            let label = cx.token();
            cx.publish(&reach, &content.body(document), label);
            self.publishing.insert(label, key);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn ask(&mut self, cx: &mut Context<'_>, key: Key) -> Option<Verdict> {
        let Some((reach, content)) = about(cx, &key) else { return self.conclude(cx, key, None) };
        let content = content
            .header(Name::Contact, format_args!("<{}>", cx.settings().contact))
            .header(Name::Accept, presence::MEDIA_TYPE);
        let addressing = reach.addressing(cx.settings());
        self.asking.insert(cx.watches().start(addressing, "presence", 0, content), key);
        None
    }

    /// Ends an exchange. Without `clients`, the owner has given no verdict.
    fn conclude(&mut self, cx: &Context<'_>, key: Key, clients: Option<Vec<String>>) -> Option<Verdict> {
        let link = self.links.get_mut(&key)?;
        link.busy = false;
        let next = match (&clients, link.clients.is_empty()) {
            _ if link.stale => Some(Duration::ZERO),
            (None, removal) => {
                Some(link.retry.next_wait()).filter(|_| !removal || link.retry.failures() < MAX_REMOVAL_ATTEMPTS)
            }
            (Some(_), removal) => {
                link.retry = Retry::default();
                (!removal).then_some(REFRESH)
            }
        };
        self.timers.set(key.clone(), &mut link.alarm, next.map(|wait| cx.now() + wait));
        let clients = clients.filter(|_| !link.stale);
        if next.is_none() {
            self.links.remove(&key);
        }
        Some(Verdict { user: key.0, group: key.1, clients: clients? })
    }
}

/// The way to the group's owner, and what both requests to it carry.
fn about(cx: &mut Context<'_>, (user, group): &Key) -> Option<(Reach, Content)> {
    let reach = cx.reach_partner(cx.directory().home_of(group.as_str())?, Party::Group(group.clone()))?;
    let info = McpttInfo::new().with(Field::RequestUri, group).with(Field::CallingUserId, user);
    Some((reach, cx.initial(Content::default().body(info.to_body()))))
}

fn read_verdict(cx: &Context<'_>, notify: &Checked, user: &McpttId) -> Option<Vec<String>> {
    presence::affiliated_clients(&Bodies::read(cx, notify).ok()?.document(presence::MEDIA_TYPE).ok()??, user.as_str())
        .ok()
}
