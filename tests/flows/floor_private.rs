//! Private calls with floor control, whose media pass through the server.

use crate::floor::{terms_in, with_terms};
use crate::support::*;

const BOTH: [&str; 2] = ["alice", "bob"];

fn pair(patch: &str) -> Net {
    let mut net = Net::of(&["floor.c7 = 1", patch]);
    net.log_on(&BOTH);
    net
}

#[test]
fn the_server_is_in_the_way_of_speech_and_floor_control_and_of_nothing_else() {
    let mut net = pair("");
    let extras =
        "a=key-mgmt:mikey AQAF\r\na=rtcp:40001\r\nm=video 40010 RTP/AVP 96\r\ni=camera\r\nb=AS:64\r\nm=application";
    let draft = with_terms(private_call("alice", "bob"), "mc_priority=5;mc_granted;mc_implicit_request");
    let call = net.call_with("alice", "bob", draft.replace("m=application", extras));
    let expected = format!(
        "s=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 20000 RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000/1\r\n\
         a=key-mgmt:mikey AQAF\r\nm=video 40010 RTP/AVP 96\r\ni=camera\r\nc=IN IP4 {}\r\nb=AS:64\r\n\
         m=application 20002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n",
        media_address("alice")
    );
    assert!(call.invitation.part(SDP).ends_with(&expected), "{:?}", call.invitation);
    assert!(call.answer.body().contains("m=audio 20000 ") && !call.answer.body().contains("198.18."));
    assert!(terms_in(&call.answer).starts_with("mc_priority=5;mc_granted;mc_implicit_request;mc_ssrc="));
    net.hear(&["bob"], "Taken alice");
    net.speak("alice", &["bob"]);
    net.press("bob");
    net.hear(&["bob"], "Queued 1");
    net.advance(secs(2));
    net.release("alice");
    net.hear(&["bob"], "Granted");
    net.hear(&["alice"], "Taken bob");
    net.speak("bob", &["alice"]);
    net.end(call);
    let events = net.audit("call")[0]["events"].clone();
    assert_eq!([&events[0]["user"], &events[1]["user"]], [&id("alice"), &id("bob")]);
    assert_eq!(events[0]["end"], events[1]["time"]);
    net.finish();
}

#[test]
fn it_has_a_hang_timer_only_if_one_is_set() {
    let mut net = pair("");
    let call = net.call("alice", "bob");
    net.advance(secs(600));
    net.end(call);
    net.reload(&["floor.private_hang_time = '8s'"]);
    net.call("alice", "bob");
    net.advance(secs(7));
    net.expect_silence();
    net.advance(secs(1));
    for who in BOTH.iter() {
        net.accept(who, "BYE");
    }
    net.finish();
}

#[test]
fn the_right_to_override_preempts_and_an_emergency_outranks_that() {
    let mut net = pair(
        "profile.dispatcher.allow = ['override-of-transmission']
         user = [{ id = '@bob', profiles = ['urgent'] }]
         profile.urgent = { extends = 'responder', allow = ['emergency-private-call'] }",
    );
    let mut call = net.call("alice", "bob");
    net.take_floor_after_idle("bob", &["alice"]);
    net.press("alice");
    net.hear(&["alice"], "Queued 1");
    net.hear(&["bob"], "Revoke 4");
    net.release("bob");
    net.hear(&["alice"], "Granted");
    net.hear(&["bob"], "Taken alice");

    let upgrade = net.within(&mut call.callee, with_terms(indicate("bob", &emergency(true)), "mc_implicit_request"));
    let change = net.expect("alice", "INVITE");
    assert!(change.part(SDP).contains("m=audio 20000 ") && !terms_in(&change).contains("implicit"));
    net.answer("alice", &change);
    let ok = net.conclude("bob", &upgrade, "200");
    net.confirm("bob", &ok);
    assert_eq!(net.hear(&["alice"], "Revoke 4").number(13), 0x1400);
    net.release("alice");
    net.hear(&["bob"], "Granted");
    net.hear(&["alice"], "Taken bob");
    net.press("alice");
    net.hear(&["alice"], "Queued 1");
    net.end(call);
    net.finish();
}

#[test]
fn if_the_callee_refuses_floor_control_both_are_heard_until_it_is_agreed() {
    let mut net = pair("");
    net.send("alice", with_terms(private_call("alice", "bob"), "mc_granted;mc_implicit_request"));
    let invitation = net.expect("bob", "INVITE");
    let answer = sdp("bob").replace("m=application 40002", "m=application 0");
    net.answer_with("bob", &invitation, Draft::new(200).part(SDP, answer));
    let ok = net.expect("alice", "200");
    assert!(ok.body().ends_with("m=application 0 udp MCPTT\r\n"), "{ok:?}");
    let mut caller = net.confirm("alice", &ok);
    net.speak("alice", &["bob"]);
    net.speak("bob", &["alice"]);
    net.hear_nothing();

    let again = net.within(&mut caller, Draft::new("INVITE").part(SDP, sdp("alice")));
    let change = net.expect("bob", "INVITE");
    net.answer("bob", &change);
    let ok = net.conclude("alice", &again, "200");
    net.confirm("alice", &ok);
    net.speak("bob", &[]);
    net.take_floor_after_idle("bob", &["alice"]);
    net.hang_up(&mut caller);
    net.accept("bob", "BYE");
    net.finish();
}
