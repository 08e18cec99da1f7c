//! Finds the media of clients that have registered with us, whose descriptions may name addresses
//! behind a NAT, or somebody else's (RFC 7362). Each stream goes to where its first packet came
//! from, if that is the IP address of the client's SIP flow, and then stays there.

use super::{Leg, Participant};
use crate::support::Index;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

#[derive(Debug, Clone, Copy)]
pub(super) enum Stream {
    Speech,
    Control,
    Rtcp,
}

#[derive(Debug)]
pub(super) struct Latches<L> {
    by_leg: BTreeMap<L, Latch>,
    by_ip: Index<IpAddr, L>,
}

#[derive(Debug)]
struct Latch {
    ip: IpAddr,
    described: Participant,
    /// For each stream, where it has come from.
    sources: [Option<SocketAddr>; 3],
    /// For each stream, whether its source was taken for want of a better, and yields to one with the described SSRC.
    is_guess: [bool; 3],
    /// That of its description, or else of its first packet.
    ssrc: Option<u32>,
}

impl<L: Leg> Latches<L> {
    pub fn new() -> Self {
        Self { by_leg: BTreeMap::new(), by_ip: Index::default() }
    }

    /// Takes a leg's description, and gives it with the addresses to use. One that is awaited has port 0.
    pub fn describe(&mut self, leg: L, described: Participant) -> Participant {
        let old = self.remove_latch(leg);
        let Some(ip) = described.flow_ip else { return described };
        let latch = match old.filter(|old| old.ip == ip && addresses(&old.described) == addresses(&described)) {
            Some(old) => Latch { described, ..old },
            None => Latch { ip, described, sources: [None; 3], is_guess: [false; 3], ssrc: described.ssrc },
        };
        self.by_ip.insert(ip, leg);
        self.by_leg.entry(leg).or_insert(latch).participant()
    }

    pub fn remove(&mut self, leg: L) {
        self.remove_latch(leg);
    }

    /// A packet has come from where the leg was taken to be.
    pub fn confirm(&mut self, leg: L, stream: Stream, from: SocketAddr) {
        if let Some(latch) = self.by_leg.get_mut(&leg) {
            latch.sources[stream as usize].get_or_insert(from);
        }
    }

    /// Gives a packet from an unknown address to the one leg that it can be from. Several clients
    /// behind one NAT are told apart by their SSRC or their port; where neither tells, it is nobody's.
    pub fn latch(&mut self, stream: Stream, from: SocketAddr, ssrc: u32) -> Option<(L, Participant)> {
        let waiting = self.by_ip.get(&from.ip()).iter().filter_map(|leg| {
            let latch = &self.by_leg[leg];
            let named = addresses(&latch.described)[stream as usize]?;
            let yields = latch.is_guess[stream as usize] && latch.described.ssrc == Some(ssrc);
            (latch.sources[stream as usize].is_none() || yields).then_some((*leg, latch.ssrc, named))
        });
        let rank = |own_ssrc: Option<u32>, named: SocketAddr| match (own_ssrc == Some(ssrc), named.ip() == from.ip()) {
            (true, _) => Some(3),
            (false, false) if named.port() == from.port() => Some(2),
            (false, false) => Some(1),
            // It seems to be behind no NAT, and may simply have sent nothing yet.
            (false, true) => own_ssrc.is_none().then_some(0),
        };
        let ranked: Vec<(u8, L)> = waiting.filter_map(|(leg, ssrc, named)| Some((rank(ssrc, named)?, leg))).collect();
        let (best, leg) = ranked.iter().copied().max()?;
        let latch =
            self.by_leg.get_mut(&leg).filter(|_| ranked.iter().filter(|(rank, _)| *rank == best).count() == 1)?;
        latch.sources[stream as usize] = Some(from);
        latch.is_guess[stream as usize] = latch.described.ssrc != Some(ssrc);
        latch.ssrc.get_or_insert(ssrc);
        Some((leg, latch.participant()))
    }

    fn remove_latch(&mut self, leg: L) -> Option<Latch> {
        let latch = self.by_leg.remove(&leg)?;
        self.by_ip.remove(&latch.ip, &leg);
        Some(latch)
    }
}

impl Latch {
    /// An address in the description serves meanwhile only if the flow comes from there too.
    fn participant(&self) -> Participant {
        let named = addresses(&self.described);
        let [speech, control, rtcp] = std::array::from_fn(|stream| {
            let awaited = |named: SocketAddr| if named.ip() == self.ip { named } else { SocketAddr::new(self.ip, 0) };
            named[stream].map(|named| self.sources[stream].unwrap_or(awaited(named)))
        });
        Participant { speech, control, rtcp, ..self.described }
    }
}

fn addresses(participant: &Participant) -> [Option<SocketAddr>; 3] {
    [participant.speech, participant.control, participant.rtcp]
}
