//! What a procedure may read and do. State that it does not own it reaches only through these.

use super::clients::Clients;
use super::journal::Journal;
use super::registrations::{Registrations, asserted_identities};
use super::{
    Carriers, Change, ClientKey, Context, FloorKey, Floors, Flows, ICSI_TAG, MEDIA_TAG, Member, Notice, Reach,
    Rejection, UnixTime,
};
use crate::body::identity::{McpttId, PublicId};
use crate::directory::{Directory, Settings, User};
use crate::media::{
    self,
    floor::{Burst, Floor, Rank},
};
use crate::sip::dialog::{MAX_EXPIRES, SessionKey, Sessions, Watches};
use crate::sip::transaction::{Incoming, ServerKey};
use crate::sip::{Content, Headers, Method, Name, Reply, Stack};
use crate::support::{Text, Token};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// With this many notices waiting, the server counts as overloaded.
const MAX_BACKLOG: usize = 1_000_000;

impl<'a> Context<'a> {
    pub fn settings(&self) -> &'a Settings {
        self.settings
    }

    pub fn directory(&self) -> &'a Directory {
        &self.settings.directory
    }

    pub fn media(&self) -> &'a media::Settings {
        &self.settings.media
    }

    pub fn clients(&self) -> &Clients {
        &self.shared.clients
    }

    pub fn registrations(&self) -> &Registrations {
        &self.shared.registrations
    }

    /// For service authorisation, which alone logs clients on and off.
    pub fn clients_mut(&mut self) -> &mut Clients {
        &mut self.shared.clients
    }

    pub fn registrations_mut(&mut self) -> &mut Registrations {
        &mut self.shared.registrations
    }

    pub fn flows(&self) -> &Flows {
        &self.shared.flows
    }

    pub fn flows_mut(&mut self) -> &mut Flows {
        &mut self.shared.flows
    }

    pub fn journal(&mut self) -> &mut Journal {
        &mut self.shared.journal
    }

    pub fn floors(&self) -> &Floors {
        &self.shared.floors
    }

    pub fn floors_mut(&mut self) -> &mut Floors {
        &mut self.shared.floors
    }

    pub fn carriers(&self) -> &Carriers {
        &self.shared.carriers
    }

    pub fn carriers_mut(&mut self) -> &mut Carriers {
        &mut self.shared.carriers
    }

    /// Tells the other procedures, once this one has finished.
    pub fn report(&mut self, change: Change) {
        self.shared.changes.push_back(change);
    }

    pub fn poll_change(&mut self) -> Option<Change> {
        self.shared.changes.pop_front()
    }

    pub fn sip(&self) -> &Stack {
        self.sip
    }

    /// For the dispatch of events. Procedures act through the narrower methods.
    pub fn sip_mut(&mut self) -> &mut Stack {
        self.sip
    }

    pub fn sessions(&mut self) -> Sessions<'_> {
        self.sip.sessions()
    }

    pub fn watches(&mut self) -> Watches<'_> {
        self.sip.watches()
    }

    pub fn remote_sdp(&self, leg: SessionKey) -> &[u8] {
        self.sip.remote_sdp(leg)
    }

    /// Sends a PUBLISH, whose outcome is reported under `label`.
    pub fn publish(&mut self, to: &Reach, content: &Content, label: Token) {
        self.sip.send(Method::Publish, to.addressing(self.settings), content, Some(label));
    }

    pub fn now(&self) -> Instant {
        self.sip.now()
    }

    /// Acts on a call's floor, unless a call of higher priority has taken it.
    pub fn floor<T>(&mut self, key: FloorKey, act: impl FnOnce(&mut Floor<SessionKey>, Instant) -> T) -> Option<T> {
        let now = self.now();
        self.shared.floors.act(key, |floor| act(floor, now))
    }

    /// The speech port of a block for a new call, which may take it from one of lower rank.
    pub fn take_port(&mut self, rank: Rank) -> Result<u16, Rejection> {
        self.shared.floors.take_port(self.sip.now(), rank)
    }

    /// Gives the bursts that the call has not yet been told of.
    pub fn close_floor(&mut self, key: FloorKey) -> Vec<Burst> {
        self.shared.floors.close(self.sip.now(), key)
    }

    pub fn after_seconds(&self, seconds: u32) -> Instant {
        self.now() + Duration::from_secs(seconds.into())
    }

    pub fn wall_time(&self, at: Instant) -> SystemTime {
        let (then, wall_time) = self.shared.wall_clock;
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
        self.sip.token()
    }

    pub fn user(&self, id: &McpttId) -> Option<Arc<User>> {
        self.settings.directory.users.get(id).cloned()
    }

    /// The name in which the server acts, for itself or for an administrator.
    pub fn own_id(&self) -> McpttId {
        McpttId::parse(self.settings.psi[0].as_str()).expect("both kinds of identifier are read alike")
    }

    pub fn is_overloaded(&self) -> bool {
        self.shared.is_behind || self.sip.is_overloaded() || self.shared.notices.backlog() > MAX_BACKLOG
    }

    pub fn reply(&mut self, request: ServerKey, reply: &Reply) {
        self.sip.respond(request, reply);
    }

    pub fn refuse(&mut self, request: ServerKey, user: &str, rejection: Rejection) {
        let call_id = self.sip.transactions().call_id(request).unwrap_or_default().to_owned();
        let reply = rejection.report(self, &call_id, user);
        self.reply(request, &reply);
    }

    /// The clients that a request may be from: those on its flow if it is a client's own, and else
    /// those at the identities that the core asserts.
    pub fn clients_behind<'r>(&'r self, request: &'r Incoming) -> impl Iterator<Item = ClientKey> + use<'r, 'a> {
        let own_flow = request.path.is_pinned().then_some(request.path.flow);
        let registered =
            own_flow.and_then(|flow| self.shared.flows.user_on(flow)).map(|user| self.shared.clients.of_user(user));
        let asserted = asserted_identities(&request.message).filter(move |_| own_flow.is_none());
        let candidates = asserted
            .flat_map(|identity| self.clients_at(&identity))
            .chain(registered.unwrap_or_default().iter().copied());
        candidates.filter(move |key| self.shared.clients[*key].binding.own_flow() == own_flow)
    }

    /// The clients bound to an identity, or else to another of its implicit registration set.
    pub fn clients_at(&self, identity: &PublicId) -> Vec<ClientKey> {
        let bound = self.shared.clients.at_identity(identity);
        if !bound.is_empty() {
            return bound.to_vec();
        }
        let set = self
            .shared
            .registrations
            .covering(identity)
            .flat_map(|registration| registration.associated.iter().chain([&registration.identity]));
        set.flat_map(|member| self.shared.clients.at_identity(member)).copied().collect()
    }

    /// Adds what each request to a user carries (TS 24.379 §6.3.2.2.3, TS 24.229 §5.7.3).
    pub fn initial(&mut self, content: Content) -> Content {
        let mut headers = Headers::with_capacity(512);
        headers.extend(&self.shared.initial_headers);
        let icid = self.token();
        headers.push(Name::PChargingVector, ("icid-value=", icid, ";orig-ioi=", &self.settings.host));
        headers.extend(&content.headers);
        Content { headers, ..content }
    }

    /// Sends a MESSAGE now. With a `label`, its outcome is reported.
    pub fn message(&mut self, to: &Reach, content: Content, label: Option<Token>) {
        let content = self.initial(content);
        self.sip.send(Method::Message, to.addressing(self.settings), &content, label);
    }

    /// Sends a MESSAGE to each recipient, as soon as its turn comes.
    pub fn announce(&mut self, recipients: Vec<Member>, notice: Notice) {
        self.shared.notices.push(recipients, notice);
    }

    pub fn send_notices(&mut self, count: usize) {
        let mut notices = std::mem::take(&mut self.shared.notices);
        notices.send(self, count);
        self.shared.notices = notices;
    }
}

/// Our Contact in a call: its session identity (TS 24.379 §4.5), which says nothing of who is in it.
pub(crate) fn focus_contact(settings: &Settings, session: Token) -> String {
    contact_at(&settings.contact, session)
}

/// The same with another URI before its parameters.
pub(crate) fn contact_at(uri: &str, session: Token) -> String {
    (("<", uri, ";gr=", session, ">;"), MEDIA_TAG, ";", ICSI_TAG, ";isfocus").joined()
}
