//! `mcptt client` in a process of its own.

use crate::support::{eventually, mcptt};
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use tempfile::TempDir;

/// A client that reads its script from a pipe. Dropping it sends SIGKILL.
pub struct Script {
    process: Child,
    output: TempDir,
}

impl Script {
    pub fn start(mut command: Command) -> Self {
        let output = TempDir::new().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        Self { process: command.stdin(Stdio::piped()).stdout(file("out")).stderr(file("log")).spawn().unwrap(), output }
    }

    /// It takes its input for a user's.
    pub fn at_terminal(mut command: Command) -> Self {
        let (output, terminal) = (TempDir::new().unwrap(), nix::pty::openpty(None, None).unwrap());
        let file = |name| File::create(output.path().join(name)).unwrap();
        let mut process = command.stdin(terminal.slave).stdout(file("out")).stderr(file("log")).spawn().unwrap();
        process.stdin = Some(terminal.master.into());
        Self { process, output }
    }

    /// Gives it lines, and waits until it has printed `sign`.
    #[track_caller]
    pub fn run(&mut self, lines: &str, sign: &str) {
        writeln!(self.process.stdin.as_mut().unwrap(), "{lines}").unwrap();
        eventually(&format!("the client prints {sign:?}"), || self.read("out").contains(sign).then_some(()));
    }

    /// Gives it its last lines, and checks how it ends. Gives all that it printed.
    #[track_caller]
    pub fn finish(mut self, lines: &str, status: i32) -> String {
        // One that cannot start reads nothing.
        let _ = writeln!(self.process.stdin.take().unwrap(), "{lines}");
        let ended = eventually("the client ends", || self.process.try_wait().unwrap());
        assert_eq!(ended.code(), Some(status));
        self.read("out") + &self.read("log")
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.output.path().join(name)).unwrap()
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("a client printed:\n{}{}", self.read("out"), self.read("log"));
        }
    }
}

pub fn command(endpoint: &str, arguments: &[&str]) -> Command {
    let mut command = mcptt(&["client", "--server", endpoint]);
    command.args(arguments).env_remove("MCPTT_TOKEN").env_remove("MCPTT_PASSWORD");
    command
}

/// Writes an `.awb` file whose frames all differ.
pub fn write_speech(file: &Path, frames: u8) {
    let frames = (0..frames).flat_map(|number| [[0x14].as_slice(), &[number; 31], &[0]].concat());
    fs::write(file, b"#!AMR-WB\n".iter().copied().chain(frames).collect::<Vec<u8>>()).unwrap();
}
