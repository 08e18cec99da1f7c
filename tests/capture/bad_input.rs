//! Files that are cut, damaged or hostile.

use crate::support::*;
use flate2::{Compression, write::GzEncoder};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use std::io::Write;
use std::process::Stdio;

fn three() -> Vec<Vec<u8>> {
    ["a", "b", "c"].map(|id| udp(v4(), sip("OPTIONS", id, "", ""))).into()
}

#[test]
fn a_truncated_capture_gives_what_precedes_the_cut_and_a_warning() {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::none());
    gzip.write_all(&pcap(RAW, &three())).unwrap();
    let blocks: Vec<_> = three().into_iter().map(|packet| (RAW, packet)).collect();
    for file in [pcap(RAW, &three()), pcapng(&blocks), gzip.finish().unwrap()] {
        let outcome = json(&file[..file.len() - 40]);
        assert_eq!((outcome.status, outcome.column("call_id").concat()), (0, "ab".into()));
        assert_contains(&outcome.errors, "warning: the capture is truncated after frame 2");
    }
}

#[test]
fn a_file_of_no_use_says_why() {
    let absurd = [&pcap(RAW, &three())[..], &[0; 8], &[0x7f; 8], &[0; 50]].concat();
    for (file, why) in [
        (Vec::new(), "it is empty"),
        (b"INVITE sip:this-is-a-log-file@h SIP/2.0\r\n".into(), "not a pcap or pcapng capture"),
        (pcap(RAW, &[])[..10].into(), "truncated within its header"),
        (absurd, "damaged at frame 4: a record claims 2139062143 bytes"),
        (pcap(105, &three()), "link type 105 (IEEE802_11) is not supported"),
        (pcap(RAW, &[udp(v4(), "GET / HTTP/1.1\r\n\r\n"), udp(v4(), [0x80; 40])]), "no SIP found in 2 packets"),
    ] {
        for subcommand in ["trace", "replay"] {
            let outcome = run(subcommand, &file, &[]);
            assert_contains(&outcome.errors, why);
            outcome.expect(2);
        }
    }
    assert_contains(&Outcome::of(&mut mcptt(&["trace", "no-such.pcap"])).errors, "cannot read no-such.pcap");
}

#[test]
fn a_message_that_the_parser_refuses_is_listed_with_the_reason() {
    let no_cseq = sip("OPTIONS", "a", "", "").replace("CSeq", "Other");
    let mut snapped = pcap(RAW, &[udp(v4(), no_cseq), udp(v4(), "SIP/2.0 4294967301 Big\r\n\r\n")]);
    let long = udp(v4(), sip("MESSAGE", "c", "c: a/a\r\n", "a long body"));
    snapped.extend([0, 0, long.len() as u32 - 4, long.len() as u32].map(u32::to_le_bytes).concat());
    snapped.extend(&long[..long.len() - 4]);
    let outcome = json(&snapped);
    let reasons = ["missing CSeq", "malformed start line", "the body is shorter than Content-Length"];
    assert_eq!(outcome.rows().len(), reasons.len());
    for (problems, reason) in outcome.column("problems").iter().zip(reasons) {
        assert_contains(problems, reason);
    }
    assert_contains(&outcome.errors, "1 packets were cut by the snapshot length");
}

#[test]
fn no_byte_of_a_capture_acts_on_a_terminal() {
    let escape = "\u{1b}]0;title\u{7}\u{9b}2J\u{202e}\u{7f}";
    let request = sip("MESSAGE", "a", "c: a/a\r\n", escape).replace("sip:b@h", "sip:mcptt@mcptt.example.org");
    let answer = sip("486 MESSAGE", "a", &format!("Warning: 399 h \"{escape}\"\r\n"), "").replace("Reason", escape);
    let faulty = sip("OPTIONS", escape, "", "").replace("<sip:a@h>", escape);
    let file = pcap(RAW, &[udp(v4(), request), udp(back(v4()), answer), udp(v4(), faulty)]);
    for Outcome { out, errors, .. } in [run("trace", &file, &[]), json(&file), run("replay", &file, &["--explain"])] {
        assert_contains(&out, "]0;title");
        assert_eq!((out + &errors).find(|c: char| (c.is_control() && c != '\n') || c == '\u{202e}'), None);
    }
}

#[test]
fn damage_anywhere_ends_in_an_answer_and_never_a_crash() {
    let (mut random, demo) = (ChaCha8Rng::seed_from_u64(1), demo());
    let stream = sip("MESSAGE", "a", "", "").repeat(3);
    let segments = stream.as_bytes().chunks(90).zip(0..).map(|(piece, at)| tcp(v6(), [at * 90, 0], ACK, piece));
    let blocks = pcapng(&segments.map(|packet| (ETHERNET, ethernet(&packet))).collect::<Vec<_>>());
    for round in 0..60 {
        let mut file = if round % 2 == 0 { demo.clone() } else { blocks.clone() };
        for _ in 0..file.len() / 400 {
            let at = random.next_u32() as usize % file.len();
            file[at] = random.next_u32() as u8;
        }
        for outcome in [run("trace", &file, &["--text", "a"]), run("replay", &file, &[])] {
            assert!(outcome.status <= 2, "round {round}: {}", outcome.errors);
        }
    }
}

#[test]
fn a_closed_pipe_ends_it_quietly_and_keeps_the_verdict() {
    let folder = tempfile::tempdir().unwrap();
    let (file, config) = (folder.path().join("demo.pcap"), folder.path().join("lab.toml"));
    std::fs::write(&file, demo()).and(std::fs::write(&config, without_regroup_right())).unwrap();
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    let outcome = Outcome::of(mcptt(&["trace"]).arg(&file).stdout(closed()));
    assert_eq!((outcome.status, &*outcome.errors), (0, ""));
    Outcome::of(mcptt(&["replay", "--explain", "--config"]).arg(config).arg(file).stdout(closed())).expect(1);
}
