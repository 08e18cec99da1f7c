//! The configuration file: reading it, checking it, and what the rest of the program takes from it.

mod builder;
mod change;
mod database;
mod document_service;
pub(crate) mod documents;
mod entries;
mod entry;
mod fetched;
mod files;
mod floor;
mod groups;
mod layered;
mod listeners;
mod multicast;
mod operations;
mod problem;
mod profiles;
mod recording;
mod references;
mod registrar;
mod sections;
mod settings;
pub(crate) mod sheet;
mod slices;
mod sources;
mod state;
mod syntax;
mod tables;
mod text;
mod tls;
mod tokens;
mod url;
mod values;

pub(crate) use database::Database;
pub use problem::ConfigError;
pub(crate) use state::State;

pub(crate) use change::{Change, Key, Kind, Stored};
pub(crate) use entries::{AliasEntry, UserEntry};
pub(crate) use fetched::{Fetched, FetchedDocument};
pub(crate) use floor::Floor;
pub(crate) use groups::GroupEntry;
pub(crate) use layered::{ChangeProblem, LayeredConfig, Rebuilt};
pub(crate) use operations::{Audit, Hep, Pcap, StartupSettings};
pub(crate) use problem::ProblemKind;
pub(crate) use profiles::ProfileEntry;
pub(crate) use registrar::LAB_PASSWORD;
pub(crate) use sections::Limits;
pub(crate) use sources::XcapAccess;
pub(crate) use tls::{authorities, has_name, names_in};
pub(crate) use url::{is_loopback, secure_url};
pub(crate) use values::Dscp;

use crate::body::identity::{McpttId, PublicId, domain};
use crate::directory::settings::Registrar;
use crate::directory::token::{Keys, TokenError};
use crate::directory::{Directory, Partner, PartnerService};
use crate::sip::BodyLimits;
use crate::sip::flow::{Endpoint, Transport};
use files::LoadedFiles;
use problem::{Diagnostic, Origin, Problems};
use serde::Deserialize;
use slices::SplitFile;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tables::{Fragment, Tables};
use toml::Spanned;
use values::ringing_time;

const LAB: &str = include_str!("lab.toml");
const LAB_SECRET: &str = "lab-only-secret-never-deploy-this-0123456789";

/// RFC 3261 §18.1.1, for a path whose MTU is unknown.
const DEFAULT_UDP_MAX: usize = 1300;
const DEFAULT_DRAIN_TIME: Duration = Duration::from_secs(30);

/// A checked configuration. `docs/reference/configuration.md` describes the file.
#[derive(Debug, Clone)]
pub struct Config {
    pub(crate) host: String,
    /// Never empty. The first is used in what we send.
    pub(crate) psi: Vec<PublicId>,
    pub(crate) pre_established_psi: Option<PublicId>,
    /// The URI in our Contact, and the base of session identities.
    pub(crate) contact: String,
    pub(crate) listen: Vec<Endpoint>,
    pub(crate) clients: Vec<Endpoint>,
    pub(crate) udp_max: usize,
    pub(crate) state: State,
    pub(crate) lease_time: Duration,
    pub(crate) core: sections::Core,
    pub(crate) keys: Keys,
    pub(crate) registrar: Arc<Registrar>,
    pub(crate) tls: tls::Tls,
    pub(crate) documents: Option<document_service::Section>,
    pub(crate) dscp: sections::Marks,
    pub(crate) media: sections::Media,
    pub(crate) floor: Floor,
    multicast: multicast::Section,
    pub(crate) dns: sections::Dns,
    pub(crate) service: sections::Service,
    pub(crate) timers: sections::Timers,
    pub(crate) limits: Limits,
    pub(crate) directory: Arc<Directory>,
    /// For each of the directory's sources.
    pub(crate) source_access: Arc<Vec<XcapAccess>>,
    pub(crate) advertise: Option<(String, Option<u16>)>,
    pub(crate) drain_time: Duration,
    pub(crate) admin: Option<operations::Admin>,
    pub(crate) audit: Audit,
    pub(crate) recording: recording::Recording,
    pub(crate) pcap: Option<Pcap>,
    pub(crate) hep: Option<Hep>,
    /// What a reload reads, if it came from a file.
    pub(crate) file: Option<PathBuf>,
    /// What the directory was built from.
    fragments: Arc<Vec<Fragment>>,
    file_notes: Arc<Vec<Diagnostic>>,
}

// It never changes once it is read, so a panic cannot leave it broken.
impl std::panic::UnwindSafe for Config {}
impl std::panic::RefUnwindSafe for Config {}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    server: sections::Server,
    #[serde(default)]
    core: sections::Core,
    tokens: Option<Spanned<tokens::Section>>,
    #[serde(default)]
    registrar: registrar::Section,
    #[serde(default)]
    credential: Vec<registrar::CredentialEntry>,
    #[serde(default)]
    tls: tls::Section,
    #[serde(default)]
    dscp: sections::Marks,
    documents: Option<document_service::Section>,
    admin: Option<operations::Admin>,
    #[serde(default)]
    audit: Audit,
    #[serde(default)]
    recording: recording::Recording,
    pcap: Option<Pcap>,
    hep: Option<Hep>,
    #[serde(default)]
    directory: files::Section,
    #[serde(default)]
    media: sections::Media,
    #[serde(default)]
    floor: Floor,
    #[serde(default)]
    multicast: multicast::Section,
    #[serde(default)]
    dns: sections::Dns,
    #[serde(default)]
    service: sections::Service,
    #[serde(default)]
    timers: sections::Timers,
    #[serde(default)]
    limits: Limits,
    #[serde(default)]
    partner: Vec<sections::Partner>,
    #[serde(default)]
    document_source: Vec<sources::SourceEntry>,
    #[serde(default)]
    profile: profiles::ProfileEntries,
    #[serde(default)]
    user: Vec<UserEntry>,
    #[serde(default)]
    group: Vec<GroupEntry>,
    #[serde(default)]
    functional_alias: Vec<AliasEntry>,
}

impl Config {
    /// Reads and checks a file.
    pub fn load(file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file = file.as_ref();
        Ok(Self { file: Some(file.into()), ..Self::parse(&text::read(file)?, file)? })
    }

    /// Checks the text of a configuration. `file` is named in errors, and paths are relative to it.
    pub fn parse(text: &str, file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let SplitFile { rest, origin, slices } = SplitFile::<File>::read(file.as_ref(), text)?;
        rest.build(origin, slices)
    }

    /// The built-in lab system, which listens on loopback and keeps its state in memory.
    pub fn lab() -> Self {
        Self::parse(LAB, "lab.toml").expect("a test checks the built-in configuration")
    }

    /// Signs an access token for a user with `tokens.hs256_secret`, as an identity server would.
    pub fn issue_token(&self, mcptt_id: &str, expires: SystemTime) -> Result<String, TokenError> {
        let user = McpttId::parse(mcptt_id).filter(|id| self.may_have_user(id));
        self.keys.issue(&user.ok_or(TokenError::UnknownUser)?, expires)
    }

    /// What an operator should know of a configuration that is sound.
    pub(crate) fn notes(&self) -> impl Iterator<Item = String> {
        let is_exposed = self.clients.iter().any(|endpoint| !endpoint.address.ip().is_loopback());
        let has_tls = self.listen.iter().chain(&self.clients).any(|endpoint| endpoint.transport == Transport::Tls);
        let notes = [
            (
                self.keys.is_empty() && self.registrar.credentials.is_empty(),
                "nobody can log on yet; add [tokens], or a [[credential]] that `mcptt password` makes",
            ),
            (
                is_exposed && self.media.address.is_loopback(),
                "media.address is on loopback, so clients beyond it will have no speech or floor control",
            ),
            (self.state == State::Memory, "server.state is not set, so nothing survives a restart"),
            (
                matches!(self.state, State::Postgres(_)) && self.audit.enabled && self.audit.file.is_some(),
                "audit.file is set, so this server keeps an audit trail of its own, and not the one in PostgreSQL",
            ),
            (
                self.core.trusted.is_empty() && self.core.certificate_names.is_empty() && self.clients.is_empty(),
                "core.trusted is empty, so every request will be refused",
            ),
        ];
        let general = notes.into_iter().filter_map(|(applies, note)| applies.then_some(note.into()));
        let credentials = self.registrar.credentials.values();
        let spare = credentials.map(|credential| &credential.user).filter(|user| !self.may_have_user(user)).min();
        let spare = spare.map(|user| format!("a [[credential]] is for {user}, who is not a user"));
        general
            .chain(spare)
            .chain(self.recording.notes(&self.directory))
            .chain(self.tls.lapse(SystemTime::now()))
            .chain(self.tls.misnaming(domain(self.psi[0].as_str()), &self.host).filter(|_| has_tls))
            .chain(self.file_notes.iter().map(Diagnostic::to_string))
    }

    fn may_have_user(&self, id: &McpttId) -> bool {
        self.directory.users.contains_key(id) || self.directory.sources.iter().any(|it| it.has_user(id.as_str()))
    }

    pub(crate) fn body_limits(&self) -> BodyLimits {
        BodyLimits { parts: self.limits.body_parts.0, depth: self.limits.body_depth.0 }
    }
}

impl File {
    fn build(mut self, origin: Origin, slices: Vec<Fragment>) -> Result<Config, ConfigError> {
        let (folder, mut problems) = (&origin.file.parent().unwrap_or(Path::new("")).to_owned(), Problems::default());
        self.check(&mut problems);
        let keys = self.keys(folder, &mut problems);
        let tls = self.tls.read(folder, &mut problems);
        let clients: Vec<Endpoint> = self.server.clients.iter().map(|listener| listener.get_ref().0).collect();
        let is_exposed = clients.iter().any(|endpoint| !endpoint.address.ip().is_loopback());
        let home = self.server.psi.get_ref().first().map_or("", |psi| domain(psi.as_str()));
        let registrar = Arc::new(self.registrar.build(&self.credential, home, is_exposed, &mut problems));
        let lease_time = state::lease_time(self.server.lease_time.as_ref(), &mut problems);
        let state = self.server.state.as_ref().map_or(State::Memory, |state| State::read(state, folder, &mut problems));
        let partner = |entry: &sections::Partner| Partner {
            domain: entry.domain.get_ref().0.as_str().into(),
            is_interworking: entry.interworking,
            interworking_id: entry.interworking_id.as_ref().map(|id| id.get_ref().clone()),
            psi: entry.psi.clone(),
            address: entry.address.as_ref().map(|address| address.0),
            services: entry.services.clone().unwrap_or(PartnerService::DEFAULT.into()),
        };
        let mut empty = Directory::default();
        empty.partners = self.partner.iter().map(partner).collect();
        let (sources, source_access) =
            sources::build(&self.document_source, &empty.partners, self.core.entry.is_some(), &mut problems);
        empty.sources = sources;
        let tables = Tables {
            profile: self.profile,
            user: self.user,
            group: self.group,
            functional_alias: self.functional_alias,
        };
        let main = Fragment { origin, tables, allows_unknown_ids: false };
        let mut loaded =
            LoadedFiles::new(main, slices, &self.directory, (&mut self.service, &mut self.floor), &mut problems);
        let directory = Arc::new(loaded.build(&empty, problems));
        if !loaded.errors.is_empty() {
            return Err(ConfigError::new(loaded.errors));
        }
        let Self { server, core, media, floor, dns, service, timers, limits, admin, audit, pcap, hep, dscp, .. } = self;
        let psi = server.psi.into_inner();
        Ok(Config {
            host: server.host.0,
            contact: server.contact.map(|uri| uri.0).or(psi.first().map(PublicId::to_string)).unwrap_or_default(),
            psi,
            pre_established_psi: server.pre_established_psi.map(Spanned::into_inner),
            listen: server.listen.get_ref().iter().map(|listener| listener.get_ref().0).collect(),
            clients,
            udp_max: server.udp_max.map_or(DEFAULT_UDP_MAX, |count| count.0),
            audit: audit.placed(folder, &state),
            recording: self.recording.placed(folder),
            state,
            lease_time,
            core,
            keys,
            registrar,
            tls,
            documents: self.documents,
            dscp,
            media,
            floor,
            multicast: self.multicast,
            dns,
            service,
            timers,
            limits,
            directory,
            source_access: Arc::new(source_access),
            advertise: server.advertise.map(|advertised| advertised.0),
            drain_time: server.drain_time.map_or(DEFAULT_DRAIN_TIME, |time| time.0),
            admin,
            pcap: pcap.map(|pcap| Pcap { file: folder.join(&pcap.file), ..pcap }),
            hep,
            file: None,
            fragments: Arc::new(loaded.fragments),
            file_notes: Arc::new(loaded.notes),
        })
    }

    fn check(&self, problems: &mut Problems) {
        let server = &self.server;
        if server.psi.get_ref().is_empty() {
            problems.at(
                &server.psi,
                "clients need an identity to address; add one such as \"sip:mcptt@mcptt.example.org\"",
            );
        }
        if let Some(psi) = server.pre_established_psi.as_ref().filter(|it| server.psi.get_ref().contains(it.get_ref()))
        {
            problems.at(psi, "this is in `psi` too; pre-established sessions need an identity of their own");
        }
        let secret = self.tokens.as_ref().and_then(|tokens| tokens.get_ref().hs256_secret.as_ref());
        let provided = listeners::Provided {
            has_lab_secret: secret.is_some_and(|secret| secret.get_ref().0 == LAB_SECRET),
            has_certificate: self.tls.certificate.is_some(),
            allows_plain_text: self.registrar.allow_plain_text,
        };
        listeners::check(server, provided, problems);
        if let Some(documents) = &self.documents {
            documents.check(provided, problems);
        }
        if let Some(admin) = &self.admin {
            admin.check(provided.has_certificate, problems);
        }
        if let Some(name) = self.core.certificate_names.first() {
            self.check_mutual_tls(name, problems);
        }
        for (index, partner) in self.partner.iter().enumerate() {
            if self.partner[..index].iter().any(|earlier| earlier.domain.get_ref().0 == partner.domain.get_ref().0) {
                problems.at(&partner.domain, "another [[partner]] has this domain; remove one");
            }
            match &partner.interworking_id {
                Some(id) if !partner.interworking => problems.at(id, "this needs `interworking = true`; add that"),
                Some(id) if domain(id.get_ref().as_str()) != partner.domain.get_ref().0 => {
                    problems.at(id, "this ID is not in the partner's `domain`; correct it")
                }
                _ => {}
            }
            if partner.address.is_none() && self.core.entry.is_none() {
                problems.at(&partner.domain, "there is no way to this partner; set its `address`, or core.entry");
            }
            if partner.address.as_ref().is_some_and(|address| address.0.transport == Transport::Tls) {
                self.check_mutual_tls(&partner.domain, problems);
            }
            let lists = |service: PartnerService| partner.services.iter().flatten().any(|listed| *listed == service);
            if lists(PartnerService::Regroup) && !lists(PartnerService::GroupCall) {
                problems.at(&partner.domain, "nobody could call on a regroup; add \"group-call\" to its `services`");
            }
            if server.psi.get_ref().contains(&partner.psi) {
                problems.at(&partner.domain, "this partner's `psi` is one of ours; give that of the other system");
            }
        }
        for source in &self.document_source {
            if source.address.as_ref().is_some_and(|address| address.0.transport == Transport::Tls) {
                self.check_mutual_tls(&source.url, problems);
            }
        }
        if self.service.partner_timeout.get_ref().0 > Duration::from_secs(20) {
            problems.at(&self.service.partner_timeout, "the client would give up first; write \"20s\" or less");
        }
        self.recording.check(self.audit.enabled, problems);
        if let Some(recorder) = self.recording.recorder.as_ref().filter(|it| it.get_ref().0.transport == Transport::Tls)
        {
            self.check_mutual_tls(recorder, problems);
        }
        self.floor.check(problems);
        self.multicast.check(self.media.address, problems);
        ringing_time(&self.service.ring_timeout, problems);
        if !(90..=7200).contains(&self.timers.session_expires.get_ref().0.as_secs()) {
            problems.at(&self.timers.session_expires, "write a session interval from \"90s\" to \"2h\"");
        }
    }

    /// Any public authority could vouch for a name, so a server that is trusted by one needs `tls.ca`.
    fn check_mutual_tls<T>(&self, place: &Spanned<T>, problems: &mut Problems) {
        if self.tls.ca.is_none() {
            problems.at(place, "its certificate cannot be checked; set tls.ca to the authority that issued it");
        }
        if !self.server.listen.get_ref().iter().any(|listener| listener.get_ref().0.transport == Transport::Tls) {
            problems.at(place, "it needs TLS; add an address such as \"tls:192.0.2.1:5061\" to server.listen");
        }
    }

    fn keys(&self, folder: &Path, problems: &mut Problems) -> Keys {
        let Some(section) = &self.tokens else {
            // `mcptt password` needs a sound configuration to make the first credential.
            if self.credential.is_empty() && self.server.clients.is_empty() {
                problems.at(
                    &self.server.psi,
                    "nobody could log on; add [tokens] with `issuer`, `jwks` or `hs256_secret`, or a [[credential]]",
                );
            }
            return Keys::new(None, None);
        };
        tokens::Section::keys(section, folder, problems)
    }
}
