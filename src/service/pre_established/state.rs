//! The state of one pre-established session (TS 24.380 §9.3.2).

use crate::body::McpttInfo;
use crate::media::Media;
use crate::media::call_control::{CallControl, Connect, Identity};
use crate::media::pre_established::{SessionMedia, Stream};
use crate::service::base::Context;
use crate::sip::dialog::{End, Outcome, SessionEvent, SessionKey};
use crate::sip::transaction::Failure;
use crate::sip::{Checked, Content};
use crate::support::{Alarm, Token};
use bytes::Bytes;
use std::time::{Duration, Instant};

#[derive(Debug)]
pub(super) struct Session {
    pub identity: Token,
    /// What a REFER is sent to.
    pub uri: String,
    /// Whether our 200 has been acknowledged.
    pub is_confirmed: bool,
    /// Whether nothing has come from the client since a Connect that it never acknowledged.
    pub is_silent: bool,
    pub state: State,
    /// Our re-INVITE that is in progress, and the one that is to follow it.
    pub change: Option<Change>,
    pub next_change: Option<(Change, Content)>,
    /// What the client's re-INVITE would make of the media, and of its description in the call, until that is answered.
    pub offered: Option<Box<(SessionMedia, Vec<u8>)>>,
    pub alarm: Alarm,
}

#[derive(Debug)]
pub(super) enum State {
    /// "G: Pre-established session not in use"
    Idle,
    /// "G: Pre-established session in use"
    Carrying(Box<Leg>),
    /// "G: Call releasing"
    Disconnecting(Repetition),
}

/// The client's part in a call.
#[derive(Debug)]
pub(super) struct Leg {
    pub key: SessionKey,
    pub is_caller: bool,
    pub stage: Stage,
    pub identity: Identity,
    /// The call's speech port, once it has one.
    pub port: Option<u16>,
    /// Whether the client's addresses have changed since the call was told of them.
    pub has_moved: bool,
}

#[derive(Debug)]
pub(super) enum Stage {
    /// Its REFER is accepted, with these indications of priority, and the call has yet to answer.
    Calling(Connect, McpttInfo),
    /// It has been sent a re-INVITE, which its user is to answer.
    Ringing(Connect),
    /// With its answer to that re-INVITE, if there was one.
    Connecting(Repetition, Option<Checked>),
    Connected,
}

/// Whom the outcome of a re-INVITE is for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Change {
    Nobody,
    /// The leg that has asked for it, or that it invites to a call.
    Leg(SessionKey),
    /// An invitation that has been cancelled.
    Withdrawn(Identity),
}

/// A Connect or a Disconnect that awaits its Acknowledgement.
#[derive(Debug)]
pub(super) struct Repetition {
    packet: Bytes,
    interval: Duration,
    /// How many more times it may be sent.
    left: usize,
    pub due: Instant,
}

impl Session {
    pub fn new(identity: Token, uri: String) -> Self {
        let alarm = Alarm::default();
        Self {
            identity,
            uri,
            is_confirmed: false,
            is_silent: false,
            state: State::Idle,
            change: None,
            next_change: None,
            offered: None,
            alarm,
        }
    }

    pub fn leg(&self) -> Option<&Leg> {
        if let State::Carrying(leg) = &self.state { Some(leg) } else { None }
    }

    pub fn leg_mut(&mut self) -> Option<&mut Leg> {
        if let State::Carrying(leg) = &mut self.state { Some(leg) } else { None }
    }

    pub fn repetition(&mut self) -> Option<&mut Repetition> {
        match &mut self.state {
            State::Disconnecting(repetition) => Some(repetition),
            State::Carrying(leg) => {
                if let Stage::Connecting(it, _) = &mut leg.stage {
                    Some(it)
                } else {
                    None
                }
            }
            State::Idle => None,
        }
    }
}

impl Leg {
    /// Tells the call that the leg has ended. If it was invited and has not answered, it could not be reached.
    pub fn fail(&self, cx: &mut Context<'_>, end: End) {
        let end = match end {
            End::Refused(_) if self.is_invited() => end,
            _ if self.is_invited() => End::Refused(Outcome::Failed(Failure::Timeout)),
            End::Refused(_) => End::HungUp(None),
            _ => end,
        };
        cx.sessions().report(self.key, SessionEvent::Ended(end));
    }

    /// The same for a client that has said no, in a way that counts as this status.
    pub fn decline(&self, cx: &mut Context<'_>, status: u16) {
        self.fail(cx, End::Refused(Outcome::Response(Checked::stand_in(status))));
    }

    fn is_invited(&self) -> bool {
        !self.is_caller && !matches!(self.stage, Stage::Connected)
    }
}

impl Repetition {
    /// Sends a message for the first time.
    pub fn start(cx: &mut Context<'_>, session: SessionKey, message: &CallControl) -> Self {
        let settings = &cx.settings().pre_established;
        let (interval, left) =
            if matches!(message, CallControl::Connect(_)) { settings.connect } else { settings.disconnect };
        let packet = message.encode(cx.carriers().get(session).map_or(0, |carrier| carrier.media.ssrc));
        let mut repetition = Self { packet, interval, left, due: cx.now() };
        repetition.repeat(cx, session);
        repetition
    }

    /// Gives `false` if it has been sent as often as it may be.
    pub fn repeat(&mut self, cx: &mut Context<'_>, session: SessionKey) -> bool {
        let Some(left) = self.left.checked_sub(1) else { return false };
        (self.left, self.due) = (left, cx.now() + self.interval);
        self.send(cx, session);
        true
    }

    pub fn send(&self, cx: &mut Context<'_>, session: SessionKey) {
        let media = cx.carriers().get(session).map(|carrier| &carrier.media);
        if let Some((port, to)) = media.and_then(|media| Some((media.port, media.address(Stream::Control)?))) {
            cx.floors_mut().order(Media::Floor { port, to, bytes: self.packet.clone() });
        }
    }
}
