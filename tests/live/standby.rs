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
pub fn pair(lab: &Lab) -> (Server, Server) {
    let (active, standby) = (lab.start(), lab.start());
    assert!(active.is_ready());
    assert_standby(&standby);
    await_standbys(&active, 1);
    (active, standby)
}

#[track_caller]
pub fn await_standbys(active: &Server, count: u8) {
    eventually("the standbys are ready", || {
        (active.http("").metric("mcptt_standbys") == f64::from(count)).then_some(())
    });
}

#[track_caller]
pub fn assert_standby(server: &Server) {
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
pub fn await_record(cluster: &Cluster, kind: &str, part: &str) {
    let query = format!("SELECT 1 FROM mcptt_record WHERE kind = '{kind}' AND (key::text || value) LIKE '%{part}%'");
    eventually(&format!("a record of the kind {kind} is stored"), || (!cluster.sql(&query).is_empty()).then_some(()));
}

pub fn sorted(server: &Server, path: &str, field: &str) -> Vec<Value> {
    let mut column = server.http(OPERATOR).column(path, field);
    column.sort_by_key(Value::to_string);
    column
}

fn regroups(server: &Server) -> Vec<Value> {
    server.http(OPERATOR).column("/v1/regroups", "id")
}

pub fn turn<const N: usize>(clients: [&mut Phone; N], server: &Server) {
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
    for kind in ["affiliation", "emergency", "alert", "subscription", "call"] {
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
    assert_eq!(code(&carol.response()), 200);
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
fn the_standby_keeps_up_and_need_not_load_the_clients() {
    let cluster = Cluster::new();
    let lab = Lab::on(&cluster).with("server.lease_time", "1m");
    let mut active = lab.start();
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(|user| active.user(user, Udp));
    for client in [&mut alice, &mut bob, &mut dave] {
        client.affiliate("fire");
    }
    let affiliations = "SELECT count(*) FROM mcptt_record WHERE kind = 'affiliation'";
    eventually("all three are stored", || (cluster.sql(affiliations) == "3").then_some(()));
    // A reader sees this only by loading every record.
    let spoil = "UPDATE mcptt_record SET value = '{' WHERE kind = 'client' AND value LIKE '%alice%'";
    let standby = lab.start();
    standby.await_log("ready to take over");
    cluster.sql(&format!("SET session_replication_role = replica; {spoil}"));

    bob.succeed(|client| client.log_off());
    dave.affiliate("lounge");
    let mut carol = active.user("carol", Udp);
    carol.affiliate("medic");
    let lists =
        |server: &Server| ["clients", "affiliations"].map(|list| server.http(OPERATOR).get(&format!("/v1/{list}")));
    let before = lists(&active);
    assert!(active.terminate().success());
    turn([&mut alice, &mut carol], &standby);
    assert_eq!(lists(&standby), before);
    alice.call(&mut carol);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_core_that_hangs_loses_the_lease() {
    let cluster = Cluster::new();
    let lab = Lab::on(&cluster);
    lab.save();
    let first = mcptt::Server::bind(mcptt::Config::load(lab.path("lab.toml")).unwrap()).unwrap();
    let ((hang, must_hang), (go_on, may_go_on)) =
        (tokio::sync::oneshot::channel::<()>(), std::sync::mpsc::channel::<()>());
    let thread = std::thread::spawn(move || {
        // It is polled on the core's thread, and blocks that.
        let shutdown = async {
            let _ = must_hang.await;
            let _ = may_go_on.recv();
        };
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(first.run(shutdown))
    });
    let second = lab.start();
    second.await_log("ready to take over");
    // An idle core is not a hung one, however long it is idle.
    let beat = || cluster.sql("SELECT beat FROM mcptt_store").parse::<u64>().unwrap();
    let enough = beat() + 20;
    eventually("the lease is renewed past its time", || (beat() >= enough).then_some(()));
    assert_standby(&second);
    drop(hang);
    second.await_ready();
    drop(go_on);
    thread.join().unwrap().unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_pair_follows_the_database_to_a_replica_that_had_fallen_behind() {
    let mut primary = Cluster::new();
    let mut replica = primary.replica();
    let hosts = format!("{},{}", primary.address(), replica.address());
    let url = primary.url().replace(&primary.address(), &hosts) + "?target_session_attrs=read-write";
    let (active, standby) = pair(&Lab::on(&primary).with("server.state", url));
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| active.user(user, Udp));
    alice.succeed(regroup("replicated"));
    await_record(&replica, "regroup", "replicated");

    replica.crash();
    alice.succeed(regroup("unreplicated"));
    bob.affiliate("fire");
    bob.succeed(alert("fire"));
    await_record(&primary, "alert", "bob");
    primary.crash();
    let mut carol = active.user("carol", Udp);
    carol.affiliate("medic");
    carol.succeed(alert("medic"));
    replica.start();
    assert_eq!(replica.sql("SELECT count(*) FROM mcptt_record WHERE kind = 'alert'"), "0");
    assert_eq!(replica.sql("SELECT pg_promote()"), "t");

    for user in ["bob", "carol"] {
        await_record(&replica, "alert", user);
    }
    standby.await_log("the database is back");
    assert_standby(&standby);
    drop(active);
    turn([&mut alice, &mut bob], &standby);
    assert_eq!(sorted(&standby, "/v1/alerts", "user"), ["~bob", "~carol"]);
    assert_eq!(sorted(&standby, "/v1/regroups", "id"), ["~replicated", "~unreplicated"]);
    alice.succeed(regroup("later"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn both_servers_have_one_audit_trail_which_outlasts_the_database() {
    let mut cluster = Cluster::new();
    let (active, standby) = pair(&Lab::on(&cluster));
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| active.user(user, Udp));
    let kinds = |query: &str| standby.http(OPERATOR).column(&format!("/v1/audit{query}"), "kind");
    alice.call(&mut bob);
    eventually("the call is recorded", || (kinds("") == ["call"]).then_some(()));

    cluster.crash();
    bob.affiliate("fire");
    bob.succeed(alert("fire"));
    active.await_log("cannot write audit records");
    cluster.start();
    eventually("the alert is recorded", || (kinds("") == ["call", "alert"]).then_some(()));
    assert_eq!(kinds("?newest_first=true"), ["alert", "call"]);
    assert_eq!(kinds("?kind=alert"), ["alert"]);
    assert!(kinds("?kind=%00").is_empty() && kinds("?until=2001-01-01T00:00:00Z").is_empty());
    let first = standby.http(OPERATOR).get("/v1/audit?limit=1");
    assert_eq!(kinds(&format!("?after={}", first["next"].as_str().unwrap())), ["alert"]);
    assert_eq!(active.http("").metric("mcptt_audit_records_total{outcome=\"lost\"}"), 0.0);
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
