//! UDP sockets. The core's own task reads and writes them, so a datagram crosses no thread.
//!
//! What is to be sent gathers until the end of a turn. Sending wakes the peer, which on a shared
//! CPU would evict the core from the caches between one message and the next.

use super::bulk::BulkSender;
use super::{Received, icmp};
use crate::sip::flow::{Flow, Transmit, Transport};
use bytes::Bytes;
use socket2::Socket;
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

/// What we ask the system for. Linux grants no more than `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 16 << 20;
/// How many datagrams may wait for room in a socket. More are lost, as the network might lose them.
const MAX_BACKLOG: usize = 65_536;
/// So many leave without waiting for the end of the turn.
const MAX_GATHERED: usize = 256;
const MAX_BOUNCES: usize = 4096;

pub(super) fn enlarge_buffers(socket: &Socket) {
    let granted = socket.set_recv_buffer_size(SOCKET_BUFFER).and_then(|()| socket.recv_buffer_size()).unwrap_or(0);
    if granted < 1 << 20 {
        tracing::warn!(
            bytes = granted,
            "the UDP receive buffer is small, and bursts will be lost; raise net.core.rmem_max"
        );
    }
    // The default will do if this fails, for there is a backlog behind it.
    let _ = socket.set_send_buffer_size(SOCKET_BUFFER);
}

#[derive(Debug)]
pub(super) struct Datagrams {
    ports: Vec<Port>,
    /// The port to read first, so that they take turns.
    next: usize,
    buffer: Box<[u8]>,
    pub overflowed: u64,
    /// The requests for which an ICMP error has come.
    bounces: (mpsc::Sender<Transmit>, mpsc::Receiver<Transmit>),
    /// Dropping it ends the tasks that watch for those.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    watchers: JoinSet<()>,
}

#[derive(Debug)]
struct Port {
    socket: Arc<UdpSocket>,
    local: SocketAddr,
    backlog: VecDeque<Transmit>,
    bulk: BulkSender,
}

impl Datagrams {
    pub fn new() -> Self {
        let (bounces, watchers) = (mpsc::channel(MAX_BOUNCES), JoinSet::new());
        Self { ports: Vec::new(), next: 0, buffer: vec![0; 65_536].into(), overflowed: 0, bounces, watchers }
    }

    pub fn add(&mut self, socket: std::net::UdpSocket, local: SocketAddr) -> io::Result<()> {
        let bulk = BulkSender::start(socket.try_clone()?)?;
        let socket = Arc::new(UdpSocket::from_std(socket)?);
        #[cfg(target_os = "linux")]
        match icmp::watch(socket.clone(), local, self.bounces.0.clone()) {
            Ok(watcher) => drop(self.watchers.spawn(watcher)),
            Err(error) => tracing::warn!(%local, %error, "ICMP errors cannot be read, so a dead peer is noticed late"),
        }
        self.ports.push(Port { socket, local, backlog: VecDeque::new(), bulk });
        Ok(())
    }

    pub fn send(&mut self, transmit: Transmit) -> Result<(), Transmit> {
        let flow = transmit.flow();
        // A flow that was stored before a restart may name an address that we no longer listen on.
        let same_family = self.ports.iter_mut().filter(|port| port.local.is_ipv4() == flow.remote.is_ipv4());
        let Some(port) = same_family.min_by_key(|port| port.local != flow.local) else { return Err(transmit) };
        if port.backlog.len() < MAX_BACKLOG {
            port.backlog.push_back(transmit);
        } else {
            self.overflowed += 1;
        }
        if port.backlog.len() % MAX_GATHERED == 0 { port.send() } else { Ok(()) }
    }

    pub fn send_in_bulk(&mut self, transmit: Transmit) -> Result<(), Transmit> {
        let Some(port) = self.ports.iter_mut().find(|port| port.local == transmit.flow().local) else {
            return Err(transmit);
        };
        port.bulk.add(transmit);
        Ok(())
    }

    pub fn flush(&mut self, cx: &mut Context<'_>) -> Result<(), Transmit> {
        for port in &mut self.ports {
            let room = MAX_BACKLOG - port.backlog.len();
            port.backlog.extend(port.bulk.flush().into_iter().take(room));
            port.send()?;
            // After an ICMP error the runtime may call a full socket ready, so the next try waits for the next turn.
            if !port.backlog.is_empty() && matches!(port.socket.poll_send_ready(cx), Poll::Ready(Ok(()))) {
                cx.waker().wake_by_ref();
            }
        }
        Ok(())
    }

    pub fn poll_bounce(&mut self, cx: &mut Context<'_>) -> Poll<Transmit> {
        self.bounces.1.poll_recv(cx).map(|bounce| bounce.expect("we hold a sender"))
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Flow, Received)> {
        for _ in 0..self.ports.len() {
            self.next = (self.next + 1) % self.ports.len();
            if let Poll::Ready(arrival) = self.ports[self.next].poll(cx, &mut self.buffer) {
                return Poll::Ready(arrival);
            }
        }
        Poll::Pending
    }
}

impl Port {
    /// Sends what the socket has room for, up to one that fails.
    fn send(&mut self) -> Result<(), Transmit> {
        while let Some(transmit) = self.backlog.pop_front() {
            match icmp::send(|| self.socket.try_send_to(transmit.bytes(), transmit.flow().remote)) {
                Ok(()) => {}
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(failed(transmit, &error)),
                Err(_) => {
                    self.backlog.push_front(transmit);
                    break;
                }
            }
        }
        Ok(())
    }

    fn poll(&mut self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<(Flow, Received)> {
        loop {
            match self.socket.try_recv_from(buffer) {
                Ok((length, remote)) => {
                    let message = Received::Message(Bytes::copy_from_slice(&buffer[..length]));
                    return Poll::Ready((Flow::new(Transport::Udp, self.local, remote), message));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    if !matches!(self.socket.poll_recv_ready(cx), Poll::Ready(Ok(()))) {
                        return Poll::Pending;
                    }
                }
                // Some systems report an ICMP error for an earlier datagram here.
                Err(error) => tracing::debug!(%error, "could not receive a datagram"),
            }
        }
    }
}

fn failed(transmit: Transmit, error: &io::Error) -> Transmit {
    tracing::debug!(to = %transmit.flow().remote, %error, "could not send a datagram");
    transmit
}
