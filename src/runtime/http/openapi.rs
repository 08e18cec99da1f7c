//! The parts of the OpenAPI document that all routes share. The rest comes from each handler.

use super::access::Access;
use super::request::Request;
use super::response::{ErrorBody, Json};
use axum::Extension;
use std::sync::Arc;
use utoipa::openapi::path::{Operation, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{
    ComponentsBuilder, Content, Info, OpenApi, OpenApiBuilder, Ref, RefOr, Required, ResponseBuilder,
};
use utoipa::{PartialSchema, ToSchema};

/// This description
#[utoipa::path(get, path = "/v1/openapi.json", responses((status = OK, description = "Done", body = Object)))]
pub(super) async fn document(Extension(document): Extension<Arc<OpenApi>>, _: Request) -> Json<Arc<OpenApi>> {
    Json(document)
}

/// The document without its routes.
pub(super) fn outline() -> OpenApi {
    let bearer = |description: &str| {
        SecurityScheme::Http(HttpBuilder::new().scheme(HttpAuthScheme::Bearer).description(Some(description)).build())
    };
    let components = ComponentsBuilder::new()
        .schema_from::<ErrorBody>()
        .security_scheme("operator", bearer("admin.token"))
        .security_scheme("organisation", bearer("The token of an [[admin.organisation]]"))
        .security_scheme("user", bearer("A user's access token"));
    OpenApiBuilder::new()
        .info(Info::new("mcptt", env!("CARGO_PKG_VERSION")))
        .components(Some(components.build()))
        .build()
}

/// Adds the tokens that it takes, the variable parts of its path, and the refusal.
pub(super) fn complete(operation: &mut Operation, path: &str, access: Access) {
    let schemes: &[&str] = match access {
        Access::Open => &[],
        Access::AnyToken => &["operator", "organisation", "user"],
        Access::User => &["user"],
        Access::Administrator => &["operator", "organisation"],
        Access::Operator => &["operator"],
    };
    operation.security = Some(schemes.iter().map(|scheme| SecurityRequirement::new(*scheme, [""; 0])).collect());
    // The router tags each with the name of its Rust module.
    operation.tags = None;

    for name in path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}')) {
        let parameter = ParameterBuilder::new().name(name).parameter_in(ParameterIn::Path).required(Required::True);
        operation.parameters.get_or_insert_default().push(parameter.schema(Some(String::schema())).build().into());
    }

    let error = Content::new(Some(Ref::from_schema_name(ErrorBody::name())));
    let refusal = ResponseBuilder::new().description("Refused").content("application/json", error);
    operation.responses.responses.insert("default".into(), refusal.into());
}

pub(super) fn query_parameters(operation: &Operation) -> impl Iterator<Item = String> {
    operation.parameters.iter().flatten().filter_map(|parameter| match parameter {
        RefOr::T(parameter) if parameter.parameter_in == ParameterIn::Query => Some(parameter.name.clone()),
        _ => None,
    })
}

pub(super) fn takes_a_file(operation: &Operation) -> bool {
    matches!(&operation.request_body, Some(RefOr::T(body)) if body.content.contains_key("application/octet-stream"))
}

/// As the value of Allow.
pub(super) fn methods(document: &OpenApi, path: &str) -> String {
    let item = document.paths.get_path_item(path).into_iter();
    let all =
        item.flat_map(|item| [("GET", &item.get), ("POST", &item.post), ("PUT", &item.put), ("DELETE", &item.delete)]);
    all.filter(|(_, operation)| operation.is_some()).map(|(method, _)| method).collect::<Vec<_>>().join(", ")
}
