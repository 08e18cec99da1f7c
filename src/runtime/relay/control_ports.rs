//! The RTCP and floor control sockets of one call, with a task that reads and writes them.
//!
//! The runtime lets a task do only so much at a time, so a Floor Taken for thousands goes out in
//! slices, between which the core takes other input.

use super::Arrival;
use crate::media::{FLOOR_OFFSET, RTCP_OFFSET};
use crate::runtime::transport::mark;
use bytes::Bytes;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::task::Poll;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

/// More than any floor message or report has. One that is cut here fails its length check.
const MAX_DATAGRAM: usize = 2048;
/// How many datagrams may wait to be sent. More are lost, as the network might lose them.
const MAX_BACKLOG: usize = 65_536;

#[derive(Debug)]
pub(super) struct ControlPorts {
    sockets: Weak<Sockets>,
    /// The task ends when this is dropped.
    outbox: mpsc::Sender<(SocketAddr, Bytes)>,
}

#[derive(Debug)]
pub(super) struct Sockets {
    rtcp: UdpSocket,
    pub floor: UdpSocket,
}

/// `call` is the speech port.
pub(super) fn bind(address: IpAddr, call: u16, dscp: u8) -> io::Result<Arc<Sockets>> {
    let bind = |offset: u16| {
        let socket = std::net::UdpSocket::bind((address, call + offset))?;
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket)
    };
    let (rtcp, floor) = (bind(RTCP_OFFSET)?, bind(FLOOR_OFFSET)?);
    mark((&floor).into(), address.is_ipv4(), dscp);
    Ok(Arc::new(Sockets { rtcp, floor }))
}

impl ControlPorts {
    pub fn start(call: u16, sockets: Arc<Sockets>, arrivals: mpsc::Sender<Arrival>) -> Self {
        let (outbox, backlog) = mpsc::channel(MAX_BACKLOG);
        let ports = Self { sockets: Arc::downgrade(&sockets), outbox };
        tokio::spawn(serve(call, sockets, backlog, arrivals));
        ports
    }

    pub fn sockets(&self) -> Weak<Sockets> {
        self.sockets.clone()
    }

    pub fn send(&self, to: SocketAddr, bytes: &Bytes) {
        let _ = self.outbox.try_send((to, bytes.clone()));
    }
}

/// Nothing is read while there is something to send, so a flood of requests cannot grow the backlog.
async fn serve(
    call: u16,
    sockets: Arc<Sockets>,
    mut backlog: mpsc::Receiver<(SocketAddr, Bytes)>,
    arrivals: mpsc::Sender<Arrival>,
) {
    loop {
        tokio::select! {
            biased;
            next = backlog.recv() => {
                let Some((to, bytes)) = next else { return };
                if let Err(error) = sockets.floor.send_to(&bytes, to).await {
                    tracing::debug!(%to, %error, "could not send a floor control packet");
                }
            }
            (from, bytes) = receive(&sockets.floor) => drop(arrivals.send(Arrival::Floor(call, from, bytes)).await),
            (from, bytes) = receive(&sockets.rtcp) => drop(arrivals.try_send(Arrival::Rtcp(call, from, bytes))),
        }
    }
}

/// The buffer is on the stack, so that a call that waits holds none.
fn receive(socket: &UdpSocket) -> impl Future<Output = (SocketAddr, Bytes)> {
    std::future::poll_fn(move |cx| {
        loop {
            let mut buffer = [0; MAX_DATAGRAM];
            let mut buffer = ReadBuf::new(&mut buffer);
            // Some systems report an ICMP error for an earlier datagram here.
            if let Ok(from) = std::task::ready!(socket.poll_recv_from(cx, &mut buffer)) {
                return Poll::Ready((from, Bytes::copy_from_slice(buffer.filled())));
            }
        }
    })
}
