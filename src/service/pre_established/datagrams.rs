//! What comes to the ports of a session, and what happens when no Acknowledgement does (TS 24.380 §9.3.2).

use super::PreEstablished;
use super::state::{Session, Stage, State};
use crate::media::call_control::{CallControl, Reason};
use crate::media::floor::{Dropped, PacketError};
use crate::media::pre_established::Stream;
use crate::media::rtcp;
use crate::service::base::Context;
use crate::sip::Checked;
use crate::sip::dialog::{End, SessionEvent, SessionKey};
use std::net::SocketAddr;
use std::sync::LazyLock;

/// What an Acknowledgement with code 0 counts as. A call may have thousands.
static ANSWER: LazyLock<Checked> = LazyLock::new(|| Checked::stand_in(200));

impl PreEstablished {
    /// Takes a packet that has come to the block whose speech port is `port`. Speech in a call does not come here.
    pub fn on_datagram(&mut self, cx: &mut Context<'_>, port: u16, stream: Stream, from: SocketAddr, bytes: &[u8]) {
        let Some(&key) = self.by_port.get(&port) else { return };
        let Some(media) = cx.carriers_mut().get_mut(key).map(|carrier| &mut carrier.media) else { return };
        let (is_found, is_clients) = (media.latch(stream, from, bytes), media.address(stream) == Some(from));
        if is_found {
            self.on_moved(cx, key);
        }
        let Some(session) = self.sessions.get_mut(&key) else { return };
        session.is_silent &= !is_clients;
        if let Some(repetition) = session.repetition().filter(|_| is_found && stream == Stream::Control) {
            repetition.send(cx, key);
        }
        let (now, call) = (cx.now(), session.leg().and_then(|leg| leg.port));
        match (stream, call) {
            (Stream::Control, _) if !is_clients => cx.floors_mut().note_drop(now, port, from, Dropped::Stranger),
            (Stream::Control, _) => match (CallControl::decode(bytes), call) {
                (Ok(CallControl::Acknowledgement(reason)), _) => self.on_acknowledgement(cx, key, reason),
                (Ok(_), _) => cx.floors_mut().note_drop(now, port, from, Dropped::Misplaced),
                // A report keeps a NAT open, and an idle session has no floor.
                (Err(PacketError::Foreign), Some(call)) if !rtcp::is_empty_report(bytes) => {
                    cx.floors_mut().on_datagram(now, call, from, bytes)
                }
                (Err(PacketError::Foreign), _) => {}
                (Err(fault), _) => cx.floors_mut().note_drop(now, port, from, Dropped::Malformed(fault)),
            },
            (Stream::Rtcp, Some(call)) => cx.floors_mut().on_rtcp(now, call, from, bytes),
            (Stream::Rtcp | Stream::Speech, _) => {}
        }
        self.settle(cx, key);
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        while let Some(key) = self.timers.pop_due(cx.now()) {
            let Some(session) = self.sessions.get_mut(&key) else { continue };
            if !session.repetition().is_some_and(|repetition| repetition.repeat(cx, key)) {
                session.is_silent = session.leg().is_some();
                match self.take_leg(cx, key) {
                    Some(leg) => leg.fail(cx, End::Lost("no Acknowledgement of Connect came")),
                    None => self.on_acknowledgement(cx, key, Reason::ACCEPTED),
                }
            }
            self.settle(cx, key);
        }
    }

    /// It names no message, so it is for the one that is outstanding.
    fn on_acknowledgement(&mut self, cx: &mut Context<'_>, key: SessionKey, reason: Reason) {
        let Some(Session { state, .. }) = self.sessions.get_mut(&key) else { return };
        let leg = match state {
            State::Carrying(leg) => leg,
            State::Disconnecting(_) | State::Idle => return *state = State::Idle,
        };
        let Stage::Connecting(_, answer) = &mut leg.stage else { return };
        if reason != Reason::ACCEPTED {
            leg.decline(cx, if reason == Reason::BUSY { 486 } else { 480 });
            if let Some(leg) = self.take_leg(cx, key) {
                self.disconnect(cx, key, leg.identity, reason.cause());
            }
            return;
        }
        let answer = answer.take();
        leg.stage = Stage::Connected;
        if !leg.is_caller {
            return cx.sessions().report(leg.key, SessionEvent::Answered(answer.unwrap_or_else(|| ANSWER.clone())));
        }
        if leg.has_moved {
            cx.sessions().report(leg.key, SessionEvent::MediaMoved);
        }
        cx.sessions().report(leg.key, SessionEvent::Acknowledged);
    }
}
