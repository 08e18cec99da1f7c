//! How packets leave for a multicast address: by the interface that has `media.address`, and only so far.

use crate::runtime::transport::mark;
use socket2::SockRef;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

#[derive(Debug)]
pub(super) struct Outlet {
    address: IpAddr,
    hops: u8,
    dscp: u8,
    /// For what belongs to no call. It is opened when it is first needed, and never read.
    socket: Option<UdpSocket>,
}

impl Outlet {
    pub fn new(address: IpAddr, hops: u8, dscp: u8) -> Self {
        Self { address, hops, dscp, socket: None }
    }

    /// IPv6 names an interface by number and not by address, so there the routing table chooses.
    pub fn prepare(&self, socket: &SockRef<'_>) -> io::Result<()> {
        match self.address {
            IpAddr::V4(address) => {
                socket.set_multicast_if_v4(&address).and(socket.set_multicast_ttl_v4(self.hops.into()))
            }
            IpAddr::V6(_) => socket.set_multicast_hops_v6(self.hops.into()),
        }
    }

    pub fn send(&mut self, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let socket = self.socket.take().map_or_else(|| self.open(), Ok)?;
        self.socket.insert(socket).send_to(bytes, to).map(drop)
    }

    fn open(&self) -> io::Result<UdpSocket> {
        let socket = UdpSocket::bind((self.address, 0))?;
        socket.set_nonblocking(true)?;
        mark((&socket).into(), self.address.is_ipv4(), self.dscp);
        self.prepare(&(&socket).into())?;
        Ok(socket)
    }
}
