//! Ambient listening (TS 24.379 §11.1.6).

use crate::floor::terms_in;
use crate::support::*;
use serde_json::json;

const MAY_RELEASE: &str = "*;+g.3gpp.mcptt.ambient-listening-call-release";
const ACK: u8 = 10;

/// alice may listen, and bob and grace may have themselves listened to.
fn crew(patch: &str) -> Net {
    let mut net = Net::of(&[
        "profile.lone = { extends = 'responder', allow = ['request-locally-initiated-ambient-listening'], max_private_calls = 1 }
         profile.trainee.allow = ['private-call', 'request-locally-initiated-ambient-listening']
         user = [{ id = '@bob', profiles = ['lone'] }]",
        patch,
    ]);
    net.log_on(&["alice", "bob", "carol", "dave"]);
    net
}

fn listen(callee: &str) -> Draft {
    ambient_call("alice", callee, "remote-init")
}

fn direction(message: &Msg) -> Vec<&str> {
    message.part(SDP).lines().filter(|line| line.ends_with("only") || *line == "a=sendrecv").collect()
}

/// bob is released first, and only alice is told why.
#[track_caller]
fn expect_release(net: &mut Net, reason: &str) {
    let byes = net.history.iter().map(|(_, message)| message).filter(|message| message.text.starts_with("BYE"));
    assert!(byes.rev().nth(1).unwrap().body().is_empty());
    assert_eq!(net.accept("bob", "BYE").body(), "");
    net.accept("alice", "BYE").assert_values(&[("release-reason", reason)]);
}

#[test]
fn a_user_without_the_right_learns_nothing_and_each_attempt_is_audited() {
    let mut net = crew("");
    let call = net.call("alice", "dave");
    for callee in ["bob", "dave", "erin", "nobody", "duty-officer"] {
        for kind in ["remote-init", "local-init", "other"] {
            net.ask("carol", ambient_call("carol", callee, kind), "403 154");
        }
    }
    let records = net.audit("ambient_listening");
    assert_eq!(records.len(), 15);
    let expected = json!({
        "kind": "ambient_listening", "time": records[0]["time"], "caller": id("carol"), "callee": id("bob"),
        "organisations": ["Example Ambulance Service", "Example Fire Service"], "type": "remote-init",
        "refused": "carol's profile lacks request-remote-initiated-ambient-listening",
    });
    assert_eq!(records[0], expected);
    net.end(call);
    net.finish();
}

#[test]
fn the_other_checks_come_in_order() {
    let mut net = crew(
        "profile.part-time.callers = ['@dave']
         profile.mute.allow = ['request-remote-initiated-ambient-listening']
         user = [{ id = '@carol', profiles = ['mute'] }]",
    );
    net.ask("alice", listen("alice"), "403 145");
    net.ask("alice", listen("bob").without_part(LIST).part(LIST, list(&["bob", "dave"])), "403 145");
    net.ask("alice", ambient_call("alice", "bob", "local-init"), "403 154");
    net.ask("alice", listen("duty-officer").extension(&plain("call-to-functional-alias-ind", true)), "403 145");
    net.ask("carol", ambient_call("carol", "bob", "remote-init"), "403 107");
    // frank's calls are forwarded while he is logged off, but not this one.
    net.ask("alice", listen("frank"), "404");
    net.log_on(&["frank", "grace"]);
    net.ask("grace", ambient_call("grace", "alice", "local-init"), "403 144");
    for (old, new) in [("AMR-WB", "PCMU"), ("recvonly", "sendrecv"), ("recvonly", "sendonly"), (" 40002 ", " 0 ")] {
        net.ask("alice", listen("nobody").replace(old, new), "488");
    }
    net.ask("alice", listen("nobody"), "404");
    net.ask("alice", listen("grace"), "403 127");
    net.ask("alice", listen("frank"), "403 159");

    let call = net.call("dave", "bob");
    net.ask("alice", listen("bob"), "480");
    net.ask("bob", ambient_call("bob", "alice", "local-init"), "486");
    net.end(call);
    net.join(&["bob", "dave"], "fire");
    let party = net.gather("dave", group_call("dave", "fire"), &["bob"]);
    net.ask("alice", listen("bob"), "480");
    net.disperse(party);
    net.finish();
}

#[test]
fn a_dispatcher_listens_for_as_long_as_she_likes_and_cannot_talk() {
    let mut net = crew("floor.private_hang_time = '5s'");
    net.ask("bob", settings("bob", "manual", 1), "200");
    net.send("alice", listen("bob").replace("m=application", "m=video 40010 RTP/AVP 96\r\nm=application"));
    let invitation = net.expect("bob", "INVITE");
    invitation.assert_values(&[("session-type", "ambient-listening"), ("ambient-listening-type", "remote-init")]);
    assert_eq!(
        ["Priv-Answer-Mode", "Answer-Mode", "Alert-Info", "Feature-Caps"].map(|name| invitation.header(name)),
        ["Auto", "", "<file:///dev/null>", ""]
    );
    assert!(invitation.part(SDP).contains("m=video 0 "), "no stream goes past the server");
    net.respond("bob", &invitation, Draft::new(180));
    let mut call = net.pick_up("alice", "bob", invitation);
    assert_eq!([direction(&call.invitation), direction(&call.answer)], [["a=recvonly"], ["a=sendonly"]]);
    assert_eq!(
        (call.answer.header("Feature-Caps"), terms_in(&call.answer).contains("mc_granted")),
        (MAY_RELEASE, false)
    );

    let granted = net.hear(&["bob"], "Granted");
    assert_eq!((granted.0[0], granted.number(1)), (0x91, 65535));
    assert_eq!(net.hear(&["alice"], "Taken bob").number(5), 0);
    for _ in 0..5 {
        net.advance(secs(1));
        net.hear(&["bob"], "Granted");
    }
    net.floor("bob", ACK, &[(10, &[0, 0]), (12, &[1, 0])]);
    net.advance(secs(300));
    net.speak("bob", &["alice"]);
    net.advance(secs(300));
    net.press("alice");
    net.hear(&["alice"], "Deny 5");
    assert!(net.is_audible("bob") && !net.is_audible("alice"));

    net.ask_within(&mut call.caller, Draft::new("INVITE").part(SDP, sdp("alice")), "488");
    net.hang_up(&mut call.callee);
    net.accept("alice", "BYE");
    let record = net.audit("call").remove(0);
    assert_eq!([&record["type"], &record["callee"]], [&json!("ambient-listening"), &json!(id("bob"))]);
    assert_eq!(net.audit("ambient_listening")[0]["refused"], json!(null));
    net.finish();
}

#[test]
fn a_user_has_a_busy_dispatcher_listen() {
    let mut net = crew("");
    let other = net.call_with("alice", "dave", direct_call("alice", "dave"));
    let call = net.call_with("bob", "alice", ambient_call("bob", "alice", "local-init"));
    assert_eq!(["Alert-Info", "Feature-Caps"].map(|name| call.invitation.header(name)), ["", MAY_RELEASE]);
    assert_eq!([direction(&call.invitation), direction(&call.answer)], [["a=sendonly"], ["a=recvonly"]]);
    assert_eq!(call.answer.header("Feature-Caps"), MAY_RELEASE);
    assert_eq!(net.hear(&["bob"], "Granted").0[0], 0x81);
    net.hear(&["alice"], "Taken bob");
    net.speak("bob", &["alice"]);
    net.ask("bob", ambient_call("bob", "carol", "local-init"), "486");
    net.end(call);
    net.end(other);
    net.finish();
}

#[test]
fn only_the_latest_client_is_invited_and_its_refusal_is_passed_on() {
    let mut net = crew("");
    net.log_on(&["bob#2"]);
    let invite = net.send("alice", listen("bob"));
    let invitation = net.expect("bob#2", "INVITE");
    net.refuse("bob#2", &invitation, Draft::new(603));
    net.conclude("alice", &invite, "603");

    let invite = net.send("alice", listen("bob"));
    let invitation = net.expect("bob#2", "INVITE");
    net.answer_with("bob#2", &invitation, Draft::new(200).part(SDP, direct_sdp("bob#2")));
    net.accept("bob#2", "BYE");
    net.conclude("alice", &invite, "488");
    net.finish();
}

#[test]
fn it_gives_way_to_a_call_that_has_passed_its_checks() {
    let mut net = crew("");
    net.join(&["bob", "dave"], "fire");
    let (for_him, by_him) = ("call-request-for-listened-to-client", "call-request-initiated-by-listened-to-client");
    for (caller, callee, reason) in [("dave", "bob", for_him), ("bob", "dave", by_him)] {
        for draft in [private_call(caller, callee), group_call(caller, "fire")] {
            net.call_with("alice", "bob", listen("bob"));
            net.ask("bob", private_call("bob", "erin"), "404");
            net.ask("dave", private_call("dave", "bob").set("Priv-Answer-Mode", "Auto"), "403 143");
            net.send(caller, draft);
            expect_release(&mut net, reason);
            let invitation = net.expect(callee, "INVITE");
            let call = net.pick_up(caller, callee, invitation);
            net.end(call);
        }
    }
    net.finish();
}

#[test]
fn a_call_for_the_user_cancels_one_that_is_not_yet_answered() {
    let mut net = crew("");
    let invite = net.send("alice", listen("bob"));
    let first = net.expect("bob", "INVITE");
    net.respond("bob", &first, Draft::new(180));
    net.send("dave", private_call("dave", "bob"));
    net.conclude("alice", &invite, "480");
    net.accept("bob", "CANCEL");
    let second = net.expect("bob", "INVITE");
    net.refuse("bob", &first, Draft::new(487));
    let call = net.pick_up("dave", "bob", second);
    net.end(call);
    net.finish();
}

#[test]
fn the_listener_is_told_of_the_time_limit_and_of_the_operator() {
    let mut net = crew("service.max_duration_with_floor_control = '60s'");
    net.call_with("alice", "bob", listen("bob"));
    net.advance(secs(60));
    expect_release(&mut net, "private-call-expiry");
    net.call_with("alice", "bob", listen("bob"));
    net.nodes[0].core.end_calls(net.now);
    net.settle();
    expect_release(&mut net, "administrator-action");
    net.finish();
}

#[test]
fn the_user_cannot_tell_by_a_subscription_or_a_refusal() {
    let mut net = crew("group = [{ id = '@fire', may_list = ['@bob'] }]");
    net.join(&["alice", "bob"], "fire");
    let aliases = plain("request-type", "functional-alias-status-determination");
    for (package, about, more) in
        [("presence", "bob", ""), ("presence", "bob", &aliases), ("presence", "fire", ""), ("poc-settings", "bob", "")]
    {
        net.subscribe("bob", subscribe("bob", package, about).extension(more));
    }
    let call = net.call_with("alice", "bob", listen("bob"));
    net.advance(secs(10));
    net.expect_silence();
    net.ask("bob", subscribe("bob", "conference", "fire").uri(call.invitation.contact()), "404 137");

    net.send("bob", ambient_call("bob", "carol", "local-init"));
    expect_release(&mut net, "call-request-initiated-by-listened-to-client");
    let invitation = net.expect("carol", "INVITE");
    let call = net.pick_up("bob", "carol", invitation);
    net.end(call);
    net.finish();
}
