//! All that the sockets are told of the configuration.

use ipnet::IpNet;
use std::net::IpAddr;
use std::time::Duration;

/// The limits are those of TCP.
#[derive(Debug)]
pub(crate) struct Settings {
    pub max_connections: usize,
    pub message_bytes: usize,
    /// The time allowed to finish a message once it has begun.
    pub message_time: Duration,
    /// How much may wait to be sent to a known source.
    pub queue_bytes: usize,
    /// Any other source gets a small share of the connections, and a short queue.
    pub known_sources: Vec<IpNet>,
}

impl Settings {
    pub(super) fn knows(&self, source: IpAddr) -> bool {
        self.known_sources.iter().any(|network| network.contains(&source))
    }
}
