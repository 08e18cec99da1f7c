//! `mcptt replay`, on captures of the demo and of the simulated network, whose cores have other seeds.

use crate::flows::{self, Draft, Net, T1, secs};
use crate::live::{Lab, commands, eventually, requests, text};
use crate::support::*;
use mcptt::{Endpoint, Transport};
use std::time::Duration;

#[track_caller]
fn assert_same(outcome: Outcome) -> String {
    let out = outcome.expect(0);
    assert_contains(&out, ": no difference.");
    out
}

#[test]
fn the_demo_replays_with_no_difference_and_differs_without_the_regroup_right() {
    let demo = demo();
    let out = assert_same(run("replay", &demo, &[]));
    assert!(!out.contains("Assumed") && !out.contains("left out"), "{out}");

    let out = replay(&demo, &without_regroup_right(), &[]).expect(1);
    let request =
        json(&demo).rows().into_iter().find(|row| row["label"].as_str().unwrap().contains("regroup")).unwrap();
    let frame = request["frame"].as_u64().unwrap() + 1;
    assert_contains(&out, &format!("Flow {} differs at frame {frame}: regroup flood: fire + medic", request["flow"]));
    for part in
        ["replayed  403 Forbidden: 160 user", "alice's profile lacks regroup", "│ SIP/2.0 200 OK", "│ SIP/2.0 403"]
    {
        assert_contains(&out, part);
    }
    assert_eq!(out.matches(": regroup flood: fire + medic\n").count(), 1, "only the first difference is reported");
}

/// `docs/how-to/diagnose-a-capture.md` walks through this capture. `run-the-tests.md`, beside it, records it again.
#[test]
fn the_recorded_regroup_still_replays_and_says_why_it_missed_engine_2() {
    let capture = include_bytes!("../../fixtures/captures/missed-regroup.pcap");
    let out = assert_same(run("replay", capture, &["--explain"]));
    assert_contains(&out, "dave is not affiliated to medic: not a member");
    assert_contains(&out, "dave (Engine 2) is left out: not affiliated to fire or medic");

    let members = "members = [\"sip:carol@mcptt.example.org\", ";
    let mended =
        lab_with(&format!("{members}\"sip:erin"), &format!("{members}\"sip:dave@mcptt.example.org\", \"sip:erin"));
    assert_contains(
        &replay(capture, &mended, &[]).expect(1),
        "replayed  MESSAGE: regroup flood = fire + medic (to dave)",
    );
}

#[test]
fn what_the_server_made_up_is_mapped() {
    let mut net = Net::lab();
    net.phone("bob").transport = Transport::Tcp;
    let tag = net.log_on(&["bob", "alice"]).header("SIP-ETag").to_owned();
    net.ask("alice", flows::settings("alice", "manual", 1).set("SIP-If-Match", tag), "200");
    let (mut subscription, _) = net.subscribe("bob", flows::subscribe("bob", "presence", "bob"));
    net.ask_within(&mut subscription, Draft::new("SUBSCRIBE").set("Event", "presence").set("Expires", 0), "200");
    net.accept("bob", "NOTIFY");

    net.send("alice", flows::private_call("alice", "bob").set("Require", "100rel"));
    let invitation = net.expect("bob", "INVITE");
    net.respond("bob", &invitation, Draft::new(180));
    let ringing = net.expect("alice", "180");
    let mut early = flows::Dialog::new("alice", ringing.contact(), &ringing, "From", "To");
    net.ask_within(&mut early, Draft::new("PRACK").set("RAck", format!("{} 1 INVITE", ringing.header("RSeq"))), "200");
    let mut call = net.pick_up("alice", "bob", invitation);
    net.hang_up(&mut call.callee);
    net.accept("alice", "BYE");
    assert_same(replay(&capture(&net), LAB, &[]));
}

#[test]
fn timers_run_on_the_clock_of_the_capture() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob", "carol"]);
    net.ask("bob", flows::forwarding_settings("bob", &[("target-mcptt-id", "@carol"), ("no-answer", "true")]), "200");
    net.accept("bob", "MESSAGE");
    let (_, invitation) = net.ring("alice", "bob", flows::private_call("alice", "bob"));
    net.advance(secs(2));
    net.expect_cancel("bob", &invitation);
    net.advance(70 * T1);
    let out = assert_same(replay(&capture(&net), LAB, &["--explain"]));
    assert_contains(&out, "a timer after frame");
    assert_contains(&out, "sends  MESSAGE: bob forwards to carol, no answer (to alice)");

    let out =
        replay(&capture(&net), &lab_with("no_answer_timeout = \"2s\"", "no_answer_timeout = \"9s\""), &[]).expect(1);
    assert_contains(&out, "replayed  nothing");
}

#[test]
fn a_message_that_only_the_core_sends_is_a_difference() {
    let mut net = Net::with("group = [{ id = '@fire', members = ['@bob'] }]");
    net.log_on(&["alice", "dave"]);
    net.ask("dave", flows::affiliate("dave", &["fire"]), "200");
    net.ask("alice", flows::regroup("alice", "flood", &["fire"]), "200");
    let out = replay(&capture(&net), LAB, &[]).expect(1);
    assert_contains(&out, "recorded  nothing\n  replayed  MESSAGE: regroup flood = fire (to dave)");

    // A capture that stops straight after a request says nothing of its answer.
    net.history.pop();
    assert_contains(&assert_same(replay(&capture(&net), LAB, &[])), "2 messages of the core not compared");
}

#[test]
fn a_difference_within_a_message_is_pointed_at() {
    let mut net = Net::with("timers.session_expires = '600s'");
    net.log_on(&["alice", "bob"]);
    net.talk("alice", "bob", flows::private_call("alice", "bob"));
    let out = replay(&capture(&net), LAB, &[]).expect(1);
    assert_contains(&out, "recorded  INVITE: private call from alice (to bob)\n            Session-Expires: 600\n");
}

#[test]
fn tokens_are_judged_at_the_time_of_the_capture_or_taken_unverified() {
    let mut net = Net::lab();
    let stale = net.token("bob");
    net.log_on(&["alice"]);
    net.advance(secs(7200));
    net.ask("bob", flows::log_on("bob", &stale), "403 101");
    let capture = capture(&net);
    assert_contains(&assert_same(replay(&capture, LAB, &["--explain"])), "the token has expired");

    let other_key = lab_with("lab-only-secret", "some-other-secret");
    assert_contains(&replay(&capture, &other_key, &[]).expect(1), "no configured key verifies the token");
    assert_same(replay(&capture, &other_key, &["--unverified-tokens"]));
}

#[test]
fn secrets_in_a_difference_are_masked_unless_asked_for() {
    let request = sip("OPTIONS", "a", "", "").replace("sip:b@h", "sip:mcptt@mcptt.example.org");
    let challenge = sip("401 OPTIONS", "a", "WWW-Authenticate: Digest ck=\"SECRET\"\r\n", "");
    let file = pcap(RAW, &[udp(v4(), request), udp(back(v4()), challenge)]);
    assert!(!run("replay", &file, &[]).expect(1).contains("SECRET"));
    assert_contains(&run("replay", &file, &["--show-secrets"]).expect(1), "SECRET");
}

#[test]
fn the_state_of_a_service_under_way_is_inferred_and_stated() {
    let mut net = Net::lab();
    let token = net.token("carol");
    net.ask("scscf", flows::third_party_register("carol", Some(flows::own_register("carol", Some(&token)))), "200");
    net.ask(
        "scscf",
        flows::affiliate("carol", &["medic"]).set("P-Asserted-Identity", format!("<{}>", flows::impu("carol"))),
        "200",
    );
    net.join(&["bob"], "fire");
    let tag = net.log_on(&["alice"]).header("SIP-ETag").to_owned();
    let earlier = net.call("alice", "bob");

    let start = net.history.len();
    net.end(earlier);
    net.ask("alice", flows::settings("alice", "manual", 1).set("SIP-If-Match", tag), "200");
    net.ask("alice", flows::regroup("alice", "flood", &["fire", "medic"]), "200");
    for member in ["bob", "scscf"].iter() {
        net.accept(member, "MESSAGE");
    }
    net.ask("dave", flows::private_call("dave", "bob"), "404 141");
    net.talk("alice", "bob", flows::private_call("alice", "bob"));
    let out = assert_same(replay(&capture_from(&net, start), LAB, &[]));
    assert_contains(
        &out,
        "Assumed: alice was logged on at sip:alice@ims.example.org.\n\
         Assumed: bob was logged on at sip:bob@ims.example.org, affiliated to fire.\n\
         Assumed: carol was logged on at sip:carol@ims.example.org, affiliated to medic.\n\n\
         4 messages left out, of dialogs that began before the capture.",
    );
}

#[test]
fn a_state_file_is_read_from_a_copy_and_the_configured_store_is_left_alone() {
    let lab = Lab::durable();
    let server = lab.start();
    let mut alice = server.user("alice", Transport::Udp);
    eventually("the log-on is written behind", || {
        let log = std::fs::read(lab.path("state.db-wal")).ok()?;
        memchr::memmem::find(&log, requests::client_id("alice").as_bytes())
    });
    alice.succeed(commands::regroup("flood"));

    // The same request again, which only a server that has the regroup refuses.
    alice.begin(commands::regroup("flood"));
    let again = text(&alice.last_sent());
    let ends = ("127.0.0.1:7001".parse().unwrap(), server.address(Transport::Udp));
    let refusal = text(&alice.response());
    std::fs::write(lab.path("a.pcap"), pcap(RAW, &[udp(ends, again), udp(back(ends), refusal)])).unwrap();

    // A crash leaves the regroup in the write-ahead log.
    drop(server);
    let files = || ["state.db", "state.db-wal"].map(|name| std::fs::read(lab.path(name)).unwrap());
    let before = files();
    let replay = |flags: &[&str]| Outcome::of(lab.command(&["replay"]).arg(lab.path("a.pcap")).args(flags));
    assert_contains(&replay(&[]).expect(1), "recorded  403 Forbidden: 165");
    assert_same(replay(&["--state", lab.state_file().to_str().unwrap()]));
    assert!(files() == before);
    assert_contains(&replay(&["--state", lab.path("lab.toml").to_str().unwrap()]).errors, "not an mcptt state file");
}

#[test]
fn the_server_is_the_last_hop_unless_it_is_given() {
    let mut net = Net::lab();
    let token = net.token("alice");
    let vias = "SIP/2.0/UDP 127.0.0.1:6000;branch=z9hG4bKproxy, SIP/2.0/UDP 192.0.2.1:7001;branch=z9hG4bKfirst";
    net.ask("alice", flows::log_on("alice", &token).set("Via", vias), "200");
    let first_hop = net.history[0].1.text.replace("SIP/2.0/UDP 127.0.0.1:6000;branch=z9hG4bKproxy, ", "");
    let first_hop =
        pcap_record(Duration::from_secs(1_893_456_000), &udp((v4().0, net.flow("alice").remote), first_hop));
    let file = [pcap_header(RAW), first_hop, capture(&net).split_off(24)].concat();
    assert_contains(&assert_same(replay(&file, LAB, &[])), "The server is at 127.0.0.1:5060.");
    assert_same(replay(&file, LAB, &["--server", "127.0.0.1"]));
    assert_contains(&replay(&file, LAB, &["--server", "192.0.2.9:5"]).errors, "no request is to or from 192.0.2.9:5");

    let outcome = run("replay", &pcap(RAW, &[udp(v4(), sip("OPTIONS", "a", "", ""))]), &[]);
    assert_contains(&outcome.errors, "no request is for sip:mcptt@mcptt.example.org");
    outcome.expect(2);
}

#[test]
fn names_are_resolved_from_the_capture() {
    let entry = "entry = 'sip:scscf.ims.example.org'";
    let mut net = Net::with(&format!("core.{entry}"));
    net.log_on(&["alice", "bob"]);
    net.send("alice", flows::private_call("alice", "bob"));
    let (lookup, proxy) =
        (net.nodes[0].lookups.pop().unwrap(), Endpoint::new(Transport::Udp, net.phone("bob").address));
    net.nodes[0].core.handle_resolved(net.now, lookup, vec![proxy], secs(300));
    net.settle();
    let invitation = net.expect("bob", "INVITE");
    let call = net.pick_up("alice", "bob", invitation);
    net.end(call);
    assert_same(replay(&capture(&net), &lab_with("[core]", &format!("[core]\n{entry}")), &[]));
}

#[test]
fn a_refused_connection_fails_the_request_as_it_did_then() {
    let mut net = Net::lab();
    net.phone("bob").transport = Transport::Tcp;
    net.log_on(&["alice", "bob"]);
    net.refuses_tcp = true;
    net.ask("alice", flows::private_call("alice", "bob"), "480");
    let refusal = net.history.iter().position(|(_, message)| message.kind() == "480").unwrap();
    let (whole, rest) = (capture(&net), capture_from(&net, refusal).split_off(24));
    let reset = tcp((net.flow("bob").remote, "127.0.0.1:40000".parse().unwrap()), [0, 1], ACK | 0x04, &[]);
    let reset = pcap_record(Duration::from_secs(1_893_456_000), &reset);
    assert_same(replay(&[&whole[..whole.len() - rest.len()], &reset, &rest].concat(), LAB, &[]));
    replay(&whole, LAB, &[]).expect(1);
}

#[test]
fn listening_and_steering_are_labelled_and_replay() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob", "dave"]);
    let call = net.call_with("alice", "bob", flows::ambient_call("alice", "bob", "remote-init"));
    net.end(call);
    net.ask("dave", flows::activate("dave", &["duty-officer"]), "200");
    net.ask("dave", flows::bind_alias("dave", true, "duty-officer", &["fire"]), "200");
    for draft in [flows::select_group("alice", "bob", "fire"), flows::remote_call("alice", "bob", "private", "dave")] {
        let request = net.send("alice", draft);
        net.accept("bob", "MESSAGE");
        net.conclude("alice", &request, "200");
    }
    assert_same(replay(&capture(&net), LAB, &[]));
    let ladders = run("trace", &capture(&net), &[]).expect(0);
    for label in [
        "INVITE: remote-init ambient-listening call to bob",
        "MESSAGE: bind duty-officer to fire",
        "MESSAGE: ask bob to select fire",
        "MESSAGE: alice asks bob to select fire and affiliate",
        "MESSAGE: alice asks bob to call dave",
    ] {
        assert_contains(&ladders, label);
    }
}

#[test]
fn a_request_for_a_location_is_labelled_and_replays() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    let request = "<location-info><Request RequestId='1'/></location-info>";
    let about_bob = flows::tagged("MESSAGE", "alice").part(flows::LIST, flows::list(&["bob"]));
    net.ask("alice", about_bob.part(flows::LOCATION, request), "200");
    let id = net.accept("bob", "MESSAGE").attributes("Request", "RequestId").remove(0);
    let report = flows::REPORT.replace("<Report ", &format!("<Report ReportID='{id}' "));
    net.ask("bob", Draft::new("MESSAGE").part(flows::LOCATION, report), "200");
    net.accept("alice", "MESSAGE");
    let out = assert_same(replay(&capture(&net), LAB, &["--explain"]));
    for label in ["location request for bob", "location request (to bob)", "location report of bob (to alice)"] {
        assert_contains(&out, label);
    }
}
