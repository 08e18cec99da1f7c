//! The documents of the directory on `documents.listen` (RFC 4825).
//!
//! A read is answered from the latest snapshot, at once. A write is a change to the directory, like one through the API.

mod exchange;
mod groups;
mod regroup;
mod writes;

use super::http;
use super::operations::{Operations, Queue};
use super::provision::ConfigSnapshot;
use super::refusal::Refusal;
use super::turns::Turns;
use crate::directory::Settings;
use crate::directory::documents::Reader;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::{ALLOW, IF_NONE_MATCH};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use exchange::{Exchange, Failure, Outcome};
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use tokio::sync::Semaphore;

/// Further ones wait to be accepted.
const MAX_CONNECTIONS: usize = 4096;
/// How many bodies are held at once.
const MAX_WRITERS: usize = 16;

struct Service {
    operations: Arc<Operations>,
    /// Those of one snapshot, kept for as long as that is the latest.
    settings: Mutex<Option<(Weak<ConfigSnapshot>, Arc<Settings>)>>,
    writers: Semaphore,
    /// Each user writes one document at a time.
    turns: Turns<Reader>,
}

/// A port of 0 in `address` becomes the one that was chosen. The backlog has room for a fleet that is switched on at once.
pub(super) fn bind(address: &mut SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(*address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&(*address).into())?;
    socket.listen(4096)?;
    let listener = TcpListener::from(socket);
    *address = listener.local_addr()?;
    Ok(listener)
}

pub(super) async fn serve(listener: TcpListener, operations: Arc<Operations>) {
    let is_tls = operations.snapshot().config.documents.as_ref().is_some_and(|documents| documents.tls);
    let service = Service {
        operations: operations.clone(),
        settings: Mutex::default(),
        writers: Semaphore::new(MAX_WRITERS),
        turns: Turns::new(1),
    };
    let router = Router::new().fallback(handle).with_state(Arc::new(service));
    http::listen(listener, router, MAX_CONNECTIONS, is_tls.then_some(&operations)).await;
}

async fn handle(State(service): State<Arc<Service>>, request: Request) -> Outcome<Response> {
    if service.operations.counters.is_standby.load(Relaxed) {
        return Err(Refusal::standby().into());
    }
    let ((head, body), snapshot) = (request.into_parts(), service.operations.snapshot());
    let exchange = Exchange::read(head, &snapshot.config)?;
    match exchange.head.method {
        Method::GET | Method::HEAD => get(&exchange, &service.settings(&snapshot)),
        Method::PUT | Method::DELETE | Method::POST
            if !exchange.node.as_ref().is_some_and(|node| node.is_read_only()) =>
        {
            exchange.require_token()?;
            let _own = service.turns.of(exchange.reader.clone()).acquire_owned().await;
            let _turn = service.writers.acquire().await;
            let body = http::read_body(body).await?;
            let work = move |operations: &Operations| Ok(writes::apply(operations, &exchange, &body));
            service.operations.run(Queue::Documents, work).await?
        }
        _ => {
            let methods =
                if exchange.node.is_some_and(|node| node.is_read_only()) { "GET" } else { "GET, PUT, POST, DELETE" };
            Ok(([(ALLOW, methods)], Refusal::method_not_allowed(format_args!("this takes {methods}"))).into_response())
        }
    }
}

fn get(exchange: &Exchange, settings: &Settings) -> Outcome<Response> {
    let view = exchange.documents(settings)?.read(&exchange.selector)?;
    let tag = view.tag();
    exchange.require_match(Some(tag))?;
    if exchange.lists(IF_NONE_MATCH, Some(tag)) == Some(true) {
        return Ok(exchange::respond(StatusCode::NOT_MODIFIED, Some(tag), None));
    }
    let body = match &exchange.node {
        Some(node) => (node.media_type(), node.get(&view.into_text()).ok_or_else(Failure::no_node)?),
        None => (exchange.selector.usage().media_type, view.into_text()),
    };
    Ok(exchange::respond(StatusCode::OK, Some(tag), Some(body)))
}

impl Service {
    fn settings(&self, snapshot: &Arc<ConfigSnapshot>) -> Arc<Settings> {
        let mut kept = self.settings.lock().unwrap_or_else(PoisonError::into_inner);
        kept.take_if(|(of, _)| of.as_ptr() != Arc::as_ptr(snapshot));
        kept.get_or_insert_with(|| (Arc::downgrade(snapshot), Arc::new(snapshot.config.settings()))).1.clone()
    }
}
