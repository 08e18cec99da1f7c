//! Forwarding by manual input, while a call rings (TS 24.379 §11.1.9).

use crate::forwarding::{crew, expect_forwarding, forward, is_forwarded, set};
use crate::support::*;

#[test]
fn a_ringing_user_forwards_by_hand_and_hears_the_outcome() {
    let mut net = crew("");
    let name = "<b>\"Bob\" &amp;\r\n\r\nco";
    let escaped = "&lt;b>\"Bob\" &amp;amp;&#13;\n&#13;\nco";
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    let names = plain("x:forwarded-by-display-name", escaped) + &plain("x:forwarding-target-display-name", "Medic");
    net.ask(
        "bob",
        forward_by_hand("bob", "alice", "carol").extension(&(names + &plain("forwarded-by-mcptt-id", id("dave")))),
        "200",
    );
    net.accept("bob", "CANCEL");
    net.refuse("bob", &invitation, Draft::new(480).set("Warning", "399 phone \"175 call is forwarded\""));
    let request = expect_forwarding(&mut net, "alice", &invite, "carol", "manual-input");
    request.assert_values(&[
        ("forwarded-by-mcptt-id", "@bob"),
        ("x:forwarded-by-display-name", name),
        ("x:forwarding-target-display-name", "Medic"),
    ]);
    net.talk("alice", "carol", forwarded_call("alice", "carol"))
        .assert_values(&[("x:forwarding-display-names", name), ("display-name", name)]);

    let outcome = |who: &str, to: &str| {
        let report = message_to(who, to, "response-type", "forwarding-private-call-response");
        report.param(&uri("mcptt-called-party-id", "carol")).extension(&plain("forwarding-call-outcome", "success"))
    };
    net.ask("dave", outcome("dave", "bob"), "403 173");
    net.ask("alice", outcome("alice", "dave"), "403 173");
    net.ask("alice", outcome("alice", "bob"), "200");
    net.accept("bob", "MESSAGE").assert_values(&[
        ("mcptt-request-uri", "@bob"),
        ("mcptt-calling-user-id", "@alice"),
        ("mcptt-called-party-id", "@carol"),
        ("response-type", "forward-private-call-response"),
        ("forwarding-call-outcome", "success"),
    ]);

    // It may come before the new call, and the forwarder may be offline.
    is_forwarded(&mut net, "alice", private_call("alice", "frank"), "carol", "no-answer");
    net.ask("alice", outcome("alice", "frank"), "200");
    net.talk("alice", "carol", forwarded_call("alice", "carol"));
    net.finish();
}

#[test]
fn manual_input_finds_its_target_where_clients_put_it() {
    let mut net = crew("");
    set(&mut net, "bob", &[("target-mcptt-id", "@dave"), ("target-display-name", "Second engine")]);
    let bare = || message_to("bob", "alice", "request-type", "forward-private-call-request");
    for (draft, target, name) in [
        (bare().param(&uri("mcptt-called-party-id", "carol")), "carol", "Ambulance 1"),
        (bare(), "dave", "Second engine"),
    ] {
        let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
        net.ask("bob", draft, "200");
        net.expect_cancel("bob", &invitation);
        expect_forwarding(&mut net, "alice", &invite, target, "manual-input")
            .assert_values(&[("x:forwarding-target-display-name", name)]);
    }
    net.finish();
}

#[test]
fn refused_manual_input_leaves_the_call_ringing_and_its_timer_running() {
    let mut net = crew("");
    forward(&mut net, "bob", "no-answer", "dave");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.ask("carol", forward_by_hand("carol", "alice", "dave"), "403 173"); // someone else's call
    net.ask("bob", forward_by_hand("bob", "dave", "carol"), "403 173");
    net.ask("bob", forward_by_hand("bob", "alice", "bob"), "403 173");
    net.ask("bob", forward_by_hand("bob", "alice", "nobody"), "403 145");
    net.ask("bob", forward_by_hand("bob", "alice", "carol").without_part(LIST), "403 145");
    set(&mut net, "bob", &[("manual-input", "false")]);
    net.ask("bob", forward_by_hand("bob", "alice", "carol"), "403 173");
    net.advance(secs(2));
    net.expect_cancel("bob", &invitation);
    expect_forwarding(&mut net, "alice", &invite, "dave", "no-answer");

    for (callee, mode) in [("grace", "Manual"), ("carol", "Auto")] {
        let (_, invitation) = net.ring("alice", callee, private_call("alice", callee).set("Answer-Mode", mode));
        net.ask(callee, forward_by_hand(callee, "alice", "bob"), "403 173");
        let call = net.pick_up("alice", callee, invitation);
        net.end(call);
    }
    net.finish();
}

#[test]
fn manual_input_that_crosses_the_timer_a_cancel_or_an_answer_is_refused() {
    let mut net = crew("");
    forward(&mut net, "bob", "no-answer", "dave");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.advance(secs(2));
    let cancel = net.expect("bob", "CANCEL");
    net.ask("bob", forward_by_hand("bob", "alice", "carol"), "403 173");
    net.respond("bob", &cancel, Draft::new(200));
    net.refuse("bob", &invitation, Draft::new(487));
    expect_forwarding(&mut net, "alice", &invite, "dave", "no-answer");

    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.ask("alice", follow_up("CANCEL", &invite), "200");
    net.conclude("alice", &invite, "487");
    net.expect_cancel("bob", &invitation);
    net.ask("bob", forward_by_hand("bob", "alice", "carol"), "403 173");

    let call = net.call_with("alice", "bob", private_call("alice", "bob").set("Answer-Mode", "Manual"));
    net.ask("bob", forward_by_hand("bob", "alice", "carol"), "403 173");
    net.end(call);
    net.ask("alice", forwarded_call("alice", "carol"), "403 173");
    net.finish();
}

#[test]
fn manual_input_that_cannot_be_carried_out_ends_the_call_for_both() {
    let mut net = crew("");
    for (target, refusal) in [("duty-officer", "403 145"), ("alice", "403 174")] {
        let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
        let request = net.send("bob", forward_by_hand("bob", "alice", target));
        let cancel = net.expect("bob", "CANCEL");
        net.conclude("bob", &request, refusal);
        net.respond("bob", &cancel, Draft::new(200));
        net.refuse("bob", &invitation, Draft::new(487));
        net.conclude("alice", &invite, refusal);
    }
    net.finish();
}

#[test]
fn an_emergency_call_from_a_restricted_user_is_forwarded_by_hand() {
    let mut net =
        crew("profile.dispatcher.allow = ['emergency-private-call']\nuser = [{ id = '@alice', restricted = true }]");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob").param(&emergency(true)));
    invitation.assert_values(&[("mcptt-calling-user-id", "@alice")]);
    net.ask("bob", forward_by_hand("bob", "alice", "carol"), "200");
    net.expect_cancel("bob", &invitation);
    net.conclude("alice", &invite, "480 175");
    net.accept("alice", "MESSAGE");
    net.finish();
}

#[test]
fn the_other_name_of_the_right_to_forward_by_hand_is_enough() {
    let mut net = crew("profile.trainee.allow = ['private-call-participation', 'call-fwd-manual-any']");
    let (invite, invitation) = net.ring("alice", "grace", private_call("alice", "grace"));
    net.ask("grace", forward_by_hand("grace", "alice", "carol"), "200");
    net.expect_cancel("grace", &invitation);
    net.conclude("alice", &invite, "480 175");
    net.accept("alice", "MESSAGE");
    net.finish();
}
