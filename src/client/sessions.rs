//! What the server does to a call: invitations, answers, changes and its end.

use super::Client;
use super::calls::{Call, Phase};
use super::description::{self, Agreement};
use super::dial::{CallKind, Priority, SessionIdentity};
use super::event::{EndReason, EventKind, Id, Refusal, info_of, part};
use super::speech::Sender;
use crate::body::Field;
use crate::body::identity::{GroupId, McpttId};
use crate::body::settings::AnswerMode;
use crate::sip::dialog::{End, Outcome, SessionEvent, SessionKey};
use crate::sip::transaction::Incoming;
use crate::sip::{Content, Message, Name, Reply, StatusCode, sdp};

impl Client {
    pub(super) fn on_invite(&mut self, request: &Incoming) {
        let (invite, offer) = (&request.message, part(&request.message, sdp::MEDIA_TYPE).unwrap_or_default());
        if !self.has_room_for(invite) {
            return self.sip.respond(request.key, &Reply::new(StatusCode::BusyHere));
        }
        let sender = self.new_sender();
        let Some(answer) = description::answer(&self.settings, sender.1, offer, 1) else {
            return self.sip.respond(request.key, &Reply::new(StatusCode::NotAcceptableHere));
        };
        let (id, session) = (self.next_id(), self.sip.sessions().open(request, offer, &self.contact));
        let answered = self.answers_at_once(invite);
        self.note_replacement(id, invite);
        self.take_call(id, session, invite, (Phase::Ringing { answer: Some(answer) }, answered), sender);
        if !answered {
            self.sip.sessions().progress(session, Reply::new(StatusCode::Ringing));
        }
    }

    pub(super) fn has_room_for(&self, invite: &Message) -> bool {
        let is_urgent = || Priority::Normal.after(&info_of(invite)) != Priority::Normal;
        let limit = self.settings.max_calls;
        self.calls.len() < limit || (self.calls.len() < limit.saturating_mul(2) && is_urgent())
    }

    /// Tells the user of an incoming call. One that rings and is to be `answered` is answered here.
    pub(super) fn take_call(
        &mut self,
        id: Id,
        session: SessionKey,
        invite: &Message,
        (phase, answered): (Phase, bool),
        sender: (Sender, Option<u32>),
    ) {
        let (info, rings) = (info_of(invite), matches!(phase, Phase::Ringing { .. }));
        let priority = Priority::Normal.after(&info);
        let group = info.text(Field::CallingGroupId).and_then(GroupId::parse);
        let from = info.text(Field::CallingUserId).and_then(McpttId::parse);
        let kind = CallKind::ALL.into_iter().find(|kind| Some(kind.session_type()) == info.text(Field::SessionType));
        let kind = kind.unwrap_or(if group.is_some() { CallKind::Prearranged } else { CallKind::Private });
        let call = Call {
            identity: session_identity(invite),
            peer: from.clone().filter(|_| group.is_none()),
            group: group.clone(),
            media: Agreement::read(&self.settings, self.sip.remote_sdp(session)),
            ..Call::new(session, phase, priority, sender)
        };
        self.calls.insert(id, call);
        self.sessions.insert(session, id);
        let broadcast = info.is_set(Field::Broadcast);
        let listened_to = info.text(Field::AmbientListeningType) == Some("remote-init");
        let event = EventKind::Incoming { call: id, kind, from, group, priority, broadcast, answered, listened_to };
        self.emit(event, Some(invite));
        if answered && rings {
            self.answer(id).expect("the call has just begun to ring");
        }
    }

    /// TS 24.379 §11.1.1.2.1.2, RFC 5373: only a forced answer overrides the user's wish for ringing.
    pub(super) fn answers_at_once(&self, invite: &Message) -> bool {
        let is_auto = |name| Some(invite.value(name).ok()??.is("Auto"));
        let by_setting = self.settings.answer_mode == AnswerMode::Automatic && is_auto(Name::AnswerMode) != Some(false);
        self.settings.answers_itself && is_auto(Name::PrivAnswerMode).unwrap_or(by_setting)
    }

    pub(super) fn on_session(&mut self, key: SessionKey, event: SessionEvent) {
        let Some(&id) = self.sessions.get(&key) else { return };
        match event {
            SessionEvent::Progress(response)
                if response.code() == 180 && !self.calls.get(&id).is_some_and(Call::is_up) =>
            {
                // A transferor hangs up on our report, so that one waits for the answer.
                let call = self.calls.get_mut(&id);
                if let Some(redirection) = call.and_then(|call| call.redirection.take_if(|it| !it.is_transfer)) {
                    self.report(&redirection, true);
                }
                self.emit(EventKind::Ringing { call: id }, Some(&response));
            }
            SessionEvent::Progress(_) | SessionEvent::Acknowledged => {}
            SessionEvent::Answered(response) => self.on_answer(id, &response),
            SessionEvent::ChangeRequested(request) => self.on_change(id, &request),
            SessionEvent::ChangeEnded(outcome) => self.on_change_ended(id, &outcome),
            SessionEvent::Informed(request) => {
                self.note_priority(id, &request);
                self.emit(EventKind::Informed { call: id }, Some(&request));
            }
            SessionEvent::MediaMoved => self.note_media(id),
            SessionEvent::Ended(End::Refused(outcome)) => self.on_refusal(id, &outcome),
            SessionEvent::Ended(End::Cancelled) => self.remove_call(id, EndReason::Cancelled, None),
            SessionEvent::Ended(End::HungUp(bye)) => self.remove_call(id, EndReason::Remote, bye.as_deref()),
            SessionEvent::Ended(End::Lost(why)) => self.remove_call(id, EndReason::Lost(why), None),
        }
    }

    pub(super) fn on_answer(&mut self, id: Id, response: &Message) {
        self.note_media(id);
        let Some(call) = self.calls.get_mut(&id) else { return };
        let Some(media) = call.media else { return self.abandon(id, EndReason::Lost("the answer has no AMR-WB")) };
        call.sender.ssrc = media.ssrc.unwrap_or(call.sender.ssrc);
        call.identity = session_identity(response);
        if call.group.is_none() && call.peer.is_none() {
            call.peer = info_of(response).text(Field::CalledPartyId).and_then(McpttId::parse);
        }
        let (session, redirection) = (call.identity.clone(), call.redirection.take());
        let requested = call.requested.take();
        if let Phase::Calling(dial) = std::mem::replace(&mut call.phase, Phase::Up) {
            self.forget_unanswered(&dial.callees);
        }
        if let Some(redirection) = redirection {
            self.report(&redirection, true);
        }
        if let Some(request) = requested {
            self.report_requested_call(&request, true);
        }
        self.open_media_paths(id);
        self.emit(EventKind::Connected { call: id, session }, Some(response));
        self.note_priority(id, response);
        for (from, bytes) in std::mem::take(&mut self.early_floor) {
            self.on_floor(from, &bytes);
        }
    }

    /// A 300 names the holder of the alias that we called, and the call goes on to them.
    pub(super) fn on_refusal(&mut self, id: Id, outcome: &Outcome) {
        let response = outcome.response().map(|response| &**response);
        if let Some(Call { phase: Phase::Calling(dial), session, .. }) = self.calls.get(&id)
            && outcome.code() == 300
            && dial.info.is_set(Field::CallToFunctionalAlias)
            && let [alias] = &dial.callees[..]
            && let Some(holder) =
                response.and_then(|response| McpttId::parse(info_of(response).text(Field::RequestUri)?))
        {
            let mut dial =
                dial.clone().with(Field::CallToFunctionalAlias, false).with(Field::CalledFunctionalAlias, alias);
            self.sessions.remove(session);
            self.forget_unanswered(&std::mem::replace(&mut dial.callees, vec![holder.to_string()]));
            return self.invite(id, dial, None);
        }
        self.remove_call(id, EndReason::Refused(Refusal::of(outcome)), response);
    }

    fn on_change(&mut self, id: Id, request: &Message) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let mut content = Content::default();
        if let Some(offer) = part(request, sdp::MEDIA_TYPE) {
            call.version = call.version.wrapping_add(1);
            let Some(answer) = description::answer(&self.settings, call.described_ssrc, offer, call.version) else {
                return self.sip.sessions().refuse(call.session, &Reply::new(StatusCode::NotAcceptableHere));
            };
            content.bodies.push(answer);
        }
        self.sip.sessions().accept(call.session, content);
        self.note_media(id);
        self.note_priority(id, request);
    }

    fn on_change_ended(&mut self, id: Id, outcome: &Outcome) {
        let Some((command, wanted)) = self.calls.get_mut(&id).and_then(|call| call.change.take()) else { return };
        self.conclude(command, outcome);
        if let Some(response) = outcome.response().filter(|response| response.code() < 300) {
            self.note_media(id);
            self.enter_priority(id, wanted.after(&info_of(response)), response);
        }
    }

    fn note_media(&mut self, id: Id) {
        if let Some(call) = self.calls.get_mut(&id) {
            call.media = Agreement::read(&self.settings, self.sip.remote_sdp(call.session)).or(call.media);
        }
        self.open_media_paths(id);
    }

    fn note_priority(&mut self, id: Id, message: &Message) {
        if let Some(call) = self.calls.get(&id) {
            self.enter_priority(id, call.priority.after(&info_of(message)), message);
        }
    }

    fn enter_priority(&mut self, id: Id, priority: Priority, message: &Message) {
        if let Some(call) = self.calls.get_mut(&id).filter(|call| call.priority != priority) {
            call.priority = priority;
            self.emit(EventKind::PriorityChanged { call: id, priority }, Some(message));
        }
    }
}

fn session_identity(message: &Message) -> Option<SessionIdentity> {
    Some(SessionIdentity(message.address(Name::Contact).ok()?.uri().as_str().into()))
}
