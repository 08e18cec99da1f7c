//! A client that listens to a multicast bearer.

use crate::net::{LAB, Net, id};
use mcptt::client::{Dial, EventKind, Id, SpeechFrame};
use std::time::Duration;

const BEARER: &str = "[[multicast.bearer]]
    tmgi = '00000100f110'
    service_areas = [1]
    general_purpose = '239.1.0.1:40000'
    subchannels = ['239.1.0.2:40002']";
const ON: &str = "is on bearer 00000100f110";
const OFF: &str = "is off bearer 00000100f110";

/// alice has the floor of a call with bob, who prefers the other form of AMR-WB. Both listen to the bearer.
fn talking() -> (Net, Id) {
    let mut net = Net::of(&format!("{LAB}\n{BEARER}").replace("alias = \"Fire\"", "multicast = true"), &[]);
    for who in ["alice", "bob"] {
        net.join(who, |settings| (settings.multicast, settings.octet_aligned) = (true, who == "bob"));
        net.by(who).affiliate(&[id("fire")]);
    }
    let call = net.by("alice").call(Dial::group(id("fire")));
    net.by("alice").request_floor(call).unwrap();
    net.expect("bob", &["alice talks"]);
    (net, call)
}

/// alice sends so many frames. Gives how many bob gets, and his other events.
fn talk(net: &mut Net, call: Id, frames: usize) -> (usize, Vec<String>) {
    for _ in 0..frames {
        net.by("alice").talk(call, &SpeechFrame::new(&[4; 18]).unwrap()).unwrap();
        net.advance(SpeechFrame::DURATION);
    }
    let (speech, others): (Vec<_>, _) = net.events("bob").into_iter().partition(|words| words.ends_with("of speech"));
    (speech.len(), others)
}

#[track_caller]
fn assert_hears_all(net: &mut Net, call: Id, event: &str) {
    let (heard, events) = talk(net, call, 150);
    assert!(heard == 150 && events.len() == 1 && events[0].ends_with(event), "{heard} {events:?}");
}

#[test]
fn no_packet_is_lost_or_doubled_on_the_way_on_to_a_bearer_and_off_it() {
    let (mut net, call) = talking();
    assert_hears_all(&mut net, call, ON);
    net.by("bob").set_multicast(false);
    assert_hears_all(&mut net, call, OFF);
    assert!(net.memberships.iter().all(|(_, who)| *who != "bob"));
    net.by("bob").set_multicast(true);
    assert_hears_all(&mut net, call, ON);
    net.by("alice").report_suspension("00000100f110".parse().unwrap(), true);
    assert_hears_all(&mut net, call, OFF);
    assert!(!net.events("alice").iter().any(|words| words.ends_with("of speech")), "alice hears herself");
    net.finish();
}

#[test]
fn a_talker_who_listens_keeps_the_floor_and_learns_of_its_end() {
    let (mut net, call) = talking();
    assert_hears_all(&mut net, call, ON);
    net.by("alice").release_floor(call).unwrap();
    net.expect("bob", &["the floor is idle"]);
    net.by("alice").request_floor(call).unwrap();
    net.expect("bob", &["alice talks"]);
    assert!(net.by("alice").has_floor(call));
    net.advance(Duration::from_secs(5));
    assert!(!net.by("alice").has_floor(call));
    net.finish();
}

#[test]
fn a_bearer_that_falls_silent_is_given_up_after_two_seconds() {
    let (mut net, call) = talking();
    talk(&mut net, call, 5);
    net.is_out_of_coverage = true;
    let (heard, events) = talk(&mut net, call, 150);
    assert!(heard == 51 && events[0].ends_with(OFF), "{heard} {events:?}");
    net.finish();
}

#[test]
fn a_regroup_is_heard_of_on_the_bearer_and_a_stranger_there_is_not_heard() {
    let (mut net, _) = talking();
    let packet = [0x80, 97, 0, 1, 0, 0, 0, 1, 0, 0, 0, 7, 0xf7, 0xc0];
    let (to, from) = ("239.1.0.2:40002".parse().unwrap(), "192.0.2.7:20000".parse().unwrap());
    net.by("bob").handle_multicast(std::time::Instant::now(), to, from, &packet);
    assert_eq!(net.events("bob"), [""; 0]);
    net.by("alice").regroup(&id("flood"), &id("template"), &[id("fire")]);
    let event = net.expect("bob", &["a bearer says that fire is in flood", "regrouped into flood: fire"]);
    assert!(matches!(event.kind, EventKind::Regrouped { .. }));
    net.by("alice").cancel_regroup(&id("flood"));
    net.finish();
}
