//! Functional aliases (TS 24.379 §9A).

use crate::support::*;

const DUTY: &[&str] = &["duty-officer"];

fn crew(patch: &str) -> Net {
    let mut net = Net::with(patch);
    net.log_on(&["alice", "bob", "carol", "dave"]);
    net
}

pub fn watch(who: &str, about: &str) -> Draft {
    subscribe(who, "presence", about).extension(&plain("request-type", "functional-alias-status-determination"))
}

pub fn statuses(notify: &Msg) -> Vec<String> {
    notify.attributes("mcpttPIFA10:functionalAlias", "status")
}

#[test]
fn an_alias_is_activated_for_a_listed_user_up_to_its_maximum() {
    let mut net = crew("");
    for (who, expected) in [("bob", vec![]), ("carol", vec!["activated"]), ("dave", vec![])] {
        net.subscribe(who, watch(who, who));
        net.ask(who, activate(who, DUTY), "200");
        assert_eq!(
            statuses(net.accept(who, "NOTIFY").assert_values(&[("mcpttPIFA10:p-id-fa", "publication-1")])),
            expected
        );
    }
    net.ask("carol", activate("carol", &[]), "200");
    assert_eq!(statuses(&net.accept("carol", "NOTIFY")), [""; 0]);
    net.ask("dave", activate("dave", DUTY), "200");
    assert_eq!(net.accept("dave", "NOTIFY").attributes("mcpttPIFA10:functionalAlias", "functionalAliasID"), ids(DUTY));
    net.finish();
}

#[test]
fn refusals_come_in_order() {
    let mut net = crew("");
    net.ask("bob", activate("carol", &["chief"]).replace(&client("carol"), "").set("Expires", 5), "403");
    net.ask("carol", activate("carol", &["duty-officer", "chief"]).set("Expires", 5), "403 201");
    net.ask("carol", activate("carol", DUTY).set("Expires", 5), "423");
    net.ask("bob", watch("bob", "carol"), "403");
    net.ask("bob", private_call("bob", "duty-officer"), "403 145");
    net.finish();
}

#[test]
fn an_entity_tag_says_which_of_the_two_sets_a_removal_is_for() {
    let mut net = crew("");
    let groups = net.ask("carol", affiliate("carol", &["medic"]), "200");
    let aliases = net.ask("carol", activate("carol", DUTY), "200");
    let bare = |ok: &Msg, seconds: u32| {
        Draft::new("PUBLISH")
            .set("Event", "presence")
            .set("Expires", seconds)
            .set("SIP-If-Match", ok.header("SIP-ETag"))
    };
    net.restart();
    net.ask("carol", bare(&aliases, 0), "200");
    net.ask("carol", bare(&aliases, 0), "412");
    net.ask("bob", private_call("bob", "duty-officer"), "403 145");
    let refreshed = net.ask("carol", bare(&groups, FOR_EVER), "200");
    assert_eq!(net.groups_of("carol"), ids(&["medic"]));
    net.ask("carol", bare(&refreshed, 0), "200");
    assert_eq!(net.groups_of("carol"), [""; 0]);
    net.finish();
}

#[test]
fn a_take_over_needs_both_rights_and_must_be_asked_for() {
    let (alias, profile) =
        ("functional_alias = [{ id = '@duty-officer', take_over = true }]\n", "takeover-functional-alias-other-user");
    let profile = format!(
        "profile.senior = {{ extends = 'responder', allow = ['{profile}'] }}\nuser = [{{ id = '@dave', profiles = ['senior'] }}]\n"
    );
    for (patch, entitled) in [(alias.to_owned() + &profile, true), (alias.into(), false), (profile, false)] {
        let mut net = crew(&patch);
        net.ask("carol", activate("carol", DUTY), "200");
        for who in ["carol", "dave"].iter() {
            net.subscribe(who, watch(who, who));
        }
        net.ask("dave", activate("dave", DUTY), "200");
        assert_eq!(statuses(&net.accept("dave", "NOTIFY")), Vec::from_iter(entitled.then_some("take-over-possible")));
        net.ask("dave", activate("dave", DUTY).replace("</status>", "<p:take-over>true</p:take-over></status>"), "200");
        assert_eq!(statuses(&net.accept("dave", "NOTIFY")), Vec::from_iter(entitled.then_some("activated")));
        if entitled {
            assert_eq!(statuses(&net.accept("carol", "NOTIFY")), [""; 0]);
        }
        net.finish();
    }
}

#[test]
fn holders_can_be_watched_and_an_alias_goes_with_the_last_client() {
    let mut net = crew("profile.dispatcher.allow = ['query-functional-alias-other-user']");
    net.log_on(&["carol#2"]);
    net.subscribe("alice", watch("alice", "duty-officer"));
    net.ask("carol", activate("carol", DUTY), "200");
    let notify = net.accept("alice", "NOTIFY");
    assert_eq!(
        [notify.attributes("presence", "entity"), notify.attributes("mcpttPIFA10:functionalAlias", "user")],
        [ids(DUTY), ids(&["carol"])]
    );
    net.ask("carol", log_off("carol"), "200");
    net.expect_silence();
    net.ask("carol#2", log_off("carol#2"), "200");
    assert_eq!(statuses(&net.accept("alice", "NOTIFY")), [""; 0]);
    net.finish();
}

#[test]
fn a_callers_alias_is_passed_on_only_while_it_is_active() {
    let mut net = crew("");
    net.ask("carol", activate("carol", DUTY), "200");
    for (who, shown) in [("carol", "@duty-officer"), ("dave", "")] {
        let call = private_call(who, "bob").extension(&uri("functional-alias-URI", "duty-officer"));
        net.talk(who, "bob", call).assert_values(&[("functional-alias-URI", shown)]);
    }
    net.finish();
}

#[test]
fn a_call_to_an_alias_is_redirected_to_a_holder() {
    let mut net = crew("");
    net.log_on(&["grace"]);
    net.ask("carol", activate("carol", DUTY), "200");
    let to_alias =
        |who: &str| private_call(who, "duty-officer").extension(&plain("call-to-functional-alias-ind", true));
    net.ask("carol", to_alias("carol"), "403 145");
    net.ask("grace", to_alias("grace"), "300").assert_values(&[("mcptt-request-uri", "@carol")]);
    let as_holder =
        |callee: &str| private_call("grace", callee).extension(&uri("called-functional-alias-URI", "duty-officer"));
    net.talk("grace", "carol", as_holder("carol")).assert_values(&[("called-functional-alias-URI", "@duty-officer")]);
    net.ask("grace", as_holder("dave"), "403 144");
    net.finish();
}

#[test]
fn first_to_answer_invites_every_holder() {
    let mut net = crew("functional_alias = [{ id = '@duty-officer', max_activations = 2 }]");
    for who in ["carol", "dave"].iter() {
        net.ask(who, activate(who, DUTY), "200");
    }
    let (_, first) = net.ring("bob", "carol", invite("bob", "first-to-answer").part(LIST, list(DUTY)));
    let second = net.expect("dave", "INVITE");
    second.assert_values(&[("called-functional-alias-URI", "@duty-officer")]);
    let call = net.pick_up("bob", "dave", second);
    net.expect_cancel("carol", &first);
    net.end(call);
    net.finish();
}

#[test]
fn limits_between_aliases_hold_on_both_sides() {
    for (limit, refusal) in [
        ("using = '@driver', may_call = ['@driver']", "403 171"),
        ("using = '@duty-officer', may_be_called_by = ['@duty-officer']", "403 172"),
    ] {
        let mut net = crew(&format!(
            "functional_alias = [{{ id = '@driver', users = ['@bob'] }}]
             profile.responder = {{ functional_aliases = ['@driver', '@duty-officer'], alias_limits = [{{ {limit} }}] }}"
        ));
        net.ask("bob", activate("bob", &["driver"]), "200");
        net.ask("carol", activate("carol", DUTY), "200");
        let as_driver = uri("functional-alias-URI", "driver");
        net.ask("bob", private_call("bob", "duty-officer").extension(&as_driver), refusal);
        net.ask(
            "bob",
            private_call("bob", "carol").extension(&(as_driver + &uri("called-functional-alias-URI", "duty-officer"))),
            refusal,
        );
        net.ask("bob", private_call("bob", "duty-officer"), "300");
        net.finish();
    }
}
