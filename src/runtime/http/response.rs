//! What handlers give, and how each is sent.

use crate::runtime::refusal::Refusal;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

const JSON: &str = "application/json";

/// 200 with a body.
#[derive(Debug)]
pub(super) struct Json<T>(pub T);

/// 201 with a body.
#[derive(Debug)]
pub(super) struct Created<T>(pub T);

/// 204.
#[derive(Debug)]
pub(super) struct NoContent;

/// Why a request is refused.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Error)]
pub(super) struct ErrorBody {
    /// For programs, such as `not_found`.
    error: &'static str,
    /// For people.
    message: String,
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        json(StatusCode::OK, &self.0)
    }
}

impl<T: Serialize> IntoResponse for Created<T> {
    fn into_response(self) -> Response {
        json(StatusCode::CREATED, &self.0)
    }
}

impl IntoResponse for NoContent {
    fn into_response(self) -> Response {
        text(StatusCode::NO_CONTENT, JSON, String::new())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = json(self.status, &ErrorBody { error: self.code, message: self.message });
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

fn json(status: StatusCode, body: &impl Serialize) -> Response {
    match serde_json::to_string(body) {
        Ok(body) => text(status, JSON, body + "\n"),
        Err(error) => Refusal::unavailable(error).into_response(),
    }
}

pub(super) fn text(status: StatusCode, media_type: &'static str, body: impl IntoResponse) -> Response {
    let headers = [(CONTENT_TYPE, media_type), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    (status, headers, body).into_response()
}
