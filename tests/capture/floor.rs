//! Floor control in `mcptt trace` and `mcptt replay`.

use crate::flows::{self, Net, RELEASE, REQUEST, floor_packet, media_address, port_in, rtp_packet, secs};
use crate::support::*;
use std::net::SocketAddr;
use std::time::Duration;

#[test]
fn the_ladder_of_a_call_has_its_floor_and_the_json_has_only_sip() {
    let demo = demo();
    let out = run("trace", &demo, &["--group", "flood"]).expect(0);
    let (_, call) = out.split_once(": bob: prearranged call to flood\n").unwrap();
    assert_contains(call, "time   bob    server  carol    erin\n");
    for arrow in [
        "├──────▶│       │       │  Floor Request: priority 5",
        "│◀──────┤       │       │  Floor Granted: for 30 s, priority 5",
        "│       ├───────┼──────▶│  Floor Taken: bob talks",
        "│       ├──────▶│       │  Floor Queue Position Info: position 1",
    ] {
        assert_contains(call, arrow);
    }
    assert!(!out.contains("alice talks"), "another flow's floor is shown");
    let rows = json(&demo).rows();
    assert!(rows.iter().all(|row| row["method"].is_string()));
    assert_contains(&run("trace", &demo, &[]).expect(0), &format!("{} SIP messages in", rows.len()));
}

/// A call in which bob talks from second 20 to second 44, so that its hang timer ends it at 74.
/// Gives a capture of it with the media, and one without.
fn long_talk() -> [Vec<u8>; 2] {
    let mut net = Net::lab();
    net.join(&["alice", "bob"], "fire");
    let mut party = net.gather("alice", flows::group_call("alice", "fire"), &["bob"]);
    let (set_up, port) = (net.history.len(), port_in(party.answer.body(), "audio"));
    let mut with_media = capture(&net);
    let mut record = |second: u64, offset: u16, bytes: Vec<u8>| {
        let ends = (SocketAddr::new(media_address("bob"), 40000 + offset), ([127, 0, 0, 1], port + offset).into());
        with_media.extend(pcap_record(Duration::from_secs(1_893_456_000 + second), &udp(ends, &bytes)));
    };
    net.advance(secs(20));
    net.press("bob");
    record(20, 2, floor_packet(REQUEST, 1, &[]));
    for second in (20..44).step_by(2) {
        net.speak("bob", &["alice"]);
        record(second, 0, rtp_packet(1, second as u16, b"speech"));
        net.advance(secs(2));
    }
    net.release("bob");
    record(44, 2, floor_packet(RELEASE, 1, &[]));
    net.advance(secs(30));
    net.expect_bye(&mut party, &["alice", "bob"]);
    with_media.extend(&capture_from(&net, set_up)[pcap_header(RAW).len()..]);
    let without = capture(&net);
    net.finish();
    [with_media, without]
}

#[test]
fn a_call_that_its_hang_timer_ends_replays_with_its_media_or_without() {
    let [with_media, without] = long_talk();
    for capture in [&with_media, &without] {
        assert_contains(&run("replay", capture, &[]).expect(0), ": no difference.");
    }
    // Only the media show that the call was not idle for longer than this.
    let patient = lab_with("[service]", "[floor]\ngroup_hang_time = \"40s\"\n\n[service]");
    assert_contains(&replay(&with_media, &patient, &[]).expect(1), "recorded  BYE");
    assert_contains(&replay(&without, &patient, &[]).expect(0), ": no difference.");
}
