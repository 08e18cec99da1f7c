//! A group call that outlives the process.

use super::call::{Participant, Stage, Task, Upstream};
use super::{CallKey, GroupCalls, Related, Timer};
use crate::body::McpttInfo;
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::directory::GroupKind;
use crate::media::{Offer, Proposal, version_of};
use crate::service::base::{Context, Member, Party};
use crate::service::call::{Priority, RestoredLeg, SAVE_AFTER, SavedCall};
use crate::service::emergency::PriorityState;
use crate::service::groups::Audience;
use crate::sip::Content;
use crate::sip::dialog::SessionKey;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::time::Instant;

#[derive(Debug, Serialize, Deserialize)]
struct Details {
    is_chat: bool,
    /// What invitees are offered.
    offer: String,
    floor_ssrc: u32,
    originator: Option<McpttId>,
    /// These two are mcptt-info.
    origin: String,
    state: String,
    /// If a partner owns the group: whom we have the call for.
    user: Option<McpttId>,
    constituent: Option<GroupId>,
}

#[derive(Debug, Serialize, Deserialize)]
struct LegDetails {
    is_owner: bool,
    alias: Option<AliasId>,
    radio: Option<McpttId>,
    restricted: bool,
    claimed: Priority,
}

impl GroupCalls {
    /// A call or one of its legs has changed. It is written if it is in the store or has priority, and else once it has lasted.
    pub(super) fn keep(&mut self, cx: &mut Context<'_>, key: CallKey, leg: Option<SessionKey>) {
        let Some(call) = self.calls.get_mut(key).filter(|call| call.starting.is_none()) else { return };
        match (call.log.is_saved(), leg) {
            (true, Some(leg)) => self.save_leg(cx, key, leg),
            (false, _) if call.state.priority == Priority::Normal => {
                if !call.saving.is_set() {
                    self.timers.set((key, Timer::Save), &mut call.saving, Some(cx.now() + SAVE_AFTER));
                }
            }
            _ => self.save(cx, key),
        }
    }

    pub fn save_all(&mut self, cx: &mut Context<'_>) {
        let up = self.calls.iter().filter(|(_, call)| call.starting.is_none());
        for key in Vec::from_iter(up.map(|(key, _)| key)) {
            self.save(cx, key);
            for task in Vec::from_iter(self.calls[key].tasks.iter().cloned()) {
                if let Task::Save(leg) = task {
                    self.save_leg(cx, key, leg);
                }
            }
        }
    }

    /// Ends the legs that ring or have only just joined, which the next server invites afresh. Their calls are left as
    /// they are, lest one end for being too small: this server has done with them.
    pub fn end_unstored_legs(&self, cx: &mut Context<'_>, stored_until: Instant) {
        for call in self.calls.values() {
            for leg in call.participants.keys().filter(|leg| !call.log.was_leg_saved_by(**leg, stored_until)) {
                cx.sessions().end(*leg, Content::default());
            }
        }
    }

    /// The first time, its legs follow in slices.
    pub(super) fn save(&mut self, cx: &mut Context<'_>, key: CallKey) {
        let call = &mut self.calls[key];
        let (audience, is_new) = (call.upstream.as_ref().map(|upstream| &upstream.audience), !call.log.is_saved());
        let details = Details {
            is_chat: call.kind == GroupKind::Chat,
            offer: String::from_utf8_lossy(&call.anchor.offer(cx.media(), None).bytes).into(),
            floor_ssrc: cx.floors().get(call.floor).map_or(0, |floor| floor.ssrc()),
            originator: call.originator.clone(),
            origin: call.origin.to_xml(),
            state: call.state.info.to_xml(),
            user: call.upstream.as_ref().and_then(Upstream::user).cloned(),
            constituent: if let Some(Audience::Constituent(group)) = audience { Some(group.clone()) } else { None },
        };
        call.log.save(cx, Some(call.floor), &details);
        self.timers.set((key, Timer::Save), &mut call.saving, None);
        if is_new {
            self.save_legs_in_turn(key);
        }
    }

    pub(super) fn save_leg(&mut self, cx: &mut Context<'_>, key: CallKey, leg: SessionKey) {
        let call = &mut self.calls[key];
        if let Some(Participant { member, alias, radio, restricted, claimed, .. }) = call.participants.get(&leg) {
            let details = LegDetails {
                is_owner: member.is_none(),
                alias: alias.clone(),
                radio: radio.clone(),
                restricted: *restricted,
                claimed: *claimed,
            };
            call.log.save_leg(cx, &self.legs, leg, &details);
        }
    }

    pub fn restore(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, mut saved: SavedCall) {
        let group = saved.group.as_ref().and_then(|id| related.groups().find(cx, id));
        let Some(group) = group.filter(|it| !it.config.disabled && (it.owner.is_some() || !self.is_ongoing(&it.id)))
        else {
            return saved.abandon(cx, "its group is gone or disabled");
        };
        let details = saved.details::<Details>();
        let Some((details, offer)) =
            details.as_ref().and_then(|it| Some((it, Offer::read(cx.media(), it.offer.as_bytes()).ok()?)))
        else {
            return saved.abandon(cx, "its record cannot be read, or its codec is no longer allowed");
        };
        let Some(port) = saved.port.and_then(|port| cx.floors_mut().take_port_again(port)) else {
            return saved.abandon(cx, "no block of media.ports is free");
        };
        let read = |xml: &str| McpttInfo::parse(xml.as_bytes()).unwrap_or_default();
        let state = match group.owner {
            Some(_) => PriorityState { priority: saved.priority, info: read(&details.state), location: None },
            None => related.emergencies.state(&group.id),
        };
        let kind = if details.is_chat { GroupKind::Chat } else { GroupKind::Prearranged };
        let key = self.insert(cx, group, kind, &offer, state, (port, saved.identity, details.floor_ssrc));
        let call = &mut self.calls[key];
        (call.originator, call.origin) = (details.originator.clone(), read(&details.origin));
        // The group's state may have been written, and the call's not yet.
        call.revision = u32::from(call.state.priority != saved.priority);
        let carried = saved.carried();
        let restored = saved.restore_legs(cx, (&mut self.legs, key), &call.contact, Some(call.floor));
        call.log = saved.log;
        call.log.set_priority(cx, call.state.priority);
        let audience =
            details.user.clone().map(Audience::User).or(details.constituent.clone().map(Audience::Constituent));
        let for_whom = details.user.as_ref().or(details.originator.as_ref()).map_or("", McpttId::as_str);
        call.record_if_wanted(cx, details.constituent.as_ref().map_or(for_whom, GroupId::as_str), &offer);
        self.review_floor(cx, related, key);
        let mut unaffiliated = Vec::new();
        for restored in restored {
            let leg = restored.leg;
            let member = self.resume(cx, key, restored, audience.as_ref());
            let is_gone = |member: &Member| !related.groups().is_affiliated(cx, &self.calls[key].group, member);
            unaffiliated.extend(member.filter(|it| self.calls[key].group.owner.is_none() && is_gone(it)).map(|_| leg));
        }
        let call = &self.calls[key];
        // In a chat that a partner owns, a sole leg is the one to that partner.
        let may_be_alone = if details.is_chat { call.upstream.is_none() } else { !carried.is_empty() };
        if call.connected == 0
            || call.group.owner.is_some() != call.upstream.is_some()
            || (call.is_deserted() && !may_be_alone)
        {
            return self.end(cx, related, key);
        }
        self.restart_duration(cx, key);
        self.save(cx, key);
        self.save_legs_in_turn(key);
        self.invite_the_missing(cx, related, key, &carried);
        for leg in unaffiliated {
            self.dismiss(cx, related, leg, None);
        }
        self.review_start(cx, related, key);
    }

    /// Makes a participant of a restored leg, and gives who that is.
    fn resume(
        &mut self,
        cx: &mut Context<'_>,
        key: CallKey,
        restored: RestoredLeg<LegDetails>,
        audience: Option<&Audience>,
    ) -> Option<Member> {
        let RestoredLeg { leg, local_sdp, details: LegDetails { is_owner, alias, radio, restricted, claimed } } =
            restored;
        let known = self.legs.get(leg)?;
        let member = match &known.party {
            Party::User(_) => known.clients.first().copied().map(Member::Client),
            Party::RemoteUser(user) => Some(Member::RemoteUser(user.clone())),
            Party::Group(group) => Some(Member::Constituent(group.clone())).filter(|_| !is_owner),
        };
        let is_interworking = known.party.user_id().is_some_and(|user| cx.directory().is_interworking_id(user));
        let participant = Participant::new(member.clone(), known.party.user_id().cloned(), Stage::Connected, 0);
        self.add_participant(
            key,
            leg,
            Participant {
                sdp_version: version_of(&local_sdp),
                alias,
                radio,
                is_interworking,
                restricted,
                claimed,
                ..participant
            },
        );
        let call = &mut self.calls[key];
        call.connected += 1;
        if let Some(audience) = audience.filter(|_| is_owner).cloned() {
            let identity = cx.sessions().remote_target(leg).into();
            call.anchor.adopt_modes(cx.media(), cx.remote_sdp(leg));
            call.upstream = Some(Upstream::new(leg, audience, Some(identity)));
        }
        let (proposal, peer) =
            (Proposal::read(cx.media(), cx.remote_sdp(leg)), self.legs.peer(cx, leg, call.role(leg)?));
        cx.floor(call.floor, |floor, now| proposal.join(floor, now, leg, peer, Some(&call.anchor.speech)));
        if call.revision != 0 {
            self.schedule(key, Task::Update(leg));
        }
        member
    }

    /// Who was being invited, or had only just joined, is not known. So all are invited who have not been in the call,
    /// and those who were `carried`.
    fn invite_the_missing(
        &mut self,
        cx: &Context<'_>,
        related: &Related<'_>,
        key: CallKey,
        carried: &BTreeSet<String>,
    ) {
        let call = &self.calls[key];
        let mut members = match &call.upstream {
            _ if !call.invites() => return,
            Some(upstream) => Member::clients(related.groups().audience(cx, &call.group, &upstream.audience)),
            None => related.groups().members(cx, &call.group),
        };
        let present = call.participants.values().filter_map(|it| it.user.as_ref()).map(McpttId::as_str);
        let known = BTreeSet::from_iter(call.log.departed().filter(|id| !carried.contains(*id)).chain(present));
        members.retain(|it| {
            self.legs_on(it, &call.group.id).is_empty() && it.user(cx).is_none_or(|user| !known.contains(user.as_str()))
        });
        for member in members {
            self.queue(key, member);
        }
    }

    fn save_legs_in_turn(&mut self, key: CallKey) {
        let connected = self.calls[key].participants.iter().filter(|(_, participant)| participant.is_connected());
        for leg in Vec::from_iter(connected.map(|(leg, _)| *leg)) {
            self.schedule(key, Task::Save(leg));
        }
    }
}
