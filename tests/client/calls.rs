//! Calls of each kind, their floor and their speech.

use crate::net::{LAB, Net, id};
use mcptt::client::{AliasId, AnswerMode, CallError, Dial, EventKind, Id, McpttId, Priority, SpeechFrame, Topic};
use mcptt::sip::StatusCode;
use std::time::Duration;

pub fn private(callee: &str) -> Dial {
    Dial::private(id::<McpttId>(callee))
}

pub fn call_of(net: &mut Net, who: &str) -> Id {
    net.by(who).calls()[0]
}

pub fn frame() -> SpeechFrame {
    SpeechFrame::new(&[&[0x04][..], &[0xa5; 16], &[0x50]].concat()).unwrap()
}

fn fire() -> Net {
    let mut net = Net::with(&["alice", "bob"]);
    net.join("dave", |settings| settings.octet_aligned = true);
    for who in ["alice", "bob", "dave"] {
        net.by(who).affiliate(&[id("fire")]);
    }
    net
}

#[track_caller]
pub fn hears(net: &mut Net, who: &str) {
    let EventKind::Speech { frames, .. } = net.expect(who, &["20 ms of speech"]).kind else { panic!() };
    assert_eq!(frames, [frame()]);
}

#[test]
fn a_group_talks_in_turn_and_in_both_forms() {
    let mut net = fire();
    let bob = net.by("bob").call(Dial::group(id("fire")).talking());
    net.expect("bob", &["connected", "you may talk for 30 s"]);
    net.expect("dave", &["prearranged call on fire from bob", "connected", "bob talks"]);
    net.by("bob").talk(bob, &frame()).unwrap();
    hears(&mut net, "alice");
    hears(&mut net, "dave");

    let dave = call_of(&mut net, "dave");
    assert_eq!(net.by("dave").talk(dave, &frame()), Err(CallError::NoPermission));
    net.by("dave").request_floor(dave).unwrap();
    net.expect("dave", &["queued at position 1"]);
    net.by("dave").ask_queue_position(dave).unwrap();
    net.expect("dave", &["queued at position 1"]);
    net.by("bob").release_floor(bob).unwrap();
    net.by("dave").talk(dave, &frame()).unwrap();
    hears(&mut net, "bob");
    net.finish();
}

/// bob talks on a group with these keys, and then dave, whose request is pre-emptive. Gives their calls.
fn two_talk(keys: &str) -> (Net, [Id; 2]) {
    let members = ["alice", "bob", "dave"].map(id::<String>);
    let group = format!(
        "[[group]]\nid = '{}'\nmembers = {members:?}\nmulti_talker_allowed = {members:?}",
        id::<String>("both")
    );
    let mut net = Net::of(&format!("{LAB}\n[floor]\npreemptive_priority = 4\n{group}\n{keys}"), &[]);
    for (who, priority) in [("alice", 1), ("bob", 1), ("dave", 4)] {
        net.join(who, |settings| settings.floor_priority = priority);
        net.by(who).affiliate(&[id("both")]);
    }
    let bob = net.by("bob").call(Dial::group(id("both")).talking());
    let dave = call_of(&mut net, "dave");
    net.by("dave").request_floor(dave).unwrap();
    (net, [bob, dave])
}

#[test]
fn of_two_talkers_each_goes_on_when_the_other_begins_or_ends() {
    let priorities = format!("floor_priorities = {{ '{}' = 4 }}", id::<String>("dave"));
    let dual = format!("dual_floor = true\n{priorities}");
    for (keys, words) in [("multi_talker = true", "bob, dave talk"), (&dual, "dave overrides the talker")] {
        for first_to_end in [0, 1] {
            let (mut net, calls) = two_talk(keys);
            let talkers = [("bob", calls[0]), ("dave", calls[1])];
            net.expect("alice", &["bob talks", words]);
            for (who, call) in talkers {
                net.by(who).talk(call, &frame()).unwrap();
            }
            let [(leaver, ended), (stayer, call)] = [talkers[first_to_end], talkers[1 - first_to_end]];
            net.by(leaver).release_floor(ended).unwrap();
            net.expect("alice", &[&format!("{stayer} talks")]);
            assert_eq!(net.by(leaver).talk(ended, &frame()), Err(CallError::NoPermission));
            net.by(stayer).talk(call, &frame()).unwrap();
            net.by(stayer).release_floor(call).unwrap();
            net.expect(leaver, &[&format!("{stayer} talks"), "the floor is idle"]);
            net.finish();
        }
    }
}

#[test]
fn floor_messages_are_repeated_and_then_given_up() {
    let mut net = fire();
    let call = net.by("bob").call(Dial::group(id("fire")));
    for (losses, outcome) in [(3, "the floor request got no answer"), (2, "you may talk for 30 s")] {
        net.by("bob").request_floor(call).unwrap();
        net.floor_losses = losses;
        net.advance(Duration::from_millis(1500));
        net.expect("bob", &[outcome]);
    }
    net.by("bob").release_floor(call).unwrap();
    net.floor_losses = 1;
    net.advance(Duration::from_millis(500));
    net.expect("alice", &["bob talks", "the floor is idle"]);
    net.finish();
}

#[test]
fn an_emergency_takes_the_floor_and_only_a_dispatcher_cancels_it() {
    let mut net = fire();
    net.by("dave").call(Dial::group(id("fire")).talking());
    let (alice, bob) = (call_of(&mut net, "alice"), call_of(&mut net, "bob"));
    net.by("bob").set_priority(bob, Priority::Emergency).unwrap();
    net.by("bob").request_floor(bob).unwrap();
    net.expect("dave", &["priority is now emergency", "floor revoked: another has priority", "bob talks"]);
    net.by("bob").release_floor(bob).unwrap();
    net.by("bob").set_priority(bob, Priority::Normal).unwrap();
    net.expect("bob", &["priority is now emergency", "(403)"]);
    net.by("alice").set_priority(alice, Priority::Normal).unwrap();
    net.expect("bob", &["priority is now normal"]);
    net.finish();
}

#[test]
fn a_roster_follows_one_who_leaves_and_rejoins() {
    let mut net = fire();
    let call = net.by("bob").call(Dial::group(id("fire")).priority(Priority::ImminentPeril));
    let event = net.expect("dave", &["imminent peril prearranged call on fire from bob", "connected"]);
    let EventKind::Connected { call: dave, session: Some(session), .. } = event.kind else { panic!() };
    net.by("bob").watch(Topic::Roster(call));
    net.by("dave").hang_up(dave).unwrap();
    net.advance(Duration::from_secs(2));
    net.by("dave").call(Dial::group(id("fire")).rejoining(session));
    net.advance(Duration::from_secs(2));
    net.expect("bob", &["has alice, bob, dave", "has alice, bob", "has alice, bob, dave"]);
    net.finish();
}

#[test]
fn broadcasts_and_chats_are_made() {
    let mut net = fire();
    net.by("alice").call(Dial::group(id("fire")).broadcast().talking());
    net.expect("dave", &["broadcast call on fire from alice", "alice talks"]);
    net.join("carol", |_| {});
    net.by("carol").call(Dial::chat(id("lounge")));
    net.by("bob").call(Dial::chat(id("lounge")).talking());
    net.expect("carol", &["connected", "bob talks"]);
    net.finish();
}

#[test]
fn a_private_call_rings_and_is_declined_cancelled_answered_or_forced() {
    let mut net = Net::with(&["alice", "bob"]);
    net.by("bob").set_answer_mode(AnswerMode::Manual);
    net.by("alice").call(private("bob"));
    let call = call_of(&mut net, "bob");
    net.by("bob").decline(call, StatusCode::BusyHere).unwrap();
    net.expect("alice", &["ringing", "(486)"]);

    let call = net.by("alice").call(private("bob"));
    net.by("alice").hang_up(call).unwrap();
    net.expect("bob", &["private call from alice, ringing", "it was cancelled"]);

    let alice = net.by("alice").call(private("bob").without_floor_control());
    let bob = call_of(&mut net, "bob");
    net.by("bob").answer(bob).unwrap();
    assert_eq!(net.by("alice").request_floor(alice), Err(CallError::NoFloorControl));
    net.by("alice").talk(alice, &frame()).unwrap();
    hears(&mut net, "bob");
    net.by("bob").hang_up(bob).unwrap();
    net.expect("alice", &["connected", "the other side hung up"]);

    net.by("alice").call(private("bob").forced());
    net.expect("bob", &["private call from alice", "connected"]);
    net.finish();
}

#[test]
fn the_first_to_answer_or_the_holder_of_an_alias_gets_the_call() {
    let mut net = Net::with(&["alice", "bob", "carol", "dave"]);
    net.by("alice").call(Dial::first_to_answer(&[id("bob"), id("carol")]));
    let call = call_of(&mut net, "carol");
    net.by("carol").answer(call).unwrap();
    net.expect("bob", &["first-to-answer call from alice, ringing", "it was cancelled"]);

    net.by("dave").watch(Topic::Aliases);
    net.by("dave").activate_aliases(&[id("duty-officer")], false);
    net.advance(Duration::from_secs(2));
    net.expect("dave", &["active aliases: none", "active aliases: duty-officer"]);
    let call = net.by("bob").call(Dial::private(id::<AliasId>("duty-officer")));
    net.expect("bob", &[&format!("call {call}: connected")]);
    net.expect("dave", &["private call from bob"]);
    net.finish();
}
