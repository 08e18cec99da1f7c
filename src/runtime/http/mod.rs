//! The HTTP interface on `admin.listen`: connections, and the way of a request to its handler.

mod access;
mod entries;
mod live;
mod metrics;
mod openapi;
mod request;
mod routes;
mod users;

use super::operations::{Lane, Operations};
use super::refusal::Refusal;
use access::Caller;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use hyper::server::conn::http1;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use request::Request;
use serde_json::json;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// Further ones wait to be accepted.
const MAX_CONNECTIONS: usize = 128;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// A group of fifty thousand fits.
const MAX_BODY_BYTES: usize = 4 << 20;
/// For the head of a request, for its body, and for a connection to be idle.
const PATIENCE: Duration = Duration::from_secs(10);
/// After this a connection is closed between requests, and after twice this in any case.
const LIFETIME: Duration = Duration::from_secs(60);
/// A core that does not answer a probe in this time is not healthy.
const PROBE_TIME: Duration = Duration::from_secs(3);

type Response = hyper::Response<Full<Bytes>>;

/// What a handler gives.
#[derive(Debug)]
enum Answer {
    Json(serde_json::Value),
    Created(serde_json::Value),
    Done,
    Metrics(String),
}

pub(super) async fn serve(listener: std::net::TcpListener, operations: Arc<Operations>) {
    let listener = match listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener)) {
        Ok(listener) => listener,
        Err(error) => return tracing::error!(%error, "cannot serve admin.listen"),
    };
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let slot = slots.clone().acquire_owned().await;
        match listener.accept().await {
            Ok((stream, _)) => {
                let operations = operations.clone();
                tokio::spawn(async move { (converse(stream, operations).await, slot) });
            }
            // The process may be out of files for a moment.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn converse(stream: TcpStream, operations: Arc<Operations>) {
    let _ = stream.set_nodelay(true);
    let service = hyper::service::service_fn(|request: hyper::Request<Incoming>| {
        let operations = operations.clone();
        async move {
            let path = request.uri().path().to_owned();
            Ok::<_, Infallible>(
                handle(request, &operations).await.map_or_else(|refusal| refuse(&refusal, &path), respond),
            )
        }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEAD_BYTES);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LIFETIME, connection).await;
    }
}

/// A stranger learns nothing of which routes there are, and no body is read for one.
async fn handle(request: hyper::Request<Incoming>, operations: &Arc<Operations>) -> Result<Answer, Refusal> {
    let (head, body) = request.into_parts();
    let path = head.uri.path();
    let caller = match path == "/v1" || path.starts_with("/v1/") {
        true => Caller::identify(&head.headers, &operations.edition().config)?,
        false => Caller::Stranger,
    };
    let method = if head.method == Method::HEAD { "GET" } else { head.method.as_str() };
    let (route, ids) = routes::find(method, path)?;
    caller.check(route.access)?;
    let body = match timeout(PATIENCE, Limited::new(body, MAX_BODY_BYTES).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            return Err(Refusal::too_large("the body is larger than 4 MiB"));
        }
        Ok(Err(_)) => return Err(Refusal::bad_request("the body is broken off")),
        Err(_) => return Err(Refusal::timeout("the body did not come within 10 s")),
    };
    let request = Request::new(route, caller, ids, head.uri.query().unwrap_or_default(), body)?;
    let work = operations.run(route.lane(), move |operations| route.action.carry_out(operations, &request));
    match route.lane() {
        Lane::Probe => timeout(PROBE_TIME, work).await.map_err(|_| Refusal::unavailable("the core does not answer"))?,
        Lane::Read | Lane::Provision => work.await,
    }
}

fn respond(answer: Answer) -> Response {
    match answer {
        Answer::Json(json) => response(StatusCode::OK, "application/json", format!("{json}\n")),
        Answer::Created(json) => response(StatusCode::CREATED, "application/json", format!("{json}\n")),
        Answer::Done => response(StatusCode::NO_CONTENT, "application/json", String::new()),
        Answer::Metrics(text) => response(StatusCode::OK, metrics::MEDIA_TYPE, text),
    }
}

fn refuse(Refusal { status, code, message }: &Refusal, path: &str) -> Response {
    let mut response =
        response(*status, "application/json", format!("{}\n", json!({ "error": code, "message": message })));
    let extra = match *status {
        StatusCode::UNAUTHORIZED => Some((WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
        StatusCode::METHOD_NOT_ALLOWED => {
            HeaderValue::try_from(routes::methods(path)).ok().map(|methods| (ALLOW, methods))
        }
        _ => None,
    };
    response.headers_mut().extend(extra);
    response
}

fn response(status: StatusCode, media_type: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = [(CONTENT_TYPE, media_type), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
