//! AMR-WB in its storage format (RFC 4867 §5), from packets that may come late, twice or not at all.

use super::Codec;
use std::collections::BTreeMap;
use std::time::Duration;

const MAGIC: &[u8] = b"#!AMR-WB\n";
const NO_DATA: u8 = 0x7c;
/// The frame type and the quality bit of an entry.
const STORED_BITS: u8 = 0x7c;
const ANOTHER_FOLLOWS: u8 = 0x80;
const FRAME_MILLIS: u128 = 20;
const FRAME_TICKS: i32 = 320;
/// So many frames wait for one that is late. A timestamp that is further off starts a new count.
const WINDOW: i64 = 100;

/// A frame's place is its number in the order of the timestamps.
#[derive(Debug, Default)]
pub(crate) struct AmrFile {
    /// The SSRC, the timestamp and the place of the last packet.
    last: Option<(u32, u32, i64)>,
    /// By their places: the frames as they are stored, and how many packets began with each.
    waiting: BTreeMap<i64, (Vec<u8>, u64)>,
    /// The place after the last frame that is in the file.
    next: Option<i64>,
    /// How many frames would fit in the time that has passed, and how many have been made up.
    passed: i64,
    filled: i64,
    ready: Vec<u8>,
    ready_packets: u64,
}

impl AmrFile {
    /// Takes a payload that came so long after the first. One that is malformed is left out.
    pub fn add(&mut self, after: Duration, (ssrc, timestamp): (u32, u32), payload: &[u8], is_aligned: bool) {
        let mut aligned = Vec::with_capacity(payload.len() + 2);
        let payload = match is_aligned {
            true => payload,
            false if Codec::AmrWb.repack(payload, false, &mut aligned) => &aligned,
            false => return,
        };
        let Some(frames) = frames(payload) else { return };
        self.passed = (after.as_millis() / FRAME_MILLIS) as i64;
        let first = self.place(ssrc, timestamp);
        if self.next.is_some_and(|next| first + frames.len() as i64 <= next) {
            return;
        }
        let mut packets = 1;
        for (place, frame) in (first..).zip(frames).filter(|(place, _)| self.next.is_none_or(|next| *place >= next)) {
            self.waiting.entry(place).or_insert((frame, 0)).1 += std::mem::take(&mut packets);
        }
        self.release_before(self.end() - WINDOW);
    }

    /// No more will come.
    pub fn finish(&mut self) {
        self.release_before(i64::MAX);
    }

    /// Moves the next part of the file to `out`, and gives how many packets it holds.
    pub fn drain(&mut self, out: &mut Vec<u8>) -> u64 {
        out.append(&mut self.ready);
        std::mem::take(&mut self.ready_packets)
    }

    fn place(&mut self, ssrc: u32, timestamp: u32) -> i64 {
        let counted = self.last.filter(|last| last.0 == ssrc).map(|(_, last, place)| {
            place
                + i64::from(
                    (timestamp.wrapping_sub(last) as i32).saturating_add(FRAME_TICKS / 2).div_euclid(FRAME_TICKS),
                )
        });
        let end = self.end();
        let place = counted.filter(|place| (place - end).abs() <= WINDOW).unwrap_or(end.max(self.passed));
        self.last = Some((ssrc, timestamp, place));
        place
    }

    fn end(&self) -> i64 {
        self.waiting.last_key_value().map_or(0, |(place, _)| place + 1)
    }

    fn release_before(&mut self, limit: i64) {
        while let Some(entry) = self.waiting.first_entry().filter(|entry| *entry.key() < limit) {
            let (place, (frame, packets)) = entry.remove_entry();
            match self.next.replace(place + 1) {
                None => self.ready.extend(MAGIC),
                Some(next) => {
                    let missing = (place - next).min(self.passed - self.filled).max(0);
                    self.filled += missing;
                    self.ready.extend((0..missing).map(|_| NO_DATA));
                }
            }
            self.ready.extend(frame);
            self.ready_packets += packets;
        }
    }
}

/// Those of an octet-aligned payload (§4.4), unless it has a reserved frame type or the wrong length.
fn frames(payload: &[u8]) -> Option<Vec<Vec<u8>>> {
    let rest = payload.get(1..)?;
    let (entries, mut speech) = rest.split_at(rest.iter().position(|entry| entry & ANOTHER_FOLLOWS == 0)? + 1);
    let mut frames = Vec::with_capacity(entries.len());
    for entry in entries {
        let (bits, rest) = speech.split_at_checked(Codec::AmrWb.frame_bits(entry >> 3 & 0x0f)?.div_ceil(8))?;
        frames.push([&[entry & STORED_BITS], bits].concat());
        speech = rest;
    }
    speech.is_empty().then_some(frames)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each packet is its time of arrival in milliseconds, its SSRC, its timestamp and the octet that its frame of
    /// comfort noise is made of. Gives that octet of each frame in the file, 0 for no data, and the count of packets.
    fn stored(packets: &[(u64, u32, u32, u8)]) -> (Vec<u8>, u64) {
        let (mut file, mut bytes) = (AmrFile::default(), Vec::new());
        for (after, ssrc, timestamp, mark) in packets.iter().copied() {
            file.add(
                Duration::from_millis(after),
                (ssrc, timestamp),
                &[0xf0, 0x4c, mark, mark, mark, mark, mark],
                true,
            );
        }
        file.finish();
        let count = file.drain(&mut bytes);
        let mut marks: Vec<u8> = bytes.strip_prefix(MAGIC).unwrap().into();
        marks.dedup_by(|next, last| next == last && *next != NO_DATA);
        (marks.into_iter().filter(|it| *it != 0x4c).map(|it| if it == NO_DATA { 0 } else { it }).collect(), count)
    }

    #[test]
    fn both_forms_of_a_frame_are_stored_alike_and_a_bad_one_not_at_all() {
        let hex = |text: &str| base16ct::lower::decode_vec(text).unwrap();
        let (mut file, mut bytes) = (AmrFile::default(), Vec::new());
        let payloads = [
            ("f04004488cd115599de2266aaef3377bbfd4", false),
            ("f00400112233445566778899aabbccddeeff50", true),
            ("f0f47c", true),
            ("f00400112233445566778899aabbccddeeff", true),
            ("f054", true),
            ("f0ffff", true),
            ("", false),
        ];
        for (number, (payload, is_aligned)) in (0..).zip(payloads) {
            file.add(Duration::ZERO, (1, 320 * number), &hex(payload), is_aligned);
        }
        file.finish();
        assert_eq!(file.drain(&mut bytes), 3);
        assert_eq!(bytes, [MAGIC, &hex("0400112233445566778899aabbccddeeff50").repeat(2), &[0x74, NO_DATA]].concat());
    }

    #[test]
    fn frames_are_ordered_across_a_wrap_with_repeats_dropped_and_gaps_filled() {
        let at = |frame: u32| (u32::MAX - 500).wrapping_add(320 * frame);
        let packets = [(0, 1, at(1), 2), (5, 1, at(0), 1), (40, 1, at(2), 3), (41, 1, at(2), 9), (100, 1, at(5), 4)];
        assert_eq!(stored(&packets), (vec![1, 2, 3, 0, 0, 4], 5));
    }

    #[test]
    fn no_more_silence_is_written_than_has_passed() {
        assert_eq!(stored(&[(0, 1, 0, 1), (40, 1, 320 * 90, 2)]).0, [1, 0, 0, 2]);
        assert_eq!(stored(&[(0, 1, 0, 1), (60, 1, 1 << 30, 2), (80, 1, 5, 3), (100, 7, 5, 4)]).0, [1, 0, 0, 2, 3, 4]);
        assert_eq!(stored(&[(0, 1, 0, 1), (60_000, 1, 320 * 3000, 2)]).0.len(), 3001);
    }
}
