//! Subscriptions to changes in documents: the xcap-diff event (RFC 5875, TS 24.484 §6.3.13).
//!
//! A handset subscribes before it logs on, so a subscription is a reader's and no client's. Each remembers
//! the entity tags that it was last told. After a change those are compared with the present ones, in slices.

use super::base::{Context, Kind, Rejection, Request, Saved, UnixTime, Warning, asserted_identities};
use super::record::RestoreError;
use crate::body::Field;
use crate::body::identity::McpttId;
use crate::body::xcap::diff;
use crate::directory::documents::{Documents, EntityTag, Reader};
use crate::directory::{Affected, Settings};
use crate::sip::dialog::{SavedSubscription, SubscriptionEvent, SubscriptionKey, accepts};
use crate::sip::flow::Flow;
use crate::sip::{Content, Name, StatusCode};
use crate::support::{Index, Map, Token};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub(super) const EVENT: &str = "xcap-diff";
const MAX_PATHS: usize = 1000;
const MAX_PATH_BYTES: usize = 2048;
/// For each client that a user may have. Beyond that the user's oldest is ended, for a handset that restarts forgets its dialogs.
const MAX_PER_CLIENT: usize = 4;
/// A week, near enough. It is what the MCOP client asks for, whose timers cannot count much further.
const MAX_EXPIRES: u32 = 600_000;
/// How many documents are compared before the next input is looked at.
const SLICE: usize = 256;

type Tags = BTreeMap<String, EntityTag>;

#[derive(Debug, Default)]
pub(super) struct DocumentWatchers {
    entries: Map<SubscriptionKey, Watcher>,
    by_user: Index<McpttId, SubscriptionKey>,
    servers: BTreeSet<SubscriptionKey>,
    unreviewed: BTreeSet<SubscriptionKey>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Watcher {
    reader: Reader,
    paths: Vec<String>,
    /// Of a client that has registered with us.
    flow: Option<Flow>,
    told: Tags,
    record_key: Token,
    /// After a SUBSCRIBE, the NOTIFY lists the unchanged documents too.
    #[serde(skip)]
    wants_all: bool,
}

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    watcher: Watcher,
    subscription: SavedSubscription,
    expires: UnixTime,
}

impl DocumentWatchers {
    pub fn subscribe(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Rejection> {
        let (reader, settings) = (identify(cx, request)?, cx.settings());
        if !accepts(request.message, diff::MEDIA_TYPE) {
            return Err(Rejection::new(StatusCode::NotAcceptable, format!("Accept rules out {}", diff::MEDIA_TYPE)));
        }
        let listed = request.bodies.recipients()?.unwrap_or_default();
        if listed.is_empty() || listed.len() > MAX_PATHS || listed.iter().any(|path| path.len() > MAX_PATH_BYTES) {
            return Err(Rejection::malformed(format_args!("the resource list must name 1 to {MAX_PATHS} paths")));
        }
        let root = settings.documents.as_ref().map_or("", |service| &service.root);
        let paths = listed.iter().map(|path| path.strip_prefix(root).unwrap_or(path));
        let paths: BTreeMap<String, &str> =
            paths.filter_map(|path| Some((Documents::canonical(path)?, path))).collect();
        let documents = Documents::new(settings, &reader);
        if !documents.is_some_and(|documents| paths.values().any(|path| documents.at(path).is_some())) {
            return Err(Rejection::new(StatusCode::Forbidden, "none of the documents is the subscriber's to read"));
        }
        if self.entries.len() >= settings.limits.subscriptions {
            return Err(Rejection::at_limit("subscriptions"));
        }
        if let Reader::User(user) = &reader {
            let (own, most) = (self.by_user.get(user), MAX_PER_CLIENT * settings.service.max_clients);
            if own.len() >= 2 * most {
                return Err(Rejection::overloaded("the user subscribes to documents too often"));
            }
            for stale in own.iter().rev().skip(most - 1) {
                cx.sip_mut().subscriptions().end(*stale, "rejected");
            }
        }
        let (incoming, contact) = (request.incoming, format!("<{}>", settings.contact));
        let key = cx.sip_mut().subscriptions().accept(incoming, &contact, Some(MAX_EXPIRES));
        let (paths, flow) =
            (paths.into_values().map(String::from).collect(), incoming.path.is_pinned().then_some(incoming.path.flow));
        self.insert(key, Watcher { reader, paths, flow, told: Tags::new(), record_key: incoming.tag, wants_all: true });
        Ok(())
    }

    pub fn owns(&self, key: SubscriptionKey) -> bool {
        self.entries.contains_key(&key)
    }

    pub fn on_subscription(&mut self, cx: &mut Context<'_>, key: SubscriptionKey, event: SubscriptionEvent) {
        let Some(watcher) = self.entries.get_mut(&key) else { return };
        if event == SubscriptionEvent::Changed {
            watcher.wants_all = true;
            return watcher.save(cx, key);
        }
        cx.journal().delete(Kind::DocumentSubscription, watcher.record_key.to_string());
        if let Reader::User(user) = &watcher.reader {
            self.by_user.remove(user, &key);
        }
        self.servers.remove(&key);
        self.unreviewed.remove(&key);
        self.entries.remove(&key);
    }

    /// A registration by this flow has moved to another, or ended.
    pub fn on_flow_left(&mut self, cx: &mut Context<'_>, user: &McpttId, old: Flow, new: Option<Flow>) {
        for key in self.by_user.get(user) {
            let Some(watcher) = self.entries.get_mut(key).filter(|watcher| watcher.flow == Some(old)) else { continue };
            watcher.flow = new;
            match new {
                Some(flow) => cx.sip_mut().subscriptions().move_to(*key, flow),
                None => cx.sip_mut().subscriptions().end(*key, "noresource"),
            }
        }
    }

    pub fn review(&mut self, affected: &Affected) {
        match affected {
            _ if self.entries.is_empty() => {}
            Affected::Only(ids) => {
                self.unreviewed.extend(ids.users.iter().flat_map(|user| self.by_user.get(user)).chain(&self.servers))
            }
            Affected::Everything => self.unreviewed.extend(self.entries.keys()),
        }
    }

    pub fn is_reviewing(&self) -> bool {
        !self.unreviewed.is_empty()
    }

    pub fn review_slice(&mut self, cx: &mut Context<'_>) {
        let mut compared = 0;
        while compared < SLICE
            && let Some(key) = self.unreviewed.pop_first()
        {
            let watcher = &self.entries[&key];
            compared += watcher.paths.len() + watcher.told.len();
            match watcher.tags(cx.settings()) {
                None => cx.sip_mut().subscriptions().end(key, "rejected"),
                Some(tags) if tags != watcher.told => cx.sip_mut().subscriptions().touch(key),
                Some(_) => {}
            }
        }
    }

    /// Sends a NOTIFY, and gives its size.
    pub fn notify(&mut self, cx: &mut Context<'_>, key: SubscriptionKey) -> usize {
        let (Some(watcher), settings) = (self.entries.get_mut(&key), cx.settings()) else { return 0 };
        let new = watcher.tags(settings).unwrap_or_default();
        let (old, wants_all) = (std::mem::replace(&mut watcher.told, new), std::mem::take(&mut watcher.wants_all));
        let paths: BTreeSet<&String> = old.keys().chain(watcher.told.keys()).collect();
        let entries = paths.into_iter().filter_map(|path| {
            let (previous, new) = (old.get(path), watcher.told.get(path));
            let [previous, new] = [previous.filter(|_| previous != new), new].map(|tag| tag.map(EntityTag::to_string));
            let is_news = previous.is_some() || !old.contains_key(path);
            (is_news || wants_all).then(|| diff::Entry { path: path.clone(), previous, new })
        });
        let root = settings.documents.as_ref().map_or("", |service| &service.root);
        let body = diff::write(root, &entries.collect::<Vec<_>>());
        let size = body.bytes.len();
        let content =
            Content::default().header(Name::PAssertedIdentity, format_args!("<{}>", settings.psi[0])).body(body);
        cx.sip_mut().subscriptions().notify(key, &content, Duration::ZERO);
        watcher.save(cx, key);
        self.unreviewed.remove(&key);
        size
    }

    /// Whoever has missed a change while the server was down is told now.
    pub fn restore(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        for (_, Record { watcher, subscription, expires }) in saved.take(Kind::DocumentSubscription)? {
            let expires = cx.instant(expires);
            let key = cx.sip_mut().subscriptions().restore(subscription, expires);
            if let (Reader::User(user), Some(flow)) = (&watcher.reader, watcher.flow)
                && cx.flows().user_on(flow) != Some(user)
            {
                cx.sip_mut().subscriptions().end(key, "noresource");
            }
            self.insert(key, watcher);
            self.unreviewed.insert(key);
        }
        Ok(())
    }

    fn insert(&mut self, key: SubscriptionKey, watcher: Watcher) {
        match &watcher.reader {
            Reader::User(user) => self.by_user.insert(user.clone(), key),
            Reader::Server | Reader::Stranger => drop(self.servers.insert(key)),
        }
        self.entries.insert(key, watcher);
    }
}

impl Watcher {
    /// `None` if the reader may read nothing any more.
    fn tags(&self, settings: &Settings) -> Option<Tags> {
        let may_read = match &self.reader {
            Reader::User(user) => is_enabled(settings, user),
            Reader::Server | Reader::Stranger => !settings.documents.as_ref()?.servers.is_empty(),
        };
        let documents = Documents::new(settings, &self.reader).filter(|_| may_read)?;
        let found = self.paths.iter().filter_map(|path| documents.at(path)).flatten();
        Some(found.map(|(path, view)| (path, view.tag())).collect())
    }

    fn save(&self, cx: &mut Context<'_>, key: SubscriptionKey) {
        if let Some((subscription, expires)) = cx.sip_mut().subscriptions().save(key) {
            let record = Record { watcher: self.clone(), subscription, expires: cx.unix_time(expires) };
            cx.journal().put(Kind::DocumentSubscription, self.record_key.to_string(), &record);
        }
    }
}

/// By the token, or else by who has registered or logged on. A server is known by its asserted identity.
fn identify(cx: &Context<'_>, request: &Request<'_>) -> Result<Reader, Rejection> {
    let (settings, path) = (cx.settings(), request.incoming.path);
    let failed = |reason: String| Rejection::forbidden(Warning::AuthorisationFailed, reason);
    let registered = cx.flows().user_on(path.flow);
    let is_server = |identity| settings.documents.as_ref().is_some_and(|service| service.servers.contains(&identity));
    let user = match (request.info().text(Field::AccessToken), registered) {
        _ if !path.is_pinned() && asserted_identities(request.message).any(is_server) => return Ok(Reader::Server),
        (Some(token), _) => {
            let verified = settings.keys.verify_any(token, cx.wall_time(cx.now()));
            verified.map_err(|error| failed(error.to_string()))?.0
        }
        (None, Some(user)) => user.clone(),
        (None, None) => request.sender(cx)?.user.id.clone(),
    };
    if !is_enabled(settings, &user) || registered.is_some_and(|registered| *registered != user) {
        let reason = format!("{user} is not configured, is disabled, or has not registered by this flow");
        return Err(failed(reason).for_want_of_user(&user));
    }
    Ok(Reader::User(user))
}

fn is_enabled(settings: &Settings, user: &McpttId) -> bool {
    settings.directory.users.get(user).is_some_and(|user| user.preselected().is_some())
}
