//! Calls on a pre-established session (TS 24.379 §10.1.1.2.2, §11.1.1.2.2; TS 24.380 §9.2).
//!
//! Such a call has a SIP session like any other, which the pre-established one carries. What the call does with
//! it becomes a REFER, and a Connect is shown to the call as the INVITE or the 200 that it stands for.

use super::calls::Phase;
use super::description;
use super::dial::{Dial, SessionIdentity};
use super::event::{EndReason, Id, Refusal};
use super::pre_established::{CarriedCall, Stage};
use super::{Channel, Client, Output};
use crate::body::{Field, McpttInfo, resource_lists};
use crate::media::call_control::{CallControl, Cause, Connect, Identity, Reason};
use crate::sip::dialog::{Addressing, Command, Outcome, SessionKey};
use crate::sip::refer::Target;
use crate::sip::{Body, Content, Message, Method, Name, Reply, StatusCode, sdp};
use crate::support::Token;
use std::net::SocketAddr;
use std::time::Duration;

/// From here on, the label of a request is that of the REFER for a call.
pub(super) const LABELS: u64 = 1 << 62;

/// Longer than a server lets a call ring, and than it repeats Connect.
const RINGING_TIME: Duration = Duration::from_secs(330);
const CONNECT_TIME: Duration = Duration::from_secs(32);

const LIST_ID: &str = "targets@client.invalid";

impl Client {
    /// Calls by REFER, if there is a session and it is free. `content` is that of the INVITE.
    pub(super) fn refer(&mut self, id: Id, dial: &Dial, content: &Content) -> Option<SessionKey> {
        let leg = self.carry(id, Stage::Referred, dial.floor_control)?;
        let mut described = Content::default();
        for name in [Name::AnswerMode, Name::PrivAnswerMode] {
            if let Some(value) = content.headers.get(name) {
                described.headers.push(name, value);
            }
        }
        let is_needed = |body: &&Body| match body.media_type {
            sdp::MEDIA_TYPE => !description::is_as_ahead(dial),
            other => other == McpttInfo::MEDIA_TYPE,
        };
        described.bodies.extend(content.bodies.iter().filter(is_needed).cloned());
        let call = dial.session.as_ref().map(SessionIdentity::as_str).or(dial.info.text(Field::RequestUri));
        let targets = dial.callees.iter().map(String::as_str).chain(call.filter(|_| dial.callees.is_empty()));
        let entries: Vec<String> = targets.map(|target| Target::write(target, &described)).collect();

        let mut refer = Content::default()
            .header(Name::Require, "multiple-refer")
            .header(Name::ReferTo, ("<cid:", LIST_ID, ">"))
            .header(Name::ContentId, ("<", LIST_ID, ">"))
            .body(resource_lists::write(entries.iter().map(String::as_str)));
        if let Some(priority) = content.headers.get(Name::ResourcePriority) {
            refer.headers.push(Name::ResourcePriority, priority);
        }
        self.send_refer(refer, Some(Token(LABELS + id.0)));
        Some(leg)
    }

    pub(super) fn on_refer_outcome(&mut self, id: Id, outcome: &Outcome) {
        if !self.carried_call().is_some_and(|call| call.id == id && call.stage == Stage::Referred) {
            return;
        }
        match (outcome.code(), Refusal::of(outcome).warning) {
            (..300, _) => {}
            // The server has lost the session.
            (481, _) => {
                self.call_anew();
                self.renew_pre_established();
            }
            // It has another call on it, or has yet to hear that the last is over.
            (486, None) => self.call_anew(),
            _ => {
                self.detach_call();
                self.on_refusal(id, outcome);
            }
        }
    }

    /// What a call has asked of its SIP session.
    pub(super) fn on_command(&mut self, key: SessionKey, leg: SessionKey, command: Command) {
        let now = self.sip.now();
        let Some(call) = self.carried_call().filter(|call| call.leg == leg) else { return };
        match (command, call.stage) {
            (Command::Accept(_), stage) => {
                if stage == Stage::Ringing {
                    (call.stage, call.give_up) = (Stage::Answered, Some(now + CONNECT_TIME));
                }
                self.sip.sessions().accept(key, Content::default());
            }
            (Command::Refuse(reply), stage) => {
                if stage == Stage::Ringing {
                    self.detach_call();
                }
                self.sip.sessions().refuse(key, &reply);
            }
            (Command::Modify(content), _) => self.sip.sessions().modify(key, content),
            (Command::End(_), Stage::Ringing) => {
                self.detach_call();
                self.sip.sessions().refuse(key, &Reply::new(StatusCode::TemporarilyUnavailable));
            }
            (Command::End(_), stage) => {
                self.detach_call();
                let session = self.pre_established.as_ref().and_then(|it| Some((&it.up.as_ref()?.0, &it.last_call)));
                if let Some(uri) = session.map(|(own, call)| if stage == Stage::Connected { call } else { own }) {
                    self.send_refer(Content::default().header(Name::ReferTo, format!("<{uri};method=BYE>")), None);
                }
            }
            (Command::Open | Command::Invite(_) | Command::Inform(_), _) => {}
        }
    }

    /// A re-INVITE in the session that invites the user to a call.
    pub(super) fn on_ringing_in_session(&mut self, invite: &Message) {
        let Some(key) = self.pre_established.as_ref().map(|session| session.key) else { return };
        self.make_way();
        let id = self.next_id();
        match self.has_room_for(invite).then(|| self.carry(id, Stage::Ringing, true)).flatten() {
            Some(leg) => {
                let sender = (self.new_sender().0, None);
                let answered = self.answers_at_once(invite);
                self.take_call(id, leg, invite, (Phase::Ringing { answer: None }, answered), sender);
                if !answered {
                    self.sip.sessions().progress(key, Reply::new(StatusCode::Ringing));
                }
            }
            None => self.sip.sessions().refuse(key, &Reply::new(StatusCode::BusyHere)),
        }
    }

    /// Takes a Connect or a Disconnect. Gives `false` for any other datagram.
    pub(super) fn on_call_control(&mut self, from: SocketAddr, bytes: &[u8]) -> bool {
        let session = self.pre_established.as_ref();
        let session = session.filter(|it| it.up.as_ref().is_some_and(|(_, media)| media.floor == Some(from)));
        let Some((ssrc, message)) = session.and_then(|it| Some((it.ssrc, CallControl::decode(bytes).ok()?))) else {
            return false;
        };
        // What the user has done comes first. The Acknowledgement goes ahead of whatever the message leads to.
        self.run();
        let place = self.outbox.len();
        let reason = match message {
            CallControl::Connect(connect) => self.on_connect(&connect),
            CallControl::Disconnect(call, cause) => {
                self.on_disconnect(&call, cause);
                Reason::ACCEPTED
            }
            CallControl::Acknowledgement(_) => return true,
        };
        let bytes = CallControl::Acknowledgement(reason).encode(ssrc);
        self.outbox.insert(place, Output::Datagram { channel: Channel::Floor, to: from, bytes });
        true
    }

    pub(super) fn give_up_on_connect(&mut self) {
        let now = self.sip.now();
        if let Some(id) = self.carried_call().filter(|call| call.give_up.is_some_and(|at| at <= now)).map(|it| it.id) {
            self.abandon(id, EndReason::Lost("no Connect came"));
        }
    }

    fn on_connect(&mut self, connect: &Connect) -> Reason {
        let Some(session) = &mut self.pre_established else { return Reason::NOT_ACCEPTED };
        let has_floor_control = !matches!(connect.streams, Some([_, 0]));
        let (is_ours, is_last) = (connect.inviting.is_none(), session.last_call == connect.identity.uri);
        let awaited = if is_ours { Stage::Referred } else { Stage::Answered };
        match &mut session.call {
            Some(call) if call.stage == Stage::Connected && is_last => return Reason::ACCEPTED,
            Some(call) if call.stage == awaited => {
                (call.stage, call.give_up) = (Stage::Connected, None);
                let (id, leg) = (call.id, call.leg);
                session.last_call.clone_from(&connect.identity.uri);
                let description = self.session_description(has_floor_control);
                self.sip.sessions().set_remote_sdp(leg, description.clone());
                let Some(answer) = stand_in("SIP/2.0 200 OK", connect, description) else {
                    return Reason::NOT_ACCEPTED;
                };
                self.on_answer(id, &answer);
                return Reason::ACCEPTED;
            }
            _ if is_ours => return Reason::NOT_ACCEPTED,
            _ => self.make_way(),
        }
        let start = format!("INVITE {} SIP/2.0", self.settings.identity);
        let invite = stand_in(&start, connect, self.session_description(has_floor_control));
        let Some(invite) = invite.filter(|invite| self.has_room_for(invite)) else { return Reason::BUSY };
        let id = self.next_id();
        let Some(leg) = self.carry(id, Stage::Connected, has_floor_control) else { return Reason::BUSY };
        if let Some(session) = &mut self.pre_established {
            session.last_call.clone_from(&connect.identity.uri);
        }
        let sender = (self.new_sender().0, None);
        self.take_call(id, leg, &invite, (Phase::Connecting, true), sender);
        self.come_up(id);
        Reason::ACCEPTED
    }

    fn on_disconnect(&mut self, call: &Identity, cause: Option<Cause>) {
        let Some(session) = &self.pre_established else { return };
        match (session.call.as_ref().map(|call| call.stage), session.last_call == call.uri) {
            (Some(Stage::Connected), true) => self.drop_carried_call(EndReason::Remote),
            (Some(Stage::Answered), false) => self.drop_carried_call(EndReason::Cancelled),
            (Some(Stage::Referred), false) => {
                let status = if cause == Some(Cause::BUSY) { 486 } else { 480 };
                let text = cause.map_or("the call was not connected", Cause::text).into();
                // It may have been forwarded, which a Disconnect cannot say.
                let unanswered = std::mem::take(&mut self.unanswered);
                self.drop_carried_call(EndReason::Refused(Refusal { status, warning: None, text }));
                self.unanswered = unanswered;
            }
            _ => {}
        }
    }

    /// The server has given the session to an incoming call. So it will refuse our REFER, or has ended our call unheard.
    fn make_way(&mut self) {
        match self.carried_call().map(|call| call.stage) {
            Some(Stage::Referred) => self.call_anew(),
            _ => self.drop_carried_call(EndReason::Remote),
        }
    }

    /// The SIP session for a call, if the pre-established one is free.
    fn carry(&mut self, id: Id, stage: Stage, has_floor_control: bool) -> Option<SessionKey> {
        let key = self.pre_established.as_ref().filter(|it| it.up.is_some() && it.call.is_none())?.key;
        let description = self.session_description(has_floor_control);
        let leg = self.sip.sessions().carry(key, description, Command::Open)?;
        let give_up = (stage == Stage::Referred).then(|| self.sip.now() + RINGING_TIME);
        self.pre_established.as_mut()?.call = Some(CarriedCall { id, leg, stage, give_up });
        Some(leg)
    }

    /// The server's, in which floor control is last as it is in our offer.
    fn session_description(&self, has_floor_control: bool) -> Vec<u8> {
        let whole = self.pre_established.as_ref().map_or(&[][..], |session| self.sip.remote_sdp(session.key));
        let floor = memchr::memmem::find(whole, b"m=application").filter(|_| !has_floor_control);
        whole[..floor.unwrap_or(whole.len())].into()
    }

    fn send_refer(&mut self, content: Content, label: Option<Token>) {
        let Some((session, (uri, _))) = self.pre_established.as_ref().and_then(|it| Some((it, it.up.as_ref()?))) else {
            return;
        };
        let Some(dialog) = self.sip.dialog(session.key) else { return };
        let mut headers = self.asserted().headers;
        headers.push(Name::Contact, &self.contact);
        headers.push(Name::TargetDialog, dialog.as_target());
        headers.push(Name::Supported, "norefersub");
        headers.push(Name::ReferSub, "false");
        headers.extend(&content.headers);
        let addressing = Addressing { from: self.settings.identity.as_str(), to: uri, route: &self.route };
        self.sip.send(Method::Refer, addressing, &Content { headers, ..content }, label);
    }
}

/// The SIP message that would have said the same as a Connect.
fn stand_in(start_line: &str, connect: &Connect, description: Vec<u8>) -> Option<Message> {
    let info = McpttInfo::new()
        .with_optional(Field::SessionType, connect.identity.session_type())
        .with_optional(Field::CallingUserId, connect.inviting.as_ref())
        .with_optional(Field::CalledPartyId, connect.invited.as_ref())
        .with_optional(Field::CallingGroupId, connect.group.as_ref());
    let mut content = Content::default().header(Name::Contact, ("<", connect.identity.uri.as_str(), ">"));
    if let Some(warning) = &connect.warning {
        content.headers.push(Name::Warning, format_args!("399 server \"{}\"", warning.replace('"', "'")));
    }
    let content = content.body(Body::new(sdp::MEDIA_TYPE, description)).body(info.to_body());
    Message::parse(content.write_after((start_line, "\r\n"))).ok()
}
