//! A pre-established session: its set-up and end, and what happens in its dialog (TS 24.379 §8.2.1).

use super::calls::Phase;
use super::description::{self, Agreement};
use super::event::{EndReason, EventKind, Id, Refusal};
use super::nat::Opening;
use super::{Client, PublicId};
use crate::sip::dialog::{Addressing, End, Outcome, SessionEvent, SessionKey};
use crate::sip::{Checked, Content, Message, Name, Reply, StatusCode};
use std::time::Instant;

#[derive(Debug)]
pub(super) struct PreEstablished {
    pub key: SessionKey,
    psi: PublicId,
    /// The command that it is the outcome of, until that is reported.
    asked: Option<Id>,
    /// What a REFER is sent to, and the media, once it is up.
    pub up: Option<(String, Agreement)>,
    /// For our packets while no call has the session.
    pub ssrc: u32,
    pub opening: Option<Opening>,
    pub call: Option<CarriedCall>,
    /// The session identity of the last call, about which a packet may still come.
    pub last_call: String,
    /// The call whose INVITE would take its place.
    replacement: Option<Id>,
}

#[derive(Debug)]
pub(super) struct CarriedCall {
    pub id: Id,
    pub leg: SessionKey,
    pub stage: Stage,
    /// When the Connect that it waits for is taken to be lost.
    pub give_up: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Referred,
    Ringing,
    /// The user has answered, and Connect is yet to come.
    Answered,
    Connected,
}

impl PreEstablished {
    pub fn deadline(&self) -> impl Iterator<Item = Option<Instant>> {
        [self.opening.map(|opening| opening.due), self.call.as_ref().and_then(|call| call.give_up)].into_iter()
    }
}

impl Client {
    /// Sets up a pre-established session at this PSI, in place of any other. Once it is `Done`, a call is made by REFER
    /// if the session is free, and may come by Connect. Such a call is always `answered`, whatever the settings say.
    ///
    /// If the session is lost or replaced, the client sets up another. [`EventKind::PreEstablishedEnded`] tells if
    /// that fails, or if the server ends it.
    pub fn pre_establish(&mut self, psi: PublicId) -> Id {
        let id = self.next_id();
        self.end_pre_established();
        self.open_pre_established(psi, Some(id));
        id
    }

    /// Ends the pre-established session, if there is one, and any call on it.
    pub fn end_pre_established(&mut self) {
        let Some(key) = self.pre_established.as_ref().map(|session| session.key) else { return };
        self.sip.sessions().end(key, Content::default());
        if let Some(id) = self.forget_pre_established(EndReason::Local).and_then(|session| session.asked) {
            let refusal = Refusal { status: 487, warning: None, text: "the session was ended".into() };
            self.emit(EventKind::Refused { id, refusal }, None);
        }
    }

    /// Whether a pre-established session is up.
    pub fn is_pre_established(&self) -> bool {
        self.pre_established.as_ref().is_some_and(|session| session.up.is_some())
    }

    pub(super) fn renew_pre_established(&mut self) {
        if let Some(psi) = self.pre_established.as_ref().map(|session| session.psi.clone()) {
            self.end_pre_established();
            self.open_pre_established(psi, None);
        }
    }

    pub(super) fn is_pre_established_by(&self, key: SessionKey) -> bool {
        self.pre_established.as_ref().is_some_and(|session| session.key == key)
    }

    pub(super) fn carried_call(&mut self) -> Option<&mut CarriedCall> {
        self.pre_established.as_mut()?.call.as_mut()
    }

    /// Takes note of an INVITE that would replace the session (RFC 3891).
    pub(super) fn note_replacement(&mut self, call: Id, invite: &Message) {
        if let Some((session, named)) = self.pre_established.as_mut().zip(invite.header(Name::Replaces))
            && self.sip.dialog(session.key).is_some_and(|dialog| dialog.is_named_by(named))
        {
            session.replacement = Some(call);
        }
    }

    /// The user has answered a call.
    pub(super) fn follow_replacement(&mut self, call: Id) {
        if self.pre_established.as_ref().is_some_and(|it| it.replacement == Some(call) && it.call.is_none()) {
            self.renew_pre_established();
        }
    }

    pub(super) fn on_pre_established(&mut self, event: SessionEvent) {
        let Some(session) = &mut self.pre_established else { return };
        let (key, leg) = (session.key, session.call.as_ref().map(|call| call.leg));
        match (event, leg) {
            (SessionEvent::Answered(answer), _) => self.on_pre_established_answer(answer),
            (SessionEvent::Ended(End::Lost(why)), _) => {
                if let Some(lost) = self.forget_pre_established(EndReason::Lost(why)) {
                    self.open_pre_established(lost.psi, lost.asked);
                }
            }
            (SessionEvent::Ended(end), _) => {
                match (self.forget_pre_established(EndReason::Remote).and_then(|session| session.asked), end) {
                    (Some(id), End::Refused(outcome)) => self.conclude(id, &outcome),
                    _ => self.emit(EventKind::PreEstablishedEnded, None),
                }
            }
            (SessionEvent::ChangeRequested(request), _) if request.header(Name::AnswerMode).is_some() => {
                self.on_ringing_in_session(&request)
            }
            (SessionEvent::ChangeRequested(_), None) => _ = self.sip.sessions().accept(key, Content::default()),
            (SessionEvent::Progress(_), _) | (_, None) => {}
            (event, Some(leg)) => self.on_session(leg, event),
        }
    }

    /// The caller has given up while the call rang.
    pub(super) fn on_change_cancelled(&mut self, key: SessionKey) {
        if self.is_pre_established_by(key) && self.carried_call().is_some_and(|call| call.stage == Stage::Ringing) {
            self.sip.sessions().refuse(key, &Reply::new(StatusCode::RequestTerminated));
            self.drop_carried_call(EndReason::Cancelled);
        }
    }

    /// Ends the call on the session, and tells the server nothing.
    pub(super) fn drop_carried_call(&mut self, reason: EndReason) {
        if let Some(id) = self.detach_call() {
            self.remove_call(id, reason, None);
        }
    }

    /// Leaves the session free, and gives the call that had it.
    pub(super) fn detach_call(&mut self) -> Option<Id> {
        let CarriedCall { id, leg, .. } = self.pre_established.as_mut()?.call.take()?;
        self.sip.sessions().discard(leg);
        Some(id)
    }

    /// Makes a call by INVITE that could not be made by REFER.
    pub(super) fn call_anew(&mut self) {
        let Some(call) = self.detach_call().and_then(|id| Some((id, self.calls.remove(&id)?))) else { return };
        let (id, mut call) = call;
        self.sessions.remove(&call.session);
        if let Phase::Calling(dial) = call.phase {
            self.forget_unanswered(&dial.callees);
            self.place_call(id, *dial, call.redirection.take(), false);
            self.calls.entry(id).and_modify(|new| new.requested = call.requested);
        }
    }

    fn open_pre_established(&mut self, psi: PublicId, asked: Option<Id>) {
        let (sender, described) = self.new_sender();
        let content = self.tagged().body(description::offer_ahead(&self.settings, described));
        let addressing = Addressing { from: self.settings.identity.as_str(), to: psi.as_str(), route: &self.route };
        let key = self.sip.sessions().invite(addressing, &self.contact, content);
        let (up, opening, call, last_call, replacement) = Default::default();
        self.pre_established =
            Some(PreEstablished { key, psi, asked, up, ssrc: sender.ssrc, opening, call, last_call, replacement });
    }

    fn on_pre_established_answer(&mut self, answer: Checked) {
        let Some(session) = &mut self.pre_established else { return };
        let media = Agreement::read(&self.settings, self.sip.remote_sdp(session.key)).filter(|it| it.floor.is_some());
        session.up = answer.target().map(String::from).zip(media);
        session.opening = self.registration.is_some().then(|| Opening::at(self.sip.now()));
        let (asked, is_up) = (session.asked.take(), session.up.is_some());
        if is_up {
            self.keep_media_paths_open();
        } else {
            self.end_pre_established();
        }
        match (asked, is_up) {
            (Some(id), true) => self.conclude(id, &Outcome::Response(answer)),
            (Some(id), false) => {
                let refusal = Refusal { status: 488, warning: None, text: "the answer cannot be used".into() };
                self.emit(EventKind::Refused { id, refusal }, Some(&answer));
            }
            (None, false) => self.emit(EventKind::PreEstablishedEnded, None),
            (None, true) => {}
        }
    }

    fn forget_pre_established(&mut self, reason: EndReason) -> Option<PreEstablished> {
        self.drop_carried_call(reason);
        self.pre_established.take()
    }
}
