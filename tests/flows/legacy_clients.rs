//! Clients that follow Release 13 or 14 strictly, as the MCOP SDK does.

use crate::floor::{ALL, fire, idle_call, wind_up, with_terms};
use crate::floor_service::{LOCATED, PLACE};
use crate::forwarding::{crew, forward, is_forwarded};
use crate::support::*;
use serde_json::json;

pub const MCOP: &str = "MCOP CLIENT MCPTT1.0 /v 0.1";
const LEGACY: &str = "profile.dispatcher.client_type = 'legacy'\n";

fn log_on_as_mcop(net: &mut Net, who: &str) {
    let token = net.token(who);
    net.ask(who, log_on(who, &token).set("User-Agent", MCOP), "200");
}

#[test]
fn no_client_is_sent_a_floor_field_that_says_nothing() {
    let (mut net, party) = idle_call("receive_only = ['@dave']", "floor.t2 = '2s'");
    assert_eq!(net.take_floor("alice", &["bob", "dave"]).field_ids(), [4, 5, 8, 13, 14]);
    net.press("dave");
    assert_eq!(net.hear(&["dave"], "Deny 5").0[12..], [2, 2, 0, 5]);
    net.speak("alice", &["bob", "dave"]);
    net.advance(secs(2));
    assert_eq!(net.hear(&["alice"], "Revoke 2").0[12..], [2, 2, 0, 2]);
    wind_up(net, party);
}

#[test]
fn a_legacy_client_is_sent_only_the_fields_that_it_knows_even_after_a_restart() {
    let mut net = fire("receive_only = ['@alice', '@bob']", LOCATED);
    log_on_as_mcop(&mut net, "bob");
    net.ask("dave", activate("dave", &["duty-officer"]), "200");
    net.restart();
    let party = net.gather("dave", group_call("dave", "fire").param(&emergency(true)), &["alice", "bob"]);
    net.hear(&ALL, "Idle");
    net.floor("dave", REQUEST, &[(19, &PLACE)]);
    net.hear(&["dave"], "Granted");
    assert_eq!(net.hear(&["alice"], "Taken dave").field_ids(), [4, 5, 8, 13, 14, 17, 19]);
    assert_eq!(net.hear(&["bob"], "Taken dave").field_ids(), [4, 5, 8, 13, 14]);
    for (who, fields) in [("alice", &[2, 13][..]), ("bob", &[2])] {
        net.press(who);
        assert_eq!(net.hear(&[who], "Deny 5").field_ids(), fields);
    }
    wind_up(net, party);
}

#[test]
fn a_legacy_client_is_given_a_name_for_a_restricted_talker() {
    let (mut net, party) = idle_call("", &format!("{LEGACY}user = [{{ id = '@dave', restricted = true }}]"));
    net.press("dave");
    for (who, kind) in [("dave", "Granted"), ("alice", "Taken anonymous"), ("bob", "Taken ?")] {
        net.hear(&[who], kind);
    }
    wind_up(net, party);
}

#[test]
fn a_client_known_by_its_sdp_is_greeted_twice_and_denied_with_a_phrase() {
    let mut net = fire("", "floor.queue_depth = 0");
    net.send("alice", with_terms(group_call("alice", "fire"), "mc_implicit_request;mc_granted"));
    for (who, mark) in [("bob", "a=imageattr:97 octet-align=0"), ("dave", "i=speech")] {
        let invitation = net.expect(who, "INVITE");
        net.answer_with(who, &invitation, Draft::new(200).part(SDP, sdp(who).replace("i=speech", mark)));
    }
    net.hear(&["bob", "dave"], "Taken alice");
    net.advance(std::time::Duration::from_millis(250));
    net.hear(&["bob"], "Taken alice");
    net.hear_nothing();
    net.press("bob");
    assert_eq!(net.hear(&["bob"], "Deny 1").field(2), Some(&b"\0\x01Denied"[..]));
    net.wind_up();
}

#[test]
fn an_alert_that_may_not_be_raised_lifts_no_limit() {
    let mut net = fire("", "profile.responder.max_affiliations = 1\ngroup = [{ id = '@lounge', alerts = false }]");
    net.ask("bob", chat("bob", "lounge").param(&alert(true)), "486 102");
    net.finish();
}

#[test]
fn an_alert_with_an_ordinary_call_is_raised() {
    let mut net = fire("", "");
    net.send("bob", group_call("bob", "fire").param(&alert(true)).set("Resource-Priority", "mcpttp.15"));
    let mut legs = Vec::new();
    for who in ["alice", "dave"] {
        let [notice, invitation] = &net.drain(who)[..] else { panic!("{who} should be alerted and invited") };
        notice.assert_values(&[("alert-ind", "true"), ("mcptt-calling-user-id", "@bob")]);
        invitation.assert_values(&[("emergency-ind", "")]);
        assert_eq!(invitation.header("Resource-Priority"), "");
        net.respond(who, notice, Draft::new(200));
        legs.push(net.answer(who, invitation));
    }
    let ok = net.expect("bob", "200");
    net.confirm("bob", &ok);
    assert_eq!((net.audit("alert").len(), net.audit("group_priority").len()), (1, 0));
    for leg in &mut legs {
        net.hang_up(leg);
    }
    net.accept("bob", "BYE");
    net.finish();
}

#[test]
fn an_alert_is_raised_though_its_call_is_refused_and_a_call_set_up_though_its_alert_is() {
    let mut net = fire("may_initiate = ['@alice']", "");
    net.ask("bob", group_call("bob", "fire").param(&alert(true)), "403 119");
    for who in ["alice", "dave"] {
        net.accept(who, "MESSAGE").assert_values(&[("alert-ind", "true")]);
    }
    net.finish();

    let mut net = fire("alerts = false", "");
    net.send("bob", group_call("bob", "fire").param(&alert(true)));
    for who in ["alice", "dave"] {
        let invitation = net.expect(who, "INVITE");
        net.answer(who, &invitation);
    }
    let ok = net.expect("bob", "200 149");
    net.confirm("bob", &ok);
    net.accept("bob", "INFO").assert_values(&[("alert-ind", "false")]);
    assert!(net.audit("alert").is_empty());
    net.wind_up();
}

#[test]
fn an_alert_with_a_private_call_reaches_the_callee() {
    let mut net = crew("");
    let invitation = net.talk("bob", "carol", private_call("bob", "carol").param(&alert(true)));
    invitation.assert_values(&[("alert-ind", "true"), ("emergency-ind", "")]);
    assert_eq!(net.audit("alert")[0]["user"], id("bob"));
    net.ask("bob", private_call("bob", "erin").param(&alert(true)), "404");
    assert_eq!(net.audit("alert").len(), 2);
    net.finish();
}

#[test]
fn the_server_follows_a_chain_for_a_legacy_caller() {
    let mut net = crew("");
    forward(&mut net, "bob", "immediate", "frank");
    net.send("alice", private_call("alice", "bob").set("User-Agent", MCOP));
    net.expect("alice", "181");
    let invitation = net.expect("carol", "INVITE");
    invitation.assert_values(&[
        ("mcptt-calling-user-id", "@alice"),
        ("call-forwarding-ind", "true"),
        ("forwarding-sequence-number", "2"),
        ("forwarding-immediate-list", "@bob"),
        ("forwarding-other-list", "@frank"),
    ]);
    let call = net.pick_up("alice", "carol", invitation);
    net.take_floor_after_idle("alice", &["carol"]);
    net.speak("alice", &["carol"]);
    net.end(call);
    assert_eq!((net.audit("forwarding").len(), &net.audit("call")[0]["callee"]), (2, &json!(id("carol"))));
    net.ask("alice", forwarded_call("alice", "carol"), "403 173");
    net.finish();
}

#[test]
fn a_legacy_callers_ringing_call_moves_on_without_an_answer_or_by_hand() {
    let mut net = crew(LEGACY);
    forward(&mut net, "bob", "no-answer", "carol");
    let (_, first) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.advance(secs(2));
    net.expect_cancel("bob", &first);
    net.expect("alice", "181");
    let second = net.expect("carol", "INVITE");
    assert_eq!(second.header("Answer-Mode"), "Manual");
    net.respond("carol", &second, Draft::new(180));
    net.expect("alice", "180");

    net.ask("carol", forward_by_hand("carol", "alice", "dave"), "200");
    net.expect_cancel("carol", &second);
    net.expect("alice", "181");
    let third = net.expect("dave", "INVITE");
    third.assert_values(&[("forwarding-sequence-number", "2")]);
    let call = net.pick_up("alice", "dave", third);
    net.end(call);
    net.finish();
}

#[test]
fn a_legacy_caller_meets_the_same_limit_and_ban_on_loops() {
    let mut net = crew(&format!("{LEGACY}service.max_forwardings = 1"));
    forward(&mut net, "bob", "immediate", "frank");
    net.ask("alice", private_call("alice", "bob"), "403 174");
    net.finish();

    let mut net = crew(LEGACY);
    forward(&mut net, "bob", "no-answer", "carol");
    forward(&mut net, "carol", "immediate", "bob");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.advance(secs(2));
    net.expect_cancel("bob", &invitation);
    net.conclude("alice", &invite, "403 174");
    net.finish();
}

#[test]
fn a_legacy_client_is_named_as_callee_and_granted_no_time_that_would_overflow_its_timers() {
    let mut net = crew(LEGACY);
    net.talk("bob", "alice", private_call("bob", "alice")).assert_values(&[("mcptt-called-party-id", "@alice")]);
    net.talk("alice", "bob", private_call("alice", "bob")).assert_values(&[("mcptt-called-party-id", "")]);
    for (who, seconds) in [("alice", "2000000"), ("bob", "2147483647")] {
        assert_eq!(net.log_on(&[who]).header("Expires"), seconds);
        assert_eq!(net.ask(who, subscribe(who, "presence", who), "200").header("Expires"), seconds);
    }
    net.wind_up();
}

#[test]
fn the_profile_overrides_the_user_agent() {
    let mut net = crew("profile.dispatcher.client_type = 'standard'");
    log_on_as_mcop(&mut net, "alice");
    is_forwarded(&mut net, "alice", private_call("alice", "frank"), "carol", "no-answer");
    net.finish();
}

#[test]
fn loose_bodies_and_a_psi_without_a_user_for_each_procedure_are_taken() {
    let [settings, calls] = ["sip:mcptt-server-auth.example.org", "sip:mcptt-server-orig-part.example.org"];
    let mut net = Net::with(&format!("server.psi = ['{calls}', '{settings}']"));
    for who in ["alice", "bob"] {
        let token = net.token(who);
        let draft = log_on(who, &token).replace(&format!("entity id=\"{}", client_id(who)), "entity id=\"urn:uuid:new");
        net.ask(who, draft.replace("index>1<", "index>0<").uri(settings), "200");
    }
    let call = private_call("alice", "bob").replace(&client_id("alice"), "").param(&(alert(false) + &alert(false)));
    net.talk("alice", "bob", call.uri(calls));
    net.ask("alice", log_off("alice").uri(settings), "200");
    net.ask("bob", log_off("bob").uri(settings), "200");
    net.finish();
}

#[test]
fn reports_on_the_speech_are_summed_in_the_audit_record() {
    let report = |kind: u8, source: u8, fraction: u8, lost: [u8; 3], jitter: u16| {
        let block = [&[0, 0, 0, source, fraction][..], &lost, &[0; 6], &jitter.to_be_bytes(), &[0; 8]].concat();
        let sender_info = vec![0; if kind == 200 { 20 } else { 0 }];
        let words = 7 + sender_info.len() as u8 / 4;
        [&[0x81, kind, 0, words, 1, 2, 3, 4][..], &sender_info, &block, &[0x81, 202, 0, 1, 1, 2, 3, 4]].concat()
    };
    let (mut net, party) = idle_call("", "");
    net.rtcp("bob", 40001, &report(201, 1, 64, [0, 0, 5], 160));
    net.rtcp("bob", 40001, &report(200, 1, 0, [0, 0, 7], 960));
    net.rtcp("bob", 40000, &report(201, 2, 3, [0, 0, 1], 0));
    net.rtcp("bob", 40001, &report(201, 3, 0, [0xff; 3], 480));
    net.rtcp("dave", 40003, &report(201, 1, 255, [0, 1, 0], 0));
    net.rtcp("dave", 40001, &report(201, 1, 255, [0, 1, 0], 0)[..30]);
    net.unwatch_floor();
    net.disperse(party);
    let record = &net.audit("call")[0];
    let of = |who: &str| record["participants"].as_array().unwrap().iter().find(|it| it["id"] == id(who)).unwrap();
    let expected = json!({ "reports": 4, "packets_lost": 8, "worst_loss_percent": 25, "jitter_ms": 30 });
    assert_eq!((&of("bob")["reception"], of("dave").get("reception")), (&expected, None));
    net.finish();
}
