//! A server that stops, and leaves its calls to the next.

use crate::standby::pair;
use crate::support::commands::{alert, call, group_call, hang_up};
use crate::support::floor::REQUEST;
use crate::support::lab::{signal, terminate};
use crate::support::{Cluster, Lab, OPERATOR, Radio, Server, code, eventually, text};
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

/// The next message that it gets must be the next server's. If the call has kept its ports, that is an UPDATE.
fn follow(radio: &mut Radio) {
    let refresh = radio.phone.peer.receive().unwrap();
    if refresh.start_line().starts_with("UPDATE ") {
        radio.phone.handle(&refresh);
        return;
    }
    assert!(refresh.start_line().starts_with("INVITE "), "{refresh:?}");
    radio.tune(&refresh);
    radio.phone.handle(&refresh);
    radio.phone.expect("ACK");
}

fn await_legs(cluster: &Cluster) {
    let legs = "SELECT count(*) FROM mcptt_record WHERE kind = 'call' AND value LIKE '{\"leg\"%'";
    eventually("the call is stored", || (cluster.sql(legs) == "2").then_some(()));
}

/// The call must work and end as any other.
fn go_on(next: &Server, call: Id, [mut bob, mut dave]: [Radio; 2]) {
    for radio in [&mut bob, &mut dave] {
        follow(radio);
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
#[ignore = "needs PostgreSQL"]
fn a_talker_in_an_emergency_is_heard_again_after_sigkill_with_no_press() {
    let cluster = Cluster::new();
    let (active, _standby) = pair(&with_ports(Lab::on(&cluster), 9220));
    let [mut bob, mut dave] = ["bob", "dave"].map(|user| Radio::new(&active, user, "fire"));
    bob.is_in_emergency = true;
    bob.call("fire", std::slice::from_mut(&mut dave));
    bob.signal(REQUEST);
    bob.hear("Granted");
    await_legs(&cluster);
    drop(active);
    for radio in [&mut dave, &mut bob] {
        follow(radio);
    }
    dave.speech.set_nonblocking(true).unwrap();
    let (mut sequence, mut buffer) = (0, [0; 100]);
    eventually("dave hears him", || {
        sequence += 1;
        bob.say(sequence, b"help");
        dave.speech.recv(&mut buffer).ok().filter(|length| buffer[..*length].ends_with(b"help"))
    });
}

#[test]
fn a_member_who_still_rings_is_cancelled_and_an_unanswered_alert_is_repeated() {
    let server = Lab::durable().start();
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(|user| server.user(user, Udp));
    for phone in [&mut alice, &mut bob, &mut dave] {
        phone.affiliate("fire");
    }
    bob.begin(group_call("fire"));
    dave.expect("INVITE");
    let invitation = alice.peer.request("INVITE");
    alice.peer.respond(&invitation, "180 Ringing");
    assert_eq!(code(&bob.response()), 200);
    dave.succeed(alert("fire"));
    let first = alice.peer.request("MESSAGE");
    signal("USR2", server.id());
    let mut buffer = [0; 4096];
    let length = alice.peer.socket().recv(&mut buffer).unwrap();
    assert_eq!(String::from_utf8_lossy(&buffer[..length]), text(&first));
    alice.peer.request("CANCEL");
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
    await_legs(&cluster);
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
