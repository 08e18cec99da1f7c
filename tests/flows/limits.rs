//! The limits on what the server keeps, each at its value and one past it. Those on messages and
//! connections, and the defaults that can be reached quickly, are in the live tests.

use crate::group_calls::fire;
use crate::support::*;

const RIGHTS: &str = "profile.dispatcher.allow = ['regroup', 'emergency-private-call']";

fn crew(patch: &str) -> Net {
    let mut net = Net::of(&[patch, RIGHTS]);
    net.log_on(&["alice", "bob", "carol", "dave"]);
    net.advance(64 * T1);
    net
}

/// The refusal must name the limit, and leave nothing behind but its own transaction.
#[track_caller]
fn assert_at_limit(net: &mut Net, who: &str, draft: Draft, key: &str) {
    let mut before = net.counts();
    let refusal = net.ask(who, draft, "500");
    assert_eq!(refusal.start_line(), format!("SIP/2.0 500 Server Internal Error (limits.{key} is reached)"));
    assert_eq!(refusal.header("Retry-After"), "5");
    before.transactions = net.counts().transactions;
    assert_eq!(net.counts(), before);
}

/// Leaves this many transactions for 32 seconds.
#[track_caller]
fn occupy(net: &mut Net, who: &str, transactions: usize) {
    for _ in 0..transactions {
        net.ask(who, Draft::new("OPTIONS"), "200");
    }
}

fn publish(who: &str) -> Draft {
    settings(who, "automatic", 1)
}

/// No socket can bring a datagram of this size, but a program that embeds the core can.
#[test]
fn a_datagram_past_65535_bytes_gets_513() {
    let mut net = Net::lab();
    for (bytes, status) in [(65_535, "200"), (65_536, "513")] {
        let (request, flow) = (net.compose("bob", Draft::new("OPTIONS").set("Subject", "~")), net.flow("bob"));
        net.inject(flow, request.replace('~', &"x".repeat(bytes + 1 - request.len())));
        net.expect("bob", status);
    }
    net.finish();
}

#[test]
fn a_transaction_past_the_limit_is_refused_until_others_have_ended() {
    let mut net = crew("limits.transactions = 8");
    occupy(&mut net, "bob", 7);
    net.ask("alice", publish("alice"), "200");
    let before = net.counts();
    assert_eq!(net.ask("alice", publish("alice"), "500").header("Retry-After"), "5");
    assert_eq!(net.counts(), before);
    net.advance(64 * T1);
    net.ask("alice", publish("alice"), "200");
    net.finish();
}

#[test]
fn a_users_transaction_past_the_limit_is_refused_and_nobody_elses() {
    let mut net = crew("limits.transactions_per_user = 8");
    occupy(&mut net, "alice", 7);
    net.ask("alice", publish("alice"), "200");
    let renamed = publish("alice").set("P-Asserted-Identity", format!("\"Another\" <{};x=y>", impu("alice")));
    assert_at_limit(&mut net, "alice", renamed, "transactions_per_user");
    assert_eq!(net.counts().transactions, 8);
    net.ask("bob", publish("bob"), "200");
    net.advance(64 * T1);
    occupy(&mut net, "alice", 7);
    net.ask("alice", publish("alice"), "200");
    net.finish();
}

#[test]
fn the_cores_registers_count_against_no_user() {
    let mut net = Net::with("limits.transactions_per_user = 1");
    for who in ["bob", "carol"] {
        net.ask("core", third_party_register(who, None).set("P-Asserted-Identity", "<sip:scscf.example.org>"), "200");
    }
    net.finish();
}

#[test]
fn the_reserve_of_transactions_serves_calls_in_progress_and_priority_requests_and_has_an_end() {
    for key in ["transactions", "transactions_per_user"] {
        let mut net = crew(&format!("limits.{key} = 8"));
        let call = net.call("alice", "bob");
        occupy(&mut net, "alice", 7);
        net.ask("alice", private_call("alice", "carol"), "500");
        net.end(call);
        let mut call = net.call_with("alice", "carol", private_call("alice", "carol").param(&emergency(true)));
        for _ in 10..8 + 8 / 4 + 16 {
            net.ask_within(&mut call.caller, Draft::new("OPTIONS"), "200");
        }
        assert_eq!(net.ask("alice", Draft::new("OPTIONS"), "500").header("Retry-After"), "5");
        net.advance(64 * T1);
        net.end(call);
        net.finish();
    }
}

#[test]
fn probes_and_requests_for_no_dialog_do_not_use_up_the_reserve() {
    let stray = || Draft::new("BYE").set("To", "<sip:mcptt@mcptt.example.org>;tag=0123456789abcdef");
    for key in ["transactions", "transactions_per_user"] {
        let mut net = crew(&format!("limits.{key} = 8"));
        occupy(&mut net, "alice", 8);
        for _ in 0..20 {
            for (draft, status) in [(stray(), "481"), (Draft::new("CANCEL"), "481"), (Draft::new("OPTIONS"), "200")] {
                net.ask("alice", draft, status);
            }
        }
        assert_eq!(net.counts().transactions, 8);
        net.talk("alice", "carol", private_call("alice", "carol").param(&emergency(true)));
        net.finish();
    }
}

#[test]
fn refused_priority_requests_do_not_use_up_the_reserve() {
    let urgent = |callee: &str| private_call("alice", callee).param(&emergency(true));
    for key in ["transactions", "transactions_per_user"] {
        let mut net = crew(&format!("limits.{key} = 8"));
        occupy(&mut net, "alice", 8);
        for _ in 0..20 {
            net.ask("alice", signal("alice", "nowhere", &alert(true)), "404 113");
            net.ask("alice", urgent("nobody"), "404");
        }
        assert_eq!(net.counts().transactions, 8);
        net.talk("alice", "carol", urgent("carol"));
        net.finish();
    }
}

#[test]
fn in_the_reserve_the_refusal_of_a_call_that_has_rung_is_repeated_until_its_ack() {
    let mut net = crew("limits.transactions_per_user = 8");
    occupy(&mut net, "alice", 8);
    let invite = net.send("alice", private_call("alice", "carol").param(&emergency(true)));
    let invitation = net.expect("carol", "INVITE");
    net.respond("carol", &invitation, Draft::new(180));
    net.expect("alice", "180");
    net.refuse("carol", &invitation, Draft::new(486));
    net.expect("alice", "486");
    let before = net.counts().transactions;
    net.advance(T1);
    net.conclude("alice", &invite, "486");
    assert_eq!(net.counts().transactions, before - 1);
    net.finish();
}

#[test]
fn at_a_limit_a_draining_server_still_sends_new_calls_elsewhere() {
    let mut net = crew("limits.transactions = 8");
    let mut call = net.call("alice", "bob");
    for _ in 1..8 + 8 / 4 + 16 {
        net.ask_within(&mut call.caller, Draft::new("OPTIONS"), "200");
    }
    net.ask("dave", private_call("dave", "carol"), "500");
    net.nodes[0].core.drain();
    net.ask("dave", private_call("dave", "carol"), "503");
    net.ask("dave", Draft::new("OPTIONS"), "503");
    net.ask("dave", publish("dave"), "500");
    net.advance(64 * T1);
    net.wind_up();
}

#[test]
fn past_the_limit_on_transactions_an_emergency_reaches_its_group() {
    let mut net = fire("", "limits.transactions = 8");
    occupy(&mut net, "alice", 2);
    net.ask("alice", group_call("alice", "fire"), "500");
    let party = net.gather("bob", group_call("bob", "fire").param(&emergency(true)), &["alice", "dave"]);
    net.disperse(party);
    net.finish();
}

#[test]
fn a_call_past_the_limit_on_legs_is_refused_unless_it_is_a_priority_request_and_within_the_reserve() {
    let mut net = crew("limits.call_legs = 8");
    let mut calls: Vec<_> = (0..4).map(|_| net.call("bob", "carol")).collect();
    assert_at_limit(&mut net, "alice", private_call("alice", "dave"), "call_legs");
    assert_at_limit(&mut net, "bob", chat("bob", "lounge"), "call_legs");
    let urgent = || private_call("alice", "dave").param(&emergency(true));
    calls.extend((0..(8 / 4 + 16) / 2).map(|_| net.call_with("alice", "dave", urgent())));
    assert_at_limit(&mut net, "alice", urgent(), "call_legs");
    for call in calls {
        net.end(call);
    }
    net.talk("alice", "dave", private_call("alice", "dave"));
    net.finish();
}

#[test]
fn a_group_call_invites_only_as_many_as_there_are_legs_for() {
    let mut net = fire("", "limits.call_legs = 2");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob"]);
    assert_at_limit(&mut net, "dave", group_call("dave", "fire"), "call_legs");
    net.leave(&mut party, "alice");
    net.expect_bye(&mut party, &["bob"]);
    net.finish();
}

#[test]
fn a_users_private_call_past_the_limit_is_refused_but_for_one_in_an_emergency() {
    let mut net = crew("limits.calls_per_user = 2");
    let mut calls = vec![net.call("alice", "bob"), net.call("alice", "carol")];
    net.ask("alice", private_call("alice", "dave"), "486 124");
    net.talk("bob", "dave", private_call("bob", "dave"));
    let urgent = || private_call("alice", "dave").param(&emergency(true));
    calls.push(net.call_with("alice", "dave", urgent()));
    net.ask("alice", urgent(), "486 124");
    for call in calls {
        net.end(call);
    }
    net.finish();
}

#[test]
fn a_users_group_call_past_the_limit_is_refused() {
    let room = |name: &str| format!("{{ id = '@{name}', kind = 'chat', members = ['@bob', '@carol'] }}");
    let mut net = crew(&format!("limits.calls_per_user = 2\ngroup = [{}]", ["a", "b", "c"].map(room).join(", ")));
    let join = |net: &mut Net, who: &str, group: &str| {
        let ok = net.ask(who, chat(who, group), "200");
        net.confirm(who, &ok)
    };
    let [mut first, _] = ["a", "b"].map(|group| join(&mut net, "bob", group));
    net.ask("bob", chat("bob", "c"), "486 103");
    join(&mut net, "carol", "c");
    net.hang_up(&mut first);
    join(&mut net, "bob", "c");
    net.wind_up();
}

#[test]
fn a_subscription_past_a_limit_is_refused_until_another_ends() {
    for (key, last) in [("subscriptions", "carol"), ("subscriptions_per_client", "bob")] {
        let mut net = crew(&format!("limits.{key} = 2"));
        let (mut first, _) = net.subscribe("bob", subscribe("bob", "presence", "bob"));
        net.subscribe(last, subscribe(last, "presence", last));
        assert_at_limit(&mut net, last, subscribe(last, "poc-settings", last), key);
        net.ask_within(&mut first, Draft::new("SUBSCRIBE").set("Event", "presence").set("Expires", 0), "200");
        net.accept("bob", "NOTIFY");
        net.subscribe(last, subscribe(last, "poc-settings", last));
        net.finish();
    }
}

#[test]
fn a_fifth_subscription_to_one_thing_ends_the_oldest() {
    let mut net = crew("");
    for _ in 0..4 {
        net.subscribe("bob", subscribe("bob", "presence", "bob"));
    }
    net.ask("bob", subscribe("bob", "presence", "bob"), "200");
    assert_eq!(net.accept("bob", "NOTIFY").header("Subscription-State"), "terminated;reason=rejected");
    net.accept("bob", "NOTIFY");
    net.finish();
}

#[test]
fn a_regroup_past_a_limit_is_refused_also_after_a_restart_until_another_ends() {
    for key in ["regroups", "regroups_per_user"] {
        let mut net = crew(&format!("limits.{key} = 2"));
        net.ask("alice", regroup("alice", "flood", &["lounge"]), "200");
        net.ask("alice", regroup("alice", "storm", &["fire"]), "200");
        net.restart();
        assert_at_limit(&mut net, "alice", regroup("alice", "crash", &["medic"]), key);
        net.ask("alice", cancel_regroup("alice", "flood"), "200");
        net.ask("alice", regroup("alice", "crash", &["medic"]), "200");
        net.finish();
    }
}

#[test]
fn a_registration_past_the_limit_is_refused_and_a_refresh_is_not() {
    let mut net = Net::with("limits.registrations = 2");
    for who in ["bob", "carol"].iter() {
        net.ask("core", third_party_register(who, None), "200");
    }
    assert_at_limit(&mut net, "core", third_party_register("dave", None), "registrations");
    net.ask("core", third_party_register("bob", None), "200");
    net.finish();
}
