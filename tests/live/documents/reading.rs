//! Who reads what, and how they learn whether it has changed.

use super::*;
use crate::support::{OPERATOR, requests, text};
use mcptt::Transport::Udp;
use serde_json::json;

#[test]
fn each_kind_of_reader_gets_what_is_theirs_and_writes_nothing_else() {
    let server = with_reader(Lab::new()).start();
    let (bob, carol, stranger) = (Server::token("bob"), Server::token("carol"), Server::token("nobody"));
    let readers = [None, Some(OPERATOR), Some(&*stranger), Some(&bob), Some(&carol), Some(SERVER_TOKEN)]
        .map(|token| Xcap::with_token(&server, token));
    assert_eq!(
        Xcap::of(&server, "alice").put(&own("alice", "a"), GROUP_TYPE, &group_document("a", &["bob"], "")).status,
        201
    );
    for (path, expected) in [
        (INITIAL.into(), [200; 6]),
        (DEFAULT_PROFILE.into(), [200; 6]),
        ("xcap-caps/global/index".into(), [401, 401, 401, 200, 200, 200]),
        (UE.into(), [401, 401, 401, 200, 200, 200]),
        (SERVICE.into(), [401, 401, 401, 200, 200, 200]),
        (profile("bob", 1), [401, 401, 401, 200, 403, 200]),
        (profile("bob", 2), [401, 401, 401, 404, 403, 404]),
        (profile("nobody", 1), [401, 401, 401, 403, 403, 404]),
        (group("fire"), [401, 401, 401, 200, 403, 200]),
        (group("fire").replace("byGroupID", "byGroup"), [401, 401, 401, 200, 403, 200]),
        (group("fire") + "/~~/group/list-service/@uri", [401, 401, 401, 200, 403, 200]),
        (group("a"), [401, 401, 401, 200, 403, 200]),
        (own("alice", "a"), [401, 401, 401, 403, 403, 403]),
    ] {
        assert_eq!(readers.each_ref().map(|reader| reader.status("GET", &path)), expected, "{path}");
        for reader in &readers {
            let is_own_profile = path == profile("bob", 1) && reader.0.token.as_ref() == Some(&bob);
            let written = reader.put(&path, GROUP_TYPE, &group_document("fire", &["carol"], "")).status;
            assert!([401, 403].contains(&written) || (is_own_profile && written == 415), "PUT {path}: {written}");
            assert!([401, 403, 404].contains(&reader.status("DELETE", &path)), "DELETE {path}");
            assert!([401, 403].contains(&reader.post(&path, &creation("t", &["fire", "medic"])).status), "POST {path}");
        }
    }
    assert_eq!(server.http(OPERATOR).column("/v1/changes", "id"), ["~a"]);
    assert_eq!(readers[0].send("GET", SERVICE, "", "").header("www-authenticate").split(' ').next(), Some("bearer"));
}

#[test]
fn what_needs_no_token_names_nobody_and_turns_protection_off() {
    let server = Lab::new().start();
    let anyone = Xcap::with_token(&server, None);
    let initial = anyone.get(INITIAL);
    assert_eq!(initial.header("content-type"), "application/vnd.3gpp.mcptt-ue-init-config+xml");
    assert_eq!(initial.body, anyone.get(&INITIAL.replace("ue1", "urn%3Auuid%3A7")).body);
    let root = format!("<GMS-XCAP-root-URI>http://{}/xcap-root/<", server.documents_address());
    for part in [&root, "<Server-URI>sip:mcptt@mcptt.example.org<", "<confidentiality-protection-enabled>false<"] {
        assert_contains(&initial.body, part);
    }
    let default = anyone.get(DEFAULT_PROFILE).body;
    assert!(default.contains("<allow-private-call>false<") && !default.contains("<allow-private-call>true<"));
    assert!(!(default + &initial.body).contains("alice"));
}

#[test]
fn a_member_sees_the_others_only_with_the_right() {
    let server = Lab::new().start();
    let members = json!({ "members": ["~bob", "~dave"], "may_list_members": ["~dave"], "may_initiate": ["~dave"] });
    server.http(OPERATOR).expect(201, "PUT", "/v1/groups/~pump", members);
    let [bob, dave] = ["bob", "dave"].map(|user| Xcap::of(&server, user));
    let seen = bob.get(&group("pump")).body;
    assert!(seen.contains("sip:bob@") && !seen.contains("sip:dave@"), "{seen}");
    assert_eq!(bob.status("GET", &(group("pump") + "/~~/group/list-service/list/entry%5B2%5D")), 404);
    assert_contains(&dave.get(&group("pump")).body, "sip:bob@");
    let tags = [&bob, &dave].map(|user| user.tag(&group("pump")));
    let more =
        json!({ "members": ["~alice", "~bob", "~dave"], "may_list_members": ["~dave"], "may_initiate": ["~dave"] });
    server.http(OPERATOR).expect(200, "PUT", "/v1/groups/~pump", more.clone());
    assert!(bob.tag(&group("pump")) == tags[0] && dave.tag(&group("pump")) != tags[1]);
    let mut muted = more;
    muted["receive_only"] = json!(["~bob"]);
    server.http(OPERATOR).expect(200, "PUT", "/v1/groups/~pump", muted);
    assert_ne!(bob.tag(&group("pump")), tags[0]);
    let without = dave.post(&group("pump"), "<get-excluding-memberlist/>");
    assert!(without.status == 200 && without.body.contains("list-service") && !without.body.contains("<entry"));
    assert_contains(&bob.get(&profile("bob", 1)).body, "<uri-entry>sip:pump@mcptt.example.org<");
}

#[test]
fn a_tag_changes_with_its_document_alone_and_outlives_the_server() {
    let lab = Lab::durable();
    let server = lab.start();
    let paths = [profile("bob", 1), profile("carol", 1), group("fire"), SERVICE.into(), UE.into()];
    let tags = |server: &Server| {
        paths.each_ref().map(|path| Xcap::of(server, if path.contains("carol") { "carol" } else { "bob" }).tag(path))
    };
    let (before, bob) = (tags(&server), Xcap::of(&server, "bob"));
    let conditional =
        |condition: &str| bob.send("GET", &paths[0], &format!("{condition}: {}\r\n", before[0]), "").status;
    assert_eq!(["If-None-Match", "If-Match"].map(conditional), [304, 200]);
    let encoded = "/org.3gpp.mcptt.user-profile/users/sip%3Abob%40mcptt.example.org/mcptt-user-profile-1.xml";
    assert_eq!(bob.tag(encoded), before[0]);

    server.http(OPERATOR).expect(201, "PUT", "/v1/groups/~pump", json!({ "members": ["~bob"] }));
    let after = tags(&server);
    assert!(after[0] != before[0] && after[1..] == before[1..]);
    assert_eq!(["If-None-Match", "If-Match"].map(conditional), [200, 412]);
    drop(server);
    assert_eq!(tags(&lab.start()), after);
}

#[test]
fn nothing_is_served_that_stops_the_mcop_client() {
    let server = Lab::new().start();
    server.http(OPERATOR).expect(200, "PUT", "/v1/users/~frank", json!({ "profiles": ["dispatcher"] }));
    let timed = json!({ "members": ["~frank"], "owner": "~frank", "hang_time": "9s", "max_duration": "1h" });
    server.http(OPERATOR).expect(201, "PUT", "/v1/groups/~timed", timed);
    let (frank, legacy) = (Xcap::of(&server, "frank"), group("timed").replace("byGroupID", "byGroup"));
    let (whole, cut) = (frank.get(&group("timed")).body, frank.get(&legacy).body);
    assert_eq!([&whole, &cut].map(|text| text.matches(">PT").count()), [3, 0]);
    assert_contains(&cut, "-required-members>proceed<");
    assert_eq!(frank.put(&legacy, GROUP_TYPE, &cut).status, 403);
    assert_eq!(frank.put(&group("timed"), GROUP_TYPE, &whole).status, 200);
    assert_eq!(frank.get(&legacy).body, cut);

    for path in [&profile("frank", 1), DEFAULT_PROFILE] {
        assert_contains(&frank.get(path).body, "<MissionCriticalOrganization>(none)<");
    }
    assert_contains(&frank.get(INITIAL).body, "<gms>sip:mcptt@mcptt.example.org</gms><cms>sip:mcptt@");
}

#[test]
fn a_subscriber_is_told_the_tags_that_a_read_gives_whoever_makes_the_change() {
    let server = Lab::new().start();
    let ([alice, bob], mut handset) = (["alice", "bob"].map(|user| Xcap::of(&server, user)), server.peer("bob", Udp));
    handset.succeed(&requests::watch_documents(&Server::token("bob"), &[group("a").replace("~a", "")]));
    let mut assert_told = |name: &str| {
        let notify = text(&handset.accept("NOTIFY")).replace("&quot;", "\"");
        assert_contains(&notify, &format!("new-etag=\"{}\"", bob.tag(&group(name))));
    };
    assert_told("fire");
    server.http(OPERATOR).expect(200, "PUT", "/v1/groups/~fire", json!({ "members": ["~bob"] }));
    assert_told("fire");
    alice.put(&own("alice", "a"), GROUP_TYPE, &group_document("a", &["bob"], ""));
    assert_told("a");
}
