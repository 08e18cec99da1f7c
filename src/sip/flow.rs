//! How the core and its driver speak of the network.

use bytes::Bytes;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;

/// A transport protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Transport {
    /// UDP
    Udp,
    /// TCP
    Tcp,
    /// TLS over TCP
    Tls,
}

impl Transport {
    pub(crate) fn is_reliable(self) -> bool {
        self != Self::Udp
    }

    pub(crate) fn default_port(self) -> u16 {
        if self == Self::Tls { DEFAULT_PORT + 1 } else { DEFAULT_PORT }
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls].into_iter().find(|transport| name.eq_ignore_ascii_case(transport.via_name()))
    }

    pub(crate) fn via_name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        })
    }
}

/// Where something listens, written as `udp:192.0.2.1:5060` or `tls:[2001:db8::1]:5061`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Endpoint {
    /// The protocol.
    pub transport: Transport,
    /// The address and port.
    pub address: SocketAddr,
}

impl Endpoint {
    /// An endpoint from its parts.
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Self { transport, address }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.split_once(':');
        let endpoint =
            parts.and_then(|(name, address)| Some(Self::new(Transport::from_name(name)?, address.parse().ok()?)));
        endpoint.ok_or_else(|| {
            format!("{text:?} is no address; write \"udp:192.0.2.1:5060\" or \"tcp:[2001:db8::1]:5060\"")
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.transport, self.address)
    }
}

/// The two ends of an exchange.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flow {
    /// The protocol.
    pub transport: Transport,
    /// The address that we listen on, also for a connection that we opened.
    pub local: SocketAddr,
    /// The peer.
    pub remote: SocketAddr,
}

impl Flow {
    /// A flow from its parts.
    pub fn new(transport: Transport, local: SocketAddr, remote: SocketAddr) -> Self {
        Self { transport, local, remote }
    }

    /// The peer's address, as limits count it: one subscriber has a whole /64 of IPv6.
    pub(crate) fn network(self) -> IpNet {
        IpNet::new_assert(self.remote.ip(), if self.remote.is_ipv4() { 32 } else { 64 }).trunc()
    }
}

/// A flow, and how to reach the same peer once its connection has closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Path {
    pub flow: Flow,
    pub listening_port: u16,
}

impl Path {
    /// The way to a client that has registered with us, which can be reached by that flow alone (RFC 5626 §5.3).
    pub fn pinned(flow: Flow) -> Self {
        Self { flow, listening_port: 0 }
    }

    pub fn is_pinned(&self) -> bool {
        self.listening_port == 0
    }
}

impl From<Flow> for Path {
    fn from(flow: Flow) -> Self {
        Self { flow, listening_port: flow.remote.port() }
    }
}

/// One message to send.
#[derive(Debug, Clone)]
pub struct Transmit {
    pub(crate) path: Path,
    pub(crate) bytes: Bytes,
    pub(crate) peer_name: Option<Arc<str>>,
}

impl Transmit {
    pub(crate) fn new(path: Path, bytes: Bytes) -> Self {
        Self { path, bytes, peer_name: None }
    }

    /// The name that the peer's certificate must have, if the message goes by TLS to a host name (RFC 5922 §7.3).
    pub fn peer_name(&self) -> Option<&str> {
        self.peer_name.as_deref()
    }

    /// Where it goes. On TCP or TLS, use the open connection with this peer.
    pub fn flow(&self) -> Flow {
        self.path.flow
    }

    /// Where to connect if the flow has no open connection (RFC 3261 §18.2.2). With port 0, nowhere:
    /// the peer is a client, and only its own flow reaches it.
    pub fn connect_to(&self) -> SocketAddr {
        let mut address = self.path.flow.remote;
        address.set_port(self.path.listening_port);
        address
    }

    /// The message.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

/// A SIP server to find by RFC 3263.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Lookup {
    pub(crate) host: Arc<str>,
    pub(crate) port: Option<u16>,
    pub(crate) transport: Option<Transport>,
}

impl Lookup {
    /// The host name.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port, if the URI gave one. SRV records are then not consulted.
    pub fn port(&self) -> Option<u16> {
        self.port
    }

    /// The transport, if the URI gave one.
    pub fn transport(&self) -> Option<Transport> {
        self.transport
    }
}

/// The port of SIP over UDP and TCP when none is given.
pub(crate) const DEFAULT_PORT: u16 = 5060;
