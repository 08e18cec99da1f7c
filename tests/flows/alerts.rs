//! Emergency alerts (TS 24.379 §12.1).

use crate::group_calls::fire;
use crate::regroup::expect_notices;
use crate::support::*;

#[track_caller]
fn raise(net: &mut Net, who: &str, draft: Draft, others: &[&str]) -> Msg {
    net.ask(who, draft, "200");
    let receipt = [
        ("mcptt-request-uri", &*id(who)),
        ("alert-ind", "true"),
        ("alert-ind-rcvd", "true"),
        ("mcptt-client-id", &client_id(who)),
    ];
    net.accept(who, "MESSAGE").assert_values(&receipt);
    let copies: Vec<Msg> = others
        .iter()
        .map(|other| net.accept(other, "MESSAGE").assert_values(&[("mcptt-request-uri", &id(other))]).clone())
        .collect();
    copies[0]
        .assert_values(&[
            ("alert-ind", "true"),
            ("mcptt-calling-user-id", &id(who)),
            ("mcptt-calling-group-id", "@fire"),
        ])
        .clone()
}

fn alert_from(who: &str) -> Draft {
    signal(who, "fire", &alert(true)).part(LOCATION, REPORT)
}

#[test]
fn an_alert_reaches_the_others_with_its_location_and_starts_no_emergency() {
    let mut net = fire("", "user = [{ id = '@dave', restricted = true }]");
    net.ask("dave", activate("dave", &["duty-officer"]), "200");
    let draft = alert_from("dave").extension(&uri("functional-alias-URI", "duty-officer")).replace(&client("dave"), "");
    let copy = raise(&mut net, "dave", draft, &["alice", "bob"]);
    assert_eq!(
        copy.assert_values(&[("mc-org", "Example Fire Service"), ("functional-alias-URI", "@duty-officer")])
            .part(LOCATION),
        REPORT
    );
    let party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    party.invited().assert_values(&[("emergency-ind", "")]);
    net.disperse(party);
    net.finish();
}

#[test]
fn the_checks_come_in_order() {
    let mut net =
        fire("", "profile.dispatcher.alert_group = '@lounge'\nuser = [{ id = '@grace', profiles = ['trainee'] }]");
    net.log_on(&["grace", "carol"]);
    let to = |who: &str, group: &str| signal(who, group, &alert(true));
    net.ask("grace", to("grace", "nowhere").without("Accept-Contact"), "403");
    net.ask("grace", to("grace", "nowhere"), "404 113");
    net.ask("grace", to("grace", "template"), "403 168");
    for who in ["grace", "alice"] {
        net.ask(who, to(who, "fire"), "403").assert_values(&[("alert-ind", "false")]);
    }
    net.ask("carol", to("carol", "fire"), "403 120");
    net.finish();

    let mut net = fire("alerts = false", "");
    net.ask("bob", to("bob", "fire"), "403");
    net.finish();
}

#[test]
fn a_flaw_in_an_optional_part_stops_no_alert() {
    let mut net = fire("", "");
    let bare = || signal("bob", "fire", &alert(true));
    let flawed = [
        bare(),
        bare().part(LOCATION, "<location-info><Report>"),
        bare().part(LOCATION, REPORT.replace("Normal", "Encrypted")),
        bare().part("a/b\r\nno header", "x").part("application/vnd.3gpp.mcptt-signed+xml", "<signatures/>"),
        (0..20).fold(bare(), |draft, _| draft.part("a/b", "c")),
        bare().extension(&(plain("functional-alias-URI", "no alias") + &plain("time-of-request", "now"))),
    ];
    for draft in flawed {
        assert_eq!(raise(&mut net, "bob", draft, &["alice", "dave"]).part(LOCATION), "");
    }
    let party = net.gather(
        "bob",
        group_call("bob", "fire").param(&emergency(true)).part(LOCATION, "<").part("a/b\r\n:", ""),
        &["alice", "dave"],
    );
    net.disperse(party);
    net.finish();
}

#[test]
fn an_alert_affiliates_its_sender_and_waits_for_newcomers_across_a_restart() {
    let mut net = fire("", "profile.responder.max_affiliations = 1");
    net.join(&["erin"], "medic");
    raise(&mut net, "erin", alert_from("erin"), &["alice", "bob", "dave"]);
    assert_eq!(net.groups_of("erin"), ids(&["fire", "medic"]));
    net.restart();
    net.join(&["bob#2"], "fire");
    let copy = net.accept("bob#2", "MESSAGE");
    assert_eq!(copy.assert_values(&[("alert-ind", "true"), ("mcptt-calling-user-id", "@erin")]).part(LOCATION), REPORT);
    net.finish();
}

#[test]
fn an_alert_is_cancelled_by_its_sender_or_another_with_the_right() {
    let mut net =
        fire("", "profile.loud.allow = ['activate-emergency-alert']\nuser = [{ id = '@dave', profiles = ['loud'] }]");
    raise(&mut net, "dave", alert_from("dave"), &["alice", "bob"]);
    net.ask("dave", signal("dave", "fire", &alert(false)), "403").assert_values(&[("alert-ind", "true")]);
    let of_dave = alert(false) + &uri("originated-by", "dave");
    net.log_on(&["carol"]);
    net.ask("carol", signal("carol", "fire", &of_dave), "403 120");
    net.ask("alice", signal("alice", "fire", &of_dave), "200");
    net.accept("alice", "MESSAGE").assert_values(&[
        ("alert-ind", "false"),
        ("alert-ind-rcvd", "true"),
        ("mcptt-client-id", &client_id("alice")),
    ]);
    for who in ["bob", "dave"] {
        net.accept(who, "MESSAGE").assert_values(&[
            ("alert-ind", "false"),
            ("mcptt-calling-user-id", "@alice"),
            ("originated-by", "@dave"),
        ]);
    }
    net.restart();
    net.join(&["erin"], "fire");
    net.finish();
}

#[test]
fn an_alert_on_a_regroup_is_withdrawn_when_the_regroup_ends() {
    let mut net = fire("", "");
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    expect_notices(&mut net, &["alice", "bob", "dave"], "create", "flood");
    net.ask("bob", signal("bob", "flood", &alert(true)), "200");
    for who in ["alice", "bob", "dave"].iter() {
        net.accept(who, "MESSAGE");
    }
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    assert!(net.drain("bob").iter().any(|message| message.value("alert-ind") == "false"));
    net.wind_up();
}

#[test]
fn each_half_of_a_double_cancellation_stands_alone() {
    let mut net = fire("", "");
    let party =
        net.gather("bob", group_call("bob", "fire").param(&(emergency(true) + &alert(true))), &["alice", "dave"]);
    net.disperse(party);
    let both = emergency(false) + &alert(false);
    net.ask("bob", signal("bob", "fire", &both), "200");
    net.accept("bob", "MESSAGE").assert_values(&[("alert-ind", "false"), ("emergency-ind", "true")]);
    for who in ["alice", "dave"] {
        net.accept(who, "MESSAGE").assert_values(&[
            ("alert-ind", "false"),
            ("emergency-ind", ""),
            ("originated-by", ""),
        ]);
    }
    raise(&mut net, "alice", alert_from("alice"), &["bob", "dave"]);
    net.ask("alice", signal("alice", "fire", &both), "200");
    for who in ["alice", "bob", "dave"] {
        net.accept(who, "MESSAGE").assert_values(&[("alert-ind", "false"), ("emergency-ind", "false")]);
    }
    net.finish();
}
