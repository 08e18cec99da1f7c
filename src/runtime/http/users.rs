//! What users do with their own access token, in JSON. A standard handset does the like by XCAP.

use super::access::Caller;
use super::entries;
use super::request::Request;
use super::response::{Created, Json, NoContent};
use crate::body::identity::{GroupId, McpttId, domain};
use crate::config::{Change, Key, Kind, Stored};
use crate::directory::{Directory, Right, User};
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::provision::{ConfigSnapshot, Provisioner};
use crate::runtime::refusal::Refusal;
use crate::service::audit::Moment;
use crate::service::view::Named as Member;
use crate::support::{Page, Window};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::collections::BTreeSet;
use std::sync::Arc;
use utoipa::ToSchema;

const MAX_TEMPORARY_MEMBERS: usize = 10_000;

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewPreselection {
    index: u32,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewTemporaryGroup {
    id: Option<GroupId>,
    alias: Option<String>,
    members: BTreeSet<McpttId>,
    #[serde(default)]
    broadcast: bool,
    until: Option<Moment>,
}

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Preselection {
    /// Null if the user has no enabled profile.
    index: Option<u32>,
}

/// The members are not shown: that takes a right.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct TemporaryGroup {
    id: String,
    alias: Option<String>,
    creator: Option<McpttId>,
    broadcast: bool,
    until: Option<Moment>,
}

/// The profile that a log-on starts with
#[utoipa::path(
    get, path = "/v1/users/{id}/preselected-profile",
    responses((status = OK, description = "Done", body = Preselection))
)]
pub(super) async fn preselection(request: Request) -> Result<Json<Preselection>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let user = user_in_path(&operations.snapshot().config.directory, request)?;
        Ok(Json(Preselection { index: user.preselected() }))
    };
    request.run_if_active(Queue::Read, work).await
}

/// Choose the profile that a log-on starts with
///
/// It holds for later log-ons, and leaves the active profile of each client alone (TS 23.379 §10.1).
#[utoipa::path(
    put, path = "/v1/users/{id}/preselected-profile", request_body = NewPreselection,
    responses((status = OK, description = "Done", body = Preselection))
)]
pub(super) async fn preselect(request: Request) -> Result<Json<Preselection>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let mut provisioner = operations.provisioner();
        let user = user_in_path(&provisioner.current().config.directory, request)?;
        let NewPreselection { index } = request.json()?;
        if user.profile(index).is_none() {
            let usable: Vec<u32> = user.usable().map(|(index, _)| *index).collect();
            return Err(Refusal::invalid(format_args!("`index`: the user's enabled profiles are {usable:?}")));
        }
        let (key, entry) = (Key { kind: Kind::Preselection, id: user.id.to_string() }, json!({ "index": index }));
        if user.preferred != Some(index) {
            let stored = Stored { entry: Some(entry), organisation: user.organisation.clone(), ..Stored::default() };
            provisioner.change(
                &key,
                Some(Change::new(&key, stored).map_err(Refusal::invalid)?),
                request.attribution("replace"),
            )?;
        }
        Ok(Json(Preselection { index: Some(index) }))
    };
    request.run_if_active(Queue::Provision, work).await
}

/// The members of a group
///
/// TS 24.481 §7.2: for whoever has the right, member or not.
#[utoipa::path(
    get, path = "/v1/groups/{id}/members", params(Window),
    responses((status = OK, description = "Done", body = Page<Member>))
)]
pub(super) async fn members(request: Request) -> Result<Json<Page<Member>>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let (snapshot, id) = (operations.snapshot(), group_id(request)?);
        let directory = &snapshot.config.directory;
        let group =
            directory.groups.get(&id).ok_or_else(|| Refusal::not_found(format_args!("there is no group {id}")))?;
        if !matches!(&request.caller, Caller::User(user) if group.may_list_members.contains(&user.id)) {
            request.caller.require(group.organisation.as_deref(), format_args!("the member list of {id}"))?;
        }
        let exists =
            |member: &&McpttId| directory.users.contains_key(*member) || directory.home_of(member.as_str()).is_some();
        let members = group.members.iter().filter(exists).map(|member| (member.as_str(), member));
        let alias = |member| directory.users.get(member).and_then(|user| user.display_name.clone());
        Ok(Json(request.window()?.select(members, |member| Member { id: member.clone(), alias: alias(member) })))
    };
    request.run_if_active(Queue::Read, work).await
}

/// The temporary groups that the user is in
#[utoipa::path(
    get, path = "/v1/temporary-groups", params(Window),
    responses((status = OK, description = "Done", body = Page<TemporaryGroup>))
)]
pub(super) async fn temporary_groups(request: Request) -> Result<Json<Page<TemporaryGroup>>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let snapshot = operations.snapshot();
        let own = snapshot.config.directory.temporary.get(&user(request)?.id).iter();
        let own = own.filter_map(|id| Some((id.as_str(), describe(&snapshot, id.as_str())?)));
        Ok(Json(request.window()?.select(own, |group| group)))
    };
    request.run_if_active(Queue::Read, work).await
}

/// Create a temporary group
///
/// TS 23.379 §10.6.2.10. On a broadcast group only the creator calls.
#[utoipa::path(
    post, path = "/v1/temporary-groups", request_body = NewTemporaryGroup,
    responses((status = CREATED, description = "Done", body = TemporaryGroup))
)]
pub(super) async fn create_temporary_group(request: Request) -> Result<Created<TemporaryGroup>, Refusal> {
    request.run_if_active(Queue::Provision, add_temporary_group).await.map(Created)
}

fn add_temporary_group(operations: &Operations, request: &Request) -> Result<TemporaryGroup, Refusal> {
    let (creator, mut provisioner) = (user_with_regroup_right(operations, request)?, operations.provisioner());
    let (NewTemporaryGroup { id, alias, mut members, broadcast, until }, snapshot) =
        (request.json()?, provisioner.current());
    members.insert(creator.id.clone());
    if !(2..=MAX_TEMPORARY_MEMBERS).contains(&members.len()) {
        return Err(Refusal::invalid(format_args!(
            "`members`: with its creator, a group has 2 to {MAX_TEMPORARY_MEMBERS}"
        )));
    }
    if let Some(unknown) = members.iter().find(|member| !snapshot.config.directory.users.contains_key(*member)) {
        return Err(Refusal::invalid(format_args!("`members`: {unknown} is no user of this system")));
    }
    check_regroup_reach(&provisioner, &creator, members.iter().map(McpttId::as_str))?;
    check_room(&snapshot, &creator.id)?;
    let id = match id {
        Some(id) if snapshot.config.directory.may_be_fetched(id.as_str()) => {
            return Err(Refusal::conflict("a document source may have this id; leave it out, and get a free one"));
        }
        Some(id) => id.to_string(),
        None => {
            let number = getrandom::u64().map_err(Refusal::unavailable)?;
            let home = Some(domain(snapshot.config.psi[0].as_str())).filter(|home| !home.is_empty());
            format!("sip:temporary-{number:016x}@{}", home.unwrap_or(&snapshot.config.host))
        }
    };
    let key = Key::new(Kind::Group, &id).map_err(Refusal::invalid)?;
    if entries::is_defined(&snapshot, &key) {
        return Err(entries::in_use(&key));
    }
    entries::check_domain(&snapshot, &key)?;
    let entry = json!({
        "alias": alias, "organisation": creator.organisation, "creator": creator.id, "members": members, "broadcast": broadcast,
        "may_initiate": broadcast.then_some([&creator.id]), "may_list": [creator.id],
    });
    let stored = Stored {
        entry: Some(entry),
        organisation: creator.organisation.clone(),
        until: entries::require_future(until)?,
        ..Stored::default()
    };
    provisioner.change(
        &key,
        Some(Change::new(&key, stored).map_err(Refusal::invalid)?),
        request.attribution("create"),
    )?;
    describe(&provisioner.current(), &key.id)
        .ok_or_else(|| Refusal::unavailable("the group was stored, but is not in force"))
}

/// Delete a temporary group of one's own
#[utoipa::path(delete, path = "/v1/temporary-groups/{id}", responses((status = NO_CONTENT, description = "Done")))]
pub(super) async fn delete_temporary_group(request: Request) -> Result<NoContent, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let (user, id, snapshot) =
            (user_with_regroup_right(operations, request)?, group_id(request)?, operations.snapshot());
        match snapshot.config.directory.groups.get(&id).and_then(|group| group.creator.as_ref()) {
            None => Err(Refusal::not_found(format_args!("there is no temporary group {id}"))),
            Some(creator) if *creator != user.id => Err(Refusal::forbidden(format_args!("another user created {id}"))),
            Some(_) => entries::remove(operations, request, &Key { kind: Kind::Group, id: id.to_string() }),
        }
    };
    request.run_if_active(Queue::Provision, work).await
}

/// They are held to the limits on regroups, and counted apart from those.
fn check_room(snapshot: &ConfigSnapshot, creator: &McpttId) -> Result<(), Refusal> {
    let (created, limits) = (&snapshot.config.directory.created, &snapshot.config.limits);
    if created.len() >= limits.regroups.0 || created.get(creator).len() >= limits.regroups_per_user.0 {
        return Err(Refusal::limit_reached(
            "there are as many temporary groups as limits.regroups or limits.regroups_per_user allow",
        ));
    }
    Ok(())
}

fn describe(snapshot: &ConfigSnapshot, id: &str) -> Option<TemporaryGroup> {
    let group = snapshot.config.directory.groups.get(id)?;
    let until =
        snapshot.layers.changes.get(&Key { kind: Kind::Group, id: id.into() }).and_then(|change| change.stored.until);
    Some(TemporaryGroup {
        id: id.into(),
        alias: group.display_name.clone(),
        creator: group.creator.clone(),
        broadcast: group.broadcast,
        until,
    })
}

fn user(request: &Request) -> Result<&Arc<User>, Refusal> {
    match &request.caller {
        Caller::User(user) => Ok(user),
        _ => Err(Refusal::forbidden("this needs a user's access token")),
    }
}

/// TS 24.484 §8.3: `allow-regroup` is the right to form temporary groups too.
fn user_with_regroup_right(operations: &Operations, request: &Request) -> Result<Arc<User>, Refusal> {
    let user = user(request)?.clone();
    let allowed = operations.link.ask_service(|service| service.allows(&user, Right::Regroup).then_some(user))?;
    allowed.ok_or_else(|| Refusal::forbidden(format_args!("the user's profile lacks {}", Right::Regroup)))
}

/// Refuses a temporary group of users or groups that the user's right to regroup does not reach.
pub(in crate::runtime) fn check_regroup_reach<'a>(
    provisioner: &Provisioner,
    user: &Arc<User>,
    mut parts: impl Iterator<Item = &'a str>,
) -> Result<(), Refusal> {
    let (directory, asked) = (&provisioner.current().config.directory, user.clone());
    match parts.find(|id| !directory.belongs_to(id, user.organisation.as_deref())) {
        Some(id) if provisioner.link.ask_service(move |service| service.is_confined(&asked, Right::Regroup))? => {
            Err(Refusal::forbidden(format_args!("the user may regroup only their own organisation, and not {id}")))
        }
        _ => Ok(()),
    }
}

/// The user in the path: the caller, or one under the caller's authority.
pub(super) fn user_in_path(directory: &Directory, request: &Request) -> Result<Arc<User>, Refusal> {
    let id = McpttId::try_from(request.ids[0].clone()).map_err(Refusal::bad_request)?;
    let user = directory.users.get(&id);
    if !matches!(&request.caller, Caller::User(caller) if caller.id == id) {
        request.caller.require(user.and_then(|user| user.organisation.as_deref()), &id)?;
    }
    user.cloned().ok_or_else(|| Refusal::not_found(format_args!("there is no user {id}")))
}

pub(super) fn group_id(request: &Request) -> Result<GroupId, Refusal> {
    GroupId::try_from(request.id().to_owned()).map_err(Refusal::bad_request)
}
