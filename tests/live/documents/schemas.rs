//! What is served is valid, and says all that the directory does.

use super::*;
use crate::support::OPERATOR;
use serde_json::json;
use std::fs;
use std::process::Command;

const USERS: [&str; 8] = ["alice", "bob", "carol", "dave", "erin", "frank", "grace", "zoe"];
const GROUPS: [&str; 6] = ["fire", "medic", "lounge", "template", "announce", "full"];

/// The lab, with a profile and a group in which nothing has its default.
fn elaborate() -> Server {
    let server = with_reader(Lab::new()).start();
    let profile = json!({
        "extends": "dispatcher", "callable": ["~bob"], "callers": ["~dave"], "emergency_recipient": "~bob",
        "emergency_group": "~fire", "imminent_peril_group": "~medic", "alert_group": "~lounge",
        "implicit_affiliations": ["~fire"], "transfer_targets": ["~bob"], "max_clients": 2, "max_group_calls": 3,
        "max_private_calls": 4, "max_transmissions": 2, "group_selection_targets": ["~dave"], "chat_calls": false,
        "migration_partners": ["partner.example.org", "third.example.org"],
        "location": { "interval": "1m", "distance": 250, "emergency_interval": "2s", "min_interval": "10s" },
        "forwarding": { "conditions": ["user-not-available", "no-answer"], "on": true, "target": "~bob" },
    });
    let group = json!({
        "alias": "<Full> & \"whole\"", "organisation": "Example Fire Service", "members": ["~bob", "~dave", "~zoe"],
        "required": ["~bob"], "receive_only": ["~dave"], "floor_priorities": { "~bob": 7 }, "may_initiate": ["~bob"],
        "may_join": ["~bob", "~dave"], "may_list_affiliations": ["~alice"], "may_list_members": ["~bob"], "max_participants": 9,
        "max_duration": "1h", "hang_time": "12s", "min_to_start": 2, "min_affiliated": 2, "alerts": false,
        "multi_talker": true, "max_talkers": 3, "multi_talker_allowed": ["~bob"],
    });
    let user =
        json!({ "alias": "Zoë <3", "profiles": ["full", "trainee"], "primary_id": "sip:zoe@partner.example.org" });
    let http = server.http(OPERATOR);
    http.expect(201, "PUT", "/v1/profiles/full", profile);
    http.expect(201, "PUT", "/v1/users/~zoe", user);
    http.expect(201, "PUT", "/v1/groups/~full", group);
    server
}

fn directory_paths() -> Vec<String> {
    let profiles = USERS.map(|user| profile(user, 1)).into_iter().chain([profile("erin", 2), profile("zoe", 2)]);
    profiles.chain(GROUPS.map(group)).chain([SERVICE.into()]).collect()
}

#[test]
fn a_server_that_loads_the_documents_serves_the_same_ones() {
    let first = elaborate();
    let (mut text, reader): (toml::Table, _) =
        (Lab::TEXT.parse().unwrap(), Xcap::with_token(&first, Some(SERVER_TOKEN)));
    text.retain(|key, _| !["user", "group", "profile", "functional_alias", "service"].contains(&key));
    let lab = with_reader(Lab::from_text(&text.to_string())).with("directory.files", vec!["documents"]);
    fs::create_dir(lab.path("documents")).unwrap();
    for (number, path) in directory_paths().iter().enumerate() {
        fs::write(lab.path(&format!("documents/{number}.xml")), reader.get(path).body).unwrap();
    }
    let second = lab.start();
    for path in directory_paths() {
        assert_eq!(Xcap::with_token(&second, Some(SERVER_TOKEN)).get(&path).body, reader.get(&path).body);
    }
    let [written, loaded] = [first, second].map(|server| server.http(OPERATOR).get("/v1/groups/~full"));
    for (key, value) in written.as_object().unwrap() {
        assert_eq!(&loaded[key], value, "{key}");
    }
}

#[test]
#[ignore = "needs xmllint and the corpus"]
fn profiles_the_service_configuration_and_errors_fit_the_standards_schemas() {
    let (server, folder) = (elaborate(), tempfile::tempdir().unwrap());
    let (reader, alice) = (Xcap::with_token(&server, Some(SERVER_TOKEN)), Xcap::of(&server, "alice"));
    let paths = directory_paths().into_iter().filter(|path| !path.contains("groups")).chain([DEFAULT_PROFILE.into()]);
    let errors = ["<", &group_document("fire", &[], "")].map(|bad| alice.put(&own("alice", "a"), GROUP_TYPE, bad));
    let schema = std::env::var("MCPTT_CORPUS").expect("MCPTT_CORPUS names the corpus") + "/xsd/all.xsd";
    for answer in paths.map(|path| reader.get(&path)).chain(errors) {
        let file = folder.path().join("document.xml");
        fs::write(&file, &answer.body).unwrap();
        let verdict =
            Command::new("xmllint").args(["--nonet", "--noout", "--schema", &schema]).arg(file).output().unwrap();
        assert!(verdict.status.success(), "{}{}", String::from_utf8_lossy(&verdict.stderr), answer.body);
    }
}
