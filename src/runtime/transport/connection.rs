//! The task that reads and writes one TCP or TLS connection.

use super::places::Place;
use super::slot::Slot;
use super::{Received, Serial, Settings, probation, socket_for};
use crate::config::has_name;
use crate::sip::flow::{Flow, Transmit, Transport};
use crate::sip::{Frame, Framer};
use bytes::Bytes;
use socket2::{SockRef, TcpKeepalive, Type};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::error::Elapsed;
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
/// How much of one message is read from a peer on probation, and how many messages and pings.
pub(super) const PROBATION_BYTES: usize = 64 << 10;
const PROBATION_FRAMES: usize = 32;
const MESSAGES_PER_WRITE: usize = 64;

/// What the tasks of listeners and connections tell the table. The channel is bounded, so a
/// connection is read no faster than the core takes its messages.
#[derive(Debug)]
pub(super) enum Report {
    Accepted(Flow, TcpStream, Option<Place>),
    /// All that one read has completed.
    Messages(Flow, Vec<Bytes>),
    Other(Flow, Received),
    Ping(Flow),
    Warning(SocketAddr, String),
}

/// A report in the channel. One about a peer on probation holds its turn until it is taken.
pub(super) type Posted = (Report, Option<OwnedSemaphorePermit>);

/// A message in a send queue, which holds its room there until it is written.
pub(super) type Queued = (Transmit, OwnedSemaphorePermit);

/// How a connection comes about.
#[derive(Debug)]
pub(super) enum Origin {
    /// With its place on probation, unless the peer is judged by its address.
    Accepted(TcpStream, Option<Place>),
    /// We make it. With TLS, the peer must have one of these names.
    Outgoing(Vec<String>),
}

#[derive(Debug)]
pub(super) struct Connection {
    pub flow: Flow,
    pub serial: Serial,
    pub slot: Arc<Slot>,
    pub reports: mpsc::Sender<Posted>,
    /// Peers on probation share these few turns in `reports`, so that no others wait behind them.
    pub turns: Arc<Semaphore>,
    pub settings: Arc<Settings>,
    /// It is false while the peer is on probation.
    pub is_known: watch::Receiver<bool>,
    pub has_ended: AtomicBool,
}

impl Connection {
    /// Whatever is left unsent is reported.
    pub async fn run(self, mut origin: Origin, mut outbox: mpsc::UnboundedReceiver<Queued>) {
        let mut batch = Vec::new();
        let place = if let Origin::Accepted(_, place) = &mut origin { place.take() } else { None };
        let probation = async { Some(probation::run(self.is_known.clone(), self.flow, place?).await) };
        let outcome = tokio::select! {
            outcome = self.open(origin, &mut outbox, &mut batch) => outcome,
            Some(error) = probation => Err(error),
            () = self.slot.revoked() => Err(io::Error::other("another needed its place")),
        };
        if let Err(error) = outcome {
            tracing::debug!(peer = %self.flow.remote, %error, "a connection failed");
        }
        self.report_end().await;
        while !batch.is_empty() || outbox.recv_many(&mut batch, MESSAGES_PER_WRITE).await > 0 {
            for (transmit, _) in batch.drain(..) {
                self.report_undeliverable(transmit).await;
            }
        }
    }

    async fn open(
        &self,
        origin: Origin,
        outbox: &mut mpsc::UnboundedReceiver<Queued>,
        batch: &mut Vec<Queued>,
    ) -> io::Result<()> {
        let (stream, expected) = match origin {
            Origin::Accepted(stream, _) => (stream, None),
            Origin::Outgoing(names) => {
                (timeout(CONNECT_TIME, connect(self.flow, self.settings.dscp)).await??, Some(names))
            }
        };
        let idle_time = expected.is_some().then_some(IDLE_TIME);
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
        if self.flow.transport != Transport::Tls {
            return self.serve(stream, &[], idle_time, outbox, batch).await;
        }
        let tls = self.settings.tls.clone();
        let handshake = async {
            match &expected {
                Some(names) => tls.connect(stream, names).await,
                None => tls.accept(stream, !self.settings.is_client_flow(self.flow)).await,
            }
        };
        // Boxed, so that a connection does not keep the room that its handshake needed.
        match timeout(self.settings.message_time, Box::pin(handshake)).await.unwrap_or_else(|late| Err(late.into())) {
            Ok((stream, names)) => {
                if !names.is_empty() {
                    self.report(Report::Other(self.flow, Received::Certificate(names.clone()))).await;
                }
                self.serve(stream, &names, idle_time, outbox, batch).await
            }
            Err(error) => {
                self.report(Report::Warning(self.flow.remote, format!("a TLS handshake failed: {error}"))).await;
                Ok(())
            }
        }
    }

    /// `names` are those in the peer's certificate.
    async fn serve(
        &self,
        stream: impl AsyncRead + AsyncWrite,
        names: &[String],
        idle_time: Option<Duration>,
        outbox: &mut mpsc::UnboundedReceiver<Queued>,
        batch: &mut Vec<Queued>,
    ) -> io::Result<()> {
        let (mut reader, writer) = tokio::io::split(stream);
        let reading = async {
            let outcome = self.read(&mut reader, idle_time).await;
            // The table now drops our queue, which ends the writer once the last responses are out.
            self.report_end().await;
            outcome
        };
        tokio::try_join!(reading, self.write(writer, names, outbox, batch))?;
        timeout(LINGER_TIME, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await??;
        Ok(())
    }

    async fn read(&self, reader: &mut (impl AsyncRead + Unpin), idle_time: Option<Duration>) -> io::Result<()> {
        let mut framer = Framer::new(self.settings.message_bytes);
        let mut is_first = idle_time.is_none();
        let mut message_due: Option<Instant> = None;
        let mut unproven_frames = 0;
        loop {
            if framer.buffer().len() > PROBATION_BYTES {
                probation::until(&mut self.is_known.clone(), true).await;
            }
            framer.buffer().reserve(READ_SIZE);
            let count = match message_due.or_else(|| idle_time.map(|idle| Instant::now() + idle)) {
                Some(deadline) => timeout_at(deadline, reader.read_buf(framer.buffer())).await,
                None if is_first => self.read_first(reader, &mut framer).await,
                None => Ok(reader.read_buf(framer.buffer()).await),
            };
            if count.is_err() && (is_first || message_due.is_some()) {
                let warning = "closed a connection: limits.tcp_message_time has passed";
                self.report(Report::Warning(self.flow.remote, warning.into())).await;
            }
            is_first = false;
            let count = count??;
            if count == 0 {
                return Ok(());
            }
            // Framing is work for the core's thread too, so it waits for the turn.
            let mut turn = self.turn().await;
            let (mut messages, mut is_broken, mut has_pinged) = (Vec::new(), false, false);
            while !is_broken && let Some(frame) = framer.next_frame() {
                (message_due, is_broken) = (None, matches!(frame, Frame::Broken(_)));
                unproven_frames = if *self.is_known.borrow() { 0 } else { unproven_frames + 1 };
                if unproven_frames > PROBATION_FRAMES {
                    self.report_in(turn.take(), Report::Messages(self.flow, std::mem::take(&mut messages))).await;
                    probation::until(&mut self.is_known.clone(), true).await;
                }
                match frame {
                    Frame::Ping => has_pinged = true,
                    Frame::Message(bytes) | Frame::Broken(bytes) => messages.push(bytes),
                }
            }
            if has_pinged {
                self.report_in(turn.take(), Report::Ping(self.flow)).await;
            }
            if !messages.is_empty() {
                self.report_in(turn.take(), Report::Messages(self.flow, messages)).await;
            }
            if is_broken {
                return Ok(());
            }
            if framer.is_mid_message() {
                message_due.get_or_insert_with(|| Instant::now() + self.settings.message_time);
            }
        }
    }

    /// A peer may connect long before it has anything to say, but not while others need the place.
    async fn read_first(
        &self,
        reader: &mut (impl AsyncRead + Unpin),
        framer: &mut Framer,
    ) -> Result<io::Result<usize>, Elapsed> {
        loop {
            match timeout(self.settings.message_time, reader.read_buf(framer.buffer())).await {
                Err(_) if !self.slot.is_scarce() => {}
                outcome => return outcome,
            }
        }
    }

    /// Writes until the queue is dropped. On failure, `batch` holds what was being written.
    async fn write(
        &self,
        mut writer: impl AsyncWrite + Unpin,
        names: &[String],
        outbox: &mut mpsc::UnboundedReceiver<Queued>,
        batch: &mut Vec<Queued>,
    ) -> io::Result<()> {
        // Two names may lead to one address, and the certificate have only one of them (RFC 5923 §9.3).
        let is_for_another = |(transmit, _): &Queued| {
            self.flow.transport == Transport::Tls && transmit.peer_name().is_some_and(|name| !has_name(names, name))
        };
        while outbox.recv_many(batch, MESSAGES_PER_WRITE).await > 0 {
            while let Some(index) = batch.iter().position(is_for_another) {
                self.report_undeliverable(batch.remove(index).0).await;
            }
            let bytes = batch.iter().map(|(transmit, _)| &transmit.bytes()[..]).collect::<Vec<_>>().concat();
            timeout(WRITE_TIME, async { writer.write_all(&bytes).await.and(writer.flush().await) }).await??;
            batch.clear();
        }
        timeout(WRITE_TIME, writer.shutdown()).await?
    }

    /// Only once, for a second report might end what has since begun on the same flow.
    async fn report_end(&self) {
        if !self.has_ended.load(Relaxed) {
            self.report(Report::Other(self.flow, Received::End(self.serial))).await;
            self.has_ended.store(true, Relaxed);
        }
    }

    async fn report_undeliverable(&self, transmit: Transmit) {
        self.report(Report::Other(self.flow, Received::Undeliverable(Box::new(transmit)))).await;
    }

    async fn report(&self, report: Report) {
        self.report_in(None, report).await;
    }

    /// With no `turn` in hand, it waits for one.
    async fn report_in(&self, turn: Option<OwnedSemaphorePermit>, report: Report) {
        let turn = if turn.is_some() { turn } else { self.turn().await };
        // This fails only when the server is stopping.
        let _ = self.reports.send((report, turn)).await;
    }

    /// A peer that is known needs none.
    async fn turn(&self) -> Option<OwnedSemaphorePermit> {
        let mut is_known = self.is_known.clone();
        tokio::select! {
            biased;
            () = probation::until(&mut is_known, true) => None,
            turn = self.turns.clone().acquire_owned() => turn.ok(),
        }
    }
}

/// The connection comes from the address that we listen on, by which the peer knows us.
async fn connect(flow: Flow, dscp: u8) -> io::Result<TcpStream> {
    let socket = socket_for(flow.remote, Type::STREAM, dscp)?;
    socket.bind(&SocketAddr::new(flow.local.ip(), 0).into())?;
    TcpSocket::from_std_stream(socket.into()).connect(flow.remote).await
}
