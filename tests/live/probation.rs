//! What a connection to a listener for clients may cost while nobody is registered by it.

use crate::direct::client;
use crate::support::requests::{Request, options};
use crate::support::{Lab, PATIENCE, Peer, Server, code};
use mcptt::Transport::{Tcp, Tls};
use socket2::{Domain, Socket, Type};
use std::io::{ErrorKind, Read};
use std::net::{SocketAddr, TcpStream};

fn register(server: &Server, instance: &str) -> Peer {
    let mut peer = Peer::new("bob", server.for_clients(Tcp));
    let request = Request::bare("REGISTER").field("Authorization", &format!("Bearer {}", Server::token("bob")));
    peer.succeed(&request.field("Contact", &format!("<sip:bob@10.0.0.7>;+sip.instance=\"<urn:x:{instance}>\"")));
    peer
}

fn is_closed(mut stream: &TcpStream) -> bool {
    matches!(stream.read(&mut [0]).map_err(|error| error.kind()), Ok(0) | Err(ErrorKind::ConnectionReset))
}

#[test]
fn a_run_of_pings_does_not_queue_a_pong_for_each() {
    let server = Lab::new().with_clients().start();
    let mut bob = register(&server, "1");
    bob.send("\r\n\r\n".repeat(10_000) + &bob.write(&options()));
    let pongs = bob.stream().bytes().map(Result::unwrap).take_while(u8::is_ascii_whitespace).count() / 2;
    assert!((1..100).contains(&pongs), "{pongs}");
}

#[test]
fn only_a_few_messages_are_read_from_a_peer_that_does_not_register() {
    let server = Lab::new().with_clients().with("limits.pending_connections", 1).start();
    let mut stranger = Peer::new("carol", server.for_clients(Tcp));
    stranger.send([(); 40].map(|()| stranger.write(&options())).concat());
    let mut answers = Vec::new();
    let _ = stranger.stream().read_to_end(&mut answers);
    assert_eq!(String::from_utf8(answers).unwrap().matches("SIP/2.0 200").count(), 32);

    let mut bob = register(&server, "1");
    bob.send([(); 40].map(|()| bob.write(&options())).concat());
    assert_eq!([(); 40].map(|()| code(&bob.response())), [200; 40]);
}

#[test]
fn an_address_whose_handshakes_stall_gives_way_to_another() {
    let lab = Lab::new().with_clients().with("limits.pending_connections", 4);
    let server = lab.start();
    let stall = |_| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 66], 0)).into()).unwrap();
        socket.connect(&server.for_clients(Tls).address.into()).and(socket.set_read_timeout(Some(PATIENCE))).unwrap();
        TcpStream::from(socket)
    };
    // Served in turn, these would take minutes.
    let stalled: Vec<TcpStream> = (0..200).map(stall).collect();
    client(&lab, &server, Tls, None, &["dave"]).finish("", 0);
    assert!(is_closed(&stalled[0]) && is_closed(&stalled[100]));
}

#[test]
fn one_user_cannot_hold_every_connection() {
    let server = Lab::new().with_clients().with("limits.client_connections", 40).start();
    for is_one_device in [true, false] {
        let mut peers: Vec<Peer> =
            (0..60).map(|number| register(&server, &if is_one_device { 0 } else { number }.to_string())).collect();
        assert!(is_closed(peers[0].stream().get_ref()));
        peers[59].succeed(&options());
    }
}

#[test]
fn a_connection_that_is_registered_no_more_needs_a_place_again() {
    let server = Lab::new().with_clients().with("limits.pending_connections", 1).start();
    let mut peers = ["1", "2"].map(|instance| register(&server, instance));
    for peer in &mut peers {
        peer.succeed(&Request::bare("REGISTER").field("Contact", "<sip:bob@10.0.0.7>;expires=0"));
    }
    assert!(is_closed(peers[1].stream().get_ref()));
}
