//! Migration: bob, of our system, is served by the partner as guest or by the third system as stray.

use crate::forwarding::{forward, is_forwarded};
use crate::partner_trust::as_system;
use crate::partners::systems;
use crate::support::*;

pub const GUEST: &str = "guest@partner";
const STRAY: &str = "stray@third";
const VISITOR: &str = "media.ports = '30000-30099'
    user = [{ id = '@guest@partner', profiles = ['responder'], primary_id = '@bob' }]";
const MAY_MIGRATE: &str = "profile.responder.migration_partners = ['partner.example.org', 'third.example.org']";

pub fn with_visitors(patch: &str) -> Net {
    systems(&format!("{MAY_MIGRATE}\n{patch}"), VISITOR)
}

fn try_log_on(net: &mut Net, who: &str) -> Msg {
    let token = net.token(who);
    net.send(who, log_on(who, &token))
}

/// Of each system: the partner IDs of the migrations that it has stored as in force.
fn migrated(net: &Net) -> Vec<Vec<String>> {
    let in_force = |node: &Node| {
        let records = node.store.iter().filter(|((kind, _), _)| kind == "migration");
        let records = records.map(|(_, json)| serde_json::from_str::<serde_json::Value>(json).unwrap());
        records.filter(|it| it["stage"] == "in_force").map(|it| it["partner_id"].as_str().unwrap().into()).collect()
    };
    net.nodes.iter().map(in_force).collect()
}

#[track_caller]
fn assert_at(net: &mut Net, place: Option<&str>) {
    let held = |system: &str| ids(place.filter(|place| place.ends_with(system)).as_slice());
    assert_eq!(migrated(net), [held(""), held("partner"), held("third")]);
    for who in [GUEST, STRAY].into_iter().filter(|who| Some(*who) != place).chain(place.map(|_| "bob")) {
        net.ask(who, affiliate(who, &[]), "404 141");
    }
}

fn notices(net: &Net) -> Vec<&Msg> {
    net.between_servers.iter().filter(|message| !message.value("migration-auth-result").is_empty()).collect()
}

#[test]
fn a_visitor_is_logged_on_once_the_primary_system_has_stored_that() {
    let mut net = with_visitors("");
    net.hold_writes();
    let request = try_log_on(&mut net, GUEST);
    net.expect_silence();
    notices(&net)[0].assert_values(&[
        ("req-type", "mc-service-authorisation-notify-request"),
        ("primary-mcptt-id", "@bob"),
        ("partner-mcptt-id", &id(GUEST)),
        ("migration-auth-result", "true"),
    ]);
    net.finish_writes();
    net.conclude(GUEST, &request, "200");
    assert_at(&mut net, Some(GUEST));

    // A second client needs no new consent, and the migration lasts as long as either.
    net.log_on(&["guest@partner#2"]);
    net.ask(GUEST, log_off(GUEST), "200");
    assert_eq!(notices(&net).len(), 1);
    net.advance(secs(1000));
    assert_at(&mut net, Some(GUEST));
    net.ask("guest@partner#2", log_off("guest@partner#2"), "200");
    notices(&net).last().unwrap().assert_values(&[("migration-auth-result", "false")]);
    assert_at(&mut net, None);
    assert_eq!(net.audit("migration").iter().map(|it| it["in_force"] == true).collect::<Vec<_>>(), [true, false]);
    net.finish();
}

#[test]
fn a_visitor_may_log_on_by_registering() {
    let mut net = with_visitors("");
    let token = net.token(GUEST);
    net.ask(GUEST, third_party_register(GUEST, Some(own_register(GUEST, Some(&token)))), "200");
    assert_at(&mut net, Some(GUEST));
    net.ask(GUEST, third_party_register(GUEST, None).set("Expires", 0), "200");
    assert_at(&mut net, None);
    net.finish();
}

#[test]
fn without_consent_the_visitor_is_refused_and_nothing_changes() {
    let mut net = systems("profile.responder.migration_partners = ['third.example.org']", VISITOR);
    let request = try_log_on(&mut net, GUEST);
    net.conclude(GUEST, &request, "403 101");
    assert_eq!(net.between_servers.last().unwrap().kind(), "403 179");
    assert_eq!(net.groups_of("bob"), ids(&["fire"]));
    net.finish();

    let mut net = with_visitors("");
    net.nodes[0].store_fails = true;
    let request = try_log_on(&mut net, GUEST);
    net.conclude(GUEST, &request, "403 101");
    assert_eq!(net.groups_of("bob"), ids(&["fire"]));
    assert_at(&mut net, None);
    net.finish();
}

#[test]
fn a_silent_primary_system_costs_the_timeout_and_its_late_consent_is_undone() {
    let mut net = with_visitors("");
    net.nodes[0].cut_off = true;
    let request = try_log_on(&mut net, GUEST);
    net.log_on(&["sam@partner"]);
    net.advance(secs(5));
    net.conclude(GUEST, &request, "403 101");
    net.nodes[0].cut_off = false;
    net.advance(secs(5));
    assert_at(&mut net, None);
    net.log_on(&[GUEST]);
    assert_at(&mut net, Some(GUEST));
    net.finish();
}

#[test]
fn a_log_on_at_home_or_in_a_third_system_ends_the_migration() {
    let mut net = with_visitors("");
    net.log_on(&[GUEST, "bob"]);
    assert_at(&mut net, None);
    net.log_on(&[GUEST]);
    net.ask("core", notice("third", "bob", STRAY, true), "200");
    net.ask(GUEST, affiliate(GUEST, &[]), "404 141");
    assert_eq!(migrated(&net), [ids(&[STRAY]), vec![], vec![]]);
    // The third system knows nothing of it, and says so when it is asked.
    net.advance(secs(10));
    assert_at(&mut net, None);
    net.finish();
}

#[test]
fn a_user_who_may_no_longer_migrate_is_logged_off_at_the_partner() {
    let mut net = with_visitors("");
    net.log_on(&[GUEST]);
    net.reload(&[MAY_MIGRATE]);
    assert_at(&mut net, Some(GUEST));
    net.reload(&[MAY_MIGRATE, "user = [{ id = '@bob', enabled = false }]"]);
    assert_at(&mut net, None);
    net.finish();
}

#[test]
fn both_sides_agree_whatever_either_has_lost_in_a_crash() {
    // Each system either keeps its store, or falls back to how that was before the last step.
    for (ends, lost) in [false, true].into_iter().flat_map(|ends| (0..4).map(move |lost| (ends, lost))) {
        let mut net = with_visitors("");
        if ends {
            net.log_on(&[GUEST]);
        }
        let before = [0, 1].map(|node| net.nodes[node].store.clone());
        net.log_on(&[if ends { "bob" } else { GUEST }]);
        net.nodes[0].cut_off = true;
        for (node, store) in before.into_iter().enumerate() {
            if lost & (1 << node) != 0 {
                net.nodes[node].store = store;
            }
            net.restart_node(node);
        }
        net.advance(secs(100));
        net.nodes[0].cut_off = false;
        net.advance(secs(40));
        assert_at(&mut net, (lost == if ends { 3 } else { 0 }).then_some(GUEST));
        net.phone("bob").logged_on_at.take_if(|_| lost == 3 && ends);
        net.wind_up();
    }
}

#[test]
fn an_ending_survives_a_crash_and_cannot_end_a_later_migration() {
    let mut net = with_visitors("");
    net.log_on(&[GUEST]);
    net.nodes[0].cut_off = true;
    net.log_on(&["bob"]);
    net.restart();
    let ending = (*notices(&net).last().unwrap()).clone();
    net.nodes[0].cut_off = false;
    net.advance(secs(1));
    assert_at(&mut net, None);

    net.log_on(&[GUEST]);
    let flow = mcptt::Flow::new(ending.flow.transport, ending.flow.remote, ending.flow.local);
    net.inject(flow, ending.text.replace("branch=z9hG4bK", "branch=z9hG4bKlate").replace("Call-ID: ", "Call-ID: late"));
    assert_eq!(net.between_servers.last().unwrap().kind(), "200");
    assert_at(&mut net, Some(GUEST));
    net.finish();
}

#[test]
fn the_partner_id_counts_as_the_member_while_the_migration_lasts() {
    let mut net = with_visitors("");
    net.join(&["dave"], "fire");
    net.join(&[GUEST], "fire");
    assert_eq!(net.groups_of(GUEST), ids(&["fire"]));
    net.ask(GUEST, affiliate(GUEST, &["fire", "medic"]), "200");
    assert_eq!(net.groups_of(GUEST), ids(&["fire"]));
    let party = net.gather(GUEST, group_call(GUEST, "fire"), &["dave"]);
    party.invited().assert_values(&[("mcptt-calling-user-id", &id(GUEST))]);
    net.disperse(party);
    net.restart();
    let mut party = net.gather("dave", group_call("dave", "fire"), &[GUEST]);

    net.log_on(&["bob"]);
    net.expect_bye(&mut party, &["dave", GUEST]);
    assert!(net.nodes[0].store.keys().all(|(kind, _)| kind != "guest"));
    net.finish();
}

#[test]
fn a_regroup_is_stored_with_each_system_that_a_member_may_migrate_to() {
    let mut net = with_visitors("");
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]), "200");
    let (_, record) = net.nodes[0].store.iter().find(|((kind, _), _)| kind == "delegation").unwrap();
    assert!(record.contains("third.example.org"), "{record}");
    net.wind_up();
}

#[test]
fn a_groups_rules_for_the_primary_id_hold_for_the_partner_id() {
    let mut net = with_visitors("");
    let rules = "group = [{ id = '@fire', may_initiate = ['@bob'], receive_only = ['@bob'] }]";
    net.reload(&[MAY_MIGRATE, rules, "floor.c7 = 1"]);
    net.join(&["dave", GUEST], "fire");
    let party = net.gather(GUEST, group_call(GUEST, "fire"), &["dave"]);
    net.skip_floor();
    net.press(GUEST);
    net.hear(&[GUEST], "Deny 5");
    net.disperse(party);
    net.finish();
}

#[track_caller]
fn is_sent_after_bob(net: &mut Net, caller: &str, draft: Draft) {
    let invite = net.send(caller, draft);
    net.conclude(caller, &invite, "480 191");
    let expected =
        [("forwarding-reason", "migrated"), ("forwarded-by-mcptt-id", "@bob"), ("forwarding-target-id", &id(GUEST))];
    net.accept(caller, "MESSAGE").assert_values(&expected);
}

#[test]
fn a_call_from_any_system_follows_the_user_with_no_right_and_ahead_of_their_settings() {
    let mut net = with_visitors("");
    forward(&mut net, "bob", "immediate", "alice");
    net.log_on(&[GUEST, "grace"]);
    for caller in ["grace", "pat@partner", "sam@third"] {
        is_sent_after_bob(&mut net, caller, private_call(caller, "bob"));
        net.talk(caller, GUEST, forwarded_call(caller, GUEST)).assert_values(&[("mcptt-calling-user-id", &id(caller))]);
    }
    assert_eq!(net.audit("forwarding")[0]["condition"], "migrated");
    net.ask(GUEST, private_call(GUEST, "bob"), "403 174");
    net.ask(GUEST, log_off(GUEST), "200");
    is_forwarded(&mut net, "grace", private_call("grace", "bob"), "alice", "immediate");
    net.finish();
}

#[test]
fn the_callees_rules_at_home_come_first_and_the_server_follows_for_an_old_client() {
    let mut net = with_visitors("");
    net.reload(&[MAY_MIGRATE, "profile.responder.callers = ['@alice']\nprofile.dispatcher.client_type = 'legacy'"]);
    net.log_on(&[GUEST, "dave"]);
    net.ask("dave", private_call("dave", "bob"), "403 159");
    net.send("alice", private_call("alice", "bob"));
    net.expect("alice", "181");
    let invitation = net.expect(GUEST, "INVITE");
    let call = net.pick_up("alice", GUEST, invitation);
    net.end(call);
    net.finish();
}

#[test]
fn a_migration_is_not_counted_against_the_limit() {
    let mut net = with_visitors("service.max_forwardings = 1");
    net.log_on(&[GUEST, "dave"]);
    forward(&mut net, "dave", "immediate", "bob");
    forward(&mut net, GUEST, "immediate", "pat@partner");
    is_forwarded(&mut net, "alice", private_call("alice", "dave"), "bob", "immediate");
    is_sent_after_bob(&mut net, "alice", forwarded_call("alice", "bob"));
    net.ask("alice", forwarded_call("alice", GUEST), "403 174");

    is_sent_after_bob(&mut net, "alice", private_call("alice", "bob"));
    is_forwarded(&mut net, "alice", forwarded_call("alice", GUEST), "pat@partner", "immediate");
    net.finish();
}

#[test]
fn a_partner_that_calls_every_forwarding_a_migration_still_meets_the_limit() {
    let mut net = with_visitors("service.max_forwardings = 1");
    net.nodes[1].cut_off = true;
    for (hop, answer) in ["480 191", "480 191", "480 191", "403 174"].into_iter().enumerate() {
        let [callee, target] = [hop, hop + 1].map(|number| format!("u{number}@partner"));
        let invite = net.send("alice", if hop == 0 { private_call } else { forwarded_call }("alice", &callee));
        let elements = plain("request-type", "forward-private-call-request")
            + &plain("forwarding-reason", "migrated")
            + &plain("forwarding-target-id", id(&target));
        let request = tagged("MESSAGE", "alice").param(&uri("mcptt-request-uri", "alice")).extension(&elements);
        net.send("core", as_system("partner", &callee, request));
        net.conclude("alice", &invite, answer);
        if answer.starts_with("480") {
            net.accept("alice", "MESSAGE");
        }
    }
    net.wind_up();
}

fn notice(system: &str, primary: &str, partner: &str, result: bool) -> Draft {
    let kind =
        "<req-type type=\"Normal\"><mcpttString>mc-service-authorisation-notify-request</mcpttString></req-type>";
    let elements = uri("primary-mcptt-id", primary) + &uri("partner-mcptt-id", partner);
    tagged("MESSAGE", "core")
        .extension(&(elements + kind + &flag("migration-auth-result", result)))
        .set("P-Asserted-Identity", format!("<{}>", id(&format!("mcptt@{system}"))))
}

#[test]
fn a_system_is_believed_only_about_its_own_side_of_a_migration() {
    let mut net = with_visitors("");
    net.log_on(&[GUEST]);
    net.ask("core", notice("third", "bob", GUEST, false), "403");
    net.ask("core", notice("third", "bob", STRAY, false), "200");
    net.ask("core", notice("third", "bob", "dave", true), "403");
    net.ask("core", notice("third", "grace", STRAY, true), "403 179");
    net.ask("core", notice("third", "nobody", STRAY, true), "403 179");
    net.ask("core", notice("third", GUEST, STRAY, true), "403 179");
    net.ask("core", notice("third", STRAY, "dave", true), "403 179");
    net.ask("core", notice("third", "bob", STRAY, true).replace("primary-mcptt-id", "other"), "400");
    net.ask(
        "alice",
        notice("third", "bob", GUEST, false).replace(&client("core"), "").set("P-Asserted-Identity", impu("alice")),
        "403",
    );
    assert_at(&mut net, Some(GUEST));
    net.finish();
}
