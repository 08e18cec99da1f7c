//! Rights that reach only the user's own organisation. alice, bob and dave are of one, and carol and erin of another.

use crate::forwarding::forward;
use crate::legacy_clients::MCOP;
use crate::support::*;

const POWERS: &str = "'regroup', 'force-auto-answer', 'request-remote-initiated-ambient-listening',
    'request-locally-initiated-ambient-listening', 'request-remote-init-private-call', 'request-remote-init-group-call',
    'call-forwarding-for-other-users', 'request-affiliated-groups', 'request-to-affiliate-other-users',
    'recommend-to-affiliate-other-users', 'query-functional-alias-other-user', 'takeover-functional-alias-other-user',
    'cancel-group-emergency', 'cancel-imminent-peril', 'cancel-emergency-alert'";

const ADVICE: &str = "<command-list xmlns='urn:3gpp:ns:affiliationCommand:1.0'>
    <affiliate><group>sip:lounge@mcptt.example.org</group></affiliate></command-list>";

/// `table` is the entry that confines all of alice's powers.
fn patch(table: &str) -> String {
    let confined = format!("confined = [{POWERS}, 'group_selection_targets']");
    let confinement = match table {
        "user" => format!("user = [{{ id = '@alice', {confined} }}]"),
        "profile" => format!("profile.dispatcher.{confined}"),
        _ => String::new(),
    };
    format!(
        "{confinement}
         profile.dispatcher.allow = [{POWERS}]
         profile.dispatcher.group_selection_targets = ['@bob', '@carol']
         group = [{{ id = '@fire', organisation = 'Example Fire Service' }},
                  {{ id = '@lounge', members = ['@alice', '@bob', '@carol'] }}]
         functional_alias = [{{ id = '@duty-officer', users = ['@alice', '@bob', '@carol'], take_over = true }}]"
    )
}

fn crew(table: &str) -> Net {
    let mut net = Net::with(&patch(table));
    net.join(&["alice", "bob", "carol"], "lounge");
    net
}

fn is_refused(table: &str, request: Draft) -> bool {
    let mut net = crew(table);
    net.send("alice", request);
    net.drain("alice").iter().any(|message| message.kind().starts_with("403"))
}

#[test]
fn a_forced_answer_is_not_forwarded_to_another_organisation_for_a_legacy_caller() {
    let mut net = crew("user");
    forward(&mut net, "bob", "immediate", "carol");
    net.send("alice", private_call("alice", "bob").set("Priv-Answer-Mode", "Auto").set("User-Agent", MCOP));
    assert_eq!(net.expect("carol", "INVITE").header("Priv-Answer-Mode"), "");
    net.wind_up();
}

#[test]
fn a_confined_right_over_a_user_reaches_a_colleague_and_nobody_else() {
    let requests: [fn(&str) -> Draft; 13] = [
        |user| regroup_users("alice", "flood", &["bob", user]),
        |user| private_call("alice", user).set("Priv-Answer-Mode", "Auto"),
        |user| ambient_call("alice", user, "remote-init"),
        |user| ambient_call("alice", user, "local-init"),
        |user| remote_call("alice", user, "private", "alice"),
        |user| remote_call("alice", user, "group", "lounge"),
        |user| select_group("alice", user, "lounge"),
        |user| forwarding_settings("alice", &[("owner", &id(user))]),
        |user| subscribe("alice", "presence", user),
        |user| {
            subscribe("alice", "presence", user)
                .extension(&plain("request-type", "functional-alias-status-determination"))
        },
        |user| affiliate("alice", &[]).replace(&uri("mcptt-request-uri", "alice"), &uri("mcptt-request-uri", user)),
        |user| signal("alice", user, "").part("application/vnd.3gpp.mcptt-affiliation-command+xml", ADVICE),
        |user| signal("alice", "lounge", &alert(false)).param(&uri("originated-by", user)),
    ];
    for (number, request) in requests.iter().enumerate() {
        assert!(!is_refused("", request("carol")), "request {number}");
        for table in ["user", "profile"] {
            assert_eq!(
                ["bob", "carol"].map(|user| is_refused(table, request(user))),
                [false, true],
                "request {number}"
            );
        }
    }
}

#[test]
fn a_confined_user_forms_and_cancels_only_the_regroups_of_their_organisation() {
    let mut net = Net::of(&[&patch("user"), "user = [{ id = '@carol', profiles = ['dispatcher'] }]"]);
    net.log_on(&["alice", "carol"]);
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]), "403 160");
    assert_eq!(net.log("alice's profile lacks regroup beyond their organisation").len(), 1);
    net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    net.ask("carol", regroup("carol", "storm", &["fire", "medic"]), "200");
    net.ask("alice", cancel_regroup("alice", "storm"), "403 161");
    net.finish();
}

#[test]
fn a_confined_user_cancels_a_colleagues_emergency_on_a_shared_group_and_no_others() {
    for indication in [emergency, peril] {
        for (raiser, status, is_in_call) in
            [("bob", "200", false), ("carol", "403", false), ("bob", "200", true), ("carol", "403", true)]
        {
            let mut net = crew("user");
            let ok = net.ask("alice", chat("alice", "lounge"), "200");
            let mut leg = net.confirm("alice", &ok);
            net.send(raiser, chat(raiser, "lounge").param(&indication(true)));
            net.accept("alice", "INVITE");
            net.drain("alice");
            if is_in_call {
                net.ask_within(&mut leg, chat("alice", "lounge").param(&indication(false)), status);
            } else {
                net.ask("alice", signal("alice", "lounge", &indication(false)), status);
            }
        }
    }
}

#[test]
fn a_confined_user_takes_an_alias_only_from_a_colleague() {
    for (holder, is_taken) in [("bob", true), ("carol", false)] {
        let mut net = crew("profile");
        net.ask(holder, activate(holder, &["duty-officer"]), "200");
        let take_over = "<p:take-over>true</p:take-over></status>";
        net.ask("alice", activate("alice", &["duty-officer"]).replace("</status>", take_over), "200");
        net.log_on(&["dave"]);
        let redirection = net.ask("dave", private_call("dave", "duty-officer"), "300");
        assert_eq!(redirection.value("mcptt-request-uri"), id(if is_taken { "alice" } else { holder }));
    }
}

#[test]
fn a_subscription_ends_when_the_right_is_confined() {
    let mut net = crew("");
    for user in ["bob", "carol"] {
        net.subscribe("alice", subscribe("alice", "presence", user));
    }
    net.reload(&[&patch("user")]);
    assert!(net.accept("alice", "NOTIFY").header("Subscription-State").starts_with("terminated"));
    assert_eq!(net.counts().subscriptions, 1);
    net.finish();
}
