//! A port of the test's own, for the server to reach.

use super::peer::Link;
use super::{Peer, Server, eventually};
use mcptt::Transport;
use socket2::{Domain, Socket, Type};
use std::io::BufReader;
use std::net::{SocketAddr, UdpSocket};

/// One port number, held for both UDP and TCP. It refuses connections until it is told to listen.
pub struct Port {
    pub address: SocketAddr,
    udp: UdpSocket,
    tcp: Socket,
}

impl Port {
    pub fn new(ip: &str) -> Self {
        eventually("a port is free for both protocols", || {
            let udp = UdpSocket::bind((ip, 0)).unwrap();
            let address = udp.local_addr().unwrap();
            let tcp = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
            tcp.bind(&address.into()).ok()?;
            Some(Self { address, udp, tcp })
        })
    }

    pub fn listen(&self) {
        self.tcp.listen(8).and(self.tcp.set_nonblocking(true)).unwrap();
    }

    /// The port stays ours, but hears only itself: any other datagram gets an ICMP error.
    pub fn refuse_datagrams(&self) {
        self.udp.connect(self.address).unwrap();
    }

    pub fn udp(&self, user: &str, server: &Server) -> Peer {
        Peer::over(user, Link::Udp(self.udp.try_clone().unwrap(), server.address(Transport::Udp)))
    }

    /// The next connection that the server makes.
    pub fn accept(&self, user: &str) -> Peer {
        let (stream, _) = eventually("the server connects", || self.tcp.accept().ok());
        stream.set_nonblocking(false).unwrap();
        Peer::over(user, Link::Tcp(BufReader::new(stream.into())))
    }

    pub fn has_connection_waiting(&self) -> bool {
        self.tcp.accept().is_ok()
    }
}
