//! Who has subscribed to what.

use super::{ClientKey, Context, Kind, Rejection, Request, Saved, Sender, UnixTime};
use crate::body::filter::{self, Filter};
use crate::dialog::{SavedSubscription, SubscriptionEvent, SubscriptionKey, accepts};
use crate::identity::{AliasId, McpttId};
use crate::record::RestoreError;
use crate::sip::StatusCode;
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
}

impl Topic {
    /// The least time between two NOTIFYs.
    fn spacing(&self) -> Duration {
        Duration::ZERO
    }
}

#[derive(Debug)]
pub(crate) struct Subscriber {
    pub topic: Topic,
    pub client: ClientKey,
    pub filter: Filter,
    record_key: Token,
    /// The IDs of the publications that caused a change, each to be repeated in a NOTIFY.
    publication_ids: VecDeque<String>,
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
    by_client: Index<ClientKey, SubscriptionKey>,
}

impl Subscribers {
    pub fn get(&self, key: SubscriptionKey) -> Option<&Subscriber> {
        self.entries.get(&key)
    }

    fn insert(&mut self, key: SubscriptionKey, topic: Topic, client: ClientKey, filter: Filter, record_key: Token) {
        self.by_topic.entry(topic.clone()).or_default().insert(key);
        self.by_client.insert(client, key);
        self.entries.insert(key, Subscriber { topic, client, filter, record_key, publication_ids: VecDeque::new() });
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

impl Context {
    /// Accepts a SUBSCRIBE that has passed its procedure's checks. The NOTIFYs will have `media_type`.
    pub fn subscribe(
        &mut self,
        request: &Request<'_>,
        sender: &Sender,
        topic: Topic,
        media_type: &str,
    ) -> Result<(), Rejection> {
        if !accepts(request.message, media_type) {
            return Err(Rejection::new(StatusCode::NotAcceptable, format!("Accept rules out {media_type}")));
        }
        let filter =
            request.bodies.document(filter::MEDIA_TYPE)?.map(|document| Filter::read(&document)).transpose()?;
        let (subscribers, limits) = (&self.subscribers, &self.config.limits);
        let own = subscribers.by_client.get(&sender.client);
        if subscribers.entries.len() >= limits.subscriptions.0 || own.len() >= limits.subscriptions_per_client.0 {
            return Err(Rejection::overloaded("the limit on subscriptions is reached"));
        }
        let same_topic = own.iter().rev().filter(|key| subscribers.entries[key].topic == topic);
        for stale in same_topic.skip(MAX_PER_TOPIC - 1) {
            self.sip.subscriptions().end(*stale, "rejected");
        }
        let key =
            self.sip.subscriptions().accept(request.incoming, &format!("<{}>", self.config.contact), topic.spacing());
        self.subscribers.insert(key, topic, sender.client, filter.unwrap_or_default(), request.incoming.tag);
        Ok(())
    }

    /// The state of a topic has changed. `cause` is the ID of the publication that changed it.
    pub fn touch(&mut self, topic: &Topic, cause: Option<&str>) {
        for key in self.subscribers.by_topic.get(topic).into_iter().flatten() {
            self.sip.subscriptions().touch(*key);
            if let (Some(cause), Some(subscriber)) = (cause, cause.and_then(|_| self.subscribers.entries.get_mut(key)))
            {
                if subscriber.publication_ids.len() == MAX_WAITING_IDS {
                    subscriber.publication_ids.pop_front();
                }
                subscriber.publication_ids.push_back(cause.into());
            }
        }
    }

    /// The publication ID for the next NOTIFY, and whether more are waiting.
    pub fn take_publication_id(&mut self, key: SubscriptionKey) -> (Option<String>, bool) {
        let ids = self.subscribers.entries.get_mut(&key).map(|subscriber| &mut subscriber.publication_ids);
        ids.map_or((None, false), |ids| (ids.pop_front(), !ids.is_empty()))
    }

    pub fn end_subscriptions_of(&mut self, client: ClientKey) {
        for key in self.subscribers.by_client.get(&client) {
            self.sip.subscriptions().end(*key, "noresource");
        }
    }

    pub fn on_subscription(&mut self, key: SubscriptionKey, event: SubscriptionEvent) {
        match event {
            SubscriptionEvent::Changed => self.save_subscription(key),
            SubscriptionEvent::Ended => {
                if let Some(subscriber) = self.subscribers.remove(key) {
                    self.journal.delete(Kind::Subscription, subscriber.record_key.to_string());
                }
            }
        }
    }

    pub fn restore_subscriptions(&mut self, saved: &mut Saved) -> Result<(), RestoreError> {
        for (record_key, record) in saved.take::<Record>(Kind::Subscription)? {
            let Some((client, token)) = self.clients.find_by_record_key(&record.client).zip(Token::parse(&record_key))
            else {
                self.journal.delete(Kind::Subscription, record_key);
                continue;
            };
            let expires = self.instant(record.expires);
            let key = self.sip.subscriptions().restore(record.subscription, expires, record.topic.spacing());
            self.subscribers.insert(key, record.topic, client, record.filter, token);
        }
        Ok(())
    }

    fn save_subscription(&mut self, key: SubscriptionKey) {
        let Some((subscriber, (subscription, expires))) =
            self.subscribers.get(key).zip(self.sip.subscriptions().save(key))
        else {
            return;
        };
        let Some(client) = self.clients.get(subscriber.client).map(super::Client::record_key) else { return };
        let (topic, filter) = (subscriber.topic.clone(), subscriber.filter.clone());
        let record = Record { topic, client, filter, subscription, expires: self.unix_time(expires) };
        self.journal.put(Kind::Subscription, subscriber.record_key.to_string(), &record);
    }
}
