//! What users do with their own access token. Here the API stands in for the configuration and
//! group management servers (TS 24.484, TS 24.481).

use super::access::Caller;
use super::request::Request;
use super::{Answer, entries};
use crate::body::identity::{GroupId, McpttId, domain};
use crate::config::{Change, Key, Kind, Stored};
use crate::directory::{Directory, Right, User};
use crate::runtime::operations::Operations;
use crate::runtime::provision::Edition;
use crate::runtime::refusal::Refusal;
use crate::service::audit::Moment;
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::sync::Arc;

const MAX_TEMPORARY_MEMBERS: usize = 10_000;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Preselection {
    index: u32,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct TemporaryGroup {
    id: Option<GroupId>,
    alias: Option<String>,
    members: BTreeSet<McpttId>,
    #[serde(default)]
    broadcast: bool,
    until: Option<Moment>,
}

pub(super) fn preselection(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let user = subject(&operations.edition().config.directory, request)?;
    Ok(Answer::Json(json!({ "index": user.preselected() })))
}

/// It holds for later log-ons, and leaves the active profile of each client alone (TS 23.379 §10.1).
pub(super) fn preselect(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let mut provisioner = operations.provisioner();
    let user = subject(&provisioner.current().config.directory, request)?;
    let Preselection { index } = request.json()?;
    if user.profile(index).is_none() {
        let usable: Vec<u32> = user.usable().map(|(index, _)| *index).collect();
        return Err(Refusal::invalid(format_args!("`index`: the user's enabled profiles are {usable:?}")));
    }
    let (key, entry) = (Key { kind: Kind::Preselection, id: user.id.to_string() }, json!({ "index": index }));
    if user.preferred != Some(index) {
        let stored =
            Stored { entry: Some(entry.clone()), organisation: user.organisation.clone(), ..Stored::default() };
        provisioner.change(&key, Some(Change::new(&key, stored).map_err(Refusal::invalid)?), request.act("replace"))?;
    }
    Ok(Answer::Json(entry))
}

/// TS 24.481 §7.2: for whoever has the right, member or not.
pub(super) fn members(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let (edition, id) = (operations.edition(), group_id(request)?);
    let directory = &edition.config.directory;
    let group = directory.groups.get(&id).ok_or_else(|| Refusal::not_found(format_args!("there is no group {id}")))?;
    if !matches!(&request.caller, Caller::User(user) if group.may_list_members.contains(&user.id)) {
        request.caller.require(group.organisation.as_deref(), format_args!("the member list of {id}"))?;
    }
    let exists =
        |member: &&McpttId| directory.users.contains_key(*member) || directory.home_of(member.as_str()).is_some();
    let members = group.members.iter().filter(exists).map(|member| (member.as_str(), member));
    let alias = |member| directory.users.get(member).and_then(|user| user.display_name.as_ref());
    Ok(request.window()?.select(members, |member| json!({ "id": member, "alias": alias(member) })).into())
}

pub(super) fn temporary_groups(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let edition = operations.edition();
    let own = edition.config.directory.temporary.get(&user(request)?.id).iter().map(|id| (id.as_str(), id));
    Ok(request.window()?.select(own, |id| describe(&edition, id.as_str())).into())
}

/// TS 23.379 §10.6.2.10. On a broadcast group only the creator calls.
pub(super) fn form_temporary_group(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let (creator, mut provisioner) = (regrouper(operations, request)?, operations.provisioner());
    let (TemporaryGroup { id, alias, mut members, broadcast, until }, edition) =
        (request.json()?, provisioner.current());
    members.insert(creator.id.clone());
    if !(2..=MAX_TEMPORARY_MEMBERS).contains(&members.len()) {
        return Err(Refusal::invalid(format_args!(
            "`members`: with its creator, a group has 2 to {MAX_TEMPORARY_MEMBERS}"
        )));
    }
    if let Some(unknown) = members.iter().find(|member| !edition.config.directory.users.contains_key(*member)) {
        return Err(Refusal::invalid(format_args!("`members`: {unknown} is no user of this system")));
    }
    check_room(&edition, &creator.id)?;
    let id = match id {
        Some(id) => id.to_string(),
        None => {
            let number = getrandom::u64().map_err(Refusal::unavailable)?;
            let home = [edition.config.psi[0].as_str()].map(domain).into_iter().find(|home| !home.is_empty());
            format!("sip:temporary-{number:016x}@{}", home.unwrap_or(&edition.config.host))
        }
    };
    let key = Key::new(Kind::Group, &id).map_err(Refusal::invalid)?;
    if edition.catalogue.original(&key).is_some() || edition.catalogue.changes.contains_key(&key) {
        return Err(entries::in_use(&key));
    }
    entries::check_domain(&edition, &key)?;
    let entry = json!({
        "alias": alias, "organisation": creator.organisation, "creator": creator.id, "members": members, "broadcast": broadcast,
        "may_initiate": broadcast.then_some([&creator.id]), "may_list": [creator.id],
    });
    let stored = Stored {
        entry: Some(entry),
        organisation: creator.organisation.clone(),
        until: entries::future(until)?,
        alias_until: None,
    };
    provisioner.change(&key, Some(Change::new(&key, stored).map_err(Refusal::invalid)?), request.act("create"))?;
    Ok(Answer::Created(describe(&provisioner.current(), &key.id)))
}

pub(super) fn delete_temporary_group(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let (user, id, edition) = (regrouper(operations, request)?, group_id(request)?, operations.edition());
    match edition.config.directory.groups.get(&id).and_then(|group| group.creator.as_ref()) {
        None => Err(Refusal::not_found(format_args!("there is no temporary group {id}"))),
        Some(creator) if *creator != user.id => Err(Refusal::forbidden(format_args!("another user created {id}"))),
        Some(_) => entries::remove(operations, request, &Key { kind: Kind::Group, id: id.to_string() }),
    }
}

/// They are held to the limits on regroups, and counted apart from those.
fn check_room(edition: &Edition, creator: &McpttId) -> Result<(), Refusal> {
    let creators = || edition.config.directory.groups.values().filter_map(|group| group.creator.as_ref());
    let limits = &edition.config.limits;
    if creators().count() >= limits.regroups.0
        || creators().filter(|other| *other == creator).count() >= limits.regroups_per_user.0
    {
        return Err(Refusal::limit_reached(
            "there are as many temporary groups as limits.regroups or limits.regroups_per_user allow",
        ));
    }
    Ok(())
}

/// The members are not shown: that takes a right.
fn describe(edition: &Edition, id: &str) -> Value {
    let Some(group) = edition.config.directory.groups.get(id) else { return Value::Null };
    let until =
        edition.catalogue.changes.get(&Key { kind: Kind::Group, id: id.into() }).and_then(|change| change.stored.until);
    json!({ "id": id, "alias": group.display_name, "creator": group.creator, "broadcast": group.broadcast, "until": until })
}

fn user(request: &Request) -> Result<&Arc<User>, Refusal> {
    match &request.caller {
        Caller::User(user) => Ok(user),
        _ => Err(Refusal::forbidden("this needs a user's access token")),
    }
}

/// TS 24.484 §8.3: `allow-regroup` is the right to form temporary groups too.
fn regrouper(operations: &Operations, request: &Request) -> Result<Arc<User>, Refusal> {
    let user = user(request)?.clone();
    let allowed = operations.link.ask_service(|service| service.allows(&user, Right::Regroup).then_some(user))?;
    allowed.ok_or_else(|| Refusal::forbidden(format_args!("the user's profile lacks {}", Right::Regroup)))
}

/// The user in the path: the caller, or one under the caller's authority.
fn subject(directory: &Directory, request: &Request) -> Result<Arc<User>, Refusal> {
    let id = McpttId::try_from(request.id().to_owned()).map_err(Refusal::bad_request)?;
    let user = directory.users.get(&id);
    if !matches!(&request.caller, Caller::User(caller) if caller.id == id) {
        request.caller.require(user.and_then(|user| user.organisation.as_deref()), &id)?;
    }
    user.cloned().ok_or_else(|| Refusal::not_found(format_args!("there is no user {id}")))
}

fn group_id(request: &Request) -> Result<GroupId, Refusal> {
    GroupId::try_from(request.id().to_owned()).map_err(Refusal::bad_request)
}
