//! Which addresses in a capture are the server's.

use crate::capture::content::Content;
use crate::capture::read::{Captured, Hop, Source, Summary};
use crate::config::Config;
use crate::sip::flow::{DEFAULT_PORT, Endpoint, Flow, Transport};
use crate::sip::{Method, Name, ip_literal};
use crate::support::recent::{Recent, digest};
use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;

const MAX_CANDIDATES: usize = 1000;
const MAX_REMEMBERED: usize = 50_000;

#[derive(Debug)]
pub(super) struct Server {
    /// Never empty.
    addresses: Vec<SocketAddr>,
    host: String,
    /// The configured listeners, for the core and for clients. Only their ports need be those of the capture.
    listen: Vec<Endpoint>,
    clients: Vec<Endpoint>,
    /// The listener behind each connection that the server opened from another port.
    connections: Recent<SocketAddr>,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Direction {
    Received(Flow),
    Sent,
}

#[derive(Debug, Default)]
struct Candidate {
    requests: u64,
    /// It passed a request on, so it is a proxy of the IMS core.
    relays: bool,
}

impl Server {
    pub fn at(addresses: Vec<SocketAddr>, config: &Config) -> Self {
        let (listen, clients) = (config.listen.clone(), config.clients.clone());
        Self { addresses, host: config.host.clone(), listen, clients, connections: Recent::new(MAX_REMEMBERED) }
    }

    /// The server is where requests for its service identities end. Gives no address if none do.
    pub fn find(source: &mut Source, config: &Config) -> io::Result<(Vec<SocketAddr>, Summary)> {
        let mut candidates: BTreeMap<SocketAddr, Candidate> = BTreeMap::new();
        let mut last_hops = Recent::new(MAX_REMEMBERED);
        let mut sent_from = None;
        let summary = source.messages(|captured| {
            let (keys, Hop { source, destination, .. }) = (captured.keys(), captured.hop);
            let Some(message) = captured.message().filter(|_| keys.is_initial()) else { return Ok(()) };
            let is_ours = |identity: &str| {
                config.psi.iter().chain(&config.pre_established_psi).any(|psi| psi.as_str() == identity)
            };
            let vias = message.values(Name::Via).count();
            let takes_clients = |at: SocketAddr| config.clients.iter().any(|it| it.address.port() == at.port());
            let for_us = message.request_uri().is_some_and(|uri| {
                let registers = || {
                    takes_clients(destination) || uri.host() == Some(&config.host) || Content::of(message).is_mcptt()
                };
                is_ours(&uri.identity()) || (message.method() == Some(Method::Register) && registers())
            });
            if for_us && (candidates.len() < MAX_CANDIDATES || candidates.contains_key(&destination)) {
                candidates.entry(destination).or_default().requests += 1;
                let last = last_hops.get_or(digest((keys.call_id, keys.sequence)), || (destination, vias));
                if vias > last.1 {
                    candidates.entry(std::mem::replace(last, (destination, vias)).0).or_default().relays = true;
                }
            } else if vias == 1 && message.address(Name::From).is_ok_and(|from| is_ours(&from.uri().identity())) {
                sent_from = sent_from.or(sent_by(captured).map(|(_, port)| SocketAddr::new(source.ip(), port)));
                if takes_clients(source) && candidates.len() < MAX_CANDIDATES {
                    candidates.entry(source).or_default();
                }
            }
            Ok(())
        })?;
        candidates.retain(|_, candidate| !candidate.relays);
        let busiest =
            candidates.iter().max_by_key(|(_, candidate)| candidate.requests).map(|(address, _)| address.ip());
        // A second host with the same service identity is another server, with state of its own.
        let is_same = |address: &SocketAddr| {
            Some(address.ip()) == busiest
                || busiest.is_some_and(|ip| ip.is_ipv4() != address.is_ipv4())
                || config.listen.iter().chain(&config.clients).any(|listener| listener.address == *address)
        };
        let found: Vec<SocketAddr> = candidates.into_keys().filter(is_same).collect();
        Ok((if found.is_empty() { sent_from.into_iter().collect() } else { found }, summary))
    }

    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The configured transports, at the addresses that the server had then: for the core, and for clients.
    pub fn listeners(&self) -> (Vec<Endpoint>, Vec<Endpoint>) {
        let (mut listen, mut clients) = (Vec::new(), Vec::new());
        for transport in [Transport::Udp, Transport::Tcp, Transport::Tls] {
            for endpoint in self.addresses.iter().map(|at| Endpoint::new(transport, *at)) {
                if has(&self.clients, endpoint) {
                    clients.push(endpoint);
                } else if self.listen.iter().any(|listener| listener.transport == transport)
                    && (has(&self.listen, endpoint) || !self.is_for_clients(endpoint.address))
                {
                    listen.push(endpoint);
                }
            }
        }
        (listen, clients)
    }

    /// Decrypted TLS is captured as TCP, so only the configuration tells the two apart.
    pub fn transport(&mut self, Hop { transport, source, destination, .. }: Hop) -> Transport {
        let local = self.listener(transport, destination, source).or(self.listener(transport, source, destination));
        let tls = local.filter(|_| transport == Transport::Tcp).map(|local| Endpoint::new(Transport::Tls, local));
        if tls.is_some_and(|tls| has(&self.listen, tls) || has(&self.clients, tls)) {
            Transport::Tls
        } else {
            transport
        }
    }

    /// The flow of a hop in either direction, if it is on a listener for clients.
    pub fn client_flow(&mut self, hop: Hop) -> Option<Flow> {
        let (transport, ends) = (self.transport(hop), [(hop.source, hop.destination), (hop.destination, hop.source)]);
        let is_ours = |at: SocketAddr| self.addresses.contains(&at) && has(&self.clients, Endpoint::new(transport, at));
        ends.into_iter().find(|(local, _)| is_ours(*local)).map(|(local, remote)| Flow::new(transport, local, remote))
    }

    fn is_for_clients(&self, address: SocketAddr) -> bool {
        self.clients.iter().any(|listener| listener.address.port() == address.port())
    }

    /// Gives `None` for a message between two other parties.
    pub fn direction(&mut self, captured: &Captured) -> Option<Direction> {
        let Hop { transport, source, destination, .. } = captured.hop;
        if let Some(local) = self.listener(transport, destination, source) {
            return Some(Direction::Received(Flow::new(self.transport(captured.hop), local, source)));
        }
        if self.listener(transport, source, destination).is_none() {
            // Only the Via of its first request shows that a connection from the server's host is the server's.
            let (host, port) = sent_by(captured).filter(|_| transport == Transport::Tcp)?;
            let by_name = host.eq_ignore_ascii_case(&self.host);
            let is_named = |at: &&SocketAddr| by_name || (at.port() == port && ip_literal(host) == Some(at.ip()));
            let listener = self.addresses.iter().filter(|at| at.ip() == source.ip()).find(is_named)?;
            self.connections.insert(digest((source, destination)), *listener);
        }
        Some(Direction::Sent)
    }

    fn listener(&mut self, transport: Transport, near: SocketAddr, far: SocketAddr) -> Option<SocketAddr> {
        let opened = self.connections.get(digest((near, far))).filter(|_| transport == Transport::Tcp).copied();
        opened.or(self.addresses.contains(&near).then_some(near))
    }
}

/// The host and port in the top Via of a request.
fn sent_by(captured: &Captured) -> Option<(&str, u16)> {
    let via = captured.message().filter(|message| message.method().is_some())?.via().ok()?;
    Some((via.host(), via.port().unwrap_or(DEFAULT_PORT)))
}

fn has(listeners: &[Endpoint], wanted: Endpoint) -> bool {
    listeners.iter().any(|it| (it.transport, it.address.port()) == (wanted.transport, wanted.address.port()))
}
