//! The datagrams by which a client keeps its NAT open, and learns that we are still there (RFC 5626 §4.4).

use bytes::{BufMut, Bytes};
use std::net::{IpAddr, SocketAddr};

const MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const BINDING_SUCCESS: u16 = 0x0101;
const XOR_MAPPED_ADDRESS: u16 = 0x0020;

/// The answer to two empty lines, or to a STUN Binding request (RFC 8489 §6.3).
pub(super) fn answer(datagram: &[u8], from: SocketAddr) -> Option<Bytes> {
    if datagram == b"\r\n\r\n" {
        return Some(Bytes::from_static(b"\r\n"));
    }
    let [0, 1, _, _, rest @ ..] = datagram else { return None };
    // The cookie and the transaction ID are repeated, and also mask the address.
    let mask: &[u8; 16] = rest.first_chunk().filter(|mask| mask.starts_with(&MAGIC_COOKIE))?;
    let (family, address) = match from.ip() {
        IpAddr::V4(ip) => (1, ip.octets().to_vec()),
        IpAddr::V6(ip) => (2, ip.octets().to_vec()),
    };
    let length = 4 + address.len() as u16;
    let mut answer = Vec::new();
    answer.put_u16(BINDING_SUCCESS);
    answer.put_u16(4 + length);
    answer.put_slice(mask);
    for number in [XOR_MAPPED_ADDRESS, length, family, from.port() ^ u16::from_be_bytes([mask[0], mask[1]])] {
        answer.put_u16(number);
    }
    answer.extend(address.iter().zip(mask).map(|(octet, mask)| octet ^ mask));
    Some(answer.into())
}
