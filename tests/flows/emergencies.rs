//! Emergency and imminent peril group calls (TS 24.379 §6.3.3.1, §10.1.1.4.7, §10.1.1.4.8).

use crate::group_calls::fire;
use crate::support::*;

/// alice, bob and dave are in a call. erin is affiliated, and has left it.
fn in_call(keys: &str, patch: &str) -> (Net, Party) {
    let mut net = fire(keys, patch);
    net.join(&["erin"], "fire");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave", "erin"]);
    net.leave(&mut party, "erin");
    (net, party)
}

/// The participants get a re-INVITE and erin a MESSAGE, with these values.
#[track_caller]
fn expect_news(net: &mut Net, party: &mut Party, participants: &[&str], priority: &str, values: &[(&str, &str)]) {
    for who in participants {
        let update = net.take_invite(party, who);
        assert_eq!(update.assert_values(values).header("Resource-Priority"), priority);
        assert!(update.header("To").contains(";tag=") && update.part(SDP).contains("m=audio 20000"));
    }
    net.accept("erin", "MESSAGE")
        .assert_values(values)
        .assert_values(&[("mcptt-request-uri", "@erin"), ("mcptt-calling-group-id", "@fire")]);
    net.expect_silence();
}

/// By INVITE or by MESSAGE.
#[track_caller]
pub fn assert_told(net: &mut Net, who: &str, indication: &str) {
    assert!(net.drain(who).iter().any(|message| message.value(indication) == "true"), "{who} has no {indication}");
}

#[test]
fn only_some_combinations_of_indications_make_sense() {
    let mut net = fire("", "");
    for indications in [emergency(true) + &peril(true), emergency(false) + &alert(true), peril(true) + &alert(true)] {
        net.ask("bob", group_call("bob", "fire").param(&indications), "403 150");
    }
    // The order and the repetition are those of the MCOP client.
    let party = net.gather(
        "bob",
        group_call("bob", "fire").param(&(peril(true) + &alert(false) + &alert(false))),
        &["alice", "dave"],
    );
    party.invited().assert_values(&[("imminentperil-ind", "true"), ("alert-ind", "")]);
    net.disperse(party);
    let party =
        net.gather("bob", group_call("bob", "fire").param(&(peril(false) + &emergency(true))), &["alice", "dave"]);
    party.invited().assert_values(&[("emergency-ind", "true"), ("alert-ind", "false")]);
    net.disperse(party);
    net.finish();
}

#[test]
fn it_takes_the_right_of_the_profile_and_of_the_group_and_no_other_dedicated_group() {
    let cases = [
        ("", "user = [{ id = '@bob', profiles = ['trainee'] }]"),
        ("emergency_calls = false, imminent_peril_calls = false", ""),
        ("", "profile.responder = { emergency_group = '@lounge', imminent_peril_group = '@lounge' }"),
    ];
    for (keys, patch) in cases {
        let mut net = fire(keys, patch);
        let refusal = net.ask("bob", group_call("bob", "fire").param(&emergency(true)), "403");
        refusal.assert_values(&[("emergency-ind", "false"), ("alert-ind", "false")]);
        net.ask("bob", group_call("bob", "fire").param(&peril(true)), "403")
            .assert_values(&[("imminentperil-ind", "false")]);
        for priority in ["mcpttp.15", "mcpttp.8"] {
            net.ask("bob", group_call("bob", "fire").set("Resource-Priority", priority), "403");
        }
        let party =
            net.gather("bob", group_call("bob", "fire").set("Resource-Priority", "mcpttp.0"), &["alice", "dave"]);
        party.invited().assert_values(&[("emergency-ind", ""), ("imminentperil-ind", "")]);
        net.disperse(party);
        net.finish();
    }
}

#[test]
fn an_emergency_call_affiliates_its_caller_and_its_state_outlasts_the_call_and_a_restart() {
    let mut net = fire(
        "",
        "profile.responder = { emergency_group = '@fire', max_affiliations = 0 }\nprofile.dispatcher.max_affiliations = 5",
    );
    net.log_on(&["erin"]);
    let call = group_call("erin", "fire")
        .param(&(emergency(true) + &alert(true)))
        .part(LOCATION, REPORT)
        .set("Resource-Priority", "wrong.1");
    let party = net.gather("erin", call, &["alice"]);
    let values = [("emergency-ind", "true"), ("alert-ind", "true"), ("mcptt-calling-user-id", "@erin")];
    assert_eq!(
        (party.invited().assert_values(&values).header("Resource-Priority"), party.invited().part(LOCATION)),
        ("mcpttp.15", REPORT)
    );
    net.disperse(party);
    assert_eq!(net.groups_of("erin"), ids(&["fire"]));

    net.restart();
    let party = net.gather("alice", group_call("alice", "fire").set("Resource-Priority", "mcpttp.15"), &["erin"]);
    party.answer.assert_values(&values);
    assert_eq!(party.invited().assert_values(&values).part(LOCATION), REPORT);
    net.disperse(party);
    net.finish();
}

#[test]
fn an_emergency_that_nobody_takes_keeps_its_state_and_undoes_its_affiliation() {
    let mut net = Net::lab();
    net.log_on(&["carol"]);
    net.ask("carol", group_call("carol", "medic").param(&emergency(true)), "480");
    assert_eq!(net.groups_of("carol"), [""; 0]);
    net.join(&["carol", "erin"], "medic");
    let party = net.gather("erin", group_call("erin", "medic"), &["carol"]);
    party.invited().assert_values(&[("emergency-ind", "true")]);
    net.disperse(party);
    net.finish();
}

#[test]
fn a_call_is_upgraded_joined_by_a_second_initiator_and_cancelled() {
    let (mut net, mut party) = in_call("max_duration = '25s'", "");
    net.ask_within(party.leg("bob"), indicate("bob", &(emergency(true) + &alert(false))), "200");
    expect_news(
        &mut net,
        &mut party,
        &["alice", "dave"],
        "mcpttp.15",
        &[("emergency-ind", "true"), ("alert-ind", "false"), ("mcptt-calling-user-id", "@bob")],
    );
    net.ask_within(party.leg("bob"), indicate("bob", &emergency(true)), "200");
    net.advance(secs(26)); // the maximum duration does not run

    net.ask_within(party.leg("dave"), indicate("dave", &emergency(true)), "200");
    for who in ["alice", "bob", "erin"] {
        net.accept(who, "MESSAGE").assert_values(&[("emergency-ind", "true"), ("mcptt-calling-user-id", "@dave")]);
    }
    net.ask_within(party.leg("bob"), indicate("bob", &emergency(false)), "403")
        .assert_values(&[("emergency-ind", "true")]);
    net.ask_within(party.leg("alice"), indicate("alice", &(emergency(false) + &alert(false))), "200");
    expect_news(
        &mut net,
        &mut party,
        &["bob", "dave"],
        "mcpttp.0",
        &[("emergency-ind", "false"), ("alert-ind", ""), ("mcptt-calling-user-id", "@alice")],
    );
    net.advance(secs(24));
    net.expect_silence();
    net.advance(secs(1));
    net.expect_bye(&mut party, &["alice", "bob", "dave"]);
    net.finish();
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
fn an_emergency_ends_at_its_time_limit_from_the_first_request() {
    let (mut net, mut party) = in_call("", "service.group_emergency_time_limit = '20s'");
    net.ask_within(party.leg("bob"), indicate("bob", &emergency(true)), "200");
    expect_news(&mut net, &mut party, &["alice", "dave"], "mcpttp.15", &[]);
    net.advance(secs(15));
    net.ask_within(party.leg("dave"), indicate("dave", &emergency(true)), "200");
    for who in ["alice", "bob", "erin"].iter() {
        net.accept(who, "MESSAGE");
    }
    net.advance(secs(5));
    expect_news(&mut net, &mut party, &["alice", "bob", "dave"], "mcpttp.0", &[("emergency-ind", "false")]);
    net.disperse(party);
    net.finish();
}

#[test]
fn a_member_who_rang_through_the_upgrade_or_joins_later_learns_of_it() {
    let mut net = fire("", "");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob"]);
    net.ask_within(party.leg("bob"), indicate("bob", &emergency(true)), "200");
    net.take_invite(&mut party, "alice");
    let ringing = net.expect("dave", "INVITE");
    ringing.assert_values(&[("emergency-ind", "")]);
    net.accept("dave", "MESSAGE").assert_values(&[("emergency-ind", "true")]);
    party.legs.insert("dave".into(), net.answer("dave", &ringing));
    let values = [("emergency-ind", "true"), ("mcptt-calling-user-id", "@bob")];
    net.take_invite(&mut party, "dave").assert_values(&values);
    net.join(&["erin"], "fire");
    net.take_invite(&mut party, "erin").assert_values(&values);
    net.leave(&mut party, "erin");
    net.enter(&mut party, "erin", group_call("erin", "fire"), "200 123").assert_values(&values);
    net.disperse(party);
    net.finish();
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
fn an_emergency_in_a_chat_group_invites_the_members() {
    let mut net = fire("kind = 'chat'", "");
    let party = net.gather("bob", chat("bob", "fire").param(&emergency(true)), &["alice", "dave"]);
    party.invited().assert_values(&[("session-type", "chat"), ("emergency-ind", "true")]);
    net.disperse(party);
    net.finish();
}

#[test]
fn an_initiator_who_calls_a_chat_group_again_reaches_its_members() {
    let mut net = fire("kind = 'chat'", "");
    let ok = net.ask("bob", chat("bob", "fire").param(&emergency(true)), "200");
    let mut party = Party { legs: [("bob".into(), net.confirm("bob", &ok))].into(), invitation: None, answer: ok };
    for who in ["alice", "dave"].iter() {
        net.take_invite(&mut party, who);
    }
    net.disperse(party);
    net.ask("bob", chat("bob", "fire").param(&emergency(true)), "200");
    assert_told(&mut net, "dave", "emergency-ind");
    net.wind_up();
}

#[test]
fn a_part_that_is_not_granted_is_corrected_by_info() {
    let (mut net, mut party) = in_call(
        "",
        "profile.chief = { allow = ['emergency-group-call', 'cancel-group-emergency'] }\nuser = [{ id = '@alice', profiles = ['chief'] }]",
    );
    net.ask_within(party.leg("alice"), indicate("alice", &(emergency(true) + &alert(true))), "200 149");
    net.accept("alice", "INFO").assert_values(&[("emergency-ind", "true"), ("alert-ind", "false")]);
    expect_news(&mut net, &mut party, &["bob", "dave"], "mcpttp.15", &[("alert-ind", "false")]);

    net.ask_within(party.leg("dave"), indicate("dave", &peril(true)), "200 149");
    net.accept("dave", "INFO").assert_values(&[("emergency-ind", "true"), ("imminentperil-ind", "false")]);
    net.ask_within(party.leg("bob"), indicate("bob", &(emergency(true) + &alert(true))), "200");
    for who in ["alice", "dave", "erin"].iter() {
        net.accept(who, "MESSAGE").assert_values(&[("alert-ind", "true")]);
    }

    let cancel = emergency(false) + &alert(false) + &uri("originated-by", "bob");
    net.ask_within(party.leg("alice"), indicate("alice", &cancel), "200 149");
    net.accept("alice", "INFO").assert_values(&[("alert-ind", "true")]);
    expect_news(
        &mut net,
        &mut party,
        &["bob", "dave"],
        "mcpttp.0",
        &[("emergency-ind", "false"), ("alert-ind", ""), ("imminentperil-ind", "")],
    );
    net.disperse(party);
    net.finish();
}

#[test]
fn imminent_peril_is_raised_cancelled_and_replaced_by_an_emergency() {
    let (mut net, mut party) = in_call("", "");
    let raised = [("imminentperil-ind", "true"), ("emergency-ind", ""), ("mcptt-calling-user-id", "@bob")];
    net.ask_within(party.leg("bob"), indicate("bob", &peril(true)), "200");
    expect_news(&mut net, &mut party, &["alice", "dave"], "mcpttp.8", &raised);
    net.ask_within(party.leg("bob"), indicate("bob", &peril(false)), "403")
        .assert_values(&[("imminentperil-ind", "true")]);
    net.ask_within(party.leg("alice"), indicate("alice", &peril(false)), "200");
    expect_news(&mut net, &mut party, &["bob", "dave"], "mcpttp.0", &[("imminentperil-ind", "false")]);

    net.ask_within(party.leg("bob"), indicate("bob", &peril(true)), "200");
    expect_news(&mut net, &mut party, &["alice", "dave"], "mcpttp.8", &raised);
    net.ask_within(party.leg("dave"), indicate("dave", &emergency(true)), "200");
    expect_news(
        &mut net,
        &mut party,
        &["alice", "bob"],
        "mcpttp.15",
        &[("emergency-ind", "true"), ("imminentperil-ind", "false")],
    );
    net.disperse(party);
    net.finish();
}

#[test]
fn an_emergency_is_cancelled_by_message_with_a_receipt() {
    let (mut net, mut party) = in_call("", "");
    net.ask_within(party.leg("bob"), indicate("bob", &emergency(true)), "200");
    expect_news(&mut net, &mut party, &["alice", "dave"], "mcpttp.15", &[]);
    net.leave(&mut party, "alice");
    net.ask("erin", signal("erin", "fire", &emergency(false)), "403").assert_values(&[("emergency-ind", "true")]);
    net.ask("alice", signal("alice", "fire", &emergency(false)), "200");
    let receipt = [
        ("emergency-ind", "false"),
        ("emergency-ind-rcvd", "true"),
        ("mcptt-client-id", &client_id("alice")),
        ("alert-ind-rcvd", ""),
    ];
    net.accept("alice", "MESSAGE").assert_values(&receipt);
    expect_news(&mut net, &mut party, &["bob", "dave"], "mcpttp.0", &[("emergency-ind", "false")]);
    net.disperse(party);
    net.finish();
}
