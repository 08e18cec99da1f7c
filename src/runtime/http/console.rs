//! The files of the console, which holds no data and needs no token: its scripts use the API like any program.

use super::response;
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use axum::routing::get;
use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};

macro_rules! files {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../../console/", $name))),)*] };
}

const FILES: &[(&str, &str)] = &files! {
    "index.html" "icon.svg" "style.css"
    "api.js" "board.js" "captures.js" "directory.js" "dom.js" "drawer.js" "emergencies.js" "form.js" "history.js" "live.js"
    "main.js" "map.js" "names.js" "plot.js" "positions.js" "regroup.js" "sheets.js" "user.js"
};

/// A trace is shown in a frame, which inherits the policy. So that names the style and the script of its page.
pub(super) fn routes<S: Clone + Send + Sync + 'static>(trace_page: &str) -> Router<S> {
    let [style, script] = ["style", "script"].map(|tag| {
        let text =
            trace_page.split_once(&format!("<{tag}>")).and_then(|(_, rest)| rest.split_once(&format!("</{tag}>")));
        text.map(|(text, _)| format!(" 'sha256-{}'", BASE64_STANDARD.encode(Sha256::digest(text)))).unwrap_or_default()
    });
    let policy = format!(
        "default-src 'none'; script-src 'self'{script}; style-src 'self'{style}; img-src 'self'; connect-src 'self'; \
         frame-src blob:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'"
    );
    let mut router = Router::new();
    for (name, text) in FILES {
        let (path, media_type) = match name.rsplit('.').next() {
            Some("html") => ("/".into(), "text/html; charset=utf-8"),
            Some("css") => (format!("/console/{name}"), "text/css; charset=utf-8"),
            Some("svg") => (format!("/console/{name}"), "image/svg+xml"),
            _ => (format!("/console/{name}"), "text/javascript; charset=utf-8"),
        };
        let headers = [(CONTENT_SECURITY_POLICY, policy.clone()), (REFERRER_POLICY, "no-referrer".into())];
        router = router.route(&path, get(async move || (headers, response::text(StatusCode::OK, media_type, *text))));
    }
    router
}
