//! Puts each packet that a recorded call relays on its talker's track, and sends the recorder its copy.

use crate::media::rtp::{self, MARKER};
use crate::runtime::recording::Tape;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// Speech may overtake the news of who is talking, as a partner's can. So much of it waits, for so long.
const MAX_EARLY: usize = 25;
const MAX_LEAD: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct Tracks {
    current: Vec<Tape>,
    /// Those of turns whose last packets may still be in the socket.
    finishing: Vec<Tape>,
    early: VecDeque<(Instant, SocketAddr, Box<[u8]>)>,
    /// The recorder's copy of the packet in hand.
    copy: Vec<u8>,
}

impl Tracks {
    pub fn set(&mut self, now: Instant, tapes: Vec<Tape>, mut send: impl FnMut(SocketAddr, &[u8]) -> bool) {
        let old = std::mem::replace(&mut self.current, tapes);
        let is_over = |old: &Tape| self.current.iter().all(|tape| tape.track.id != old.track.id);
        self.finishing.extend(old.into_iter().filter(is_over));
        for (time, from, packet) in std::mem::take(&mut self.early) {
            if now < time + MAX_LEAD {
                self.add(time, from, &packet, &mut send);
            }
        }
    }

    /// The socket has been read to its end.
    pub fn on_drained(&mut self) {
        self.finishing.clear();
    }

    pub fn add(&mut self, now: Instant, from: SocketAddr, packet: &[u8], send: impl FnOnce(SocketAddr, &[u8]) -> bool) {
        let Some(length @ 1..) = rtp::payload_length(packet) else { return };
        let ssrc = rtp::read(packet).map(|((ssrc, _), _)| ssrc);
        let tapes = || self.current.iter().chain(self.finishing.iter().rev()).filter(|tape| tape.track.source == from);
        let Some(tape) = tapes().find(|tape| tape.track.ssrc == ssrc).or_else(|| tapes().next()) else {
            if self.early.len() == MAX_EARLY {
                self.early.pop_front();
            }
            return self.early.push_back((now, from, packet.into()));
        };
        let form = tape.track.packing.and_then(|packing| Some((packing.codec, packing.is_aligned(packet[1])?)));
        let was_sent = tape.track.feed.is_some_and(|feed| {
            match form {
                None => return send(feed.to, packet),
                Some((_, is_aligned)) if is_aligned == feed.octet_aligned => packet.clone_into(&mut self.copy),
                Some((codec, is_aligned)) if rtp::repack(codec, packet, length, is_aligned, &mut self.copy) => {}
                Some(_) => return false,
            }
            self.copy[1] = packet[1] & MARKER | feed.payload_type;
            send(feed.to, &self.copy)
        });
        tape.add(now, packet, form.map(|(_, is_aligned)| is_aligned), was_sent);
    }
}
