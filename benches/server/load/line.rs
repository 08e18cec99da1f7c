//! A socket that tells when each datagram arrived.

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::sockopt::{RcvBuf, ReceiveTimestampns};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt};
use nix::sys::time::TimeSpec;
use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, SystemTime};

pub struct Line {
    socket: UdpSocket,
    buffer: Vec<u8>,
    control: Vec<u8>,
}

impl Line {
    pub fn new(socket: UdpSocket, server: SocketAddr) -> Self {
        socket.connect(server).unwrap();
        setsockopt(&socket, RcvBuf, &(16 << 20)).and(setsockopt(&socket, ReceiveTimestampns, &true)).unwrap();
        Self { socket, buffer: vec![0; 8192], control: nix::cmsg_space!(TimeSpec) }
    }

    pub fn send(&self, message: &[u8]) {
        self.socket.send(message).unwrap();
    }

    /// With the time at which the kernel took it in, so that our own wait for a CPU does not count.
    pub fn receive(&mut self) -> Option<(Vec<u8>, SystemTime)> {
        let mut slices = [IoSliceMut::new(&mut self.buffer)];
        let got = recvmsg::<()>(self.socket.as_raw_fd(), &mut slices, Some(&mut self.control), MsgFlags::MSG_DONTWAIT);
        let (length, stamp) = got.ok().map(|got| (got.bytes, got.cmsgs().unwrap().next()))?;
        let Some(ControlMessageOwned::ScmTimestampns(time)) = stamp else { panic!("a datagram has no time") };
        Some((self.buffer[..length].to_vec(), SystemTime::UNIX_EPOCH + Duration::from(time)))
    }

    /// Sleeps until something comes, or for this long.
    pub fn wait(&self, time: Duration) {
        ppoll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], Some(time.into()), None).unwrap();
    }
}
