//! What a call does with its leg, as the client is told of it (TS 24.380 §9.3.2.3, §9.3.2.4).

use super::PreEstablished;
use super::state::{Change, Leg, Repetition, Session, Stage, State};
use crate::body::settings::AnswerMode;
use crate::body::{Field, McpttInfo};
use crate::media::call_control::{CallControl, Cause, Connect, Identity};
use crate::media::pre_established::CallMedia;
use crate::service::base::{Booking, Context};
use crate::service::call::Priority;
use crate::sip::dialog::{Command, End, Outcome, SessionEvent, SessionKey};
use crate::sip::transaction::Failure;
use crate::sip::{Content, Name, Reply, StatusCode, sdp};

impl PreEstablished {
    pub fn on_command(&mut self, cx: &mut Context<'_>, key: SessionKey, leg: SessionKey, command: Command) {
        let stage = self.sessions.get(&key).and_then(Session::leg).filter(|it| it.key == leg).map(|it| &it.stage);
        match (command, stage) {
            (Command::Open, _) => self.begin(cx, key, leg, None),
            (Command::Invite(content), _) => self.begin(cx, key, leg, Some(content)),
            (_, None) => {}
            (Command::Accept(answer), Some(Stage::Calling(..))) => self.connect_caller(cx, key, &answer),
            (Command::Refuse(reply), Some(Stage::Calling(..))) => {
                cx.sessions().discard(leg);
                self.release(cx, key, (reply.code == 486).then_some(Cause::BUSY));
            }
            (Command::Accept(answer), _) => self.accept_change(cx, key, answer),
            (Command::Refuse(reply), _) => cx.sessions().refuse(key, &reply),
            (Command::Modify(content), _) => self.modify(cx, key, leg, content),
            (Command::Inform(content), _) => cx.sessions().inform(key, &content),
            (Command::End(farewell), _) => {
                let has_expired = info_in(&farewell).text(Field::ReleaseReason) == Some("private-call-expiry");
                self.release(cx, key, has_expired.then_some(Cause::PRIVATE_CALL_DURATION));
            }
        }
        self.settle(cx, key);
    }

    /// A call has booked the session. With an `invitation` the client is a callee.
    fn begin(&mut self, cx: &mut Context<'_>, key: SessionKey, leg: SessionKey, invitation: Option<Content>) {
        let booking = cx.carriers_mut().get_mut(key).and_then(|carrier| {
            carrier.cause = None;
            carrier.booking.take()
        });
        let session = self.sessions.get_mut(&key).filter(|session| matches!(session.state, State::Idle));
        let Some((session, booking)) = session.zip(booking) else {
            let end = End::Refused(Outcome::Failed(Failure::Unreachable));
            return cx.sessions().report(leg, SessionEvent::Ended(end));
        };
        let Booking { connect, port, indications } = *booking;
        let (identity, is_caller) = (connect.identity.clone(), invitation.is_none());
        let is_manual = |it: &Content| it.headers.get(Name::AnswerMode) != Some(AnswerMode::Automatic.header());
        let ringing = invitation.filter(is_manual);
        let stage = match &ringing {
            _ if is_caller => Stage::Calling(connect, indications),
            Some(_) => Stage::Ringing(connect),
            None => Stage::Connecting(send_connect(cx, key, connect), None),
        };
        session.state = State::Carrying(Box::new(Leg { key: leg, is_caller, stage, identity, port, has_moved: false }));
        if let Some(mut content) = ringing {
            content.bodies.retain(|body| body.media_type != sdp::MEDIA_TYPE);
            self.send_change(cx, key, Change::Leg(leg), content);
        }
    }

    /// Connect stands for the 200. It has no room for a priority, so a re-INVITE brings that (TS 24.379 §10.1.1.3.1.2).
    fn connect_caller(&mut self, cx: &mut Context<'_>, key: SessionKey, answer: &Content) {
        let Some(leg) = self.sessions.get_mut(&key).and_then(Session::leg_mut) else { return };
        let Stage::Calling(connect, asked) = std::mem::replace(&mut leg.stage, Stage::Connected) else { return };
        let (call, info) =
            (answer.find(sdp::MEDIA_TYPE).and_then(|it| CallMedia::read(cx.media(), it)), info_in(answer));
        let has_floor_control = call.as_ref().is_some_and(|call| call.has_floor_control);
        let connect = Connect {
            streams: cx.carriers().get(key).map(|carrier| carrier.media.streams(has_floor_control)),
            warning: answer.headers.get(Name::Warning).and_then(|value| Some(value.split('"').nth(1)?.into())),
            invited: info.text(Field::CalledPartyId).map(String::from),
            group: info.text(Field::CallingGroupId).map(String::from).or(connect.group),
            ..connect
        };
        // An answer describes the call only where that differs from what was asked.
        let granted = if info.text(Field::SessionType).is_some() { info } else { asked };
        leg.port = call.map(|call| call.port);
        leg.stage = Stage::Connecting(send_connect(cx, key, connect), None);
        let levels = [(Field::Emergency, Priority::Emergency), (Field::ImminentPeril, Priority::ImminentPeril)];
        if let Some((_, priority)) = levels.into_iter().find(|(field, _)| granted.is_set(*field)) {
            let content = Content::default().header(Name::ResourcePriority, priority.header(cx.settings()));
            self.send_change(cx, key, Change::Nobody, content.body(granted.to_body()));
        }
    }

    /// The call has ended the client's part in it.
    fn release(&mut self, cx: &mut Context<'_>, key: SessionKey, cause: Option<Cause>) {
        let Some(leg) = self.take_leg(cx, key) else { return };
        let cause = cx.carriers_mut().get_mut(key).and_then(|carrier| carrier.cause.take()).or(cause);
        match leg.stage {
            Stage::Ringing(_) => {}
            // It has not been told the identity of the call.
            Stage::Calling(..) => {
                let uri = self.sessions.get(&key).map(|session| session.uri.clone()).unwrap_or_default();
                self.disconnect(cx, key, Identity { uri, ..leg.identity }, cause);
            }
            Stage::Connecting(..) | Stage::Connected => self.disconnect(cx, key, leg.identity, cause),
        }
    }

    /// Leaves the session idle, and winds up any re-INVITE that was about the call.
    pub(super) fn take_leg(&mut self, cx: &mut Context<'_>, key: SessionKey) -> Option<Box<Leg>> {
        let session = self.sessions.get_mut(&key).filter(|session| session.leg().is_some())?;
        let State::Carrying(leg) = std::mem::replace(&mut session.state, State::Idle) else { return None };
        session.next_change = None;
        if matches!(leg.stage, Stage::Ringing(_)) && session.change.is_some() {
            session.change = cx.sessions().cancel_change(key).then(|| Change::Withdrawn(leg.identity.clone()));
        }
        cx.sessions().refuse(key, &Reply::new(StatusCode::RequestTerminated));
        Some(leg)
    }

    /// For a session that is idle.
    pub(super) fn disconnect(&mut self, cx: &mut Context<'_>, key: SessionKey, call: Identity, cause: Option<Cause>) {
        if let Some(session) = self.sessions.get_mut(&key).filter(|session| matches!(session.state, State::Idle)) {
            session.state = State::Disconnecting(Repetition::start(cx, key, &CallControl::Disconnect(call, cause)));
        }
    }
}

pub(super) fn send_connect(cx: &mut Context<'_>, key: SessionKey, connect: Connect) -> Repetition {
    Repetition::start(cx, key, &CallControl::Connect(Box::new(connect)))
}

fn info_in(content: &Content) -> McpttInfo {
    content.find(McpttInfo::MEDIA_TYPE).and_then(|xml| McpttInfo::parse(xml).ok()).unwrap_or_default()
}
