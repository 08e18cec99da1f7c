//! The tunnels and tags of mirror ports and cloud taps.

use crate::support::*;
use std::process::Command;

const GRE: u8 = 47;
const LABELS: [u8; 8] = [0, 1, 0, 64, 0, 2, 1, 64];

/// A name, a link type and a frame.
type Form = (&'static str, u32, Vec<u8>);

fn outer(port: u16) -> Ends {
    ("198.51.100.1:50000".parse().unwrap(), ([198, 51, 100, 2], port).into())
}

fn over_ip(protocol: u8, parts: &[&[u8]]) -> Vec<u8> {
    ethernet(&ip(outer(0), protocol, &parts.concat()))
}

fn over_udp(port: u16, parts: &[&[u8]]) -> Vec<u8> {
    ethernet(&udp(outer(port), parts.concat()))
}

fn over_ethernet(parts: &[&[u8]]) -> Vec<u8> {
    [vec![2; 12], parts.concat()].concat()
}

fn vxlan(port: u16, frame: &[u8]) -> Vec<u8> {
    over_udp(port, &[&[8, 0, 0, 0, 0, 0, 1, 0], frame])
}

/// Each way to wrap an IP packet that tshark reads without being told.
fn standard_forms(packet: &[u8]) -> Vec<Form> {
    let (frame, is_v4) = (&ethernet(packet)[..], packet[0] >> 4 == 4);
    let (typed, ether_type) = (&frame[12..], &frame[12..14]);
    let (ppp, next, family) = if is_v4 { ([0, 0x21], 1, 2) } else { ([0, 0x57], 2, 10) };
    let length = |more: usize| ((packet.len() + more) as u16).to_be_bytes();
    let erspan_2 = over_ip(GRE, &[&[0x10, 0, 0x88, 0xbe, 0, 0, 0, 1, 0x10, 1, 0, 1, 0, 0, 0, 0], frame]);
    let erspan_3 = [0x10, 0, 0x22, 0xeb, 0, 0, 0, 1, 0x20, 1, 0, 1, 0, 0, 0, 0, 0, 0];
    let geneve = |frame: &[u8]| over_udp(6081, &[&[2, 0, 0x65, 0x58, 0, 0, 1, 0, 1, 8, 1, 1, 0, 0, 0, 9], frame]);
    let nsh = [0x0f, 0xc2, 2, next, 0, 0, 1, 255];
    let [high, low] = length(4);
    let on_ethernet = [
        ("GRE", over_ip(GRE, &[&[0, 0], typed])),
        ("GRE with every field", over_ip(GRE, &[&[0xb0, 0], ether_type, &[0; 12], packet])),
        ("NVGRE", over_ip(GRE, &[&[0x20, 0, 0x65, 0x58, 0, 0, 1, 0], frame])),
        ("GRE in UDP", over_udp(4754, &[&[0, 0], typed])),
        ("PPTP", over_ip(GRE, &[&[0x30, 0x81, 0x88, 0x0b], &length(1), &[0; 10], &ppp[1..], packet])),
        ("ERSPAN I", over_ip(GRE, &[&[0, 0, 0x88, 0xbe], frame])),
        ("ERSPAN II", erspan_2.clone()),
        ("ERSPAN III", over_ip(GRE, &[&erspan_3, &[0, 0], frame])),
        ("ERSPAN III with a subheader", over_ip(GRE, &[&erspan_3, &[0, 1, 0x0c, 0, 0, 0, 0, 0, 0, 0], frame])),
        ("VXLAN", vxlan(4789, frame)),
        ("VXLAN-GPE", over_udp(4790, &[&[0x0c, 0, 0, next, 0, 0, 1, 0], packet])),
        ("NSH in VXLAN-GPE", over_udp(4790, &[&[0x0c, 0, 0, 4, 0, 0, 1, 0], &nsh, packet])),
        ("Geneve with an option", geneve(frame)),
        ("Geneve of IP", over_udp(6081, &[&[0, 0], ether_type, &[0, 0, 1, 0], packet])),
        ("MPLS", over_ethernet(&[&[0x88, 0x47], &LABELS, packet])),
        ("a pseudowire", over_ethernet(&[&[0x88, 0x47], &LABELS, &[0; 4], frame])),
        ("MPLS in IP", over_ip(137, &[&LABELS, packet])),
        ("MPLS in GRE", over_ip(GRE, &[&[0, 0, 0x88, 0x47], &LABELS, packet])),
        ("MPLS in UDP", over_udp(6635, &[&LABELS, packet])),
        ("PPPoE", over_ethernet(&[&[0x88, 0x64, 0x11, 0, 0, 1], &length(2), &ppp, packet])),
        ("L2TP", over_udp(1701, &[&[0, 2, 0, 1, 0, 1, 0xff, 3], &ppp, packet])),
        ("L2TP with every field", over_udp(1701, &[&[0x4a, 2], &length(18), &[0; 8], &[0, 2, 0, 0], &ppp, packet])),
        ("TZSP", over_udp(37008, &[&[1, 0, 0, 1, 0, 10, 1, 9, 1], frame])),
        ("EtherIP", over_ip(97, &[&[0x30, 0], frame])),
        ("MAC-in-MAC", over_ethernet(&[&[0x88, 0xe7, 0, 0, 0, 1], frame])),
        ("VN-Tag", over_ethernet(&[&[0x89, 0x26, 0, 1, 0, 1], typed])),
        ("E-Tag", over_ethernet(&[&[0x89, 0x3f, 0, 0, 0, 1, 0, 0], typed])),
        ("Cisco metadata", over_ethernet(&[&[0x89, 0x09, 1, 1, 0, 1, 0, 5], typed])),
        ("SNAP", over_ethernet(&[&length(8), &[0xaa, 0xaa, 3, 0, 0, 0], typed])),
        ("ERSPAN in Geneve in VXLAN", vxlan(4789, &geneve(&erspan_2))),
    ];
    let mut forms = Vec::from(on_ethernet.map(|(name, frame)| (name, ETHERNET, frame)));
    forms.extend([
        ("NFLOG", 239, [&[family, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, low, high, 9, 0], packet].concat()),
        ("PPP", 9, [&[0xff, 3], &ppp[..], packet].concat()),
        ("PPPoE alone", 51, [&[0x11, 0, 0, 1], &length(2)[..], &ppp, packet].concat()),
        ("Cisco HDLC", 104, [&[0x0f, 0], typed].concat()),
        ("pflog", 117, [&[61, if is_v4 { 2 } else { 24 }], &[0; 62][..], packet].concat()),
    ]);
    forms
}

/// Those that tshark reads only with a hint, or not at all.
fn other_forms(packet: &[u8]) -> Vec<Form> {
    let frame = &ethernet(packet)[..];
    let pseudowire = |first: u8| over_ethernet(&[&[0x88, 0x47], &LABELS, &[first, 0], &frame[2..]]);
    let erspan_3 = [0x10, 0, 0x22, 0xeb, 0, 0, 0, 1, 0x20, 1, 0, 1, 0, 0, 0, 0, 0, 0, 8, 0];
    let payload = [(packet.len() + 4) as u16, 9].map(u16::to_be_bytes);
    vec![
        ("VXLAN on Linux's port", ETHERNET, vxlan(8472, frame)),
        ("VXLAN on any port", ETHERNET, vxlan(10800, frame)),
        ("ERSPAN III of IP", ETHERNET, over_ip(GRE, &[&erspan_3, packet])),
        ("a pseudowire whose address begins as a control word", ETHERNET, pseudowire(0)),
        ("a pseudowire whose address begins as IPv4", ETHERNET, pseudowire(0x45)),
        ("a pseudowire whose address begins as IPv6", ETHERNET, pseudowire(0x60)),
        ("L2TPv3 with a cookie", ETHERNET, over_ip(115, &[&[0, 0, 0, 1], &[7; 8], frame])),
        ("L2TPv3 in UDP", ETHERNET, over_udp(1701, &[&[0, 3, 0, 0, 0, 0, 0, 1], frame])),
        ("Ethernet in IP", ETHERNET, over_ip(143, &[frame])),
        ("big-endian NFLOG", 239, [&[2, 0, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0], payload.as_flattened(), packet].concat()),
    ]
}

fn options(ends: Ends) -> Vec<u8> {
    udp(ends, sip("OPTIONS", "found", "", ""))
}

#[test]
fn each_form_gives_the_message_with_its_inner_addresses() {
    for ends in [v4(), v6()] {
        for (name, link, frame) in [standard_forms(&options(ends)), other_forms(&options(ends))].concat() {
            let outcome = json(&pcap(link, &[frame]));
            let found = ["call_id", "source", "destination"].map(|field| outcome.column(field).concat());
            assert_eq!(found, ["found".into(), ends.0.to_string(), ends.1.to_string()], "{name}: {}", outcome.errors);
            assert!(!outcome.out.contains("malformed"), "{name}");
        }
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_finds_the_message_in_the_same_frames() {
    let (forms, file) = (standard_forms(&options(v4())), tempfile::NamedTempFile::new().unwrap());
    let frames: Vec<_> = forms.iter().map(|(_, link, frame)| (*link, frame.clone())).collect();
    std::fs::write(&file, pcapng(&frames)).unwrap();
    let mut tshark = Command::new("tshark");
    let found = Outcome::of(tshark.args(["-n", "-T", "fields", "-e", "sip.Call-ID", "-r"]).arg(file.path())).expect(0);
    let missed: Vec<_> = forms.iter().zip(found.lines()).filter(|(_, id)| *id != "found").map(|(it, _)| it.0).collect();
    assert_eq!((missed, found.lines().count()), (vec![], forms.len()));
}

#[test]
fn a_frame_may_be_cut_anywhere_and_have_any_byte_changed() {
    let mut frames = Vec::new();
    for (_, link, frame) in [standard_forms(&options(v4())), other_forms(&options(v4()))].concat() {
        for at in 0..frame.len() - options(v4()).len() + 30 {
            frames.push((link, frame[..at].to_vec()));
            frames.extend([0, 0xff].map(|byte| (link, [&frame[..at], &[byte], &frame[at + 1..]].concat())));
        }
    }
    json(&pcapng(&frames)).expect(0);
}

#[test]
fn a_tunnel_may_be_fragmented_and_hold_tcp() {
    let message = sip("OPTIONS", "found", "", "");
    let (first, second) = message.as_bytes().split_at(100);
    let mut frames = Vec::new();
    for (sequence, bytes) in [(1, first), (101, second)] {
        let whole = [&[0, 0, 8, 0], &tcp(v4(), [sequence, 0], ACK, bytes)[..]].concat();
        for (flags, piece) in [([0, 8], &whole[64..]), ([0x20, 0], &whole[..64])] {
            let mut packet = ip(outer(0), GRE, piece);
            packet[6..8].copy_from_slice(&flags);
            frames.push(packet);
        }
    }
    assert_eq!(json(&pcap(RAW, &frames)).column("source"), [v4().0.to_string()]);
}

#[test]
fn nesting_has_a_limit() {
    let nested = |depth: usize| pcap(ETHERNET, &[(0..depth).fold(ethernet(&options(v4())), |it, _| vxlan(4789, &it))]);
    assert_eq!(json(&nested(8)).column("call_id"), ["found"]);
    assert_contains(&json(&nested(1000)).errors, "no SIP found in 1 packet: 1 nested too deep");
}

#[test]
fn a_mirrored_capture_replays() {
    let direct = demo();
    let frames: Vec<_> = records(&direct).map(|(time, packet)| (time, vxlan(4789, &ethernet(packet)))).collect();
    let mirrored = timed_pcap(ETHERNET, &frames);
    assert_contains(&run("replay", &mirrored, &[]).expect(0), ": no difference.");
    assert_eq!(json(&mirrored).rows().len(), json(&direct).rows().len());
    assert_contains(&run("trace", &mirrored, &[]).expect(0), "Floor Taken");
}

#[test]
fn with_no_sip_it_says_what_the_packets_were_and_blames_tls_only_for_tls() {
    let mut frames = vec![over_udp(40000, &[&[0x80; 40]]); 3];
    frames.extend([
        over_ethernet(&[&[8, 6], &[0; 28]]),
        over_ip(132, &[&[0; 12]]),
        over_ip(GRE, &[&[0, 0, 0x12, 0x34]]),
    ]);
    frames.push(vxlan(4789, &over_udp(53, &[&[0x80; 40]])));
    let listed = "no SIP found in 7 packets: 3 RTP, 1 EtherType 0x1234, 1 SCTP, 1 UDP on port 53, 1 ARP\n";
    assert_contains(&json(&pcap(ETHERNET, &frames)).errors, listed);

    let segments =
        |bytes: &[u8]| pcap(RAW, &[tcp(outer(5061), [1, 0], ACK, bytes), tcp(outer(5061), [7, 0], ACK, b"more")]);
    assert_contains(&json(&segments(b"GET / ")).errors, "2 packets: 2 TCP on port 5061\n");
    assert_contains(
        &json(&segments(&[23, 3, 3, 0, 5, 9])).errors,
        "2 packets: 2 TLS on port 5061; if the TLS holds SIP",
    );
}
