//! Calls that go on after a crash, on the same server or another.

use crate::direct_access::connect;
use crate::floor::{ALL, fire, idle_call};
use crate::partner_calls::PAT;
use crate::partners::systems;
use crate::support::*;
use mcptt::Transport;
use serde_json::Value;

const ELSEWHERE: &str = "media = { address = '127.0.0.2', ports = '30000-30099' }\nfloor.c7 = 1";
const FIRE: &str = "group = [{ id = '@fire', members = ['@alice', '@bob', '@dave', '@erin'] }]";

fn stored(net: &Net) -> usize {
    net.nodes[0].store.keys().filter(|(kind, _)| kind == "call").count()
}

/// Answers the refresh of each client's leg, and gives the last.
#[track_caller]
fn find_again(net: &mut Net, clients: &[&str]) -> Msg {
    let refreshes = clients.iter().map(|who| {
        let refresh = net.expect(who, "INVITE");
        assert!(refresh.header("To").contains(";tag="), "{refresh:?}");
        net.answer(who, &refresh);
        refresh
    });
    refreshes.collect::<Vec<_>>().pop().unwrap()
}

fn events(record: &Value) -> Vec<&str> {
    record["events"].as_array().unwrap().iter().map(|event| event["event"].as_str().unwrap()).collect()
}

#[test]
fn a_call_is_written_once_it_has_lasted_and_an_emergency_call_at_once() {
    let mut net = fire("", "profile.dispatcher.allow = ['emergency-private-call']");
    for (indication, at_once) in [(String::new(), false), (emergency(true), true)] {
        let call = net.call_with("alice", "bob", private_call("alice", "bob").param(&indication));
        net.advance(secs(2) - T1);
        assert_eq!(stored(&net) > 0, at_once);
        net.advance(T1);
        assert_eq!(stored(&net), 3 + usize::from(at_once));
        net.end(call);

        let party = net.gather("alice", group_call("alice", "fire").param(&indication), &["bob", "dave"]);
        assert_eq!(stored(&net) > 0, at_once);
        net.advance(secs(2));
        assert_eq!(stored(&net), 4 + usize::from(at_once));
        net.disperse(party);
        assert_eq!(stored(&net), 0);
    }
    net.finish();
}

#[test]
fn a_group_call_goes_on_with_an_idle_floor_and_a_whole_record() {
    let (mut net, mut party) = idle_call("", "");
    net.take_floor("bob", &["alice", "dave"]);
    net.release("bob");
    net.advance(secs(4));
    net.leave(&mut party, "dave");
    net.skip_floor();
    net.restart_after(secs(3), &["floor.c7 = 1", FIRE]);
    let refresh = find_again(&mut net, &["alice", "bob"]);
    assert!(refresh.body().contains("m=audio 20000 ") && refresh.contact() == party.answer.contact());
    net.advance(secs(2));
    net.take_floor_after_idle("alice", &["bob"]);
    net.speak("alice", &["bob"]);
    net.unwatch_floor();
    net.enter(&mut party, "dave", group_call("dave", "fire"), "200 123")
        .assert_values(&[("mcptt-calling-user-id", "@alice")]);
    net.disperse(party);

    let [record] = &net.audit("call")[..] else { panic!() };
    assert_eq!(events(record), ["talk_burst", "gap", "talk_burst"]);
    assert_eq!(
        [&record["start"], &record["events"][1]["time"], &record["events"][1]["end"]],
        [0, 4, 7].map(|second| Value::from(format!("2030-01-01T00:00:0{second}.000Z"))).each_ref()
    );
    assert_eq!((record["participants"].as_array().unwrap().len(), &record["caller"]), (4, &id("alice").into()));
    net.finish();
}

#[test]
fn an_ssrc_that_was_given_out_before_a_restart_is_not_given_again() {
    let (mut net, mut party) = idle_call("", "");
    let ssrc_given = |net: &mut Net, party: &mut Party| {
        let draft = crate::floor::with_terms(group_call("dave", "fire"), "mc_floor_ssrc=7");
        net.leave(party, "dave");
        net.enter(party, "dave", draft, "200 123");
        net.skip_floor();
        net.press("dave");
        let ssrc = net.hear(&["dave"], "Granted").speech_ssrc();
        net.release("dave");
        net.advance(secs(3));
        net.skip_floor();
        ssrc
    };
    let before = ssrc_given(&mut net, &mut party);
    net.restart_after(secs(1), &["floor.c7 = 1", FIRE]);
    find_again(&mut net, &["alice", "bob", "dave"]);
    net.advance(secs(2));
    assert_ne!(ssrc_given(&mut net, &mut party), before);
    crate::floor::wind_up(net, party);
}

#[test]
fn a_talker_in_an_emergency_is_heard_again_through_another_server_without_asking() {
    let mut net = fire("", "");
    let draft = crate::floor::with_terms(
        group_call("bob", "fire").param(&emergency(true)),
        "mc_priority=5;mc_granted;mc_implicit_request",
    );
    let party = net.gather("bob", draft, &["alice", "dave"]);
    net.skip_floor();
    net.restart_after(secs(1), &[ELSEWHERE, FIRE]);
    let offer = find_again(&mut net, &["alice", "dave", "bob"]);
    let lines = [
        "c=IN IP4 127.0.0.2\r",
        "m=audio 30000 ",
        "m=application 30002 udp MCPTT\r\na=fmtp:MCPTT mc_priority=5\r",
        " 2 IN IP4 ",
    ];
    assert!(lines.iter().all(|line| offer.body().contains(line)), "{offer:?}");
    net.speak("bob", &[]);
    net.hear(&["bob"], "Granted");
    net.speak("bob", &["alice", "dave"]);
    net.advance(secs(2));
    assert_ne!(net.hear(&["alice", "dave"], "Taken bob").number(13) & 0x1000, 0);
    net.unwatch_floor();
    net.disperse(party);
    net.finish();
}

#[test]
fn a_leg_that_has_gone_is_dropped_and_a_member_who_was_ringing_is_invited() {
    let mut net = fire("", "floor.group_hang_time = 'never'");
    net.join(&["erin"], "fire");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.expect("erin", "INVITE");
    net.advance(secs(2));
    net.drain("erin");
    net.restart();
    find_again(&mut net, &["alice", "bob"]);
    let refresh = net.expect("dave", "INVITE");
    net.refuse("dave", &refresh, Draft::new(481));
    net.expect_bye(&mut party, &["dave"]);
    assert!(!net.take_invite(&mut party, "erin").header("To").contains(";tag="));
    net.disperse(party);
    net.finish();
}

#[test]
fn a_leg_that_refuses_to_move_is_asked_again_and_in_the_end_dropped() {
    let (mut net, mut party) = idle_call("", "");
    net.advance(secs(2));
    net.restart_after(secs(1), &[ELSEWHERE, FIRE]);
    find_again(&mut net, &["alice"]);
    for attempt in 0..6 {
        for who in ["dave", "bob"].into_iter().take(if attempt == 0 { 2 } else { 1 }) {
            let offer = net.expect(who, "INVITE");
            net.refuse(who, &offer, Draft::new(500));
        }
        if attempt < 5 {
            net.advance(secs(1));
        }
        if attempt == 0 {
            assert!(find_again(&mut net, &["bob"]).body().contains("m=audio 30000 "));
        }
    }
    net.expect_bye(&mut party, &["dave"]);
    net.unwatch_floor();
    net.disperse(party);
    net.finish();
}

#[test]
fn a_move_is_not_forgotten_when_another_change_takes_its_place_and_is_refused() {
    let (mut net, mut party) = idle_call("", "");
    net.advance(secs(2));
    net.restart_after(secs(1), &[ELSEWHERE, FIRE]);
    find_again(&mut net, &["alice", "bob"]);
    let offer = net.expect("dave", "INVITE");
    net.refuse("dave", &offer, Draft::new(500));
    net.unwatch_floor();
    net.ask_within(party.leg("bob"), indicate("bob", &emergency(true)), "200");
    net.take_invite(&mut party, "alice");
    net.advance(secs(1));
    let change = net.expect("dave", "INVITE");
    net.refuse("dave", &change, Draft::new(500));
    assert!(find_again(&mut net, &["dave"]).body().contains("m=audio 30000 "));
    net.wind_up();
}

#[test]
fn a_private_call_goes_on_through_two_crashes_and_keeps_its_time_limit() {
    let limit = "service.max_duration_with_floor_control = '60s'";
    let mut net = fire("", limit);
    let call = net.call("alice", "bob");
    net.advance(secs(10));
    net.restart_after(secs(5), &[limit, FIRE, ELSEWHERE]);
    let first = find_again(&mut net, &["alice", "bob"]);
    assert!(first.body().contains("m=audio 30000 "));
    net.restart();
    assert!(find_again(&mut net, &["alice", "bob"]).header("CSeq") > first.header("CSeq"));
    net.skip_floor();
    net.advance(secs(2));
    net.take_floor_after_idle("bob", &["alice"]);
    net.speak("bob", &["alice"]);
    net.unwatch_floor();
    net.advance(secs(42));
    net.expect_silence();
    net.advance(secs(1));
    for who in ["alice", "bob"] {
        assert_eq!(net.accept(who, "BYE").value("release-reason"), "private-call-expiry");
    }
    assert_eq!(net.audit("call")[0]["call"], call.answer.contact().split_once("gr=").unwrap().1);
    net.finish();
}

#[test]
fn a_call_without_floor_control_is_only_refreshed_and_its_bye_is_passed_on() {
    let mut net = fire("", "");
    net.send("alice", direct_call("alice", "bob").set("Allow", "UPDATE"));
    let invitation = net.expect("bob", "INVITE");
    let mut callee =
        net.answer_with("bob", &invitation, Draft::new(200).set("Allow", "UPDATE").part(SDP, direct_sdp("bob")));
    let answer = net.expect("alice", "200");
    net.confirm("alice", &answer);
    net.advance(secs(2));
    net.restart_after(secs(1), &[FIRE, ELSEWHERE]);
    assert!(["alice", "bob"].map(|who| net.accept(who, "UPDATE")).iter().all(|refresh| refresh.body().is_empty()));
    net.hang_up(&mut callee);
    net.accept("alice", "BYE");
    net.finish();
}

#[test]
fn listening_goes_on_and_still_gives_way_to_another_call() {
    let mut net = fire("", "");
    net.call_with("alice", "bob", ambient_call("alice", "bob", "remote-init"));
    net.advance(secs(2));
    net.restart();
    find_again(&mut net, &["alice", "bob"]);
    net.speak("bob", &["alice"]);
    net.speak("alice", &[]);
    net.send("dave", private_call("dave", "bob"));
    net.accept("bob", "BYE");
    assert_eq!(net.accept("alice", "BYE").value("release-reason"), "call-request-for-listened-to-client");
    net.wind_up();
}

#[test]
fn calls_across_systems_outlive_either_server() {
    for crashing in [0, 1] {
        let mut net = systems("floor.c7 = 1", "floor.c7 = 1");
        net.ask(PAT, affiliate(PAT, &["fire"]), "200");
        let own = ["bob", PAT][crashing];
        for is_private in [true, false] {
            let draft = if is_private { private_call("bob", PAT) } else { group_call("bob", "fire") };
            let call = net.call_with("bob", PAT, draft);
            net.advance(secs(2));
            net.restart_node(crashing);
            find_again(&mut net, &[own]);
            net.advance(secs(2));
            net.skip_floor();
            net.take_floor(PAT, &["bob"]);
            net.speak(PAT, &["bob"]);
            net.unwatch_floor();
            net.end(call);
        }
        net.finish();
    }
}

#[test]
fn a_client_on_its_own_connection_is_found_again_when_it_has_registered() {
    let mut net = Net::lab();
    net.log_on(&["alice"]);
    net.phone("bob").transport = Transport::Tcp;
    connect(&mut net, "bob");
    let call = net.call("alice", "bob");
    net.advance(secs(2));
    net.restart();
    find_again(&mut net, &["alice"]);
    net.advance(secs(40));
    net.phone("bob").address.set_port(7000);
    crate::direct_access::try_password(&mut net, "bob", "bob", "lab-only-password", "200");
    find_again(&mut net, &["bob"]);
    net.end(call);
    net.wind_up();
}

#[test]
fn a_call_that_cannot_go_on_is_ended_and_one_from_long_ago_is_only_recorded() {
    let disabled = "group = [{ id = '@fire', disabled = true }]";
    for (gap, patch, is_told) in [(1, disabled, true), (301, FIRE, false)] {
        let (mut net, _) = idle_call("", "");
        net.advance(secs(2));
        net.restart_after(secs(gap), &[patch]);
        for who in ALL.iter().filter(|_| is_told) {
            net.accept(who, "BYE");
        }
        let [record] = &net.audit("call")[..] else { panic!() };
        assert_eq!((&record["end"], events(record)), (&record["events"][0]["time"], vec!["gap"]));
        assert_eq!((record["participants"].as_array().unwrap().len(), stored(&net)), (3, 0));
        net.finish();
    }
}

#[test]
fn any_part_of_a_calls_records_may_be_missing() {
    for missing in 0..4 {
        let (mut net, _) = idle_call("", "");
        net.advance(secs(2));
        let key = net.nodes[0].store.keys().filter(|(kind, _)| kind == "call").nth(missing).unwrap().clone();
        net.nodes[0].store.remove(&key);
        net.restart();
        assert_eq!(net.counts().calls, usize::from(missing > 0));
        net.unwatch_floor();
        net.wind_up();
    }
}

#[test]
fn a_hand_over_takes_young_calls_and_waits_for_those_that_ring() {
    let mut net = fire("", "");
    let (_, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    assert!(!net.nodes[0].core.is_settled());
    let call = net.pick_up("alice", "bob", invitation);
    let party = net.gather("dave", group_call("dave", "fire"), &["alice", "bob"]);
    assert!(net.nodes[0].core.is_settled());
    let now = net.now;
    net.nodes[0].core.save_calls(now);
    net.settle();
    net.restart();
    for (who, legs) in [("alice", 2), ("bob", 2), ("dave", 1)] {
        let refreshes = net.drain(who);
        assert_eq!(refreshes.len(), legs);
        for refresh in refreshes {
            net.answer(who, &refresh);
        }
    }
    net.end(call);
    net.disperse(party);
    net.finish();
}
