//! What is published, watched and asked by MESSAGE.

use crate::calls::{call_of, private};
use crate::net::{Net, id};
use mcptt::client::{AnswerMode, ForwardingSettings, McpttId, Topic, Urgency};
use serde_json::json;
use std::time::{Duration, SystemTime};

#[test]
fn affiliations_settings_and_members_are_watched() {
    let mut net = Net::with(&["alice", "bob", "erin"]);
    net.by("erin").select_profile(2); // which affiliates her to medic
    let watch = net.by("bob").watch(Topic::Affiliations);
    net.by("bob").affiliate(&[id("fire"), id("medic")]);
    net.advance(Duration::from_secs(2));
    net.by("bob").unwatch(watch);
    net.expect("bob", &["request 2 done", "affiliated to none", "affiliated to fire", "subscription 2 ended"]);
    net.by("alice").watch(Topic::Members(id("medic")));
    net.expect("alice", &["members of medic: erin"]);
    net.by("bob").select_profile(9);
    net.by("bob").set_answer_mode(AnswerMode::Manual);
    net.by("bob").watch(Topic::Settings);
    net.expect("bob", &["answer mode manual, profile 1"]);
    net.finish();
}

#[test]
fn a_refusal_has_its_status_and_warning() {
    let mut net = Net::with(&["bob"]);
    net.by("bob").regroup(&id("flood"), &id("template"), &[id("fire"), id("medic")]);
    let event = serde_json::to_value(net.expect("bob", &["(403, warning 160)"])).unwrap();
    assert_eq!(
        [&event["event"], &event["id"], &event["refusal"]["warning"]],
        [&json!("refused"), &json!(2), &json!(160)]
    );
    net.by("bob").watch(Topic::Members(id("nowhere")));
    net.expect("bob", &[")", "subscription 3 ended"]);
    net.finish();
}

#[test]
fn regroups_and_alerts_are_announced() {
    let mut net = Net::with(&["alice", "bob", "erin"]);
    net.by("erin").select_profile(2); // which affiliates her to medic
    net.by("bob").affiliate(&[id("fire")]);
    net.by("alice").regroup(&id("flood"), &id("template"), &[id("fire"), id("medic")]);
    net.expect("alice", &["request 2 done"]);
    net.by("alice").cancel_regroup(&id("flood"));
    net.expect("erin", &["regrouped into flood: fire, medic", "regroup flood cancelled"]);
    net.by("alice").regroup_users(&id("team"), &id("template"), &[id("bob"), id("erin")]);
    net.by("alice").cancel_regroup(&id("team"));
    net.expect("erin", &["regroup team cancelled"]);

    net.by("alice").alert(&id("fire"));
    net.by("alice").cancel_alert(&id("fire"), None);
    net.expect("bob", &["alice on fire: alert on", "alice on fire: alert off"]);
    net.finish();
}

#[test]
fn a_dispatcher_affiliates_a_user_or_advises_them() {
    let mut net = Net::with(&["alice", "bob"]);
    net.by("bob").watch(Topic::Affiliations);
    net.by("alice").affiliate_user(&id("bob"), &[id("fire")]);
    net.advance(Duration::from_secs(2));
    net.by("alice").advise_affiliation(&id("bob"), &[id("lounge")], &[id("fire")]);
    net.expect("bob", &["affiliated to fire", "alice advises joining lounge and leaving fire"]);
    net.finish();
}

#[test]
fn a_chain_of_forwardings_is_followed_and_reported() {
    let mut net = Net::with(&["alice", "bob", "carol"]);
    net.join("dave", |settings| settings.answer_mode = AnswerMode::Manual);
    let mut change = ForwardingSettings::default();
    (change.target, change.immediate) = (Some(id::<McpttId>("dave").into()), Some(true));
    net.by("carol").set_forwarding(&change);
    net.expect("carol", &["forwarding to dave: immediate on"]);

    net.by("alice").call(private("frank"));
    net.expect(
        "alice",
        &["frank forwards you to carol, as call 3", "carol forwards you to dave, as call 4", "ringing"],
    );
    net.expect("carol", &["the forwarding of alice succeeded"]);
    let call = call_of(&mut net, "dave");
    net.by("dave").forward(call, id::<McpttId>("bob")).unwrap();
    net.expect("alice", &["dave forwards you to bob, as call 5", "call 5: connected"]);
    net.expect("dave", &["it was cancelled", "the forwarding of alice succeeded"]);
    net.finish();
}

#[test]
fn a_call_back_is_confirmed_and_a_transfer_ends_the_first_call() {
    let mut net = Net::with(&["alice", "bob", "carol"]);
    net.by("alice").request_call_back(&id("bob"), Urgency::High, SystemTime::now());
    net.by("alice").cancel_call_back(&id("bob"));
    net.expect("bob", &["alice asks to be called back", "alice no longer asks to be called back"]);
    net.expect("alice", &["bob has your call-back request", "bob has dropped your call-back request"]);

    let call = net.by("alice").call(private("bob"));
    net.by("alice").transfer(call, id::<McpttId>("carol")).unwrap();
    net.expect("carol", &["private call from bob", "connected"]);
    net.expect("alice", &["you hung up", "the transfer of bob succeeded"]);
    net.finish();
}
