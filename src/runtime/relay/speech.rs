//! The thread that copies speech. It shares nothing with the core but two queues and its counters.

use super::Arrival;
use super::switchboard::{SpeechCounts, Switchboard};
use crate::media::{Media, rtcp};
use crate::runtime::recording::Tape;
use crate::runtime::transport::mark;
use crate::support::Map;
use bytes::Bytes;
use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// A socket's token is its port, which is never nought.
const WAKER: Token = Token(0);
/// How many packets of one call are handled before the others have a turn.
const PACKETS_PER_TURN: usize = 8;
/// More than fits in an Ethernet frame. A datagram that fills it has been cut, and is dropped.
const BUFFER: usize = 2048;
/// Room for one packet to each of some thousands. Linux grants no more than `net.core.wmem_max`.
const SEND_BUFFER: usize = 4 << 20;

#[derive(Debug)]
enum Command {
    Open(u16, Arc<UdpSocket>),
    Order(Media),
    Record(u16, Vec<Tape>),
    Stop,
}

/// The core's end. Dropping it ends the thread.
#[derive(Debug)]
pub(super) struct Relay {
    /// It holds no more than the core can issue while the relay copies one packet.
    commands: mpsc::Sender<Command>,
    waker: Waker,
    registry: Registry,
    counts: Arc<SpeechCounts>,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    pub fn start(address: IpAddr, arrivals: tokio::sync::mpsc::Sender<Arrival>) -> io::Result<Self> {
        let (poll, (commands, inbox)) = (Poll::new()?, mpsc::channel());
        let (registry, waker) = (poll.registry().try_clone()?, Waker::new(poll.registry(), WAKER)?);
        let counts = Arc::new(SpeechCounts::default());
        let worker = Worker {
            address,
            inbox,
            arrivals,
            counts: counts.clone(),
            calls: Map::default(),
            ready: VecDeque::new(),
            stopped: false,
        };
        let thread = std::thread::Builder::new().name("relay".into()).spawn(|| worker.run(poll))?;
        Ok(Self { commands, waker, registry, counts, thread: Some(thread) })
    }

    pub fn counts(&self) -> &SpeechCounts {
        &self.counts
    }

    pub fn bind(&self, address: SocketAddr, dscp: u8) -> io::Result<Arc<UdpSocket>> {
        let mut socket = UdpSocket::bind(address)?;
        mark((&socket).into(), address.is_ipv4(), dscp);
        // The default will do for all but large calls, and what is then lost is counted.
        let _ = socket2::SockRef::from(&socket).set_send_buffer_size(SEND_BUFFER);
        self.registry.register(&mut socket, Token(address.port().into()), Interest::READABLE)?;
        Ok(Arc::new(socket))
    }

    pub fn open(&self, port: u16, socket: Arc<UdpSocket>) {
        self.command(Command::Open(port, socket));
    }

    pub fn order(&self, order: Media) {
        self.command(Command::Order(order));
    }

    pub fn record(&self, port: u16, tapes: Vec<Tape>) {
        self.command(Command::Record(port, tapes));
    }

    fn command(&self, command: Command) {
        if self.commands.send(command).is_ok() {
            // If this fails, the command is still seen before the next packet.
            let _ = self.waker.wake();
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.command(Command::Stop);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

struct Worker {
    address: IpAddr,
    inbox: mpsc::Receiver<Command>,
    arrivals: tokio::sync::mpsc::Sender<Arrival>,
    counts: Arc<SpeechCounts>,
    calls: Map<u16, Call>,
    /// The calls whose sockets may have more. Readiness is told only once.
    ready: VecDeque<u16>,
    stopped: bool,
}

struct Call {
    socket: Arc<UdpSocket>,
    board: Switchboard,
    is_ready: bool,
    /// The speech port and the socket of each party's pre-established session.
    attached: Map<SocketAddr, (u16, Arc<UdpSocket>)>,
    /// The session by which its latest speech came.
    last_session: Option<u16>,
    /// If this is a session and no call: the last call to which it was attached.
    carried: Option<u16>,
}

impl Call {
    fn new(socket: Arc<UdpSocket>) -> Self {
        let (board, attached) = (Switchboard::default(), Map::default());
        Self { socket, board, is_ready: false, attached, last_session: None, carried: None }
    }
}

impl Worker {
    fn run(mut self, mut poll: Poll) {
        let (mut events, mut buffer) = (Events::with_capacity(1024), [0; BUFFER]);
        while !self.stopped {
            match poll.poll(&mut events, (!self.ready.is_empty()).then_some(Duration::ZERO)) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    return tracing::error!(%error, "the speech relay has stopped");
                }
                _ => self.run_commands(),
            }
            for event in events.iter() {
                self.mark_ready(event.token().0 as u16);
            }
            for _ in 0..self.ready.len() {
                let Some(port) = self.ready.pop_front() else { break };
                if (0..PACKETS_PER_TURN).all(|_| self.relay_one(port, &mut buffer)) {
                    self.ready.push_back(port);
                }
            }
        }
    }

    /// Gives whether the socket may have more.
    fn relay_one(&mut self, port: u16, buffer: &mut [u8; BUFFER]) -> bool {
        let Some(call) = self.calls.get_mut(&port) else { return false };
        let (length, from) = match call.socket.recv_from(buffer) {
            Ok(received) => received,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                call.board.on_drained();
                call.is_ready = false;
                return false;
            }
            // Some systems report an ICMP error for an earlier datagram here.
            Err(_) => return true,
        };
        // The core queues a new route before it sends Floor Granted. So whatever was sent in answer
        // to that meets the new route, if the queue is looked at after the socket.
        self.run_commands();
        let (arrived_at, port) = (port, self.call_behind(port, from));
        // A description that names our own ports must not send speech round in a circle.
        if from.ip() == self.address && self.calls.contains_key(&from.port()) {
            self.counts.stranger.fetch_add(1, Ordering::Relaxed);
        } else if let Some(Call { socket, board, attached, last_session, .. }) = self.calls.get_mut(&port) {
            let packet = &mut buffer[..length % BUFFER];
            let send = |to: SocketAddr, copy: &[u8]| {
                attached.get(&to).map_or(&*socket, |(_, socket)| socket).send_to(copy, to).is_ok()
            };
            if rtcp::is_rtcp(packet) && board.knows(from) {
                let _ = self.arrivals.try_send(Arrival::Rtcp(port, from, Bytes::copy_from_slice(packet)));
            } else if board.is_stray(from, Instant::now) {
                self.counts.stranger.fetch_add(1, Ordering::Relaxed);
                let _ = self.arrivals.try_send(Arrival::Stray(port, from, Bytes::copy_from_slice(packet)));
            } else if board.switch(Instant::now(), from, packet, &self.counts, send) {
                *last_session = Some(arrived_at).filter(|session| *session != port);
                // With the core that far behind, the next report will do.
                let _ = self.arrivals.try_send(Arrival::Speech(port, from));
            }
        }
        true
    }

    /// The call that a packet is for, which may have come to the port of a session.
    fn call_behind(&self, port: u16, from: SocketAddr) -> u16 {
        let is_attached = |call: &Call| call.attached.get(&from).is_some_and(|(session, _)| *session == port);
        let carried = self.calls.get(&port).and_then(|session| session.carried);
        carried.filter(|call| self.calls.get(call).is_some_and(is_attached)).unwrap_or(port)
    }

    /// With no `session`, the party uses the ports of the call.
    fn attach(&mut self, port: u16, peer: SocketAddr, session: Option<u16>) {
        let way = session.and_then(|number| {
            let session = self.calls.get_mut(&number)?;
            session.carried = Some(port);
            Some((number, session.socket.clone()))
        });
        match (self.calls.get_mut(&port), way) {
            (Some(call), Some(way)) => drop(call.attached.insert(peer, way)),
            (Some(call), None) => drop(call.attached.remove(&peer)),
            (None, _) => {}
        }
    }

    /// Finding the call's socket empty is what ends the last talker's turn, so any socket of its own is read first.
    fn end_turn(&mut self, port: u16) {
        if let Some(session) = self.calls.get(&port).and_then(|call| call.last_session) {
            self.mark_ready(session);
        }
        self.mark_ready(port);
    }

    fn run_commands(&mut self) {
        while let Ok(command) = self.inbox.try_recv() {
            match command {
                Command::Open(port, socket) => {
                    self.calls.insert(port, Call::new(socket));
                    self.mark_ready(port);
                }
                Command::Order(Media::Close { port }) => drop(self.calls.remove(&port)),
                Command::Order(Media::Admit { port, peer, listens, payload_type }) => {
                    self.change(port, |board| board.admit(peer, listens, payload_type));
                    self.attach(port, peer, None);
                }
                Command::Order(Media::Attach { port, peer, session }) => self.attach(port, peer, Some(session)),
                Command::Order(Media::Repack { port, peer, packing }) => {
                    self.change(port, |board| board.set_packing(peer, packing))
                }
                Command::Order(Media::Expect { port, ip }) => self.change(port, |board| board.expect(ip)),
                Command::Order(Media::Dismiss { port, peer }) => {
                    self.change(port, |board| board.dismiss(peer));
                    self.attach(port, peer, None);
                }
                Command::Order(Media::Route { port, talker }) => {
                    self.change(port, |board| board.route(talker));
                    self.end_turn(port);
                }
                Command::Order(Media::RouteSeveral { port, talkers }) => {
                    self.change(port, |board| board.route_several(&talkers));
                    self.end_turn(port);
                }
                Command::Order(Media::OneStream { port, peer }) => {
                    self.change(port, |board| board.set_one_stream(peer))
                }
                Command::Record(port, tapes) => {
                    if let Some(Call { socket, board, .. }) = self.calls.get_mut(&port) {
                        let send = |to, copy: &[u8]| socket.send_to(copy, to).is_ok();
                        board.tracks.get_or_insert_default().set(Instant::now(), tapes, send);
                    }
                    self.mark_ready(port);
                }
                Command::Order(
                    Media::Open { .. } | Media::Floor { .. } | Media::Record { .. } | Media::Multicast { .. },
                ) => {}
                Command::Stop => self.stopped = true,
            }
        }
    }

    fn change(&mut self, port: u16, change: impl FnOnce(&mut Switchboard)) {
        if let Some(call) = self.calls.get_mut(&port) {
            change(&mut call.board);
        }
    }

    fn mark_ready(&mut self, port: u16) {
        if self.calls.get_mut(&port).is_some_and(|call| !std::mem::replace(&mut call.is_ready, true)) {
            self.ready.push_back(port);
        }
    }
}
