//! Streams: framing, keep-alives and reuse of connections (RFC 3261 §18).

use crate::support::commands::call;
use crate::support::requests::options;
use crate::support::{Lab, Peer, Phone, Port, code, eventually};
use mcptt::Transport::{Tcp, Udp};
use mcptt::sip::{Message, Name};
use std::io::Read;
use std::net::Shutdown;

fn call_id(request: &str) -> String {
    Message::parse(request.to_owned()).unwrap().header(Name::CallId).unwrap().into()
}

/// Waits until the server has seen the end of the connection.
fn close(peer: &mut Peer) {
    peer.stream().get_ref().shutdown(Shutdown::Write).unwrap();
    while peer.receive().is_some() {}
}

#[test]
fn each_message_is_answered_once_and_in_order_wherever_the_cuts_fall() {
    let server = Lab::new().start();
    let (mut alice, mut pacer) = (server.peer("alice", Tcp), server.peer("bob", Tcp));
    let mut request = options().field("Content-Type", "application/sdp");
    request.body = "v=0\r\n\r\n\r\n".into();
    for size in [1, 2, 3, 7, 100, 333, 700, 10_000] {
        let requests = [(); 3].map(|()| alice.write(&request));
        for piece in requests.join("\r\n").as_bytes().chunks(size) {
            alice.send(piece);
            // A round trip on another connection lets the server read this piece by itself.
            pacer.succeed(&options());
        }
        for request in &requests {
            assert_eq!(alice.response().header(Name::CallId), Some(&*call_id(request)), "pieces of {size}");
        }
    }
}

#[test]
fn a_ping_gets_a_pong() {
    let server = Lab::new().start();
    let mut alice = server.peer("alice", Tcp);
    for _ in 0..2 {
        alice.send("\r\n\r\n");
        let mut pong = [0; 2];
        alice.stream().read_exact(&mut pong).unwrap();
        assert_eq!(&pong, b"\r\n");
        alice.succeed(&options());
    }
}

#[test]
fn requests_use_the_clients_connection_and_then_one_new_one() {
    let (server, port) = (Lab::new().start(), Port::new("127.0.0.1"));
    port.listen();
    let (mut alice, mut bob) = (server.user("alice", Udp), server.peer("bob", Tcp));
    bob.listening = port.address;
    let mut bob = Phone::new(bob);
    bob.log_on();
    alice.call(&mut bob);
    assert!(!port.has_connection_waiting());

    close(&mut bob.peer);
    let first = alice.begin(call("bob"));
    bob.peer = port.accept("bob");
    bob.expect("INVITE");
    let answer = alice.response();
    assert_eq!((code(&answer), answer.body()), (200, bob.last_sent().body()));
    bob.expect("ACK");
    alice.hang_up(first, &mut bob);
    alice.call(&mut bob);
    assert!(!port.has_connection_waiting());
}

#[test]
fn a_response_goes_to_the_via_port_once_the_connection_has_closed() {
    let (server, port) = (Lab::new().start(), Port::new("127.0.0.1"));
    port.listen();
    let (mut alice, mut bob) = (server.peer("alice", Tcp), server.user("bob", Udp).peer);
    alice.log_on();
    alice.listening = port.address;
    let mut alice = Phone::new(alice);
    alice.begin(call("bob"));
    let invite = bob.request("INVITE");
    close(&mut alice.peer);
    bob.respond(&invite, "486 Busy Here");
    assert_eq!(code(&port.accept("alice").response()), 486);
}

#[test]
fn a_peer_that_has_finished_sending_still_gets_its_responses() {
    let server = Lab::new().start();
    let mut alice = server.peer("alice", Tcp);
    alice.send([(); 200].map(|()| alice.write(&options())).concat());
    alice.stream().get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(std::iter::from_fn(|| alice.receive()).filter(|response| code(response) == 200).count(), 200);
}

#[test]
fn a_call_to_a_client_that_has_gone_fails() {
    let (server, port) = (Lab::new().start(), Port::new("127.0.0.1"));
    let mut bob = server.peer("bob", Tcp);
    bob.listening = port.address;
    bob.log_on();
    close(&mut bob);
    assert_eq!(code(&server.user("alice", Udp).ask(call("bob"))), 480);
}

#[test]
fn a_message_that_cannot_be_framed_is_refused_and_the_connection_closed() {
    let server = Lab::new().with("limits.tcp_message_bytes", 4000).start();
    let endless = format!("Subject: {}", "x".repeat(100_000));
    let oversize = format!("Content-Length: 100000\r\n\r\n{}", "x".repeat(100_000));
    let endings = [
        ("\r\n", 400),
        ("Content-Length: -1\r\n\r\n", 400),
        ("Content-Length: ten\r\n\r\n", 400),
        ("Content-Length: 0\r\nContent-Length: 1\r\n\r\n", 400),
        ("Content-Length: 4000\r\n\r\n", 513),
        (&oversize, 513),
        (&endless, 513),
    ];
    for (ending, status) in endings {
        let mut alice = server.peer("alice", Tcp);
        alice.send(alice.write(&options()).replace("Content-Length: 0\r\n\r\n", ending) + &alice.write(&options()));
        assert_eq!(code(&alice.response()), status, "{ending:.40}");
        assert!(alice.receive().is_none(), "{ending:.40}");
    }
}

#[test]
fn a_peer_that_never_reads_holds_up_nobody_else() {
    let server = Lab::new().with("limits.tcp_queue_bytes", 65_536).start();
    let (mut alice, mut bob) = (server.user("alice", Tcp), server.user("bob", Udp));
    let mut deaf = server.peer("carol", Tcp);
    // A response repeats each Via, so these fill the system's buffers and then the queue.
    let bulky = options().field("Via", &format!("SIP/2.0/TCP 127.0.0.1;branch={}", "x".repeat(30_000)));
    eventually("the queue is full", || {
        for _ in 0..10 {
            deaf.begin(&bulky);
        }
        server.log().contains("the peer is not reading").then_some(())
    });
    alice.call(&mut bob);
}
