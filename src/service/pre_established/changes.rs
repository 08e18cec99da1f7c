//! Re-INVITEs and UPDATEs in a session, from either side (TS 24.379 §8.3, §6.3.2.2.6.3).
//!
//! The media in them are the session's affair. What else they say is about the call that it carries.

use super::PreEstablished;
use super::calls::send_connect;
use super::state::{Change, Session, Stage};
use crate::body::{McpttInfo, location};
use crate::media::Offer;
use crate::media::pre_established::{CallMedia, CallTerms};
use crate::service::base::{Bodies, Context, Rejection};
use crate::sip::dialog::{End, Outcome, SessionEvent, SessionKey};
use crate::sip::{Body, Checked, Content, StatusCode, sdp};

impl PreEstablished {
    pub(super) fn on_change_requested(
        &mut self,
        cx: &mut Context<'_>,
        key: SessionKey,
        request: &Checked,
    ) -> Result<(), Rejection> {
        let bodies = Bodies::read(cx, request)?;
        let Some((session, carrier)) = self.sessions.get_mut(&key).zip(cx.carriers().get(key)) else { return Ok(()) };
        let offer = bodies.parts.get(sdp::MEDIA_TYPE).map(|offer| Offer::read(cx.media(), offer)).transpose()?;
        let is_recorded = cx.clients().get(carrier.client).is_some_and(|it| cx.settings().records(it.user.id.as_str()));
        let mut offered = offer.map(|offer| carrier.media.renewed(cx.media(), &offer, is_recorded)).transpose()?;
        let Some(leg) = session.leg() else {
            if bodies.info.claims_priority() {
                return Err(Rejection::new(StatusCode::Forbidden, "the session carries no call to give a priority to"));
            }
            session.offered = offered.map(|media| Box::new((media, Vec::new())));
            self.accept_change(cx, key, Content::default());
            return Ok(());
        };
        if !matches!(leg.stage, Stage::Connected) {
            return Err(Rejection::new(StatusCode::RequestPending, "the call on the session is being connected"));
        }
        if offered.as_ref().is_some_and(|media| !media.is_like(&carrier.media)) {
            return Err(Rejection::new(StatusCode::NotAcceptableHere, "the offer changes the speech of a call"));
        }

        // The call sees the request with the description that the client has in the call.
        let (leg, mut content) = (leg.key, Content::default());
        let mut terms = CallTerms::read(cx.media(), cx.remote_sdp(leg))?;
        if let Some(media) = &mut offered {
            let asked = std::mem::replace(&mut media.terms, carrier.media.terms.clone());
            terms.floor = terms.floor.and(asked.floor);
            content.bodies.push(Body::new(sdp::MEDIA_TYPE, media.describe(&terms)));
        }
        let description = content.find(sdp::MEDIA_TYPE).unwrap_or_default().to_vec();
        for media_type in [McpttInfo::MEDIA_TYPE, location::MEDIA_TYPE] {
            content.bodies.extend(bodies.parts.get(media_type).map(|bytes| Body::new(media_type, bytes)));
        }
        let request = request.recast(request.method(), &session.uri, &content)?;
        session.offered = offered.map(|media| Box::new((media, description)));
        cx.sessions().report(leg, SessionEvent::ChangeRequested(request));
        Ok(())
    }

    /// The answer is the session's, whatever description the call has put in `content`.
    pub(super) fn accept_change(&mut self, cx: &mut Context<'_>, key: SessionKey, mut content: Content) {
        let Some(session) = self.sessions.get_mut(&key) else { return };
        let leg = session.leg().map(|leg| leg.key);
        content.bodies.retain(|body| body.media_type != sdp::MEDIA_TYPE);
        if let Some((offered, carrier)) = session.offered.take().zip(cx.carriers_mut().get_mut(key)) {
            let (media, description) = *offered;
            content.bodies.insert(0, media.answer.clone());
            carrier.media.adopt(media);
            if let Some(leg) = leg {
                cx.sessions().set_remote_sdp(leg, description);
            }
        }
        let awaits_ack = cx.sessions().accept(key, content);
        self.locate(cx, key);
        if let Some(leg) = leg.filter(|_| !awaits_ack) {
            cx.sessions().report(leg, SessionEvent::Acknowledged);
        }
    }

    pub(super) fn refuse_change(cx: &mut Context<'_>, key: SessionKey, rejection: Rejection) {
        let client = cx.carriers().get(key).and_then(|carrier| cx.clients().get(carrier.client));
        let user = client.map(|client| client.user.id.to_string()).unwrap_or_default();
        let call_id = cx.sessions().call_id(key).to_owned();
        let reply = rejection.report(cx, &call_id, &user);
        cx.sessions().refuse(key, &reply);
    }

    /// The call's re-INVITE. A new offer concerns the relay alone, so with nothing else the client is not troubled.
    pub(super) fn modify(&mut self, cx: &mut Context<'_>, key: SessionKey, leg: SessionKey, mut content: Content) {
        let fits = |offer| {
            CallMedia::read(cx.media(), offer)
                .zip(cx.carriers().get(key))
                .is_some_and(|(call, it)| it.media.fits(&call))
        };
        let is_acceptable = content.find(sdp::MEDIA_TYPE).is_none_or(fits);
        content.bodies.retain(|body| body.media_type != sdp::MEDIA_TYPE);
        if is_acceptable && !content.bodies.is_empty() {
            return self.send_change(cx, key, Change::Leg(leg), content);
        }
        let outcome = Outcome::Response(Checked::stand_in(if is_acceptable { 200 } else { 488 }));
        cx.sessions().report(leg, SessionEvent::ChangeEnded(outcome));
    }

    /// One at a time, so that it is known whom each outcome is for. The latest to wait takes the place of any other.
    pub(super) fn send_change(&mut self, cx: &mut Context<'_>, key: SessionKey, change: Change, content: Content) {
        match self.sessions.get_mut(&key) {
            Some(Session { change: Some(_), next_change, .. }) => *next_change = Some((change, content)),
            Some(session) => {
                session.change = Some(change);
                cx.sessions().modify(key, content);
            }
            None => {}
        }
    }

    pub(super) fn on_change_ended(&mut self, cx: &mut Context<'_>, key: SessionKey, outcome: Outcome) {
        self.locate(cx, key);
        let Some(session) = self.sessions.get_mut(&key) else { return };
        let (change, next) = (session.change.take(), session.next_change.take());
        match (change, session.leg_mut()) {
            (Some(Change::Leg(asker)), Some(leg)) if asker == leg.key => match (&mut leg.stage, outcome) {
                (Stage::Ringing(connect), Outcome::Response(answer)) if answer.code() < 300 => {
                    let connect = send_connect(cx, key, std::mem::take(connect));
                    leg.stage = Stage::Connecting(connect, Some(answer));
                }
                (Stage::Ringing(_), refusal) => {
                    leg.fail(cx, End::Refused(refusal));
                    self.take_leg(cx, key);
                }
                (_, outcome) => cx.sessions().report(asker, SessionEvent::ChangeEnded(outcome)),
            },
            // The user's answer has crossed our CANCEL.
            (Some(Change::Withdrawn(call)), None) if outcome.code() < 300 => self.disconnect(cx, key, call, None),
            _ => {}
        }
        if let Some((change, content)) = next {
            self.send_change(cx, key, change, content);
        }
    }
}
