//! What the administrator of one organisation grants reaches no other.

use super::agencies;
use crate::support::commands::{named, regroup_users};
use crate::support::{FIRE, Http, Lab, OPERATOR, Server, assert_contains, code, expand};
use mcptt::Transport::Udp;
use serde_json::{Value, json};

/// What bob, of the fire service, gets for a regroup of one user.
fn regroup(server: &Server, id: &str, user: &str) -> u16 {
    code(&server.user("bob", Udp).ask(regroup_users(id, vec![named(user)])))
}

/// Writes an entry, and gives whether `regroup` is confined in it.
#[track_caller]
fn put(http: &Http, path: &str, entry: Value) -> bool {
    let answer = http.send("PUT", path, &entry.to_string());
    assert!(answer.status < 300, "{}", answer.body);
    http.get(path)["confined"].as_array().is_some_and(|confined| confined.contains(&json!("regroup")))
}

#[test]
fn a_right_in_their_own_profile_is_confined_until_the_operator_widens_it() {
    let lab = agencies(Lab::durable());
    let mut server = lab.start();
    let (fire, profile) = (server.http(FIRE), json!({ "allow": ["regroup"], "organisation": "Example Fire Service" }));
    assert!(put(&fire, "/v1/profiles/own", profile.clone()));
    put(&fire, "/v1/users/~bob", json!({ "profiles": ["own"] }));
    assert!(put(&fire, "/v1/profiles/own", json!({ "allow": ["regroup"], "confined": [] })));
    assert!(server.terminate().success());

    let server = lab.start();
    assert_eq!([regroup(&server, "a", "dave"), regroup(&server, "b", "carol")], [200, 403]);
    for (member, status) in [("~dave", 201), ("~carol", 403)] {
        server.http_as("bob").expect(status, "POST", "/v1/temporary-groups", json!({ "members": [member] }));
    }
    let check = || String::from_utf8(lab.command(&["check"]).output().unwrap().stdout).unwrap();
    assert!(!check().contains("reaching beyond"));

    // It is now stored as earlier releases stored it.
    assert!(!put(&server.http(OPERATOR), "/v1/profiles/own", profile));
    assert_contains(&check(), "reaching beyond Example Fire Service: regroup, for profile own");
    assert_contains(&check(), &expand("regroup, for user ~bob"));
    let more = json!({ "allow": ["regroup", "force-auto-answer"] });
    assert_eq!(
        server.http(FIRE).expect(200, "PUT", "/v1/profiles/own", more)["confined"],
        json!(["force-auto-answer"])
    );
    assert_eq!(regroup(&server, "b", "carol"), 200);
}

#[test]
fn a_right_that_comes_by_a_shared_profile_is_confined_too() {
    let server = agencies(Lab::new()).start();
    let fire = server.http(FIRE);
    assert!(put(&fire, "/v1/profiles/own", json!({ "extends": "dispatcher" })));
    assert!(put(&fire, "/v1/users/~dave", json!({ "profiles": ["responder", "dispatcher"] })));
    // The files have made alice a dispatcher.
    assert!(!put(&fire, "/v1/users/~alice", json!({ "profiles": ["dispatcher"], "alias": "Control 9" })));

    let sheet = expand("id,profiles\n~bob,dispatcher\n");
    assert_eq!(fire.upload("/v1/import", sheet.as_bytes()).status, 200);
    assert_eq!([regroup(&server, "a", "dave"), regroup(&server, "b", "carol")], [200, 403]);
    // Nor does the operator widen it by accident.
    assert_eq!(server.http(OPERATOR).upload("/v1/import", expand("id,alias\n~bob,Bob\n").as_bytes()).status, 200);
    assert_eq!(regroup(&server, "b", "carol"), 403);
}

#[test]
fn a_wide_grant_is_neither_prolonged_nor_passed_on_by_way_of_a_revert() {
    let wide = toml::toml! { organisation = "Example Fire Service" allow = ["regroup"] };
    let server = agencies(Lab::new()).with("profile.wide", wide).start();
    let (fire, until) = (server.http(FIRE), "2999-01-01T00:00:00Z");
    let for_a_time = json!({ "profiles": ["dispatcher"], "organisation": "Example Fire Service", "until": until });
    assert!(!put(&server.http(OPERATOR), "/v1/users/~dave", for_a_time.clone()));
    assert!(!put(&fire, "/v1/users/~dave", for_a_time));
    assert!(put(&fire, "/v1/users/~dave", json!({ "profiles": ["dispatcher"] })));

    put(&fire, "/v1/profiles/wide", json!({}));
    put(&fire, "/v1/users/~bob", json!({ "profiles": ["wide"] }));
    fire.delete(204, "/v1/changes/profile/wide");
    assert_eq!([regroup(&server, "a", "dave"), regroup(&server, "b", "carol")], [200, 403]);
}

#[test]
fn a_group_of_theirs_compels_no_other_organisation() {
    let server = agencies(Lab::new()).start();
    let fire = server.http(FIRE);
    fire.expect(201, "PUT", "/v1/groups/~own", json!({ "members": ["~bob", "~carol"] }));
    fire.expect(403, "PUT", "/v1/groups/~own", json!({ "members": ["~bob", "~carol"], "creator": "~bob" }));
    fire.expect(201, "PUT", "/v1/groups/~team", json!({ "members": ["~bob", "~dave"], "creator": "~bob" }));
    fire.expect(403, "PUT", "/v1/groups/~joint", json!({ "constituents": ["~own", "~medic"] }));
    fire.expect(201, "PUT", "/v1/groups/~joint", json!({ "constituents": ["~own"] }));
}

#[test]
fn only_the_operator_makes_a_user_a_visitor() {
    let server = agencies(Lab::new()).start();
    let visitor = |primary_id: &str| json!({ "profiles": ["responder"], "organisation": "Example Fire Service", "primary_id": primary_id });
    let [pat, sam] = ["sip:pat@partner.example.org", "sip:sam@partner.example.org"].map(visitor);
    server.http(FIRE).expect(403, "PUT", "/v1/users/~guest", pat.clone());
    server.http(OPERATOR).expect(201, "PUT", "/v1/users/~guest", pat.clone());
    server.http(FIRE).expect(200, "PUT", "/v1/users/~guest", pat);
    server.http(FIRE).expect(403, "PUT", "/v1/users/~guest", sam);
}
