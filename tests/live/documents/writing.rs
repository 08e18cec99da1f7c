//! Groups that users create and change, and the choice of a profile.

use super::*;
use crate::support::{OPERATOR, commands, eventually};
use mcptt::Transport::Udp;
use serde_json::json;

#[test]
fn a_group_is_created_changed_by_its_nodes_kept_and_deleted() {
    let lab = Lab::durable();
    let (server, path) = (lab.start(), own("alice", "search"));
    let alice = Xcap::of(&server, "alice");
    let created = alice.put(&path, GROUP_TYPE, &group_document("search", &["alice"], ""));
    assert_eq!((created.status, created.header("etag")), (201, &*alice.tag(&group("search"))));

    let node = |selector: &str| format!("{path}/~~/group/list-service/{selector}");
    let entry = node("list/entry%5B@uri=%22~bob%22%5D");
    let unless_changed = format!("Content-Type: {ELEMENT_TYPE}\r\nIf-Match: {}\r\n", created.header("etag"));
    assert_eq!(alice.send("PUT", &entry, &unless_changed, "<entry uri='~bob'/>").status, 201);
    assert_eq!(alice.send("DELETE", &entry, &unless_changed, "").status, 412);
    assert_eq!(alice.put(&node("display-name"), ELEMENT_TYPE, "<display-name>A &amp; B</display-name>").status, 200);
    assert_eq!(alice.put(&node("list/entry%5B1%5D/@uri"), "application/xcap-att+xml", "\"~dave\"").status, 200);
    drop(server);

    let server = lab.start();
    let (alice, http) = (Xcap::of(&server, "alice"), server.http(OPERATOR));
    let stored = http.get("/v1/groups/~search");
    assert_eq!((&stored["alias"], &stored["members"]), (&json!("A & B"), &json!(["~bob", "~dave"])));
    let colour = alice.get(&node("w:colour?xmlns(w=urn:example:vendor)"));
    assert!(colour.header("content-type") == ELEMENT_TYPE && colour.body.contains(">red<"));
    for user in ["bob", "dave"] {
        server.user(user, Udp).affiliate("search");
    }
    assert_eq!(http.column("/v1/affiliations", "groups"), vec![json!(["~search"]); 2]);

    assert_eq!([&entry, &entry, &path, &path].map(|path| alice.status("DELETE", path)), [200, 404, 200, 404]);
    http.expect(404, "GET", "/v1/groups/~search", json!(null));
    eventually("the trail names her", || http.column("/v1/audit?kind=change", "by").pop().filter(|by| by == "~alice"));
}

#[test]
fn a_bad_document_gets_the_standards_error_and_changes_nothing() {
    let server = Lab::new().start();
    let (alice, path, good) = (Xcap::of(&server, "alice"), own("alice", "a"), group_document("a", &["bob"], ""));
    assert_eq!(alice.put(&path, GROUP_TYPE, &good).status, 201);
    let tag = alice.tag(&path);
    let deep = "<v:n xmlns:v='urn:v'>".repeat(5000) + &"</v:n>".repeat(5000);
    for (document, error) in [
        (good.replace("</group>", ""), "not-well-formed"),
        (format!("<!DOCTYPE group [<!ENTITY a 'b'>]>{good}"), "not-well-formed"),
        (group_document("a", &[], &deep), "not-well-formed"),
        (good.replace(">red<", ">]]><"), "not-well-formed"),
        (good.replace(">red<", "><!-- a -- b --><"), "not-well-formed"),
        (good.replace(">red<", "><?xml version='1.0'?><"), "not-well-formed"),
        (good.replace("<list>", "<list a='1'b='2'>"), "not-well-formed"),
        (good.replace("urn:example:vendor", &"u".repeat(100_000)), "not-well-formed"),
        (
            group_document("a", &[], "<g:on-network-group-priority>high</g:on-network-group-priority>"),
            "schema-validation-error",
        ),
        (group_document("a", &[], "<g:protect-media>maybe</g:protect-media>"), "schema-validation-error"),
        (
            group_document("a", &[], "<g:off-network-hang-timer>PT5</g:off-network-hang-timer>"),
            "schema-validation-error",
        ),
        (group_document("a", &[], "<foo xmlns=''/>"), "schema-validation-error"),
        (group_document("a", &[], "stray"), "schema-validation-error"),
        (
            group_document("a", &[], "<created-by xmlns='urn:mcptt-rs:ns:ext:1.0'>~bob</created-by>"),
            "constraint-failure",
        ),
        (format!("<?xml version='1.0' encoding='ISO-8859-1'?>{good}"), "not-utf-8"),
        (good.replace("list-service uri", "list-service url"), "schema-validation-error"),
        (good.replace("<list>", "<surprise/><list>"), "schema-validation-error"),
        (good.replace("members>true", "members>perhaps"), "schema-validation-error"),
        (group_document("a", &["bob", "bob"], ""), "uniqueness-failure"),
        (group_document("a", &["nobody"], ""), "constraint-failure"),
        (group_document("b", &["bob"], ""), "constraint-failure"),
        (group_document("a", &[], &temporary_mark(&["fire", "medic"])), "constraint-failure"),
    ] {
        assert_conflict(&alice.put(&path, GROUP_TYPE, &document), error);
    }
    for (selector, body, error) in [
        ("list/entry%5B@uri=%22~dave%22%5D", "<entry uri='~carol'/>", "cannot-insert"),
        ("absent/entry", "<entry uri='~carol'/>", "no-parent"),
        ("display-name", "<display-name/><list/>", "not-xml-frag"),
    ] {
        assert_conflict(&alice.put(&format!("{path}/~~/group/list-service/{selector}"), ELEMENT_TYPE, body), error);
    }
    assert_eq!(alice.put(&path, "text/xml", &good).status, 415);
    assert_eq!(alice.status("GET", &format!("{path}/~~/group/unbound:name")), 400);
    assert_eq!(alice.send("PUT", &path, "If-None-Match: *\r\n", &good).status, 412);
    assert_eq!(alice.tag(&path), tag);
}

#[test]
fn a_new_group_needs_the_right_and_a_free_id_of_this_system() {
    let server = Lab::new().with_user("amy", "dispatcher").start();
    let [alice, amy, bob] = ["alice", "amy", "bob"].map(|user| Xcap::of(&server, user));
    assert_eq!(bob.put(&own("bob", "a"), GROUP_TYPE, &group_document("a", &[], "")).status, 403);
    assert_eq!(amy.put(&own("alice", "a"), GROUP_TYPE, &group_document("a", &[], "")).status, 403);
    server.user("alice", Udp).succeed(commands::regroup("flood"));
    let foreign = group_document("a", &[], "").replace("~a", "sip:a@partner.example.org");
    let mut offered = String::new();
    for taken in ["fire", "bob", "flood", "mcptt"].map(|name| group_document(name, &[], "")).iter().chain([&foreign]) {
        let refusal = alice.put(&own("alice", "a"), GROUP_TYPE, taken);
        assert_conflict(&refusal, "uniqueness-failure");
        offered = refusal.body.split("<alt-value>sip:").nth(1).unwrap().split('@').next().unwrap().into();
    }
    assert_eq!(alice.put(&own("alice", "a"), GROUP_TYPE, &group_document(&offered, &["amy"], "")).status, 201);
    assert_eq!(amy.status("DELETE", &group(&offered)), 403);
}

#[test]
fn a_user_chooses_their_preselected_profile_and_nothing_else() {
    let lab = Lab::durable();
    let server = lab.start();
    let (erin, second) = (Xcap::of(&server, "erin"), profile("erin", 2));
    let raised = erin.get(&second).body.replace("<allow-regroup>false", "<allow-regroup>true");
    assert_conflict(&erin.put(&second, "application/vnd.3gpp.mcptt-user-profile+xml", &raised), "constraint-failure");
    let indication = |index| format!("{}/~~/mcptt-user-profile/Pre-selected-indication", profile("erin", index));
    assert_eq!([1, 2].map(|index| erin.status("GET", &indication(index))), [200, 404]);
    assert_eq!(erin.put(&indication(2), ELEMENT_TYPE, "<Pre-selected-indication/>").status, 201);
    drop(server);

    let server = lab.start();
    let erin = Xcap::of(&server, "erin");
    assert_eq!([1, 2].map(|index| erin.status("GET", &indication(index))), [404, 200]);
    server.user("erin", Udp);
    assert_eq!(server.http(OPERATOR).column("/v1/clients", "profile_index"), [2]);
}

#[test]
fn an_owner_undoes_nothing_that_an_administrator_has_done_and_has_a_quota() {
    let server = Lab::new().start();
    let (alice, http) = (Xcap::of(&server, "alice"), server.http(OPERATOR));
    let write = |name: &str, extra: &str| {
        alice.put(&own("alice", name), GROUP_TYPE, &group_document(name, &["bob"], extra)).status
    };
    let padding = format!("<!--{}-->", "x".repeat(3 << 20));
    assert_eq!(["a", "b", "c", "b"].map(|name| write(name, &padding)), [201, 201, 409, 200]);

    let mut entry = http.get("/v1/groups/~a");
    entry["disabled"] = true.into();
    http.expect(200, "PUT", "/v1/groups/~a", entry);
    assert_eq!([write("a", ""), alice.status("DELETE", &own("alice", "a"))], [403, 403]);
    http.expect(200, "PUT", "/v1/users/~alice", json!({ "profiles": ["responder"] }));
    assert_eq!(write("b", ""), 403);
}

#[test]
fn an_id_that_a_source_may_have_cannot_be_taken() {
    let source = toml::toml! {
        psi = "sip:gms@mcptt.example.org" url = "http://127.0.0.1:9/" token = SERVER_TOKEN
        address = "udp:127.0.0.1:9" domains = ["mcptt.example.org"]
    };
    let server = Lab::new().with_entries("document_source", vec![source.into()]).start();
    let write =
        |name: &str| Xcap::of(&server, "alice").put(&own("alice", "a"), GROUP_TYPE, &group_document(name, &[], ""));
    let refusal = write("unfetched");
    assert_conflict(&refusal, "uniqueness-failure");
    assert_eq!(write(refusal.body.split("<alt-value>sip:").nth(1).unwrap().split('@').next().unwrap()).status, 201);
    server.http_as("alice").expect(
        409,
        "POST",
        "/v1/temporary-groups",
        json!({ "id": "~unfetched", "members": ["~bob"] }),
    );
}
