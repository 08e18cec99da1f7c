//! Finds the media of clients that have registered with us, whose descriptions may name addresses
//! behind a NAT, or somebody else's (RFC 7362). Each stream goes to where its first packet came
//! from, if that is the IP address of the client's SIP flow, and stays there until the next re-INVITE.

use super::{Leg, Participant};
use crate::support::Index;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stream {
    Speech,
    Control,
    Rtcp,
}

#[derive(Debug)]
pub(super) struct Latches<L> {
    by_leg: BTreeMap<L, Latch>,
    by_ip: Index<IpAddr, L>,
    /// The floor's SSRC, which every client that was given it as `mc_floor_ssrc` may send.
    common_ssrc: u32,
}

#[derive(Debug)]
struct Latch {
    ip: IpAddr,
    described: Participant,
    /// For each stream, where it has come from.
    sources: [Option<Source>; 3],
    /// Whether it has shown that it gets what we send. Until then its flow's address may be a victim's.
    is_reached: bool,
}

#[derive(Debug, Clone, Copy)]
struct Source {
    address: SocketAddr,
    ssrc: Option<u32>,
    /// Whether it was taken for want of a better, and yields to one with the described SSRC.
    is_guess: bool,
    /// Whether nothing has come from it since a re-INVITE, so that it yields to any SSRC of its leg's.
    is_loose: bool,
}

impl<L: Leg> Latches<L> {
    pub fn new(common_ssrc: u32) -> Self {
        Self { by_leg: BTreeMap::new(), by_ip: Index::default(), common_ssrc }
    }

    /// Takes a leg's description, and gives it with the addresses to use. One that is awaited has port 0.
    pub fn describe(&mut self, leg: L, described: Participant) -> Participant {
        let old = self.remove_latch(leg);
        let Some(ip) = described.flow_ip else { return described };
        let is_reached = old.as_ref().is_some_and(|old| old.is_reached);
        let kept = old.filter(|old| old.ip == ip && addresses(&old.described) == addresses(&described));
        let mut latch = Latch { ip, described, sources: kept.map_or([None; 3], |old| old.sources), is_reached };
        latch.loosen();
        self.by_ip.insert(ip, leg);
        self.by_leg.entry(leg).or_insert(latch).participant()
    }

    /// An INVITE on the leg has made its round trip. The first time, this gives the leg as one that may be sent speech.
    pub fn on_round_trip(&mut self, leg: L) -> Option<Participant> {
        let latch = self.by_leg.get_mut(&leg)?;
        latch.loosen();
        (!std::mem::replace(&mut latch.is_reached, true)).then(|| latch.participant())
    }

    pub fn remove(&mut self, leg: L) {
        self.remove_latch(leg);
    }

    /// A packet has come from where the leg was taken to be.
    pub fn confirm(&mut self, leg: L, stream: Stream, address: SocketAddr, ssrc: Option<u32>) {
        if let Some(latch) = self.by_leg.get_mut(&leg) {
            let first = Source { address, ssrc, is_guess: false, is_loose: false };
            latch.sources[stream as usize].get_or_insert(first).is_loose = false;
        }
    }

    /// Gives a packet from an unknown address to the one leg that it can be from. Several clients
    /// behind one NAT are told apart by their SSRC or their port; where neither tells, it is nobody's.
    pub fn latch(&mut self, stream: Stream, from: SocketAddr, ssrc: u32) -> Option<(L, Participant)> {
        let neighbours = self.by_ip.get(&from.ip()).iter().map(|leg| (*leg, &self.by_leg[leg]));
        let is_claimed = ssrc != self.common_ssrc && neighbours.clone().any(|(_, latch)| latch.has(ssrc));
        let ranked: Vec<(u8, L)> =
            neighbours.filter_map(|(leg, latch)| Some((latch.rank(stream, from, ssrc, is_claimed)?, leg))).collect();
        let (best, leg) = ranked.iter().copied().max()?;
        let latch =
            self.by_leg.get_mut(&leg).filter(|_| ranked.iter().filter(|(rank, _)| *rank == best).count() == 1)?;
        let is_guess = latch.described.ssrc != Some(ssrc);
        latch.sources[stream as usize] = Some(Source { address: from, ssrc: Some(ssrc), is_guess, is_loose: false });
        Some((leg, latch.participant()))
    }

    fn remove_latch(&mut self, leg: L) -> Option<Latch> {
        let latch = self.by_leg.remove(&leg)?;
        self.by_ip.remove(&latch.ip, &leg);
        Some(latch)
    }
}

impl Latch {
    fn has(&self, ssrc: u32) -> bool {
        self.described.ssrc == Some(ssrc) || self.sources.iter().flatten().any(|source| source.ssrc == Some(ssrc))
    }

    /// How well a packet from an unknown address fits, if at all. Its SSRC `is_claimed` by this leg or a neighbour.
    fn rank(&self, stream: Stream, from: SocketAddr, ssrc: u32, is_claimed: bool) -> Option<u8> {
        let (named, is_described) = (addresses(&self.described)[stream as usize]?, self.described.ssrc == Some(ssrc));
        // A description speaks only of the speech, and floor control often has another SSRC.
        if stream != Stream::Control && self.described.ssrc.is_some() && !is_described {
            return None;
        }
        match self.sources[stream as usize] {
            Some(old) => ((old.is_loose && self.has(ssrc)) || (old.is_guess && is_described)).then_some(3),
            None if self.has(ssrc) => Some(3),
            None if is_claimed => None,
            None if named.ip() != from.ip() => Some(if named.port() == from.port() { 2 } else { 1 }),
            // It seems to be behind no NAT, and may simply have sent nothing yet.
            None => {
                (self.described.ssrc.is_none() && !self.sources.iter().flatten().any(|it| it.is_guess)).then_some(0)
            }
        }
    }

    /// The old addresses serve until a packet comes from a new one, for most re-INVITEs move nothing.
    fn loosen(&mut self) {
        for source in self.sources.iter_mut().flatten() {
            source.is_loose = true;
        }
    }

    /// An address in the description serves meanwhile only if the flow comes from there too.
    fn participant(&self) -> Participant {
        let named = addresses(&self.described);
        let [speech, control, rtcp] = std::array::from_fn(|stream| {
            let awaited = |named: SocketAddr| if named.ip() == self.ip { named } else { SocketAddr::new(self.ip, 0) };
            named[stream].map(|named| self.sources[stream].map_or(awaited(named), |source| source.address))
        });
        Participant { speech, control, rtcp, listens: self.described.listens && self.is_reached, ..self.described }
    }
}

fn addresses(participant: &Participant) -> [Option<SocketAddr>; 3] {
    [participant.speech, participant.control, participant.rtcp]
}
