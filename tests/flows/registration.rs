//! Third-party REGISTER and the reg event (TS 24.229 §5.4.1.7, RFC 3680). `core` plays the S-CSCF.

use crate::support::*;

#[track_caller]
fn register(net: &mut Net, who: &str) -> Msg {
    let token = net.token(who);
    net.ask("core", third_party_register(who, Some(own_register(who, Some(&token)))), "200")
}

/// A device of bob's, under his one identity.
fn device(net: &mut Net, token: &str, own: Option<Draft>) -> Draft {
    let contact = format!("<sip:{}>;+g.3gpp.registration-token=\"{token}\"", net.phone("core").address);
    third_party_register("bob", own).set("Contact", contact)
}

#[test]
fn a_register_with_a_token_logs_on_and_gives_the_route() {
    let mut net = Net::with("core.entry = 'sip:127.0.0.1:9'");
    let (token, core) = (net.token("bob"), net.phone("core").address);
    let own = own_register("bob", Some(&token)).part("application/mikey", "key");
    let ok = net.ask(
        "core",
        third_party_register("bob", Some(own)).set("Contact", format!("<sip:scscf@{core};orig;transport=udp>")),
        "200",
    );
    assert_eq!(ok.header("Expires"), "3600");
    net.log_on(&["alice"]);
    let invitation = net.talk("alice", "core", private_call("alice", "bob"));
    assert_eq!([invitation.uri(), invitation.header("To")], [impu("bob"), format!("<{}>", impu("bob"))]);
    assert_eq!(invitation.header("Route"), format!("<sip:scscf@{core};transport=udp;lr>"));
    assert_eq!(invitation.header("Answer-Mode"), "Manual");
    net.finish();
}

#[test]
fn every_kind_of_body_is_answered_and_only_a_token_binds() {
    let mut net = Net::lab();
    let response = "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP h\r\nContent-Length: 0\r\n";
    net.ask("core", third_party_register("bob", None).set("Expires", 0), "200");
    net.ask("core", third_party_register("bob", None).set("CSeq", "70 REGISTER"), "200");
    net.ask(
        "core",
        third_party_register("bob", None).part("application/3gpp-ims+xml", "<ims-3gpp version=\"1\"/>"),
        "200",
    );
    net.ask("core", third_party_register("bob", Some(own_register("bob", None))), "200");
    net.ask("core", third_party_register("bob", None).part("message/sip", response), "200");
    assert_eq!((net.counts().registrations, net.counts().clients), (1, 0));

    // The route serves a client that then logs on by PUBLISH, for as long as it is registered.
    net.log_on(&["alice", "bob"]);
    net.talk("alice", "core", private_call("alice", "bob"));
    net.ask("core", third_party_register("bob", None).set("Expires", 0), "200");
    net.ask("bob", private_call("bob", "alice"), "404 141");
    net.finish();
}

#[test]
fn a_refused_register_changes_nothing() {
    let mut net = Net::lab();
    let token = net.token("bob");
    let own = own_register("bob", Some(&token));
    net.send("core", third_party_register("bob", Some(own.clone())).set("Contact", "<sip:scscf:5060transport=tcp>"));
    net.expect("core", "400");
    net.ask("core", third_party_register("bob", Some(own.set("Contact", "<sip:bob@192.0.2.10:5060x>"))), "400");
    net.ask("core", third_party_register("bob", Some(own_register("bob", Some("forged")))), "403 101");
    net.ask("core", third_party_register("bob", None).part("message/sip", "no SIP"), "400");
    assert_eq!((net.counts().registrations, net.counts().clients, net.nodes[0].store.len()), (0, 0, 0));
    net.finish();
}

#[test]
fn a_binding_is_extended_by_a_refresh_and_ends_with_its_registration() {
    let mut net = Net::lab();
    register(&mut net, "bob");
    net.ask("bob", settings("bob", "automatic", 1).set("Expires", 60), "200");
    net.advance(secs(3599));
    net.ask("core", third_party_register("bob", None), "200");
    net.advance(secs(3599));
    assert_eq!(net.counts().clients, 1);
    net.advance(secs(1));
    assert_eq!(net.counts().clients, 0);

    register(&mut net, "bob");
    net.ask("core", third_party_register("bob", Some(own_register("bob", None))), "200");
    assert_eq!(net.counts().clients, 1);
    net.ask(
        "core",
        third_party_register("bob", Some(own_register("bob", None).set("Contact", "<sip:bob@192.0.2.10>"))),
        "200",
    );
    assert_eq!(net.counts().clients, 0);
    net.finish();
}

#[test]
fn devices_of_one_identity_come_and_go_alone_and_share_one_invite() {
    let mut net = Net::lab();
    net.log_on(&["alice"]);
    let token = net.token("bob");
    for (name, who) in [("one", "bob"), ("two", "bob#2")] {
        let draft = device(&mut net, name, Some(own_register(who, Some(&token))));
        assert_eq!(net.ask("core", draft, "200").value("multiple-devices-ind").is_empty(), name == "one");
    }
    net.send("alice", private_call("alice", "bob"));
    let invitation = net.expect("core", "INVITE");
    let contact = format!("<sip:{}>;+sip.instance=\"<{}>\"", net.phone("core").address, client_id("bob#2"));
    net.answer_with("core", &invitation, Draft::new(200).set("Contact", contact).part(SDP, sdp("bob")));
    let answer = net.expect("alice", "200");
    net.confirm("alice", &answer);

    let second = device(&mut net, "two", None).set("Expires", 0);
    net.ask("core", second, "200");
    net.accept("core", "BYE");
    net.accept("alice", "BYE");
    assert_eq!(net.counts().clients, 2);
    net.finish();
}

#[test]
fn any_identity_of_the_implicit_set_speaks_for_the_user() {
    let mut net = Net::lab();
    net.log_on(&["alice"]);
    let token = net.token("bob");
    let response = format!("SIP/2.0 200 OK\r\nP-Associated-URI: <{}>, <tel:+1-555-0100>\r\n\r\n", impu("bob"));
    let mut draft = third_party_register("bob", Some(own_register("bob", Some(&token)))).part("message/sip", response);
    draft.parts.reverse();
    net.ask("core", draft, "200");
    let call = private_call("bob", "alice")
        .set("P-Asserted-Identity", "\"Bob, B\" <sip:unknown@ims.example.org>, <tel:+15550100>");
    net.talk("bob", "alice", call).assert_values(&[("mcptt-calling-user-id", "@bob")]);
    net.finish();
}

#[test]
fn a_client_may_register_with_no_core() {
    let mut net = Net::lab();
    let token = net.token("bob");
    net.ask("bob", own_register("bob", Some(&token)), "200");
    net.log_on(&["alice"]);
    assert_eq!(net.talk("alice", "bob", private_call("alice", "bob")).header("Route"), "");
    net.finish();
}

fn notify(state: &str, registration: &str, contacts: &[(&str, &str)]) -> Draft {
    let contacts: String = contacts
        .iter()
        .map(|(user, state)| format!("<contact id=\"1\" state=\"{state}\"><uri>sip:{user}@192.0.2.10</uri></contact>"))
        .collect();
    let reginfo = format!(
        "<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\" version=\"0\" state=\"full\"><registration aor=\"{}\" id=\"a\" state=\"{registration}\">{contacts}</registration></reginfo>",
        impu("bob")
    );
    Draft::new("NOTIFY").set("Event", "reg").set("Subscription-State", state).part("application/reginfo+xml", reginfo)
}

/// The core's side of the dialog, before it has answered.
fn notifier(subscribe: &Msg) -> Dialog {
    let tagged = Msg {
        text: subscribe.text.replacen(subscribe.header("To"), &format!("{};tag=core", subscribe.header("To")), 1),
        ..*subscribe
    };
    Dialog::new("core", subscribe.contact(), &tagged, "To", "From")
}

#[test]
fn the_reg_event_logs_off_the_contacts_that_end() {
    let mut net = Net::with("core.reg_event = true");
    let token = net.token("bob");
    let first = device(&mut net, "one", Some(own_register("bob", Some(&token))));
    net.send("core", first);
    let subscribe = net.expect("core", "SUBSCRIBE");
    net.expect("core", "200");
    assert_eq!(
        [subscribe.uri(), subscribe.header("Event"), subscribe.header("Accept")],
        [&impu("bob"), "reg", "application/reginfo+xml"]
    );
    let second = device(&mut net, "two", Some(own_register("bob#2", Some(&token))));
    net.ask("core", second, "200");

    // The NOTIFY overtakes the 200.
    let mut dialog = notifier(&subscribe);
    net.ask_within(
        &mut dialog,
        notify("active;expires=600", "active", &[("bob", "active"), ("bob-2", "active")]),
        "200",
    );
    net.respond("core", &subscribe, Draft::new(200).set("Expires", 600));
    net.advance(secs(300));
    let refresh = net.accept("core", "SUBSCRIBE");
    assert!(refresh.header("To").ends_with(";tag=core") && refresh.header("CSeq") == "2 SUBSCRIBE");
    net.ask_within(&mut dialog, notify("active", "active", &[("bob", "active"), ("bob-2", "terminated")]), "200");
    assert_eq!(net.counts().clients, 1);
    net.ask_within(&mut dialog, notify("terminated", "terminated", &[]), "200");
    assert_eq!((net.counts().clients, net.counts().subscriptions), (0, 0));
    net.finish();
}

#[test]
fn a_refused_reg_event_leaves_the_binding_and_a_granted_one_ends_with_it() {
    let mut net = Net::with("core.reg_event = true");
    let token = net.token("bob");
    let subscribe = |net: &mut Net| {
        net.send("core", third_party_register("bob", Some(own_register("bob", Some(&token)))));
        let subscribe = net.expect("core", "SUBSCRIBE");
        net.expect("core", "200");
        subscribe
    };
    let refused = subscribe(&mut net);
    net.respond("core", &refused, Draft::new(403));
    assert_eq!((net.counts().clients, net.counts().subscriptions), (1, 0));

    let granted = subscribe(&mut net);
    net.respond("core", &granted, Draft::new(200).set("Expires", 3600));
    let mut dialog = notifier(&granted);
    net.ask_within(&mut dialog, notify("active", "active", &[]), "200");
    net.send("core", third_party_register("bob", None).set("Expires", 0));
    assert_eq!(net.accept("core", "SUBSCRIBE").header("Expires"), "0");
    net.expect("core", "200");
    net.ask_within(&mut dialog, notify("terminated", "terminated", &[]), "200");
    net.finish();
}

#[test]
fn a_200_to_our_subscribe_with_another_from_tag_leaves_nothing_behind() {
    let mut net = Net::with("core.reg_event = true");
    let token = net.token("bob");
    net.send("core", third_party_register("bob", Some(own_register("bob", Some(&token)))));
    let subscribe = net.expect("core", "SUBSCRIBE");
    net.expect("core", "200");
    net.respond("core", &subscribe, Draft::new(200).set("From", "<sip:mcptt@mcptt.example.org>;tag=other"));
    net.advance(secs(33));
    let notify = Draft::new("NOTIFY")
        .set("To", subscribe.header("From"))
        .set("Call-ID", subscribe.header("Call-ID"))
        .set("Event", "reg")
        .set("Subscription-State", "active");
    net.ask("core", notify, "481");
    net.finish();
}
