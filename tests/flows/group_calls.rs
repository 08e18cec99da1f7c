//! Prearranged, chat and broadcast calls (TS 24.379 §10.1.1, §10.1.2).

use crate::support::*;

/// alice, bob and dave are affiliated to fire, which has the patch's keys. erin is a member too.
pub fn fire(keys: &str, patch: &str) -> Net {
    let keys = if keys.is_empty() { String::new() } else { format!(", {keys}") };
    let mut net = Net::with(&format!(
        "group = [{{ id = '@fire', members = ['@alice', '@bob', '@dave', '@erin']{keys} }}]\n{patch}"
    ));
    net.join(&["alice", "bob", "dave"], "fire");
    net
}

#[test]
fn a_call_invites_the_affiliated_members_and_starts_with_the_first_answer() {
    let mut net = fire("", "");
    net.log_on(&["erin"]);
    net.ask("dave", settings("dave", "manual", 1), "200");
    let offer =
        "m=video 9 RTP/AVP 96\r\nm=audio 40000 RTP/AVP 0 97\r\na=fmtp:97 mode-change-capability=2\r\na=ptime:20";
    let call = group_call("alice", "fire")
        .set("Answer-Mode", "Manual")
        .param(&alert(false))
        .replace("m=audio 40000 RTP/AVP 97", offer);
    net.send("alice", call.replace("mc_priority=5", "mc_priority=5;mc_queing"));
    let [to_bob, to_dave] = ["bob", "dave"].map(|who| net.expect(who, "INVITE"));
    assert_eq!(
        [to_bob.header("Answer-Mode"), to_dave.header("Answer-Mode"), to_bob.header("Resource-Priority")],
        ["Auto", "Manual", ""]
    );
    to_bob.assert_values(&[
        ("session-type", "prearranged"),
        ("mcptt-request-uri", "@bob"),
        ("mcptt-calling-user-id", "@alice"),
        ("mcptt-calling-group-id", "@fire"),
        ("mc-org", "Example Fire Service"),
        ("alert-ind", ""),
    ]);
    let media = "m=audio 20000 RTP/AVP 97 98\r\ni=speech\r\n\
                 a=rtpmap:97 AMR-WB/16000/1\r\na=fmtp:97 octet-align=0;mode-change-capability=2\r\n\
                 a=rtpmap:98 AMR-WB/16000/1\r\na=fmtp:98 octet-align=1;mode-change-capability=2\r\na=ptime:20\r\n\
                 m=application 20002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n";
    assert!(to_bob.part(SDP).ends_with(&format!("c=IN IP4 127.0.0.1\r\nt=0 0\r\n{media}")), "{to_bob:?}");
    net.respond("dave", &to_dave, Draft::new(180));
    net.expect_silence();

    let mut bob = net.answer("bob", &to_bob);
    let ok = net.expect("alice", "200");
    let media = "m=audio 20000 RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000/1\r\na=fmtp:97 mode-change-capability=2\r\na=ptime:20\r\n\
                 m=application 20002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n";
    assert!(
        ok.body().ends_with(&format!("m=video 0 RTP/AVP 96\r\n{media}"))
            && ok.header("Contact") == to_bob.header("Contact")
    );
    let mut alice = net.confirm("alice", &ok);
    net.answer("dave", &to_dave);
    net.hang_up(&mut alice); // the originator leaves like anyone else
    net.expect_silence();
    net.hang_up(&mut bob);
    net.accept("dave", "BYE");
    net.finish();
}

#[test]
fn the_checks_on_the_caller_come_in_order() {
    let mut net = Net::with(
        "profile.trainee = { prearranged_calls = false, chat_calls = false }
         profile.responder = { max_group_calls = 1, max_affiliations = 1 }",
    );
    net.join(&["alice", "bob"], "fire");
    net.log_on(&["grace", "carol"]);
    let flawed = |draft: Draft| draft.replace("AMR-WB", "EVS").without("Accept-Contact");
    net.ask("grace", flawed(group_call("grace", "nowhere")), "403 109");
    net.ask("grace", flawed(chat("grace", "nowhere")), "403 108");
    let party = net.gather("alice", group_call("alice", "fire"), &["bob"]);
    net.ask("bob", flawed(group_call("bob", "nowhere")), "488");
    net.ask("bob", flawed(chat("bob", "lounge")), "486 103");
    net.disperse(party);
    net.ask("bob", flawed(chat("bob", "lounge")), "486 102");
    net.ask("carol", flawed(chat("carol", "nowhere")), "403");
    net.ask("carol", chat("carol", "lounge").set("Contact", "<sip:c@h>;isfocus"), "403");
    net.ask("carol", chat("carol", "nowhere").replace("AMR-WB", "EVS"), "404 113");
    net.ask("carol", chat("carol", "lounge").replace("AMR-WB", "EVS"), "488");
    assert_eq!(net.groups_of("carol"), [""; 0]);
    net.finish();
}

#[test]
fn the_checks_on_the_group_come_in_order() {
    let cases = [
        ("disabled = true", "carol", "prearranged", "403 115"),
        ("preconfigured_only = true", "carol", "chat", "403 116"),
        ("preconfigured_only = true", "erin", "chat", "404 117"),
        ("kind = 'chat'", "erin", "prearranged", "404 118"),
        ("preconfigured_only = true, regrouped = true", "erin", "prearranged", "403 167"),
        ("regrouped = true", "erin", "prearranged", "403 148"),
        ("may_initiate = []", "erin", "prearranged", "403 120"),
        ("may_initiate = ['@alice'], min_affiliated = 4", "bob", "prearranged", "403 119"),
        ("kind = 'chat', may_join = ['@alice']", "bob", "chat", "403 106"),
        ("min_affiliated = 4", "bob", "prearranged", "480 112"),
        ("affiliation_required = ['@erin']", "bob", "prearranged", "480 112"),
        ("min_to_start = 3, max_participants = 4", "bob", "chat", "404 117"),
    ];
    for (keys, who, kind, refusal) in cases {
        let mut net = fire(keys, "");
        net.log_on(&["carol", "erin"]);
        net.ask(who, invite(who, kind).param(&uri("mcptt-request-uri", "fire")), refusal);
        net.ask(who, group_call(who, "template"), "403 167");
        net.finish();
    }
}

#[test]
fn a_call_that_nobody_takes_fails() {
    let mut net = fire("min_to_start = 2", "");
    net.join(&["carol"], "medic");
    net.ask("carol", group_call("carol", "medic"), "480");
    let invite = net.send("alice", group_call("alice", "fire"));
    let [to_bob, to_dave] = ["bob", "dave"].map(|who| net.expect(who, "INVITE"));
    net.answer("bob", &to_bob);
    net.expect_silence();
    net.refuse("dave", &to_dave, Draft::new(603));
    net.conclude("alice", &invite, "480");
    net.accept("bob", "BYE");

    let invite = net.send("alice", group_call("alice", "fire"));
    let invitations = ["bob", "dave"].map(|who| (who, net.expect(who, "INVITE")));
    for (who, invitation) in invitations.iter() {
        net.respond(who, invitation, Draft::new(180));
    }
    net.ask("alice", follow_up("CANCEL", &invite), "200");
    net.conclude("alice", &invite, "487");
    for (who, invitation) in invitations.iter() {
        net.expect_cancel(who, invitation);
    }
    net.finish();
}

#[test]
fn the_caller_waits_for_required_members_and_then_proceeds_or_abandons() {
    for action in ["proceed", "abandon"] {
        let keys = format!("required = ['@dave', '@erin'], required_timeout = '3s', required_action = '{action}'");
        let mut net = fire(&keys, "profile.dispatcher.allow = ['to-receive-non-acknowledged-users-information']");
        let party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]); // erin is not affiliated
        net.disperse(party);

        let invite = net.send("alice", group_call("alice", "fire"));
        let [to_bob, to_dave] = ["bob", "dave"].map(|who| net.expect(who, "INVITE"));
        net.respond("dave", &to_dave, Draft::new(180));
        net.answer("bob", &to_bob);
        net.advance(secs(3) - T1);
        net.expect_silence();
        net.advance(T1);
        if action == "proceed" {
            let ok = net.expect("alice", "200 111");
            let mut alice = net.confirm("alice", &ok);
            assert_eq!(net.accept("alice", "INFO").values("non-acknowledged-user"), ids(&["dave"]));
            net.hang_up(&mut alice);
        } else {
            net.conclude("alice", &invite, "480 112");
        }
        net.accept("bob", "BYE");
        net.expect_cancel("dave", &to_dave);
        net.finish();
    }
}

#[test]
fn required_members_come_first_at_the_limit_and_the_others_when_there_is_room() {
    let mut net = fire("max_participants = 3, required = ['@erin'], may_join = ['@dave', '@erin']", "");
    net.join(&["erin"], "fire");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["erin", "bob"]);
    net.ask("dave", group_call("dave", "fire"), "486 122");
    net.leave(&mut party, "bob");
    net.ask("bob", group_call("bob", "fire"), "403 121");
    net.advance(secs(15));
    net.take_invite(&mut party, "dave");
    net.disperse(party);
    net.finish();
}

#[test]
fn a_chat_call_affiliates_and_answers_each_joiner_at_once() {
    let mut net = Net::lab();
    net.join(&["carol"], "lounge");
    net.log_on(&["bob"]);
    net.subscribe("bob", subscribe("bob", "presence", "bob"));
    let mut party = net.gather("bob", chat("bob", "lounge"), &[]);
    assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&["lounge"]));
    net.advance(secs(20));
    let other_numbers = chat("carol", "lounge").replace("97", "101");
    let ok = net.enter(&mut party, "carol", other_numbers, "200");
    assert!(ok.contact() == party.answer.contact() && ok.part(SDP).contains("m=audio 20000 RTP/AVP 101"));
    net.disperse(party);
    net.finish();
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
fn a_call_ends_at_its_maximum_duration_or_with_too_few_affiliated() {
    let mut net = fire("max_duration = '20s', min_affiliated = 3", "");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.advance(secs(20));
    net.expect_bye(&mut party, &["alice", "bob", "dave"]);
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.ask("dave", affiliate("dave", &[]), "200");
    net.expect_bye(&mut party, &["alice", "bob", "dave"]);
    net.finish();
}

#[test]
fn a_client_that_de_affiliates_logs_off_or_changes_profile_loses_its_leg() {
    let mut net = fire("", "");
    net.join(&["erin", "bob#2"], "fire");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave", "erin", "bob#2"]);
    for (who, request) in
        [("bob", affiliate("bob", &[])), ("dave", log_off("dave")), ("erin", settings("erin", "automatic", 2))]
    {
        net.ask(who, request, "200");
        net.expect_bye(&mut party, &[who]);
        net.expect_silence();
    }
    net.disperse(party);
    net.finish();
}

#[test]
fn a_participant_may_move_its_media() {
    let mut net = fire("", "");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    let change = |sdp: String| Draft::new("INVITE").set("Supported", "timer").part(SDP, sdp);
    let held = net.ask_within(party.leg("bob"), change(sdp("bob").replace("i=speech", "a=sendonly")), "200");
    assert!(held.body().contains(" 2 IN IP4") && held.body().contains("a=recvonly"));
    net.ask_within(party.leg("bob"), change(sdp("bob").replace("AMR-WB", "EVS")), "488");
    net.disperse(party);
    net.finish();
}

#[test]
fn a_broadcast_is_fixed_at_its_start_and_ends_with_its_originator() {
    let mut net = fire("", "");
    let broadcast = |who: &str| group_call(who, "fire").param(&plain("broadcast-ind", true));
    let mut party = net.gather("bob", broadcast("bob"), &["alice", "dave"]);
    party.invited().assert_values(&[("broadcast-ind", "true")]);
    net.join(&["erin"], "fire");
    net.take_invite(&mut party, "erin").assert_values(&[("broadcast-ind", "true")]);
    net.leave(&mut party, "bob");
    net.expect_bye(&mut party, &["alice", "dave", "erin"]);

    let mut party = net.gather("bob", group_call("bob", "fire"), &["alice", "dave", "erin"]);
    net.leave(&mut party, "erin");
    net.enter(&mut party, "erin", broadcast("erin"), "200 123").assert_values(&[("broadcast-ind", "")]);
    net.leave(&mut party, "erin");
    net.disperse(party);
    net.finish();
}

#[test]
fn a_restricted_user_is_named_only_in_an_emergency() {
    let mut net = fire("", "user = [{ id = '@bob', restricted = true }]");
    let anonymous = [("mcptt-calling-user-id", "sip:anonymous@anonymous.invalid"), ("mc-org", "")];
    net.talk("bob", "dave", private_call("bob", "dave")).assert_values(&anonymous);
    let mut party = net.gather("bob", group_call("bob", "fire"), &["alice", "dave"]);
    party.invited().assert_values(&anonymous);
    net.ask_within(party.leg("bob"), indicate("bob", &emergency(true)), "200");
    for who in ["alice", "dave"] {
        net.take_invite(&mut party, who)
            .assert_values(&[("mcptt-calling-user-id", "@bob"), ("mc-org", "Example Fire Service")]);
    }
    net.disperse(party);
    net.finish();
}

#[test]
fn ports_are_reserved_for_each_call_and_given_back() {
    let mut net = fire("", "media.ports = '30001-30009'");
    net.log_on(&["carol", "erin"]);
    let port = |party: &Party| party.answer.body().split("m=audio ").nth(1).unwrap()[..5].to_owned();
    let (first, mut second) = (
        net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]),
        net.gather("carol", chat("carol", "lounge"), &[]),
    );
    assert_eq!([port(&first), port(&second)], ["30002", "30006"]);
    for who in ["carol", "erin"].iter() {
        net.ask(who, affiliate(who, &["medic", "lounge"]), "200");
    }
    assert_eq!(net.ask("carol", group_call("carol", "medic"), "500").header("Retry-After"), "5");
    net.disperse(first);
    let third = net.gather("carol", group_call("carol", "medic"), &["erin"]);
    assert_eq!(port(&third), "30002");
    net.disperse(third);
    net.leave(&mut second, "carol");
    net.finish();
}
