//! Pre-established sessions, with `mcptt client` and real sockets.

use crate::script::{Script, command, write_speech};
use crate::support::{Lab, OPERATOR, Server, assert_contains, eventually, mcptt};
use mcptt::Transport::Udp;
use std::fs;

fn client(server: &Server, arguments: &[&str]) -> Script {
    let mut script = Script::start(command(&format!("udp:{}", server.address(Udp)), arguments));
    script.run("", "pre-establish: done");
    script
}

/// The server's own copy of its traffic shows that no INVITE but those of the three sessions has passed.
/// Each session begins on a thread of the relay that its calls are not on.
#[test]
fn a_group_call_and_a_forwarded_call_need_no_invite() {
    let lab = Lab::new().with("service.connect_forwarded_calls", true).with("pcap.file", "sip.pcap");
    let lab = lab.with("media.threads", 4);
    let mut server = lab.start();
    let (spoken, heard) = (lab.path("spoken.awb"), lab.path("heard.awb"));
    write_speech(&spoken, 10);
    let mut dave = client(&server, &["dave", "--pre-established", "--record", heard.to_str().unwrap()]);
    let mut bob = client(&server, &["bob", "--pre-established"]);
    let mut alice = client(&server, &["alice", "--pre-established=sip:mcptt-pre@mcptt.example.org"]);
    dave.run("affiliate fire", "affiliated to fire");
    bob.run("affiliate fire\nforward always to dave", "forward always to dave: done");

    alice.run("affiliate fire\ncall fire", "connected");
    // Each is told of the floor only once it is in the call.
    for member in [&mut bob, &mut dave] {
        member.run("", "the floor is idle");
    }
    alice.run(&format!("talk {spoken:?}\nwait idle\nhang up"), "you hung up");
    dave.run("wait heard\nhang up", "you hung up");
    bob.run("", "the other side hung up");

    alice.run(&format!("call bob\nwait connected\ntalk {spoken:?}\nwait idle"), "bob forwards you to dave");
    let printed = dave.finish("wait incoming\nwait heard", 0);
    assert_contains(&printed, "private call from alice");
    let speech = fs::read(spoken).unwrap();
    assert_eq!(fs::read(heard).unwrap(), [&speech[..], &speech[9..]].concat());
    alice.finish("", 0);
    bob.finish("", 0);

    let http = server.http(OPERATOR);
    eventually("nothing is left", || (http.metric("mcptt_call_legs") == 0.0).then_some(()));
    server.terminate();
    let rows = mcptt(&["trace", "--json"]).arg(lab.path("sip.pcap")).output().unwrap().stdout;
    let rows = String::from_utf8(rows).unwrap();
    let invites = rows.lines().filter(|row| row.contains("\"INVITE: "));
    assert!(
        invites.clone().count() >= 3 && invites.clone().all(|row| row.contains("pre-established session")),
        "{rows}"
    );
}

#[test]
fn the_session_and_the_call_of_a_client_that_is_killed_are_cleared_away() {
    let lab = Lab::new().with_clients().with("floor.t56", "100ms");
    let server = lab.start();
    let direct = server.for_clients(mcptt::Transport::Tcp).to_string();
    let mut bob = Script::start(command(&direct, &["bob", "--pre-established"]));
    bob.run("", "pre-establish: done");
    let mut alice = client(&server, &["alice", "--pre-established"]);
    alice.run("call bob\ntalk", "you may talk");
    bob.run("", "alice talks");
    drop(bob);
    alice.run("", "the other side hung up");
    let http = server.http(OPERATOR);
    let left = || ["calls", "call_legs", "pre_established_sessions"].map(|name| http.metric(&format!("mcptt_{name}")));
    eventually("only alice's session is left", || (left() == [0.0, 1.0, 1.0]).then_some(()));
}
