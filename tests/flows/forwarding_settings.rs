//! A user's forwarding settings (TS 23.379 §10.7.5.2.1, §10.7.5.2.5).

use crate::forwarding::{crew, is_forwarded, set};
use crate::support::*;

/// Each element of the settings in a response, less its prefix.
fn reported(response: &Msg) -> Vec<(&'static str, String)> {
    let names = [
        "owner",
        "target-mcptt-id",
        "target-functional-alias",
        "target-display-name",
        "immediate",
        "no-answer",
        "manual-input",
        "user-not-available",
    ];
    names
        .into_iter()
        .map(|name| (name, response.value(&format!("x:{name}"))))
        .filter(|(_, value)| !value.is_empty())
        .collect()
}

#[test]
fn only_what_was_set_is_reported_and_only_to_the_client_that_asked() {
    let mut net = Net::lab();
    net.log_on(&["bob", "bob#2"]);
    let empty = set(&mut net, "bob", &[]);
    empty.assert_values(&[("mcptt-request-uri", "@bob"), ("request-type", "forward-private-call-settings-response")]);
    assert_eq!(
        (reported(&empty), empty.attributes("x:forwarding-settings-response", "id")),
        (vec![], vec!["7".to_owned()])
    );

    set(
        &mut net,
        "bob",
        &[("target-mcptt-id", "@carol"), ("target-display-name", "&lt;C&gt; &amp;&#10;\"co\""), ("no-answer", "1")],
    );
    let untyped = forwarding_settings("bob#2", &[("immediate", "false")])
        .replace(&plain("request-type", "forward-private-call-settings-request"), "");
    assert_eq!(net.ask("bob#2", untyped, "200").body(), "");
    let expected = [
        ("target-mcptt-id", id("carol")),
        ("target-display-name", "<C> &\n\"co\"".into()),
        ("immediate", "false".into()),
        ("no-answer", "true".into()),
    ];
    assert_eq!(reported(&net.accept("bob#2", "MESSAGE")), expected);

    let replaced = set(&mut net, "bob", &[("target-functional-alias", "@duty-officer")]);
    assert_eq!(
        reported(&replaced)[..2],
        [("target-functional-alias", id("duty-officer")), ("immediate", "false".into())]
    );
    net.finish();
}

#[test]
fn a_change_is_all_or_nothing() {
    let mut net = Net::lab();
    net.log_on(&["frank", "grace"]);
    let off = ("user-not-available", "false");
    let refused = [
        (vec![("target-mcptt-id", "@dave"), ("target-functional-alias", "@duty-officer"), off], "400"),
        (vec![("target-mcptt-id", "@dave"), ("target-mcptt-id", "@carol"), off], "400"),
        (vec![("immediate", "perhaps"), off], "400"),
        (vec![("target-mcptt-id", "dave"), off], "400"),
        (vec![("target-mcptt-id", "@dave"), ("immediate", "true"), off], "403 173"),
        (vec![("target-mcptt-id", "@bob"), off], "403 173"),
        (vec![("target-mcptt-id", "@nobody"), off], "403 173"),
        (vec![("target-functional-alias", "@duty-officer"), off], "403 173"),
        (vec![("owner", "@nobody"), off], "403 100"),
    ];
    for (changes, refusal) in refused {
        net.ask("frank", forwarding_settings("frank", &changes), refusal);
    }
    assert_eq!(reported(&set(&mut net, "frank", &[])), []);
    set(&mut net, "frank", &[("target-mcptt-id", "@dave"), ("immediate", "false")]);
    net.ask("grace", forwarding_settings("grace", &[("manual-input", "true")]), "403 173");
    set(&mut net, "grace", &[("manual-input", "false")]);
    net.finish();
}

#[test]
fn an_alert_indication_excuses_no_flaw_in_a_change_of_settings() {
    let mut net = crew("");
    let change = || {
        forwarding_settings("bob", &[("target-mcptt-id", "@carol"), ("immediate", "true")])
            .part("application/vnd.3gpp.mcptt-signed+xml", "<signatures/>")
    };
    net.ask("bob", change(), "403 139");
    net.ask("bob", change().param(&alert(true)), "403 139");
    net.finish();
}

#[test]
fn a_user_with_the_right_manages_anothers_settings_within_that_users_profile() {
    let mut net = Net::with("profile.dispatcher.allow = ['call-forwarding-for-other-users']");
    net.log_on(&["alice"]);
    net.ask("alice", forwarding_settings("alice", &[("owner", "@nobody")]), "404");
    net.ask("alice", forwarding_settings("alice", &[("owner", "@frank"), ("target-mcptt-id", "@bob")]), "403 173");
    let response = set(&mut net, "alice", &[("owner", "@frank"), ("target-mcptt-id", "@dave")]);
    assert_eq!(reported(&response), [("owner", id("frank")), ("target-mcptt-id", id("dave"))]);
    assert_eq!(reported(&set(&mut net, "alice", &[("owner", "@alice")])), []);
    net.ask("alice", private_call("alice", "frank"), "480 175");
    net.accept("alice", "MESSAGE").assert_values(&[("forwarding-target-id", "@dave")]);
    net.finish();
}

#[test]
fn settings_outlive_log_off_and_a_new_default_but_not_their_permission() {
    let mut net = Net::lab();
    net.log_on(&["alice", "frank"]);
    set(&mut net, "frank", &[("target-mcptt-id", "@dave")]);
    net.ask("frank", log_off("frank"), "200");
    net.nodes[0].config = config(&["profile.part-time.forwarding.target = '@bob'"]);
    net.restart();
    net.ask("alice", private_call("alice", "frank"), "480 175");
    net.accept("alice", "MESSAGE").assert_values(&[("forwarding-target-id", "@dave")]);
    net.nodes[0].config = config(&["profile.part-time.forwarding.allowed_targets = []"]);
    net.restart();
    net.ask("alice", private_call("alice", "frank"), "404");
    net.finish();
}

#[test]
fn a_display_name_alone_does_not_fix_the_default_target() {
    let mut net = crew("");
    net.log_on(&["frank"]);
    set(&mut net, "frank", &[("target-display-name", "Cover")]);
    net.ask("frank", log_off("frank"), "200");
    net.reload(&["profile.part-time.forwarding.target = '@bob'"]);
    is_forwarded(&mut net, "alice", private_call("alice", "frank"), "bob", "no-answer");
    net.wind_up();
}

#[test]
fn changes_that_race_are_stored_one_after_the_other() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob", "bob#2"]);
    net.hold_writes();
    let first = net.send("bob", forwarding_settings("bob", &[("target-mcptt-id", "@carol"), ("immediate", "true")]));
    let second = net.send("bob#2", forwarding_settings("bob#2", &[("no-answer", "true")]));
    net.expect_silence();

    // Until it is stored, the change has no effect.
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    let other = net.expect("bob#2", "INVITE");
    net.refuse("bob", &invitation, Draft::new(486));
    net.refuse("bob#2", &other, Draft::new(486));
    net.conclude("alice", &invite, "486");

    net.nodes[0].store_fails = true;
    net.finish_writes();
    net.conclude("bob", &first, "500");
    net.nodes[0].store_fails = false;
    net.finish_writes();
    net.conclude("bob#2", &second, "200");
    assert_eq!(reported(&net.accept("bob#2", "MESSAGE")), [("no-answer", "true".into())]);
    net.finish();
}
