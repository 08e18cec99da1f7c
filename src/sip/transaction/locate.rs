//! Choosing where a request goes: RFC 3263 §4, and the size rule of RFC 3261 §18.1.1.

use super::wire::{Output, Wire};
use crate::sip::flow::{DEFAULT_PORT, Endpoint, Flow, Lookup, Path, Transport};
use crate::sip::{Scheme, Uri, ip_literal};
use crate::support::Map;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a peer that refused TCP is sent large requests by UDP without another try.
const REFUSAL_MEMORY: Duration = Duration::from_secs(60);
/// The size of each cache here. A full one is emptied, which costs only some repeated work.
const CACHE_SIZE: usize = 16_384;
const MAX_LOOKUPS: usize = 1024;

/// Where to send a request: by a known path, to a URI, or first the one and then the other.
#[derive(Debug, Clone, Default)]
pub(crate) struct NextHop {
    /// What is left to try, last first.
    paths: Vec<Path>,
    server: Option<Server>,
    /// The name that `paths` were found by.
    host: Option<Arc<str>>,
    /// Whether the attempt in progress is by TCP only because of the request's size.
    switched: bool,
}

#[derive(Debug, Clone)]
enum Server {
    Address(Option<Transport>, SocketAddr),
    Name(Lookup),
}

impl NextHop {
    /// A URI with a transport that we lack leads nowhere, and `maddr` is ignored. What `needs_tls`,
    /// or would go by it if the `path` were still there, never goes in clear.
    pub fn new(path: Option<Path>, uri: Option<Uri<'_>>, needs_tls: bool) -> Self {
        let is_tls = |path: &Path| path.flow.transport == Transport::Tls;
        let server = uri.and_then(|uri| Server::of(uri, needs_tls || path.as_ref().is_some_and(is_tls)));
        Self { paths: path.into_iter().filter(|path| !needs_tls || is_tls(path)).collect(), server, ..Self::default() }
    }

    /// What the certificate at the end of a path must name.
    pub(super) fn peer_name(&self, path: Path) -> Option<Arc<str>> {
        self.host.clone().filter(|_| path.flow.transport == Transport::Tls)
    }

    /// Gives up the other ways to a peer that was reached, but was silent or unavailable.
    pub(super) fn rule_out(&mut self, remote: SocketAddr) {
        self.paths.retain(|path| path.flow.remote != remote);
        (self.server, self.switched) = (None, false);
    }

    pub(super) fn is_exhausted(&self) -> bool {
        self.paths.is_empty() && self.server.is_none()
    }
}

impl From<Endpoint> for NextHop {
    fn from(endpoint: Endpoint) -> Self {
        Self { server: Some(Server::Address(Some(endpoint.transport), endpoint.address)), ..Self::default() }
    }
}

impl Server {
    fn of(uri: Uri<'_>, needs_tls: bool) -> Option<Self> {
        let host = uri.host().filter(|_| uri.is_sip())?;
        let transport = match uri.param("transport") {
            _ if needs_tls || uri.scheme() == Scheme::Sips => Some(Transport::Tls),
            Some(name) => Some(Transport::from_name(name)?),
            None => None,
        };
        let port = uri.port().unwrap_or(transport.map_or(DEFAULT_PORT, Transport::default_port));
        Some(match ip_literal(host) {
            Some(ip) => Self::Address(transport, (ip.to_canonical(), port).into()),
            None => Self::Name(Lookup { host: host.to_ascii_lowercase().into(), port: uri.port(), transport }),
        })
    }
}

#[derive(Debug)]
pub(super) enum Step {
    Send(Path),
    /// Ask again once the look-up is answered.
    Wait,
    Exhausted,
}

/// What is known of names and of peers. `W` names a request that waits for a look-up.
#[derive(Debug)]
pub(super) struct Locator<W> {
    answers: Map<Lookup, (Vec<Endpoint>, Instant)>,
    waiting: Map<Lookup, Vec<W>>,
    refuses_tcp: Map<SocketAddr, Instant>,
    /// Until when each peer counts as one that datagrams do not reach.
    unreachable: Map<SocketAddr, Instant>,
}

impl<W> Default for Locator<W> {
    fn default() -> Self {
        Self {
            answers: Map::default(),
            waiting: Map::default(),
            refuses_tcp: Map::default(),
            unreachable: Map::default(),
        }
    }
}

impl<W> Locator<W> {
    /// The next way to try for a request of `size` bytes.
    pub fn next(&mut self, wire: &mut Wire, hop: &mut NextHop, size: usize, waiter: W) -> Step {
        if hop.paths.is_empty() {
            match &hop.server {
                None => {}
                Some(Server::Address(transport, address)) => hop.paths.extend(path(wire, *transport, *address)),
                Some(Server::Name(lookup)) => match self.answers.get(lookup) {
                    Some((endpoints, expires)) if wire.now < *expires => {
                        // An endpoint that is UDP only for want of a choice may be reached by TCP.
                        let wanted =
                            |to: &Endpoint| lookup.transport.or(Some(to.transport).filter(|t| t.is_reliable()));
                        hop.host = Some(lookup.host.clone());
                        hop.paths.extend(endpoints.iter().rev().filter_map(|to| path(wire, wanted(to), to.address)));
                    }
                    _ => return self.wait(wire, lookup, waiter),
                },
            }
            hop.server = None;
        }
        let Some(path) = hop.paths.last().map(|path| from_here(wire, *path)) else { return Step::Exhausted };
        let too_large = path.flow.transport == Transport::Udp && size > wire.settings.udp_max && !path.is_pinned();
        let refused = || self.refuses_tcp.get(&path.flow.remote).is_some_and(|until| wire.now < *until);
        hop.switched = too_large && !hop.switched && !refused();
        if hop.switched {
            let local = local(wire, Transport::Tcp, path.flow.remote).unwrap_or(path.flow.local);
            return Step::Send(Flow::new(Transport::Tcp, local, path.flow.remote).into());
        }
        hop.paths.pop();
        Step::Send(path)
    }

    /// Notes that the transport could not deliver the attempt in progress.
    pub fn undeliverable(&mut self, wire: &Wire, hop: &NextHop, Flow { transport, remote, .. }: Flow) {
        if transport == Transport::Udp {
            make_room(&mut self.unreachable);
            self.unreachable.insert(remote, wire.now + wire.settings.timing.t2);
        }
        if hop.switched && self.refuses_tcp.get(&remote).is_none_or(|until| *until <= wire.now) {
            tracing::info!(%remote, "a large request goes by UDP, because the peer takes no TCP connection");
            make_room(&mut self.refuses_tcp);
            self.refuses_tcp.insert(remote, wire.now + REFUSAL_MEMORY);
        }
    }

    /// Hosts send few ICMP errors a second, so most requests to a dead peer must learn of it from another's.
    pub fn is_unreachable(&self, wire: &Wire, remote: SocketAddr) -> bool {
        self.unreachable.get(&remote).is_some_and(|until| wire.now < *until)
    }

    pub fn answered(&mut self, remote: SocketAddr) {
        if !self.unreachable.is_empty() {
            self.unreachable.remove(&remote);
        }
    }

    /// Keeps an answer, and gives the requests that waited for it.
    pub fn resolved(&mut self, wire: &Wire, lookup: Lookup, endpoints: Vec<Endpoint>, ttl: Duration) -> Vec<W> {
        let waiters = self.waiting.remove(&lookup).unwrap_or_default();
        let expires = wire.now + ttl.clamp(Duration::from_secs(1), Duration::from_secs(3600));
        make_room(&mut self.answers);
        self.answers.insert(lookup, (endpoints, expires));
        waiters
    }

    fn wait(&mut self, wire: &mut Wire, lookup: &Lookup, waiter: W) -> Step {
        if !self.waiting.contains_key(lookup) {
            if self.waiting.len() >= MAX_LOOKUPS {
                return Step::Exhausted;
            }
            wire.outputs.push_back(Output::Lookup(lookup.clone()));
        }
        self.waiting.entry(lookup.clone()).or_default().push(waiter);
        Step::Wait
    }
}

fn make_room<K, V>(cache: &mut Map<K, V>) {
    if cache.len() >= CACHE_SIZE {
        cache.clear();
    }
}

/// A path that was stored may begin at an address of another server, from which no connection can be made here.
fn from_here(wire: &Wire, mut stored: Path) -> Path {
    let Flow { transport, local, remote } = stored.flow;
    if !stored.is_pinned() && wire.settings.listen.iter().all(|listener| listener.address != local) {
        stored.flow = path(wire, Some(transport), remote).map_or(stored.flow, |path| path.flow);
    }
    stored
}

/// With no transport asked for it is UDP, if we have a socket for that. A connection needs no listener.
fn path(wire: &Wire, transport: Option<Transport>, remote: SocketAddr) -> Option<Path> {
    let (udp, tcp) = (local(wire, Transport::Udp, remote), local(wire, Transport::Tcp, remote));
    let tls = || local(wire, Transport::Tls, remote).or(tcp).or(udp);
    let (transport, local) = match (transport, udp) {
        (Some(Transport::Udp), _) | (None, Some(_)) => (Transport::Udp, udp?),
        (Some(Transport::Tcp), _) | (None, None) => (Transport::Tcp, tcp.or(udp)?),
        (Some(Transport::Tls), _) => (Transport::Tls, tls()?),
    };
    Some(Flow::new(transport, local, remote).into()).filter(|_| remote.port() != 0)
}

/// The first listener from which `remote` can be reached; one on loopback reaches only loopback.
pub(super) fn local(wire: &Wire, transport: Transport, remote: SocketAddr) -> Option<SocketAddr> {
    let listeners = wire.settings.listen.iter().filter(|listener| listener.transport == transport);
    listeners
        .map(|listener| listener.address)
        .find(|local| local.is_ipv4() == remote.is_ipv4() && (remote.ip().is_loopback() || !local.ip().is_loopback()))
}
