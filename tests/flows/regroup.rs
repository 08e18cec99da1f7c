//! Forming and cancelling regroups in one system (TS 23.379 §10.6.2.9.2, §10.6.2.12).

use crate::support::*;

/// bob is affiliated to fire, and carol to medic. dave is logged on, and no more.
fn crew(patch: &str) -> Net {
    let mut net = Net::with(patch);
    net.log_on(&["alice", "dave"]);
    net.join(&["bob"], "fire");
    net.join(&["carol"], "medic");
    net
}

#[track_caller]
pub fn expect_notices(net: &mut Net, clients: &[&str], action: &str, regroup: &str) -> Msg {
    let notices = clients.iter().map(|who| {
        let notice = net.accept(who, "MESSAGE");
        notice
            .assert_values(&[
                ("mcptt-request-uri", &id(who)),
                ("regroup-action", action),
                ("mcptt-regroup-uri", &id(regroup)),
            ])
            .clone()
    });
    notices.collect::<Vec<_>>().pop().unwrap()
}

#[test]
fn affiliated_members_and_only_they_are_told_and_affiliated() {
    let mut net = crew("");
    net.subscribe("bob", subscribe("bob", "presence", "bob"));
    assert_eq!(net.ask("alice", regroup("alice", "flood", &["fire", "medic"]), "200").body(), "");
    let notice = expect_notices(&mut net, &["carol", "bob"], "create", "flood");
    assert_eq!((notice.uri(), notice.values("group")), (&*impu("bob"), ids(&["fire", "medic"])));
    assert_eq!(
        (notice.header("P-Asserted-Identity"), notice.all("Accept-Contact").len()),
        ("<sip:mcptt@mcptt.example.org>", 2)
    );
    notice.assert_values(&[("mcptt-calling-user-id", "@alice"), ("preconfigured-group", "@template"), ("user", "")]);
    assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&["fire", "flood"]));

    net.advance(secs(1_000_000));
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, &["bob", "carol"], "remove", "flood")
        .assert_values(&[("preconfigured-group", "@template"), ("group", "")]);
    assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&["fire"]));
    net.ask("alice", regroup("alice", "flood", &["medic"]), "200");
    expect_notices(&mut net, &["carol"], "create", "flood");
    net.finish();
}

#[test]
fn nothing_waits_for_a_member_and_any_dispatcher_may_cancel() {
    let mut net = crew("user = [{ id = '@dave', profiles = ['dispatcher'] }]");
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]).replace(&id("template"), &id("lounge")), "200");
    let notice = net.expect("carol", "MESSAGE");
    net.respond("carol", &notice, Draft::new(480));
    net.advance(64 * T1);
    net.drain("bob");
    assert_eq!([net.groups_of("bob"), net.groups_of("carol")], [ids(&["fire", "flood"]), ids(&["flood", "medic"])]);
    let lenient = cancel_regroup("dave", "flood").replace("<preconfig-group-id></preconfig-group-id>", "");
    net.ask("dave", lenient.replace(&plain("mcptt-regroup-uri", id("flood")), &id("flood")).without_part(INFO), "200");
    expect_notices(&mut net, &["bob", "carol"], "remove", "flood").assert_values(&[("mcptt-calling-user-id", "@dave")]);
    net.finish();
}

#[test]
fn each_refusal_has_its_status_and_leaves_nothing_half_made() {
    let mut net = crew("group = [{ id = '@boats', regrouped = true }]");
    net.ask("alice", regroup("alice", "storm", &["lounge"]), "200");
    let flood = |groups: &[&str]| regroup("alice", "flood", groups);
    net.ask("erin", flood(&[]).replace("</mcpttinfo>", ""), "404 141");
    net.ask("alice", flood(&["fire"]).without("Accept-Contact"), "403");
    net.ask("alice", flood(&[]), "400");
    net.ask("alice", flood(&["fire"]).replace(&members("group", &["fire"]), ""), "400");
    net.ask(
        "alice",
        flood(&["fire"]).replace("<regroup-action>", &(members("user", &["bob"]) + "<regroup-action>")),
        "400",
    );
    net.ask("alice", flood(&["fire"]).replace(">create<", ">merge<"), "400");
    net.ask("alice", flood(&["fire"]).replace(&id("template"), ""), "400");
    net.ask("alice", flood(&["fire"]).replace(&id("flood"), "flood"), "400");
    net.ask("bob", regroup("bob", "fire", &["nowhere"]), "403 160");
    net.ask("bob", cancel_regroup("bob", "storm"), "403 161");
    net.ask("alice", regroup("alice", "storm", &["fire"]).replace(&id("template"), &id("nowhere")), "480 163");
    for taken in ["storm", "medic", "template", "bob"] {
        net.ask("alice", regroup("alice", taken, &["fire", "nowhere"]), "403 165");
    }
    net.ask("alice", flood(&["fire", "lounge", "nowhere"]), "480 163");
    net.ask("alice", flood(&["fire", "flood"]), "480 163");
    for regrouped in ["lounge", "storm", "boats"] {
        net.ask("alice", flood(&["fire", regrouped]), "403 148");
    }
    net.ask("alice", regroup_users("alice", "flood", &["nobody"]), "480");
    net.ask("alice", cancel_regroup("alice", "flood"), "403 163");
    net.expect_silence();

    net.ask("alice", flood(&["fire", "fire"]), "200");
    assert_eq!(expect_notices(&mut net, &["bob"], "create", "flood").values("group"), ids(&["fire"]));
    net.finish();
}

#[test]
fn a_client_joins_with_its_first_constituent_and_leaves_with_its_last() {
    let mut net = crew("");
    net.ask("bob", affiliate("bob", &["fire", "lounge"]), "200");
    net.ask("alice", regroup("alice", "flood", &["fire", "lounge"]), "200");
    expect_notices(&mut net, &["bob"], "create", "flood");
    for groups in [["lounge"], ["fire"]] {
        net.ask("bob", affiliate("bob", &groups), "200");
        assert!(net.groups_of("bob").contains(&id("flood")));
    }
    net.ask("bob", affiliate("bob", &["flood"]), "200");
    expect_notices(&mut net, &["bob"], "remove", "flood");
    assert_eq!(net.groups_of("bob"), [""; 0]);

    net.ask("dave", affiliate("dave", &["fire"]), "200");
    expect_notices(&mut net, &["dave"], "create", "flood").assert_values(&[("preconfigured-group", "@template")]);
    net.ask("dave", log_off("dave"), "200");
    assert_eq!(net.counts().regroups, 1);
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    net.finish();
}

#[test]
fn a_user_regroup_needs_no_affiliation_blocks_no_group_and_waits_for_those_offline() {
    let mut net = crew("");
    net.ask("alice", regroup_users("alice", "chiefs", &["bob", "dave", "erin", "nobody"]), "200");
    let notice = expect_notices(&mut net, &["bob", "dave"], "create", "chiefs");
    assert_eq!((notice.values("user"), notice.values("group")), (ids(&["bob", "dave", "erin"]), vec![]));
    net.ask("alice", regroup_users("alice", "divers", &["bob"]), "200");
    expect_notices(&mut net, &["bob"], "create", "divers");
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    expect_notices(&mut net, &["bob"], "create", "flood");
    assert_eq!(net.groups_of("bob"), ids(&["chiefs", "divers", "fire", "flood"]));

    net.log_on(&["erin"]);
    expect_notices(&mut net, &["erin"], "create", "chiefs");
    net.log_on(&["erin"]);
    net.ask("alice", cancel_regroup("alice", "chiefs"), "200");
    expect_notices(&mut net, &["bob", "dave", "erin"], "remove", "chiefs").assert_values(&[("user", "")]);
    assert_eq!(net.groups_of("bob"), ids(&["divers", "fire", "flood"]));
    net.finish();
}

#[test]
fn a_large_user_regroup_reaches_everyone_and_lists_only_the_recipient() {
    let names: Vec<String> = (0..300).map(|n| format!("u{n}")).collect();
    let users: Vec<String> =
        names.iter().map(|name| format!("{{ id = '@{name}', profiles = ['responder'] }}")).collect();
    let mut net = crew(&format!("user = [{}]", users.join(", ")));
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    net.log_on(&names);
    net.ask("alice", regroup_users("alice", "all", &names), "200");
    assert_eq!(expect_notices(&mut net, &names, "create", "all").values("user"), ids(&["u299"]));
    net.finish();
}

#[test]
fn requests_that_race_with_a_write_give_one_result() {
    let mut net = crew("");
    net.log_on(&["alice#2"]);
    net.hold_writes();
    let forming = net.send("alice", regroup("alice", "flood", &["fire"]));
    net.ask("alice#2", regroup("alice#2", "flood", &["medic"]), "403 165");
    net.ask("alice#2", regroup("alice#2", "storm", &["medic", "fire"]), "403 148");
    net.ask("alice#2", cancel_regroup("alice#2", "flood"), "403 163");
    net.ask("dave", affiliate("dave", &["fire"]), "200");
    net.expect_silence();
    net.finish_writes();
    net.conclude("alice", &forming, "200");
    expect_notices(&mut net, &["bob", "dave"], "create", "flood");

    let cancels = ["alice", "alice#2"].map(|who| net.send(who, cancel_regroup(who, "flood")));
    assert_eq!(net.groups_of("bob"), ids(&["fire", "flood"]));
    net.finish_writes();
    net.conclude("alice", &cancels[0], "200");
    net.conclude("alice#2", &cancels[1], "403 163");
    expect_notices(&mut net, &["bob", "dave"], "remove", "flood");
    net.finish();
}

#[test]
fn what_cannot_be_stored_does_not_happen() {
    let mut net = crew("");
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    expect_notices(&mut net, &["bob"], "create", "flood");
    net.nodes[0].store_fails = true;
    net.ask("alice", regroup("alice", "storm", &["medic"]), "500");
    net.ask("alice", cancel_regroup("alice", "flood"), "500");
    assert_eq!([net.groups_of("bob"), net.groups_of("carol")], [ids(&["fire", "flood"]), ids(&["medic"])]);
    net.nodes[0].store_fails = false;
    net.ask("alice", regroup("alice", "storm", &["medic"]), "200");
    expect_notices(&mut net, &["carol"], "create", "storm");
    net.finish();
}
