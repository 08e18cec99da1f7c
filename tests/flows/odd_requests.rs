//! Requests that stretch the rules of private calls, forwarding and subscriptions.

use crate::forwarding::set;
use crate::support::*;
use std::time::Duration;

fn crew(patch: &str) -> Net {
    let mut net = Net::with(patch);
    net.log_on(&["alice", "bob", "carol", "dave", "grace"]);
    net
}

#[track_caller]
fn is_forwarded(net: &mut Net, caller: &str, callee: &str) -> Msg {
    net.ask(caller, private_call(caller, callee), "480 175");
    net.accept(caller, "MESSAGE")
}

#[test]
fn a_200_to_our_subscribe_with_another_from_tag_leaves_nothing_behind() {
    let mut net = Net::with("core.reg_event = true");
    let token = net.token("bob");
    net.send("core", third_party_register("bob", Some(own_register("bob", Some(&token)))));
    let subscribe = net.expect("core", "SUBSCRIBE");
    net.expect("core", "200");
    net.respond("core", &subscribe, Draft::new(200).set("From", "<sip:mcptt@mcptt.example.org>;tag=other"));
    net.advance(secs(33));
    let notify = Draft::new("NOTIFY")
        .set("To", subscribe.header("From"))
        .set("Call-ID", subscribe.header("Call-ID"))
        .set("Event", "reg")
        .set("Subscription-State", "active");
    net.ask("core", notify, "481");
    net.finish();
}

#[test]
fn the_forwarders_that_a_client_lists_are_bounded_however_many_lists_it_sends() {
    let mut net = crew("");
    is_forwarded(&mut net, "alice", "frank");
    let entry = |number: usize| plain("entry", plain("uri-entry", format!("sip:{number}@h")));
    let list = |at: usize| plain("forwarding-other-list", (at * 64..at * 64 + 64).map(entry).collect::<String>());
    net.phone("alice").transport = mcptt::Transport::Tcp;
    net.send("alice", forwarded_call("alice", "carol").extension(&(0..300).map(list).collect::<String>()));
    let largest = net.drain("carol").iter().map(|invitation| invitation.text.len()).max().unwrap();
    assert!(largest < 65_536, "an INVITE of {largest} bytes");
    net.wind_up();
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
fn nobody_transfers_themselves_past_the_callees_rules() {
    let mut net = crew(
        "profile.dispatcher.allow = ['call-transfer', 'call-transfer-to-any-user']\n\
         profile.closed.extends = 'responder'\nprofile.closed.callers = ['@dave']\n\
         user = [{ id = '@carol', profiles = ['closed'] }]",
    );
    net.ask("alice", private_call("alice", "carol"), "403 159");
    let transfer = message_to("alice", "alice", "request-type", "transfer-private-call-request");
    net.send("alice", transfer.param(&uri("mcptt-called-party-id", "carol")));
    net.send("alice", private_call("alice", "carol").extension(&plain("call-transfer-ind", true)));
    assert_eq!(net.drain("carol").iter().map(Msg::kind).collect::<Vec<_>>(), [""; 0]);
    net.wind_up();
}

#[test]
fn an_alert_indication_excuses_no_flaw_in_a_change_of_settings() {
    let mut net = crew("");
    let change = || {
        forwarding_settings("bob", &[("target-mcptt-id", "@carol"), ("immediate", "true")])
            .part("application/vnd.3gpp.mcptt-signed+xml", "<signatures/>")
    };
    net.ask("bob", change(), "403 139");
    net.ask("bob", change().param(&alert(true)), "403 139");
    net.finish();
}

#[test]
fn a_change_that_meets_glare_as_a_refresh_falls_due_is_sent_again() {
    let mut net = crew("");
    let mut call = net.call("alice", "bob");
    net.advance(secs(900) - Duration::from_millis(100));
    let change = net.within(&mut call.caller, Draft::new("INVITE").part(SDP, sdp("alice").replace("40000", "41000")));
    let ours = net.expect("bob", "INVITE");
    net.advance(Duration::from_millis(200));
    net.refuse("bob", &ours, Draft::new(491));
    while net.phone("bob").inbox.is_empty() {
        net.advance(T1 / 50);
    }
    let again = net.expect("bob", "INVITE");
    net.answer("bob", &again);
    let accepted = net.conclude("alice", &change, "200");
    net.confirm("alice", &accepted);
    net.end(call);
    net.finish();
}

#[test]
fn a_display_name_alone_does_not_fix_the_default_target() {
    let mut net = crew("");
    net.log_on(&["frank"]);
    set(&mut net, "frank", &[("target-display-name", "Cover")]);
    net.ask("frank", log_off("frank"), "200");
    net.reload(&["profile.part-time.forwarding.target = '@bob'"]);
    is_forwarded(&mut net, "alice", "frank").assert_values(&[("forwarding-target-id", "@bob")]);
    net.wind_up();
}

#[test]
fn an_emergency_call_from_a_restricted_user_is_forwarded_by_hand() {
    let mut net =
        crew("profile.dispatcher.allow = ['emergency-private-call']\nuser = [{ id = '@alice', restricted = true }]");
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob").param(&emergency(true)));
    invitation.assert_values(&[("mcptt-calling-user-id", "@alice")]);
    net.ask("bob", forward_by_hand("bob", "alice", "carol"), "200");
    net.expect_cancel("bob", &invitation);
    net.conclude("alice", &invite, "480 175");
    net.accept("alice", "MESSAGE");
    net.finish();
}

#[test]
fn a_profile_may_name_an_alias_as_the_default_target_or_permit_it() {
    let mut net = crew(
        "profile.part-time.forwarding.target = 'unset'\nprofile.part-time.forwarding.target_alias = '@duty-officer'",
    );
    net.ask("carol", activate("carol", &["duty-officer"]), "200");
    is_forwarded(&mut net, "alice", "frank")
        .assert_values(&[("forwarding-target-id", "@carol"), ("forwarding-target-orig-id", "@duty-officer")]);
    net.finish();

    for (aliases, kind) in [("[]", "403 173"), ("['@duty-officer']", "200")] {
        let mut net = Net::with(&format!("profile.part-time.forwarding.allowed_aliases = {aliases}"));
        net.log_on(&["frank"]);
        net.ask("frank", forwarding_settings("frank", &[("target-functional-alias", "@duty-officer")]), kind);
        if kind == "200" {
            net.accept("frank", "MESSAGE");
        }
        net.finish();
    }
}

#[test]
fn the_other_name_of_the_right_to_forward_by_hand_is_enough() {
    let mut net = crew("profile.trainee.allow = ['private-call-participation', 'call-fwd-manual-any']");
    let (invite, invitation) = net.ring("alice", "grace", private_call("alice", "grace"));
    net.ask("grace", forward_by_hand("grace", "alice", "carol"), "200");
    net.expect_cancel("grace", &invitation);
    net.conclude("alice", &invite, "480 175");
    net.accept("alice", "MESSAGE");
    net.finish();
}

#[test]
fn a_preferred_service_copy_control_and_the_older_settings_namespace_are_accepted() {
    let mut net = crew("");
    let older =
        settings("bob", "manual", 1).replace("urn:oma:params:xml:ns:poc:poc-settings", "urn:oma:xml:poc:poc-settings");
    net.ask("bob", older, "200");
    let call = private_call("alice", "bob")
        .set("P-Preferred-Service", "urn:urn-7:3gpp-service.ims.icsi.mcptt")
        .replace("<entry ", "<entry xmlns:cc=\"urn:ietf:params:xml:ns:copycontrol\" cc:copyControl=\"to\" ");
    assert_eq!(net.talk("alice", "bob", call).header("Answer-Mode"), "Manual");
    net.finish();
}
