//! Our users' dealings with the owners of partners' aliases (TS 24.379 §9A.2.2.2.6, §9A.2.2.2.7).
//!
//! For each user and alias we publish the wish, and then subscribe to the outcome for as long as the
//! user holds the alias, for another may take it over.

use super::STATUS_REQUEST;
use crate::body::identity::{AliasId, McpttId};
use crate::body::presence::{self, ACTIVATED, ACTIVATING, TAKE_OVER_POSSIBLE};
use crate::body::{Field, McpttInfo};
use crate::service::base::{Bodies, Context, Party, Reach, Retry};
use crate::sip::dialog::{Outcome, WatchEvent, WatchKey};
use crate::sip::{Checked, Content, Name};
use crate::support::{Alarm, Map, Timers, Token};
use std::collections::BTreeMap;
use std::time::Instant;

/// An owner that has restarted has lost the subscription, which its next refresh finds out.
const SUBSCRIPTION_SECONDS: u32 = 120;
/// How many requests are sent before the next input is looked at.
const SLICE: usize = 64;

type Key = (McpttId, AliasId);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Intent {
    Activate {
        take_over: bool,
    },
    /// The owner has the wish, and has yet to say what came of it.
    Learn,
    /// The user holds it.
    Keep,
    Deactivate,
}

/// What the owner has said.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Held,
    TakeOverPossible,
    NotHeld,
}

#[derive(Debug, Default)]
pub(super) struct RemoteAliases {
    links: Map<McpttId, BTreeMap<AliasId, Link>>,
    by_label: Map<Token, Key>,
    by_watch: Map<WatchKey, Key>,
    timers: Timers<Key>,
}

#[derive(Debug)]
struct Link {
    intent: Intent,
    /// What a PUBLISH in progress asks for. There is one at a time, so they cannot overtake each other.
    published: Option<Intent>,
    /// With the label of its refusal.
    watch: Option<(WatchKey, Token)>,
    retry: Retry,
    alarm: Alarm,
}

impl RemoteAliases {
    pub fn set(&mut self, cx: &mut Context<'_>, user: &McpttId, alias: &AliasId, intent: Intent) {
        let key = (user.clone(), alias.clone());
        self.unwatch(cx, &key);
        let new = || Link { intent, published: None, watch: None, retry: Retry::default(), alarm: Alarm::default() };
        let link = self.links.entry(user.clone()).or_default().entry(alias.clone()).or_insert_with(new);
        (link.intent, link.retry) = (intent, Retry::default());
        if link.published.is_none() {
            self.timers.set(key, &mut link.alarm, Some(cx.now()));
        }
    }

    /// Gives up the user's other aliases.
    pub fn retain(&mut self, cx: &mut Context<'_>, user: &McpttId, keep: impl Fn(&AliasId) -> bool) {
        let links = self.links.get(user).into_iter().flatten();
        let lost = links.filter(|(alias, link)| link.intent != Intent::Deactivate && !keep(alias));
        for alias in Vec::from_iter(lost.map(|(alias, _)| alias.clone())) {
            self.set(cx, user, &alias, Intent::Deactivate);
        }
    }

    pub fn has(&self, user: &McpttId, alias: &AliasId) -> bool {
        self.links.get(user).is_some_and(|links| links.contains_key(alias))
    }

    /// Those whose owner has yet to take a change, and whether the user wants each.
    pub fn unsettled(&self, user: &McpttId) -> impl Iterator<Item = (&AliasId, bool)> + use<'_> {
        let links = self.links.get(user).into_iter().flatten().filter(|(_, link)| link.intent != Intent::Keep);
        links.map(|(alias, link)| (alias, link.intent != Intent::Deactivate))
    }

    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) -> Option<(Key, Verdict)> {
        let key = self.by_label.remove(&label)?;
        let link = self.links.get_mut(&key.0)?.get_mut(&key.1)?;
        let next = match (link.published.take(), outcome.code()) {
            (Some(published), _) if published != link.intent => cx.now(),
            (_, code) if code == 481 || Retry::is_called_for(code) => cx.now() + link.retry.next_wait(),
            (Some(Intent::Activate { .. }), ..300) => {
                link.intent = Intent::Learn;
                cx.now()
            }
            _ => return Some(self.conclude(cx, key, Verdict::NotHeld)),
        };
        self.timers.set(key.clone(), &mut link.alarm, Some(next));
        self.unwatch(cx, &key);
        None
    }

    pub fn on_watch(&mut self, cx: &mut Context<'_>, watch: WatchKey, event: &WatchEvent) -> Option<(Key, Verdict)> {
        let key = self.by_watch.get(&watch)?.clone();
        let link = self.links.get_mut(&key.0)?.get_mut(&key.1)?;
        let WatchEvent::Notified(notify) = event else {
            self.timers.set(key.clone(), &mut link.alarm, Some(cx.now() + link.retry.next_wait()));
            self.unwatch(cx, &key);
            return None;
        };
        let is = |status: &str| Some(users_in(cx, notify, status)?.contains(&key.0));
        if is(ACTIVATED)? {
            link.retry = Retry::default();
            return (std::mem::replace(&mut link.intent, Intent::Keep) != Intent::Keep).then_some((key, Verdict::Held));
        }
        if is(ACTIVATING)? {
            return None;
        }
        let is_offered = link.intent == Intent::Learn && is(TAKE_OVER_POSSIBLE)?;
        Some(self.conclude(cx, key, if is_offered { Verdict::TakeOverPossible } else { Verdict::NotHeld }))
    }

    /// Gives those whose partner a reload has removed.
    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) -> Vec<(Key, Verdict)> {
        let mut orphans = Vec::new();
        for _ in 0..SLICE {
            let Some(key) = self.timers.pop_due(cx.now()) else { break };
            if self.send(cx, &key).is_none() {
                orphans.push(self.conclude(cx, key, Verdict::NotHeld));
            }
        }
        orphans
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn send(&mut self, cx: &mut Context<'_>, key @ (user, alias): &Key) -> Option<()> {
        let (link, label) = (self.links.get_mut(user)?.get_mut(alias)?, cx.token());
        if matches!(link.intent, Intent::Learn | Intent::Keep) {
            let watch = subscribe(cx, alias, user, SUBSCRIPTION_SECONDS)?;
            cx.watches().report_refusal(watch, label);
            link.watch = Some((watch, label));
            self.by_watch.insert(watch, key.clone());
        } else {
            let (reach, content) = to_owner(cx, alias, user, McpttInfo::new())?;
            let wish = Some((user.as_str(), ACTIVATING)).filter(|_| link.intent != Intent::Deactivate);
            let content = content
                .header(Name::Event, "presence")
                .header(Name::Expires, wish.map_or(0, |_| u32::MAX))
                .body(presence::alias_users(alias.as_str(), wish, link.intent == Intent::Activate { take_over: true }));
            cx.publish(&reach, &content, label);
            link.published = Some(link.intent);
        }
        self.by_label.insert(label, key.clone());
        Some(())
    }

    fn unwatch(&mut self, cx: &mut Context<'_>, (user, alias): &Key) {
        if let Some((watch, label)) = self.links.get_mut(user).and_then(|links| links.get_mut(alias)?.watch.take()) {
            self.by_watch.remove(&watch);
            self.by_label.remove(&label);
            cx.watches().stop(watch);
        }
    }

    fn conclude(&mut self, cx: &mut Context<'_>, key: Key, verdict: Verdict) -> (Key, Verdict) {
        self.unwatch(cx, &key);
        if let Some(mut link) = self.links.get_mut(&key.0).and_then(|links| links.remove(&key.1)) {
            self.timers.set(key.clone(), &mut link.alarm, None);
        }
        if self.links.get(&key.0).is_some_and(BTreeMap::is_empty) {
            self.links.remove(&key.0);
        }
        (key, verdict)
    }
}

/// Asks the owner about one user, or with no `seconds` about all holders.
pub(super) fn subscribe(cx: &mut Context<'_>, alias: &AliasId, user: &McpttId, seconds: u32) -> Option<WatchKey> {
    let (reach, content) = to_owner(cx, alias, user, McpttInfo::new().with(Field::RequestType, STATUS_REQUEST))?;
    let content =
        content.header(Name::Contact, ("<", &cx.settings().contact, ">")).header(Name::Accept, presence::MEDIA_TYPE);
    let addressing = reach.addressing(cx.settings());
    Some(cx.watches().start(addressing, "presence", seconds, content))
}

/// Those who have a status, if the NOTIFY can be read.
pub(super) fn users_in(cx: &Context<'_>, notify: &Checked, status: &str) -> Option<Vec<McpttId>> {
    let bodies = Bodies::read(cx, notify).ok()?;
    let users = presence::users_with_status(&bodies.document(presence::MEDIA_TYPE).ok()??, status).ok()?;
    Some(users.iter().filter_map(|user| McpttId::parse(user)).collect())
}

fn to_owner(cx: &mut Context<'_>, alias: &AliasId, user: &McpttId, info: McpttInfo) -> Option<(Reach, Content)> {
    let reach = cx.reach_partner(cx.directory().home_of(alias.as_str())?, Party::RemoteUser(user.clone()))?;
    let info = info.with(Field::RequestUri, alias).with(Field::CallingUserId, user);
    Some((reach, cx.initial(Content::default().body(info.to_body()))))
}
