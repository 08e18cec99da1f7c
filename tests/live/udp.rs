//! Datagrams, both IP families, and the switch to TCP for a large request (RFC 3261 §18.1.1).

use crate::support::requests::{call, options};
use crate::support::{Lab, Peer, Phone, Port, assert_contains, code, commands, text};
use mcptt::Transport::Udp;
use mcptt::sip::{Message, Name};

fn transport_in_via(request: &Message) -> &str {
    request.via().unwrap().transport()
}

#[test]
fn a_call_joins_any_two_transports_and_families() {
    let server = Lab::new().with_ipv6().start();
    assert_eq!(server.endpoints().len(), 4);
    for from in server.endpoints() {
        for to in server.endpoints() {
            let (mut alice, mut bob) = (Phone::new(Peer::new("alice", *from)), Phone::new(Peer::new("bob", *to)));
            alice.log_on();
            bob.log_on();
            alice.call(&mut bob);
        }
    }
}

#[test]
fn a_response_goes_to_the_source_whatever_the_via_says() {
    let server = Lab::new().start();
    let (mut alice, elsewhere) = (server.peer("alice", Udp), Port::new("127.0.0.1"));
    let source = std::mem::replace(&mut alice.listening, elsewhere.address);
    alice.send(alice.write(&options()).replace(";branch", ";rport;maddr=127.0.0.1;branch"));
    let response = alice.response();
    let via = response.via().unwrap().params();
    assert_eq!((via.get("received"), via.get("rport")), (Some("127.0.0.1"), Some(&*source.port().to_string())));
}

#[test]
fn a_large_request_goes_by_tcp_and_the_next_small_one_by_udp() {
    let (server, port) = (Lab::new().with("server.udp_max", 3000).start(), Port::new("127.0.0.1"));
    port.listen();
    let (mut alice, mut bob) = (server.user("alice", Udp), Phone::new(port.udp("bob", &server)));
    bob.log_on();

    alice.peer.begin(&call("bob", 4000));
    let mut connection = port.accept("bob");
    let invite = connection.request("INVITE");
    assert_eq!(transport_in_via(&invite), "TCP");
    assert_contains(&text(&invite), &"0".repeat(4000));
    connection.respond(&invite, "180 Ringing");

    alice.begin(commands::call("bob"));
    let small = bob.expect("INVITE");
    assert_eq!(transport_in_via(&small), "UDP");
    assert_ne!(small.header(Name::CallId), invite.header(Name::CallId));
}

#[test]
fn a_large_request_falls_back_to_udp_and_the_refusal_is_remembered() {
    let (server, port) = (Lab::new().with("server.udp_max", 3000).start(), Port::new("127.0.0.1"));
    let (mut alice, mut bob) = (server.peer("alice", Udp), Phone::new(port.udp("bob", &server)));
    alice.log_on();
    bob.log_on();
    for padding in [4000, 60_000] {
        alice.begin(&call("bob", padding));
        let invite = bob.expect("INVITE");
        assert_eq!(transport_in_via(&invite), "UDP");
        assert_contains(&text(&invite), &"0".repeat(padding));
        let answer = alice.response();
        assert_eq!((code(&answer), answer.body()), (200, bob.last_sent().body()));
        for method in ["ACK", "BYE"] {
            alice.follow(&answer, method);
            bob.expect(method);
        }
        assert_eq!(code(&alice.response()), 200);
        port.listen();
    }
    assert!(!port.has_connection_waiting());
    server.await_log("goes by UDP, because the peer takes no TCP connection");
}

#[test]
fn a_request_that_fits_no_datagram_fails_if_tcp_is_refused() {
    let (server, port) = (Lab::new().start(), Port::new("127.0.0.1"));
    let (mut alice, mut bob) = (server.user("alice", mcptt::Transport::Tcp), Phone::new(port.udp("bob", &server)));
    bob.log_on();
    assert!(code(&alice.peer.ask(&call("bob", 65_000))) >= 400);
    assert!(bob.peer.drain().is_empty());
    alice.call(&mut bob);
}

#[test]
fn an_unanswered_request_is_sent_again() {
    let server = Lab::new().start();
    let (mut alice, mut bob) = (server.user("alice", Udp), server.user("bob", Udp).peer);
    alice.begin(commands::call("bob"));
    let invite = bob.request("INVITE");
    let again = crate::support::eventually("timer A fires", || bob.drain().pop());
    assert_eq!(text(&again), text(&invite));
}

/// The timeout would take longer than the test waits.
#[test]
#[cfg(target_os = "linux")]
fn a_call_to_a_closed_port_fails_at_once_and_costs_no_other_datagram() {
    let (server, port) = (Lab::new().with("timers.t1", "4s").start(), Port::new("127.0.0.1"));
    Phone::new(port.udp("bob", &server)).log_on();
    port.refuse_datagrams();
    let mut alice = server.user("alice", Udp);
    assert_eq!(code(&alice.ask(commands::call("bob"))), 480);

    // The system reports each error to whoever uses the socket next. Nothing here is retransmitted.
    let (mut closed, mut carol) = (server.peer("bob", Udp), server.peer("carol", Udp));
    closed.socket().connect(port.address).unwrap();
    for _ in 0..200 {
        closed.begin(&options());
        carol.succeed(&options());
    }
}
