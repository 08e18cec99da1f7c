//! RFC 3261 §8.2, §9, §17 and §18, seen from outside.

use crate::support::*;
use mcptt::{Endpoint, Transport};
use std::time::Duration;

/// The times, in ms from now, at which a client is sent something within `span`.
fn schedule(net: &mut Net, who: &str, span: Duration) -> Vec<u128> {
    let (first, address) = (net.history.len(), net.phone(who).address);
    let start = net.history.last().unwrap().0;
    net.advance(span);
    net.phone(who).inbox.clear();
    net.history[first..]
        .iter()
        .filter(|(_, message)| message.flow.remote == address)
        .map(|(time, _)| (*time - start).as_millis())
        .collect()
}

#[test]
fn options_lists_what_the_server_can_do() {
    let mut net = Net::lab();
    let ok = net.ask("stranger", Draft::new("OPTIONS"), "200");
    assert!(ok.header("Allow").contains("UPDATE, PRACK") && ok.header("Accept").contains(INFO));
    assert!(ok.header("Supported").contains("timer, 100rel") && ok.header("To").contains(";tag="));
    net.finish();
}

#[test]
fn each_check_of_a_uas_has_its_status() {
    let mut net = Net::lab();
    net.ask("bob", Draft::new("DANCE"), "501");
    net.ask("bob", Draft::new("OPTIONS").uri("mailto:bob@example.org"), "416");
    assert_eq!(
        net.ask("bob", Draft::new("MESSAGE").set("Require", "timer, a, b"), "420").header("Unsupported"),
        "a, b"
    );
    assert!(net.ask("bob", Draft::new("MESSAGE").part("text/plain", "hello"), "415").header("Accept").contains(SDP));
    assert_eq!(
        net.ask("bob", tagged("MESSAGE", "bob").set("Content-Encoding", "gzip"), "415").header("Accept-Encoding"),
        "identity"
    );
    net.ask("bob", private_call("bob", "carol").set("Accept", "text/plain"), "406");
    for method in ["BYE", "CANCEL", "UPDATE", "NOTIFY", "PRACK"] {
        net.ask("bob", Draft::new(method), "481");
    }
    net.ask("bob", Draft::new("INVITE").set("To", "<sip:mcptt@mcptt.example.org>;tag=0123456789abcdef"), "481");
    let (flow, text) = (net.flow("bob"), net.compose("bob", Draft::new("OPTIONS")));
    net.inject(flow, text.replacen("SIP/2.0", "SIP/3.0", 1));
    net.expect("bob", "505");
    net.finish();
}

#[test]
fn a_request_that_arrives_by_two_ways_is_served_once() {
    let mut net = Net::lab();
    let first = net.send("bob", Draft::new("OPTIONS"));
    net.expect("bob", "200");
    net.ask(
        "bob",
        Draft::new("OPTIONS").set("From", first.header("From")).set("Call-ID", first.header("Call-ID")),
        "482",
    );
    net.finish();
}

#[test]
fn bad_syntax_gets_400_with_the_reason_or_is_dropped() {
    let mut net = Net::lab();
    let reason = |net: &mut Net, draft: Draft| {
        net.send("bob", draft);
        net.expect("bob", "400").start_line().replace("SIP/2.0 400 Bad Request ", "")
    };
    assert_eq!(reason(&mut net, Draft::new("OPTIONS").without("Call-ID")), "(missing Call-ID)");
    assert_eq!(
        reason(&mut net, Draft::new("OPTIONS").set("CSeq", "1 BYE")),
        "(the CSeq method differs from the request line)"
    );
    assert_eq!(reason(&mut net, Draft::new("OPTIONS").set("Expires", "4294967296")), "(malformed Expires)");
    let flow = net.flow("bob");
    for junk in [
        "\r\n\r\n",
        "\0\0\0\0",
        "GET / HTTP/1.1\r\n\r\n",
        "OPTIONS sip:a SIP/2.0\r\n\r\n",
        "ACK x SIP/2.0\r\nVia: y\r\n\r\n",
    ] {
        net.inject(flow, junk);
    }
    assert_eq!(net.log("dropped a message").len(), 3);
    net.finish();
}

#[test]
fn a_flood_of_junk_is_logged_at_a_bounded_rate() {
    let mut net = Net::lab();
    let flow = net.flow("stranger");
    for _ in 0..1000 {
        net.inject(flow, "junk");
    }
    net.advance(secs(1));
    net.inject(flow, "junk");
    assert_eq!((net.log("dropped a message").len(), net.log("lines=950").len()), (51, 1));
    net.finish();
}

#[test]
fn a_response_keeps_every_via_and_goes_where_the_request_came_from() {
    let mut net = Net::lab();
    let via = "SIP/2.0/UDP nat.example.org:9;rport;maddr=192.0.2.7;branch=z9hG4bKa, SIP/2.0/TCP b;branch=z9hG4bKb;x=\"1,2\" ,SIP/2.0/UDP c";
    let ok =
        net.ask("bob", Draft::new("OPTIONS").set("Via", via).set("Contact", "\"a, b\" <sip:a@h>;p=\"x,y\""), "200");
    let top = "SIP/2.0/UDP nat.example.org:9;rport=6000;maddr=192.0.2.7;branch=z9hG4bKa;received=127.0.0.1";
    assert_eq!(ok.all("Via"), [top, "SIP/2.0/TCP b;branch=z9hG4bKb;x=\"1,2\"", "SIP/2.0/UDP c"]);
    net.finish();
}

#[test]
fn a_repeated_request_gets_the_same_response_until_timer_j() {
    let mut net = Net::lab();
    let token = net.token("bob");
    let publish = net.send("bob", log_on("bob", &token));
    let first = net.expect("bob", "200");
    net.advance(64 * T1 - T1);
    net.resend(&publish);
    assert_eq!(net.expect("bob", "200"), first);
    let elsewhere = net.flow("stranger");
    net.inject(elsewhere, &publish.text);
    net.expect_silence();
    net.advance(T1);
    assert_eq!(net.counts().transactions, 0);
    net.finish();
}

#[test]
fn a_refusal_is_repeated_by_timer_g_until_its_ack_or_timer_h() {
    let mut net = Net::lab();
    net.send("bob", private_call("bob", "carol"));
    assert_eq!(schedule(&mut net, "bob", 64 * T1), [500, 1500, 3500, 7500, 11500, 15500, 19500, 23500, 27500, 31500]);
    assert_eq!(net.counts().transactions, 0);

    let invite = net.send("bob", private_call("bob", "carol"));
    net.conclude("bob", &invite, "404 141");
    net.resend(&invite); // absorbed while timer I runs
    net.advance(secs(5) - T1);
    assert_eq!(net.counts().transactions, 1);
    net.advance(T1);
    assert_eq!(net.counts().transactions, 0);
    net.finish();
}

#[test]
fn past_a_thousand_transactions_a_senders_refusals_are_sent_once_and_seldom_logged() {
    let mut net = Net::lab();
    for _ in 0..1500 {
        net.send("bob", private_call("bob", "carol"));
        net.expect("bob", "404 141");
    }
    assert_eq!((net.counts().transactions, net.log("refused").len()), (1000, 1050));
    net.advance(T1);
    assert_eq!(net.drain("bob").len(), 1000);
    net.wind_up();
}

#[test]
fn nothing_is_repeated_over_tcp_or_to_a_stranger() {
    let mut net = Net::lab();
    net.phone("bob").transport = Transport::Tcp;
    for (who, refusal) in [("bob", "404 141"), ("stranger", "403")] {
        net.send(who, private_call(who, "carol"));
        net.expect(who, refusal);
    }
    assert_eq!(net.counts().transactions, 1);
    net.finish();
}

#[test]
fn an_invite_is_repeated_by_timer_a_until_timer_b() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    let invite = net.send("alice", private_call("alice", "bob"));
    assert_eq!(schedule(&mut net, "bob", 64 * T1), [500, 1500, 3500, 7500, 15500, 31500]);
    net.expect("alice", "100");
    net.conclude("alice", &invite, "408");
    net.finish();
}

#[test]
fn a_message_is_repeated_by_timer_e_until_timer_f() {
    let mut net = Net::lab();
    net.join(&["alice", "bob"], "fire");
    net.ask("alice", regroup_users("alice", "flood", &["bob"]), "200");
    assert_eq!(schedule(&mut net, "bob", 64 * T1), [500, 1500, 3500, 7500, 11500, 15500, 19500, 23500, 27500, 31500]);
    assert_eq!(net.counts().transactions, 0);

    // After a provisional response, the interval is T2 at once.
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    let notice = net.expect("bob", "MESSAGE");
    net.respond("bob", &notice, Draft::new(100));
    assert_eq!(schedule(&mut net, "bob", secs(10)), [500, 4500, 8500]);
    net.respond("bob", &notice, Draft::new(200));
    net.finish();
}

#[test]
fn a_repeated_refusal_is_acknowledged_again_until_timer_d() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    let busy = net.respond("bob", &invitation, Draft::new(486));
    let ack = net.expect("bob", "ACK");
    assert_eq!(
        (ack.header("Via"), ack.header("To"), ack.header("CSeq")),
        (invitation.header("Via"), busy.header("To"), "1 ACK")
    );
    net.conclude("alice", &invite, "486");
    net.advance(secs(31));
    net.resend(&busy);
    assert_eq!(net.expect("bob", "ACK"), ack);
    net.advance(secs(1));
    net.resend(&busy);
    net.finish();
}

#[test]
fn a_repeated_invite_gets_the_last_provisional_and_nothing_once_accepted() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    net.resend(&invite);
    net.expect("alice", "180");
    let call = net.pick_up("alice", "bob", invitation);
    net.resend(&invite);
    net.expect_silence();
    net.advance(secs(40));
    net.resend(&invite);
    net.conclude("alice", &invite, "482");
    net.end(call);
    net.finish();
}

#[test]
fn a_repeated_cancel_tears_the_call_down_once() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    let (invite, invitation) = net.ring("alice", "bob", private_call("alice", "bob"));
    let cancel = net.send("alice", follow_up("CANCEL", &invite));
    let ok = net.expect("alice", "200");
    assert_eq!(net.conclude("alice", &invite, "487").header("To"), ok.header("To"));
    net.resend(&cancel);
    net.expect("alice", "200");
    net.expect_cancel("bob", &invitation);
    net.finish();
}

#[test]
fn our_cancel_waits_for_a_provisional_and_we_give_up_without_a_487() {
    let mut net = Net::lab();
    net.log_on(&["alice", "bob"]);
    let invite = net.send("alice", private_call("alice", "bob"));
    let invitation = net.expect("bob", "INVITE");
    net.ask("alice", follow_up("CANCEL", &invite), "200");
    net.conclude("alice", &invite, "487");
    net.expect_silence();
    net.respond("bob", &invitation, Draft::new(100));
    net.accept("bob", "CANCEL");
    net.advance(64 * T1);
    assert_eq!((net.counts().transactions, net.counts().call_legs), (0, 0));
    net.finish();
}

#[test]
fn a_large_request_tries_tcp_and_a_refusal_is_remembered_for_a_while() {
    let mut net = Net::with("server.udp_max = 1300");
    net.log_on(&["alice", "bob"]);
    let large =
        private_call("alice", "bob").replace("t=0 0\r\n", &format!("t=0 0\r\na=padding:{}\r\n", "x".repeat(3000)));
    let transport_of = |net: &mut Net| {
        let mut call = net.call_with("alice", "bob", large.clone());
        net.hang_up(&mut call.caller);
        let bye = net.accept("bob", "BYE");
        assert!(
            call.invitation
                .header("Via")
                .starts_with(&format!("SIP/2.0/{} ", call.invitation.flow.transport.to_string().to_uppercase()))
        );
        (call.invitation.flow.transport, bye.flow.transport)
    };
    assert_eq!(transport_of(&mut net).0, Transport::Tcp);
    net.ask("bob", subscribe("bob", "poc-settings", "bob").set("Expires", 0), "200");
    assert!(net.accept("bob", "NOTIFY").header("Via").starts_with("SIP/2.0/UDP"));

    net.refuses_tcp = true;
    assert_eq!(transport_of(&mut net), (Transport::Udp, Transport::Udp));
    assert_eq!(net.log("goes by UDP").len(), 1);
    net.refuses_tcp = false;
    assert_eq!(transport_of(&mut net).0, Transport::Udp);
    net.advance(secs(60));
    assert_eq!(transport_of(&mut net).0, Transport::Tcp);
    net.finish();
}

#[test]
fn a_name_is_looked_up_once_and_its_servers_are_tried_in_turn() {
    let mut net = Net::with("core.entry = 'sip:scscf.ims.example.org'");
    net.log_on(&["alice", "bob"]);
    net.send("alice", private_call("alice", "bob"));
    net.ask("alice", Draft::new("OPTIONS"), "200"); // others are served meanwhile
    let lookup = net.nodes[0].lookups.pop().unwrap();
    assert_eq!((lookup.host(), lookup.port(), lookup.transport()), ("scscf.ims.example.org", None, None));
    let mut servers = vec![Endpoint::new(Transport::Udp, "127.0.0.1:9".parse().unwrap())];
    servers.extend(["busy", "silent", "bob"].map(|name| Endpoint::new(Transport::Udp, net.phone(name).address)));
    net.nodes[0].core.handle_resolved(net.now, lookup, servers, secs(300));
    net.settle();

    let first = net.expect("busy", "INVITE");
    net.refuse("busy", &first, Draft::new(503));
    net.advance(64 * T1);
    assert_eq!(net.drain("silent").len(), 7);
    let last = net.expect("bob", "INVITE");
    assert_ne!(last.header("Via"), first.header("Via"));
    assert_eq!(last.header("Route"), "<sip:scscf.ims.example.org;lr>");
    let call = net.pick_up("alice", "bob", last);
    net.end(call);

    let invite = net.send("alice", private_call("alice", "bob"));
    let cached = net.expect("busy", "INVITE");
    net.refuse("busy", &cached, Draft::new(486));
    net.conclude("alice", &invite, "486");
    assert!(net.nodes[0].lookups.is_empty());
    net.finish();
}

#[test]
fn a_failure_of_one_request_moves_the_others_to_the_next_server_too() {
    let mut net = Net::with("core.entry = 'sip:scscf.ims.example.org'");
    net.log_on(&["alice", "bob"]);
    net.send("alice", private_call("alice", "bob"));
    let lookup = net.nodes[0].lookups.pop().unwrap();
    let silent = Endpoint::new(Transport::Udp, net.phone("silent").address);
    let servers = vec![silent, Endpoint::new(Transport::Udp, net.phone("bob").address)];
    net.nodes[0].core.handle_resolved(net.now, lookup, servers, secs(300));
    net.settle();
    net.expect("silent", "INVITE");

    let (request, flow) = (net.compose("alice", private_call("alice", "bob")), net.flow("alice"));
    let core = &mut net.nodes[0].core;
    core.handle_input(net.now, flow, request.into());
    let second = std::iter::from_fn(|| core.poll_output()).find_map(|output| match output {
        mcptt::Output::Transmit(transmit) if transmit.flow().remote == silent.address => Some(transmit),
        _ => None,
    });
    core.handle_send_failure(net.now, &second.unwrap());
    net.settle();
    let moved = net.expect("bob", "INVITE");
    net.respond("bob", &moved, Draft::new(100));
    net.advance(T1);
    assert_ne!(net.expect("bob", "INVITE").header("Call-ID"), moved.header("Call-ID"));
    assert_eq!(net.drain("silent"), []);
    net.wind_up();
}

#[test]
fn a_name_that_is_not_found_fails_the_request() {
    let mut net = Net::with("core.entry = 'sip:nowhere.example.org'");
    net.log_on(&["alice", "bob"]);
    let invite = net.send("alice", private_call("alice", "bob"));
    let lookup = net.nodes[0].lookups.pop().unwrap();
    net.nodes[0].core.handle_resolved(net.now, lookup, Vec::new(), secs(5));
    net.settle();
    net.conclude("alice", &invite, "480");
    net.finish();
}

#[test]
fn the_same_seed_and_inputs_give_the_same_bytes() {
    let run = || {
        let mut net = Net::lab();
        net.join(&["alice", "bob", "dave"], "fire");
        net.talk("alice", "bob", private_call("alice", "bob"));
        net.ask("alice", regroup("alice", "flood", &["fire"]), "200");
        net.advance(secs(40));
        net.history.clone()
    };
    assert_eq!(run(), run());
}
