//! Sockets and DNS, on tokio. Nothing here waits for a peer on behalf of the core.

mod bulk;
mod connection;
mod dns;
mod icmp;
mod occupancy;
mod places;
mod probation;
mod settings;
mod slot;
mod tcp;
mod tls;
mod udp;

pub(crate) use dns::{Answer, Resolver};
pub(crate) use settings::Settings;
pub(crate) use tls::Tls;

use crate::sip::flow::{Endpoint, Flow, Lookup, Transmit, Transport};
use bytes::Bytes;
use socket2::{Domain, SockRef, Socket, Type};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use tcp::Connections;
use udp::Datagrams;

/// What comes from one peer, and must be dealt with in order.
#[derive(Debug)]
pub(crate) enum Received {
    Message(Bytes),
    /// The names in the peer's certificate, before its first message.
    Certificate(Vec<String>),
    /// It was queued on a connection that has failed.
    Undeliverable(Box<Transmit>),
    /// Nothing more will be read from a connection. [`Connections::close`] it once all before has been served.
    End(Serial),
}

/// It tells a connection from an earlier one with the same peer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Serial(u64);

/// A socket that is bound, and not yet part of a runtime.
#[derive(Debug)]
pub(crate) struct Bound {
    socket: Socket,
    /// With the port that the system chose, if 0 was asked for.
    pub endpoint: Endpoint,
}

impl Bound {
    pub fn new(wanted: Endpoint, dscp: u8) -> io::Result<Self> {
        let socket = socket_for(
            wanted.address,
            if wanted.transport == Transport::Udp { Type::DGRAM } else { Type::STREAM },
            dscp,
        )?;
        match wanted.transport {
            Transport::Udp => udp::enlarge_buffers(&socket),
            Transport::Tcp | Transport::Tls => socket.set_reuse_address(true)?,
        }
        socket.bind(&wanted.address.into())?;
        if wanted.transport.is_reliable() {
            socket.listen(4096)?;
        }
        let address = socket.local_addr()?.as_socket().unwrap_or(wanted.address);
        Ok(Self { socket, endpoint: Endpoint { address, ..wanted } })
    }
}

/// An IPv6 socket serves IPv6 alone, so that both families can listen on one port.
pub(crate) fn socket_for(address: SocketAddr, kind: Type, dscp: u8) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    mark((&socket).into(), address.is_ipv4(), dscp);
    Ok(socket)
}

/// Gives a code point to what a socket sends. Connections inherit that of their listener.
pub(crate) fn mark(socket: SockRef<'_>, is_ipv4: bool, dscp: u8) {
    let class = u32::from(dscp) << 2;
    if let Err(error) = if is_ipv4 { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) } {
        tracing::debug!(%error, "could not set the DSCP of a socket");
    }
}

#[derive(Debug)]
pub(crate) struct Network {
    datagrams: Datagrams,
    connections: Connections,
    resolver: Resolver,
}

impl Network {
    /// Must be called within a runtime.
    pub fn start(sockets: Vec<Bound>, settings: Settings, resolver: Resolver) -> io::Result<Self> {
        let mut connections = Connections::new(settings);
        let mut datagrams = Datagrams::new();
        for Bound { socket, endpoint } in sockets {
            match endpoint.transport {
                Transport::Udp => datagrams.add(socket.into(), endpoint.address)?,
                Transport::Tcp | Transport::Tls => connections.listen(socket.into(), endpoint)?,
            }
        }
        Ok(Self { datagrams, connections, resolver })
    }

    /// Gives back this message, or an earlier one, if it has failed. A datagram waits for [`flush`](Self::flush).
    pub fn send(&mut self, transmit: Transmit) -> Result<(), Transmit> {
        match transmit.flow().transport {
            Transport::Udp => self.datagrams.send(transmit),
            Transport::Tcp | Transport::Tls => self.connections.send(transmit),
        }
    }

    /// The same for a refusal in an overload. As a datagram, it may be overtaken or be lost without a word.
    pub fn send_in_bulk(&mut self, transmit: Transmit) -> Result<(), Transmit> {
        match transmit.flow().transport {
            Transport::Udp => self.datagrams.send_in_bulk(transmit),
            Transport::Tcp | Transport::Tls => self.connections.send(transmit),
        }
    }

    /// A new configuration may know other peers.
    pub fn reconfigure(&mut self, settings: Settings) {
        self.connections.settings = Arc::new(settings);
    }

    /// How many datagrams found no room in a socket or behind it.
    pub fn overflowed(&self) -> u64 {
        self.datagrams.overflowed
    }

    pub fn look_up(&self, lookup: Lookup) {
        self.resolver.look_up(lookup);
    }

    pub fn connections(&mut self) -> &mut Connections {
        &mut self.connections
    }

    /// Sends the datagrams that have gathered, up to one that fails.
    pub fn flush(&mut self, cx: &mut Context<'_>) -> Result<(), Transmit> {
        self.datagrams.flush(cx)
    }

    pub fn poll_datagram(&mut self, cx: &mut Context<'_>) -> Poll<(Flow, Received)> {
        self.datagrams.poll(cx)
    }

    /// The beginning of a request for which an ICMP error has come.
    pub fn poll_bounce(&mut self, cx: &mut Context<'_>) -> Poll<Transmit> {
        self.datagrams.poll_bounce(cx)
    }

    pub fn poll_stream(&mut self, cx: &mut Context<'_>) -> Poll<(Flow, Received)> {
        self.connections.poll(cx)
    }

    pub fn poll_lookup(&mut self, cx: &mut Context<'_>) -> Poll<Answer> {
        self.resolver.poll(cx)
    }
}
