//! Emergencies, alerts and regroups where something else goes wrong at the same time.

use crate::group_calls::fire;
use crate::partners::systems;
use crate::regroup::expect_notices;
use crate::support::*;
use std::time::Duration;

const PAT: &str = "pat@partner";
const CHIEF: &str = "chief@partner";

/// flood is our fire and the partner's police. bob, dave and pat are in it.
fn flood(patch: &str) -> Net {
    let mut net = systems(patch, "");
    net.join(&["dave"], "fire");
    net.ask("alice", regroup("alice", "flood", &["fire", "police@partner"]), "200");
    expect_notices(&mut net, &["bob", "dave", PAT], "create", "flood");
    net
}

/// By INVITE or by MESSAGE.
#[track_caller]
fn assert_told(net: &mut Net, who: &str, indication: &str) {
    assert!(net.drain(who).iter().any(|message| message.value(indication) == "true"), "{who} has no {indication}");
}

#[test]
fn a_member_with_no_place_in_an_emergency_call_is_told_of_it() {
    let mut net = fire("max_participants = 2", "");
    net.gather("alice", group_call("alice", "fire").param(&emergency(true)), &["bob"]);
    net.advance(secs(16));
    assert_told(&mut net, "dave", "emergency-ind");
    net.wind_up();
}

#[test]
fn a_member_who_is_ringing_is_told_of_an_upgrade_at_once() {
    let mut net = fire("", "");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob"]);
    let ringing = net.expect("dave", "INVITE");
    net.respond("dave", &ringing, Draft::new(180));
    net.ask_within(party.leg("bob"), indicate("bob", &emergency(true)), "200");
    net.accept("dave", "MESSAGE").assert_values(&[("emergency-ind", "true")]);
    net.refuse("dave", &ringing, Draft::new(603));
    net.wind_up();
}

#[test]
fn an_initiator_who_calls_a_chat_group_again_reaches_its_members() {
    let mut net = fire("kind = 'chat'", "");
    let ok = net.ask("bob", chat("bob", "fire").param(&emergency(true)), "200");
    let mut party = Party { legs: [("bob".into(), net.confirm("bob", &ok))].into(), invitation: None, answer: ok };
    ["alice", "dave"].iter().for_each(|who| drop(net.take_invite(&mut party, who)));
    net.disperse(party);
    net.ask("bob", chat("bob", "fire").param(&emergency(true)), "200");
    assert_told(&mut net, "dave", "emergency-ind");
    net.wind_up();
}

#[test]
fn a_lone_chat_participant_who_calls_anew_keeps_the_call() {
    let mut net = fire("kind = 'chat'", "");
    let ok = net.ask("bob", chat("bob", "fire"), "200");
    net.confirm("bob", &ok);
    net.ask("bob", chat("bob", "fire").param(&emergency(true)), "200");
    assert_eq!(net.counts().calls, 1);
    net.wind_up();
}

#[test]
fn an_emergency_in_a_chat_regroup_reaches_a_partners_user_who_has_left() {
    let mut net = flood("group = [{ id = '@template', kind = 'chat' }]");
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
    let mut net = flood("");
    net.gather("bob", group_call("bob", "flood"), &["dave", PAT]);
    net.restart();
    net.gather("bob", group_call("bob", "flood").param(&emergency(true)), &["dave"]);
    net.advance(secs(60));
    assert_told(&mut net, PAT, "emergency-ind");
    net.wind_up();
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
fn a_partners_user_who_affiliates_during_a_call_is_invited_at_once() {
    let mut net = systems("", "");
    net.join(&["dave"], "fire");
    net.gather("bob", group_call("bob", "fire"), &["dave"]);
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    net.expect(PAT, "INVITE");
    net.wind_up();
}

#[test]
fn a_latecomer_is_not_told_of_an_alert_that_has_been_cancelled() {
    let mut net = fire("", "");
    let call = group_call("bob", "fire").param(&(emergency(true) + &alert(true))).part(LOCATION, REPORT);
    net.gather("bob", call, &["alice", "dave"]);
    net.ask("bob", signal("bob", "fire", &alert(false)), "200");
    net.join(&["erin"], "fire");
    net.expect("erin", "INVITE").assert_values(&[("emergency-ind", "true"), ("alert-ind", "false")]);
    net.wind_up();
}

#[test]
fn a_cancelled_alert_does_not_come_back_at_the_partner() {
    let mut net = flood("");
    let call = group_call("bob", "flood").param(&(emergency(true) + &alert(true)));
    let mut party = net.gather("bob", call, &["dave", PAT]);
    net.leave(&mut party, PAT);
    net.ask("bob", signal("bob", "flood", &alert(false)), "200");
    ["bob", "dave", PAT].iter().for_each(|who| drop(net.accept(who, "MESSAGE")));
    net.advance(secs(16));
    assert!(net.nodes[1].store.keys().all(|(kind, _)| kind != "alert"));
    net.wind_up();
}

#[test]
fn an_alert_raised_while_the_link_is_down_reaches_the_partner_afterwards() {
    let mut net = flood("");
    net.nodes[1].cut_off = true;
    net.ask("bob", signal("bob", "flood", &alert(true)), "200");
    net.advance(secs(40));
    net.nodes[1].cut_off = false;
    net.advance(secs(120));
    assert_told(&mut net, PAT, "alert-ind");
    net.wind_up();
}

#[test]
fn a_partner_that_lost_a_race_for_our_group_still_learns_of_the_regroup() {
    let mut net = systems("", "");
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    net.nodes[1].cut_off = true;
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    expect_notices(&mut net, &["bob"], "create", "flood");
    net.advance(Duration::from_millis(100));
    let theirs = regroup(CHIEF, "storm@partner", &["police@partner", "fire"]);
    let request = net.send(CHIEF, theirs.replace(&id("template"), &id("template@partner")));
    net.nodes[1].cut_off = false;
    net.advance(secs(120));
    net.conclude(CHIEF, &request, "480 148");
    expect_notices(&mut net, &[PAT], "create", "flood");
    net.wind_up();
}

#[test]
fn a_removal_that_the_core_could_not_deliver_is_repeated() {
    let mut net = flood("");
    net.nodes[1].cut_off = true;
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    let removal = net.between_servers.last().unwrap().clone();
    net.respond("scscf", &removal, Draft::new(480));
    net.nodes[1].cut_off = false;
    net.advance(secs(120));
    assert_eq!(net.nodes[1].core.counts().regroups, 0);
    net.wind_up();
}

#[test]
fn a_partner_cannot_take_an_id_in_our_domain() {
    let mut net = systems("", "");
    let theirs = regroup(CHIEF, "flood@nowhere", &["police@partner", "fire"]);
    net.nodes[0].cut_off = true;
    net.send(CHIEF, theirs.replace(&id("template"), &id("template@partner")));
    let request = net.between_servers[0].clone();
    let flow = mcptt::Flow::new(request.flow.transport, request.flow.remote, request.flow.local);
    net.inject(flow, request.text.replace(&id("flood@nowhere"), &id("floodxx")));
    assert_eq!(net.between_servers.last().unwrap().kind(), "403 165");
    net.nodes[0].cut_off = false;
    net.wind_up();
}

#[test]
fn a_client_that_de_affiliates_loses_the_roster() {
    let mut net = fire("", "");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.subscribe("bob", subscribe("bob", "conference", "fire").uri(party.answer.contact()));
    net.ask("bob", affiliate("bob", &[]), "200");
    net.expect_bye(&mut party, &["bob"]);
    net.advance(Duration::from_millis(400));
    let state = net.accept("bob", "NOTIFY").header("Subscription-State").to_string();
    assert!(state.starts_with("terminated"), "{state}");
    net.wind_up();
}

#[test]
fn an_upgrade_is_not_refused_for_a_flaw_in_the_last_part() {
    let mut net = fire("", "");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    let leg = party.leg("bob");
    leg.sequence += 1;
    let text = net.compose("bob", leg.address(indicate("bob", &emergency(true)).part(LOCATION, REPORT)));
    let end = text.rfind("\r\n--").unwrap();
    let flow = net.flow("bob");
    net.inject(flow, format!("{}{}", &text[..end], " ".repeat(text.len() - end)));
    net.expect("bob", "200");
    net.wind_up();
}

#[test]
fn an_alert_on_a_regroup_is_withdrawn_when_the_regroup_ends() {
    let mut net = fire("", "");
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    expect_notices(&mut net, &["alice", "bob", "dave"], "create", "flood");
    net.ask("bob", signal("bob", "flood", &alert(true)), "200");
    ["alice", "bob", "dave"].iter().for_each(|who| drop(net.accept(who, "MESSAGE")));
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    assert!(net.drain("bob").iter().any(|message| message.value("alert-ind") == "false"));
    net.wind_up();
}

#[test]
fn a_partners_restricted_user_is_not_named_in_the_roster() {
    let mut net = systems("", "user = [{ id = '@pat@partner', restricted = true }]");
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    let party = net.gather("bob", group_call("bob", "fire"), &[PAT]);
    let (_, roster) = net.subscribe("bob", subscribe("bob", "conference", "fire").uri(party.answer.contact()));
    assert!(!roster.attributes("user", "entity").contains(&id(PAT)));
    net.wind_up();
}

#[test]
fn a_user_regroup_is_called_from_either_system() {
    let mut net = systems("", "");
    net.ask("alice", regroup_users("alice", "flood", &["bob", PAT]), "200");
    expect_notices(&mut net, &["bob", PAT], "create", "flood");
    for (caller, invitee) in [("bob", PAT), (PAT, "bob")] {
        let party = net.gather(caller, group_call(caller, "flood"), &[invitee]);
        net.disperse(party);
    }
    net.finish();
}

#[test]
fn imminent_peril_crosses_systems_and_survives_a_restart() {
    let mut net = flood("");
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
