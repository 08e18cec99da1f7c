//! Users and the members of groups, to and from spreadsheets.

use super::request::Request;
use super::response::{Json, text};
use crate::config::sheet::{self, CellProblem, Import, ImportError, Report, Sheet};
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::refusal::Refusal;
use axum::http::StatusCode;
use axum::http::header::CONTENT_DISPOSITION;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

/// Why a file is not imported.
#[derive(Debug, Serialize, ToSchema)]
struct ImportRefusal {
    error: &'static str,
    message: String,
    /// The first 100. There are none if the file cannot be read as a sheet.
    problems: Vec<CellProblem>,
}

/// The users, or the members of groups, as CSV
#[utoipa::path(
    get, path = "/v1/export",
    params(("sheet" = inline(Option<Sheet>), Query, description = "By default, users")),
    responses((status = OK, description = "Done", content_type = "text/csv", body = String))
)]
pub(super) async fn export(request: Request) -> Result<Response, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let sheet = request.parameter("sheet")?.unwrap_or_default();
        let file = sheet::export(&operations.snapshot().layers, request.caller.organisation(), sheet);
        let disposition = match sheet {
            Sheet::Users => "attachment; filename=\"users.csv\"",
            Sheet::Members => "attachment; filename=\"members.csv\"",
        };
        let response = text(StatusCode::OK, "text/csv; charset=utf-8", file);
        Ok(([(CONTENT_DISPOSITION, disposition)], response).into_response())
    };
    request.run_if_active(Queue::Read, work).await
}

/// Import a sheet of users or of members, all or nothing
#[utoipa::path(
    post, path = "/v1/import",
    params(("dry_run" = Option<bool>, Query, description = "Only say what would change")),
    request_body(description = "A CSV or xlsx file", content_type = "application/octet-stream"),
    responses(
        (status = OK, description = "Done", body = Report),
        (status = UNPROCESSABLE_ENTITY, description = "Nothing has changed", body = ImportRefusal),
    )
)]
pub(super) async fn import(request: Request) -> Result<Response, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let is_dry_run = request.flag("dry_run")?;
        let mut provisioner = operations.provisioner();
        let outcome = match Import::new(request.file(), &provisioner.current().layers, request.caller.organisation()) {
            Ok(import) => provisioner.import(import, (!is_dry_run).then(|| request.attribution("import")))?,
            Err(error) => Err(error),
        };
        Ok(outcome.map_or_else(refuse, |report| Json(report).into_response()))
    };
    request.run_if_active(Queue::Provision, work).await
}

fn refuse(error: ImportError) -> Response {
    let (message, problems) = match error {
        ImportError::File(message) => (message, Vec::new()),
        ImportError::Cells(found) if found.count == 1 => ("the sheet has a problem".into(), found.listed),
        ImportError::Cells(found) => (format!("the sheet has {} problems", found.count), found.listed),
    };
    let Refusal { status, code, message } = Refusal::invalid(message);
    (status, Json(ImportRefusal { error: code, message, problems })).into_response()
}
