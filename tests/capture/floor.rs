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

#[test]
fn the_floor_control_of_the_demo_is_compared() {
    let demo = demo();
    assert_contains(&run("replay", &demo, &[]).expect(0), " floor control messages compared.");
    let with = |keys: &str| replay(&demo, &lab_with("[service]", &format!("[floor]\n{keys}\n\n[service]")), &[]);
    assert_contains(
        &with("t2 = '9s'").expect(1),
        "recorded  Floor Granted: for 30 s, priority 5 (to bob)\n  replayed  Floor Granted: for 9 s, priority 5 (to bob)",
    );
    // How often a timer repeats a message does not count.
    assert_contains(&with("t7 = '50ms'\nt20 = '50ms'").expect(0), ": no difference.");
}

/// bob talks beside alice, who falls silent. The capture has what bob is sent, but for the messages that are `lost`.
fn two_talkers(lost: &str) -> Vec<u8> {
    let allowed = "multi_talker = true, multi_talker_allowed = ['@bob']";
    let mut net = Net::with(&format!("floor.c7 = 1\ngroup = [{{ id = '@fire', {allowed} }}]"));
    net.join(&["alice", "bob"], "fire");
    let party = net.gather("alice", flows::group_call("alice", "fire"), &["bob"]);
    let server = SocketAddr::from(([127, 0, 0, 1], port_in(party.answer.body(), "application")));
    let (mut file, client) = (capture(&net), |who: &str| SocketAddr::new(media_address(who), 40002));
    let mut record = |second: u64, ends, bytes: &[u8]| {
        file.extend(pcap_record(Duration::from_secs(1_893_456_000 + second), &udp(ends, bytes)));
    };
    let steps: [(Option<&str>, &[&str]); 7] = [
        (Some("alice"), &["Idle", "Taken alice"]),
        (None, &[]),
        (Some("bob"), &["Granted"]),
        (None, &[]),
        (None, &["Released alice"]),
        (None, &[]),
        (None, &["Idle"]),
    ];
    for (second, (presser, heard)) in (0..).zip(steps) {
        if let Some(who) = presser {
            net.press(who);
            record(second, (client(who), server), &floor_packet(REQUEST, flows::ssrc(who), &[]));
        }
        for kind in heard {
            let message = net.hear(&["bob"], kind);
            if *kind != lost {
                record(second, (server, client("bob")), &message.0);
            }
        }
        net.skip_floor();
        net.advance(secs(1));
    }
    file
}

#[test]
fn a_floor_message_that_only_one_side_has_is_a_difference() {
    let id = "id = \"sip:fire@mcptt.example.org\"";
    let lab = lab_with(id, &format!("{id}\nmulti_talker = true\nmulti_talker_allowed = ['sip:bob@mcptt.example.org']"));
    let whole = two_talkers("");
    assert_contains(&replay(&whole, &lab, &[]).expect(0), "5 floor control messages compared.");
    assert_contains(&run("trace", &whole, &[]).expect(0), "Floor Release Multi Talker: alice, multi-talker");
    assert_contains(
        &replay(&two_talkers("Released alice"), &lab, &[]).expect(1),
        "recorded  nothing\n  replayed  Floor Release Multi Talker: alice, multi-talker (to bob)",
    );
    assert_contains(&run("replay", &whole, &[]).expect(1), "recorded  Floor Idle: multi-talker (to bob)");
}
