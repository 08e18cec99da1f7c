//! Calls on regroups, and clients that have missed the news (TS 23.379 §10.6.2.9.4, §10.6.2.9.5, §10.6.2.11).

use crate::regroup::expect_notices;
use crate::support::*;

/// flood is fire and medic, on `template`. bob and carol are in it.
fn flood(template: &str, patch: &str) -> Net {
    let mut net = Net::with(patch);
    net.log_on(&["alice", "dave", "grace"]);
    net.join(&["bob"], "fire");
    net.join(&["carol"], "medic");
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]).replace(&id("template"), &id(template)), "200");
    expect_notices(&mut net, &["bob", "carol"], "create", "flood");
    net
}

#[test]
fn a_call_reaches_every_constituent_takes_latecomers_and_ends_with_the_regroup() {
    let mut net = flood("template", "");
    let mut party =
        net.gather("bob", group_call("bob", "flood").param(&plain("associated-group-id", id("fire"))), &["carol"]);
    party.invited().assert_values(&[("mcptt-calling-group-id", "@flood"), ("mcptt-calling-user-id", "@bob")]);
    net.join(&["erin"], "medic");
    expect_notices(&mut net, &["erin"], "create", "flood");
    net.take_invite(&mut party, "erin");

    net.ask("carol", affiliate("carol", &[]), "200");
    net.expect_bye(&mut party, &["carol"]);
    expect_notices(&mut net, &["carol"], "remove", "flood");
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, &["bob", "erin"], "remove", "flood");
    net.expect_bye(&mut party, &["bob", "erin"]);
    net.finish();
}

#[test]
fn a_caller_must_be_in_the_regroup_by_the_group_that_it_names() {
    let mut net = flood("template", "");
    net.ask("grace", group_call("grace", "flood"), "403 120");
    net.ask("dave", group_call("dave", "flood"), "403 120");
    net.ask("bob", group_call("bob", "flood").param(&uri("associated-group-id", "lounge")), "403 120");
    let party = net.gather("bob", group_call("bob", "flood").param(&uri("mcptt-calling-group-id", "fire")), &["carol"]);
    net.disperse(party);
    net.finish();
}

#[test]
fn a_regroup_takes_the_configuration_of_its_preconfigured_group() {
    let mut net = flood("lounge", "group = [{ id = '@lounge', max_duration = '10s' }]");
    net.ask("bob", group_call("bob", "flood"), "404 118");
    let mut party = net.gather("bob", chat("bob", "flood"), &[]);
    net.enter(&mut party, "dave", chat("dave", "flood"), "200");
    expect_notices(&mut net, &["dave"], "create", "flood");
    net.advance(secs(10));
    net.expect_bye(&mut party, &["bob", "dave"]);
    net.finish();
}

#[test]
fn a_client_that_missed_the_formation_is_told_and_brought_in() {
    let mut net = flood("template", "");
    net.ask("dave", group_call("dave", "fire"), "403 148");
    net.ask("bob", group_call("bob", "fire"), "403 148");
    expect_notices(&mut net, &["bob"], "create", "flood");

    net.ask("dave", affiliate("dave", &["fire"]), "200");
    expect_notices(&mut net, &["dave"], "create", "flood");
    let mut party = net.gather("carol", group_call("carol", "flood"), &["dave"]);
    let unknown = net.expect("bob", "INVITE");
    net.refuse("bob", &unknown, Draft::new(403));
    net.ask("bob", group_call("bob", "fire"), "403 148");
    expect_notices(&mut net, &["bob"], "create", "flood");
    net.take_invite(&mut party, "bob");
    net.disperse(party);
    net.finish();
}

#[test]
fn a_client_that_missed_the_cancellation_is_told_even_after_a_restart() {
    let mut net = flood("template", "");
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, &["bob", "carol"], "remove", "flood");
    net.restart();
    net.ask("grace", group_call("grace", "flood"), "404 163");
    net.ask("bob", group_call("bob", "flood"), "404 163");
    expect_notices(&mut net, &["bob"], "remove", "flood").assert_values(&[("preconfigured-group", "@template")]);
    net.ask("dave", affiliate("dave", &["fire"]), "200");
    let party = net.gather("bob", group_call("bob", "fire"), &["dave"]);
    net.disperse(party);
    net.finish();
}

#[test]
fn a_call_on_a_constituent_runs_on_through_the_formation() {
    let mut net = Net::lab();
    net.join(&["alice", "bob"], "fire");
    let party = net.gather("alice", group_call("alice", "fire"), &["bob"]);
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    expect_notices(&mut net, &["alice", "bob"], "create", "flood");
    net.disperse(party);
    net.finish();
}

#[test]
fn on_a_broadcast_regroup_only_a_dispatcher_who_belongs_calls() {
    let mut net = flood("announce", "");
    net.ask("alice", group_call("alice", "flood"), "403 120");
    net.ask("alice", affiliate("alice", &["fire"]), "200");
    expect_notices(&mut net, &["alice"], "create", "flood");
    net.ask("bob", group_call("bob", "flood"), "403 119");
    let mut party = net.gather("alice", group_call("alice", "flood"), &["bob", "carol"]);
    party.invited().assert_values(&[("broadcast-ind", "true")]);
    net.leave(&mut party, "alice");
    net.expect_bye(&mut party, &["bob", "carol"]);
    assert_eq!(net.counts().regroups, 1);
    net.finish();
}

#[test]
fn a_user_in_several_regroups_can_call_on_each() {
    let mut net = flood("template", "");
    net.ask("alice", regroup_users("alice", "chiefs", &["bob", "grace"]), "200");
    expect_notices(&mut net, &["bob", "grace"], "create", "chiefs");
    net.ask("carol", group_call("carol", "chiefs"), "403 120");
    let parties = [
        net.gather("grace", group_call("grace", "chiefs"), &["bob"]),
        net.gather("bob", group_call("bob", "flood"), &["carol"]),
    ];
    for party in parties {
        net.disperse(party);
    }
    net.finish();
}

#[test]
fn a_regroup_in_an_emergency_cannot_be_cancelled() {
    let mut net = flood("template", "profile.responder.emergency_group = '@fire'");
    let party = net.gather("bob", group_call("bob", "flood").param(&(emergency(true) + &alert(true))), &["carol"]);
    net.disperse(party);
    net.ask("alice", cancel_regroup("alice", "flood"), "403 169");
    net.ask("alice", signal("alice", "flood", &emergency(false)), "200");
    for who in ["alice", "bob", "carol"].iter() {
        net.accept(who, "MESSAGE");
    }
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    net.accept("bob", "MESSAGE").assert_values(&[("alert-ind", "false")]);
    expect_notices(&mut net, &["bob", "carol"], "remove", "flood");
    assert_eq!(net.nodes[0].store.keys().find(|(kind, _)| kind == "alert" || kind == "emergency"), None);
    net.finish();
}

#[test]
fn an_emergency_that_begins_while_the_removal_is_stored_keeps_the_regroup() {
    for disk_fills in [false, true] {
        let mut net = flood("template", "");
        net.hold_writes();
        let cancel = net.send("alice", cancel_regroup("alice", "flood"));
        let party = net.gather("bob", group_call("bob", "flood").param(&emergency(true)), &["carol"]);
        net.finish_writes();
        net.expect_silence();
        net.nodes[0].store_fails = disk_fills;
        net.finish_writes();
        net.conclude("alice", &cancel, "403 169");
        net.disperse(party);
        net.restart();
        let party = net.gather("carol", group_call("carol", "flood"), &["bob"]);
        party.invited().assert_values(&[("emergency-ind", "true")]);
        net.disperse(party);
        net.finish();
    }
}

#[test]
fn an_emergency_that_a_crash_leaves_without_its_regroup_does_not_pass_to_the_next_of_that_id() {
    let mut net = flood("template", "");
    let party = net.gather("bob", group_call("bob", "flood").param(&emergency(true)), &["carol"]);
    net.disperse(party);
    net.nodes[0].store.remove(&("regroup".into(), id("flood"))).unwrap();
    net.restart();
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]), "200");
    expect_notices(&mut net, &["bob", "carol"], "create", "flood");
    let party = net.gather("bob", group_call("bob", "flood"), &["carol"]);
    party.invited().assert_values(&[("emergency-ind", "")]);
    net.disperse(party);
    net.finish();
}
