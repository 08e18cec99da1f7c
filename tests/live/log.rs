//! What the server logs, and what it must not.

use crate::support::commands::regroup;
use crate::support::requests::{log_on, options};
use crate::support::{Lab, Server, assert_contains, code};
use mcptt::Transport::{Tcp, Udp};
use mcptt::sip::Name;
use std::time::{Duration, Instant};

#[test]
fn a_refusal_is_one_json_line_with_call_id_user_and_reason() {
    let lab = Lab::new();
    let mut server = lab.start_with(lab.command(&["serve", "--log-format", "json"]));
    let refusal = server.user("bob", Udp).ask(regroup("flood"));
    assert!(server.terminate().success());

    let lines: Vec<serde_json::Value> = server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let about: Vec<_> = lines.iter().filter(|line| line["call_id"] == refusal.header(Name::CallId).unwrap()).collect();
    let [line] = about[..] else { panic!("{lines:?}") };
    assert_eq!((&line["user"], &line["status"]), (&"sip:bob@mcptt.example.org".into(), &403.into()));
    assert_contains(line["message"].as_str().unwrap(), "profile lacks regroup");
}

#[test]
fn no_token_or_secret_reaches_the_log_or_the_store() {
    let lab = Lab::durable();
    let mut command = lab.command(&["serve"]);
    command.env("RUST_LOG", "trace");
    let mut server = lab.start_with(command);
    let (token, mut alice) = (Server::token("alice"), server.peer("alice", Udp));
    alice.succeed(&log_on("alice", &token));
    for spoiled in [format!("{token}x"), format!("x{token}"), format!("{token}<"), format!("&{token};")] {
        assert!(code(&alice.ask(&log_on("alice", &spoiled))) >= 400);
    }
    alice.send(&token);
    alice.succeed(&options().field("Authorization", &format!("Bearer {token}")));
    assert!(server.terminate().success());

    assert_contains(&server.log(), "refused");
    let written = server.log() + &String::from_utf8_lossy(&std::fs::read(lab.state_file()).unwrap());
    for secret in token.split('.').chain(["lab-only-secret"]) {
        assert!(!written.contains(&secret[..15]), "{secret} was written");
    }
}

#[test]
fn bad_input_is_logged_at_a_bounded_rate() {
    let mut server = Lab::new().start();
    let (mut alice, began) = (server.peer("alice", Tcp), Instant::now());
    for _ in 0..1000 {
        alice.send("this is not SIP\r\nContent-Length: 0\r\n\r\n");
        alice.send(alice.write(&options()).replace("CSeq: 1", "CSeq: one"));
    }
    alice.send(alice.write(&options()));
    while code(&alice.response()) != 200 {}
    let seconds = began.elapsed().as_secs() as usize + 1;
    std::thread::sleep(Duration::from_secs(1));
    alice.send("nor is this\r\nContent-Length: 0\r\n\r\n");
    server.await_log("left out log lines about bad input");
    assert!(server.terminate().success());

    let log = server.log();
    assert_contains(&log, "dropped a message");
    assert!(log.lines().count() <= 10 + 51 * seconds, "{} lines in {seconds} s", log.lines().count());
}
