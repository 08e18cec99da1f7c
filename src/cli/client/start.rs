//! From the flags to a client that is logged on.

use super::arguments::Arguments;
use super::documents::Documents;
use super::files::{MAX_TOKEN_BYTES, read, read_authorities, read_token};
use super::login::{Provider, Tokens};
use super::names::Names;
use super::screen::{Screen, harmless};
use super::session::{FIRST_ANSWER, Session, Stop};
use super::xcap;
use crate::body::identity::short_name;
use crate::cli::{Failure, TOKEN_LIFETIME};
use crate::client::{AnswerMode, ClientId, Credential, McpttId, PublicId, Settings};
use crate::directory::token::claimed_user;
use crate::{ClientDriver, Config, Endpoint, Transport};
use reqwest::Url;
use serde_json::json;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;
use tokio::time::timeout_at;

const TOKEN_VARIABLE: &str = "MCPTT_TOKEN";
const PASSWORD_VARIABLE: &str = "MCPTT_PASSWORD";

/// Whom the client speaks for, and to what.
pub(super) struct Start {
    settings: Settings,
    names: Names,
    credential: Credential,
    documents: Option<Documents>,
    login: Option<(Rc<Provider>, Tokens)>,
    pre_established_psi: Option<PublicId>,
}

impl Start {
    pub fn from_config(arguments: &Arguments, config: &Config) -> Result<Self, Failure> {
        let psi = arguments.psi.as_ref().unwrap_or(&config.psi[0]);
        let (user, names) = Names::of_user(&arguments.user, psi, &config.directory).map_err(cannot_run)?;
        let credential = match password(arguments)? {
            Some(password) => Credential::Password { username: arguments.username.clone(), password },
            None => Credential::Token(token(arguments, config, &user)?),
        };
        let server = arguments.server.or_else(|| first_listener(config));
        let server = server.ok_or_else(|| cannot_run("the configuration names no port; give --server"))?;
        let settings = settings(arguments, Settings::new(user, psi.clone(), server))?;
        let pre_established_psi = pre_established_psi(arguments, config)?;
        Ok(Self { settings, names, credential, documents: None, login: None, pre_established_psi })
    }

    /// Fetches the initial configuration, and logs in at the identity provider that it names.
    pub async fn from_documents(
        arguments: &Arguments,
        config: &Config,
        root: &Url,
        screen: &mut Screen,
    ) -> Result<Self, Failure> {
        let authorities = arguments.ca.as_deref().map(read_authorities).transpose()?.map(|(_, roots)| Arc::new(roots));
        let ue = arguments.client_id.as_ref().map_or("mcptt-client", ClientId::as_str);
        let documents = xcap::Server::new(root, ue, authorities.clone()).map_err(cannot_run)?;
        let initial = documents.initial().await.map_err(cannot_run)?;
        let psi = arguments.psi.clone().or(initial.psi.clone());
        let psi = psi.ok_or_else(|| cannot_run("the initial configuration names no PSI; give --psi"))?;
        let server = match arguments.server {
            Some(server) => server,
            None => initial.server().await.map_err(cannot_run)?,
        };

        let has_token = arguments.token_file.is_some() || std::env::var_os(TOKEN_VARIABLE).is_some();
        let mut login = None;
        if let Some(endpoints) = initial.login.filter(|_| !has_token) {
            let provider = Provider::new(&endpoints, &arguments.oidc_client, authorities).map_err(cannot_run)?;
            let port = arguments.redirect_port.unwrap_or(0);
            let begun = provider.begin(short_name(&arguments.user), port).await.map_err(cannot_run)?;
            let url = begun.url.as_str();
            screen.show(&format!("log in with a browser at {url}"), &json!({ "event": "login", "url": url }))?;
            let tokens = provider.finish(begun).await.map_err(cannot_run)?;
            login = Some((Rc::new(provider), tokens));
        }

        // The lab's names mean nothing in the system that the documents are of.
        let directory = if arguments.config.is_some() { config.directory.clone() } else { Arc::default() };
        let claimed = login.as_ref().and_then(|(_, tokens)| claimed_user(&tokens.access_token));
        let meant = claimed.as_ref().map(McpttId::as_str).filter(|id| short_name(id) == arguments.user);
        let (user, names) = Names::of_user(meant.unwrap_or(&arguments.user), &psi, &directory).map_err(cannot_run)?;
        if let Some(other) = claimed.filter(|claimed| *claimed != user) {
            return Err(cannot_run(format!("the login is for {other}, and not for {user}")));
        }
        let credential = Credential::Token(match &login {
            Some((_, tokens)) => tokens.access_token.clone(),
            None => token(arguments, config, &user)?,
        });
        let settings = settings(arguments, Settings::new(user, psi, server))?;
        let pre_established_psi = pre_established_psi(arguments, config)?;
        Ok(Self { settings, names, credential, documents: Some(Documents::new(documents)), login, pre_established_psi })
    }

    pub async fn log_on(self, config: &Config, screen: Screen) -> Result<Session, Failure> {
        let (server, deadline) = (self.settings.server, tokio::time::Instant::now() + FIRST_ANSWER);
        let absent = |why: &dyn std::fmt::Display| {
            let advice = "start one with `mcptt serve`, or name another with --server";
            cannot_run(format!("no server answers at {server} ({why}); {advice}"))
        };
        let silent = |_| absent(&"silent for 5 s");
        let driver = timeout_at(deadline, ClientDriver::connect(self.settings)).await.map_err(silent)?;
        let driver = driver.map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData | io::ErrorKind::Other if server.transport == Transport::Tls => {
                let advice = "--ca and --server-name say which certificate to trust";
                cannot_run(format!("no TLS with the server at {server}: {error}; {advice}"))
            }
            _ => absent(&error),
        })?;
        let mut session = Session::new(driver, self.names, self.credential, screen);
        session.registers = config.clients.iter().any(|listener| listener.address.port() == server.address.port());
        session.documents = self.documents;
        session.pre_established_psi = self.pre_established_psi;
        if let Some((provider, tokens)) = self.login {
            session.keep_token_fresh(provider, tokens);
        }
        let outcome = match session.documents {
            // Each of its steps has a time of its own.
            Some(_) => session.log_on().await,
            None => timeout_at(deadline, session.log_on()).await.map_err(silent)?,
        };
        match outcome {
            Ok(()) => Ok(session),
            Err(Stop::Unreachable(error)) => Err(absent(&error)),
            Err(Stop::Failed(why)) => Err(cannot_run(why)),
            Err(Stop::Fatal(failure)) => Err(failure),
        }
    }
}

/// The reason may quote a peer.
fn cannot_run(why: impl AsRef<str>) -> Failure {
    Failure::CouldNotRun(harmless(why.as_ref()))
}

fn settings(arguments: &Arguments, mut settings: Settings) -> Result<Settings, Failure> {
    settings.identity = arguments.identity.clone().unwrap_or(settings.identity);
    settings.client_id = arguments.client_id.clone().unwrap_or(settings.client_id);
    settings.answer_mode = if arguments.manual { AnswerMode::Manual } else { AnswerMode::Automatic };
    settings.multicast = arguments.multicast;
    settings.server_name.clone_from(&arguments.server_name);
    settings.authorities = arguments.ca.as_deref().map(read_authorities).transpose()?.map(|(pem, _)| pem);
    Ok(settings)
}

fn pre_established_psi(arguments: &Arguments, config: &Config) -> Result<Option<PublicId>, Failure> {
    let Some(given) = &arguments.pre_established else { return Ok(None) };
    let psi = given.as_ref().or(config.pre_established_psi.as_ref()).cloned();
    psi.map(Some)
        .ok_or_else(|| cannot_run("the configuration has no server.pre_established_psi; give --pre-established=URI"))
}

fn first_listener(config: &Config) -> Option<Endpoint> {
    let mut endpoint = *config.clients.iter().chain(&config.listen).find(|endpoint| endpoint.address.port() != 0)?;
    let address = &mut endpoint.address;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    Some(endpoint)
}

/// A password in the environment yields to a token in a file.
fn password(arguments: &Arguments) -> Result<Option<String>, Failure> {
    match &arguments.password_file {
        Some(path) => {
            let text = read(path, MAX_TOKEN_BYTES).map_err(Failure::CouldNotRun)?;
            let line = str::from_utf8(&text).ok().and_then(|text| text.trim_start_matches('\u{feff}').lines().next());
            let missing = || Failure::CouldNotRun(format!("{} must hold a password, in UTF-8", path.display()));
            line.filter(|line| !line.is_empty()).map(|line| Some(line.into())).ok_or_else(missing)
        }
        None => Ok(std::env::var(PASSWORD_VARIABLE).ok().filter(|_| arguments.token_file.is_none())),
    }
}

fn token(arguments: &Arguments, config: &Config, user: &McpttId) -> Result<String, Failure> {
    if let Some(token) = read_token(arguments.token_file.as_deref(), TOKEN_VARIABLE)? {
        return Ok(token);
    }
    config.issue_token(user.as_str(), SystemTime::now() + TOKEN_LIFETIME).map_err(|error| {
        let mut advice = format!("give one with --token-file or {TOKEN_VARIABLE}, or use --password-file");
        if arguments.config.is_none() && arguments.server.is_none() {
            let mut users: Vec<_> = config.directory.users.keys().map(|id| short_name(id.as_str())).collect();
            users.sort_unstable();
            advice = format!("the lab system has {}", users.join(", "));
        }
        Failure::CouldNotRun(format!("cannot make a token for {user}: {error}; {advice}"))
    })
}
