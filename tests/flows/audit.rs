//! The audit trail of TS 22.179.

use crate::reload::{crew, fire_call};
use crate::support::*;
use serde_json::{Value, json};

const FIRE_SERVICE: &str = "Example Fire Service";
const REPORT: &str = "<location-info><Report><latitude>7</latitude></Report></location-info>";

fn at(second: u32) -> String {
    format!("2030-01-01T00:00:{second:02}.000Z")
}

fn located(draft: Draft) -> Draft {
    draft.part("application/vnd.3gpp.mcptt-location-info+xml", REPORT)
}

#[track_caller]
fn only(net: &Net, kind: &str) -> Value {
    let [record] = &net.audit(kind)[..] else { panic!("not one {kind} in {:#?}", net.nodes[0].audit) };
    record.clone()
}

#[test]
fn a_private_call_has_its_parties_times_and_organisations() {
    let mut net = Net::lab();
    net.log_on(&["alice", "carol"]);
    let call = net.call_with("alice", "carol", located(private_call("alice", "carol")));
    net.advance(secs(9));
    net.end(call);
    let record = only(&net, "call");
    let attended = |who: &str| json!({ "id": id(who), "joined": at(0), "left": at(9) });
    let expected = json!({
        "kind": "call", "time": at(9), "organisations": ["Example Ambulance Service", FIRE_SERVICE],
        "call": record["call"], "type": "private", "broadcast": false, "group": null,
        "caller": id("alice"), "callee": id("carol"), "start": at(0), "end": at(9),
        "participants": [attended("alice"), attended("carol")],
        "events": [{ "time": at(0), "event": "location", "user": id("alice"), "report": REPORT }],
    });
    assert_eq!(record, expected);
    net.finish();
}

#[test]
fn a_group_call_has_each_leaving_and_each_change_of_priority() {
    let mut net = crew();
    let mut legs = fire_call(&mut net, &["bob", "dave"]);
    net.advance(secs(2));
    net.hang_up(&mut legs[2]);
    net.advance(secs(3));
    net.ask_within(&mut legs[1], indicate("bob", &flag("emergency-ind", true)), "200");
    let update = net.expect("alice", "INVITE");
    net.answer("alice", &update);
    net.accept("dave", "MESSAGE");
    net.advance(secs(1));
    net.hang_up(&mut legs[0]);
    net.accept("bob", "BYE");

    let record = only(&net, "call");
    assert_eq!((&record["type"], &record["group"]), (&json!("prearranged"), &json!(id("fire"))));
    let left: Vec<Value> =
        record["participants"].as_array().unwrap().iter().map(|one| json!([one["id"], one["left"]])).collect();
    assert_eq!(left, [json!([id("dave"), at(2)]), json!([id("alice"), at(6)]), json!([id("bob"), at(6)])]);
    assert_eq!(record["events"], json!([{ "time": at(5), "event": "priority", "priority": "emergency" }]));
    assert_eq!(only(&net, "group_priority")["by"], id("bob"));
    net.finish();
}

#[test]
fn a_long_call_is_told_in_several_records_and_nothing_is_left_out() {
    let mut net = Net::lab();
    net.join(&["bob"], "lounge");
    net.send("bob", invite("bob", "chat").param(&uri("mcptt-request-uri", "lounge")));
    let ok = net.expect("bob", "200");
    let mut leg = net.confirm("bob", &ok);
    for _ in 0..1100 {
        net.ask_within(&mut leg, located(indicate("bob", "")), "200");
    }
    net.hang_up(&mut leg);
    let [first, last] = &net.audit("call")[..] else { panic!("not two records") };
    assert_eq!((&first["call"], &first["end"], &last["end"]), (&last["call"], &Value::Null, &json!(at(0))));
    assert_eq!([first, last].map(|part| part["events"].as_array().unwrap().len()), [1000, 100]);
    net.finish();
}

#[test]
fn an_alert_and_its_cancellation_are_recorded() {
    let mut net = Net::lab();
    net.join(&["bob"], "fire");
    let alert =
        |raised| tagged("MESSAGE", "bob").param(&uri("mcptt-request-uri", "fire")).param(&flag("alert-ind", raised));
    for draft in [located(alert(true)), alert(false)] {
        net.ask("bob", draft, "200");
        net.accept("bob", "MESSAGE");
    }
    let raised = only(&net, "alert");
    assert_eq!([&raised["user"], &raised["group"], &raised["location"]], [&id("bob"), &id("fire"), REPORT]);
    assert_eq!(only(&net, "alert_cancelled")["organisations"], json!([FIRE_SERVICE]));
    net.finish();
}

#[test]
fn regroups_forwardings_and_their_settings_are_recorded_without_any_token() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob", "carol"]);
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]), "200");
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    assert_eq!(only(&net, "regroup")["groups"], json!(ids(&["fire", "medic"])));
    assert_eq!(only(&net, "regroup_cancelled")["by"], id("alice"));

    crate::forwarding::set(&mut net, "bob", &[("target-mcptt-id", "@carol"), ("immediate", "true")]);
    net.ask("alice", private_call("alice", "bob"), "480 175");
    net.accept("alice", "MESSAGE");
    assert_eq!(only(&net, "forwarding_settings")["settings"]["target"], id("carol"));
    let record = only(&net, "forwarding");
    assert_eq!([&record["by"], &record["target"], &record["condition"]], [&id("bob"), &id("carol"), "immediate"]);
    assert!(!json!(net.nodes[0].audit).to_string().contains("eyJ"));
    net.finish();
}
