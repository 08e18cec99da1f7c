//! A client with sockets for speech and floor control.

use super::floor::{FloorMessage, floor_packet, port_in, rtp_packet};
use super::{Client, PATIENCE, Server, code, requests, text};
use mcptt::Transport;
use mcptt::sip::Message;
use std::net::UdpSocket;

pub struct Radio {
    pub client: Client,
    pub speech: UdpSocket,
    pub floor: UdpSocket,
    pub ssrc: u32,
    /// Whether the calls that it makes are emergency calls.
    pub is_in_emergency: bool,
}

impl Radio {
    /// It is logged on, and affiliated to the group.
    pub fn new(server: &Server, user: &str, group: &str) -> Self {
        let mut client = server.user(user, Transport::Udp);
        let [speech, floor] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let [speech_port, floor_port] = [&speech, &floor].map(|socket| {
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket.local_addr().unwrap().port()
        });
        let floor_stream = format!("m=application {floor_port} udp MCPTT\r\na=fmtp:MCPTT mc_priority=5\r\n");
        client.sdp = requests::SDP.replace("40000", &speech_port.to_string()) + &floor_stream;
        client.affiliate(group);
        Self { client, speech, floor, ssrc: speech_port.into(), is_in_emergency: false }
    }

    /// Calls the group, and gives the answer once all are in the call and know the floor to be idle.
    pub fn call(&mut self, group: &str, members: &mut [Radio]) -> Message {
        self.client.begin(&requests::group_call_with(group, &self.client.sdp, self.is_in_emergency));
        for member in members.iter_mut() {
            let invitation = member.client.request("INVITE");
            member.tune(&invitation);
            member.client.respond(&invitation, "200 OK");
            member.client.request("ACK");
            member.hear("Idle");
        }
        let answer = self.client.response();
        assert_eq!(code(&answer), 200);
        self.tune(&answer);
        self.client.follow(&answer, "ACK");
        self.hear("Idle");
        answer
    }

    pub fn signal(&self, subtype: u8) {
        self.floor.send(&floor_packet(subtype, self.ssrc, &[])).unwrap();
    }

    pub fn next_floor_message(&self) -> FloorMessage {
        FloorMessage(receive(&self.floor))
    }

    #[track_caller]
    pub fn hear(&self, kind: &str) {
        assert_eq!(self.next_floor_message().kind(), kind);
    }

    /// Gives the packet that was sent.
    pub fn say(&self, sequence: u16, payload: &[u8]) -> Vec<u8> {
        let packet = rtp_packet(self.ssrc, sequence, payload);
        self.speech.send(&packet).unwrap();
        packet
    }

    pub fn listen(&self) -> Vec<u8> {
        receive(&self.speech)
    }

    fn tune(&self, description: &Message) {
        for (socket, kind) in [(&self.speech, "audio"), (&self.floor, "application")] {
            socket.connect(("127.0.0.1", port_in(&text(description), kind))).unwrap();
        }
    }
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 2048];
    let length = socket.recv(&mut buffer).expect("a packet comes");
    buffer[..length].into()
}
