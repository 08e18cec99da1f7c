//! The log of changes that `/v1/events` streams. It is kept only while somebody reads it, and a little longer.
//!
//! It has how things are now, and the changes that led there. A reader holds nothing but a place in it.

use crate::runtime::operations::{Operations, Queue};
use crate::runtime::refusal::Refusal;
use crate::runtime::turns::Turns;
use crate::service::audit::Moment;
use crate::service::{Seen, Update};
use serde::Serialize;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};
use tokio::sync::{Notify, watch};

const INTERVAL: Duration = Duration::from_millis(100);
const LOAD_INTERVAL: Duration = Duration::from_secs(1);
/// How long a reader may be away and still resume, if nobody else reads.
const LINGER: Duration = Duration::from_secs(120);
const MAX_BYTES: usize = 8 << 20;
const MAX_READERS_EACH: usize = 32;

#[derive(Debug)]
pub(super) struct Feed {
    /// Absent while nobody reads.
    log: watch::Sender<Option<Log>>,
    wanted: Notify,
    /// The places of each organisation's readers.
    pub places: Turns<String>,
}

#[derive(Debug, Default)]
pub(super) struct Log {
    /// Tells it from the logs before, and from those of other servers.
    pub epoch: u64,
    /// The number of the next event.
    pub end: u64,
    events: VecDeque<Arc<Event>>,
    bytes: usize,
    present: BTreeMap<(&'static str, String), Arc<Event>>,
}

#[derive(Debug)]
pub(super) struct Event {
    /// Its `event` and `data` lines.
    pub text: String,
    organisations: Option<BTreeSet<String>>,
}

impl Feed {
    pub fn new() -> Self {
        Self { log: watch::Sender::default(), wanted: Notify::new(), places: Turns::new(MAX_READERS_EACH) }
    }

    pub fn subscribe(&self) -> watch::Receiver<Option<Log>> {
        let reader = self.log.subscribe();
        self.wanted.notify_one();
        reader
    }

    pub fn readers(&self) -> usize {
        self.log.receiver_count()
    }

    pub async fn run(self: Arc<Self>, operations: Arc<Operations>) {
        loop {
            self.wanted.notified().await;
            if self.follow(&operations).await.is_err() {
                tokio::time::sleep(INTERVAL).await;
            }
            self.log.send_replace(None);
            let stop = |operations: &Operations| operations.link.ask_service(|service| service.stop_updates());
            let _ = operations.run(Queue::Feed, stop).await;
        }
    }

    /// Until nobody has read for a while, or the server is a standby.
    async fn follow(&self, operations: &Arc<Operations>) -> Result<(), Refusal> {
        let (epoch, mut seen) = (getrandom::u64().map_err(Refusal::unavailable)?, Seen::default());
        let (mut last_read, mut next_load, mut snapshot) = (Instant::now(), Instant::now(), Weak::new());
        while last_read.elapsed() < LINGER {
            let look = move |operations: &Operations| {
                operations.link.ask(move |driver| {
                    let updates =
                        (!driver.is_standby).then(|| driver.with_service(|service| service.updates(&mut seen)));
                    let (counts, requests) = (driver.core.counts(), driver.core.tally().answers.values().sum::<u64>());
                    Some((updates?, seen, counts, requests))
                })
            };
            let (updates, kept, counts, requests) =
                operations.run(Queue::Feed, look).await?.ok_or_else(Refusal::standby)?;
            let (now, latest) = (Instant::now(), Arc::downgrade(&operations.snapshot()));
            self.log.send_if_modified(|log| {
                let log = log.get_or_insert_with(|| Log { epoch, ..Log::default() });
                let (end, time) = (log.end, Moment(SystemTime::now()));
                for Update { kind, id, item, organisations } in updates {
                    log.add(kind, id, item, organisations);
                }
                if !latest.ptr_eq(&snapshot) {
                    log.add("directory", "server".into(), Some(json!({ "time": time })), None);
                }
                if now >= next_load {
                    let load =
                        json!({ "time": time, "clients": counts.clients, "calls": counts.calls, "requests": requests });
                    log.add("load", "server".into(), Some(load), None);
                    next_load = now + LOAD_INTERVAL;
                }
                log.end != end
            });
            (seen, snapshot, last_read) = (kept, latest, if self.readers() > 0 { now } else { last_read });
            tokio::time::sleep(INTERVAL).await;
        }
        Ok(())
    }
}

impl Log {
    /// The last event of each thing that there is, users aside.
    pub fn present(&self) -> impl Iterator<Item = &Arc<Event>> {
        self.present.values()
    }

    /// `None` if the first of them is no longer kept.
    pub fn since(&self, number: u64) -> Option<impl Iterator<Item = &Arc<Event>>> {
        let skipped = self.events.len().checked_sub(self.end.checked_sub(number)?.try_into().ok()?)?;
        Some(self.events.range(skipped..))
    }

    /// If a thing is gone, or some may see it no more, those who could are told that it is gone.
    fn add(
        &mut self,
        kind: &'static str,
        id: String,
        item: Option<impl Serialize>,
        organisations: Option<BTreeSet<String>>,
    ) {
        let text = |item: Option<&_>| format!("event: {kind}\ndata: {}\n", json!({ "id": id, "item": item }));
        if let Some(old) = self.present.remove(&(kind, id.clone()))
            && (item.is_none() || !old.is_within(organisations.as_ref()))
        {
            self.push(Arc::new(Event { text: text(None), organisations: old.organisations.clone() }));
        }
        let Some(item) = &item else { return };
        let event = Arc::new(Event { text: text(Some(item)), organisations });
        if kind != "user" {
            self.present.insert((kind, id), event.clone());
        }
        self.push(event);
    }

    fn push(&mut self, event: Arc<Event>) {
        (self.bytes, self.end) = (self.bytes + event.text.len(), self.end + 1);
        self.events.push_back(event);
        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.events.pop_front()
        {
            self.bytes -= oldest.text.len();
        }
    }
}

impl Event {
    fn is_within(&self, audience: Option<&BTreeSet<String>>) -> bool {
        self.organisations.as_ref().zip(audience).is_none_or(|(own, audience)| own.is_subset(audience))
    }

    pub fn is_for(&self, organisation: Option<&str>) -> bool {
        organisation.zip(self.organisations.as_ref()).is_none_or(|(own, concerned)| concerned.contains(own))
    }
}
