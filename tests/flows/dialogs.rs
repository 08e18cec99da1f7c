//! Dialogs and sessions: RFC 3261 §12 to §15, and RFC 3262.

use crate::support::*;
use mcptt::Transport;

pub fn crew() -> Net {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    net
}

fn hold(who: &str) -> Draft {
    Draft::new("INVITE")
        .set("Supported", "timer")
        .part(SDP, sdp(who).replace("i=speech\r\n", "i=speech\r\na=sendonly\r\n"))
}

fn ok(who: &str) -> Draft {
    Draft::new(200).part(SDP, sdp(who))
}

#[test]
fn each_side_keeps_its_route_set_and_its_target_unchanged() {
    let mut net = crew();
    let routes = ["p1", "p2", "p3"].map(|name| format!("<sip:{name}@{};lr>", net.phone(name).address));
    let rich = "sip:engine.1.cab@192.0.2.10:5070;gr=urn:uuid:1f-2e";
    let invite =
        private_call("alice", "bob").set("Record-Route", routes[..2].join(", ")).and("Record-Route", &routes[2]);
    net.send("alice", invite.set("Contact", format!("<{rich}>")));
    let invitation = net.expect("bob", "INVITE");
    let answer = net.respond(
        "bob",
        &invitation,
        ok("bob").set("Record-Route", routes.join(",")).set("Contact", format!("<{rich}>")),
    );
    let reversed = [&routes[2], &routes[1], &routes[0]];
    let ack = net.expect("p3", "ACK");
    assert_eq!((ack.uri(), ack.all("Route")), (rich, reversed.map(String::as_str).to_vec()));
    let accepted = net.expect("alice", "200");
    assert_eq!(accepted.all("Record-Route").join(", "), routes.join(", "));
    let mut caller = net.confirm("alice", &accepted);

    // A re-INVITE and an answer without Record-Route leave both sets as they were.
    let change = net.within(&mut caller, hold("alice").set("Contact", format!("<{rich}>")));
    let passed_on = net.expect("p3", "INVITE");
    assert_eq!(passed_on.all("Route"), reversed);
    net.respond("bob", &passed_on, ok("bob").set("Contact", format!("<{rich}>")));
    assert_eq!(net.expect("p3", "ACK").all("Route"), reversed);
    let accepted = net.conclude("alice", &change, "200");
    net.confirm("alice", &accepted);
    net.hang_up(&mut Dialog::new("bob", invitation.contact(), &answer, "To", "From"));
    let bye = net.accept("p1", "BYE");
    assert_eq!((bye.uri(), bye.all("Route").join(", ")), (rich, routes.join(", ")));
    net.finish();
}

#[test]
fn a_strict_router_becomes_the_request_uri() {
    let mut net = crew();
    let strict = format!("sip:{}", net.phone("proxy").address);
    let mut call = net.call_with(
        "alice",
        "bob",
        private_call("alice", "bob").set("Record-Route", format!("<{strict}>")).set("Contact", "<sip:a@h>"),
    );
    net.hang_up(&mut call.callee);
    let bye = net.accept("proxy", "BYE");
    assert_eq!((bye.uri(), bye.all("Route")), (strict.as_str(), vec!["<sip:a@h>"]));
    net.finish();
}

#[test]
fn a_peer_on_tcp_is_reached_by_its_connection_and_then_by_its_contact() {
    for connected in [true, false] {
        let mut net = crew();
        net.phone("alice").transport = Transport::Tcp;
        let contact = format!("<sip:a@{}>", net.phone("elsewhere").address);
        let mut call = net.call_with("alice", "bob", private_call("alice", "bob").set("Contact", contact));
        net.refuses_tcp = !connected;
        net.hang_up(&mut call.callee);
        net.accept(if connected { "alice" } else { "elsewhere" }, "BYE");
        net.finish();
    }
}

#[test]
fn a_200_is_repeated_until_its_ack_and_then_the_call_is_freed() {
    let mut net = crew();
    net.send("alice", private_call("alice", "bob"));
    let invitation = net.expect("bob", "INVITE");
    net.answer("bob", &invitation);
    let first = net.expect("alice", "200");
    for interval in [1, 2, 4, 8, 8, 8, 8, 8, 8, 8] {
        net.advance(interval * T1);
        assert_eq!(net.expect("alice", "200"), first);
    }
    net.advance(T1);
    net.accept("alice", "BYE");
    net.accept("bob", "BYE");
    net.finish();
}

#[test]
fn our_bye_waits_for_the_ack() {
    let mut net = crew();
    net.send("alice", private_call("alice", "bob"));
    let invitation = net.expect("bob", "INVITE");
    let mut callee = net.answer("bob", &invitation);
    net.hang_up(&mut callee);
    let answer = net.expect("alice", "200");
    net.expect_silence();
    net.confirm("alice", &answer);
    net.accept("alice", "BYE");
    net.finish();
}

#[test]
fn an_answer_that_crosses_our_cancel_is_acknowledged_and_ended() {
    let mut net = crew();
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.ask("alice", follow_up("CANCEL", &invite), "200");
    net.conclude("alice", &invite, "487");
    net.accept("bob", "CANCEL");
    net.answer("bob", &invitation);
    net.accept("bob", "BYE");
    net.finish();
}

#[test]
fn a_cancel_that_crosses_our_answer_changes_nothing() {
    let mut net = crew();
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.answer("bob", &invitation);
    let answer = net.expect("alice", "200");
    net.ask("alice", follow_up("CANCEL", &invite), "200");
    net.expect_silence();
    net.hang_up(&mut Dialog::new("alice", answer.contact(), &answer, "From", "To")); // with no ACK before it
    net.accept("bob", "BYE");
    net.finish();
}

#[test]
fn a_repeated_answer_is_acknowledged_again_and_a_second_fork_is_ended() {
    let mut net = crew();
    net.send("alice", private_call("alice", "bob"));
    let invitation = net.expect("bob", "INVITE");
    let answer = net.respond("bob", &invitation, ok("bob"));
    let ack = net.expect("bob", "ACK");
    net.resend(&answer);
    assert_eq!(net.expect("bob", "ACK"), ack);

    let second = net.respond("fork", &invitation, ok("fork"));
    net.expect("fork", "ACK");
    assert_eq!(net.accept("fork", "BYE").header("To"), second.header("To"));
    net.resend(&second);
    net.expect("fork", "ACK");

    let accepted = net.expect("alice", "200");
    let mut caller = net.confirm("alice", &accepted);
    net.hang_up(&mut caller);
    net.accept("bob", "BYE");
    net.finish();
}

#[test]
fn reliable_provisionals_get_prack_and_responses_may_come_in_any_order() {
    let mut net = crew();
    net.send("alice", direct_call("alice", "bob").set("Supported", "timer, 100rel"));
    let invitation = net.expect("bob", "INVITE");
    assert!(invitation.all("Supported").contains(&"100rel"));
    let early =
        net.respond("bob", &invitation, Draft::new(183).set("Require", "100rel").set("RSeq", 40).part(SDP, sdp("bob")));
    let prack = net.expect("bob", "PRACK");
    assert_eq!(
        (prack.header("RAck"), prack.header("CSeq"), prack.header("To")),
        ("40 1 INVITE", "2 PRACK", early.header("To"))
    );
    net.expect("alice", "183");
    net.resend(&early);
    net.respond("bob", &invitation, Draft::new(180).set("Require", "100rel").set("RSeq", 42));
    net.expect_silence();

    // The 200 has no SDP, for the 183 had the answer. It overtakes a 180 and the 200 to PRACK.
    net.answer_with("bob", &invitation, Draft::new(200));
    net.respond("bob", &invitation, Draft::new(180));
    net.respond("bob", &prack, Draft::new(200));
    let answer = net.expect("alice", "200");
    assert_eq!(answer.body(), direct_sdp("bob"));
    let mut caller = net.confirm("alice", &answer);
    net.advance(secs(40));
    net.hang_up(&mut caller);
    assert_eq!(net.accept("bob", "BYE").header("CSeq"), "3 BYE");
    net.finish();
}

#[test]
fn a_caller_that_requires_reliability_gets_it() {
    let mut net = crew();
    let invite = net.send("alice", private_call("alice", "bob").set("Require", "100rel"));
    let invitation = net.expect("bob", "INVITE");
    net.respond("bob", &invitation, Draft::new(183));
    net.respond("bob", &invitation, Draft::new(180));
    let first = net.expect("alice", "183");
    net.advance(T1);
    assert_eq!(net.expect("alice", "183"), first);
    let (mut early, rseq) =
        (Dialog::new("alice", first.contact(), &first, "From", "To"), first.header("RSeq").parse::<u32>().unwrap());
    net.ask_within(&mut early, Draft::new("PRACK").set("RAck", format!("{} 1 INVITE", rseq + 5)), "481");
    net.ask_within(&mut early, Draft::new("PRACK").set("RAck", format!("{rseq} 1 INVITE")), "200");
    let second = net.expect("alice", "180");
    assert_eq!((second.header("Require"), second.header("RSeq")), ("100rel", &*(rseq + 1).to_string()));

    net.advance(63 * T1);
    assert_eq!(net.drain("alice").len(), 6);
    net.advance(T1);
    let refusal = net.expect("alice", "504");
    net.send("alice", follow_up("ACK", &invite).set("To", refusal.header("To")));
    net.expect_cancel("bob", &invitation);
    net.finish();
}

#[test]
fn a_change_of_media_is_carried_to_the_other_party_by_invite_or_update() {
    let mut net = crew();
    let mut call = net.call("alice", "bob");
    let change = net.within(&mut call.callee, hold("bob"));
    let passed_on = net.expect("alice", "INVITE");
    assert!(passed_on.body().contains("a=sendonly"));
    net.ask_within(&mut call.callee, hold("bob"), "500");
    net.answer_with("alice", &passed_on, Draft::new(200).part(SDP, sdp("alice") + "a=recvonly\r\n"));
    let accepted = net.conclude("bob", &change, "200");
    assert!(accepted.body().contains("a=recvonly"));
    net.confirm("bob", &accepted);

    let update = net.within(&mut call.callee, Draft::new("UPDATE").part(SDP, sdp("bob")));
    let passed_on = net.expect("alice", "INVITE");
    net.refuse("alice", &passed_on, Draft::new(488));
    net.conclude("bob", &update, "488");
    net.end(call);
    net.finish();
}

#[test]
fn glare_is_resolved_by_waiting() {
    let mut net = crew();
    let mut call = net.call("alice", "bob");
    let change = net.within(&mut call.caller, hold("alice"));
    let ours = net.expect("bob", "INVITE");
    net.ask_within(&mut call.callee, hold("bob"), "491");
    net.refuse("bob", &ours, Draft::new(491));
    net.advance(secs(2));
    net.expect_silence();
    while net.phone("bob").inbox.is_empty() {
        net.advance(T1 / 50);
    }
    assert!(net.history.last().unwrap().0 <= secs(4));
    let again = net.expect("bob", "INVITE");
    assert_eq!(again.header("CSeq"), "3 INVITE");
    net.answer("bob", &again);
    let accepted = net.conclude("alice", &change, "200");
    net.confirm("alice", &accepted);
    net.end(call);
    net.finish();
}

#[test]
fn a_reinvite_without_an_offer_gets_ours_and_a_new_answer_is_passed_on() {
    let mut net = crew();
    let mut call = net.call_with("alice", "bob", direct_call("alice", "bob"));
    net.within(&mut call.caller, Draft::new("INVITE"));
    assert_eq!(net.expect("alice", "200").body(), direct_sdp("bob"));
    net.send("alice", call.caller.address(Draft::new("ACK").part(SDP, direct_sdp("alice").replace("40000", "41000"))));
    let moved = net.expect("bob", "INVITE");
    assert!(moved.body().contains("m=audio 41000"));
    net.answer("bob", &moved);
    net.end(call);
    net.finish();
}

#[test]
fn a_request_out_of_order_or_from_another_dialog_is_refused() {
    let mut net = crew();
    let mut call = net.call_with("alice", "bob", private_call("alice", "bob").set("CSeq", "10 INVITE"));
    net.ask_within(&mut call.caller, Draft::new("BYE").set("CSeq", "9 BYE"), "500");
    net.ask_within(&mut call.caller, Draft::new("BYE").set("From", "<sip:a@h>;tag=other"), "481");
    net.ask_within(&mut call.caller, Draft::new("INFO").set("Info-Package", "unknown"), "469");
    net.ask_within(&mut call.caller, Draft::new("OPTIONS"), "200");
    net.end(call);
    net.finish();
}
