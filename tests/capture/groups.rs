//! Group calls, emergencies, alerts and partner systems, in a trace and in a replay.

use crate::flows::{self, Draft, Net, flag, uri};
use crate::support::*;

fn crew() -> Net {
    let mut net = Net::lab();
    net.join(&["alice", "bob", "dave"], "fire");
    net
}

fn group_call(who: &str, group: &str) -> Draft {
    flows::invite(who, "prearranged").param(&uri("mcptt-request-uri", group))
}

/// Answers each request that waits for these clients with 200.
fn oblige(net: &mut Net, clients: &[&str]) {
    for who in clients {
        while let Some(message) = net.phone(who).inbox.pop_front() {
            match &*message.kind() {
                "INVITE" => drop(net.answer(who, &message)),
                "ACK" => {}
                _ if message.is_request() => drop(net.respond(who, &message, Draft::new(200))),
                _ => {}
            }
        }
    }
}

#[track_caller]
fn assert_labels(capture: &[u8], expected: &[&str]) {
    let labels = json(capture).column("label");
    for label in expected.iter() {
        assert!(labels.contains(&label.to_string()), "{label} is not in {labels:#?}");
    }
}

#[test]
fn a_group_call_is_one_flow_with_its_roster_and_the_next_call_is_another() {
    let mut net = crew();
    let start = net.history.len();
    for _ in 0..2 {
        let invite = net.send("alice", group_call("alice", "fire"));
        let invitations = ["bob", "dave"].map(|who| (who, net.expect(who, "INVITE")));
        let [mut bob, _] = invitations.map(|(who, invitation)| net.answer(who, &invitation));
        let answer = net.conclude("alice", &invite, "200");
        let mut alice = net.confirm("alice", &answer);
        net.send("bob", flows::subscribe("bob", "conference", "fire").uri(answer.contact()).without("Accept"));
        oblige(&mut net, &["bob"]);
        net.within(&mut alice, flows::indicate("alice", &(flag("emergency-ind", true) + &flag("alert-ind", false))));
        let upgraded = net.expect("alice", "200");
        net.confirm("alice", &upgraded);
        oblige(&mut net, &["bob", "dave"]);
        net.within(&mut alice, flows::indicate("alice", &flag("emergency-ind", false)));
        let cancelled = net.expect("alice", "200");
        net.confirm("alice", &cancelled);
        oblige(&mut net, &["bob", "dave"]);
        for dialog in [&mut alice, &mut bob] {
            net.within(dialog, Draft::new("BYE"));
        }
        oblige(&mut net, &["alice", "bob", "dave"]);
    }
    let calls = capture_from(&net, start);
    assert_eq!(flows_of(&calls, &["--group", "fire"]), ["alice: prearranged call to fire → 200 OK"; 2]);
    assert_labels(
        &calls,
        &[
            "INVITE: prearranged call on fire from alice",
            "NOTIFY: in the call on fire: alice, bob, dave",
            "INVITE: emergency",
            "INVITE: emergency on fire from alice",
            "INVITE: cancel emergency",
        ],
    );
    replay(&capture(&net), LAB, &[]).expect(0);
    assert_contains(
        &replay(&calls, LAB, &[]).expect(0),
        "dave was logged on at sip:dave@ims.example.org, affiliated to fire",
    );
}

#[test]
fn an_alert_is_one_flow_with_its_copies_and_its_receipt() {
    let mut net = crew();
    let start = net.history.len();
    for raised in [true, false] {
        let alert = flows::tagged("MESSAGE", "bob").param(&uri("mcptt-request-uri", "fire"));
        net.ask("bob", alert.param(&flag("alert-ind", raised)), "200");
        oblige(&mut net, &["alice", "bob", "dave"]);
    }
    let alerts = capture_from(&net, start);
    assert_eq!(flows_of(&alerts, &[]), ["bob: alert on fire → 200 OK", "bob: cancel alert on fire → 200 OK"]);
    assert_labels(&alerts, &["MESSAGE: alert on fire from bob", "MESSAGE: receipt for alert"]);
    replay(&capture(&net), LAB, &[]).expect(0);
    replay(&alerts, LAB, &[]).expect(0);
}

#[test]
fn a_regroup_across_systems_has_the_partner_in_its_ladder() {
    let mut net = crew();
    net.phone("partner").address = "127.0.0.1:5160".parse().unwrap();
    let start = net.history.len();
    net.send("alice", flows::regroup("alice", "flood", &["fire", "boats@partner"]));
    oblige(&mut net, &["partner", "alice", "bob", "dave"]);
    let regroup = capture_from(&net, start);
    assert_eq!(flows_of(&regroup, &[]), ["regroup flood: fire + boats@partner.example.org → 200 OK"]);
    assert_labels(&regroup, &["MESSAGE: regroup flood = fire + boats@partner.example.org, asked by alice"]);
    assert_contains(run("trace", &regroup, &[]).expect(0).lines().nth(7).unwrap(), " partner.example.org ");
    replay(&capture(&net), LAB, &[]).expect(0);
}

#[test]
fn explain_says_who_is_left_out_of_a_call() {
    let mut net = Net::lab();
    net.join(&["alice"], "fire");
    net.log_on(&["bob"]);
    net.ask("alice", group_call("alice", "fire"), "480");
    let out = replay(&capture(&net), LAB, &["--explain"]).expect(0);
    assert_contains(&out, "bob (Engine 1) is left out: not affiliated to fire");
    assert_contains(&out, "dave (Engine 2) is left out: not logged on");
}

#[test]
fn an_endless_retry_is_not_played_out_over_a_jump_of_the_clock() {
    let mut net = crew();
    net.phone("partner").address = "127.0.0.1:5160".parse().unwrap();
    net.send("alice", flows::regroup("alice", "flood", &["fire", "boats@partner"]));
    let probe = udp((net.flow("bob").remote, net.flow("bob").local), net.compose("bob", Draft::new("OPTIONS")));
    let file = [capture(&net), pcap_record(flows::secs(u32::MAX.into()), &probe)].concat();
    let retries = replay(&file, LAB, &["--explain"]).expect(1).matches("sends  MESSAGE: cancel regroup").count();
    assert!((1..1000).contains(&retries), "{retries}");
}

#[test]
fn a_migration_is_labelled_and_replays_at_the_partner_from_its_start_or_its_middle() {
    let config = format!(
        "{LAB}\n[[user]]\nid = '{}'\nprimary_id = '{}'\nprofiles = ['responder']",
        flows::id("guest"),
        flows::id("pat@partner")
    );
    let mut net = Net::with("user = [{ id = '@guest', primary_id = '@pat@partner', profiles = ['responder'] }]");
    net.phone("primary").address = "127.0.0.1:5160".parse().unwrap();
    let token = net.token("guest");
    let request = net.send("guest", flows::log_on("guest", &token));
    let asked = net.accept("primary", "MESSAGE");
    net.conclude("guest", &request, "200");
    let middle = net.history.len();
    net.ask("guest", flows::affiliate("guest", &[]), "200");
    let check = asked.body().replace("</anyExt>", "<x:migration-check>true</x:migration-check></anyExt>");
    for body in [check, asked.body().replace(">true<", ">false<")] {
        let notice = flows::tagged("MESSAGE", "primary").without_part(flows::INFO).part(flows::INFO, body);
        net.ask("primary", notice.set("P-Asserted-Identity", "<sip:mcptt@partner.example.org>"), "200");
    }
    net.ask("guest", flows::affiliate("guest", &[]), "404 141");
    let labels = ["pat migrates, as", "check that pat is still", "pat is no longer"]
        .map(|words| format!("MESSAGE: {words} guest@mcptt.example.org"));
    assert_labels(&capture(&net), &labels.each_ref().map(String::as_str));
    assert_contains(&replay(&capture(&net), &config, &[]).expect(0), ": no difference.");
    let out = replay(&capture_from(&net, middle), &config, &[]).expect(0);
    assert_contains(&out, "Assumed: sip:pat@partner.example.org had migrated, as sip:guest@mcptt.example.org");
}
