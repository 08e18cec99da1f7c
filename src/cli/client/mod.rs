//! `mcptt client`: one user's client, at a terminal or run from a script.

mod backlog;
mod calls;
mod commands;
mod input;
mod names;
mod screen;
mod session;
mod speech;
mod waiting;

use super::{Failure, TOKEN_LIFETIME, load};
use crate::body::identity::short_name;
use crate::client::{AnswerMode, ClientId, Credential, McpttId, PublicId, Settings};
use crate::config;
use crate::{ClientDriver, Config, Endpoint, Transport};
use input::Input;
use names::Names;
use screen::{Screen, harmless};
use session::{Session, Stop};
use speech::Listener;
use std::fs::File;
use std::io::{self, Read};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

const TOKEN_VARIABLE: &str = "MCPTT_TOKEN";
const PASSWORD_VARIABLE: &str = "MCPTT_PASSWORD";
const MAX_AUTHORITIES_BYTES: u64 = 4 << 20;
const MAX_TOKEN_BYTES: u64 = 32 << 10;
/// How long the server has to show that it is there.
const FIRST_ANSWER: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
#[command(after_help = commands::HELP)]
pub(super) struct Arguments {
    /// The user's MCPTT ID, or its user part, such as alice
    user: String,
    /// Run the commands in this file; standard input is a script too, unless it is a terminal
    #[arg(long, value_name = "FILE")]
    script: Option<PathBuf>,
    /// Print each event as a line of JSON
    #[arg(long)]
    json: bool,
    /// Save the speech that is heard, as an .awb file
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Let calls ring until they are answered or declined
    #[arg(long)]
    manual: bool,
    /// The server's configuration, for its address, PSI, names and token secret; without it, the built-in lab system
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the server listens, such as udp:192.0.2.1:5060, tcp:192.0.2.1:5060 or tls:[2001:db8::1]:5061
    #[arg(long, value_name = "ENDPOINT")]
    server: Option<Endpoint>,
    /// The server's public service identity
    #[arg(long, value_name = "URI")]
    psi: Option<PublicId>,
    /// A file that holds the access token; without it MCPTT_TOKEN, or else a token made from the configuration
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A file that holds the password, to register with instead of a token; without it MCPTT_PASSWORD
    #[arg(long, value_name = "FILE", conflicts_with = "token_file")]
    password_file: Option<PathBuf>,
    /// The username for the password, if it is not the user part of the MCPTT ID
    #[arg(long, value_name = "NAME")]
    username: Option<String>,
    /// The certificates, in PEM, of those who may vouch for a TLS server; without it, the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The name that a TLS server's certificate must have; without it, the PSI's domain or the IP address
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// The identity in SIP headers, if it is not the MCPTT ID
    #[arg(long, value_name = "URI")]
    identity: Option<PublicId>,
    /// The MCPTT client ID; a user's second client needs one
    #[arg(long, value_name = "URN")]
    client_id: Option<ClientId>,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let config = load(arguments.config.as_deref())?;
    let psi = arguments.psi.as_ref().unwrap_or(&config.psi[0]);
    let (user, names) = Names::of_user(&arguments.user, psi, &config.directory).map_err(Failure::CouldNotRun)?;
    let credential = match password(arguments)? {
        Some(password) => Credential::Password { username: arguments.username.clone(), password },
        None => Credential::Token(token(arguments, &config, &user)?),
    };
    let settings = settings(arguments, &config, user, psi.clone())?;
    let input = Input::open(arguments.script.as_deref())?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let server = settings.server;
        let is_for_clients = config.clients.iter().any(|listener| listener.address.port() == server.address.port());
        let absent = |why: &dyn std::fmt::Display| {
            let advice = "start one with `mcptt serve`, or name another with --server";
            Failure::CouldNotRun(format!("no server answers at {server} ({why}); {advice}"))
        };
        let start = async {
            let driver = ClientDriver::connect(settings).await.map_err(|error| match error.kind() {
                io::ErrorKind::InvalidData | io::ErrorKind::Other if server.transport == Transport::Tls => {
                    let advice = "--ca and --server-name say which certificate to trust";
                    Failure::CouldNotRun(harmless(&format!("no TLS with the server at {server}: {error}; {advice}")))
                }
                _ => absent(&error),
            })?;
            let mut session = Session::new(driver, names, credential, Screen::new(arguments.json));
            session.registers = is_for_clients;
            match session.log_on().await {
                Ok(()) => Ok(session),
                Err(Stop::Unreachable(error)) => Err(absent(&error)),
                Err(Stop::Failed(why)) => Err(Failure::CouldNotRun(why)),
                Err(Stop::Fatal(failure)) => Err(failure),
            }
        };
        let mut session = tokio::time::timeout(FIRST_ANSWER, start).await.map_err(|_| absent(&"silent for 5 s"))??;
        let outcome = converse(&mut session, input, arguments).await;
        session.leave().await;
        outcome
    })
}

fn settings(arguments: &Arguments, config: &Config, user: McpttId, psi: PublicId) -> Result<Settings, Failure> {
    let server = arguments.server.or_else(|| first_listener(config));
    let server = server.ok_or_else(|| Failure::CouldNotRun("the configuration names no port; give --server".into()))?;
    let mut settings = Settings::new(user, psi, server);
    settings.identity = arguments.identity.clone().unwrap_or(settings.identity);
    settings.client_id = arguments.client_id.clone().unwrap_or(settings.client_id);
    settings.answer_mode = if arguments.manual { AnswerMode::Manual } else { AnswerMode::Automatic };
    settings.server_name.clone_from(&arguments.server_name);
    if let Some(path) = &arguments.ca {
        let pem = read(path, MAX_AUTHORITIES_BYTES).map_err(Failure::CouldNotRun)?;
        let pem = settings.authorities.insert(String::from_utf8_lossy(&pem).trim_start_matches('\u{feff}').into());
        config::authorities(pem).map_err(|why| Failure::CouldNotRun(format!("{}: {why}", path.display())))?;
    }
    Ok(settings)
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
    let (text, source) = match (&arguments.token_file, std::env::var_os(TOKEN_VARIABLE)) {
        (Some(path), _) => (read(path, MAX_TOKEN_BYTES).map_err(Failure::CouldNotRun)?, path.display().to_string()),
        (None, Some(text)) => (text.into_encoded_bytes(), TOKEN_VARIABLE.into()),
        (None, None) => {
            return config.issue_token(user.as_str(), SystemTime::now() + TOKEN_LIFETIME).map_err(|error| {
                let mut advice = format!("give one with --token-file or {TOKEN_VARIABLE}, or use --password-file");
                if arguments.config.is_none() && arguments.server.is_none() {
                    let mut users: Vec<_> = config.directory.users.keys().map(|id| short_name(id.as_str())).collect();
                    users.sort_unstable();
                    advice = format!("the lab system has {}", users.join(", "));
                }
                Failure::CouldNotRun(format!("cannot make a token for {user}: {error}; {advice}"))
            });
        }
    };
    let token = str::from_utf8(text.trim_ascii()).ok();
    let token = token.filter(|token| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()));
    token.map(String::from).ok_or_else(|| Failure::CouldNotRun(format!("{source} must hold one access token")))
}

fn read(path: &Path, limit: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 <= limit => Ok(bytes),
        Ok(_) => Err(format!("{} is longer than {} KiB", path.display(), limit >> 10)),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

/// Runs commands until there are no more, or the user interrupts.
async fn converse(session: &mut Session, input: Input, arguments: &Arguments) -> Result<(), Failure> {
    session.listener = Listener::new(arguments.record.as_deref())?;
    let mut lines = input.start(&mut session.screen)?;
    session.is_script = lines.script.is_some();
    let (interrupted, is_script) = (lines.interrupted.clone(), session.is_script);
    let signalled = async {
        tokio::select! {
            Ok(()) = tokio::signal::ctrl_c() => {}
            Ok(()) = terminated() => {}
            () = interrupted.notified() => {}
        }
    };
    tokio::select! {
        outcome = session.play(&mut lines) => outcome,
        () = signalled => if is_script { Err(Failure::Found("the script was interrupted".into())) } else { Ok(()) },
    }
}

#[cfg(unix)]
async fn terminated() -> io::Result<()> {
    tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?.recv().await;
    Ok(())
}

#[cfg(not(unix))]
async fn terminated() -> io::Result<()> {
    std::future::pending().await
}
