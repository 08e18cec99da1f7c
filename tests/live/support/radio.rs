//! A phone whose speech and floor control are literal packets.

use super::floor::{FloorMessage, floor_packet, port_in, rtp_packet};
use super::{PATIENCE, Phone, Server, code, commands, text};
use mcptt::Transport;
use mcptt::client::Id;
use mcptt::sip::Message;
use std::net::UdpSocket;

pub struct Radio {
    pub phone: Phone,
    pub speech: UdpSocket,
    pub floor: UdpSocket,
    pub ssrc: u32,
    /// Whether the calls that it makes are emergency calls.
    pub is_in_emergency: bool,
}

impl Radio {
    /// It is logged on, and affiliated to the group.
    pub fn new(server: &Server, user: &str, group: &str) -> Self {
        let peer = server.peer(user, Transport::Udp);
        let mut settings = Phone::settings(&peer);
        let [speech, floor] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        [settings.speech, settings.floor] = [&speech, &floor].map(|socket| {
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket.local_addr().unwrap()
        });
        let (ssrc, mut phone) = (settings.speech.port().into(), Phone::with_settings(peer, settings));
        phone.log_on();
        phone.affiliate(group);
        Self { phone, speech, floor, ssrc, is_in_emergency: false }
    }

    /// Calls the group, and gives the call and its answer once all are in it and know the floor to be idle.
    pub fn call(&mut self, group: &str, members: &mut [Radio]) -> (Id, Message) {
        let call = match self.is_in_emergency {
            true => self.phone.begin(commands::emergency_call(group)),
            false => self.phone.begin(commands::group_call(group)),
        };
        for member in members {
            let invitation = member.phone.peer.request("INVITE");
            member.tune(&invitation);
            member.phone.handle(&invitation);
            member.phone.expect("ACK");
            member.hear("Idle");
        }
        let answer = self.phone.peer.response();
        assert_eq!(code(&answer), 200);
        self.tune(&answer);
        self.phone.handle(&answer);
        self.hear("Idle");
        (call, answer)
    }

    /// Turns to the ports in the server's description. It must do so before the client replies to that.
    pub fn tune(&self, description: &Message) {
        for (socket, kind) in [(&self.speech, "audio"), (&self.floor, "application")] {
            socket.connect(("127.0.0.1", port_in(&text(description), kind))).unwrap();
        }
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
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 2048];
    let length = socket.recv(&mut buffer).expect("a packet comes");
    buffer[..length].into()
}
