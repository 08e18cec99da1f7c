//! A thread that sends the refusals of an overload. Sending is most of what a refusal costs, and the
//! core's thread has calls to serve.

use super::icmp;
use crate::sip::flow::Transmit;
use std::io;
use std::net::UdpSocket;
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::thread::{Builder, JoinHandle};

/// How many turns of the core the thread may be behind. Beyond that the core sends for itself.
const MAX_BATCHES: usize = 64;

/// Dropping it waits for the thread, which has a handle of the socket.
#[derive(Debug)]
pub(super) struct BulkSender {
    gathered: Vec<Transmit>,
    batches: SyncSender<Vec<Transmit>>,
    /// After `batches`, whose end is the thread's.
    _thread: JoinOnDrop,
}

#[derive(Debug)]
struct JoinOnDrop(Option<JoinHandle<()>>);

impl BulkSender {
    pub fn start(socket: UdpSocket) -> io::Result<Self> {
        let (batches, inbox) = sync_channel::<Vec<Transmit>>(MAX_BATCHES);
        // A refusal that finds no room in the socket is lost, and made again when its request is repeated.
        let send = move || {
            for transmit in inbox.into_iter().flatten() {
                let _ = icmp::send(|| socket.send_to(transmit.bytes(), transmit.flow().remote));
            }
        };
        let thread = Builder::new().name("refusals".into()).spawn(send)?;
        Ok(Self { gathered: Vec::new(), batches, _thread: JoinOnDrop(Some(thread)) })
    }

    pub fn add(&mut self, transmit: Transmit) {
        self.gathered.push(transmit);
    }

    /// Hands over what has gathered, or gives it back.
    pub fn flush(&mut self) -> Vec<Transmit> {
        if self.gathered.is_empty() {
            return Vec::new();
        }
        match self.batches.try_send(std::mem::take(&mut self.gathered)) {
            Ok(()) => Vec::new(),
            Err(TrySendError::Full(batch) | TrySendError::Disconnected(batch)) => batch,
        }
    }
}

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            let _ = thread.join();
        }
    }
}
