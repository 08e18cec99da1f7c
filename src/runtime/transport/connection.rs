//! The task that reads and writes one TCP connection.

use super::slot::Slot;
use super::{Received, Serial, socket_for};
use crate::sip::flow::{Flow, Transmit};
use crate::sip::{Frame, Framer};
use bytes::Bytes;
use socket2::{SockRef, TcpKeepalive, Type};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

/// Short, because a large request waits this long before it falls back to UDP.
const CONNECT_TIME: Duration = Duration::from_secs(2);
/// A peer that takes nothing for a transaction's whole life is gone.
const WRITE_TIME: Duration = Duration::from_secs(32);
/// How long a connection that we opened stays when nothing comes. It is longer than any call rings.
const IDLE_TIME: Duration = Duration::from_secs(900);
/// How long we go on reading after our last word, lest a reset overtake it.
const LINGER_TIME: Duration = Duration::from_secs(2);
const READ_SIZE: usize = 8192;
const MESSAGES_PER_WRITE: usize = 64;

/// What the tasks of listeners and connections tell the table. The channel is bounded, so a
/// connection is read no faster than the core takes its messages.
#[derive(Debug)]
pub(super) enum Report {
    Accepted(TcpStream, Flow),
    /// All that one read has completed.
    Messages(Flow, Vec<Bytes>),
    Other(Flow, Received),
    Ping(Flow),
    /// A message has begun, and was not finished in time.
    Overdue(SocketAddr),
}

/// A message in a send queue, which holds its room there until it is written.
pub(super) type Queued = (Transmit, OwnedSemaphorePermit);

#[derive(Debug)]
pub(super) struct Connection {
    pub flow: Flow,
    pub serial: Serial,
    pub slot: Slot,
    pub reports: mpsc::Sender<Report>,
    pub max_bytes: usize,
    /// The time allowed to finish a message once it has begun.
    pub message_time: Duration,
}

impl Connection {
    /// Serves an accepted stream, or with `None` connects first. Whatever is left unsent is reported.
    pub async fn run(self, accepted: Option<TcpStream>, mut outbox: mpsc::UnboundedReceiver<Queued>) {
        let mut batch = Vec::new();
        if let Err(error) = self.serve(accepted, &mut outbox, &mut batch).await {
            tracing::debug!(peer = %self.flow.remote, %error, "a connection failed");
        }
        self.report_end().await;
        while !batch.is_empty() || outbox.recv_many(&mut batch, MESSAGES_PER_WRITE).await > 0 {
            for (transmit, _) in batch.drain(..) {
                self.report(Report::Other(self.flow, Received::Undeliverable(Box::new(transmit)))).await;
            }
        }
    }

    async fn serve(
        &self,
        accepted: Option<TcpStream>,
        outbox: &mut mpsc::UnboundedReceiver<Queued>,
        batch: &mut Vec<Queued>,
    ) -> io::Result<()> {
        let idle_time = accepted.is_none().then_some(IDLE_TIME);
        let mut stream = match accepted {
            Some(stream) => stream,
            None => timeout(CONNECT_TIME, connect(self.flow)).await??,
        };
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
        let (mut reader, writer) = stream.split();
        let reading = async {
            if idle_time.is_none() {
                self.await_first_byte(reader.as_ref()).await?;
            }
            let outcome = self.read(&mut reader, idle_time).await;
            // The table now drops our queue, which ends the writer once the last responses are out.
            self.report_end().await;
            outcome
        };
        tokio::try_join!(reading, write(writer, outbox, batch))?;
        timeout(LINGER_TIME, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await??;
        Ok(())
    }

    async fn read(&self, reader: &mut ReadHalf<'_>, idle_time: Option<Duration>) -> io::Result<()> {
        let mut framer = Framer::new(self.max_bytes);
        let mut message_due: Option<Instant> = None;
        loop {
            framer.buffer().reserve(READ_SIZE);
            let reading = reader.read_buf(framer.buffer());
            let count = match message_due.or_else(|| idle_time.map(|idle| Instant::now() + idle)) {
                Some(deadline) => timeout_at(deadline, reading).await,
                None => Ok(reading.await),
            };
            if count.is_err() && message_due.is_some() {
                self.report(Report::Overdue(self.flow.remote)).await;
            }
            let count = count??;
            if count == 0 {
                return Ok(());
            }
            let (mut messages, mut is_broken) = (Vec::new(), false);
            while !is_broken && let Some(frame) = framer.next_frame() {
                (message_due, is_broken) = (None, matches!(frame, Frame::Broken(_)));
                match frame {
                    Frame::Ping => self.report(Report::Ping(self.flow)).await,
                    Frame::Message(bytes) | Frame::Broken(bytes) => messages.push(bytes),
                }
            }
            if !messages.is_empty() {
                self.report(Report::Messages(self.flow, messages)).await;
            }
            if is_broken {
                return Ok(());
            }
            if framer.is_mid_message() {
                message_due.get_or_insert_with(|| Instant::now() + self.message_time);
            }
        }
    }

    /// A peer may connect long before it has anything to say, but not while others need the place.
    async fn await_first_byte(&self, stream: &TcpStream) -> io::Result<()> {
        loop {
            match timeout(self.message_time, stream.peek(&mut [0])).await {
                Ok(outcome) => return outcome.map(drop),
                Err(silence) if self.slot.is_scarce() => {
                    self.report(Report::Overdue(self.flow.remote)).await;
                    return Err(silence.into());
                }
                Err(_) => {}
            }
        }
    }

    async fn report_end(&self) {
        self.report(Report::Other(self.flow, Received::End(self.serial))).await;
    }

    async fn report(&self, report: Report) {
        // This fails only when the server is stopping.
        let _ = self.reports.send(report).await;
    }
}

/// The connection comes from the address that we listen on, by which the peer knows us.
async fn connect(flow: Flow) -> io::Result<TcpStream> {
    let socket = socket_for(flow.remote, Type::STREAM)?;
    socket.bind(&SocketAddr::new(flow.local.ip(), 0).into())?;
    TcpSocket::from_std_stream(socket.into()).connect(flow.remote).await
}

/// Writes until the queue is dropped. On failure, `batch` holds what was being written.
async fn write(
    mut writer: WriteHalf<'_>,
    outbox: &mut mpsc::UnboundedReceiver<Queued>,
    batch: &mut Vec<Queued>,
) -> io::Result<()> {
    while outbox.recv_many(batch, MESSAGES_PER_WRITE).await > 0 {
        let bytes = batch.iter().map(|(transmit, _)| &transmit.bytes()[..]).collect::<Vec<_>>().concat();
        timeout(WRITE_TIME, writer.write_all(&bytes)).await??;
        batch.clear();
    }
    writer.shutdown().await
}
