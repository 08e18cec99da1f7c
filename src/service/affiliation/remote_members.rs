//! Partners' users who are affiliated to our groups (TS 24.379 §9.2.2.3).

use crate::body::identity::{ClientId, GroupId, McpttId};
use crate::body::presence::{self, GroupData};
use crate::directory::Affected;
use crate::service::base::{Change, Context, Kind, Rejection, Request, Saved, Topic};
use crate::service::presence::is_removal;
use crate::service::record::RestoreError;
use crate::sip::dialog::MAX_EXPIRES;
use crate::sip::{Body, Name, Reply, StatusCode};
use crate::support::Map;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const MAX_CLIENTS: usize = 64;

/// Only members are kept, so the configuration bounds it.
#[derive(Debug, Default)]
pub(crate) struct RemoteMembers(Map<GroupId, BTreeMap<McpttId, Vec<ClientId>>>);

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    group: GroupId,
    user: McpttId,
    clients: Vec<ClientId>,
}

impl RemoteMembers {
    pub fn of_group(&self, group: &GroupId) -> impl Iterator<Item = (&McpttId, &Vec<ClientId>)> + use<'_> {
        self.0.get(group).into_iter().flatten()
    }

    pub fn clients(&self, group: &GroupId, user: &McpttId) -> &[ClientId] {
        self.0.get(group).and_then(|remote_members| remote_members.get(user)).map_or(&[], Vec::as_slice)
    }

    /// §9.2.2.3.3. As for our own users, one who is no member is simply left out. A radio is refused.
    pub fn publish(&mut self, cx: &mut Context<'_>, request: &Request<'_>, user: &McpttId) -> Result<(), Rejection> {
        let (removes, group) = (is_removal(request)?, our_group(cx, request)?);
        if !removes {
            check_radio(cx, &group, user)?;
        }
        let document = request.bodies.document(presence::MEDIA_TYPE)?.filter(|_| !removes);
        let listed = document.map(|document| presence::affiliated_clients(&document, user.as_str())).transpose()?;
        let listed = listed.or(removes.then(Vec::new)).ok_or_else(|| Rejection::malformed("no PIDF body"))?;
        let reply =
            Reply::ok().header(Name::Expires, if removes { 0 } else { MAX_EXPIRES }).header(Name::SipETag, cx.token());
        cx.reply(request.incoming.key, &reply);

        let clients: Vec<ClientId> = listed
            .iter()
            .filter_map(|id| ClientId::parse(id))
            .filter(|_| is_member(cx, &group, user))
            .take(MAX_CLIENTS)
            .collect();
        let (before, key) = (self.clients(&group, user), format!("{group} {user}"));
        if before == clients {
            return Ok(());
        }
        if before.is_empty() || clients.is_empty() {
            cx.report(Change::RemoteUser { user: user.clone(), group: group.clone(), affiliated: before.is_empty() });
        }
        cx.touch(&Topic::Group(group.clone()), None);
        cx.touch(&Topic::RemoteUser(group.clone(), user.clone()), None);
        let remote_members = self.0.entry(group.clone()).or_default();
        if clients.is_empty() {
            remote_members.remove(user);
            cx.journal().delete(Kind::RemoteUser, key);
        } else {
            remote_members.insert(user.clone(), clients.clone());
            cx.journal().put(Kind::RemoteUser, key, &Record { group, user: user.clone(), clients });
        }
        Ok(())
    }

    /// §9.2.2.3.4. A partner learns of its own user alone.
    pub fn subscribe(cx: &mut Context<'_>, request: &Request<'_>, user: &McpttId) -> Result<(), Rejection> {
        let group = our_group(cx, request)?;
        check_radio(cx, &group, user)?;
        cx.subscribe(request, None, Topic::RemoteUser(group, user.clone()), presence::MEDIA_TYPE)
    }

    pub fn status(&self, cx: &Context<'_>, group: &GroupId, user: &McpttId) -> Body {
        let mut data = GroupData::default();
        data.members
            .insert(user.as_str(), (self.clients(group, user).iter().map(ClientId::as_str).collect(), Vec::new()));
        data.to_body(group.as_str(), cx.wall_time(cx.after_seconds(MAX_EXPIRES)))
    }

    /// After a reload, those who are no longer members go.
    pub fn review(&mut self, cx: &mut Context<'_>, affected: &Affected) {
        let groups: Vec<GroupId> = match affected {
            Affected::Everything => self.0.keys().cloned().collect(),
            Affected::Only(ids) => ids.groups.iter().cloned().collect(),
        };
        self.review_groups(cx, groups);
    }

    pub fn review_groups(&mut self, cx: &mut Context<'_>, groups: Vec<GroupId>) {
        let mut gone = Vec::new();
        for group in groups {
            let Some(remote_members) = self.0.get_mut(&group) else { continue };
            let strangers = remote_members.extract_if(.., |user, _| !is_member(cx, &group, user));
            gone.extend(strangers.map(|(user, _)| (group.clone(), user)));
            if remote_members.is_empty() {
                self.0.remove(&group);
            }
        }
        gone.sort();
        for (group, user) in gone {
            cx.journal().delete(Kind::RemoteUser, format!("{group} {user}"));
            cx.touch(&Topic::RemoteUser(group.clone(), user.clone()), None);
            cx.report(Change::RemoteUser { user, group, affiliated: false });
        }
    }

    /// Adds those whom only a former server knew.
    pub fn merge(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        for (key, record) in saved.take::<Record>(Kind::RemoteUser)? {
            if is_member(cx, &record.group, &record.user) && self.clients(&record.group, &record.user).is_empty() {
                cx.journal().put(Kind::RemoteUser, key, &record);
                let Record { group, user, clients } = record;
                self.0.entry(group.clone()).or_default().insert(user.clone(), clients);
                cx.report(Change::RemoteUser { user, group, affiliated: true });
            }
        }
        Ok(())
    }

    pub fn restore(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        for (key, Record { group, user, clients }) in saved.take(Kind::RemoteUser)? {
            if is_member(cx, &group, &user) {
                self.0.entry(group).or_default().insert(user, clients);
            } else {
                cx.journal().delete(Kind::RemoteUser, key);
            }
        }
        Ok(())
    }
}

fn our_group(cx: &Context<'_>, request: &Request<'_>) -> Result<GroupId, Rejection> {
    let group = request.group().filter(|group| cx.directory().groups.contains_key(group));
    group.ok_or_else(|| Rejection::new(StatusCode::Forbidden, "mcptt-request-uri names no group of this system"))
}

fn check_radio(cx: &Context<'_>, group: &GroupId, user: &McpttId) -> Result<(), Rejection> {
    if cx.directory().is_radio(user.as_str()) && !is_member(cx, group, user) {
        return Err(Rejection::new(StatusCode::Forbidden, format!("{user} is no member of {group}")));
    }
    Ok(())
}

fn is_member(cx: &Context<'_>, group: &GroupId, user: &McpttId) -> bool {
    cx.directory().groups.get(group).is_some_and(|group| cx.is_among(&group.members, user))
}
