//! Reporting a position, and asking for others'.

use crate::net::{Net, id};
use mcptt::client::{Position, Reporting};
use std::time::Duration;

fn at(latitude: f64) -> Position {
    Position::new(latitude, -22.5).unwrap()
}

#[track_caller]
fn assert_last_report(net: &mut Net, words: &str) {
    net.by("alice").request_locations(&[id("bob")], false);
    net.expect("alice", &[words]);
}

#[test]
fn a_client_answers_a_request_with_or_without_a_position() {
    let mut net = Net::with(&["alice", "dave"]);
    net.by("alice").request_locations(&[id("dave")], false);
    net.expect("alice", &["dave has no position"]);
    net.by("dave").set_position(at(45.0));
    net.by("dave").activate_aliases(&[id("duty-officer")], false);
    net.by("alice").request_alias_locations(&id("duty-officer"), true);
    net.expect("alice", &["dave is at 45.0000, -22.5000"]);
    net.expect("dave", &["your location was asked for"]);
    net.by("dave").request_locations(&[id("alice")], false);
    net.expect("dave", &["(403, warning 193)"]);
    net.finish();
}

#[test]
fn a_client_reports_by_time_and_by_distance_and_faster_with_an_alert() {
    let (mut net, mut reporting) = (Net::with(&["alice", "bob"]), Reporting::default());
    (reporting.interval, reporting.distance, reporting.emergency_interval) = (Some(20), Some(500), Some(2));
    net.by("bob").set_position(at(45.0));
    net.by("alice").configure_reporting(&[id("bob")], reporting);
    net.expect("bob", &["alice asks for your location every 20 s, every 500 m, every 2 s in an emergency"]);
    for (latitude, seconds, reported) in
        [(45.001, 19, "45.0000"), (45.001, 1, "45.0010"), (45.01, 4, "45.0010"), (45.01, 1, "45.0100")]
    {
        net.by("bob").set_position(at(latitude));
        net.advance(Duration::from_secs(seconds));
        assert_last_report(&mut net, &format!("bob is at {reported}, -22.5000"));
    }
    net.by("bob").alert(&id("fire"));
    net.by("bob").set_position(at(45.011));
    net.advance(Duration::from_secs(2));
    assert_last_report(&mut net, "bob is at 45.0110, -22.5000, in an emergency");

    net.by("alice").configure_reporting(&[id("bob")], Reporting::default());
    net.expect("bob", &["alice asks for no location reports"]);
    net.by("bob").set_position(at(46.0));
    net.advance(Duration::from_secs(25));
    assert_last_report(&mut net, "bob is at 45.0110, -22.5000, in an emergency");
    net.finish();
}
