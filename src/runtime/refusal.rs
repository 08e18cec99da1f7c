//! Why an HTTP request, or a reload, is not carried out.

use axum::http::StatusCode;
use std::fmt;

#[derive(Debug)]
pub(super) struct Refusal {
    pub status: StatusCode,
    /// For programs. `docs/reference/api.md` lists them.
    pub code: &'static str,
    /// For people. It never holds a token.
    pub message: String,
}

macro_rules! refusals {
    ($($code:ident $status:ident,)*) => {
        impl Refusal {
            $(pub fn $code(message: impl fmt::Display) -> Self {
                Self { status: StatusCode::$status, code: stringify!($code), message: message.to_string() }
            })*
        }
    };
}

refusals! {
    bad_request BAD_REQUEST,
    unauthorised UNAUTHORIZED,
    forbidden FORBIDDEN,
    not_found NOT_FOUND,
    method_not_allowed METHOD_NOT_ALLOWED,
    timeout REQUEST_TIMEOUT,
    conflict CONFLICT,
    precondition PRECONDITION_FAILED,
    wrong_type UNSUPPORTED_MEDIA_TYPE,
    too_large PAYLOAD_TOO_LARGE,
    invalid UNPROCESSABLE_ENTITY,
    limit_reached TOO_MANY_REQUESTS,
    storage INTERNAL_SERVER_ERROR,
    unavailable SERVICE_UNAVAILABLE,
}

impl Refusal {
    pub fn standby() -> Self {
        Self::unavailable("this server is a standby; ask the active one")
    }

    pub fn stopping() -> Self {
        Self::unavailable("the server is shutting down")
    }
}
