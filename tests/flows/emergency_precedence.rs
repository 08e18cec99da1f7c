//! Priority requests where there is no room: who gives way, and what is left if nobody does (TS 22.179 §6.8.7, §6.8.8).

use crate::emergencies::assert_told;
use crate::group_calls::fire;
use crate::support::*;

#[test]
fn at_a_users_limit_the_higher_rank_wins_and_an_equal_does_not() {
    let mut net = fire("", "profile.responder.max_group_calls = 1");
    net.log_on(&["carol"]);
    let mut lounge = net.gather("bob", chat("bob", "lounge"), &[]);
    net.enter(&mut lounge, "carol", chat("carol", "lounge"), "200");
    net.send("dave", group_call("dave", "fire").param(&peril(true)));
    let [to_alice, to_bob] = ["alice", "bob"].map(|who| net.expect(who, "INVITE"));
    net.expect_bye(&mut lounge, &["bob", "carol"]);
    let (mut alice, _) = (net.answer("alice", &to_alice), net.answer("bob", &to_bob));
    let ok = net.expect("dave", "200");
    net.confirm("dave", &ok);

    net.ask("bob", chat("bob", "lounge"), "486 103");
    net.ask("bob", chat("bob", "lounge").param(&peril(true)), "486 103");
    net.accept("carol", "MESSAGE").assert_values(&[("imminentperil-ind", "true")]);
    let mut lounge = net.gather("bob", chat("bob", "lounge").param(&emergency(true)), &["carol"]);
    net.accept("bob", "BYE");
    net.hang_up(&mut alice);
    net.accept("dave", "BYE");
    net.leave(&mut lounge, "bob");
    net.accept("carol", "BYE");
    net.finish();
}

#[test]
fn an_initiator_takes_a_place_in_a_full_call() {
    let mut net = fire("max_participants = 2", "");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob"]);
    net.ask_within(party.leg("alice"), indicate("alice", &emergency(true)), "200");
    net.take_invite(&mut party, "bob");
    net.accept("dave", "MESSAGE");
    net.ask("dave", group_call("dave", "fire"), "486 122");
    net.enter(&mut party, "dave", group_call("dave", "fire").param(&emergency(true)), "200 123");
    net.expect_bye(&mut party, &["bob"]);
    for who in ["alice", "bob"].iter() {
        net.accept(who, "MESSAGE");
    }

    // There is no room among equals, but the others still learn of it.
    net.ask("bob", group_call("bob", "fire").param(&emergency(true)), "486 122");
    for who in ["alice", "dave"].iter() {
        net.accept(who, "MESSAGE").assert_values(&[("mcptt-calling-user-id", "@bob")]);
    }
    net.disperse(party);
    net.finish();
}

#[test]
fn a_member_with_no_place_in_an_emergency_call_is_told_of_it() {
    let mut net = fire("max_participants = 2", "");
    net.gather("alice", group_call("alice", "fire").param(&emergency(true)), &["bob"]);
    net.advance(secs(16));
    assert_told(&mut net, "dave", "emergency-ind");
    net.wind_up();
}

#[test]
fn an_emergency_takes_the_ports_of_a_lesser_call_and_is_announced_even_with_none() {
    let mut net = fire("", "media.ports = '30000-30003'");
    net.join(&["carol", "erin"], "medic");
    let mut lesser = net.gather("carol", group_call("carol", "medic"), &["erin"]);
    net.send("bob", group_call("bob", "fire").param(&emergency(true)));
    net.expect_bye(&mut lesser, &["carol", "erin"]);
    let invitations = ["alice", "dave"].map(|who| net.expect(who, "INVITE"));
    net.refuse("dave", &invitations[1], Draft::new(603));
    let call = net.pick_up("bob", "alice", invitations[0].clone());

    net.ask("carol", group_call("carol", "medic").param(&emergency(true)), "500");
    net.accept("erin", "MESSAGE").assert_values(&[("emergency-ind", "true"), ("mcptt-calling-user-id", "@carol")]);
    net.end(call);
    net.finish();
}

#[test]
fn a_server_that_has_fallen_behind_serves_only_calls_in_progress_and_priority_requests() {
    let mut net = fire("", "");
    let call = net.call("alice", "bob");
    net.nodes[0].core.set_behind(true);
    let before = net.counts();
    assert_eq!(net.ask("alice", group_call("alice", "fire").param(&alert(false)), "500").header("Retry-After"), "5");
    assert_eq!(net.counts(), before);
    net.end(call);
    let of_type = |kind| signal("bob", "fire", &alert(true)).extension(&format!("<request-type>{kind}</request-type>"));
    net.ask("bob", of_type("private-call-call-back-request"), "500");
    net.ask("bob", of_type("of-a-later-release"), "200");
    for who in ["alice", "bob", "dave"].iter() {
        net.accept(who, "MESSAGE");
    }
    let party = net.gather("bob", group_call("bob", "fire").param(&emergency(true)), &["alice", "dave"]);
    net.disperse(party);
    net.nodes[0].core.set_behind(false);
    net.talk("alice", "bob", private_call("alice", "bob"));
    net.finish();
}
