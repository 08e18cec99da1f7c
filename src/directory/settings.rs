//! All that the service is told of its system. `docs/reference/configuration.md` describes each value.

use super::Directory;
use super::token::Keys;
use crate::body::identity::{GroupId, McpttId, PublicId};
use crate::body::settings::AnswerMode;
use crate::media::{self, floor};
use crate::sip::flow::Endpoint;
use crate::sip::{self, digest::Algorithm};
use crate::support::{Map, Set};
use ipnet::IpNet;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

#[derive(Debug)]
pub(crate) struct Settings {
    pub host: String,
    /// Never empty. The first is used in what we send.
    pub psi: Vec<PublicId>,
    /// The URI in our Contact, and the base of session identities.
    pub contact: String,
    pub pre_established: PreEstablished,
    pub sip: sip::Settings,
    pub core: ImsCore,
    pub keys: Keys,
    pub registrar: Arc<Registrar>,
    pub documents: Option<DocumentService>,
    pub media: media::Settings,
    /// Each call sets its own hang time.
    pub floor: floor::Settings,
    pub multicast: media::multicast::Settings,
    pub recording: Recording,
    pub service: Policy,
    pub limits: Limits,
    pub directory: Arc<Directory>,
}

#[derive(Debug)]
pub(crate) struct ImsCore {
    pub trusted: Vec<IpNet>,
    /// The names in a certificate that show its holder to be the core.
    pub certificate_names: Vec<String>,
    /// The URI that leads to a user whose S-CSCF is not known.
    pub entry: Option<String>,
    pub reg_event: bool,
}

/// Pre-established sessions (TS 24.379 §8).
#[derive(Debug)]
pub(crate) struct PreEstablished {
    pub psi: Option<PublicId>,
    /// Whether new ones may be set up.
    pub is_allowed: bool,
    /// Whether a forwarded or transferred call reaches an automatic callee by Connect, and so without its history.
    pub connects_forwarded_calls: bool,
    /// T55 and C55
    pub connect: (Duration, usize),
    /// T56 and C56
    pub disconnect: (Duration, usize),
}

/// What handsets are told of the servers that they need.
#[derive(Debug)]
pub(crate) struct DocumentService {
    /// The XCAP root, which ends in a slash.
    pub root: String,
    pub authorization_endpoint: Option<String>,
    pub token_endpoint: Option<String>,
    pub plmn: String,
    pub access_point: String,
    /// The other servers that may read every document.
    pub servers: Vec<PublicId>,
}

/// How clients prove themselves on the listeners for them.
#[derive(Debug, Clone)]
pub(crate) struct Registrar {
    pub realm: String,
    /// In the order in which they are offered.
    pub algorithms: Vec<Algorithm>,
    pub max_expires: u32,
    /// By username.
    pub credentials: Map<String, Credential>,
    /// A replay's nonces were made with another secret, and its restored connections are still open.
    pub is_replay: bool,
}

#[derive(Clone)]
pub(crate) struct Credential {
    pub user: McpttId,
    /// The hash of username, realm and password, by each algorithm that it is known for.
    pub hashes: Vec<(Algorithm, String)>,
}

/// A hash serves as well as the password, so it is left out.
impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").field("user", &self.user).finish_non_exhaustive()
    }
}

/// Whose calls are recorded, and where to.
#[derive(Debug)]
pub(crate) struct Recording {
    pub groups: Set<GroupId>,
    pub organisations: Set<String>,
    pub keeps_files: bool,
    /// Its URI and its address.
    pub recorder: Option<(String, Endpoint)>,
}

/// The service configuration of TS 24.484 §8.4.
#[derive(Debug)]
pub(crate) struct Policy {
    pub max_forwardings: usize,
    pub assume_answer_mode: Option<AnswerMode>,
    pub max_clients: usize,
    pub ring_timeout: Duration,
    pub group_hang_time: Option<Duration>,
    pub private_hang_time: Option<Duration>,
    pub max_duration_with_floor_control: Option<Duration>,
    pub max_duration_without_floor_control: Option<Duration>,
    pub group_emergency_time_limit: Option<Duration>,
    pub late_entry_retry: Duration,
    pub partner_timeout: Duration,
    /// Values of Resource-Priority.
    pub emergency_priority: String,
    pub imminent_peril_priority: String,
    pub normal_priority: String,
}

#[derive(Debug)]
pub(crate) struct Limits {
    pub xml_depth: usize,
    pub registrations: usize,
    pub call_legs: usize,
    pub calls_per_user: usize,
    pub subscriptions: usize,
    pub subscriptions_per_client: usize,
    pub regroups: usize,
    pub regroups_per_user: usize,
}

impl Settings {
    /// Whether the calls of a user or a group are recorded.
    pub fn records(&self, id: &str) -> bool {
        let Recording { groups, organisations, .. } = &self.recording;
        let is_listed = |name: &str| organisations.contains(name);
        groups.contains(id) || (!organisations.is_empty() && self.directory.organisation_of(id).is_some_and(is_listed))
    }

    /// Whether a source is the core or a partner. Any other gets little of our resources.
    pub fn knows(&self, source: IpAddr) -> bool {
        self.known_sources().any(|network| network.contains(&source))
    }

    /// The networks of the core, and the address of each partner, each source of documents and the recorder.
    pub fn known_sources(&self) -> impl Iterator<Item = IpNet> {
        let partners = self.directory.partners.iter().filter_map(|partner| partner.address);
        let servers = partners.chain(self.directory.sources.iter().filter_map(|source| source.address));
        let servers = servers.chain(self.recording.recorder.as_ref().map(|(_, address)| *address));
        self.core.trusted.iter().copied().chain(servers.map(|at| at.address.ip().into()))
    }

    /// Whether a source is the core, whose asserted identities are believed.
    pub fn trusts(&self, source: IpAddr) -> bool {
        self.core.trusted.iter().any(|network| network.contains(&source))
    }
}
