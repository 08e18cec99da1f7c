//! What a partner is believed in, and how it is known.

use crate::partners::{regroups, systems, theirs};
use crate::regroup::expect_notices;
use crate::support::*;

/// A request as another system would send it.
pub fn as_system(system: &str, user: &str, draft: Draft) -> Draft {
    let named = draft.replace(&client("alice"), &uri("mcptt-calling-user-id", user));
    named.set("P-Asserted-Identity", format!("<{}>", id(&format!("mcptt@{system}"))))
}

#[test]
fn a_partner_is_believed_only_from_its_address_or_the_core_and_only_for_its_own() {
    let mut net = systems("", "");
    net.ask("alice", regroup("alice", "flood", &["medic"]), "200");
    let riot = |system: &str, user: &str| as_system(system, user, regroup("alice", "riot@partner", &["fire"]));
    net.ask("core", riot("unknown", "chief@unknown"), "403");
    net.ask("stranger", riot("partner", "chief@partner"), "403");
    net.ask("core", riot("partner", "alice"), "403");
    net.ask("core", riot("third", "chief@third"), "403 165");
    net.ask("core", as_system("partner", "chief@partner", cancel_regroup("alice", "flood")), "403");
    net.ask("core", as_system("partner", "chief@partner", regroup("alice", "flood", &["fire"])), "403 165");
    net.ask("core", as_system("partner", "sam@third", group_call("alice", "fire")), "403");
    net.ask("core", as_system("partner", "pat@partner", private_call("alice", "bob")), "403");
    net.ask(
        "core",
        as_system(
            "partner",
            "pat@partner",
            group_call("alice", "bob").param(&uri("mcptt-calling-group-id", "police@third")),
        ),
        "403",
    );
    net.ask("core", as_system("partner", "pat@partner", group_call("alice", "police@third")), "404 113");
    assert_eq!(regroups(&net), [1, 0, 0]);

    net.ask("core", riot("partner", "chief@partner"), "200");
    expect_notices(&mut net, &["bob"], "create", "riot@partner");
    net.ask("core", as_system("third", "chief@third", cancel_regroup("alice", "riot@partner")), "403");
    net.finish();
}

#[test]
fn a_partner_that_watches_invented_members_shuts_out_no_real_one() {
    let mut net = systems("limits.subscriptions_per_client = 2", "");
    // The real partner would end these subscriptions with 481.
    net.nodes[1].cut_off = true;
    let watch = |user: &str| {
        let draft = group_call("alice", "fire").without_part(SDP).set("Event", "presence").set("Expires", "600");
        as_system("partner", user, Draft { start: "SUBSCRIBE".into(), ..draft })
    };
    for (user, status) in [("a@partner", "200"), ("b@partner", "200"), ("c@partner", "500"), ("pat@partner", "200")] {
        net.ask("core", watch(user), status);
    }
    net.nodes[1].cut_off = false;
    net.wind_up();
}

#[test]
fn a_partners_user_is_not_shown_on_a_group_under_an_alias_of_ours() {
    let mut net = systems("", "");
    let draft = signal("alice", "fire", &alert(true)).extension(&uri("functional-alias-URI", "duty-officer"));
    net.ask("core", as_system("partner", "pat@partner", draft), "200");
    let notice = net.accept("bob", "MESSAGE");
    assert!(notice.text.contains(&id("pat@partner")) && !notice.text.contains("duty-officer"), "{notice:?}");
    net.wind_up();
}

#[test]
fn a_partner_cannot_take_an_id_in_our_domain() {
    let mut net = systems("", "");
    net.nodes[0].cut_off = true;
    net.send("chief@partner", theirs("chief@partner", "flood@nowhere", &["police@partner", "fire"]));
    let request = net.between_servers[0].clone();
    let flow = mcptt::Flow::new(request.flow.transport, request.flow.remote, request.flow.local);
    net.inject(flow, request.text.replace(&id("flood@nowhere"), &id("floodxx")));
    assert_eq!(net.between_servers.last().unwrap().kind(), "403 165");
    net.nodes[0].cut_off = false;
    net.wind_up();
}

#[test]
fn a_partner_outside_the_core_is_known_by_its_address_and_one_without_is_reached_through_the_core() {
    let mut net = Net::with(
        "[[partner]]\ndomain = 'partner.example.org'\npsi = '@mcptt@partner'\naddress = 'udp:192.0.2.1:6000'",
    );
    let riot = || {
        as_system("partner", "chief@partner", regroup("alice", "riot@partner", &["fire"]))
            .set("P-Asserted-Identity", "<sip:controlling@partner.example.org>")
    };
    net.ask("stranger-at-home", riot(), "200");
    net.ask("stranger-next-door", riot(), "403");
    net.ask(
        "stranger-at-home",
        regroup("alice", "flood", &["medic"]).set("P-Asserted-Identity", format!("<{}>", impu("alice"))),
        "403",
    );
    net.finish();

    let mut net = Net::with(
        "core.entry = 'sip:127.0.0.1:6000'\n[[partner]]\ndomain = 'partner.example.org'\npsi = '@mcptt@partner'",
    );
    net.phone("core");
    net.log_on(&["alice"]);
    let request = net.send("alice", regroup("alice", "flood", &["police@partner"]));
    let asked = net.accept("core", "MESSAGE");
    assert_eq!([asked.uri(), asked.header("Route")], ["sip:mcptt@partner.example.org", "<sip:127.0.0.1:6000;lr>"]);
    net.conclude("alice", &request, "200");
    net.finish();
}

#[test]
fn servers_that_point_at_each_other_for_a_domain_cannot_loop() {
    let elsewhere = |port: u16, psi: &str| {
        let entry = |domain: &str| {
            format!(
                "[[partner]]\ndomain = '{domain}.example.org'\npsi = '@mcptt@{psi}'\naddress = 'udp:127.0.0.1:{port}'\n"
            )
        };
        entry(psi) + &entry("elsewhere")
    };
    let mut net = systems(&elsewhere(5160, "partner"), &elsewhere(5060, "mcptt"));
    net.ask("bob", group_call("bob", "x@elsewhere"), "404 113");
    net.ask("bob", signal("bob", "x@elsewhere", &alert(true)), "404 113");
    net.ask("alice", regroup("alice", "flood", &["x@elsewhere"]), "200");
    net.advance(secs(60));
    assert!(
        net.between_servers
            .iter()
            .filter(|message| message.is_request())
            .all(|request| request.flow.remote.port() == 5160)
    );
    net.finish();
}
