//! HEP, and Wireshark's exported PDUs.

use crate::support::*;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

const EXPORTED_PDU: u32 = 252;
const TIME: Duration = Duration::new(86_400, 250_000_000);

fn collector() -> Ends {
    ("198.51.100.1:50000".parse().unwrap(), "198.51.100.2:9060".parse().unwrap())
}

fn octets(address: SocketAddr) -> Vec<u8> {
    match address.ip() {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

fn hep((from, to): Ends, protocol: u8, time: Duration, payload: &[u8]) -> Vec<u8> {
    let chunks: [(u16, u16, &[u8]); _] = [
        (0, 2, &[protocol]),
        (0, if from.is_ipv4() { 3 } else { 5 }, &octets(from)),
        (0, if to.is_ipv4() { 4 } else { 6 }, &octets(to)),
        (0, 7, &from.port().to_be_bytes()),
        (0, 8, &to.port().to_be_bytes()),
        (0, 9, &(time.as_secs() as u32).to_be_bytes()),
        (0, 10, &time.subsec_micros().to_be_bytes()),
        (0, 15, payload),
        (2, 15, b"a vendor's own"),
    ];
    let chunks = chunks.map(|(vendor, kind, value)| {
        [[vendor, kind, 6 + value.len() as u16].map(u16::to_be_bytes).as_flattened(), value].concat()
    });
    [&b"HEP3"[..], &(6 + chunks.concat().len() as u16).to_be_bytes(), &chunks.concat()].concat()
}

fn pdu(dissector: &[u8; 8], (from, to): Ends, payload: &[u8]) -> Vec<u8> {
    let family = if from.is_ipv4() { 0 } else { 2 };
    let tags: [(u16, &[u8]); _] = [
        (12, dissector),
        (20 + family, &octets(from)),
        (21 + family, &octets(to)),
        (24, &[0, 0, 0, 2]),
        (25, &u32::from(from.port()).to_be_bytes()),
        (26, &u32::from(to.port()).to_be_bytes()),
        (0, &[]),
    ];
    let tags =
        tags.map(|(tag, value)| [[tag, value.len() as u16].map(u16::to_be_bytes).as_flattened(), value].concat());
    [&tags.concat(), payload].concat()
}

fn options(call_id: &str) -> Vec<u8> {
    sip("OPTIONS", call_id, "", "").into()
}

#[track_caller]
fn assert_hop(outcome: &Outcome, transport: &str, (from, to): Ends) {
    let found = ["transport", "source", "destination"].map(|field| outcome.column(field).concat());
    assert_eq!((found, &*outcome.errors), ([transport.into(), from.to_string(), to.to_string()], ""));
}

#[test]
fn hep_gives_the_addresses_and_the_time_inside() {
    for (ends, family) in [(v4(), 2), (v6(), 10)] {
        let ports = [ends.0.port(), ends.1.port()].map(u16::to_be_bytes).concat();
        let time = [86_400, 250_000, 1].map(u32::to_le_bytes).concat();
        let version_2 = [vec![2, 16, family, UDP], ports, octets(ends.0), octets(ends.1), time, options("a")].concat();
        let version_3 = |protocol: u8| hep(ends, protocol, TIME, &options("a"));
        for (transport, packet) in [("udp", version_3(UDP)), ("tcp", version_3(TCP)), ("udp", version_2)] {
            let outcome = json(&pcap(RAW, &[udp(collector(), packet)]));
            assert_hop(&outcome, transport, ends);
            assert_eq!(outcome.column("time"), ["1970-01-02T00:00:00.250000Z"]);
        }
    }
}

#[test]
fn hep_is_cut_from_a_tcp_stream_wherever_the_segments_end_and_the_capture_begins() {
    let stream = ["a", "b", "c"].map(|id| hep(v4(), UDP, TIME, &options(id))).concat();
    for (start, expected) in [(0, "abc"), (120, "bc")] {
        for size in [1, 7, 300, 1000] {
            let pieces = stream[start..].chunks(size).zip((0..).step_by(size));
            let segments: Vec<_> = pieces.map(|(piece, at)| tcp(collector(), [at, 0], ACK, piece)).collect();
            let outcome = json(&pcap(RAW, &segments));
            assert_eq!(outcome.column("call_id").concat(), expected, "from {start} in pieces of {size}");
            assert!(outcome.column("source").iter().all(|source| *source == v4().0.to_string()));
        }
    }
}

#[test]
fn a_message_that_is_captured_beside_its_hep_copy_is_listed_once() {
    let (original, copy) = (udp(v4(), options("a")), udp(collector(), hep(v4(), UDP, TIME, &options("a"))));
    assert_eq!(json(&pcap(RAW, &[original.clone(), copy.clone()])).column("frame"), ["1"]);
    let later = udp(collector(), hep(v4(), UDP, TIME * 2, &options("a")));
    assert_eq!(json(&pcap(RAW, &[copy, original, later])).column("frame"), ["1", "3"]);
}

#[test]
fn hep_replays_on_its_own_clock() {
    let demo = demo();
    let copies = records(&demo).map(|(time, packet)| {
        let end = |ip: usize, port: usize| {
            SocketAddr::from((
                *packet[ip..].first_chunk::<4>().unwrap(),
                u16::from_be_bytes([packet[port], packet[port + 1]]),
            ))
        };
        (time + TIME, udp(collector(), hep((end(12, 20), end(16, 22)), UDP, time, &packet[28..])))
    });
    assert_contains(&run("replay", &timed_pcap(RAW, &copies.collect::<Vec<_>>()), &[]).expect(0), ": no difference.");
}

#[test]
fn an_exported_pdu_may_be_sip_or_a_lower_layer() {
    for ends in [v4(), v6()] {
        let read = |dissector: &[u8; 8], payload: &[u8]| json(&pcap(EXPORTED_PDU, &[pdu(dissector, ends, payload)]));
        assert_hop(&read(b"sip\0\0\0\0\0", &options("a")), "tcp", ends);
        assert_hop(&read(b"udp\0\0\0\0\0", &datagram(ends, &options("a"))), "udp", ends);
        assert_hop(&read(b"ip\0\0\0\0\0\0", &udp(back(ends), options("a"))), "udp", back(ends));
        assert_contains(&read(b"http\0\0\0\0", b"GET / HTTP/1.1\r\n\r\n").errors, "1 HEP or exported PDUs of other");
    }
}

/// As tshark 4.0 exports them: each record from TLS and again from SIP, and an unfinished message again from its start.
#[test]
fn decrypted_tls_gives_each_message_once() {
    let [a, b, c, d, e] = ["a", "b", "c", "d", "e"].map(options);
    let (first, last) = ([&a, &b[..60]].concat(), [b.clone(), c].concat());
    let records: [(u64, &[u8]); _] =
        [(1, &first), (1, &first), (2, &b[..120]), (3, &last), (3, &last), (4, &d[..90]), (5, &d[90..]), (6, &e)];
    let frames = records.map(|(at, bytes)| (Duration::from_secs(at), pdu(b"sip.tcp\0", v4(), bytes)));
    let outcome = json(&timed_pcap(EXPORTED_PDU, &frames));
    assert_eq!((&*outcome.column("call_id").concat(), &*outcome.errors), ("abcde", ""));
    assert!(!outcome.out.contains("malformed"));
}

#[test]
fn an_export_may_be_cut_anywhere_and_have_any_byte_changed() {
    let mixed = hep((v4().0, v6().1), UDP, TIME, &options("a"));
    let (mut frames, stream) = (Vec::new(), hep(v4(), TCP, TIME, &options("b")));
    for (link, frame) in [
        (RAW, udp(collector(), mixed)),
        (RAW, tcp(collector(), [1, 0], SYN, &stream)),
        (EXPORTED_PDU, pdu(b"sip.tcp\0", v6(), &options("c"))),
    ] {
        for at in 0..frame.len() {
            frames.push((link, frame[..at].to_vec()));
            frames.extend([0, 0xff].map(|byte| (link, [&frame[..at], &[byte], &frame[at + 1..]].concat())));
        }
    }
    run("trace", &pcapng(&frames), &["--json", "--write", "/dev/null"]).expect(0);
}
