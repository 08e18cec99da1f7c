//! `mcptt import` and `mcptt export`, which ask a running server.

use super::client::harmless;
use super::files::{read, read_authorities, read_token};
use super::{Failure, load};
use crate::config::sheet::{Action, CellProblem, EntryChange, MAX_FILE_BYTES, Report};
use crate::config::{Config, secure_url};
use crate::runtime::fetch;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use std::collections::BTreeSet;
use std::io::{self, IsTerminal, Write};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

const TOKEN_VARIABLE: &str = "MCPTT_ADMIN_TOKEN";
/// The server ends a connection by then.
const TIME_LIMIT: Duration = Duration::from_secs(120);
const MAX_ANSWER_BYTES: usize = 1 << 30;

#[derive(Debug, clap::Args)]
pub(super) struct ImportArguments {
    /// A sheet of users or of members, as CSV or xlsx
    file: PathBuf,
    /// Only show what would change
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    server: ServerArguments,
}

#[derive(Debug, clap::Args)]
pub(super) struct ExportArguments {
    /// A row for each user, or for each member of each group
    #[arg(long, value_parser = ["users", "members"], default_value = "users")]
    sheet: String,
    /// Write to this file, not to standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    server: ServerArguments,
}

#[derive(Debug, clap::Args)]
struct ServerArguments {
    /// The server's configuration, for admin.listen and admin.token; without it, the built-in lab system
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where its HTTP interface is, such as `https://mcptt.example.org:8060`
    #[arg(long, value_name = "URL")]
    server: Option<String>,
    /// A file that holds an administrator's token; without it MCPTT_ADMIN_TOKEN, or else admin.token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The certificates, in PEM, of those who may vouch for the server; without it tls.ca, or else the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

#[derive(Debug, Deserialize)]
struct Refusal {
    message: String,
    #[serde(default)]
    problems: Vec<CellProblem>,
}

pub(super) fn import(out: &mut impl Write, arguments: &ImportArguments) -> Result<(), Failure> {
    let file = read(&arguments.file, MAX_FILE_BYTES as u64).map_err(Failure::CouldNotRun)?;
    let (status, answer) =
        arguments.server.ask(Method::POST, &format!("import?dry_run={}", arguments.dry_run), file)?;
    let (name, mut out) = (arguments.file.display(), io::BufWriter::new(out));
    if status == StatusCode::UNPROCESSABLE_ENTITY
        && let Ok(Refusal { message, problems }) = serde_json::from_slice(&answer)
    {
        for problem in problems {
            // The finding must decide the status, even if nobody reads it.
            let _ = writeln!(out, "{name}: {}", harmless(&problem.to_string()));
        }
        return Err(Failure::Found(format!("nothing was imported: {}", harmless(&message))));
    }
    let report = serde_json::from_slice(&answer).ok().filter(|_| status.is_success());
    let Report { applied, created, changed, unchanged, changes } = report.ok_or_else(|| refused(status, &answer))?;
    for change in &changes {
        writeln!(out, "{}", harmless(&describe(change)))?;
    }
    if let unlisted @ 1.. = created.saturating_add(changed).saturating_sub(changes.len()) {
        writeln!(out, "and {unlisted} more")?;
    }
    match applied {
        true => writeln!(out, "{created} created, {changed} changed, {unchanged} unchanged")?,
        false => writeln!(out, "{created} to create, {changed} to change, {unchanged} unchanged; this was a dry run")?,
    }
    Ok(out.flush()?)
}

pub(super) fn export(out: &mut impl Write, arguments: &ExportArguments) -> Result<(), Failure> {
    let (status, answer) =
        arguments.server.ask(Method::GET, &format!("export?sheet={}", arguments.sheet), Vec::new())?;
    if !status.is_success() {
        return Err(refused(status, &answer));
    }
    match &arguments.out {
        Some(file) => std::fs::write(file, answer)
            .map_err(|cause| Failure::CouldNotRun(format!("cannot write {}: {cause}", file.display()))),
        None if io::stdout().is_terminal() => {
            for line in String::from_utf8_lossy(&answer).trim_start_matches('\u{feff}').lines() {
                writeln!(out, "{}", harmless(line))?;
            }
            Ok(())
        }
        None => Ok(out.write_all(&answer)?),
    }
}

impl ServerArguments {
    /// Gives the status and the body of the answer.
    fn ask(&self, method: Method, route: &str, body: Vec<u8>) -> Result<(StatusCode, Vec<u8>), Failure> {
        let config = load(self.config.as_deref())?;
        let authorities = self.ca.as_deref().map(read_authorities).transpose()?.map(|(_, roots)| Arc::new(roots));
        let authorities = authorities.or_else(|| config.tls.authorities.clone());
        let missing = |flag| Failure::CouldNotRun(format!("the configuration has no [admin]; add it, or give {flag}"));
        let root = self.server.clone().or_else(|| address(&config)).ok_or_else(|| missing("--server"))?;
        let url = secure_url(&format!("{}/v1/{route}", root.trim_end_matches('/')))
            .map_err(|why| Failure::CouldNotRun(format!("cannot send a token to the server: {why}; give --server")))?;
        let token = read_token(self.token_file.as_deref(), TOKEN_VARIABLE)?;
        let token =
            token.or_else(|| Some(config.admin.as_ref()?.token().into())).ok_or_else(|| missing("--token-file"))?;
        let answer = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let client = fetch::client_trusting(authorities, &url)?;
            // A server that refuses the token hangs up on a large file before we would see why, so it is tried alone.
            let trial = url.join("changes?limit=1").map_err(|error| error.to_string())?;
            let mut response = client.get(trial).bearer_auth(&token).send().await.map_err(fetch::cause)?;
            if response.status().is_success() {
                let request = client.request(method, url).bearer_auth(&token).timeout(TIME_LIMIT);
                response = request.body(body).send().await.map_err(fetch::cause)?;
            }
            Ok((response.status(), fetch::body(response, MAX_ANSWER_BYTES).await?))
        });
        answer.map_err(|cause: String| {
            Failure::CouldNotRun(format!("no answer from {root}: {cause}; this command needs the server to be running"))
        })
    }
}

/// That of `admin.listen`, as seen from the server's machine.
fn address(config: &Config) -> Option<String> {
    let admin = config.admin.as_ref()?;
    let mut address = *admin.listen.get_ref();
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    Some(format!("{}://{address}", if admin.tls { "https" } else { "http" }))
}

fn refused(status: StatusCode, answer: &[u8]) -> Failure {
    Failure::CouldNotRun(match serde_json::from_slice(answer) {
        Ok(Refusal { message, .. }) => format!("the server refused: {}", harmless(&message)),
        Err(_) => format!("the answer ({status}) is not that of an mcptt server's HTTP interface"),
    })
}

/// Members and groups are shown by who comes and goes, for there may be thousands.
fn describe(EntryChange { kind, id, action, fields }: &EntryChange) -> String {
    let fields = fields.iter().map(|field| match field.name.as_str() {
        name @ ("groups" | "members") => {
            let [from, to] = [&field.from, &field.to]
                .map(|list| list.as_array().into_iter().flatten().filter_map(Value::as_str).collect::<BTreeSet<_>>());
            let moves =
                from.symmetric_difference(&to).map(|id| format!(" {}{id}", if to.contains(id) { '+' } else { '-' }));
            format!("{name}{}", moves.collect::<String>())
        }
        name if *action == Action::Create => format!("{name} {}", field.to),
        name => format!("{name} {} -> {}", field.from, field.to),
    });
    let verb = if *action == Action::Create { "create" } else { "change" };
    format!("{verb} {kind} {id}: {}", fields.collect::<Vec<_>>().join(", "))
}
