//! The table of TCP and TLS connections: accepting, opening, reusing and limiting them (RFC 3261 §18).

use super::connection::{Connection, Origin, PROBATION_BYTES, Posted, Queued, Report};
use super::occupancy::{Activity, Occupancy};
use super::places::Places;
use super::slot::Slot;
use super::{Received, Serial, Settings};
use crate::sip::flow::{Endpoint, Flow, Transmit, Transport};
use crate::support::{Map, Throttle};
use bytes::Bytes;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};

/// Peers outside `core.trusted` may hold one in this many connections, so they cannot shut the core out.
const STRANGERS_SHARE: usize = 10;
const STRANGERS_QUEUE_BYTES: usize = 256 << 10;
/// The least that a message counts for in a send queue, where its entry takes room too.
const MIN_QUEUED_BYTES: usize = 256;
const PROBATION_TURNS: usize = 2;

/// A server's connection serves whichever of our addresses a message is from, and a client's only its listener.
type Key = (Transport, SocketAddr, Option<SocketAddr>);

#[derive(Debug)]
pub(crate) struct Connections {
    pub settings: Arc<Settings>,
    by_peer: Map<Key, Handle>,
    occupancy: Occupancy,
    slots: Arc<Semaphore>,
    strangers_slots: Arc<Semaphore>,
    clients_slots: Arc<Semaphore>,
    reports: (mpsc::Sender<Posted>, mpsc::Receiver<Posted>),
    probation_turns: Arc<Semaphore>,
    /// The rest of the latest [`Report::Messages`].
    unread: Option<(Flow, std::vec::IntoIter<Bytes>)>,
    /// Dropping it ends every listener and connection.
    tasks: JoinSet<()>,
    last_serial: Serial,
    throttle: Throttle,
}

/// Dropping it closes the connection, once what is queued has been written.
#[derive(Debug)]
struct Handle {
    flow: Flow,
    serial: Serial,
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
    /// The room that it gains when its peer is first known.
    more_room: usize,
    /// The room for one pong.
    pong: Arc<Semaphore>,
    task: AbortHandle,
    /// Whether its peer is known, unless that is judged by its address.
    probation: Option<watch::Sender<bool>>,
    names: Vec<String>,
    slot: Weak<Slot>,
    /// As the [`Occupancy`] has it, which leaves clients out.
    activity: Option<Activity>,
}

impl Handle {
    /// One that still waits will do for this ping too.
    fn answer_ping(&self) {
        if let Ok(room) = self.pong.clone().try_acquire_owned() {
            let _ = self.queue.send((Transmit::new(self.flow.into(), Bytes::from_static(b"\r\n")), room));
        }
    }

    fn set_known(&mut self, is_known: bool) {
        if let Some(probation) = &self.probation {
            probation.send_if_modified(|was_known| std::mem::replace(was_known, is_known) != is_known);
        }
        if is_known && self.more_room > 0 {
            self.room.add_permits(std::mem::take(&mut self.more_room));
        }
    }
}

impl Connections {
    pub fn new(settings: Settings) -> Self {
        let limit = settings.max_connections;
        Self {
            by_peer: Map::default(),
            occupancy: Occupancy::default(),
            slots: Arc::new(Semaphore::new(limit)),
            strangers_slots: Arc::new(Semaphore::new(limit.div_ceil(STRANGERS_SHARE))),
            clients_slots: Arc::new(Semaphore::new(settings.max_client_connections)),
            settings: Arc::new(settings),
            reports: mpsc::channel(128),
            probation_turns: Arc::new(Semaphore::new(PROBATION_TURNS)),
            unread: None,
            tasks: JoinSet::new(),
            last_serial: Serial::default(),
            throttle: Throttle::default(),
        }
    }

    pub fn listen(&mut self, listener: std::net::TcpListener, local: Endpoint) -> io::Result<()> {
        let (is_for_clients, most) = (self.settings.clients.contains(&local), self.settings.max_pending);
        let places =
            if is_for_clients { most } else { most.min(self.settings.max_connections.div_ceil(STRANGERS_SHARE)) };
        let places = (is_for_clients || local.transport == Transport::Tls).then(|| Places::new(places));
        self.tasks.spawn(accept(TcpListener::from_std(listener)?, local, places, self.reports.0.clone()));
        Ok(())
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Flow, Received)> {
        loop {
            if let Some((flow, bytes)) = self.unread.as_mut().and_then(|(flow, rest)| Some((*flow, rest.next()?))) {
                return Poll::Ready((flow, Received::Message(bytes)));
            }
            match std::task::ready!(self.reports.1.poll_recv(cx)).expect("we hold a sender").0 {
                Report::Messages(flow, messages) => {
                    self.note_activity(flow);
                    self.unread = Some((flow, messages.into_iter()));
                }
                Report::Other(flow, received) => {
                    if let (Received::Certificate(names), Some(handle)) = (&received, self.handle(flow)) {
                        handle.names.clone_from(names);
                    }
                    return Poll::Ready((flow, received));
                }
                Report::Accepted(flow, stream, place) => {
                    let is_on_probation = self.settings.is_client_flow(flow) || !self.settings.knows(flow.remote.ip());
                    self.open(flow, Origin::Accepted(stream, place.filter(|_| is_on_probation)));
                }
                Report::Ping(flow) => {
                    self.note_activity(flow);
                    if let Some(handle) = self.handle(flow) {
                        handle.answer_ping();
                    }
                }
                Report::Warning(peer, what) => self.warn(peer, &what),
            }
        }
    }

    pub fn close(&mut self, flow: Flow, serial: Serial) {
        if self.handle(flow).is_some_and(|handle| handle.serial == serial) {
            self.remove(flow);
        }
    }

    /// Ends a connection at once, with whatever is queued for it.
    pub fn abort(&mut self, flow: Flow) {
        if let Some(handle) = self.remove(flow) {
            handle.task.abort();
        }
    }

    /// Says whether the core knows the peer of a connection. Gives whether that is still open.
    pub fn set_known(&mut self, flow: Flow, is_known: bool) -> bool {
        self.handle(flow).map(|handle| handle.set_known(is_known)).is_some()
    }

    /// The same for every connection whose peer cannot be known by its address.
    pub fn review(&mut self, knows: impl Fn(Flow) -> bool) {
        for handle in self.by_peer.values_mut().filter(|handle| handle.probation.is_some()) {
            handle.set_known(knows(handle.flow));
        }
    }

    /// The names in the certificate of each peer that has shown one.
    pub fn certificates(&self) -> impl Iterator<Item = (Flow, &[String])> {
        self.by_peer.values().filter(|handle| !handle.names.is_empty()).map(|handle| (handle.flow, &handle.names[..]))
    }

    /// Uses the flow's own connection, else one to where the peer listens, which is opened if need be.
    pub fn send(&mut self, transmit: Transmit) -> Result<(), Transmit> {
        let own = transmit.flow();
        if transmit.path.is_pinned() && !self.settings.is_client_flow(own) {
            return Err(transmit);
        }
        if self.handle(own).is_some() || self.settings.is_client_flow(own) {
            return self.enqueue(own, transmit);
        }
        let flow = Flow { remote: transmit.connect_to(), ..own };
        if self.handle(flow).is_none() {
            self.open(flow, Origin::Outgoing(self.settings.expected_names(&transmit)));
        }
        self.enqueue(flow, transmit)
    }

    fn key(&self, flow: Flow) -> Key {
        (flow.transport, flow.remote, self.settings.is_client_flow(flow).then_some(flow.local))
    }

    fn handle(&mut self, flow: Flow) -> Option<&mut Handle> {
        self.by_peer.get_mut(&self.key(flow))
    }

    fn remove(&mut self, flow: Flow) -> Option<Handle> {
        let handle = self.by_peer.remove(&self.key(flow))?;
        if let Some(activity) = handle.activity {
            self.occupancy.remove(handle.flow, activity);
        }
        Some(handle)
    }

    fn note_activity(&mut self, flow: Flow) {
        if let Some(Handle { flow, activity: Some(activity), .. }) = self.by_peer.get_mut(&self.key(flow)) {
            let earlier = std::mem::replace(activity, Activity { has_spoken: true, silent_since: Instant::now() });
            self.occupancy.add(*flow, *activity);
            if earlier != *activity {
                self.occupancy.remove(*flow, earlier);
            }
        }
    }

    /// Ends a connection for the sake of a new one, if any must give way.
    fn make_room(&mut self, newcomer: Flow, is_known: bool) {
        let chosen = self.occupancy.giving_way(newcomer, is_known, Instant::now(), self.settings.message_time);
        if let Some(handle) = chosen.and_then(|flow| self.remove(flow)) {
            self.warn(handle.flow.remote, "closed a connection for a new one: limits.tcp_connections is reached");
            if let Some(slot) = handle.slot.upgrade() {
                slot.revoke();
            }
        }
    }

    fn enqueue(&mut self, flow: Flow, transmit: Transmit) -> Result<(), Transmit> {
        let Some(handle) = self.handle(flow) else { return Err(transmit) };
        let size = u32::try_from(transmit.bytes().len().max(MIN_QUEUED_BYTES)).unwrap_or(u32::MAX);
        let Ok(room) = handle.room.clone().try_acquire_many_owned(size) else {
            self.warn(flow.remote, "could not send a message: the peer is not reading, and its queue is full");
            return Err(transmit);
        };
        handle.queue.send((transmit, room)).map_err(|unsent| unsent.0.0)
    }

    /// Starts the task of a connection, unless there are too many.
    fn open(&mut self, flow: Flow, origin: Origin) {
        while self.tasks.try_join_next().is_some() {}
        let settings = self.settings.clone();
        let (is_client, limit) = (settings.is_client_flow(flow), settings.max_connections);
        let is_stranger = is_client || !settings.knows(flow.remote.ip());
        let (pools, full_room, setting) = if is_client {
            let pool = (self.clients_slots.clone(), settings.max_client_connections);
            ([Some(pool), None], settings.message_bytes + STRANGERS_QUEUE_BYTES, "client_connections")
        } else {
            let share = is_stranger && matches!(origin, Origin::Accepted(_, None));
            if !share && self.slots.available_permits() == 0 {
                self.make_room(flow, !is_stranger);
            }
            let share = share.then(|| (self.strangers_slots.clone(), limit.div_ceil(STRANGERS_SHARE)));
            ([Some((self.slots.clone(), limit)), share], settings.queue_bytes, "tcp_connections")
        };
        let Some(slot) = Slot::take(pools.into_iter().flatten()) else {
            return self.warn(flow.remote, &format!("refused a connection: limits.{setting} is reached"));
        };
        let room = match (is_client, is_stranger) {
            (true, _) => PROBATION_BYTES,
            (false, true) => STRANGERS_QUEUE_BYTES,
            (false, false) => full_room,
        };
        let is_on_probation = matches!(origin, Origin::Accepted(_, Some(_)));
        let ((queue, outbox), (probation, is_known)) = (mpsc::unbounded_channel(), watch::channel(!is_on_probation));
        self.last_serial.0 += 1;
        let (serial, reports, turns) = (self.last_serial, self.reports.0.clone(), self.probation_turns.clone());
        let (weak_slot, activity) =
            (Arc::downgrade(&slot), Activity { has_spoken: false, silent_since: Instant::now() });
        let connection = Connection { flow, serial, reports, turns, slot, settings, is_known, has_ended: false.into() };
        let handle = Handle {
            flow,
            serial,
            queue,
            room: Arc::new(Semaphore::new(room)),
            more_room: full_room.saturating_sub(room),
            pong: Arc::new(Semaphore::new(1)),
            task: self.tasks.spawn(connection.run(origin, outbox)),
            probation: is_on_probation.then_some(probation),
            names: Vec::new(),
            slot: weak_slot,
            activity: (!is_client).then_some(activity),
        };
        self.remove(flow);
        if !is_client {
            self.occupancy.add(flow, activity);
        }
        self.by_peer.insert(self.key(flow), handle);
    }

    fn warn(&mut self, peer: SocketAddr, what: &str) {
        if self.throttle.allows(Instant::now()) {
            tracing::warn!(%peer, "{what}");
        }
    }
}

/// While one connection waits for a place on probation, the others wait in the system's backlog.
async fn accept(listener: TcpListener, local: Endpoint, places: Option<Arc<Places>>, reports: mpsc::Sender<Posted>) {
    loop {
        match listener.accept().await {
            Ok((stream, remote)) => {
                let flow = Flow::new(local.transport, local.address, remote);
                let place = async { places.as_ref()?.take(flow).await }.await;
                let report = if places.is_some() && place.is_none() {
                    Report::Warning(remote, "refused a connection: too many from its address have stalled".into())
                } else {
                    Report::Accepted(flow, stream, place)
                };
                let _ = reports.send((report, None)).await;
            }
            Err(error) => {
                // Most likely we are out of file descriptors, which trying again at once would not mend.
                tracing::warn!(%local, %error, "could not accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
