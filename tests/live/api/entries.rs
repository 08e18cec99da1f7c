//! Administrators keep the directory.

use crate::support::{Lab, OPERATOR, Server, assert_contains, code, commands, eventually, requests, text};
use mcptt::Transport::Udp;
use serde_json::{Value, json};
use std::time::{Duration, SystemTime};

fn in_seconds(seconds: u64) -> String {
    humantime::format_rfc3339_millis(SystemTime::now() + Duration::from_secs(seconds)).to_string()
}

fn log_on(server: &Server, user: &str) -> u16 {
    code(&server.phone(user, Udp).ask(commands::log_on(user)))
}

#[test]
fn a_new_user_is_served_at_once_and_a_deleted_one_loses_the_call() {
    let server = Lab::new().start();
    let http = server.http(OPERATOR);
    assert_eq!(log_on(&server, "zoe"), 403);
    http.expect(201, "POST", "/v1/profiles", json!({ "id": "cadet", "extends": "trainee" }));
    http.expect(201, "POST", "/v1/users", json!({ "id": "~zoe", "profiles": ["cadet"] }));
    let [mut zoe, mut bob, mut carol] = ["zoe", "bob", "carol"].map(|user| server.user(user, Udp));
    assert_eq!(code(&zoe.ask(commands::call("carol"))), 403);
    http.expect(200, "PUT", "/v1/profiles/cadet", json!({ "extends": "responder" }));
    zoe.call(&mut carol);

    zoe.establish(&mut bob);
    http.delete(409, "/v1/profiles/cadet");
    http.delete(204, "/v1/users/~zoe");
    bob.expect("BYE");
    assert_eq!(log_on(&server, "zoe"), 403);
    http.delete(204, "/v1/profiles/cadet");
    assert_eq!(http.get("/v1/changes")["items"], json!([]));
}

#[test]
fn a_disabled_user_and_a_former_member_lose_their_service() {
    let server = Lab::new().start();
    let (http, mut users) = (server.http(OPERATOR), ["bob", "dave"].map(|user| server.user(user, Udp)));
    for user in &mut users {
        user.affiliate("fire");
    }
    http.expect(200, "PUT", "/v1/groups/~fire", json!({ "members": ["~dave"] }));
    assert_eq!(http.column("/v1/affiliations?group=~fire", "user"), ["~dave"]);
    http.expect(200, "PUT", "/v1/users/~dave", json!({ "profiles": ["responder"], "enabled": false }));
    assert_eq!(http.column("/v1/clients", "user"), ["~bob"]);
    assert_eq!(log_on(&server, "dave"), 403);
    server.http_as("dave").expect(401, "GET", "/v1/temporary-groups", Value::Null);
}

#[test]
fn a_change_ends_the_subscriptions_of_others_that_rested_on_it() {
    let server = Lab::new().start();
    let (http, mut alice) = (server.http(OPERATOR), server.peer("alice", Udp));
    alice.log_on();
    http.expect(200, "PUT", "/v1/profiles/dispatcher", json!({ "allow": ["request-affiliated-groups"] }));
    for (watched, method, path, status, entry) in [
        ("medic", "PUT", "/v1/groups/~medic", 200, json!({ "members": ["~carol"] })),
        ("grace", "DELETE", "/v1/users/~grace", 204, Value::Null),
    ] {
        alice.succeed(&requests::subscribe(watched));
        alice.accept("NOTIFY");
        http.expect(status, method, path, entry);
        assert_contains(&text(&alice.accept("NOTIFY")), "terminated");
    }
}

#[test]
fn what_is_read_can_be_sent_back_and_text_stays_text() {
    let server = Lab::new().start();
    let http = server.http(OPERATOR);
    for table in ["users", "profiles", "groups", "functional-aliases"] {
        for entry in http.get(&format!("/v1/{table}"))["items"].as_array().unwrap() {
            assert_eq!(
                &http.expect(200, "PUT", &format!("/v1/{table}/{}", entry["id"].as_str().unwrap()), entry.clone()),
                entry
            );
        }
    }
    let alias = "Zoë \"\"\"\n[[user]]\n'; -- <b>\u{1b}";
    http.expect(201, "PUT", "/v1/users/sip%3Azoe%40MCPTT.example.org", json!({ "alias": alias, "profiles": [] }));
    assert_eq!(http.get("/v1/users/~zoe")["alias"], alias);
    assert_eq!(http.expect(201, "PUT", "/v1/profiles/a.b%22%5D", json!({}))["id"], "a.b\"]");
}

#[test]
fn an_id_or_alias_in_use_is_refused_and_nothing_changes() {
    let server = Lab::new().start();
    let http = server.http(OPERATOR);
    server.user("alice", Udp).succeed(commands::regroup("flood"));
    for (path, body) in [
        ("/v1/users", json!({ "id": "~bob", "profiles": [] })),
        ("/v1/users", json!({ "id": "~fire", "profiles": [] })),
        ("/v1/users", json!({ "id": "~zoe", "alias": "Engine 1", "profiles": [] })),
        ("/v1/groups", json!({ "id": "~new", "alias": "Fire" })),
        ("/v1/groups", json!({ "id": "~flood" })),
        ("/v1/functional-aliases", json!({ "id": "~bob", "users": [] })),
    ] {
        assert_eq!(http.expect(409, "POST", path, body)["error"], "conflict");
    }
    assert_eq!(http.get("/v1/changes")["items"], json!([]));
}

#[test]
fn changes_outlive_a_crash_and_a_reload_until_they_are_dropped() {
    let lab = Lab::durable();
    let server = lab.start();
    let http = server.http(OPERATOR);
    http.expect(201, "PUT", "/v1/users/~zoe", json!({ "profiles": ["responder"] }));
    http.expect(200, "PUT", "/v1/users/~bob", json!({ "alias": "Ladder 1", "profiles": ["responder"] }));
    http.delete(204, "/v1/users/~carol");
    drop(server);

    let server = lab.start();
    let http = server.http(OPERATOR);
    http.expect(200, "POST", "/v1/reload", Value::Null);
    assert_eq!([log_on(&server, "zoe"), log_on(&server, "carol")], [200, 403]);
    assert_eq!(http.column("/v1/groups/~medic/members", "id"), ["~erin"]);
    assert_eq!(http.column("/v1/changes", "deleted"), [false, true, false]);
    for user in ["~bob", "~carol"] {
        http.delete(204, &format!("/v1/changes/user/{user}"));
    }
    assert_eq!((&http.get("/v1/users/~bob")["alias"], log_on(&server, "carol")), (&json!("Engine 1"), 200));
}

#[test]
fn a_change_that_the_files_no_longer_fit_is_reported_and_stops_nothing() {
    let server_lab = Lab::durable().with("profile.cadet", toml::toml! { extends = "responder" });
    server_lab.start().http(OPERATOR).expect(201, "PUT", "/v1/users/~zoe", json!({ "profiles": ["cadet"] }));
    let server = server_lab.without("profile.cadet");
    let server = server.start();
    server.await_log("as changed through the API: there is no [profile.cadet]");
    assert_eq!(log_on(&server, "zoe"), 403);
    server.http(OPERATOR).delete(204, "/v1/changes/user/~zoe");
}

#[test]
fn an_entry_and_an_alias_run_out() {
    let lab = Lab::durable();
    let server = lab.start();
    let (http, soon) = (server.http(OPERATOR), in_seconds(3));
    http.expect(201, "PUT", "/v1/users/~zoe", json!({ "profiles": ["responder"], "until": soon }));
    http.expect(200, "PUT", "/v1/users/~bob", json!({ "profiles": [], "until": soon }));
    http.expect(201, "PUT", "/v1/groups/~new", json!({ "alias": "New", "alias_until": soon, "members": ["~zoe"] }));
    http.expect(201, "PUT", "/v1/users/~zed", json!({ "profiles": [], "until": in_seconds(3600) }));
    assert_eq!([log_on(&server, "zoe"), log_on(&server, "bob")], [200, 403]);

    eventually("zoe is logged off", || http.column("/v1/clients", "user").is_empty().then_some(()));
    eventually("zoe is gone", || (http.send("GET", "/v1/users/~zoe", "").status == 404).then_some(()));
    assert_eq!((log_on(&server, "bob"), &http.get("/v1/groups/~new")["alias"]), (200, &Value::Null));
    assert_eq!(http.get("/v1/groups/~new/members")["items"], json!([]));
    drop(server);
    assert_eq!(lab.start().http(OPERATOR).column("/v1/changes", "id"), ["~new", "~zed"]);
}

#[test]
fn a_change_that_cannot_be_stored_is_not_made() {
    let lab = Lab::durable();
    let server = lab.start();
    let (http, mut alice) = (server.http(OPERATOR), server.user("alice", Udp));
    alice.succeed(commands::regroup("flood"));
    let _database = crate::state::make_writes_fail(&lab);
    let refusal = http.expect(500, "PUT", "/v1/users/~zoe", json!({ "profiles": ["responder"] }));
    assert_contains(refusal["message"].as_str().unwrap(), "could not be stored");
    http.delete(500, "/v1/regroups/~flood");
    assert_eq!((log_on(&server, "zoe"), http.column("/v1/regroups", "id").len()), (403, 1));
    server.user("bob", Udp);
    eventually("the lag shows", || (http.metric("mcptt_store_lag_seconds") > 0.5).then_some(()));
}

/// Every later release must read these records.
#[test]
fn changes_in_format_version_1_are_read() {
    let lab = Lab::durable();
    assert!(lab.start().terminate().success());
    let records = r#"INSERT INTO record VALUES
        ('provision', 'user sip:zoe@mcptt.example.org', '{"entry":{"alias":"Z","profiles":["trainee","medic"]},
            "organisation":null,"until":"2999-01-01T00:00:00.000Z","alias_until":"2001-01-01T00:00:00.000Z"}'),
        ('provision', 'preselection sip:zoe@mcptt.example.org', '{"entry":{"index":2},"organisation":null}'),
        ('provision', 'user sip:bob@mcptt.example.org', '{"entry":null,"organisation":"Example Fire Service"}')"#;
    rusqlite::Connection::open(lab.state_file()).unwrap().execute_batch(records).unwrap();
    let server = lab.start();
    let http = server.http(OPERATOR);
    assert_eq!([log_on(&server, "zoe"), log_on(&server, "bob")], [200, 403]);
    assert_eq!(
        (http.column("/v1/clients", "profile_index"), &http.get("/v1/users/~zoe")["alias"]),
        (vec![json!(2)], &Value::Null)
    );
}
