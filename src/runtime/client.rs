//! A [`Client`] on real sockets.

use crate::client::{Channel, Client, Event, MAX_MESSAGE_BYTES, Output, Settings};
use crate::sip::flow::{Endpoint, Transport};
use crate::sip::{Frame, Framer};
use bytes::{Buf, Bytes};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};
use std::{fmt, io};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_MEDIA_BYTES: usize = 2048;

/// Runs one [`Client`] on tokio, with a socket each for SIP, speech and floor control.
///
/// It has no task of its own: messages are sent, and timers fire, while [`next_event`](Self::next_event) is awaited.
pub struct ClientDriver {
    client: Client,
    link: Link,
    speech: UdpSocket,
    floor: UdpSocket,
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
    /// The client's address.
    pub local: SocketAddr,
    /// The peer's.
    pub remote: SocketAddr,
    /// All of it, with any access token.
    pub bytes: Bytes,
}

impl ClientDriver {
    /// Connects to `settings.server`, and binds ports of the system's choice on the address that leads there.
    pub async fn connect(mut settings: Settings) -> io::Result<Self> {
        let (link, local) = Link::open(settings.server).await?;
        let (speech, floor) = (UdpSocket::bind((local.ip(), 0)).await?, UdpSocket::bind((local.ip(), 0)).await?);
        (settings.local, settings.speech, settings.floor) = (local, speech.local_addr()?, floor.local_addr()?);
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self { client: Client::new(settings, seed, Instant::now()), link, speech, floor, sending: None, tap: None })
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
        let (mut speech, mut floor) = ([0; MAX_MEDIA_BYTES], [0; MAX_MEDIA_BYTES]);
        loop {
            self.finish_sending().await?;
            match self.client.poll_output() {
                Some(Output::Event(event)) => return Ok(event),
                Some(Output::Transmit(transmit)) => self.start_sending(None, transmit.flow().remote, transmit.bytes),
                Some(Output::Datagram { channel, to, bytes }) => self.start_sending(Some(channel), to, bytes),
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

/// The way to the server. Nothing else in the driver knows the transport.
enum Link {
    Udp(UdpSocket, Vec<u8>),
    Tcp(TcpStream, Framer),
}

impl Link {
    async fn open(server: Endpoint) -> io::Result<(Self, SocketAddr)> {
        match server.transport {
            Transport::Udp => {
                let any =
                    if server.address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
                let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
                socket.connect(server.address).await?;
                let local = socket.local_addr()?;
                Ok((Self::Udp(socket, vec![0; u16::MAX.into()]), local))
            }
            Transport::Tcp => {
                let stream = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(server.address)).await??;
                stream.set_nodelay(true)?;
                let local = stream.local_addr()?;
                Ok((Self::Tcp(stream, Framer::new(MAX_MESSAGE_BYTES)), local))
            }
        }
    }

    /// If it is cancelled, `bytes` holds what is left.
    async fn send(&mut self, bytes: &mut Bytes) -> io::Result<()> {
        match self {
            Self::Udp(socket, _) => socket.send(bytes.chunk()).await.map(drop),
            Self::Tcp(stream, _) => stream.write_all_buf(bytes).await,
        }
    }

    async fn receive(&mut self) -> io::Result<Bytes> {
        match self {
            Self::Udp(socket, buffer) => {
                socket.recv(buffer).await.map(|length| Bytes::copy_from_slice(&buffer[..length]))
            }
            Self::Tcp(stream, framer) => loop {
                match framer.next_frame() {
                    Some(Frame::Message(message)) => return Ok(message),
                    Some(Frame::Ping) => {}
                    Some(Frame::Broken(_)) => {
                        return Err(io::Error::new(
                            io::ErrorKind::InvalidData,
                            "the server sent something that is not SIP",
                        ));
                    }
                    None => {
                        framer.buffer().reserve(4096);
                        if stream.read_buf(framer.buffer()).await? == 0 {
                            return Err(io::Error::new(
                                io::ErrorKind::UnexpectedEof,
                                "the server closed the connection",
                            ));
                        }
                    }
                }
            },
        }
    }
}
