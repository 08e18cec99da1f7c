//! INVITE sessions (RFC 3261 §13 to §15). Each phase has a file; this one has the table and the commands.

mod calling;
mod carried;
mod established;
mod repeat;
mod ringing;
mod routing;
mod saved;
mod shared;
mod timer;

pub(crate) use carried::Command;
pub(crate) use saved::SavedSession;
pub(in crate::sip) use timer::check_interval;

use super::screen::Declined;
use super::state::{Addressing, Dialog};
use super::{Link, Outcome};
use crate::sip::flow::Flow;
use crate::sip::transaction::Incoming;
use crate::sip::{Checked, Content, Method, Name, Reply, StatusCode, sdp};
use crate::support::{Alarm, Map, Timers, Token};
use calling::Calling;
use established::Established;
use repeat::Repeat;
use ringing::Ringing;
use shared::Shared;
use slotmap::SlotMap;
use std::time::Instant;

slotmap::new_key_type! {
    /// A command for a session that has ended, or is in the wrong phase for it, does nothing.
    pub(crate) struct SessionKey;
}

/// What happens to a session. None follows [`Sessions::end`].
#[derive(Debug)]
pub(crate) enum SessionEvent {
    /// A provisional response to our INVITE or re-INVITE.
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
    /// With the BYE, if that has a body.
    HungUp(Option<Checked>),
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
    /// It has no dialog of its own, and uses that of this session.
    Carried(SessionKey),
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
pub(in crate::sip) struct SessionTable {
    entries: SlotMap<SessionKey, Session>,
    by_tag: Map<Token, SessionKey>,
    timers: Timers<SessionKey>,
}

impl SessionTable {
    pub fn remote_sdp(&self, key: SessionKey) -> &[u8] {
        self.entries.get(key).map_or(&[], |session| &session.shared.remote_sdp)
    }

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
    pub(in crate::sip) table: &'a mut SessionTable,
    pub(in crate::sip) link: &'a mut Link,
}

impl<'a> Sessions<'a> {
    /// Sends an INVITE. `content` must hold the offer.
    pub fn invite(&mut self, addressing: Addressing<'_>, contact: &str, content: Content) -> SessionKey {
        let dialog = Dialog::outgoing(addressing, &mut self.link.transactions);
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
            match phase {
                Phase::Ringing(ringing) => ringing.progress(shared, link, reply),
                Phase::Established(established) => established.progress(link, &reply),
                Phase::Calling(_) | Phase::Closing { .. } | Phase::Carried(_) => {}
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
                Phase::Carried(carrier) => shared.pass_on(link, *carrier, Command::Accept(content)),
                Phase::Calling(_) | Phase::Closing { .. } => {}
            }
            Next::Stay
        });
        match self.table.entries.get(key).map(|session| &session.phase) {
            Some(Phase::Established(established)) => established.awaits_ack(),
            phase => matches!(phase, Some(Phase::Carried(_))),
        }
    }

    /// Refuses the INVITE, which ends the session, or the change that was requested.
    pub fn refuse(&mut self, key: SessionKey, reply: &Reply) {
        self.step(key, |phase, shared, link| {
            match phase {
                Phase::Ringing(ringing) => return ringing.refuse(link, reply),
                Phase::Carried(carrier) => shared.pass_on(link, *carrier, Command::Refuse(reply.clone())),
                Phase::Established(established) => established.refuse_change(link, reply),
                Phase::Calling(_) | Phase::Closing { .. } => {}
            }
            Next::Stay
        });
    }

    /// Sends a re-INVITE as soon as the dialog is free. Without SDP in `content`, media stay as they are.
    pub fn modify(&mut self, key: SessionKey, content: Content) {
        self.change(key, content, false);
    }

    /// The same, but by UPDATE if the peer allows that and `content` has no offer.
    pub fn update(&mut self, key: SessionKey, content: Content) {
        let is_bare = content.find(sdp::MEDIA_TYPE).is_none();
        self.change(key, content, is_bare);
    }

    fn change(&mut self, key: SessionKey, content: Content, prefers_update: bool) {
        self.step(key, |phase, shared, link| {
            match phase {
                Phase::Established(established) => established.modify(content, prefers_update),
                Phase::Carried(carrier) => shared.pass_on(link, *carrier, Command::Modify(content)),
                Phase::Calling(_) | Phase::Ringing(_) | Phase::Closing { .. } => {}
            }
            Next::Stay
        });
    }

    /// Takes back the last [change](Self::modify), by CANCEL if it has left. Gives whether its outcome is still to come.
    pub fn cancel_change(&mut self, key: SessionKey) -> bool {
        match self.table.entries.get_mut(key).map(|session| &mut session.phase) {
            Some(Phase::Established(established)) => established.cancel_change(self.link),
            _ => false,
        }
    }

    /// Sends an INFO (RFC 6086).
    pub fn inform(&mut self, key: SessionKey, content: &Content) {
        match self.table.entries.get_mut(key) {
            Some(Session { shared, phase: Phase::Established(_), .. }) => shared.tell(self.link, Method::Info, content),
            Some(Session { shared, phase: Phase::Carried(carrier), .. }) => {
                shared.pass_on(self.link, *carrier, Command::Inform(content.clone()))
            }
            _ => {}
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
            Phase::Carried(carrier) => {
                shared.pass_on(link, *carrier, Command::End(farewell));
                Next::Gone
            }
        });
    }

    /// The peer, a client, has registered by another flow.
    pub fn move_to(&mut self, key: SessionKey, flow: Flow) {
        if let Some(session) = self.table.entries.get_mut(key) {
            session.shared.dialog.move_to(flow);
        }
    }

    pub fn call_id(self, key: SessionKey) -> &'a str {
        self.table.entries.get(key).map_or("", |session| session.shared.dialog.call_id())
    }

    /// Whether our INVITE has had no response at all.
    pub fn is_unheard(&self, key: SessionKey) -> bool {
        let phase = self.table.entries.get(key).map(|session| &session.phase);
        matches!(phase, Some(Phase::Calling(calling)) if calling.is_unheard(self.link))
    }

    /// The peer's Contact URI.
    pub fn remote_target(self, key: SessionKey) -> &'a str {
        self.table.entries.get(key).map_or("", |session| session.shared.dialog.remote_target())
    }

    fn insert(
        &mut self,
        dialog: Dialog,
        contact: &str,
        start: impl FnOnce(&mut Shared, &mut Link) -> Phase,
    ) -> SessionKey {
        let tag = dialog.local_tag();
        let key = self.table.entries.insert_with_key(|key| {
            let mut shared = Shared::new(key, dialog, contact, self.link);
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
                if !matches!(session.phase, Phase::Carried(_)) {
                    self.table.by_tag.remove(&session.shared.dialog.local_tag());
                }
                self.table.entries.remove(key);
                return;
            }
        }
        let deadline = match &mut session.phase {
            Phase::Calling(_) | Phase::Carried(_) => None,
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
