//! Private and first-to-answer calls (TS 24.379 §11.1.1, §11.1.2).

use crate::support::*;

fn crew(patch: &str) -> Net {
    let mut net = Net::with(patch);
    net.log_on(&["alice", "bob", "carol", "grace"]);
    net
}

#[test]
fn a_call_is_set_up_as_the_standard_shapes_it() {
    let mut net = crew("");
    let keyed = direct_sdp("alice").replace("t=0 0\r\n", "t=0 0\r\na=key-mgmt:mikey AQAFgM0X\r\n");
    let invite =
        private_call("alice", "bob").replace(&sdp("alice"), &keyed).param(&uri("mcptt-calling-user-id", "carol"));
    let (_, invitation) = net.ring("alice", "bob", invite);
    assert_eq!(invitation.uri(), impu("bob"));
    assert!(invitation.header("From").starts_with("<sip:mcptt@mcptt.example.org>;tag="));
    assert_eq!(invitation.header("P-Asserted-Service"), "urn:urn-7:3gpp-service.ims.icsi.mcptt");
    assert_eq!(
        invitation.all("Accept-Contact"),
        ["*;+g.3gpp.mcptt;require;explicit".to_owned(), format!("*;{ICSI_TAG};require;explicit")]
    );
    assert_eq!(invitation.parts().iter().map(|(media_type, _)| *media_type).collect::<Vec<_>>(), [SDP, INFO]);
    assert_eq!(invitation.part(SDP), keyed);
    invitation.assert_values(&[
        ("session-type", "private"),
        ("mcptt-request-uri", "@bob"),
        ("mcptt-calling-user-id", "@alice"),
        ("mcptt-client-id", ""),
    ]);

    let mut call = net.pick_up("alice", "bob", invitation);
    assert_eq!((call.answer.header("Content-Type"), call.answer.body()), (SDP, &*direct_sdp("bob")));
    let identity = call.answer.contact().to_owned();
    assert_eq!(call.answer.header("Contact"), format!("<{identity}>;+g.3gpp.mcptt;{ICSI_TAG};isfocus"));
    assert!(identity.starts_with("sip:mcptt@mcptt.example.org;gr=") && identity == call.invitation.contact());
    net.hang_up(&mut call.callee);
    net.accept("alice", "BYE");

    net.ask_within(&mut call.caller, Draft::new("BYE"), "481");
    net.ask("alice", private_call("alice", "bob").uri(&identity), "404");
    assert_ne!(net.talk("alice", "bob", private_call("alice", "bob")).contact(), identity);
    net.finish();
}

#[test]
fn the_checks_on_the_caller_come_in_order() {
    let mut net = crew(
        "profile.mute.allow = []\nprofile.plain = { allow = ['private-call'], callable = ['@bob'] }
         user = [{ id = '@dave', profiles = ['mute'] }, { id = '@erin', profiles = ['plain'] }]",
    );
    net.log_on(&["dave", "erin"]);
    let flawed = |who: &str, callee: &str| {
        private_call(who, callee).replace("AMR-WB", "EVS").set("Priv-Answer-Mode", "Auto").without("Accept-Contact")
    };
    net.ask("dave", flawed("dave", "dave"), "403 145");
    net.ask("dave", invite("dave", "private"), "403 145");
    net.ask("dave", invite("dave", "private").part(LIST, list(&["bob", "carol"])), "403 145");
    net.ask("dave", flawed("dave", "carol").set("Answer-Mode", "Auto"), "403 107");
    let transferred = flawed("erin", "carol").extension(&plain("call-transfer-ind", true));
    net.ask("erin", transferred.clone().set("Answer-Mode", "Auto;require"), "403 125");
    net.ask("erin", transferred.clone().set("Answer-Mode", "manual"), "403 126");
    net.ask("erin", transferred, "403 170");
    net.ask("erin", flawed("erin", "carol"), "403 144");
    net.ask("erin", flawed("erin", "bob"), "488");
    net.ask("erin", private_call("erin", "bob").without_part(SDP), "488");
    net.ask("erin", flawed("erin", "bob").replace("EVS", "AMR-WB"), "403 143");
    net.ask("erin", private_call("erin", "bob").set("Accept-Contact", format!("*;{ICSI_TAG}")), "403");
    net.ask("erin", private_call("erin", "bob").without_part(INFO), "403");
    net.ask("erin", invite("erin", "adhoc"), "403");
    net.finish();
}

#[test]
fn the_checks_on_the_callee_come_in_order() {
    let mut net = crew(
        "service.assume_answer_mode = 'unset'\nprofile.responder.max_private_calls = 1
         profile.deaf.callers = ['@carol']\nprofile.choosy = { extends = 'deaf', allow = ['private-call-participation'] }
         user = [{ id = '@dave', profiles = ['deaf', 'choosy'] }]",
    );
    let call = net.call("bob", "alice");
    net.ask("bob", private_call("bob", "nobody"), "404");
    net.ask("bob", private_call("bob", "dave"), "404");
    let token = net.token("dave");
    net.ask("dave", log_on("dave", &token).without_part(SETTINGS), "200");
    net.ask("bob", private_call("bob", "dave"), "480 146");
    net.ask("dave", settings("dave", "manual", 1), "200");
    net.ask("bob", private_call("bob", "dave"), "403 127");
    net.ask("dave", settings("dave", "manual", 2), "200");
    net.ask("bob", private_call("bob", "dave"), "403 159");
    net.ask("bob", private_call("bob", "carol"), "486 124");
    net.talk("carol", "dave", private_call("carol", "dave"));
    net.end(call);
    net.talk("bob", "carol", private_call("bob", "carol"));
    net.finish();
}

#[test]
fn the_ways_in_which_clients_differ_are_accepted() {
    let mut net = crew("");
    let (media, icsi) = ("+g.3gpp.mcptt", ICSI_TAG.replace("=\"", "=\"urn%3Aother,"));
    for accept_contact in [
        format!("*;{media};require;explicit, *;{icsi};require;explicit"),
        format!("*;{media};require;explicit;{icsi};require;explicit"),
    ] {
        net.talk("alice", "bob", private_call("alice", "bob").without("Accept-Contact").set("a", accept_contact));
    }
    let unlisted = invite("alice", "private").param(&uri("mcptt-request-uri", "bob")).param(&flag("alert-ind", false));
    let unlisted = unlisted.replace(&sdp("alice"), &direct_sdp("alice"));
    let invitation = net.talk("alice", "bob", unlisted.replace(&client("alice"), "").replace("i=speech\r\n", ""));
    assert_eq!(invitation.assert_values(&[("alert-ind", "")]).part(SDP), direct_sdp("alice"));
    net.finish();
}

#[test]
fn a_preferred_service_copy_control_and_the_older_settings_namespace_are_accepted() {
    let mut net = crew("");
    let older =
        settings("bob", "manual", 1).replace("urn:oma:params:xml:ns:poc:poc-settings", "urn:oma:xml:poc:poc-settings");
    net.ask("bob", older, "200");
    let call = private_call("alice", "bob")
        .set("P-Preferred-Service", "urn:urn-7:3gpp-service.ims.icsi.mcptt")
        .replace("<entry ", "<entry xmlns:cc=\"urn:ietf:params:xml:ns:copycontrol\" cc:copyControl=\"to\" ");
    assert_eq!(net.talk("alice", "bob", call).header("Answer-Mode"), "Manual");
    net.finish();
}

#[test]
fn commencement_is_forced_else_asked_else_the_callees_own() {
    let mut net = crew("");
    let cases = [
        ("Auto", "Manual", ["Auto", ""]),
        ("", "Manual", ["", "Manual"]),
        ("Manual", "", ["", "Auto"]),
        ("", "", ["", "Auto"]),
    ];
    for (privileged, asked, expected) in cases {
        let invitation = net.talk(
            "alice",
            "bob",
            private_call("alice", "bob").set("Priv-Answer-Mode", privileged).set("Answer-Mode", asked),
        );
        assert_eq!([invitation.header("Priv-Answer-Mode"), invitation.header("Answer-Mode")], expected);
    }
    net.finish();
}

#[test]
fn a_refusal_is_relayed_with_its_warnings() {
    let mut net = crew("");
    let declined = "399 phone \"110 user declined the call invitation\"";
    for (status, warning, expected) in
        [(480, declined, "480 110"), (486, "", "486"), (603, "", "603"), (503, "", "480"), (302, "", "480")]
    {
        let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
        net.refuse("bob", &invitation, Draft::new(status).set("Warning", warning));
        assert_eq!(net.conclude("alice", &invite, expected).header("Warning"), warning);
    }
    net.finish();
}

#[test]
fn a_call_that_rings_out_is_cancelled() {
    let mut net = crew("service.ring_timeout = '20s'");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.advance(secs(20));
    net.expect_cancel("bob", &invitation);
    net.conclude("alice", &invite, "408");
    net.finish();
}

#[test]
fn floor_control_is_offered_only_if_wanted_and_answered_only_as_offered() {
    let mut net = crew("service.max_floor_priority = 4");
    let floor = "m=application 40002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n";
    let exchange = |net: &mut Net, offer: &str, answer: &str| {
        net.send("alice", private_call("alice", "bob").replace(floor, offer));
        let invitation = net.expect("bob", "INVITE");
        net.answer_with("bob", &invitation, Draft::new(200).part(SDP, sdp("bob").replace(floor, answer)));
        let ok = net.expect("alice", "200");
        let mut caller = net.confirm("alice", &ok);
        net.hang_up(&mut caller);
        net.accept("bob", "BYE");
        [invitation.part(SDP), ok.body()].map(|sdp| sdp[sdp.find("m=application").unwrap_or(sdp.len())..].to_owned())
    };
    assert_eq!(exchange(&mut net, "", floor), ["", ""]);
    assert_eq!(
        exchange(&mut net, &floor.replace("mc_queueing", "mc_no_floor_ctrl"), ""),
        ["", "m=application 0 udp MCPTT\r\n"]
    );
    let (odd, eager) =
        (floor.replace("mc_queueing", "mc_queing").replace("=5", "=3"), floor.replace("=5", "=7;mc_granted"));
    let ours = |port: u16, terms: &str| format!("m=application {port} udp MCPTT\r\na=fmtp:MCPTT {terms}\r\n");
    assert_eq!(
        exchange(&mut net, &odd, &eager),
        [ours(20002, "mc_queueing;mc_priority=3"), ours(20002, "mc_priority=3")]
    );
    assert_eq!(exchange(&mut net, floor, floor)[1], ours(20006, "mc_queueing;mc_priority=4"));
    net.finish();
}

#[test]
fn an_answer_without_speech_ends_the_call() {
    let mut net = crew("");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.answer_with("bob", &invitation, Draft::new(200));
    net.accept("bob", "BYE");
    net.conclude("alice", &invite, "488");
    net.finish();
}

#[test]
fn a_call_ends_at_the_maximum_duration_of_its_kind() {
    let mut net =
        crew("service.max_duration_with_floor_control = '100s'\nservice.max_duration_without_floor_control = '50s'");
    net.call("alice", "bob");
    net.call_with("carol", "grace", private_call("carol", "grace").replace("m=application 40002", "m=application 0"));
    for pair in [["carol", "grace"], ["alice", "bob"]] {
        net.advance(secs(50));
        for who in pair.iter() {
            drop(net.accept(who, "BYE").assert_values(&[("release-reason", "private-call-expiry")]).clone());
        }
        net.expect_silence();
    }
    net.finish();
}

#[test]
fn every_client_of_the_callee_rings_and_the_first_answer_wins() {
    let mut net = crew("");
    net.log_on(&["bob#2", "bob#3"]);
    let (_, first) = net.ring("alice", "bob", private_call("alice", "bob"));
    let [second, third] = ["bob#2", "bob#3"].map(|who| net.expect(who, "INVITE"));
    net.refuse("bob#3", &third, Draft::new(486));
    let call = net.pick_up("alice", "bob#2", second);
    net.expect_cancel("bob", &first);
    net.end(call);
    net.finish();
}

#[test]
fn a_caller_that_logs_off_while_ringing_cancels_the_call() {
    let mut net = crew("");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.ask("alice", log_off("alice"), "200");
    let refusal = net.expect("alice", "480");
    net.send("alice", follow_up("ACK", &invite).set("To", refusal.header("To")));
    net.expect_cancel("bob", &invitation);
    net.finish();
}

fn first_to_answer(who: &str, users: &[&str]) -> Draft {
    invite(who, "first-to-answer").part(LIST, list(users))
}

#[test]
fn first_to_answer_needs_its_right_and_a_callable_user() {
    let mut net = crew(
        "profile.keen = { extends = 'trainee', allow = ['request-first-to-answer-call'] }\nuser = [{ id = '@dave', profiles = ['keen'] }]",
    );
    net.log_on(&["dave"]);
    net.ask("grace", invite("grace", "first-to-answer"), "403 145");
    net.ask("grace", first_to_answer("grace", &["bob"]), "403 156");
    net.ask("dave", first_to_answer("dave", &["alice", "carol"]), "403 153");
    net.ask("alice", first_to_answer("alice", &["erin", "frank"]), "480");
    net.talk("dave", "bob", first_to_answer("dave", &["alice", "bob"]));
    net.finish();
}

#[test]
fn the_first_to_answer_is_named_and_the_others_are_released() {
    let mut net = crew("");
    let (_, ringing) = net.ring("alice", "bob", first_to_answer("alice", &["bob", "carol", "grace", "erin"]));
    let [winner, late] = ["carol", "grace"].map(|who| net.expect(who, "INVITE"));
    assert_eq!((winner.header("Priv-Answer-Mode"), winner.header("Answer-Mode")), ("Manual", ""));
    winner.assert_values(&[("session-type", "first-to-answer"), ("mcptt-request-uri", "@carol")]);
    let call = net.pick_up("alice", "carol", winner);
    call.answer.assert_values(&[("mcptt-called-party-id", "@carol")]);
    net.expect_cancel("bob", &ringing);
    net.answer("grace", &late);
    net.accept("grace", "BYE").assert_values(&[("release-reason", "not selected for call")]);
    net.end(call);
    net.finish();
}

#[test]
fn first_to_answer_fails_only_when_all_have_refused() {
    let mut net = crew("");
    let invite = net.send("alice", first_to_answer("alice", &["bob", "carol"]));
    for who in ["bob", "carol"] {
        assert_eq!(net.drain("alice"), []);
        let invitation = net.expect(who, "INVITE");
        net.refuse(who, &invitation, Draft::new(603));
    }
    net.conclude("alice", &invite, "480");
    net.finish();
}
