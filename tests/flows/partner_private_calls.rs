//! Private calls, call-back and transfer between users of different systems.

use crate::floor::with_terms;
use crate::partner_calls::{PAT, SAM};
use crate::partner_trust::as_system;
use crate::partners::systems;
use crate::relays::{call_back, pass, transfer, transferred};
use crate::support::*;

pub const KIM: &str = "sam@third";

/// The first request of this method that has gone to a server since `between_servers` was cleared.
#[track_caller]
pub fn sent_to(net: &Net, server: usize, method: &str) -> Msg {
    let is_it = |message: &&Msg| message.kind() == method && message.flow.remote == net.nodes[server].address;
    net.between_servers.iter().find(is_it).unwrap().clone()
}

#[test]
fn the_callers_system_controls_the_call_and_the_callees_finds_the_answer_mode() {
    let mut net = systems("", "");
    let call = net.call_with("alice", PAT, private_call("alice", PAT).set("Priv-Answer-Mode", "Manual"));
    let invite = sent_to(&net, 1, "INVITE");
    invite.assert_values(&[
        ("session-type", "private"),
        ("mcptt-request-uri", &id(PAT)),
        ("mcptt-calling-user-id", "@alice"),
    ]);
    assert_eq!(
        [invite.uri(), invite.header("P-Asserted-Identity")],
        ["sip:mcptt@partner.example.org", "<sip:mcptt@mcptt.example.org>"]
    );
    assert!(
        invite.header("Contact").ends_with(";isfocus")
            && !invite.text.contains(LIST)
            && !invite.text.contains("Answer-Mode")
    );
    call.invitation.assert_values(&[("mcptt-calling-user-id", "@alice"), ("mc-org", "Example Fire Service")]);
    assert_eq!(call.invitation.header("Answer-Mode"), "Auto");
    net.end(call);
    for node in &net.nodes[..2] {
        let record = node.audit.iter().find(|record| record["kind"] == "call").unwrap();
        assert_eq!([&record["caller"], &record["callee"]], [&id("alice"), &id(PAT)]);
    }
    net.finish();
}

#[test]
fn the_floor_is_the_callers_systems_and_speech_passes_both_servers() {
    let mut net = systems("floor.c7 = 1", "floor.c7 = 1");
    let draft = with_terms(private_call("alice", PAT), "mc_queueing;mc_priority=5;mc_granted;mc_implicit_request");
    let mut call = net.call_with("alice", PAT, draft);
    net.hear(&[PAT], "Taken alice");
    net.speak("alice", &[PAT]);
    net.press(PAT);
    net.hear(&[PAT], "Queued 1");
    assert!(!net.is_audible(PAT));
    net.release("alice");
    net.hear(&[PAT], "Granted");
    net.hear(&["alice"], "Taken pat");
    net.speak(PAT, &["alice"]);
    net.hang_up(&mut call.callee);
    net.accept("alice", "BYE");
    net.finish();
}

#[test]
fn without_floor_control_the_descriptions_pass_end_to_end() {
    let mut net = systems("", "");
    net.send("alice", direct_call("alice", PAT).replace("i=speech", "i=speech\r\na=key-mgmt:mikey AQAF"));
    let invitation = net.expect(PAT, "INVITE");
    assert!(
        invitation.part(SDP).contains(&media_address("alice").to_string())
            && invitation.part(SDP).contains("mikey AQAF")
    );
    let mut callee = net.answer_with(PAT, &invitation, Draft::new(200).part(SDP, direct_sdp(PAT)));
    let answer = net.expect("alice", "200");
    assert!(answer.body().contains(&media_address(PAT).to_string()));
    net.confirm("alice", &answer);
    net.hang_up(&mut callee);
    net.accept("alice", "BYE");
    net.finish();
}

#[test]
fn a_callee_who_refuses_floor_control_talks_freely_through_both_servers() {
    let mut net = systems("", "");
    net.send("alice", private_call("alice", PAT));
    let invitation = net.expect(PAT, "INVITE");
    let refused = sdp(PAT).replace("m=application 40002", "m=application 0");
    let mut callee = net.answer_with(PAT, &invitation, Draft::new(200).part(SDP, refused));
    let answer = net.expect("alice", "200");
    net.confirm("alice", &answer);
    net.speak("alice", &[PAT]);
    net.speak(PAT, &["alice"]);
    net.hang_up(&mut callee);
    net.accept("alice", "BYE");
    net.finish();
}

#[test]
fn each_system_checks_its_own_user() {
    let theirs = "profile.closed = { extends = 'responder', callers = ['@bob'] }
                  user = [{ id = '@pat@partner', profiles = ['closed'] }]";
    let mut net = systems("", theirs);
    net.log_on(&["grace"]);
    net.ask("grace", private_call("grace", PAT), "403 144");
    net.ask("alice", private_call("alice", "pat@nowhere"), "404");
    assert!(net.between_servers.is_empty());
    assert!(
        net.ask("alice", private_call("alice", PAT), "403 159").header("Warning").contains("as.partner.example.org")
    );
    net.ask("alice", private_call("alice", SAM), "404");
    net.ask("alice", private_call("alice", "nobody@partner"), "404");
    net.talk("bob", PAT, private_call("bob", PAT));
    net.finish();
}

#[test]
fn ringing_refusals_and_cancel_pass_both_ways_and_the_callers_system_times_the_call() {
    let mut net = systems("service.ring_timeout = '40s'", "service.ring_timeout = '10s'");
    let (invite, invitation) = net.ring("alice", PAT, private_call("alice", PAT));
    net.refuse(PAT, &invitation, Draft::new(480).set("Warning", "399 ue \"110 user declined the call invitation\""));
    net.conclude("alice", &invite, "480 110");

    let (invite, invitation) = net.ring("alice", PAT, private_call("alice", PAT));
    net.ask("alice", follow_up("CANCEL", &invite), "200");
    net.conclude("alice", &invite, "487");
    net.expect_cancel(PAT, &invitation);

    let (invite, invitation) = net.ring("alice", PAT, private_call("alice", PAT));
    net.advance(secs(39));
    net.expect_silence();
    net.phone("alice").inbox.clear();
    net.advance(secs(1));
    net.conclude("alice", &invite, "408");
    net.expect_cancel(PAT, &invitation);
    net.finish();
}

#[test]
fn a_partner_that_is_down_costs_its_timeout_and_a_slow_callee_does_not() {
    let mut net = systems("profile.dispatcher.allow = ['request-private-call-call-back']", "");
    net.send("alice", private_call("alice", PAT).set("Answer-Mode", "Auto"));
    let invitation = net.expect(PAT, "INVITE");
    net.respond(PAT, &invitation, Draft::new(100));
    net.advance(secs(20));
    let call = net.pick_up("alice", PAT, invitation);
    net.end(call);

    net.nodes[1].cut_off = true;
    let to_several = invite("alice", "first-to-answer").part(LIST, list(&[PAT, SAM]));
    for draft in [private_call("alice", PAT), call_back("alice", PAT, "request"), to_several] {
        let request = net.send("alice", draft);
        net.talk("bob", KIM, private_call("bob", KIM));
        net.advance(secs(5));
        net.conclude("alice", &request, "480");
    }
    net.advance(secs(40));
    net.finish();
}

#[test]
fn a_restricted_caller_is_named_to_the_partner_and_not_to_its_user() {
    let mut net = systems("user = [{ id = '@alice', restricted = true }]", "");
    let invitation = net.talk("alice", PAT, private_call("alice", PAT));
    assert!(!invitation.text.contains("alice") && !invitation.text.contains("Fire Service"), "{invitation:?}");
    assert_eq!(
        sent_to(&net, 1, "INVITE").assert_values(&[("mcptt-calling-user-id", "@alice")]).header("Privacy"),
        "id"
    );
    net.finish();
}

#[test]
fn an_emergency_is_raised_and_cancelled_from_either_system() {
    let rights = "profile.dispatcher.allow = ['emergency-private-call', 'cancel-private-emergency-call']";
    let (mut net, chief) = (systems(rights, rights), "chief@partner");
    net.ask("bob", private_call("bob", chief).param(&emergency(true)), "403");
    let mut call =
        net.call_with("alice", chief, private_call("alice", chief).param(&emergency(true)).part(LOCATION, REPORT));
    call.invitation.assert_values(&[("emergency-ind", "true"), ("threebytes", "4660")]);
    let urgent = call.invitation.header("Resource-Priority").to_owned();
    for (is_callee, on) in [(true, false), (true, true), (false, false)] {
        let (from, to) = if is_callee { (&mut call.callee, "alice") } else { (&mut call.caller, chief) };
        let who = from.who.clone();
        let request = net.within(from, indicate(&who, &emergency(on)));
        let passed_on = net.expect(to, "INVITE");
        passed_on.assert_values(&[("emergency-ind", &on.to_string()), ("mcptt-calling-user-id", &id(&who))]);
        assert_eq!(passed_on.header("Resource-Priority") == urgent, on);
        net.answer(to, &passed_on);
        let ok = net.conclude(&who, &request, "200");
        net.confirm(&who, &ok);
    }
    net.end(call);
    net.finish();
}

#[test]
fn the_first_to_answer_in_any_system_wins() {
    let mut net = systems("", "");
    net.log_on(&[SAM]);
    net.send("alice", invite("alice", "first-to-answer").part(LIST, list(&["bob", PAT, SAM, KIM, "x@nowhere"])));
    let [bob, pat, sam, kim] = ["bob", PAT, SAM, KIM].map(|who| net.expect(who, "INVITE"));
    assert_eq!((pat.header("Priv-Answer-Mode"), &*pat.value("session-type")), ("Manual", "first-to-answer"));
    net.refuse(SAM, &sam, Draft::new(486));
    net.respond("bob", &bob, Draft::new(180));
    net.expect("alice", "180");
    // The answer of the third system is on its way when that of the second arrives.
    net.nodes[2].cut_off = true;
    net.answer(KIM, &kim);
    let call = net.pick_up("alice", PAT, pat);
    call.answer.assert_values(&[("mcptt-called-party-id", &id(PAT))]);
    net.expect_cancel("bob", &bob);
    net.nodes[2].cut_off = false;
    net.advance(T1);
    net.accept(KIM, "BYE").assert_values(&[("release-reason", "not selected for call")]);
    net.end(call);
    net.finish();
}

#[test]
fn a_call_back_goes_to_the_recipients_system() {
    let mut net = systems("profile.dispatcher.allow = ['request-private-call-call-back']", "");
    net.ask("bob", call_back("bob", PAT, "request"), "403 151");
    net.ask("alice", call_back("alice", SAM, "request"), "404");
    pass(&mut net, "alice", PAT, call_back("alice", PAT, "request").extension(&plain("urgency-ind", "high")))
        .assert_values(&[("urgency-ind", "high")]);
    assert!(!sent_to(&net, 1, "MESSAGE").text.contains(LIST));
    pass(&mut net, PAT, "alice", call_back(PAT, "alice", "response"));
    net.finish();
}

#[test]
fn a_transfer_is_stored_by_the_system_that_will_call_and_only_during_a_call() {
    let ours = "profile.dispatcher.allow = ['call-transfer', 'call-transfer-to-any-user']";
    let theirs =
        "profile.responder = { allow = ['private-call', 'private-call-participation'], callable = ['@alice'] }";
    let mut net = systems(ours, theirs);
    let forged = message_to("alice", PAT, "request-type", "transfer-private-call-request")
        .param(&uri("mcptt-request-uri", "bob"));
    net.ask("core", as_system("partner", PAT, forged.param(&uri("mcptt-called-party-id", "dave"))), "403 170");
    net.ask(PAT, private_call(PAT, KIM), "403 144");

    let call = net.call(PAT, "alice");
    pass(&mut net, "alice", PAT, transfer("alice", PAT, KIM));
    net.talk(PAT, KIM, transferred(PAT, KIM)).assert_values(&[("call-transfer-ind", "true")]);
    net.ask(PAT, transferred(PAT, KIM), "403 170");
    net.end(call);
    net.finish();
}

#[test]
fn a_partner_calls_only_from_its_own_users_to_ours_and_within_its_share() {
    let mut net = systems("media.ports = '20000-20015'", "");
    let to = |callee: &str| invite("alice", "private").param(&uri("mcptt-request-uri", callee));
    for (caller, callee) in [(KIM, "bob"), ("alice", "bob"), (PAT, KIM), (PAT, SAM), (PAT, "x@nowhere")] {
        net.ask("core", as_system("partner", caller, to(callee)), "403");
    }
    net.ask("core", as_system("partner", PAT, to("duty-officer")), "404");
    assert!(net.between_servers.is_empty());

    let posing = to("bob").extension(&uri("functional-alias-URI", "duty-officer"));
    net.send("core", as_system("partner", PAT, posing));
    let invitation = net.expect("bob", "INVITE");
    invitation.assert_values(&[("mcptt-calling-user-id", &id(PAT)), ("functional-alias-URI", "")]);
    let first = net.pick_up("core", "bob", invitation);
    let second = net.call(PAT, "bob");
    net.ask(PAT, private_call(PAT, "alice"), "500");
    net.talk(KIM, "alice", private_call(KIM, "alice"));
    net.end(first);
    net.end(second);
    net.finish();
}
