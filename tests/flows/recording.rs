//! Which calls are recorded, the tracks that the relay is told of, and the session with a recorder.

use crate::forwarding::{crew, forward};
use crate::support::*;
use serde_json::{Value, json};

const RECORDER: &str = "recorder";
const FIRE: &str = "recording.groups = ['@fire']";
const AMBULANCE: &str = "recording.organisations = ['Example Ambulance Service']";
const FILES: &str = "recording.folder = 'speech'";
/// The address of the first phone.
const SIPREC: &str = "recording.recorder = 'udp:127.0.0.1:6000'";
const METADATA: &str = "application/rs-metadata+xml";
const MARK: &str = "t=0 0\r\na=record:on\r\n";

fn lab(patches: &[&str]) -> Net {
    let mut net = Net::of(&[&["floor.c7 = 1"], patches].concat());
    net.phone(RECORDER);
    net.log_on(&["alice", "bob", "carol", "dave"]);
    net.join(&["alice", "bob", "dave"], "fire");
    net
}

/// Who is being recorded, each with the extension of its file and the recorder's port that it goes to.
fn tracks(net: &Net) -> Vec<(&'static str, &str, Option<u16>)> {
    let name =
        |ip| ["alice", "bob", "carol", "dave"].into_iter().find(|who| media_address(who) == ip).unwrap_or("partner");
    let tracks = net.air.blocks.values().flat_map(|block| &block.tracks).map(|track| {
        let extension = track.file.as_ref().map_or("", |file| file.split_once('.').unwrap().1);
        (name(track.source.ip()), extension, track.feed.map(|feed| feed.to.port()))
    });
    tracks.collect()
}

/// One field of each recording in the audit trail.
fn recorded(net: &Net, field: &str) -> Vec<Value> {
    let calls = net.audit("call");
    calls.iter().filter_map(|call| call["recordings"].as_array()).flatten().map(|it| it[field].clone()).collect()
}

fn failures(net: &Net) -> Vec<Value> {
    let calls = net.audit("call");
    let events = calls.iter().flat_map(|call| call["events"].as_array().unwrap());
    events.filter(|event| event["event"] == "recorder_failed").map(|event| event["reason"].clone()).collect()
}

fn recorders_sdp(directions: &[&str]) -> String {
    let stream =
        |(index, direction)| format!("m=audio 500{index}0 RTP/AVP 97\r\na={direction}\r\na=label:{}\r\n", index + 1);
    let streams: String = directions.iter().enumerate().map(stream).collect();
    format!("v=0\r\no=- 1 1 IN IP4 192.0.2.9\r\ns=-\r\nc=IN IP4 192.0.2.9\r\nt=0 0\r\n{streams}")
}

fn take_session(net: &mut Net, streams: usize) -> (Msg, Dialog) {
    let invite = net.expect(RECORDER, "INVITE");
    let ok = Draft::new(200).set("Allow", "UPDATE").part(SDP, recorders_sdp(&vec!["recvonly"; streams]));
    let dialog = net.answer_with(RECORDER, &invite, ok);
    (invite, dialog)
}

/// What a document says of each participant: `alice sends`, `bob receives` or `dave`, who does neither.
fn roles(message: &Msg) -> Vec<String> {
    let associations = message.part(METADATA).split("<participantstreamassoc ").skip(1);
    let role = |(uri, association): (String, &str)| {
        let verb = [("<send>", " sends"), ("<recv>", " receives")].into_iter().find(|it| association.contains(it.0));
        format!("{}{}", &uri[4..uri.find('@').unwrap()], verb.map_or("", |it| it.1))
    };
    message.attributes("nameID", "aor").into_iter().zip(associations).map(role).collect()
}

#[test]
fn each_turn_on_a_recorded_group_is_a_track_that_the_record_names() {
    let mut net = lab(&[FIRE, FILES]);
    let party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    assert!([party.invited(), &party.answer].iter().all(|message| message.part(SDP).contains(MARK)));
    net.press("alice");
    net.press("bob");
    assert_eq!(tracks(&net), [("alice", "awb", None)]);
    net.advance(secs(1));
    net.release("alice");
    assert_eq!(tracks(&net), [("bob", "awb", None)]);
    net.disperse(party);
    assert_eq!(recorded(&net, "user"), [id("alice"), id("bob")]);
    let bursts = net.audit("call")[0]["events"].as_array().unwrap().clone();
    assert_eq!(recorded(&net, "start"), Vec::from_iter(bursts.iter().map(|burst| burst["time"].clone())));
    assert_eq!(recorded(&net, "end"), Vec::from_iter(bursts.iter().map(|burst| burst["end"].clone())));

    let call = net.call("alice", "bob");
    net.press("alice");
    assert!(tracks(&net).is_empty() && !call.answer.body().contains("a=record"));
    net.end(call);
    assert_eq!(net.audit("call")[1].get("recordings"), None);
    net.finish();
}

#[test]
fn a_regroup_is_recorded_for_its_constituent_and_a_long_call_is_named_in_parts() {
    let mut net = lab(&[FIRE, FILES, "floor.group_hang_time = 'never'"]);
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]), "200");
    crate::regroup::expect_notices(&mut net, &["alice", "bob", "dave"], "create", "flood");
    let party = net.gather("alice", group_call("alice", "flood"), &["bob", "dave"]);
    for who in ["alice", "bob"] {
        net.advance(secs(61));
        net.press(who);
        net.release(who);
    }
    assert_eq!(recorded(&net, "user"), [id("alice"), id("bob")]);
    net.disperse(party);
    assert_eq!(recorded(&net, "user").len(), 2);
    net.finish();
}

#[test]
fn a_private_call_without_floor_control_is_relayed_and_recorded_in_each_direction() {
    let mut net = lab(&[AMBULANCE, FILES, SIPREC]);
    net.send(
        "alice",
        direct_call("alice", "carol").replace("i=speech", "i=speech\r\na=record:off\r\na=recordpref:off"),
    );
    let invitation = net.expect("carol", "INVITE");
    let offer = invitation.part(SDP);
    assert!(offer.contains("m=audio 20000 ") && offer.contains(MARK) && !offer.contains(":off"), "{offer}");
    net.answer_with("carol", &invitation, Draft::new(200).part(SDP, direct_sdp("carol")));
    let ok = net.expect("alice", "200");
    assert!(ok.body().contains(MARK));
    let mut caller = net.confirm("alice", &ok);
    assert_eq!(roles(&take_session(&mut net, 2).0), ["alice sends", "carol sends"]);
    assert_eq!(tracks(&net), [("alice", "awb", Some(50000)), ("carol", "awb", Some(50010))]);
    net.speak("carol", &["alice"]);
    net.hang_up(&mut caller);
    for who in ["carol", RECORDER] {
        net.accept(who, "BYE");
    }
    assert_eq!(recorded(&net, "user"), [id("alice"), id("carol")]);
    net.finish();
}

#[test]
fn a_call_that_the_server_forwards_to_a_recorded_user_is_brought_through_the_relay() {
    let mut net = crew(&[AMBULANCE, FILES].join("\n"));
    forward(&mut net, "bob", "no-answer", "carol");
    let (_, first) =
        net.ring("alice", "bob", direct_call("alice", "bob").set("User-Agent", crate::legacy_clients::MCOP));
    assert!(first.part(SDP).contains("m=audio 40000 "));
    net.advance(secs(2));
    net.expect_cancel("bob", &first);
    net.expect("alice", "181");
    let second = net.expect("carol", "INVITE");
    assert!(second.part(SDP).contains(MARK));
    let call = net.pick_up("alice", "carol", second);
    assert_eq!(tracks(&net), [("alice", "awb", None), ("carol", "awb", None)]);
    net.end(call);
    net.finish();
}

#[test]
fn protected_speech_is_kept_whole_with_its_encrypted_keys_and_no_others() {
    let mut net = lab(&[AMBULANCE, FILES, SIPREC]);
    let keys = "RTP/SAVP 97\r\na=key-mgmt:mikey AQAF\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:SECRET";
    net.send("alice", private_call("alice", "carol").replace("RTP/AVP 97", keys));
    let invitation = net.expect("carol", "INVITE");
    net.answer_with("carol", &invitation, Draft::new(200).part(SDP, sdp("carol").replace("AVP", "SAVP")));
    let ok = net.expect("alice", "200");
    let mut caller = net.confirm("alice", &ok);
    net.press("carol");
    let lines = "RTP/SAVP 97\r\na=rtpmap:97 AMR-WB/16000/1\r\na=key-mgmt:mikey AQAF\r\n";
    let (invite, _) = take_session(&mut net, 1);
    assert!(invite.part(SDP).contains(lines) && !invite.text.contains("SECRET"));
    assert_eq!(tracks(&net), [("carol", "pcap", Some(50000))]);
    net.accept(RECORDER, "UPDATE");
    net.hang_up(&mut caller);
    for who in ["carol", RECORDER] {
        net.accept(who, "BYE");
    }
    assert_eq!(recorded(&net, "sdp"), [format!("m=audio 0 {lines}")]);
    net.finish();
}

#[test]
fn a_recorder_is_told_of_each_change_with_one_request_outstanding() {
    let mut net = lab(&[FIRE, SIPREC]);
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.press("alice");
    assert_eq!(tracks(&net), [("alice", "", None)]);
    let (invite, mut dialog) = take_session(&mut net, 1);
    assert_eq!((invite.uri(), invite.header("Require")), ("sip:recorder@127.0.0.1:6000", "siprec"));
    assert!(
        invite.header("Contact").ends_with(">;+sip.src") && invite.part(SDP).ends_with("a=sendonly\r\na=label:1\r\n")
    );
    assert!(invite.body().contains("rs-metadata+xml\r\nContent-Disposition: recording-session\r\n\r\n"));
    invite.assert_values(&[
        ("datamode", "complete"),
        ("label", "1"),
        ("ext:group", "@fire"),
        ("ext:priority", "normal"),
    ]);
    assert_eq!(tracks(&net), [("alice", "", Some(50000))]);

    let first = net.expect(RECORDER, "UPDATE");
    assert_eq!((first.header("Content-Disposition"), &*first.value("datamode")), ("recording-session", "partial"));
    assert_eq!(roles(&first), ["alice sends", "bob receives", "dave receives"]);
    assert_eq!(first.values("name"), ["Control 1", "Engine 1", "Engine 2"]);
    net.release("alice");
    net.press("bob");
    net.leave(&mut party, "dave");
    net.expect_silence();
    net.respond(RECORDER, &first, Draft::new(200));
    let merged = net.accept(RECORDER, "UPDATE");
    assert_eq!(roles(&merged), ["alice receives", "bob sends", "dave"]);
    assert_eq!(merged.values("disassociate-time").len(), 1);

    let request = "<requestsnapshot xmlns='urn:ietf:params:xml:ns:recording:1'/>";
    net.ask_within(&mut dialog, Draft::new("UPDATE").set("Require", "siprec").part(METADATA, request), "200");
    let snapshot = net.accept(RECORDER, "UPDATE");
    assert_eq!(
        (&*snapshot.value("datamode"), roles(&snapshot).join(", ")),
        ("complete", "alice receives, bob sends".into())
    );

    for (offered, answered, port) in [("inactive", "a=inactive", None), ("recvonly", "a=sendonly", Some(50000))] {
        let ok = net.ask_within(&mut dialog, Draft::new("INVITE").part(SDP, recorders_sdp(&[offered])), "200");
        assert!(ok.body().contains(answered));
        assert_eq!(tracks(&net), [("bob", "", port)]);
    }
    net.leave(&mut party, "bob");
    net.accept("alice", "BYE");
    net.expect(RECORDER, "UPDATE");
    assert_eq!(net.accept(RECORDER, "BYE").values("stop-time").len(), 1);
    assert_eq!((recorded(&net, "file"), failures(&net)), (vec![Value::Null; 2], vec![]));
    net.phone(RECORDER).obliging = true;
    net.finish();
}

#[test]
fn a_call_goes_on_without_its_recorder_which_is_tried_again_and_the_record_says_so() {
    let mut net = lab(&[FIRE, SIPREC, "floor.group_hang_time = 'never'"]);
    let party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.press("alice");
    net.speak("alice", &["bob", "dave"]);
    net.advance(secs(33));
    assert!(net.drain(RECORDER).iter().all(|message| message.kind() == "INVITE"));
    net.press("bob");
    net.expect_silence();

    net.advance(secs(10));
    net.press("alice");
    let again = net.expect(RECORDER, "INVITE");
    assert_eq!(roles(&again), ["alice sends", "bob receives", "dave receives"]);
    net.refuse(RECORDER, &again, Draft::new(488));
    net.speak("alice", &["bob", "dave"]);

    net.advance(secs(10));
    net.press("dave");
    let (_, mut dialog) = take_session(&mut net, 1);
    net.release("dave");
    let update = net.expect(RECORDER, "UPDATE");
    net.respond(RECORDER, &update, Draft::new(500));
    net.press("dave");
    assert_eq!(net.accept(RECORDER, "UPDATE").value("datamode"), "complete");
    net.hang_up(&mut dialog);
    assert_eq!(tracks(&net), [("dave", "", None)]);
    net.disperse(party);
    let reasons = ["it does not answer", "it answered 488", "it answered 500 to a change", "it hung up"];
    assert_eq!(json!(failures(&net)), json!(reasons));
    net.finish();
}

#[test]
fn the_server_is_no_recorder_itself() {
    let mut net = lab(&[FIRE, SIPREC]);
    net.ask("alice", group_call("alice", "fire").set("Require", "siprec"), "420");
    net.finish();
}

#[test]
fn a_partners_talker_is_recorded_on_either_side() {
    let recording = |group: &str| format!("floor.c7 = 1\nrecording = {{ groups = ['@{group}'], folder = 'speech' }}");
    let mut net = crate::partners::systems(
        &recording("fire"),
        &format!("media.ports = '30000-30099'\n{}", recording("police@partner")),
    );
    net.ask("alice", regroup("alice", "flood", &["fire", "police@partner"]), "200");
    crate::regroup::expect_notices(&mut net, &["bob", "pat@partner"], "create", "flood");
    let mut party = net.gather("bob", group_call("bob", "flood"), &["pat@partner"]);
    for who in ["pat@partner", "bob"] {
        net.press(who);
        assert_eq!(tracks(&net).len(), 2);
        net.release(who);
    }
    net.leave(&mut party, "pat@partner");
    net.accept("bob", "BYE");
    for node in &net.nodes[..2] {
        let call = node.audit.iter().find(|record| record["kind"] == "call").unwrap();
        assert_eq!([0, 1].map(|index| &call["recordings"][index]["user"]), [&id("pat@partner"), &id("bob")]);
    }
    net.finish();
}

#[test]
fn speech_belongs_to_the_groups_agency_and_to_those_who_were_there() {
    let visitor = "group = [{ id = '@fire', members = ['@alice', '@bob', '@carol', '@dave'], organisation = 'Example Fire Service' }]";
    let mut net = lab(&[FIRE, FILES, visitor]);
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    let talk = |net: &mut Net| {
        net.press("bob");
        net.release("bob");
    };
    talk(&mut net);
    net.join(&["carol"], "fire");
    net.take_invite(&mut party, "carol");
    talk(&mut net);
    net.leave(&mut party, "carol");
    talk(&mut net);
    net.disperse(party);
    let counts = recorded(&net, "organisations").into_iter().map(|names| names.as_array().unwrap().len());
    assert_eq!(Vec::from_iter(counts), [1, 2, 1]);
    net.finish();
}

#[test]
fn no_speech_passes_a_recording_by_and_one_who_is_listened_to_is_not_told() {
    let mut net = lab(&["recording.organisations = ['Example Fire Service']", FILES]);
    let second = private_call("alice", "bob").replace("m=application", "m=audio 41000 RTP/AVP 0\r\nm=application");
    assert!(net.talk("alice", "bob", second).part(SDP).contains("m=audio 0 "));
    let call = net.call_with("alice", "bob", ambient_call("alice", "bob", "remote-init"));
    assert!(call.answer.body().contains(MARK) && !call.invitation.body().contains(MARK));
    assert_eq!(tracks(&net).len(), 1);
    net.end(call);
    net.finish();
}
