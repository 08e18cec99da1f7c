//! The selected user profile (TS 23.379 §10.1).

use crate::support::*;

const PROFILES: &str = "profile.retired = { extends = 'responder', enabled = false }
    profile.medic.functional_aliases = []
    user = [{ id = '@carol', profiles = ['responder', 'medic', 'trainee', 'retired'] }]";

fn crew() -> Net {
    let mut net = Net::with(PROFILES);
    net.log_on(&["alice", "bob", "carol"]);
    net
}

#[track_caller]
fn select(net: &mut Net, who: &str, index: u32) {
    net.ask(who, settings(who, "automatic", index), "200");
}

#[test]
fn each_client_has_its_own_profile_and_the_latest_decides_for_the_callee() {
    let mut net =
        Net::with("profile.deaf.allow = ['private-call']\nuser = [{ id = '@carol', profiles = ['trainee', 'deaf'] }]");
    net.log_on(&["alice", "carol", "carol#2"]);
    select(&mut net, "carol", 2);
    net.talk("carol", "alice", private_call("carol", "alice"));
    net.ask("carol#2", private_call("carol#2", "alice"), "403 144");
    net.ask("alice", private_call("alice", "carol"), "403 127");

    // A selection ends with the binding.
    net.ask("carol", log_off("carol"), "200");
    net.talk("alice", "carol#2", private_call("alice", "carol"));
    let token = net.token("carol");
    net.ask("carol", log_on("carol", &token).without_part(SETTINGS), "200");
    net.ask("carol", private_call("carol", "alice"), "403 144");
    net.finish();
}

#[test]
fn a_new_profile_clears_what_came_with_the_old() {
    let mut net = crew();
    net.ask("carol", affiliate("carol", &["lounge"]), "200");
    net.ask("carol", activate("carol", &["duty-officer"]), "200");
    net.ask("alice", regroup("alice", "flood", &["lounge"]), "200");
    net.ask("alice", regroup("alice", "storm", &["medic"]), "200");
    net.ask("alice", regroup_users("alice", "chiefs", &["carol"]), "200");
    for _ in 0..2 {
        net.accept("carol", "MESSAGE");
    }
    net.subscribe("carol", subscribe("carol", "presence", "carol"));
    net.ask("carol", private_call("carol", "frank").replace("frank", "dave"), "404");
    crate::forwarding::set(&mut net, "bob", &[("target-mcptt-id", "@alice"), ("immediate", "true")]);
    net.ask("carol", private_call("carol", "bob"), "480 175");
    net.accept("carol", "MESSAGE");
    let mut call = net.call("alice", "carol");
    let (ringing, invitation) = net.ring("bob", "carol", private_call("bob", "carol"));

    select(&mut net, "carol", 2);
    let bye = net.expect("carol", "BYE");
    net.accept("alice", "BYE");
    net.accept("carol", "CANCEL");
    net.conclude("bob", &ringing, "480");
    let notices = [net.accept("carol", "MESSAGE"), net.accept("carol", "MESSAGE")];
    assert_eq!(
        notices.map(|notice| [notice.value("mcptt-regroup-uri"), notice.value("regroup-action")]),
        [[&id("flood"), "remove"], [&id("storm"), "create"]]
    );
    assert_eq!(net.accept("carol", "NOTIFY").groups(), ids(&["chiefs", "medic", "storm"]));
    net.refuse("carol", &invitation, Draft::new(487));
    net.ask_within(&mut call.callee, Draft::new("BYE"), "481"); // her own clearing crosses ours
    net.respond("carol", &bye, Draft::new(481));
    net.ask("carol", forwarded_call("carol", "alice"), "403 173");
    net.ask("alice", private_call("alice", "duty-officer"), "403 145");
    net.finish();
}

#[test]
fn a_failed_or_repeated_selection_clears_nothing() {
    let mut net = crew();
    net.ask("carol", affiliate("carol", &["lounge"]), "200");
    let call = net.call("alice", "carol");
    for index in ["0", "4", "5", "99999999999"] {
        let refusal = net.ask("carol", settings("carol", "manual", index), "403 100");
        assert!(refusal.header("Warning").ends_with("\"100 function not allowed due to unknown user profile\""));
    }
    net.ask("carol", settings("carol", "manual", "two"), "400");
    net.ask("carol", settings("carol", "manual", 1), "200");
    assert_eq!(net.groups_of("carol"), ids(&["lounge"]));
    net.end(call);
    net.finish();
}

#[test]
fn a_log_on_may_name_a_profile_or_an_index_that_is_none() {
    let mut net = Net::with(PROFILES);
    let token = net.token("carol");
    let bare = settings("carol", "manual", 2).replace("<m:user-profile-index>2</m:user-profile-index>", "2");
    net.ask("carol", with_token(bare, &token), "200");
    assert_eq!(net.groups_of("carol"), ids(&["medic"]));

    let token = net.token("bob");
    net.ask("bob", with_token(settings("bob", "manual", 0), &token), "200");
    net.ask("bob", affiliate("bob", &["fire"]), "200");
    select(&mut net, "bob", 0);
    assert_eq!((net.groups_of("bob"), net.log("the pre-selected one is active").len()), (ids(&["fire"]), 1));
    net.finish();
}
