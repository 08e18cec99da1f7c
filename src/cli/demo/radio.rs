//! The media side of a demo client: a socket for speech, and one for floor control.

use crate::cli::Failure;
use crate::media::floor::{Field, Kind, Packet};
use crate::sip::sdp::{self, Sdp};
use crate::sip::{Body, BodyLimits, Message, Parts};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

/// An AMR-WB frame that holds no sound, with octet alignment (RFC 4867 §4.4).
const FRAME: [u8; 2] = [0xf0, 0x7c];

#[derive(Debug, Clone, Copy)]
pub(super) enum Channel {
    Speech,
    Floor,
}

#[derive(Debug)]
pub(super) struct Radio {
    /// By [`Channel`].
    sockets: [UdpSocket; 2],
    ssrc: u32,
    sequence: u16,
    /// What the last floor message of this call meant.
    pub last_heard: String,
}

impl Radio {
    pub fn new(patience: Duration) -> io::Result<Self> {
        let bind = || {
            let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
            socket.set_read_timeout(Some(patience)).map(|()| socket)
        };
        let sockets = [bind()?, bind()?];
        Ok(Self { ssrc: sockets[0].local_addr()?.port().into(), sockets, sequence: 0, last_heard: String::new() })
    }

    pub fn socket(&self, channel: Channel) -> &UdpSocket {
        &self.sockets[channel as usize]
    }

    /// Its offer or answer.
    pub fn description(&self) -> io::Result<Body> {
        let port = |channel: Channel| self.socket(channel).local_addr().map(|address| address.port());
        let lines = [
            "v=0",
            "o=- 1 1 IN IP4 127.0.0.1",
            "s=-",
            "c=IN IP4 127.0.0.1",
            "t=0 0",
            &format!("m=audio {} RTP/AVP 97", port(Channel::Speech)?),
            "i=speech",
            "a=rtpmap:97 AMR-WB/16000/1",
            "a=fmtp:97 octet-align=1",
            &format!("m=application {} udp MCPTT", port(Channel::Floor)?),
            "a=fmtp:MCPTT mc_queueing;mc_priority=5",
            "",
        ];
        Ok(Body::new(sdp::MEDIA_TYPE, lines.join("\r\n")))
    }

    /// Turns to the ports that the server names in its offer or answer.
    pub fn tune(&mut self, message: &Message) -> Result<(), Failure> {
        let parts = Parts::of(message, BodyLimits { parts: 4, depth: 1 }).unwrap_or_default();
        let sdp = parts.get(sdp::MEDIA_TYPE).and_then(|bytes| Sdp::parse(bytes).ok());
        for (index, socket) in self.sockets.iter().enumerate() {
            let address = sdp.as_ref().and_then(|sdp| {
                let media = sdp.media.get(index)?;
                Some(SocketAddr::new(sdp.address(media)?, media.port))
            });
            socket.connect(address.ok_or_else(|| Failure::Found("the server's description lacks a stream".into()))?)?;
        }
        // A Floor Idle of the last call may have been repeated.
        let floor = self.socket(Channel::Floor);
        floor.set_nonblocking(true)?;
        while floor.recv(&mut [0]).is_ok() {}
        floor.set_nonblocking(false)?;
        self.last_heard.clear();
        Ok(())
    }

    pub fn floor_message(&self, kind: Kind) -> Packet {
        Packet { ssrc: self.ssrc, ..Packet::new(kind) }.with((kind == Kind::Request).then_some(Field::Priority(5)))
    }

    /// The next RTP packet (RFC 3550 §5.1).
    pub fn speech(&mut self) -> Vec<u8> {
        self.sequence += 1;
        let timestamp = u32::from(self.sequence) * 320;
        [&[0x80, 97][..], &self.sequence.to_be_bytes(), &timestamp.to_be_bytes(), &self.ssrc.to_be_bytes(), &FRAME]
            .concat()
    }
}
