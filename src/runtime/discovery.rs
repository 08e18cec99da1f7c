//! Keeps the identity provider's keys fresh (OpenID Connect Discovery 1.0), on the operations thread.

use super::fetch;
use super::operations::{Operations, Queue};
use crate::config::{Config, secure_url};
use crate::directory::provider::{Discovery, Provider};
use crate::service::Admin;
use reqwest::header::ACCEPT;
use reqwest::{StatusCode, Url};
use serde::Deserialize;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};
use tokio::time::{Instant, sleep, sleep_until};

const MAX_BYTES: usize = 256 << 10;
/// Anyone can send a token that names an unknown key, so that causes a fetch only this often.
const DOUBT_INTERVAL: Duration = Duration::from_secs(10);
/// The time after a failure doubles from the first to the last.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    jwks_uri: String,
    authorization_endpoint: Option<String>,
    token_endpoint: Option<String>,
}

/// It begins anew after a reload, which may have changed the issuer or the authorities.
pub(super) async fn run(operations: Arc<Operations>) {
    let mut snapshots = operations.snapshots();
    loop {
        let keys = snapshots.borrow_and_update().config.keys.clone();
        let follow = async {
            match keys.discovery() {
                Some((discovery, interval)) => keep_fresh(&operations, discovery, interval).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            () = follow => {}
            reloaded = snapshots.wait_for(|snapshot| !snapshot.config.keys.shares_discovery(&keys)) => {
                if reloaded.is_err() {
                    return;
                }
            }
        }
    }
}

async fn keep_fresh(operations: &Arc<Operations>, discovery: &Discovery, interval: Duration) {
    let (mut retry, mut next_doubt, issuer) = (None::<Duration>, Instant::now(), &discovery.issuer);
    loop {
        let earlier = discovery.provider();
        match refresh(operations, discovery).await {
            Ok(keys) => {
                let is_new =
                    earlier.as_ref().map(|it| it.jwks.clone()) != discovery.provider().map(|it| it.jwks.clone());
                let note = move |service: &mut Admin<'_, '_>| service.note_provider(earlier.as_deref());
                // It fails only if the server is stopping.
                let _ = operations.run(Queue::Read, |operations| operations.link.ask_service(note)).await;
                operations.counters.key_fetches.fetch_add(1, Relaxed);
                if retry.take().is_some() || is_new {
                    tracing::info!(issuer, keys, "fetched the identity provider's keys");
                }
            }
            Err(cause) => {
                operations.counters.failed_key_fetches.fetch_add(1, Relaxed);
                retry = Some(retry.map_or(FIRST_RETRY, |time| LAST_RETRY.min(time * 2)));
                if discovery.provider().is_some() {
                    tracing::warn!(issuer, cause, "cannot fetch the identity provider's keys; the last good ones stay");
                } else {
                    tracing::error!(issuer, cause, "cannot fetch the identity provider's keys; no token is accepted");
                }
            }
        }
        let doubt = async {
            sleep_until(next_doubt).await;
            std::future::poll_fn(|cx| discovery.poll_doubt(cx)).await;
        };
        tokio::select! {
            () = sleep(retry.unwrap_or(interval).min(interval)) => {}
            () = doubt => next_doubt = Instant::now() + DOUBT_INTERVAL,
        }
    }
}

/// Gives the number of keys.
async fn refresh(operations: &Operations, discovery: &Discovery) -> Result<usize, String> {
    let url = secure_url(&format!("{}/.well-known/openid-configuration", discovery.issuer.trim_end_matches('/')))?;
    let config = operations.snapshot().config.clone();
    let metadata: Metadata = serde_json::from_str(&get(&config, &url).await?)
        .map_err(|_| format!("{url}: it is not JSON with an issuer and a jwks_uri"))?;
    // §4.3
    if metadata.issuer != discovery.issuer {
        return Err(format!(
            "{url}: it is for the issuer {:.200}, and tokens.issuer must be the same",
            metadata.issuer
        ));
    }
    let endpoint = |name: &str, text: &str| match secure_url(text) {
        Ok(named) if url.scheme() == "https" && named.scheme() != "https" => Err(format!("{name} is not https")),
        named => named.map_err(|why| format!("{name}: {why}")),
    };
    let optional = |name, text: Option<String>| text.map(|text| endpoint(name, &text).map(String::from)).transpose();
    let keys = endpoint("jwks_uri", &metadata.jwks_uri)?;
    let provider = Provider {
        issuer: metadata.issuer,
        authorization_endpoint: optional("authorization_endpoint", metadata.authorization_endpoint)?,
        token_endpoint: optional("token_endpoint", metadata.token_endpoint)?,
        jwks: get(&config, &keys).await?,
        fetched: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
    };
    discovery.adopt(provider).map_err(|why| format!("{keys}: {why}"))
}

async fn get(config: &Config, url: &Url) -> Result<String, String> {
    let text = async {
        let request = fetch::client(config, url)?.get(url.clone()).header(ACCEPT, "application/json, */*;q=0.5");
        let response = request.send().await.map_err(fetch::cause)?;
        if response.status() != StatusCode::OK {
            return Err(format!("the answer is {}", response.status()));
        }
        String::from_utf8(fetch::body(response, MAX_BYTES).await?).map_err(|_| "the answer is not UTF-8".into())
    };
    text.await.map_err(|why| format!("{:.300}: {why}", url.as_str()))
}
