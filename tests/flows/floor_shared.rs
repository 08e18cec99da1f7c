//! Several talkers at once: multi-talker control and dual floor (TS 24.380 §6.3.4.4.7a, §6.3.6).

use crate::floor::{fire, wind_up, with_terms};
use crate::floor_partners::{PAT, SAM, flood_in};
use crate::partners::systems;
use crate::support::*;

const FOUR: [&str; 4] = ["alice", "bob", "dave", "erin"];
/// erin may not share.
const MULTI: &str = "multi_talker = true\nmulti_talker_allowed = ['@alice', '@bob', '@dave']\n";
const DUAL: &str = "dual_floor = true";
const PREEMPTIVE: &str = "floor.preemptive_priority = 4\n";
/// Each is about alice, the only dispatcher.
const HEARS_BOTH: &str = "profile.dispatcher.max_transmissions = 2\n";
const LEGACY: &str = "profile.dispatcher.client_type = 'legacy'\n";

fn call(keys: &str, patch: &str) -> (Net, Party) {
    let mut net = fire(keys, &format!("{PREEMPTIVE}{patch}"));
    net.join(&["erin"], "fire");
    let party = net.gather("alice", group_call("alice", "fire"), &FOUR[1..]);
    net.hear(&FOUR, "Idle");
    (net, party)
}

fn but(who: &str) -> Vec<&'static str> {
    FOUR.into_iter().filter(|other| *other != who).collect()
}

fn listed(talkers: &[&str]) -> Vec<(String, u32)> {
    talkers.iter().map(|who| (id(who), ssrc(who))).collect()
}

/// bob talks, and dave overrides him. Only alice hears both.
fn overridden(patch: &str) -> (Net, Party) {
    let (mut net, party) = call(DUAL, &format!("{HEARS_BOTH}floor.t11 = '2s'\nfloor.t12 = '3s'\n{patch}"));
    assert_eq!(net.take_floor("bob", &but("bob")).number(13), 0x8400);
    net.press_at("dave", 5);
    let granted = net.hear(&["dave"], "Granted");
    assert_eq!((granted.number(1), granted.number(13)), (3, 0x8600));
    assert_eq!(net.hear(&["erin"], "Idle").number(13), 0x8400);
    let taken = net.hear(&but("dave"), "Taken dave");
    assert_eq!((taken.field_ids(), taken.number(13)), (vec![4, 5, 8, 13, 14], 0x8600));
    net.speak("bob", &["alice", "dave"]);
    net.speak("dave", &but("dave"));
    (net, party)
}

/// Gives every floor message that was sent.
pub fn two_share() -> Vec<FloorMessage> {
    let (mut net, party) = call(MULTI, "");
    assert_eq!(net.take_floor("alice", &but("alice")).talkers(), listed(&["alice"]));
    net.press("erin");
    assert_eq!(net.hear(&["erin"], "Queued 1").number(13), 0x8480);
    let taken = net.take_floor("bob", &but("bob"));
    assert_eq!((taken.field_ids(), taken.number(13)), (vec![4, 5, 8, 13, 15, 16], 0x8480));
    assert_eq!(taken.talkers(), listed(&["alice", "bob"]));
    net.speak("alice", &but("alice"));
    net.speak("bob", &but("bob"));
    net.press("dave");
    net.hear(&["dave"], "Queued 2");

    net.release("alice");
    let released = net.hear(&FOUR, "Released alice");
    assert_eq!((released.field_ids(), released.speech_ssrc()), (vec![6, 14, 13], ssrc("alice")));
    assert_eq!(net.hear(&but("bob"), "Taken bob").talkers(), listed(&["bob"]));
    net.hear(&["dave"], "Granted");
    assert_eq!(net.hear(&but("dave"), "Taken dave").talkers(), listed(&["bob", "dave"]));
    net.speak("alice", &[]);

    // Each has a T1 of their own.
    net.speak("dave", &but("dave"));
    net.advance(secs(3));
    net.speak("dave", &but("dave"));
    net.advance(secs(1));
    net.hear(&FOUR, "Released bob");
    net.hear(&but("dave"), "Taken dave");
    net.release("dave");
    net.hear(&["erin"], "Granted");
    net.hear(&but("erin"), "Taken erin");
    net.release("erin");
    assert_eq!(net.hear(&FOUR, "Idle").number(13), 0x8480);
    net.hear_nothing();
    let sent = net.air.sent.clone();
    wind_up(net, party);
    sent
}

#[test]
fn those_who_may_share_talk_together_up_to_the_limit() {
    assert!(two_share().iter().all(|message| message.number(13) & 0x0080 != 0));
}

#[test]
fn at_the_limit_a_preemptive_request_takes_the_place_of_the_lowest_talker() {
    for (priorities, lowest, other) in [([0, 0], "alice", "bob"), ([2, 1], "bob", "alice")] {
        let (mut net, party) = call(MULTI, "");
        net.press_at("alice", priorities[0]);
        net.press_at("bob", priorities[1]);
        net.skip_floor();
        for _ in 0..2 {
            net.press_at("erin", 5);
            net.hear(&["erin"], "Queued 1");
        }
        assert_eq!(net.hear(&[lowest], "Revoke 4").number(13), 0x8480);
        net.hear_nothing();
        net.release(lowest);
        net.skip_floor();
        net.speak("erin", &but("erin"));
        net.speak(other, &but(other));
        wind_up(net, party);
    }
}

#[test]
fn a_late_entrant_learns_all_the_talkers_who_have_distinct_ssrcs_and_may_be_restricted() {
    let (mut net, mut party) = call(&format!("{MULTI}max_talkers = 3"), "user = [{ id = '@bob', restricted = true }]");
    net.leave(&mut party, "dave");
    net.press("alice");
    net.floor_bytes("bob", (media_address("bob"), 40002).into(), &floor_packet(REQUEST, ssrc("alice"), &[]));
    net.hear(&["bob"], "Taken alice");
    let other = net.hear(&["bob"], "Granted").speech_ssrc();
    assert_ne!(other, ssrc("alice"));
    net.skip_floor();

    net.enter(&mut party, "dave", with_terms(group_call("dave", "fire"), "mc_implicit_request"), "200 123");
    let own = net.hear(&["dave"], "Granted").speech_ssrc();
    let all = [(id("alice"), ssrc("alice")), ("sip:anonymous@anonymous.invalid".into(), other), (id("dave"), own)];
    assert_eq!(net.hear(&["dave"], "Taken ?").talkers(), all);
    net.hear(&but("dave"), "Taken dave");
    net.leave(&mut party, "bob");
    net.hear(&but("bob"), "Released anonymous");
    net.hear(&["erin"], "Taken dave");
    wind_up(net, party);
}

#[test]
fn a_legacy_client_is_shown_and_sent_one_talker_at_a_time() {
    let (mut net, party) = call(MULTI, LEGACY);
    net.take_floor("bob", &but("bob"));
    let taken = net.take_floor("dave", &["bob", "erin", "alice"]);
    assert_eq!((taken.field_ids(), taken.number(13)), (vec![4, 5, 8, 13, 14], 0x8400));
    net.speak("bob", &["dave", "erin"]);
    net.speak("dave", &but("dave"));
    net.release("dave");
    net.hear(&but("alice"), "Released dave");
    net.hear(&but("bob"), "Taken bob");
    net.speak("bob", &but("bob"));

    // While it talks it is told of nobody else, for it would stop.
    net.take_floor("alice", &but("alice"));
    net.release("bob");
    net.hear(&but("alice"), "Released bob");
    net.hear(&but("alice"), "Taken alice");
    net.take_floor("dave", &["bob", "erin"]);
    net.hear_nothing();
    net.speak("dave", &but("dave"));
    wind_up(net, party);
}

#[test]
fn a_broadcast_has_one_talker() {
    let (mut net, mut party) = call(&format!("{MULTI}broadcast = true"), "");
    let taken = net.take_floor("alice", &but("alice"));
    assert_eq!((taken.number(13), taken.talkers()), (0x4400, Vec::new()));
    net.release("alice");
    net.hear(&FOUR, "Idle");
    net.expect_bye(&mut party, &FOUR);
    net.finish();
}

#[test]
#[should_panic = "only one of audio_cut_in, multi_talker and dual_floor"]
fn a_group_has_one_policy() {
    fire("multi_talker = true\ndual_floor = true", "");
}

/// Gives every floor message that was sent.
pub fn one_overrides() -> Vec<FloorMessage> {
    let (mut net, party) = overridden("");
    for _ in 0..3 {
        net.speak("bob", &["alice", "dave"]);
        net.speak("dave", &but("dave"));
        net.advance(secs(1));
    }
    assert_eq!(net.hear(&["dave"], "Revoke 2").number(13), 0x8600);
    assert_eq!(net.hear(&FOUR, "Idle").number(13), 0x8600);
    assert_eq!(net.hear(&["dave", "erin"], "Taken bob").number(13), 0x8400);
    net.speak("dave", &[]);
    net.speak("bob", &but("bob"));
    net.hear_nothing();
    let sent = net.air.sent.clone();
    wind_up(net, party);
    sent
}

#[test]
fn an_override_that_lasts_too_long_ends_at_once_and_the_first_talker_goes_on() {
    assert_eq!(one_overrides().iter().filter(|message| message.kind().starts_with("Revoke")).count(), 1);
}

#[test]
fn when_the_overridden_talker_ends_the_other_becomes_the_ordinary_one() {
    let (mut net, party) = overridden("");
    net.press_at("erin", 5);
    net.hear(&["erin"], "Queued 1");
    net.advance(secs(1));
    net.release("bob");
    assert_eq!(net.hear(&["alice", "bob"], "Idle").number(13), 0x8400);
    let granted = net.hear(&["dave"], "Granted");
    assert_eq!((granted.number(1), granted.number(13)), (2, 0x8400));
    assert_eq!(net.hear(&but("dave"), "Taken dave").number(13), 0x8400);
    net.hear(&["erin"], "Queued 1");
    net.hear_nothing();

    // T11 runs on as T1.
    net.advance(secs(1));
    net.hear(&["erin"], "Granted");
    net.hear(&but("erin"), "Taken erin");
    wind_up(net, party);
}

#[test]
fn an_emergency_during_an_override_revokes_the_overridden_talker_and_overrides() {
    let (mut net, mut party) = overridden("");
    net.ask_within(party.leg("alice"), with_terms(indicate("alice", &emergency(true)), "mc_implicit_request"), "200");
    for who in but("alice") {
        net.take_invite(&mut party, who);
    }
    net.hear(&["bob"], "Revoke 4");
    net.release("bob");
    net.speak("alice", &but("alice"));
    net.speak("dave", &["alice"]);
    net.skip_floor();
    wind_up(net, party);
}

#[test]
fn a_late_entrant_is_told_of_those_whom_it_will_hear() {
    let (mut net, mut party) = overridden("");
    for who in ["erin", "alice"] {
        net.leave(&mut party, who);
        net.enter(&mut party, who, group_call(who, "fire"), "200 123");
    }
    net.hear(&["alice"], "Taken bob");
    assert_eq!(net.hear(&["alice", "erin"], "Taken dave").number(13), 0x8600);
    net.hear_nothing();
    wind_up(net, party);
}

#[test]
fn talkers_in_two_systems_share_the_floor_and_either_may_end_first() {
    let multi = "multi_talker = true, max_talkers = 3, multi_talker_allowed = ['@bob', '@pat@partner', '@sam@partner']";
    let others = |who: &str| Vec::from_iter(["bob", PAT, SAM].into_iter().filter(|other| *other != who));
    for keys in [multi, DUAL] {
        for [first, second, leaver] in [[PAT, "bob", PAT], [PAT, "bob", "bob"], ["bob", PAT, PAT], ["bob", PAT, "bob"]]
        {
            let ours = format!("floor.c7 = 1\n{PREEMPTIVE}group = [{{ id = '@template', {keys} }}]");
            let mut net = flood_in(systems(&ours, "media.ports = '30000-30099'"), "template");
            let mut party = net.gather("bob", group_call("bob", "flood"), &[PAT, SAM]);
            net.press(first);
            net.press_at(second, 5);
            net.speak(first, &others(first));
            net.speak(second, &others(second));
            net.skip_floor();
            net.press(SAM);
            net.hear(&[SAM], "Queued 1");
            net.release(SAM);
            net.advance(secs(1));
            net.release(leaver);
            let stayer = if leaver == PAT { "bob" } else { PAT };
            net.speak(leaver, &[]);
            net.speak(stayer, &others(stayer));
            net.release(stayer);
            assert!(!net.is_audible("bob") && !net.is_audible(PAT));
            net.unwatch_floor();
            for who in [SAM, "bob", PAT] {
                net.leave(&mut party, who);
            }
            net.finish();
        }
    }
}
