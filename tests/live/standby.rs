//! Two servers on one PostgreSQL database.

use crate::support::commands::{
    alert, call, emergency_call, forward_as, hang_up, read_forwarding, regroup, watch_affiliations,
};
use crate::support::lab::signal;
use crate::support::requests::options;
use crate::support::{Cluster, Lab, OPERATOR, Phone, Server, assert_contains, code, eventually, text};
use mcptt::Transport::Udp;
use mcptt::sip::Name;
use serde_json::{Value, json};
use std::time::Duration;

/// The active one, and the standby.
fn pair(lab: &Lab) -> (Server, Server) {
    let (active, standby) = (lab.start(), lab.start());
    assert!(active.is_ready());
    assert_standby(&standby);
    (active, standby)
}

#[track_caller]
fn assert_standby(server: &Server) {
    assert!(!server.is_ready());
    let (mut phone, mut peer) = (server.phone("alice", Udp), server.peer("alice", Udp));
    for response in [peer.ask(&options()), phone.ask(call("bob")), phone.ask(read_forwarding)] {
        assert_eq!(code(&response), 503);
    }
    peer.send(peer.write(&options()).replace(">\r\nCall-ID", ">;tag=of-a-dialog\r\nCall-ID"));
    assert_eq!(code(&peer.response()), 503);
    assert_eq!(server.http("").send("GET", "/healthz", "").status, 200);
    assert_contains(&server.http("").send("GET", "/metrics", "").body, "mcptt_active 0");
    server.http(OPERATOR).expect(503, "PUT", "/v1/users/~unwanted", json!({ "profiles": [] }));
}

/// Waits for what is written behind.
#[track_caller]
fn await_record(cluster: &Cluster, kind: &str, part: &str) {
    let query = format!("SELECT 1 FROM mcptt_record WHERE kind = '{kind}' AND (key::text || value) LIKE '%{part}%'");
    eventually(&format!("a record of the kind {kind} is stored"), || (!cluster.sql(&query).is_empty()).then_some(()));
}

fn regroups(server: &Server) -> Vec<Value> {
    server.http(OPERATOR).column("/v1/regroups", "id")
}

fn turn<const N: usize>(clients: [&mut Phone; N], server: &Server) {
    server.await_ready();
    for client in clients {
        client.turn_to(server);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_standby_has_everything_when_the_active_is_killed() {
    let cluster = Cluster::new();
    let (active, standby) = pair(&Lab::on(&cluster));
    let [mut alice, mut bob, mut carol, mut dave, mut erin] =
        ["alice", "bob", "carol", "dave", "erin"].map(|user| active.user(user, Udp));
    for client in [&mut carol, &mut erin] {
        client.affiliate("medic");
    }
    let emergency = carol.begin(emergency_call("medic"));
    erin.expect("INVITE");
    assert_eq!(code(&carol.response()), 200);
    bob.affiliate("fire");
    bob.succeed(alert("fire"));
    dave.succeed(watch_affiliations);
    let subscription = dave.expect("NOTIFY");
    for kind in ["affiliation", "emergency", "alert", "subscription"] {
        await_record(&cluster, kind, "");
    }
    alice.succeed(regroup("kept"));
    active.http(OPERATOR).expect(201, "PUT", "/v1/users/~newcomer", json!({ "profiles": [] }));
    alice.forward_as("kept");
    let lists = ["clients", "affiliations", "emergencies", "alerts"];
    let sizes = |server: &Server| lists.map(|list| server.http(OPERATOR).column(&format!("/v1/{list}"), "").len());
    let before = sizes(&active);
    assert!(!before.contains(&0), "{before:?}");

    drop(active);
    turn([&mut alice, &mut bob, &mut carol, &mut dave], &standby);
    assert_eq!(sizes(&standby), before);
    assert_eq!(regroups(&standby), ["~kept"]);
    standby.http(OPERATOR).get("/v1/users/~newcomer");
    assert_eq!(alice.forwarding_name().unwrap(), "kept");
    dave.affiliate("fire");
    assert_contains(&text(&dave.expect("MESSAGE")), "alert-ind");
    assert_eq!(dave.expect("NOTIFY").header(Name::CallId), subscription.header(Name::CallId));
    carol.begin(hang_up(emergency));
    assert_eq!(code(&carol.response()), 481);
    alice.call(&mut bob);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_active_that_was_frozen_commits_nothing_and_becomes_the_standby() {
    let cluster = Cluster::new();
    let (first, second) = pair(&Lab::on(&cluster));
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(|user| first.user(user, Udp));
    await_record(&cluster, "client", "dave");
    alice.succeed(regroup("before"));
    bob.forward_as("before");

    signal("STOP", first.id());
    dave.begin(forward_as("stale"));
    turn([&mut alice, &mut bob], &second);
    assert_eq!(bob.forwarding_name().unwrap(), "before");
    bob.forward_as("after");
    signal("CONT", first.id());
    let refusal = dave.response();
    assert!(matches!(code(&refusal), 500 | 503), "{}", text(&refusal));
    first.await_log("standing by");
    assert_standby(&first);
    assert_eq!(cluster.sql("SELECT count(*) FROM mcptt_record WHERE value LIKE '%stale%'"), "0");

    drop(second);
    turn([&mut alice, &mut bob], &first);
    assert_eq!(bob.forwarding_name().unwrap(), "after");
    assert_eq!(regroups(&first), ["~before"]);
    alice.call(&mut bob);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_active_outlasts_the_database_and_catches_up() {
    let mut cluster = Cluster::new();
    let (active, standby) = pair(&Lab::on(&cluster));
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| active.user(user, Udp));
    bob.forward_as("before");
    alice.succeed(regroup("before"));

    cluster.crash();
    assert_eq!(code(&bob.ask(forward_as("refused"))), 500);
    assert_eq!(code(&alice.ask(regroup("refused"))), 500);
    let [mut carol, mut dave, mut erin] = ["carol", "dave", "erin"].map(|user| active.user(user, Udp));
    alice.call(&mut dave);
    for client in [&mut carol, &mut erin] {
        client.affiliate("medic");
    }
    carol.begin(emergency_call("medic"));
    erin.expect("INVITE");
    assert_eq!(code(&carol.response()), 200);
    // Longer than the lease.
    std::thread::sleep(Duration::from_secs(4));
    assert!(active.is_ready());

    cluster.start();
    await_record(&cluster, "emergency", "");
    active.await_log("still has the lease");
    standby.await_log("the database is back");
    alice.succeed(regroup("later"));
    assert_standby(&standby);

    drop(active);
    turn([&mut alice, &mut bob, &mut dave], &standby);
    assert_eq!(bob.forwarding_name().unwrap(), "before");
    let mut regroups = regroups(&standby);
    regroups.sort_by_key(Value::to_string);
    assert_eq!(regroups, ["~before", "~later"]);
    assert_eq!(standby.http(OPERATOR).column("/v1/emergencies", "group"), ["~medic"]);
    alice.call(&mut dave);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_active_that_was_cut_off_serves_until_it_learns_of_the_next() {
    let cluster = Cluster::new();
    cluster.sql(&format!("CREATE ROLE cut LOGIN PASSWORD '{}' IN ROLE mcptt", crate::support::postgres::PASSWORD));
    let mut founder = Lab::on(&cluster).start();
    assert!(founder.terminate().success());
    let lab = Lab::on(&cluster).with("server.state", cluster.url().replace("//mcptt", "//cut"));
    let (first, other_lab) = (lab.start(), Lab::on(&cluster));
    let second = other_lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| first.user(user, Udp));

    cluster.sql("ALTER ROLE cut NOLOGIN");
    cluster.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'cut'");
    second.await_ready();
    assert_eq!(code(&alice.ask(regroup("refused"))), 500);
    first.user("dave", Udp);
    alice.establish(&mut bob);

    cluster.sql("ALTER ROLE cut LOGIN");
    for client in [&mut alice, &mut bob] {
        client.expect("BYE");
    }
    first.await_log("standing by");
    assert_standby(&first);
    assert_eq!(cluster.sql("SELECT count(*) FROM mcptt_record WHERE value LIKE '%dave%' OR kind = 'regroup'"), "0");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_is_stopped_hands_over_to_one_standby_without_the_wait() {
    let cluster = Cluster::new();
    // Longer than a test waits for anything.
    let lab = Lab::on(&cluster).with("server.lease_time", "1m");
    let ((mut active, second), third) = (pair(&lab), lab.start());
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| active.user(user, Udp));
    assert!(active.terminate().success());
    let mut servers = [second, third];
    let winner = eventually("one takes over", || servers.iter().position(Server::is_ready));
    turn([&mut alice, &mut bob], &servers[winner]);
    alice.call(&mut bob);
    assert_standby(&servers[1 - winner]);
    assert!(servers[1 - winner].terminate().success());
    bob.forward_as("still");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_does_not_serve_state_that_it_cannot_read() {
    let cluster = Cluster::new();
    let (mut active, standby) = pair(&Lab::on(&cluster));
    cluster.sql("INSERT INTO mcptt_record VALUES ('regroup', 'x', '{')");
    assert!(active.terminate().success());
    standby.await_log("cannot take over: it is damaged");
    assert_standby(&standby);
    cluster.sql("DELETE FROM mcptt_record");
    standby.await_ready();
}
