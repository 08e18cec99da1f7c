//! The notifier's side of subscriptions (RFC 6665 §4.2).
//!
//! The application says that a state has changed, and is asked for the body when a NOTIFY can be
//! sent. One NOTIFY is in flight at a time, so changes that come faster than that are merged.

use super::screen::Declined;
use super::state::Dialog;
use super::{Event, Link, MAX_EXPIRES, Usage};
use crate::sip::flow::Flow;
use crate::sip::transaction::Incoming;
use crate::sip::{Checked, Content, Headers, Method, Name, Reply};
use crate::support::{Alarm, Map, Timers, Token, earliest};
use serde::{Deserialize, Serialize};
use slotmap::SlotMap;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A subscription is saved once in this many NOTIFYs; a restored one skips twice as many CSeqs.
const SAVE_EVERY: u32 = 256;

slotmap::new_key_type! {
    pub(crate) struct SubscriptionKey;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SubscriptionEvent {
    /// What [`Subscriptions::save`] gave before is out of date.
    Changed,
    Ended,
}

/// What a subscription needs to outlive the process, less its expiry.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedSubscription {
    dialog: Dialog,
    /// The value of Event, with its `id`.
    event: Box<str>,
    contact: Box<str>,
    /// The most seconds that the subscriber is granted at a time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    max_expires: Option<u32>,
}

#[derive(Debug)]
struct Subscription {
    saved: SavedSubscription,
    life: Life,
    notify: Notify,
    /// The least time from one NOTIFY to the next.
    spacing: Duration,
    alarm: Alarm,
}

#[derive(Debug, Clone, Copy)]
enum Life {
    Active {
        expires: Instant,
    },
    /// The next NOTIFY is the last.
    Ending {
        reason: &'static str,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Notify {
    Idle,
    Due,
    InFlight { stale: bool },
    Resting { until: Instant, stale: bool },
}

#[derive(Debug, Default)]
pub(in crate::sip) struct SubscriptionTable {
    entries: SlotMap<SubscriptionKey, Subscription>,
    by_tag: Map<Token, SubscriptionKey>,
    due: VecDeque<SubscriptionKey>,
    timers: Timers<SubscriptionKey>,
}

impl SubscriptionTable {
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn has(&self, tag: Token) -> bool {
        self.by_tag.contains_key(&tag)
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }
}

pub(crate) struct Subscriptions<'a> {
    pub(in crate::sip) table: &'a mut SubscriptionTable,
    pub(in crate::sip) link: &'a mut Link,
}

impl Subscriptions<'_> {
    /// Answers a SUBSCRIBE with 200. Its first NOTIFY is then due.
    pub fn accept(&mut self, request: &Incoming, contact: &str, max_expires: Option<u32>) -> SubscriptionKey {
        let event = request.message.header(Name::Event).unwrap_or_default().into();
        let saved =
            SavedSubscription { dialog: Dialog::incoming(request), event, contact: contact.into(), max_expires };
        let key = self.insert(saved, self.link.now());
        self.grant(key, request);
        key
    }

    /// The subscriber, a client, has registered by another flow.
    pub fn move_to(&mut self, key: SubscriptionKey, flow: Flow) {
        if let Some(subscription) = self.table.entries.get_mut(key) {
            subscription.saved.dialog.move_to(flow);
            self.report(key, SubscriptionEvent::Changed);
        }
    }

    pub fn save(&self, key: SubscriptionKey) -> Option<(SavedSubscription, Instant)> {
        let subscription = self.table.entries.get(key)?;
        let Life::Active { expires } = subscription.life else { return None };
        Some((subscription.saved.clone(), expires))
    }

    pub fn restore(&mut self, mut saved: SavedSubscription, expires: Instant) -> SubscriptionKey {
        saved.dialog.skip_to(saved.dialog.sequence().saturating_add(2 * SAVE_EVERY));
        let key = self.insert(saved, expires);
        self.report(key, SubscriptionEvent::Changed);
        self.settle(key);
        key
    }

    /// The subscribed state has changed.
    pub fn touch(&mut self, key: SubscriptionKey) {
        match self.table.entries.get_mut(key).map(|subscription| &mut subscription.notify) {
            Some(notify @ Notify::Idle) => {
                *notify = Notify::Due;
                self.table.due.push_back(key);
            }
            Some(Notify::InFlight { stale } | Notify::Resting { stale, .. }) => *stale = true,
            Some(Notify::Due) | None => {}
        }
    }

    /// Ends a subscription with one last NOTIFY. `reason` is one of §4.1.3.
    pub fn end(&mut self, key: SubscriptionKey, reason: &'static str) {
        if let Some(subscription) = self.table.entries.get_mut(key) {
            subscription.life = Life::Ending { reason };
            self.touch(key);
            self.settle(key);
        }
    }

    /// A subscription for which the application must now call [`notify`](Self::notify).
    pub fn next_due(&mut self) -> Option<SubscriptionKey> {
        self.table.due.pop_front()
    }

    /// The next NOTIFY will follow the answer to this one by at least `spacing`.
    pub fn notify(&mut self, key: SubscriptionKey, content: &Content, spacing: Duration) {
        let Some(subscription) = self.table.entries.get_mut(key) else { return };
        let saved = &mut subscription.saved;
        let mut fields = Headers::default();
        fields.push(Name::Contact, &saved.contact);
        fields.push(Name::Event, &saved.event);
        match subscription.life {
            Life::Active { expires } => {
                let left = expires.saturating_duration_since(self.link.now()).as_secs_f64().ceil();
                fields.push(Name::SubscriptionState, format_args!("active;expires={left}"));
            }
            Life::Ending { reason } => fields.push(Name::SubscriptionState, format_args!("terminated;reason={reason}")),
        }
        self.link.transactions.send(saved.dialog.request(Method::Notify, &fields, content), Some(Usage::Notify(key)));
        (subscription.notify, subscription.spacing) = (Notify::InFlight { stale: false }, spacing);
        match subscription.life {
            Life::Ending { .. } => self.remove(key),
            Life::Active { .. } if saved.dialog.sequence() % SAVE_EVERY == 0 => {
                self.report(key, SubscriptionEvent::Changed)
            }
            Life::Active { .. } => {}
        }
    }

    /// §4.2.1.2
    pub(in crate::sip) fn on_refresh(&mut self, tag: Token, request: &Incoming) -> Result<(), Declined> {
        let key = *self.table.by_tag.get(&tag).ok_or_else(Declined::no_dialog)?;
        let Subscription { saved, life, .. } = &mut self.table.entries[key];
        let ending = matches!(life, Life::Ending { .. });
        if ending
            || !saved.dialog.comes_by(request.path)
            || !saved.dialog.matches(&request.message)
            || !same_event(&request.message, &saved.event)
        {
            return Err(Declined::no_dialog());
        }
        if !saved.dialog.admit(request) {
            return Err(Declined::out_of_order());
        }
        saved.dialog.refresh_target(&request.message);
        self.link.transactions.keep(request.key);
        self.grant(key, request);
        Ok(())
    }

    /// §4.2.2 lists the failures that end a subscription.
    pub(in crate::sip) fn on_outcome(&mut self, key: SubscriptionKey, code: u16) {
        let Some(subscription) = self.table.entries.get_mut(key) else { return };
        if matches!(code, 404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 503 | 604) {
            return self.remove(key);
        }
        let stale = subscription.notify == Notify::InFlight { stale: true };
        subscription.notify = Notify::Resting { until: self.link.now() + subscription.spacing, stale };
        self.wake(key);
    }

    pub(in crate::sip) fn handle_timeout(&mut self) {
        while let Some(key) = self.table.timers.pop_due(self.link.now()) {
            self.wake(key);
        }
    }

    fn insert(&mut self, saved: SavedSubscription, expires: Instant) -> SubscriptionKey {
        let tag = saved.dialog.local_tag();
        let life = Life::Active { expires };
        let key = self.table.entries.insert(Subscription {
            saved,
            life,
            notify: Notify::Idle,
            spacing: Duration::ZERO,
            alarm: Alarm::default(),
        });
        self.table.by_tag.insert(tag, key);
        key
    }

    /// The default of an hour is that of the presence and conference packages.
    fn grant(&mut self, key: SubscriptionKey, request: &Incoming) {
        let subscription = &mut self.table.entries[key];
        let asked = request.message.number(Name::Expires).ok().flatten().unwrap_or(3600);
        let seconds = asked.min(subscription.saved.max_expires.unwrap_or(MAX_EXPIRES));
        let reply = Reply::ok().header(Name::Contact, &subscription.saved.contact).header(Name::Expires, seconds);
        self.link.transactions.respond(request.key, &reply);
        subscription.life = Life::Active { expires: self.link.now() + Duration::from_secs(seconds.into()) };
        if seconds > 0 {
            self.report(key, SubscriptionEvent::Changed);
        }
        self.touch(key);
        self.wake(key);
    }

    /// Acts on whatever time has brought.
    fn wake(&mut self, key: SubscriptionKey) {
        let now = self.link.now();
        let subscription = &mut self.table.entries[key];
        let expired = matches!(subscription.life, Life::Active { expires } if expires <= now);
        if let Notify::Resting { until, stale } = subscription.notify
            && until <= now
        {
            subscription.notify = Notify::Idle;
            if stale {
                self.touch(key);
            }
        }
        if expired { self.end(key, "timeout") } else { self.settle(key) }
    }

    fn settle(&mut self, key: SubscriptionKey) {
        let subscription = &mut self.table.entries[key];
        let expiry = if let Life::Active { expires } = subscription.life { Some(expires) } else { None };
        let rest = if let Notify::Resting { until, .. } = subscription.notify { Some(until) } else { None };
        self.table.timers.set(key, &mut subscription.alarm, earliest([expiry, rest]));
    }

    fn remove(&mut self, key: SubscriptionKey) {
        if let Some(mut subscription) = self.table.entries.remove(key) {
            self.table.timers.set(key, &mut subscription.alarm, None);
            self.table.by_tag.remove(&subscription.saved.dialog.local_tag());
            self.report(key, SubscriptionEvent::Ended);
        }
    }

    fn report(&mut self, key: SubscriptionKey, event: SubscriptionEvent) {
        self.link.events.push_back(Event::Subscription(key, event));
    }
}

/// §8.2.1: the package and `id` must both match.
pub(super) fn same_event(request: &Checked, event: &str) -> bool {
    let pair = request.value(Name::Event).ok().flatten().zip(crate::sip::Value::parse(event));
    pair.is_some_and(|(theirs, ours)| theirs.word == ours.word && theirs.params.get("id") == ours.params.get("id"))
}
