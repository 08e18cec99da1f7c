//! Flows, labels, problems, filters and `--write`.

use crate::flows::{self, Draft, Net, T1, secs};
use crate::support::*;
use std::time::Duration;

/// Two calls at once to one user, a regroup, and a call that is forwarded on no answer.
fn busy_day() -> Vec<u8> {
    let mut net = Net::lab();
    net.log_on(&["alice", "dave"]);
    net.join(&["bob"], "fire");
    net.join(&["carol"], "medic");
    net.ask("bob", flows::forwarding_settings("bob", &[("target-mcptt-id", "@carol"), ("no-answer", "true")]), "200");
    net.accept("bob", "MESSAGE");
    let start = net.history.len();
    net.ask("alice", flows::regroup("alice", "flood", &["fire", "medic"]), "200");
    for member in ["bob", "carol"].iter() {
        net.accept(member, "MESSAGE");
    }
    net.ask("dave", flows::regroup("dave", "storm", &["fire"]), "403 160");

    let (invite, invitation) = net.ring("alice", "bob", flows::private_call("alice", "bob"));
    let other = net.call("dave", "carol");
    net.advance(secs(2));
    net.expect_cancel("bob", &invitation);
    net.conclude("alice", &invite, "480 175");
    net.accept("alice", "MESSAGE");
    net.talk("alice", "carol", flows::forwarded_call("alice", "carol"));
    net.end(other);
    capture_from(&net, start)
}

const BUSY_DAY: [&str; 4] = [
    "regroup flood: fire + medic → 200 OK",
    "regroup storm: fire → 403, 160 user not authorised to request creation of a regroup  ! 1 refused",
    "alice: private call to bob → 480, 175 call is forwarded: bob to carol, no answer",
    "dave: private call to carol → 200 OK",
];

#[test]
fn the_legs_of_a_regroup_and_of_a_forwarded_call_are_shown_together() {
    assert_eq!(flows_of(&busy_day(), &[]), BUSY_DAY);
    let ladders = run("trace", &busy_day(), &["--text", "no-answer"]).expect(0);
    assert_contains(&ladders, "alice   server   bob    carol\n");
    assert_contains(&ladders, "│       ├───────┼──────▶│  INVITE: forwarded private call from alice");
}

#[test]
fn filters_choose_whole_flows() {
    let capture = busy_day();
    let leg_to_bob = json(&capture).rows().into_iter().find(|row| row["method"] == "CANCEL").unwrap();
    for (flags, chosen) in [
        (&["--user", "bob"][..], &[0, 2][..]),
        (&["--user", "sip:dave@mcptt.example.org"], &[3]),
        (&["--user", "sip:dave@ims.example.org"], &[1, 3]),
        (&["--group", "fire"], &[0, 1]),
        (&["--group", "flood@mcptt.example.org"], &[0]),
        (&["--call-id", leg_to_bob["call_id"].as_str().unwrap()], &[2]),
        (&["--failed"], &[1]),
        (&["--user", "alice", "--text", "bye sip:"], &[2]),
        (&["--user", "nobody"], &[]),
    ] {
        assert_eq!(flows_of(&capture, flags), chosen.iter().map(|at| BUSY_DAY[*at]).collect::<Vec<_>>(), "{flags:?}");
    }
}

#[test]
fn text_that_is_only_in_the_bye_finds_the_whole_call() {
    let call = |id: &str, reason: &str| {
        [("INVITE", ""), ("200 INVITE", ""), ("ACK", ""), ("BYE", reason), ("200 BYE", "")]
            .map(|(start, fields)| udp(v4(), sip(start, id, fields, "")))
    };
    let file = pcap(RAW, &[call("a", ""), call("b", "Reason: Q.850;cause=41\r\n")].concat());
    assert_eq!(run("trace", &file, &["--json", "--text", "CAUSE=41"]).column("call_id"), ["b"; 5]);
}

#[test]
fn what_went_wrong_is_pointed_out_on_its_message() {
    let info = format!("Content-Type: {}\r\n", flows::INFO);
    let script = [
        (0, sip("OPTIONS", "silent", "", ""), "unanswered"),
        (1, sip("OPTIONS", "silent", "", ""), "retransmission"),
        (1, sip("INVITE", "unacknowledged", "", ""), ""),
        (1, sip("200 INVITE", "unacknowledged", "", ""), "missing-ack"),
        (2, sip("INVITE", "busy", "", ""), ""),
        (2, sip("180 INVITE", "busy", "", ""), ""),
        (3, sip("MESSAGE", "bad", &info, "<mcpttinfo>"), "unreadable-body"),
        (3, sip("401 MESSAGE", "bad", "", ""), ""),
        (60, sip("486 INVITE", "busy", "", ""), "refused"),
        (60, sip("ACK", "busy", "", ""), ""),
    ];
    let records = script.iter().flat_map(|(at, text, _)| pcap_record(Duration::from_secs(*at), &udp(v4(), text)));
    let file: Vec<u8> = pcap_header(RAW).into_iter().chain(records).collect();
    let kinds = |row: &serde_json::Value| -> String {
        row["problems"].as_array().unwrap().iter().map(|problem| problem["kind"].as_str().unwrap()).collect()
    };
    assert_eq!(json(&file).rows().iter().map(kinds).collect::<Vec<_>>(), script.map(|(.., kind)| kind));
    let ladders = run("trace", &file, &["--failed"]).expect(0);
    for part in ["OPTIONS  ! unanswered\n", "! retransmission of frame 1", "! no ACK\n", "XML is not well-formed"] {
        assert_contains(&ladders, part);
    }
}

#[test]
fn the_fields_of_json_are_a_promise() {
    let answer = sip("403 MESSAGE", "a", "Warning: 399 h \"148 group is regrouped\"\r\n", "");
    assert_eq!(
        json(&pcap(RAW, &[udp(v6(), answer)])).out,
        concat!(
            r#"{"frame":1,"time":"1970-01-01T00:00:00.000000Z","transport":"udp","source":"[2001:db8::1]:7001","#,
            r#""destination":"[2001:db8::2]:7002","flow":1,"call_id":"a","method":"MESSAGE","status":403,"#,
            r#""warning":148,"label":"403 Reason: 148 group is regrouped","#,
            r#""problems":[{"kind":"refused","detail":"MESSAGE refused with 403"}]}"#,
            "\n"
        )
    );
}

#[test]
fn write_saves_just_the_chosen_flows_even_from_a_shared_segment() {
    let stream = ["a", "b", "a2"].map(|id| sip("OPTIONS", id, "", "")).concat();
    let packets = [tcp(v4(), [1, 0], 0, stream.as_bytes()), udp(v6(), sip("200 OPTIONS", "b", "", ""))];
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("b.pcap");
    run("trace", &pcap(RAW, &packets), &["--call-id", "b", "--write", path.to_str().unwrap()]).expect(0);
    let written = std::fs::read(&path).unwrap();
    let outcome = json(&written);
    assert_eq!([outcome.column("call_id"), outcome.column("transport")], [["b", "b"], ["tcp", "udp"]]);
    assert_eq!((&*outcome.errors, &*outcome.column("time")[1]), ("", "1970-01-01T00:00:00.001000Z"));

    // Neither the input nor an earlier result is lost to a run that fails.
    Outcome::of(mcptt(&["trace"]).arg(&path).arg("--write").arg(&path)).expect(2);
    run("trace", b"", &["--write", path.to_str().unwrap()]).expect(2);
    assert_eq!(std::fs::read(&path).unwrap(), written);
}

#[test]
fn a_user_is_named_by_mcptt_id_whatever_the_ims_identity() {
    let mut net = Net::lab();
    let (token, identity) = (net.token("bob"), "<sip:+15550100@ims.example.org>");
    let from = |draft: Draft| draft.set("P-Asserted-Identity", identity).set("From", format!("{identity};tag=1"));
    net.ask("bob", from(flows::log_on("bob", &token)), "200");
    net.send("bob", from(flows::private_call("bob", "dave")));
    net.advance(T1);
    let expected = "bob: private call to dave → 404 Not Found  ! 1 refused, 1 without ACK, 1 retransmitted";
    assert_eq!(flows_of(&capture(&net), &["--user", "bob"]), ["bob: log on → 200 OK", expected]);
}

#[test]
fn a_client_with_no_core_is_named_by_its_registration_whatever_it_asserts() {
    let mut net = Net::lab();
    net.phone("bob").is_direct = true;
    let own = format!("<{}>", flows::id("bob"));
    let register = Draft::new("REGISTER").uri("sip:mcptt.example.org").set("From", format!("{own};tag=1"));
    let token = net.token("bob");
    net.ask("bob", register.set("To", own).set("Authorization", format!("Bearer {token}")), "200");
    net.ask("bob", flows::settings("bob", "automatic", 1), "200");
    let forged = flows::private_call("bob", "dave").set("P-Asserted-Identity", "<sip:alice@ims.example.org>");
    net.send("bob", forged.set("From", "<sip:alice@ims.example.org>;tag=2"));
    assert_contains(&flows_of(&capture(&net), &[]).concat(), "bob: private call to dave");
}
