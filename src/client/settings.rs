//! Who a client is, where it is, and how it behaves.

use crate::body::identity::{ClientId, McpttId, PublicId};
use crate::body::settings::AnswerMode;
use crate::body::{self, McpttInfo, RegroupDocument};
use crate::sip::dialog::Capabilities;
use crate::sip::flow::Endpoint;
use crate::sip::transaction::{self, Timing};
use crate::sip::{self, BodyLimits, MessageLimits, Stack, Uri};
use siphasher::sip::SipHasher13;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

pub(super) const BODY_LIMITS: BodyLimits = BodyLimits { parts: 16, depth: 3 };
pub(crate) const MAX_MESSAGE_BYTES: usize = 16 << 20;

const CAPABILITIES: Capabilities = Capabilities {
    media_types: &[
        McpttInfo::MEDIA_TYPE,
        RegroupDocument::MEDIA_TYPE,
        body::presence::MEDIA_TYPE,
        body::settings::MEDIA_TYPE,
        body::conference::MEDIA_TYPE,
        body::affiliation_command::MEDIA_TYPE,
        body::location::MEDIA_TYPE,
        body::mbms::MEDIA_TYPE,
        body::xcap::diff::MEDIA_TYPE,
    ],
    advertised: "answermode",
    options: &["answermode", "resource-priority"],
    events: "presence, conference, poc-settings, xcap-diff",
    info_package: "g.3gpp.mcptt-info",
    serves_refer: false,
};

/// The settings of a [`Client`](super::Client). Start from [`new`](Self::new), and change what differs.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// The user, as the access token names them.
    pub user: McpttId,
    /// The identity in SIP headers, by default the MCPTT ID. Unless the client
    /// [registers](super::Client::register), it asserts this itself, so the server must trust its address.
    pub identity: PublicId,
    /// By default it follows from the MCPTT ID, so a user's second client needs another.
    pub client_id: ClientId,
    /// The public service identity of the server.
    pub service: PublicId,
    /// Where every SIP message is sent.
    pub server: Endpoint,
    /// For TLS: the name that the server's certificate must have. By default it is the domain of
    /// the service identity, or else the server's IP address.
    pub server_name: Option<String>,
    /// For TLS: the certificates, in PEM, of those who may vouch for the server. By default they are the system's.
    pub authorities: Option<String>,
    /// The address for SIP. A driver sets this and the next two to what it has bound.
    pub local: SocketAddr,
    /// The address for speech.
    pub speech: SocketAddr,
    /// The address for floor control.
    pub floor: SocketAddr,
    /// What is published, and followed unless the caller asks for ringing or forces an answer. Automatic by default.
    pub answer_mode: AnswerMode,
    /// Whether the client answers an automatic call itself, as by default, or leaves every call to the application.
    pub answers_itself: bool,
    /// The index of the user profile to select.
    pub profile: Option<u32>,
    /// Whether a forwarding or transfer of one of its calls is followed at once, as by default.
    pub follows_redirections: bool,
    /// Whether it makes the call or selects the group that another user asks for, as by default, or reports failure.
    pub obeys_remote_requests: bool,
    /// Whether the octet-aligned form of AMR-WB is offered and preferred. It is not by default.
    pub octet_aligned: bool,
    /// The priority of its floor requests; 5 by default.
    pub floor_priority: u8,
    /// Whether its floor requests may be queued, as by default.
    pub queueing: bool,
    /// The estimate of the round-trip time, from which SIP's timers follow; 500 ms by default.
    pub t1: Duration,
    /// With this many calls, it is busy to any other but an emergency; 64 by default.
    pub max_calls: usize,
    /// Whether it listens to the multicast bearers that the server announces. It does not by default.
    pub multicast: bool,
    /// Where the device is, if that is known.
    pub(crate) position: Option<body::location::Position>,
}

impl Settings {
    /// The defaults, with addresses on loopback.
    pub fn new(user: McpttId, service: PublicId, server: Endpoint) -> Self {
        let node = SipHasher13::new().hash(user.as_str().as_bytes()) >> 16;
        let client_id = format!("urn:uuid:00000000-0000-4000-8000-{node:012x}");
        let address = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        Self {
            identity: PublicId::parse(user.as_str()).unwrap_or_else(|| service.clone()),
            client_id: ClientId::parse(&client_id).expect("a UUID URN is a client ID"),
            user,
            service,
            server,
            server_name: None,
            authorities: None,
            local: address(5070),
            speech: address(40000),
            floor: address(40002),
            answer_mode: AnswerMode::Automatic,
            answers_itself: true,
            profile: None,
            follows_redirections: true,
            obeys_remote_requests: true,
            octet_aligned: false,
            floor_priority: 5,
            queueing: true,
            t1: Timing::default().t1,
            max_calls: 64,
            multicast: false,
            position: None,
        }
    }

    pub(super) fn contact_uri(&self) -> String {
        let name =
            Uri::parse(self.identity.as_str()).ok().filter(|uri| uri.host().is_some()).and_then(|uri| uri.user());
        format!("sip:{}@{};transport={}", name.unwrap_or("client"), self.local, self.server.transport)
    }

    pub(super) fn stack(&self, now: Instant, seed: [u8; 32]) -> Stack {
        let message = MessageLimits { bytes: MAX_MESSAGE_BYTES, ..MessageLimits::default() };
        let transactions = transaction::Settings {
            host: self.local.ip().to_string(),
            clients: Vec::new(),
            listen: vec![Endpoint::new(self.server.transport, self.local)],
            advertise: None,
            udp_max: usize::from(u16::MAX), // there is no other transport to turn to
            timing: Timing {
                t1: self.t1.clamp(Duration::from_millis(1), Duration::from_secs(60)),
                ..Timing::default()
            },
            udp_message: message,
            tcp_message: message,
            max_transactions: 100_000,
            max_per_sender: 100_000,
        };
        Stack::new(sip::Settings { transactions, body: BODY_LIMITS, session_expires: 1800 }, CAPABILITIES, now, seed)
    }
}
