//! What the service promises, in the media: broadcasts, emergencies, identities, and ports.

use crate::floor::{ALL, fire, idle_call, terms_in, wind_up, with_terms};
use crate::support::*;

pub const LOCATED: &str =
    "profile.responder.allow = ['location-info-when-talking', 'emergency-group-call', 'imminent-peril-call']";
pub const PLACE: [u8; 7] = [6, 0x45, 0x7c, 0xcc, 0x01, 0xa1, 0xb3];

/// `who` raises the call's priority, and the others answer their re-INVITEs.
#[track_caller]
fn escalate(net: &mut Net, party: &mut Party, who: &str, draft: Draft) -> Msg {
    let ok = net.ask_within(party.leg(who), draft, "200");
    for other in ALL.iter().filter(|other| **other != who) {
        net.take_invite(party, other);
    }
    ok
}

#[test]
fn only_the_originator_of_a_broadcast_talks_and_the_call_ends_with_the_turn() {
    let mut net = fire("", "");
    let call = group_call("alice", "fire").param(&plain("broadcast-ind", true));
    let mut party = net.gather("alice", call, &["bob", "dave"]);
    net.hear(&ALL, "Idle");
    net.press("bob");
    net.hear(&["bob"], "Deny 5");
    let taken = net.take_floor("alice", &["bob", "dave"]);
    assert_eq!((taken.number(5), taken.number(13)), (0, 0x4400));
    escalate(&mut net, &mut party, "bob", indicate("bob", &emergency(true)));
    net.press("bob");
    assert_eq!(net.hear(&["bob"], "Deny 5").number(13), 0x5400);
    net.speak("alice", &["bob", "dave"]);
    net.release("alice");
    net.hear(&ALL, "Idle");
    net.expect_bye(&mut party, &ALL);
    net.finish();
}

#[test]
fn an_emergency_outranks_peril_and_that_an_ordinary_talker_until_it_is_cancelled() {
    let (mut net, mut party) = idle_call("", "");
    net.take_floor("alice", &["bob", "dave"]);
    escalate(&mut net, &mut party, "dave", indicate("dave", &peril(true)));
    net.press("dave");
    assert_eq!(net.hear(&["alice"], "Revoke 4").number(13), 0x0c00);
    net.hear(&["dave"], "Queued 1");
    net.release("alice");
    net.hear(&["dave"], "Granted");
    net.hear(&["alice", "bob"], "Taken dave");

    // Even without queueing, and by the re-INVITE alone.
    let upgrade = with_terms(indicate("bob", &emergency(true)), "mc_implicit_request;mc_granted");
    assert!(
        terms_in(&escalate(&mut net, &mut party, "bob", upgrade.clone())).starts_with("mc_implicit_request;mc_ssrc=")
    );
    net.hear(&["dave"], "Revoke 4");
    net.release("dave");
    net.hear(&["bob"], "Granted");
    assert_eq!(net.hear(&["alice", "dave"], "Taken bob").number(13), 0x1400);
    net.release("bob");
    net.hear(&ALL, "Idle");
    // A refresh repeats the offer, and asks for nothing.
    net.ask_within(party.leg("bob"), upgrade, "200");

    net.take_floor("dave", &["alice", "bob"]);
    escalate(&mut net, &mut party, "alice", indicate("alice", &emergency(false)));
    net.press("bob");
    net.hear(&["bob"], "Deny 1");
    wind_up(net, party);
}

#[test]
fn one_who_waits_preempts_on_raising_an_emergency_and_is_not_cut_in_on() {
    let (mut net, mut party) = idle_call("", "");
    net.take_floor("alice", &["bob", "dave"]);
    net.press("bob");
    net.hear(&["bob"], "Queued 1");
    escalate(&mut net, &mut party, "bob", indicate("bob", &emergency(true)));
    net.hear(&["alice"], "Revoke 4");
    wind_up(net, party);

    let (mut net, mut party) = idle_call("audio_cut_in = true", "");
    escalate(&mut net, &mut party, "bob", indicate("bob", &emergency(true)));
    net.take_floor("bob", &["alice", "dave"]);
    net.press("dave");
    net.hear(&["dave"], "Queued 1");
    net.speak("bob", &["alice", "dave"]);
    wind_up(net, party);
}

#[test]
fn an_emergency_puts_the_last_out_of_a_full_queue() {
    let (mut net, mut party) = idle_call("", "floor.queue_depth = 1");
    net.take_floor("alice", &["bob", "dave"]);
    net.press("dave");
    net.hear(&["dave"], "Queued 1");
    escalate(&mut net, &mut party, "bob", indicate("bob", &emergency(true)));
    net.press("bob");
    for (who, kind) in [("dave", "Deny 7"), ("alice", "Revoke 4"), ("bob", "Queued 1")] {
        net.hear(&[who], kind);
    }
    wind_up(net, party);
}

#[test]
fn an_emergency_is_not_cancelled_while_another_initiator_talks() {
    let (mut net, mut party) = idle_call("", "");
    escalate(&mut net, &mut party, "bob", indicate("bob", &emergency(true)));
    net.take_floor("bob", &["alice", "dave"]);
    let cancel = indicate("alice", &emergency(false));
    net.ask_within(party.leg("alice"), cancel.clone(), "403").assert_values(&[("emergency-ind", "true")]);
    net.ask("alice", signal("alice", "fire", &emergency(false)), "403").assert_values(&[("emergency-ind", "true")]);
    net.release("bob");
    net.hear(&ALL, "Idle");
    escalate(&mut net, &mut party, "alice", cancel.clone());

    escalate(&mut net, &mut party, "alice", indicate("alice", &emergency(true)));
    net.take_floor("alice", &["bob", "dave"]);
    escalate(&mut net, &mut party, "alice", cancel);
    wind_up(net, party);
}

#[test]
fn listeners_and_late_entrants_learn_the_talkers_id_alias_and_location() {
    let mut net = fire("", LOCATED);
    net.ask("dave", activate("dave", &["duty-officer"]), "200");
    let call = with_terms(group_call("dave", "fire"), "mc_implicit_request;mc_granted").part(LOCATION, REPORT);
    let mut party = net.gather("dave", call, &["alice", "bob"]);
    let taken = net.hear(&["alice", "bob"], "Taken dave");
    assert_eq!(taken.text(17), Some(&*id("duty-officer")));
    assert_eq!(taken.field(19), Some(&[6, 0x49, 0x42, 0xd2, 0, 0x12, 0x34][..]));
    net.release("dave");
    net.hear(&ALL, "Idle");

    net.floor("dave", REQUEST, &[(19, &PLACE)]);
    net.hear(&["dave"], "Granted");
    net.join(&["erin"], "fire");
    net.take_invite(&mut party, "erin");
    let taken = net.hear(&["alice", "bob", "erin"], "Taken dave");
    assert_eq!((taken.text(17), taken.field(19)), (Some(&*id("duty-officer")), Some(&PLACE[..])));
    net.speak("dave", &["alice", "bob", "erin"]);
    wind_up(net, party);
}

#[test]
fn a_restricted_talker_is_named_only_in_their_emergency_and_a_location_only_by_right() {
    let (mut net, mut party) = idle_call("", "user = [{ id = '@dave', restricted = true }]");
    net.ask("dave", activate("dave", &["duty-officer"]), "200");
    net.floor("dave", REQUEST, &[(19, &PLACE)]);
    net.hear(&["dave"], "Granted");
    let taken = net.hear(&["alice", "bob"], "Taken ?");
    assert_eq!((taken.field(17), taken.field(19)), (None, None));
    net.release("dave");
    net.hear(&ALL, "Idle");
    escalate(&mut net, &mut party, "dave", indicate("dave", &emergency(true)));
    assert_eq!(net.take_floor("dave", &["alice", "bob"]).text(17), Some(&*id("duty-officer")));
    wind_up(net, party);
}

#[test]
fn the_relay_follows_each_legs_description() {
    let (mut net, mut party) = idle_call("", "media.address = '192.0.2.1'");
    net.take_floor("alice", &["bob", "dave"]);
    let offer = |old: &str, new: &str| Draft::new("INVITE").part(SDP, sdp("bob").replace(old, new));
    let bob = media_address("bob").to_string();
    for (old, new) in [("i=speech", "a=sendonly"), (&*bob, "0.0.0.0"), (&bob, "224.0.0.1"), (&bob, "127.0.0.1")] {
        net.ask_within(party.leg("bob"), offer(old, new), "200");
        net.speak("alice", &["dave"]);
    }
    net.ask_within(party.leg("bob"), offer(&bob, &media_address("moved").to_string()), "200");
    net.hear(&["moved"], "Taken alice");
    net.speak("alice", &["moved", "dave"]);
    net.ask_within(party.leg("bob"), offer("AVP 97\r\ni=speech\r\na=rtpmap:97", "AVP 104\r\na=rtpmap:104"), "200");
    net.hear(&["bob"], "Taken alice");
    let parties = &net.air.blocks[&(0, 20000)].parties;
    assert_eq!(parties[&(media_address("bob"), 40000).into()], (true, Some(104)));
    wind_up(net, party);
}

#[test]
fn group_and_private_calls_share_the_ports_and_an_emergency_takes_those_of_either() {
    let allowed = "profile.dispatcher.allow = ['emergency-private-call']";
    let mut net = fire("", &format!("media.ports = '20000-20003'\n{allowed}"));
    net.log_on(&["carol", "erin"]);
    net.call("carol", "erin");
    net.take_floor_after_idle("carol", &["erin"]);
    let refusal = net.ask("bob", group_call("bob", "fire"), "500");
    assert!(refusal.start_line().contains("no media ports are free") && refusal.header("Retry-After") == "5");
    net.ask("bob", private_call("bob", "dave"), "500");
    net.talk("bob", "dave", private_call("bob", "dave").replace("m=application 40002", "m=application 0"));

    let mut party = net.gather("bob", group_call("bob", "fire").param(&peril(true)), &["alice", "dave"]);
    for who in ["carol", "erin"].iter() {
        net.accept(who, "BYE");
    }
    assert_eq!(net.audit("call")[1]["events"][0]["user"], id("carol"));
    net.take_floor_after_idle("bob", &["alice", "dave"]);
    net.speak("bob", &["alice", "dave"]);

    net.send("alice", private_call("alice", "carol").param(&emergency(true)));
    net.expect_bye(&mut party, &ALL);
    let invitation = net.expect("carol", "INVITE");
    let call = net.pick_up("alice", "carol", invitation);
    net.take_floor_after_idle("alice", &["carol"]);
    net.speak("alice", &["carol"]);
    net.ask("bob", group_call("bob", "fire"), "500");
    net.end(call);
    net.finish();
}

#[test]
fn ports_that_another_program_holds_are_passed_over_and_tried_again() {
    let mut net = fire("", "media.ports = '20000-20011'");
    net.air.occupied = [20004, 20008].into();
    let party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.ask("bob", private_call("bob", "dave"), "500");
    net.air.occupied.remove(&20008);
    net.advance(secs(1));
    assert_eq!(port_in(net.talk("bob", "dave", private_call("bob", "dave")).part(SDP), "audio"), 20008);
    net.air.occupied.clear();
    wind_up(net, party);
}
