//! All that the sockets are told of the configuration.

use super::tls::Tls;
use crate::sip::flow::{Endpoint, Flow, Transmit};
use ipnet::IpNet;
use std::net::IpAddr;
use std::time::Duration;

/// The limits are those of TCP and TLS.
#[derive(Debug)]
pub(crate) struct Settings {
    pub max_connections: usize,
    pub max_client_connections: usize,
    /// How many connections of one listener may have yet to show who they are.
    pub max_pending: usize,
    pub message_bytes: usize,
    /// The time allowed to finish a message once it has begun, or a handshake.
    pub message_time: Duration,
    /// How much may wait to be sent to a known source.
    pub queue_bytes: usize,
    /// Any other source gets a small share of the connections, and a short queue.
    pub known_sources: Vec<IpNet>,
    /// The listeners for clients.
    pub clients: Vec<Endpoint>,
    pub dscp: u8,
    pub tls: Tls,
    /// The address and the domain of each partner.
    pub partners: Vec<(Endpoint, String)>,
    /// The names that the core's certificate may have.
    pub core_names: Vec<String>,
}

impl Settings {
    pub(super) fn knows(&self, source: IpAddr) -> bool {
        self.known_sources.iter().any(|network| network.contains(&source))
    }

    pub fn is_client_flow(&self, flow: Flow) -> bool {
        self.clients.contains(&Endpoint::new(flow.transport, flow.local))
    }

    /// The names of which the server that gets a message by TLS must have one. Where a URI gives only
    /// an address, the configuration says who is there.
    pub(super) fn expected_names(&self, transmit: &Transmit) -> Vec<String> {
        if let Some(name) = transmit.peer_name() {
            return vec![name.into()];
        }
        let to = transmit.connect_to();
        let partners = self.partners.iter().filter(|(at, _)| at.address == to);
        let domains: Vec<String> = partners.map(|(_, domain)| domain.clone()).collect();
        if domains.is_empty() {
            self.core_names.iter().cloned().chain([to.ip().to_string()]).collect()
        } else {
            domains
        }
    }
}
