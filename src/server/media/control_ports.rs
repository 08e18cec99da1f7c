//! The floor control socket of one call, with a task that reads and writes it.
//!
//! The runtime lets a task do only so much at a time, so a Floor Taken for thousands goes out in
//! slices, between which the core takes other input.

use super::Arrival;
use bytes::Bytes;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

/// More than any floor message has. One that is cut here fails its length check.
const MAX_DATAGRAM: usize = 2048;
/// How many datagrams may wait to be sent. More are lost, as the network might lose them.
const MAX_BACKLOG: usize = 65_536;

#[derive(Debug)]
pub(super) struct FloorPort {
    socket: Weak<UdpSocket>,
    /// The task ends when this is dropped.
    outbox: mpsc::Sender<(SocketAddr, Bytes)>,
}

pub(super) fn bind(address: SocketAddr) -> io::Result<Arc<UdpSocket>> {
    let socket = std::net::UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket).map(Arc::new)
}

impl FloorPort {
    pub fn start(call: u16, socket: Arc<UdpSocket>, arrivals: mpsc::Sender<Arrival>) -> Self {
        let (outbox, backlog) = mpsc::channel(MAX_BACKLOG);
        let port = Self { socket: Arc::downgrade(&socket), outbox };
        tokio::spawn(serve(call, socket, backlog, arrivals));
        port
    }

    pub fn socket(&self) -> Weak<UdpSocket> {
        self.socket.clone()
    }

    pub fn send(&self, to: SocketAddr, bytes: &Bytes) {
        let _ = self.outbox.try_send((to, bytes.clone()));
    }
}

/// Nothing is read while there is something to send, so a flood of requests cannot grow the backlog.
async fn serve(
    call: u16,
    socket: Arc<UdpSocket>,
    mut backlog: mpsc::Receiver<(SocketAddr, Bytes)>,
    arrivals: mpsc::Sender<Arrival>,
) {
    let mut buffer = [0; MAX_DATAGRAM];
    loop {
        tokio::select! {
            biased;
            next = backlog.recv() => {
                let Some((to, bytes)) = next else { return };
                if let Err(error) = socket.send_to(&bytes, to).await {
                    tracing::debug!(%to, %error, "could not send a floor control packet");
                }
            }
            received = socket.recv_from(&mut buffer) => {
                // Some systems report an ICMP error for an earlier datagram here.
                let Ok((length, from)) = received else { continue };
                let _ = arrivals.send(Arrival::Floor(call, from, Bytes::copy_from_slice(&buffer[..length]))).await;
            }
        }
    }
}
