//! TCP reassembly.

use crate::support::*;
use std::ops::Range;

/// Close enough to the end of the sequence space that every stream here wraps.
const FIRST: u32 = u32::MAX - 100;

fn stream() -> (Vec<u8>, [usize; 4]) {
    let message =
        |id: &str| sip("MESSAGE", id, "Content-Type: text/plain\r\n", "a body\r\n\r\nwith no last line break");
    let text = format!("{}\r\n\r\n{}{}\r\n{}", message("a"), message("b"), message("c"), message("d"));
    let starts: Vec<usize> = text.match_indices("MESSAGE sip").map(|(at, _)| at).collect();
    (text.into_bytes(), starts.try_into().unwrap())
}

fn handshake(ends: Ends) -> Vec<u8> {
    tcp(ends, [FIRST - 1, 0], SYN, &[])
}

fn segment(ends: Ends, range: Range<usize>) -> Vec<u8> {
    tcp(ends, [FIRST.wrapping_add(range.start as u32), 0], 0, &stream().0[range])
}

fn read(ranges: &[Range<usize>]) -> Outcome {
    let segments = ranges.iter().map(|range| segment(v4(), range.clone()));
    json(&pcap(RAW, &[handshake(v4())].into_iter().chain(segments).collect::<Vec<_>>()))
}

#[test]
fn each_message_is_listed_once_wherever_the_cuts_fall() {
    let length = stream().0.len();
    let connection = |cut: usize| {
        let ends = (([192, 0, 2, 1], cut as u16).into(), v4().1);
        [segment(ends, 0..cut), segment(ends, cut..length.min(cut + 3)), segment(ends, length.min(cut + 3)..length)]
    };
    let outcome = json(&pcap(RAW, &(1..length).flat_map(connection).collect::<Vec<_>>()));
    assert_eq!((outcome.column("call_id").concat(), &*outcome.errors), ("abcd".repeat(length - 1), ""));
}

#[test]
fn repeated_overlapping_and_reordered_segments_count_once() {
    let end = stream().0.len();
    let outcome = read(&[300..500, 0..100, 0..100, 500..end, 50..320, 0..end]);
    assert_eq!((outcome.column("call_id").concat(), &*outcome.errors), ("abcd".into(), ""));

    let without_handshake = [segment(v4(), 100..150), segment(v4(), 0..100), segment(v4(), 150..end)];
    assert_eq!(json(&pcap(RAW, &without_handshake)).column("call_id").concat(), "abcd");
}

#[test]
fn a_gap_is_reported_and_reading_resumes_at_the_next_start_line() {
    let (bytes, [_, b, ..]) = stream();
    let outcome = read(&[0..b + 30, b + 70..bytes.len()]);
    assert_eq!(outcome.column("call_id").concat(), "acd");
    assert_contains(&outcome.errors, "frame 3: the TCP stream from 192.0.2.1:7001 to 192.0.2.2:7002 lacks 40 bytes");
}

#[test]
fn an_acknowledgement_shows_that_a_gap_will_not_be_filled() {
    let (bytes, [_, b, ..]) = stream();
    let answer = sip("200 MESSAGE", "d", "", "");
    let answer = tcp(back(v4()), [1, FIRST.wrapping_add(bytes.len() as u32)], ACK, answer.as_bytes());
    let outcome = json(&pcap(RAW, &[handshake(v4()), segment(v4(), b + 30..bytes.len()), answer]));
    assert_eq!(outcome.column("label"), ["MESSAGE", "MESSAGE", "200 Reason"]);
}

#[test]
fn a_message_with_no_usable_length_is_listed_and_so_is_the_next() {
    let bad = sip("MESSAGE", "bad", "", "body").replace("Content-Length: 4", "Content-Length: -1");
    let short = sip("MESSAGE", "short", "c: a/a\r\n", "body\r\n").replace("Content-Length: 6", "Content-Length: 1");
    let bytes = [bad, short, sip("OPTIONS", "good", "", "")].concat();
    let outcome = json(&pcap(RAW, &[tcp(v4(), [1, 0], 0, bytes.as_bytes())]));
    assert_eq!(outcome.column("call_id"), ["bad", "short", "good"]);
    assert_contains(&outcome.column("problems")[0], "malformed Content-Length");
    assert_contains(&outcome.errors, "has 5 bytes that are not SIP");
}

#[test]
fn ports_may_be_used_again_by_a_new_connection() {
    let end = stream().0.len();
    let again = [tcp(v4(), [7, 0], SYN, &[]), tcp(v4(), [8, 0], 0, &stream().0)];
    let outcome = json(&pcap(RAW, &[&[handshake(v4()), segment(v4(), 0..end - 9)], &again[..]].concat()));
    assert_eq!(outcome.column("call_id").concat(), "abcabcd");
    assert_contains(&outcome.errors, "ends within a message");
}
