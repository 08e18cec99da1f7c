//! Signals: reloading with calls up, and draining.

use crate::support::commands::{call, group_call, hang_up};
use crate::support::lab::signal;
use crate::support::{Lab, OPERATOR, assert_contains, code, eventually, mcptt, requests, text};
use mcptt::Transport::{Tcp, Udp};
use serde_json::Value;
use std::fs;

#[test]
fn sighup_reloads_with_a_call_up_and_a_bad_file_changes_nothing() {
    let lab = Lab::new();
    let server = lab.start();
    let (http, [mut alice, mut bob]) = (server.http(OPERATOR), ["alice", "bob"].map(|user| server.user(user, Tcp)));
    let ongoing = alice.establish(&mut bob);

    let lab = lab.with_user("zoe", "absent");
    lab.save();
    signal("HUP", server.id());
    server.await_log("the old one stays");
    let line =
        fs::read_to_string(lab.path("lab.toml")).unwrap().lines().position(|line| line.contains("absent")).unwrap() + 1;
    let problem = format!("lab.toml:{line}: there is no [profile.absent]");
    assert_contains(&server.log(), &problem);
    assert_contains(http.expect(422, "POST", "/v1/reload", Value::Null)["message"].as_str().unwrap(), &problem);
    http.expect(404, "GET", "/v1/users/~zoe", Value::Null);

    let lab = lab.with("profile.absent", toml::toml! { extends = "responder" });
    lab.save();
    signal("HUP", server.id());
    server.await_log("reloaded the configuration");
    server.user("zoe", Udp);
    alice.begin(hang_up(ongoing));
    bob.expect("BYE");
    assert_eq!(
        ["ok", "failed"].map(|outcome| http.metric(&format!("mcptt_reloads_total{{outcome=\"{outcome}\"}}"))),
        [1.0, 2.0]
    );
}

#[test]
fn a_reload_changes_tokens_and_trust_and_names_what_needs_a_restart() {
    let lab = Lab::new();
    let server = lab.start();
    let mut alice = server.user("alice", Udp);
    let new_token = "another-token-for-the-operator";
    let lab =
        lab.with("admin.token", new_token).with("core.trusted", vec!["::1"]).with("server.host", "other.example.org");
    lab.save();
    let notes = server.http(OPERATOR).expect(200, "POST", "/v1/reload", Value::Null)["notes"].to_string();
    assert_contains(&notes, "server.host has changed, and keeps its old value until a restart");
    assert_eq!(notes.matches("has changed").count(), 1);
    server.http(OPERATOR).expect(401, "GET", "/v1/users", Value::Null);
    server.http(new_token).get("/v1/users");
    assert_eq!(code(&alice.ask(call("bob"))), 403);
}

#[test]
fn sigterm_fails_readiness_and_new_calls_and_waits_for_those_that_are_up() {
    let mut server = Lab::new().with("server.drain_time", "1h").start();
    let (http, [mut alice, mut bob]) = (server.http(""), ["alice", "bob"].map(|user| server.user(user, Tcp)));
    let ongoing = alice.establish(&mut bob);
    http.get("/readyz");
    signal("TERM", server.id());
    eventually("it is not ready", || (http.send("GET", "/readyz", "").status == 503).then_some(()));
    http.get("/healthz");
    assert_eq!([code(&bob.peer.ask(&requests::options())), code(&bob.ask(call("alice")))], [503, 503]);
    alice.hang_up(ongoing, &mut bob);
    assert!(server.wait().success());
}

#[test]
fn calls_are_ended_and_recorded_when_their_time_is_up_or_at_ctrl_c() {
    for (drain_time, name) in [("200ms", "TERM"), ("1h", "INT")] {
        let lab = Lab::durable().with("server.drain_time", drain_time);
        let mut server = lab.start();
        let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
        alice.establish(&mut bob);
        signal(name, server.id());
        for party in [&mut alice, &mut bob] {
            party.expect("BYE");
        }
        assert!(server.wait().success());
        let server = lab.start();
        assert_eq!(server.http(OPERATOR).column("/v1/audit", "callee"), ["~bob"]);
        assert_eq!(server.http("").metric("mcptt_clients"), 2.0);
    }
}

#[test]
fn the_advertised_address_is_in_via() {
    for (advertised, with_own_port) in [("nat.example.org", true), ("[2001:db8::5]:5070", false)] {
        let server = Lab::new().with("server.advertise", advertised).start();
        let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
        alice.begin(call("bob"));
        let port = if with_own_port { format!(":{}", server.address(Udp).port()) } else { String::new() };
        assert_contains(&text(&bob.expect("INVITE")), &format!("Via: SIP/2.0/UDP {advertised}{port};"));
        assert_eq!(code(&alice.response()), 200);
    }
}

#[test]
fn the_advertised_media_address_is_in_sdp() {
    let server = Lab::new().with("media.advertise", "127.0.0.9").start();
    let [mut bob, mut dave] = ["bob", "dave"].map(|user| server.user(user, Udp));
    for member in [&mut bob, &mut dave] {
        member.affiliate("fire");
    }
    bob.begin(group_call("fire"));
    assert_contains(&text(&dave.expect("INVITE")), "c=IN IP4 127.0.0.9");
    assert_contains(&text(&bob.response()), "c=IN IP4 127.0.0.9");
}

#[test]
fn completions_name_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = String::from_utf8(mcptt(&["completions", shell]).output().unwrap().stdout).unwrap();
        for word in ["serve", "replay", "config"] {
            assert_contains(&script, word);
        }
    }
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_unit() {
    let lab = Lab::new();
    let unit = include_str!("../../dist/mcptt.service").replace("/usr/local/bin/mcptt", env!("CARGO_BIN_EXE_mcptt"));
    fs::write(lab.path("mcptt.service"), unit).unwrap();
    let verify = std::process::Command::new("systemd-analyze").arg("verify").arg(lab.path("mcptt.service")).output();
    let output = verify.expect("systemd-analyze is installed");
    let report = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !report.contains("mcptt.service"), "{report}");
}
