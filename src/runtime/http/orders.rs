//! The routes by which an administrator acts on the live state.

use super::entries;
use super::request::Request;
use super::response::{Created, Json, NoContent};
use super::users::{group_id, user_in_path};
use crate::body::identity::{GroupId, McpttId};
use crate::body::{RegroupAction, RegroupDocument};
use crate::config::{Key, Kind};
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::refusal::Refusal;
use crate::service::audit::ForwardingChoices;
use crate::service::view::{Outlook, RegroupView, UserStatus};
use crate::service::{Admin, Denial, Rejection, Verdict};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::{IntoParams, ToSchema};

/// It has either `groups` or `users`.
#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewRegroup {
    id: GroupId,
    /// The group whose settings it takes.
    preconfigured_group: GroupId,
    groups: Option<Vec<GroupId>>,
    users: Option<Vec<McpttId>>,
}

#[derive(Debug, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewAffiliations {
    groups: Vec<GroupId>,
    /// Without it, they are those of every client of the user.
    client: Option<String>,
}

#[derive(Debug, IntoParams)]
#[into_params(parameter_in = Query)]
struct Trial {
    /// Change nothing, and answer as if
    #[param(required = false)]
    dry_run: bool,
}

/// Form a regroup
///
/// It is answered once the regroup is on disk, and any partner has agreed.
#[utoipa::path(
    post, path = "/v1/regroups", request_body = NewRegroup,
    responses((status = CREATED, description = "Done", body = RegroupView))
)]
pub(super) async fn form_regroup(request: Request) -> Result<Created<RegroupView>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let NewRegroup { id, preconfigured_group, groups, users } = request.json()?;
        let mut document = RegroupDocument::new(RegroupAction::Create, id.as_str(), preconfigured_group.as_str());
        document.groups = groups.filter(|it| !it.is_empty()).map(|it| it.iter().map(GroupId::to_string).collect());
        document.users = users.filter(|it| !it.is_empty()).map(|it| it.iter().map(McpttId::to_string).collect());
        let form = move |service: &mut Admin<'_, '_>, by: Option<&str>| service.form_regroup(&document, by);
        let (verdict, organisations) = give(operations, request, "group or user", form)?;
        wait(&verdict)?;
        operations.trail.add(request.attribution("create").record(format_args!("regroup {id}"), organisations, None));
        let formed = operations.link.ask_service(move |service| service.regroup(&id))?;
        formed.map(Created).ok_or_else(|| Refusal::conflict("the regroup was formed, and has been cancelled already"))
    };
    request.run_if_active(Queue::Order, work).await
}

/// Cancel a regroup
#[utoipa::path(delete, path = "/v1/regroups/{id}", responses((status = NO_CONTENT, description = "Done")))]
pub(super) async fn end_regroup(request: Request) -> Result<NoContent, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let (id, snapshot) = (group_id(request)?, operations.snapshot());
        if let Some(group) = snapshot.config.directory.groups.get(&id).filter(|it| !it.constituents.is_empty()) {
            // It lasts as long as its document.
            request.caller.require(group.organisation.as_deref(), "the regroup")?;
            return entries::remove(operations, request, &Key { kind: Kind::Group, id: id.to_string() });
        }
        let (target, organisation) = (format!("regroup {id}"), request.caller.organisation().map(String::from));
        let outcome = operations.link.ask(move |driver| {
            let (receipt, organisations) =
                driver.with_service(|service| service.end_regroup(&id, organisation.as_deref()))?;
            Ok((driver.watch(receipt), organisations))
        })?;
        let (pending, organisations) = outcome.map_err(|denial| explain(denial, "regroup"))?;
        pending.wait()?;
        operations.trail.add(request.attribution("end").record(target, organisations, None));
        Ok(NoContent)
    };
    request.run_if_active(Queue::Order, work).await
}

/// End a call
#[utoipa::path(delete, path = "/v1/calls/{id}", responses((status = NO_CONTENT, description = "Done")))]
pub(super) async fn end_call(request: Request) -> Result<NoContent, Refusal> {
    let id = request.id().to_owned();
    end(request, "call", move |service, by| service.end_call(&id, by)).await
}

/// Cancel a group's emergency or imminent peril
#[utoipa::path(delete, path = "/v1/emergencies/{id}", responses((status = NO_CONTENT, description = "Done")))]
pub(super) async fn cancel_emergency(request: Request) -> Result<NoContent, Refusal> {
    let group = group_id(&request)?;
    end(request, "emergency", move |service, by| service.cancel_emergency(&group, by)).await
}

/// Cancel a user's alert on a group
#[utoipa::path(delete, path = "/v1/alerts/{group}/{id}", responses((status = NO_CONTENT, description = "Done")))]
pub(super) async fn cancel_alert(request: Request) -> Result<NoContent, Refusal> {
    let (group, user) = (GroupId::try_from(request.ids[0].clone()), McpttId::try_from(request.id().to_owned()));
    let (group, user) = (group.map_err(Refusal::bad_request)?, user.map_err(Refusal::bad_request)?);
    end(request, "alert", move |service, by| service.cancel_alert(&group, &user, by)).await
}

/// Log a client off
#[utoipa::path(delete, path = "/v1/users/{id}/clients/{client}", responses((status = NO_CONTENT, description = "Done")))]
pub(super) async fn log_off(request: Request) -> Result<NoContent, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let (user, client) = (user_in_path(&operations.snapshot().config.directory, request)?, request.id().to_owned());
        let (target, organisation) = (format!("client {} {client}", user.id), user.organisation.clone());
        give(operations, request, "client", move |service, _| service.log_off(&user.id, &client))?;
        operations.trail.add(request.attribution("end").record(target, organisation, None));
        Ok(NoContent)
    };
    request.run_if_active(Queue::Order, work).await
}

/// Replace a user's affiliations
///
/// As for a client's own request, those beyond `max_affiliations` are left out.
#[utoipa::path(
    put, path = "/v1/users/{id}/affiliations", request_body = NewAffiliations,
    responses((status = OK, description = "Done", body = UserStatus))
)]
pub(super) async fn set_affiliations(request: Request) -> Result<Json<UserStatus>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let user = user_in_path(&operations.snapshot().config.directory, request)?;
        let (new, target): (NewAffiliations, _) = (request.json()?, format!("affiliations {}", user.id));
        let record = request.attribution("replace").record(target, user.organisation.clone(), Some(json!(new)));
        let status = give(operations, request, "client logged on", move |service, _| {
            service.set_affiliations(&user.id, new.client.as_deref(), new.groups)?;
            Ok(service.user_status(&user.id))
        })?;
        operations.trail.add(record);
        Ok(Json(status))
    };
    request.run_if_active(Queue::Order, work).await
}

/// A user's forwarding, and where a call would go
#[utoipa::path(get, path = "/v1/users/{id}/forwarding", responses((status = OK, description = "Done", body = Outlook)))]
pub(super) async fn forwarding(request: Request) -> Result<Json<Outlook>, Refusal> {
    request.run_if_active(Queue::Read, |operations, request| outlook(operations, request, None)).await
}

/// Change a user's forwarding, within what their profile permits
///
/// What is left out stays as it is.
#[utoipa::path(
    put, path = "/v1/users/{id}/forwarding", params(Trial), request_body = ForwardingChoices,
    responses((status = OK, description = "Done", body = Outlook))
)]
pub(super) async fn set_forwarding(request: Request) -> Result<Json<Outlook>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let user = user_in_path(&operations.snapshot().config.directory, request)?;
        let (change, trial): (ForwardingChoices, _) = (request.json()?, Trial { dry_run: request.flag("dry_run")? });
        if trial.dry_run {
            return outlook(operations, request, Some(change));
        }
        let target = format!("forwarding {}", user.id);
        let record = request.attribution("replace").record(target, user.organisation.clone(), Some(json!(change)));
        wait(&give(operations, request, "user", move |service, _| service.set_forwarding(user, change))?)?;
        operations.trail.add(record);
        outlook(operations, request, None)
    };
    request.run_if_active(Queue::Order, work).await
}

fn outlook(
    operations: &Operations,
    request: &Request,
    change: Option<ForwardingChoices>,
) -> Result<Json<Outlook>, Refusal> {
    let user = user_in_path(&operations.snapshot().config.directory, request)?;
    give(operations, request, "user", move |service, by| service.forwarding(user, change, by)).map(Json)
}

/// It runs on the core's thread, with the organisation that the caller is limited to.
trait Order<T>: FnOnce(&mut Admin<'_, '_>, Option<&str>) -> Result<T, Denial> + Send + 'static {}

impl<T, F: FnOnce(&mut Admin<'_, '_>, Option<&str>) -> Result<T, Denial> + Send + 'static> Order<T> for F {}

fn give<T: Send + 'static>(
    operations: &Operations,
    request: &Request,
    what: &str,
    order: impl Order<T>,
) -> Result<T, Refusal> {
    let organisation = request.caller.organisation().map(String::from);
    let outcome = operations.link.ask_service(move |service| order(service, organisation.as_deref()))?;
    outcome.map_err(|denial| explain(denial, what))
}

/// For an order that ends what the path names.
async fn end(request: Request, what: &'static str, order: impl Order<Vec<String>>) -> Result<NoContent, Refusal> {
    let work = move |operations: &Operations, request: &Request| {
        let (organisations, target) = (give(operations, request, what, order)?, request.ids.join(" "));
        operations.trail.add(request.attribution("end").record(format_args!("{what} {target}"), organisations, None));
        Ok(NoContent)
    };
    request.run_if_active(Queue::Order, work).await
}

fn wait(verdict: &Verdict) -> Result<(), Refusal> {
    verdict.recv().map_err(|_| Refusal::stopping())?.map_err(|rejection| translate(&rejection))
}

fn explain(denial: Denial, what: &str) -> Refusal {
    match denial {
        Denial::Unknown => Refusal::not_found(format_args!("there is no such {what}")),
        Denial::OtherOrganisation => Refusal::forbidden(format_args!("the {what} is not under this token's authority")),
        Denial::OtherSystem => Refusal::conflict(format_args!("the {what} belongs to a partner system")),
        Denial::Busy(why) => Refusal::conflict(format_args!("the {what} cannot be ended now: {why}")),
        Denial::Refused(rejection) => translate(&rejection),
    }
}

fn translate(rejection: &Rejection) -> Refusal {
    match rejection.status() {
        _ if rejection.is_conflict() => Refusal::conflict(rejection.reason()),
        _ if rejection.is_overload() => Refusal::limit_reached(rejection.reason()),
        500 => Refusal::storage(rejection.reason()),
        _ => Refusal::invalid(rejection.reason()),
    }
}
