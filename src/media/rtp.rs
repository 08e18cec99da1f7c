//! The parts of an RTP packet (RFC 3550 §5.1).

use super::Codec;

pub(crate) const HEADER: usize = 12;
pub(crate) const PADDED: u8 = 0x20;
pub(crate) const MARKER: u8 = 0x80;

/// Its SSRC and its timestamp, and its payload less any padding.
pub(crate) fn read(packet: &[u8]) -> Option<((u32, u32), &[u8])> {
    let payload = &packet[packet.len() - payload_length(packet)?..];
    let padding = payload.last().copied().filter(|_| packet[0] & PADDED != 0).unwrap_or(0);
    let word = |at: usize| packet[at..].first_chunk().copied().map(u32::from_be_bytes);
    Some(((word(8)?, word(4)?), &payload[..payload.len().saturating_sub(padding.into())]))
}

/// Writes an RTP packet with its payload in the other form, and without its padding.
pub(crate) fn repack(codec: Codec, packet: &[u8], payload_length: usize, is_aligned: bool, out: &mut Vec<u8>) -> bool {
    let (header, payload) = packet.split_at(packet.len() - payload_length);
    let padding = payload.last().copied().filter(|_| header[0] & PADDED != 0).unwrap_or(0);
    out.clear();
    out.extend_from_slice(header);
    out[0] &= !PADDED;
    let payload = &payload[..payload.len().saturating_sub(padding.into())];
    payload_length == 0 || codec.repack(payload, is_aligned, out)
}

/// Gives `None` unless it is RTP (RFC 3550 §5.1, §A.1). Padding is not checked, for SRTP hides it.
pub(crate) fn payload_length(packet: &[u8]) -> Option<usize> {
    let &[first @ 0x80..=0xbf, ..192 | 224.., ..] = packet else { return None };
    let mut header = HEADER + 4 * usize::from(first & 0x0f);
    if first & 0x10 != 0 {
        header += 4 + 4 * usize::from(u16::from_be_bytes(*packet.get(header + 2..)?.first_chunk()?));
    }
    packet.len().checked_sub(header)
}
