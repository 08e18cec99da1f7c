//! Floor control in a group call: turns, the queue, pre-emption and the timers (TS 24.380 §6.3).

use crate::support::*;
use std::time::Duration;

pub const ALL: [&str; 3] = ["alice", "bob", "dave"];
const TERMS: &str = "mc_queueing;mc_priority=5";

/// alice, bob and dave are affiliated to fire, and Floor Idle is not repeated.
pub fn fire(keys: &str, patch: &str) -> Net {
    let group = format!("[[group]]\nid = '@fire'\nmembers = ['@alice', '@bob', '@dave', '@erin']\n{keys}");
    let mut net = Net::of(&["floor.c7 = 1", &group, patch]);
    net.join(&ALL, "fire");
    net
}

/// They are in alice's call, and nobody has talked.
pub fn idle_call(keys: &str, patch: &str) -> (Net, Party) {
    let mut net = fire(keys, patch);
    let party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.hear(&ALL, "Idle");
    (net, party)
}

pub fn with_terms(draft: Draft, terms: &str) -> Draft {
    draft.replace(TERMS, terms)
}

pub fn terms_in(message: &Msg) -> &str {
    message.part(SDP).split_once("a=fmtp:MCPTT ").map_or("", |(_, terms)| terms.lines().next().unwrap())
}

#[track_caller]
pub fn wind_up(mut net: Net, party: Party) {
    net.expect_silence();
    net.unwatch_floor();
    net.disperse(party);
    net.finish();
}

fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

#[test]
fn one_talks_and_the_others_hear_who_it_is() {
    let (mut net, party) = idle_call("", "");
    net.speak("bob", &[]);
    net.press_at("bob", 9);
    let granted = net.hear(&["bob"], "Granted");
    assert_eq!((granted.number(1), granted.number(0) >> 8, granted.speech_ssrc()), (30, 5, ssrc("bob")));
    let taken = net.hear(&["alice", "dave"], "Taken bob");
    assert_eq!((taken.text(4), taken.speech_ssrc()), (Some(&*id("bob")), ssrc("bob")));
    assert_eq!((taken.number(5), taken.number(13)), (1, 0x8400));
    net.speak("bob", &["alice", "dave"]);
    net.advance(secs(3));
    net.press("bob");
    assert_eq!(net.hear(&["bob"], "Granted").number(1), 27);

    net.floor("bob", RELEASE | WANTS_ACK, &[]);
    let ack = net.hear(&["bob"], "Ack");
    assert_eq!((ack.number(10), ack.number(12) >> 8), (2, 4));
    assert_eq!(net.hear(&ALL, "Idle").number(8), taken.number(8) + 1);
    net.speak("bob", &[]);
    net.floor("bob", RELEASE | WANTS_ACK, &[]);
    net.hear(&["bob"], "Ack");
    net.hear(&["bob"], "Idle");
    wind_up(net, party);
}

#[test]
fn the_queue_is_in_order_of_priority_and_then_of_arrival() {
    let (mut net, mut party) = idle_call("", "");
    net.join(&["erin"], "fire");
    net.take_invite(&mut party, "erin");
    net.hear(&["erin"], "Idle");
    net.take_floor("alice", &["bob", "dave", "erin"]);
    for (who, priority, position) in [("bob", 1, 1), ("dave", 1, 2), ("bob", 1, 1), ("erin", 4, 1), ("dave", 2, 2)] {
        net.press_at(who, priority);
        assert_eq!(net.hear(&[who], &format!("Queued {position}")).number(3) as u8, priority);
    }
    net.release("dave");
    net.hear(&["dave"], "Taken alice");
    for (who, position) in [("dave", "Queued 254"), ("bob", "Queued 2")] {
        net.floor(who, POSITION_REQUEST, &[]);
        net.hear(&[who], position);
    }
    net.release("alice");
    net.hear(&["erin"], "Granted");
    net.hear(&ALL, "Taken erin");
    net.speak("erin", &ALL);
    net.leave(&mut party, "erin");
    net.hear(&["alice", "dave"], "Taken bob");

    // A grant from the queue is repeated until speech shows that it has arrived.
    net.advance(millis(3900));
    net.hear(&["bob", "bob", "bob"], "Granted");
    net.advance(millis(100));
    net.hear(&ALL, "Idle");
    wind_up(net, party);
}

#[test]
fn a_request_is_denied_with_its_cause() {
    let mut net = fire("receive_only = ['@erin']", "floor.queue_depth = 1");
    net.join(&["erin", "dave#2"], "fire");
    let call = with_terms(group_call("alice", "fire"), "mc_priority=5");
    let party = net.gather("alice", call, &["bob", "dave", "dave#2", "erin"]);
    assert_eq!([terms_in(&party.answer), terms_in(party.invited())], ["mc_priority=5", "mc_queueing"]);
    net.hear(&["alice", "bob", "dave", "dave#2", "erin"], "Idle");
    net.press("erin");
    net.hear(&["erin"], "Deny 5");
    net.take_floor("bob", &["alice", "dave", "dave#2", "erin"]);
    for (who, outcome) in [("alice", "Deny 1"), ("dave", "Queued 1"), ("dave#2", "Deny 7"), ("erin", "Deny 5")] {
        net.press(who);
        net.hear(&[who], outcome);
    }
    wind_up(net, party);
}

#[test]
fn a_preemptive_priority_revokes_the_talker_who_has_a_grace() {
    let priorities = format!("floor_priorities = {{ '{}' = 9, '{}' = 3 }}", id("dave"), id("alice"));
    let mut net = fire(&priorities, "floor.preemptive_priority = 4");
    let party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    assert_eq!(
        [terms_in(&party.answer), terms_in(party.invited())],
        ["mc_queueing;mc_priority=3", "mc_queueing;mc_priority=9"]
    );
    net.hear(&ALL, "Idle");
    net.take_floor("bob", &["alice", "dave"]);
    net.press_at("alice", 200);
    net.hear(&["alice"], "Queued 1");
    net.press_at("dave", 4);
    net.hear(&["dave"], "Queued 1");
    for _ in 0..3 {
        net.hear(&["bob"], "Revoke 4");
        net.speak("bob", &["alice", "dave"]);
        net.advance(secs(1));
    }
    net.hear(&["dave"], "Granted");
    net.hear(&["alice", "bob"], "Taken dave");
    net.speak("bob", &[]);
    net.speak("dave", &["alice", "bob"]);
    wind_up(net, party);
}

#[test]
fn with_audio_cut_in_any_request_takes_the_floor_at_once() {
    let (mut net, party) = idle_call("audio_cut_in = true", "");
    net.take_floor("bob", &["alice", "dave"]);
    net.press("dave");
    net.hear(&["bob"], "Revoke 4");
    net.hear(&["dave"], "Granted");
    net.hear(&["alice", "bob"], "Taken dave");
    net.speak("bob", &[]);
    net.speak("dave", &["alice", "bob"]);
    wind_up(net, party);
}

#[test]
fn the_talk_limit_runs_from_the_first_speech() {
    let (mut net, party) = idle_call("", "floor.t2 = '5s'");
    net.take_floor("bob", &["alice", "dave"]);
    for _ in 0..3 {
        net.advance(secs(2));
        net.speak("bob", &["alice", "dave"]);
    }
    net.advance(millis(999));
    net.expect_silence();
    net.advance(millis(1));
    net.hear(&["bob"], "Revoke 2");
    net.release("bob");
    net.hear(&ALL, "Idle");
    wind_up(net, party);
}

#[test]
fn silence_ends_a_turn_and_then_the_call() {
    let (mut net, mut party) = idle_call("", "floor.c7 = 'unset'");
    net.advance(secs(29));
    net.take_floor("bob", &["alice", "dave"]);
    net.advance(secs(4 + 29));
    for _ in 0..10 {
        net.hear(&ALL, "Idle");
    }
    net.expect_silence();
    net.advance(secs(1));
    net.expect_bye(&mut party, &ALL);
    let burst = serde_json::json!([{
        "event": "talk_burst", "user": id("bob"), "time": "2030-01-01T00:00:29.000Z", "end": "2030-01-01T00:00:33.000Z",
    }]);
    assert_eq!(net.audit("call")[0]["events"], burst);
    net.finish();
}

#[test]
fn the_hang_timer_waits_for_a_leg_with_floor_control_and_starts_again_with_an_emergency() {
    let mut net = fire("", "");
    net.send("alice", group_call("alice", "fire").replace(&sdp("alice"), &direct_sdp("alice")));
    let [to_bob, to_dave] = ["bob", "dave"].map(|who| net.expect(who, "INVITE"));
    net.answer_with("bob", &to_bob, Draft::new(200).part(SDP, direct_sdp("bob")));
    net.respond("dave", &to_dave, Draft::new(180));
    let answer = net.expect("alice", "200");
    net.confirm("alice", &answer);
    net.advance(secs(50));
    let mut dave = net.answer("dave", &to_dave);
    net.advance(secs(29));
    net.ask_within(&mut dave, indicate("dave", &emergency(true)), "200");
    for who in ["alice", "bob"] {
        let update = net.expect(who, "INVITE");
        net.answer_with(who, &update, Draft::new(200).part(SDP, direct_sdp(who)));
    }
    net.advance(secs(29));
    net.expect_silence();
    net.advance(secs(1));
    for who in ALL.iter() {
        net.accept(who, "BYE");
    }
    net.finish();
}

#[test]
fn a_chat_call_has_a_hang_timer_only_if_its_group_sets_one_and_never_for_one_who_waits() {
    for (patch, ends) in [("", false), ("group = [{ id = '@lounge', hang_time = '5s' }]", true)] {
        let mut net = Net::with(patch);
        net.log_on(&["bob", "carol"]);
        let mut party = net.gather("bob", chat("bob", "lounge"), &[]);
        net.press("bob");
        net.hear(&["bob"], "Idle");
        net.hear(&["bob"], "Deny 3");
        net.advance(secs(100));
        net.enter(&mut party, "carol", chat("carol", "lounge"), "200");
        net.hear(&["carol"], "Idle");
        net.advance(secs(if ends { 5 } else { 100 }));
        if ends {
            net.expect_bye(&mut party, &["bob", "carol"])
        } else {
            net.disperse(party)
        }
        net.finish();
    }
}

#[test]
fn speech_without_the_floor_is_revoked_and_in_the_end_costs_the_leg() {
    let (mut net, mut party) = idle_call("", "");
    net.take_floor("alice", &["bob", "dave"]);
    net.speak("bob", &[]);
    net.hear(&["bob"], "Revoke 3");
    net.release("bob");
    net.hear(&["bob"], "Taken alice");
    for _ in 0..5 {
        net.speak("alice", &["bob", "dave"]);
        net.speak("dave", &[]);
        net.hear(&["dave"], "Revoke 3");
        net.advance(secs(1));
    }
    net.expect_bye(&mut party, &["dave"]);
    net.speak("alice", &["bob"]);
    wind_up(net, party);
}

#[test]
fn an_implicit_request_is_granted_in_the_answer_or_after_it() {
    for in_answer in [true, false] {
        let mut net = fire("min_to_start = 2", "");
        let offered =
            if in_answer { "mc_granted:mc_implicit_request:mc_floor_ssrc=77;" } else { "mc_implicit_request" };
        let party = net.gather("alice", with_terms(group_call("alice", "fire"), offered), &["bob", "dave"]);
        let speech = net.hear(&["bob", "dave"], "Taken alice").speech_ssrc();
        net.speak("alice", &["bob", "dave"]);
        if in_answer {
            net.release("alice");
            assert_eq!(net.hear(&["alice"], "Idle").header_ssrc(), 77);
            let ours = net.hear(&["bob", "dave"], "Idle").header_ssrc();
            assert_eq!(
                terms_in(&party.answer),
                format!("mc_granted;mc_implicit_request;mc_ssrc={speech};mc_floor_ssrc={ours}")
            );
        } else {
            assert_eq!(terms_in(&party.answer), format!("mc_implicit_request;mc_ssrc={speech}"));
            assert_eq!(net.hear(&["alice"], "Granted").speech_ssrc(), speech);
        }
        wind_up(net, party);
    }
}

#[test]
fn the_first_in_a_chat_call_gets_the_floor_when_a_second_joins_and_the_second_queues() {
    let mut net = Net::lab();
    net.log_on(&["bob", "carol"]);
    let eager = |who: &str| with_terms(chat(who, "lounge"), "mc_queueing;mc_implicit_request");
    let mut party = net.gather("bob", eager("bob"), &[]);
    net.hear_nothing();
    net.enter(&mut party, "carol", eager("carol"), "200");
    net.hear(&["bob"], "Granted");
    net.hear(&["carol"], "Taken bob");
    net.hear(&["carol"], "Queued 1");
    wind_up(net, party);
}

#[test]
fn bad_and_foreign_packets_change_nothing() {
    let (mut net, party) = idle_call("", "");
    let (bob, request) = ((media_address("bob"), 40002).into(), floor_packet(REQUEST, 1, &[]));
    net.floor_bytes("bob", (media_address("bob"), 40004).into(), &request);
    net.floor_bytes("bob", (media_address("erin"), 40002).into(), &request);
    for bad in
        [&[][..], &request[..11], b"OPTIONS sip:a@b SIP/2.0", &floor_packet(1, 1, &[]), &floor_packet(15, 1, &[])]
    {
        net.floor_bytes("bob", bob, bad);
    }
    net.hear_nothing();

    // Nor does a client become another by what it says of itself.
    let track = [&[1, 0][..], &7_u32.to_be_bytes()].concat();
    net.floor("bob", REQUEST, &[(6, id("dave").as_bytes()), (17, id("duty-officer").as_bytes()), (11, &track)]);
    assert_eq!(net.hear(&["bob"], "Granted").field(11), Some(&track[..]));
    assert_eq!(net.hear(&["alice", "dave"], "Taken bob").field(17), None);
    net.release("bob");
    net.hear(&ALL, "Idle");
    wind_up(net, party);
}
