//! The five routes that each kind of entry has. An entry is described by the type that reads it from a file.

use super::entries;
use super::request::{Request, Search};
use super::response::{Json, NoContent};
use crate::config::{AliasEntry, GroupEntry, Kind, ProfileEntry, UserEntry};
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::refusal::Refusal;
use crate::service::audit::Moment;
use crate::support::{Page, Window};
use axum::response::Response;
use serde_json::Value;
use std::sync::Arc;
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};
use utoipa_axum::router::UtoipaMethodRouter;
use utoipa_axum::routes;

type Route = UtoipaMethodRouter<Arc<Operations>>;

macro_rules! entry_routes {
    ($module:ident, $kind:ident, $entry:ident, $all:literal, $one:literal) => {
        mod $module {
            use super::*;

            /// Stands for the entry in the document.
            struct $kind;

            impl PartialSchema for $kind {
                fn schema() -> RefOr<Schema> {
                    with_api_fields($entry::schema())
                }
            }

            impl ToSchema for $kind {
                fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
                    $entry::schemas(schemas);
                }
            }

            pub fn routes() -> [Route; 5] {
                [routes!(list), routes!(create), routes!(read), routes!(replace), routes!(delete)]
            }

            /// The entries, from the files and from the API
            #[utoipa::path(
                        get, path = $all, operation_id = concat!("list_", stringify!($module)), params(Window, Search),
                        responses((status = OK, description = "Done", body = Page<$kind>))
                    )]
            async fn list(request: Request) -> Result<Json<Page>, Refusal> {
                let work = |operations: &_, request: &_| entries::list(operations, request, Kind::$kind);
                request.run_if_active(Queue::Read, work).await
            }

            /// Create an entry
            #[utoipa::path(
                        post, path = $all, operation_id = concat!("create_", stringify!($module)), request_body = $kind,
                        responses((status = CREATED, description = "Created", body = $kind))
                    )]
            async fn create(request: Request) -> Result<Response, Refusal> {
                let work = |operations: &_, request: &_| entries::write(operations, request, Kind::$kind, None);
                request.run_if_active(Queue::Provision, work).await
            }

            /// One entry
            #[utoipa::path(
                        get, path = $one, operation_id = concat!("read_", stringify!($module)),
                        responses((status = OK, description = "Done", body = $kind))
                    )]
            async fn read(request: Request) -> Result<Json<Value>, Refusal> {
                let work = |operations: &_, request: &_| entries::read(operations, request, Kind::$kind);
                request.run_if_active(Queue::Read, work).await
            }

            /// Create or replace an entry
            #[utoipa::path(
                        put, path = $one, operation_id = concat!("replace_", stringify!($module)), request_body = $kind,
                        responses(
                            (status = OK, description = "Replaced", body = $kind),
                            (status = CREATED, description = "Created", body = $kind),
                        )
                    )]
            async fn replace(request: Request) -> Result<Response, Refusal> {
                let work = |operations: &_, request: &Request| {
                    entries::write(operations, request, Kind::$kind, Some(request.id()))
                };
                request.run_if_active(Queue::Provision, work).await
            }

            /// Delete an entry
            #[utoipa::path(
                        delete, path = $one, operation_id = concat!("delete_", stringify!($module)),
                        responses((status = NO_CONTENT, description = "Done"))
                    )]
            async fn delete(request: Request) -> Result<NoContent, Refusal> {
                let work = |operations: &_, request: &_| entries::delete(operations, request, Kind::$kind);
                request.run_if_active(Queue::Provision, work).await
            }
        }
    };
}

entry_routes!(user, User, UserEntry, "/v1/users", "/v1/users/{id}");
entry_routes!(profile, Profile, ProfileEntry, "/v1/profiles", "/v1/profiles/{id}");
entry_routes!(group, Group, GroupEntry, "/v1/groups", "/v1/groups/{id}");
entry_routes!(functional_alias, FunctionalAlias, AliasEntry, "/v1/functional-aliases", "/v1/functional-aliases/{id}");

pub(super) fn all() -> impl Iterator<Item = Route> {
    [user::routes(), profile::routes(), group::routes(), functional_alias::routes()].into_iter().flatten()
}

/// Adds what a file's entry does not have. The ID is optional, for a PUT has it in its path.
fn with_api_fields(mut schema: RefOr<Schema>) -> RefOr<Schema> {
    if let RefOr::T(Schema::Object(entry)) = &mut schema {
        entry.required.retain(|name| name != "id");
        entry.properties.insert("id".into(), String::schema());
        entry.properties.insert("until".into(), Moment::schema());
        if entry.properties.contains_key("alias") {
            entry.properties.insert("alias_until".into(), Moment::schema());
        }
    }
    schema
}
