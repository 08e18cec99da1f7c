//! Reading the live state, the audit trail and the metrics, and ending calls and regroups.

use super::agencies;
use crate::support::{AMBULANCE, FIRE, Http, Lab, OPERATOR, assert_contains, code, commands, eventually, requests};
use mcptt::Transport::{Tcp, Udp};
use serde_json::{Value, json};

/// One field of every item, read two at a time.
fn paged(http: &Http, path: &str, field: &str) -> Vec<Value> {
    let (mut page, mut all) = (http.get(&format!("{path}?limit=2")), Vec::new());
    loop {
        assert!(page["items"].as_array().unwrap().len() <= 2);
        all.extend(page["items"].as_array().unwrap().iter().map(|item| item[field].clone()));
        let Some(next) = page["next"].as_str() else { return all };
        page = http.get(&format!("{path}?limit=2&after={next}"));
    }
}

#[test]
fn pages_give_each_item_once() {
    let server = Lab::new().start();
    let (http, names) = (server.http(OPERATOR), ["alice", "bob", "carol", "dave", "erin", "frank", "grace"]);
    for name in names {
        server.user(name, Udp);
        http.expect(201, "PUT", &format!("/v1/profiles/{name}"), json!({}));
    }
    let ids = names.map(|name| format!("~{name}"));
    assert_eq!(paged(&http, "/v1/users", "id"), ids);
    assert_eq!(paged(&http, "/v1/clients", "user"), ids);
    eventually("all are recorded", || (paged(&http, "/v1/audit", "id") == [1, 2, 3, 4, 5, 6, 7]).then_some(()));
}

#[test]
fn the_lists_show_what_clients_have_done() {
    let server = Lab::new().start();
    let (http, mut dave) = (server.http(OPERATOR), server.user("dave", Tcp));
    dave.affiliate("fire");
    dave.forward_as("Carol");
    dave.succeed(commands::activate("duty-officer"));
    dave.succeed(commands::alert("fire"));
    dave.expect("MESSAGE");
    dave.ask(commands::emergency_call("fire"));
    let only = |path: &str| {
        http.get(path)["items"].as_array().map(|items| &items[..]).and_then(<[Value]>::first).cloned().unwrap()
    };
    let client = only("/v1/clients?user=~dave");
    assert_eq!((&client["profile_index"], &client["answer_mode"]), (&json!(1), &json!("automatic")));
    assert!(client["source"].as_str().unwrap().starts_with("tcp:127.0.0.1:"));
    assert_eq!(only("/v1/affiliations")["groups"], json!(["~fire"]));
    assert_eq!(only("/v1/alias-activations"), json!({ "functional_alias": "~duty-officer", "users": ["~dave"] }));
    let (emergency, alert) = (only("/v1/emergencies"), only("/v1/alerts"));
    assert_eq!(
        ["group", "priority", "initiators"].map(|it| emergency[it].clone()),
        [json!("~fire"), json!("emergency"), json!(["~dave"])]
    );
    assert_eq!(
        ["group", "user", "location"].map(|it| alert[it].clone()),
        [json!("~fire"), json!("~dave"), json!(null)]
    );
    assert_eq!(only("/v1/forwarding-settings")["target"], "~carol");

    http.delete(204, "/v1/groups/~fire");
    assert_eq!(["/v1/emergencies", "/v1/alerts"].map(|path| http.column(path, "group").len()), [0, 0]);
}

#[test]
fn an_administrator_ends_a_call_and_a_regroup_and_the_trail_says_so() {
    let lab = agencies(Lab::durable());
    let mut server = lab.start();
    let (fire, [mut alice, mut bob, mut frank]) =
        (server.http(FIRE), ["alice", "bob", "frank"].map(|user| server.user(user, Udp)));
    alice.establish(&mut bob);
    let call = fire.get("/v1/calls")["items"][0].clone();
    assert_eq!((&call["type"], &call["participants"]), (&json!("private"), &json!(["~alice", "~bob"])));
    let path = format!("/v1/calls/{}", call["id"].as_str().unwrap());
    fire.delete(204, &path);
    for party in [&mut alice, &mut bob] {
        party.expect("BYE");
    }
    fire.delete(404, &path);

    alice.succeed(commands::regroup("flood"));
    frank.expect("MESSAGE");
    assert_eq!(fire.column("/v1/regroups", "users"), [json!(["~frank"])]);
    fire.delete(204, "/v1/regroups/~flood");
    assert_contains(&crate::support::text(&frank.expect("MESSAGE")), ">remove<");
    fire.delete(404, "/v1/regroups/~flood");
    assert!(server.terminate().success());

    let server = lab.start();
    let fire = server.http(FIRE);
    assert_eq!(fire.column("/v1/regroups", "id").len(), 0);
    assert_eq!(fire.column("/v1/audit?kind=call", "call"), [call["id"].clone()]);
    assert_eq!(fire.column("/v1/audit?kind=change", "by"), ["administrator of Example Fire Service"; 2]);
    assert_eq!(fire.column("/v1/audit", "id").len(), 5);
    for hidden in [server.http(AMBULANCE).get("/v1/audit"), fire.get("/v1/audit?until=2001-01-01T00:00:00Z")] {
        assert_eq!(hidden["items"], json!([]));
    }
    let file = String::from_utf8_lossy(&std::fs::read(lab.path("state.db.audit")).unwrap()).into_owned();
    assert!(file.contains("flood") && !file.contains("eyJ") && !file.contains(FIRE));
}

#[test]
fn audit_records_that_cannot_be_written_are_counted_and_calls_go_on() {
    let lab = Lab::new().with("audit.file", "trail.db");
    let server = lab.start();
    let (http, [mut alice, mut bob]) = (server.http(""), ["alice", "bob"].map(|user| server.user(user, Udp)));
    let database = rusqlite::Connection::open(lab.path("trail.db")).unwrap();
    database
        .execute_batch("CREATE TRIGGER full BEFORE INSERT ON audit BEGIN SELECT raise(FAIL, 'disk full'); END")
        .unwrap();
    alice.call(&mut bob);
    eventually("the loss is counted", || {
        (http.metric("mcptt_audit_records_total{outcome=\"lost\"}") == 1.0).then_some(())
    });
    database.execute_batch("DROP TRIGGER full").unwrap();
    alice.call(&mut bob);
    eventually("one is written", || {
        (http.metric("mcptt_audit_records_total{outcome=\"written\"}") == 1.0).then_some(())
    });
}

#[test]
fn an_audit_file_that_is_something_else_is_refused_and_left_alone() {
    let lab = Lab::new().with("audit.file", "notes.txt");
    std::fs::write(lab.path("notes.txt"), "x").unwrap();
    assert_contains(&lab.refusal(), "not an mcptt audit file");
    assert_eq!(std::fs::read(lab.path("notes.txt")).unwrap(), b"x");
}

#[test]
fn metrics_count_what_happens_and_take_no_label_from_a_peer() {
    let server = Lab::new().with("timers.t1", "50ms").start();
    let (http, [mut alice, mut bob, mut grace]) =
        (server.http(""), ["alice", "bob", "grace"].map(|user| server.user(user, Udp)));
    alice.call(&mut bob);
    assert_eq!(code(&grace.peer.ask(&requests::call("alice", 0))), 403);
    alice.peer.send("not SIP");
    let twice = alice.peer.write(&requests::options());
    for _ in 0..2 {
        alice.peer.send(&twice);
    }
    assert_eq!(code(&bob.peer.ask(&requests::Request::bare("INTRUDER"))), 501);
    for (series, value) in [
        ("mcptt_sip_requests_total{method=\"INVITE\",status=\"200\",warning=\"none\"}", 1.0),
        ("mcptt_sip_requests_total{method=\"INVITE\",status=\"403\",warning=\"144\"}", 1.0),
        ("mcptt_sip_requests_total{method=\"other\",status=\"501\",warning=\"none\"}", 1.0),
        ("mcptt_sip_retransmissions_total{direction=\"received\"}", 1.0),
        ("mcptt_sip_dropped_total{reason=\"malformed\"}", 1.0),
        ("mcptt_call_setup_seconds_count", 1.0),
        ("mcptt_call_setup_seconds_bucket{le=\"+Inf\"}", 1.0),
        ("mcptt_clients", 3.0),
    ] {
        assert_eq!(http.metric(series), value, "{series}");
    }
    // grace has not acknowledged her refusal.
    eventually("it is repeated", || {
        (http.metric("mcptt_sip_retransmissions_total{direction=\"sent\"}") > 0.0).then_some(())
    });
    let text = http.send("GET", "/metrics", "").body;
    assert!(!text.contains("INTRUDER") && text.lines().all(|line| line.starts_with('#') || line.starts_with("mcptt_")));
}
