//! Listening to another user's client, and having it call or select a group.

use crate::calls::call_of;
use crate::net::{Net, id};
use mcptt::client::{Dial, Topic};
use std::time::Duration;

#[test]
fn a_client_that_is_listened_to_has_the_floor_unasked() {
    let mut net = Net::with(&["alice", "bob"]);
    let listening = net.by("alice").call(Dial::listen_to(&id("bob")));
    net.expect("bob", &["alice listens to you", "you may talk"]);
    let call = call_of(&mut net, "bob");
    net.expect("alice", &["connected", "bob talks"]);
    net.advance(Duration::from_secs(120));
    assert!(net.by("bob").has_floor(call));
    net.by("alice").request_floor(listening).unwrap();
    net.expect("alice", &["floor denied: you may only listen"]);
    net.by("bob").call(Dial::be_heard_by(&id("alice")));
    net.expect("bob", &["(403, warning 154)"]);
    net.finish();
}

#[test]
fn a_client_makes_the_call_that_it_is_asked_for_and_reports_how_it_went() {
    let mut net = Net::with(&["alice", "bob", "dave"]);
    net.by("alice").request_private_call(&id("bob"), &id("alice"), false);
    net.expect("alice", &["private call from bob"]);
    net.by("alice").request_private_call(&id("bob"), &id("carol"), true);
    net.expect("bob", &["alice asks you to call carol, as call 3"]);
    net.expect("alice", &["the call that you asked of bob failed"]);
    for who in ["bob", "dave"] {
        net.by(who).affiliate(&[id("fire")]);
    }
    net.by("alice").request_group_call(&id("bob"), &id("fire"), true);
    net.expect("dave", &["call on fire from bob"]);
    net.expect("alice", &["the call that you asked of bob succeeded"]);

    net.join("carol", |settings| settings.obeys_remote_requests = false);
    net.by("alice").request_private_call(&id("carol"), &id("dave"), true);
    net.expect("alice", &["the call that you asked of carol failed"]);
    net.finish();
}

#[test]
fn a_client_affiliates_to_the_group_that_it_is_asked_to_select_and_keeps_its_others() {
    let mut net = Net::with(&["alice", "bob"]);
    net.by("bob").affiliate(&[id("lounge")]);
    net.by("alice").request_group_selection(&id("bob"), &id("fire"));
    net.expect("alice", &["bob has selected fire"]);
    net.by("bob").watch(Topic::Affiliations);
    net.expect("bob", &["alice asks you to select fire", "affiliated to lounge, fire"]);
    net.finish();
}

#[test]
fn an_active_alias_is_bound_and_unbound() {
    let mut net = Net::with(&["dave"]);
    net.by("dave").bind_alias(&id("duty-officer"), &[id("fire")]);
    net.expect("dave", &["(403, warning 177)"]);
    net.by("dave").activate_aliases(&[id("duty-officer")], false);
    net.by("dave").bind_alias(&id("duty-officer"), &[id("fire")]);
    net.by("dave").unbind_alias(&id("duty-officer"), &[id("fire")]);
    net.expect("dave", &["request 4 done", "request 5 done"]);
    net.finish();
}
