//! A server that stops, and leaves its calls to the next.

use crate::standby::pair;
use crate::support::commands::{call, hang_up};
use crate::support::floor::REQUEST;
use crate::support::lab::{signal, terminate};
use crate::support::{Cluster, Lab, OPERATOR, Radio, Server, code, eventually};
use mcptt::Transport::Udp;
use mcptt::client::Id;

/// Ports of the test's own, lest another test's server take one between two of its servers.
fn with_ports(lab: Lab, first: u16) -> Lab {
    lab.with("media.ports", format!("{first}-{}", first + 39))
}

/// bob has just called, and talks.
fn talking(server: &Server) -> (Id, [Radio; 2]) {
    let mut radios = ["bob", "dave"].map(|user| Radio::new(server, user, "fire"));
    let (bob, others) = radios.split_first_mut().unwrap();
    let (call, _) = bob.call("fire", others);
    bob.signal(REQUEST);
    bob.hear("Granted");
    (call, radios)
}

/// The next message that each gets must be the next server's, and then the call must work and end as any other.
fn go_on(next: &Server, call: Id, [mut bob, mut dave]: [Radio; 2]) {
    for radio in [&mut bob, &mut dave] {
        // If the call has kept its ports, that is an UPDATE.
        let refresh = radio.phone.peer.receive().unwrap();
        if refresh.start_line().starts_with("UPDATE ") {
            radio.phone.handle(&refresh);
            continue;
        }
        assert!(refresh.start_line().starts_with("INVITE "), "{refresh:?}");
        radio.tune(&refresh);
        radio.phone.handle(&refresh);
        radio.phone.expect("ACK");
    }
    bob.signal(REQUEST);
    while bob.next_floor_message().kind() != "Granted" {}
    let packet = bob.say(1, b"still here");
    assert_eq!(dave.listen(), packet);
    assert_eq!(next.http("").metric("mcptt_calls"), 1.0);
    assert_eq!(code(&bob.phone.ask(hang_up(call))), 200);
    dave.phone.expect("BYE");
    let calls = || next.http(OPERATOR).column("/v1/audit?kind=call", "group");
    eventually("the call has one record", || (calls() == ["~fire"]).then_some(()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn sigterm_leaves_a_young_call_to_the_standby() {
    let cluster = Cluster::new();
    let (mut active, standby) = pair(&with_ports(Lab::on(&cluster), 9100).with("server.lease_time", "1m"));
    let (call, radios) = talking(&active);
    terminate(active.id());
    go_on(&standby, call, radios);
    assert!(active.wait().success());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_hand_over_waits_for_a_call_that_rings_and_serves_meanwhile() {
    let cluster = Cluster::new();
    let lab = Lab::on(&cluster).with("server.lease_time", "1m").with("server.drain_time", "1m");
    let (mut active, standby) = pair(&lab);
    let [mut alice, mut bob, mut carol, mut dave] =
        ["alice", "bob", "carol", "dave"].map(|user| active.user(user, Udp));
    alice.begin(call("bob"));
    let invitation = bob.peer.request("INVITE");
    terminate(active.id());
    active.await_log("waiting for a quiet moment");
    carol.call(&mut dave);
    assert!(!standby.is_ready());

    bob.handle(&invitation);
    assert_eq!(code(&alice.response()), 200);
    standby.await_ready();
    assert_eq!(standby.http("").metric("mcptt_calls"), 1.0);
    assert!(active.wait().success());
}

#[test]
fn sigusr2_leaves_a_call_to_the_next_start() {
    let lab = with_ports(Lab::durable(), 9140);
    let mut first = lab.start();
    let (call, radios) = talking(&first);
    signal("USR2", first.id());
    assert!(first.wait().success());
    go_on(&lab.start(), call, radios);
}

#[test]
fn sigusr2_ends_the_calls_if_there_is_no_store_to_keep_them() {
    let mut server = Lab::new().start();
    let (_, mut radios) = talking(&server);
    signal("USR2", server.id());
    for radio in &mut radios {
        radio.phone.expect("BYE");
    }
    assert!(server.wait().success());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_stands_down_says_nothing_in_a_call_that_the_next_has() {
    let cluster = Cluster::new();
    let (first, second) = pair(&with_ports(Lab::on(&cluster), 9180).with("floor.group_hang_time", "never"));
    let (call, radios) = talking(&first);
    let legs = "SELECT count(*) FROM mcptt_record WHERE kind = 'call' AND value LIKE '{\"leg\"%'";
    eventually("the call is stored", || (cluster.sql(legs) == "2").then_some(()));
    signal("STOP", first.id());
    second.await_ready();
    signal("CONT", first.id());
    first.await_log("standing by");
    go_on(&second, call, radios);
}

#[test]
fn a_call_that_still_rings_when_the_time_is_up_is_ended() {
    let mut server = Lab::durable().start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    alice.begin(call("bob"));
    bob.peer.request("INVITE");
    signal("USR2", server.id());
    assert!(code(&alice.response()) >= 400);
    assert!(server.wait().success());
}
