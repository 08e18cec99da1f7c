//! The way of a request to its handler, and whom each handler is for.

use super::access::{Access, Caller};
use super::feed::Feed;
use super::request::Rules;
use super::{
    Tracer, audit, console, entries, entry_routes, events, live, metrics, openapi, orders, recordings, sheets, trace,
    users,
};
use crate::runtime::operations::Operations;
use crate::runtime::refusal::Refusal;
use axum::extract::{MatchedPath, Request, State};
use axum::http::header::ALLOW;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use std::sync::Arc;
use tokio::sync::Semaphore;
use utoipa::openapi::OpenApi;
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouter};
use utoipa_axum::routes;

/// How many files one route holds in memory at a time.
const MAX_UPLOADS: usize = 4;

type Route = UtoipaMethodRouter<Arc<Operations>>;

pub(super) fn new(operations: Arc<Operations>, feed: Arc<Feed>, tracer: Option<Tracer>) -> Router {
    let mut router = OpenApiRouter::with_openapi(openapi::outline());
    for (access, routes) in routes_by_access() {
        for route in routes {
            router = router.routes(restrict(route, access));
        }
    }
    let (router, document) = router.split_for_parts();
    let router = router
        .fallback(async || no_such_route())
        .method_not_allowed_fallback(wrong_method)
        .merge(console::routes(tracer.map_or("", |tracer| tracer.template)))
        .layer((Extension(Arc::new(document)), Extension(feed), Extension(tracer)))
        .with_state(operations.clone());
    // As a layer of the same router it would run after routing, and a 401 would carry the route's Allow.
    Router::new().fallback_service(router).layer(middleware::from_fn_with_state(operations, authenticate))
}

fn routes_by_access() -> [(Access, Vec<Route>); 5] {
    let for_administrators = [
        routes!(live::clients),
        routes!(live::affiliations),
        routes!(live::locations),
        routes!(live::calls),
        routes!(live::regroups),
        routes!(live::alias_activations),
        routes!(live::emergencies),
        routes!(live::alerts),
        routes!(live::forwarding_settings),
        routes!(live::partners),
        routes!(live::refusals),
        routes!(live::user_status),
        routes!(live::group_status),
        routes!(events::events),
        routes!(orders::form_regroup),
        routes!(orders::end_regroup),
        routes!(orders::end_call),
        routes!(orders::cancel_emergency),
        routes!(orders::cancel_alert),
        routes!(orders::log_off),
        routes!(orders::set_affiliations),
        routes!(orders::forwarding),
        routes!(orders::set_forwarding),
        routes!(trace::trace),
        routes!(audit::audit),
        routes!(recordings::recording),
        routes!(entries::changes),
        routes!(entries::revert),
        routes!(sheets::export),
        routes!(sheets::import),
    ];
    let for_any_token = vec![
        routes!(openapi::document),
        routes!(users::preselection),
        routes!(users::preselect),
        routes!(users::members),
    ];
    let for_users = vec![
        routes!(users::temporary_groups),
        routes!(users::create_temporary_group),
        routes!(users::delete_temporary_group),
    ];
    [
        (Access::Open, vec![routes!(live::health), routes!(live::readiness), routes!(metrics::metrics)]),
        (Access::AnyToken, for_any_token),
        (Access::User, for_users),
        (Access::Administrator, for_administrators.into_iter().chain(entry_routes::all()).collect()),
        (Access::Operator, vec![routes!(entries::reload)]),
    ]
}

/// Holds the one handler of a route to what the document says of its tokens and its query.
fn restrict((schemas, mut paths, handler): Route, access: Access) -> Route {
    let (mut parameters, mut uploads) = (Vec::new(), None);
    for (path, item) in &mut paths.paths {
        for operation in [&mut item.get, &mut item.post, &mut item.put, &mut item.delete].into_iter().flatten() {
            parameters.extend(openapi::query_parameters(operation));
            uploads = openapi::takes_a_file(operation).then(|| Arc::new(Semaphore::new(MAX_UPLOADS)));
            openapi::complete(operation, path, access);
        }
    }
    (schemas, paths, handler.route_layer(Extension(Rules { access, parameters: parameters.into(), uploads })))
}

/// A stranger learns nothing of which routes there are, and no body is read for one.
async fn authenticate(
    State(operations): State<Arc<Operations>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let path = request.uri().path();
    let caller = match path == "/v1" || path.starts_with("/v1/") {
        true => Caller::identify(request.headers(), &operations.snapshot().config)?,
        false => Caller::Stranger,
    };
    // The router would take an empty segment for an ID.
    if path.contains("//") {
        return Err(no_such_route());
    }
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}

fn no_such_route() -> Refusal {
    Refusal::not_found("there is no such route; /v1/openapi.json lists them")
}

async fn wrong_method(Extension(document): Extension<Arc<OpenApi>>, path: MatchedPath) -> impl IntoResponse {
    let methods = openapi::methods(&document, path.as_str());
    let refusal = Refusal::method_not_allowed(format_args!("this route takes {methods}"));
    ([(ALLOW, methods)], refusal)
}
