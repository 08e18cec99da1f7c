//! Affiliation and calls across systems.

use crate::partners::systems;
use crate::regroup::expect_notices;
use crate::support::*;

pub const PAT: &str = "pat@partner";
pub const SAM: &str = "sam@partner";

/// flood is our fire and the partner's police. bob, pat and sam are in it.
pub fn flood(template: &str, patch: &str, theirs: &str) -> Net {
    let mut net = systems(patch, theirs);
    net.join(&[SAM], "police@partner");
    net.ask(
        "alice",
        regroup("alice", "flood", &["fire", "police@partner"]).replace(&id("template"), &id(template)),
        "200",
    );
    expect_notices(&mut net, &["bob", PAT, SAM], "create", "flood");
    net
}

fn statuses(notify: &Msg) -> Vec<(String, String)> {
    notify
        .attributes("mcpttPI10:affiliation", "group")
        .into_iter()
        .zip(notify.attributes("mcpttPI10:affiliation", "status"))
        .collect()
}

#[test]
fn a_user_is_affiliating_to_a_partners_group_until_its_owner_confirms() {
    let mut net = systems("group = [{ id = '@fire', may_list = ['@alice'] }]", "");
    net.subscribe(PAT, subscribe(PAT, "presence", PAT));
    net.nodes[0].cut_off = true;
    net.ask(PAT, affiliate(PAT, &["fire", "medic"]), "200");
    assert_eq!(
        statuses(&net.accept(PAT, "NOTIFY")),
        [(id("fire"), "affiliating".into()), (id("medic"), "affiliating".into())]
    );
    let publish = net.between_servers[0].clone();
    assert_eq!(
        [publish.attributes("presence", "entity"), publish.attributes("tuple", "id")],
        [ids(&["fire"]), ids(&[PAT])]
    );
    publish.assert_values(&[("mcptt-request-uri", "@fire"), ("mcptt-calling-user-id", &id(PAT))]);

    net.phone(PAT).obliging = true;
    net.advance(secs(100));
    net.restart_node(1);
    net.nodes[0].cut_off = false;
    net.advance(secs(40));
    net.phone(PAT).obliging = false;
    assert_eq!(
        statuses(&net.subscribe(PAT, subscribe(PAT, "presence", PAT).set("Expires", 0)).1),
        [(id("fire"), "affiliated".into())]
    );
    net.restart();
    assert_eq!(
        net.subscribe("alice", subscribe("alice", "presence", "fire")).1.attributes("tuple", "id"),
        ids(&["bob", PAT])
    );
    net.phone(PAT).obliging = true;
    net.send(PAT, log_off(PAT));
    assert_eq!(net.accept("alice", "NOTIFY").attributes("tuple", "id"), ids(&["bob"]));
    net.finish();
}

#[test]
fn a_call_on_a_partners_group_works_in_both_directions_and_its_refusals_come_back() {
    let mut net = systems("", "");
    net.log_on(&[SAM]);
    net.ask(SAM, group_call(SAM, "fire"), "403 116");
    assert_eq!(
        net.ask(PAT, group_call(PAT, "fire"), "403 120").header("Warning").split(' ').nth(1),
        Some("as.mcptt.example.org")
    );
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    let party = net.gather(PAT, group_call(PAT, "fire"), &["bob"]);
    party.invited().assert_values(&[("mcptt-calling-user-id", &id(PAT)), ("mc-org", "Police")]);
    net.disperse(party);

    net.join(&["dave"], "fire");
    let mut party = net.gather("bob", group_call("bob", "fire"), &["dave", PAT]);
    assert!(
        party.invited().header("From").contains("partner.example.org")
            && party.invited().header("Answer-Mode") == "Auto"
    );
    party.invited().assert_values(&[
        ("mcptt-request-uri", &id(PAT)),
        ("mcptt-calling-user-id", "@bob"),
        ("mcptt-calling-group-id", "@fire"),
    ]);
    net.leave(&mut party, PAT);
    net.advance(secs(16));
    net.enter(&mut party, PAT, group_call(PAT, "fire"), "200 123").assert_values(&[("mcptt-calling-user-id", "@bob")]);
    net.ask(PAT, affiliate(PAT, &[]), "200");
    net.expect_bye(&mut party, &[PAT]);
    net.disperse(party);
    net.finish();
}

#[test]
fn a_partners_user_who_affiliates_during_a_call_is_invited_at_once() {
    let mut net = systems("", "");
    net.join(&["dave"], "fire");
    net.gather("bob", group_call("bob", "fire"), &["dave"]);
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    net.expect(PAT, "INVITE");
    net.wind_up();
}

#[test]
fn another_client_of_the_caller_is_told_who_began_a_partners_call() {
    let mut net = systems("", "");
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    net.gather(PAT, group_call(PAT, "fire"), &["bob"]);
    net.join(&["pat@partner#2"], "fire");
    net.expect("pat@partner#2", "INVITE").assert_values(&[("mcptt-calling-user-id", &id(PAT))]);
    net.wind_up();
}

#[test]
fn a_call_on_the_regroup_reaches_everyone_whichever_side_starts_it() {
    let mut net = flood("template", "", "");
    net.between_servers.clear();
    let mut party = net.gather("bob", group_call("bob", "flood"), &[PAT, SAM]);
    let invites: Vec<&Msg> = net.between_servers.iter().filter(|message| message.kind() == "INVITE").collect();
    assert_eq!(invites.len(), 1);
    invites[0].assert_values(&[("mcptt-request-uri", "@police@partner"), ("mcptt-calling-group-id", "@flood")]);
    assert!(net.between_servers.iter().all(|message| !message.text.contains("pat@") && !message.text.contains("sam@")));
    net.leave(&mut party, "bob");
    net.expect_silence();
    for who in [PAT, SAM].iter() {
        net.leave(&mut party, who);
    }

    let mut party = net.gather(PAT, group_call(PAT, "flood"), &["bob", SAM]);
    party.invited().assert_values(&[("mcptt-calling-user-id", &id(PAT)), ("mcptt-calling-group-id", "@flood")]);
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    net.expect_bye(&mut party, &[PAT, SAM]);
    expect_notices(&mut net, &["bob", PAT, SAM], "remove", "flood");
    net.expect_bye(&mut party, &["bob"]);
    net.finish();
}

#[test]
fn a_user_regroup_is_called_from_either_system() {
    let mut net = systems("", "");
    net.ask("alice", regroup_users("alice", "flood", &["bob", PAT]), "200");
    expect_notices(&mut net, &["bob", PAT], "create", "flood");
    for (caller, invitee) in [("bob", PAT), (PAT, "bob")] {
        let party = net.gather(caller, group_call(caller, "flood"), &[invitee]);
        net.disperse(party);
    }
    net.finish();
}

#[test]
fn a_user_in_constituents_of_both_systems_is_told_and_invited_once() {
    let mut net = systems("", "");
    net.join(&["dave"], "fire");
    net.log_on(&[SAM]);
    net.ask(SAM, affiliate(SAM, &["boats@partner", "police@partner"]), "200");
    net.ask(PAT, affiliate(PAT, &["fire", "police@partner"]), "200");
    net.ask("bob", affiliate("bob", &["police@partner"]), "200");
    net.ask("alice", regroup("alice", "flood", &["fire", "police@partner", "boats@partner"]), "200");
    expect_notices(&mut net, &["bob", "dave", PAT, SAM], "create", "flood");
    let mut party = net.gather("dave", group_call("dave", "flood"), &["bob", PAT, SAM]);
    net.advance(secs(20));
    net.expect_silence();
    net.leave(&mut party, SAM);
    net.disperse(party);
    net.finish();
}

#[test]
fn a_partners_user_in_a_regroup_of_our_own_groups_is_told_also_when_late() {
    let mut net = systems("", "");
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    expect_notices(&mut net, &["bob"], "create", "flood");
    net.ask("alice", affiliate("alice", &["fire"]), "200");
    expect_notices(&mut net, &["alice"], "create", "flood");
    let mut party = net.gather("alice", group_call("alice", "flood"), &["bob"]);
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    expect_notices(&mut net, &[PAT], "create", "flood");
    if net.phone(PAT).inbox.is_empty() {
        net.advance(secs(15));
    }
    net.take_invite(&mut party, PAT);
    net.disperse(party);
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, &["alice", "bob", PAT], "remove", "flood");
    net.finish();
}

#[test]
fn at_the_partner_latecomers_are_brought_in_and_those_who_left_are_not() {
    let mut net = flood("template", "floor.group_hang_time = 'never'", "");
    net.join(&["dave"], "fire");
    expect_notices(&mut net, &["dave"], "create", "flood");
    let mut party = net.gather("bob", group_call("bob", "flood"), &["dave", PAT, SAM]);
    let late = |net: &mut Net, who: &str| {
        net.join(&[who], "police@partner");
        expect_notices(net, &[who], "create", "flood");
    };
    late(&mut net, "chief@partner");
    net.take_invite(&mut party, "chief@partner");
    for who in [PAT, SAM, "chief@partner"].iter() {
        net.leave(&mut party, who);
    }
    net.advance(secs(16));
    net.expect_silence();

    // With nobody of the constituent in the call, it takes the owner's next try.
    net.ask(SAM, affiliate(SAM, &[]), "200");
    expect_notices(&mut net, &[SAM], "remove", "flood");
    net.ask(SAM, affiliate(SAM, &["police@partner"]), "200");
    expect_notices(&mut net, &[SAM], "create", "flood");
    net.advance(secs(14));
    net.take_invite(&mut party, SAM);
    net.leave(&mut party, SAM);
    net.disperse(party);
    net.finish();
}

#[test]
fn out_of_date_clients_at_the_partner_are_put_right() {
    let mut net = flood("template", "", "");
    net.ask(PAT, group_call(PAT, "police@partner"), "403 148");
    expect_notices(&mut net, &[PAT], "create", "flood");
    net.ask("chief@partner", group_call("chief@partner", "flood"), "403 120");
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, &["bob", PAT, SAM], "remove", "flood");
    net.ask(PAT, group_call(PAT, "flood"), "404 163");
    expect_notices(&mut net, &[PAT], "remove", "flood");
    net.finish();
}

#[test]
fn a_broadcast_regroup_is_one_way_at_the_partner_too() {
    let mut net = flood("announce", "", "");
    net.ask(PAT, group_call(PAT, "flood").extension(&plain("x:may-regroup", true)), "403 119");
    net.ask("chief@partner", affiliate("chief@partner", &["police@partner"]), "200");
    expect_notices(&mut net, &["chief@partner"], "create", "flood");
    let mut party = net.gather("chief@partner", group_call("chief@partner", "flood"), &["bob", PAT, SAM]);
    party.invited().assert_values(&[("broadcast-ind", "true")]);
    net.leave(&mut party, "chief@partner");
    net.expect_bye(&mut party, &["bob", PAT, SAM]);
    net.finish();
}

#[test]
fn an_owner_that_missed_a_deaffiliation_is_put_right_by_its_next_invitation() {
    let mut net = systems("", "");
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    net.nodes[1].cut_off = true;
    net.ask(PAT, affiliate(PAT, &[]), "200");
    net.restart_node(1);
    net.nodes[1].cut_off = false;
    let has_remote_member = |net: &Net| net.nodes[0].store.keys().any(|(kind, _)| kind == "guest");
    assert!(has_remote_member(&net));
    net.ask("bob", group_call("bob", "fire"), "480");
    assert!(!has_remote_member(&net));
    net.finish();
}
