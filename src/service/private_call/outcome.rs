//! What becomes of a private call when an invited client answers, or a leg ends.

use super::ambient::Ambient;
use super::connected::Connected;
use super::floor::Parties;
use super::{CALLEE, CALLER, Call, CallKey, PrivateCalls, Related, State};
use crate::body::{Field, McpttInfo};
use crate::media::{Offer, OfferError, Proposal};
use crate::service::base::{Bodies, Context, Rejection, Warning};
use crate::service::call::{Priority, warnings_of};
use crate::service::forwarding::Situation;
use crate::sip::dialog::{End, Outcome, SessionKey};
use crate::sip::{Checked, Content, StatusCode};

impl PrivateCalls {
    /// The first usable answer wins.
    pub(super) fn on_answered(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: CallKey,
        leg: SessionKey,
        response: &Checked,
    ) {
        let listened_to = self.calls[key].ambient().map(|ambient| ambient.place);
        let Call { state, parties, is_from_partner, log, anchored, .. } = &mut self.calls[key];
        let (State::Inviting(inviting), Some(callee)) =
            (&mut *state, self.legs.get(leg).and_then(|leg| leg.party.user_id().cloned()))
        else {
            return;
        };
        let offer = cx.remote_sdp(inviting.caller).to_vec();
        let agreed = Offer::read(cx.media(), &offer)
            .and_then(|offer| Ok((offer.pass_back(cx.media(), cx.remote_sdp(leg))?, offer.has_floor_control())));
        let is_unusable = listened_to.is_some() && !Proposal::read(cx.media(), cx.remote_sdp(leg)).has_floor_control();
        let unusable = || OfferError::NotAcceptable("the callee refused floor control in ambient listening".into());
        let (mut answer, floor_control) = match if is_unusable { Err(unusable()) } else { agreed } {
            Ok(agreed) => agreed,
            Err(rejection) => {
                inviting.declined.get_or_insert(rejection.into());
                cx.sessions().end(leg, Content::default());
                return self.on_leg_ended(cx, related, leg, None);
            }
        };
        if let Some((anchored, proposal)) = anchored.as_mut().zip(inviting.proposal.as_ref()) {
            anchored.set_recorded([&parties[CALLER], &callee].iter().any(|user| cx.settings().records(user.as_str())));
            let parties = Parties { legs: &self.legs, aliases: related.aliases };
            answer = anchored.agree(cx, parties, ([inviting.caller, leg], CALLER), proposal, &answer);
        }
        let mut content = warnings_of(response).body(answer);
        if listened_to.is_some() {
            content = Ambient::mark_answer(content);
        } else if inviting.attempt.is_none() {
            content.bodies.push(McpttInfo::new().with(Field::CalledPartyId, &callee).to_body());
        }
        let (caller, escalation) = (inviting.caller, inviting.escalation.take());
        let alerted = escalation.as_ref().is_some_and(|escalation| escalation.indications.is_set(Field::Alert));
        let priority = escalation.as_ref().map_or(Priority::Normal, |escalation| escalation.priority);
        self.legs.on_answered(cx, leg, response);
        self.legs.accept(cx, caller, content, escalation.and_then(|escalation| escalation.correction));
        for loser in inviting.invited.iter().filter(|invited| **invited != leg) {
            self.legs.release(cx, *loser, Some(&McpttInfo::new().with(Field::ReleaseReason, "not selected for call")));
        }
        let service = &cx.settings().service;
        let limit = if floor_control {
            service.max_duration_with_floor_control
        } else {
            service.max_duration_without_floor_control
        };
        let ends = limit.filter(|_| !*is_from_partner).map(|limit| cx.now() + limit);
        *state = State::Connected(Connected {
            legs: [caller, leg],
            priority,
            alerted,
            relaying: None,
            ends,
            awaits_saving: false,
        });
        log.join(cx, caller, parties[0].as_str());
        log.join(cx, leg, callee.as_str());
        if let Some(anchored) = anchored {
            anchored.record(cx, log, [caller, leg]);
        }
        if listened_to != Some(CALLEE) {
            self.load.add(callee.clone());
        }
        parties.push(callee);
    }

    /// `end` is absent if we have ended the leg ourselves.
    pub(super) fn on_leg_ended(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        leg: SessionKey,
        end: Option<End>,
    ) {
        let Some((key, user)) = self.legs.get(leg).map(|leg| (leg.call, leg.party.clone())) else { return };
        if let Some(End::Lost(why)) = end {
            tracing::info!(user = user.id(), "ended a private call: {why}");
        }
        self.legs.forget(leg);
        let is_ambient = self.calls[key].ambient().is_some();
        let inviting = match &mut self.calls[key].state {
            State::Inviting(inviting) if inviting.caller != leg => inviting,
            // Why a partner ends the call is for the other party to know.
            _ => {
                let bye =
                    if let Some(End::HungUp(bye)) = &end { bye.as_ref().filter(|_| user.is_remote()) } else { None };
                let info = bye.and_then(|bye| Some(Bodies::read(cx, bye).ok()?.info)).unwrap_or_default();
                return self.end(cx, key, info.text(Field::ReleaseReason));
            }
        };
        inviting.invited.retain(|invited| *invited != leg);
        let outcome = if let Some(End::Refused(outcome)) = &end { Some(outcome) } else { None };
        let refusal = outcome.map(|outcome| match outcome.response() {
            None if user.is_remote() => Rejection::silent_partner(&user),
            _ => Rejection::relayed(outcome, &user),
        });
        let response = outcome.and_then(Outcome::response);
        let is_forwarded = response.is_some_and(|it| Warning::CallForwarded.is_in(it) || Warning::Migrated.is_in(it));
        if let Some(refusal) =
            refusal.clone().filter(|_| is_forwarded && user.is_remote() && inviting.attempt.is_some())
        {
            return self.await_request(cx, key, refusal);
        }
        if outcome.is_some_and(|outcome| !matches!(outcome.code(), 408 | 503)) && inviting.declined.is_none() {
            inviting.declined.clone_from(&refusal);
        }
        // A forwarding that is under way has the last word.
        if !inviting.invited.is_empty() || inviting.wait.is_some() {
            return;
        }
        // A decline is passed on. Only a callee who could not be reached is forwarded.
        let is_logged_off = user.user_id().is_some_and(|id| cx.clients().of_user(id).is_empty());
        let situation = if is_logged_off { Situation::LoggedOff } else { Situation::Silent };
        let unavailable = |reason: String| Rejection::new(StatusCode::TemporarilyUnavailable, reason);
        match (inviting.attempt.is_some(), inviting.declined.take()) {
            (false, _) if !is_ambient => self.fail(cx, key, unavailable("nobody took the first-to-answer call".into())),
            (_, Some(declined)) => self.fail(cx, key, declined),
            (_, None) => match inviting.attempt.as_ref().and_then(|it| related.forwarding.decide(cx, it, situation)) {
                Some(instruction) => self.forward(cx, related, key, instruction),
                None => self.fail(
                    cx,
                    key,
                    refusal.unwrap_or_else(|| unavailable(format!("{user} left while the call rang"))),
                ),
            },
        }
    }
}
