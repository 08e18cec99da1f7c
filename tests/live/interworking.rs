//! A scripted interworking function, with real speech.

use crate::support::floor::{FloorMessage, RELEASE, REQUEST, floor_packet, port_in, rtp_packet};
use crate::support::requests::{self, Request, id};
use crate::support::{Lab, OPERATOR, PATIENCE, Peer, Port, Radio, assert_contains, code, text};
use mcptt::sip::Message;
use std::net::UdpSocket;

/// Sends a request under the interworking function's own identity.
fn begin(iwf: &mut Peer, request: &Request) {
    iwf.send(iwf.write(request).replace(&iwf.identity(), &id("mcptt@lmr")));
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 2048];
    let length = socket.recv(&mut buffer).expect("a packet comes");
    buffer[..length].into()
}

fn connect(sockets: [&UdpSocket; 2], answer: &Message) {
    for (socket, kind) in sockets.into_iter().zip(["audio", "application"]) {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.connect(("127.0.0.1", port_in(&text(answer), kind))).unwrap();
    }
}

#[test]
fn it_talks_on_a_group_as_two_radios_over_one_leg() {
    let port = Port::new("127.0.0.1");
    let (psi, address, own) = (id("mcptt@lmr"), format!("udp:{}", port.address), id("iwf@lmr"));
    let partner = toml::toml! {
        domain = "lmr.example.org"
        psi = psi
        address = address
        interworking = true
        interworking_id = own
    };
    let (group, members) = (id("joint"), vec![id("bob"), id("iwf@lmr")]);
    let lab = Lab::new().with("floor.c7", 1).with("floor.t1", "6s").with_entry("partner", partner);
    let server = lab.with_entry("group", toml::toml! { id = group members = members }).start();
    let (mut bob, mut iwf) = (Radio::new(&server, "bob", "joint"), port.udp("iwf", &server));
    begin(&mut iwf, &requests::affiliate_radio("iwf@lmr", "joint"));
    assert_eq!(code(&iwf.response()), 200);

    let [speech, floor] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let [speech_port, floor_port] = [&speech, &floor].map(|socket| socket.local_addr().unwrap().port());
    let offer = requests::SDP.replace("40000", &speech_port.to_string());
    begin(
        &mut iwf,
        &requests::radio_call("4711@lmr", "joint", &format!("{offer}m=application {floor_port} udp MCPTT\r\n")),
    );
    let invitation = bob.phone.peer.request("INVITE");
    assert_contains(&text(&invitation), "<mcpttURI>sip:4711@lmr.example.org</mcpttURI></mcptt-calling-user-id>");
    bob.tune(&invitation);
    bob.phone.handle(&invitation);
    let answer = iwf.response();
    assert_eq!(code(&answer), 200);
    connect([&speech, &floor], &answer);
    iwf.follow(&answer, "ACK");
    let hear = |kind: &str| assert_eq!(FloorMessage(receive(&floor)).kind(), kind);
    hear("Idle");
    bob.hear("Idle");

    for (radio, ssrc) in [("4711", 1), ("4712", 2)] {
        let (user, taken) = (id(&format!("{radio}@lmr")), format!("Taken {radio}"));
        floor.send(&floor_packet(REQUEST, ssrc, &[(6, user.as_bytes())])).unwrap();
        hear("Granted");
        hear(&taken);
        bob.hear(&taken);
        let call = &server.http(OPERATOR).get("/v1/calls")["items"][0];
        assert_eq!(
            (&call["talker"], call["participants"].as_array().unwrap().len()),
            (&user.replace("sip:", "~").into(), 2)
        );
        let packet = rtp_packet(ssrc, 1, radio.as_bytes());
        speech.send(&packet).unwrap();
        assert_eq!(bob.listen(), packet);
        floor.send(&floor_packet(RELEASE, ssrc, &[(6, user.as_bytes())])).unwrap();
        hear("Idle");
        bob.hear("Idle");
    }
    bob.signal(REQUEST);
    bob.hear("Granted");
    hear("Taken bob");
    let reply = bob.say(1, b"received");
    assert_eq!(receive(&speech), reply);
}
