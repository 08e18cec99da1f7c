//! The two forms of an AMR or AMR-WB payload (RFC 4867 §4.3, §4.4). They hold the same bits: a mode
//! request, an entry for each frame, and the frames. The octet-aligned form pads each of those.

const REQUEST_BITS: usize = 4;
/// Whether another follows, the frame type, and whether the frame is undamaged.
const ENTRY_BITS: usize = 6;
const ANOTHER_FOLLOWS: u8 = 0x80;

/// A codec whose payloads can be repacked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Codec {
    /// AMR, at 8 kHz.
    Amr,
    /// AMR-WB, at 16 kHz.
    AmrWb,
}

/// The forms of payload that one party uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packing {
    /// That of the call.
    pub codec: Codec,
    /// Whether it is to be sent the octet-aligned form.
    pub octet_aligned: bool,
    /// A bit for each payload type under which it may send the bandwidth-efficient form, and the octet-aligned.
    pub(crate) types: [u128; 2],
}

impl Packing {
    /// Whether a packet from this party is octet-aligned, or `None` if it holds something else,
    /// such as a DTMF event, and is to be passed on as it is.
    pub fn is_aligned(self, payload_type: u8) -> Option<bool> {
        [false, true].into_iter().find(|form| self.types[usize::from(*form)] >> (payload_type & 0x7f) & 1 == 1)
    }
}

impl Codec {
    /// Appends a payload to `out` in the form that it does not have. Gives `false`, with nothing
    /// added, if it has a reserved frame type or the wrong length.
    pub fn repack(self, payload: &[u8], is_aligned: bool, out: &mut Vec<u8>) -> bool {
        let start = out.len();
        let mut copier = Copier { from: payload, read: 0, written: 8 * start, to: out, is_aligned };
        let is_whole = copier.copy_payload(self).is_some();
        if !is_whole {
            out.truncate(start);
        }
        is_whole
    }

    /// The size of a frame in bits (TS 26.101 table 1a, TS 26.201 table 1a).
    pub(crate) fn frame_bits(self, frame_type: u8) -> Option<usize> {
        let sizes: &[usize] = match (self, frame_type) {
            (_, 15) | (Self::AmrWb, 14) => return Some(0),
            (Self::Amr, _) => &[95, 103, 118, 134, 148, 159, 204, 244, 39],
            (Self::AmrWb, _) => &[132, 177, 253, 285, 317, 365, 397, 461, 477, 40],
        };
        sizes.get(usize::from(frame_type)).copied()
    }
}

/// Copies pieces of a payload, and pads each on the side that is octet-aligned. Positions are in bits.
struct Copier<'a> {
    from: &'a [u8],
    read: usize,
    to: &'a mut Vec<u8>,
    written: usize,
    /// Whether `from` is that side.
    is_aligned: bool,
}

impl Copier<'_> {
    fn copy_payload(&mut self, codec: Codec) -> Option<()> {
        self.copy(REQUEST_BITS)?;
        let first_entry = self.read;
        let mut frames = 0;
        loop {
            let entry = self.octet_at(self.read);
            self.copy(ENTRY_BITS)?;
            frames += 1;
            if entry & ANOTHER_FOLLOWS == 0 {
                break;
            }
        }
        let stride = if self.is_aligned { 8 } else { ENTRY_BITS };
        for frame in 0..frames {
            let frame_type = self.octet_at(first_entry + frame * stride) >> 3 & 0x0f;
            self.copy(codec.frame_bits(frame_type)?)?;
        }
        (self.read.div_ceil(8) == self.from.len()).then_some(())
    }

    fn copy(&mut self, bits: usize) -> Option<()> {
        if self.read + bits > 8 * self.from.len() {
            return None;
        }
        for done in (0..bits).step_by(8) {
            let count = (bits - done).min(8);
            let octet = self.octet_at(self.read + done) & (0xff00_u16 >> count) as u8;
            let [high, low] = (u16::from(octet) << (8 - self.written % 8)).to_be_bytes();
            let at = self.written / 8;
            self.written += count;
            self.to.resize(self.written.div_ceil(8), 0);
            self.to[at] |= high;
            if let Some(next) = self.to.get_mut(at + 1) {
                *next |= low;
            }
        }
        self.read += bits;
        let padded = if self.is_aligned { &mut self.read } else { &mut self.written };
        *padded = padded.next_multiple_of(8);
        Some(())
    }

    /// The eight bits from a position, with zeros past the end.
    fn octet_at(&self, bit: usize) -> u8 {
        let octet = |index: usize| self.from.get(index).copied().unwrap_or(0);
        (u16::from_be_bytes([octet(bit / 8), octet(bit / 8 + 1)]) >> (8 - bit % 8)) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repacked(codec: Codec, payload: &[u8], is_aligned: bool) -> Option<Vec<u8>> {
        let mut out = vec![0xaa];
        let is_whole = codec.repack(payload, is_aligned, &mut out);
        assert!(out[0] == 0xaa && (is_whole || out.len() == 1));
        is_whole.then(|| out.split_off(1))
    }

    /// A payload made from a string of ones and zeros for each piece.
    fn payload(pieces: &[String], is_aligned: bool) -> Vec<u8> {
        let pad = |bits: &str| format!("{bits:0<0$}", bits.len().next_multiple_of(8));
        let bits = if is_aligned { pieces.iter().map(|piece| pad(piece)).collect() } else { pad(&pieces.concat()) };
        (0..bits.len()).step_by(8).map(|at| u8::from_str_radix(&bits[at..at + 8], 2).unwrap()).collect()
    }

    #[test]
    fn a_known_frame_is_repacked_both_ways() {
        let hex = |text: &str| -> Vec<u8> {
            (0..text.len()).step_by(2).map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap()).collect()
        };
        let (efficient, aligned) =
            (hex("f04004488cd115599de2266aaef3377bbfd4"), hex("f00400112233445566778899aabbccddeeff50"));
        assert_eq!(repacked(Codec::AmrWb, &efficient, false), Some(aligned.clone()));
        assert_eq!(repacked(Codec::AmrWb, &aligned, true), Some(efficient));
    }

    #[test]
    fn every_run_of_three_frame_types_is_repacked_and_one_of_the_wrong_length_refused() {
        for codec in [Codec::Amr, Codec::AmrWb] {
            let types: Vec<u8> = (0..16).filter(|kind| codec.frame_bits(*kind).is_some()).collect();
            for index in 0..types.len().pow(3) {
                let run = [1, types.len(), types.len().pow(2)].map(|weight| types[index / weight % types.len()]);
                let mut pieces = vec!["0111".to_owned()];
                pieces.extend(run.iter().zip([1, 1, 0]).map(|(kind, more)| format!("{more}{kind:04b}1")));
                let speech = |kind: &u8| "1101001".chars().cycle().take(codec.frame_bits(*kind).unwrap()).collect();
                pieces.extend(run.iter().map(speech));
                for is_aligned in [false, true] {
                    let sent = payload(&pieces, is_aligned);
                    assert_eq!(repacked(codec, &sent, is_aligned), Some(payload(&pieces, !is_aligned)));
                    assert_eq!(repacked(codec, &sent[..sent.len() - 1], is_aligned), None);
                    assert_eq!(repacked(codec, &[&sent[..], &[0]].concat(), is_aligned), None);
                }
            }
        }
    }

    #[test]
    fn reserved_frame_types_and_endless_tables_are_refused() {
        for (codec, reserved) in [(Codec::Amr, 9..15), (Codec::AmrWb, 10..14)] {
            for kind in reserved {
                assert_eq!(repacked(codec, &[0xf0, kind << 3 | 4], true), None);
            }
            assert_eq!(repacked(codec, &[0xff; 100], false).or(repacked(codec, &[], true)), None);
        }
    }
}
