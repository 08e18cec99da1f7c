//! The core's end of the speech relay: which thread has which call, and how orders reach it.

use super::Arrival;
use super::speech::{Command, Common, Worker};
use super::switchboard::SpeechCounts;
use crate::media::{Media, PORTS_PER_BLOCK};
use crate::runtime::recording::Tape;
use crate::runtime::transport::mark;
use crate::support::Map;
use mio::net::UdpSocket;
use mio::{Interest, Poll, Registry, Token, Waker};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

/// No port is nought.
const WAKER: Token = Token(0);
/// Room for one packet to each of some thousands. Linux grants no more than `net.core.wmem_max`.
const SEND_BUFFER: usize = 4 << 20;

/// The blocks of ports are dealt to the threads in turn, so one thread does all the work of a call.
#[derive(Debug)]
pub(super) struct Relay {
    threads: Vec<Thread>,
    /// The ports that have left the thread that they were dealt to, and where each is now.
    moved: Map<u16, usize>,
    common: Arc<Common>,
}

/// Dropping it ends the thread.
#[derive(Debug)]
struct Thread {
    /// It holds no more than the core can issue in a turn, or while the thread copies one packet.
    commands: mpsc::Sender<Command>,
    has_news: bool,
    waker: Waker,
    registry: Registry,
    handle: Option<JoinHandle<()>>,
}

impl Relay {
    pub fn start(address: IpAddr, threads: usize, arrivals: tokio::sync::mpsc::Sender<Arrival>) -> io::Result<Self> {
        let is_open = (0..=u16::MAX).map(|_| AtomicBool::new(false)).collect();
        let common = Arc::new(Common { address, arrivals, counts: SpeechCounts::default(), is_open });
        // Elsewhere a socket cannot move between threads.
        let threads = if cfg!(unix) { threads } else { 1 };
        let threads = (0..threads).map(|_| Thread::start(common.clone())).collect::<io::Result<_>>()?;
        Ok(Self { threads, moved: Map::default(), common })
    }

    pub fn counts(&self) -> &SpeechCounts {
        &self.common.counts
    }

    pub fn bind(&self, address: SocketAddr, dscp: u8) -> io::Result<Arc<UdpSocket>> {
        let mut socket = UdpSocket::bind(address)?;
        mark((&socket).into(), address.is_ipv4(), dscp);
        // The default will do for all but large calls, and what is then lost is counted.
        let _ = socket2::SockRef::from(&socket).set_send_buffer_size(SEND_BUFFER);
        let registry = &self.threads[self.thread_of(address.port())].registry;
        registry.register(&mut socket, Token(address.port().into()), Interest::READABLE)?;
        Ok(Arc::new(socket))
    }

    pub fn open(&mut self, port: u16, socket: Arc<UdpSocket>) {
        self.common.is_open[usize::from(port)].store(true, Ordering::Relaxed);
        self.command(port, Command::Open(port, socket));
    }

    pub fn close(&mut self, port: u16) {
        self.common.is_open[usize::from(port)].store(false, Ordering::Relaxed);
        self.order(port, Media::Close { port });
    }

    pub fn order(&mut self, port: u16, order: Media) {
        self.command(port, Command::Order(order));
    }

    pub fn record(&mut self, port: u16, tapes: Vec<Tape>) {
        self.command(port, Command::Record(port, tapes));
    }

    /// Has the thread of a call read the socket of a session too.
    pub fn bring(&mut self, session: u16, socket: &UdpSocket, call: u16) -> io::Result<()> {
        let (from, to) = (self.thread_of(session), self.thread_of(call));
        if from == to {
            return Ok(());
        }
        self.threads[from].pass_socket(&self.threads[to], session, socket)?;
        let (giver, taker) = mpsc::sync_channel(1);
        self.threads[from].send(Command::Give(session, giver));
        self.threads[from].wake();
        self.threads[to].send(Command::Take(session, taker));
        self.moved.insert(session, to);
        Ok(())
    }

    /// A thread looks for orders after each packet. So it need be woken only once in a turn, for those that wait for none.
    pub fn flush(&mut self) {
        for thread in &mut self.threads {
            thread.wake();
        }
    }

    fn thread_of(&self, port: u16) -> usize {
        self.moved.get(&port).copied().unwrap_or(usize::from(port) / PORTS_PER_BLOCK % self.threads.len())
    }

    fn command(&mut self, port: u16, command: Command) {
        let thread = self.thread_of(port);
        self.threads[thread].send(command);
    }
}

impl Thread {
    fn start(common: Arc<Common>) -> io::Result<Self> {
        let (poll, (commands, inbox)) = (Poll::new()?, mpsc::channel());
        let (registry, waker) = (poll.registry().try_clone()?, Waker::new(poll.registry(), WAKER)?);
        let handle = std::thread::Builder::new().name("relay".into()).spawn(|| Worker::new(common, inbox).run(poll))?;
        Ok(Self { commands, has_news: false, waker, registry, handle: Some(handle) })
    }

    #[cfg(unix)]
    fn pass_socket(&self, to: &Self, port: u16, socket: &UdpSocket) -> io::Result<()> {
        let source = &mut mio::unix::SourceFd(&std::os::fd::AsRawFd::as_raw_fd(socket));
        to.registry.register(source, Token(port.into()), Interest::READABLE)?;
        self.registry.deregister(source)
    }

    #[cfg(not(unix))]
    fn pass_socket(&self, _: &Self, _: u16, _: &UdpSocket) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn send(&mut self, command: Command) {
        self.has_news = self.commands.send(command).is_ok();
    }

    fn wake(&mut self) {
        if std::mem::take(&mut self.has_news) {
            // If this fails, the commands are still seen before the next packet.
            let _ = self.waker.wake();
        }
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.send(Command::Stop);
        self.wake();
        if let Some(handle) = self.handle.take() {
            let _ = handle.join();
        }
    }
}
