//! Floor control and speech over real sockets.

use crate::support::commands::{group_call, hang_up};
use crate::support::floor::{RELEASE, REQUEST, floor_packet, port_in, rtp_packet};
use crate::support::{Lab, OPERATOR, Radio, Server, assert_contains, code, eventually, requests, text};
use std::net::UdpSocket;

const NAMES: [&str; 3] = ["alice", "bob", "dave"];

/// No floor message is repeated, and a busy machine has time.
fn lab() -> Lab {
    Lab::new().with("floor.c7", 1).with("floor.t1", "6s").with("floor.t8", "60s")
}

fn crew(server: &Server) -> [Radio; 3] {
    NAMES.map(|name| Radio::new(server, name, "fire"))
}

/// A range of `blocks` blocks that was free a moment ago, below those that the system hands out
/// and away from the lab's. Gives the first port.
fn free_range(blocks: u16, salt: u16) -> u16 {
    let is_free = |start: &u16| (*start..start + 4 * blocks).all(|port| UdpSocket::bind(("127.0.0.1", port)).is_ok());
    (10_000 + salt + (std::process::id() % 200) as u16 * 40..19_000).step_by(40).find(is_free).unwrap()
}

#[test]
fn two_talk_at_once_and_each_hears_the_other() {
    let server = lab().start();
    let members = ["~alice", "~bob", "~dave"];
    let group = serde_json::json!({ "members": members, "multi_talker": true, "multi_talker_allowed": members });
    server.http(OPERATOR).expect(201, "PUT", "/v1/groups/~both", group);
    let mut radios = NAMES.map(|name| Radio::new(&server, name, "both"));
    let [caller, members @ ..] = &mut radios;
    caller.call("both", members);
    let [alice, bob, dave] = &radios;
    for (talker, name, others) in [(alice, "alice", [bob, dave]), (bob, "bob", [alice, dave])] {
        talker.signal(REQUEST);
        talker.hear("Granted");
        for other in others {
            other.hear(&format!("Taken {name}"));
        }
    }
    for (talker, other) in [(alice, bob), (bob, alice)] {
        let spoken = talker.say(1, b"at once");
        assert_eq!([dave.listen(), other.listen()], [spoken.clone(), spoken]);
    }
    let call = &server.http(OPERATOR).get("/v1/calls")["items"][0];
    assert_eq!((&call["talker"], &call["talkers"]), (&"~alice".into(), &serde_json::json!(["~alice", "~bob"])));

    bob.speech.send(&rtp_packet(alice.ssrc, 2, b"as another")).unwrap();
    assert_eq!(dave.listen(), rtp_packet(bob.ssrc, 2, b"as another"));
}

#[test]
fn two_talkers_compete_and_a_third_hears_only_the_winner() {
    let mut server = lab().start();
    let mut radios = crew(&server);
    let [caller, members @ ..] = &mut radios;
    caller.call("fire", members);
    let [alice, bob, dave] = &radios;

    std::thread::scope(|scope| {
        for radio in [alice, bob] {
            scope.spawn(|| radio.signal(REQUEST));
        }
    });
    let ((winner, name), loser) = match dave.next_floor_message().kind().as_str() {
        "Taken alice" => ((alice, "alice"), bob),
        "Taken bob" => ((bob, "bob"), alice),
        other => panic!("{other}"),
    };
    winner.hear("Granted");
    loser.hear(&format!("Taken {name}"));
    loser.hear("Deny 1");

    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    stranger.send_to(&floor_packet(RELEASE, winner.ssrc, &[]), winner.floor.peer_addr().unwrap()).unwrap();
    winner.floor.send(&floor_packet(RELEASE, winner.ssrc, &[])[..11]).unwrap();
    for sequence in 0..50 {
        loser.say(sequence, b"the loser");
        stranger
            .send_to(&rtp_packet(winner.ssrc, sequence, b"a stranger"), winner.speech.peer_addr().unwrap())
            .unwrap();
        winner.speech.send(b"no RTP").and(winner.speech.send(&rtp_packet(winner.ssrc, sequence, &[0; 3000]))).unwrap();
        let spoken = winner.say(sequence, format!("the winner, {sequence}").as_bytes());
        assert_eq!([dave.listen(), loser.listen()], [spoken.clone(), spoken]);
    }
    loser.hear("Revoke 3");

    // The last words are not lost, though the Floor Release is hard on their heels.
    let last = winner.say(50, b"over");
    winner.signal(RELEASE);
    for radio in radios.iter() {
        radio.hear("Idle");
    }
    assert_eq!(dave.listen(), last);
    loser.signal(REQUEST);
    loser.hear("Granted");
    let reply = loser.say(51, b"my turn");
    assert_eq!([dave.listen(), winner.listen()], [reply.clone(), reply]);
    assert!(server.terminate().success());
    assert_contains(
        &server.log(),
        "floor_stranger=1 floor_malformed=1 speech_stranger=50 speech_malformed=100 speech_out_of_turn=50",
    );
}

#[test]
fn speech_is_repacked_both_ways_and_reports_on_it_are_audited() {
    let server = lab().start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Radio::new(&server, name, "fire"));
    let report_port = UdpSocket::bind("127.0.0.1:0").unwrap();
    // The client sends no RTCP, so bob's answer is literal.
    let [speech, rtcp, floor] =
        [&bob.speech, &report_port, &bob.floor].map(|socket| socket.local_addr().unwrap().port());
    let sdp = requests::SDP.replace("40000", &speech.to_string())
        + &format!("a=fmtp:97 octet-align=1\r\na=rtcp:{rtcp}\r\n")
        + &format!("m=application {floor} udp MCPTT\r\na=fmtp:MCPTT mc_priority=5\r\n");
    let call = alice.phone.begin(group_call("fire"));
    let invitation = bob.phone.peer.request("INVITE");
    bob.phone.peer.respond_with(&invitation, "200 OK", &sdp);
    bob.phone.peer.request("ACK");
    bob.tune(&invitation);
    bob.hear("Idle");
    let answer = alice.phone.response();
    assert_eq!(code(&answer), 200);
    alice.tune(&answer);
    alice.hear("Idle");
    let (efficient, aligned) = ([0xf4, 0xff, 0xff, 0xff, 0xff, 0xff, 0xc0], [0xf0, 0x4c, 0xff, 0xff, 0xff, 0xff, 0xff]);

    let report = |lost: u8| [&[0x81, 201, 0, 7, 1, 1, 1, 1, 2, 2, 2, 2, 0, 0, 0, lost][..], &[0; 16]].concat();
    report_port.send_to(&report(3), ("127.0.0.1", port_in(&text(&answer), "audio") + 1)).unwrap();
    alice.speech.send(&report(4)).unwrap();
    for (talker, said, listener, heard) in [(&alice, efficient, &bob, aligned), (&bob, aligned, &alice, efficient)] {
        talker.signal(REQUEST);
        talker.hear("Granted");
        assert!(listener.next_floor_message().kind().starts_with("Taken"));
        talker.say(1, &said);
        assert_eq!(listener.listen(), rtp_packet(talker.ssrc, 1, &heard));
        talker.signal(RELEASE);
        talker.hear("Idle");
        listener.hear("Idle");
    }
    alice.phone.begin(hang_up(call));
    bob.phone.peer.accept("BYE");
    let record = eventually("the call is audited", || server.http(OPERATOR).get("/v1/audit")["items"].get(0).cloned());
    let lost = [0, 1].map(|index| record["participants"][index]["reception"]["packets_lost"].as_u64());
    assert_eq!(lost, [Some(4), Some(3)]);
}

#[test]
fn ports_are_opened_for_a_call_and_given_back_and_those_of_another_program_passed_over() {
    let first = free_range(3, 0);
    let _occupant = UdpSocket::bind(("127.0.0.1", first + 2)).unwrap();
    let server = lab().with("media.ports", format!("{first}-{}", first + 11)).start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Radio::new(&server, name, "fire"));
    for port in [first + 4, first + 8, first + 4] {
        let (call, answer) = alice.call("fire", std::slice::from_mut(&mut bob));
        assert_eq!(port_in(&text(&answer), "audio"), port);
        let is_free = |port: u16| UdpSocket::bind(("127.0.0.1", port)).is_ok();
        assert!(!(port..=port + 2).any(is_free));
        alice.phone.hang_up(call, &mut bob.phone);
        eventually("the ports are given back", || (port..=port + 2).all(is_free).then_some(()));
    }
}

#[test]
fn with_no_ports_left_a_call_is_refused_and_an_emergency_is_heard_on_those_of_another() {
    let first = free_range(1, 20);
    let server = lab().with("media.ports", format!("{first}-{}", first + 3)).start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Radio::new(&server, name, "fire"));
    let [mut carol, mut erin] = ["carol", "erin"].map(|name| Radio::new(&server, name, "medic"));
    alice.call("fire", std::slice::from_mut(&mut bob));
    alice.signal(REQUEST);
    alice.hear("Granted");
    let refusal = carol.phone.ask(group_call("medic"));
    assert_contains(refusal.start_line(), "no media ports are free");

    carol.is_in_emergency = true;
    carol.call("medic", std::slice::from_mut(&mut erin));
    for radio in [&mut alice, &mut bob] {
        radio.phone.expect("BYE");
    }
    carol.signal(REQUEST);
    carol.hear("Granted");
    alice.say(1, b"from the call that was");
    assert_eq!(carol.say(1, b"help"), erin.listen());
}

#[test]
fn an_address_that_cannot_carry_media_stops_the_start() {
    assert_contains(&Lab::new().with("media.address", "0.0.0.0").refusal(), "cannot use media.address 0.0.0.0");
}
