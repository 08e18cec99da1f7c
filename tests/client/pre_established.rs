//! Calls on a pre-established session.

use crate::calls::{call_of, frame, hears, private};
use crate::net::{Net, id, token};
use mcptt::client::{AliasId, AnswerMode, Dial, EventKind, ForwardingSettings, McpttId, Priority};
use mcptt::sip::{Method, StatusCode};
use std::time::Duration;

const FIRE: [&str; 3] = ["alice", "bob", "dave"];

fn crew() -> Net {
    let mut net = Net::with(&FIRE);
    for who in FIRE {
        net.by(who).affiliate(&[id("fire")]);
        net.by(who).pre_establish(id("mcptt-pre"));
        assert!(net.by(who).is_pre_established());
    }
    net.requests.clear();
    net
}

#[test]
fn a_group_call_and_a_private_call_follow_one_another_with_no_invite() {
    let mut net = crew();
    let call = net.by("bob").call(Dial::group(id("fire")).talking());
    let EventKind::Connected { session, .. } = net.expect("bob", &["connected"]).kind else { panic!() };
    net.expect("dave", &["prearranged call on fire from bob", "connected", "bob talks"]);
    net.by("bob").talk(call, &frame()).unwrap();
    hears(&mut net, "dave");

    let bob = net.by("bob");
    bob.hang_up(call).unwrap();
    let call = bob.call(Dial::group(id("fire")).rejoining(session.unwrap()));
    net.expect("bob", &["you hung up", "connected"]);
    net.by("bob").hang_up(call).unwrap();
    let call = call_of(&mut net, "dave");
    net.by("dave").hang_up(call).unwrap();
    net.expect("alice", &["the other side hung up"]);

    let call = net.by("alice").call(private("dave").without_floor_control());
    net.expect("dave", &["private call from alice", "connected"]);
    net.by("alice").talk(call, &frame()).unwrap();
    hears(&mut net, "dave");
    assert_eq!(net.requests, [Method::Refer; 6]);
    net.finish();
}

#[test]
fn a_manual_call_is_declined_cancelled_and_answered() {
    let mut net = crew();
    let ring = |net: &mut Net| {
        let call = net.by("alice").call(private("bob").answer_mode(AnswerMode::Manual));
        net.expect("bob", &["private call from alice, ringing"]);
        (call, call_of(net, "bob"))
    };
    let (_, ringing) = ring(&mut net);
    net.by("bob").decline(ringing, StatusCode::BusyHere).unwrap();
    net.expect("alice", &["busy (486)"]);

    let (call, _) = ring(&mut net);
    net.by("alice").hang_up(call).unwrap();
    assert_eq!(net.by("bob").calls(), []);

    let (call, ringing) = ring(&mut net);
    net.by("bob").answer(ringing).unwrap();
    assert!(matches!(net.expect("bob", &["connected"]).kind, EventKind::Connected { session: Some(_), .. }));
    net.by("alice").request_floor(call).unwrap();
    net.expect("bob", &["alice talks"]);
    net.finish();
}

#[test]
fn an_emergency_replaces_the_callees_session_and_the_client_sets_up_another() {
    let mut net = crew();
    let call = net.by("alice").call(Dial::group(id("fire")).priority(Priority::Emergency));
    net.expect("alice", &["connected"]);
    assert!(net.by("bob").is_pre_established());
    assert_eq!(net.requests.iter().filter(|method| **method == Method::Bye).count(), 2);
    assert_eq!(net.counts().pre_established_sessions, 3);
    net.by("alice").set_priority(call, Priority::Normal).unwrap();
    assert!(matches!(net.expect("bob", &["normal"]).kind, EventKind::PriorityChanged { .. }));
    net.finish();
}

#[test]
fn a_forwarding_and_an_alias_are_followed_by_refer() {
    let mut net = crew();
    let mut change = ForwardingSettings::default();
    (change.target, change.no_answer) = (Some(id::<McpttId>("dave").into()), Some(true));
    net.by("bob").set_forwarding(&change);
    let call = net.by("alice").call(private("bob").answer_mode(AnswerMode::Manual));
    net.advance(Duration::from_secs(2));
    net.expect("alice", &["bob forwards you to dave, as call 5"]);
    net.expect("dave", &["private call from alice, ringing"]);
    let forwarded = call_of(&mut net, "alice");
    assert_ne!(forwarded, call);
    net.by("alice").hang_up(forwarded).unwrap();

    net.by("dave").activate_aliases(&[id("duty-officer")], false);
    net.by("alice");
    net.requests.clear();
    net.by("alice").call(Dial::private(id::<AliasId>("duty-officer")));
    net.expect("dave", &["private call from alice", "connected"]);
    assert_eq!(net.requests, [Method::Refer; 2]);
    net.finish();
}

#[test]
fn a_lost_acknowledgement_is_sent_again_and_a_busy_session_is_passed_by() {
    let mut net = crew();
    net.floor_losses = 1;
    net.by("alice").call(private("bob"));
    net.advance(Duration::from_secs(2));
    net.expect("alice", &["connected"]);
    assert_eq!(net.by("bob").calls().len(), 1);
    net.by("alice").call(private("dave"));
    net.expect("alice", &["connected"]);
    assert_eq!(net.requests, [Method::Refer, Method::Invite, Method::Ack]);
    net.finish();
}

#[test]
fn two_who_call_each_other_at_once_both_get_through() {
    let mut net = crew();
    net.floor_losses = 2;
    net.by("alice").call(private("bob"));
    net.by("bob").call(private("alice"));
    net.advance(Duration::from_secs(4));
    assert_eq!(["alice", "bob"].map(|who| net.by(who).calls().len()), [2, 2]);
    net.finish();
}

#[test]
fn a_session_that_the_server_has_lost_costs_no_call() {
    let mut net = crew();
    net.restart();
    for who in ["alice", "bob"] {
        net.by(who).log_on(&token(who));
    }
    net.by("alice").call(private("bob"));
    net.expect("alice", &["connected"]);
    assert_eq!(net.counts().pre_established_sessions, 1);
    net.end_calls();
    net.expect("alice", &["the pre-established session has ended"]);
    net.by("alice").pre_establish(id("nowhere"));
    net.expect("alice", &["(404)"]);
    net.finish();
}
