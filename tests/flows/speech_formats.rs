//! Offers and answers for a fleet that mixes the forms of AMR (RFC 4867 §8.3).

use crate::floor::fire;
use crate::forwarding::crew;
use crate::support::*;

const PLAIN: &str = "RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000/1\r\n";

/// AMR-WB under each of these payload types, with its parameters.
fn formats(formats: &[(u8, &str)]) -> String {
    let types: Vec<String> = formats.iter().map(|(kind, _)| kind.to_string()).collect();
    let mut text = format!("RTP/AVP {}\r\ni=speech\r\n", types.join(" "));
    for (kind, parameters) in formats {
        text += &format!("a=rtpmap:{kind} AMR-WB/16000/1\r\n");
        if !parameters.is_empty() {
            text += &format!("a=fmtp:{kind} {parameters}\r\n");
        }
    }
    text
}

fn answer(who: &str, speech: &[(u8, &str)]) -> Draft {
    Draft::new(200).part(SDP, sdp(who).replace(PLAIN, &formats(speech)))
}

#[track_caller]
fn assert_speech(message: &Msg, expected: &[(u8, &str)]) {
    let description = message.part(SDP);
    assert!(description.contains(&(formats(expected) + "m=application")), "{description}");
}

/// The payload type that the relay sends a client, whether that is octet-aligned, and its type for the other form.
fn at_relay(net: &Net, who: &str) -> (Option<u8>, bool, Option<u8>) {
    let (block, peer) = (&net.air.blocks[&(0, 20000)], (media_address(who), 40000).into());
    let packing = block.packings.get(&peer);
    (
        block.parties[&peer].1,
        packing.is_some_and(|it| it.octet_aligned),
        packing.and_then(|it| (96..128).find(|kind| it.is_aligned(*kind) == Some(!it.octet_aligned))),
    )
}

fn lounge(first: &str) -> Net {
    let mut net = crew("group = [{ id = '@lounge', members = ['@alice', '@bob', '@carol', '@dave'] }]");
    let ok = net.ask("alice", chat("alice", "lounge").replace(PLAIN, first), "200");
    net.confirm("alice", &ok);
    net
}

#[test]
fn each_who_joins_keeps_their_form_and_gets_the_modes_of_the_call() {
    let mut net = lounge(&formats(&[(97, "mode-set=0,1,2")]));
    let cases = [
        ("bob", &[(104, "max-red=0; octet-align=1")][..], (104, "octet-align=1;max-red=0;mode-set=0,1,2")),
        ("carol", &[(97, "")], (97, "mode-set=0,1,2")),
        ("dave", &[(96, "crc=1"), (97, "mode-set=8"), (98, "")], (98, "mode-set=0,1,2")),
    ];
    for (who, offered, answered) in cases {
        let ok = net.ask(who, chat(who, "lounge").replace(PLAIN, &formats(offered)), "200");
        assert_speech(&ok, &[answered]);
        net.confirm(who, &ok);
    }
    assert_eq!([at_relay(&net, "alice"), at_relay(&net, "bob")], [(Some(97), false, None), (Some(104), true, None)]);
    net.wind_up();
}

#[test]
fn what_the_relay_cannot_deliver_is_refused() {
    let secure = |speech: String| speech.replace("RTP/AVP", "RTP/SAVP");
    let aligned = || formats(&[(97, "octet-align=1")]);
    for (call, other, cause) in [
        (PLAIN.into(), formats(&[(97, "octet-align=1;crc=1")]), "crc"),
        (aligned(), formats(&[(97, "interleaving=4")]), "interleaving"),
        (formats(&[(97, "robust-sorting=1")]), aligned(), "robust-sorting"),
        (PLAIN.into(), PLAIN.replace("16000/1", "16000/2"), "channels"),
        (PLAIN.into(), PLAIN.replace("16000", "8000"), "clock rate"),
        (formats(&[(97, "mode-set=0,1")]), formats(&[(97, "mode-set=8")]), "mode-set"),
        (PLAIN.into(), secure(PLAIN.into()), "encryption"),
        (secure(PLAIN.into()), secure(aligned()), "octet-align"),
    ] {
        let mut net = lounge(&call);
        net.ask("bob", chat("bob", "lounge").replace(PLAIN, &other), "488");
        assert_eq!(net.log(&format!("differs from the call in its {cause}")).len(), 1);
        let ok = net.ask("bob", chat("bob", "lounge").replace(PLAIN, &call), "200");
        net.confirm("bob", &ok);
        net.wind_up();
    }
}

#[test]
fn members_are_offered_both_forms_and_may_take_either_or_both() {
    let both = [(97, "octet-align=1;mode-set=2"), (98, "octet-align=0;mode-set=2")];
    for offered in [&both[..1], &[both[0], (98, "")]] {
        let mut net = fire("", "");
        net.join(&["erin"], "fire");
        net.send("alice", group_call("alice", "fire").replace(PLAIN, &formats(offered)));
        for (who, answered) in [("bob", &both[1..]), ("dave", &both), ("erin", &[(97, "octet-align=1;crc=1")])] {
            let invitation = net.expect(who, "INVITE");
            assert_speech(&invitation, &both);
            net.answer_with(who, &invitation, answer(who, answered));
        }
        net.accept("erin", "BYE");
        assert_speech(&net.expect("alice", "200"), &both[..1]);
        assert_eq!(
            [at_relay(&net, "bob"), at_relay(&net, "dave")],
            [(Some(98), false, None), (Some(97), true, Some(98))]
        );
        net.wind_up();
    }
}

#[test]
fn a_bare_or_renumbered_answer_is_read_by_our_offer() {
    let mut net = fire("", "");
    net.send("alice", group_call("alice", "fire"));
    let answers = ["RTP/AVP 98\r\n".into(), formats(&[(100, ""), (101, "octet-align=1")])];
    for (who, speech) in ["bob", "dave"].into_iter().zip(answers) {
        let invitation = net.expect(who, "INVITE");
        net.answer_with(who, &invitation, Draft::new(200).part(SDP, sdp(who).replace(PLAIN, &speech)));
    }
    assert_eq!([at_relay(&net, "bob"), at_relay(&net, "dave")], [(Some(98), true, None), (Some(100), false, Some(98))]);
    net.wind_up();
}

#[test]
fn a_private_callee_may_take_the_other_form_and_other_payloads_pass() {
    let with_events = |speech: &str| speech.replacen("\r\n", " 101\r\n", 1) + "a=rtpmap:101 telephone-event/16000\r\n";
    let mut net = crew("");
    net.send("alice", private_call("alice", "bob").replace(PLAIN, &with_events(&formats(&[(97, "mode-set=1")]))));
    let invitation = net.expect("bob", "INVITE");
    assert!(invitation.part(SDP).contains("a=fmtp:98 octet-align=1;mode-set=1\r\n"));
    let answered = with_events(&formats(&[(98, "octet-align=1")]));
    net.answer_with("bob", &invitation, Draft::new(200).part(SDP, sdp("bob").replace(PLAIN, &answered)));
    let expected = "RTP/AVP 97 101\r\ni=speech\r\na=rtpmap:101 telephone-event/16000\r\n\
                    a=rtpmap:97 AMR-WB/16000/1\r\na=fmtp:97 octet-align=0;mode-set=1\r\n";
    assert!(net.expect("alice", "200").part(SDP).contains(expected));
    assert_eq!([at_relay(&net, "alice"), at_relay(&net, "bob")], [(Some(97), false, None), (Some(98), true, None)]);
    let events = net.air.blocks[&(0, 20000)].packings.values().map(|packing| packing.is_aligned(101));
    assert_eq!(Vec::from_iter(events), [None, None]);

    net.send("carol", private_call("carol", "dave"));
    let invitation = net.expect("dave", "INVITE");
    net.answer_with("dave", &invitation, answer("dave", &[(98, "octet-align=1;crc=1")]));
    net.expect("carol", "488");
    net.wind_up();
}

#[test]
fn a_stream_that_cannot_be_read_is_refused_alone_unless_the_call_needs_it() {
    let mut net = lounge(PLAIN);
    let with_third = |draft: Draft| draft.replace("mc_priority=5\r\n", "mc_priority=5\r\nm=application 9 TCP/MSRP\r\n");
    let ok = net.ask("bob", with_third(chat("bob", "lounge")), "200");
    assert!(ok.part(SDP).ends_with("m=application 0 TCP/MSRP *\r\n"));
    net.confirm("bob", &ok);
    let call = net.call_with("carol", "dave", with_third(private_call("carol", "dave")));
    assert!([&call.invitation, &call.answer].iter().all(|it| it.part(SDP).ends_with("m=application 0 TCP/MSRP *\r\n")));
    net.end(call);
    for port in ["40000", "40002"] {
        net.ask("carol", chat("carol", "lounge").replace(port, "x"), "400");
    }
    net.wind_up();
}

#[test]
fn rtcp_may_share_the_speech_port() {
    let mut net = lounge(PLAIN);
    let muxed = |draft: Draft| draft.replace("i=speech", "a=rtcp-mux");
    assert!(net.ask("bob", muxed(chat("bob", "lounge")), "200").part(SDP).contains("a=rtcp-mux\r\n"));
    assert!(
        net.call_with("carol", "dave", muxed(private_call("carol", "dave")))
            .answer
            .part(SDP)
            .contains("a=rtcp-mux\r\n")
    );
    net.wind_up();
}
