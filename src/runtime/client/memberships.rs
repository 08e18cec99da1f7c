//! A socket for each multicast address that a client listens to.

use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

#[derive(Debug, Default)]
pub(super) struct Memberships(Vec<(SocketAddr, UdpSocket)>);

impl Memberships {
    /// For IPv4 it joins on the interface that has the `local` address. For IPv6 the routing table chooses.
    pub fn join(&mut self, address: SocketAddr, local: IpAddr) -> io::Result<()> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        // Other clients on this host listen too.
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        match (address.ip(), local) {
            (IpAddr::V4(group), IpAddr::V4(local)) => socket.join_multicast_v4(&group, &local)?,
            (IpAddr::V6(group), IpAddr::V6(_)) => socket.join_multicast_v6(&group, 0)?,
            _ => return Err(io::Error::other("the server is reached by the other IP version")),
        }
        self.0.push((address, UdpSocket::from_std(socket.into())?));
        Ok(())
    }

    pub fn leave(&mut self, address: SocketAddr) {
        self.0.retain(|(joined, _)| *joined != address);
    }

    /// Gives the length of a datagram, its destination and its source. Each socket has its turn.
    pub async fn receive(&mut self, buffer: &mut [u8]) -> (usize, SocketAddr, SocketAddr) {
        std::future::poll_fn(|cx| {
            for (index, (to, socket)) in self.0.iter().enumerate() {
                let mut buffer = ReadBuf::new(buffer);
                if let Poll::Ready(Ok(from)) = socket.poll_recv_from(cx, &mut buffer) {
                    let received = (buffer.filled().len(), *to, from);
                    self.0.rotate_left(index + 1);
                    return Poll::Ready(received);
                }
            }
            Poll::Pending
        })
        .await
    }
}
