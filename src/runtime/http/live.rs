//! The probes, and the routes to the live state.

use super::request::{Request, bad_cursor};
use super::response::{Json, NoContent};
use crate::body::identity::{GroupId, McpttId};
use crate::config::{Key, Kind};
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::refusal::Refusal;
use crate::service::view::{
    AffiliationView, AlertView, AliasActivationView, CallView, ClientView, EmergencyView, ForwardingView, RegroupView,
};
use crate::service::{Admin, Denial, Query};
use crate::support::{Page, Window};
use serde::Serialize;
use utoipa::{IntoParams, ToSchema};

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Status {
    /// Always `ok`.
    status: &'static str,
}

#[derive(Debug, IntoParams)]
#[into_params(parameter_in = Query)]
struct ClientFilter {
    /// Only this user's clients
    #[param(value_type = Option<String>)]
    user: Option<McpttId>,
    /// Only clients affiliated to this group
    #[param(value_type = Option<String>)]
    group: Option<GroupId>,
}

/// Whether the core answers
#[utoipa::path(get, path = "/healthz", responses((status = OK, description = "Done", body = Status)))]
pub(super) async fn health(request: Request) -> Result<Json<Status>, Refusal> {
    request.run(Queue::Probe, |operations, _| operations.link.ask(|_| ())).await?;
    Ok(Json(Status { status: "ok" }))
}

/// Whether new calls are taken
#[utoipa::path(get, path = "/readyz", responses((status = OK, description = "Done", body = Status)))]
pub(super) async fn readiness(request: Request) -> Result<Json<Status>, Refusal> {
    let role = request
        .run(Queue::Probe, |operations, _| operations.link.ask(|driver| (driver.is_draining, driver.is_standby)));
    match role.await? {
        (true, _) => Err(Refusal::stopping()),
        (_, true) => Err(Refusal::standby()),
        _ => Ok(Json(Status { status: "ok" })),
    }
}

/// The clients that are logged on
#[utoipa::path(
    get, path = "/v1/clients", params(Window, ClientFilter),
    responses((status = OK, description = "Done", body = Page<ClientView>))
)]
pub(super) async fn clients(request: Request) -> Result<Json<Page<ClientView>>, Refusal> {
    list(request, |service, query| service.clients(query)).await
}

/// The groups of each client
#[utoipa::path(
    get, path = "/v1/affiliations", params(Window, ClientFilter),
    responses((status = OK, description = "Done", body = Page<AffiliationView>))
)]
pub(super) async fn affiliations(request: Request) -> Result<Json<Page<AffiliationView>>, Refusal> {
    list(request, |service, query| service.affiliations(query)).await
}

/// The calls that ring or are up
#[utoipa::path(
    get, path = "/v1/calls", params(Window),
    responses((status = OK, description = "Done", body = Page<CallView>))
)]
pub(super) async fn calls(request: Request) -> Result<Json<Page<CallView>>, Refusal> {
    list(request, |service, query| Some(service.calls(query))).await
}

/// The regroups in force
#[utoipa::path(
    get, path = "/v1/regroups", params(Window),
    responses((status = OK, description = "Done", body = Page<RegroupView>))
)]
pub(super) async fn regroups(request: Request) -> Result<Json<Page<RegroupView>>, Refusal> {
    list(request, |service, query| Some(service.regroups(query))).await
}

/// Who holds each functional alias
#[utoipa::path(
    get, path = "/v1/alias-activations", params(Window),
    responses((status = OK, description = "Done", body = Page<AliasActivationView>))
)]
pub(super) async fn alias_activations(request: Request) -> Result<Json<Page<AliasActivationView>>, Refusal> {
    list(request, |service, query| Some(service.alias_activations(query))).await
}

/// The groups in emergency or imminent peril
#[utoipa::path(
    get, path = "/v1/emergencies", params(Window),
    responses((status = OK, description = "Done", body = Page<EmergencyView>))
)]
pub(super) async fn emergencies(request: Request) -> Result<Json<Page<EmergencyView>>, Refusal> {
    list(request, |service, query| Some(service.emergencies(query))).await
}

/// The emergency alerts that are outstanding
#[utoipa::path(
    get, path = "/v1/alerts", params(Window),
    responses((status = OK, description = "Done", body = Page<AlertView>))
)]
pub(super) async fn alerts(request: Request) -> Result<Json<Page<AlertView>>, Refusal> {
    list(request, |service, query| Some(service.alerts(query))).await
}

/// What users have set
#[utoipa::path(
    get, path = "/v1/forwarding-settings", params(Window),
    responses((status = OK, description = "Done", body = Page<ForwardingView>))
)]
pub(super) async fn forwarding_settings(request: Request) -> Result<Json<Page<ForwardingView>>, Refusal> {
    list(request, |service, query| Some(service.forwarding_settings(query))).await
}

/// End a call
#[utoipa::path(delete, path = "/v1/calls/{id}", responses((status = NO_CONTENT, description = "Done")))]
pub(super) async fn end_call(request: Request) -> Result<NoContent, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let (id, organisation) = (request.id().to_owned(), request.caller.organisation().map(String::from));
        let outcome = operations.link.ask_service(move |service| service.end_call(&id, organisation.as_deref()))?;
        let organisations = outcome.map_err(|denial| explain(denial, "call"))?;
        operations.trail.add(request.attribution("end").record(
            format_args!("call {}", request.id()),
            organisations,
            None,
        ));
        Ok(NoContent)
    };
    request.run_if_active(Queue::Read, work).await
}

/// Cancel a regroup
#[utoipa::path(delete, path = "/v1/regroups/{id}", responses((status = NO_CONTENT, description = "Done")))]
pub(super) async fn end_regroup(request: Request) -> Result<NoContent, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let id = GroupId::try_from(request.id().to_owned()).map_err(Refusal::bad_request)?;
        if let Some(group) =
            operations.snapshot().config.directory.groups.get(&id).filter(|it| !it.constituents.is_empty())
        {
            // It lasts as long as its document.
            request.caller.require(group.organisation.as_deref(), "the regroup")?;
            return super::entries::remove(operations, request, &Key { kind: Kind::Group, id: id.to_string() });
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
    request.run_if_active(Queue::Provision, work).await
}

/// `select` runs on the core's thread. It gives `None` if the query's `after` cannot be of its list.
async fn list<T: Send + 'static>(
    request: Request,
    select: fn(&Admin<'_, '_>, &Query) -> Option<Page<T>>,
) -> Result<Json<Page<T>>, Refusal> {
    let work = move |operations: &Operations, request: &Request| {
        let (window, organisation) = (request.window()?, request.caller.organisation().map(String::from));
        let filter = ClientFilter { user: request.parameter("user")?, group: request.parameter("group")? };
        let query = Query { window, organisation, user: filter.user, group: filter.group };
        operations.link.ask_service(move |service| select(service, &query))?.map(Json).ok_or_else(bad_cursor)
    };
    request.run_if_active(Queue::Read, work).await
}

fn explain(denial: Denial, what: &str) -> Refusal {
    match denial {
        Denial::Unknown => Refusal::not_found(format_args!("there is no such {what}")),
        Denial::OtherOrganisation => Refusal::forbidden(format_args!("the {what} is not under this token's authority")),
        Denial::OtherSystem => Refusal::conflict(format_args!("the {what} belongs to a partner system")),
        Denial::Busy => Refusal::conflict(format_args!("the {what} is already being ended")),
    }
}
