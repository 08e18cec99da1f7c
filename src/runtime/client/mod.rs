//! A [`Client`] on real sockets.

mod link;
mod memberships;

use super::transport::mark;
use crate::client::{Channel, Client, Event, Output, Settings};
use crate::config::Dscp;
use bytes::Bytes;
use link::Link;
use memberships::Memberships;
use std::net::SocketAddr;
use std::time::Instant;
use std::{fmt, io};
use tokio::net::UdpSocket;

const MAX_MEDIA_BYTES: usize = 2048;

/// Runs one [`Client`] on tokio, with a socket each for SIP, speech and floor control.
///
/// It has no task of its own: messages are sent, and timers fire, while [`next_event`](Self::next_event) is awaited.
pub struct ClientDriver {
    client: Client,
    link: Link,
    speech: UdpSocket,
    floor: UdpSocket,
    memberships: Memberships,
    /// What is being sent. It is kept here, so that a cancelled wait loses nothing.
    sending: Option<(Option<Channel>, SocketAddr, Bytes)>,
    tap: Option<Tap>,
}

type Tap = Box<dyn FnMut(Captured) + Send>;

/// A message or datagram that a [`ClientDriver`] sent or received.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Captured {
    /// `None` for SIP.
    pub channel: Option<Channel>,
    /// Whether the client sent it.
    pub is_sent: bool,
    /// The client's address, or the multicast address that it listens to.
    pub local: SocketAddr,
    /// The peer's.
    pub remote: SocketAddr,
    /// All of it, with any access token.
    pub bytes: Bytes,
}

impl ClientDriver {
    /// Connects to `settings.server`, and binds ports of the system's choice on the address that leads there.
    pub async fn connect(mut settings: Settings) -> io::Result<Self> {
        let (link, local) = Link::open(&settings).await?;
        let (speech, floor) = (UdpSocket::bind((local.ip(), 0)).await?, UdpSocket::bind((local.ip(), 0)).await?);
        mark((&speech).into(), local.is_ipv4(), Dscp::EF.0);
        mark((&floor).into(), local.is_ipv4(), Dscp::CS5.0);
        (settings.local, settings.speech, settings.floor) = (local, speech.local_addr()?, floor.local_addr()?);
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self {
            client: Client::new(settings, seed, Instant::now()),
            link,
            speech,
            floor,
            memberships: Memberships::default(),
            sending: None,
            tap: None,
        })
    }

    /// Makes a new connection after an error, and keeps the client with its calls. Then [register](Client::register) again.
    pub async fn reconnect(&mut self) -> io::Result<()> {
        (self.link, _) = Link::open(self.client.settings()).await?;
        self.sending = None;
        Ok(())
    }

    /// The client at the present time, to give a command to.
    pub fn client(&mut self) -> &mut Client {
        self.client.at(Instant::now())
    }

    /// Shows `tap` all that is sent and received from now on.
    pub fn set_tap(&mut self, tap: impl FnMut(Captured) + Send + 'static) {
        self.tap = Some(Box::new(tap));
    }

    /// Runs the client until something happens. It may be cancelled, as in `select!`. An error
    /// means that the server cannot be reached, or has closed the connection.
    pub async fn next_event(&mut self) -> io::Result<Event> {
        // On the heap, so that the futures of those who wait here stay small.
        let [mut speech, mut floor, mut multicast] = [(); 3].map(|()| vec![0; MAX_MEDIA_BYTES]);
        loop {
            self.finish_sending().await?;
            match self.client.poll_output() {
                Some(Output::Event(event)) => return Ok(event),
                Some(Output::Transmit(transmit)) => self.start_sending(None, transmit.flow().remote, transmit.bytes),
                Some(Output::Datagram { channel, to, bytes }) => self.start_sending(Some(channel), to, bytes),
                Some(Output::Join(address)) => {
                    if let Err(error) = self.memberships.join(address, self.client.settings().speech.ip()) {
                        tracing::warn!(%address, %error, "cannot listen by multicast");
                    }
                }
                Some(Output::Leave(address)) => self.memberships.leave(address),
                None => {
                    let deadline = self.client.poll_timeout();
                    let alarm = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now).into());
                    // In this order, a grant is seen before the speech that follows it.
                    tokio::select! {
                        biased;
                        () = alarm, if deadline.is_some() => self.client.handle_timeout(Instant::now()),
                        message = self.link.receive() => {
                            let message = message?;
                            self.capture(None, false, self.client.settings().server.address, &message);
                            self.client.handle_input(Instant::now(), message);
                        }
                        (length, to, from) = self.memberships.receive(&mut multicast) => self.take_multicast(to, from, &multicast[..length]),
                        Ok((length, from)) = self.floor.recv_from(&mut floor) => self.take(Channel::Floor, from, &floor[..length]),
                        Ok((length, from)) = self.speech.recv_from(&mut speech) => self.take(Channel::Speech, from, &speech[..length]),
                    }
                }
            }
        }
    }

    fn take(&mut self, channel: Channel, from: SocketAddr, bytes: &[u8]) {
        self.capture(Some(channel), false, from, bytes);
        self.client.handle_datagram(Instant::now(), channel, from, bytes);
    }

    fn take_multicast(&mut self, local: SocketAddr, remote: SocketAddr, bytes: &[u8]) {
        if let Some(tap) = &mut self.tap {
            let channel = Some(if crate::media::rtcp::is_rtcp(bytes) { Channel::Floor } else { Channel::Speech });
            tap(Captured { channel, is_sent: false, local, remote, bytes: Bytes::copy_from_slice(bytes) });
        }
        self.client.handle_multicast(Instant::now(), local, remote, bytes);
    }

    fn start_sending(&mut self, channel: Option<Channel>, to: SocketAddr, bytes: Bytes) {
        self.capture(channel, true, to, &bytes);
        self.sending = Some((channel, to, bytes));
    }

    async fn finish_sending(&mut self) -> io::Result<()> {
        let result = match &mut self.sending {
            None => Ok(()),
            Some((None, _, bytes)) => self.link.send(bytes).await,
            Some((Some(channel), to, bytes)) => {
                let socket = if *channel == Channel::Speech { &self.speech } else { &self.floor };
                // A datagram that cannot be sent is as good as lost on the way.
                socket.send_to(bytes, *to).await.map(drop).or(Ok(()))
            }
        };
        self.sending = None;
        result
    }

    fn capture(&mut self, channel: Option<Channel>, is_sent: bool, remote: SocketAddr, bytes: &[u8]) {
        let (Some(tap), settings) = (&mut self.tap, self.client.settings()) else { return };
        let local = match channel {
            None => settings.local,
            Some(Channel::Speech) => settings.speech,
            Some(Channel::Floor) => settings.floor,
        };
        tap(Captured { channel, is_sent, local, remote, bytes: Bytes::copy_from_slice(bytes) });
    }
}

impl fmt::Debug for ClientDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientDriver").field("settings", self.client.settings()).finish_non_exhaustive()
    }
}
