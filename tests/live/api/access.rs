//! Tokens, and bad requests. The routes are taken from the OpenAPI description, so a new one is not missed.

use super::agencies;
use crate::support::{AMBULANCE, FIRE, Lab, OPERATOR, Server, assert_contains, code, commands, eventually, requests};
use mcptt::{Config, Transport::Udp};
use serde_json::{Value, json};
use std::time::{Duration, SystemTime};

/// The method, the path and the description of each.
fn routes(server: &Server) -> Vec<(String, String, Value)> {
    let description = server.http(OPERATOR).get("/v1/openapi.json");
    let mut routes = Vec::new();
    for (path, methods) in description["paths"].as_object().unwrap() {
        let methods = methods.as_object().unwrap().iter();
        routes.extend(methods.map(|(method, operation)| (method.to_uppercase(), path.clone(), operation.clone())));
    }
    routes
}

#[test]
fn every_route_under_v1_needs_a_good_token_and_the_others_none() {
    let server = Lab::new().start();
    let expired = Config::lab().issue_token(&requests::id("alice"), SystemTime::now() - Duration::from_secs(600));
    let forged =
        format!("{}AAAA", Server::token("alice").rsplit_once('.').map(|(signed, _)| format!("{signed}.")).unwrap());
    let tokens = ["", "wrong", &OPERATOR[1..], &expired.unwrap(), &forged, &Server::token("nobody")];
    for (method, path, _) in routes(&server).into_iter().chain([("GET".into(), "/v1/absent".into(), Value::Null)]) {
        for token in tokens {
            let answer = server.http(token).send(&method, &path.replace("{kind}", "user").replace("{id}", "~bob"), "");
            if !path.starts_with("/v1/") {
                assert_eq!(answer.status, 200, "{path}");
                continue;
            }
            assert_eq!(answer.status, 401, "{method} {path} with {token:?}");
            assert_contains(&answer.head, "www-authenticate: bearer");
            assert_eq!(serde_json::from_str::<Value>(&answer.body).unwrap()["error"], "unauthorised");
        }
    }
    assert!(!server.log().contains("eyJ"));
}

/// Everything here is the fire service's, or alice's. The ambulance service, and erin, get at none of it.
#[test]
fn no_route_gives_another_user_or_organisation_anything() {
    let server = agencies(Lab::new()).start();
    let (fire, [mut alice, mut bob, mut dave]) =
        (server.http(FIRE), ["alice", "bob", "dave"].map(|user| server.user(user, Udp)));
    let owner = server.http_as("alice");
    fire.expect(201, "PUT", "/v1/profiles/own", json!({}));
    fire.expect(201, "PUT", "/v1/groups/~own", json!({ "members": ["~bob"], "may_list": ["~alice"] }));
    fire.expect(201, "PUT", "/v1/functional-aliases/~role", json!({ "users": [] }));
    owner.expect(201, "POST", "/v1/temporary-groups", json!({ "id": "~team", "members": ["~bob"] }));
    alice.succeed(commands::regroup("flood"));
    bob.forward_as("Carol");
    bob.peer.succeed(&requests::location_report(requests::COORDINATES));
    dave.succeed(commands::activate("duty-officer"));
    dave.affiliate("fire");
    dave.succeed(commands::alert("fire"));
    dave.expect("MESSAGE");
    dave.begin(commands::emergency_call("fire"));
    dave.response();
    assert_eq!(code(&bob.ask(commands::regroup("mine"))), 403);
    alice.begin(commands::call("bob"));
    bob.peer.request("INVITE");
    let call = fire.column("/v1/calls", "id")[0].as_str().unwrap().to_owned();
    eventually("the trail has records", || fire.column("/v1/audit", "id").pop());
    // erin has the right to form temporary groups, so only ownership stands in her way.
    server.http(OPERATOR).expect(200, "PUT", "/v1/users/~erin", json!({ "profiles": ["dispatcher"] }));

    let before = server.http(OPERATOR).get("/v1/changes");
    for (method, route, operation) in routes(&server).into_iter().filter(|(_, path, _)| path.starts_with("/v1/")) {
        let (id, body) = match route.split('/').nth(2).unwrap() {
            // Sheets are no JSON, and have tests of their own.
            "export" | "import" => continue,
            // These show nothing of an organisation's, except the events, which have a test of their own.
            "openapi.json" | "partners" | "trace" | "events" => continue,
            "users" if route.ends_with("forwarding") => ("~bob", json!({})),
            "users" if route.ends_with("affiliations") => ("~bob", json!({ "groups": [] })),
            "emergencies" => ("~fire", Value::Null),
            "alerts" => ("~dave", Value::Null),
            "users" if route.ends_with("profile") => ("~alice", json!({ "index": 1 })),
            "users" => ("~alice", json!({ "profiles": ["responder"] })),
            "profiles" => ("own", json!({})),
            "groups" | "changes" => ("~own", json!({})),
            "functional-aliases" => ("~role", json!({ "users": [] })),
            "temporary-groups" => ("~team", json!({ "members": ["~bob"] })),
            "regroups" => ("~flood", json!({ "id": "~new", "preconfigured_group": "~template", "users": ["~bob"] })),
            _ => (&call[..], Value::Null),
        };
        let path =
            route.replace("{kind}", "group").replace("{id}", id).replace("{group}", "~fire").replace("{file}", "a.awb");
        let path = path.replace("{client}", &requests::client_id("alice"));
        let mut body = body;
        if method == "POST" && !body.is_null() && !path.contains("temporary") && !path.contains("regroups") {
            (body["id"], body["organisation"]) = (json!("~new"), json!("Example Fire Service"));
        }
        let is_for =
            |scheme: &str| operation["security"].as_array().unwrap().iter().any(|one| one.get(scheme).is_some());
        let is_list = method == "GET" && !route.contains('{');
        // Creating a temporary group concerns nothing of another's, so it is tried by one without the right.
        let user = if method == "POST" { "carol" } else { "erin" };
        for (scheme, stranger, entitled) in
            [("organisation", server.http(AMBULANCE), &fire), ("user", server.http_as(user), &owner)]
        {
            if is_list && is_for(scheme) {
                let (theirs, ours) = (stranger.get(&path)["items"].clone(), entitled.get(&path)["items"].clone());
                assert_ne!(ours, json!([]), "{path} has nothing to hide");
                let shared = ours.as_array().unwrap().iter().find(|item| theirs.as_array().unwrap().contains(item));
                assert_eq!(shared, None, "{path}");
            } else {
                assert_eq!(stranger.expect(403, &method, &path, body.clone())["error"], "forbidden");
            }
        }
    }
    assert_eq!(server.http(OPERATOR).get("/v1/changes"), before);
    assert_eq!((fire.metric("mcptt_calls"), fire.metric("mcptt_regroups")), (1.0, 1.0));
}

#[test]
fn a_limited_administrator_cannot_take_what_is_shared_or_give_away_what_is_theirs() {
    let server = agencies(Lab::new()).start();
    let (fire, ambulance) = (server.http(FIRE), server.http(AMBULANCE));
    ambulance.expect(201, "PUT", "/v1/profiles/theirs", json!({ "allow": ["regroup"] }));
    for (path, body) in [
        ("/v1/profiles/responder", json!({})),
        ("/v1/users/~frank", json!({ "profiles": [] })),
        ("/v1/users/~bob", json!({ "profiles": [], "organisation": "Example Ambulance Service" })),
        ("/v1/users/~bob", json!({ "profiles": ["theirs"] })),
        ("/v1/profiles/mine", json!({ "extends": "theirs" })),
    ] {
        fire.expect(403, "PUT", path, body);
    }
    // The files still list carol in her groups, so her ID is not free for others.
    ambulance.delete(204, "/v1/users/~carol");
    fire.expect(403, "PUT", "/v1/users/~carol", json!({ "profiles": ["responder"] }));
    let created = fire.expect(201, "POST", "/v1/users", json!({ "id": "~zoe", "profiles": ["responder"] }));
    assert_eq!(created["organisation"], "Example Fire Service");
}

#[test]
fn a_bad_request_gets_json_that_names_the_cause() {
    let server = Lab::new().start();
    let (http, deep, large) = (server.http(OPERATOR), "[".repeat(10_000), " ".repeat((4 << 20) + 1));
    for (method, path, body, status, cause) in [
        ("GET", "/absent", "", 404, "no such route"),
        ("PATCH", "/v1/users", "", 405, "GET, POST"),
        ("GET", "/v1/users?limit=0", "", 400, "1 to 1000"),
        ("GET", "/v1/users?limt=5", "", 400, "limit, after"),
        ("GET", "/v1/clients?after=x", "", 400, "`after`"),
        ("GET", "/v1/audit?since=today", "", 400, "2030-01-31T18:00:00Z"),
        ("GET", "/v1/users/%ff", "", 400, "UTF-8"),
        ("GET", "/v1/users/bob", "", 400, "an ID is a URI"),
        ("GET", "/v1/users/~nobody", "", 404, "there is no user"),
        ("POST", "/v1/users", "{", 400, "not JSON"),
        ("POST", "/v1/users", &deep, 422, "expected a map"),
        ("POST", "/v1/users", &large, 413, "4 MiB"),
        ("POST", "/v1/users", "{}", 422, "`id` is missing"),
        ("PUT", "/v1/users/~zoe", "{}", 422, "`profiles` is missing"),
        ("PUT", "/v1/users/~zoe", r#"{"id":"~zed"}"#, 422, "differs"),
        ("PUT", "/v1/users/~zoe", r#"{"profiles":["absent"]}"#, 422, "no [profile.absent]"),
        ("PUT", "/v1/users/~zoe", r#"{"profiles":[null]}"#, 422, "null"),
        ("PUT", "/v1/users/~zoe", r#"{"profiles":[],"alais":"x"}"#, 422, "did you mean `alias`?"),
        ("PUT", "/v1/users/~zoe", r#"{"profiles":[],"enabled":"no"}"#, 422, "`enabled`: found string"),
        ("PUT", "/v1/users/~zoe", r#"{"profiles":[],"until":"2001-01-01T00:00:00Z"}"#, 422, "has passed"),
        ("PUT", "/v1/users/sip:zoe@partner.example.org", r#"{"profiles":[]}"#, 409, "partner"),
        ("PUT", "/v1/groups/~new", r#"{"members":["~nobody"]}"#, 422, "`members`: no [[user]] has the id"),
        ("PUT", "/v1/profiles/responder", r#"{"extends":"medic"}"#, 422, "circle"),
    ] {
        let answer = http.send(method, path, body);
        assert_eq!(answer.status, status, "{method} {path}: {}", answer.body);
        assert_contains(serde_json::from_str::<Value>(&answer.body).unwrap()["message"].as_str().unwrap(), cause);
    }
    assert_eq!(http.exchange("\u{1}\u{2} nonsense\r\n\r\n").status, 400);
    assert_eq!(http.get("/v1/changes")["items"], json!([]));
}

#[test]
fn every_reference_in_the_description_leads_somewhere() {
    let server = Lab::new().start();
    let description = server.http_as("bob").get("/v1/openapi.json");
    let text = description.to_string();
    let targets: Vec<&str> = text.split("\"$ref\":\"#").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert!(targets.len() > 100);
    assert_eq!(targets.into_iter().find(|target| description.pointer(target).is_none()), None);
}

#[test]
fn only_a_caller_with_a_token_is_told_the_methods_of_a_route() {
    let server = Lab::new().start();
    let (stranger, user) = (server.http("wrong"), server.http_as("bob"));
    let (hidden, told) = (stranger.send("POST", "/v1/users/~bob", ""), user.send("POST", "/v1/users/~bob", ""));
    assert_eq!((hidden.status, told.status), (401, 405));
    assert!(!hidden.head.contains("allow:"), "{}", hidden.head);
    assert_contains(&told.head, "allow: get, put, delete");
    assert_eq!(user.send("GET", "/v1/groups//members", "").status, 404);
}
