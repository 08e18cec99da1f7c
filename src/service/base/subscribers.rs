//! Who has subscribed to what.

use super::{ClientKey, Context, Kind, Rejection, Request, Saved, UnixTime};
use crate::body::filter::{self, Filter};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::service::record::RestoreError;
use crate::sip::dialog::{SavedSubscription, SubscriptionEvent, SubscriptionKey, accepts};
use crate::sip::flow::Flow;
use crate::sip::{Body, Content, Name, StatusCode};
use crate::support::{Index, Map, Token};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

/// A client that restarts subscribes anew and forgets the old dialog. Beyond this many to one
/// topic, its oldest is ended.
const MAX_PER_TOPIC: usize = 4;
/// How many publication IDs can wait for a NOTIFY of their own.
const MAX_WAITING_IDS: usize = 16;

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Topic {
    Settings(McpttId),
    Affiliations(McpttId),
    Aliases(McpttId),
    AliasHolders(AliasId),
    Group(GroupId),
    /// The roster of the call with this session identity. Like the call, it is not stored.
    Roster(Token),
    /// A partner's question: which clients of its user are affiliated to our group.
    RemoteUser(GroupId, McpttId),
    /// Whether a partner's user holds our alias.
    RemoteHolder(AliasId, McpttId),
}

#[derive(Debug)]
pub(crate) struct Subscriber {
    pub topic: Topic,
    /// Absent for a partner, and for a source of documents.
    pub client: Option<ClientKey>,
    pub filter: Filter,
    /// How many NOTIFYs it has had.
    pub version: u32,
    record_key: Token,
    /// The IDs of the publications that caused a change, each to be repeated in a NOTIFY.
    publication_ids: VecDeque<String>,
}

impl Subscriber {
    /// Its client, if this is a subscription that outlives a restart.
    fn stored_client(&self) -> Option<ClientKey> {
        self.client.filter(|_| !matches!(self.topic, Topic::Roster(_)))
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    topic: Topic,
    client: String,
    filter: Filter,
    subscription: SavedSubscription,
    expires: UnixTime,
}

#[derive(Debug, Default)]
pub(crate) struct Subscribers {
    entries: Map<SubscriptionKey, Subscriber>,
    by_topic: Map<Topic, BTreeSet<SubscriptionKey>>,
    by_client: Index<Option<ClientKey>, SubscriptionKey>,
}

impl Subscribers {
    pub fn get(&self, key: SubscriptionKey) -> Option<&Subscriber> {
        self.entries.get(&key)
    }

    fn insert(
        &mut self,
        key: SubscriptionKey,
        topic: Topic,
        client: Option<ClientKey>,
        filter: Filter,
        record_key: Token,
    ) {
        self.by_topic.entry(topic.clone()).or_default().insert(key);
        self.by_client.insert(client, key);
        self.entries.insert(
            key,
            Subscriber { topic, client, filter, version: 0, record_key, publication_ids: VecDeque::new() },
        );
    }

    fn remove(&mut self, key: SubscriptionKey) -> Option<Subscriber> {
        let subscriber = self.entries.remove(&key)?;
        self.by_client.remove(&subscriber.client, &key);
        if self.by_topic.get_mut(&subscriber.topic).is_some_and(|keys| keys.remove(&key) && keys.is_empty()) {
            self.by_topic.remove(&subscriber.topic);
        }
        Some(subscriber)
    }
}

impl Context<'_> {
    pub fn subscriber(&self, key: SubscriptionKey) -> Option<&Subscriber> {
        self.shared.subscribers.get(key)
    }

    /// Accepts a SUBSCRIBE that has passed its procedure's checks. The NOTIFYs will have `media_type`.
    pub fn subscribe(
        &mut self,
        request: &Request<'_>,
        client: Option<ClientKey>,
        topic: Topic,
        media_type: &str,
    ) -> Result<(), Rejection> {
        if !accepts(request.message, media_type) {
            return Err(Rejection::new(StatusCode::NotAcceptable, format!("Accept rules out {media_type}")));
        }
        let filter =
            request.bodies.document(filter::MEDIA_TYPE)?.map(|document| Filter::read(&document)).transpose()?;
        let (subscribers, limits) = (&self.shared.subscribers, &self.settings.limits);
        let own = subscribers.by_client.get(&client);
        if subscribers.entries.len() >= limits.subscriptions {
            return Err(Rejection::at_limit("subscriptions"));
        }
        // A source may watch each of its groups, a partner each of its holders and members, and an interworking
        // function each of its radios. The directory bounds those.
        let counts = |topic: &Topic| match topic {
            Topic::Group(_) | Topic::RemoteHolder(..) | Topic::AliasHolders(_) => client.is_some(),
            Topic::RemoteUser(group, user) => {
                !self.directory().groups.get(group).is_some_and(|group| self.is_among(&group.members, user))
            }
            _ => true,
        };
        if own.len() >= limits.subscriptions_per_client
            && counts(&topic)
            && own.iter().filter(|key| counts(&subscribers.entries[key].topic)).count()
                >= limits.subscriptions_per_client
        {
            return Err(Rejection::at_limit("subscriptions_per_client"));
        }
        let same_topic = own.iter().rev().filter(|key| subscribers.entries[key].topic == topic);
        for stale in same_topic.skip(MAX_PER_TOPIC - 1) {
            self.sip.subscriptions().end(*stale, "rejected");
        }
        let contact = match topic {
            Topic::Roster(session) => format!("<{};gr={session}>", self.settings.contact),
            _ => format!("<{}>", self.settings.contact),
        };
        let max_expires = self.shared.clients.abilities(client.as_slice()).max_expires;
        let key = self.sip.subscriptions().accept(request.incoming, &contact, max_expires);
        self.shared.subscribers.insert(key, topic, client, filter.unwrap_or_default(), request.incoming.tag);
        Ok(())
    }

    /// The state of a topic has changed. `cause` is the ID of the publication that changed it.
    pub fn touch(&mut self, topic: &Topic, cause: Option<&str>) {
        if let Topic::Settings(user) | Topic::Affiliations(user) | Topic::Aliases(user) = topic {
            self.shared.recent.touch(user);
        }
        for key in self.shared.subscribers.by_topic.get(topic).into_iter().flatten() {
            self.sip.subscriptions().touch(*key);
            if let (Some(cause), Some(subscriber)) =
                (cause, cause.and_then(|_| self.shared.subscribers.entries.get_mut(key)))
            {
                if subscriber.publication_ids.len() == MAX_WAITING_IDS {
                    subscriber.publication_ids.pop_front();
                }
                subscriber.publication_ids.push_back(cause.into());
            }
        }
    }

    /// Counts the NOTIFY that is about to be sent, and gives the publication ID for it to repeat.
    pub fn begin_notify(&mut self, key: SubscriptionKey) -> Option<String> {
        let subscriber = self.shared.subscribers.entries.get_mut(&key)?;
        subscriber.version = subscriber.version.wrapping_add(1);
        subscriber.publication_ids.pop_front()
    }

    /// The more subscribers a topic has, the longer each waits for its next NOTIFY, so that a busy
    /// topic costs about a thousand messages a second however fast it changes.
    pub fn notify(&mut self, key: SubscriptionKey, bodies: Vec<Body>) {
        let Some(subscriber) = self.shared.subscribers.get(key) else { return };
        let audience = self.shared.subscribers.by_topic.get(&subscriber.topic).map_or(0, BTreeSet::len) as u64;
        let content = Content { bodies, ..Content::default() }
            .header(Name::PAssertedIdentity, format_args!("<{}>", self.settings.psi[0]));
        self.sip.subscriptions().notify(key, &content, Duration::from_millis(audience / 10 * 10));
        if !subscriber.publication_ids.is_empty() {
            self.sip.subscriptions().touch(key);
        }
    }

    pub fn topics_of(&self, client: ClientKey) -> impl Iterator<Item = &Topic> + use<'_> {
        self.shared
            .subscribers
            .by_client
            .get(&Some(client))
            .iter()
            .map(|key| &self.shared.subscribers.entries[key].topic)
    }

    pub fn clients_watching(&self, topic: &Topic) -> Vec<ClientKey> {
        let Subscribers { entries, by_topic, .. } = &self.shared.subscribers;
        by_topic.get(topic).into_iter().flatten().filter_map(|key| entries[key].client).collect()
    }

    /// Ends a client's subscriptions to one topic, or to all.
    pub fn end_subscriptions_of(&mut self, client: ClientKey, topic: Option<&Topic>) {
        for key in self.shared.subscribers.by_client.get(&Some(client)) {
            if topic.is_none_or(|topic| self.shared.subscribers.entries[key].topic == *topic) {
                self.sip.subscriptions().end(*key, "noresource");
            }
        }
    }

    /// Ends the subscriptions of sources to the groups that fit.
    pub fn end_subscriptions_of_sources(&mut self, fits: impl Fn(&GroupId) -> bool) {
        for key in self.shared.subscribers.by_client.get(&None) {
            if matches!(&self.shared.subscribers.entries[key].topic, Topic::Group(group) if fits(group)) {
                self.sip.subscriptions().end(*key, "noresource");
            }
        }
    }

    pub fn move_subscriptions(&mut self, client: ClientKey, flow: Flow) {
        for key in self.shared.subscribers.by_client.get(&Some(client)) {
            self.sip.subscriptions().move_to(*key, flow);
        }
    }

    pub fn end_topic(&mut self, topic: &Topic) {
        for key in self.shared.subscribers.by_topic.get(topic).into_iter().flatten() {
            self.sip.subscriptions().end(*key, "noresource");
        }
    }

    pub fn on_subscription(&mut self, key: SubscriptionKey, event: SubscriptionEvent) {
        match event {
            SubscriptionEvent::Changed => self.save_subscription(key),
            SubscriptionEvent::Ended => {
                if let Some(subscriber) =
                    self.shared.subscribers.remove(key).filter(|subscriber| subscriber.stored_client().is_some())
                {
                    self.shared.journal.delete(Kind::Subscription, subscriber.record_key.to_string());
                }
            }
        }
    }

    pub fn restore_subscriptions(&mut self, saved: &mut Saved) -> Result<(), RestoreError> {
        for (record_key, record) in saved.take::<Record>(Kind::Subscription)? {
            let Some((client, token)) =
                self.shared.clients.find_by_record_key(&record.client).zip(Token::parse(&record_key))
            else {
                self.shared.journal.delete(Kind::Subscription, record_key);
                continue;
            };
            let expires = self.instant(record.expires);
            let key = self.sip.subscriptions().restore(record.subscription, expires);
            self.shared.subscribers.insert(key, record.topic, Some(client), record.filter, token);
        }
        Ok(())
    }

    fn save_subscription(&mut self, key: SubscriptionKey) {
        let Some((subscriber, (subscription, expires))) =
            self.shared.subscribers.get(key).zip(self.sip.subscriptions().save(key))
        else {
            return;
        };
        let Some(client) = subscriber
            .stored_client()
            .and_then(|client| self.shared.clients.get(client))
            .map(super::Client::record_key)
        else {
            return;
        };
        let (topic, filter) = (subscriber.topic.clone(), subscriber.filter.clone());
        let record = Record { topic, client, filter, subscription, expires: self.unix_time(expires) };
        self.shared.journal.put(Kind::Subscription, subscriber.record_key.to_string(), &record);
    }
}
