//! Inviting members, at the start and later (TS 24.379 §10.1.1.4.1, §10.1.1.4.6; TS 22.179 §6.9).

use super::call::{Absence, Participant, Stage, Task};
use super::{CallKey, GroupCalls, Related, Timer};
use crate::body::identity::{GroupId, McpttId};
use crate::service::base::{ClientKey, Context, Member, Reach, Rejection};
use crate::service::call::{Legs, Priority};
use crate::service::groups::Audience;
use crate::service::private_call::OtherCall;
use crate::sip::dialog::{Outcome, SessionKey};
use crate::sip::{Checked, Content, Name};
use crate::support::Alarm;

impl GroupCalls {
    /// Late entry: a member who affiliates during a call is invited to it.
    pub fn on_joined(&mut self, cx: &Context<'_>, related: &Related<'_>, member: &Member, group: &GroupId) {
        for key in self.by_group.get(group).to_vec() {
            let call = &self.calls[key];
            let concerns = match (&call.upstream, member) {
                (None, _) => call.group.owner.is_none(),
                (Some(upstream), Member::Client(client)) => {
                    upstream.is_up && related.groups().is_in_audience(cx, &call.group, &upstream.audience, *client)
                }
                (Some(_), _) => false,
            };
            if concerns && call.invites() && self.legs_on(member, group).is_empty() {
                self.queue(key, member.clone());
            }
        }
        if let Some(user) = member.user(cx) {
            self.left.remove_all(user, |(left_group, _)| left_group == group);
        }
    }

    /// A user who missed calls, and may now be able to take one, is invited again.
    pub fn on_available(&mut self, cx: &Context<'_>, related: &Related<'_>, user: &McpttId) {
        for client in cx.clients().of_user(user).iter().filter(|_| !self.calls.is_empty()).copied().collect::<Vec<_>>()
        {
            for key in related
                .groups()
                .of_client(user, client)
                .iter()
                .flat_map(|group| self.by_group.get(group))
                .copied()
                .collect::<Vec<_>>()
            {
                if self.calls[key].absent.get(&Member::Client(client)) == Some(Absence::Missed)
                    && self.calls[key].invites()
                {
                    self.queue(key, Member::Client(client));
                }
            }
        }
    }

    pub(super) fn on_retry_timer(&mut self, cx: &Context<'_>, key: CallKey) {
        let call = &mut self.calls[key];
        call.retry = Alarm::default();
        // The originator waits while anyone is being invited, so retries that overlap would hold it for ever.
        if call.starting.is_some() {
            let later = cx.now() + cx.settings().service.late_entry_retry;
            return self.timers.set((key, Timer::Retry), &mut call.retry, Some(later));
        }
        let missed = call.absent.all().filter(|(_, absence)| *absence == Absence::Missed && call.invites());
        for member in missed.map(|(member, _)| member.clone()).collect::<Vec<_>>() {
            self.queue(key, member);
        }
    }

    pub(super) fn queue(&mut self, key: CallKey, member: Member) {
        let absent = &mut self.calls[key].absent;
        if absent.get(&member) != Some(Absence::Queued) {
            absent.set(&member, Some(Absence::Queued));
            self.schedule(key, Task::Invite(member));
        }
    }

    pub(super) fn set_absence(&mut self, cx: &Context<'_>, key: CallKey, member: &Member, absence: Option<Absence>) {
        let call = &mut self.calls[key];
        call.absent.set(member, absence);
        if absence == Some(Absence::Missed) && !call.retry.is_set() {
            self.timers.set(
                (key, Timer::Retry),
                &mut call.retry,
                Some(cx.now() + cx.settings().service.late_entry_retry),
            );
        }
    }

    /// One queued member's turn.
    pub(super) fn send_invitation(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: CallKey,
        member: &Member,
    ) {
        if self.calls[key].absent.get(member) != Some(Absence::Queued) {
            return;
        }
        let is_untold = self.calls[key].untold.remove(member);
        match self.prepare(cx, key, member) {
            Ok((reach, displaced)) => {
                if let Some(user) = reach.party.user() {
                    related.private_calls.stop_listening(cx, &user.id, OtherCall::Incoming);
                }
                for client in reach.clients.iter().copied().map(Member::Client) {
                    self.calls[key].absent.set(&client, None);
                    self.calls[key].untold.remove(&client);
                }
                let (call, answer_mode) = (&self.calls[key], member.client().and(cx.answer_mode(&reach)));
                let mut introduction = call.introduction();
                if call.unknown.1 || cx.directory().is_radio(reach.party.id()) {
                    introduction = introduction.passing_on(&call.unknown.0);
                }
                let mut content =
                    call.request(cx.settings(), introduction, reach.party.id(), call.state.priority > Priority::Normal);
                if let Some(mode) = &answer_mode {
                    content.headers.push(Name::AnswerMode, mode.header());
                }
                self.ring(cx, key, reach, Some(member.clone()), content);
                for leg in displaced {
                    self.dismiss(cx, related, leg, Some(Absence::Missed));
                }
            }
            Err(absence) => {
                self.set_absence(cx, key, member, absence);
                if is_untold {
                    cx.announce(vec![member.clone()], self.calls[key].notice());
                }
            }
        }
        self.review_start(cx, related, key);
    }

    /// Sends an INVITE with the call's offer. `member` is absent for the group's owner.
    pub(super) fn ring(
        &mut self,
        cx: &mut Context<'_>,
        key: CallKey,
        reach: Reach,
        member: Option<Member>,
        mut content: Content,
    ) -> SessionKey {
        let call = &self.calls[key];
        let user = member.as_ref().and_then(|member| member.user(cx)).cloned();
        content.bodies.insert(0, call.anchor.offer(cx.media(), call.entitlement(cx, member.as_ref(), user.as_ref())));
        let restricted = reach.party.user().is_some_and(|user| user.restricted);
        let is_interworking = user.as_ref().is_some_and(|user| cx.directory().is_interworking_id(user));
        let leg = self.legs.invite(cx, key, reach, &call.contact, content);
        let mut alarm = Alarm::default();
        self.timers.set((key, Timer::Ring(leg)), &mut alarm, Some(cx.now() + cx.settings().service.ring_timeout));
        self.add_participant(
            key,
            leg,
            Participant {
                restricted,
                is_interworking,
                ..Participant::new(member, user, Stage::Ringing(alarm), call.revision)
            },
        );
        leg
    }

    pub(super) fn on_answered(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: CallKey,
        leg: SessionKey,
        answer: &Checked,
    ) {
        if !self.calls[key].anchor.is_accepted_by(cx.media(), cx.remote_sdp(leg)) {
            return self.dismiss(cx, related, leg, None);
        }
        self.legs.on_answered(cx, leg, answer);
        if let Some(participant) = self.calls[key].participants.get_mut(&leg) {
            participant.restricted |=
                matches!(participant.member, Some(Member::RemoteUser(_))) && answer.lists(Name::Privacy, "id");
        }
        self.connect(cx, key, leg);
        self.join_answerer(cx, key, leg);
        if self.calls[key].upstream.as_ref().is_some_and(|upstream| upstream.leg == leg) {
            self.on_owner_answered(cx, related, key, answer);
        }
        self.review_start(cx, related, key);
    }

    /// What an invitee's refusal means for later. A partner's constituent may gain members at any time.
    pub(super) fn on_refused(&mut self, key: CallKey, leg: SessionKey, outcome: &Outcome) -> Option<Absence> {
        let (call, party) = (&mut self.calls[key], &self.legs.get(leg)?.party);
        let warns = |number: &str| {
            let mut warnings = outcome.response().into_iter().flat_map(|response| response.headers(Name::Warning));
            warnings.any(|warning| warning.contains(&format!("\"{number} ")))
        };
        // Where we only stand between one user and the owner, each hears the other's refusal. A caller also hears
        // what radios need of encryption or of a codec (TS 29.379).
        let is_between = call.upstream.as_ref().is_some_and(|upstream| matches!(upstream.audience, Audience::User(_)));
        if let Some(starting) = &mut call.starting
            && (is_between || (party.user().is_none() && ["300", "301", "302"].into_iter().any(warns)))
        {
            starting.refusal = Some(Rejection::relayed(outcome, party));
        }
        let declined = !matches!(outcome.code(), 408 | 480 | 486 | 500..600) || warns("110");
        let is_constituent = matches!(call.participants.get(&leg)?.member, Some(Member::Constituent(_)));
        (!declined || is_constituent).then_some(Absence::Missed)
    }

    /// The way to a member and the legs that must yield, or else why it is not invited now.
    fn prepare(
        &self,
        cx: &Context<'_>,
        key: CallKey,
        member: &Member,
    ) -> Result<(Reach, Vec<SessionKey>), Option<Absence>> {
        let (call, missed) = (&self.calls[key], Some(Absence::Missed));
        let mut reach = cx.reach_member(member).ok_or(None)?;
        if call.participants.len() >= call.group.config.max_participants {
            return Err(missed);
        }
        Legs::<CallKey>::check_capacity(cx, call.state.priority > Priority::Normal).map_err(|_| missed)?;
        let Some((client, user)) = member.client().zip(reach.party.user().cloned()) else {
            return Ok((reach, Vec::new()));
        };
        if call.upstream.as_ref().is_some_and(|upstream| self.has_left(&user.id, &call.group.id, upstream)) {
            return Err(None);
        }
        if !self.legs_on(member, &call.group.id).is_empty() {
            return Err(missed);
        }
        let is_waiting = |other: &&ClientKey| {
            **other != client && call.absent.get(&Member::Client(**other)) == Some(Absence::Queued)
        };
        let twins = cx.clients().of_user(&user.id).iter().filter(is_waiting).filter_map(|other| cx.reach(*other));
        let twins: Vec<Reach> =
            twins.filter(|other| other.identity == reach.identity && other.route == reach.route).collect();
        reach.clients.extend(twins.into_iter().flat_map(|twin| twin.clients));
        cx.answer_mode(&reach).ok_or(missed)?;
        let displaced =
            self.room_for_user(cx, &cx.clients()[client].as_sender(client), Some(&call.group.id), call.state.priority);
        Ok((reach, displaced.map_err(|_| missed)?))
    }
}
