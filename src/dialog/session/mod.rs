//! INVITE sessions (RFC 3261 §13 to §15). Each phase has a file; this one routes to them.

mod calling;
mod established;
mod repeat;
mod ringing;
mod shared;
mod timer;

pub(super) use timer::check_interval;

use super::screen::Declined;
use super::state::{Addressing, Dialog};
use super::{Link, Outcome};
use crate::net::Path;
use crate::sip::{Checked, Content, Headers, Method, Name, Reply, StatusCode, sdp};
use crate::support::{Alarm, Map, Timers, Token};
use crate::transaction::{Incoming, ServerKey};
use calling::Calling;
use established::Established;
use repeat::Repeat;
use ringing::Ringing;
use shared::Shared;
use slotmap::SlotMap;
use std::time::Instant;
use timer::Terms;

slotmap::new_key_type! {
    /// A command for a session that has ended, or is in the wrong phase for it, does nothing.
    pub(crate) struct SessionKey;
}

/// What happens to a session. None follows [`Sessions::end`].
#[derive(Debug)]
pub(crate) enum SessionEvent {
    /// A provisional response to our INVITE.
    Progress(Checked),
    /// The 2xx to our INVITE, already acknowledged.
    Answered(Checked),
    /// The ACK of a 2xx of ours.
    Acknowledged,
    /// A re-INVITE or UPDATE, for the application to accept or refuse.
    ChangeRequested(Checked),
    /// The outcome of [`Sessions::modify`].
    ChangeEnded(Outcome),
    /// An INFO of the application's package, already answered.
    Informed(Checked),
    /// The peer changed its description in answer to a refresh.
    MediaMoved,
    Ended(End),
}

#[derive(Debug)]
pub(crate) enum End {
    /// Our INVITE failed.
    Refused(Outcome),
    /// The caller gave up before we answered.
    Cancelled,
    HungUp,
    /// We ended it, because the peer seems to be gone.
    Lost(&'static str),
}

/// Why a session sent a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Invite,
    Change,
}

#[derive(Debug)]
enum Phase {
    Calling(Calling),
    Ringing(Ringing),
    Established(Established),
    /// Ended by the application; the BYE waits for an ACK.
    Closing {
        unacknowledged: Box<Repeat>,
        farewell: Content,
    },
}

enum Next {
    Stay,
    Become(Phase),
    Gone,
}

#[derive(Debug)]
struct Session {
    shared: Shared,
    phase: Phase,
    alarm: Alarm,
}

#[derive(Debug, Default)]
pub(super) struct SessionTable {
    entries: SlotMap<SessionKey, Session>,
    by_tag: Map<Token, SessionKey>,
    timers: Timers<SessionKey>,
}

impl SessionTable {
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn has(&self, tag: Token) -> bool {
        self.by_tag.contains_key(&tag)
    }
}

pub(crate) struct Sessions<'a> {
    pub(super) table: &'a mut SessionTable,
    pub(super) link: &'a mut Link,
}

/// The application's commands.
impl<'a> Sessions<'a> {
    /// Sends an INVITE. `content` must hold the offer.
    pub fn invite(&mut self, addressing: Addressing<'_>, contact: &str, content: Content) -> SessionKey {
        let dialog = Dialog::outgoing(addressing, self.link.transactions.random());
        self.insert(dialog, contact, |shared, link| {
            shared.owns_call_id = true;
            shared.local_sdp = content.find(sdp::MEDIA_TYPE).unwrap_or_default().into();
            Phase::Calling(Calling::start(shared, link, content))
        })
    }

    /// Takes charge of an INVITE, which from then on is answered through the session.
    pub fn open(&mut self, invite: &Incoming, offer: &[u8], contact: &str) -> SessionKey {
        self.insert(Dialog::incoming(invite), contact, |shared, link| {
            shared.remote_sdp = offer.into();
            shared.terms = shared.terms.answer(&invite.message);
            shared.peer_allows_update = invite.message.lists(Name::Allow, "UPDATE");
            Phase::Ringing(Ringing::new(link, invite))
        })
    }

    /// Sends a provisional response.
    pub fn progress(&mut self, key: SessionKey, reply: Reply) {
        self.step(key, |phase, shared, link| {
            if let Phase::Ringing(ringing) = phase {
                ringing.progress(shared, link, reply);
            }
            Next::Stay
        });
    }

    /// Answers the INVITE, or the change that was requested, with 200. Gives whether an ACK is awaited.
    pub fn accept(&mut self, key: SessionKey, content: Content) -> bool {
        self.step(key, |phase, shared, link| {
            match phase {
                Phase::Ringing(ringing) => return ringing.accept(shared, link, content),
                Phase::Established(established) => established.accept_change(shared, link, content),
                Phase::Calling(_) | Phase::Closing { .. } => {}
            }
            Next::Stay
        });
        matches!(self.table.entries.get(key), Some(Session { phase: Phase::Established(established), .. }) if established.awaits_ack())
    }

    /// Refuses the INVITE, which ends the session, or the change that was requested.
    pub fn refuse(&mut self, key: SessionKey, reply: &Reply) {
        self.step(key, |phase, _, link| {
            match phase {
                Phase::Ringing(ringing) => return ringing.refuse(link, reply),
                Phase::Established(established) => established.refuse_change(link, reply),
                Phase::Calling(_) | Phase::Closing { .. } => {}
            }
            Next::Stay
        });
    }

    /// Sends a re-INVITE as soon as the dialog is free. Without SDP in `content`, media stay as they are.
    pub fn modify(&mut self, key: SessionKey, content: Content) {
        self.step(key, |phase, _, _| {
            if let Phase::Established(established) = phase {
                established.modify(content);
            }
            Next::Stay
        });
    }

    /// Sends an INFO (RFC 6086).
    pub fn inform(&mut self, key: SessionKey, content: &Content) {
        if let Some(Session { shared, phase: Phase::Established(_), .. }) = self.table.entries.get_mut(key) {
            shared.tell(self.link, Method::Info, content);
        }
    }

    /// Ends a session in any phase, by CANCEL, 480 or BYE. `farewell` goes in the BYE, if there is one.
    pub fn end(&mut self, key: SessionKey, farewell: Content) {
        self.step(key, |phase, shared, link| match phase {
            Phase::Calling(calling) => {
                calling.abandon(link, farewell);
                Next::Stay
            }
            Phase::Ringing(ringing) => ringing.refuse(link, &Reply::new(StatusCode::TemporarilyUnavailable)),
            Phase::Established(established) => established.hang_up(shared, link, farewell),
            Phase::Closing { .. } => Next::Stay,
        });
    }

    pub fn call_id(self, key: SessionKey) -> &'a str {
        self.table.entries.get(key).map_or("", |session| session.shared.dialog.call_id())
    }

    /// The peer's Contact URI.
    pub fn remote_target(self, key: SessionKey) -> &'a str {
        self.table.entries.get(key).map_or("", |session| session.shared.dialog.remote_target())
    }

    /// The peer's description that is in force; empty if there is none.
    pub fn remote_sdp(self, key: SessionKey) -> &'a [u8] {
        self.table.entries.get(key).map_or(&[], |session| &session.shared.remote_sdp)
    }
}

/// What comes from the transaction layer.
impl Sessions<'_> {
    pub(super) fn on_request(&mut self, tag: Token, request: &Incoming) -> Result<(), Declined> {
        let key = *self.table.by_tag.get(&tag).ok_or_else(Declined::no_dialog)?;
        let (Session { shared, phase, .. }, link) = (&mut self.table.entries[key], &mut *self.link);
        match phase {
            Phase::Calling(calling) if calling.has_dialog(shared, &request.message) => {}
            Phase::Calling(_) => return Err(Declined::no_dialog()),
            _ if !shared.dialog.matches(&request.message) => return Err(Declined::no_dialog()),
            _ if !shared.dialog.admit(request) => return Err(Declined::out_of_order()),
            _ => {}
        }
        link.transactions.keep(request.key);
        let mut answer = |reply: Reply, next: Next| {
            link.transactions.respond(request.key, &reply);
            next
        };
        let next = match (request.message.method(), phase) {
            (Method::Options, _) => answer(link.settings.capabilities.options_reply(), Next::Stay),
            (Method::Info, _) if request.message.header(Name::InfoPackage).is_none() => answer(Reply::ok(), Next::Stay),
            (Method::Info, Phase::Established(_))
                if request.message.lists(Name::InfoPackage, link.settings.capabilities.info_package) =>
            {
                let next = answer(Reply::ok(), Next::Stay);
                shared.report(link, SessionEvent::Informed(request.message.clone()));
                next
            }
            (Method::Info, _) => return Err(Declined::new(StatusCode::BadInfoPackage, "unknown Info Package")),
            (Method::Message | Method::Publish | Method::Register, _) => {
                return Err(Declined::new(StatusCode::Forbidden, "the method is served only outside a dialog"));
            }
            (Method::Bye, Phase::Closing { .. }) => answer(Reply::ok(), Next::Gone),
            (_, Phase::Closing { .. }) => return Err(Declined::no_dialog()),
            (_, Phase::Calling(calling)) => calling.on_request(link, request)?,
            (_, Phase::Ringing(ringing)) => ringing.on_request(shared, link, request)?,
            (_, Phase::Established(established)) => established.on_request(shared, link, request)?,
        };
        self.step(key, |_, _, _| next);
        Ok(())
    }

    pub(super) fn on_ack(&mut self, ack: &Checked) {
        let Some(&key) = Token::parse(ack.recipient_tag()).and_then(|tag| self.table.by_tag.get(&tag)) else { return };
        self.step(key, |phase, shared, link| {
            match phase {
                _ if !shared.dialog.matches(ack) => {}
                Phase::Established(established) => established.on_ack(shared, link, ack),
                Phase::Closing { unacknowledged, farewell } if unacknowledged.number == ack.sequence() => {
                    shared.tell(link, Method::Bye, farewell);
                    return Next::Gone;
                }
                Phase::Calling(_) | Phase::Ringing(_) | Phase::Closing { .. } => {}
            }
            Next::Stay
        });
    }

    /// A cancelled re-INVITE is left to finish, for it may already have had effect (RFC 6141 §3.8).
    pub(super) fn on_cancel(&mut self, invite: ServerKey, tag: Option<Token>) {
        match tag.and_then(|tag| self.table.by_tag.get(&tag).copied()) {
            Some(key) => self.step(key, |phase, shared, link| match phase {
                Phase::Ringing(ringing) if ringing.invite == invite => ringing.on_cancel(shared, link),
                _ => Next::Stay,
            }),
            None => drop(self.link.transactions.respond(invite, &Reply::new(StatusCode::RequestTerminated))),
        }
    }

    pub(super) fn on_response(
        &mut self,
        key: SessionKey,
        purpose: Purpose,
        response: Checked,
        path: Path,
        repeated: bool,
    ) {
        let wanted = self.table.entries.get(key).is_some_and(|session| match session.phase {
            Phase::Calling(_) => !repeated,
            _ => purpose == Purpose::Change || session.shared.dialog.remote_tag() == response.recipient_tag(),
        });
        match response.code() {
            300.. => self.on_refusal(key, purpose, Outcome::Response(response)),
            200..300 if !wanted => self.dismiss(purpose, &response, path, repeated),
            200..300 => self.step(key, |phase, shared, link| {
                if let Phase::Calling(calling) = phase {
                    return calling.on_answer(shared, link, response, path);
                }
                if !repeated {
                    shared.dialog.refresh_target(&response);
                }
                if response.method() == Method::Invite {
                    link.transactions.acknowledge(shared.dialog.ack(&response), &response);
                }
                if let (Phase::Established(established), Purpose::Change, false) = (phase, purpose, repeated) {
                    established.on_success(shared, link, response);
                }
                Next::Stay
            }),
            ..200 => self.step(key, |phase, shared, link| {
                match phase {
                    Phase::Calling(calling) => calling.on_progress(shared, link, response, path),
                    Phase::Established(established) => established.on_progress(shared, link, &response),
                    Phase::Ringing(_) | Phase::Closing { .. } => {}
                }
                Next::Stay
            }),
        }
    }

    pub(super) fn on_refusal(&mut self, key: SessionKey, purpose: Purpose, outcome: Outcome) {
        self.step(key, |phase, shared, link| match (phase, purpose) {
            (Phase::Calling(calling), Purpose::Invite) => calling.on_refusal(shared, link, outcome),
            (Phase::Established(established), Purpose::Change) => established.on_refusal(shared, link, outcome),
            _ => Next::Stay,
        });
    }

    pub(super) fn handle_timeout(&mut self) {
        while let Some(key) = self.table.timers.pop_due(self.link.now()) {
            self.step(key, |phase, shared, link| match phase {
                Phase::Calling(_) => Next::Stay,
                Phase::Ringing(ringing) => ringing.on_timer(shared, link),
                Phase::Established(established) => established.on_timer(shared, link),
                Phase::Closing { unacknowledged, farewell } => {
                    if unacknowledged.on_timer(link).is_ok() {
                        return Next::Stay;
                    }
                    shared.tell(link, Method::Bye, farewell);
                    Next::Gone
                }
            });
        }
    }

    /// A 2xx from a second fork, or one that outlived its session, is acknowledged, and a dialog
    /// that it forms is ended (§13.2.2.4). The response holds all that this takes.
    fn dismiss(&mut self, purpose: Purpose, answer: &Checked, path: Path, repeated: bool) {
        if answer.method() != Method::Invite {
            return;
        }
        let mut dialog = Dialog::answered(answer, path, None);
        self.link.transactions.acknowledge(dialog.ack(answer), answer);
        if purpose == Purpose::Invite && !repeated {
            // Its PRACKs have used the numbers next to that of the INVITE.
            dialog.skip_to(answer.sequence().saturating_add(1000));
            self.link.transactions.send(dialog.request(Method::Bye, &Headers::default(), &Content::default()), None);
        }
    }

    fn insert(
        &mut self,
        dialog: Dialog,
        contact: &str,
        start: impl FnOnce(&mut Shared, &mut Link) -> Phase,
    ) -> SessionKey {
        let tag = dialog.local_tag();
        let key = self.table.entries.insert_with_key(|key| {
            let mut shared = Shared {
                key,
                dialog,
                contact: contact.into(),
                terms: Terms::wanted(self.link.settings.session_expires),
                local_sdp: Box::default(),
                remote_sdp: Box::default(),
                peer_allows_update: false,
                owns_call_id: false,
            };
            Session { phase: start(&mut shared, self.link), shared, alarm: Alarm::default() }
        });
        self.table.by_tag.insert(tag, key);
        key
    }

    /// Runs one transition, then sets the session's timer or removes it.
    fn step(&mut self, key: SessionKey, transition: impl FnOnce(&mut Phase, &mut Shared, &mut Link) -> Next) {
        let Some(session) = self.table.entries.get_mut(key) else { return };
        match transition(&mut session.phase, &mut session.shared, self.link) {
            Next::Stay => {}
            Next::Become(phase) => session.phase = phase,
            Next::Gone => {
                self.table.timers.set(key, &mut session.alarm, None);
                self.table.by_tag.remove(&session.shared.dialog.local_tag());
                self.table.entries.remove(key);
                return;
            }
        }
        let deadline = match &mut session.phase {
            Phase::Calling(_) => None,
            Phase::Ringing(ringing) => ringing.deadline(),
            Phase::Established(established) => {
                established.proceed(&mut session.shared, self.link);
                established.deadline()
            }
            Phase::Closing { unacknowledged, .. } => Some(unacknowledged.deadline()),
        };
        self.table.timers.set(key, &mut session.alarm, deadline);
    }
}

/// §14.2: the refusal of a request that overlaps one which we have not yet answered.
fn retry_later(link: &mut Link) -> Declined {
    let seconds = link.transactions.random().within(0..11);
    Declined::new(StatusCode::ServerInternalError, "an earlier request in the dialog is still open")
        .header(Name::RetryAfter, seconds)
}
