//! Limits on calls, and who gives way at them (TS 22.179 §6.8.7): the lower rank, and never an equal.

use super::admission::Admitted;
use super::call::Stage;
use super::{CallKey, GroupCalls};
use crate::body::identity::GroupId;
use crate::service::actor::Actor;
use crate::service::base::{Context, Member, Rejection, Sender, Warning};
use crate::service::call::{Legs, Priority};
use crate::service::emergency::Emergencies;
use crate::sip::StatusCode;
use crate::sip::dialog::SessionKey;
use std::collections::BTreeSet;

/// What must go for a request to be admitted.
#[derive(Debug, Default)]
pub(super) struct Room {
    /// The requester's own legs on the same group, which it has evidently lost or will not answer.
    pub replaced: Vec<SessionKey>,
    pub displaced: Vec<SessionKey>,
}

impl GroupCalls {
    pub(super) fn room_for(
        &self,
        cx: &Context<'_>,
        emergencies: &Emergencies,
        admitted: &Admitted<'_>,
        actor: &Actor,
    ) -> Result<Room, Rejection> {
        let (group, priority) = (&admitted.group.id, admitted.priority);
        let mut room = Room { replaced: self.legs_on(&actor.member(), group), ..Room::default() };
        room.replaced.retain(|leg| match self.participant(*leg).map(|participant| &participant.stage) {
            Some(Stage::Ringing(_)) => true,
            // A partner's user may be there with another client.
            Some(Stage::Connected) => {
                actor.sender.is_some() && self.legs.get(*leg).is_some_and(|leg| leg.clients.len() == 1)
            }
            Some(Stage::Calling) | None => false,
        });
        if let Some(sender) = &actor.sender {
            room.displaced = self.room_for_user(cx, sender, Some(group), priority)?;
        }
        Legs::<CallKey>::check_capacity(cx, priority > Priority::Normal)?;
        match admitted.call {
            None => _ = cx.floors().check_room(priority.into())?,
            Some(key) if room.replaced.is_empty() => {
                let rank = admitted.authorised.claim.priority().max(emergencies.rank(group, actor.id()));
                room.displaced.extend(self.room_in_call(emergencies, key, rank)?);
            }
            Some(_) => {}
        }
        Ok(room)
    }

    /// N6: the legs that a user must lose to take part in one more call, on `group`.
    pub(super) fn room_for_user(
        &self,
        cx: &Context<'_>,
        user: &Sender,
        group: Option<&GroupId>,
        priority: Priority,
    ) -> Result<Vec<SessionKey>, Rejection> {
        let limit = user.profile.max_group_calls.unwrap_or(usize::MAX).min(cx.settings().limits.calls_per_user);
        if self.calls.len() < limit {
            return Ok(Vec::new());
        }
        let legs = cx.clients().of_user(&user.user.id).iter().flat_map(|client| self.legs.of_client(*client));
        let legs: BTreeSet<(CallKey, SessionKey)> =
            legs.filter_map(|leg| Some((self.legs.get(leg)?.call, leg))).collect();
        let calls: BTreeSet<CallKey> = legs.iter().map(|(call, _)| *call).collect();
        if calls.len() < limit || calls.iter().any(|call| Some(&self.calls[*call].group.id) == group) {
            return Ok(Vec::new());
        }
        let rank = |call: &CallKey| self.calls[*call].state.priority;
        let lowest = calls.into_iter().min_by_key(rank).filter(|call| rank(call) < priority);
        let lowest = lowest.ok_or_else(|| {
            Rejection::warned(
                StatusCode::BusyHere,
                Warning::TooManyGroupCalls,
                format!("{} is in {limit} group calls", user.user),
            )
        })?;
        Ok(legs.into_iter().filter_map(|(call, leg)| (call == lowest).then_some(leg)).collect())
    }

    /// Someone who asks to join comes before someone who has yet to answer.
    fn room_in_call(
        &self,
        emergencies: &Emergencies,
        key: CallKey,
        rank: Priority,
    ) -> Result<Option<SessionKey>, Rejection> {
        let call = &self.calls[key];
        if call.participants.len() < call.group.config.max_participants {
            return Ok(None);
        }
        let yielding = call.participants.iter().rev().filter_map(|(leg, participant)| {
            match (&participant.stage, &participant.user) {
                (Stage::Ringing(_), _) => Some((None, *leg)),
                (Stage::Connected, Some(user))
                    if Some(user) != call.originator.as_ref().filter(|_| call.is_broadcast()) =>
                {
                    Some(emergencies.rank(&call.group.id, user))
                        .filter(|theirs| *theirs < rank)
                        .map(|theirs| (Some(theirs), *leg))
                }
                (Stage::Connected | Stage::Calling, _) => None,
            }
        });
        let full = || {
            Rejection::warned(
                StatusCode::BusyHere,
                Warning::TooManyParticipants,
                format!("the call on {} is full", call.group.id),
            )
        };
        yielding.min_by_key(|(rank, _)| *rank).map(|(_, leg)| Some(leg)).ok_or_else(full)
    }

    /// A member's legs in the calls on a group.
    pub(super) fn legs_on(&self, member: &Member, group: &GroupId) -> Vec<SessionKey> {
        match member {
            Member::Client(client) => self
                .legs
                .of_client(*client)
                .filter(|leg| self.legs.get(*leg).is_some_and(|leg| self.calls[leg.call].group.id == *group))
                .collect(),
            remote => {
                self.by_group.get(group).iter().flat_map(|call| self.calls[*call].remote.get(remote)).copied().collect()
            }
        }
    }
}
