//! The HTTP interface on `admin.listen`.
//!
//! [`connections`] accepts, [`router`] finds the handler, and the handler has its work done off this thread through its
//! [`request::Request`]. The OpenAPI document is made from the handlers' attributes and the types that they name.

mod access;
mod audit;
mod connections;
mod entries;
mod entry_routes;
mod live;
mod metrics;
mod openapi;
mod request;
mod response;
mod router;
mod users;

use super::operations::Operations;
use super::transport::Tls;
use std::future::ready;
use std::sync::Arc;
use tokio::net::TcpListener;

pub(super) async fn serve(listener: std::net::TcpListener, operations: Arc<Operations>) {
    match listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener)) {
        Ok(listener) if operations.snapshot().config.admin.as_ref().is_some_and(|admin| admin.tls) => {
            // Each connection has the certificate of the latest reload.
            let handshake = |stream| {
                let tls = Tls::from(&operations.snapshot().config);
                async { Ok(tls.accept(stream, false).await?.0) }
            };
            connections::accept(listener, router::new(operations.clone()), handshake).await;
        }
        Ok(listener) => connections::accept(listener, router::new(operations), |stream| ready(Ok(stream))).await,
        Err(error) => tracing::error!(%error, "cannot serve admin.listen"),
    }
}
