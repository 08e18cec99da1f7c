//! Prearranged, chat and broadcast group calls, on groups and on regroups (TS 24.379 §10.1).
//!
//! This file has the table of calls, and how participants come and go. The others each add one
//! part of the procedure. Whatever is sent to many is queued, and done in [slices](GroupCalls::work).

mod admission;
mod call;
mod changes;
mod floor;
mod invitations;
mod listeners;
mod oversight;
mod room;
mod roster;
mod saved;
mod start;
mod upstream;

pub(super) use listeners::{Attendance, CallView};

use super::affiliation::Affiliations;
use super::aliases::Aliases;
use super::base::{Change, ClientKey, Context, Expiring, Member, Topic};
use super::call::{Legs, Priority, explain_end};
use super::emergency::Emergencies;
use super::groups::Groups;
use super::private_call::PrivateCalls;
use super::regroup::Regroups;
use crate::body::identity::GroupId;
use crate::media::call_control::Cause;
use crate::sip::Content;
use crate::sip::dialog::{End, SessionEvent, SessionKey};
use crate::sip::flow::Flow;
use crate::support::{Alarm, Index, Map, Timers, Token, earliest};
use call::{Absence, Call, Participant, Stage, Task, Upstream};
use slotmap::SlotMap;
use std::collections::VecDeque;
use std::time::Instant;

slotmap::new_key_type! {
    struct CallKey;
}

/// The procedures that a group call consults.
#[derive(Debug)]
pub(super) struct Related<'a> {
    pub affiliations: &'a mut Affiliations,
    pub regroups: &'a mut Regroups,
    pub emergencies: &'a mut Emergencies,
    pub aliases: &'a Aliases,
    /// Ambient listening gives way to a group call.
    pub private_calls: &'a mut PrivateCalls,
}

impl Related<'_> {
    fn groups(&self) -> Groups<'_> {
        Groups { affiliations: self.affiliations, regroups: self.regroups }
    }
}

#[derive(Debug, Default)]
pub(super) struct GroupCalls {
    calls: SlotMap<CallKey, Call>,
    legs: Legs<CallKey>,
    /// A group of ours has at most one call; a partner's has one for each leg to its owner.
    by_group: Index<GroupId, CallKey>,
    by_identity: Map<Token, CallKey>,
    timers: Timers<(CallKey, Timer)>,
    /// The calls that have tasks, those with priority first.
    working: VecDeque<CallKey>,
    /// The legs of calls that have ended, which are still to get their BYE or CANCEL.
    releasing: VecDeque<SessionKey>,
    /// The partners' calls that each user has left: the group, and the session identity there.
    left: Expiring<(GroupId, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// TNG1
    Required,
    /// TNG3
    Duration,
    Retry,
    Save,
    Ring(SessionKey),
}

impl GroupCalls {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn is_ongoing(&self, group: &GroupId) -> bool {
        !self.by_group.get(group).is_empty()
    }

    /// Whether a client is in a call, or is being invited to one.
    pub fn has_client(&self, client: ClientKey) -> bool {
        self.legs.of_client(client).next().is_some()
    }

    pub fn on_session(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        leg: SessionKey,
        event: SessionEvent,
    ) {
        let Some(key) = self.legs.get(leg).map(|leg| leg.call) else { return };
        let is_change =
            matches!(event, SessionEvent::ChangeRequested(_) | SessionEvent::ChangeEnded(_) | SessionEvent::MediaMoved);
        match event {
            SessionEvent::Answered(answer) => {
                self.on_told(cx, key, leg, answer.code());
                self.on_answered(cx, related, key, leg, &answer)
            }
            SessionEvent::Acknowledged => {
                self.legs.on_acknowledged(cx, leg);
                cx.floor(self.calls[key].floor, |floor, now| floor.greet(now, leg));
            }
            SessionEvent::ChangeRequested(request) => {
                if let Err(rejection) = self.on_change_requested(cx, related, key, leg, &request) {
                    self.legs.refuse_change(cx, leg, rejection);
                }
            }
            SessionEvent::ChangeEnded(outcome) => {
                if outcome.code() < 300 {
                    self.on_told(cx, key, leg, outcome.code());
                }
                self.on_change_ended(cx, related, key, leg, &outcome)
            }
            SessionEvent::Informed(info) => self.on_informed(cx, key, leg, &info),
            SessionEvent::Ended(end) => {
                let absence = match end {
                    End::Refused(outcome) => {
                        self.on_told(cx, key, leg, outcome.code());
                        self.on_refused(key, leg, &outcome)
                    }
                    End::Lost(_) => Some(Absence::Missed),
                    End::Cancelled | End::HungUp(_) => None,
                };
                self.remove(cx, related, leg, absence);
            }
            SessionEvent::MediaMoved => self.join_answerer(cx, key, leg),
            SessionEvent::Progress(_) => {}
        }
        if is_change {
            self.keep(cx, key, Some(leg));
        }
    }

    pub fn move_to(&self, cx: &mut Context<'_>, client: ClientKey, flow: Flow) {
        self.legs.move_to(cx, client, flow);
    }

    /// Ends the legs of a client that has logged off or changed its profile.
    pub fn withdraw(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, client: ClientKey) {
        for leg in self.legs.of_client(client).filter_map(|leg| self.legs.get(leg)) {
            cx.end_subscriptions_of(client, Some(&Topic::Roster(self.calls[leg.call].identity)));
        }
        for leg in self.legs.withdraw(client, |_| true) {
            self.dismiss(cx, related, leg, None);
        }
    }

    /// A member who loses an affiliation loses its leg, and the call may be left with too few.
    pub fn on_left(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, member: &Member, group: &GroupId) {
        for key in self.by_group.get(group) {
            let call = &mut self.calls[*key];
            call.absent.set(member, None);
            call.untold.remove(member);
            if let Some(client) = &member.client() {
                cx.end_subscriptions_of(*client, Some(&Topic::Roster(call.identity)));
            }
        }
        let legs = match member {
            Member::Client(client) => self.legs.withdraw(*client, |key| self.calls[key].group.id == *group),
            remote => self.legs_on(remote, group),
        };
        for leg in legs {
            self.dismiss(cx, related, leg, None);
        }
        for key in self.by_group.get(group).to_vec() {
            let Call { group: view, spare, .. } = &mut self.calls[key];
            let count_again = || {
                let members = related.groups().members(cx, view);
                let (users, constituents) = admission::headcount(cx, &members);
                (users.len() + constituents).checked_sub(view.config.min_affiliated)
            };
            match if view.config.min_affiliated == 0 { Some(0) } else { spare.checked_sub(1).or_else(count_again) } {
                Some(left) => {
                    *spare = left;
                    self.review_start(cx, related, key)
                }
                None => self.end_for(cx, related, key, Cause::TOO_FEW_AFFILIATED),
            }
        }
    }

    pub fn on_regroup_ended(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, group: &GroupId) {
        for key in self.by_group.get(group).to_vec() {
            self.end(cx, related, key);
        }
    }

    /// Ordinary invitations wait while the transaction layer is full.
    pub fn has_work(&self, overloaded: bool) -> bool {
        let may_go_on = |key: &CallKey| {
            !overloaded || self.calls.get(*key).is_none_or(|call| call.state.priority > Priority::Normal)
        };
        !self.releasing.is_empty() || self.working.front().is_some_and(may_go_on)
    }

    /// Sends up to `count` INVITEs or re-INVITEs, and ends as many legs.
    pub fn work(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, count: usize) {
        for leg in self.releasing.drain(..count.min(self.releasing.len())) {
            cx.sessions().end(leg, Content::default());
        }
        for _ in 0..count {
            let Some(key) = self.working.front().copied().filter(|_| self.has_work(cx.sip().is_overloaded())) else {
                return;
            };
            let task = self.calls.get_mut(key).and_then(|call| call.tasks.pop_front());
            if self.calls.get(key).is_none_or(|call| call.tasks.is_empty()) {
                self.working.pop_front();
            }
            match task {
                Some(Task::Invite(member)) => self.send_invitation(cx, related, key, &member),
                Some(Task::Save(leg)) => self.save_leg(cx, key, leg),
                Some(Task::Update(leg)) => self.send_update(cx, key, leg),
                None => {}
            }
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>) {
        while let Some((key, timer)) = self.timers.pop_due(cx.now()) {
            match timer {
                Timer::Required => {
                    if let Some(starting) = &mut self.calls[key].starting {
                        starting.tng1 = None;
                    }
                    self.review_start(cx, related, key);
                }
                Timer::Duration => self.end_for(cx, related, key, Cause::GROUP_CALL_TIMER),
                Timer::Save => self.save(cx, key),
                Timer::Retry => self.on_retry_timer(cx, key),
                Timer::Ring(leg) => self.dismiss(cx, related, leg, Some(Absence::Missed)),
            }
        }
        self.left.handle_timeout(cx.now());
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.left.deadline()])
    }

    fn participant(&self, leg: SessionKey) -> Option<&Participant> {
        self.calls[self.legs.get(leg)?.call].participants.get(&leg)
    }

    fn schedule(&mut self, key: CallKey, task: Task) {
        let tasks = &mut self.calls[key].tasks;
        tasks.push_back(task);
        if tasks.len() == 1 {
            self.working.push_back(key);
            self.prioritise(key);
        }
    }

    /// Moves a call with priority ahead of those without.
    fn prioritise(&mut self, key: CallKey) {
        if self.calls[key].state.priority > Priority::Normal {
            let rank = |key: &CallKey| std::cmp::Reverse(self.calls.get(*key).map(|call| call.state.priority));
            self.working.make_contiguous().sort_by_key(rank);
        }
    }

    fn add_participant(&mut self, key: CallKey, leg: SessionKey, participant: Participant) {
        let call = &mut self.calls[key];
        if let Some(member) = &participant.member {
            call.absent.set(member, None);
            if member.client().is_none() {
                call.remote.insert(member.clone(), leg);
            }
        }
        call.participants.insert(leg, participant);
    }

    fn connect(&mut self, cx: &mut Context<'_>, key: CallKey, leg: SessionKey) {
        let call = &mut self.calls[key];
        let Some(participant) = call.participants.get_mut(&leg) else { return };
        if let Stage::Ringing(mut alarm) = std::mem::replace(&mut participant.stage, Stage::Connected) {
            self.timers.set((key, Timer::Ring(leg)), &mut alarm, None);
        }
        call.connected += 1;
        call.log.join(cx, leg, self.legs.get(leg).map_or("", |leg| leg.party.id()));
        if let Some((starting, user)) = call.starting.as_mut().zip(participant.user.as_ref()) {
            starting.required.remove(user);
        }
        cx.touch(&Topic::Roster(call.identity), None);
        // The priority may have changed while it rang.
        if participant.revision != call.revision {
            self.schedule(key, Task::Update(leg));
        }
        self.keep(cx, key, Some(leg));
    }

    /// Ends one leg.
    fn dismiss(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, leg: SessionKey, absence: Option<Absence>) {
        cx.sessions().end(leg, Content::default());
        self.remove(cx, related, leg, absence);
    }

    /// Takes out a leg that has ended, and ends the call if that is due (§6.3.8.1).
    fn remove(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, leg: SessionKey, absence: Option<Absence>) {
        let Some((key, clients)) = self.legs.get(leg).map(|leg| (leg.call, leg.clients.clone())) else { return };
        let call = &mut self.calls[key];
        if call.starting.as_ref().is_some_and(|starting| starting.caller == leg) {
            return self.end(cx, related, key);
        }
        self.legs.forget(leg);
        let Some(Participant { member, user, radio, stage, .. }) = call.participants.remove(&leg) else { return };
        let was_connected = matches!(stage, Stage::Connected);
        if let Stage::Ringing(mut alarm) = stage {
            self.timers.set((key, Timer::Ring(leg)), &mut alarm, None);
        }
        call.connected -= usize::from(was_connected);
        call.log.leave(cx, leg);
        let floor = call.floor;
        let broadcast_is_over = call.is_broadcast()
            && user.is_some()
            && (user == call.originator || (radio.is_some() && radio == call.originator))
            && call.participants.values().all(|other| other.user != user);
        // A leg that its member has replaced leaves the call as full as it was.
        let is_deserted = was_connected
            && call.starting.is_none()
            && call.is_deserted()
            && call.participants.values().all(|other| other.member != member);
        let is_over = was_connected && (member.is_none() || broadcast_is_over || is_deserted);
        let roster = Topic::Roster(call.identity);
        match member {
            Some(Member::Client(_)) => {
                for client in clients {
                    cx.end_subscriptions_of(client, Some(&roster));
                    self.set_absence(cx, key, &Member::Client(client), absence);
                }
                for user in user.iter().filter(|_| absence.is_none()) {
                    self.remember_leaving(cx, key, user);
                }
                if let Some(change) = user.filter(|_| was_connected && absence.is_none()).map(Change::Available) {
                    cx.report(change);
                }
            }
            Some(remote) => {
                call.remote.remove(&remote, &leg);
                // A partner hangs up when its constituent's last member has left; others may come.
                let absence = if matches!(remote, Member::Constituent(_)) { Some(Absence::Missed) } else { absence };
                let absence = absence.filter(|_| call.remote.get(&remote).is_empty());
                self.set_absence(cx, key, &remote, absence);
            }
            // A user whom the owner has released must not be rung again by way of a constituent.
            None => {
                let released = call.upstream.as_ref().and_then(Upstream::user).filter(|_| absence.is_none()).cloned();
                for user in released.iter() {
                    self.remember_leaving(cx, key, user);
                }
            }
        }
        if was_connected {
            cx.touch(&roster, None);
        }
        if is_over && is_deserted {
            return self.end_for(cx, related, key, Cause::DESERTED);
        } else if is_over {
            return self.end(cx, related, key);
        }
        cx.floor(floor, |floor, now| floor.leave(now, leg));
        self.review_start(cx, related, key)
    }

    /// Only those on a pre-established session are told the cause.
    fn end_for(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, key: CallKey, cause: Cause) {
        explain_end(cx, self.calls[key].participants.keys().copied(), cause);
        self.end(cx, related, key);
    }

    fn end(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, key: CallKey) {
        if let Some((client, group)) = self.take_starting(key).and_then(|starting| starting.entrance) {
            related.affiliations.set_implicit(cx, client, &group, false);
        }
        let Some(mut call) = self.calls.remove(key) else { return };
        cx.announce(std::mem::take(&mut call.untold).into_iter().collect(), call.notice());
        self.by_group.remove(&call.group.id, &key);
        self.by_identity.remove(&call.identity);
        for burst in cx.close_floor(call.floor) {
            call.log.talk(cx, burst);
        }
        call.log.close(cx);
        self.timers.set((key, Timer::Duration), &mut call.duration, None);
        self.timers.set((key, Timer::Retry), &mut call.retry, None);
        self.timers.set((key, Timer::Save), &mut call.saving, None);
        for (leg, participant) in call.participants {
            let mut alarm = if let Stage::Ringing(alarm) = participant.stage { alarm } else { Alarm::default() };
            self.timers.set((key, Timer::Ring(leg)), &mut alarm, None);
            self.legs.forget(leg);
            self.releasing.push_back(leg);
            if let Some(change) = participant.user.filter(|_| !self.calls.is_empty()).map(Change::Available) {
                cx.report(change);
            }
        }
        cx.end_topic(&Topic::Roster(call.identity));
        cx.touch(&Topic::Group(call.group.id), None);
    }
}
