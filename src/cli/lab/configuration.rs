//! The server's configuration in a kit.

use super::population::{Population, id};
use std::io::{self, Write};

const SETTINGS: &str = include_str!("../../../fixtures/lab/mcptt.toml.in");

pub(super) fn write(file: &mut impl Write, users: Population, secret: &str) -> io::Result<()> {
    file.write_all(SETTINGS.replace("{secret}", secret).as_bytes())?;
    for (forwarder, target) in users.forwardings() {
        writeln!(file, "\n[profile.forward-to-{target}]\nextends = \"responder\"")?;
        writeln!(file, "forwarding = {{ conditions = [\"immediate\"], on = true, target = \"{}\" }}", id(target))?;
        writeln!(file, "\n[[user]]\nid = \"{}\"\nprofiles = [\"forward-to-{target}\"]", id(forwarder))?;
    }
    for index in 0..users.answering() {
        writeln!(file, "\n[[user]]\nid = \"{}\"\nprofiles = [\"responder\"]", id(users.user(index)))?;
    }
    for group in users.groups() {
        let members: Vec<String> = users.members(group).map(id).collect();
        writeln!(file, "\n[[group]]\nid = \"{}\"\nmembers = [\"{}\"]", id(group), members.join("\", \""))?;
    }
    Ok(())
}
