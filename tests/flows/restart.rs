//! What outlives a crash.

use crate::regroup::expect_notices;
use crate::support::*;

#[test]
fn clients_carry_on_without_logging_on_again() {
    let mut net = Net::lab();
    net.log_on(&["alice"]);
    net.join(&["bob"], "fire");
    let token = net.token("carol");
    net.ask("core", third_party_register("carol", Some(own_register("carol", Some(&token)))), "200");
    net.ask("carol", activate("carol", &["duty-officer"]), "200");
    let published = net.log_on(&["erin"]);
    let published =
        net.ask("erin", settings("erin", "manual", 2).set("SIP-If-Match", published.header("SIP-ETag")), "200");
    let (mut subscription, _) = net.subscribe("bob", subscribe("bob", "presence", "bob"));
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]), "200");
    expect_notices(&mut net, &["bob", "erin"], "create", "flood");
    let before = net.accept("bob", "NOTIFY");
    let mut call = net.call("alice", "bob");

    net.restart();
    net.restart();
    net.ask_within(&mut call.caller, Draft::new("BYE"), "481");
    net.ask("alice", private_call("alice", "duty-officer"), "300");
    assert!(net.talk("alice", "core", private_call("alice", "carol")).header("Route").ends_with(";lr>"));
    assert_eq!(net.talk("alice", "erin", private_call("alice", "erin")).header("Answer-Mode"), "Manual");
    net.ask("erin", settings("erin", "manual", 2).set("SIP-If-Match", published.header("SIP-ETag")), "200");
    net.ask("alice", regroup("alice", "storm", &["fire"]), "403 148");
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    expect_notices(&mut net, &["bob", "erin"], "remove", "flood");
    let after = net.accept("bob", "NOTIFY");
    let sequence = |notify: &Msg| notify.header("CSeq").split(' ').next().unwrap().parse::<u32>().unwrap();
    assert!(after.header("From") == before.header("From") && sequence(&after) > sequence(&before));
    net.ask_within(&mut subscription, subscribe("bob", "presence", "bob"), "200");
    assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&["fire"]));
    net.finish();
}

#[test]
fn a_busy_subscription_never_repeats_a_sequence_number() {
    let mut net = Net::lab();
    net.log_on(&["bob"]);
    net.subscribe("bob", subscribe("bob", "presence", "bob"));
    let mut last = 0;
    for round in 0..700 {
        if round == 600 {
            net.restart();
        }
        net.ask("bob", affiliate("bob", &[]), "200");
        let sequence = net.accept("bob", "NOTIFY").header("CSeq").split(' ').next().unwrap().parse().unwrap();
        assert!(std::mem::replace(&mut last, sequence) < sequence);
    }
    net.finish();
}

#[test]
fn what_ran_out_or_left_the_configuration_meanwhile_is_gone() {
    let mut net = Net::lab();
    net.join(&["bob", "dave"], "fire");
    let token = net.token("carol");
    net.ask("carol", log_on("carol", &token).set("Expires", 60), "200");
    net.now += secs(61);
    net.nodes[0].config =
        config(&["user = [{ id = '@dave', profiles = [] }]\ngroup = [{ id = '@fire', members = ['@alice'] }]"]);
    net.restart();
    assert_eq!((net.counts().clients, net.groups_of("bob")), (1, vec![]));
    net.finish();
}

#[test]
fn a_subscription_whose_right_was_withdrawn_does_not_outlive_a_restart() {
    let mut net = Net::lab();
    net.log_on(&["alice"]);
    net.subscribe("alice", subscribe("alice", "presence", "medic"));
    net.nodes[0].config = config(&["group = [{ id = '@medic', may_list = [] }]"]);
    net.restart();
    net.phone("alice").obliging = true;
    for notify in net.drain("alice") {
        net.respond("alice", &notify, Draft::new(200));
    }
    net.phone("alice").obliging = false;
    net.ask("alice", subscribe("alice", "presence", "medic"), "403");
    net.join(&["carol"], "medic");
    net.finish();
}

#[test]
fn an_affiliation_that_is_lost_in_a_restart_is_notified() {
    let mut net = Net::lab();
    net.join(&["bob"], "fire");
    net.subscribe("bob", subscribe("bob", "presence", "bob"));
    net.nodes[0].config = config(&["group = [{ id = '@fire', members = ['@alice'] }]"]);
    net.restart();
    assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&[]));
    net.finish();
}

#[test]
fn a_damaged_record_is_named() {
    let now = std::time::Instant::now();
    let core = mcptt::Core::new(config(&[]), [0; 32], now, std::time::SystemTime::now());
    let error = core.restore([mcptt::Record::new("regroup", "sip:flood@h", "{\"id\":")]).unwrap_err();
    assert!(error.to_string().starts_with("the regroup record \"sip:flood@h\" is damaged"), "{error}");
}
