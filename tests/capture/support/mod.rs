//! Running the program on a capture, and making captures of the simulated network.

mod packets;

pub use crate::live::{assert_contains, mcptt};
pub use packets::*;

use crate::flows::Net;
use mcptt::Transport;
use serde_json::Value;
use std::collections::HashMap;
use std::io::{Seek, Write};
use std::process::Command;
use std::time::Duration;

pub const LAB: &str = crate::live::Lab::TEXT;

#[derive(Debug)]
pub struct Outcome {
    pub status: i32,
    pub out: String,
    pub errors: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { status: output.status.code().unwrap(), out: text(output.stdout), errors: text(output.stderr) }
    }

    /// Its standard output, if it ended with this status.
    #[track_caller]
    pub fn expect(self, status: i32) -> String {
        assert_eq!(self.status, status, "{}{}", self.out, self.errors);
        self.out
    }

    pub fn rows(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// One field of each row, as text.
    pub fn column(&self, field: &str) -> Vec<String> {
        self.rows().iter().map(|row| row[field].as_str().map_or(row[field].to_string(), String::from)).collect()
    }
}

/// Runs a subcommand on a capture that it gets on standard input.
pub fn run(subcommand: &str, capture: &[u8], flags: &[&str]) -> Outcome {
    run_with(mcptt(&[subcommand, "-"]).args(flags).env("COLUMNS", "300"), capture)
}

pub fn run_with(command: &mut Command, capture: &[u8]) -> Outcome {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(capture).and_then(|()| file.rewind()).unwrap();
    Outcome::of(command.stdin(file))
}

pub fn json(capture: &[u8]) -> Outcome {
    run("trace", capture, &["--json"])
}

pub fn replay(capture: &[u8], config: &str, flags: &[&str]) -> Outcome {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(config.as_bytes()).unwrap();
    run("replay", capture, &[&["--config", file.path().to_str().unwrap()], flags].concat())
}

/// The lab configuration with one piece of text replaced.
#[track_caller]
pub fn lab_with(old: &str, new: &str) -> String {
    assert_contains(LAB, old);
    LAB.replace(old, new)
}

pub fn without_regroup_right() -> String {
    lab_with("allow = [\"regroup\", ", "allow = [")
}

pub fn demo() -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("demo.pcap");
    Outcome::of(mcptt(&["demo", "--pcap"]).arg(&file)).expect(0);
    std::fs::read(file).unwrap()
}

pub fn v4() -> Ends {
    ("192.0.2.1:7001".parse().unwrap(), "192.0.2.2:7002".parse().unwrap())
}

pub fn v6() -> Ends {
    ("[2001:db8::1]:7001".parse().unwrap(), "[2001:db8::2]:7002".parse().unwrap())
}

pub fn back((from, to): Ends) -> Ends {
    (to, from)
}

/// A plain SIP message. `start` is a method, or a status code followed by the method that it answers.
pub fn sip(start: &str, call_id: &str, fields: &str, body: &str) -> String {
    let (line, method, tag) = match start.split_once(' ') {
        Some((status, method)) => (format!("SIP/2.0 {status} Reason"), method, ";tag=b"),
        None => (format!("{start} sip:b@h SIP/2.0"), start, if matches!(start, "ACK" | "BYE") { ";tag=b" } else { "" }),
    };
    format!(
        "{line}\r\nVia: SIP/2.0/UDP h;branch=z9hG4bK{call_id}\r\nFrom: <sip:a@h>;tag=a\r\nTo: <sip:b@h>{tag}\r\n\
         Call-ID: {call_id}\r\nCSeq: 1 {method}\r\n{fields}Content-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// What a capture at the servers would hold, from this message of the history on.
pub fn capture_from(net: &Net, first: usize) -> Vec<u8> {
    let began = Duration::from_secs(1_893_456_000);
    let (mut file, mut sequences) = (pcap_header(RAW), HashMap::new());
    for (time, message) in &net.history[first..] {
        let ours = message.header("Via").contains(&format!(" {};", message.flow.local));
        let ends = (message.flow.local, message.flow.remote);
        let ends = if ours == message.is_request() { ends } else { back(ends) };
        let packet = if message.flow.transport == Transport::Udp {
            udp(ends, &message.text)
        } else {
            let sequence = sequences.entry(ends).or_insert(0);
            let start = std::mem::replace(sequence, *sequence + message.text.len() as u32);
            tcp(ends, [start, 0], 0, message.text.as_bytes())
        };
        file.extend(pcap_record(began + *time, &packet));
    }
    file
}

pub fn capture(net: &Net) -> Vec<u8> {
    capture_from(net, 0)
}

/// The lines of the list of flows, less their numbers and times.
pub fn flows_of(capture: &[u8], flags: &[&str]) -> Vec<String> {
    let out = run("trace", capture, flags).expect(0);
    out.lines().skip(3).take_while(|line| !line.is_empty()).map(|line| line[24..].into()).collect()
}
