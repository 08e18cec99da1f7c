//! Accepting connections, and the limits on their number and their time.

use crate::runtime::operations::Operations;
use crate::runtime::transport::Tls;
use crate::runtime::turns::Turns;
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::future::ready;
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// Further ones are closed.
const MAX_FROM_ONE_ADDRESS: usize = 1024;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// For a handshake, for the head of a request, and for a connection to be idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// After this a connection is closed between requests, and after twice this in any case.
const LIFETIME: Duration = Duration::from_secs(60);

/// With `tls`, each connection has the certificate of the latest reload there.
pub(in crate::runtime) async fn listen(
    listener: std::net::TcpListener,
    router: Router,
    max_connections: usize,
    tls: Option<&Arc<Operations>>,
) {
    match (listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener)), tls) {
        (Ok(listener), Some(operations)) => {
            let handshake = |stream| {
                let tls = Tls::from(&operations.snapshot().config);
                async { Ok(tls.accept(stream, false).await?.0) }
            };
            accept(listener, router, max_connections, handshake).await;
        }
        (Ok(listener), None) => accept(listener, router, max_connections, |stream| ready(Ok(stream))).await,
        (Err(error), _) => tracing::error!(%error, "cannot serve HTTP"),
    }
}

/// `handshake` turns a connection into the stream that carries HTTP. A slow one holds up no other connection.
async fn accept<S, H>(listener: TcpListener, router: Router, max_connections: usize, handshake: impl Fn(TcpStream) -> H)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    H: Future<Output = io::Result<S>> + Send + 'static,
{
    let (slots, shares) = (Arc::new(Semaphore::new(max_connections)), Turns::new(MAX_FROM_ONE_ADDRESS));
    loop {
        let slot = slots.clone().acquire_owned().await;
        let Ok((stream, from)) = listener.accept().await else {
            // The process may be out of files for a moment.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(share) = shares.of(from.ip()).try_acquire_owned() else { continue };
        let _ = stream.set_nodelay(true);
        let (handshake, router) = (handshake(stream), router.clone());
        tokio::spawn(async move {
            if let Ok(Ok(stream)) = timeout(HEAD_TIMEOUT, handshake).await {
                serve(stream, router).await;
            }
            drop((slot, share));
        });
    }
}

/// `axum::serve` has none of these limits.
async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let mut connection =
        std::pin::pin!(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LIFETIME, connection).await;
    }
}
