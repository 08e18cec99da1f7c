//! `mcptt lab`, and the load tests that it writes.

use crate::support::{Lab, Server, assert_contains, mcptt};
use mcptt::Transport;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::{Command, Output};
use tempfile::TempDir;

/// Each test, with the number of requests that the server sends for one call.
const TESTS: [(&str, usize); 7] = [
    ("log-on", 0),
    ("affiliation", 0),
    ("private-call", 1),
    ("forwarded-call", 3),
    ("group-call", 9),
    ("regroup", 40),
    ("alert", 20),
];

fn write(users: &str, folder: &Path) -> Output {
    mcptt(&["lab", "--users", users, "--out"]).arg(folder).output().unwrap()
}

/// All that a process printed, once its status is found to be as expected.
#[track_caller]
fn printed(output: Output, status: i32) -> String {
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(status), "{text}");
    text
}

struct Kit(TempDir);

impl Kit {
    fn new(users: usize) -> Self {
        let folder = TempDir::with_prefix("a kit ").unwrap();
        printed(write(&users.to_string(), folder.path()), 0);
        Self(folder)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn spoil(&self, name: &str, from: &str, to: &str) {
        fs::write(self.0.path().join(name), self.read(name).replace(from, to)).unwrap();
    }

    /// Its configuration, moved to free ports.
    fn lab(&self) -> Lab {
        Lab::from_text(&self.read("mcptt.toml"))
    }

    /// The script gives each SIPp process its time limits.
    fn run(&self, server: &Server, transport: Transport, arguments: &[&str]) -> Output {
        let port = server.address(transport).port().to_string();
        let mut command = Command::new(self.0.path().join("run"));
        command.args(arguments).args(["-t", &transport.to_string(), "-p", &port]).output().unwrap()
    }
}

#[test]
fn the_configuration_is_sound_and_gives_every_user_five_groups() {
    for users in [20, 21, 29, 1000] {
        let kit = Kit::new(users);
        let check = mcptt(&["check", "--config"]).arg(kit.0.path().join("mcptt.toml")).output().unwrap();
        assert_contains(&printed(check, 0), &format!("fine, with {users} users"));

        let config: toml::Table = kit.read("mcptt.toml").parse().unwrap();
        let mut groups_of: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
        for group in config["group"].as_array().unwrap() {
            for member in group.get("members").into_iter().flat_map(|members| members.as_array().unwrap()) {
                groups_of.entry(member.as_str().unwrap()).or_default().insert(group["id"].as_str().unwrap());
            }
        }
        assert_eq!(groups_of.values().map(BTreeSet::len).collect::<Vec<_>>(), vec![5; users]);
    }
}

#[test]
fn each_kit_has_its_own_secret_and_listens_on_loopback() {
    let [first, second] = [(); 2].map(|()| Kit::new(20).read("mcptt.toml").parse::<toml::Table>().unwrap());
    assert_ne!(first["tokens"]["hs256_secret"], second["tokens"]["hs256_secret"]);
    assert_eq!(first["server"]["listen"], vec!["udp:127.0.0.1:5060", "tcp:127.0.0.1:5060"].into());
}

#[test]
fn an_unusable_number_of_users_is_refused() {
    let parent = TempDir::new().unwrap();
    for users in ["19", "0", "-5", "1000001", "99999999999999999999999", "1e3", "many", ""] {
        assert_contains(&printed(write(users, &parent.path().join("kit")), 2), "a whole number from 20 to 1000000");
    }
    assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 0);
}

#[test]
fn nothing_is_overwritten() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("mcptt.toml");
    fs::write(&file, "mine").unwrap();
    assert_contains(&printed(write("20", folder.path()), 2), "is not empty");
    for path in [file.clone(), file.join("kit")] {
        assert_contains(&printed(write("20", &path), 2), &format!("cannot write to {}", path.display()));
    }
    assert_eq!(fs::read_to_string(file).unwrap(), "mine");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

/// With 21 users, 12 calls use every group, and some twice.
fn run_every_test(transport: Transport) {
    let kit = Kit::new(21);
    let lab = kit.lab();
    let server = lab.start();
    for (test, requests) in TESTS {
        let report = printed(kit.run(&server, transport, &[test, "-m", "12", "-r", "5", "-d", "100"]), 0);
        assert_contains(&report, " 12 of 12 succeeded");
        assert!(requests == 0 || report.contains(&format!(" {0} of {0} succeeded", 12 * requests)), "{report}");
        assert_eq!(report.contains("receive"), requests > 0, "{report}");
    }
}

#[test]
#[ignore = "needs SIPp"]
fn every_sipp_test_passes_over_udp() {
    run_every_test(Transport::Udp);
}

#[test]
#[ignore = "needs SIPp"]
fn every_sipp_test_passes_over_tcp() {
    run_every_test(Transport::Tcp);
}

#[test]
#[ignore = "needs SIPp"]
fn every_sipp_test_fails_on_a_message_that_it_does_not_expect() {
    let kit = Kit::new(20);
    let lab = kit.lab();
    let server = lab.start();
    for (test, file, from, to, finding) in [
        ("private-call", "expected.csv", "from=u000010", "from=u000011", "to=u000000 from=u000010: line -1"),
        ("forwarded-call", "expected.csv", "says=success", "says=failure", "says=success: line -1"),
        ("group-call", "expected.csv", "to=u000009", "to=u000019", "to=u000009 from=u000000 group=g000000: line -1"),
        ("regroup", "expected.csv", "action=remove", "action=keep", "action=remove: line -1"),
        ("alert", "expected.csv", "longitude=0", "longitude=1", "longitude=0 receipt=: line -1"),
        ("affiliation", "send.xml", "[field5] [field6]", "[field5] other", "differs from"),
        ("affiliation", "send.csv", "g000008", "g000009", "Failed regexp match"),
        ("log-on", "send.csv", ";ey", ";xx", "SIP/2.0 403"),
    ] {
        kit.spoil(&format!("{test}/{file}"), from, to);
        assert_contains(&printed(kit.run(&server, Transport::Udp, &[test, "-k", "-m", "1"]), 1), finding);
    }
}

#[test]
#[ignore = "needs SIPp"]
fn sipp_repeats_only_the_preparation_that_has_not_covered_every_user() {
    let kit = Kit::new(20);
    let lab = kit.lab();
    let server = lab.start();
    let run = |test: &str, transport| printed(kit.run(&server, transport, &[test, "-k", "-m", "1"]), 0);
    let prepared = |report: String| report.matches("20 of 20").count();
    assert_eq!(prepared(run("affiliation", Transport::Udp)), 1);
    assert_eq!(prepared(run("group-call", Transport::Udp)), 1);
    assert_eq!(prepared(run("group-call", Transport::Udp)), 0);
    assert_eq!(prepared(run("group-call", Transport::Tcp)), 2);
}

#[test]
#[ignore = "needs SIPp"]
fn sipp_is_not_started_for_a_test_that_cannot_work() {
    let kit = Kit::new(20);
    let lab = kit.lab();
    let server = lab.start();
    for (arguments, advice) in [
        (&["calls"][..], "The tests are: affiliation alert"),
        (&["alert", "-r", "fast"], "'fast' is not a whole number"),
        (&["alert", "tcp"], "'tcp' is no option"),
        (&["regroup", "-r", "100"], "write a kit with more users"),
    ] {
        assert_contains(&printed(kit.run(&server, Transport::Udp, arguments), 2), advice);
    }
}
