//! Call-back and transfer (TS 24.379 §11.1.5, §11.1.8).

use crate::support::*;

fn crew() -> Net {
    let mut net = Net::with(
        "profile.dispatcher.allow = ['request-private-call-call-back', 'cancel-private-call-call-back', 'call-transfer']
         profile.dispatcher.transfer_targets = ['@carol']\nprofile.dispatcher.transfer_aliases = ['@duty-officer']",
    );
    net.log_on(&["alice", "bob", "carol", "grace"]);
    net
}

pub fn call_back(who: &str, to: &str, kind: &str) -> Draft {
    let element = if kind.ends_with("request") { "request-type" } else { "response-type" };
    message_to(who, to, element, &format!("private-call-call-back-{kind}"))
}

pub fn transfer(who: &str, party: &str, target: &str) -> Draft {
    message_to(who, party, "request-type", "transfer-private-call-request").param(&uri("mcptt-called-party-id", target))
}

pub fn transferred(who: &str, target: &str) -> Draft {
    private_call(who, target).extension(&plain("call-transfer-ind", true))
}

/// Sends a MESSAGE that the recipient accepts, and gives it as it arrived.
#[track_caller]
pub fn pass(net: &mut Net, from: &str, to: &str, draft: Draft) -> Msg {
    let request = net.send(from, draft);
    let relayed = net.expect(to, "MESSAGE");
    net.expect_silence();
    net.respond(to, &relayed, Draft::new(202));
    net.conclude(from, &request, "200");
    relayed.assert_values(&[("mcptt-request-uri", &id(to)), ("mcptt-calling-user-id", &id(from))]).clone()
}

#[test]
fn the_checks_come_in_order() {
    let mut net = crew();
    net.ask("bob", call_back("bob", "dave", "request").without("Accept-Contact"), "403 151");
    net.ask("bob", call_back("bob", "dave", "cancel-request"), "403 152");
    net.ask("alice", call_back("alice", "dave", "request").without("Accept-Contact").without_part(LIST), "403");
    net.ask("alice", call_back("alice", "dave", "request").without_part(LIST), "403 145");
    net.ask("alice", call_back("alice", "dave", "request"), "404");
    net.ask("alice", message_to("alice", "bob", "request-type", "no-such-request"), "403");
    net.finish();
}

#[test]
fn a_call_back_is_requested_confirmed_and_cancelled() {
    let mut net = crew();
    let details = plain("urgency-ind", "high") + &plain("time-of-request", "2030-05-01T09:30:00");
    let request = pass(&mut net, "alice", "bob", call_back("alice", "bob", "request").extension(&details));
    request.assert_values(&[
        ("request-type", "private-call-call-back-request"),
        ("urgency-ind", "high"),
        ("time-of-request", "2030-05-01T09:30:00"),
    ]);
    pass(&mut net, "bob", "alice", call_back("bob", "alice", "response"))
        .assert_values(&[("response-type", "private-call-call-back-response")]);
    pass(&mut net, "alice", "bob", call_back("alice", "bob", "cancel-request"));
    pass(&mut net, "bob", "alice", call_back("bob", "alice", "cancel-response"));
    net.finish();
}

#[test]
fn one_clients_acceptance_is_enough_and_a_refusal_by_all_is_relayed() {
    let mut net = crew();
    net.log_on(&["bob#2"]);
    for (statuses, expected) in [([486, 200], "200"), ([486, 603], "603")] {
        let request = net.send("alice", call_back("alice", "bob", "request"));
        for (who, status) in ["bob", "bob#2"].into_iter().zip(statuses) {
            let relayed = net.expect(who, "MESSAGE");
            net.respond(who, &relayed, Draft::new(status));
        }
        net.conclude("alice", &request, expected);
    }
    net.finish();
}

#[test]
fn a_transfer_lets_the_other_party_call_the_target_once() {
    let mut net = crew();
    let mut call = net.call("alice", "grace");
    let announced = plain("transfer-announced-ind", true) + &plain("replaces-header-value", "a;to-tag=1;from-tag=2");
    let kept = [("transfer-announced-ind", "true"), ("replaces-header-value", "a;to-tag=1;from-tag=2")];
    pass(&mut net, "alice", "grace", transfer("alice", "grace", "carol").extension(&announced)).assert_values(&kept);
    net.talk("grace", "carol", transferred("grace", "carol").extension(&announced))
        .assert_values(&kept)
        .assert_values(&[("call-transfer-ind", "true")]);
    net.ask("grace", transferred("grace", "carol"), "403 170");

    let report = message_to("grace", "alice", "response-type", "transfer-private-call-response")
        .param(&uri("mcptt-called-party-id", "carol"));
    let report = pass(&mut net, "grace", "alice", report.extension(&plain("transfer-call-outcome", "success")));
    report.assert_values(&[("transfer-call-outcome", "success"), ("mcptt-called-party-id", "@carol")]);
    net.hang_up(&mut call.caller);
    net.accept("grace", "BYE");
    net.finish();
}

#[test]
fn a_transfer_needs_a_listed_target_and_lapses() {
    let mut net = crew();
    net.ask("bob", transfer("bob", "grace", "carol"), "403 170");
    net.ask("alice", transfer("alice", "grace", "bob"), "403 170");
    let to_alias = transfer("alice", "grace", "duty-officer").extension(&plain("call-to-functional-alias-ind", true));
    net.ask("alice", to_alias.clone(), "403 145");
    net.ask("carol", activate("carol", &["duty-officer"]), "200");
    net.ask("alice", to_alias.clone(), "403 170");
    assert_eq!(net.log("has no call with").len(), 1);
    let call = net.call("grace", "bob");
    net.ask("alice", to_alias.clone(), "403 170");
    net.end(call);
    let call = net.call("alice", "grace");
    pass(&mut net, "alice", "grace", to_alias)
        .assert_values(&[("mcptt-called-party-id", "@carol"), ("call-to-functional-alias-ind", "false")]);
    net.advance(secs(60));
    net.ask("grace", transferred("grace", "carol"), "403 170");

    let request = net.send("alice", transfer("alice", "grace", "carol"));
    let relayed = net.expect("grace", "MESSAGE");
    net.respond("grace", &relayed, Draft::new(480));
    net.conclude("alice", &request, "480");
    net.ask("grace", transferred("grace", "carol"), "403 170");
    net.end(call);
    net.finish();
}

#[test]
fn nobody_transfers_themselves_past_the_callees_rules() {
    let mut net = Net::with(
        "profile.dispatcher.allow = ['call-transfer', 'call-transfer-to-any-user']\n\
         profile.closed.extends = 'responder'\nprofile.closed.callers = ['@dave']\n\
         user = [{ id = '@carol', profiles = ['closed'] }]",
    );
    net.log_on(&["alice", "carol"]);
    net.ask("alice", private_call("alice", "carol"), "403 159");
    net.send("alice", transfer("alice", "alice", "carol"));
    net.send("alice", transferred("alice", "carol"));
    assert_eq!(net.drain("carol").iter().map(Msg::kind).collect::<Vec<_>>(), [""; 0]);
    net.wind_up();
}
