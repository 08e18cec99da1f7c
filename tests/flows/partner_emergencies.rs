//! Emergencies, imminent peril and alerts across systems.

use crate::emergencies::assert_told;
use crate::partner_calls::{PAT, SAM, flood};
use crate::partners::systems;
use crate::regroup::expect_notices;
use crate::support::*;

/// flood is our fire and the partner's police. bob, dave and pat are in it.
fn flood_with_dave(patch: &str) -> Net {
    let mut net = systems(patch, "");
    net.join(&["dave"], "fire");
    net.ask("alice", regroup("alice", "flood", &["fire", "police@partner"]), "200");
    expect_notices(&mut net, &["bob", "dave", PAT], "create", "flood");
    net
}

#[test]
fn an_emergency_at_the_partner_is_the_whole_regroups() {
    let mut net = flood("template", "group = [{ id = '@template', alerts = false }]", "");
    net.ask("chief@partner", affiliate("chief@partner", &["police@partner"]), "200");
    expect_notices(&mut net, &["chief@partner"], "create", "flood");
    let mut party = net.gather("bob", group_call("bob", "flood"), &[PAT, SAM, "chief@partner"]);
    net.leave(&mut party, "chief@partner");
    net.ask_within(party.leg(PAT), indicate(PAT, &(emergency(true) + &alert(true))), "200 149");
    net.accept(PAT, "INFO").assert_values(&[("alert-ind", "false")]);
    let raised =
        [("emergency-ind", "true"), ("mcptt-calling-user-id", &*id(PAT)), ("mcptt-calling-group-id", "@flood")];
    for who in ["bob", SAM] {
        assert_eq!(net.take_invite(&mut party, who).assert_values(&raised).header("Resource-Priority"), "mcpttp.15");
    }
    net.accept("chief@partner", "MESSAGE").assert_values(&raised);
    net.ask("alice", cancel_regroup("alice", "flood"), "403 169");
    net.ask_within(party.leg(SAM), indicate(SAM, &emergency(false)), "403").assert_values(&[("emergency-ind", "true")]);

    net.ask("chief@partner", signal("chief@partner", "flood", &emergency(false)), "200");
    net.accept("chief@partner", "MESSAGE").assert_values(&[("emergency-ind-rcvd", "true")]);
    for who in ["bob", PAT, SAM].iter() {
        net.take_invite(&mut party, who).assert_values(&[("emergency-ind", "false")]);
    }
    for who in [PAT, SAM].iter() {
        net.leave(&mut party, who);
    }
    net.accept("bob", "BYE");

    let mut party = net.gather(SAM, group_call(SAM, "flood").param(&emergency(true)), &["bob", PAT, "chief@partner"]);
    party.invited().assert_values(&[("emergency-ind", "true")]);
    for who in [PAT, "chief@partner"].iter() {
        net.leave(&mut party, who);
    }
    net.disperse(party);
    net.finish();
}

#[test]
fn an_emergency_in_a_chat_regroup_reaches_a_partners_user_who_has_left() {
    let mut net = flood_with_dave("group = [{ id = '@template', kind = 'chat' }]");
    let ok = net.ask("bob", chat("bob", "flood"), "200");
    let mut party = Party { legs: [("bob".into(), net.confirm("bob", &ok))].into(), invitation: None, answer: ok };
    for who in ["dave", PAT] {
        net.enter(&mut party, who, chat(who, "flood"), "200");
    }
    net.leave(&mut party, PAT);
    net.ask_within(party.leg("bob"), indicate("bob", &emergency(true)), "200");
    net.take_invite(&mut party, "dave");
    net.advance(secs(16));
    assert_told(&mut net, PAT, "emergency-ind");
    net.wind_up();
}

#[test]
fn after_the_owner_restarts_its_new_call_reaches_those_in_the_old_one() {
    let mut net = flood_with_dave("");
    net.gather("bob", group_call("bob", "flood"), &["dave", PAT]);
    net.restart();
    net.gather("bob", group_call("bob", "flood").param(&emergency(true)), &["dave"]);
    net.advance(secs(60));
    assert_told(&mut net, PAT, "emergency-ind");
    net.wind_up();
}

#[test]
fn imminent_peril_crosses_systems_and_survives_a_restart() {
    let mut net = flood_with_dave("");
    let mut party = net.gather(PAT, group_call(PAT, "flood").param(&peril(true)), &["bob", "dave"]);
    party.invited().assert_values(&[("imminentperil-ind", "true"), ("mcptt-calling-user-id", &id(PAT))]);
    net.leave(&mut party, PAT);
    net.disperse(party);
    net.restart();
    let mut party = net.gather("bob", group_call("bob", "flood"), &["dave", PAT]);
    assert_eq!(party.invited().header("Resource-Priority"), "mcpttp.8");
    net.leave(&mut party, PAT);
    net.disperse(party);
    net.finish();
}

#[test]
fn an_alert_crosses_with_its_location_its_receipt_and_its_cancellation() {
    let mut net = flood("template", "", "");
    net.ask(PAT, signal(PAT, "flood", &alert(true)).part(LOCATION, REPORT), "200");
    net.accept(PAT, "MESSAGE").assert_values(&[("alert-ind-rcvd", "true"), ("mcptt-client-id", &client_id(PAT))]);
    let check = |copy: Msg| {
        assert_eq!(
            copy.assert_values(&[("alert-ind", "true"), ("mcptt-calling-user-id", &id(PAT)), ("mc-org", "Police")])
                .part(LOCATION),
            REPORT
        )
    };
    for who in ["bob", SAM].iter() {
        check(net.accept(who, "MESSAGE"));
    }
    net.ask("chief@partner", affiliate("chief@partner", &["police@partner"]), "200");
    let mut told = [net.accept("chief@partner", "MESSAGE"), net.accept("chief@partner", "MESSAGE")];
    told.sort_by_key(|message| message.value("regroup-action"));
    check(told[0].clone());

    net.ask("bob", signal("bob", "flood", &(alert(false) + &uri("originated-by", PAT))), "200");
    for who in ["bob", PAT, SAM, "chief@partner"].iter() {
        net.accept(who, "MESSAGE").assert_values(&[("alert-ind", "false")]);
    }
    assert!(net.nodes.iter().all(|node| node.store.keys().all(|(kind, _)| kind != "alert")));
    net.finish();
}

#[test]
fn a_partners_user_who_affiliates_is_told_of_an_outstanding_alert() {
    let mut net = systems("", "");
    net.ask("bob", signal("bob", "fire", &alert(true)), "200");
    net.accept("bob", "MESSAGE");
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    net.advance(secs(16));
    assert_told(&mut net, PAT, "alert-ind");
    net.wind_up();
}

#[test]
fn a_cancelled_alert_does_not_come_back_at_the_partner() {
    let mut net = flood_with_dave("");
    let call = group_call("bob", "flood").param(&(emergency(true) + &alert(true)));
    let mut party = net.gather("bob", call, &["dave", PAT]);
    net.leave(&mut party, PAT);
    net.ask("bob", signal("bob", "flood", &alert(false)), "200");
    for who in ["bob", "dave", PAT].iter() {
        net.accept(who, "MESSAGE");
    }
    net.advance(secs(16));
    assert!(net.nodes[1].store.keys().all(|(kind, _)| kind != "alert"));
    net.wind_up();
}

#[test]
fn an_alert_raised_while_the_link_is_down_reaches_the_partner_afterwards() {
    let mut net = flood_with_dave("");
    net.nodes[1].cut_off = true;
    net.ask("bob", signal("bob", "flood", &alert(true)), "200");
    net.advance(secs(40));
    net.nodes[1].cut_off = false;
    net.advance(secs(120));
    assert_told(&mut net, PAT, "alert-ind");
    net.wind_up();
}
