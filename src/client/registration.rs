//! Registering with the server itself, where there is no IMS core (RFC 3261 §10.2, RFC 5626 §4).

use super::event::{EventKind, Id, Refusal};
use super::{Client, Output};
use crate::body::identity::{domain, short_name};
use crate::sip::dialog::{Addressing, Dialog, Outcome};
use crate::sip::digest::{self, Parameters};
use crate::sip::flow::Transmit;
use crate::sip::{Address, Content, Message, Method, Name, number};
use crate::support::{Token, earliest};
use bytes::Bytes;
use std::fmt;
use std::time::{Duration, Instant};

/// Added to the [`Id`] in the label of a REGISTER, whose outcome is not yet that of its command.
pub(super) const LABELS: u64 = 1 << 63;
const WANTED_SECONDS: u32 = 3600;
/// How many challenges are answered in a row, however often the server calls a nonce stale.
const MAX_ANSWERS: u8 = 3;
/// After a renewal that found the server absent or busy.
const RETRY_TIME: Duration = Duration::from_secs(5);
/// RFC 5626 §4.4
const DATAGRAM_KEEP_ALIVE: Duration = Duration::from_secs(25);
const STREAM_KEEP_ALIVE: Duration = Duration::from_secs(100);

/// How a user proves who they are to a listener for clients. Its debug output shows no secret.
#[derive(Clone)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Credential {
    /// An access token (RFC 8898).
    Token(String),
    /// A password, for digest (RFC 8760). With no username, that is the user part of the MCPTT ID.
    Password { username: Option<String>, password: String },
}

impl Credential {
    pub(crate) fn token(&self) -> Option<&str> {
        if let Self::Token(token) = self { Some(token) } else { None }
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if matches!(self, Self::Token(_)) { "Token(..)" } else { "Password { .. }" })
    }
}

#[derive(Debug)]
pub(super) struct Registration {
    credential: Credential,
    /// All its requests have one Call-ID.
    series: Dialog,
    pending: Option<Pending>,
    granted: Option<Granted>,
}

#[derive(Debug)]
struct Pending {
    id: Id,
    purpose: Purpose,
    answers: u8,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Register,
    LogOn,
    Renew,
    LogOff,
}

#[derive(Debug)]
struct Granted {
    expiry: Instant,
    renewal: Instant,
    keep_alive: Instant,
}

impl Registration {
    pub fn deadline(&self) -> Option<Instant> {
        let granted = self.granted.as_ref()?;
        earliest([self.pending.is_none().then_some(granted.renewal), Some(granted.keep_alive)])
    }
}

impl Client {
    /// Registers on a listener for clients, and logs on. It takes the place of [`log_on`](Self::log_on).
    ///
    /// The client then renews the registration and keeps its NAT open, until [`log_off`](Self::log_off)
    /// or [`EventKind::Unregistered`]. Call it again with a new token, or on a new connection: the
    /// server keeps the client's calls and affiliations, unless it has seen the old connection close.
    pub fn register(&mut self, credential: Credential) -> Id {
        self.register_for(Purpose::LogOn, credential)
    }

    /// The same without logging on, for a client that first [watches](Self::watch) its documents, and then calls
    /// [`log_on`](Self::log_on). One that is logged on stays so.
    pub fn register_only(&mut self, credential: Credential) -> Id {
        self.register_for(Purpose::Register, credential)
    }

    fn register_for(&mut self, purpose: Purpose, credential: Credential) -> Id {
        self.credential = Some(credential.clone());
        let series = match self.registration.take() {
            Some(earlier) => {
                self.overtake(earlier.pending);
                earlier.series
            }
            None => {
                let user = self.settings.user.as_str();
                let addressing = Addressing { from: user, to: user, route: &self.route };
                Dialog::outgoing(addressing, self.sip.transactions()).aimed_at(&self.registrar())
            }
        };
        self.registration = Some(Registration { credential, series, pending: None, granted: None });
        self.begin_register(purpose)
    }

    /// Gives `None` if the client has not registered.
    pub(super) fn deregister(&mut self) -> Option<Id> {
        let registration = self.registration.as_mut()?;
        registration.granted = None;
        let earlier = registration.pending.take();
        self.overtake(earlier);
        Some(self.begin_register(Purpose::LogOff))
    }

    pub(super) fn keep_registered(&mut self) {
        let (now, interval) = (self.sip.now(), self.keep_alive_time());
        let Some(Registration { granted: Some(granted), pending, .. }) = &mut self.registration else { return };
        let must_renew = pending.is_none() && granted.renewal <= now;
        if granted.keep_alive <= now {
            granted.keep_alive = now + interval;
            let ping = Transmit::new(self.flow().into(), Bytes::from_static(b"\r\n\r\n"));
            self.outbox.push_back(Output::Transmit(ping));
        }
        if must_renew {
            self.begin_register(Purpose::Renew);
        }
    }

    pub(super) fn on_register_outcome(&mut self, id: Id, outcome: &Outcome) {
        let (now, response) = (self.sip.now(), outcome.response().map(|response| &**response));
        let pending = self.registration.as_mut().and_then(|it| it.pending.take_if(|pending| pending.id == id));
        let Some(pending) = pending else { return };
        let challenge = response.filter(|_| outcome.code() == 401 && pending.answers < MAX_ANSWERS);
        if let Some(answer) = challenge.and_then(|challenge| self.answer_challenge(challenge, pending.answers > 0)) {
            return self.send_register(Pending { answers: pending.answers + 1, ..pending }, Some(answer));
        }
        let (keep_alive, own) = (now + self.keep_alive_time(), self.settings.contact_uri());
        let Some(registration) = &mut self.registration else { return };
        match (pending.purpose, response.filter(|_| outcome.code() < 300), &mut registration.granted) {
            (Purpose::Register | Purpose::LogOn | Purpose::Renew, Some(response), granted) => {
                let time = Duration::from_secs(granted_seconds(response, &own).clamp(2, WANTED_SECONDS).into());
                *granted = Some(Granted { expiry: now + time, renewal: now + time / 2, keep_alive });
                if pending.purpose == Purpose::LogOn {
                    self.publish_settings(pending.id, self.info());
                } else if pending.purpose == Purpose::Register {
                    self.conclude(pending.id, outcome);
                }
            }
            (Purpose::Renew, None, Some(granted))
                if matches!(outcome.code(), 408 | 500..600) && now + RETRY_TIME < granted.expiry =>
            {
                granted.renewal = now + RETRY_TIME;
            }
            (Purpose::Renew, None, _) => {
                self.registration = None;
                self.emit(EventKind::Unregistered { refusal: Refusal::of(outcome) }, response);
            }
            (Purpose::Register | Purpose::LogOn | Purpose::LogOff, ..) => {
                self.registration = None;
                self.conclude(pending.id, outcome);
            }
        }
    }

    /// A command is owed its outcome, though another has taken its place.
    fn overtake(&mut self, earlier: Option<Pending>) {
        if let Some(Pending { id, purpose: Purpose::Register | Purpose::LogOn | Purpose::LogOff, .. }) = earlier {
            let refusal = Refusal { status: 487, warning: None, text: "a later command has taken its place".into() };
            self.emit(EventKind::Refused { id, refusal }, None);
        }
    }

    fn begin_register(&mut self, purpose: Purpose) -> Id {
        let id = self.next_id();
        self.send_register(Pending { id, purpose, answers: 0 }, None);
        id
    }

    fn send_register(&mut self, pending: Pending, digest: Option<String>) {
        let Some(registration) = &mut self.registration else { return };
        let instance = (";+sip.instance=\"<", self.settings.client_id.as_str(), ">\";reg-id=1");
        let mut content = Content::default()
            .header(Name::Contact, (&self.contact, instance))
            .header(Name::Supported, "outbound")
            .header(Name::Expires, if pending.purpose == Purpose::LogOff { 0 } else { WANTED_SECONDS });
        match (&registration.credential, digest) {
            (Credential::Token(token), _) => content = content.header(Name::Authorization, ("Bearer ", token)),
            (_, Some(digest)) => content = content.header(Name::Authorization, digest),
            (_, None) => {}
        }
        self.sip.send_next(&mut registration.series, Method::Register, &content, Some(Token(LABELS + pending.id.0)));
        registration.pending = Some(pending);
    }

    /// RFC 8760 §2.4: the first challenge that we know is answered. After a wrong password, none is.
    fn answer_challenge(&mut self, response: &Message, has_tried: bool) -> Option<String> {
        let (own_nonce, uri) = (self.sip.token().to_string(), self.registrar());
        let Credential::Password { username, password } = &self.registration.as_ref()?.credential else { return None };
        let username = username.as_deref().unwrap_or(short_name(self.settings.user.as_str()));
        let challenges = response.headers(Name::WwwAuthenticate).filter_map(Parameters::of);
        challenges
            .filter(|challenge| !has_tried || challenge.get("stale").eq_ignore_ascii_case("true"))
            .find_map(|challenge| digest::answer(challenge, username, password, (Method::Register, &uri), &own_nonce))
    }

    fn registrar(&self) -> String {
        format!("sip:{}", domain(self.settings.service.as_str()))
    }

    fn keep_alive_time(&self) -> Duration {
        if self.settings.server.transport.is_reliable() { STREAM_KEEP_ALIVE } else { DATAGRAM_KEEP_ALIVE }
    }
}

/// RFC 3261 §10.2.4
fn granted_seconds(response: &Message, own_contact: &str) -> u32 {
    let own = response.values(Name::Contact).filter_map(Address::parse).find(|it| it.uri().as_str() == own_contact);
    let in_contact = own.and_then(|contact| number(contact.params().get("expires")?));
    in_contact.or_else(|| number(response.header(Name::Expires)?)).unwrap_or(WANTED_SECONDS)
}
