//! The client side of MCPTT, on which to build a handset or a dispatch console.
//!
//! A [`Client`] does no I/O and reads no clock. Commands, bytes and the time go in; messages,
//! datagrams and [events](Event) come out. [`ClientDriver`](crate::ClientDriver) runs one on sockets.
//!
//! ```
//! use mcptt::client::{Client, Output, Settings};
//!
//! let (user, service) = ("sip:bob@mcptt.example.org".parse()?, "sip:mcptt@mcptt.example.org".parse()?);
//! let now = std::time::Instant::now();
//! let mut client = Client::new(Settings::new(user, service, "udp:127.0.0.1:5060".parse()?), [7; 32], now);
//!
//! client.at(now).log_on("an access token");
//! let Some(Output::Transmit(request)) = client.poll_output() else { panic!("nothing was sent") };
//! assert!(request.bytes().starts_with(b"PUBLISH sip:mcptt@mcptt.example.org"));
//! # Ok::<(), String>(())
//! ```
//!
//! A command that asks something of the server gives an [`Id`], which one [`EventKind::Done`] or
//! [`EventKind::Refused`] names. The `Id` of a call is named by all its events, up to [`EventKind::Ended`].

mod calls;
mod carried;
mod description;
mod dial;
mod event;
mod floor;
mod location;
mod messages;
mod multicast;
mod nat;
mod notices;
mod pre_established;
mod publications;
mod registration;
mod sessions;
mod settings;
mod speech;
mod steering;
mod talk;
mod watches;
mod words;

pub use crate::body::identity::{AliasId, ClientId, GroupId, McpttId, PublicId};
pub use crate::body::location::{Position, Reporting};
pub use crate::body::mbms::Tmgi;
pub use crate::body::settings::AnswerMode;
pub use calls::CallError;
pub use dial::{CallKind, Dial, ForwardingSettings, Priority, Redirection, SessionIdentity, Target, Urgency};
pub use event::{DocumentChange, EndReason, Event, EventKind, FloorEvent, Id, Participant, Refusal};
pub use registration::Credential;
pub use settings::Settings;
pub use speech::SpeechFrame;
pub use watches::Topic;

pub(crate) use settings::MAX_MESSAGE_BYTES;

use crate::body::{Field, McpttInfo};
use crate::sip::dialog::{self, Addressing, Outcome, Route, SessionKey, WatchKey};
use crate::sip::flow::{Flow, Transmit};
use crate::sip::{Content, Message, Method, Name, Stack, transaction};
use crate::support::{Map, Token, earliest};
use bytes::Bytes;
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
const FEATURE_TAGS: [&str; 2] = ["+g.3gpp.mcptt", "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\""];

/// One client of one user. A command takes effect at the time last given: see [`at`](Self::at).
#[derive(Debug)]
pub struct Client {
    settings: Settings,
    sip: Stack,
    route: Route,
    contact: String,
    last_id: u64,
    registration: Option<registration::Registration>,
    /// What it last registered or logged on with.
    credential: Option<Credential>,
    /// A selection of a profile, which counts once the server has agreed.
    selecting: Option<(Id, u32)>,
    /// What it last asked for, or was last told.
    affiliations: Vec<GroupId>,
    calls: BTreeMap<Id, calls::Call>,
    sessions: Map<SessionKey, Id>,
    pre_established: Option<pre_established::PreEstablished>,
    watches: BTreeMap<WatchKey, watches::Watch>,
    /// Private calls that were not answered, which the server may ask us to place anew.
    unanswered: VecDeque<Dial>,
    /// Floor control that overtook the answer which tells whose it is.
    early_floor: VecDeque<(SocketAddr, Bytes)>,
    reporter: location::Reporter,
    reception: multicast::Reception,
    outbox: VecDeque<Output>,
}

/// What a client asks of its driver.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Output {
    /// Send a SIP message. If that fails, call [`Client::handle_send_failure`].
    Transmit(Transmit),
    /// Send a datagram from the socket of a channel.
    Datagram { channel: Channel, to: SocketAddr, bytes: Bytes },
    /// Tell the user.
    Event(Event),
    /// Listen to a multicast address, and give what comes to [`Client::handle_multicast`]. If that cannot be done, calls
    /// go on by unicast. It is asked only with [`Settings::multicast`].
    Join(SocketAddr),
    /// Stop listening to it.
    Leave(SocketAddr),
}

/// One of a client's two media sockets, which all its calls share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Channel {
    /// RTP, at [`Settings::speech`].
    Speech,
    /// Floor control, at [`Settings::floor`].
    Floor,
}

/// How many of each thing a client holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Client and server transactions.
    pub transactions: usize,
    /// Calls, whether ringing or up.
    pub calls: usize,
    /// Their SIP sessions, any that are still ending, and a pre-established one.
    pub sessions: usize,
    /// Subscriptions.
    pub subscriptions: usize,
}

/// The [identity](Settings::identity) that a received message is for, when clients share a socket.
pub fn addressee(message: &Message) -> Option<PublicId> {
    let header = if message.method().is_some() { Name::To } else { Name::From };
    PublicId::of(&message.address(header).ok()?.uri())
}

impl Client {
    /// A client that has yet to log on. Its tags follow from `seed`, which no other client may have.
    pub fn new(settings: Settings, seed: [u8; 32], now: Instant) -> Self {
        Self {
            sip: settings.stack(now, seed),
            route: Route::Server(settings.server),
            contact: format!("<{}>;{}", settings.contact_uri(), FEATURE_TAGS.join(";")),
            settings,
            last_id: 0,
            registration: None,
            credential: None,
            selecting: None,
            affiliations: Vec::new(),
            calls: BTreeMap::new(),
            sessions: Map::default(),
            pre_established: None,
            watches: BTreeMap::new(),
            unanswered: VecDeque::new(),
            early_floor: VecDeque::new(),
            reporter: location::Reporter::default(),
            reception: multicast::Reception::default(),
            outbox: VecDeque::new(),
        }
    }

    /// Moves the clock before a command: `client.at(now).log_off()`.
    pub fn at(&mut self, now: Instant) -> &mut Self {
        self.sip.advance(now);
        self
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Takes one SIP message from the server.
    pub fn handle_input(&mut self, now: Instant, bytes: Bytes) {
        let flow = self.flow();
        self.at(now).sip.handle_input(flow, bytes, true);
        self.run();
    }

    /// Takes a datagram that came to the socket of a channel.
    pub fn handle_datagram(&mut self, now: Instant, channel: Channel, from: SocketAddr, bytes: &[u8]) {
        match channel {
            Channel::Speech => self.at(now).on_speech(from, bytes, false),
            Channel::Floor if self.at(now).on_call_control(from, bytes) => {}
            Channel::Floor => self.at(now).on_floor(from, bytes),
        }
    }

    /// Reports a message that could not be sent.
    pub fn handle_send_failure(&mut self, now: Instant, transmit: &Transmit) {
        self.at(now).sip.handle_send_failure(transmit);
        self.run();
    }

    /// Fires the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.at(now).sip.handle_timeout();
        self.repeat_floor_messages();
        self.keep_media_paths_open();
        self.give_up_on_connect();
        self.keep_registered();
        self.keep_listening();
        self.report_if_due();
        self.run();
    }

    /// Call until `None` after each command and each `handle_*`. What is to be sent comes before the events that it led to.
    pub fn poll_output(&mut self) -> Option<Output> {
        loop {
            self.run();
            match self.sip.poll_output() {
                Some(transaction::Output::Transmit(transmit)) => return Some(Output::Transmit(transmit)),
                // The server is the outbound proxy, whatever name a Contact has.
                Some(transaction::Output::Lookup(lookup)) => {
                    self.sip.handle_resolved(lookup, vec![self.settings.server], Duration::from_secs(3600));
                }
                None => return self.outbox.pop_front(),
            }
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn poll_timeout(&self) -> Option<Instant> {
        let of_calls = self.calls.values().flat_map(|call| [call.floor.deadline(), call.opening.map(|it| it.due)]);
        let of_calls = of_calls.chain(self.pre_established.iter().flat_map(|session| session.deadline()));
        let of_registration = self.registration.as_ref().and_then(registration::Registration::deadline);
        earliest(of_calls.chain(self.reception.deadline().map(Some)).chain([
            self.sip.deadline(),
            of_registration,
            self.next_report().map(|(due, _)| due),
        ]))
    }

    /// What is alive.
    pub fn counts(&self) -> Counts {
        let (transactions, sessions, subscriptions) = self.sip.counts();
        Counts { transactions, calls: self.calls.len(), sessions, subscriptions: subscriptions.max(self.watches.len()) }
    }

    fn run(&mut self) {
        while let Some(event) = self.sip.poll_event() {
            match event {
                dialog::Event::Request(request) => match request.message.method() {
                    Method::Invite => self.on_invite(&request),
                    _ => self.on_request(&request),
                },
                dialog::Event::Outcome(Token(label @ registration::LABELS..), outcome) => {
                    self.on_register_outcome(Id(label - registration::LABELS), &outcome);
                }
                dialog::Event::Outcome(Token(label @ carried::LABELS..), outcome) => {
                    self.on_refer_outcome(Id(label - carried::LABELS), &outcome);
                }
                dialog::Event::Outcome(Token(id), outcome) if self.on_report_outcome(Id(id), &outcome) => {}
                dialog::Event::Outcome(Token(id), outcome) => self.conclude(Id(id), &outcome),
                dialog::Event::Session(key, event) if self.is_pre_established_by(key) => self.on_pre_established(event),
                dialog::Event::Carried { carrier, session, command } => self.on_command(carrier, session, command),
                dialog::Event::ChangeCancelled(key) => self.on_change_cancelled(key),
                dialog::Event::Session(key, event) => self.on_session(key, event),
                dialog::Event::Watch(key, event) => self.on_watch(key, event),
                dialog::Event::Subscription(..) => {}
            }
        }
    }

    fn conclude(&mut self, id: Id, outcome: &Outcome) {
        if let (Some((_, index)), ..300) = (self.selecting.take_if(|(asked, _)| *asked == id), outcome.code()) {
            self.settings.profile = Some(index);
        }
        let kind = match outcome.code() {
            ..300 => EventKind::Done { id },
            _ => EventKind::Refused { id, refusal: Refusal::of(outcome) },
        };
        self.emit(kind, outcome.response().map(|response| &**response));
    }

    fn emit(&mut self, kind: EventKind, message: Option<&Message>) {
        if let EventKind::Affiliations { groups } = &kind {
            self.affiliations.clone_from(groups);
        }
        self.outbox.push_back(Output::Event(Event { kind, message: message.cloned().map(Box::new) }));
    }

    fn flow(&self) -> Flow {
        Flow::new(self.settings.server.transport, self.settings.local, self.settings.server.address)
    }

    /// The speech of a new call, and its SSRC if the server needs that to tell us from others behind one NAT.
    fn new_sender(&mut self) -> (speech::Sender, Option<u32>) {
        let sender = speech::Sender::new(self.sip.token().0);
        let described = self.registration.is_some().then_some(sender.ssrc);
        (sender, described)
    }

    fn next_id(&mut self) -> Id {
        self.last_id += 1;
        Id(self.last_id)
    }

    /// What each mcptt-info of ours begins with.
    fn info(&self) -> McpttInfo {
        McpttInfo::new().with(Field::ClientId, &self.settings.client_id)
    }

    /// The headers that an IMS core would add to a request outside a dialog. One who has registered is known without.
    fn asserted(&self) -> Content {
        if self.registration.is_some() {
            return Content::default();
        }
        Content::default()
            .header(Name::PAssertedIdentity, ("<", self.settings.identity.as_str(), ">"))
            .header(Name::PAssertedService, ICSI)
    }

    /// The same with the feature tags, for an INVITE or a MESSAGE.
    fn tagged(&self) -> Content {
        let require =
            |content: Content, tag: &str| content.header(Name::AcceptContact, ("*;", tag, ";require;explicit"));
        FEATURE_TAGS.into_iter().fold(self.asserted(), require)
    }

    /// Sends a request that forms no dialog. Its outcome is reported if it has an `id`.
    fn send(&mut self, method: Method, content: &Content, id: Option<Id>) {
        let (from, to) = (self.settings.identity.as_str(), self.settings.service.as_str());
        self.sip.send(method, Addressing { from, to, route: &self.route }, content, id.map(|id| Token(id.0)));
    }

    fn request(&mut self, method: Method, content: &Content) -> Id {
        let id = self.next_id();
        self.send(method, content, Some(id));
        id
    }
}
