//! The RTCP APP packets of TS 24.380 §8.1: a name, a message type, and fields (RFC 3550 §6.7).

use bytes::{BufMut, Bytes};

const VERSION: u8 = 0x80;
const PADDED: u8 = 0x20;
const WANTS_ACK: u8 = 0x10;
const APP: u8 = 204;
/// From this ID on, a field has two octets of length.
const FIRST_LONG_FIELD: u8 = 192;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PacketError {
    #[error("not an RTCP APP packet named MCPT")]
    Foreign,
    #[error("the length does not fit the datagram")]
    Length,
    #[error("unknown message type {0}")]
    UnknownKind(u8),
    #[error("a required field is missing")]
    Incomplete,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Header {
    pub kind: u8,
    pub wants_ack: bool,
    pub ssrc: u32,
}

/// The ID and the value of each field, up to any that is cut short.
#[derive(Debug, Clone)]
pub(crate) struct Fields<'a>(&'a [u8]);

/// Finds the packet with this name in a datagram, in which other RTCP packets may surround it.
pub(crate) fn read<'a>(mut datagram: &'a [u8], name: &[u8; 4]) -> Result<(Header, Fields<'a>), PacketError> {
    let (first, packet) = loop {
        let &[first @ 0x80..=0xbf, packet_type @ 192..=223, high, low, ..] = datagram else {
            return Err(PacketError::Foreign);
        };
        let is_ours = packet_type == APP && datagram.get(8..12) == Some(name);
        let length = (usize::from(u16::from_be_bytes([high, low])) + 1) * 4;
        match (datagram.split_at_checked(length), is_ours) {
            (Some((packet, _)), true) => break (first, packet),
            (Some((_, rest)), false) => datagram = rest,
            (None, true) => return Err(PacketError::Length),
            (None, false) => return Err(PacketError::Foreign),
        }
    };
    let padding = if first & PADDED == 0 { 0 } else { packet.last().copied().unwrap_or(0).into() };
    let Some([_, _, _, _, a, b, c, d, _, _, _, _, rest @ ..]) = packet.get(..packet.len().saturating_sub(padding))
    else {
        return Err(PacketError::Length);
    };
    let ssrc = u32::from_be_bytes([*a, *b, *c, *d]);
    Ok((Header { kind: first & 0x0f, wants_ack: first & WANTS_ACK != 0, ssrc }, Fields(rest)))
}

pub(crate) fn write(name: &[u8; 4], header: Header, fields: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut bytes = Vec::with_capacity(128);
    bytes.put_slice(&[VERSION | if header.wants_ack { WANTS_ACK } else { 0 } | header.kind, APP, 0, 0]);
    bytes.put_u32(header.ssrc);
    bytes.put_slice(name);
    fields(&mut bytes);
    let words = (bytes.len() / 4 - 1) as u16;
    bytes[2..4].copy_from_slice(&words.to_be_bytes());
    bytes.into()
}

/// A value that is too long for its field is left out.
pub(crate) fn put_field(packet: &mut Vec<u8>, id: u8, value: &[u8]) {
    match (id, u16::try_from(value.len()).map(u16::to_be_bytes)) {
        (FIRST_LONG_FIELD.., Ok([high, low])) => packet.put_slice(&[id, high, low]),
        (_, Ok([0, length])) => packet.put_slice(&[id, length]),
        _ => return,
    }
    packet.put_slice(value);
    packet.resize(packet.len().next_multiple_of(4), 0);
}

impl<'a> Iterator for Fields<'a> {
    type Item = (u8, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let (id, start, length) = match *self.0 {
            [id @ ..FIRST_LONG_FIELD, length, ..] => (id, 2, usize::from(length)),
            [id, high, low, ..] => (id, 3, usize::from(u16::from_be_bytes([high, low]))),
            _ => return None,
        };
        let value = self.0.get(start..start + length)?;
        self.0 = self.0.get((start + length).next_multiple_of(4)..).unwrap_or_default();
        Some((id, value))
    }
}

/// A packet that is written as words in hexadecimal.
#[cfg(test)]
pub(super) fn bytes(hex: &str) -> Vec<u8> {
    hex.split(' ').flat_map(|word| u32::from_str_radix(word, 16).unwrap().to_be_bytes()).collect()
}
