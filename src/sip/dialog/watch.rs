//! The subscriber's side of subscriptions (RFC 6665 §4.1).

use super::screen::Declined;
use super::state::{Addressing, Dialog};
use super::subscription::same_event;
use super::{Event, Link, Outcome, Usage};
use crate::sip::flow::Path;
use crate::sip::transaction::Incoming;
use crate::sip::{Checked, Content, Headers, Method, Name, ParseError, Reply, number};
use crate::support::{Alarm, Map, Timers, Token, earliest};
use slotmap::SlotMap;
use std::time::{Duration, Instant};

/// A notifier that grants less than twice this is refreshed no faster.
const MIN_REFRESH: Duration = Duration::from_secs(1);

slotmap::new_key_type! {
    pub(crate) struct WatchKey;
}

#[derive(Debug)]
pub(crate) enum WatchEvent {
    /// A NOTIFY, already answered.
    Notified(Checked),
    Ended,
}

#[derive(Debug)]
struct Watch {
    dialog: Dialog,
    event: &'static str,
    /// Contact, Accept and whatever else each SUBSCRIBE carries.
    content: Content,
    /// What we ask for; 0 once the application has lost interest.
    seconds: u32,
    /// Timer N runs until the NOTIFY that a SUBSCRIBE calls for.
    timer_n: Option<Instant>,
    refresh_at: Option<Instant>,
    alarm: Alarm,
    /// Under which a refusal is reported.
    label: Option<Token>,
}

impl Watch {
    fn is_established(&self) -> bool {
        !self.dialog.remote_tag().is_empty()
    }
}

#[derive(Debug, Default)]
pub(in crate::sip) struct WatchTable {
    entries: SlotMap<WatchKey, Watch>,
    by_tag: Map<Token, WatchKey>,
    timers: Timers<WatchKey>,
}

impl WatchTable {
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }
}

pub(crate) struct Watches<'a> {
    pub(in crate::sip) table: &'a mut WatchTable,
    pub(in crate::sip) link: &'a mut Link,
}

impl Watches<'_> {
    /// Subscribes, and keeps the subscription refreshed.
    pub fn start(
        &mut self,
        addressing: Addressing<'_>,
        event: &'static str,
        seconds: u32,
        content: Content,
    ) -> WatchKey {
        let dialog = Dialog::outgoing(addressing, &mut self.link.transactions);
        let tag = dialog.local_tag();
        let watch = Watch {
            dialog,
            event,
            content,
            seconds,
            timer_n: None,
            refresh_at: None,
            alarm: Alarm::default(),
            label: None,
        };
        let key = self.table.entries.insert(watch);
        self.table.by_tag.insert(tag, key);
        self.subscribe(key);
        key
    }

    /// Has a refusal reported with `label`, before the subscription ends.
    pub fn report_refusal(&mut self, key: WatchKey, label: Token) {
        if let Some(watch) = self.table.entries.get_mut(key) {
            watch.label = Some(label);
        }
    }

    /// Unsubscribes (§4.1.2.3). One without a dialog yet ends when its first NOTIFY gets 481.
    pub fn stop(&mut self, key: WatchKey) {
        match self.table.entries.get_mut(key) {
            Some(watch) if watch.is_established() => {
                watch.seconds = 0;
                self.subscribe(key);
            }
            _ => self.remove(key),
        }
    }

    /// A NOTIFY may overtake the 200 to its SUBSCRIBE, and then forms the dialog (§4.1.2.4).
    pub(in crate::sip) fn on_notify(&mut self, tag: Token, request: &Incoming) -> Result<(), Declined> {
        let key = *self.table.by_tag.get(&tag).ok_or_else(Declined::no_dialog)?;
        let (watch, notify) = (&mut self.table.entries[key], &request.message);
        let ours = if watch.is_established() {
            watch.dialog.matches(notify)
        } else {
            watch.dialog.call_id() == notify.call_id()
        };
        if !ours || !same_event(notify, watch.event) {
            return Err(Declined::no_dialog());
        }
        let state = notify.value(Name::SubscriptionState)?.ok_or(ParseError::Missing(Name::SubscriptionState))?;
        if !watch.is_established() {
            let to_be = std::mem::replace(&mut watch.dialog, Dialog::incoming(request));
            watch.dialog.succeed(&to_be);
        } else if !watch.dialog.admit(request) {
            return Err(Declined::out_of_order());
        }
        watch.dialog.refresh_target(notify);
        self.link.transactions.keep(request.key);
        self.link.transactions.respond(request.key, &Reply::ok());
        self.link.events.push_back(Event::Watch(key, WatchEvent::Notified(notify.clone())));
        if state.is("terminated") {
            self.remove(key);
        } else if watch.seconds > 0 {
            watch.timer_n = None;
            self.schedule_refresh(key, state.params.get("expires").and_then(number));
        }
        Ok(())
    }

    pub(in crate::sip) fn on_accepted(&mut self, key: WatchKey, response: &Checked, path: Path) {
        let Some(watch) = self.table.entries.get_mut(key).filter(|watch| watch.seconds > 0) else { return };
        if !watch.is_established() {
            let dialog = Dialog::answered(response, path, Some(&watch.dialog));
            if dialog.local_tag() != watch.dialog.local_tag() {
                return self.remove(key);
            }
            watch.dialog = dialog;
        }
        self.schedule_refresh(key, response.number(Name::Expires).ok().flatten());
    }

    pub(in crate::sip) fn on_refusal(&mut self, key: WatchKey, outcome: Outcome) {
        let minimum = outcome.response().and_then(|response| response.number(Name::MinExpires).ok()?);
        match (self.table.entries.get_mut(key), outcome.code(), minimum) {
            (Some(watch), 423, Some(minimum))
                if (1..minimum).contains(&watch.seconds) && watch.dialog.sequence() < 3 =>
            {
                watch.seconds = minimum;
                self.subscribe(key);
            }
            (watch, ..) => {
                if let Some(label) = watch.and_then(|watch| watch.label) {
                    self.link.events.push_back(Event::Outcome(label, outcome));
                }
                self.remove(key);
            }
        }
    }

    pub(in crate::sip) fn handle_timeout(&mut self) {
        while let Some(key) = self.table.timers.pop_due(self.link.now()) {
            let unconfirmed = self.table.entries[key].timer_n.is_some_and(|timer_n| timer_n <= self.link.now());
            if unconfirmed { self.remove(key) } else { self.subscribe(key) }
        }
    }

    fn subscribe(&mut self, key: WatchKey) {
        let watch = &mut self.table.entries[key];
        let mut fields = Headers::default();
        fields.push(Name::Event, watch.event);
        fields.push(Name::Expires, watch.seconds);
        self.link
            .transactions
            .send(watch.dialog.request(Method::Subscribe, &fields, &watch.content), Some(Usage::Subscribe(key)));
        watch.timer_n = watch.timer_n.or(Some(self.link.now() + self.link.transactions.timing().timeout()));
        watch.refresh_at = None;
        self.table.timers.set(key, &mut watch.alarm, watch.timer_n);
    }

    fn schedule_refresh(&mut self, key: WatchKey, granted: Option<u32>) {
        let watch = &mut self.table.entries[key];
        if granted.is_some() || watch.refresh_at.is_none() {
            let life = Duration::from_secs(granted.unwrap_or(watch.seconds).into());
            watch.refresh_at = Some(self.link.now() + (life / 2).max(MIN_REFRESH));
        }
        self.table.timers.set(key, &mut watch.alarm, earliest([watch.timer_n, watch.refresh_at]));
    }

    fn remove(&mut self, key: WatchKey) {
        if let Some(mut watch) = self.table.entries.remove(key) {
            self.table.timers.set(key, &mut watch.alarm, None);
            self.table.by_tag.remove(&watch.dialog.local_tag());
            self.link.events.push_back(Event::Watch(key, WatchEvent::Ended));
        }
    }
}
