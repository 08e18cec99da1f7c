//! The floors of all calls, group and private alike, and the ports that they compete for.

use super::ports::Ports;
use crate::media::floor::{Burst, Dropped, Event, Floor, Output, Rank, Speaker};
use crate::media::{self, FLOOR_OFFSET, Media, Track};
use crate::service::base::Rejection;
use crate::sip::dialog::{SessionEvent, SessionKey};
use crate::support::{Alarm, Map, Throttle, Timers, earliest};
use slotmap::{KeyData, SlotMap};
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

slotmap::new_key_type! {
    /// It may outlive its floor, which a call of higher priority can take at any time.
    pub(crate) struct FloorKey;
}

/// The call that a floor belongs to, by its key in its procedure's table.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Holder {
    Group(KeyData),
    Private(KeyData),
}

/// What a call must act on.
#[derive(Debug)]
pub(crate) enum FloorEvent {
    Floor(Event<SessionKey>),
    /// Its ports have gone to a call of higher priority.
    Displaced,
    Recording(RecordingEvent),
}

/// What only a recorded call is told.
#[derive(Debug)]
pub(crate) enum RecordingEvent {
    /// All those whose speech is passed on from now on.
    Speakers(Vec<Speaker<SessionKey>>),
    /// Something has happened to its session with the recorder.
    Recorder(Box<SessionEvent>),
}

/// How many floor control datagrams have been dropped.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct FloorDrops {
    pub stranger: u64,
    pub malformed: u64,
    /// Datagrams on an RTCP port that are from no party, or are not RTCP.
    pub rtcp: u64,
}

#[derive(Debug)]
pub(crate) struct Floors {
    floors: SlotMap<FloorKey, Entry>,
    by_port: Map<u16, FloorKey>,
    by_recorder: Map<SessionKey, FloorKey>,
    address: IpAddr,
    ports: Ports,
    timers: Timers<FloorKey>,
    orders: VecDeque<Media>,
    news: VecDeque<(FloorKey, Holder, FloorEvent)>,
    /// Whether the timers of a new floor wait to be [started](Self::start_timers).
    holds_timers: bool,
    drops: FloorDrops,
    throttle: Throttle,
}

#[derive(Debug)]
struct Entry {
    floor: Floor<SessionKey>,
    holder: Holder,
    port: u16,
    alarm: Alarm,
    is_timed: bool,
    /// What a recorded call was last told.
    speakers: Option<Vec<Speaker<SessionKey>>>,
}

impl Floors {
    pub fn new(settings: &media::Settings) -> Self {
        let mut orders = VecDeque::new();
        Self {
            floors: SlotMap::default(),
            by_port: Map::default(),
            by_recorder: Map::default(),
            address: settings.address,
            ports: Ports::new(&settings.ports, &mut orders),
            timers: Timers::default(),
            orders,
            news: VecDeque::new(),
            holds_timers: false,
            drops: FloorDrops::default(),
            throttle: Throttle::default(),
        }
    }

    pub fn drops(&self) -> FloorDrops {
        self.drops
    }

    pub fn get(&self, key: FloorKey) -> Option<&Floor<SessionKey>> {
        self.floors.get(key).map(|entry| &entry.floor)
    }

    /// Whether a call of this priority can have ports. With none free, it gives the call that must
    /// yield: one of the lowest rank, and never an equal (TS 22.179 §6.8.7).
    pub fn check_room(&self, priority: Rank) -> Result<Option<FloorKey>, Rejection> {
        let Some(shortage) = self.ports.shortage() else { return Ok(None) };
        let ranks = self.floors.iter().map(|(key, entry)| (entry.floor.mode().rank, key));
        let lowest = (priority > Rank::Normal).then(|| ranks.min()).flatten();
        let lesser = lowest.filter(|(rank, _)| *rank < priority);
        lesser.map(|(_, key)| Some(key)).ok_or_else(|| Rejection::no_media_ports(shortage))
    }

    /// The speech port of a block for a new call, which must then be [added](Self::add).
    pub fn take_port(&mut self, now: Instant, priority: Rank) -> Result<u16, Rejection> {
        if let Some(lesser) = self.check_room(priority)? {
            let holder = self.floors[lesser].holder;
            self.release(now, lesser);
            self.news.push_back((lesser, holder, FloorEvent::Displaced));
        }
        self.ports.take(&mut self.orders).ok_or_else(|| Rejection::no_media_ports("no block of media.ports is free"))
    }

    /// Frees a block that was taken for a pre-established session, and so has no floor.
    pub fn give_back_port(&mut self, port: u16) {
        self.ports.give_back(port, &mut self.orders);
    }

    /// For such a block.
    pub fn order(&mut self, order: Media) {
        self.orders.push_back(order);
    }

    pub fn avoid_ports(&mut self, is_held: impl Fn(u16) -> bool) {
        self.ports.avoid(is_held, &mut self.orders);
    }

    /// The block that a call had before a restart, or else another. It displaces nobody.
    pub fn take_port_again(&mut self, port: u16) -> Option<u16> {
        self.ports.take_again(port, &mut self.orders).or_else(|| self.ports.take(&mut self.orders))
    }

    pub fn add(&mut self, holder: Holder, port: u16, floor: Floor<SessionKey>) -> FloorKey {
        let key = self.floors.insert(Entry {
            floor,
            holder,
            port,
            alarm: Alarm::default(),
            is_timed: !self.holds_timers,
            speakers: None,
        });
        self.by_port.insert(port, key);
        key
    }

    /// Acts on a floor, if it is still there, and takes what follows from that.
    pub fn act<T>(&mut self, key: FloorKey, act: impl FnOnce(&mut Floor<SessionKey>) -> T) -> Option<T> {
        let Entry { floor, holder, alarm, is_timed, speakers, .. } = self.floors.get_mut(key)?;
        let result = act(floor);
        while let Some(output) = floor.poll_output() {
            match output {
                Output::Media(media) => self.orders.push_back(media),
                Output::Event(event) => self.news.push_back((key, *holder, FloorEvent::Floor(event))),
            }
        }
        if let Some(told) = speakers {
            let current = floor.speakers();
            if *told != current {
                told.clone_from(&current);
                self.news.push_back((key, *holder, FloorEvent::Recording(RecordingEvent::Speakers(current))));
            }
        }
        self.timers.set(key, alarm, floor.deadline().filter(|_| *is_timed));
        Some(result)
    }

    pub fn port(&self, key: FloorKey) -> Option<u16> {
        self.floors.get(key).map(|entry| entry.port)
    }

    /// The call is told who is speaking: at once, and then whenever that changes.
    pub fn watch_speakers(&mut self, key: FloorKey) {
        if let Some(Entry { floor, holder, speakers, .. }) = self.floors.get_mut(key) {
            let current = speakers.insert(floor.speakers()).clone();
            self.news.push_back((key, *holder, FloorEvent::Recording(RecordingEvent::Speakers(current))));
        }
    }

    pub fn record(&mut self, key: FloorKey, tracks: Vec<Track>) {
        if let Some(port) = self.port(key) {
            self.orders.push_back(Media::Record { port, tracks });
        }
    }

    /// Sends a datagram that belongs to no call.
    pub fn multicast(&mut self, to: SocketAddr, bytes: bytes::Bytes) {
        self.orders.push_back(Media::Multicast { to, bytes });
    }

    pub fn add_recorder(&mut self, session: SessionKey, key: FloorKey) {
        self.by_recorder.insert(session, key);
    }

    pub fn remove_recorder(&mut self, session: SessionKey) {
        self.by_recorder.remove(&session);
    }

    pub fn is_recorder(&self, session: SessionKey) -> bool {
        self.by_recorder.contains_key(&session)
    }

    pub fn on_recorder(&mut self, session: SessionKey, event: SessionEvent) {
        if let Some((key, entry)) = self.by_recorder.get(&session).and_then(|key| Some((*key, self.floors.get(*key)?)))
        {
            self.news.push_back((key, entry.holder, FloorEvent::Recording(RecordingEvent::Recorder(Box::new(event)))));
        }
    }

    /// Gives the bursts that the call has not yet been told of.
    pub fn close(&mut self, now: Instant, key: FloorKey) -> Vec<Burst> {
        self.release(now, key);
        let mut bursts = Vec::new();
        for (floor, holder, news) in std::mem::take(&mut self.news) {
            match news {
                _ if floor != key => self.news.push_back((floor, holder, news)),
                FloorEvent::Floor(Event::Burst(burst)) => bursts.push(burst),
                FloorEvent::Floor(_) | FloorEvent::Displaced | FloorEvent::Recording(_) => {}
            }
        }
        bursts
    }

    pub fn on_datagram(&mut self, now: Instant, port: u16, from: SocketAddr, bytes: &[u8]) {
        // A description that names our own ports must not make one call a party to another.
        let is_ours = from.ip() == self.address && self.by_port.contains_key(&from.port().wrapping_sub(FLOOR_OFFSET));
        let key = self.by_port.get(&port).copied().filter(|_| !is_ours);
        let outcome = key.and_then(|key| self.act(key, |floor| floor.handle_datagram(now, from, bytes)));
        if let Err(dropped) = outcome.unwrap_or(Err(Dropped::Stranger)) {
            self.note_drop(now, port, from, dropped);
        }
    }

    pub fn note_drop(&mut self, now: Instant, port: u16, from: SocketAddr, dropped: Dropped) {
        match dropped {
            Dropped::Stranger => self.drops.stranger += 1,
            Dropped::Malformed(_) | Dropped::Misplaced | Dropped::NotRtcp => self.drops.malformed += 1,
        }
        if self.throttle.allows(now) {
            tracing::debug!(%from, port = port.saturating_add(FLOOR_OFFSET), "dropped a floor control packet: {dropped}");
        }
    }

    pub fn on_rtcp(&mut self, now: Instant, port: u16, from: SocketAddr, bytes: &[u8]) {
        let key = self.by_port.get(&port).copied();
        let outcome = key.and_then(|key| self.act(key, |floor| floor.handle_rtcp(now, from, bytes)));
        self.drops.rtcp += u64::from(outcome != Some(Ok(())));
    }

    pub fn on_stray(&mut self, now: Instant, port: u16, from: SocketAddr, packet: &[u8]) {
        if let Some(key) = self.by_port.get(&port).copied() {
            self.act(key, |floor| floor.handle_stray(now, from, packet));
        }
    }

    pub fn on_speech(&mut self, now: Instant, port: u16, from: SocketAddr) {
        if let Some(key) = self.by_port.get(&port).copied() {
            self.act(key, |floor| floor.handle_speech(now, from));
        }
    }

    pub fn on_open_failure(&mut self, now: Instant, port: u16) {
        self.ports.on_failure(now, port, &mut self.orders);
    }

    pub fn hold_timers(&mut self) {
        self.holds_timers = true;
    }

    /// Those that are overdue fire as they would have, each at its own time.
    pub fn start_timers(&mut self, now: Instant, port: u16) {
        let Some(key) = self.by_port.get(&port).copied().filter(|key| !self.floors[*key].is_timed) else { return };
        self.floors[key].is_timed = true;
        self.act(key, |floor| {
            while let Some(due) = floor.deadline().filter(|due| *due <= now) {
                floor.handle_timeout(due);
            }
        });
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.ports.handle_timeout(now, &mut self.orders);
        while let Some(key) = self.timers.pop_due(now) {
            self.act(key, |floor| floor.handle_timeout(now));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.ports.deadline()])
    }

    pub fn poll_order(&mut self) -> Option<Media> {
        self.orders.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<(Holder, FloorEvent)> {
        self.news.pop_front().map(|(_, holder, news)| (holder, news))
    }

    fn release(&mut self, now: Instant, key: FloorKey) {
        self.act(key, |floor| floor.stop(now));
        if let Some(Entry { port, mut alarm, .. }) = self.floors.remove(key) {
            self.timers.set(key, &mut alarm, None);
            self.by_port.remove(&port);
            self.ports.give_back(port, &mut self.orders);
        }
    }
}
