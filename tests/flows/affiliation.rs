//! Affiliation (TS 24.379 §9.2).

use crate::support::*;

#[test]
fn a_list_replaces_the_set_and_each_publication_is_confirmed() {
    let mut net = Net::lab();
    net.log_on(&["bob"]);
    let (_, first) = net.subscribe("bob", subscribe("bob", "presence", "bob").set("Accept", PIDF));
    assert_eq!(
        (first.header("Content-Type"), first.attributes("tuple", "id"), first.groups()),
        (PIDF, vec![client_id("bob")], vec![])
    );

    let ok = net.ask("bob", affiliate("bob", &["fire", "medic", "nowhere", "lounge", "fire"]), "200");
    assert_eq!((ok.header("Expires"), ok.header("SIP-ETag").len()), ("2147483647", 16));
    let notify = net.accept("bob", "NOTIFY");
    assert_eq!((notify.groups(), notify.value("mcpttPI10:p-id")), (ids(&["fire", "lounge"]), "publication-1".into()));
    assert_eq!(notify.attributes("mcpttPI10:affiliation", "status"), ["affiliated"; 2]);
    assert_eq!(notify.attributes("mcpttPI10:affiliation", "expires")[0], "2098-01-19T03:14:07Z");

    for _ in 0..2 {
        net.ask("bob", affiliate("bob", &["lounge"]).set("SIP-If-Match", "stale"), "200");
        assert_eq!(net.accept("bob", "NOTIFY").groups(), ids(&["lounge"]));
    }
    net.finish();
}

#[test]
fn changes_wait_for_the_notify_in_flight_and_every_id_is_repeated() {
    let mut net = Net::lab();
    net.log_on(&["bob"]);
    net.ask("bob", subscribe("bob", "presence", "bob"), "200");
    let slow = net.expect("bob", "NOTIFY");
    for (group, id) in [("fire", "first"), ("lounge", "second")] {
        net.ask("bob", affiliate("bob", &[group]).replace("publication-1", id), "200");
    }
    net.respond("bob", &slow, Draft::new(200));
    for id in ["first", "second"] {
        assert_eq!(net.accept("bob", "NOTIFY").assert_values(&[("mcpttPI10:p-id", id)]).groups(), ids(&["lounge"]));
    }
    net.finish();
}

#[test]
fn refusals_and_mismatches_change_nothing() {
    let mut net = Net::lab();
    net.ask("bob", affiliate("bob", &["fire"]), "404 141");
    net.join(&["bob", "dave"], "fire");
    net.ask("bob", affiliate("dave", &[]).replace(&client("dave"), ""), "403");
    net.ask("bob", subscribe("bob", "presence", "dave"), "403");
    for expires in ["", "3600"] {
        assert_eq!(
            net.ask("bob", affiliate("bob", &[]).set("Expires", expires), "423").header("Min-Expires"),
            "4294967295"
        );
    }
    net.ask("bob", affiliate("bob", &[]).replace("entity=\"sip:bob", "entity=\"sip:dave"), "200");
    net.ask("bob", affiliate("bob", &[]).replace("</presence>", ""), "400");
    assert_eq!([net.groups_of("bob"), net.groups_of("dave")], [ids(&["fire"]), ids(&["fire"])]);
    net.finish();
}

#[test]
fn expires_zero_clears_one_client_and_a_filter_shows_one() {
    let mut net = Net::lab();
    net.join(&["bob", "bob#2"], "fire");
    net.ask("bob", affiliate("bob", &[]).without_part(PIDF).set("Expires", 0), "200");
    let only = |who: &str| {
        let include = format!("//pidf:presence/pidf:tuple[@id=\"{}\"]", client_id(who));
        subscribe("bob", "presence", "bob").set("Expires", 0).part("application/simple-filter+xml", filter(&[&include]))
    };
    let (first, second) = (net.subscribe("bob", only("bob")).1, net.subscribe("bob", only("bob#2")).1);
    assert_eq!((first.attributes("tuple", "id"), first.groups()), (vec![client_id("bob")], vec![]));
    assert_eq!((second.groups(), second.header("Subscription-State")), (ids(&["fire"]), "terminated;reason=timeout"));
    net.finish();
}

#[test]
fn the_limit_counts_groups_over_all_clients_and_keeps_what_exists() {
    let mut net = Net::with("profile.responder.max_affiliations = 2\ngroup = [{ id = '@boats', members = ['@bob'] }]");
    net.join(&["bob"], "lounge");
    net.ask("bob", affiliate("bob", &["boats", "fire", "lounge"]), "200");
    assert_eq!(net.groups_of("bob"), ids(&["boats", "lounge"]));
    net.log_on(&["bob#2"]);
    net.ask("bob#2", affiliate("bob#2", &["fire", "boats"]), "200");
    assert_eq!(net.groups_of("bob"), ids(&["boats", "boats", "lounge"]));
    net.finish();
}

#[test]
fn a_dispatcher_with_the_right_affiliates_another_user() {
    let mut net = Net::with("profile.dispatcher.allow = ['request-to-affiliate-other-users']");
    net.log_on(&["alice", "bob"]);
    net.subscribe("alice", subscribe("alice", "presence", "bob"));
    net.ask("alice", affiliate("bob", &["fire"]).replace(&client("bob"), ""), "200");
    assert_eq!(net.accept("alice", "NOTIFY").groups(), ids(&["fire"]));
    assert_eq!(net.groups_of("alice"), [""; 0]);
    net.finish();
}

#[test]
fn a_profile_affiliates_implicitly_within_membership() {
    let mut net = Net::with("profile.responder.implicit_affiliations = ['@medic', '@fire']");
    net.log_on(&["bob"]);
    assert_eq!(net.groups_of("bob"), ids(&["fire"]));
    net.finish();
}

#[test]
fn a_request_shaped_as_the_mcop_client_shapes_it_works() {
    let mut net = Net::lab();
    net.log_on(&["bob"]);
    let mut draft = affiliate("bob", &["fire"])
        .replace(&client("bob"), "")
        .replace(" xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"", " xmlns:xsi=\"x\"");
    draft.parts.reverse();
    net.ask("bob", draft, "200");
    assert_eq!(net.groups_of("bob"), ids(&["fire"]));
    net.finish();
}
