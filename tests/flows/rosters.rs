//! Who is in a call (TS 24.379 §10.1.3), and who is affiliated to a group (§9.2.2.3.9).

use crate::group_calls::fire;
use crate::partners::systems;
use crate::support::*;
use std::time::Duration;

pub fn roster_of(party: &Party, who: &str) -> Draft {
    subscribe(who, "conference", "fire").uri(party.answer.contact()).set("Accept", "application/conference-info+xml")
}

#[test]
fn a_participant_follows_the_roster_to_the_end_of_the_call() {
    let name = "Engine <2> & \"".to_owned() + &"long ".repeat(50) + "name";
    let mut net =
        fire("", &format!("user = [{{ id = '@dave', alias = '{name}' }}, {{ id = '@erin', restricted = true }}]"));
    net.ask("dave", activate("dave", &["duty-officer"]), "200");
    let mut party = net.gather(
        "dave",
        group_call("dave", "fire").extension(&uri("functional-alias-URI", "duty-officer")),
        &["alice", "bob"],
    );
    party.invited().assert_values(&[("functional-alias-URI", "@duty-officer")]);
    let (_, first) = net.subscribe("bob", roster_of(&party, "bob"));
    assert_eq!(
        (first.contact(), first.attributes("user", "entity")),
        (party.answer.contact(), ids(&["alice", "bob", "dave"]))
    );
    assert_eq!(first.values("display-text"), ["Fire", "Control 1", "Engine 1", &name]);
    first.assert_values(&[
        ("mcptt-request-uri", "@bob"),
        ("mcptt-calling-group-id", "@fire"),
        ("mcpttConf:functional-alias", "@duty-officer"),
    ]);

    net.join(&["erin"], "fire");
    net.take_invite(&mut party, "erin");
    let second = net.accept("bob", "NOTIFY");
    assert_eq!(second.attributes("user", "entity")[3], "sip:anonymous@anonymous.invalid");
    net.subscribe("alice", roster_of(&party, "alice"));
    net.leave(&mut party, "alice");
    assert_eq!(net.accept("alice", "NOTIFY").header("Subscription-State"), "terminated;reason=noresource");
    let third = net.accept("bob", "NOTIFY");
    assert_eq!(
        [first, second, third].map(|notify| notify.attributes("conference-info", "version").remove(0)),
        ["1", "2", "3"]
    );
    net.leave(&mut party, "erin");
    assert_eq!(net.accept("bob", "NOTIFY").attributes("user", "entity"), ids(&["bob", "dave"]));
    net.leave(&mut party, "dave");
    net.accept("bob", "BYE");
    assert_eq!(net.accept("bob", "NOTIFY").header("Subscription-State"), "terminated;reason=noresource");
    net.ask("bob", roster_of(&party, "bob"), "404 137");
    net.finish();
}

#[test]
fn the_roster_is_refused_in_a_broadcast_to_outsiders_and_where_the_group_forbids_it() {
    for (keys, who, refusal) in [
        ("broadcast = true", "bob", "480 105"),
        ("", "erin", "403 138"),
        ("conference_state = false", "bob", "403 138"),
    ] {
        let mut net = fire(keys, "");
        net.log_on(&["erin"]);
        let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
        net.ask(who, roster_of(&party, who), refusal);
        net.leave(&mut party, "dave");
        net.disperse(party);
        net.finish();
    }
}

#[test]
fn a_client_that_de_affiliates_loses_the_roster() {
    let mut net = fire("", "");
    let mut party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.subscribe("bob", roster_of(&party, "bob"));
    net.ask("bob", affiliate("bob", &[]), "200");
    net.expect_bye(&mut party, &["bob"]);
    net.advance(Duration::from_millis(400));
    let state = net.accept("bob", "NOTIFY").header("Subscription-State").to_string();
    assert!(state.starts_with("terminated"), "{state}");
    net.wind_up();
}

#[test]
fn a_partners_restricted_user_is_not_named_in_the_roster() {
    let mut net = systems("", "user = [{ id = '@pat@partner', restricted = true }]");
    net.ask("pat@partner", affiliate("pat@partner", &["fire"]), "200");
    let party = net.gather("bob", group_call("bob", "fire"), &["pat@partner"]);
    let (_, roster) = net.subscribe("bob", roster_of(&party, "bob"));
    assert!(!roster.attributes("user", "entity").contains(&id("pat@partner")));
    net.wind_up();
}

#[test]
fn many_joins_with_many_subscribers_cost_few_notifies() {
    let names: Vec<String> = (0..100).map(|n| format!("u{n}")).collect();
    let users: Vec<String> =
        names.iter().map(|name| format!("{{ id = '@{name}', profiles = ['responder'] }}")).collect();
    let ids: Vec<String> = names.iter().map(|name| id(name)).collect();
    let mut net = Net::with(&format!(
        "user = [{}]\ngroup = [{{ id = '@fire', kind = 'chat', members = {ids:?}, may_list = {ids:?} }}]",
        users.join(", ")
    ));
    let mut legs = Vec::new();
    for who in &names {
        net.log_on(&[who]);
        let party = net.gather(who, chat(who, "fire"), &[]);
        net.phone(who).obliging = true;
        net.send(who, roster_of(&party, who));
        net.send(who, subscribe(who, "presence", "fire"));
        legs.extend(party.legs.into_values());
        net.advance(T1 / 500);
    }
    net.advance(T1);
    let notifies: Vec<&Msg> =
        net.history.iter().map(|(_, message)| message).filter(|message| message.kind() == "NOTIFY").collect();
    assert!(notifies.len() < 1000, "{} NOTIFYs, where one for each change would be 10,000", notifies.len());
    let last = |event: &str| {
        notifies.iter().rfind(|notify| notify.flow.remote.port() == 6000 && notify.header("Event") == event).unwrap()
    };
    assert_eq!(
        (last("conference").attributes("user", "entity").len(), last("presence").attributes("tuple", "id").len()),
        (100, 100)
    );
    for leg in legs.iter_mut() {
        net.within(leg, Draft::new("BYE"));
    }
    net.finish();
}

#[test]
fn the_list_of_affiliated_members_is_for_those_granted_it() {
    let mut net = Net::lab();
    net.log_on(&["alice", "alice#2"]);
    net.join(&["carol", "carol#2"], "medic");
    net.ask("alice", subscribe("alice", "presence", "nowhere").set("Expires", 60), "423");
    net.ask("alice", subscribe("alice", "presence", "nowhere"), "403");
    net.ask("carol", subscribe("carol", "presence", "medic"), "403");
    let (_, first) = net.subscribe("alice#2", subscribe("alice#2", "presence", "medic"));
    assert_eq!(
        [first.attributes("presence", "entity"), first.attributes("tuple", "id")],
        [ids(&["medic"]), ids(&["carol"])]
    );
    assert_eq!(first.attributes("mcpttPI10:affiliation", "client"), [client_id("carol"), client_id("carol#2")]);
    assert_eq!(net.groups_of("alice"), [""; 0]);

    net.ask("carol", activate("carol", &["duty-officer"]), "200");
    assert_eq!(
        net.accept("alice#2", "NOTIFY").attributes("mcpttPI10:functionalAlias", "functionalAliasID"),
        ids(&["duty-officer"])
    );
    net.ask("carol#2", log_off("carol#2"), "200");
    net.accept("alice#2", "NOTIFY");
    net.join(&["erin"], "medic");
    assert_eq!(net.accept("alice#2", "NOTIFY").attributes("tuple", "id"), ids(&["carol", "erin"]));

    let party = net.gather("carol", group_call("carol", "medic").param(&emergency(true)), &["erin"]);
    let busy = net.accept("alice#2", "NOTIFY");
    assert_eq!(
        (busy.value("mcpttPI10:groupStatus"), busy.attributes("mcpttPI10:groupStatus", "ModifiedBy")),
        ("emergency".into(), ids(&["carol"]))
    );
    assert_eq!(busy.attributes("mcpttPI10:additionalData", "groupCallOngoing"), ["true"]);
    net.disperse(party);
    assert_eq!(net.accept("alice#2", "NOTIFY").attributes("mcpttPI10:additionalData", "groupCallOngoing"), ["false"]);
    net.finish();
}

#[test]
fn a_filter_picks_the_data_by_name_and_a_regroup_shows_in_it() {
    let mut net = Net::lab();
    net.log_on(&["alice"]);
    net.join(&["carol"], "medic");
    net.ask("alice", regroup("alice", "flood", &["medic"]).replace(&id("template"), &id("announce")), "200");
    net.accept("carol", "MESSAGE");
    let mut fetch = |group: &str, include: &str| {
        let draft = subscribe("alice", "presence", group)
            .set("Expires", 0)
            .part("application/simple-filter+xml", filter(&[include]));
        let notify = net.subscribe("alice", draft).1;
        let data = ["groupCallOngoing", "groupBroadcastAlias", "groupRegroupAlias"]
            .map(|name| notify.attributes("mcpttPI10:additionalData", name));
        [notify.attributes("tuple", "id"), data.concat()].concat()
    };
    assert_eq!(
        fetch(
            "medic",
            "//pidf:presence/pidf:tuple/pidf:status/pidf:affiliation/@pidf:client [@pidf:status=\"affiliated\"]"
        ),
        ids(&["carol"])
    );
    assert_eq!(fetch("medic", "//pidf:presence/pidf:additionalData/@pidf:groupRegroupAlias"), ids(&["flood"]));
    assert_eq!(fetch("medic", "//unknown"), [&id("carol"), "false", &id("flood"), &id("flood")]);
    assert_eq!(fetch("flood", "//unknown"), [&id("carol"), "false"]);
    net.finish();
}

#[test]
fn advice_to_affiliate_is_relayed_for_those_with_the_right() {
    let mut net = Net::with("profile.dispatcher.allow = ['recommend-to-affiliate-other-users']");
    net.log_on(&["alice", "bob"]);
    let commands = format!(
        "<c:command-list xmlns:c=\"urn:3gpp:ns:affiliationCommand:1.0\">{}</c:command-list>",
        plain("c:affiliate", plain("c:group", id("fire")))
    );
    let advice =
        |who: &str, to: &str| signal(who, to, "").part("application/vnd.3gpp.mcptt-affiliation-command+xml", &commands);
    net.ask("bob", advice("bob", "alice"), "403");
    net.ask("alice", advice("alice", "dave"), "404");
    let request = net.send("alice", advice("alice", "bob"));
    net.accept("bob", "MESSAGE").assert_values(&[
        ("mcptt-request-uri", "@bob"),
        ("mcptt-calling-user-id", "@alice"),
        ("affiliate", "@fire"),
    ]);
    net.conclude("alice", &request, "200");
    assert_eq!(net.groups_of("bob"), [""; 0]);
    net.finish();
}
