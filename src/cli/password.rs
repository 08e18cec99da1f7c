//! `mcptt password`

use super::{Failure, full_id, load_with_changes};
use crate::body::identity::{McpttId, short_name};
use crate::sip::digest::Algorithm;
use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::PathBuf;

const MAX_PASSWORD_BYTES: u64 = 1024;

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The user's MCPTT ID, or its user part, such as alice
    id: String,
    /// The name to type into the handset; by default the user part of the ID
    #[arg(long)]
    username: Option<String>,
    /// The configuration whose realm and algorithms apply; without it, the built-in lab system
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(super) fn run(out: &mut impl Write, arguments: &Arguments) -> Result<(), Failure> {
    let config = load_with_changes(arguments.config.as_deref())?;
    let id = full_id(&config, &arguments.id)?;
    let user = McpttId::parse(id)
        .ok_or_else(|| Failure::CouldNotRun(format!("there is no user {id:?}; give the whole MCPTT ID")))?;
    let (username, password) = (arguments.username.as_deref().unwrap_or(short_name(user.as_str())), read()?);
    let quoted = |text: &str| toml::Value::from(text);
    writeln!(out, "\n[[credential]]\nuser = {}\nusername = {}", quoted(user.as_str()), quoted(username))?;
    for algorithm in &config.registrar.algorithms {
        let key = if *algorithm == Algorithm::Md5 { "md5" } else { "sha256" };
        writeln!(out, "{key} = \"{}\"", algorithm.hash(&[username, &config.registrar.realm, &password]))?;
    }
    Ok(())
}

/// From the terminal without an echo, or else the first line of standard input.
fn read() -> Result<String, Failure> {
    let mut line = String::new();
    if io::stdin().is_terminal() {
        eprint!("Password: ");
        line = console::Term::stderr().read_secure_line()?;
    } else {
        io::stdin().lock().take(MAX_PASSWORD_BYTES + 2).read_line(&mut line)?;
    }
    match line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']) {
        password if (1..=MAX_PASSWORD_BYTES).contains(&(password.len() as u64)) => Ok(password.into()),
        _ => Err(Failure::CouldNotRun(format!("give a password of 1 to {MAX_PASSWORD_BYTES} bytes on standard input"))),
    }
}
