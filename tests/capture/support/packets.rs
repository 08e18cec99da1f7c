//! Packets and capture files, written byte by byte so that they owe nothing to the code that reads them.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub const ETHERNET: u32 = 1;
pub const RAW: u32 = 101;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const SYN: u8 = 0x02;
pub const ACK: u8 = 0x10;

/// The source and the destination.
pub type Ends = (SocketAddr, SocketAddr);

pub fn ip((from, to): Ends, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let length = |header: usize| ((header + payload.len()) as u16).to_be_bytes();
    match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            [&[0x45, 0][..], &length(20), &[0, 7, 0, 0, 64, protocol, 0, 0], &from.octets(), &to.octets(), payload]
                .concat()
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            [&[0x60, 0, 0, 0][..], &length(0), &[protocol, 64], &from.octets(), &to.octets(), payload].concat()
        }
        _ => panic!("two address families"),
    }
}

pub fn datagram((from, to): Ends, payload: &[u8]) -> Vec<u8> {
    let length = (8 + payload.len()) as u16;
    [[from.port(), to.port(), length, 0].map(u16::to_be_bytes).as_flattened(), payload].concat()
}

pub fn udp(ends: Ends, payload: impl AsRef<[u8]>) -> Vec<u8> {
    ip(ends, UDP, &datagram(ends, payload.as_ref()))
}

pub fn tcp(ends: Ends, [sequence, acknowledged]: [u32; 2], flags: u8, payload: &[u8]) -> Vec<u8> {
    let ports = [ends.0.port(), ends.1.port()].map(u16::to_be_bytes);
    let numbers = [sequence, acknowledged].map(u32::to_be_bytes);
    ip(
        ends,
        TCP,
        &[ports.as_flattened(), numbers.as_flattened(), &[0x50, flags, 255, 255, 0, 0, 0, 0], payload].concat(),
    )
}

pub fn ethernet(packet: &[u8]) -> Vec<u8> {
    [&[2; 12][..], if packet[0] >> 4 == 4 { &[0x08, 0] } else { &[0x86, 0xdd] }, packet].concat()
}

/// The header of a little-endian pcap file with microseconds.
pub fn pcap_header(link: u32) -> Vec<u8> {
    [0xa1b2_c3d4, 0x0004_0002, 0, 0, 262_144, link].map(u32::to_le_bytes).concat()
}

pub fn pcap_record(time: Duration, frame: &[u8]) -> Vec<u8> {
    let header = [time.as_secs() as u32, time.subsec_micros(), frame.len() as u32, frame.len() as u32];
    [header.map(u32::to_le_bytes).as_flattened(), frame].concat()
}

/// The frames follow each other by a millisecond.
pub fn pcap(link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let records = frames.iter().zip(0..).flat_map(|(frame, at)| pcap_record(Duration::from_millis(at), frame));
    pcap_header(link).into_iter().chain(records).collect()
}

/// Each frame has an interface of its own, with nanoseconds. All pass at 1.000002003 s.
pub fn pcapng(frames: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let block = |kind: u32, words: &[u32], data: &[u8]| {
        let padding = vec![0; data.len().next_multiple_of(4) - data.len()];
        let length = (12 + 4 * words.len() + data.len() + padding.len()) as u32;
        let head = [&[kind, length], words].concat().into_iter().flat_map(u32::to_le_bytes).collect::<Vec<_>>();
        [&head, data, &padding, &length.to_le_bytes()].concat()
    };
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[]);
    for ((link, frame), interface) in frames.iter().zip(0..) {
        file.extend(block(1, &[*link, 0, 0x0001_0009, 9, 0], &[]));
        file.extend(block(0x7777, &[], b"a block of an unknown type"));
        file.extend(block(6, &[interface, 0, 1_000_002_003, frame.len() as u32, frame.len() as u32], frame));
    }
    file
}

pub fn timed_pcap(link: u32, frames: &[(Duration, Vec<u8>)]) -> Vec<u8> {
    pcap_header(link).into_iter().chain(frames.iter().flat_map(|(time, frame)| pcap_record(*time, frame))).collect()
}

/// The times and frames in a pcap file with microseconds.
pub fn records(file: &[u8]) -> impl Iterator<Item = (Duration, &[u8])> {
    let (order, mut rest) = (if file[0] == 0xa1 { u32::from_be_bytes } else { u32::from_le_bytes }, &file[24..]);
    std::iter::from_fn(move || {
        let [seconds, micros, length, _] = rest.split_off(..16)?.as_chunks().0.first_chunk()?.map(order);
        Some((Duration::new(seconds.into(), micros * 1000), rest.split_off(..length as usize)?))
    })
}
