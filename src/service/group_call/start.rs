//! Starting and joining a call, up to the 200 for whoever asked (TS 24.379 §10.1.1.4.2, §6.3.3.3).

use super::admission::{Admission, Admitted};
use super::call::{Absence, Absentees, Call, Participant, Stage, Starting};
use super::{CallKey, GroupCalls, Related, Timer, floor};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::{Field, McpttInfo};
use crate::directory::{GroupKind, RequiredAction, Right};
use crate::media::floor::{Floor, Mode};
use crate::media::{Anchor, Offer, Proposal};
use crate::service::actor::Actor;
use crate::service::base::{Context, Holder, Member, Rejection, Request, Topic, Warning, focus_contact};
use crate::service::call::{CallLog, Priority, coordinates};
use crate::service::emergency::PriorityState;
use crate::service::groups::GroupView;
use crate::service::private_call::OtherCall;
use crate::sip::{Content, Name, StatusCode};
use crate::support::{Alarm, Index, Token};
use slotmap::Key;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// How many silent members one INFO names.
const MAX_NAMED: usize = 1000;

impl GroupCalls {
    /// An INVITE to start a call on a group, or to join the one in progress.
    pub fn invite(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        actor: &Actor,
        kind: GroupKind,
    ) -> Result<(), Rejection> {
        let admitted = Admission { calls: self, request, actor }.by_group(cx, related, kind)?;
        self.enter(cx, related, request, actor, admitted)
    }

    /// An INVITE to a session identity.
    pub fn rejoin(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        actor: &Actor,
    ) -> Result<(), Rejection> {
        let key = request.session_identity().flatten().and_then(|identity| self.by_identity.get(&identity));
        let key =
            *key.ok_or_else(|| Rejection::new(StatusCode::NotFound, "no group call has this session identity"))?;
        let admitted = Admission { calls: self, request, actor }.by_identity(cx, related, key)?;
        self.enter(cx, related, request, actor, admitted)
    }

    pub fn group_of_session(&self, identity: Token) -> Option<GroupId> {
        self.by_identity.get(&identity).map(|key| self.calls[*key].group.id.clone())
    }

    fn enter(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        actor: &Actor,
        admitted: Admitted<'_>,
    ) -> Result<(), Rejection> {
        let answer =
            admitted.call.map(|key| self.calls[key].anchor.answer(cx.media(), &admitted.offer, 1)).transpose()?;
        let room = self.room_for(cx, related.emergencies, &admitted, actor);
        let Admitted { group, kind, call, offer, authorised, priority, entrance } = admitted;
        let room = match room {
            Ok(room) => room,
            Err(rejection) => {
                // TS 22.179 §6.8.8.1: with no room for the call, the group still learns of the emergency.
                if group.owner.is_none() {
                    related.emergencies.apply(cx, &group.id, actor, None, authorised);
                }
                return Err(rejection);
            }
        };
        let state = PriorityState { priority, ..PriorityState::default() };
        let key = call.map_or_else(|| self.create(cx, group, kind, &offer, state), Ok)?;
        if call.is_none() {
            self.calls[key].record_if_wanted(cx, actor.id().as_str(), &offer);
        }
        let answer = answer.map_or_else(|| self.calls[key].anchor.answer(cx.media(), &offer, 1), Ok);
        let answer = Content::default().body(answer.inspect_err(|_| self.end(cx, related, key))?);

        related.private_calls.stop_listening(cx, actor.id(), OtherCall::Outgoing);
        let (member, contact) = (actor.member(), self.calls[key].contact.clone());
        let leg = self.legs.open(cx, key, request, (actor.party(), member.client()), &contact);
        let user = actor.through.as_ref().unwrap_or(actor.id());
        let mut participant =
            Participant::new(Some(member.clone()), Some(user.clone()), Stage::Calling, self.calls[key].revision);
        if cx.directory().is_interworking_id(user) {
            (participant.is_interworking, participant.radio) = (true, Some(actor.id().clone()));
        }
        let proposal =
            Some(Proposal::read(cx.media(), cx.remote_sdp(leg)).located(coordinates(&request.bodies)).into());
        // An alias that is only bound to the group is looked up each time, for the binding may end.
        let named = request.info().text(Field::FunctionalAlias).and_then(AliasId::parse);
        let alias = named.filter(|named| actor.speaker.alias.as_ref() == Some(named));
        let claimed = authorised.claim.priority();
        self.add_participant(
            key,
            leg,
            Participant { alias, restricted: actor.restricted, proposal, claimed, ..participant },
        );
        let Call { log, unknown, .. } = &mut self.calls[key];
        if call.is_none() {
            *unknown = (request.bodies.unknown_elements(cx), cx.directory().is_radio(actor.id().as_str()));
            log.set_caller(cx, actor.id());
        }
        log.locate(cx, actor.id().as_str(), &request.bodies);
        let mut starting = Starting::new(leg, answer);
        if let Some((client, entrance)) = member.client().zip(entrance) {
            related.affiliations.set_implicit(cx, client, &entrance, true);
            starting.entrance = Some((client, entrance));
        }
        if self.calls[key].group.owner.is_some() {
            self.pass_up(cx, key, request, actor, authorised, starting);
        } else {
            starting.correction =
                related.emergencies.apply(cx, &self.calls[key].group.id, actor, Some(leg), authorised);
            self.take_in(cx, related, request, actor, starting, (call.is_some(), claimed));
        }
        for leg in room.replaced {
            self.dismiss(cx, related, leg, None);
        }
        for leg in room.displaced {
            self.dismiss(cx, related, leg, Some(Absence::Missed));
        }
        self.review_start(cx, related, key);
        Ok(())
    }

    /// The caller has a leg in a call on a group of ours, which was `in_progress` or is new.
    fn take_in(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        actor: &Actor,
        mut starting: Starting,
        (in_progress, claimed): (bool, Priority),
    ) {
        let Some(key) = self.legs.get(starting.caller).map(|leg| leg.call) else { return };
        let call = &mut self.calls[key];
        if !in_progress {
            let broadcast = call.group.config.broadcast
                || (call.kind == GroupKind::Prearranged && request.info().is_set(Field::Broadcast));
            call.origin = actor.introduce(McpttInfo::new()).with_optional(Field::Broadcast, broadcast.then_some(true));
            call.originator = Some(actor.id().clone());
            call.log.set_broadcast(broadcast);
        }
        if !in_progress || call.state.priority != related.emergencies.priority(&call.group.id) {
            call.state = related.emergencies.state(&call.group.id);
            call.log.set_priority(cx, call.state.priority);
        }
        if in_progress || call.state.priority != claimed || (actor.sender.is_none() && claimed > Priority::Normal) {
            starting.answer.bodies.push(call.introduction().to_body());
        }
        if in_progress && call.kind == GroupKind::Prearranged && request.session_identity().is_none() {
            starting.answer.headers.push(Name::Warning, Warning::SessionExists.header(&cx.settings().host));
        }
        if !in_progress {
            self.restart_duration(cx, key);
        }
        // The group may be in this state already, and then no announcement brings its members in.
        if !in_progress && self.calls[key].kind == GroupKind::Chat && claimed > Priority::Normal {
            let mut members = related.groups().members(cx, &self.calls[key].group);
            members.retain(|member| !actor.is_behind(cx, member));
            for member in members {
                self.queue(key, member);
            }
        }
        if in_progress || self.calls[key].kind == GroupKind::Chat {
            let answer = self.agree(cx, related, key, starting.caller, starting.answer);
            self.legs.accept(cx, starting.caller, answer, starting.correction);
            return self.connect(cx, key, starting.caller);
        }

        let group = self.calls[key].group.clone();
        let called = if group.is_regroup { &group.constituents } else { std::slice::from_ref(&group.id) };
        related.affiliations.log_absent(cx, called, std::iter::empty());
        let mut members = related.groups().members(cx, &group);
        members.retain(|member| !actor.is_behind(cx, member));
        let required =
            |member: &Member| member.user(cx).filter(|user| cx.is_among(&group.config.required, user)).cloned();
        starting.required = members.iter().filter_map(required).collect();
        if !starting.required.is_empty() {
            members.sort_by_cached_key(|member| required(member).is_none());
            self.timers.set(
                (key, Timer::Required),
                starting.tng1.insert(Alarm::default()),
                Some(cx.now() + group.config.required_timeout),
            );
        }
        self.calls[key].starting = Some(Box::new(starting));
        for member in members {
            self.queue(key, member);
        }
    }

    /// A call with nobody in it yet. It may take its ports from a lesser one.
    pub(super) fn create(
        &mut self,
        cx: &mut Context<'_>,
        group: GroupView,
        kind: GroupKind,
        offer: &Offer<'_>,
        state: PriorityState,
    ) -> Result<CallKey, Rejection> {
        let port = cx.take_port(state.priority.into())?;
        let marks = (port, cx.token(), cx.token().0 as u32);
        Ok(self.insert(cx, group, kind, offer, state, marks))
    }

    /// The same, with the port of its speech, its session identity and its floor's SSRC.
    pub(super) fn insert(
        &mut self,
        cx: &mut Context<'_>,
        group: GroupView,
        kind: GroupKind,
        offer: &Offer<'_>,
        state: PriorityState,
        (port, identity, ssrc): (u16, Token, u32),
    ) -> CallKey {
        let id = group.id.clone();
        let mut log = CallLog::new(cx, identity, kind.session_type(), Some(id.clone()));
        log.set_priority(cx, state.priority);
        let new_floor = if group.owner.is_some() { Floor::delegated } else { Floor::arbitrated };
        let mode = Mode { rank: state.priority.into(), ..Mode::default() };
        let floor = new_floor(floor::settings(cx.settings(), &group.config, kind), mode, port, ssrc);
        let key = self.calls.insert_with_key(|key| Call {
            floor: cx.floors_mut().add(Holder::Group(key.data()), port, floor),
            group,
            kind,
            identity,
            contact: focus_contact(cx.settings(), identity),
            anchor: Anchor::new(cx.media(), port, identity, offer),
            originator: None,
            origin: McpttInfo::new(),
            unknown: Default::default(),
            state,
            revision: 0,
            participants: BTreeMap::new(),
            remote: Index::default(),
            connected: 0,
            spare: 0,
            starting: None,
            upstream: None,
            absent: Absentees::default(),
            untold: BTreeSet::new(),
            tasks: VecDeque::new(),
            duration: Alarm::default(),
            retry: Alarm::default(),
            saving: Alarm::default(),
            log,
        });
        self.by_identity.insert(identity, key);
        self.by_group.insert(id.clone(), key);
        cx.touch(&Topic::Group(id), None);
        key
    }

    /// Answers or refuses the originator, if the time for that has come. Later, it ends a partner's call that none of
    /// our users is in or invited to, as after a restart when the invitations fail.
    pub(super) fn review_start(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, key: CallKey) {
        let Some(call) = self.calls.get(key) else { return };
        let Some(starting) = &call.starting else {
            if call.upstream.is_some() && call.connected + call.outstanding() <= 1 {
                self.end(cx, related, key);
            }
            return;
        };
        let (config, outstanding) = (&call.group.config, call.outstanding());
        let lacks_required = !starting.required.is_empty();
        let given_up = lacks_required && (starting.tng1.is_none() || outstanding == 0);
        if given_up && config.required_action == RequiredAction::Abandon {
            let reason = format!("a required member of {} did not answer", call.group.id);
            self.fail(
                cx,
                related,
                key,
                Rejection::warned(StatusCode::TemporarilyUnavailable, Warning::AbandonedWithoutRequired, reason),
            );
        } else if call.connected + outstanding < config.min_to_start {
            let reason = format!("too few members of {} could be reached and answered", call.group.id);
            self.fail(
                cx,
                related,
                key,
                starting.refusal.clone().unwrap_or_else(|| Rejection::new(StatusCode::TemporarilyUnavailable, reason)),
            );
        } else if call.connected >= config.min_to_start && (given_up || !lacks_required) {
            self.answer_originator(cx, related, key);
        }
    }

    fn answer_originator(&mut self, cx: &mut Context<'_>, related: &Related<'_>, key: CallKey) {
        let Some(Starting { caller, mut answer, correction, required, .. }) = self.take_starting(key) else { return };
        if !required.is_empty() {
            answer.headers.push(Name::Warning, Warning::ProceededWithoutRequired.header(&cx.settings().host));
        }
        let answer = self.agree(cx, related, key, caller, answer);
        self.legs.accept(cx, caller, answer, correction);
        let answerers = self.calls[key].participants.iter().filter(|(_, participant)| participant.is_connected());
        for (leg, _) in answerers {
            self.join_answerer(cx, key, *leg);
        }
        self.connect(cx, key, caller);
        if !required.is_empty()
            && self.legs.sender(cx, caller).is_some_and(|sender| sender.profile.allows(Right::NonAcknowledgedUsers))
        {
            let (call, members) = (&self.calls[key], related.groups().members(cx, &self.calls[key].group));
            let present: BTreeSet<&McpttId> = call
                .participants
                .values()
                .filter(|participant| participant.is_connected())
                .filter_map(|participant| participant.user.as_ref())
                .collect();
            let silent: BTreeSet<&McpttId> =
                members.iter().filter_map(|member| member.user(cx)).filter(|user| !present.contains(user)).collect();
            let mut info = McpttInfo::new();
            for user in silent.into_iter().take(MAX_NAMED) {
                info.add(Field::NonAcknowledgedUser, user.as_str());
            }
            self.legs.inform(cx, caller, info);
        }
    }

    /// Refuses the originator, and ends whatever legs the call has.
    pub(super) fn fail(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, key: CallKey, rejection: Rejection) {
        if let Some(starting) = &self.calls[key].starting {
            self.legs.refuse(cx, starting.caller, rejection);
        }
        self.end(cx, related, key);
    }

    pub(super) fn take_starting(&mut self, key: CallKey) -> Option<Starting> {
        let mut starting = *self.calls[key].starting.take()?;
        self.timers.set((key, Timer::Required), &mut starting.tng1.take().unwrap_or_default(), None);
        Some(starting)
    }
}
