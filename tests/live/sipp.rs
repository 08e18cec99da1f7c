//! The server as outside programs see it: SIPp and tshark.

use crate::support::lab::signal;
use crate::support::{Lab, assert_contains, eventually, mcptt};
use mcptt::Transport;
use std::fs;
use std::path::Path;
use std::process::{Command, Output};

pub const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/sipp");

/// The script gives each SIPp process its time limits.
fn play(lab: &Lab, fixtures: &Path, flow: &str, transport: Transport) -> (Output, String) {
    let server = lab.start();
    let output = Command::new(fixtures.join("run"))
        .args([flow, &transport.to_string(), &server.address(transport).to_string()])
        .env("MCPTT", env!("CARGO_BIN_EXE_mcptt"))
        .env("MCPTT_CONFIG", lab.path("lab.toml"))
        .output()
        .unwrap();
    let report = [&output.stdout[..], &output.stderr, server.log().as_bytes()].concat();
    (output, String::from_utf8_lossy(&report).into())
}

pub fn flows() -> Vec<String> {
    let files: Vec<_> = fs::read_dir(format!("{FIXTURES}/flows")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty());
    files.iter().map(|file| file.file_stem().unwrap().to_str().unwrap().into()).collect()
}

fn play_every_flow(transport: Transport) {
    for flow in &flows() {
        let (output, report) = play(&Lab::durable(), FIXTURES.as_ref(), flow, transport);
        assert!(output.status.success(), "{flow} failed over {transport}:\n{report}");
    }
}

#[test]
#[ignore = "needs SIPp"]
fn every_flow_completes_over_udp() {
    play_every_flow(Transport::Udp);
}

#[test]
#[ignore = "needs SIPp"]
fn every_flow_completes_over_tcp() {
    play_every_flow(Transport::Tcp);
}

#[test]
#[ignore = "needs SIPp"]
fn a_flow_fails_if_a_message_is_not_as_it_expects() {
    let (lab, copy) = (Lab::new(), tempfile::tempdir().unwrap());
    assert!(Command::new("cp").args(["-R", &format!("{FIXTURES}/.")]).arg(copy.path()).status().unwrap().success());
    let flow = "log_on alice bob\nexpect bob answer caller=dave\nplay alice call callee=bob";
    fs::write(copy.path().join("flows/wrong.sh"), flow).unwrap();
    let (output, report) = play(&lab, copy.path(), "wrong", Transport::Udp);
    assert_eq!(output.status.code(), Some(1), "{report}");
    assert_contains(&report, "expected 'dave', but got 'alice'");
}

#[test]
#[ignore = "needs SIPp"]
fn reloads_during_a_run_of_calls_lose_none() {
    let (mut lab, copy) = (Lab::durable(), tempfile::tempdir().unwrap());
    assert!(Command::new("cp").args(["-R", &format!("{FIXTURES}/.")]).arg(copy.path()).status().unwrap().success());
    let flow = "log_on alice bob\ncalls=400\nexpect bob answer caller=alice\nplay alice call callee=bob";
    fs::write(copy.path().join("flows/many.sh"), flow).unwrap();
    // At the kit's own rate, an unoptimised server that shares its CPU sheds calls.
    let script = copy.path().join("run");
    fs::write(&script, fs::read_to_string(&script).unwrap().replace("-r 100 ", "-r 30 ")).unwrap();
    let server = lab.start();
    let mut run = Command::new(script);
    run.args(["many", "udp", &server.address(Transport::Udp).to_string()]).env("MCPTT", env!("CARGO_BIN_EXE_mcptt"));
    let (http, calling) = (server.http(""), std::thread::spawn(move || run.output().unwrap()));
    let (mut reloads, mut with_calls_up) = (0, 0);
    while !calling.is_finished() {
        reloads += 1;
        lab = lab.with_user(&format!("user{reloads}"), "responder");
        lab.save();
        with_calls_up += usize::from(http.metric("mcptt_calls") > 0.0);
        signal("HUP", server.id());
        eventually("it has reloaded", || {
            (http.metric("mcptt_reloads_total{outcome=\"ok\"}") == reloads as f64).then_some(())
        });
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    let output = calling.join().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(with_calls_up > 0);
    assert_eq!(http.metric("mcptt_call_setup_seconds_count"), 400.0);
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_every_packet_of_the_demo_as_sound() {
    let folder = tempfile::tempdir().unwrap();
    let capture = folder.path().join("demo.pcap");
    assert!(mcptt(&["demo", "--pcap"]).arg(&capture).output().unwrap().status.success());
    let packets = |filter: &str| {
        let mut tshark = Command::new("tshark");
        // The ports are chosen by the system, and one may be registered for another protocol.
        tshark.args(["-n", "-o", "udp.try_heuristic_first:TRUE"]);
        tshark.args(["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-Y", filter, "-r"]);
        let output = tshark.arg(&capture).output().expect("tshark is installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    assert_eq!(
        packets("!(sip || rtp || rtcp.app.name == \"MCPT\") || _ws.malformed || _ws.expert.severity >= warning"),
        ""
    );
    let summary = packets("sip");
    for part in ["PUBLISH", "MESSAGE", "NOTIFY", "INVITE", "480 Temporarily Unavailable", "BYE"] {
        assert_contains(&summary, part);
    }
}
