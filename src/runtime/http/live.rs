//! The probes, and the routes that read the live state.

use super::request::{Request, Search, bad_cursor};
use super::response::Json;
use super::users::user_in_path;
use crate::body::identity::{GroupId, McpttId};
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::refusal::Refusal;
use crate::service::view::{
    AffiliationView, AlertView, AliasActivationView, CallView, ClientView, EmergencyView, ForwardingView, GroupStatus,
    LocationView, PartnerView, RefusalView, RegroupView, UserStatus,
};
use crate::service::{Admin, Query};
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

#[derive(Debug, IntoParams)]
#[into_params(parameter_in = Query)]
struct GroupFilter {
    /// Instead, the groups that only lend their settings, and that this administrator may use for a regroup
    #[param(required = false)]
    preconfigured: bool,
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

/// The last position of each client that has reported
///
/// The audit trail records who has read whose.
#[utoipa::path(
    get, path = "/v1/locations", params(Window, ClientFilter),
    responses((status = OK, description = "Done", body = Page<LocationView>))
)]
pub(super) async fn locations(request: Request) -> Result<Json<Page<LocationView>>, Refusal> {
    let reader = request.caller.name();
    list(request, move |service, query| service.locations(query, &reader)).await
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

/// Whether each partner answers
///
/// Partners are asked only while this is read or `/v1/events` is open, so the first reading is `unknown`.
#[utoipa::path(
    get, path = "/v1/partners", params(Window),
    responses((status = OK, description = "Done", body = Page<PartnerView>))
)]
pub(super) async fn partners(request: Request) -> Result<Json<Page<PartnerView>>, Refusal> {
    list(request, |service, query| Some(service.partners(query))).await
}

/// The last 200 SIP requests that were refused, oldest first
#[utoipa::path(
    get, path = "/v1/refusals", params(Window),
    responses((status = OK, description = "Done", body = Page<RefusalView>))
)]
pub(super) async fn refusals(request: Request) -> Result<Json<Page<RefusalView>>, Refusal> {
    list(request, |service, query| service.refusals(query)).await
}

/// A user's clients, groups and aliases
#[utoipa::path(get, path = "/v1/users/{id}/status", responses((status = OK, description = "Done", body = UserStatus)))]
pub(super) async fn user_status(request: Request) -> Result<Json<UserStatus>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let user = user_in_path(&operations.snapshot().config.directory, request)?;
        operations.link.ask_service(move |service| Json(service.user_status(&user.id)))
    };
    request.run_if_active(Queue::Read, work).await
}

/// The groups that take calls, each with who is affiliated
#[utoipa::path(
    get, path = "/v1/group-status", params(Window, Search, GroupFilter),
    responses((status = OK, description = "Done", body = Page<GroupStatus>))
)]
pub(super) async fn group_status(request: Request) -> Result<Json<Page<GroupStatus>>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let (snapshot, search) = (operations.snapshot(), Search::of(request)?);
        let GroupFilter { preconfigured } = GroupFilter { preconfigured: request.flag("preconfigured")? };
        let groups = snapshot.config.directory.groups.iter().filter(|(id, group)| {
            (request.caller.governs(group.organisation.as_deref()) || (preconfigured && group.organisation.is_none()))
                && group.preconfigured_only == preconfigured
                && group.constituents.is_empty()
                && search.finds(id.as_str(), group.display_name.as_deref())
        });
        let Page { items: ids, next } =
            request.window()?.select(groups.map(|(id, _)| (id.as_str(), id)), GroupId::clone);
        let mut items = Vec::new();
        // Groups may be large, so signalling gets its turns in between.
        for some in ids.chunks(8).map(<[GroupId]>::to_vec) {
            let organisation = request.caller.organisation().map(String::from);
            items.extend(operations.link.ask_service(move |service| {
                Vec::from_iter(some.iter().filter_map(|id| service.group_status(id, organisation.as_deref())))
            })?);
        }
        Ok(Json(Page { items, next }))
    };
    request.run_if_active(Queue::Read, work).await
}

/// `select` runs on the core's thread. It gives `None` if the query's `after` cannot be of its list.
async fn list<T: Send + 'static>(
    request: Request,
    select: impl FnOnce(&mut Admin<'_, '_>, &Query) -> Option<Page<T>> + Send + 'static,
) -> Result<Json<Page<T>>, Refusal> {
    let work = move |operations: &Operations, request: &Request| {
        let (window, organisation) = (request.window()?, request.caller.organisation().map(String::from));
        let filter = ClientFilter { user: request.parameter("user")?, group: request.parameter("group")? };
        let query = Query { window, organisation, user: filter.user, group: filter.group };
        operations.link.ask_service(move |service| select(service, &query))?.map(Json).ok_or_else(bad_cursor)
    };
    request.run_if_active(Queue::Read, work).await
}
