//! The ICMP errors that datagrams cause (RFC 3261 §18.4). Only Linux reports them for a socket that is not connected.

use std::io::{self, ErrorKind};

#[cfg(target_os = "linux")]
pub(super) use linux::watch;

/// A socket that is watched fails its next call with the error of an earlier datagram, and sends nothing. So an
/// error is this datagram's own only if it comes again and again.
pub(super) fn send(attempt: impl Fn() -> io::Result<usize>) -> io::Result<()> {
    const ATTEMPTS: usize = 4;
    let mut outcome = attempt();
    for _ in 1..ATTEMPTS {
        if outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::WouldBlock) {
            outcome = attempt();
        }
    }
    match outcome {
        Err(error) if !is_mere_loss(&error) => Err(error),
        _ => Ok(()),
    }
}

/// A refusal is always another datagram's. A full queue at the interface is congestion, which retransmission mends.
fn is_mere_loss(error: &io::Error) -> bool {
    #[cfg(unix)]
    if error.raw_os_error() == Some(nix::libc::ENOBUFS) {
        return true;
    }
    error.kind() == ErrorKind::ConnectionRefused
}

#[cfg(target_os = "linux")]
mod linux {
    use crate::sip::flow::{Flow, Transmit, Transport};
    use bytes::Bytes;
    use nix::libc::{SO_EE_ORIGIN_ICMP, SO_EE_ORIGIN_ICMP6, sock_extended_err, sockaddr_in6};
    use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
    use std::io::{self, IoSliceMut};
    use std::net::SocketAddr;
    use std::os::fd::AsRawFd;
    use std::sync::Arc;
    use tokio::io::Interest;
    use tokio::net::UdpSocket;
    use tokio::sync::mpsc::Sender;

    /// More than a turn of the loop can cause. Errors that wait take room from the datagrams that come.
    const ERRORS_PER_TURN: usize = 4096;
    /// An ICMPv6 message has no more (RFC 4443 §2.4).
    const QUOTED_BYTES: usize = 1280;

    /// Gives a task that reports each request that could not be delivered, with as much of it as the error quotes.
    /// One that finds no room in `bounces` is reported when it is sent again.
    pub fn watch(
        socket: Arc<UdpSocket>,
        local: SocketAddr,
        bounces: Sender<Transmit>,
    ) -> io::Result<impl Future<Output = ()>> {
        match local {
            SocketAddr::V4(_) => setsockopt(&*socket, sockopt::Ipv4RecvErr, &true)?,
            SocketAddr::V6(_) => setsockopt(&*socket, sockopt::Ipv6RecvErr, &true)?,
        }
        Ok(async move {
            while socket.ready(Interest::ERROR).await.is_ok() {
                let errors = std::iter::from_fn(|| socket.try_io(Interest::ERROR, || read(&socket)).ok());
                for (remote, quoted) in errors.take(ERRORS_PER_TURN).flatten() {
                    let _ = bounces.try_send(Transmit::new(Flow::new(Transport::Udp, local, remote).into(), quoted));
                }
                tokio::task::yield_now().await;
            }
        })
    }

    /// Takes one error. If it is fatal to a request, this gives where that went, and how it began.
    fn read(socket: &UdpSocket) -> io::Result<Option<(SocketAddr, Bytes)>> {
        let (mut quoted, mut control) = ([0; QUOTED_BYTES], nix::cmsg_space!(sock_extended_err, sockaddr_in6));
        let mut parts = [IoSliceMut::new(&mut quoted)];
        let report =
            recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_ERRQUEUE)?;
        let is_fatal = report.cmsgs()?.any(|message| match message {
            ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _) => {
                is_fatal(error.ee_origin, error.ee_type, error.ee_code)
            }
            _ => false,
        });
        let remote = report.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|address| SocketAddr::from(*address));
            v4.or_else(|| address.as_sockaddr_in6().map(|address| SocketAddr::from(*address)))
        });
        let length = report.bytes;
        let quoted = quoted.get(..length).filter(|quoted| is_fatal && !quoted.starts_with(b"SIP/"));
        Ok(remote.zip(quoted.map(Bytes::copy_from_slice)))
    }

    /// Destination unreachable and parameter problem are. Source quench and time exceeded are not, and nor is
    /// "fragmentation needed", after which the system sends smaller packets.
    fn is_fatal(origin: u8, kind: u8, code: u8) -> bool {
        match (origin, kind) {
            (SO_EE_ORIGIN_ICMP, 3) => code != 4,
            (SO_EE_ORIGIN_ICMP, 12) | (SO_EE_ORIGIN_ICMP6, 1 | 4) => true,
            _ => false,
        }
    }
}
