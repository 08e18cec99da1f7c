//! Sockets and DNS, on tokio. Nothing here waits for a peer on behalf of the core.

mod connection;
mod dns;
mod tcp;
mod udp;

pub(crate) use dns::Resolver;

use crate::config::Config;
use crate::net::{Endpoint, Flow, Lookup, Transmit, Transport};
use bytes::Bytes;
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use tcp::{Connections, Report};
use tokio::sync::mpsc;
use udp::Datagrams;

/// What the network has for the core.
#[derive(Debug)]
pub(crate) enum Arrival {
    Message(Flow, Bytes),
    Undeliverable(Transmit),
    Resolved(Lookup, Vec<Endpoint>, Duration),
}

/// A socket that is bound, and not yet part of a runtime.
#[derive(Debug)]
pub(crate) struct Bound {
    socket: Socket,
    /// With the port that the system chose, if 0 was asked for.
    pub endpoint: Endpoint,
}

impl Bound {
    pub fn new(wanted: Endpoint) -> io::Result<Self> {
        let socket =
            socket_for(wanted.address, if wanted.transport == Transport::Udp { Type::DGRAM } else { Type::STREAM })?;
        match wanted.transport {
            Transport::Udp => udp::enlarge_buffers(&socket),
            Transport::Tcp => socket.set_reuse_address(true)?,
        }
        socket.bind(&wanted.address.into())?;
        if wanted.transport == Transport::Tcp {
            socket.listen(4096)?;
        }
        let address = socket.local_addr()?.as_socket().unwrap_or(wanted.address);
        Ok(Self { socket, endpoint: Endpoint { address, ..wanted } })
    }
}

/// An IPv6 socket serves IPv6 alone, so that both families can listen on one port.
fn socket_for(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

#[derive(Debug)]
pub(crate) struct Network {
    datagrams: Datagrams,
    connections: Connections,
    reports: mpsc::Receiver<Report>,
    resolver: Resolver,
    /// Which kind of input is asked first; they take turns, so that neither can starve the other.
    streams_first: bool,
}

impl Network {
    /// Must be called within a runtime.
    pub fn start(sockets: Vec<Bound>, config: Arc<Config>, resolver: Resolver) -> io::Result<Self> {
        let (mut connections, reports) = Connections::new(config);
        let mut datagrams = Datagrams::new();
        for Bound { socket, endpoint } in sockets {
            match endpoint.transport {
                Transport::Udp => datagrams.add(socket.into(), endpoint.address)?,
                Transport::Tcp => connections.listen(socket.into(), endpoint.address)?,
            }
        }
        Ok(Self { datagrams, connections, reports, resolver, streams_first: false })
    }

    /// Gives the message back if it has failed already. A later failure is an [`Arrival`].
    pub fn send(&mut self, transmit: Transmit) -> Result<(), Transmit> {
        match transmit.flow().transport {
            Transport::Udp => self.datagrams.send(transmit),
            Transport::Tcp => self.connections.send(transmit),
        }
    }

    /// A new configuration may know other peers.
    pub fn reconfigure(&mut self, config: Arc<Config>) {
        self.connections.config = config;
    }

    /// How many datagrams found no room in a socket or behind it.
    pub fn overflowed(&self) -> u64 {
        self.datagrams.overflowed
    }

    pub fn look_up(&self, lookup: Lookup) {
        self.resolver.look_up(lookup);
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Arrival> {
        self.streams_first = !self.streams_first;
        if !self.streams_first
            && let Poll::Ready(arrival) = self.datagrams.poll(cx)
        {
            return Poll::Ready(arrival);
        }
        if let Poll::Ready(arrival) = self.resolver.poll(cx) {
            return Poll::Ready(arrival);
        }
        while let Poll::Ready(Some(report)) = self.reports.poll_recv(cx) {
            if let Some(arrival) = self.connections.handle(report) {
                return Poll::Ready(arrival);
            }
        }
        if self.streams_first { self.datagrams.poll(cx) } else { Poll::Pending }
    }
}
