//! Changes during a call: re-INVITEs from participants, and telling everyone of a new priority
//! (TS 24.379 §10.1.1.4.7, §10.1.1.4.8, §6.3.3.1.6, §6.3.3.1.10, §6.3.3.1.11).

use super::admission::check_resource_priority;
use super::call::{Absence, Participant, Stage, Task};
use super::{CallKey, GroupCalls, Related, Timer};
use crate::body::identity::McpttId;
use crate::body::{Field, McpttInfo};
use crate::directory::GroupKind;
use crate::media::{Offer, Proposal};
use crate::service::actor::Actor;
use crate::service::base::{Bodies, Context, Member, Rejection, Retry};
use crate::service::call::{Claim, Priority, coordinates};
use crate::service::emergency::{Announcement, AuthorisedClaim, PriorityState, urgent_notice};
use crate::sip::dialog::SessionKey;
use crate::sip::{Checked, Content, StatusCode, sdp};
use std::collections::BTreeSet;

impl GroupCalls {
    /// Participants get a re-INVITE. The other members get a MESSAGE, or to a chat call an invitation.
    pub fn on_announcement(&mut self, cx: &mut Context<'_>, related: &Related<'_>, announcement: Announcement) {
        let Announcement { group, state, changes_priority, by, leg } = announcement;
        let Some(view) = related.groups().find(cx, &group) else { return };
        // A user's other clients know that they have raised it, but not that it is over.
        let raises =
            [Field::Emergency, Field::ImminentPeril, Field::Alert].into_iter().any(|field| state.info.is_set(field));
        let raiser = by.as_ref().and_then(|by| by.user(cx)).filter(|_| raises);
        let mut others = related.groups().members(cx, &view);
        others.retain(|member| Some(member) != by.as_ref() && (raiser.is_none() || member.user(cx) != raiser));

        let call = self.by_group.get(&group).first().copied();
        if let Some(key) = call.filter(|_| !changes_priority && state.priority > Priority::Normal) {
            // An alert may have come or gone, and latecomers must hear the truth.
            self.calls[key].state = related.emergencies.state(&group);
        }
        if let Some(key) = call.filter(|_| changes_priority) {
            // A partner passes the news on to whoever else is behind the requester's leg.
            let knows = |session: SessionKey, participant: &Participant| {
                Some(session) == leg && participant.member.as_ref().is_some_and(|member| member.client().is_some())
            };
            let requester = by.iter().filter(|_| leg.is_some());
            let mut remote: BTreeSet<Member> =
                others.iter().chain(requester).filter(|it| it.client().is_none()).cloned().collect();
            others = self.restate(cx, key, state.clone(), knows, others);
            if state.info.flag(Field::Emergency).is_some() {
                self.restart_duration(cx, key);
            }
            if self.calls[key].kind == GroupKind::Chat && state.priority > Priority::Normal {
                for member in
                    others.extract_if(.., |member| self.legs_on(member, &group).is_empty()).collect::<Vec<_>>()
                {
                    self.calls[key].untold.insert(member.clone());
                    self.queue(key, member);
                }
            }
            // A partner keeps the state, so it must hear of this even if the call, or this server, fails first.
            for member in &others {
                remote.remove(member);
            }
            for member in remote {
                cx.hold_in_reserve(member, &group, &self.calls[key].notice());
            }
        }
        for key in self.by_group.get(&group).iter() {
            self.review_floor(cx, related, *key);
        }
        cx.announce(others, urgent_notice(state.info.with(Field::CallingGroupId, &group), state.location));
    }

    /// Gives a call a new priority state, and re-INVITEs all in it who do not know. Gives those of
    /// `members` who need a notice: they are not in it, nor about to be invited.
    pub(super) fn restate(
        &mut self,
        cx: &mut Context<'_>,
        key: CallKey,
        state: PriorityState,
        knows: impl Fn(SessionKey, &Participant) -> bool,
        mut members: Vec<Member>,
    ) -> Vec<Member> {
        let call = &mut self.calls[key];
        call.log.set_priority(cx, state.priority);
        (call.state, call.revision) = (state, call.revision.wrapping_add(1));
        let mut uninformed = Vec::new();
        for (leg, participant) in &mut call.participants {
            if knows(*leg, participant) {
                participant.revision = call.revision;
            } else if participant.is_connected() {
                uninformed.push(*leg);
            }
        }
        for leg in uninformed {
            self.schedule(key, Task::Update(leg));
        }
        self.prioritise(key);
        self.keep(cx, key, None);
        let call = &self.calls[key];
        let is_ringing =
            |leg: &SessionKey| self.participant(*leg).is_some_and(|it| matches!(it.stage, Stage::Ringing(_)));
        members.retain(|member| self.legs_on(member, &call.group.id).iter().all(is_ringing));
        let call = &mut self.calls[key];
        call.untold.extend(members.extract_if(.., |member| call.absent.get(member) == Some(Absence::Queued)));
        members
    }

    pub(super) fn send_update(&mut self, cx: &mut Context<'_>, key: CallKey, leg: SessionKey) {
        let call = &mut self.calls[key];
        let Some((participant, party)) = call.participants.get_mut(&leg).zip(self.legs.get(leg).map(|leg| &leg.party))
        else {
            return;
        };
        if std::mem::replace(&mut participant.revision, call.revision) != call.revision {
            let content = call.request(cx.settings(), call.describe(&call.state.info), party.id(), true);
            cx.sessions().modify(leg, content);
        }
    }

    /// An INVITE or re-INVITE of ours has had this status. Even a refusal shows that a partner has read it.
    pub(super) fn on_told(&self, cx: &mut Context<'_>, key: CallKey, leg: SessionKey, status: u16) {
        let call = &self.calls[key];
        let Some(Participant { member: Some(member), revision, .. }) = call.participants.get(&leg) else { return };
        if member.client().is_some() || Retry::is_called_for(status) {
            return;
        }
        if *revision == call.revision {
            cx.release_reserve(member, &call.group.id);
        } else if status >= 300 {
            // What it has read is out of date, and may have come after the notice that said so.
            cx.announce(vec![member.clone()], call.notice());
        }
    }

    /// TNG3, which does not run in an emergency.
    pub(super) fn restart_duration(&mut self, cx: &Context<'_>, key: CallKey) {
        let call = &mut self.calls[key];
        let limit = call.group.config.max_duration.filter(|_| call.state.priority != Priority::Emergency);
        self.timers.set((key, Timer::Duration), &mut call.duration, limit.map(|limit| cx.now() + limit));
    }

    pub(super) fn on_change_requested(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: CallKey,
        leg: SessionKey,
        request: &Checked,
    ) -> Result<(), Rejection> {
        let bodies = Bodies::read(cx, request)?;
        self.calls[key].log.locate(cx, self.legs.get(leg).map_or("", |leg| leg.party.id()), &bodies);
        let answer = self.renegotiate(cx, key, leg, &bodies)?;
        if self.calls[key].upstream.as_ref().is_some_and(|upstream| upstream.leg == leg) {
            let answer = self.agree(cx, related, key, leg, answer);
            self.legs.accept(cx, leg, answer, None);
            self.on_owner_change(cx, related, key, &bodies);
            return Ok(());
        }
        let call = &self.calls[key];
        if Claim::read(&bodies.info)? == Claim::None {
            check_resource_priority(cx, request, Claim::None, call.state.priority)?;
            let answer = self.agree(cx, related, key, leg, answer);
            self.legs.accept(cx, leg, answer, None);
            return Ok(());
        }
        let actor = self.actor_on(cx, related, leg, &bodies.info)?;
        let actor = related.emergencies.confine(cx, related.regroups, actor, &call.group.id, &bodies.info);
        let authorised = AuthorisedClaim::read(&actor, &call.group, call.state.priority, &bodies)?;
        if let Some(participant) = self.calls[key].participants.get_mut(&leg).filter(|it| it.is_interworking) {
            participant.radio = Some(actor.id().clone());
        }
        let call = &self.calls[key];
        if call.group.owner.is_some() && authorised.claim != Claim::None {
            return self.pass_change_up(cx, key, leg, &actor, authorised, answer);
        }
        if let Claim::CancelEmergency { .. } = authorised.claim {
            self.check_cancellation(cx, &call.group.id, actor.id())?;
        }
        let correction = related.emergencies.apply(cx, &call.group.id, &actor, Some(leg), authorised);
        let answer = self.agree(cx, related, key, leg, answer);
        self.legs.accept(cx, leg, answer, correction);
        Ok(())
    }

    /// The 200 to a re-INVITE. It has SDP only if the offer is new.
    fn renegotiate(
        &mut self,
        cx: &mut Context<'_>,
        key: CallKey,
        leg: SessionKey,
        bodies: &Bodies<'_>,
    ) -> Result<Content, Rejection> {
        let call = &mut self.calls[key];
        let Some(participant) = call.participants.get_mut(&leg) else { return Ok(Content::default()) };
        let (offer, state) = (bodies.parts.get(sdp::MEDIA_TYPE), cx.remote_sdp(leg));
        let claimed = Claim::read(&bodies.info).map_or(Priority::Normal, Claim::priority);
        let escalates = claimed > std::mem::replace(&mut participant.claimed, claimed).min(call.state.priority);
        let proposal = Proposal::read(cx.media(), offer.unwrap_or(state));
        participant.proposal = Some(proposal.located(coordinates(bodies)).in_call(escalates && offer.is_some()).into());
        let Some(offer) = offer.filter(|offer| !sdp::same(offer, state)) else { return Ok(Content::default()) };
        let version = participant.sdp_version.wrapping_add(1);
        let answer = call.anchor.answer(cx.media(), &Offer::read(cx.media(), offer)?, version)?;
        participant.sdp_version = version;
        Ok(Content::default().body(answer))
    }

    /// Who speaks on a leg. On a partner's, that is whichever of its users it names.
    fn actor_on(
        &self,
        cx: &Context<'_>,
        related: &Related<'_>,
        leg: SessionKey,
        info: &McpttInfo,
    ) -> Result<Actor, Rejection> {
        if let Some(sender) = self.legs.sender(cx, leg) {
            let group = self.legs.get(leg).map(|leg| &self.calls[leg.call].group.id);
            return Ok(Actor::of_client(related.aliases, sender, info, group));
        }
        let partner = self.legs.get(leg).and_then(|leg| cx.directory().home_of(leg.party.id()));
        let partner =
            partner.ok_or_else(|| Rejection::new(StatusCode::Forbidden, "the leg's client has logged off"))?;
        let user: Option<&McpttId> = self.participant(leg).and_then(|participant| participant.user.as_ref());
        if self.participant(leg).is_some_and(|it| it.is_interworking) && info.text(Field::CallingUserId).is_some() {
            return Ok(Actor { through: user.cloned(), ..Actor::of_partner(partner, info, false)? });
        }
        Actor::of_partner(partner, &info.clone().with_optional(Field::CallingUserId, user), false)
    }
}
