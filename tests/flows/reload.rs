//! A new configuration while the server runs, and draining before it stops.

use crate::support::*;

const WITHOUT_BOB: &str = "group = [{ id = '@fire', members = ['@alice', '@dave'] }]";

/// alice calls fire, and the others answer.
pub fn fire_call(net: &mut Net, others: &[&str]) -> Vec<Dialog> {
    net.send("alice", invite("alice", "prearranged").param(&uri("mcptt-request-uri", "fire")));
    let answer = |who: &&str| {
        let invitation = net.expect(who, "INVITE");
        net.answer(who, &invitation)
    };
    let mut legs: Vec<Dialog> = others.iter().map(answer).collect();
    let ok = net.expect("alice", "200");
    legs.insert(0, net.confirm("alice", &ok));
    legs
}

pub fn crew() -> Net {
    let mut net = Net::lab();
    net.join(&["alice", "bob", "dave"], "fire");
    net
}

#[test]
fn a_reload_that_changes_nothing_sends_nothing_and_keeps_calls() {
    let mut net = crew();
    net.ask("dave", activate("dave", &["duty-officer"]), "200");
    let (mut legs, call) = (fire_call(&mut net, &["bob", "dave"]), net.call("alice", "bob"));
    let store = net.nodes[0].store.clone();
    net.reload(&[]);
    net.expect_silence();
    assert_eq!((net.counts().calls, &net.nodes[0].store), (2, &store));
    net.end(call);
    for leg in legs[..2].iter_mut() {
        net.hang_up(leg);
    }
    net.accept("dave", "BYE");
    net.finish();
}

#[test]
fn a_user_who_has_no_enabled_profile_left_is_logged_off_and_loses_the_call() {
    let mut net = crew();
    net.call("alice", "bob");
    net.reload(&["profile.off.enabled = false\nuser = [{ id = '@bob', profiles = ['off'] }]"]);
    net.accept("alice", "BYE");
    net.accept("bob", "BYE");
    net.ask("bob", private_call("bob", "alice"), "404 141");
    let token = net.token("bob");
    net.ask("bob", log_on("bob", &token), "403 101");
    net.finish();
}

#[test]
fn a_user_can_be_added_and_removed() {
    let mut net = crew();
    net.reload(&["user = [{ id = '@zoe', profiles = ['responder'] }]"]);
    net.log_on(&["zoe"]);
    net.call("zoe", "bob");
    net.reload(&[]);
    net.accept("zoe", "BYE");
    net.accept("bob", "BYE");
    assert_eq!(net.counts().clients, 3);
    net.finish();
}

#[test]
fn a_lost_membership_ends_the_affiliation_and_the_leg_but_not_the_call() {
    let mut net = crew();
    let mut legs = fire_call(&mut net, &["bob", "dave"]);
    net.reload(&[WITHOUT_BOB]);
    net.accept("bob", "BYE");
    assert_eq!(net.groups_of("bob"), [""; 0]);
    net.hang_up(&mut legs[0]);
    net.accept("dave", "BYE");
    net.finish();
}

#[test]
fn a_disabled_group_loses_its_call() {
    let mut net = crew();
    fire_call(&mut net, &["bob", "dave"]);
    net.reload(&["group = [{ id = '@fire', disabled = true }]"]);
    for who in ["alice", "bob", "dave"].iter() {
        net.accept(who, "BYE");
    }
    net.finish();
}

#[test]
fn new_rights_and_implicit_affiliations_hold_without_a_new_log_on() {
    let mut net = Net::lab();
    net.log_on(&["bob", "grace", "carol"]);
    net.ask("grace", private_call("grace", "carol"), "403 144");
    net.reload(&["profile.trainee.callable = ['@carol']\nprofile.responder.implicit_affiliations = ['@lounge']"]);
    net.talk("grace", "carol", private_call("grace", "carol"));
    assert_eq!(net.groups_of("bob"), ids(&["lounge"]));
    net.finish();
}

#[test]
fn an_alias_and_a_subscription_go_with_the_right_to_them() {
    let mut net = crew();
    net.ask("dave", activate("dave", &["duty-officer"]), "200");
    net.subscribe("alice", subscribe("alice", "presence", "medic"));
    net.reload(&[
        "group = [{ id = '@medic', may_list = [] }]\nfunctional_alias = [{ id = '@duty-officer', users = [] }]",
    ]);
    assert!(net.accept("alice", "NOTIFY").header("Subscription-State").starts_with("terminated"));
    assert!(net.nodes[0].store.values().all(|record| !record.contains("duty-officer")));
    net.finish();
}

#[test]
fn a_client_is_judged_by_the_new_configuration_before_its_turn_in_the_review() {
    let names: Vec<String> = (0..600).map(|number| format!("user{number}")).collect();
    let users: Vec<String> =
        names.iter().map(|name| format!("{{ id = '@{name}', profiles = ['responder'] }}")).collect();
    let crowd = format!("user = [{}]", users.join(","));
    let mut net = Net::with(&crowd);
    net.log_on(&["bob", "alice"]);
    for name in names.iter() {
        net.log_on(&[name]);
    }
    let now = net.now;
    net.nodes[0]
        .core
        .reconfigure(now, config(&[&crowd, "profile.mute = {}\nuser = [{ id = '@bob', profiles = ['mute'] }]"]));
    assert_eq!(net.nodes[0].core.poll_timeout(), Some(now));
    net.ask("bob", private_call("bob", "alice"), "403 107");
    net.finish();
}

#[test]
fn draining_refuses_options_and_new_calls_and_serves_those_that_are_up() {
    let mut net = crew();
    let first = net.call("alice", "bob");
    net.call("alice", "dave");
    net.nodes[0].core.drain();
    net.ask("alice", Draft::new("OPTIONS"), "503");
    net.ask("bob", private_call("bob", "dave"), "503");
    net.end(first);
    let now = net.now;
    net.nodes[0].core.end_calls(now);
    net.settle();
    net.accept("alice", "BYE");
    net.accept("dave", "BYE");
    net.finish();
}

#[test]
fn a_draining_server_serves_priority_requests_and_lets_others_join_them() {
    let mut net = crate::group_calls::fire("", "profile.dispatcher.allow = ['emergency-private-call']");
    net.nodes[0].core.drain();
    net.ask("alice", group_call("alice", "fire"), "503");
    net.ask("alice", group_call("alice", "fire").param(&emergency(false)), "503");
    net.talk("alice", "bob", private_call("alice", "bob").param(&emergency(true)));
    let mut party = net.gather("bob", group_call("bob", "fire").param(&emergency(true)), &["alice", "dave"]);
    net.leave(&mut party, "dave");
    net.enter(&mut party, "dave", group_call("dave", "fire"), "200 123");
    net.wind_up();

    for (indication, field) in [(alert(true), "alert-ind"), (peril(true), "imminentperil-ind")] {
        let mut net = Net::lab();
        net.join(&["bob", "carol"], "lounge");
        net.nodes[0].core.drain();
        let ok = net.ask("bob", chat("bob", "lounge").param(&indication), "200");
        net.confirm("bob", &ok);
        assert!(net.drain("carol").iter().any(|message| message.value(field) == "true"));
        net.wind_up();
    }
}

#[test]
fn members_learn_of_a_temporary_group_beyond_their_limit_and_lose_its_call_with_it() {
    let limit = "profile.responder.max_affiliations = 1";
    let mut net = Net::with(limit);
    net.join(&["alice", "bob"], "fire");
    net.subscribe("bob", subscribe("bob", "presence", "bob"));
    net.reload(&[limit, "group = [{ id = '@search', creator = '@alice', members = ['@alice', '@bob'] }]"]);
    assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&["fire", "search"]));
    net.ask("bob", affiliate("bob", &["lounge"]), "200");
    assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&["lounge", "search"]));

    net.send("bob", invite("bob", "prearranged").param(&uri("mcptt-request-uri", "search")));
    let invitation = net.expect("alice", "INVITE");
    net.answer("alice", &invitation);
    let ok = net.expect("bob", "200");
    net.confirm("bob", &ok);
    net.reload(&[limit]);
    for who in ["alice", "bob"].iter() {
        net.accept(who, "BYE");
    }
    assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&["lounge"]));
    net.finish();
}

#[test]
fn a_removed_partner_takes_its_affiliations_with_it_and_is_owed_nothing() {
    let mut net = crate::partners::systems("", "");
    net.ask("bob", affiliate("bob", &["fire", "police@partner"]), "200");
    net.ask("pat@partner", affiliate("pat@partner", &["fire"]), "200");
    net.ask("alice", regroup("alice", "flood", &["medic", "boats@partner"]), "200");
    let has = |net: &Net, wanted: &str| net.nodes[0].store.keys().any(|(kind, _)| kind == wanted);
    assert!(has(&net, "guest") && has(&net, "delegation"));

    net.reload(&["partner = []"]);
    assert_eq!(net.groups_of("bob"), ids(&["fire"]));
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    assert!(!has(&net, "guest") && !has(&net, "delegation"));
    // The other system is not told, and keeps bob until its own operator removes us.
    assert!(net.nodes[1].store.remove(&("guest".into(), ids(&["police@partner", "bob"]).join(" "))).is_some());
    net.finish();
}
