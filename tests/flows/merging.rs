//! What a former server accepted while it was cut off from the store, as the active server takes it in.

use crate::group_calls::fire;
use crate::partner_calls::PAT;
use crate::partners::systems;
use crate::support::*;
use mcptt::Record;

/// A server does something that its store never gets, and its standby takes over. Gives the records of that.
fn cut_off(net: &mut Net, node: usize, meanwhile: impl FnOnce(&mut Net)) -> Vec<Record> {
    let stored = net.nodes[node].store.clone();
    meanwhile(net);
    let late = net.nodes[node].roll_back(stored);
    net.restart_node(node);
    late
}

fn merge(net: &mut Net, node: usize, late: &[Record]) {
    net.nodes[node].core.merge(net.now, late).unwrap();
    net.settle();
}

fn raise(net: &mut Net, report: &str, others: &[&str]) {
    net.ask("bob", signal("bob", "fire", &alert(true)).part(LOCATION, report), "200");
    for who in ["bob"].iter().chain(others) {
        net.accept(who, "MESSAGE");
    }
}

#[test]
fn an_alert_that_was_repeated_is_announced_once_with_its_new_location() {
    let (mut net, moved) = (fire("", ""), format!("{REPORT}<!-- moved -->"));
    raise(&mut net, REPORT, &["alice", "dave"]);
    net.advance(secs(60));
    let late = cut_off(&mut net, 0, |net| raise(net, &moved, &["alice", "dave"]));
    merge(&mut net, 0, &late);
    for who in ["alice", "dave"] {
        assert_eq!(net.accept(who, "MESSAGE").assert_values(&[("alert-ind", "true")]).part(LOCATION), moved);
    }
    net.drain("bob");
    merge(&mut net, 0, &late);
    net.expect_silence();
    net.wind_up();
}

#[test]
fn an_alert_on_a_partners_group_is_kept_with_the_affiliation_that_it_depends_on() {
    let mut net = systems("", "");
    let late = cut_off(&mut net, 1, |net| {
        net.ask(PAT, affiliate(PAT, &["fire"]), "200");
        raise(net, REPORT, &[PAT]);
    });
    merge(&mut net, 1, &late);
    assert_eq!(net.nodes[1].store.keys().filter(|(kind, _)| kind == "alert").count(), 1);
    assert!(net.drain(PAT).iter().all(|message| message.value("alert-ind") == "true"));
    net.wind_up();
}
