//! A thread that copies speech. It shares nothing with the core but two queues, its counters and the list of open ports.

use super::Arrival;
use super::switchboard::{SpeechCounts, Switchboard};
use crate::media::{Media, rtcp};
use crate::runtime::recording::Tape;
use crate::support::Map;
use bytes::Bytes;
use mio::net::UdpSocket;
use mio::{Events, Poll};
use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

/// How many packets of one call are handled before the others have a turn.
const PACKETS_PER_TURN: usize = 8;
/// More than fits in an Ethernet frame. A datagram that fills it has been cut, and is dropped.
const BUFFER: usize = 2048;

#[derive(Debug)]
pub(super) enum Command {
    Open(u16, Arc<UdpSocket>),
    Order(Media),
    Record(u16, Vec<Tape>),
    /// A session goes to the thread of the call that it is about to carry, which waits for it.
    Give(u16, mpsc::SyncSender<Call>),
    Take(u16, mpsc::Receiver<Call>),
    Stop,
}

/// What all the threads have in common.
#[derive(Debug)]
pub(super) struct Common {
    pub address: IpAddr,
    pub arrivals: tokio::sync::mpsc::Sender<Arrival>,
    pub counts: SpeechCounts,
    /// For each port number, whether it is one of our speech ports.
    pub is_open: Box<[AtomicBool]>,
}

pub(super) struct Worker {
    common: Arc<Common>,
    inbox: mpsc::Receiver<Command>,
    calls: Map<u16, Call>,
    /// The calls whose sockets may have more. Readiness is told only once.
    ready: VecDeque<u16>,
    stopped: bool,
}

#[derive(Debug)]
pub(super) struct Call {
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
    pub fn new(common: Arc<Common>, inbox: mpsc::Receiver<Command>) -> Self {
        Self { common, inbox, calls: Map::default(), ready: VecDeque::new(), stopped: false }
    }

    /// A socket's token is its port.
    pub fn run(mut self, mut poll: Poll) {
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
        let Common { address, arrivals, counts, is_open } = &*self.common;
        // A description that names our own ports must not send speech round in a circle.
        if from.ip() == *address && is_open[usize::from(from.port())].load(Ordering::Relaxed) {
            counts.stranger.fetch_add(1, Ordering::Relaxed);
        } else if let Some(Call { socket, board, attached, last_session, .. }) = self.calls.get_mut(&port) {
            let packet = &mut buffer[..length % BUFFER];
            let send = |to: SocketAddr, copy: &[u8]| {
                attached.get(&to).map_or(&*socket, |(_, socket)| socket).send_to(copy, to).is_ok()
            };
            if rtcp::is_rtcp(packet) && board.knows(from) {
                let _ = arrivals.try_send(Arrival::Rtcp(port, from, Bytes::copy_from_slice(packet)));
            } else if board.is_stray(from, Instant::now) {
                counts.stranger.fetch_add(1, Ordering::Relaxed);
                let _ = arrivals.try_send(Arrival::Stray(port, from, Bytes::copy_from_slice(packet)));
            } else if board.switch(Instant::now(), from, packet, counts, send) {
                *last_session = Some(arrived_at).filter(|session| *session != port);
                // With the core that far behind, the next report will do.
                let _ = arrivals.try_send(Arrival::Speech(port, from));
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
                Command::Give(port, taker) => {
                    if let Some(session) = self.calls.remove(&port) {
                        let _ = taker.send(session);
                    }
                }
                Command::Take(port, giver) => {
                    self.calls.extend(giver.recv().map(|session| (port, Call { is_ready: false, ..session })));
                    self.mark_ready(port);
                }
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
