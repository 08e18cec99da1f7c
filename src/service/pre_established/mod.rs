//! Pre-established sessions (TS 24.379 §8; TS 24.380 §9.3). A client agrees on media once. It then calls by REFER,
//! and is told of calls by packets on its floor control port.
//!
//! A call takes the leg on such a session for an ordinary one. This procedure stands between the two: `refer` makes
//! the INVITE that a REFER stands for, `calls` turns what a call does with the leg into packets and requests, and
//! `datagrams` and `changes` turn what the client does into events of the leg. This file begins and ends sessions.

mod calls;
mod changes;
mod datagrams;
mod refer;
mod state;

pub(super) use refer::Referred;

use super::base::{ClientKey, Context, Rejection, Request, Sender, Warning, contact_at};
use super::call::Legs;
use crate::media::floor::Rank;
use crate::media::pre_established::{SessionMedia, Stream};
use crate::media::{Media, PORTS_PER_BLOCK};
use crate::sip::dialog::{End, SessionEvent, SessionKey};
use crate::sip::flow::Flow;
use crate::sip::{Content, Name, Uri, sdp};
use crate::support::{Map, Timers, Token};
use state::{Session, Stage, State};
use std::collections::BTreeMap;
use std::time::Instant;

const MAX_PER_CLIENT: usize = 4;

#[derive(Debug, Default)]
pub(super) struct PreEstablished {
    sessions: BTreeMap<SessionKey, Session>,
    by_identity: Map<Token, SessionKey>,
    by_port: Map<u16, SessionKey>,
    /// T55 and T56
    timers: Timers<SessionKey>,
}

impl PreEstablished {
    pub fn len(&self) -> usize {
        self.sessions.len()
    }

    pub fn owns(&self, session: SessionKey) -> bool {
        self.sessions.contains_key(&session)
    }

    pub fn has_port(&self, port: u16) -> bool {
        self.by_port.contains_key(&port)
    }

    /// Whether a Request-URI is the PSI for these sessions.
    pub fn is_at(cx: &Context<'_>, uri: &Uri<'_>) -> bool {
        cx.settings().pre_established.psi.as_ref().is_some_and(|psi| psi.as_str() == uri.identity())
    }

    /// §8.2.2: an INVITE that names no call.
    pub fn open(&mut self, cx: &mut Context<'_>, request: &Request<'_>, sender: &Sender) -> Result<(), Rejection> {
        let settings = cx.settings();
        let Some(psi) = settings.pre_established.psi.as_ref().filter(|_| settings.pre_established.is_allowed) else {
            let warning = Warning::NotAllowedDueTo("pre-established session not supported");
            return Err(Rejection::forbidden(warning, "service.pre_established_sessions is off"));
        };
        request.require_feature_tags()?;
        let offer = request.bodies.offer(cx)?;
        SessionMedia::check(&offer)?;
        if cx.carriers().of_client(sender.client).len() >= MAX_PER_CLIENT {
            return Err(Rejection::overloaded(format!("the client has {MAX_PER_CLIENT} pre-established sessions")));
        }
        // No call can take the ports of a session, so some are kept for calls.
        if self.len() >= cx.media().ports.len() / PORTS_PER_BLOCK * 3 / 4 {
            return Err(Rejection::no_media_ports("pre-established sessions have three quarters of media.ports"));
        }
        Legs::<()>::check_capacity(cx, false)?;
        let (port, identity, token) = (cx.take_port(Rank::Normal)?, cx.token(), cx.token());
        let media = SessionMedia::new(cx.media(), (port, token), &offer, settings.records(sender.user.id.as_str()))
            .inspect_err(|_| cx.floors_mut().give_back_port(port))?;

        // A Contact of the operator's choice is one that requests can be routed to.
        let has_contact = settings.contact != settings.psi[0].as_str();
        let base = if has_contact { settings.contact.as_str() } else { psi.as_str() };
        let description = request.bodies.parts.get(sdp::MEDIA_TYPE).unwrap_or_default();
        let key = cx.sessions().open(request.incoming, description, &contact_at(base, identity));
        let answer = Content::default().header(Name::PAssertedIdentity, ("<", psi.as_str(), ">"));
        cx.sessions().accept(key, answer.body(media.answer.clone()));
        // The client may have restarted, and then ends those that it has forgotten with 481.
        for earlier in cx.carriers().of_client(sender.client).to_vec() {
            cx.sessions().refresh(earlier, false);
        }
        cx.carriers_mut().insert(key, sender.client, media);
        self.sessions.insert(key, Session::new(identity, format!("{base};gr={identity}")));
        self.by_identity.insert(identity, key);
        self.by_port.insert(port, key);
        self.locate(cx, key);
        tracing::debug!("{} has set up a pre-established session on port {port}", sender.user);
        Ok(())
    }

    /// What happens in the dialog of a session.
    pub fn on_session(&mut self, cx: &mut Context<'_>, key: SessionKey, event: SessionEvent) {
        let Some(session) = self.sessions.get_mut(&key) else { return };
        let leg_at = |session: &Session, stage: fn(&Stage) -> bool| {
            session.leg().filter(|leg| stage(&leg.stage)).map(|leg| leg.key)
        };
        match event {
            SessionEvent::Ended(end) => return self.remove(cx, key, end),
            SessionEvent::Acknowledged | SessionEvent::Informed(_) => {
                session.is_confirmed |= matches!(event, SessionEvent::Acknowledged);
                if let Some(leg) = leg_at(session, |stage| matches!(stage, Stage::Connected)) {
                    cx.sessions().report(leg, event);
                }
            }
            SessionEvent::Progress(_) => {
                if let Some(leg) = leg_at(session, |stage| matches!(stage, Stage::Ringing(_))) {
                    cx.sessions().report(leg, event);
                }
            }
            SessionEvent::ChangeRequested(request) => {
                if let Err(rejection) = self.on_change_requested(cx, key, &request) {
                    Self::refuse_change(cx, key, rejection);
                }
            }
            SessionEvent::ChangeEnded(outcome) => self.on_change_ended(cx, key, outcome),
            SessionEvent::MediaMoved => self.locate(cx, key),
            SessionEvent::Answered(_) => {}
        }
        self.settle(cx, key);
    }

    /// A client has registered by another flow, and its sessions go with it.
    pub fn move_to(&mut self, cx: &mut Context<'_>, client: ClientKey, flow: Flow) {
        for key in cx.carriers().of_client(client).to_vec() {
            cx.sessions().move_to(key, flow);
            self.locate(cx, key);
            self.settle(cx, key);
        }
    }

    pub fn on_logged_off(&mut self, cx: &mut Context<'_>, client: ClientKey) {
        for key in cx.carriers().of_client(client).to_vec() {
            self.end(cx, key);
        }
    }

    pub fn end_all(&mut self, cx: &mut Context<'_>) {
        for key in Vec::from_iter(self.sessions.keys().copied()) {
            self.end(cx, key);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn end(&mut self, cx: &mut Context<'_>, key: SessionKey) {
        cx.sessions().end(key, Content::default());
        self.remove(cx, key, End::HungUp(None));
    }

    /// §8.4: the end of a session takes its client out of any call on it.
    fn remove(&mut self, cx: &mut Context<'_>, key: SessionKey, end: End) {
        let Some(mut session) = self.sessions.remove(&key) else { return };
        if let State::Carrying(leg) = session.state {
            leg.fail(cx, end);
        }
        self.timers.set(key, &mut session.alarm, None);
        self.by_identity.remove(&session.identity);
        if let Some(port) = cx.carriers_mut().remove(key).map(|carrier| carrier.media.port) {
            self.by_port.remove(&port);
            cx.floors_mut().give_back_port(port);
        }
    }

    /// Takes the client's addresses from its latest description.
    fn locate(&mut self, cx: &mut Context<'_>, key: SessionKey) {
        let client = cx.carriers().get(key).and_then(|carrier| cx.clients().get(carrier.client));
        let flow_ip = client.and_then(|client| client.binding.own_flow()).map(|flow| flow.remote.ip());
        let (settings, description) = (cx.media(), cx.remote_sdp(key).to_vec());
        let Some(media) = cx.carriers_mut().get_mut(key).map(|carrier| &mut carrier.media) else { return };
        let (has_moved, port) = (media.locate(settings, &description, flow_ip), media.port);
        if let Some(ip) = media.nat() {
            cx.floors_mut().order(Media::Expect { port, ip });
        }
        if has_moved {
            self.on_moved(cx, key);
        }
    }

    /// The call must learn where the client now is, as soon as the client is in it.
    fn on_moved(&mut self, cx: &mut Context<'_>, key: SessionKey) {
        match self.sessions.get_mut(&key).and_then(Session::leg_mut) {
            Some(leg) if matches!(leg.stage, Stage::Connected) => {
                cx.sessions().report(leg.key, SessionEvent::MediaMoved)
            }
            Some(leg) => leg.has_moved = true,
            None => {}
        }
    }

    /// Sets the timer of a session, and lets calls know whether it is free. It follows each event.
    fn settle(&mut self, cx: &mut Context<'_>, key: SessionKey) {
        let Some((session, carrier)) = self.sessions.get_mut(&key).zip(cx.carriers_mut().get_mut(key)) else { return };
        carrier.is_idle = matches!(session.state, State::Idle)
            && session.is_confirmed
            && !session.is_silent
            && session.change.is_none()
            && carrier.media.address(Stream::Control).is_some();
        let due = session.repetition().map(|repetition| repetition.due);
        self.timers.set(key, &mut session.alarm, due);
    }
}
