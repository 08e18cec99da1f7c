//! Each kind of call, made and taken on pre-established sessions.

use crate::forwarding::forward;
use crate::pre_established::{FIRE, close, connect_pair, crew, part};
use crate::support::*;

const CONFIRMED: u16 = 1;

/// Alice calls fire, and all three are connected. Gives her Connect.
#[track_caller]
fn gather(net: &mut Net, [alice, bob, dave]: &[Session; 3]) -> FloorMessage {
    net.refer(alice, group_call("alice", "fire"), "200");
    net.obey(bob, "Connect");
    net.obey(dave, "Connect");
    let connect = net.obey(alice, "Connect");
    net.hear(&FIRE, "Idle");
    connect
}

#[test]
fn a_group_call_needs_no_sip_but_the_refer() {
    let (mut net, sessions) = crew("");
    let [alice, bob, dave] = &sessions;
    for _ in 0..2 {
        let ok =
            net.refer(alice, group_call("alice", "fire").replace("=5", "=5;mc_granted;mc_implicit_request"), "200");
        assert_eq!(ok.header("Refer-Sub"), "false");
        let invitation = net.hear_on(bob, "Connect");
        net.hear_on(dave, "Connect");
        let (kind, call) = invitation.session_identity();
        assert!(kind == 3 && call.starts_with("sip:mcptt@mcptt.example.org;gr="));
        assert_eq!([3, 5].map(|field| invitation.text(field).unwrap()), [id("fire"), id("alice")]);
        assert_eq!(
            (invitation.field_ids(), invitation.number(0), invitation.number(4)),
            (vec![1, 3, 0, 4, 5], 0x0102, 0)
        );
        net.hear_nothing();

        net.acknowledge(bob, 0);
        let answer = net.hear_on(alice, "Connect");
        assert_eq!((answer.session_identity(), answer.number(4)), ((3, call), CONFIRMED));
        net.hear_on(bob, "Taken alice");
        net.hear_nothing();
        net.acknowledge(alice, 0);
        net.hear_on(alice, "Granted");
        net.acknowledge(dave, 0);
        net.hear_on(dave, "Taken alice");
        net.speak("alice", &["bob", "dave"]);
        net.release("alice");
        net.hear(&FIRE, "Idle");
        net.take_floor("bob", &["alice", "dave"]);
        net.speak("bob", &["alice", "dave"]);
        net.release("bob");
        net.hear(&FIRE, "Idle");

        net.ask("bob", bob.leave(&alice.dialog.target), "481");
        net.ask("bob", bob.leave(call), "200");
        net.ask("alice", alice.leave(call), "200");
        assert_eq!(net.obey(dave, "Disconnect 5").session_identity(), (3, call));
        net.expect_silence();
    }
    assert_eq!(net.audit("call").len(), 2);
    close(net, sessions);
}

#[test]
fn the_sessions_implicit_request_holds_unless_the_refer_has_sdp() {
    let mut net = Net::with("floor.c7 = 1");
    net.log_on(&["alice", "bob"]);
    let alice = net.set_up_with("alice", pre_establish("alice").replace("=5", "=5;mc_implicit_request"));
    let bob = net.set_up("bob");
    for (offer, states) in [("=5", ["Granted", "Taken alice"]), ("=4", ["Idle", "Idle"])] {
        net.refer(&alice, private_call("alice", "bob").replace("=5", offer), "200");
        let connect = net.obey(&bob, "Connect");
        net.obey(&alice, "Connect");
        net.hear_on(&alice, states[0]);
        net.hear_on(&bob, states[1]);
        part(&mut net, &alice, &bob, &connect);
    }
    close(net, [alice, bob]);
}

#[test]
fn sessions_and_ordinary_legs_share_a_call() {
    let mut net = Net::with("floor.c7 = 1\nservice.speech_codecs = ['AMR-WB', 'AMR']");
    net.join(&FIRE, "fire");
    let bob = net.set_up_with("bob", pre_establish("bob").replace("97", "104"));
    let dave = net.set_up_with("dave", pre_establish("dave").replace("AMR-WB/16000", "AMR/8000"));
    net.send("alice", group_call("alice", "fire"));
    let invitation = net.expect("dave", "INVITE");
    assert_eq!(invitation.header("Replaces"), "");
    net.answer("dave", &invitation);
    net.obey(&bob, "Connect");
    let ok = net.expect("alice", "200");
    net.confirm("alice", &ok);
    net.take_floor_after_idle("bob", &["alice", "dave"]);
    net.speak("bob", &["alice", "dave"]);
    let call = &net.air.blocks[&(0, port_in(ok.part(SDP), "audio"))];
    assert_eq!(call.parties[&(media_address("bob"), 40000).into()], (true, Some(104)));

    // A session carries one call.
    net.log_on(&["carol"]);
    net.talk("carol", "bob", private_call("carol", "bob"));
    net.refer(&dave, group_call("dave", "fire"), "488");
    net.wind_up();
}

#[test]
fn a_callee_keeps_its_own_payload_type_in_a_private_call() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    let bob = net.set_up_with("bob", pre_establish("bob").replace("97", "104"));
    let both_forms = "RTP/AVP 97 98\r\na=rtpmap:98 AMR-WB/16000/1\r\na=fmtp:98 octet-align=1";
    net.send("alice", private_call("alice", "bob").replace("RTP/AVP 97", both_forms));
    net.obey(&bob, "Connect");
    let ok = net.expect("alice", "200");
    assert!(ok.body().contains(" RTP/AVP 97\r\n") && !ok.body().contains("104 AMR"), "{ok:?}");
    let call = &net.air.blocks[&(0, port_in(ok.part(SDP), "audio"))];
    assert_eq!(["alice", "bob"].map(|who| call.parties[&(media_address(who), 40000).into()].1), [Some(97), Some(104)]);
    net.wind_up();
}

#[test]
fn a_refusal_by_the_calls_own_checks_answers_the_refer() {
    let (mut net, sessions) = crew("");
    let alice = &sessions[0];
    net.refer(alice, group_call("alice", "nowhere"), "404 113");
    net.refer(alice, group_call("alice", "medic"), "403 116");
    net.refer(alice, chat("alice", "fire"), "404 117");
    net.refer(alice, group_call("alice", "fire").set("Resource-Priority", "mcpttp.15"), "403");
    net.refer(&sessions[1], private_call("bob", "dave").set("Priv-Answer-Mode", "Auto"), "403 143");
    net.hear_nothing();
    close(net, sessions);
}

#[test]
fn a_call_is_joined_rejoined_and_ended_by_silence() {
    let (mut net, sessions) = crew("");
    let connect = gather(&mut net, &sessions);
    let (bob, call) = (&sessions[1], connect.session_identity().1);
    for (draft, warning) in [
        (group_call("bob", "fire"), Some("123 MCPTT session already exists")),
        (invite("bob", "prearranged").uri(call), None),
    ] {
        net.ask("bob", bob.leave(call), "200");
        net.refer(bob, draft, "200");
        let again = net.obey(bob, "Connect");
        assert_eq!((again.session_identity().1, again.text(2), again.text(3)), (call, warning, Some(&*id("fire"))));
        net.hear_on(bob, "Idle");
    }
    net.advance(secs(30));
    for session in &sessions {
        net.obey(session, "Disconnect 4");
    }
    net.refer(bob, invite("bob", "prearranged").uri(call), "404");
    close(net, sessions);
}

#[test]
fn a_chat_is_joined_by_refer() {
    let (mut net, sessions) = crew("");
    net.refer(&sessions[1], chat("bob", "lounge"), "200");
    let connect = net.obey(&sessions[1], "Connect");
    assert_eq!((connect.session_identity().0, connect.text(3)), (4, Some(&*id("lounge"))));
    net.ask("bob", sessions[1].leave(connect.session_identity().1), "200");
    net.skip_floor();
    close(net, sessions);
}

#[test]
fn a_broadcast_shows_in_the_floor_indicator() {
    let (mut net, [alice, bob, _]) = crew("");
    let draft = group_call("alice", "fire").param(&plain("broadcast-ind", true));
    net.refer(&alice, draft.replace("=5", "=5;mc_implicit_request"), "200");
    net.obey(&bob, "Connect");
    assert_eq!(net.hear_on(&bob, "Taken alice").number(13) & 0x4000, 0x4000);
    net.wind_up();
}

#[test]
fn a_private_call_may_have_a_key_and_no_floor_control() {
    let (mut net, [alice, bob, dave]) =
        crew("user = [{ id = '@alice', restricted = true }]\nservice.max_duration_without_floor_control = '9s'");
    let keyed = direct_sdp("alice") + "a=key-mgmt:mikey AQAF\r\n";
    for description in [keyed.clone(), keyed + "m=application 9 udp MCPTT\r\na=fmtp:MCPTT mc_no_floor_ctrl\r\n"] {
        net.refer(&alice, private_call("alice", "bob").replace(&sdp("alice"), &description), "200");
        let connect = net.obey(&bob, "Connect");
        assert_eq!(
            (connect.session_identity().0, connect.number(0), connect.field(192)),
            (1, 0x0100, Some(&[1, 0, 5][..]))
        );
        assert_eq!((connect.text(5), connect.field(3)), (Some("sip:anonymous@anonymous.invalid"), None));
        assert_eq!(net.obey(&alice, "Connect").number(0), 0x0100);
        net.speak("alice", &["bob"]);
        net.speak("bob", &["alice"]);
        net.advance(secs(9));
        net.obey(&alice, "Disconnect 8");
        net.obey(&bob, "Disconnect 8");
    }
    close(net, [alice, bob, dave]);
}

#[test]
fn a_manual_call_rings_by_a_re_invite() {
    let (mut net, [alice, bob, dave]) = crew("");
    let ring = |net: &mut Net| {
        net.refer(&alice, private_call("alice", "bob").set("Answer-Mode", "Manual"), "200");
        let invitation = net.expect("bob", "INVITE");
        net.respond("bob", &invitation, Draft::new(180));
        net.expect_silence();
        invitation
    };
    let invitation = ring(&mut net);
    assert_eq!([invitation.header("Call-ID"), invitation.header("Answer-Mode")], [bob.names()[0], "Manual"]);
    assert_eq!(invitation.part(SDP), bob.answer.body());
    invitation.assert_values(&[("session-type", "private"), ("mcptt-calling-user-id", "@alice")]);
    net.refuse("bob", &invitation, Draft::new(480).set("Warning", "399 h \"110 user declined the call invitation\""));
    net.obey(&alice, "Disconnect");

    let invitation = ring(&mut net);
    net.ask("alice", alice.leave(&alice.dialog.target), "200");
    net.expect_cancel("bob", &invitation);

    // The answer crosses the CANCEL.
    let invitation = ring(&mut net);
    net.ask("alice", alice.leave(&alice.dialog.target), "200");
    net.accept("bob", "CANCEL");
    net.answer("bob", &invitation);
    net.obey(&bob, "Disconnect");

    // An ordinary caller hears it ring.
    net.log_on(&["carol"]);
    let (_, invitation) = net.ring("carol", "bob", private_call("carol", "bob"));
    net.answer("bob", &invitation);
    let connect = net.obey(&bob, "Connect");
    let ok = net.expect("carol", "200");
    net.confirm("carol", &ok);
    net.take_floor_after_idle("carol", &["bob"]);
    net.ask("bob", bob.leave(connect.session_identity().1), "200");
    net.accept("carol", "BYE");
    close(net, [alice, bob, dave]);
}

#[track_caller]
fn expect_replacement(net: &mut Net, session: &Session) -> Msg {
    let (invitation, [call_id, ours, theirs]) = (net.expect(session.who(), "INVITE"), session.names());
    assert_eq!(invitation.header("Replaces"), format!("{call_id};to-tag={ours};from-tag={theirs}"));
    assert_ne!(invitation.header("Call-ID"), call_id);
    invitation
}

#[test]
fn an_emergency_call_replaces_the_callees_session_and_re_invites_the_caller() {
    for (indication, element, priority) in
        [(emergency(true), "emergency-ind", "mcpttp.15"), (peril(true), "imminentperil-ind", "mcpttp.8")]
    {
        let (mut net, [mut alice, mut bob, dave]) = crew("");
        net.refer(&alice, group_call("alice", "fire").param(&indication).set("Resource-Priority", priority), "200");
        let invitation = expect_replacement(&mut net, &bob);
        net.answer("bob", &invitation);
        net.hang_up(&mut bob.dialog);
        let invitation = expect_replacement(&mut net, &dave);
        net.refuse("dave", &invitation, Draft::new(603));

        let change = net.expect("alice", "INVITE");
        assert_eq!([change.header("Call-ID"), change.header("Resource-Priority")], [alice.names()[0], priority]);
        assert_eq!((change.part(SDP), &*change.value(element)), (alice.answer.body(), "true"));
        net.answer("alice", &change);
        net.obey(&alice, "Connect");
        net.take_floor_after_idle("alice", &["bob"]);

        net.ask_within(&mut alice.dialog, indicate("alice", &flag(element, false)), "200");
        assert_eq!(net.expect("bob", "INVITE").value(element), "false");
        net.wind_up();
    }
}

#[test]
fn a_call_is_upgraded_and_cancelled_in_the_sessions_dialogs() {
    let (mut net, mut sessions) = crew("");
    gather(&mut net, &sessions);
    for (place, is_on, others) in [(1, true, [0, 2]), (0, false, [1, 2])] {
        let who = FIRE[place];
        let ok = net.ask_within(&mut sessions[place].dialog, indicate(who, &emergency(is_on)), "200");
        assert_eq!(ok.part(SDP), sessions[place].answer.body());
        for other in others.map(|place| &sessions[place]) {
            let change = net.expect(other.who(), "INVITE");
            assert_eq!((change.header("Call-ID"), change.part(SDP)), (other.names()[0], other.answer.body()));
            assert_eq!(change.value("emergency-ind"), is_on.to_string());
            net.answer(other.who(), &change);
        }
    }
    net.wind_up();
}

#[test]
fn what_was_not_granted_follows_in_an_info() {
    let (mut net, mut sessions) = crew("profile.responder.allow = ['emergency-group-call']");
    gather(&mut net, &sessions);
    net.ask_within(&mut sessions[1].dialog, indicate("bob", &(emergency(true) + &alert(true))), "200 149");
    let info = net.accept("bob", "INFO");
    assert_eq!((info.header("Call-ID"), &*info.value("alert-ind")), (sessions[1].names()[0], "false"));
    net.wind_up();
}

#[test]
fn first_to_answer_names_the_winner() {
    let (mut net, [alice, bob, dave]) = crew("");
    net.refer(&alice, invite("alice", "first-to-answer").part(LIST, list(&["bob", "dave"])), "200");
    let invitations = [&bob, &dave].map(|session| expect_replacement(&mut net, session));
    net.respond("bob", &invitations[0], Draft::new(180));
    let mut winner = net.answer("dave", &invitations[1]);
    net.expect_cancel("bob", &invitations[0]);
    assert_eq!(net.obey(&alice, "Connect").text(8), Some(&*id("dave")));
    net.hear(&["alice", "dave"], "Idle");
    net.hang_up(&mut winner);
    net.obey(&alice, "Disconnect");

    // The loser still has its session.
    let connect = connect_pair(&mut net, &alice, &bob);
    part(&mut net, &bob, &alice, &connect);
    close(net, [alice, bob, dave]);
}

#[test]
fn ambient_listening_takes_its_direction_from_the_refer() {
    let (mut net, [alice, bob, _]) = crew("");
    net.refer(&alice, ambient_call("alice", "bob", "remote-init").without_part(SDP), "488");
    net.refer(&alice, ambient_call("alice", "bob", "remote-init"), "200");
    let invitation = expect_replacement(&mut net, &bob);
    net.answer_with("bob", &invitation, Draft::new(200).part(SDP, sdp("bob").replace("m=app", "a=sendonly\r\nm=app")));
    assert_eq!(net.obey(&alice, "Connect").session_identity().0, 1);
    net.hear_on(&alice, "Taken bob");
    net.speak("bob", &["alice"]);
    assert!(!net.is_audible("alice"));
    net.wind_up();
}

#[test]
fn a_forwarded_call_is_made_anew_by_refer() {
    for connects in [false, true] {
        let (mut net, [alice, _, dave]) = crew(&format!("service.connect_forwarded_calls = {connects}"));
        forward(&mut net, "bob", "immediate", "dave");
        net.refer(&alice, private_call("alice", "bob"), "480 175");
        net.accept("alice", "MESSAGE").assert_values(&[("forwarding-target-id", "@dave")]);
        net.refer(&alice, forwarded_call("alice", "dave"), "200");
        if connects {
            net.obey(&dave, "Connect");
        } else {
            let invitation = net.expect("dave", "INVITE");
            assert!(invitation.header("Replaces").is_empty() && invitation.header("Call-ID") != dave.names()[0]);
            net.answer("dave", invitation.assert_values(&[("call-forwarding-ind", "true")]));
        }
        net.obey(&alice, "Connect");
        net.take_floor_after_idle("alice", &["dave"]);
        net.speak("alice", &["dave"]);
        net.expect_silence();
        net.wind_up();
    }
}

#[test]
fn a_call_that_is_forwarded_later_gets_disconnect() {
    let (mut net, [alice, _, dave]) = crew("");
    forward(&mut net, "bob", "no-answer", "dave");
    net.refer(&alice, private_call("alice", "bob").set("Answer-Mode", "Manual"), "200");
    let invitation = net.expect("bob", "INVITE");
    net.respond("bob", &invitation, Draft::new(180));
    net.advance(secs(2));
    net.expect_cancel("bob", &invitation);
    net.obey(&alice, "Disconnect");
    net.accept("alice", "MESSAGE").assert_values(&[("forwarding-reason", "no-answer")]);
    net.refer(&alice, forwarded_call("alice", "dave").set("Answer-Mode", "Manual"), "200");
    let invitation = net.expect("dave", "INVITE");
    assert_eq!((invitation.header("Call-ID"), &*invitation.value("call-forwarding-ind")), (dave.names()[0], "true"));
    net.answer("dave", &invitation);
    net.obey(&dave, "Connect");
    net.obey(&alice, "Connect");
    net.wind_up();
}

#[test]
fn a_callee_who_does_not_acknowledge_is_forwarded_and_an_alias_is_resolved() {
    let (mut net, [alice, ..]) = crew("");
    net.ask("dave", activate("dave", &["duty-officer"]), "200");
    let draft = private_call("alice", "duty-officer").extension(&plain("call-to-functional-alias-ind", true));
    net.refer(&alice, draft, "300").assert_values(&[("mcptt-request-uri", "@dave")]);

    forward(&mut net, "bob", "no-answer", "dave");
    net.log_on(&["carol"]);
    let invite = net.send("carol", private_call("carol", "bob"));
    net.advance(secs(6));
    net.conclude("carol", &invite, "480 175");
    net.accept("carol", "MESSAGE");
    net.wind_up();
}

#[test]
fn a_regroup_is_called_like_any_group() {
    let (mut net, sessions) = crew("");
    let [alice, bob, dave] = &sessions;
    let notices = |net: &mut Net| {
        for who in FIRE {
            for message in net.drain(who).iter().filter(|message| message.is_request()) {
                net.respond(who, message, Draft::new(200));
            }
        }
    };
    net.send("alice", regroup("alice", "incident", &["fire", "medic"]));
    notices(&mut net);
    net.send("bob", bob.refer(group_call("bob", "fire")));
    let mut kinds: Vec<String> = net.drain("bob").iter().map(Msg::kind).collect();
    kinds.sort();
    assert_eq!(kinds, ["403 148", "MESSAGE"]);

    net.refer(alice, group_call("alice", "incident"), "200");
    for session in [bob, dave, alice] {
        assert_eq!(net.obey(session, "Connect").text(3), Some(&*id("incident")));
    }
    net.hear(&FIRE, "Idle");
    net.send("alice", cancel_regroup("alice", "incident"));
    notices(&mut net);
    for session in &sessions {
        net.obey(session, "Disconnect");
    }
    net.send("bob", bob.refer(group_call("bob", "incident")));
    let mut kinds: Vec<String> = net.drain("bob").iter().map(Msg::kind).collect();
    kinds.sort();
    assert_eq!(kinds, ["404 163", "MESSAGE"]);
    net.wind_up();
}

#[test]
fn a_member_who_missed_connect_is_tried_again_by_invite() {
    let (mut net, [alice, bob, dave]) = crew("floor.c55 = 1");
    net.refer(&alice, group_call("alice", "fire"), "200");
    net.obey(&bob, "Connect");
    net.obey(&alice, "Connect");
    net.hear_on(&dave, "Connect");
    net.advance(secs(17));
    let invitation = net.expect("dave", "INVITE");
    net.answer("dave", &invitation);
    net.take_floor_after_idle("alice", &["bob", "dave"]);
    net.wind_up();
}
