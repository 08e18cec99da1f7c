//! Requests to other servers by HTTP, bounded in time and in size. None is made on the core's thread.

use super::transport::Tls;
use crate::config::{Config, is_loopback};
use reqwest::redirect::Policy;
use reqwest::{Client, Response, Url};
use rustls::RootCertStore;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

/// For a whole request, its body included, unless the request sets a time of its own.
const TIME_LIMIT: Duration = Duration::from_secs(10);

/// A client for the server of a [`secure_url`](crate::config::secure_url), with the certificates of `[tls]`.
pub(crate) fn client(config: &Config, server: &Url) -> Result<Client, String> {
    client_with(Tls::for_web(config.tls.own.clone(), config.tls.authorities.clone()), server)
}

/// The same for `mcptt client`, which has no certificate. With no `authorities`, those of the system count.
pub(crate) fn client_trusting(authorities: Option<Arc<RootCertStore>>, server: &Url) -> Result<Client, String> {
    client_with(Tls::for_web(None, authorities), server)
}

/// It follows no redirection, which could lead out of TLS. Beyond loopback it honours `HTTPS_PROXY` and `NO_PROXY`.
fn client_with(tls: rustls::ClientConfig, server: &Url) -> Result<Client, String> {
    let builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .user_agent(concat!("mcptt/", env!("CARGO_PKG_VERSION")))
        .redirect(Policy::none())
        .timeout(TIME_LIMIT);
    if is_loopback(server) { builder.no_proxy() } else { builder.https_only(true) }.build().map_err(cause)
}

/// The body of a response, whatever its status, if it has at most `limit` bytes.
pub(crate) async fn body(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(cause)? {
        if body.len() + chunk.len() > limit {
            return Err(format!("the answer is longer than {} KiB", limit >> 10));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// Why a request failed, without its URL. The error's own text says only that it did.
pub(crate) fn cause(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "no answer came in time".into();
    }
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
