//! A private call that is up: a change on one leg is carried to the other.

use super::CallKey;
use super::emergency::{self, Escalation};
use super::floor::{Anchored, Parties};
use crate::body::identity::McpttId;
use crate::body::{Field, McpttInfo};
use crate::media::{Offer, Proposal};
use crate::service::actor::{Actor, Speaker};
use crate::service::aliases::Aliases;
use crate::service::audit::Subject;
use crate::service::base::{Bodies, Context, Rejection};
use crate::service::call::{CallLog, Claim, Legs, Priority, coordinates, location};
use crate::sip::dialog::{Outcome, SessionKey};
use crate::sip::{Checked, Content, Name, StatusCode, sdp};
use std::time::Instant;

#[derive(Debug)]
pub(super) struct Connected {
    pub legs: [SessionKey; 2],
    pub priority: Priority,
    /// Whether the emergency came with an alert.
    pub alerted: bool,
    pub relaying: Option<Box<Relaying>>,
    /// When it has lasted as long as it may.
    pub ends: Option<Instant>,
    /// Whether its timer has been set to write it to the store.
    pub awaits_saving: bool,
}

/// A re-INVITE of ours that is in progress.
#[derive(Debug, Default)]
pub(super) struct Relaying {
    /// The leg that waits for the answer, and its offer if it made one.
    requester: Option<(SessionKey, Option<Vec<u8>>)>,
    escalation: Option<Escalation>,
    /// What the offer proposes, in a call with floor control.
    proposal: Option<Proposal>,
}

impl Connected {
    pub fn other(&self, leg: SessionKey) -> SessionKey {
        self.legs[usize::from(self.legs[0] == leg)]
    }

    pub fn on_change_requested(
        &mut self,
        cx: &mut Context<'_>,
        legs: &mut Legs<CallKey>,
        (log, anchored): (&mut CallLog, Option<&mut Anchored>),
        from: SessionKey,
        request: &Checked,
    ) -> Result<(), Rejection> {
        let bodies = Bodies::read(cx, request)?;
        log.locate(cx, legs.get(from).map_or("", |leg| leg.party.id()), &bodies);
        let escalation = self.escalation(cx, legs, from, request, &bodies.info)?;
        let ambient = anchored.as_ref().and_then(|anchored| anchored.ambient.clone());
        if ambient.is_some() && escalation.is_some() {
            return Err(Rejection::new(StatusCode::Forbidden, "ambient listening has no priority to change"));
        }
        let offer = bodies.parts.get(sdp::MEDIA_TYPE);
        let new_offer = offer.filter(|offer| !sdp::same(offer, cx.remote_sdp(from)));
        if escalation.is_none() && new_offer.is_none() {
            legs.accept(cx, from, Content::default(), None);
            return Ok(());
        }
        if self.relaying.is_some() {
            return Err(Rejection::new(StatusCode::RequestPending, "a change by the other party is in progress"));
        }
        let (to, mut content) = (self.other(from), Content::default());
        let escalates = escalation.as_ref().is_some_and(|escalation| escalation.priority > self.priority);
        let proposal = offer.filter(|_| anchored.is_some()).map(|offer| Proposal::read(cx.media(), offer));
        let proposal = proposal.map(|proposal| proposal.located(coordinates(&bodies)).in_call(escalates));
        if let Some(offer) = new_offer {
            let offer = Offer::read(cx.media(), offer)?;
            if let Some(ambient) = &ambient {
                ambient.check_offer(self.index(from), &offer)?;
            }
            let passed_on = offer.pass_on(Some(cx.remote_sdp(to)));
            let redirected = anchored.map(|anchored| anchored.offer(cx, self.index(to), &offer, &passed_on));
            content.bodies.push(redirected.unwrap_or(passed_on));
        }
        if let (Some(escalation), Some((sender, recipient))) = (&escalation, legs.get(from).zip(legs.get(to))) {
            let called = cx.clients().abilities(&recipient.clients).needs_called_party.then(|| recipient.party.id());
            let info = escalation
                .indications
                .clone()
                .with(Field::SessionType, "private")
                .with_optional(Field::CalledPartyId, called);
            content.bodies.push(
                info.with(Field::RequestUri, recipient.party.id())
                    .with(Field::CallingUserId, sender.party.id())
                    .to_body(),
            );
            content.bodies.extend(location(&bodies));
        }
        let priority = escalation
            .as_ref()
            .map(|escalation| escalation.priority)
            .or(Some(self.priority).filter(|now| *now != Priority::Normal));
        if let Some(priority) = priority {
            content.headers.push(Name::ResourcePriority, priority.header(cx.settings()));
        }
        cx.sessions().modify(to, content);
        self.relaying =
            Some(Box::new(Relaying { requester: Some((from, offer.map(Vec::from))), escalation, proposal }));
        Ok(())
    }

    pub fn on_change_ended(
        &mut self,
        cx: &mut Context<'_>,
        legs: &mut Legs<CallKey>,
        aliases: &Aliases,
        (log, mut anchored): (&mut CallLog, Option<&mut Anchored>),
        by: SessionKey,
        outcome: &Outcome,
    ) {
        let Some(Relaying { requester: Some((requester, offer)), escalation, proposal }) =
            self.relaying.take().map(|relaying| *relaying)
        else {
            return;
        };
        let answer = match (outcome.code(), offer) {
            (300.., _) => Err(Rejection::relayed(outcome, "the other party")),
            (_, Some(offer)) => Offer::read(cx.media(), &offer)
                .and_then(|offer| offer.pass_back(cx.media(), cx.remote_sdp(by)))
                .map(Some)
                .map_err(Rejection::from),
            (_, None) => Ok(None),
        };
        match answer {
            Ok(mut answer) => {
                if let Some(escalation) = &escalation {
                    let user = legs.get(requester).and_then(|leg| leg.party.user_id());
                    let is_news = std::mem::replace(&mut self.priority, escalation.priority) != escalation.priority;
                    if let Some(anchored) = anchored.as_mut().filter(|_| is_news) {
                        anchored.escalate(cx, user.filter(|_| self.priority == Priority::Emergency).cloned());
                    }
                    log.set_priority(cx, self.priority);
                    let alerted = escalation.indications.flag(Field::Alert).unwrap_or(self.alerted);
                    if std::mem::replace(&mut self.alerted, alerted) != alerted
                        && let Some(user) = user
                    {
                        audit_alert(cx, user, alerted);
                    }
                }
                match (anchored.as_deref_mut(), proposal.zip(answer.as_mut())) {
                    (Some(anchored), Some((proposal, answer))) => {
                        let exchange = (self.legs, self.index(requester));
                        *answer = anchored.agree(cx, Parties { legs, aliases }, exchange, &proposal, answer);
                    }
                    (Some(anchored), None) => anchored.join_answerer(cx, legs, by),
                    (None, _) => {}
                }
                let content = Content { bodies: answer.into_iter().collect(), ..Content::default() };
                legs.accept(cx, requester, content, escalation.and_then(|escalation| escalation.correction));
                if let Some(anchored) = anchored {
                    anchored.record(cx, log, self.legs);
                }
            }
            Err(rejection) => legs.refuse_change(cx, requester, rejection),
        }
    }

    /// One party has moved its media without asking, so the other is offered the new description.
    pub fn on_media_moved(&mut self, cx: &mut Context<'_>, leg: SessionKey) {
        let (moved, other) = (cx.remote_sdp(leg).to_vec(), self.other(leg));
        if let (Ok(offer), None) = (Offer::read(cx.media(), &moved), &self.relaying) {
            let offer = offer.pass_on(Some(cx.remote_sdp(other)));
            cx.sessions().modify(other, Content::default().body(offer));
            self.relaying = Some(Box::default());
        }
    }

    fn index(&self, leg: SessionKey) -> usize {
        usize::from(self.legs[1] == leg)
    }

    fn escalation(
        &self,
        cx: &Context<'_>,
        legs: &Legs<CallKey>,
        from: SessionKey,
        request: &Checked,
        info: &McpttInfo,
    ) -> Result<Option<Escalation>, Rejection> {
        let [Some(user), Some(other)] = [from, self.other(from)].map(|leg| legs.get(leg)?.party.user_id()) else {
            return Ok(None);
        };
        let sender = match legs.sender(cx, from) {
            Some(sender) => Actor::of_sender(sender, None),
            None if legs.get(from).is_some_and(|leg| leg.party.is_remote()) => {
                let mut actor = Actor::vouched_for(user.clone());
                actor.speaker.organisation = Speaker::read(info).and_then(|speaker| speaker.organisation);
                actor
            }
            None => return Ok(None),
        };
        match (Claim::read(info)?, self.priority) {
            // A client in an emergency call repeats the indication with each refresh.
            (Claim::Emergency { alert }, Priority::Emergency) if !alert || self.alerted => Ok(None),
            (Claim::Emergency { alert }, _) => emergency::escalate(&sender, &[other], alert).map(Some),
            (Claim::Alert, priority) if !self.alerted => Ok(Some(emergency::alert(&sender, priority))),
            (Claim::CancelEmergency { alert }, Priority::Emergency) => {
                emergency::cancel(cx.settings(), &sender, request, alert && self.alerted).map(Some)
            }
            _ => Ok(None),
        }
    }
}

/// Audits an alert that came with a private call. Its location report is in the record of the call.
pub(super) fn audit_alert(cx: &mut Context<'_>, user: &McpttId, raised: bool) {
    let subject = match raised {
        true => Subject::Alert { group: None, user: user.clone(), location: None },
        false => Subject::AlertCancelled { group: None, user: user.clone(), by: user.clone() },
    };
    cx.audit_for([user.as_str()], subject);
}
