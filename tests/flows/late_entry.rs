//! Joining a call in progress, and being invited to it late (TS 24.379 §10.1.1.4.5, §10.1.1.4.6).

use crate::group_calls::fire;
use crate::support::*;

#[test]
fn an_invite_joins_the_call_in_progress_and_a_new_affiliate_is_invited() {
    let mut net = fire("", "");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.leave(&mut party, "dave");
    let ok = net.enter(&mut party, "dave", group_call("dave", "fire"), "200 123");
    assert_eq!(ok.contact(), party.answer.contact());
    let introduction =
        [("mcptt-calling-group-id", "@fire"), ("mcptt-calling-user-id", "@alice"), ("emergency-ind", "")];
    ok.assert_values(&introduction);
    net.join(&["erin"], "fire");
    net.take_invite(&mut party, "erin").assert_values(&introduction);

    // A client that has lost its leg, and calls again, is left with one.
    net.enter(&mut party, "bob", group_call("bob", "fire"), "200 123");
    net.accept("bob", "BYE");
    net.disperse(party);
    net.finish();
}

#[test]
fn retries_wait_for_the_call_to_start_and_do_not_keep_its_caller_waiting() {
    for last_word in [480, 200] {
        let mut net = fire("", "");
        let invite = net.send("alice", group_call("alice", "fire"));
        let [to_bob, to_dave] = ["bob", "dave"].map(|who| net.expect(who, "INVITE"));
        net.refuse("bob", &to_bob, Draft::new(480));
        net.respond("dave", &to_dave, Draft::new(180));
        net.advance(secs(20));
        assert_eq!(net.drain("bob"), []);
        net.drain("alice");
        if last_word == 480 {
            net.refuse("dave", &to_dave, Draft::new(480));
            net.conclude("alice", &invite, "480");
        } else {
            net.answer("dave", &to_dave);
            let ok = net.expect("alice", "200");
            let mut alice = net.confirm("alice", &ok);
            net.advance(secs(10));
            let again = net.expect("bob", "INVITE");
            net.refuse("bob", &again, Draft::new(603));
            net.hang_up(&mut alice);
            net.accept("dave", "BYE");
        }
        net.finish();
    }
}

#[test]
fn two_simultaneous_starts_give_one_call() {
    let mut net = fire("", "");
    net.ask("dave", affiliate("dave", &[]), "200");
    net.send("alice", group_call("alice", "fire"));
    let crossed = net.expect("bob", "INVITE");
    let joined = net.ask("bob", group_call("bob", "fire"), "200 123");
    net.refuse("bob", &crossed, Draft::new(486));
    let started = net.expect("alice", "200");
    assert_eq!((joined.contact(), net.counts().calls), (started.contact(), 1));
    net.confirm("alice", &started);
    let mut bob = net.confirm("bob", &joined);
    net.advance(secs(20));
    net.hang_up(&mut bob);
    net.accept("alice", "BYE");
    net.finish();
}

/// Starts a call that bob answers, and dave answers with a refusal.
fn without_dave(net: &mut Net, refusal: Draft) -> Party {
    let party = net.gather("alice", group_call("alice", "fire"), &["bob"]);
    let invitation = net.expect("dave", "INVITE");
    net.refuse("dave", &invitation, refusal);
    party
}

#[test]
fn who_missed_the_call_is_invited_again_and_who_declined_is_not() {
    let declined = Draft::new(480).set("Warning", "399 phone \"110 user declined the call invitation\"");
    for (refusal, again) in [
        (Draft::new(408), true),
        (Draft::new(486), true),
        (Draft::new(480), true),
        (declined, false),
        (Draft::new(603), false),
    ] {
        let mut net = fire("", "");
        let mut party = without_dave(&mut net, refusal);
        net.advance(secs(15));
        if again {
            net.take_invite(&mut party, "dave");
            net.leave(&mut party, "dave");
        }
        net.log_on(&["dave"]);
        net.advance(secs(10));
        net.disperse(party);
        net.finish();
    }
}

#[test]
fn a_new_log_on_a_register_or_the_end_of_another_call_invites_at_once() {
    for trigger in ["log-on", "register", "call"] {
        let mut net = fire("", "");
        net.log_on(&["carol"]);
        let call = net.call("carol", "dave");
        let mut party = without_dave(&mut net, Draft::new(486));
        match trigger {
            "log-on" => drop(net.log_on(&["dave"])),
            "register" => drop(net.ask("dave", third_party_register("dave", None), "200")),
            _ => net.hang_up(&mut call.callee.clone()),
        }
        net.take_invite(&mut party, "dave");
        if trigger == "call" {
            net.accept("carol", "BYE");
        } else {
            net.end(call);
        }
        net.disperse(party);
        net.finish();
    }
}

#[test]
fn a_member_at_its_limit_of_calls_is_invited_when_the_other_ends() {
    let mut net = fire("", "profile.responder.max_group_calls = 1");
    let mut chatting = net.gather("bob", chat("bob", "lounge"), &[]);
    let mut party = net.gather("alice", group_call("alice", "fire"), &["dave"]);
    net.expect_silence();
    net.leave(&mut chatting, "bob");
    net.take_invite(&mut party, "bob");
    net.disperse(party);
    net.finish();
}

#[test]
fn a_silent_member_delays_nobody_and_stops_ringing_in_time() {
    let mut net = fire("", "service.ring_timeout = '5s'");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob"]);
    let invitation = net.expect("dave", "INVITE");
    net.respond("dave", &invitation, Draft::new(180));
    net.advance(secs(5));
    net.expect_cancel("dave", &invitation);
    net.advance(secs(15));
    net.take_invite(&mut party, "dave");
    net.disperse(party);
    net.finish();
}

#[test]
fn a_rejoin_is_addressed_to_the_session_and_checked_in_order() {
    let mut net = fire("max_participants = 3, may_join = ['@dave', '@erin']", "");
    net.log_on(&["erin", "carol"]);
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    let identity = party.answer.contact().to_owned();
    let rejoin = |who: &str| group_call(who, "fire").uri(&identity);
    net.ask(
        "erin",
        rejoin("erin").uri("sip:mcptt@mcptt.example.org;gr=0123456789abcdef").replace("AMR-WB", "EVS"),
        "404",
    );
    net.ask("erin", rejoin("erin").replace("AMR-WB", "EVS").without("Accept-Contact"), "488");
    net.ask("erin", rejoin("erin").without("Accept-Contact"), "403");
    net.ask("carol", rejoin("carol"), "403 121");
    net.ask("erin", rejoin("erin"), "403 120");
    net.ask("erin", affiliate("erin", &["fire"]), "200");
    net.ask("erin", rejoin("erin"), "486 122");
    net.leave(&mut party, "dave");
    net.enter(&mut party, "dave", rejoin("dave").without_part(INFO), "200");
    net.disperse(party);
    net.ask("dave", rejoin("dave"), "404");
    net.finish();
}
