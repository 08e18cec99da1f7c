//! Log-on and log-off by PUBLISH, and whose word is believed (TS 24.379 §7.3).

use crate::support::*;

#[test]
fn a_token_binds_the_asserted_identity_to_its_user() {
    let mut net = Net::lab();
    net.ask("bob", private_call("bob", "carol"), "404 141");
    let token = net.token("bob");
    // The body claims to be alice, but the ID comes from the token alone.
    let ok = net.ask("bob", log_on("bob", &token).replace(&id("bob"), &id("alice")), "200");
    assert_eq!((ok.header("Expires"), ok.header("SIP-ETag").len(), ok.body()), ("2147483647", 16, ""));
    net.ask("bob", regroup("bob", "flood", &["fire"]), "403 160");
    let line = net.log("lacks regroup").pop().unwrap();
    assert!(
        line.contains("refused: bob's profile lacks regroup") && line.contains("user=\"sip:bob@mcptt.example.org\""),
        "{line}"
    );
    net.finish();
}

#[test]
fn identities_are_believed_only_from_the_core() {
    let mut net = Net::lab();
    net.log_on(&["alice"]);
    let (token, as_alice) = (net.token("bob"), format!("<{}>", impu("alice")));
    net.ask("stranger", regroup("alice", "flood", &["fire"]).set("P-Asserted-Identity", &as_alice), "403");
    net.ask("stranger", third_party_register("alice", None).set("Expires", 0), "403");
    net.ask("stranger", log_on("bob", &token), "403");
    let unasserted = regroup("alice", "flood", &["fire"]).without("P-Asserted-Identity");
    net.ask(
        "alice",
        unasserted.set("P-Preferred-Identity", &as_alice).set("P-Served-User", format!("{as_alice};sescase=orig")),
        "404 141",
    );
    net.ask("bob", log_on("bob", &token).without("P-Asserted-Identity"), "403");
    assert_eq!((net.counts().clients, net.counts().regroups), (1, 0));
    net.finish();
}

#[test]
fn any_configured_psi_is_served_and_no_other() {
    let mut net = Net::with("server.psi = ['@mcptt', '@private']");
    net.log_on(&["alice", "bob"]);
    net.ask("alice", private_call("alice", "bob").uri(&id("bob")), "404");
    let routed = private_call("alice", "bob")
        .uri("sip:private@MCPTT.example.org;transport=udp")
        .set("Route", "<sip:as;lr>, <sip:odi@192.0.2.1;lr;orig>");
    let invitation = net.talk("alice", "bob", routed);
    assert_eq!(
        (invitation.header("P-Asserted-Identity"), invitation.header("Route")),
        ("<sip:mcptt@mcptt.example.org>", "")
    );
    net.finish();
}

#[test]
fn a_bad_token_or_a_user_without_a_profile_is_refused() {
    let mut net = Net::with("user = [{ id = '@heidi', profiles = [] }]");
    let (good, no_profile) = (net.token("bob"), net.token("heidi"));
    let unknown = config(&["user = [{ id = '@nobody', profiles = [] }]"])
        .issue_token(&id("nobody"), net.wall_time() + secs(60))
        .unwrap();
    for token in [&good[..good.len() - 2], "made.up.token", &no_profile, &unknown] {
        let refusal = net.ask("bob", log_on("bob", token), "403 101");
        assert_eq!(refusal.header("Warning"), "399 as.mcptt.example.org \"101 service authorisation failed\"");
    }
    net.advance(secs(3631));
    net.ask("bob", log_on("bob", &good), "403 101");
    assert_eq!((net.counts().clients, net.log("the token has expired").len()), (0, 1));
    net.finish();
}

#[test]
fn unreadable_and_protected_bodies_are_refused() {
    let mut net = Net::lab();
    let token = net.token("bob");
    let publish = || log_on("bob", &token);
    net.ask(
        "bob",
        publish().replace("<mcptt-access-token type=\"Normal\">", "<mcptt-access-token type=\"Encrypted\">"),
        "403 140",
    );
    net.ask("bob", publish().part("application/vnd.3gpp.mcptt-signed+xml", "<signatures/>"), "403 139");
    assert!(
        net.ask("bob", publish().replace("</mcpttinfo>", ""), "400").start_line().contains("XML is not well-formed")
    );
    net.ask("bob", publish().set("Content-Type", "multipart/mixed;boundary=other"), "400");
    net.ask("bob", publish().replace(">1<", ">-1<"), "400");
    assert_eq!(
        net.ask("bob", publish().set("Event", "dialog"), "489").header("Allow-Events").split(", ").next(),
        Some("presence")
    );
    assert_eq!(net.counts().clients, 0);
    net.finish();
}

#[test]
fn parts_are_taken_in_any_order_beside_a_binary_one() {
    let mut net = Net::lab();
    let token = net.token("bob");
    let mut draft = log_on("bob", &token).part("application/octet-stream\r\nContent-Length: 2", "\0?");
    draft.parts.reverse();
    let (flow, text) = (net.flow("bob"), net.compose("bob", draft));
    let at = text.find("\0?").unwrap() + 1;
    let mut bytes = text.into_bytes();
    bytes[at] = 0xff;
    net.inject(flow, bytes);
    net.expect("bob", "200");
    net.ask("bob", log_off("bob"), "200");
    net.finish();
}

#[test]
fn further_clients_are_counted_and_a_repeated_log_on_is_not() {
    let mut net = Net::with("service.max_clients = 1\nprofile.dispatcher.max_clients = 2");
    net.log_on(&["alice", "bob"]);
    let call = net.call("alice", "bob");
    assert_eq!(net.log_on(&["bob"]).body(), "");
    net.log_on(&["alice#2"]).assert_values(&[("multiple-devices-ind", "true")]);
    for who in ["bob#2", "alice#3"] {
        let token = net.token(who);
        net.ask(who, log_on(who, &token), "486 164");
        net.ask(who, log_on(who, "forged"), "403 101");
    }
    net.end(call);
    net.finish();
}

#[test]
fn a_publication_is_refreshed_and_removed_by_its_entity_tag() {
    let mut net = Net::lab();
    let bare = |tag: &str, seconds: u32| {
        Draft::new("PUBLISH").set("Event", "poc-settings").set("SIP-If-Match", tag).set("Expires", seconds)
    };
    let (first, others) = (net.log_on(&["bob"]), net.log_on(&["carol"]));
    let second = net.ask("bob", bare(first.header("SIP-ETag"), 600), "200");
    assert_eq!(second.header("Expires"), "600");
    net.ask("bob", bare(first.header("SIP-ETag"), 600), "412");
    net.ask("bob", bare(others.header("SIP-ETag"), 0), "412");
    let token = net.token("bob");
    net.ask("bob", log_on("bob", &token).set("SIP-If-Match", "stale"), "412");
    assert_eq!(net.ask("bob", bare(second.header("SIP-ETag"), 0), "200").header("Expires"), "0");
    net.ask("bob", bare(second.header("SIP-ETag"), 0), "412");
    net.ask("bob", private_call("bob", "carol"), "404 141");
    net.ask("carol", bare(others.header("SIP-ETag"), 60), "200");
    net.advance(secs(60));
    assert_eq!(net.counts().clients, 0);
    net.finish();
}

#[test]
fn settings_change_only_for_a_client_of_the_sender() {
    let mut net = Net::lab();
    net.ask("bob", settings("bob", "manual", 1), "404");
    net.log_on(&["alice", "bob"]);
    net.ask("bob", settings("alice", "manual", 1), "404");
    net.ask("bob", settings("bob#2", "manual", 1), "404");
    net.ask(
        "bob",
        settings("bob", "manual", 1).replace(&format!("<entity id=\"{}", client_id("bob")), "<entity id=\"random"),
        "200",
    );
    assert_eq!(net.talk("alice", "bob", private_call("alice", "bob")).header("Answer-Mode"), "Manual");
    net.finish();
}

#[test]
fn a_user_can_watch_the_settings_of_their_own_clients() {
    let mut net = Net::lab();
    net.log_on(&["erin"]);
    net.ask("erin", subscribe("erin", "poc-settings", "bob"), "403");
    net.ask("erin", subscribe("erin", "poc-settings", "erin").set("Accept", PIDF), "406");
    net.subscribe("erin", subscribe("erin", "poc-settings", "erin").set("Accept", SETTINGS));
    net.log_on(&["erin#2"]);
    assert_eq!(net.accept("erin", "NOTIFY").attributes("entity", "id"), [client_id("erin"), client_id("erin#2")]);
    net.ask("erin#2", settings("erin#2", "manual", 2), "200");
    let notify = net.accept("erin", "NOTIFY");
    assert_eq!(
        [notify.values("answer-mode"), notify.values("mcs10Set:user-profile-index")],
        [["automatic", "manual"], ["1", "2"]]
    );
    net.finish();
}

#[test]
fn logging_off_ends_calls_affiliations_and_subscriptions_of_that_client_alone() {
    let mut net = Net::lab();
    net.join(&["alice", "bob"], "fire");
    net.call("alice", "bob");
    net.join(&["bob#2"], "lounge");
    net.subscribe("bob", subscribe("bob", "presence", "bob"));
    net.ask("bob", log_off("bob"), "200");
    net.accept("bob", "BYE");
    net.accept("alice", "BYE");
    assert_eq!(net.accept("bob", "NOTIFY").header("Subscription-State"), "terminated;reason=noresource");
    assert_eq!(net.groups_of("bob#2"), ids(&["lounge"]));
    net.finish();
}

#[test]
fn clients_that_share_an_identity_are_told_apart_by_their_id() {
    let mut net = Net::lab();
    let shared = format!("<{}>", impu("bob"));
    net.log_on(&["bob", "carol"]);
    let token = net.token("alice");
    net.ask("alice", log_on("alice", &token).set("P-Asserted-Identity", &shared), "200");
    let call = private_call("alice", "carol").set("P-Asserted-Identity", &shared);
    net.talk("alice", "carol", call.clone()).assert_values(&[("mcptt-calling-user-id", "@alice")]);
    net.ask("alice", call.replace(&client("alice"), ""), "404 141");

    // Another user at the same device takes it over.
    let token = net.token("dave");
    net.ask("bob", log_on("bob", &token), "200");
    net.ask("carol", private_call("carol", "bob"), "404");
    net.ask("bob", log_off("bob").replace(&id("bob"), &id("dave")), "200");
    net.finish();
}

#[test]
fn charging_identifiers_are_echoed_and_new_requests_get_their_own() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    let vector = "icid-value=\"AyretyU0dm+6O2IrT5tAFrbHLso=\"; icid-generated-at=192.0.2.1; orig-ioi=ims.example.org";
    let call = net.call_with("alice", "bob", private_call("alice", "bob").set("P-Charging-Vector", vector));
    let echoed = "icid-value=\"AyretyU0dm+6O2IrT5tAFrbHLso=\"; orig-ioi=ims.example.org;term-ioi=as.mcptt.example.org";
    assert_eq!(call.answer.header("P-Charging-Vector"), echoed);
    let (first, second) = (net.end(call), net.talk("alice", "bob", private_call("alice", "bob")));
    assert!(first.header("P-Charging-Vector").starts_with("icid-value="));
    assert_ne!(first.header("P-Charging-Vector"), second.header("P-Charging-Vector"));
    net.finish();
}
