//! Regroups across systems (TS 23.379 §10.6.2.9.3), with three real cores: `mcptt`, `partner` and `third`.

use crate::regroup::expect_notices;
use crate::support::*;

const SYSTEMS: [&str; 3] = ["mcptt", "partner", "third"];

/// Each other system has a dispatcher, chief, and two responders, pat and sam, who are members of
/// its police and boats groups. pat is also a member of our fire, and bob of the partner's police.
pub fn systems(patch: &str, others_patch: &str) -> Net {
    let partners = |own: &str| -> String {
        let others = SYSTEMS.iter().enumerate().filter(|(_, system)| **system != own);
        others.map(|(index, system)| format!("[[partner]]\ndomain = '{system}.example.org'\npsi = '@mcptt@{system}'\naddress = 'udp:127.0.0.1:{}'\n", 5060 + 100 * index)).collect()
    };
    let ours = format!(
        "group = [{{ id = '@fire', members = ['@alice', '@bob', '@dave', '@pat@partner'] }}]\n{}",
        partners("mcptt")
    );
    let mut net = Net::of(&[&ours, patch]);
    for (index, system) in SYSTEMS.iter().enumerate().skip(1) {
        let theirs = format!(
            "server = {{ host = 'as.{system}.example.org', psi = ['@mcptt@{system}'], listen = ['udp:127.0.0.1:{}'] }}
             user = [{{ id = '@chief@{system}', profiles = ['dispatcher'] }}, {{ id = '@pat@{system}', profiles = ['responder'], organisation = 'Police' }},
                     {{ id = '@sam@{system}', profiles = ['responder'] }}]
             group = [{{ id = '@police@{system}', members = ['@chief@{system}', '@pat@{system}', '@sam@{system}', '@bob'] }},
                      {{ id = '@boats@{system}', members = ['@pat@{system}', '@sam@{system}'] }}, {{ id = '@template@{system}', preconfigured_only = true }}]
             media.ports = '3{index}000-3{index}099'
             {}",
            5060 + 100 * index,
            partners(system)
        );
        net.add_node(system, config_without_directory(&[&theirs, if index == 1 { others_patch } else { "" }]));
    }
    net.log_on(&["alice", "chief@partner", "chief@third"]);
    net.join(&["bob"], "fire");
    net.join(&["pat@partner"], "police@partner");
    net.join(&["sam@third"], "police@third");
    net.between_servers.clear();
    net
}

const ALL: &[&str] = &["fire", "police@partner", "police@third"];
const MEMBERS: &[&str] = &["bob", "pat@partner", "sam@third"];

pub fn regroups(net: &Net) -> Vec<usize> {
    net.nodes.iter().map(|node| node.core.counts().regroups).collect()
}

pub fn theirs(who: &str, name: &str, groups: &[&str]) -> Draft {
    regroup(who, name, groups).replace(&id("template"), &id(&who.replace("chief", "template")))
}

/// The regroup requests that have gone to a system, without their retransmissions.
fn requests_to(net: &Net, index: usize) -> Vec<Msg> {
    let mut requests: Vec<Msg> = net
        .between_servers
        .iter()
        .filter(|message| message.kind() == "MESSAGE" && message.flow.remote == net.nodes[index].address)
        .cloned()
        .collect();
    requests.dedup();
    requests
}

/// Sends a server's request again as a new transaction, and gives the status.
fn replay(net: &mut Net, request: &Msg) -> String {
    let text = request
        .text
        .replace("branch=z9hG4bK", &format!("branch=z9hG4bK{}", net.history.len()))
        .replace("Call-ID: ", &format!("Call-ID: {}", net.history.len()));
    net.inject(mcptt::Flow::new(request.flow.transport, request.flow.remote, request.flow.local), text);
    net.between_servers.last().unwrap().kind()
}

/// Nothing is left of a failed regroup: all of its groups can be regrouped again.
#[track_caller]
fn assert_all_free(net: &mut Net) {
    assert_eq!(regroups(net), [0, 0, 0]);
    assert_eq!(net.nodes[0].store.keys().find(|(kind, _)| kind == "delegation"), None);
    net.ask("alice", regroup("alice", "flood", ALL), "200");
    expect_notices(net, MEMBERS, "create", "flood");
}

#[test]
fn a_regroup_is_formed_and_cancelled_in_three_systems() {
    let mut net = systems("", "");
    net.ask("alice", regroup("alice", "flood", ALL), "200");
    let notice = expect_notices(&mut net, MEMBERS, "create", "flood");
    assert_eq!(
        (notice.header("P-Asserted-Identity"), notice.values("group")),
        ("<sip:mcptt@third.example.org>", ids(ALL))
    );
    notice.assert_values(&[("mcptt-calling-user-id", "@alice"), ("preconfigured-group", "@template")]);
    let [request] = &requests_to(&net, 1)[..] else { panic!() };
    assert_eq!(
        [request.uri(), request.header("P-Asserted-Identity")],
        ["sip:mcptt@partner.example.org", "<sip:mcptt@mcptt.example.org>"]
    );
    assert_eq!(
        (request.values("group"), request.values("user"), request.all("Accept-Contact").len()),
        (ids(ALL), vec![], 2)
    );
    assert_eq!(net.groups_of("pat@partner"), ids(&["flood", "police@partner"]));

    net.join(&["sam@partner"], "police@partner");
    expect_notices(&mut net, &["sam@partner"], "create", "flood");
    net.ask("chief@partner", theirs("chief@partner", "riot@partner", &["police@partner"]), "403 148");
    net.ask("chief@partner", cancel_regroup("chief@partner", "flood"), "403 161");
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, &[MEMBERS, &["sam@partner"]].concat(), "remove", "flood")
        .assert_values(&[("preconfigured-group", "@template")]);
    net.ask("sam@partner", log_off("sam@partner"), "200");
    assert_all_free(&mut net);
    net.finish();
}

#[test]
fn a_refusal_comes_back_with_its_warning_and_the_other_partner_is_rolled_back() {
    let mut net = systems("", "");
    net.ask("chief@third", theirs("chief@third", "riot@third", &["police@third"]), "200");
    expect_notices(&mut net, &["sam@third"], "create", "riot@third");
    net.phone("pat@partner").obliging = true;
    let refusal = net.ask("alice", regroup("alice", "flood", ALL), "480 148");
    assert_eq!(refusal.header("Warning"), "399 as.third.example.org \"148 group is regrouped\"");
    net.advance(secs(1));
    let told = net
        .history
        .iter()
        .map(|(_, message)| message)
        .filter(|message| message.value("mcptt-request-uri") == id("pat@partner"));
    assert_eq!(
        told.map(|notice| notice.value("regroup-action")).filter(|action| !action.is_empty()).collect::<Vec<_>>(),
        ["create", "remove"]
    );
    net.phone("pat@partner").obliging = false;
    net.ask("alice", regroup("alice", "flood", &["fire", "nowhere@partner"]), "480 163");
    net.ask("alice", regroup("alice", "flood", &["fire", "police@unknown"]), "480 163");
    net.ask("alice", regroup("alice", "flood@partner", &["fire"]), "403 165");
    net.ask("chief@third", cancel_regroup("chief@third", "riot@third"), "200");
    expect_notices(&mut net, &["sam@third"], "remove", "riot@third");
    assert_all_free(&mut net);
    net.finish();
}

#[test]
fn a_silent_partner_fails_the_regroup_in_time_and_delays_nothing_else() {
    let mut net = systems("", "");
    net.nodes[2].cut_off = true;
    let request = net.send("alice", regroup("alice", "flood", ALL));
    expect_notices(&mut net, &["pat@partner"], "create", "flood");
    net.ask("alice", regroup("alice", "storm", &["medic"]), "200");
    net.ask("alice", regroup("alice", "fog", &["fire"]), "403 148");
    net.ask("alice", cancel_regroup("alice", "storm"), "200");
    net.advance(secs(5));
    net.conclude("alice", &request, "480");
    expect_notices(&mut net, &["pat@partner"], "remove", "flood");

    // The ID and our own groups are free at once, though the silent partner is still owed a removal.
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    for action in ["create", "remove"].iter() {
        expect_notices(&mut net, &["bob"], action, "flood");
    }
    net.advance(secs(300));
    net.nodes[2].cut_off = false;
    net.advance(secs(70));
    assert_all_free(&mut net);
    net.finish();
}

#[test]
fn a_partner_that_answers_too_late_is_rolled_back() {
    let mut net = systems("", "");
    net.phone("pat@partner").obliging = true;
    net.phone("sam@third").obliging = true;
    net.nodes[2].held = Some(Vec::new());
    let request = net.send("alice", regroup("alice", "flood", ALL));
    net.advance(secs(6));
    net.conclude("alice", &request, "480");
    net.finish_writes();
    assert_eq!(regroups(&net), [0, 0, 1]);
    net.nodes[2].held = None;
    net.advance(secs(40));
    assert_eq!(
        net.history
            .iter()
            .rfind(|(_, message)| message.value("mcptt-request-uri") == id("sam@third"))
            .unwrap()
            .1
            .value("regroup-action"),
        "remove"
    );
    for who in ["pat@partner", "sam@third"].iter() {
        net.phone(who).obliging = false;
    }
    assert_all_free(&mut net);
    net.finish();
}

#[test]
fn of_two_systems_that_regroup_each_others_groups_at_most_one_wins() {
    for first_wins in [false, true] {
        let mut net = systems("", "");
        for who in MEMBERS.iter() {
            net.phone(who).obliging = true;
        }
        for node in &mut net.nodes {
            node.held = Some(Vec::new());
        }
        net.send("alice", regroup("alice", "flood", &["fire", "police@partner"]));
        if first_wins {
            net.finish_writes();
        }
        net.send("chief@partner", theirs("chief@partner", "riot@partner", &["police@partner", "fire"]));
        for _ in 0..4 {
            net.finish_writes();
        }
        for node in &mut net.nodes {
            node.held = None;
        }
        net.advance(secs(5));
        let outcomes = ["alice", "chief@partner"].map(|who| net.drain(who)[0].kind());
        let winners = outcomes.iter().filter(|outcome| *outcome == "200").count();
        assert!(
            winners <= 1 && outcomes.iter().all(|outcome| outcome == "200" || outcome.ends_with("148")),
            "{outcomes:?}"
        );
        assert_eq!((regroups(&net), !first_wins || outcomes[0] == "200"), (vec![winners, winners, 0], true));
        net.finish();
    }
}

#[test]
fn a_partner_that_lost_a_race_for_our_group_still_learns_of_the_regroup() {
    let mut net = systems("", "");
    net.ask("pat@partner", affiliate("pat@partner", &["fire"]), "200");
    net.nodes[1].cut_off = true;
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    expect_notices(&mut net, &["bob"], "create", "flood");
    net.advance(T1 / 5);
    let request = net.send("chief@partner", theirs("chief@partner", "storm@partner", &["police@partner", "fire"]));
    net.nodes[1].cut_off = false;
    net.advance(secs(120));
    net.conclude("chief@partner", &request, "480 148");
    expect_notices(&mut net, &["pat@partner"], "create", "flood");
    net.wind_up();
}

/// Either server is restarted after each of the writes that a formation and a cancellation take.
#[test]
fn after_a_restart_at_any_step_both_systems_agree() {
    for (cancelling, restarted, writes) in (0..16).map(|case| (case & 1 == 1, case >> 1 & 1, case >> 2)) {
        let mut net = systems("", "");
        for who in MEMBERS.iter() {
            net.phone(who).obliging = true;
        }
        let formation = regroup("alice", "flood", &["fire", "police@partner"]);
        if cancelling {
            net.ask("alice", formation.clone(), "200");
        }
        for node in &mut net.nodes {
            node.held = Some(Vec::new());
        }
        net.send("alice", if cancelling { cancel_regroup("alice", "flood") } else { formation });
        for _ in 0..writes {
            net.finish_writes();
        }
        net.restart_node(restarted);
        for _ in 0..3 {
            net.finish_writes();
        }
        for node in &mut net.nodes {
            node.held = None;
        }
        net.advance(secs(70));
        let (counts, answer) = (regroups(&net), net.drain("alice").first().map(Msg::kind));
        assert_eq!(counts[0], counts[1], "{cancelling} {restarted} {writes}");
        assert!(
            answer.is_none_or(|answer| counts[0] == usize::from((answer == "200") != cancelling)),
            "{cancelling} {restarted} {writes}"
        );
        net.finish();
    }
}

#[test]
fn a_removal_is_repeated_across_a_broken_link_and_a_restart() {
    let mut net = systems("", "");
    assert_all_free(&mut net);
    net.nodes[1].cut_off = true;
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, &["bob", "sam@third"], "remove", "flood");
    net.advance(secs(3600));
    net.restart();
    net.advance(secs(100));
    assert_eq!(regroups(&net), [0, 1, 0]);
    net.nodes[1].cut_off = false;
    net.phone("pat@partner").obliging = true;
    net.advance(secs(62));
    net.phone("pat@partner").obliging = false;
    assert_all_free(&mut net);
    net.finish();
}

#[test]
fn a_removal_that_the_core_could_not_deliver_is_repeated() {
    let mut net = systems("", "");
    net.ask("alice", regroup("alice", "flood", &["fire", "police@partner"]), "200");
    assert_eq!(regroups(&net), [1, 1, 0]);
    net.nodes[1].cut_off = true;
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    let removal = net.between_servers.last().unwrap().clone();
    net.respond("scscf", &removal, Draft::new(480));
    net.nodes[1].cut_off = false;
    net.advance(secs(120));
    assert_eq!(net.nodes[1].core.counts().regroups, 0);
    net.wind_up();
}

#[test]
fn duplicated_and_reordered_requests_are_harmless() {
    let mut net = systems("", "");
    assert_all_free(&mut net);
    let create = requests_to(&net, 1).remove(0);
    assert_eq!(replay(&mut net, &create), "200");
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, MEMBERS, "remove", "flood");
    let remove = requests_to(&net, 1).pop().unwrap();
    assert_eq!([replay(&mut net, &remove), replay(&mut net, &create)], ["200", "403 165"]);

    // An old removal does not touch a new regroup of the same name.
    assert_all_free(&mut net);
    assert_eq!([replay(&mut net, &remove), replay(&mut net, &create)], ["200", "403 165"]);
    assert_eq!(regroups(&net), [1, 1, 1]);

    // A removal that overtakes its creation still wins.
    let later = |request: &Msg| Msg {
        text: request.text.replace("flood", "fog00").replace("police@partner", "boats0@partner"),
        ..*request
    };
    net.nodes[1].store_fails = true;
    assert_eq!(replay(&mut net, &later(&remove)), "500");
    net.nodes[1].store_fails = false;
    assert_eq!([replay(&mut net, &later(&remove)), replay(&mut net, &later(&create))], ["200", "403 165"]);
    net.finish();
}

#[test]
fn a_user_regroup_goes_on_without_a_partner_that_refuses() {
    let mut net = systems("", "");
    net.ask("alice", regroup_users("alice", "chiefs", &["nobody@third", "nobody@partner"]), "480");
    net.ask("alice", regroup_users("alice", "chiefs", &["bob", "pat@partner", "sam@partner", "nobody@third"]), "200");
    assert_eq!(
        expect_notices(&mut net, &["bob", "pat@partner"], "create", "chiefs").values("user"),
        ids(&["pat@partner", "sam@partner"])
    );
    assert_eq!(regroups(&net), [1, 1, 0]);
    let party = net.gather("pat@partner", group_call("pat@partner", "chiefs"), &["bob"]);
    net.disperse(party);
    net.ask("alice", cancel_regroup("alice", "chiefs"), "200");
    expect_notices(&mut net, &["bob", "pat@partner"], "remove", "chiefs");
    assert_all_free(&mut net);
    net.finish();
}
