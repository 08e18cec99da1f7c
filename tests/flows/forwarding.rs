//! Private call forwarding (TS 23.379 §10.7.5).

use crate::support::*;

pub fn crew(patch: &str) -> Net {
    let mut net = Net::with(patch);
    net.log_on(&["alice", "bob", "carol", "dave", "grace"]);
    net
}

/// Changes a user's settings, and gives the server's report of them.
#[track_caller]
pub fn set(net: &mut Net, who: &str, changes: &[(&str, &str)]) -> Msg {
    net.ask(who, forwarding_settings(who, changes), "200");
    net.accept(who, "MESSAGE")
}

#[track_caller]
pub fn forward(net: &mut Net, who: &str, condition: &str, target: &str) {
    set(net, who, &[("target-mcptt-id", &format!("@{target}")), (condition, "true")]);
}

/// The end of the first call, and the request for the next.
#[track_caller]
pub fn expect_forwarding(net: &mut Net, caller: &str, invite: &Msg, target: &str, reason: &str) -> Msg {
    net.conclude(caller, invite, "480 175");
    let request = net.accept(caller, "MESSAGE");
    request.assert_values(&[
        ("forwarding-target-id", &id(target)),
        ("mcptt-called-party-id", &id(target)),
        ("forwarding-reason", reason),
    ]);
    request
}

#[track_caller]
pub fn is_forwarded(net: &mut Net, caller: &str, draft: Draft, target: &str, reason: &str) -> Msg {
    let invite = net.send(caller, draft);
    expect_forwarding(net, caller, &invite, target, reason)
}

#[test]
fn a_user_who_is_not_available_is_forwarded_by_the_profile() {
    let mut net = crew("");
    let request = is_forwarded(&mut net, "alice", private_call("alice", "frank"), "carol", "no-answer");
    assert!(request.uri() == impu("alice") && request.header("From").starts_with("<sip:mcptt@mcptt.example.org>"));
    request.assert_values(&[
        ("mcptt-request-uri", "@alice"),
        ("mcptt-calling-user-id", "@frank"),
        ("request-type", "forward-private-call-request"),
        ("forwarded-by-mcptt-id", "@frank"),
        ("forwarding-target-orig-id", "@carol"),
        ("forwarding-target-is-functional-alias", "false"),
        ("x:forwarding-reason-detail", "user-not-available"),
        ("x:forwarding-target-display-name", "Ambulance 1"),
    ]);
    let invitation = net.talk("alice", "carol", forwarded_call("alice", "carol"));
    invitation.assert_values(&[
        ("call-forwarding-ind", "true"),
        ("forwarding-sequence-number", "1"),
        ("forwarding-other-list", "@frank"),
    ]);

    net.log_on(&["frank"]);
    net.talk("alice", "frank", private_call("alice", "frank"));
    net.finish();
}

#[test]
fn immediate_forwarding_by_the_profile_needs_the_right_and_a_target() {
    let base = "profile.part-time.forwarding.conditions = ['immediate']\n";
    for (patch, forwarded) in [
        ("", true),
        ("profile.part-time.forwarding.target = 'unset'", false),
        ("profile.part-time.extends = 'trainee'", false),
    ] {
        let mut net = crew(&format!("{base}{patch}"));
        net.log_on(&["frank"]);
        if forwarded {
            is_forwarded(&mut net, "alice", private_call("alice", "frank"), "carol", "immediate")
                .assert_values(&[("x:forwarding-reason-detail", "")]);
        } else {
            net.talk("alice", "frank", private_call("alice", "frank"));
        }
        net.finish();
    }
}

#[test]
fn the_right_to_call_the_forwarder_counts_and_the_right_to_call_the_target_does_not() {
    let mut net = crew(
        "profile.closed.callers = ['@dave']\nprofile.part-time.callers = ['@dave']\nuser = [{ id = '@carol', profiles = ['closed'] }]",
    );
    net.ask("grace", private_call("grace", "frank"), "403 144");
    net.ask("alice", private_call("alice", "frank"), "403 159");
    forward(&mut net, "bob", "immediate", "carol");
    is_forwarded(&mut net, "grace", private_call("grace", "bob"), "carol", "immediate");
    net.ask("grace", private_call("grace", "carol"), "403 144");
    net.talk("grace", "carol", forwarded_call("grace", "carol"));
    net.finish();
}

#[test]
fn a_grant_is_for_one_caller_one_target_one_call_and_one_minute() {
    let mut net = crew("");
    net.ask("alice", forwarded_call("alice", "carol"), "403 173");
    for _ in 0..3 {
        is_forwarded(&mut net, "alice", private_call("alice", "frank"), "carol", "no-answer");
    }
    net.ask("bob", forwarded_call("bob", "carol"), "403 173");
    net.ask("alice", forwarded_call("alice", "dave"), "403 173");
    for _ in 0..3 {
        net.ask("alice", forwarded_call("alice", "carol").without_part(SDP), "488");
    }
    for _ in 0..3 {
        net.talk("alice", "carol", forwarded_call("alice", "carol"));
    }
    net.ask("alice", forwarded_call("alice", "carol"), "403 173");
    is_forwarded(&mut net, "alice", private_call("alice", "frank"), "carol", "no-answer");
    net.advance(secs(60));
    net.ask("alice", forwarded_call("alice", "carol"), "403 173");
    net.finish();
}

#[test]
fn a_repeated_mode_forces_an_answer_only_if_the_first_call_did() {
    let mut net = crew("");
    for (who, first, expected) in
        [("bob", "", ["", "Auto"]), ("alice", "", ["", "Auto"]), ("alice", "Auto", ["Auto", ""])]
    {
        is_forwarded(&mut net, who, private_call(who, "frank").set("Priv-Answer-Mode", first), "carol", "no-answer");
        let invitation = net.talk(who, "carol", forwarded_call(who, "carol").set("Priv-Answer-Mode", "Auto"));
        assert_eq!([invitation.header("Priv-Answer-Mode"), invitation.header("Answer-Mode")], expected);
    }
    net.finish();
}

#[test]
fn an_answer_is_not_forced_on_a_target_that_the_right_does_not_reach() {
    let mut net = crew(
        "user = [{ id = '@alice', confined = ['force-auto-answer'] }, { id = '@frank', organisation = 'Example Fire Service' }]",
    );
    is_forwarded(
        &mut net,
        "alice",
        private_call("alice", "frank").set("Priv-Answer-Mode", "Auto"),
        "carol",
        "no-answer",
    );
    let invitation = net.talk("alice", "carol", forwarded_call("alice", "carol").set("Priv-Answer-Mode", "Auto"));
    assert_eq!(invitation.header("Priv-Answer-Mode"), "");
    net.finish();
}

#[test]
fn no_answer_forwards_a_manual_call_when_the_timer_runs_out() {
    let mut net = crew("");
    forward(&mut net, "bob", "no-answer", "carol");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.advance(secs(2) - T1);
    net.expect_silence();
    net.advance(T1);
    net.expect_cancel("bob", &invitation);
    expect_forwarding(&mut net, "alice", &invite, "carol", "no-answer")
        .assert_values(&[("x:forwarding-reason-detail", "")]);
    net.talk("alice", "carol", forwarded_call("alice", "carol"));

    // An answer stops the timer, and an automatic call never starts it.
    for (mode, wait) in [("Manual", 1), ("Auto", 10)] {
        let (_, invitation) = net.ring("alice", "bob", private_call("alice", "bob").set("Answer-Mode", mode));
        net.advance(secs(wait));
        let call = net.pick_up("alice", "bob", invitation);
        net.advance(secs(10));
        net.end(call);
    }
    net.finish();
}

#[test]
fn an_answer_that_crosses_the_timer_is_ended() {
    let mut net = crew("");
    forward(&mut net, "bob", "no-answer", "carol");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.advance(secs(2));
    net.accept("bob", "CANCEL");
    net.answer("bob", &invitation);
    net.accept("bob", "BYE");
    expect_forwarding(&mut net, "alice", &invite, "carol", "no-answer");
    net.finish();
}

#[test]
fn an_unreachable_user_is_forwarded_at_once_and_a_decline_is_not() {
    let mut net = crew("");
    forward(&mut net, "bob", "no-answer", "carol");
    for status in [408, 503, 486, 480] {
        let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
        net.refuse("bob", &invitation, Draft::new(status));
        match status {
            408 | 503 => expect_forwarding(&mut net, "alice", &invite, "carol", "no-answer"),
            _ => net.conclude("alice", &invite, &status.to_string()),
        };
    }
    net.ask("bob", log_off("bob"), "200");
    is_forwarded(&mut net, "alice", private_call("alice", "bob"), "carol", "no-answer");
    net.finish();
}

#[test]
fn logging_off_in_the_middle_is_noticed() {
    let mut net = crew("");
    net.log_on(&["frank"]);
    let (invite, invitation) = net.ring("alice", "frank", private_call("alice", "frank"));
    net.ask("frank", log_off("frank"), "200");
    net.expect_cancel("frank", &invitation);
    expect_forwarding(&mut net, "alice", &invite, "carol", "no-answer");
    net.ask("carol", log_off("carol"), "200");
    net.ask("alice", forwarded_call("alice", "carol"), "404");
    net.finish();
}

#[test]
fn a_chain_of_any_kinds_goes_up_to_the_limit_whatever_the_client_lists() {
    let mut net = crew("");
    net.log_on(&["erin"]);
    forward(&mut net, "carol", "immediate", "bob");
    forward(&mut net, "bob", "no-answer", "dave");
    for dave_forwards in [false, true] {
        is_forwarded(&mut net, "alice", private_call("alice", "frank"), "carol", "no-answer");
        is_forwarded(&mut net, "alice", forwarded_call("alice", "carol"), "bob", "immediate");
        let (invite, invitation) = net.ring("alice", "bob", forwarded_call("alice", "bob"));
        net.advance(secs(2));
        net.expect_cancel("bob", &invitation);
        expect_forwarding(&mut net, "alice", &invite, "dave", "no-answer");
        let last = forwarded_call("alice", "dave").extension(&plain("forwarding-sequence-number", 0));
        if dave_forwards {
            net.ask("alice", last, "403 174");
        } else {
            let invitation = net.talk("alice", "dave", last);
            assert_eq!(invitation.values("x:display-name"), [&id("frank"), "Ambulance 1", "Engine 1"]);
            assert_eq!(
                (invitation.values("uri-entry"), invitation.value("forwarding-sequence-number")),
                (ids(&["carol", "frank", "bob"]), "3".into())
            );
            forward(&mut net, "dave", "immediate", "erin");
        }
    }
    net.finish();
}

#[test]
fn a_loop_is_cut_short_also_by_what_the_client_lists() {
    let mut net = crew("");
    forward(&mut net, "bob", "immediate", "carol");
    forward(&mut net, "carol", "immediate", "bob");
    is_forwarded(&mut net, "alice", private_call("alice", "bob"), "carol", "immediate");
    net.ask("alice", forwarded_call("alice", "carol"), "403 174");
    net.ask("carol", private_call("carol", "bob"), "403 174");

    forward(&mut net, "carol", "immediate", "dave");
    let listed = plain("forwarding-other-list", plain("entry", plain("uri-entry", id("dave"))));
    net.ask("alice", forwarded_call("alice", "carol").extension(&listed), "403 174");
    net.finish();
}

#[test]
fn the_forwarders_that_a_client_lists_are_bounded_however_many_lists_it_sends() {
    let mut net = crew("");
    is_forwarded(&mut net, "alice", private_call("alice", "frank"), "carol", "no-answer");
    let entry = |number: usize| plain("entry", plain("uri-entry", format!("sip:{number}@h")));
    let list = |at: usize| plain("forwarding-other-list", (at * 64..at * 64 + 64).map(entry).collect::<String>());
    net.phone("alice").transport = mcptt::Transport::Tcp;
    net.send("alice", forwarded_call("alice", "carol").extension(&(0..300).map(list).collect::<String>()));
    let largest = net.drain("carol").iter().map(|invitation| invitation.text.len()).max().unwrap();
    assert!(largest < 65_536, "an INVITE of {largest} bytes");
    net.wind_up();
}

#[test]
fn an_alias_is_resolved_when_it_is_called_and_when_it_is_the_target() {
    let mut net = crew("functional_alias = [{ id = '@duty-officer', alias = 'Duty officer', max_activations = 2 }]");
    set(&mut net, "bob", &[("target-functional-alias", "@duty-officer"), ("immediate", "true")]);
    net.ask("alice", private_call("alice", "bob"), "403 145");
    for who in ["carol", "dave"] {
        net.ask(who, activate(who, &["duty-officer"]), "200");
    }
    is_forwarded(&mut net, "carol", private_call("carol", "bob"), "dave", "immediate"); // never the caller
    is_forwarded(&mut net, "alice", private_call("alice", "bob"), "carol", "immediate").assert_values(&[
        ("forwarding-target-orig-id", "@duty-officer"),
        ("forwarding-target-is-functional-alias", "true"),
        ("call-to-functional-alias-ind", "false"),
        ("x:forwarding-target-display-name", "Duty officer"),
    ]);
    net.talk("alice", "carol", forwarded_call("alice", "carol"))
        .assert_values(&[("called-functional-alias-URI", "@duty-officer")]);

    forward(&mut net, "carol", "immediate", "grace");
    net.ask("alice", private_call("alice", "duty-officer"), "300").assert_values(&[("mcptt-request-uri", "@carol")]);
    let second = private_call("alice", "carol").extension(&uri("called-functional-alias-URI", "duty-officer"));
    is_forwarded(&mut net, "alice", second, "grace", "immediate")
        .assert_values(&[("forwarded-by-functional-alias", "@duty-officer")]);
    net.finish();
}

#[test]
fn a_profile_may_name_an_alias_as_the_default_target_or_permit_it() {
    let mut net = crew(
        "profile.part-time.forwarding.target = 'unset'\nprofile.part-time.forwarding.target_alias = '@duty-officer'",
    );
    net.ask("carol", activate("carol", &["duty-officer"]), "200");
    is_forwarded(&mut net, "alice", private_call("alice", "frank"), "carol", "no-answer")
        .assert_values(&[("forwarding-target-orig-id", "@duty-officer")]);
    net.finish();

    for (aliases, kind) in [("[]", "403 173"), ("['@duty-officer']", "200")] {
        let mut net = Net::with(&format!("profile.part-time.forwarding.allowed_aliases = {aliases}"));
        net.log_on(&["frank"]);
        net.ask("frank", forwarding_settings("frank", &[("target-functional-alias", "@duty-officer")]), kind);
        if kind == "200" {
            net.accept("frank", "MESSAGE");
        }
        net.finish();
    }
}
