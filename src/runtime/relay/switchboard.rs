//! Decides where each RTP packet of one call goes. It touches no socket.

use super::tracks::Tracks;
use crate::media::rtp::{MARKER, payload_length, repack};
use crate::media::{Packing, Talker};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// How often the core is told that a party is still sending. T1 is this much less exact.
const REPORT_INTERVAL: Duration = Duration::from_millis(200);
/// How many packets from unknown ports of one address the core is given in that time.
const STRAYS_PER_INTERVAL: u32 = 256;
const FIRST_DYNAMIC_TYPE: u8 = 96;
const SSRC_OFFSET: usize = 8;

/// How many packets of speech have been dropped.
#[derive(Debug, Default)]
pub(crate) struct SpeechCounts {
    /// Copies that the system would not take.
    pub unsent: AtomicU64,
    pub stranger: AtomicU64,
    pub malformed: AtomicU64,
    pub out_of_turn: AtomicU64,
}

#[derive(Debug, Default)]
pub(super) struct Switchboard {
    parties: BTreeMap<SocketAddr, Party>,
    /// The addresses of clients that may be behind a NAT, each with how many strays it has sent, and since when.
    expected: BTreeMap<IpAddr, Option<(Instant, u32)>>,
    talker: Talker,
    /// Who talks if several do, the foremost last. The `talker` is then nobody.
    several: Vec<Voice>,
    /// The last talker. Its Floor Release takes another way than its speech, and may have overtaken
    /// packets that are still in the socket.
    finishing: Option<SocketAddr>,
    /// The packet in hand, in its other form.
    repacked: Vec<u8>,
    /// Present if the call is recorded.
    pub tracks: Option<Tracks>,
}

#[derive(Debug)]
struct Party {
    listens: bool,
    payload_type: Option<u8>,
    packing: Option<Packing>,
    /// Whether it is sent only the foremost of several talkers.
    one_stream: bool,
    reported: Option<Instant>,
}

/// One of several talkers.
#[derive(Debug, Clone, Copy)]
struct Voice {
    peer: SocketAddr,
    granted_ssrc: Option<u32>,
    /// That of its last packet, as the listeners got it.
    last_ssrc: Option<u32>,
}

impl Switchboard {
    pub fn admit(&mut self, peer: SocketAddr, listens: bool, payload_type: Option<u8>) {
        self.parties.insert(
            peer,
            Party {
                listens,
                payload_type: payload_type.filter(|kind| *kind < MARKER),
                packing: None,
                one_stream: false,
                reported: None,
            },
        );
    }

    pub fn set_packing(&mut self, peer: SocketAddr, packing: Packing) {
        if let Some(party) = self.parties.get_mut(&peer) {
            party.packing = Some(packing);
        }
    }

    pub fn set_one_stream(&mut self, peer: SocketAddr) {
        self.parties.entry(peer).and_modify(|party| party.one_stream = true);
    }

    pub fn knows(&self, peer: SocketAddr) -> bool {
        self.parties.contains_key(&peer)
    }

    pub fn expect(&mut self, ip: IpAddr) {
        self.expected.entry(ip).or_default();
    }

    /// Whether the core is to judge a packet, which may be the first from a party behind a NAT.
    pub fn is_stray(&mut self, from: SocketAddr, now: impl FnOnce() -> Instant) -> bool {
        let Some(recent) = self.expected.get_mut(&from.ip()).filter(|_| !self.parties.contains_key(&from)) else {
            return false;
        };
        let now = now();
        let (since, count) = recent.filter(|(since, _)| now < *since + REPORT_INTERVAL).unwrap_or((now, 0));
        *recent = Some((since, count.saturating_add(1)));
        count < STRAYS_PER_INTERVAL
    }

    pub fn dismiss(&mut self, peer: SocketAddr) {
        self.parties.remove(&peer);
    }

    pub fn route(&mut self, talker: Talker) {
        if let Talker::Peer(last) = std::mem::replace(&mut self.talker, talker) {
            self.finishing = Some(last);
        }
        if let Some(ended) = self.several.drain(..).find(|voice| talker != Talker::Peer(voice.peer)) {
            self.finishing = Some(ended.peer);
        }
        // T2 runs from the first packet of a turn, so that one is always reported.
        if let Talker::Peer(peer) = talker {
            self.parties.entry(peer).and_modify(|party| party.reported = None);
        }
    }

    pub fn route_several(&mut self, talkers: &[(SocketAddr, Option<u32>)]) {
        let mut before = std::mem::take(&mut self.several);
        if let Talker::Peer(peer) = std::mem::take(&mut self.talker) {
            before.push(Voice { peer, granted_ssrc: None, last_ssrc: None });
        }
        for &(peer, granted_ssrc) in talkers {
            let known = before.extract_if(.., |voice| voice.peer == peer).next();
            if known.is_none() {
                self.parties.entry(peer).and_modify(|party| party.reported = None);
            }
            self.several.push(Voice { peer, granted_ssrc, last_ssrc: known.and_then(|voice| voice.last_ssrc) });
        }
        self.finishing = before.pop().map(|ended| ended.peer);
    }

    /// The socket has been read to its end.
    pub fn on_drained(&mut self) {
        if let Some(tracks) = &mut self.tracks {
            tracks.on_drained();
        }
        self.finishing = None;
    }

    /// Has a packet copied to all who should hear it. Gives whether the core is to be told of it.
    pub fn switch(
        &mut self,
        now: Instant,
        from: SocketAddr,
        packet: &mut [u8],
        counts: &SpeechCounts,
        mut send: impl FnMut(SocketAddr, &[u8]) -> bool,
    ) -> bool {
        let count = |counter: &AtomicU64| _ = counter.fetch_add(1, Ordering::Relaxed);
        let Some(party) = self.parties.get_mut(&from) else {
            count(&counts.stranger);
            return false;
        };
        let Some(payload) = payload_length(packet) else {
            count(&counts.malformed);
            return false;
        };
        // A packet with nothing in it keeps a NAT open (RFC 6263 §4.1), and is nobody's speech.
        let is_due = payload > 0 && party.reported.is_none_or(|last| now >= last + REPORT_INTERVAL);
        if is_due {
            party.reported = Some(now);
        }
        let sender = party.packing;
        if self.talker == Talker::Peer(from) || self.talker == Talker::Anybody {
            self.finishing = None;
        } else if let Some(index) = self.several.iter().position(|voice| voice.peer == from) {
            keep_apart(&mut self.several, index, packet);
        } else if self.finishing != Some(from) {
            count(&counts.out_of_turn);
            return is_due;
        }
        let (original, kind) = (packet[1], packet[1] & !MARKER);
        let form = sender.map_or((kind >= FIRST_DYNAMIC_TYPE).then_some(false), |packing| packing.is_aligned(kind));
        let (is_speech, is_aligned) = (form.is_some(), form == Some(true));
        let mut is_repacked: Option<bool> = None;
        for (peer, party) in self.parties.iter().filter(|(peer, party)| party.listens && **peer != from) {
            if party.one_stream && self.several.iter().rfind(|it| it.peer != *peer).is_some_and(|it| it.peer != from) {
                continue;
            }
            let differs = is_speech && is_aligned != party.packing.is_some_and(|packing| packing.octet_aligned);
            let copy = match party.packing.or(sender).filter(|_| differs) {
                None => &mut *packet,
                Some(Packing { codec, .. }) => {
                    if !*is_repacked
                        .get_or_insert_with(|| repack(codec, packet, payload, is_aligned, &mut self.repacked))
                    {
                        continue;
                    }
                    &mut self.repacked
                }
            };
            copy[1] = party.payload_type.filter(|_| is_speech).map_or(original, |kind| original & MARKER | kind);
            if !send(*peer, copy) {
                count(&counts.unsent);
            }
        }
        if let Some(tracks) = &mut self.tracks {
            packet[1] = original;
            tracks.add(now, from, packet, send);
        }
        if is_repacked == Some(false) {
            count(&counts.malformed);
        }
        is_due
    }
}

/// Listeners mix by SSRC, and a client may keep its own whatever it was granted. So one that
/// another talker has is replaced.
fn keep_apart(voices: &mut [Voice], index: usize, packet: &mut [u8]) {
    let Voice { peer, granted_ssrc, .. } = voices[index];
    let Some(field) = packet.get_mut(SSRC_OFFSET..).and_then(<[u8]>::first_chunk_mut) else { return };
    let own = u32::from_be_bytes(*field);
    let is_taken = voices.iter().any(|it| it.peer != peer && [it.granted_ssrc, it.last_ssrc].contains(&Some(own)));
    let ssrc = granted_ssrc.filter(|_| is_taken).unwrap_or(own);
    (*field, voices[index].last_ssrc) = (ssrc.to_be_bytes(), Some(ssrc));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::Codec;
    use crate::media::rtp::{HEADER, PADDED};

    const SPEECH: [u8; 13] = [0x80, MARKER | 97, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3, 42];

    fn peer(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    /// Parties 1 to 3 listen, 3 under a payload type of its own, and 4 only sends. 1 talks.
    fn board() -> Switchboard {
        let mut board = Switchboard::default();
        for (port, listens, kind) in [(1, true, 97), (2, true, 97), (3, true, 99), (4, false, 97)] {
            board.admit(peer(port), listens, Some(kind));
        }
        board.route(Talker::Peer(peer(1)));
        board
    }

    /// The port of each copy, and its second octet. The system refuses those to party 3.
    fn copies(board: &mut Switchboard, counts: &SpeechCounts, from: u16, packet: &[u8]) -> Vec<(u16, u8)> {
        let mut copies = Vec::new();
        board.switch(Instant::now(), peer(from), &mut packet.to_vec(), counts, |to, copy| {
            assert_eq!((copy[0], &copy[2..]), (packet[0], &packet[2..]));
            copies.push((to.port(), copy[1]));
            to.port() != 3
        });
        copies
    }

    #[test]
    fn only_the_talker_is_copied_and_the_rest_is_counted() {
        let (mut board, counts) = (board(), SpeechCounts::default());
        assert_eq!(copies(&mut board, &counts, 1, &SPEECH), [(2, MARKER | 97), (3, MARKER | 99)]);
        let with_first = |first: u8| [&[first][..], &SPEECH[1..]].concat();
        let rtcp = [&[0x80, 200][..], &SPEECH[2..]].concat();
        for bad in [vec![], SPEECH[..11].to_vec(), with_first(0x40), with_first(0x81), with_first(0x90), rtcp] {
            assert_eq!(copies(&mut board, &counts, 1, &bad), []);
        }
        assert_eq!(copies(&mut board, &counts, 2, &SPEECH), []);
        board.dismiss(peer(1));
        assert_eq!(copies(&mut board, &counts, 1, &SPEECH), []);
        let counters = [&counts.unsent, &counts.malformed, &counts.out_of_turn, &counts.stranger];
        assert_eq!(counters.map(|counter| counter.load(Ordering::Relaxed)), [1, 6, 1, 1]);
    }

    #[test]
    fn speech_is_repacked_for_those_who_use_the_other_form() {
        // Comfort noise: 40 bits.
        let (efficient, aligned) =
            ([0xf4, 0xff, 0xff, 0xff, 0xff, 0xff, 0xc0], [0xf0, 0x4c, 0xff, 0xff, 0xff, 0xff, 0xff]);
        let (mut board, counts) = (board(), SpeechCounts::default());
        board.set_packing(peer(3), Packing { codec: Codec::AmrWb, octet_aligned: true, types: [1 << 98, 1 << 99] });
        let mut heard = |from: u16, first: u8, kind: u8, payload: &[u8]| {
            let mut copies = Vec::new();
            board.route(Talker::Peer(peer(from)));
            let mut packet = [&[first, kind], &SPEECH[2..HEADER], payload].concat();
            board.switch(Instant::now(), peer(from), &mut packet, &counts, |_, copy| {
                copies.push((copy[0], copy[1], copy[HEADER..].to_vec()));
                true
            });
            copies
        };
        let plain = (0x80, 97, efficient.to_vec());
        assert_eq!(heard(1, 0x80, 97, &efficient), [plain.clone(), (0x80, 99, aligned.into())]);
        assert_eq!(heard(3, 0x80, 99, &aligned), [plain.clone(), plain.clone()]);
        assert_eq!(heard(3, 0x80, 98, &efficient), [plain.clone(), plain.clone()]);
        assert_eq!(heard(3, 0x80 | PADDED, 99, &[&aligned[..], &[0, 2]].concat()), [plain.clone(), plain]);
        assert_eq!(heard(3, 0x80, 101, &[5, 10, 0, 160]), vec![(0x80, 101, vec![5, 10, 0, 160]); 2]);
        assert_eq!(heard(3, 0x80, 99, &aligned[..6]), []);
        assert_eq!(counts.malformed.load(Ordering::Relaxed), 1);
    }

    #[test]
    fn the_last_words_of_a_turn_pass_but_never_after_the_next_talker() {
        let (mut board, counts) = (board(), SpeechCounts::default());
        board.route(Talker::Peer(peer(2)));
        assert_eq!([1, 2, 1].map(|from| copies(&mut board, &counts, from, &SPEECH).len()), [2, 2, 0]);
        board.route(Talker::Nobody);
        board.on_drained();
        assert_eq!(copies(&mut board, &counts, 2, &SPEECH), []);
    }

    #[test]
    fn several_talkers_are_copied_apart_and_only_the_foremost_to_one_who_cannot_mix() {
        let (mut board, counts) = (board(), SpeechCounts::default());
        board.set_one_stream(peer(2));
        board.set_one_stream(peer(3));
        board.route_several(&[(peer(1), Some(3)), (peer(2), Some(7))]);
        // Each sends under the SSRC 3.
        let heard = |board: &mut Switchboard, from: u16| {
            let mut copies = Vec::new();
            board.switch(Instant::now(), peer(from), &mut SPEECH.to_vec(), &counts, |to, copy| {
                copies.push((to.port(), copy[SSRC_OFFSET + 3]));
                true
            });
            copies
        };
        assert_eq!([2, 1, 4].map(|from| heard(&mut board, from)), [vec![(1, 7), (3, 7)], vec![(2, 3)], vec![]]);
        board.route(Talker::Peer(peer(1)));
        board.on_drained();
        assert_eq!([2, 1].map(|from| heard(&mut board, from)), [vec![], vec![(2, 3), (3, 3)]]);
    }

    #[test]
    fn speech_is_reported_at_intervals_and_a_keep_alive_never() {
        let (mut board, counts, start) = (board(), SpeechCounts::default(), Instant::now());
        let mut reported = |milliseconds: u64, length: usize| {
            let now = start + Duration::from_millis(milliseconds);
            board.switch(now, peer(2), &mut SPEECH[..length].to_vec(), &counts, |_, _| true)
        };
        assert_eq!(
            [reported(0, 12), reported(0, 13), reported(199, 13), reported(200, 13)],
            [false, true, false, true]
        );
    }
}
