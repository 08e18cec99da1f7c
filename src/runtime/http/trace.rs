//! `/v1/trace`: a capture in, and the page that explains it out.

use super::request::Request;
use super::response;
use crate::runtime::operations::Queue;
use crate::runtime::refusal::Refusal;
use axum::Extension;
use axum::http::StatusCode;
use axum::response::Response;

/// Captures are read by a layer above this one, which lends the server this.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tracer {
    /// The page before it has any data.
    pub template: &'static str,
    pub explain: fn(&[u8]) -> Result<Vec<u8>, String>,
}

/// The page of `mcptt trace --html`, for the capture in the body
#[utoipa::path(
    post, path = "/v1/trace", request_body(content_type = "application/octet-stream"),
    responses((status = OK, description = "Done", body = String, content_type = "text/html"))
)]
pub(super) async fn trace(Extension(tracer): Extension<Option<Tracer>>, request: Request) -> Result<Response, Refusal> {
    let tracer =
        tracer.ok_or_else(|| Refusal::not_found("only the mcptt program reads captures, and not its library"))?;
    let page = request.run(Queue::Trace, move |_, request| (tracer.explain)(request.file()).map_err(Refusal::invalid));
    Ok(response::text(StatusCode::OK, "text/html; charset=utf-8", page.await?))
}
