//! A call, and what the user can do in one.

use super::Client;
use super::description::{self, Agreement};
use super::dial::{Dial, Priority, Redirection, RemoteRequest, SessionIdentity};
use super::event::{EndReason, EventKind, Id, Refusal};
use super::floor::FloorParticipant;
use super::nat::Opening;
use super::speech::Sender;
use crate::body::identity::{GroupId, McpttId};
use crate::body::{Field, resource_lists};
use crate::sip::dialog::{Addressing, SessionKey};
use crate::sip::{Body, Content, Message, Name, Reply, StatusCode};
use std::net::SocketAddr;

const MAX_UNANSWERED: usize = 64;

/// Why a command cannot be given in a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each has its message")]
pub enum CallError {
    #[error("there is no such call")]
    Unknown,
    #[error("the call does not ring here")]
    NotRinging,
    #[error("the call is not up")]
    NotUp,
    #[error("it is not a private call with a known user")]
    NotPrivate,
    #[error("the call has no floor control")]
    NoFloorControl,
    #[error("the floor has not been granted")]
    NoPermission,
    #[error("an earlier change of priority awaits its answer")]
    ChangePending,
    #[error("the call has that priority")]
    SamePriority,
}

#[derive(Debug)]
pub(super) enum Phase {
    Calling(Box<Dial>),
    /// On a pre-established session it needs no description.
    Ringing {
        answer: Option<Body>,
    },
    /// It is answered, and waits for Connect.
    Connecting,
    Up,
}

#[derive(Debug)]
pub(super) struct Call {
    pub session: SessionKey,
    pub phase: Phase,
    /// The session identity.
    pub identity: Option<SessionIdentity>,
    pub group: Option<GroupId>,
    /// The other party to a private call.
    pub peer: Option<McpttId>,
    pub priority: Priority,
    /// Our request for another priority.
    pub change: Option<(Id, Priority)>,
    /// What led to this call, until its outcome is reported.
    pub redirection: Option<Redirection>,
    /// The same, if another user asked for it.
    pub requested: Option<RemoteRequest>,
    pub is_transferred: bool,
    pub media: Option<Agreement>,
    /// That of our last description.
    pub version: u32,
    pub floor: FloorParticipant,
    pub sender: Sender,
    /// The SSRC that our descriptions name.
    pub described_ssrc: Option<u32>,
    pub opening: Option<Opening>,
}

impl Call {
    pub fn new(
        session: SessionKey,
        phase: Phase,
        priority: Priority,
        (sender, described_ssrc): (Sender, Option<u32>),
    ) -> Self {
        Self {
            session,
            phase,
            identity: None,
            group: None,
            peer: None,
            priority,
            change: None,
            redirection: None,
            requested: None,
            is_transferred: false,
            media: None,
            version: 1,
            floor: FloorParticipant::default(),
            sender,
            described_ssrc,
            opening: None,
        }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.phase, Phase::Up)
    }

    pub fn floor_address(&self) -> Option<SocketAddr> {
        self.media?.floor.filter(|_| self.is_up())
    }
}

impl Client {
    /// Makes a call.
    pub fn call(&mut self, dial: Dial) -> Id {
        // A call that has just been left may still hold the pre-established session.
        if self.pre_established.is_some() {
            self.run();
        }
        let id = self.next_id();
        self.invite(id, dial, None);
        id
    }

    /// Makes the call that a forwarding or transfer asks for, and reports how it goes.
    pub fn follow(&mut self, redirection: &Redirection) -> Id {
        let first = self.unanswered.iter().rposition(|dial| dial.callees == [redirection.by.as_str()]);
        let first = first.filter(|_| !redirection.is_transfer).and_then(|index| self.unanswered.remove(index));
        let id = self.next_id();
        self.invite(id, redirection.dial(first), Some(redirection.clone()));
        id
    }

    /// The calls that ring or are up, oldest first.
    pub fn calls(&self) -> Vec<Id> {
        self.calls.keys().copied().collect()
    }

    /// Answers a call that rings.
    pub fn answer(&mut self, id: Id) -> Result<(), CallError> {
        let call = self.calls.get_mut(&id).ok_or(CallError::Unknown)?;
        let Phase::Ringing { answer } = &call.phase else { return Err(CallError::NotRinging) };
        let content = Content { bodies: answer.iter().cloned().collect(), ..Content::default() };
        let awaits_connect = answer.is_none();
        self.sip.sessions().accept(call.session, content);
        call.phase = Phase::Connecting;
        if !awaits_connect {
            self.come_up(id);
            self.follow_replacement(id);
        }
        Ok(())
    }

    /// For an incoming call.
    pub(super) fn come_up(&mut self, id: Id) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.phase = Phase::Up;
        let session = call.identity.clone();
        self.open_media_paths(id);
        self.emit(EventKind::Connected { call: id, session }, None);
    }

    /// Refuses a call that rings, with a status such as `Decline` or `BusyHere`. One below 400 counts as `Decline`.
    pub fn decline(&mut self, id: Id, status: StatusCode) -> Result<(), CallError> {
        let call = self.calls.get(&id).ok_or(CallError::Unknown)?;
        let Phase::Ringing { .. } = call.phase else { return Err(CallError::NotRinging) };
        let reply = Some(Reply::new(status)).filter(|reply| (400..700).contains(&reply.code));
        self.sip.sessions().refuse(call.session, &reply.unwrap_or_else(|| Reply::new(StatusCode::Decline)));
        self.remove_call(id, EndReason::Local, None);
        Ok(())
    }

    /// Leaves a call, cancels one that is not yet answered, or refuses one that rings.
    pub fn hang_up(&mut self, call: Id) -> Result<(), CallError> {
        self.call_mut(call)?;
        self.end_call(call);
        Ok(())
    }

    /// Makes a call that is up an emergency or imminent peril call, or cancels that.
    pub fn set_priority(&mut self, call: Id, priority: Priority) -> Result<Id, CallError> {
        let (id, info) = (self.next_id(), self.info());
        let call = self.call_mut(call)?;
        let info = match (priority.indication(), call.priority.indication()) {
            _ if !call.is_up() => return Err(CallError::NotUp),
            _ if call.change.is_some() => return Err(CallError::ChangePending),
            (Some(raised), _) => info.with(raised, true),
            (None, Some(cancelled)) => info.with(cancelled, false),
            (None, None) => return Err(CallError::SamePriority),
        };
        call.change = Some((id, priority));
        let session = call.session;
        self.sip.sessions().modify(session, Content::default().body(info.to_body()));
        Ok(id)
    }

    pub(super) fn call_mut(&mut self, id: Id) -> Result<&mut Call, CallError> {
        self.calls.get_mut(&id).ok_or(CallError::Unknown)
    }

    pub(super) fn invite(&mut self, id: Id, dial: Dial, redirection: Option<Redirection>) {
        self.place_call(id, dial, redirection, true);
    }

    pub(super) fn place_call(&mut self, id: Id, dial: Dial, redirection: Option<Redirection>, may_refer: bool) {
        let (mut content, mut sender) = (self.tagged(), self.new_sender());
        if dial.is_forced {
            content = content.header(Name::PrivAnswerMode, "Auto");
        } else if let Some(mode) = dial.answer_mode {
            content = content.header(Name::AnswerMode, mode.header());
        }
        if let Some(priority) = &dial.resource_priority {
            content = content.header(Name::ResourcePriority, priority.as_str());
        }
        content.bodies.push(description::offer(&self.settings, sender.1, &dial));
        content.bodies.push(dial.info.clone().with(Field::ClientId, &self.settings.client_id).to_body());
        if !dial.callees.is_empty() {
            content.bodies.push(resource_lists::write(dial.callees.iter().map(String::as_str)));
        }
        let referred = may_refer.then(|| self.refer(id, &dial, &content)).flatten();
        // The session keeps its own paths open.
        sender.1.take_if(|_| referred.is_some());
        let to = dial.session.as_ref().map_or(self.settings.service.as_str(), SessionIdentity::as_str);
        let addressing = Addressing { from: self.settings.identity.as_str(), to, route: &self.route };
        let session = referred.unwrap_or_else(|| self.sip.sessions().invite(addressing, &self.contact, content));
        let peer = if let [callee] = &dial.callees[..] { McpttId::parse(callee) } else { None };
        if peer.is_some() {
            self.unanswered.push_back(dial.clone());
            self.unanswered.drain(..self.unanswered.len().saturating_sub(MAX_UNANSWERED));
        }
        let (group, priority) =
            (dial.info.text(Field::RequestUri).and_then(GroupId::parse), Priority::Normal.after(&dial.info));
        let call = Call::new(session, Phase::Calling(Box::new(dial)), priority, sender);
        self.calls.insert(id, Call { group, peer, redirection, ..call });
        self.sessions.insert(session, id);
    }

    pub(super) fn end_call(&mut self, id: Id) {
        self.abandon(id, EndReason::Local);
    }

    pub(super) fn abandon(&mut self, id: Id, reason: EndReason) {
        if let Some(call) = self.calls.get(&id) {
            self.sip.sessions().end(call.session, Content::default());
            self.remove_call(id, reason, None);
        }
    }

    pub(super) fn remove_call(&mut self, id: Id, reason: EndReason, message: Option<&Message>) {
        let Some(call) = self.calls.remove(&id) else { return };
        self.sessions.remove(&call.session);
        self.update_memberships();
        let is_forwarded = matches!(&reason, EndReason::Refused(refusal) if matches!(refusal.warning, Some(175 | 191)));
        if let (Phase::Calling(dial), false) = (&call.phase, is_forwarded) {
            self.forget_unanswered(&dial.callees);
        }
        if let Some(redirection) = &call.redirection {
            self.report(redirection, is_forwarded);
        }
        if let Some(request) = &call.requested {
            self.report_requested_call(request, is_forwarded);
        }
        if let Some((id, _)) = call.change {
            let refusal = Refusal { status: 487, warning: None, text: "the call has ended".into() };
            self.emit(EventKind::Refused { id, refusal }, None);
        }
        self.emit(EventKind::Ended { call: id, reason }, message);
    }

    pub(super) fn forget_unanswered(&mut self, callees: &[String]) {
        if let Some(index) = self.unanswered.iter().position(|dial| dial.callees == callees) {
            self.unanswered.remove(index);
        }
    }
}
