//! Clients that register with the server itself, with no IMS core (RFC 3261 §10, RFC 5626, RFC 8760, RFC 8898).

use crate::support::*;
use mcptt::Transport;
use md5::Md5;
use sha2::{Digest, Sha256};

const PASSWORD: &str = "lab-only-password";
const REALM: &str = "mcptt.example.org";

fn register(who: &str) -> Draft {
    let contact = format!("<sip:phone@10.0.0.7>;+sip.instance=\"<{}>\";reg-id=1", client_id(who));
    let draft = Draft::new("REGISTER").uri("sip:mcptt.example.org").set("To", format!("<{}>", id(who)));
    draft.set("Contact", contact).set("Supported", "outbound").set("Expires", 600)
}

fn nonce(challenge: &Msg) -> String {
    challenge.header("WWW-Authenticate").split("nonce=\"").nth(1).unwrap().split('"').next().unwrap().into()
}

fn digest(algorithm: &str, username: &str, password: &str, nonce: &str, count: u32) -> String {
    let hash = |text: String| match algorithm {
        "MD5" => base16ct::lower::encode_string(&Md5::digest(text)),
        _ => base16ct::lower::encode_string(&Sha256::digest(text)),
    };
    let (secret, request) = (hash(format!("{username}:{REALM}:{password}")), hash(format!("REGISTER:sip:{REALM}")));
    let response = hash(format!("{secret}:{nonce}:{count:08x}:c1:auth:{request}"));
    format!(
        "Digest username=\"{username}\", realm=\"{REALM}\", nonce=\"{nonce}\", uri=\"sip:{REALM}\", \
         response=\"{response}\", algorithm={algorithm}, qop=auth, nc={count:08x}, cnonce=\"c1\""
    )
}

/// Asks for a challenge and answers it.
#[track_caller]
pub fn try_password(net: &mut Net, who: &str, username: &str, password: &str, kind: &str) -> Msg {
    net.phone(who).is_direct = true;
    let nonce = nonce(&net.ask(who, register(who), "401"));
    net.ask(who, register(who).set("Authorization", digest("SHA-256", username, password, &nonce, 1)), kind)
}

/// Registers by password, and logs on with no token.
#[track_caller]
pub fn connect(net: &mut Net, who: &str) {
    try_password(net, who, who.split('#').next().unwrap(), PASSWORD, "200");
    net.ask(who, settings(who, "automatic", 1), "200");
}

#[test]
fn a_client_registers_by_each_kind_of_proof() {
    let mut net = Net::lab();
    for who in ["alice", "bob", "carol", "dave"] {
        net.phone(who).is_direct = true;
    }
    let challenge = net.ask("alice", register("alice"), "401");
    let offered = challenge.all("WWW-Authenticate");
    assert!(offered[0].contains("algorithm=SHA-256") && offered[1].contains("algorithm=MD5"), "{offered:?}");
    let proof = digest("MD5", "alice", PASSWORD, &nonce(&challenge), 1);
    let ok = net.ask("alice", register("alice").set("Authorization", proof), "200");
    assert!(ok.header("Contact").starts_with("<sip:phone@10.0.0.7>;expires=600"));
    assert_eq!((ok.header("Require"), ok.all("P-Associated-URI").len()), ("outbound", 0));
    try_password(&mut net, "bob", "bob", PASSWORD, "200");

    let (carol, dave) = (net.token("carol"), net.token("dave"));
    net.ask("carol", register("carol").set("Authorization", format!("Bearer {carol}")), "200");
    assert_eq!(net.counts().clients, 0);
    net.ask("dave", with_token(register("dave").part(INFO, info(&client("dave"))), &dave), "200");
    assert_eq!((net.counts().registrations, net.counts().clients), (4, 1));
    net.phone("dave").logged_on_at = None;

    let refusal = net.ask("carol", register("carol").set("Authorization", format!("Bearer {carol}x")), "401");
    assert!(refusal.header("WWW-Authenticate").contains("error=\"invalid_token\""));
    net.advance(secs(601));
    assert_eq!((net.counts().registrations, net.counts().clients), (0, 0));
    net.finish();
}

#[test]
fn only_a_registration_by_token_is_renewed_and_ended_without_credentials() {
    let mut net = Net::lab();
    try_password(&mut net, "bob#2", "bob", PASSWORD, "200");
    net.ask("bob#2", register("bob#2"), "401");
    let token = net.token("bob");
    net.phone("bob").is_direct = true;
    net.ask("bob", register("bob").set("Authorization", format!("Bearer {token}")), "200");
    net.ask("bob", register("bob"), "200");
    net.ask("bob", register("bob").set("Contact", "*").set("Expires", 0), "200");
    assert_eq!(net.counts().registrations, 1);
    net.ask("bob", register("bob"), "401");
    net.finish();
}

#[test]
fn md5_serves_only_where_it_is_configured() {
    let mut net = Net::with("registrar.digest = 'unset'");
    net.phone("bob").is_direct = true;
    let challenge = net.ask("bob", register("bob"), "401");
    assert_eq!(challenge.all("WWW-Authenticate").len(), 1);
    net.ask("bob", register("bob").set("Authorization", digest("MD5", "bob", PASSWORD, &nonce(&challenge), 1)), "401");
    net.finish();
}

#[test]
fn a_nonce_serves_once_for_each_count_on_one_flow_and_not_for_long() {
    let mut net = Net::lab();
    (net.phone("bob").is_direct, net.phone("thief").is_direct) = (true, true);
    let nonce = nonce(&net.ask("bob", register("bob"), "401"));
    let proof = |count| register("bob").set("Authorization", digest("SHA-256", "bob", PASSWORD, &nonce, count));
    net.ask("thief", proof(1), "401");
    net.ask("bob", proof(1), "200");
    assert!(net.ask("bob", proof(1), "401").header("WWW-Authenticate").contains("stale=true"));
    net.ask("bob", proof(2), "200");
    net.advance(secs(121));
    net.ask("bob", proof(3), "401");
    net.finish();
}

#[test]
fn guessing_is_slowed_and_does_not_lock_the_user_out() {
    let mut net = Net::lab();
    let shape = |refusal: Msg| {
        (refusal.text.lines().count(), refusal.all("Warning").concat(), refusal.all("WWW-Authenticate").len())
    };
    let wrong = shape(try_password(&mut net, "stranger#0", "bob", "guess", "403"));
    assert_eq!(shape(try_password(&mut net, "stranger#0", "nobody", "guess", "403")), wrong);
    for _ in 0..3 {
        try_password(&mut net, "stranger#0", "bob", "guess", "403");
    }
    // Even the right password is not looked at now.
    assert!(!try_password(&mut net, "stranger#0", "bob", PASSWORD, "500").header("Retry-After").is_empty());
    for port in 1..=7 {
        try_password(&mut net, &format!("stranger#{port}"), "bob", "guess", "403");
    }
    try_password(&mut net, "stranger#8", "bob", "guess", "500");
    connect(&mut net, "bob");
    net.finish();
}

#[test]
fn guesses_from_many_addresses_have_a_ceiling_that_spares_where_the_user_has_been() {
    let mut net = Net::lab();
    connect(&mut net, "bob");
    net.advance(secs(601));
    for number in 1..=40 {
        let who = format!("stranger#{number}");
        net.phone(&who).address.set_ip([192, 0, 2, number].into());
        try_password(&mut net, &who, "bob", "guess", if number <= 30 { "403" } else { "500" });
    }
    connect(&mut net, "bob");
    net.finish();
}

#[test]
fn bad_tokens_in_datagrams_do_not_shut_out_a_connection_from_their_address() {
    let mut net = Net::lab();
    (net.phone("dave").is_direct, net.phone("bob").is_direct, net.phone("bob").transport) =
        (true, true, Transport::Tcp);
    for number in 0..=100 {
        net.ask("dave", register("dave").set("Authorization", "Bearer x"), if number < 100 { "401" } else { "500" });
    }
    let token = net.token("bob");
    net.ask("bob", register("bob").set("Authorization", format!("Bearer {token}")), "200");
    net.finish();
}

#[test]
fn a_huge_head_and_a_contact_that_the_flow_cannot_serve_are_refused() {
    let mut net = Net::lab();
    for transport in [Transport::Udp, Transport::Tcp] {
        (net.phone("bob").is_direct, net.phone("bob").transport) = (true, transport);
        let proved = register("bob").set("Authorization", format!("Bearer {}", net.token("bob")));
        net.ask("bob", proved.clone().set("Contact", "<sips:phone@10.0.0.7>"), "400");
        net.ask("bob", proved.clone().set("Subject", "x".repeat(16 << 10)), "513");
        net.ask("bob", proved.set("Subject", "x".repeat(14 << 10)), "200");
    }
    net.finish();
}

#[test]
fn nothing_that_a_client_says_of_itself_is_believed() {
    let mut net = Net::lab();
    net.log_on(&["alice", "dave"]);
    let as_alice = |draft: Draft| draft.set("P-Asserted-Identity", format!("<{}>", impu("alice")));
    // Its address is within core.trusted.
    net.phone("bob").is_direct = true;
    net.ask("bob", as_alice(private_call("alice", "dave")), "401");
    net.ask("bob", third_party_register("alice", None).set("Expires", 0), "401");

    connect(&mut net, "bob");
    let token = net.token("alice");
    net.ask("bob", log_on("bob", &token), "403 101");
    net.phone("bob").logged_on_at = None;
    net.ask("bob", as_alice(regroup("bob", "major", &["fire", "medic"])), "403 160");
    let invitation = net.talk("bob", "dave", as_alice(private_call("bob", "dave")));
    assert_eq!(invitation.value("mcptt-calling-user-id"), id("bob"));

    // Nor can another flow act in its dialog, or the core speak for it.
    let mut call = net.call("bob", "dave");
    connect(&mut net, "carol");
    net.ask("carol", call.caller.address(Draft::new("BYE")).set("CSeq", "9 BYE"), "481");
    net.hang_up(&mut call.caller);
    net.accept("dave", "BYE");
    net.finish();
}

#[test]
fn requests_use_the_flow_whatever_the_contact_says_and_end_with_it() {
    let mut net = Net::lab();
    net.phone("bob").transport = Transport::Tcp;
    connect(&mut net, "bob");
    net.log_on(&["alice"]);
    net.send("alice", private_call("alice", "bob"));
    let invitation = net.expect("bob", "INVITE");
    assert_eq!((invitation.flow, invitation.uri()), (net.flow("bob"), "sip:phone@10.0.0.7"));
    net.answer_with("bob", &invitation, Draft::new(200).set("Contact", "<sip:phone@10.0.0.7:9>").part(SDP, sdp("bob")));
    let ok = net.expect("alice", "200");
    let mut dialog = net.confirm("alice", &ok);

    let flow = net.flow("bob");
    net.nodes[0].core.handle_closed(net.now, flow);
    net.settle();
    net.accept("alice", "BYE");
    net.accept("bob", "BYE");
    assert_eq!((net.counts().clients, net.counts().registrations), (1, 0));
    net.ask_within(&mut dialog, Draft::new("BYE"), "481");
    net.finish();
}

#[test]
fn a_client_keeps_its_groups_on_a_new_flow_and_through_a_restart() {
    let mut net = Net::lab();
    net.phone("bob").transport = Transport::Tcp;
    connect(&mut net, "bob");
    net.ask("bob", affiliate("bob", &["fire"]), "200");
    net.restart();
    // Whoever now connects from that address and port may be another.
    net.ask("bob", affiliate("bob", &[]), "401");
    try_password(&mut net, "bob", "dave", PASSWORD, "200");
    net.restart();
    assert_eq!(net.counts().registrations, 2);
    net.advance(secs(100));
    net.phone("bob").address.set_port(7000);
    try_password(&mut net, "bob", "bob", PASSWORD, "200");
    net.advance(secs(21));
    assert_eq!((net.groups_of("bob"), net.counts().registrations), (ids(&["fire"]), 1));

    net.reload(&["[[user]]\nid = '@bob'\nenabled = false"]);
    assert_eq!((net.counts().clients, net.counts().registrations), (0, 0));
    net.finish();
}

#[test]
fn keep_alives_are_answered() {
    let mut net = Net::lab();
    net.phone("bob").is_direct = true;
    let flow = net.flow("bob");
    net.settle();
    let mut answer = |datagram: &[u8]| {
        net.nodes[0].core.handle_input(net.now, flow, datagram.to_vec().into());
        let output = net.nodes[0].core.poll_output();
        let Some(mcptt::Output::Transmit(transmit)) = output else { panic!("{datagram:?} gave {output:?}") };
        assert_eq!(transmit.flow(), flow);
        transmit.bytes().to_vec()
    };
    assert_eq!(answer(b"\r\n\r\n"), b"\r\n");
    let header = [&[0x21, 0x12, 0xa4, 0x42][..], &[7; 12]].concat();
    // Port 6000 and 127.0.0.1, masked by the cookie.
    let mapped = [0, 0x20, 0, 8, 0, 1, 0x36, 0x62, 0x5e, 0x12, 0xa4, 0x43];
    assert_eq!(answer(&[&[0, 1, 0, 0], &header[..]].concat()), [&[1, 1, 0, 12], &header[..], &mapped].concat());
    net.finish();
}

#[test]
fn a_visitor_registers_by_password_once_the_primary_system_has_agreed() {
    let mut net = Net::with("user = [{ id = '@dave', primary_id = '@pat@partner' }]");
    net.phone("primary").address = "127.0.0.1:5160".parse().unwrap();
    net.phone("dave").is_direct = true;
    let log_on = |challenge: &Msg| {
        let proof = digest("SHA-256", "dave", PASSWORD, &nonce(challenge), 1);
        register("dave").part(INFO, info(&client("dave"))).set("Authorization", proof)
    };
    let challenge = net.ask("dave", register("dave"), "401");
    let request = net.send("dave", log_on(&challenge));
    net.accept("primary", "MESSAGE");
    // Its nonce has been used while it waited.
    let challenge = net.conclude("dave", &request, "401");
    assert!(challenge.header("WWW-Authenticate").contains("stale=true"));
    net.ask("dave", log_on(&challenge), "200");

    net.advance(secs(10));
    let check = net.expect("primary", "MESSAGE");
    net.respond("primary", check.assert_values(&[("x:migration-check", "true")]), Draft::new(403));
    assert_eq!((net.counts().registrations, net.counts().clients), (0, 0));
    net.finish();
}
