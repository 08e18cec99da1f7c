//! Forwarding across systems: the forwarder's decides, and the caller's keeps the chain.

use crate::forwarding::{expect_forwarding, forward, is_forwarded};
use crate::partner_calls::{PAT, SAM};
use crate::partner_private_calls::{KIM, sent_to};
use crate::partner_trust::as_system;
use crate::partners::systems;
use crate::support::*;

fn outcome(caller: &str, forwarder: &str) -> Draft {
    message_to(caller, forwarder, "response-type", "forward-private-call-response")
        .extension(&plain("forwarding-call-outcome", "success"))
}

/// Delivers what a server sent while the link was cut.
fn deliver(net: &mut Net, message: &Msg) {
    net.inject(mcptt::Flow::new(message.flow.transport, message.flow.remote, message.flow.local), &message.text);
}

#[test]
fn a_call_is_forwarded_in_all_four_ways_through_three_systems() {
    let mut net = systems("service.max_forwardings = 4", "service.max_forwardings = 1");
    net.log_on(&[SAM, "dave"]);
    forward(&mut net, PAT, "immediate", KIM);
    forward(&mut net, KIM, "no-answer", SAM);
    forward(&mut net, SAM, "user-not-available", "chief@third");
    net.ask(SAM, log_off(SAM), "200");

    is_forwarded(&mut net, "alice", private_call("alice", PAT), KIM, "immediate")
        .assert_values(&[("mcptt-calling-user-id", &id(PAT)), ("forwarded-by-mcptt-id", &id(PAT))]);
    sent_to(&net, 0, "MESSAGE").assert_values(&[("mcptt-request-uri", "@alice"), ("forwarding-target-id", &id(KIM))]);

    let (invite, invitation) = net.ring("alice", KIM, forwarded_call("alice", KIM));
    net.ask("alice", outcome("alice", PAT), "200");
    net.accept(PAT, "MESSAGE")
        .assert_values(&[("forwarding-call-outcome", "success"), ("mcptt-called-party-id", &id(KIM))]);
    net.advance(secs(2));
    net.expect_cancel(KIM, &invitation);
    expect_forwarding(&mut net, "alice", &invite, SAM, "no-answer");

    is_forwarded(&mut net, "alice", forwarded_call("alice", SAM), "chief@third", "no-answer")
        .assert_values(&[("x:forwarding-reason-detail", "user-not-available")]);

    let (invite, invitation) = net.ring("alice", "chief@third", forwarded_call("alice", "chief@third"));
    let request = net.send("chief@third", forward_by_hand("chief@third", "alice", "dave"));
    net.accept("chief@third", "CANCEL");
    net.conclude("chief@third", &request, "200");
    net.refuse("chief@third", &invitation, Draft::new(487));
    expect_forwarding(&mut net, "alice", &invite, "dave", "manual-input");

    let invitation = net.talk("alice", "dave", forwarded_call("alice", "dave"));
    assert_eq!(invitation.value("forwarding-sequence-number"), "4");
    assert_eq!(invitation.values("forwarded-by-mcptt-id"), ids(&[PAT, KIM, SAM, "chief@third"]));
    net.finish();
}

#[test]
fn the_one_limit_is_the_callers_systems_and_no_loop_is_followed() {
    let mut net = systems("service.max_forwardings = 1", "");
    forward(&mut net, "bob", "immediate", PAT);
    forward(&mut net, PAT, "immediate", KIM);
    is_forwarded(&mut net, "alice", private_call("alice", "bob"), PAT, "immediate");
    net.ask("alice", forwarded_call("alice", PAT), "403 174");
    assert_eq!(net.between_servers.last().unwrap().kind(), "403 174");

    forward(&mut net, KIM, "immediate", "bob");
    is_forwarded(&mut net, "chief@third", private_call("chief@third", "bob"), PAT, "immediate");
    is_forwarded(&mut net, "chief@third", forwarded_call("chief@third", PAT), KIM, "immediate");
    net.ask("chief@third", forwarded_call("chief@third", KIM), "403 174");
    net.finish();
}

#[test]
fn one_who_forwards_by_hand_learns_that_the_callers_system_refused() {
    let mut net = systems("", "");
    let (invite, invitation) = net.ring("alice", PAT, private_call("alice", PAT));
    let request = net.send(PAT, forward_by_hand(PAT, "alice", "x@nowhere"));
    net.accept(PAT, "CANCEL");
    net.conclude(PAT, &request, "404");
    net.refuse(PAT, &invitation, Draft::new(487));
    net.conclude("alice", &invite, "404");
    net.finish();
}

#[test]
fn the_target_need_only_be_within_reach_of_the_callers_system() {
    let theirs = "partner = [{ domain = 'mcptt.example.org', psi = '@mcptt', address = 'udp:127.0.0.1:5060' }]";
    let mut net = systems("", theirs);
    forward(&mut net, PAT, "immediate", KIM);
    is_forwarded(&mut net, "alice", private_call("alice", PAT), KIM, "immediate");
    net.talk("alice", KIM, forwarded_call("alice", KIM));
    net.talk("chief@partner", PAT, private_call("chief@partner", PAT));
    net.finish();
}

#[test]
fn the_request_is_taken_before_the_480_or_long_after_it_and_only_once() {
    for is_late in [false, true] {
        let mut net = systems("", "");
        forward(&mut net, PAT, "no-answer", "bob");
        let (invite, invitation) = net.ring("alice", PAT, private_call("alice", PAT));
        net.nodes[1].cut_off = true;
        net.advance(secs(2));
        net.expect_cancel(PAT, &invitation);
        let (refusal, request) = (sent_to(&net, 0, "480 175"), sent_to(&net, 0, "MESSAGE"));
        if is_late {
            deliver(&mut net, &refusal);
            net.advance(secs(1));
            net.conclude("alice", &invite, "480 175");
            deliver(&mut net, &request);
            net.accept("alice", "MESSAGE");
        } else {
            deliver(&mut net, &request);
            expect_forwarding(&mut net, "alice", &invite, "bob", "no-answer");
        }
        net.nodes[1].cut_off = false;
        net.talk("alice", "bob", forwarded_call("alice", "bob"));
        let again = request.text.replace("z9hG4bK", "z9hG4bKx").replace("Call-ID: ", "Call-ID: x");
        deliver(&mut net, &Msg { text: again, ..request });
        assert_eq!(net.between_servers.last().unwrap().kind(), "403 173");
        net.finish();
    }
}

#[test]
fn a_partner_forwards_only_a_call_to_that_very_user() {
    let mut net = systems("", "");
    let (_, invitation) = net.ring("alice", PAT, private_call("alice", PAT));
    let request = forward_by_hand("alice", "alice", "bob").param(&uri("mcptt-request-uri", "alice"));
    net.ask("core", as_system("partner", SAM, request.clone()), "403 173");
    net.ask("core", as_system("third", KIM, request), "403 173");
    let call = net.pick_up("alice", PAT, invitation);
    net.end(call);
    net.ask("alice", forwarded_call("alice", "bob"), "403 173");
    net.finish();
}

#[test]
fn the_callers_system_follows_for_a_client_that_cannot() {
    let mut net = systems("profile.dispatcher.client_type = 'legacy'", "");
    forward(&mut net, PAT, "immediate", "bob");
    forward(&mut net, "bob", "immediate", KIM);
    net.send("alice", private_call("alice", PAT));
    net.expect("alice", "181");
    let invitation = net.expect(KIM, "INVITE");
    assert_eq!(invitation.values("forwarded-by-mcptt-id"), ids(&[PAT, "bob"]));
    let call = net.pick_up("alice", KIM, invitation);
    net.take_floor_after_idle(KIM, &["alice"]);
    net.speak(KIM, &["alice"]);
    net.unwatch_floor();
    net.end(call);
    net.finish();
}
