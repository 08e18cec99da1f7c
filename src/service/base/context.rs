//! What a procedure is handed: the stack, the directory, the clients, and the ways to act on them.

use super::clients::Clients;
use super::courier::Courier;
use super::journal::Journal;
use super::notices::Notices;
use super::registrations::Registrations;
use super::subscribers::Subscribers;
use super::{Client, ClientKey, Member, Notice, Reach, Rejection, UnixTime};
use crate::audit::AuditRecord;
use crate::config::Config;
use crate::dialog::{MAX_EXPIRES, Route, SessionKey, UserAgent};
use crate::directory::User;
use crate::floor::Floor;
use crate::identity::{GroupId, McpttId, PublicId};
use crate::service::call::{FloorKey, Floors};
use crate::sip::{Content, Headers, Method, Name, Reply};
use crate::support::{Text, Token};
use crate::transaction::ServerKey;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

pub(super) const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
const MEDIA_TAG: &str = "+g.3gpp.mcptt";
const ICSI_TAG: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

/// With this many notices waiting, the server counts as overloaded.
const MAX_BACKLOG: usize = 1_000_000;

/// What one procedure tells the others. Each has already happened.
#[derive(Debug)]
pub(crate) enum Change {
    /// A client was authorised, for the `first` time or again.
    Authorised {
        client: ClientKey,
        first: bool,
    },
    LoggedOff(ClientKey, Box<Client>),
    ProfileChanged(ClientKey),
    /// The configured groups to which a client is affiliated.
    Affiliations {
        client: ClientKey,
        user: McpttId,
        before: Vec<GroupId>,
        after: Vec<GroupId>,
    },
    /// A partner's user has affiliated to one of our groups, or has left it.
    Guest {
        user: McpttId,
        group: GroupId,
        affiliated: bool,
    },
    /// A member of a group or a regroup has affiliated, or has shown that it missed the news.
    Joined(Member, GroupId),
    Left(Member, GroupId),
    RegroupEnded(GroupId),
    /// The functional aliases that a user has active.
    Aliases(McpttId),
    /// A user who was busy or out of reach may now be able to take a call.
    Available(McpttId),
}

#[derive(Debug)]
pub(crate) struct Context {
    pub config: Arc<Config>,
    pub sip: UserAgent,
    pub clients: Clients,
    pub registrations: Registrations,
    pub subscribers: Subscribers,
    pub journal: Journal,
    pub floors: Floors,
    pub changes: VecDeque<Change>,
    pub audited: VecDeque<AuditRecord>,
    /// A moment by both clocks.
    pub wall_clock: (Instant, SystemTime),
    /// Whether input comes faster than the driver can hand it over.
    pub is_behind: bool,
    notices: Notices,
    pub courier: Courier,
    /// The header fields of every request that starts something.
    initial_headers: Headers,
    /// `core.entry`, as a Route URI.
    pub(super) entry: Option<Arc<str>>,
}

impl Context {
    pub fn new(config: Arc<Config>, sip: UserAgent, wall_time: SystemTime) -> Self {
        let mut initial_headers = Headers::default();
        initial_headers.push(Name::PAssertedIdentity, format_args!("<{}>", config.psi[0]));
        initial_headers.push(Name::PAssertedService, ICSI);
        for tag in [MEDIA_TAG, ICSI_TAG] {
            initial_headers.push(Name::AcceptContact, format_args!("*;{tag};require;explicit"));
        }
        Self {
            entry: entry_route(&config),
            floors: Floors::new(&config),
            config,
            wall_clock: (sip.now(), wall_time),
            sip,
            clients: Clients::default(),
            registrations: Registrations::default(),
            subscribers: Subscribers::default(),
            journal: Journal::default(),
            changes: VecDeque::new(),
            audited: VecDeque::new(),
            is_behind: false,
            notices: Notices::default(),
            courier: Courier::default(),
            initial_headers,
        }
    }

    pub fn set_config(&mut self, config: Arc<Config>) {
        (self.entry, self.config) = (entry_route(&config), config);
    }

    pub fn now(&self) -> Instant {
        self.sip.now()
    }

    /// Acts on a call's floor, unless a call of higher priority has taken it.
    pub fn floor<T>(&mut self, key: FloorKey, act: impl FnOnce(&mut Floor<SessionKey>, Instant) -> T) -> Option<T> {
        let now = self.now();
        self.floors.act(key, |floor| act(floor, now))
    }

    pub fn after_seconds(&self, seconds: u32) -> Instant {
        self.now() + Duration::from_secs(seconds.into())
    }

    pub fn wall_time(&self, at: Instant) -> SystemTime {
        let (then, wall_time) = self.wall_clock;
        wall_time + at.saturating_duration_since(then) - then.saturating_duration_since(at)
    }

    pub fn unix_time(&self, at: Instant) -> UnixTime {
        UnixTime(self.wall_time(at).duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs())
    }

    /// A stored time on our clock; now, if it has passed.
    pub fn instant(&self, time: UnixTime) -> Instant {
        let seconds = time.0.saturating_sub(self.unix_time(self.now()).0);
        self.after_seconds(seconds.min(MAX_EXPIRES.into()) as u32)
    }

    pub fn token(&mut self) -> Token {
        self.sip.transactions().random().token()
    }

    pub fn user(&self, id: &McpttId) -> Option<Arc<User>> {
        self.config.directory.users.get(id).cloned()
    }

    pub fn is_overloaded(&self) -> bool {
        self.is_behind || self.sip.is_overloaded() || self.notices.backlog() > MAX_BACKLOG
    }

    pub fn reply(&mut self, request: ServerKey, reply: &Reply) {
        self.sip.transactions().respond(request, reply);
    }

    pub fn refuse(&mut self, request: ServerKey, user: &str, rejection: Rejection) {
        let reply =
            rejection.report(self.sip.transactions().call_id(request).unwrap_or_default(), user, &self.config.host);
        self.reply(request, &reply);
    }

    /// The clients bound to an identity, or else to another of its implicit registration set.
    pub fn clients_at(&self, identity: &PublicId) -> Vec<ClientKey> {
        let bound = self.clients.at_identity(identity);
        if !bound.is_empty() {
            return bound.to_vec();
        }
        let set = self
            .registrations
            .covering(identity)
            .flat_map(|registration| registration.associated.iter().chain([&registration.identity]));
        set.flat_map(|member| self.clients.at_identity(member)).copied().collect()
    }

    /// Adds what each request to a user carries (TS 24.379 §6.3.2.2.3, TS 24.229 §5.7.3).
    pub fn initial(&mut self, content: Content) -> Content {
        let mut headers = Headers::with_capacity(512);
        headers.extend(&self.initial_headers);
        let icid = self.token();
        headers.push(Name::PChargingVector, ("icid-value=", icid, ";orig-ioi=", &self.config.host));
        headers.extend(&content.headers);
        Content { headers, ..content }
    }

    /// Sends a MESSAGE now. With a `label`, its outcome is reported.
    pub fn message(&mut self, to: &Reach, content: Content, label: Option<Token>) {
        let content = self.initial(content);
        self.sip.send(Method::Message, to.addressing(&self.config), &content, label);
    }

    /// Sends a MESSAGE to each recipient, as soon as its turn comes.
    pub fn announce(&mut self, recipients: Vec<Member>, notice: Notice) {
        self.notices.push(recipients, notice);
    }

    pub fn has_notices_ready(&self) -> bool {
        self.notices.is_ready(self.sip.is_overloaded())
    }

    pub fn send_notices(&mut self, count: usize) {
        let mut notices = std::mem::take(&mut self.notices);
        notices.send(self, count);
        self.notices = notices;
    }
}

fn entry_route(config: &Config) -> Option<Arc<str>> {
    Some(Route::loose(&crate::sip::Uri::parse(&config.core.entry.as_ref()?.0).ok()?))
}

/// Our Contact in a call: its session identity (TS 24.379 §4.5), which says nothing of who is in it.
pub(crate) fn focus_contact(config: &Config, session: Token) -> String {
    (("<", &config.contact, ";gr=", session, ">;"), MEDIA_TAG, ";", ICSI_TAG, ";isfocus").joined()
}
