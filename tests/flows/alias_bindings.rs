//! Binding a functional alias to groups (TS 24.379 §9A.4).

use crate::rosters::roster_of;
use crate::support::*;

const DUTY: &str = "duty-officer";

/// dave holds two aliases, so that neither stands for him unless it is bound.
fn crew() -> Net {
    let mut net = Net::with(
        "floor.c7 = 1
         profile.responder.functional_aliases = ['@duty-officer', '@driver']
         profile.dispatcher.allow = ['takeover-functional-alias-other-user']
         functional_alias = [{ id = '@driver', users = ['@dave'] }, { id = '@duty-officer', users = ['@alice', '@dave'], take_over = true }]
         group = [{ id = '@lounge', members = ['@bob', '@dave'] }]",
    );
    net.log_on(&["bob", "dave"]);
    net.join(&["bob", "dave"], "fire");
    net.ask("dave", activate("dave", &[DUTY, "driver"]), "200");
    net
}

/// The alias that bob is shown when dave calls fire.
fn shown(net: &mut Net, call: Draft) -> String {
    let party = net.gather("dave", call, &["bob"]);
    let alias = party.invited().value("functional-alias-URI");
    net.disperse(party);
    alias
}

#[test]
fn the_checks_come_in_order_and_a_refusal_binds_nothing() {
    let mut net = crew();
    net.log_on(&["grace"]);
    net.ask("grace", bind_alias("grace", true, "nothing", &[]), "403 176");
    let good = || bind_alias("dave", true, DUTY, &["fire"]);
    for unclear in [
        good().replace(&plain("binding-ind", true), ""),
        good().replace(&plain("binding-ind", true), &plain("binding-ind", false)),
        good().without_part(LIST),
        bind_alias("dave", true, DUTY, &[]),
        bind_alias("dave", true, "chief", &["fire"]),
        bind_alias("dave", true, DUTY, &["fire", "medic"]),
        bind_alias("dave", true, DUTY, &["fire", "nowhere"]),
    ] {
        net.ask("dave", unclear, "403 177");
    }
    net.ask("dave", bind_alias("dave", true, "driver", &["lounge"]), "200");
    net.ask("dave", bind_alias("dave", true, DUTY, &["fire", "lounge"]), "403 178");
    assert_eq!(shown(&mut net, group_call("dave", "fire")), "");
    net.finish();
}

#[test]
fn a_user_has_a_bounded_number_of_bindings() {
    let mut net = crew();
    for (batch, answer) in [(0, "200"), (1, "200"), (2, "403 177")] {
        let groups: Vec<String> = (0..500).map(|number| format!("g{batch}-{number}@partner")).collect();
        net.ask("dave", bind_alias("dave", true, DUTY, &Vec::from_iter(groups.iter().map(String::as_str))), answer);
    }
    net.finish();
}

#[test]
fn it_shows_in_the_invitation_the_roster_and_floor_taken_until_it_is_unbound() {
    let mut net = crew();
    for _ in 0..2 {
        net.ask("dave", bind_alias("dave", true, DUTY, &["fire", "lounge"]), "200");
    }
    net.ask("dave", bind_alias("dave", false, "driver", &["fire", "medic"]), "200");
    let mut party = net.gather("dave", group_call("dave", "fire"), &["bob"]);
    party.invited().assert_values(&[("functional-alias-URI", "@duty-officer")]);
    net.subscribe("bob", roster_of(&party, "bob")).1.assert_values(&[("mcpttConf:functional-alias", "@duty-officer")]);
    net.hear(&["bob", "dave"], "Idle");
    assert_eq!(net.take_floor("dave", &["bob"]).text(17), Some(&*id(DUTY)));
    net.release("dave");

    net.ask("dave", bind_alias("dave", false, DUTY, &["fire"]), "200");
    net.accept("bob", "NOTIFY").assert_values(&[("mcpttConf:functional-alias", "")]);
    net.hear(&["bob", "dave"], "Idle");
    assert_eq!(net.take_floor("dave", &["bob"]).text(17), None);
    net.leave(&mut party, "dave");
    net.accept("bob", "BYE");
    net.accept("bob", "NOTIFY");
    net.finish();
}

#[test]
fn an_alert_has_it_and_an_alias_that_is_named_comes_first() {
    let mut net = crew();
    net.ask("dave", bind_alias("dave", true, DUTY, &["fire"]), "200");
    let named = group_call("dave", "fire").extension(&uri("functional-alias-URI", "driver"));
    assert_eq!(shown(&mut net, named), id("driver"));
    net.ask("dave", signal("dave", "fire", &alert(true)), "200");
    net.accept("bob", "MESSAGE").assert_values(&[("functional-alias-URI", "@duty-officer")]);
    net.accept("dave", "MESSAGE");
    net.finish();
}

#[test]
fn it_survives_a_restart_and_ends_with_the_activation() {
    let mut net = crew();
    net.ask("dave", bind_alias("dave", true, DUTY, &["fire"]), "200");
    net.restart();
    assert_eq!(shown(&mut net, group_call("dave", "fire")), id(DUTY));
    net.ask("dave", activate("dave", &["driver"]), "200");
    net.ask("dave", activate("dave", &["driver", DUTY]), "200");
    assert_eq!(shown(&mut net, group_call("dave", "fire")), "");

    net.ask("dave", bind_alias("dave", true, DUTY, &["fire"]), "200");
    net.log_on(&["alice"]);
    net.ask(
        "alice",
        activate("alice", &[DUTY]).replace("</status>", "<p:take-over>true</p:take-over></status>"),
        "200",
    );
    assert_eq!(shown(&mut net, group_call("dave", "fire")), "");
    net.finish();
}
