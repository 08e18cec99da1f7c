//! Asking the standbys whether one of them has taken over, when the database cannot be asked.
//!
//! A standby answers OPTIONS with 503, and an active server with 200 (RFC 3261 §11).

use crate::config::Config;
use crate::sip::flow::Transport;
use crate::sip::{Message, Name};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// Where the other servers are to ask us.
pub(super) fn own_address(config: &Config) -> Option<SocketAddr> {
    let address = config.listen.iter().find(|endpoint| endpoint.transport == Transport::Udp)?.address;
    Some(if address.ip().is_unspecified() { (config.media.address, address.port()).into() } else { address })
}

pub(super) struct Rival {
    pub address: SocketAddr,
    socket: UdpSocket,
    /// Nobody who has not seen a request can answer it.
    call_id: String,
    sequence: u32,
}

impl Rival {
    pub fn new(address: SocketAddr) -> io::Result<Self> {
        let any: IpAddr = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0))?;
        socket.set_nonblocking(true)?;
        let call_id = format!("{:x}", getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?);
        Ok(Self { address, socket, call_id, sequence: 0 })
    }

    /// Reads the answers so far, and asks again. It never waits.
    pub fn is_active(&mut self) -> bool {
        let mut buffer = [0; 2048];
        let answers = std::iter::from_fn(|| {
            let length = self.socket.recv(&mut buffer).ok()?;
            Some(Message::parse(buffer[..length].to_vec()))
        });
        let is_active = answers.take(64).flatten().any(|answer| {
            answer.status().is_some_and(|status| status.code() == 200)
                && answer.header(Name::CallId) == Some(&self.call_id)
        });
        // There may be no route just now.
        let _ = self.ask();
        is_active
    }

    fn ask(&mut self) -> io::Result<usize> {
        self.socket.connect(self.address)?;
        self.sequence = self.sequence % i32::MAX.unsigned_abs() + 1;
        let (Self { address, call_id, sequence, .. }, local) = (&self, self.socket.local_addr()?);
        let request = format!(
            "OPTIONS sip:{address} SIP/2.0\r\nVia: SIP/2.0/UDP {local};rport;branch=z9hG4bK{call_id}.{sequence}\r\n\
             Max-Forwards: 70\r\nFrom: <sip:{local}>;tag={sequence}\r\nTo: <sip:{address}>\r\nCall-ID: {call_id}\r\n\
             CSeq: {sequence} OPTIONS\r\nContent-Length: 0\r\n\r\n"
        );
        self.socket.send(request.as_bytes())
    }
}
