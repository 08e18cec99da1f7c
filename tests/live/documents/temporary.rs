//! Temporary groups, formed by the group management protocol.

use super::*;
use crate::support::{OPERATOR, code, commands, eventually, text};
use mcptt::Transport::{Tcp, Udp};
use serde_json::json;

#[test]
fn one_takes_a_call_outlives_a_crash_and_ends_with_its_document() {
    let lab = Lab::durable();
    let (server, path) = (lab.start(), own("alice", "storm"));
    let [mut bob, mut carol] = [("bob", "fire"), ("carol", "medic")].map(|(user, group)| {
        let mut phone = server.user(user, Udp);
        phone.affiliate(group);
        phone
    });
    let alice = Xcap::of(&server, "alice");
    let formed = alice.post(&path, &creation("storm", &["fire", "medic"]));
    assert_contains(&formed.body.replace("&quot;", "\""), &format!("-ETag>{}<", alice.tag(&path)));
    for member in [&mut bob, &mut carol] {
        assert_contains(&text(&member.expect("MESSAGE")), "<preconfigured-group>sip:storm@");
    }
    eventually("all is stored", || (server.http("").metric("mcptt_store_lag_seconds") == 0.0).then_some(()));
    drop(server);

    let server = lab.start();
    let [alice, reader] = ["alice", "carol"].map(|user| Xcap::of(&server, user));
    assert_contains(&reader.get(&group("medic")).body, "temporary-MCPTT-group-ID=\"sip:storm@");
    assert_contains(&reader.get(&group("storm")).body, "on-network-temporary");
    assert_contains(&reader.get(&profile("carol", 1)).body, "<uri-entry>sip:storm@");
    for member in [&mut bob, &mut carol] {
        member.turn_to(&server);
    }
    assert_contains(&text(&bob.ask(commands::group_call("fire"))), "148");
    let call = bob.begin(commands::group_call("storm"));
    let invitation = std::iter::repeat_with(|| carol.peer.receive().unwrap()).find(|it| text(it).starts_with("INVITE"));
    carol.handle(&invitation.unwrap());
    assert_eq!(code(&bob.response()), 200, "{call:?}");

    assert_eq!(alice.status("DELETE", &path), 200);
    assert!(!reader.get(&group("medic")).body.contains("on-network-regrouped"));
    let http = server.http(OPERATOR);
    let is_empty = |path: &str| http.column(path, "id").is_empty();
    eventually("the regroup and its call are gone", || {
        (is_empty("/v1/regroups") && is_empty("/v1/calls")).then_some(())
    });
}

#[test]
fn a_user_whose_right_is_confined_joins_only_the_groups_of_their_organisation() {
    let server = Lab::new().start();
    let (http, fire) = (server.http(OPERATOR), "Example Fire Service");
    let confined = json!({ "profiles": ["dispatcher"], "organisation": fire, "confined": ["regroup"] });
    http.expect(200, "PUT", "/v1/users/~alice", confined);
    for group in ["/v1/groups/~fire", "/v1/groups/~lounge"] {
        http.expect(200, "PUT", group, json!({ "organisation": fire, "members": ["~bob"] }));
    }
    for (other, status) in [("medic", 403), ("lounge", 200)] {
        let answer = Xcap::of(&server, "alice").post(&own("alice", "storm"), &creation("storm", &["fire", other]));
        assert_eq!(answer.status, status, "{}", answer.body);
    }
}

#[test]
fn it_is_formed_whole_or_not_at_all_and_no_write_touches_its_marks() {
    let server = Lab::new().start();
    let ([alice, bob], http) = (["alice", "bob"].map(|user| Xcap::of(&server, user)), server.http(OPERATOR));
    let form = |constituents: &[&str]| alice.post(&own("alice", "storm"), &creation("storm", constituents));
    assert_eq!(bob.post(&own("bob", "storm"), &creation("storm", &["fire", "medic"])).status, 403);
    let mut phone = server.user("alice", Tcp);
    phone.succeed(commands::regroup_groups("flood", &["medic", "lounge"]));
    assert_eq!([form(&["fire", "medic"]).status, form(&["fire", "absent"]).status], [403, 403]);
    assert_conflict(&form(&[]), "constraint-failure");
    assert_eq!((alice.status("GET", &group("storm")), http.column("/v1/regroups", "id")), (404, vec![json!("~flood")]));

    let (mine, document) = (own("alice", "mine"), group_document("mine", &["dave"], ""));
    assert_eq!(alice.put(&mine, GROUP_TYPE, &document).status, 201);
    assert_eq!(form(&["fire", "mine"]).status, 200);
    let marked = alice.get(&mine).body;
    assert_conflict(&alice.put(&mine, GROUP_TYPE, &document), "constraint-failure");
    assert_conflict(&alice.send("DELETE", &mine, "", ""), "constraint-failure");
    assert_eq!(alice.put(&mine, GROUP_TYPE, &marked.replace("Team mine", "Renamed")).status, 200);
    let widened = group_document("storm", &[], &temporary_mark(&["fire", "mine", "lounge"]));
    assert_conflict(&alice.put(&own("alice", "storm"), GROUP_TYPE, &widened), "constraint-failure");
    let hidden = "<g:anyExt><g:constituent-MCPTT-group-ID>~lounge</g:constituent-MCPTT-group-ID></g:anyExt>";
    let hidden = temporary_mark(&["fire", "mine"])
        .replace("</g:constituent-MCPTT-group-IDs>", &format!("{hidden}</g:constituent-MCPTT-group-IDs>"));
    assert_conflict(
        &alice.put(&own("alice", "storm"), GROUP_TYPE, &group_document("storm", &[], &hidden)),
        "constraint-failure",
    );

    http.delete(204, "/v1/regroups/~storm");
    assert_eq!([group("storm"), mine].map(|path| alice.status("DELETE", &path)), [404, 200]);
}
