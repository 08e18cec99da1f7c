//! The way to the server. Nothing else in the driver knows the transport.

use crate::body::identity::domain;
use crate::client::{MAX_MESSAGE_BYTES, Settings};
use crate::config::{self, Dscp};
use crate::runtime::transport::{Tls, socket_for};
use crate::sip::flow::Transport;
use crate::sip::{Frame, Framer};
use bytes::{Buf, Bytes};
use socket2::Type;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, UdpSocket};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) enum Link {
    Datagrams(UdpSocket, Vec<u8>),
    Stream(Box<dyn Stream>, Framer),
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

impl Link {
    /// Also gives our own address.
    pub async fn open(settings: &Settings) -> io::Result<(Self, SocketAddr)> {
        if settings.server.transport != Transport::Udp {
            return tokio::time::timeout(CONNECT_TIMEOUT, Box::pin(Self::connect(settings))).await?;
        }
        let socket = socket_for(settings.server.address, Type::DGRAM, Dscp::CS5.0)?;
        socket.connect(&settings.server.address.into())?;
        let socket = UdpSocket::from_std(socket.into())?;
        let local = socket.local_addr()?;
        Ok((Self::Datagrams(socket, vec![0; u16::MAX.into()]), local))
    }

    /// If it is cancelled, `bytes` holds what is left.
    pub async fn send(&mut self, bytes: &mut Bytes) -> io::Result<()> {
        match self {
            Self::Datagrams(socket, _) => socket.send(bytes.chunk()).await.map(drop),
            Self::Stream(stream, _) => {
                stream.write_all_buf(bytes).await?;
                stream.flush().await
            }
        }
    }

    pub async fn receive(&mut self) -> io::Result<Bytes> {
        match self {
            Self::Datagrams(socket, buffer) => {
                socket.recv(buffer).await.map(|length| Bytes::copy_from_slice(&buffer[..length]))
            }
            Self::Stream(stream, framer) => loop {
                match framer.next_frame() {
                    Some(Frame::Message(message)) => return Ok(message),
                    Some(Frame::Ping) => {}
                    Some(Frame::Broken(_)) => {
                        return Err(io::Error::new(
                            ErrorKind::InvalidData,
                            "the server sent something that is not SIP",
                        ));
                    }
                    None => {
                        framer.buffer().reserve(4096);
                        match stream.read_buf(framer.buffer()).await {
                            Ok(1..) => {}
                            Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(error),
                            _ => {
                                return Err(io::Error::new(
                                    ErrorKind::UnexpectedEof,
                                    "the server closed the connection",
                                ));
                            }
                        }
                    }
                }
            },
        }
    }

    async fn connect(settings: &Settings) -> io::Result<(Self, SocketAddr)> {
        let (server, framer) = (settings.server.address, Framer::new(MAX_MESSAGE_BYTES));
        let socket = socket_for(server, Type::STREAM, Dscp::CS5.0)?;
        let stream = TcpSocket::from_std_stream(socket.into()).connect(server).await?;
        stream.set_nodelay(true)?;
        let local = stream.local_addr()?;
        if settings.server.transport != Transport::Tls {
            return Ok((Self::Stream(Box::new(stream), framer), local));
        }
        let authorities = settings.authorities.as_deref().map(config::authorities).transpose();
        let authorities = authorities.map_err(|why| io::Error::new(ErrorKind::InvalidInput, why))?;
        let by_default = || vec![domain(settings.service.as_str()).into(), server.ip().to_string()];
        let names = settings.server_name.clone().map_or_else(by_default, |name| vec![name]);
        let (stream, _) = Tls::new(None, authorities.map(Arc::new)).connect(stream, &names).await?;
        Ok((Self::Stream(stream, framer), local))
    }
}
