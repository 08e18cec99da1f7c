//! What an administrator does in the place of a user.

use super::agencies;
use crate::support::{
    AMBULANCE, FIRE, Http, Lab, OPERATOR, assert_contains, code, commands, eventually, requests, text,
};
use mcptt::Transport::Udp;
use serde_json::{Value, json};

/// Waits until the trail has just these changes.
#[track_caller]
fn assert_trail(http: &Http, by: &str, targets: &[&str]) {
    let changes = |field| http.column("/v1/audit?kind=change&newest_first=true", field);
    eventually("the trail is written", || (changes("target").len() >= targets.len()).then_some(()));
    assert_eq!(changes("target").into_iter().rev().collect::<Vec<_>>(), targets);
    assert!(changes("by").iter().all(|name| name == by));
}

fn regroup(id: &str, kind: &str, members: &[&str]) -> Value {
    json!({ "id": id, "preconfigured_group": "~template", kind: members })
}

#[test]
fn a_regroup_passes_the_checks_of_a_users_and_is_as_durable() {
    let lab = Lab::durable();
    let server = lab.start();
    let (http, mut bob) = (server.http(OPERATOR), server.user("bob", Udp));
    bob.affiliate("fire");
    let formed = http.expect(201, "POST", "/v1/regroups", regroup("~flood", "groups", &["~fire", "~medic"]));
    assert_eq!((&formed["creator"], &formed["groups"]), (&json!("~mcptt"), &json!(["~fire", "~medic"])));
    assert_contains(&text(&bob.expect("MESSAGE")), "<regroup-action>create<");
    for (status, request, cause) in [
        (409, regroup("~flood", "groups", &["~lounge"]), "already in use"),
        (409, regroup("~storm", "groups", &["~lounge", "~fire"]), "already regrouped"),
        (422, regroup("~storm", "groups", &["~absent"]), "there is no group"),
        (422, regroup("~storm", "users", &["~bob", "~bbo"]), "there is no user ~bbo"),
        (422, regroup("~storm", "users", &[]), "a list of groups or of users"),
        (422, json!({ "id": "~storm", "preconfigured_group": "~absent", "users": ["~bob"] }), "there is no group"),
    ] {
        assert_contains(http.expect(status, "POST", "/v1/regroups", request)["message"].as_str().unwrap(), cause);
    }
    assert_trail(&http, "administrator", &["regroup ~flood"]);
    drop(server);
    assert_eq!(lab.start().http(OPERATOR).get("/v1/regroups")["items"], json!([formed]));
}

#[test]
fn a_silent_partner_fails_a_regroup_and_shows_as_down() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = format!("udp:{}", silent.local_addr().unwrap());
    let partner =
        toml::toml! { domain = "partner.example.org" psi = "sip:mcptt@partner.example.org" address = address };
    let server =
        Lab::new().with("service.partner_timeout", "200ms").with_entries("partner", vec![partner.into()]).start();
    let (http, request) = (server.http(OPERATOR), regroup("~flood", "groups", &["~fire", "sip:a@partner.example.org"]));
    assert_contains(
        http.expect(409, "POST", "/v1/regroups", request)["message"].as_str().unwrap(),
        "no answer in time",
    );
    assert_eq!(http.column("/v1/partners", "health"), ["unknown"]);
    eventually("it is down", || (http.column("/v1/partners", "health") == ["down"]).then_some(()));
}

#[test]
fn a_limited_administrator_regroups_and_cancels_only_their_own() {
    let server = agencies(Lab::new()).start();
    let (fire, ambulance) = (server.http(FIRE), server.http(AMBULANCE));
    fire.expect(403, "POST", "/v1/regroups", regroup("~both", "users", &["~bob", "~carol"]));
    server.http(OPERATOR).expect(201, "POST", "/v1/regroups", regroup("~both", "users", &["~bob", "~carol"]));
    fire.expect(201, "POST", "/v1/regroups", regroup("~own", "users", &["~bob", "~dave"]));
    fire.delete(403, "/v1/regroups/~both");
    ambulance.delete(403, "/v1/regroups/~own");
    fire.delete(204, "/v1/regroups/~own");
    assert_eq!(fire.column("/v1/group-status?preconfigured=true", "id"), ["~announce", "~template"]);
}

#[test]
fn an_emergency_and_an_alert_are_cancelled_and_whoever_raised_them_is_told() {
    let server = agencies(Lab::new()).start();
    let (fire, mut dave) = (server.http(FIRE), server.user("dave", Udp));
    dave.affiliate("fire");
    dave.peer.succeed(&requests::located_alert("fire"));
    dave.expect("MESSAGE");
    dave.ask(commands::emergency_call("fire"));
    assert_eq!(fire.column("/v1/alerts", "position"), [json!({ "latitude": 45.0, "longitude": -22.5 })]);
    for (path, indication) in [("/v1/emergencies/~fire", "emergency-ind"), ("/v1/alerts/~fire/~dave", "alert-ind")] {
        fire.delete(204, path);
        assert_contains(&text(&dave.expect("MESSAGE")), &format!("<mcpttBoolean>false</mcpttBoolean></{indication}>"));
        fire.delete(404, path);
    }
    assert_trail(&fire, "administrator of Example Fire Service", &["emergency ~fire", "alert ~fire ~dave"]);
}

#[test]
fn affiliations_are_changed_within_membership_and_a_client_is_logged_off() {
    let server = Lab::new().start();
    let (http, path) = (server.http(OPERATOR), "/v1/users/~bob/affiliations");
    http.expect(404, "PUT", path, json!({ "groups": ["~fire"] }));
    let mut bob = server.user("bob", Udp);
    bob.succeed(commands::watch_affiliations);
    bob.expect("NOTIFY");
    http.expect(422, "PUT", path, json!({ "groups": ["~fire", "~medic"] }));
    assert_eq!(http.expect(200, "PUT", path, json!({ "groups": ["~fire"] }))["clients"][0]["groups"], json!(["~fire"]));
    assert_contains(&text(&bob.expect("NOTIFY")), "sip:fire@");
    let status = http.get("/v1/group-status?search=FIRE")["items"].clone();
    assert_eq!((&status[0]["users"], &status[1]), (&json!([{ "id": "~bob", "alias": "Engine 1" }]), &Value::Null));

    let client = requests::client_id("bob");
    http.delete(204, &format!("/v1/users/~bob/clients/{client}"));
    assert_contains(&text(&bob.expect("NOTIFY")), "Subscription-State: terminated");
    assert_eq!(code(&bob.ask(commands::group_call("fire"))), 404);
    assert_eq!(http.column("/v1/refusals", "warning"), ["141 user unknown to the participating function"]);
    assert_trail(&http, "administrator", &["affiliations ~bob", &format!("client ~bob {client}")]);
}

#[test]
fn forwarding_shows_the_chain_that_a_call_then_takes() {
    let server = agencies(Lab::new()).start();
    let (http, [mut alice, _bob, _carol]) =
        (server.http(OPERATOR), ["alice", "bob", "carol"].map(|user| server.user(user, Udp)));
    let forward = |status, path: &str, target: &str| {
        http.expect(
            status,
            "PUT",
            &format!("/v1/users/{path}"),
            json!({ "target": target, "conditions": { "immediate": true } }),
        )
    };
    let step = |from, to| json!({ "from": from, "condition": "immediate", "to": to });
    forward(422, "~grace/forwarding", "~bob");
    forward(422, "~bob/forwarding", "~nobody");
    assert_eq!(forward(200, "~bob/forwarding", "~carol")["end"], "rings");
    let trial = forward(200, "~carol/forwarding?dry_run=true", "~bob");
    assert_eq!(
        (&trial["chain"], &trial["end"]),
        (&json!([step("~carol", "~bob"), step("~bob", "~carol")]), &json!("loop"))
    );
    assert_eq!(http.get("/v1/users/~carol/forwarding")["chain"], json!([]));
    assert_contains(&text(&alice.ask(commands::call("bob"))), "\"175 ");

    for (user, target) in [("carol", "~dave"), ("dave", "~erin"), ("erin", "~grace")] {
        forward(200, &format!("~{user}/forwarding"), target);
    }
    assert_eq!(http.get("/v1/users/~bob/forwarding")["end"], "too_long");
    let seen = server.http(FIRE).get("/v1/users/~bob/forwarding");
    assert_eq!((&seen["chain"], &seen["end"]), (&json!([step("~bob", "~carol")]), &json!("elsewhere")));
    assert_trail(
        &http,
        "administrator",
        &["forwarding ~bob", "forwarding ~carol", "forwarding ~dave", "forwarding ~erin"],
    );
}

#[test]
fn an_alert_on_a_regroup_concerns_every_organisation_in_it_and_ends_with_it_in_the_servers_name() {
    let server = agencies(Lab::new()).start();
    let (http, ambulance, mut bob) = (server.http(OPERATOR), server.http(AMBULANCE), server.user("bob", Udp));
    http.expect(201, "POST", "/v1/regroups", regroup("~flood", "users", &["~bob", "~carol"]));
    bob.succeed(commands::alert("flood"));
    bob.ask(commands::emergency_call("flood"));
    assert_eq!(["/v1/alerts", "/v1/emergencies"].map(|path| ambulance.column(path, "group")), [["~flood"]; 2]);
    http.delete(204, "/v1/regroups/~flood");
    assert_eq!(eventually("it is recorded", || http.column("/v1/audit?kind=alert_cancelled", "by").pop()), "~mcptt");
}

#[test]
fn each_who_raises_an_emergency_has_their_own_position_in_a_private_call_too() {
    let mut text: toml::Table = Lab::TEXT.parse().unwrap();
    text["profile"]["responder"]["allow"].as_array_mut().unwrap().push("emergency-private-call".into());
    let server = Lab::from_text(&text.to_string()).start();
    let (http, [mut bob, mut carol, mut erin]) =
        (server.http(OPERATOR), ["bob", "carol", "erin"].map(|user| server.user(user, Udp)));
    let place = json!({ "latitude": 45.0, "longitude": -22.5 });
    bob.ask(|client| {
        client.call(mcptt::client::Dial::chat(commands::named("lounge")).priority(mcptt::client::Priority::Emergency))
    });
    let mut joining = requests::located(requests::emergency(requests::call("lounge", 0)));
    let group =
        "<mcptt-request-uri type=\"Normal\"><mcpttURI>sip:lounge@mcptt.example.org</mcpttURI></mcptt-request-uri>";
    joining.body = joining.body.replace("private</session-type>", &format!("chat</session-type>{group}"));
    carol.peer.ask(&joining);
    assert_eq!(http.column("/v1/emergencies", "positions"), [json!({ "~carol": place })]);

    erin.peer.begin(&requests::located(requests::emergency(requests::call("bob", 0))));
    eventually("the call has it", || {
        http.column("/v1/calls", "positions").contains(&json!({ "~erin": place })).then_some(())
    });
}
