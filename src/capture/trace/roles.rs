//! Who is at each address: a user, the server, or a proxy of the core between them.
//!
//! A proxy is known only where the capture shows both its sides. Seen from one side, it stands for
//! those behind it, who are then drawn in its place.

use super::tracker::{Row, SERVER};
use crate::capture::content::Content;
use crate::capture::read::{Captured, Hop, Keys};
use crate::sip::{Message, Name, Via};
use crate::support::recent::{Digest, Recent, digest};
use std::net::SocketAddr;
use std::sync::Arc;

const MAX_REMEMBERED: usize = 50_000;
/// Further proxies count as the last.
const MAX_PROXIES: usize = 64;

#[derive(Debug)]
pub(super) struct Roles {
    /// The source and the destination of each request, by its branch.
    requests: Recent<[SocketAddr; 2]>,
    /// Each request with each address that it went to.
    received: Recent<()>,
    /// An index in `proxies`.
    proxy_at: Recent<usize>,
    /// For each proxy, an address that it receives at. Two that prove to be one get the same.
    proxies: Vec<SocketAddr>,
    /// `None` where several parties have had the address.
    party_at: Recent<Option<Arc<str>>>,
}

impl Roles {
    pub fn new() -> Self {
        Self {
            requests: Recent::new(MAX_REMEMBERED),
            received: Recent::new(MAX_REMEMBERED),
            proxy_at: Recent::new(MAX_REMEMBERED),
            proxies: Vec::new(),
            party_at: Recent::new(MAX_REMEMBERED),
        }
    }

    pub fn learn(&mut self, row: &Row, captured: &Captured, content: &Content<'_>) {
        let (keys, Hop { source, destination, .. }) = (captured.keys(), captured.hop);
        if keys.call_id.is_empty() || source == destination {
            return;
        }
        if keys.status.is_some() {
            return self.learn_from_response(&keys, captured.hop);
        }
        if let Some(inbound) = self.previous_hop(&keys, content.message, captured.hop) {
            self.add_proxy([inbound, source]);
        }
        let Some((from, to)) = &row.parties else { return };
        let is_third_party = keys.method == "REGISTER" && content.uri(Name::From) != content.uri(Name::To);
        if content.message.values(Name::Via).count() == 1 && keys.is_initial() && !is_third_party {
            self.add_party(source, from);
        }
        if &**to == SERVER {
            self.add_party(destination, to);
        }
    }

    /// The names of those who sent and received a message on its hop, as far as they are known.
    pub fn ends(&self, row: &Row, is_sip: bool) -> [Option<String>; 2] {
        let (from, to) = row.parties.as_ref().map(|(from, to)| (from, to)).unzip();
        [(row.hop.source, from), (row.hop.destination, to)].map(|(address, party)| {
            match self.proxy_at.peek(digest(address)).filter(|_| is_sip) {
                Some(proxy) => Some(self.proxy_name(*proxy)),
                None => party.or_else(|| self.party_at.peek(digest(address))?.as_ref()).map(ToString::to_string),
            }
        })
    }

    /// The name and an address of each proxy.
    pub fn proxies(&self) -> impl Iterator<Item = (String, SocketAddr)> {
        self.distinct_proxies().map(|index| (self.proxy_name(index), self.proxies[index]))
    }

    /// A response need not use the ports of its request, and under IPsec it does not (TS 33.203 §7.1).
    fn learn_from_response(&mut self, keys: &Keys<'_>, hop: Hop) {
        let Some(&[asker, asked]) = self.requests.peek(digest((request_id(keys), keys.branch))) else { return };
        for (known, other) in [(asker, hop.destination), (asked, hop.source)] {
            let is_new_port = known.ip() == other.ip() && ![asker, asked].contains(&other);
            if is_new_port && let Some(&proxy) = self.proxy_at.peek(digest(known)) {
                self.proxy_at.get_or(digest(other), || proxy);
            }
        }
    }

    /// Where the sender of a request received it, if it is passing it on.
    fn previous_hop(&mut self, keys: &Keys<'_>, request: &Message, hop: Hop) -> Option<SocketAddr> {
        let identity = request_id(keys);
        self.requests.insert(digest((identity, keys.branch)), [hop.source, hop.destination]);
        self.received.insert(digest((identity, hop.destination)), ());
        let second_branch = request.values(Name::Via).nth(1).and_then(Via::parse).and_then(|via| via.branch());
        let by_via = second_branch.filter(|branch| *branch != keys.branch);
        let by_via = by_via.and_then(|branch| self.requests.peek(digest((identity, branch))).map(|[_, to]| *to));
        // A border controller hides the Vias that came to it.
        by_via.or(self.received.peek(digest((identity, hop.source))).map(|()| hop.source))
    }

    fn add_proxy(&mut self, addresses @ [inbound, _]: [SocketAddr; 2]) {
        let known: Vec<usize> = addresses.iter().filter_map(|at| self.proxy_at.peek(digest(at)).copied()).collect();
        if known.is_empty() && self.proxies.len() < MAX_PROXIES {
            self.proxies.push(inbound);
        }
        let index = known.iter().copied().min().unwrap_or(self.proxies.len() - 1);
        for other in known {
            let (kept, merged) = (self.proxies[index], self.proxies[other]);
            for proxy in self.proxies.iter_mut().filter(|proxy| **proxy == merged) {
                *proxy = kept;
            }
        }
        for address in addresses {
            self.proxy_at.insert(digest(address), index);
        }
    }

    fn add_party(&mut self, address: SocketAddr, name: &Arc<str>) {
        let known = self.party_at.get_or(digest(address), || Some(name.clone()));
        if known.as_ref() != Some(name) {
            *known = None;
        }
    }

    fn distinct_proxies(&self) -> impl Iterator<Item = usize> {
        (0..self.proxies.len()).filter(|index| !self.proxies[..*index].contains(&self.proxies[*index]))
    }

    fn proxy_name(&self, index: usize) -> String {
        match self.distinct_proxies().position(|other| self.proxies[other] == self.proxies[index]) {
            Some(rank @ 1..) => format!("core {}", rank + 1),
            _ => "core".into(),
        }
    }
}

/// The same on every hop.
fn request_id(keys: &Keys<'_>) -> Digest {
    digest((keys.call_id, keys.from_tag, keys.sequence, keys.method))
}
