//! A functional alias of ours, which users of all three systems hold and call.

use crate::aliases::{statuses, watch};
use crate::forwarding::{expect_forwarding, is_forwarded, set};
use crate::partner_calls::{PAT, SAM};
use crate::partner_private_calls::{KIM, sent_to};
use crate::partners::systems;
use crate::support::*;

const DUTY: &str = "duty-officer";
const CHIEF: &str = "chief@partner";

fn shared(patch: &str) -> Net {
    let ours = "functional_alias = [{ id = '@duty-officer', users = ['@bob', '@pat@partner', '@chief@partner'], take_over = true }]";
    let theirs = "profile.responder.functional_aliases = ['@duty-officer']
                  profile.dispatcher.allow = ['takeover-functional-alias-other-user', 'call-transfer', 'call-transfer-to-any-user']";
    systems(ours, &format!("{theirs}\n{patch}"))
}

fn to_alias(draft: Draft) -> Draft {
    draft.extension(&plain("call-to-functional-alias-ind", true))
}

#[track_caller]
fn status_of(net: &mut Net, who: &str) -> Vec<String> {
    statuses(&net.subscribe(who, watch(who, who).set("Expires", 0)).1)
}

#[track_caller]
fn holder_for(net: &mut Net, caller: &str) -> String {
    net.ask(caller, to_alias(private_call(caller, DUTY)), "300").value("mcptt-request-uri")
}

#[test]
fn a_user_is_activating_until_the_owner_confirms() {
    let mut net = shared("");
    net.log_on(&[SAM]);
    net.nodes[0].cut_off = true;
    net.ask(PAT, activate(PAT, &[DUTY]), "200");
    assert_eq!(status_of(&mut net, PAT), ["activating"]);
    let publish = sent_to(&net, 0, "PUBLISH");
    publish.assert_values(&[("mcptt-request-uri", "@duty-officer"), ("mcptt-calling-user-id", &id(PAT))]);
    assert_eq!(
        [publish.attributes("presence", "entity"), publish.attributes("mcpttPIFA10:functionalAlias", "user")],
        [ids(&[DUTY]), ids(&[PAT])]
    );
    net.advance(secs(50));
    net.restart_node(1);
    net.nodes[0].cut_off = false;
    net.advance(secs(5));
    assert_eq!(status_of(&mut net, PAT), ["activated"]);
    for who in [SAM, "bob"] {
        net.ask(who, activate(who, &[DUTY]), "200");
        assert_eq!(status_of(&mut net, who), [""; 0]);
    }

    let as_alias = private_call(PAT, "alice").extension(&uri("functional-alias-URI", DUTY));
    net.talk(PAT, "alice", as_alias).assert_values(&[("functional-alias-URI", "@duty-officer")]);
    net.ask(PAT, activate(PAT, &[]), "200");
    net.ask("alice", to_alias(private_call("alice", DUTY)), "403 145");
    net.finish();
}

#[test]
fn a_take_over_is_told_to_the_displaced_even_after_the_owner_has_restarted() {
    let mut net = shared("");
    net.ask(PAT, activate(PAT, &[DUTY]), "200");
    net.restart();
    assert_eq!(holder_for(&mut net, "alice"), id(PAT));
    net.advance(secs(70));
    net.subscribe(PAT, watch(PAT, PAT));
    net.ask(CHIEF, activate(CHIEF, &[DUTY]), "200");
    assert_eq!(status_of(&mut net, CHIEF), ["take-over-possible"]);
    net.ask(CHIEF, activate(CHIEF, &[DUTY]).replace("</status>", "<p:take-over>true</p:take-over></status>"), "200");
    assert_eq!(statuses(&net.accept(PAT, "NOTIFY")), [""; 0]);
    net.phone(PAT).obliging = true;
    net.ask(CHIEF, watch(CHIEF, CHIEF).set("Expires", 0), "200");
    assert_eq!(statuses(&net.accept(CHIEF, "NOTIFY")), ["activated"]);
    net.send(PAT, activate(PAT, &[DUTY]).replace("</status>", "<p:take-over>true</p:take-over></status>"));
    assert_eq!(holder_for(&mut net, "alice"), id(CHIEF));
    net.finish();
}

#[test]
fn a_log_off_reaches_the_owner_through_a_cut_link_and_a_restart() {
    let mut net = shared("");
    net.ask(PAT, activate(PAT, &[DUTY]), "200");
    net.nodes[0].cut_off = true;
    net.ask(PAT, log_off(PAT), "200");
    net.advance(secs(600));
    net.restart_node(1);
    net.nodes[0].cut_off = false;
    net.advance(secs(5));
    net.ask("alice", to_alias(private_call("alice", DUTY)), "403 145");
    net.finish();
}

#[test]
fn an_activation_that_a_crash_lost_is_withdrawn_when_it_shows() {
    let mut net = shared("");
    net.ask(PAT, activate(PAT, &[DUTY]), "200");
    net.nodes[1].store.retain(|(kind, _), _| kind != "alias");
    net.restart_node(1);
    net.ask(CHIEF, to_alias(private_call(CHIEF, DUTY)), "403 145");
    net.ask("alice", to_alias(private_call("alice", DUTY)), "403 145");
    net.finish();
}

#[test]
fn the_holders_are_fetched_for_each_call() {
    let mut net = shared("");
    net.ask(KIM, to_alias(private_call(KIM, DUTY)), "403 145");
    assert_eq!(
        sent_to(&net, 0, "SUBSCRIBE").assert_values(&[("mcptt-request-uri", "@duty-officer")]).header("Expires"),
        "0"
    );
    net.ask(KIM, to_alias(private_call(KIM, "nobody")), "403 145");
    for holder in ["bob", PAT] {
        net.ask(holder, activate(holder, &[DUTY]), "200");
        assert_eq!(holder_for(&mut net, KIM), id(holder));
        let again = private_call(KIM, holder).extension(&uri("called-functional-alias-URI", DUTY));
        for draft in [again, to_alias(invite(KIM, "first-to-answer").part(LIST, list(&[DUTY])))] {
            net.talk(KIM, holder, draft).assert_values(&[("called-functional-alias-URI", "@duty-officer")]);
        }
        net.ask(holder, activate(holder, &[]), "200");
    }

    net.nodes[0].cut_off = true;
    let invite = net.send(KIM, to_alias(private_call(KIM, DUTY)));
    net.advance(secs(2));
    net.conclude(KIM, &invite, "403 145");
    net.finish();
}

#[test]
fn claiming_a_partners_alias_does_not_make_a_user_callable() {
    let narrow = "profile.narrow = { allow = ['private-call'], callable = ['@dave'] }
                  user = [{ id = '@sam@partner', profiles = ['narrow'] }]";
    let mut net = shared(narrow);
    net.log_on(&[SAM]);
    net.ask("bob", activate("bob", &[DUTY]), "200");
    let claiming = |callee: &str| private_call(SAM, callee).extension(&uri("called-functional-alias-URI", DUTY));
    net.ask(SAM, claiming("alice"), "403 144");
    net.talk(SAM, "bob", claiming("bob"));
    net.finish();
}

#[test]
fn a_call_is_forwarded_or_transferred_to_the_neighbours_duty_officer() {
    let mut net = shared("");
    net.log_on(&[SAM]);
    net.ask("bob", activate("bob", &[DUTY]), "200");
    set(&mut net, PAT, &[("target-functional-alias", "@duty-officer"), ("immediate", "true")]);
    set(&mut net, SAM, &[("target-functional-alias", "@duty-officer"), ("no-answer", "true")]);
    for caller in [CHIEF, "alice", KIM] {
        is_forwarded(&mut net, caller, private_call(caller, PAT), "bob", "immediate").assert_values(&[
            ("forwarding-target-orig-id", "@duty-officer"),
            ("call-to-functional-alias-ind", "false"),
        ]);
        net.talk(caller, "bob", forwarded_call(caller, "bob"))
            .assert_values(&[("called-functional-alias-URI", "@duty-officer")]);

        let (invite, invitation) = net.ring(caller, SAM, private_call(caller, SAM));
        net.advance(secs(2));
        net.expect_cancel(SAM, &invitation);
        expect_forwarding(&mut net, caller, &invite, "bob", "no-answer");
    }

    let call = net.call(CHIEF, SAM);
    let transfer = to_alias(crate::relays::transfer(CHIEF, SAM, DUTY));
    crate::relays::pass(&mut net, CHIEF, SAM, transfer).assert_values(&[("mcptt-called-party-id", "@bob")]);
    net.end(call);

    net.nodes[0].cut_off = true;
    let (invite, invitation) = net.ring(CHIEF, SAM, private_call(CHIEF, SAM));
    net.advance(secs(4));
    net.expect_cancel(SAM, &invitation);
    net.conclude(CHIEF, &invite, "403 145");
    net.finish();
}
