//! What users do with their own access token.

use crate::support::commands::group_call;
use crate::support::{Lab, OPERATOR, assert_contains, code, text};
use mcptt::Transport::Udp;
use mcptt::client::Client;
use serde_json::{Value, json};

const GROUPS: &str = "/v1/temporary-groups";

#[test]
fn a_preselected_profile_holds_for_later_log_ons_only() {
    let lab = Lab::durable();
    let server = lab.start();
    let (erin, operator, path) = (server.http_as("erin"), server.http(OPERATOR), "/v1/users/~erin/preselected-profile");
    let mut client = server.user("erin", Udp);
    assert_eq!(erin.get(path)["index"], 1);
    assert_contains(erin.expect(422, "PUT", path, json!({ "index": 3 }))["message"].as_str().unwrap(), "[1, 2]");
    erin.expect(200, "PUT", path, json!({ "index": 2 }));
    assert_eq!(operator.column("/v1/clients", "profile_index"), [1]);
    client.succeed(Client::log_off);
    client.log_on();
    assert_eq!(operator.column("/v1/clients", "profile_index"), [2]);
    assert_eq!(operator.column("/v1/affiliations", "groups"), [json!(["~medic"])]);
    drop(server);
    assert_eq!(lab.start().http_as("erin").get(path)["index"], 2);
}

#[test]
fn a_member_list_is_for_those_with_the_right_member_or_not() {
    let server = Lab::new().start();
    let expected = json!([{ "id": "~carol", "alias": "Ambulance 1" }, { "id": "~erin", "alias": "Rescue 1" }]);
    assert_eq!(server.http_as("alice").get("/v1/groups/~medic/members")["items"], expected);
    server.http_as("carol").expect(403, "GET", "/v1/groups/~medic/members", Value::Null);
    let rights = json!({ "may_list_members": ["~carol"], "may_list_affiliations": ["~erin"] });
    server.http(OPERATOR).expect(200, "PUT", "/v1/groups/~medic", rights);
    server.http_as("carol").get("/v1/groups/~medic/members");
    server.http_as("erin").expect(403, "GET", "/v1/groups/~medic/members", Value::Null);
}

#[test]
fn any_member_calls_a_temporary_group_until_its_creator_deletes_it() {
    let server = Lab::new().start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    let created = server.http_as("alice").expect(201, "POST", GROUPS, json!({ "members": ["~bob", "~carol"] }));
    let id = created["id"].as_str().unwrap();
    assert_eq!(server.http_as("carol").column(GROUPS, "id"), [id]);
    // Neither a later log-on nor a new list of affiliations leaves the group out.
    let mut carol = server.user("carol", Udp);
    bob.affiliate("fire");

    bob.begin(group_call(&id[1..]));
    for member in [&mut alice, &mut carol] {
        member.expect("INVITE");
    }
    assert_eq!(code(&bob.response()), 200);
    for member in [&mut alice, &mut carol] {
        member.expect("ACK");
    }
    server.http_as("bob").delete(403, &format!("{GROUPS}/{id}"));
    server.http_as("alice").delete(204, &format!("{GROUPS}/{id}"));
    for member in [&mut alice, &mut bob, &mut carol] {
        member.expect("BYE");
    }
    assert_eq!(code(&bob.ask(group_call(&id[1..]))), 404);
}

#[test]
fn on_a_temporary_broadcast_group_only_the_creator_calls() {
    let lab = Lab::durable();
    lab.start().http_as("alice").expect(
        201,
        "POST",
        GROUPS,
        json!({ "id": "~news", "members": ["~bob"], "broadcast": true }),
    );
    let server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    assert_contains(&text(&bob.ask(group_call("news"))), "\"119 ");
    alice.begin(group_call("news"));
    assert_contains(&text(&bob.expect("INVITE")), "<broadcast-ind>true");
    assert_eq!(code(&alice.response()), 200);
}

#[test]
fn a_temporary_group_is_checked_and_limited() {
    let server = Lab::new().with("limits.regroups_per_user", 1).start();
    let alice = server.http_as("alice");
    for (status, body) in [
        (422, json!({ "members": ["~alice"] })),
        (422, json!({ "members": ["~nobody"] })),
        (422, json!({ "members": ["~bob"], "may_list": ["~bob"] })),
        (409, json!({ "members": ["~bob"], "id": "~fire" })),
        (409, json!({ "members": ["~bob"], "id": "~carol" })),
        (409, json!({ "members": ["~bob"], "alias": "Fire" })),
        (201, json!({ "members": ["~bob"] })),
        (429, json!({ "members": ["~bob"] })),
    ] {
        alice.expect(status, "POST", GROUPS, body);
    }
    alice.delete(404, &format!("{GROUPS}/~fire"));
}
