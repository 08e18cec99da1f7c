//! The sockets of calls. Floor control stays on the core's thread, so that a request is answered
//! without waiting behind speech; speech has threads of its own, so that the core never waits for it.

mod control_ports;
mod multicast;
mod speech;
mod switchboard;
mod threads;
mod tracks;

use crate::media::Media;
use crate::runtime::recording::Ledger;
use crate::service::FloorDrops;
use crate::support::{Map, Throttle};
use bytes::Bytes;
use control_ports::ControlPorts;
use multicast::Outlet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Instant;
use threads::Relay;
use tokio::sync::mpsc;

/// How much may wait for the core. Beyond it, datagrams wait in their sockets.
const MAX_ARRIVALS: usize = 4096;

/// What has come to the call with this speech port.
#[derive(Debug)]
pub(super) enum Arrival {
    Floor(u16, SocketAddr, Bytes),
    Rtcp(u16, SocketAddr, Bytes),
    Speech(u16, SocketAddr),
    /// A packet on the speech port, from an address that is expected and a port that is not known.
    Stray(u16, SocketAddr, Bytes),
}

#[derive(Debug)]
pub(super) struct MediaPorts {
    address: IpAddr,
    speech_dscp: u8,
    floor_dscp: u8,
    relay: Relay,
    outlet: Outlet,
    pub recordings: Ledger,
    open: Map<u16, Block>,
    /// The relay and the tasks let go of a socket a moment after we do. If it is wanted again in
    /// that moment it cannot be bound, but it can be taken back.
    closing: Map<u16, (Weak<mio::net::UdpSocket>, Weak<control_ports::Sockets>)>,
    arrivals: (mpsc::Sender<Arrival>, mpsc::Receiver<Arrival>),
    throttle: Throttle,
}

#[derive(Debug)]
struct Block {
    speech: Arc<mio::net::UdpSocket>,
    control: ControlPorts,
}

impl MediaPorts {
    /// It fails if no call could ever have ports on this address.
    pub fn start(
        address: IpAddr,
        threads: usize,
        hops: u8,
        speech_dscp: u8,
        floor_dscp: u8,
        recordings: Ledger,
    ) -> io::Result<Self> {
        if address.is_unspecified() {
            return Err(io::Error::other("clients are told to send to it; give one address of this host"));
        }
        std::net::UdpSocket::bind((address, 0))?;
        let arrivals = mpsc::channel(MAX_ARRIVALS);
        let relay = Relay::start(address, threads, arrivals.0.clone())?;
        Ok(Self {
            address,
            speech_dscp,
            floor_dscp,
            relay,
            outlet: Outlet::new(address, hops, floor_dscp),
            recordings,
            open: Map::default(),
            closing: Map::default(),
            arrivals,
            throttle: Throttle::default(),
        })
    }

    /// How many packets have been dropped, for each reason.
    pub fn drops(&self, floor: FloorDrops) -> [(&'static str, u64); 7] {
        let speech = self.relay.counts();
        [
            ("floor_stranger", floor.stranger),
            ("floor_malformed", floor.malformed),
            ("speech_stranger", speech.stranger.load(Ordering::Relaxed)),
            ("speech_malformed", speech.malformed.load(Ordering::Relaxed)),
            ("speech_out_of_turn", speech.out_of_turn.load(Ordering::Relaxed)),
            ("speech_unsent", speech.unsent.load(Ordering::Relaxed)),
            ("rtcp_unread", floor.rtcp),
        ]
    }

    pub fn log_drops(&self, floor: FloorDrops) {
        let drops = self.drops(floor).map(|(reason, count)| format!("{reason}={count}"));
        tracing::info!("media packets dropped since the start {}", drops.join(" "));
    }

    /// Gives back the port of a block that cannot be opened.
    pub fn carry_out(&mut self, order: Media) -> Result<(), u16> {
        match order {
            Media::Open { port } => self.open(port).map_err(|error| {
                // Ranges may be shared, and the next block is tried at once.
                if error.kind() != io::ErrorKind::AddrInUse && self.throttle.allows(Instant::now()) {
                    tracing::warn!(port, %error, "cannot open a block of media.ports");
                }
                port
            })?,
            Media::Close { port } => {
                if let Some(Block { speech, control }) = self.open.remove(&port) {
                    self.closing.insert(port, (Arc::downgrade(&speech), control.sockets()));
                }
                self.relay.close(port);
            }
            Media::Floor { port, to, bytes } => {
                if let Some(block) = self.open.get(&port) {
                    block.control.send(to, &bytes);
                }
            }
            Media::Record { port, tracks } => {
                let tapes = tracks.into_iter().map(|track| self.recordings.tape(track, (self.address, port).into()));
                self.relay.record(port, tapes.collect());
            }
            Media::Multicast { to, bytes } => {
                let outcome = self.outlet.send(to, &bytes);
                self.note_multicast(to, outcome);
            }
            Media::Admit { port, peer, .. } if peer.ip().is_multicast() => {
                if let Some((speech, control)) =
                    self.open.get(&port).and_then(|it| Some((&it.speech, it.control.sockets().upgrade()?)))
                {
                    let outcome =
                        self.outlet.prepare(&(&**speech).into()).and(self.outlet.prepare(&(&control.floor).into()));
                    self.note_multicast(peer, outcome);
                }
                self.relay.order(port, order);
            }
            Media::Attach { port, session, .. } => {
                if let Some(Err(error)) = self.open.get(&session).map(|it| self.relay.bring(session, &it.speech, port))
                    && self.throttle.allows(Instant::now())
                {
                    tracing::warn!(port, %error, "cannot relay the speech of a pre-established session");
                }
                self.relay.order(port, order);
            }
            Media::Admit { port, .. }
            | Media::Expect { port, .. }
            | Media::Repack { port, .. }
            | Media::Dismiss { port, .. }
            | Media::OneStream { port, .. }
            | Media::RouteSeveral { port, .. }
            | Media::Route { port, .. } => self.relay.order(port, order),
        }
        Ok(())
    }

    /// At the end of a turn.
    pub fn flush(&mut self) {
        self.relay.flush();
    }

    pub fn close_all(&mut self) {
        self.recordings.forget_all();
        for port in Vec::from_iter(self.open.keys().copied()) {
            let _ = self.carry_out(Media::Close { port });
        }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Arrival> {
        self.arrivals.1.poll_recv(cx).map(|arrival| arrival.expect("we hold a sender"))
    }

    fn note_multicast(&mut self, to: SocketAddr, outcome: io::Result<()>) {
        if let Err(error) = outcome
            && self.throttle.allows(Instant::now())
        {
            tracing::warn!(%to, %error, "cannot send by multicast");
        }
    }

    fn open(&mut self, port: u16) -> io::Result<()> {
        if !self.open.contains_key(&port) {
            let (speech, control) = self.closing.remove(&port).unwrap_or_default();
            let speech =
                speech.upgrade().map_or_else(|| self.relay.bind((self.address, port).into(), self.speech_dscp), Ok)?;
            let control =
                control.upgrade().map_or_else(|| control_ports::bind(self.address, port, self.floor_dscp), Ok)?;
            let control = ControlPorts::start(port, control, self.arrivals.0.clone());
            self.open.insert(port, Block { speech, control });
        }
        self.relay.open(port, self.open[&port].speech.clone());
        Ok(())
    }
}
