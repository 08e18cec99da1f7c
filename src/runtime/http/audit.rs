//! The route to the audit trail.

use super::request::{Request, bad_cursor};
use super::response::Json;
use crate::runtime::audit::Search;
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::refusal::Refusal;
use crate::service::audit::{Moment, Subject};
use crate::support::{Page, Window};
use serde::Serialize;
use serde_json::Value;
use utoipa::openapi::{AllOfBuilder, ObjectBuilder, OneOfBuilder, RefOr, Schema, Type};
use utoipa::{IntoParams, PartialSchema, ToSchema};

#[derive(Debug, IntoParams)]
#[into_params(parameter_in = Query)]
struct AuditFilter {
    /// Only records of this kind
    kind: Option<String>,
    /// Only records from this time on
    #[param(inline)]
    since: Option<Moment>,
    /// Only records before this time
    #[param(inline)]
    until: Option<Moment>,
    /// Begin with the latest, and go back
    #[param(required = false)]
    newest_first: bool,
}

/// A record as it was written, with its number.
#[derive(Debug, Serialize)]
pub(super) struct AuditRecord(Value);

/// The audit trail, oldest first
#[utoipa::path(
    get, path = "/v1/audit", params(Window, AuditFilter),
    responses((status = OK, description = "Done", body = Page<AuditRecord>))
)]
pub(super) async fn audit(request: Request) -> Result<Json<Page<AuditRecord>>, Refusal> {
    request.run(Queue::Read, search).await
}

fn search(operations: &Operations, request: &Request) -> Result<Json<Page<AuditRecord>>, Refusal> {
    let Window { limit, after } = request.window()?;
    let after = after.map(|after| after.parse()).transpose().map_err(|_| bad_cursor())?;
    let AuditFilter { kind, since, until, newest_first } = AuditFilter {
        kind: request.parameter("kind")?,
        since: request.parameter("since")?,
        until: request.parameter("until")?,
        newest_first: request.flag("newest_first")?,
    };
    let organisation = request.caller.organisation().map(String::from);
    match operations.trail.search(&Search { after, limit, organisation, kind, since, until, newest_first }) {
        Some(Ok(Page { mut items, next })) => {
            if let Some(own) = request.caller.organisation() {
                let snapshot = operations.snapshot();
                for record in &mut items {
                    withhold_positions(record, |user| snapshot.config.directory.organisation_of(user) == Some(own));
                }
            }
            Ok(Json(Page { items: items.into_iter().map(AuditRecord).collect(), next }))
        }
        Some(Err(cause)) => Err(Refusal::storage(format_args!("cannot read the audit trail: {cause}"))),
        None => Err(Refusal::not_found("no audit trail is kept: audit.enabled is false")),
    }
}

/// Another agency learns where a user was only from a call that had priority.
fn withhold_positions(record: &mut Value, is_own: impl Fn(&str) -> bool) {
    if let Some(events) = record.get_mut("events").and_then(Value::as_array_mut)
        && events.iter().all(|event| event["event"] != "priority")
    {
        events.retain(|event| event["event"] != "location" || event["user"].as_str().is_some_and(&is_own));
    }
}

/// The record that the core gives out is a public type, and a derive on it would make utoipa part of the library's API.
impl PartialSchema for AuditRecord {
    fn schema() -> RefOr<Schema> {
        let common = ObjectBuilder::new()
            .property("id", i64::schema())
            .required("id")
            .property("time", Moment::schema())
            .property("organisations", Vec::<String>::schema());
        let damaged = ObjectBuilder::new().schema_type(Type::String).enum_values(Some(["damaged"]));
        let damaged = ObjectBuilder::new().property("kind", damaged).required("kind");
        AllOfBuilder::new().item(common).item(OneOfBuilder::new().item(Subject::schema()).item(damaged)).into()
    }
}

impl ToSchema for AuditRecord {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        Subject::schemas(schemas);
    }
}
