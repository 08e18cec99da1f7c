//! Session timers (RFC 4028).

use crate::dialogs::crew;
use crate::support::*;
use std::time::Duration;

#[test]
fn session_timers_are_negotiated() {
    let mut net = crew();
    assert_eq!(net.ask("alice", private_call("alice", "bob").set("Session-Expires", 89), "422").header("Min-SE"), "90");
    let terms = |net: &mut Net, draft: Draft| {
        let call = net.call_with("alice", "bob", draft);
        let terms = ["Require", "Session-Expires", "Supported"].map(|name| call.answer.header(name).to_owned());
        let invitation = net.end(call);
        assert_eq!(
            (invitation.header("Supported"), invitation.header("Session-Expires")),
            ("timer, tdialog, norefersub", "1800")
        );
        terms
    };
    assert_eq!(
        terms(&mut net, private_call("alice", "bob").set("x", 90)),
        ["timer", "90;refresher=uac", "tdialog, norefersub"]
    );
    assert_eq!(
        terms(&mut net, private_call("alice", "bob").without("Supported")),
        ["", "1800;refresher=uas", "tdialog, norefersub"]
    );
    net.finish();
}

#[test]
fn a_missed_refresh_ends_the_call() {
    let mut net = crew();
    let mut call = net.call_with("alice", "bob", private_call("alice", "bob").set("Session-Expires", 120));
    for refresh in [
        Draft::new("UPDATE"),
        indicate("alice", &flag("alert-ind", false)),
        Draft::new("INVITE").part(SDP, sdp("alice")),
    ] {
        net.advance(secs(87));
        let ok = net.ask_within(&mut call.caller, refresh.set("Supported", "timer").set("Session-Expires", 120), "200");
        assert_eq!(ok.header("Session-Expires"), "120;refresher=uac");
        net.expect_silence();
    }
    net.advance(secs(88));
    net.accept("alice", "BYE");
    net.accept("bob", "BYE");
    net.finish();
}

#[test]
fn a_dead_peer_is_noticed_however_long_an_interval_it_demanded() {
    let mut net = crew();
    net.join(&["bob"], "lounge");
    let ok = net.ask("bob", chat("bob", "lounge").set("Min-SE", FOR_EVER).set("Allow", "BYE, UPDATE"), "200");
    assert_eq!(ok.header("Session-Expires"), "4294967295;refresher=uac");
    net.confirm("bob", &ok);
    net.advance(secs(3600));
    assert_eq!(net.accept("bob", "UPDATE").header("Session-Expires"), "4294967295;refresher=uas");

    net.advance(secs(3600) + 64 * T1);
    let last = net.drain("bob").pop().unwrap();
    assert_eq!(last.kind(), "BYE");
    net.respond("bob", &last, Draft::new(200));
    net.finish();
}

#[test]
fn the_refresher_stays_the_refresher_and_obeys_a_422() {
    let mut net = crew();
    let invite = private_call("alice", "bob").set("Session-Expires", "100;refresher=uas").set("Allow", "BYE, UPDATE");
    let call = net.call_with("alice", "bob", invite);
    assert_eq!(call.answer.header("Session-Expires"), "100;refresher=uas");
    for _ in 0..2 {
        net.advance(secs(50));
        let refresh = net.expect("alice", "UPDATE");
        assert_eq!(refresh.header("Session-Expires"), "100;refresher=uac");
        net.respond("alice", &refresh, Draft::new(200).set("Session-Expires", "100;refresher=uac"));
    }
    net.advance(secs(50));
    let refresh = net.expect("alice", "UPDATE");
    net.respond("alice", &refresh, Draft::new(422).set("Min-SE", 300));
    let raised = net.accept("alice", "UPDATE");
    assert_eq!((raised.header("Session-Expires"), raised.header("Min-SE")), ("300;refresher=uac", "300"));

    // A refresh that times out ends the call.
    net.advance(secs(150) + 64 * T1);
    let last = net.drain("alice").pop().unwrap();
    assert_eq!(last.kind(), "BYE");
    net.respond("alice", &last, Draft::new(200));
    net.accept("bob", "BYE");
    net.finish();
}

#[test]
fn a_callee_without_timers_is_refreshed_by_reinvite_and_one_may_raise_the_interval() {
    let mut net = Net::with("timers.session_expires = '90s'");
    net.log_on(&["alice", "bob"]);
    net.send("alice", private_call("alice", "bob").set("Session-Expires", 1800));
    let first = net.expect("bob", "INVITE");
    net.refuse("bob", &first, Draft::new(422).set("Min-SE", 200));
    let second = net.expect("bob", "INVITE");
    assert_eq!(
        [second.header("Call-ID"), second.header("CSeq"), second.header("Session-Expires")],
        [first.header("Call-ID"), "2 INVITE", "200"]
    );
    let call = net.pick_up("alice", "bob", second);
    net.advance(secs(100));
    let refresh = net.expect("bob", "INVITE");
    assert_eq!(refresh.body(), first.part(SDP));
    net.answer("bob", &refresh);
    net.end(call);
    net.finish();
}

#[test]
fn a_change_that_meets_glare_as_a_refresh_falls_due_is_sent_again() {
    let mut net = crew();
    let mut call = net.call("alice", "bob");
    net.advance(secs(900) - Duration::from_millis(100));
    let change = net.within(&mut call.caller, Draft::new("INVITE").part(SDP, sdp("alice").replace("40000", "41000")));
    let ours = net.expect("bob", "INVITE");
    net.advance(Duration::from_millis(200));
    net.refuse("bob", &ours, Draft::new(491));
    while net.phone("bob").inbox.is_empty() {
        net.advance(T1 / 50);
    }
    let again = net.expect("bob", "INVITE");
    net.answer("bob", &again);
    let accepted = net.conclude("alice", &change, "200");
    net.confirm("alice", &accepted);
    net.end(call);
    net.finish();
}
