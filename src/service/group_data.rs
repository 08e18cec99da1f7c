//! A group's dynamic data: who is affiliated, and what is going on (TS 24.379 §9.2.2.3.9, §9.2.2.3.10).

use super::aliases::Aliases;
use super::base::{Context, Member, Rejection, Request, Sender, Topic};
use super::emergency::Emergencies;
use super::groups::{GroupView, Groups};
use super::presence::is_removal;
use crate::body::filter::{Filter, GroupDatum};
use crate::body::identity::{AliasId, ClientId, GroupId};
use crate::body::presence::{self, GroupData};
use crate::sip::dialog::MAX_EXPIRES;
use crate::sip::{Body, StatusCode};

/// The right is granted user by user, to members and others alike. Subscribing affiliates nobody.
pub(super) fn subscribe(
    cx: &mut Context<'_>,
    groups: Groups<'_>,
    request: &Request<'_>,
    sender: &Sender,
) -> Result<(), Rejection> {
    let group = watched(cx, groups, request)?;
    if !groups.may_list(cx, &group, &sender.user.id) {
        return Err(Rejection::new(
            StatusCode::Forbidden,
            format!("{} is not in may_list of {}", sender.user, group.id),
        ));
    }
    cx.subscribe(request, Some(sender.client), Topic::Group(group.id), presence::MEDIA_TYPE)
}

/// The server that keeps a group's document needs no right.
pub(super) fn subscribe_source(
    cx: &mut Context<'_>,
    groups: Groups<'_>,
    request: &Request<'_>,
) -> Result<(), Rejection> {
    let group = watched(cx, groups, request)?;
    cx.subscribe(request, None, Topic::Group(group.id), presence::MEDIA_TYPE)
}

fn watched(cx: &Context<'_>, groups: Groups<'_>, request: &Request<'_>) -> Result<GroupView, Rejection> {
    is_removal(request)?;
    let group = request.group().and_then(|id| groups.find(cx, &id)).filter(|group| group.owner.is_none());
    group
        .ok_or_else(|| Rejection::new(StatusCode::Forbidden, "mcptt-request-uri names no user or group of this system"))
}

/// Where the data come from.
#[derive(Debug)]
pub(super) struct Sources<'a> {
    pub groups: Groups<'a>,
    pub aliases: &'a Aliases,
    pub emergencies: &'a Emergencies,
    pub call_ongoing: bool,
}

impl Sources<'_> {
    /// The body of a NOTIFY.
    pub fn status(&self, cx: &Context<'_>, id: &GroupId, filter: &Filter) -> Body {
        let members = self
            .groups
            .find(cx, id)
            .filter(|_| filter.shows(GroupDatum::Members))
            .map(|group| self.groups.members(cx, &group));
        let through = self.groups.regroups.get(id).map_or(std::slice::from_ref(id), |regroup| regroup.constituents());
        let mut data = GroupData::default();
        for (member, user) in members.iter().flatten().filter_map(|member| Some((member, member.user(cx)?))) {
            let (clients, _) = data
                .members
                .entry(user.as_str())
                .or_insert_with(|| (Vec::new(), self.aliases.of_user(user).map(AliasId::as_str).collect()));
            match member {
                Member::Client(client) => clients.push(cx.clients()[*client].binding.id.as_str()),
                _ => clients.extend(
                    through
                        .iter()
                        .flat_map(|group| self.groups.affiliations.remote_members.clients(group, user))
                        .map(ClientId::as_str),
                ),
            }
        }
        data.status = self.emergencies.status(id).filter(|_| filter.shows(GroupDatum::Status));
        let regroup = self.groups.regroups.of_constituent(id).map(|regroup| &regroup.id);
        let broadcast =
            regroup.filter(|regroup| self.groups.find(cx, regroup).is_some_and(|regroup| regroup.config.broadcast));
        let additional = [
            (GroupDatum::CallOngoing, "groupCallOngoing", Some(if self.call_ongoing { "true" } else { "false" })),
            (GroupDatum::BroadcastAlias, "groupBroadcastAlias", broadcast.map(GroupId::as_str)),
            (GroupDatum::RegroupAlias, "groupRegroupAlias", regroup.map(GroupId::as_str)),
        ];
        data.additional = additional
            .into_iter()
            .filter(|(datum, ..)| filter.shows(*datum))
            .filter_map(|(_, name, value)| Some((name, value?)))
            .collect();
        data.to_body(id.as_str(), cx.wall_time(cx.after_seconds(MAX_EXPIRES)))
    }
}
