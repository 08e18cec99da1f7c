//! `mcptt lab`: a configuration, SIPp scenarios and injection files for a load test.

mod configuration;
mod folder;
mod load;
mod population;
mod scenario;

use super::{Failure, TOKEN_LIFETIME};
use crate::body::identity::McpttId;
use crate::directory::token::Keys;
use folder::Folder;
use load::Load;
use population::{Population, User};
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::SystemTime;

const README: &str = include_str!("../../../fixtures/lab/README.md.in");
const RUN: &str = include_str!("../../../fixtures/lab/run");

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// How many users, from 20 to 1000000; each is a member of five groups
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    users: Population,
    /// The folder to write, which must be new or empty
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

pub(super) fn run(out: &mut impl Write, &Arguments { users, out: ref path }: &Arguments) -> Result<(), Failure> {
    let mut folder = Folder::claim(path)?;
    let (issuer, groups) = (Issuer::new()?, users.groups().len());
    folder.write("mcptt.toml", |file| configuration::write(file, users, &issuer.secret))?;
    for load in load::all(users, &issuer) {
        write_load(&mut folder, &load)?;
    }
    folder.write_script("run", RUN)?;
    let readme = README
        .replace("{users}", &users.len().to_string())
        .replace("{groups}", &groups.to_string())
        .replace("{expiry}", &humantime::format_rfc3339_seconds(issuer.expiry).to_string());
    folder.write("README.md", |file| file.write_all(readme.as_bytes()))?;
    folder.keep();

    writeln!(
        out,
        "Wrote a kit with {} users in {groups} groups; {} explains it.",
        users.len(),
        path.join("README.md").display()
    )?;
    writeln!(out, "In that folder, each in a terminal of its own:")?;
    Ok(writeln!(out, "  mcptt serve --config mcptt.toml\n  ./run private-call -r 100 -m 1000")?)
}

fn write_load(folder: &mut Folder, load: &Load<'_>) -> Result<(), Failure> {
    let name = load.name;
    folder.add_folder(name)?;
    folder.write(&format!("{name}/send.xml"), |file| {
        file.write_all(scenario::render(load.send, load.fields).as_bytes())
    })?;
    folder.write(&format!("{name}/send.csv"), |file| {
        writeln!(file, "SEQUENTIAL\n# {}", load.fields.join(";"))?;
        for index in 0..load.calls {
            writeln!(file, "{}", (load.call)(index)?.fields)?;
        }
        Ok(())
    })?;
    let Some(receive) = load.receive else { return Ok(()) };
    folder.write(&format!("{name}/receive.xml"), |file| file.write_all(scenario::render(receive, &[]).as_bytes()))?;
    folder.write(&format!("{name}/expected.csv"), |file| {
        writeln!(file, "SEQUENTIAL\n# The requests that the lines of send.csv cause, the same number for each")?;
        for index in 0..load.calls {
            writeln!(file, "{}", (load.call)(index)?.expected.join("\n"))?;
        }
        Ok(())
    })
}

/// Stands in for the identity server, with a secret that no other kit has.
struct Issuer {
    secret: String,
    keys: Keys,
    expiry: SystemTime,
}

impl Issuer {
    fn new() -> io::Result<Self> {
        let mut random = [0; 32];
        getrandom::fill(&mut random).map_err(|error| io::Error::other(format!("no random secret: {error}")))?;
        let secret: String = random.iter().map(|byte| format!("{byte:02x}")).collect();
        let mut keys = Keys::new(None, None);
        keys.add_secret(secret.as_bytes()).map_err(io::Error::other)?;
        Ok(Self { secret, keys, expiry: SystemTime::now() + TOKEN_LIFETIME })
    }

    fn token(&self, user: User) -> io::Result<String> {
        let id = McpttId::parse(&population::id(user)).expect("a letter and digits make a sound SIP URI");
        self.keys.issue(&id, self.expiry).map_err(io::Error::other)
    }
}
