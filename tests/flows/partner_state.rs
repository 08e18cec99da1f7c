//! Our copy of the emergencies and alerts of a partner's group, and the notices that keep a partner's copy true.

use crate::partners::systems;
use crate::support::*;

const PAT: &str = "pat@partner";
const POLICE: &str = "police@partner";

/// bob is on the partner's police, with pat.
fn on_police(patch: &str) -> Net {
    let mut net = systems(patch, "");
    net.ask("bob", affiliate("bob", &[POLICE]), "200");
    net
}

fn stored(net: &Net, node: usize, kind: &str) -> Vec<serde_json::Value> {
    let records = net.nodes[node].store.iter().filter(|((other, _), _)| other == kind);
    records.map(|(_, json)| serde_json::from_str(json).unwrap()).collect()
}

/// As `emergency pat`, for each group.
fn states(net: &Net, node: usize) -> Vec<String> {
    let name = |user: &serde_json::Value| user["id"].as_str().unwrap().split([':', '@']).nth(1).unwrap().to_owned();
    let describe = |state: &serde_json::Value| {
        let initiators: Vec<String> = state["initiators"].as_array().unwrap().iter().map(name).collect();
        format!("{} {}", state["priority"].as_str().unwrap(), initiators.join(" "))
    };
    stored(net, node, "emergency").iter().map(describe).collect()
}

#[test]
fn the_state_of_a_partners_group_is_kept_until_its_owner_ends_it() {
    let mut net = on_police("service.group_emergency_time_limit = '10s'");
    let mut party = net.gather(PAT, group_call(PAT, POLICE).param(&peril(true)), &["bob"]);
    assert_eq!(states(&net, 0), ["imminent_peril pat"]);
    net.ask_within(party.leg("bob"), indicate("bob", &(emergency(true) + &alert(true))).part(LOCATION, REPORT), "200");
    net.take_invite(&mut party, PAT);
    net.disperse(party);
    net.advance(secs(60));
    net.restart();
    assert_eq!(states(&net, 0), ["emergency bob"]);
    assert!(stored(&net, 0, "emergency")[0]["positions"][id("bob")].is_object());
    assert_eq!(stored(&net, 0, "alert")[0]["location"], REPORT);

    // The owner has told bob already, so it is we who tell his second client.
    net.join(&["bob#2"], POLICE);
    net.accept("bob#2", "MESSAGE").assert_values(&[("emergency-ind", "true"), ("mcptt-calling-group-id", &id(POLICE))]);
    let cancellation = emergency(false) + &alert(false) + &uri("originated-by", "bob");
    net.ask("chief@partner", signal("chief@partner", POLICE, &cancellation), "200");
    for who in ["chief@partner", PAT, "bob", "bob#2"] {
        net.accept(who, "MESSAGE").assert_values(&[("emergency-ind", "false")]);
    }
    assert_eq!((states(&net, 0), stored(&net, 0, "alert")), (vec![], vec![]));
    let audited: Vec<_> = net.audit("group_priority").iter().map(|record| record["priority"].clone()).collect();
    assert_eq!(audited, ["imminent_peril", "emergency", "normal"]);
    net.finish();
}

#[test]
fn our_own_users_alert_is_kept_with_its_location() {
    let mut net = on_police("");
    net.ask("bob", signal("bob", POLICE, &alert(true)).part(LOCATION, REPORT), "200");
    assert_eq!(net.accept("bob", "MESSAGE").part(LOCATION), "");
    net.accept(PAT, "MESSAGE");
    assert_eq!(stored(&net, 0, "alert")[0]["location"], REPORT);
    net.ask("bob", signal("bob", POLICE, &alert(false)), "200");
    for who in ["bob", PAT] {
        net.accept(who, "MESSAGE");
    }
    assert!(stored(&net, 0, "alert").is_empty());
    net.finish();
}

#[test]
fn the_copy_comes_with_our_first_user_and_goes_with_our_last() {
    let mut net = systems("", "");
    net.join(&["sam@partner"], POLICE);
    let party = net.gather(PAT, group_call(PAT, POLICE).param(&(emergency(true) + &alert(true))), &["sam@partner"]);
    net.disperse(party);
    assert!(states(&net, 0).is_empty());
    net.ask("bob", affiliate("bob", &[POLICE]), "200");
    for indication in ["alert-ind", "emergency-ind"] {
        net.accept("bob", "MESSAGE").assert_values(&[(indication, "true"), ("mcptt-calling-user-id", &id(PAT))]);
    }
    assert_eq!((states(&net, 0), stored(&net, 0, "alert").len()), (vec!["emergency pat".into()], 1));
    net.ask("bob", affiliate("bob", &[]), "200");
    assert_eq!((states(&net, 0), stored(&net, 0, "alert")), (vec![], vec![]));
    net.finish();
}

#[test]
fn the_copy_of_a_regroup_goes_with_our_last_user_in_the_owners_constituent() {
    let mut net = systems("", "");
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    for who in ["bob", PAT] {
        net.phone(who).obliging = true;
    }
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]), "200");
    net.send("bob", signal("bob", "flood", &alert(true)));
    assert_eq!(stored(&net, 1, "alert").len(), 1);
    net.send(PAT, affiliate(PAT, &[]));
    assert!(stored(&net, 1, "alert").is_empty());
    net.finish();
}

#[test]
fn an_invitation_that_arrives_after_the_end_of_the_emergency_does_not_bring_it_back() {
    let mut net = systems("", "");
    net.join(&["dave"], "fire");
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    net.nodes[1].cut_off = true;
    net.gather("bob", group_call("bob", "fire").param(&emergency(true)), &["dave"]);
    net.nodes[1].cut_off = false;
    net.ask("alice", signal("alice", "fire", &emergency(false)), "200");
    for value in ["true", "false"] {
        net.accept(PAT, "MESSAGE").assert_values(&[("emergency-ind", value)]);
    }
    net.advance(T1);
    let late = net.expect(PAT, "INVITE");
    net.refuse(PAT, late.assert_values(&[("emergency-ind", "true")]), Draft::new(603));
    assert!(states(&net, 1).is_empty());
    net.wind_up();
}

#[test]
fn a_late_entrant_gives_up_a_lesser_call_for_the_partners_emergency() {
    let mut net = on_police("profile.responder.max_group_calls = 1");
    net.ask("bob", affiliate("bob", &[POLICE, "fire"]), "200");
    net.join(&["dave"], "fire");
    net.join(&["sam@partner"], POLICE);
    let mut party = net.gather(PAT, group_call(PAT, POLICE).param(&emergency(true)), &["sam@partner", "bob"]);
    net.leave(&mut party, "bob");
    net.gather("dave", group_call("dave", "fire"), &["bob"]);
    net.send("bob", group_call("bob", POLICE));
    let kinds: Vec<String> = net.drain("bob").iter().map(Msg::kind).collect();
    assert!(["BYE", "200 123"].iter().all(|kind| kinds.contains(&kind.to_string())), "{kinds:?}");
    net.wind_up();
}

#[test]
fn a_partner_makes_no_state_on_a_group_that_we_are_not_in() {
    let mut net = systems("", "");
    let notice =
        signal("bob", "bob", &(alert(true) + &emergency(true) + &uri("mcptt-calling-group-id", "any@partner")));
    let notice = notice
        .param(&uri("mcptt-calling-user-id", PAT))
        .set("P-Asserted-Identity", format!("<{}>", id("mcptt@partner")));
    net.ask("core", notice.clone().replace(&client("bob"), ""), "200");
    net.ask("core", notice, "200");
    net.accept("bob", "MESSAGE");
    assert_eq!((states(&net, 0), stored(&net, 0, "alert")), (vec![], vec![]));
    net.finish();
}

#[test]
fn notices_to_a_partner_survive_a_crash_in_their_order() {
    let mut net = systems("", "");
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    net.nodes[1].cut_off = true;
    for on in [true, false, true] {
        net.ask("bob", signal("bob", "fire", &alert(on)).part(LOCATION, REPORT), "200");
        net.accept("bob", "MESSAGE");
        net.restart();
    }
    net.nodes[1].cut_off = false;
    net.restart();
    let told = [(); 3].map(|()| net.accept(PAT, "MESSAGE"));
    assert_eq!(told.each_ref().map(|notice| notice.value("alert-ind")), ["true", "false", "true"]);
    assert_eq!(told[2].part(LOCATION), REPORT);
    assert!(stored(&net, 0, "partner_notice").is_empty());
    net.finish();
}

#[test]
fn what_a_call_fails_to_tell_a_partner_goes_as_a_notice() {
    for crashes in [false, true] {
        let mut net = systems("", "");
        net.join(&["dave"], "fire");
        net.ask(PAT, affiliate(PAT, &["fire"]), "200");
        net.nodes[1].cut_off = true;
        let mut party = net.gather("bob", group_call("bob", "fire").param(&emergency(true)), &["dave"]);
        if crashes {
            net.nodes[1].cut_off = false;
            // The call does not outlive this crash, so it cannot tell the partner itself.
            net.nodes[0].store.retain(|(kind, _), _| kind != "call");
            net.restart();
        } else {
            net.leave(&mut party, "bob");
            net.accept("dave", "BYE");
            net.advance(secs(33));
            net.nodes[1].cut_off = false;
            net.advance(secs(2));
        }
        net.accept(PAT, "MESSAGE").assert_values(&[("emergency-ind", "true"), ("mcptt-calling-user-id", "@bob")]);
        assert_eq!(states(&net, 1), ["emergency bob"]);
        net.finish();
    }
}
