//! A directory in several files, and in the documents of TS 24.484 and TS 24.481.

use crate::support::commands::{activate, log_on};
use crate::support::{Lab, OPERATOR, Phone, assert_contains, code, requests};
use mcptt::Transport::Udp;
use serde_json::json;
use std::fs;

const PROFILE: &str = include_str!("../../fixtures/documents/user-profile.xml");
const GROUP: &str = include_str!("../../fixtures/documents/group.xml");
const SERVICE: &str = include_str!("../../fixtures/documents/service-configuration.xml");

/// The lab with a folder that has the three documents, and these files too or in their place.
fn lab_with(files: &[(&str, &[u8])]) -> Lab {
    let lab = Lab::new().with("directory.files", vec!["more"]).with("directory.strict", true);
    fs::create_dir_all(lab.path("more/deeper")).unwrap();
    let documents = [("profile.xml", PROFILE), ("group.xml", GROUP), ("service.xml", SERVICE)];
    for (name, contents) in documents.map(|(name, text)| (name, text.as_bytes())).iter().chain(files) {
        fs::write(lab.path("more").join(name), contents).unwrap();
    }
    lab
}

fn check(lab: &Lab) -> (i32, String) {
    let output = lab.command(&["check"]).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn documents_say_what_their_toml_would_and_are_acted_on() {
    let lab = lab_with(&[]);
    let server = lab.start();
    let http = server.http(OPERATOR);
    let user = json!({ "id": "~zoe", "alias": "Zoë", "organisation": "Example Coast Guard", "profiles": ["~zoe 4"], "restricted": false });
    assert_eq!(http.get("/v1/users/~zoe"), user);
    let (profile, group) = (http.get("/v1/profiles/~zoe%204"), http.get("/v1/groups/~coast"));
    for (entry, key, value) in [
        (
            &profile,
            "allow",
            json!(["private-call", "automatic-commencement", "private-call-participation", "call-forwarding"]),
        ),
        (&profile, "emergency_group", json!("~coast")),
        (&profile, "max_affiliations", json!(5)),
        (
            &profile,
            "forwarding",
            json!({ "conditions": ["no-answer"], "on": true, "target": "~bob", "no_answer_timeout": "7s 500ms" }),
        ),
        (&group, "required", json!(["~zoe"])),
        (&group, "may_initiate", json!(["~zoe"])),
        (&group, "may_join", json!(null)),
        (&group, "floor_priorities", json!({ "~bob": 7 })),
        (&group, "receive_only", json!(["~bob"])),
        (&group, "emergency_calls", json!(true)),
        (&group, "alerts", json!(false)),
        (&group, "max_duration", json!("1h")),
    ] {
        assert_eq!(entry[key], value, "{key}");
    }

    let [mut zoe, mut bob] = ["zoe", "bob"].map(|user| server.user(user, Udp));
    zoe.call(&mut bob);
    zoe.succeed(activate("harbour-master"));
    assert_eq!(http.column("/v1/alias-activations", "users"), [json!(["~zoe"])]);
    assert_eq!(http.column("/v1/clients?group=~coast", "profile_index"), [4]);
    assert_eq!(server.http_as("zoe").column("/v1/groups/~coast/members", "alias"), ["Engine 1", "Zoë"]);
    // The service configuration allows one client for each user.
    let peer = server.peer("bob", Udp);
    let mut second = Phone::settings(&peer);
    second.client_id = requests::client_id("second").parse().unwrap();
    assert_eq!(code(&Phone::with_settings(peer, second).ask(log_on("bob"))), 486);
}

#[test]
fn check_names_each_setting_that_has_no_effect_and_no_other() {
    let (status, report) = check(&lab_with(&[]));
    assert_eq!(status, 0, "{report}");
    let unused: Vec<&str> = report.lines().filter_map(|line| line.split_once("more/")).map(|(_, note)| note).collect();
    let expected = [
        "group.xml:29: list-service/protect-media is read but not acted on",
        "profile.xml:6: mcptt-user-profile/ProfileName is read but not acted on",
    ];
    assert_eq!(unused, expected);
}

#[test]
fn a_user_has_a_profile_for_each_document_and_toml_files_refer_to_one_another() {
    let second =
        PROFILE.replace("index=\"4\"", "index=\"0\"").replace("<Status>", "<Pre-selected-indication/><Status>");
    let lab = lab_with(&[
        ("second.xml", second.as_bytes()),
        ("a.toml", b"[[user]]\nid = 'sip:zed@mcptt.example.org'\nprofiles = ['cadet']"),
        ("deeper/b.TOML", b"[profile.cadet]\nextends = 'responder'"),
        ("README.txt", b"not read"),
        (".a.toml", b"not read"),
    ]);
    let server = lab.start();
    for user in ["zoe", "zed"] {
        server.user(user, Udp);
    }
    assert_eq!(server.http(OPERATOR).column("/v1/clients", "profile_index"), [0, 1]);
}

#[test]
fn a_document_reads_the_same_however_it_is_saved() {
    let declaring = |encoding: &str| GROUP.replace("UTF-8", encoding);
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    for saved in [
        format!("\u{feff}{}", GROUP.replace('\n', "\r\n")).into_bytes(),
        format!("\n\n{GROUP}").into_bytes(),
        utf16(&format!("\u{feff}{GROUP}"), u16::to_le_bytes),
        utf16(&declaring("UTF-16"), u16::to_be_bytes),
        declaring("UTF-16").into_bytes(),
        declaring("ISO-8859-1").chars().map(|c| c as u8).collect(),
    ] {
        let lab = lab_with(&[("group.xml", &saved)]);
        assert_eq!(lab.start().http(OPERATOR).get("/v1/groups/~coast")["alias"], "Côte");
    }
}

#[test]
fn a_mistake_in_any_file_is_placed_and_explained() {
    let text = |text: &str| text.to_owned();
    for (name, contents, expected) in [
        (
            "x.toml",
            text("\n[[user]]\nid = 'sip:bob@mcptt.example.org'\nprofiles = []"),
            "x.toml:3: a [[user]] already has the id",
        ),
        ("x.toml", text("[[group]]\nid = 'sip:x@y'\nalias = 'Fire'"), "x.toml:3: the alias \"Fire\" is already in use"),
        ("x.toml", text("[[group]]\nid = 'sip:x@y'\nmembers = [\n'sip:no@y']"), "x.toml:4: no [[user]] has the id"),
        ("x.toml", text("\n[profile.medic]"), "x.toml:2: another file already has the profile"),
        ("group.xml", text(""), "group.xml:1: the file is empty"),
        ("x.toml", text("[server]"), "x.toml:1: unknown key `server`"),
        ("x.xml", text(GROUP), "x.xml:5: a [[group]] already has the id"),
        ("x.xml", text(PROFILE), "x.xml:3: another file already has the profile"),
        ("x.xml", text(SERVICE), "is a service configuration too"),
        ("x.xml", text("\n<html/>"), "x.xml:2: <html> in the namespace \"\" is no user profile"),
        ("x.xml", "<a>".repeat(100_000), "nested more than 32 deep"),
        ("x.xml", text("<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>"), "DTD"),
        ("profile.xml", PROFILE.replace("Zoë", "Engine 1"), "profile.xml:8: the alias \"Engine 1\" is already in use"),
        (
            "profile.xml",
            PROFILE.replace(">5<", ">many<"),
            "profile.xml:26: MaxAffiliationsN2 is \"many\"; write a whole number",
        ),
        ("profile.xml", PROFILE.replace(">2<", ">0<"), "profile.xml:16: 0 is out of range"),
        ("service.xml", SERVICE.replace("PT45S", "P2D"), "service.xml:6: Floor Granted cannot give this limit"),
        ("group.xml", GROUP.replace("sip:bob", "sip:rob"), "group.xml:9: no [[user]] has the id"),
        ("group.xml", GROUP.replace("PT1H", "1 hour"), "group.xml:28: on-network-maximum-duration is \"1 hour\""),
        ("group.xml", GROUP.replace("</list>", "</lost>"), "group.xml:10: the XML is not well-formed"),
        ("group.xml", GROUP.replace("UTF-8", "EBCDIC"), "group.xml:1: the encoding \"EBCDIC\" is not known"),
    ] {
        let (status, report) = check(&lab_with(&[(name, contents.as_bytes())]));
        assert_eq!(status, 1, "{expected}: {report}");
        assert_contains(&report, expected);
    }
    assert_contains(&check(&Lab::new().with("directory.files", vec!["absent"])).1, "cannot read");
}

#[test]
fn unless_strict_a_document_may_name_users_that_only_its_own_system_knows() {
    let lab =
        lab_with(&[("group.xml", GROUP.replace("sip:bob", "sip:rob").as_bytes())]).with("directory.strict", false);
    let (status, report) = check(&lab);
    assert_eq!(status, 0, "{report}");
    assert_contains(&report, "group.xml:9: no [[user]] has the id");
}

#[test]
#[ignore = "needs the corpus"]
fn the_documents_of_other_projects_load_as_they_are() {
    let folder = std::env::var("MCPTT_CORPUS").expect("MCPTT_CORPUS names the corpus") + "/documents";
    let lab = Lab::new().with("directory.files", vec![folder]);
    let (status, report) = check(&lab);
    assert_eq!(status, 0, "{report}");
    for part in [
        "9 users, 6 groups",
        "this implicit affiliation is left out",
        "actions/allow-ambient-listening is read but not",
    ] {
        assert_contains(&report, part);
    }
    let server = lab.start();
    let http = server.http(OPERATOR);
    assert_eq!(http.get("/v1/users/sip:police_chief@organization.org")["alias"], "Police Chief");
    assert_eq!(http.get("/v1/profiles/tel:+82500000002%201")["emergency_recipient"], "tel:+82500000001");
    let group = http.get("/v1/groups/tel:g102");
    assert_eq!([&group["alias"], &group["kind"], &group["required_action"]], ["음성 전용", "prearranged", "abandon"]);
}

#[test]
fn the_files_in_the_deployment_guide_are_fine_once_they_have_a_token() {
    let guide = include_str!("../../docs/how-to/deploy.md");
    let files: Vec<&str> = guide.split("```toml").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("directory")).unwrap();
    let directory = files.iter().find(|file| file.contains("[[user]]")).unwrap();
    fs::write(folder.path().join("directory/fire.toml"), directory).unwrap();
    let parse = |text: &str| {
        mcptt::Config::parse(text, folder.path().join("mcptt.toml")).map(drop).map_err(|error| error.to_string())
    };
    assert_contains(&parse(files[0]).unwrap_err(), "easy to guess");
    assert_eq!(parse(&files[0].replace("CHANGE-ME", "0123456789abcdef")), Ok(()));
}
