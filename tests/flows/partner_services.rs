//! What is allowed with a partner, and the services that act on a radio without its user.

use crate::forwarding::forward;
use crate::location::{asked, expect_report, locate, report};
use crate::partner_calls::PAT;
use crate::partners::systems;
use crate::relays::{call_back, pass};
use crate::support::*;

const COVERT: &str =
    "'private-call', 'group-call', 'forced-answer', 'ambient-listening', 'remote-call', 'group-selection', 'location'";

/// Two systems, each with its list for the other, or with none.
fn listing(ours: Option<&str>, theirs: Option<&str>) -> Net {
    let entry = |system: &str, port: u16, services: Option<&str>| {
        let services = services.map(|list| format!(", services = [{list}]")).unwrap_or_default();
        format!(
            "partner = [{{ domain = '{system}.example.org', psi = '@mcptt@{system}', address = 'udp:127.0.0.1:{port}'{services} }}]"
        )
    };
    let rights = "profile.dispatcher.group_selection_targets = ['@pat@partner']
                  profile.responder.allow = ['private-call', 'private-call-participation', 'call-forwarding', 'request-private-call-call-back']";
    systems(&format!("{}\n{rights}", entry("partner", 5160, ours)), &entry("mcptt", 5060, theirs))
}

fn covert_requests() -> [Draft; 5] {
    [
        private_call("alice", PAT).set("Priv-Answer-Mode", "Auto"),
        ambient_call("alice", PAT, "remote-init"),
        remote_call("alice", PAT, "private", "alice"),
        select_group("alice", PAT, "police@partner"),
        locate("alice", &[PAT]),
    ]
}

#[test]
fn covert_services_are_refused_unless_both_systems_list_them() {
    let mut net = listing(None, Some(COVERT));
    for draft in covert_requests() {
        net.ask("alice", draft, "403 179");
    }
    assert!(net.between_servers.is_empty());
    net.finish();

    let mut net = listing(Some(COVERT), None);
    // A request for locations is answered alike, whatever comes of it.
    for (draft, answer) in covert_requests().into_iter().zip(["403 180", "403 180", "403 180", "403 180", "200"]) {
        net.ask("alice", draft, answer);
        assert!(net.between_servers.drain(..).any(|message| message.kind() == "403 179"));
    }
    net.finish();
}

#[test]
fn an_empty_list_allows_nothing_in_either_direction() {
    let mut net = listing(Some(""), None);
    let to_alias = private_call("alice", "chief@partner").extension(&plain("call-to-functional-alias-ind", true));
    for draft in [
        private_call("alice", PAT),
        to_alias,
        call_back("alice", PAT, "request"),
        group_call("alice", "police@partner"),
        regroup("alice", "flood", &["fire", "police@partner"]),
    ] {
        net.ask("alice", draft, "403 179");
    }
    net.ask("bob", affiliate("bob", &["police@partner"]), "200");
    assert_eq!(net.groups_of("bob"), [""; 0]);
    assert!(net.between_servers.is_empty());

    net.ask(PAT, private_call(PAT, "bob"), "403 180");
    net.ask(PAT, group_call(PAT, "fire"), "403 180");
    net.ask(
        "chief@partner",
        crate::partners::theirs("chief@partner", "riot@partner", &["boats@partner", "fire"]),
        "480 180",
    );
    net.finish();
}

#[test]
fn without_forwarding_a_partner_can_neither_send_our_caller_on_nor_skip_our_callees_rules() {
    let mut net = listing(Some("'private-call'"), None);
    forward(&mut net, PAT, "immediate", "bob");
    net.ask("alice", private_call("alice", PAT), "403 179");
    crate::forwarding::is_forwarded(&mut net, "chief@partner", private_call("chief@partner", PAT), "bob", "immediate");
    net.ask("chief@partner", forwarded_call("chief@partner", "bob"), "403 180");
    net.finish();
}

#[test]
fn a_listed_partners_user_is_listened_to_and_their_other_call_ends_that() {
    let mut net = listing(Some(COVERT), Some(COVERT));
    let invitation = net.talk("alice", PAT, private_call("alice", PAT).set("Priv-Answer-Mode", "Auto"));
    assert_eq!(invitation.header("Priv-Answer-Mode"), "Auto");
    net.skip_floor();
    let call = net.call_with(
        "alice",
        PAT,
        ambient_call("alice", PAT, "remote-init").replace("mc_granted;mc_implicit_request", "mc_priority=1"),
    );
    assert_eq!(call.invitation.header("Alert-Info"), "<file:///dev/null>");
    net.hear(&[PAT], "Granted");
    net.hear(&["alice"], "Taken pat");
    net.speak(PAT, &["alice"]);
    assert!(!net.is_audible("alice"));
    net.unwatch_floor();

    net.send("chief@partner", private_call("chief@partner", PAT));
    assert_eq!(net.accept(PAT, "BYE").body(), "");
    net.accept("alice", "BYE").assert_values(&[("release-reason", "call-request-for-listened-to-client")]);
    let invitation = net.expect(PAT, "INVITE");
    let call = net.pick_up("chief@partner", PAT, invitation);
    net.end(call);
    assert!(net.nodes[..2].iter().all(|node| node.audit.iter().any(|record| record["kind"] == "ambient_listening")));
    net.finish();
}

#[test]
fn a_listed_partners_user_is_steered_and_located() {
    let mut net = listing(Some(COVERT), Some(COVERT));
    net.ask("bob", remote_call("bob", PAT, "private", "alice"), "403 158");
    pass(&mut net, "alice", PAT, remote_call("alice", PAT, "private", "bob"))
        .assert_values(&[("mcptt-called-party-id", "@bob")]);
    net.ask("alice", remote_call("alice", PAT, "group", "boats@partner"), "403 120");
    pass(&mut net, "alice", PAT, select_group("alice", PAT, "boats@partner"))
        .assert_values(&[("mcptt-calling-group-id", &id("boats@partner")), ("affiliation-required", "true")]);
    let response = message_to(PAT, "alice", "response-type", "group-selection-change-response");
    pass(&mut net, PAT, "alice", response.param(&uri("mcptt-request-uri", "boats@partner")))
        .assert_values(&[("mcptt-calling-group-id", &id("boats@partner"))]);

    net.ask("alice", locate("alice", &[PAT]), "200");
    let answers = asked(&mut net, PAT);
    net.ask(PAT, report(&answers, 99), "200");
    expect_report(&mut net, PAT, "99");
    net.ask(PAT, report("", 100), "200");
    assert!(
        net.nodes[1].audit.iter().any(|record| record["kind"] == "location_request" && record["by"] == id("alice"))
    );
    net.finish();
}
