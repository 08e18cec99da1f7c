//! The command line. It is public only so that the binary can call it.

mod client;
mod demo;
mod files;
mod lab;
mod logging;
mod password;
mod replay;
mod serve;
mod sheets;
mod state;
mod trace;

use crate::body::identity::{domain, short_name};
use crate::config::{Config, ConfigError, ProblemKind};
use clap::{CommandFactory, Parser, Subcommand};
use logging::LogFormat;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

/// How many problems of changes `check` lists.
const MAX_LISTED: usize = 100;
const TOKEN_LIFETIME: Duration = Duration::from_secs(30 * 86_400);

/// An MCPTT (3GPP TS 24.379) application server.
#[derive(Debug, Parser)]
#[command(version, after_help = "Exit status: 0 fine, 1 a check found something, 2 could not run.")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// The form of the log on standard error; RUST_LOG chooses its level
    #[arg(long, global = true, value_enum, default_value_t)]
    log_format: LogFormat,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Play a regroup, a call on it and a forwarded call through a server on loopback, and print the ladder
    Demo {
        /// Also save the messages as a packet capture
        #[arg(long, value_name = "FILE")]
        pcap: Option<PathBuf>,
        /// Instead, keep a simulated incident running, to be watched and steered in a browser
        #[arg(long, conflicts_with = "pcap")]
        console: bool,
    },
    /// Run the server
    Serve {
        /// The configuration; without it, the built-in lab system on loopback
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Be one user's client, at a terminal or from a script: call, talk, regroup, alert
    Client(Box<client::Arguments>),
    /// Check a configuration, with the changes that were made through the API
    Check {
        /// The configuration
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Print an access token for a lab client, valid for 30 days
    Token {
        /// The user's MCPTT ID, or its user part, such as alice
        id: String,
        /// The configuration whose tokens.hs256_secret signs it; without it, the built-in lab system
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Ask for a user's password, and print the entry that lets them register with it
    Password(password::Arguments),
    /// Create and change users, or the members of groups, from a spreadsheet: all or nothing
    Import(sheets::ImportArguments),
    /// Write the users, or the members of groups, as CSV
    Export(sheets::ExportArguments),
    /// Write a configuration, SIPp scenarios and injection files for a load test
    Lab(lab::Arguments),
    /// Back up the state, or move it between SQLite and PostgreSQL
    #[command(subcommand)]
    State(state::Command),
    /// Explain a packet capture: its flows, a ladder for each, and what went wrong
    Trace(trace::Arguments),
    /// Run a capture through the server's core, and compare what it sends with what was sent then
    Replay(replay::Arguments),
    /// Print completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Why a command did not end well.
#[derive(Debug)]
enum Failure {
    /// A check or a comparison found something.
    Found(String),
    CouldNotRun(String),
    /// Nobody reads our output any more.
    ClosedPipe,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::ClosedPipe } else { Self::CouldNotRun(error.to_string()) }
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::CouldNotRun(error.to_string())
    }
}

impl From<crate::ServeError> for Failure {
    fn from(error: crate::ServeError) -> Self {
        Self::CouldNotRun(error.to_string())
    }
}

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let level = if matches!(arguments.command, Command::Serve { .. }) { "warn,mcptt=info" } else { "error" };
    let log = logging::start(arguments.log_format, level);
    let out = &mut io::stdout();
    let outcome = match &arguments.command {
        Command::Demo { console: true, .. } => demo::incident::run(out),
        Command::Demo { pcap, .. } => demo::run(out, pcap.as_deref()),
        Command::Serve { config } => serve::run(out, config.as_deref()),
        Command::Client(arguments) => client::run(arguments),
        Command::Check { config } => check(out, config),
        Command::Token { id, config } => token(out, id, config.as_deref()),
        Command::Password(arguments) => password::run(out, arguments),
        Command::Import(arguments) => sheets::import(out, arguments),
        Command::Export(arguments) => sheets::export(out, arguments),
        Command::Lab(arguments) => lab::run(out, arguments),
        Command::State(command) => state::run(out, command),
        Command::Trace(arguments) => trace::run(out, arguments),
        Command::Replay(arguments) => replay::run(out, arguments),
        Command::Completions { shell } => completions(out, *shell),
    };
    drop(log);
    let (status, message) = match outcome {
        Ok(()) | Err(Failure::ClosedPipe) => return ExitCode::SUCCESS,
        Err(Failure::Found(message)) => (1, message),
        Err(Failure::CouldNotRun(message)) => (2, message),
    };
    let _ = writeln!(io::stderr(), "mcptt: {message}");
    ExitCode::from(status)
}

fn load(file: Option<&Path>) -> Result<Config, ConfigError> {
    file.map_or_else(|| Ok(Config::lab()), Config::load)
}

/// The same, with the users who exist through the API, if those can be known.
fn load_with_changes(file: Option<&Path>) -> Result<Config, ConfigError> {
    let config = load(file)?;
    match state::with_changes(&config) {
        Ok(layers) => Ok(layers.map_or(config, |layers| layers.config())),
        Err(note) => {
            let _ = writeln!(io::stderr(), "note: {note}");
            Ok(config)
        }
    }
}

fn check(out: &mut impl Write, file: &Path) -> Result<(), Failure> {
    let config = match Config::load(file) {
        Ok(config) => config,
        Err(error) if error.is_unreadable() => return Err(error.into()),
        Err(error) => {
            // The finding must decide the status, even if nobody reads it.
            let _ = writeln!(out, "{error}");
            return Err(Failure::Found("the configuration cannot be used".into()));
        }
    };
    if let Some(lapse) = config.tls.lapse(SystemTime::now()) {
        let _ = writeln!(out, "{}: {lapse}", file.display());
        return Err(Failure::Found("clients will refuse the certificate".into()));
    }
    let (layers, unknown) =
        state::with_changes(&config).map_or_else(|note| (None, Some(note)), |layers| (layers, None));
    // A list may go on naming what has been deleted.
    let (dangling, broken): (Vec<_>, Vec<_>) =
        layers.iter().flat_map(|layers| layers.problems()).partition(|problem| problem.kind == ProblemKind::UnknownId);
    if !broken.is_empty() {
        for problem in broken.iter().take(MAX_LISTED) {
            let _ = writeln!(out, "{}", client::harmless(&problem.to_string()));
        }
        return Err(Failure::Found(
            "the files do not fit what was changed through the API; a server would start without those parts".into(),
        ));
    }
    let config = layers.as_ref().map_or(config, |layers| layers.config());
    let (directory, count) =
        (&config.directory, |n: usize, one: &str, many: &str| format!("{n} {}", if n == 1 { one } else { many }));
    let contents = [
        count(directory.users.len(), "user", "users"),
        count(directory.groups.len(), "group", "groups"),
        count(directory.aliases.len(), "functional alias", "functional aliases"),
    ];
    writeln!(out, "{}: fine, with {}", file.display(), contents.join(", "))?;
    let changes = layers.as_ref().map(|layers| layers.changes.iter().count()).filter(|changes| *changes > 0);
    let changes =
        changes.map(|changes| format!("this includes {} made through the API", count(changes, "change", "changes")));
    let dangling = dangling.iter().take(MAX_LISTED).map(|problem| client::harmless(&problem.to_string()));
    let grants = layers.iter().flat_map(|layers| layers.wide_grants()).map(|grant| client::harmless(&grant));
    for note in unknown.into_iter().chain(changes).chain(dangling).chain(grants).chain(config.notes()) {
        writeln!(out, "note: {note}")?;
    }
    Ok(())
}

/// The generator panics if it cannot write, so it is given memory.
fn completions(out: &mut impl Write, shell: clap_complete::Shell) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "mcptt", &mut script);
    Ok(out.write_all(&script)?)
}

fn token(out: &mut impl Write, name: &str, file: Option<&Path>) -> Result<(), Failure> {
    let config = load_with_changes(file)?;
    let id = full_id(&config, name)?;
    let token = config.issue_token(id, SystemTime::now() + TOKEN_LIFETIME);
    Ok(writeln!(out, "{}", token.map_err(|error| Failure::CouldNotRun(format!("no token for {id:?}: {error}")))?)?)
}

/// The MCPTT ID of the one user with this user part, or else the name as it is.
fn full_id<'a>(config: &'a Config, name: &'a str) -> Result<&'a str, Failure> {
    let mut by_short_name: Vec<&str> =
        config.directory.users.keys().map(|id| id.as_str()).filter(|id| short_name(id) == name).collect();
    by_short_name.sort_unstable();
    match by_short_name[..] {
        [] => Ok(name),
        [only] => Ok(only),
        [first, second, ..] => Err(Failure::CouldNotRun(format!(
            "both {} and {} have a user {name:?}; give the whole MCPTT ID",
            domain(first),
            domain(second)
        ))),
    }
}
