//! Changes during a call: re-INVITEs from participants, and telling everyone of a new priority
//! (TS 24.379 §10.1.1.4.7, §10.1.1.4.8, §6.3.3.1.6, §6.3.3.1.10, §6.3.3.1.11).

use super::admission::check_resource_priority;
use super::call::{Absence, Participant, Stage, Task};
use super::{Around, CallKey, GroupCalls, Timer};
use crate::body::{Field, McpttInfo};
use crate::dialog::SessionKey;
use crate::directory::GroupKind;
use crate::identity::McpttId;
use crate::service::actor::Actor;
use crate::service::base::{Bodies, Context, Member, Rejection};
use crate::service::call::media::Offer;
use crate::service::call::{Claim, Priority, Proposal};
use crate::service::emergency::{Announcement, Plea, Standing, urgent_notice};
use crate::sip::{Checked, Content, StatusCode, sdp};

impl GroupCalls {
    /// Participants get a re-INVITE. The other members get a MESSAGE, or to a chat call an invitation.
    pub fn on_announcement(&mut self, cx: &mut Context, around: &Around<'_>, announcement: Announcement) {
        let Announcement { group, standing, changes_priority, by, leg } = announcement;
        let Some(view) = around.groups().find(cx, &group) else { return };
        // A user's other clients know that they have raised it, but not that it is over.
        let raises =
            [Field::Emergency, Field::ImminentPeril, Field::Alert].into_iter().any(|field| standing.info.is_set(field));
        let raiser = by.as_ref().and_then(|by| by.user(cx)).filter(|_| raises);
        let mut others = around.groups().members(cx, &view);
        others.retain(|member| Some(member) != by.as_ref() && (raiser.is_none() || member.user(cx) != raiser));

        let call = self.by_group.get(&group).first().copied();
        if let Some(key) = call.filter(|_| !changes_priority && standing.priority > Priority::Normal) {
            // An alert may have come or gone, and latecomers must hear the truth.
            self.calls[key].standing = around.emergencies.standing(&group);
        }
        if let Some(key) = call.filter(|_| changes_priority) {
            // A partner passes the news on to whoever else is behind the requester's leg.
            let knows = |session: SessionKey, participant: &Participant| {
                Some(session) == leg && participant.member.as_ref().is_some_and(|member| member.client().is_some())
            };
            others = self.restate(cx, key, standing.clone(), knows, others);
            if standing.info.flag(Field::Emergency).is_some() {
                self.restart_duration(cx, key);
            }
            if self.calls[key].kind == GroupKind::Chat && standing.priority > Priority::Normal {
                for member in
                    others.extract_if(.., |member| self.legs_on(member, &group).is_empty()).collect::<Vec<_>>()
                {
                    self.calls[key].untold.insert(member.clone());
                    self.queue(key, member);
                }
            }
        }
        self.by_group.get(&group).iter().for_each(|key| self.review_floor(cx, around, *key));
        cx.announce(others, urgent_notice(standing.info.with(Field::CallingGroupId, &group), standing.location));
    }

    /// Gives a call a new standing, and re-INVITEs all in it who do not know. Gives those of
    /// `members` who need a notice: they are not in it, nor about to be invited.
    pub(super) fn restate(
        &mut self,
        cx: &mut Context,
        key: CallKey,
        standing: Standing,
        knows: impl Fn(SessionKey, &Participant) -> bool,
        mut members: Vec<Member>,
    ) -> Vec<Member> {
        let call = &mut self.calls[key];
        call.log.set_priority(cx, standing.priority);
        (call.standing, call.revision) = (standing, call.revision.wrapping_add(1));
        let mut uninformed = Vec::new();
        for (leg, participant) in &mut call.participants {
            if knows(*leg, participant) {
                participant.revision = call.revision;
            } else if participant.is_connected() {
                uninformed.push(*leg);
            }
        }
        uninformed.into_iter().for_each(|leg| self.schedule(key, Task::Update(leg)));
        self.prioritise(key);
        let call = &self.calls[key];
        let is_ringing =
            |leg: &SessionKey| self.participant(*leg).is_some_and(|it| matches!(it.stage, Stage::Ringing(_)));
        members.retain(|member| self.legs_on(member, &call.group.id).iter().all(is_ringing));
        let call = &mut self.calls[key];
        call.untold.extend(members.extract_if(.., |member| call.absent.get(member) == Some(Absence::Queued)));
        members
    }

    pub(super) fn send_update(&mut self, cx: &mut Context, key: CallKey, leg: SessionKey) {
        let call = &mut self.calls[key];
        let Some((participant, party)) = call.participants.get_mut(&leg).zip(self.legs.get(leg).map(|leg| &leg.party))
        else {
            return;
        };
        if std::mem::replace(&mut participant.revision, call.revision) != call.revision {
            let content = call.request(&cx.config, call.describe(&call.standing.info), party.id(), true);
            cx.sip.sessions().modify(leg, content);
        }
    }

    /// TNG3, which does not run in an emergency.
    pub(super) fn restart_duration(&mut self, cx: &Context, key: CallKey) {
        let call = &mut self.calls[key];
        let limit = call.group.config.max_duration.filter(|_| call.standing.priority != Priority::Emergency);
        self.timers.set((key, Timer::Duration), &mut call.duration, limit.map(|limit| cx.now() + limit));
    }

    pub(super) fn on_change_requested(
        &mut self,
        cx: &mut Context,
        around: &mut Around<'_>,
        key: CallKey,
        leg: SessionKey,
        request: &Checked,
    ) -> Result<(), Rejection> {
        let bodies = Bodies::read(cx, request)?;
        self.calls[key].log.locate(cx, self.legs.get(leg).map_or("", |leg| leg.party.id()), &bodies);
        let answer = self.renegotiate(cx, key, leg, &bodies)?;
        if self.calls[key].upstream.as_ref().is_some_and(|upstream| upstream.leg == leg) {
            let answer = self.agree(cx, around, key, leg, answer);
            self.legs.accept(cx, leg, answer, None);
            self.on_owner_change(cx, around, key, &bodies);
            return Ok(());
        }
        let call = &self.calls[key];
        if Claim::read(&bodies.info)? == Claim::None {
            check_resource_priority(cx, request, Claim::None, call.standing.priority)?;
            let answer = self.agree(cx, around, key, leg, answer);
            self.legs.accept(cx, leg, answer, None);
            return Ok(());
        }
        let actor = self.actor_on(cx, around, leg, &bodies.info)?;
        let plea = Plea::read(&actor, &call.group, call.standing.priority, &bodies)?;
        if call.group.owner.is_some() && plea.claim != Claim::None {
            return self.pass_change_up(cx, key, leg, &actor, plea, answer);
        }
        if let Claim::CancelEmergency { .. } = plea.claim {
            self.check_cancellation(cx, &call.group.id, actor.id())?;
        }
        let correction = around.emergencies.apply(cx, &call.group.id, &actor, Some(leg), plea);
        let answer = self.agree(cx, around, key, leg, answer);
        self.legs.accept(cx, leg, answer, correction);
        Ok(())
    }

    /// The 200 to a re-INVITE. It has SDP only if the offer is new.
    fn renegotiate(
        &mut self,
        cx: &mut Context,
        key: CallKey,
        leg: SessionKey,
        bodies: &Bodies<'_>,
    ) -> Result<Content, Rejection> {
        let call = &mut self.calls[key];
        let Some(participant) = call.participants.get_mut(&leg) else { return Ok(Content::default()) };
        let (offer, standing) = (bodies.parts.get(sdp::MEDIA_TYPE), cx.sip.sessions().remote_sdp(leg));
        let claimed = Claim::read(&bodies.info).map_or(Priority::Normal, Claim::priority);
        let escalates = claimed > std::mem::replace(&mut participant.claimed, claimed).min(call.standing.priority);
        let proposal = Proposal::read(&cx.config, offer.unwrap_or(standing));
        participant.proposal = Some(proposal.reported_in(bodies).in_call(escalates && offer.is_some()).into());
        let Some(offer) = offer.filter(|offer| !sdp::same(offer, standing)) else { return Ok(Content::default()) };
        let version = participant.sdp_version.wrapping_add(1);
        let answer = call.anchor.answer(&cx.config, &Offer::read(&cx.config, offer)?, version)?;
        participant.sdp_version = version;
        Ok(Content::default().body(answer))
    }

    /// Who speaks on a leg. On a partner's, that is whichever of its users it names.
    fn actor_on(
        &self,
        cx: &Context,
        around: &Around<'_>,
        leg: SessionKey,
        info: &McpttInfo,
    ) -> Result<Actor, Rejection> {
        if let Some(sender) = self.legs.sender(cx, leg) {
            return Ok(Actor::of_client(around.aliases, sender, info));
        }
        let partner = self.legs.get(leg).and_then(|leg| cx.config.directory.home_of(leg.party.id()));
        let partner =
            partner.ok_or_else(|| Rejection::new(StatusCode::Forbidden, "the leg's client has logged off"))?;
        let user: Option<&McpttId> = self.participant(leg).and_then(|participant| participant.user.as_ref());
        Actor::of_partner(partner, &info.clone().with_optional(Field::CallingUserId, user), false)
    }
}
