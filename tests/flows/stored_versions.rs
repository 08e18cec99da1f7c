//! The stores that earlier releases wrote, which every release must open whole.

use crate::partners::systems;
use crate::regroup::expect_notices;
use crate::support::*;
use rusqlite::Connection;
use std::collections::BTreeMap;

fn records(file: &[u8]) -> BTreeMap<(String, String), String> {
    let copy = tempfile::tempdir().unwrap();
    std::fs::write(copy.path().join("state.db"), file).unwrap();
    let database = Connection::open(copy.path().join("state.db")).unwrap();
    let mut select = database.prepare("SELECT kind, key, value FROM record").unwrap();
    select.query_map([], |row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?))).unwrap().map(Result::unwrap).collect()
}

#[test]
fn each_kind_of_record_of_version_1_takes_effect() {
    let mut net = systems("", "");
    // The stored routes lead to the ports that these get, in this order.
    for who in ["carol", "core", "dave", "erin"] {
        net.phone(who);
    }
    net.nodes[0].store = records(include_bytes!("../../fixtures/state/version-1.db"));
    net.restart();
    let counts = net.counts();
    assert_eq!((counts.clients, counts.registrations, counts.subscriptions, counts.regroups), (5, 1, 1, 1));

    // The partners are told again of the regroup: one for its group, and one for its user in ours.
    expect_notices(&mut net, &["sam@third"], "create", "flood");
    assert!(net.between_servers.iter().any(|message| message.text.contains(&id("pat@partner"))));
    assert_eq!(net.groups_of("bob"), ids(&["fire", "flood"]));
    net.ask("alice", private_call("alice", "duty-officer"), "300").assert_values(&[("mcptt-request-uri", "@carol")]);
    assert_eq!(net.talk("alice", "erin", private_call("alice", "erin")).header("Answer-Mode"), "Manual");
    net.ask("alice", private_call("alice", "dave"), "480 175");
    net.accept("alice", "MESSAGE").assert_values(&[("x:forwarding-target-display-name", "Ambulância")]);
    net.ask("erin", group_call("erin", "storm"), "404 163");
    expect_notices(&mut net, &["erin"], "remove", "storm");

    // A newcomer to medic hears of erin's alert, and calls on the group are emergency calls.
    net.ask("carol", affiliate("carol", &["medic"]), "200");
    net.accept("core", "MESSAGE").assert_values(&[("alert-ind", "true"), ("mcptt-calling-user-id", "@erin")]);
    let party = net.gather("carol", group_call("carol", "medic"), &["erin"]);
    party.invited().assert_values(&[("emergency-ind", "true")]);
    net.disperse(party);

    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, &["bob", "sam@third"], "remove", "flood");
    assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&["fire"]));
    net.ask("pat@partner", affiliate("pat@partner", &["fire"]), "200");
    for who in ["dave", "erin"] {
        net.ask(who, log_off(who), "200");
    }
    net.finish();
}
