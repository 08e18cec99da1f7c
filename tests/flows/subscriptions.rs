//! The life of a subscription, whatever it is to (RFC 6665).

use crate::dialogs::crew;
use crate::support::*;

#[test]
fn every_notify_is_well_formed_and_a_huge_expiry_does_not_wrap() {
    let mut net = crew();
    let ok = net.ask("bob", subscribe("bob", "presence;id=4", "bob"), "200");
    assert_eq!(ok.header("Expires"), "2147483647");
    let first = net.accept("bob", "NOTIFY");
    assert_eq!([first.header("From"), first.header("Event")], [ok.header("To"), "presence;id=4"]);
    assert_eq!(first.header("Subscription-State"), "active;expires=2147483647");
    net.advance(secs(1_000_000));
    net.ask("bob", affiliate("bob", &["fire"]), "200");
    assert_eq!(net.accept("bob", "NOTIFY").header("Subscription-State"), "active;expires=2146483647");
    net.finish();
}

#[test]
fn a_subscription_is_refreshed_ended_or_runs_out() {
    let mut net = crew();
    let watch = |seconds: u32| subscribe("bob", "poc-settings", "bob").set("Expires", seconds);
    let (mut dialog, _) = net.subscribe("bob", watch(60));
    net.advance(secs(59));
    net.ask_within(&mut dialog, watch(60).set("Event", "presence"), "481");
    net.ask_within(&mut dialog, watch(60), "200");
    assert_eq!(net.accept("bob", "NOTIFY").header("Subscription-State"), "active;expires=60");
    net.advance(secs(60));
    assert_eq!(net.accept("bob", "NOTIFY").header("Subscription-State"), "terminated;reason=timeout");
    net.ask_within(&mut dialog, watch(60), "481");

    let (mut dialog, _) = net.subscribe("bob", watch(60));
    assert_eq!(net.ask_within(&mut dialog, watch(0), "200").header("Expires"), "0");
    assert!(net.accept("bob", "NOTIFY").header("Subscription-State").starts_with("terminated"));
    assert_eq!(net.counts().subscriptions, 0);
    net.finish();
}

#[test]
fn a_dead_subscriber_is_dropped() {
    for answers in [true, false] {
        let mut net = crew();
        net.ask("bob", subscribe("bob", "presence", "bob"), "200");
        let notify = net.expect("bob", "NOTIFY");
        if answers {
            net.respond("bob", &notify, Draft::new(481));
        }
        net.advance(64 * T1);
        net.drain("bob");
        assert_eq!(net.counts().subscriptions, 0);
        net.ask("bob", affiliate("bob", &["fire"]), "200");
        net.finish();
    }
}
