//! Logging in with a browser: OpenID Connect's authorisation code flow, with PKCE (RFC 7636) and a redirection to
//! loopback (RFC 8252 §7.3).

use super::files::is_token;
use crate::config::secure_url;
use crate::directory::token::all_scopes;
use crate::runtime::fetch;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use reqwest::Url;
use reqwest::header::CONTENT_TYPE;
use rustls::RootCertStore;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::net::Ipv4Addr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const LOGIN_TIME: Duration = Duration::from_secs(600);
/// A browser opens connections that it does not use.
const MAX_CONNECTIONS: usize = 32;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 256 << 10;
/// Between attempts to renew a token at a provider that is away.
const RETRY_TIME: Duration = Duration::from_secs(5);

/// An identity provider, and what it calls this program.
pub(super) struct Provider {
    authorization_endpoint: Url,
    token_endpoint: Url,
    client: String,
    http: reqwest::Client,
}

/// RFC 6749 §5.1
#[derive(Deserialize)]
pub(super) struct Tokens {
    pub access_token: String,
    refresh_token: Option<String>,
    expires_in: Option<serde_json::Value>,
}

/// A login that waits for the browser.
pub(super) struct Login {
    /// For the user to open.
    pub url: Url,
    listener: TcpListener,
    redirect: String,
    state: Arc<str>,
    verifier: String,
}

enum TokenFailure {
    Refused(String),
    Away(String),
}

impl Provider {
    pub fn new(endpoints: &[String; 2], client: &str, authorities: Option<Arc<RootCertStore>>) -> Result<Self, String> {
        let [authorization_endpoint, token_endpoint] =
            endpoints.each_ref().map(|url| secure_url(url).map_err(|why| format!("cannot use {url:.300}: {why}")));
        let (authorization_endpoint, token_endpoint) = (authorization_endpoint?, token_endpoint?);
        let http = fetch::client_trusting(authorities, &token_endpoint)?;
        Ok(Self { authorization_endpoint, token_endpoint, client: client.into(), http })
    }

    pub async fn begin(&self, user: &str, port: u16) -> Result<Login, String> {
        let failed = |error| format!("cannot listen for the browser on port {port}: {error}");
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(failed)?;
        let redirect = format!("http://{}/callback", listener.local_addr().map_err(failed)?);
        let (state, verifier, mut url) = (random()?, random()?, self.authorization_endpoint.clone());
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &self.client),
            ("redirect_uri", &redirect),
            ("scope", &all_scopes()),
            ("state", &state),
            ("code_challenge", &BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(&verifier))),
            ("code_challenge_method", "S256"),
            ("login_hint", user),
        ]);
        Ok(Login { url, listener, redirect, state: state.into(), verifier })
    }

    pub async fn finish(&self, login: Login) -> Result<Tokens, String> {
        let code = timeout(LOGIN_TIME, login.code()).await.map_err(|_| "nobody logged in within 10 minutes")??;
        let grant = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("redirect_uri", &login.redirect),
            ("code_verifier", &login.verifier),
        ];
        self.ask(&grant).await.map_err(|(TokenFailure::Refused(why) | TokenFailure::Away(why))| why)
    }

    /// Gives the next tokens when three quarters of the life of these have passed, and never if they cannot be renewed.
    pub async fn renew(&self, tokens: Tokens) -> Result<Tokens, String> {
        // Some providers write the number as a string.
        let life = tokens.expires_in.and_then(|life| life.to_string().trim_matches('"').parse::<u32>().ok());
        let (Some(refresh_token), Some(life)) = (tokens.refresh_token, life) else {
            return std::future::pending().await;
        };
        sleep(Duration::from_secs(life.max(2).into()) * 3 / 4).await;
        loop {
            match self.ask(&[("grant_type", "refresh_token"), ("refresh_token", &refresh_token)]).await {
                Ok(new) => return Ok(Tokens { refresh_token: new.refresh_token.or(Some(refresh_token)), ..new }),
                Err(TokenFailure::Refused(why)) => return Err(why),
                Err(TokenFailure::Away(_)) => sleep(RETRY_TIME).await,
            }
        }
    }

    async fn ask(&self, grant: &[(&str, &str)]) -> Result<Tokens, TokenFailure> {
        let away = |why: String| TokenFailure::Away(format!("no token from {}: {why}", self.token_endpoint));
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(grant)
            .append_pair("client_id", &self.client)
            .finish();
        let request = self.http.post(self.token_endpoint.clone());
        let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form);
        let response = request.send().await.map_err(fetch::cause).map_err(away)?;
        let (status, body) = (response.status(), fetch::body(response, MAX_ANSWER_BYTES).await.map_err(away)?);
        match status {
            StatusCode::OK => serde_json::from_slice(&body)
                .ok()
                .filter(|tokens: &Tokens| is_token(&tokens.access_token))
                .ok_or_else(|| away("the answer has no access token".into())),
            StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED => {
                let answer: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
                Err(TokenFailure::Refused(refusal(|name| answer[name].as_str().map(String::from))))
            }
            _ => Err(away(format!("the answer is {status}"))),
        }
    }
}

impl Login {
    async fn code(&self) -> Result<String, String> {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                accepted = self.listener.accept(), if connections.len() < MAX_CONNECTIONS => {
                    let (stream, _) = accepted.map_err(|error| format!("cannot hear the browser: {error}"))?;
                    connections.spawn(serve(stream, self.state.clone()));
                }
                Some(served) = connections.join_next() => {
                    if let Ok(Some(outcome)) = served {
                        return outcome;
                    }
                }
            }
        }
    }
}

/// Any page can send the browser here, so only a request with our `state` counts (RFC 6749 §10.12).
async fn serve(stream: TcpStream, state: Arc<str>) -> Option<Result<String, String>> {
    let outcome = OnceLock::new();
    let service = service_fn(|request: Request<_>| {
        let query = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
        let value = |wanted: &str| query.clone().find(|(name, _)| name == wanted).map(|(_, value)| value.into_owned());
        let (status, text) = match value("state").filter(|given| *given == *state) {
            None => (StatusCode::BAD_REQUEST, "This is not the login that mcptt waits for.\n"),
            Some(_) if outcome.get_or_init(|| value("code").ok_or_else(|| refusal(value))).is_ok() => {
                (StatusCode::OK, "You can close this page, and go back to mcptt.\n")
            }
            Some(_) => (StatusCode::OK, "The login failed; mcptt says why.\n"),
        };
        std::future::ready(Response::builder().status(status).header(CONTENT_TYPE, "text/plain").body(text.to_owned()))
    });
    let connection = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
    // The code is good even if the browser has not waited for its page.
    let _ = timeout(CONNECTION_TIME, connection).await;
    outcome.into_inner()
}

/// RFC 6749 §4.1.2.1, §5.2
fn refusal(field: impl Fn(&str) -> Option<String>) -> String {
    let words: Vec<String> = ["error", "error_description"].into_iter().filter_map(field).collect();
    let why = if words.is_empty() { "it gave no reason".into() } else { words.join(": ") };
    format!("the identity provider refused: {why:.300}")
}

fn random() -> Result<String, String> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| format!("no randomness: {error}"))?;
    Ok(BASE64_URL_SAFE_NO_PAD.encode(bytes))
}
