//! Other people's captures. They are only read, and never sent anywhere.

use crate::support::*;
use std::path::PathBuf;

fn captures() -> PathBuf {
    PathBuf::from(std::env::var_os("MCPTT_CORPUS").expect("MCPTT_CORPUS names the corpus")).join("captures")
}

#[test]
#[ignore = "needs the corpus"]
fn each_capture_has_as_many_messages_as_tshark_finds() {
    let expected = std::fs::read_to_string(captures().join("expected.tsv")).unwrap();
    let rows: Vec<Vec<&str>> = expected.lines().skip(1).map(|line| line.split('\t').collect()).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let (file, count) = (captures().join(row[0]), row[2].parse::<usize>().unwrap());
        let folder = tempfile::tempdir().unwrap();
        let copy = folder.path().join("copy.pcap");
        let outcome = Outcome::of(mcptt(&["trace", "--json"]).arg(&file).arg("--write").arg(&copy));
        assert_eq!((outcome.rows().len(), outcome.status), (count, if count == 0 { 2 } else { 0 }), "{}", row[0]);
        if count > 0 {
            assert_eq!(json(&std::fs::read(copy).unwrap()).column("label"), outcome.column("label"), "{}", row[0]);
        }
    }
}

#[test]
#[ignore = "needs the corpus"]
fn plain_sip_is_shown_as_plain_sip() {
    let trace = |name: &str| Outcome::of(mcptt(&["trace"]).arg(captures().join(name)).env("COLUMNS", "300")).expect(0);
    let softphones = trace("publish-subscribe.pcapng");
    assert_contains(&softphones, "PUBLISH: presence from sip:telephone2@");
    assert!(!softphones.contains("affiliate"));
    // Each packet is in the capture up to three times, in two GTP tunnels and outside.
    assert_contains(&trace("ims-volte-call.pcapng"), "78 SIP messages in 5 flows, 0 with problems");
}

#[test]
#[ignore = "needs the corpus"]
fn a_real_handset_behind_a_proxy_gets_a_lane_for_each_party() {
    for (name, part) in [
        ("tcp-priority-calls.pcap", "time  alice    core   server   bob\n"),
        ("udp-regroup-and-revoke.pcap", "│       │◀──────┤       │       │  ACK [alice]\n"),
    ] {
        let file = captures().with_file_name("mcop").join(name);
        let out = Outcome::of(mcptt(&["trace", "--user", "bob"]).arg(file).env("COLUMNS", "100")).expect(0);
        assert_contains(&out, part);
        assert_eq!(out.lines().find(|line| line.starts_with(" frame") && line.contains(':')), None);
        assert_eq!(out.lines().find(|line| line.chars().count() > 100), None);
    }
}
