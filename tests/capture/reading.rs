//! File formats, link layers, tunnels and fragments.

use crate::support::*;
use flate2::{Compression, write::GzEncoder};
use std::io::Write;

fn options(ends: Ends) -> Vec<u8> {
    udp(ends, sip("OPTIONS", "found", "", ""))
}

#[track_caller]
fn assert_found_once(link: u32, frames: &[Vec<u8>], ends: Ends) {
    let outcome = json(&pcap(link, frames));
    assert_eq!((outcome.column("call_id"), &*outcome.errors), (vec!["found".into()], ""));
    assert_eq!([outcome.column("source"), outcome.column("destination")], [[ends.0.to_string()], [ends.1.to_string()]]);
}

#[test]
fn pcap_is_read_in_both_byte_orders_and_both_resolutions() {
    let packet = options(v4());
    for order in [u32::to_le_bytes, u32::to_be_bytes] {
        for (magic, fraction) in [(0xa1b2_c3d4, 250_001), (0xa1b2_3c4d, 250_001_000)] {
            let version = if order(1)[0] == 1 { 0x0004_0002 } else { 0x0002_0004 };
            let length = packet.len() as u32;
            let words = [magic, version, 0, 0, 65_535, RAW, 86_400, fraction, length, length];
            let file = [words.map(order).as_flattened(), &packet].concat();
            assert_eq!(json(&file).column("time"), ["1970-01-02T00:00:00.250001Z"]);
        }
    }
}

#[test]
fn pcapng_may_mix_link_types_and_sections_and_be_gzipped() {
    let section = pcapng(&[(ETHERNET, ethernet(&options(v4()))), (RAW, options(v6()))]);
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(&section.repeat(2)).unwrap();
    for file in [section.repeat(2), gzip.finish().unwrap()] {
        let outcome = json(&file);
        assert_eq!(outcome.column("frame"), ["1", "2", "3", "4"]);
        assert_eq!(outcome.column("time"), ["1970-01-01T00:00:01.000002Z"; 4]);
    }
}

#[test]
fn every_link_layer_gives_the_same_message() {
    for (ends, ether_type, family) in [(v4(), [0x08, 0], 2), (v6(), [0x86, 0xdd], 30)] {
        let (vlan, outer) = ([0x81, 0, 0, 5], [0x88, 0xa8, 0, 6]);
        let headers: [(u32, &[&[u8]]); 10] = [
            (ETHERNET, &[&[2; 12], &ether_type]),
            (ETHERNET, &[&[2; 12], &vlan, &ether_type]),
            (ETHERNET, &[&[2; 12], &outer, &vlan, &ether_type]),
            (113, &[&[0; 14], &ether_type]),
            (113, &[&[0; 14], &vlan, &ether_type]),
            (276, &[&ether_type, &[0; 18]]),
            (276, &[&vlan[..2], &[0; 18], &vlan[2..], &ether_type]),
            (RAW, &[]),
            (0, &[&[family, 0, 0, 0]]),
            (108, &[&[0, 0, 0, family]]),
        ];
        for (link, header) in headers {
            assert_found_once(link, &[[header.concat(), options(ends), vec![0; 4]].concat()], ends);
        }
    }
}

#[test]
fn tunnels_are_found_without_a_flag() {
    let outer: Ends = ("198.51.100.1:9".parse().unwrap(), "198.51.100.2:9".parse().unwrap());
    let gtp = |header: &[u8], packet: &[u8]| udp(outer, [header, packet].concat());
    let esp = |next: u8, inner: &[u8], check: usize| [&[9; 8], inner, &[1, 2, 2, next], &vec![0xee; check]].concat();
    let transport_mode = ip(v4(), 50, &esp(UDP, &options(v4())[20..], 12));
    let nat: Ends = ("198.51.100.1:4500".parse().unwrap(), outer.1);
    for (packet, ends) in [
        (ip(outer, 4, &options(v4())), v4()),
        (ip(outer, 41, &options(v6())), v6()),
        (gtp(&[0x30, 0xff, 0, 0, 0, 0, 0, 1], &options(v6())), v6()),
        (gtp(&[0x34, 0xff, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0, 9, 0], &transport_mode), v4()),
        (ip(outer, 50, &esp(41, &options(v6()), 16)), v6()),
        (udp(nat, esp(4, &options(v4()), 12)), v4()),
    ] {
        assert_found_once(RAW, &[packet], ends);
    }
    let encrypted = json(&pcap(RAW, &[ip(outer, 50, &[0xee; 200])]));
    assert_contains(&encrypted.errors, "1 ESP packets are encrypted");
}

fn fragments(ends: Ends) -> [Vec<u8>; 3] {
    let whole = datagram(ends, sip("INVITE", "found", "Content-Type: text/plain\r\n", &"x".repeat(3000)).as_bytes());
    [0, 1, 2].map(|index| {
        let (piece, offset, more) = (whole.chunks(1200).nth(index).unwrap(), index as u16 * 1200, u16::from(index < 2));
        if ends.0.is_ipv6() {
            return ip(ends, 44, &[&[UDP, 0][..], &(offset | more).to_be_bytes(), &[0, 0, 0, 7], piece].concat());
        }
        let mut packet = ip(ends, UDP, piece);
        packet[6..8].copy_from_slice(&((more << 13) | (offset / 8)).to_be_bytes());
        packet
    })
}

#[test]
fn a_fragmented_message_is_listed_once_whatever_the_order() {
    for ends in [v4(), v6()] {
        for order in [&[0, 1, 2][..], &[0, 2, 1], &[1, 0, 2], &[1, 2, 0], &[2, 0, 1], &[2, 1, 0], &[0, 0, 2, 1, 0]] {
            assert_found_once(
                RAW,
                &order.iter().map(|index| fragments(ends)[*index].clone()).collect::<Vec<_>>(),
                ends,
            );
        }
        let [first, _, last] = fragments(ends);
        assert_contains(&json(&pcap(RAW, &[first, last])).errors, "frame 1: IP fragments of a SIP message are missing");
    }
}

/// The limit on the address space makes an allocation fail, where a test of resident memory would race.
#[cfg(target_os = "linux")]
#[test]
fn memory_does_not_grow_with_media() {
    use std::process::{Command, Stdio};
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -d 65536 && exec \"$0\" trace - --json", env!("CARGO_BIN_EXE_mcptt")]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let media = (0..1000).map(|port| udp((([192, 0, 2, 1], port).into(), v4().1), [0x80; 1000])).collect::<Vec<_>>();
    let (mut input, media) = (child.stdin.take().unwrap(), pcap(RAW, &media).split_off(24));
    input.write_all(&pcap(RAW, &[options(v4())])).unwrap();
    for _ in 0..150 {
        input.write_all(&media).unwrap();
    }
    input.write_all(&pcap(RAW, &[options(v6())])[24..]).unwrap();
    drop(input);
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success());
    assert_contains(&String::from_utf8(output.stdout).unwrap(), "{\"frame\":150002,");
}
