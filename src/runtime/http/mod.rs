//! The HTTP interface on `admin.listen`.
//!
//! [`connections`] accepts, [`router`] finds the handler, and the handler has its work done off this thread through its
//! [`request::Request`]. The OpenAPI document is made from the handlers' attributes and the types that they name.

mod access;
mod audit;
mod connections;
mod console;
mod entries;
mod entry_routes;
mod events;
mod feed;
mod live;
mod metrics;
mod openapi;
mod orders;
mod recordings;
mod request;
mod response;
mod router;
mod sheets;
mod trace;
mod users;

pub(super) use connections::listen;
pub(super) use entries::{delete_entry, is_defined};
pub(super) use request::read_body;
pub(crate) use trace::Tracer;
pub(super) use users::check_regroup_reach;

use super::operations::Operations;
use std::sync::Arc;

/// Further ones wait to be accepted.
const MAX_CONNECTIONS: usize = 128;

pub(super) async fn serve(listener: std::net::TcpListener, operations: Arc<Operations>, tracer: Option<Tracer>) {
    let feed = Arc::new(feed::Feed::new());
    tokio::spawn(feed.clone().run(operations.clone()));
    let is_tls = operations.snapshot().config.admin.as_ref().is_some_and(|admin| admin.tls);
    listen(listener, router::new(operations.clone(), feed, tracer), MAX_CONNECTIONS, is_tls.then_some(&operations))
        .await;
}
