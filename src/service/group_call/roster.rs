//! The conference event: who is in a call (TS 24.379 §10.1.3, RFC 4575).

use super::GroupCalls;
use crate::body::conference::{self, Participant};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::{Field, McpttInfo};
use crate::directory::ANONYMOUS;
use crate::service::aliases::Aliases;
use crate::service::base::{Context, Member, Rejection, Request, Sender, Subscriber, Topic, Warning};
use crate::service::call::Priority;
use crate::service::emergency::Emergencies;
use crate::sip::{Body, StatusCode};
use crate::support::Token;
use std::collections::BTreeMap;

impl GroupCalls {
    pub fn subscribe(&self, cx: &mut Context<'_>, request: &Request<'_>, sender: &Sender) -> Result<(), Rejection> {
        let call =
            request.session_identity().flatten().and_then(|identity| self.calls.get(*self.by_identity.get(&identity)?));
        let call = call.ok_or_else(|| {
            Rejection::warned(StatusCode::NotFound, Warning::NoSuchCall, "no group call has this session identity")
        })?;
        if call.is_broadcast() {
            return Err(Rejection::warned(
                StatusCode::TemporarilyUnavailable,
                Warning::NoRosterInBroadcast,
                "the call is a broadcast",
            ));
        }
        let takes_part = self
            .legs_on(&Member::Client(sender.client), &call.group.id)
            .iter()
            .any(|leg| call.participants.contains_key(leg));
        let reason = match (takes_part, call.group.config.conference_state, &call.group.owner) {
            (false, ..) => format!("{} is not in the call", sender.user),
            (_, false, _) => format!("{} has conference_state turned off", call.group.id),
            (_, _, Some(owner)) => format!("only {owner} knows who is in the call"),
            (true, true, None) => {
                return cx.subscribe(
                    request,
                    Some(sender.client),
                    Topic::Roster(call.identity),
                    conference::MEDIA_TYPE,
                );
            }
        };
        Err(Rejection::forbidden(Warning::RosterNotAllowed, reason))
    }

    pub fn on_alias_bound(&self, cx: &mut Context<'_>, user: &McpttId, group: &GroupId) {
        let clients = cx.clients().of_user(user).iter();
        let legs: Vec<_> = clients.flat_map(|client| self.legs_on(&Member::Client(*client), group)).collect();
        for leg in legs.into_iter().filter_map(|leg| self.legs.get(leg)) {
            cx.touch(&Topic::Roster(self.calls[leg.call].identity), None);
        }
    }

    /// The bodies of a NOTIFY. The last one, to a subscriber who has left or after the call, has none.
    pub fn roster(
        &self,
        cx: &Context<'_>,
        aliases: &Aliases,
        emergencies: &Emergencies,
        identity: Token,
        to: &Subscriber,
    ) -> Vec<Body> {
        let call = self.by_identity.get(&identity).map(|key| &self.calls[*key]);
        let Some((call, subscriber)) = call.zip(to.client.and_then(|client| cx.clients().get(client))) else {
            return Vec::new();
        };
        let present = call.participants.values().filter(|participant| participant.is_connected());
        let users: BTreeMap<&McpttId, _> =
            present.filter_map(|participant| Some((participant.user.as_ref()?, participant))).collect();
        let mut participants: Vec<Participant<'_>> = Vec::with_capacity(users.len());
        let mut hidden = 0;
        for (id, participant) in users {
            if participant.restricted
                && *id != subscriber.user.id
                && emergencies.rank(&call.group.id, id) < Priority::Emergency
            {
                hidden += 1;
                continue;
            }
            let display_name = cx.directory().users.get(id).and_then(|user| user.display_name.as_deref());
            let (named, is_ours) = (participant.alias.as_ref(), cx.directory().users.contains_key(id));
            let alias = if is_ours { aliases.shown_on(id, &call.group.id, named) } else { named };
            participants.push(Participant { id: id.as_str(), display_name, alias: alias.map(AliasId::as_str) });
        }
        // Last, so that their place in the order gives nothing away.
        participants
            .extend(std::iter::repeat_n(Participant { id: ANONYMOUS, display_name: None, alias: None }, hidden));
        let info =
            McpttInfo::new().with(Field::RequestUri, &subscriber.user.id).with(Field::CallingGroupId, &call.group.id);
        let name = call.group.config.display_name.as_deref().filter(|_| !call.group.is_regroup);
        vec![info.to_body(), conference::write(call.group.id.as_str(), name, to.version, &participants)]
    }
}
