//! Remotely initiated calls (TS 24.379 §10.1.5, §11.1.7) and the remote change of a selected group (§10.1.4).

use crate::relays::pass;
use crate::support::*;
use serde_json::json;

fn crew() -> Net {
    let mut net = Net::with("profile.dispatcher.group_selection_targets = ['@bob', '@carol', '@dave']");
    net.log_on(&["alice", "bob", "carol", "grace"]);
    net
}

fn response(kind: &str, outcome: &str) -> Draft {
    message_to("bob", "alice", "response-type", kind).extension(outcome)
}

#[test]
fn a_user_without_the_right_learns_nothing() {
    let mut net = crew();
    net.join(&["bob"], "fire");
    for user in ["bob", "dave", "nobody"] {
        net.ask("carol", remote_call("carol", user, "private", "carol"), "403 158");
        for group in ["fire", "medic", "template", "nowhere"] {
            net.ask("carol", remote_call("carol", user, "group", group), "403 157");
            net.ask("carol", select_group("carol", user, group), "403 155");
        }
    }
    net.ask("carol", select_group("carol", "bob", "fire").without_part(LIST), "403 155");
    for unlisted in ["grace", "erin", "nobody"] {
        net.ask("alice", select_group("alice", unlisted, "fire"), "403 155");
    }
    assert_eq!(net.audit("remote_call")[0]["refused"], "carol's profile lacks request-remote-init-private-call");
    net.finish();
}

#[test]
fn the_other_checks_come_in_order() {
    let mut net = crew();
    let requests: [fn(&str, &str) -> Draft; 2] =
        [|user, group| remote_call("alice", user, "group", group), |user, group| select_group("alice", user, group)];
    for request in requests {
        net.ask("alice", request("dave", "nowhere").without("Accept-Contact").without_part(LIST), "403");
        net.ask("alice", request("dave", "nowhere").without_part(LIST), "403 145");
        net.ask("alice", request("dave", "nowhere"), "404");
        net.ask("alice", request("carol", "nowhere"), "404 113");
        net.ask("alice", request("carol", "template"), "403 167");
        net.ask("alice", request("carol", "fire"), "403 120");
    }
    net.ask("alice", remote_call("alice", "bob", "group", "fire"), "403 120");
    net.ask("alice", remote_call("alice", "dave", "private", "alice"), "404");
    net.finish();
}

#[test]
fn a_private_call_is_asked_of_the_latest_client_and_its_outcome_reported() {
    let mut net = crew();
    net.log_on(&["bob#2"]);
    let terms = [
        ("notify-remote-user", "false"),
        ("ric-commencement-mode", "auto-mode"),
        ("ric-app-level-priority", "mcpttp.3"),
    ];
    let elements: String = terms.iter().map(|(name, value)| plain(name, value)).collect();
    pass(&mut net, "alice", "bob#2", remote_call("alice", "bob", "private", "carol").extension(&elements))
        .assert_values(&terms)
        .assert_values(&[
            ("mcptt-called-party-id", "@carol"),
            ("request-type", "remotely-initiated-private-call-request"),
        ]);
    let record = net.audit("remote_call").remove(0);
    assert_eq!(
        ["by", "user", "callee", "group", "notify", "refused"].map(|key| record[key].clone()),
        [json!(id("alice")), json!(id("bob")), json!(id("carol")), json!(null), json!(false), json!(null)]
    );
    let outcome = plain("remotely-initiated-call-outcome", "fail");
    pass(&mut net, "bob", "alice", response("remotely-initiated-private-call-response", &outcome))
        .assert_values(&[("remotely-initiated-call-outcome", "fail")]);

    let older = message_to("alice", "bob", "request-type", "remotely-initiated-private-call-request");
    pass(&mut net, "alice", "bob#2", older).assert_values(&[("mcptt-called-party-id", "")]);
    net.finish();
}

#[test]
fn the_call_is_judged_by_the_rights_of_the_user_who_makes_it() {
    let mut net = crew();
    net.join(&["bob"], "fire");
    let marked = |draft: Draft| draft.extension(&flag("remotely-initiated-call-request-ind", true));
    pass(&mut net, "alice", "grace", remote_call("alice", "grace", "private", "carol"));
    net.ask("grace", marked(private_call("grace", "carol")), "403 144");
    net.ask("bob", marked(group_call("bob", "fire")).set("Resource-Priority", "mcpttp.15"), "403");
    net.finish();
}

#[test]
fn a_group_call_is_asked_of_the_latest_affiliated_client_by_one_who_is_no_member() {
    let mut net = crew();
    net.join(&["bob"], "lounge");
    net.log_on(&["bob#2"]);
    pass(&mut net, "alice", "bob", remote_call("alice", "bob", "group", "lounge")).assert_values(&[
        ("mcptt-calling-group-id", "@lounge"),
        ("request-type", "remotely-initiated-group-call-request"),
    ]);
    let report =
        response("remotely-initiated-group-call-response", &plain("remotely-initiated-call-outcome", "success"));
    pass(&mut net, "bob", "alice", report.param(&uri("mcptt-request-uri", "lounge")))
        .assert_values(&[("mcptt-calling-group-id", "@lounge"), ("remotely-initiated-call-outcome", "success")]);
    assert_eq!(net.audit("remote_call")[0]["group"], id("lounge"));
    net.finish();
}

#[test]
fn every_client_is_asked_to_select_and_told_whether_it_must_affiliate() {
    let mut net = crew();
    net.join(&["bob"], "fire");
    net.log_on(&["bob#2"]);
    let request =
        net.send("alice", select_group("alice", "bob", "fire").extension(&plain("affiliation-required", true)));
    for (who, required) in [("bob", ""), ("bob#2", "true")] {
        net.accept(who, "MESSAGE").assert_values(&[
            ("request-type", "group-selection-change-request"),
            ("mcptt-request-uri", "@bob"),
            ("mcptt-calling-user-id", "@alice"),
            ("mcptt-calling-group-id", "@fire"),
            ("affiliation-required", required),
        ]);
    }
    net.conclude("alice", &request, "200");
    let report = response("group-selection-change-response", &plain("selected-group-change-outcome", "success"));
    pass(&mut net, "bob", "alice", report.param(&uri("mcptt-request-uri", "fire")))
        .assert_values(&[("mcptt-calling-group-id", "@fire"), ("selected-group-change-outcome", "success")]);
    assert_eq!(net.audit("group_selection")[0]["user"], id("bob"));
    net.finish();
}
