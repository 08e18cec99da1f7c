//! The table of TCP connections: accepting, opening, reusing and limiting them (RFC 3261 §18).

use super::connection::{Connection, Queued, Report};
use super::slot::Slot;
use super::{Received, Serial, Settings};
use crate::sip::flow::{Flow, Transmit, Transport};
use crate::support::{Map, Throttle};
use bytes::Bytes;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

/// Peers outside `core.trusted` may hold one in this many connections, so they cannot shut the core out.
const STRANGERS_SHARE: usize = 10;
const STRANGERS_QUEUE_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub(super) struct Connections {
    pub settings: Settings,
    by_peer: Map<SocketAddr, Handle>,
    slots: Arc<Semaphore>,
    strangers_slots: Arc<Semaphore>,
    reports: (mpsc::Sender<Report>, mpsc::Receiver<Report>),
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
    serial: Serial,
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

impl Connections {
    pub fn new(settings: Settings) -> Self {
        let limit = settings.max_connections;
        Self {
            settings,
            by_peer: Map::default(),
            slots: Arc::new(Semaphore::new(limit)),
            strangers_slots: Arc::new(Semaphore::new(limit.div_ceil(STRANGERS_SHARE))),
            reports: mpsc::channel(128),
            unread: None,
            tasks: JoinSet::new(),
            last_serial: Serial::default(),
            throttle: Throttle::default(),
        }
    }

    pub fn listen(&mut self, listener: std::net::TcpListener, local: SocketAddr) -> io::Result<()> {
        self.tasks.spawn(accept(TcpListener::from_std(listener)?, local, self.reports.0.clone()));
        Ok(())
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Flow, Received)> {
        loop {
            if let Some((flow, bytes)) = self.unread.as_mut().and_then(|(flow, rest)| Some((*flow, rest.next()?))) {
                return Poll::Ready((flow, Received::Message(bytes)));
            }
            match std::task::ready!(self.reports.1.poll_recv(cx)).expect("we hold a sender") {
                Report::Messages(flow, messages) => self.unread = Some((flow, messages.into_iter())),
                Report::Other(flow, received) => return Poll::Ready((flow, received)),
                Report::Accepted(stream, flow) => drop(self.open(flow, Some(stream))),
                Report::Ping(flow) => {
                    drop(self.enqueue(flow.remote, Transmit { path: flow.into(), bytes: Bytes::from_static(b"\r\n") }))
                }
                Report::Overdue(peer) => self.warn(peer, "closed a connection: limits.tcp_message_time has passed"),
            }
        }
    }

    pub fn close(&mut self, peer: SocketAddr, serial: Serial) {
        if self.by_peer.get(&peer).is_some_and(|handle| handle.serial == serial) {
            self.by_peer.remove(&peer);
        }
    }

    /// Uses the flow's own connection, else one to where the peer listens, which is opened if need be.
    pub fn send(&mut self, transmit: Transmit) -> Result<(), Transmit> {
        let (flow, listening) = (transmit.flow(), transmit.connect_to());
        let open = [flow.remote, listening].into_iter().find(|peer| self.by_peer.contains_key(peer));
        match open.or_else(|| self.open(Flow { remote: listening, ..flow }, None)) {
            Some(peer) => self.enqueue(peer, transmit),
            None => Err(transmit),
        }
    }

    fn enqueue(&mut self, peer: SocketAddr, transmit: Transmit) -> Result<(), Transmit> {
        let Some(handle) = self.by_peer.get(&peer) else { return Err(transmit) };
        let size = u32::try_from(transmit.bytes().len()).unwrap_or(u32::MAX);
        let Ok(room) = handle.room.clone().try_acquire_many_owned(size) else {
            self.warn(peer, "could not send a message: the peer is not reading, and its queue is full");
            return Err(transmit);
        };
        handle.queue.send((transmit, room)).map_err(|unsent| unsent.0.0)
    }

    /// Starts the task of a connection that was accepted, or with no `stream` is to be made.
    fn open(&mut self, flow: Flow, stream: Option<TcpStream>) -> Option<SocketAddr> {
        while self.tasks.try_join_next().is_some() {}
        let stranger = !self.settings.knows(flow.remote.ip());
        let (pool, limit) = (self.slots.clone(), self.settings.max_connections);
        let share =
            (stranger && stream.is_some()).then(|| (self.strangers_slots.clone(), limit.div_ceil(STRANGERS_SHARE)));
        let Some(slot) = Slot::take([(pool, limit)].into_iter().chain(share)) else {
            self.warn(flow.remote, "refused a connection: limits.tcp_connections is reached");
            return None;
        };
        let room = if stranger { STRANGERS_QUEUE_BYTES } else { self.settings.queue_bytes };
        let (queue, outbox) = mpsc::unbounded_channel();
        self.last_serial.0 += 1;
        let connection = Connection {
            flow,
            serial: self.last_serial,
            reports: self.reports.0.clone(),
            slot,
            max_bytes: self.settings.message_bytes,
            message_time: self.settings.message_time,
        };
        self.tasks.spawn(connection.run(stream, outbox));
        self.by_peer
            .insert(flow.remote, Handle { serial: self.last_serial, queue, room: Arc::new(Semaphore::new(room)) });
        Some(flow.remote)
    }

    fn warn(&mut self, peer: SocketAddr, what: &str) {
        if self.throttle.allows(Instant::now()) {
            tracing::warn!(%peer, "{what}");
        }
    }
}

async fn accept(listener: TcpListener, local: SocketAddr, reports: mpsc::Sender<Report>) {
    loop {
        match listener.accept().await {
            Ok((stream, remote)) => {
                drop(reports.send(Report::Accepted(stream, Flow::new(Transport::Tcp, local, remote))).await)
            }
            Err(error) => {
                // Most likely we are out of file descriptors, which trying again at once would not mend.
                tracing::warn!(%local, %error, "could not accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
