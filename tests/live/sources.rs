//! Groups and profiles from other document servers: a second `mcptt`, and web servers that misbehave.

use crate::direct::{PASSWORD, client};
use crate::support::commands::{call, group_call, hang_up, log_on, named, regroup_groups};
use crate::support::lab::signal;
use crate::support::provider::{Provider, Reply};
use crate::support::{Lab, OPERATOR, Port, Server, assert_contains, code, eventually, requests, text};
use mcptt::Transport::{Tcp, Udp};
use mcptt::client::Dial;
use mcptt::sip::{Message, Name};
use serde_json::json;
use std::net::SocketAddr;

/// A peer named `gms` asserts it.
const SOURCE_PSI: &str = "sip:gms@ims.example.org";
const TOKEN: &str = "token-of-the-mcptt-server";
const XML: &str = "200 OK\r\nContent-Type: application/vnd.oma.poc.groups+xml\r\nETag: \"1\"";

/// The lab as a document server. It comes back on the same ports if it is started again.
fn start_source() -> (Server, Lab) {
    let reader = toml::toml! { psi = "sip:mcptt@mcptt.example.org" token = TOKEN };
    let lab = Lab::new().with("server.psi", vec![SOURCE_PSI]).with("documents.server", vec![reader]);
    let server = lab.start();
    let (sip, http) = (format!("udp:{}", server.address(Udp)), server.documents_address().to_string());
    (server, lab.with("server.listen", vec![sip]).with("documents.listen", http))
}

fn entry(url: &str, sip: SocketAddr) -> toml::Table {
    let address = format!("udp:{sip}");
    toml::toml! {
        url = url token = TOKEN psi = SOURCE_PSI address = address domains = ["mcptt.example.org"] subscription_time = "2s"
    }
}

/// A server that has no user or group of its own.
fn served_by(source: &Server) -> Lab {
    let url = format!("http://{}/xcap-root/", source.documents_address());
    let lab = Lab::from_text(Lab::TEXT.split_once("# Profiles").unwrap().0).with("server.state", "state.db");
    lab.with_entries("document_source", vec![entry(&url, source.address(Udp)).into()])
}

/// The lab, whose other groups are at a web server.
fn with_groups_at(web: &Provider, sip: SocketAddr) -> Lab {
    let mut entry = entry(&web.issuer, sip);
    entry.insert("profiles".into(), false.into());
    Lab::new().with_entries("document_source", vec![entry.into()])
}

fn path(group: &str) -> String {
    format!("/org.openmobilealliance.groups/global/byGroupID/{}", requests::id(group))
}

fn document(group: &str, members: &[&str], more: &str) -> String {
    let members: String = members.iter().map(|user| format!("<entry uri='{}'/>", requests::id(user))).collect();
    let id = requests::id(group);
    format!(
        "<group xmlns='urn:oma:xml:poc:list-service'><list-service uri='{id}'><list>{members}</list>{more}</list-service></group>"
    )
}

fn fetches(server: &Server, outcome: &str) -> f64 {
    server.http(OPERATOR).metric(&format!("mcptt_document_fetches_total{{outcome=\"{outcome}\"}}"))
}

#[track_caller]
fn await_members(server: &Server, group: &str, members: &[&str]) {
    let members: Vec<String> = members.iter().map(|user| format!("~{user}")).collect();
    let (http, path) = (server.http(OPERATOR), format!("/v1/groups/~{group}/members"));
    let is_so = || http.send("GET", &path, "").status == 200 && http.column(&path, "id") == members;
    eventually("the group has these members", || is_so().then_some(()));
}

#[track_caller]
fn assert_put_off(response: &Message) {
    assert_eq!(code(response), 500);
    assert!(response.header(Name::RetryAfter).is_some());
}

#[track_caller]
fn assert_refused(response: &Message, status: u16, warning: &str) {
    assert_eq!(code(response), status);
    assert_contains(&text(response), &format!("\"{warning} "));
}

#[test]
fn users_and_groups_come_from_the_source_and_follow_it() {
    let (source, _lab) = start_source();
    let lab = served_by(&source);
    let server = lab.start();
    let [mut alice, mut bob, mut grace] = ["alice", "bob", "grace"].map(|user| server.user(user, Udp));
    assert_eq!(code(&grace.ask(call("alice"))), 403);
    assert_eq!(code(&server.phone("nobody", Udp).ask(log_on("nobody"))), 403);
    assert_refused(&alice.ask(group_call("nothing")), 404, "113");
    bob.affiliate("fire");
    alice.affiliate("fire");
    alice.begin(group_call("fire"));
    bob.expect("INVITE");
    assert_eq!(code(&alice.response()), 200);

    let http = source.http(OPERATOR);
    http.expect(200, "PUT", "/v1/groups/~fire", json!({ "members": ["~alice", "~grace"] }));
    await_members(&server, "fire", &["alice", "grace"]);
    http.expect(200, "PUT", "/v1/users/~grace", json!({ "profiles": ["trainee", "responder"], "preselected": 2 }));
    let preselected = || server.http(OPERATOR).get("/v1/users/~grace/preselected-profile")["index"] == 2;
    eventually("the new profile is here", || preselected().then_some(()));
    http.delete(204, "/v1/users/~grace");
    eventually("grace is logged off", || (server.http(OPERATOR).metric("mcptt_clients") == 2.0).then_some(()));
    http.delete(204, "/v1/groups/~fire");
    let is_gone = || server.http(OPERATOR).send("GET", "/v1/groups/~fire/members", "").status == 404;
    eventually("the group is gone", || is_gone().then_some(()));
    assert_eq!(fetches(&server, "failed") + fetches(&server, "unusable"), 0.0);
}

#[test]
fn a_log_on_brings_the_groups_of_its_implicit_affiliations() {
    let (source, _lab) = start_source();
    source.http(OPERATOR).expect(200, "PUT", "/v1/users/~erin", json!({ "profiles": ["medic"] }));
    let lab = served_by(&source);
    let server = lab.start();
    let _erin = server.user("erin", Udp);
    let groups = || server.http(OPERATOR).column("/v1/affiliations", "groups");
    eventually("erin is affiliated", || (groups() == [json!(["~medic"])]).then_some(()));
}

#[test]
fn an_entry_of_our_own_wins() {
    let (source, _lab) = start_source();
    let lab = served_by(&source);
    let server = lab.start();
    let (http, _alice, mut bob) = (server.http(OPERATOR), server.user("alice", Udp), server.user("bob", Udp));
    bob.affiliate("fire");
    await_members(&server, "fire", &["alice", "bob"]);
    http.expect(201, "PUT", "/v1/groups/~fire", json!({ "members": ["~alice"] }));
    assert_refused(&bob.ask(group_call("fire")), 403, "116");
    http.delete(204, "/v1/groups/~fire");
    await_members(&server, "fire", &["alice", "bob"]);
}

#[test]
fn the_copies_serve_while_the_source_is_away_and_are_compared_when_it_is_back() {
    let (source, source_lab) = start_source();
    let lab = served_by(&source);
    let mut server = lab.start();
    let [_alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    bob.affiliate("fire");
    drop(source);
    assert!(server.terminate().success());

    let server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    alice.affiliate("fire");
    alice.begin(group_call("fire"));
    bob.expect("INVITE");
    assert_eq!(code(&alice.response()), 200);
    assert_put_off(&server.phone("carol", Udp).ask(log_on("carol")));
    assert_put_off(&alice.ask(group_call("medic")));

    let with_fire = |members: &[&str]| {
        let (id, members) = (requests::id("fire"), Vec::from_iter(members.iter().map(|user| requests::id(user))));
        vec![
            toml::toml! { id = id members = members }.into(),
            toml::toml! { id = "sip:medic@mcptt.example.org" }.into(),
        ]
    };
    let source_lab = source_lab.with_entries("group", with_fire(&["alice"]));
    let source = source_lab.start();
    await_members(&server, "fire", &["alice"]);
    // This time it is the source that forgets the subscriptions.
    drop(source);
    let source_lab = source_lab.with_entries("group", with_fire(&["bob"]));
    let _source = source_lab.start();
    await_members(&server, "fire", &["bob"]);
}

#[test]
fn a_temporary_group_of_the_source_is_a_regroup_and_the_source_may_watch_it() {
    let (source, _lab) = start_source();
    let http = source.http(OPERATOR);
    http.expect(201, "PUT", "/v1/groups/~flood", json!({ "constituents": ["~fire", "~medic"] }));
    let lab = served_by(&source);
    let server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    bob.affiliate("fire");
    assert_refused(&alice.ask(group_call("fire")), 403, "148");
    alice.affiliate("fire");
    alice.begin(group_call("flood"));
    while !text(&bob.expect("")).starts_with("INVITE") {}
    assert_eq!(code(&alice.response()), 200);

    let mut watcher = server.peer("gms", Udp);
    watcher.succeed(&requests::subscribe("fire"));
    let state = text(&watcher.accept("NOTIFY"));
    assert_contains(&state, &requests::id("bob"));
    assert_contains(&state, &requests::id("flood"));
    assert_eq!(code(&server.peer("other", Udp).ask(&requests::subscribe("fire"))), 404);

    http.delete(204, "/v1/groups/~flood");
    eventually("the regroup ends", || (server.http(OPERATOR).metric("mcptt_regroups") == 0.0).then_some(()));
    while text(&watcher.accept("NOTIFY")).contains(&requests::id("flood")) {}
}

#[test]
fn a_regroup_by_sip_fetches_its_groups() {
    let (source, _lab) = start_source();
    let lab = served_by(&source);
    let server = lab.start();
    server.user("alice", Udp).succeed(regroup_groups("flood", &["fire", "medic"]));
}

#[test]
fn only_the_requests_that_need_a_slow_document_wait_and_they_make_one_fetch() {
    let (web, silent) = (Provider::start(None), Port::new("127.0.0.1"));
    web.reply(&path("slow"), Reply::Stalled);
    let lab = with_groups_at(&web, silent.address);
    let server = lab.start();
    let [mut alice, mut bob, mut carol, mut dave] = ["alice", "bob", "carol", "dave"].map(|it| server.user(it, Udp));
    alice.begin(group_call("slow"));
    bob.begin(group_call("slow"));
    carol.call(&mut dave);
    assert_put_off(&alice.response());
    assert_put_off(&bob.response());
    assert_eq!(web.requests(&path("slow")).len(), 1);
}

#[test]
fn an_absent_group_is_remembered_a_failure_is_not_and_a_stranger_causes_no_fetch() {
    let (web, silent) = (Provider::start(None), Port::new("127.0.0.1"));
    web.reply(&path("late"), Reply::Whole("503 Service Unavailable", String::new()));
    let lab = with_groups_at(&web, silent.address);
    let server = lab.start();
    let mut alice = server.user("alice", Udp);
    assert_refused(&server.phone("bob", Udp).ask(group_call("secret")), 404, "141");
    assert!(web.requests(&path("secret")).is_empty());
    for _ in 0..3 {
        assert_refused(&alice.ask(group_call("nothing")), 404, "113");
    }
    assert_eq!((web.requests(&path("nothing")).len(), fetches(&server, "absent")), (1, 1.0));

    assert_put_off(&alice.ask(group_call("late")));
    server.await_log("503 Service Unavailable");
    web.reply(&path("late"), Reply::Whole(XML, document("late", &["bob"], "")));
    let answer = eventually("it is fetched", || Some(alice.ask(group_call("late"))).filter(|it| code(it) != 500));
    assert_refused(&answer, 403, "116");
    assert!(!server.log().contains(TOKEN));
}

#[test]
fn a_document_that_lies_is_counted_and_the_older_copy_stays() {
    let ((source, _lab), web) = (start_source(), Provider::start(None));
    // Its entity tag is never that of the web server, so each NOTIFY causes a fetch.
    source.http(OPERATOR).expect(201, "PUT", "/v1/groups/~crew", json!({}));
    web.reply(&path("crew"), Reply::Whole(XML, document("crew", &["alice", "bob"], "")));
    let lab = with_groups_at(&web, source.address(Udp));
    let server = lab.start();
    server.user("bob", Udp).affiliate("crew");

    let profile = "<mcptt-user-profile xmlns='urn:3gpp:mcptt:user-profile:1.0' user-profile-index='1'><Common>\
         <MCPTTUserID><uri-entry>sip:crew@mcptt.example.org</uri-entry></MCPTTUserID></Common></mcptt-user-profile>";
    let impossible = "<on-network-max-participant-count>2</on-network-max-participant-count>\
         <on-network-minimum-number-to-start>5</on-network-minimum-number-to-start>";
    for (status, body, cause) in [
        (XML, document("other", &["dave"], ""), "is that of the group sip:other@"),
        (XML, profile.into(), "is that of the user sip:crew@"),
        (XML, document("crew", &["dave"], &" ".repeat(9 << 20)), "longer than 8192 KiB"),
        (XML, document("crew", &["dave"], "<unclosed>"), "line 1: "),
        (XML, document("crew", &["dave"], impossible), "no call could start"),
        ("200 OK\r\nContent-Type: text/html", document("crew", &["dave"], ""), "which is not XML"),
    ] {
        let before = fetches(&server, "unusable");
        web.reply(&path("crew"), Reply::Whole(status, body));
        server.await_log(cause);
        assert!(fetches(&server, "unusable") > before);
        await_members(&server, "crew", &["alice", "bob"]);
    }
    web.reply(&path("crew"), Reply::Whole(XML, document("crew", &["dave"], "")));
    await_members(&server, "crew", &["dave"]);
}

#[test]
fn a_source_that_refuses_subscriptions_is_not_asked_without_pause() {
    // A server with another PSI answers 404.
    let (other, web) = (Lab::new(), Provider::start(None));
    let other = other.start();
    web.reply(&path("crew"), Reply::Whole(XML, document("crew", &["bob"], "")));
    web.reply(&path("slow"), Reply::Stalled);
    let lab = with_groups_at(&web, other.address(Udp));
    let server = lab.start();
    let mut bob = server.user("bob", Udp);
    bob.affiliate("crew");
    server.await_log("the SUBSCRIBE failed with 404");
    assert_put_off(&bob.ask(group_call("slow")));
    assert!(web.requests(&path("crew")).len() < 10);
    await_members(&server, "crew", &["bob"]);
}

#[test]
fn a_cancelled_call_is_not_made_when_its_group_arrives() {
    let (source, _lab) = start_source();
    let lab = served_by(&source);
    let server = lab.start();
    let mut bob = server.user("bob", Udp);
    signal("STOP", source.id());
    let call = bob.begin(|client| client.call(Dial::chat(named("lounge"))));
    bob.begin(hang_up(call));
    while code(&bob.response()) == 200 {}
    signal("CONT", source.id());
    await_members(&server, "lounge", &["bob"]);
    assert_eq!(server.http(OPERATOR).metric("mcptt_calls"), 0.0);
}

#[test]
fn a_source_that_cannot_work_is_refused() {
    let good = entry("https://gms.example.org/xcap-root", "127.0.0.1:1".parse().unwrap());
    for (key, value, advice) in [
        ("url", "http://gms.example.org/".into(), "must begin with https://"),
        ("domains", toml::Value::Array(Vec::new()), "add a domain"),
        ("token", "two words".into(), "without spaces"),
        ("subscription_time", "1s".into(), "from \"2s\""),
        ("groups", true.into(), "another source has the same documents"),
    ] {
        let mut bad = good.clone();
        bad.insert(key.into(), value);
        let lab = Lab::new().with_entries("document_source", vec![good.clone().into(), bad.into()]);
        let output = lab.command(&["check"]).output().unwrap();
        assert_contains(&String::from_utf8_lossy(&[output.stdout, output.stderr].concat()), advice);
    }
}

#[test]
fn a_handset_with_no_core_logs_on_by_password_or_by_token() {
    let (source, _lab) = start_source();
    let lab = served_by(&source).with_clients();
    let server = lab.start();
    for (user, password) in [("bob", Some(PASSWORD)), ("dave", None)] {
        let mut handset = client(&lab, &server, Tcp, password, &[user]);
        handset.run("", "log on: done");
        handset.finish("", 0);
    }
}
