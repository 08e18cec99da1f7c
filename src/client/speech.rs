//! AMR-WB frames, and the RTP packets that carry them (RFC 3550 §5.1, RFC 4867 §4, §5).

use crate::media::Codec;
use bytes::{BufMut, Bytes};
use std::time::{Duration, Instant};

const FRAME_TICKS: u32 = 320;
const NO_MODE_REQUEST: u8 = 0xf0;
/// The frame type and the quality bit.
const HEADER_BITS: u8 = 0x7c;
const ANOTHER_FOLLOWS: u8 = 0x80;

/// 20 ms of AMR-WB, as an `.awb` file holds it: a header octet, then the bits of the frame.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SpeechFrame(Bytes);

impl SpeechFrame {
    /// How long a frame lasts, and so how often to send one.
    pub const DURATION: Duration = Duration::from_millis(20);
    /// What an `.awb` file begins with. The frames follow, end to end.
    pub const FILE_MAGIC: &[u8] = b"#!AMR-WB\n";

    /// Gives `None` if the frame type is reserved, or the length is not that of the type.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let (header, mut rest) = bytes.split_first()?;
        Self::take(*header, &mut rest).filter(|_| rest.is_empty())
    }

    /// The frames of an `.awb` file; `None` if it is no such file, or is damaged.
    pub fn from_file(file: &[u8]) -> Option<Vec<Self>> {
        let (mut rest, mut frames) = (file.strip_prefix(Self::FILE_MAGIC)?, Vec::new());
        while let Some(header) = rest.split_off_first() {
            frames.push(Self::take(*header, &mut rest)?);
        }
        Some(frames)
    }

    /// The header octet and the frame.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn take(header: u8, rest: &mut &[u8]) -> Option<Self> {
        let bits = rest.split_off(..Codec::AmrWb.frame_bits(header >> 3 & 0x0f)?.div_ceil(8))?;
        Some(Self([&[header & HEADER_BITS], bits].concat().into()))
    }
}

/// Our speech in one call.
#[derive(Debug)]
pub(super) struct Sender {
    pub ssrc: u32,
    sequence: u16,
    timestamp: u32,
    last_sent: Option<Instant>,
    /// Whether the next packet begins a talk burst.
    pub is_first: bool,
}

impl Sender {
    pub fn new(random: u64) -> Self {
        let timestamp = (random >> 32) as u32;
        Self { ssrc: random as u32, sequence: timestamp as u16, timestamp, last_sent: None, is_first: true }
    }

    pub fn packet(&mut self, now: Instant, payload_type: u8, octet_aligned: bool, frame: &SpeechFrame) -> Bytes {
        let is_first = std::mem::take(&mut self.is_first);
        // The timestamp runs on through the silence between bursts.
        let pause = self.last_sent.replace(now).filter(|_| is_first).map_or(Duration::ZERO, |last| now - last);
        let frames = (pause.as_millis() / SpeechFrame::DURATION.as_millis()).max(1) as u32;
        self.timestamp = self.timestamp.wrapping_add(frames.wrapping_mul(FRAME_TICKS));
        self.sequence = self.sequence.wrapping_add(1);
        let mut packet = vec![0x80, u8::from(is_first) << 7 | payload_type];
        packet.put_u16(self.sequence);
        packet.put_u32(self.timestamp);
        packet.put_u32(self.ssrc);
        let payload = [&[NO_MODE_REQUEST], frame.as_bytes()].concat();
        if octet_aligned {
            packet.extend(payload);
        } else {
            Codec::AmrWb.repack(&payload, true, &mut packet);
        }
        packet.into()
    }
}

#[derive(Debug)]
pub(super) struct Received {
    pub ssrc: u32,
    pub sequence: u16,
    pub timestamp: u32,
    pub frames: Vec<SpeechFrame>,
}

impl Received {
    pub fn read(packet: &[u8], octet_aligned: bool) -> Option<Self> {
        let (&[first @ 0x80..=0xbf, _, s0, s1, t0, t1, t2, t3, a, b, c, d], rest) = packet.split_first_chunk()? else {
            return None;
        };
        let mut payload = rest.get(4 * usize::from(first & 0x0f)..)?;
        if first & 0x10 != 0 {
            let &[_, _, high, low] = payload.first_chunk()?;
            payload = payload.get(4 + 4 * usize::from(u16::from_be_bytes([high, low]))..)?;
        }
        if first & 0x20 != 0 {
            payload = &payload[..payload.len().checked_sub(usize::from(*payload.last()?))?];
        }
        let mut aligned = Vec::new();
        if !octet_aligned {
            payload = Codec::AmrWb.repack(payload, false, &mut aligned).then_some(&aligned)?;
        }
        let payload = payload.get(1..)?;
        let (headers, mut rest) = payload.split_at(payload.iter().position(|entry| entry & ANOTHER_FOLLOWS == 0)? + 1);
        Some(Self {
            ssrc: u32::from_be_bytes([a, b, c, d]),
            sequence: u16::from_be_bytes([s0, s1]),
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            frames: headers.iter().map(|header| SpeechFrame::take(*header, &mut rest)).collect::<Option<_>>()?,
        })
    }
}
