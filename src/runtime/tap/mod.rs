//! Copies of the SIP messages that the server takes and sends, for a capture file or a collector.

mod hep;
mod pcap;
mod rotation;

pub(crate) use pcap::PcapWriter;

use super::Counters;
use crate::config::Config;
use crate::runtime::spool::{Spool, Spooler};
use crate::sip::flow::{Flow, Transport};
use bytes::Bytes;
use std::net::SocketAddr;
use std::time::SystemTime;

/// The core's end. With neither `[pcap]` nor `[hep]` it does nothing.
#[derive(Debug, Default)]
pub(super) struct Tap(Vec<Spool<Packet>>);

/// Dropping them writes what is left.
pub(super) type TapThreads = Vec<Spooler>;

#[derive(Debug)]
struct Packet {
    time: SystemTime,
    transport: Transport,
    from: SocketAddr,
    to: SocketAddr,
    /// On a connection, none stand for its end.
    bytes: Bytes,
}

impl Tap {
    pub fn start(config: &Config, counters: &Counters) -> Result<(Self, TapThreads), String> {
        let mut started = Vec::new();
        if let Some(settings) = &config.hep {
            let failed = |error| format!("cannot send to hep.address {}: {error}", settings.address);
            let exporter = hep::Exporter::new(settings).map_err(failed)?;
            started.push(
                Spool::start("hep", counters.hep.clone(), move |packets| exporter.send(packets)).map_err(failed)?,
            );
        }
        if let Some(settings) = &config.pcap {
            let failed = |error| format!("cannot write pcap.file {}: {error}", settings.file.display());
            let mut files = rotation::Rotation::new(settings).map_err(failed)?;
            let write = move |packets: &[Packet]| files.write(packets).map_err(|error| error.to_string());
            started.push(Spool::start("pcap", counters.pcap.clone(), write).map_err(failed)?);
        }
        let (spools, threads) = started.into_iter().unzip();
        Ok((Self(spools), threads))
    }

    pub fn received(&self, flow: Flow, bytes: &Bytes) {
        self.copy(flow.transport, flow.remote, flow.local, bytes);
    }

    pub fn sent(&self, flow: Flow, bytes: &Bytes) {
        self.copy(flow.transport, flow.local, flow.remote, bytes);
    }

    /// A client's connection has ended, which logs it off.
    pub fn closed(&self, flow: Flow) {
        self.received(flow, &Bytes::new());
    }

    fn copy(&self, transport: Transport, from: SocketAddr, to: SocketAddr, bytes: &Bytes) {
        // A flow that was stored before a restart may have a local address of the other family.
        for spool in self.0.iter().filter(|_| from.is_ipv4() == to.is_ipv4()) {
            let packet = Packet { time: SystemTime::now(), transport, from, to, bytes: bytes.clone() };
            spool.push(size_of::<Packet>() + bytes.len(), packet);
        }
    }
}
