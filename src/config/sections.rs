//! The sections of the file that hold settings, with their defaults.

use super::values::{
    Advertised, Count, Dscp, Host, Listener, NameServer, Network, Ports, ResourcePriority, Secret, SipUri, Time,
};
use crate::body::identity::{McpttId, PublicId};
use crate::body::settings::AnswerMode;
use crate::directory::PartnerService;
use serde::Deserialize;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;
use toml::Spanned;

const fn seconds(seconds: u64) -> Time {
    Time(Duration::from_secs(seconds))
}

fn no_listeners() -> Spanned<Vec<Spanned<Listener>>> {
    Spanned::new(0..0, Vec::new())
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Server {
    pub host: Host,
    pub psi: Spanned<Vec<PublicId>>,
    pub pre_established_psi: Option<Spanned<PublicId>>,
    pub contact: Option<SipUri>,
    #[serde(default = "no_listeners")]
    pub listen: Spanned<Vec<Spanned<Listener>>>,
    #[serde(default)]
    pub clients: Vec<Spanned<Listener>>,
    pub udp_max: Option<Count<0, 65_507>>,
    pub advertise: Option<Advertised>,
    pub drain_time: Option<Time>,
    pub lease_time: Option<Spanned<Time>>,
    /// A database URL can hold a password.
    pub state: Option<Spanned<Secret>>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Core {
    pub trusted: Vec<Network>,
    pub certificate_names: Vec<Spanned<Host>>,
    pub entry: Option<SipUri>,
    pub reg_event: bool,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Media {
    pub address: IpAddr,
    /// What SDP names, on a host behind NAT.
    pub advertise: Option<IpAddr>,
    pub ports: Ports,
    pub multicast_hops: Count<1, 255>,
    pub threads: Count<1, 64>,
}

impl Default for Media {
    fn default() -> Self {
        Self {
            address: Ipv4Addr::LOCALHOST.into(),
            advertise: None,
            ports: Ports(20_000..=29_999),
            multicast_hops: Count(1),
            threads: Count(1),
        }
    }
}

/// `[dscp]`, with the defaults of RFC 4594.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Marks {
    pub speech: Dscp,
    pub floor: Dscp,
    pub signalling: Dscp,
}

impl Default for Marks {
    fn default() -> Self {
        Self { speech: Dscp::EF, floor: Dscp::CS5, signalling: Dscp::CS5 }
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Dns {
    pub servers: Vec<NameServer>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Service {
    pub max_forwardings: Count<0, 32>,
    pub assume_answer_mode: Option<AnswerMode>,
    pub max_clients: Count<1, 1000>,
    pub speech_codecs: Vec<String>,
    pub max_floor_priority: Count<0, 255>,
    pub ring_timeout: Spanned<Time>,
    pub max_duration_with_floor_control: Option<Time>,
    pub max_duration_without_floor_control: Option<Time>,
    pub group_emergency_time_limit: Option<Time>,
    pub late_entry_retry: Time,
    pub pre_established_sessions: bool,
    pub connect_forwarded_calls: bool,
    pub partner_timeout: Spanned<Time>,
    pub emergency_priority: ResourcePriority,
    pub imminent_peril_priority: ResourcePriority,
    pub normal_priority: ResourcePriority,
}

impl Default for Service {
    fn default() -> Self {
        Self {
            max_forwardings: Count(3),
            assume_answer_mode: None,
            max_clients: Count(16),
            speech_codecs: vec!["AMR-WB".into()],
            max_floor_priority: Count(255),
            ring_timeout: Spanned::new(0..0, seconds(60)),
            max_duration_with_floor_control: None,
            max_duration_without_floor_control: None,
            group_emergency_time_limit: None,
            late_entry_retry: seconds(15),
            pre_established_sessions: true,
            connect_forwarded_calls: false,
            partner_timeout: Spanned::new(0..0, seconds(5)),
            emergency_priority: ResourcePriority("mcpttp.15".into()),
            imminent_peril_priority: ResourcePriority("mcpttp.8".into()),
            normal_priority: ResourcePriority("mcpttp.0".into()),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Timers {
    pub t1: Time,
    pub t2: Time,
    pub t4: Time,
    pub session_expires: Spanned<Time>,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            t1: Time(Duration::from_millis(500)),
            t2: seconds(4),
            t4: seconds(5),
            session_expires: Spanned::new(0..0, seconds(1800)),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Limits {
    pub udp_message_bytes: Count<512, 65_535>,
    pub tcp_message_bytes: Count<512, { 64 << 20 }>,
    pub header_fields: Count<8, 65_535>,
    pub body_parts: Count<1, 1024>,
    pub body_depth: Count<1, 16>,
    pub xml_depth: Count<8, 1024>,
    pub tcp_connections: Count,
    pub client_connections: Count,
    pub pending_connections: Count,
    pub tcp_message_time: Time,
    pub tcp_queue_bytes: Count<65_536>,
    pub transactions: Count,
    pub transactions_per_user: Count,
    pub registrations: Count,
    pub call_legs: Count,
    pub calls_per_user: Count,
    pub subscriptions: Count,
    pub subscriptions_per_client: Count,
    pub regroups: Count,
    pub regroups_per_user: Count,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            udp_message_bytes: Count(65_535),
            tcp_message_bytes: Count(1 << 20),
            header_fields: Count(256),
            body_parts: Count(16),
            body_depth: Count(3),
            xml_depth: Count(32),
            tcp_connections: Count(10_000),
            client_connections: Count(20_000),
            pending_connections: Count(2048),
            tcp_message_time: seconds(10),
            tcp_queue_bytes: Count(32 << 20),
            transactions: Count(2_000_000),
            transactions_per_user: Count(500_000),
            registrations: Count(1_000_000),
            call_legs: Count(500_000),
            calls_per_user: Count(10_000),
            subscriptions: Count(1_000_000),
            subscriptions_per_client: Count(1000),
            regroups: Count(10_000),
            regroups_per_user: Count(1000),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Partner {
    pub domain: Spanned<Host>,
    #[serde(default)]
    pub interworking: bool,
    pub interworking_id: Option<Spanned<McpttId>>,
    pub psi: PublicId,
    pub address: Option<Listener>,
    pub services: Option<Vec<PartnerService>>,
}
