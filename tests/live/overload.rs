//! More comes than the server can take: from the core, from one source, or as connections that stall.

use crate::support::commands::{hang_up, read_forwarding};
use crate::support::requests::{self, options};
use crate::support::{Lab, OPERATOR, PATIENCE, Peer, Phone, Port, Server, code, eventually};
use mcptt::Endpoint;
use mcptt::Transport::{self, Tcp, Udp};
use mcptt::sip::{Message, Name};
use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const BATCH: usize = 500;
/// No server keeps up for this long: a log-on takes it far longer than it takes us.
const MAX_BATCHES: usize = 400;

/// Log-ons of bob, each with a Call-ID of its own.
fn batches(server: &Server, transport: Transport) -> impl Iterator<Item = Vec<String>> {
    let log_on = server.peer("bob", transport).write(&requests::log_on("bob", &Server::token("bob")));
    let numbered = move |batch, number| log_on.replacen("Call-ID: ", &format!("Call-ID: {batch}-{number}-"), 1);
    (0..MAX_BATCHES).map(move |batch| (0..BATCH).map(|number| numbered(batch, number)).collect())
}

/// Writes batches until it is told to stop, each followed by `extra`. Gives their number.
fn flood(server: &Server, mut stream: TcpStream, stop: &AtomicBool, extra: impl Fn() -> String) -> usize {
    let write = |batch: Vec<String>| stream.write_all((batch.concat() + &extra()).as_bytes()).unwrap();
    batches(server, Tcp).take_while(|_| !stop.load(Relaxed)).map(write).count()
}

fn is_shed(response: &Message) -> bool {
    code(response) == 500 && response.header(Name::RetryAfter) == Some("5")
}

#[test]
fn what_the_core_sends_too_fast_is_shed_but_no_alert_and_nothing_in_a_dialog() {
    let lab = Lab::new();
    let server = lab.start();
    let (mut core, mut dave) = (server.user("alice", Tcp), server.user("dave", Udp));
    let (call, stop) = (core.establish(&mut dave), AtomicBool::new(false));
    let (carol, _her_radio) = (server.peer("carol", Tcp), server.user("carol", Udp));
    let (stream, mut responses) = (core.peer.stream().get_ref().try_clone().unwrap(), Vec::new());
    let batches = std::thread::scope(|scope| {
        let writer = scope.spawn(|| flood(&server, stream, &stop, || carol.write(&requests::alert("lounge", true))));
        while !responses.last().is_some_and(is_shed) {
            responses.push(core.peer.response());
        }
        stop.store(true, Relaxed);
        writer.join().unwrap()
    });
    core.begin(hang_up(call));
    dave.expect("BYE");
    responses.extend((responses.len()..batches * (BATCH + 1) + 1).map(|_| core.peer.response()));

    let (log_ons, others): (Vec<_>, Vec<_>) = responses.iter().partition(|r| r.header(Name::CSeq) == Some("1 PUBLISH"));
    assert_eq!(others.iter().map(|response| code(response)).collect::<Vec<_>>(), vec![200; batches + 1]);
    assert!(log_ons.iter().all(|response| code(response) == 200 || is_shed(response)));
    server.await_log("refused: requests come faster than they can be served");
    server.user("erin", Tcp).call(&mut dave);
}

#[test]
fn datagrams_that_come_too_fast_are_shed_from_the_servers_own_port() {
    let lab = Lab::new();
    let server = lab.start();
    let (mut bob, mut log_ons) = (server.peer("bob", Udp), batches(&server, Udp).flatten());
    bob.socket().connect(server.address(Udp)).unwrap();
    // Two are sent for each that is answered, so the queue grows whatever the server's speed.
    let mut send_two = |bob: &mut Peer| {
        for _ in 0..2 {
            bob.send(log_ons.next().expect("one is shed"));
        }
    };
    send_two(&mut bob);
    while !is_shed(&bob.response()) {
        send_two(&mut bob);
    }
    server.user("alice", Tcp).call(&mut server.user("dave", Tcp));
}

#[test]
fn a_source_that_floods_has_none_of_the_others_requests_shed() {
    let lab = Lab::new();
    let server = lab.start();
    let (mut flooder, stop) = (server.peer("bob", Tcp), AtomicBool::new(false));
    let callers = [Udp, Tcp].map(|transport| server.user("alice", transport));
    let (mut dave, stream) = (server.user("dave", Udp), flooder.stream().get_ref().try_clone().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| flood(&server, stream, &stop, String::new));
        while !is_shed(&flooder.response()) {}
        for mut alice in callers {
            for _ in 0..3 {
                alice.call(&mut dave);
            }
        }
        stop.store(true, Relaxed);
    });
    assert_eq!(server.http(OPERATOR).metric("mcptt_calls"), 0.0);
}

#[test]
fn thousands_of_stalled_connections_leave_the_others_served() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let lab = Lab::new();
    let server = lab.start();
    let request = server.peer("alice", Tcp).write(&options());
    let connect = |text: &str| {
        let mut stream = TcpStream::connect(server.address(Tcp)).unwrap();
        stream.write_all(text.as_bytes()).map(|()| stream).unwrap()
    };
    let stalled: Vec<TcpStream> = [&request, &request[..100], ""].into_iter().cycle().take(3000).map(connect).collect();
    // Until the whole requests have their answers, they are a burst for which ours could rightly be shed.
    for unread in stalled.iter().step_by(3) {
        unread.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(unread.peek(&mut [0]).unwrap(), 1);
    }
    server.user("alice", Tcp).call(&mut server.user("bob", Udp));
}

#[test]
fn connections_that_have_never_spoken_give_way_when_room_is_short() {
    let lab = Lab::new().with("limits.tcp_connections", 10).with("limits.tcp_message_time", "300ms");
    let server = lab.start();
    let mut idle = server.user("bob", Tcp);
    let _silent: Vec<Peer> = (0..20).map(|_| server.peer("alice", Tcp)).collect();
    server.await_log("closed a connection: limits.tcp_message_time has passed");
    let mut alice = eventually("there is room", || {
        let mut alice = server.peer("alice", Tcp);
        alice.begin(&options());
        alice.receive().map(|_| Phone::new(alice))
    });
    alice.log_on();
    alice.call(&mut idle);
}

/// A connection that has had an answer, unless it was closed.
fn speak(endpoint: Endpoint) -> Option<Peer> {
    let mut peer = Peer::new("alice", endpoint);
    peer.begin(&options());
    peer.receive().map(|_| peer)
}

#[test]
fn a_connection_that_has_fallen_silent_gives_way_to_one_that_comes_and_to_one_that_we_open() {
    let (lab, port) = (Lab::new().with("limits.tcp_connections", 3), Port::new("127.0.0.1"));
    let lab = lab.with("limits.tcp_message_time", "300ms");
    let server = lab.with("core.entry", format!("sip:{};transport=tcp", port.address)).start();
    let endpoint = Endpoint::new(Tcp, server.address(Tcp));
    let mut held = [(); 4].map(|()| eventually("there is room", || speak(endpoint)));
    assert!(held[0].receive().is_none());
    held[3].succeed(&options());

    port.listen();
    let mut bob = server.user("bob", Udp);
    eventually("the server connects", || {
        bob.succeed(read_forwarding);
        port.has_connection_waiting().then_some(())
    });
}

#[test]
fn one_trusted_address_cannot_shut_out_another_however_much_it_speaks() {
    let lab = Lab::new().with_ipv6().with("limits.tcp_connections", 4).with("limits.tcp_message_time", "5m");
    let server = lab.start();
    let [greedy, other] = [1, 3].map(|index| server.endpoints()[index]);
    let mut held = [(); 4].map(|()| speak(greedy).unwrap());
    held[0].succeed(&options());
    let _others = [(); 2].map(|()| speak(other).unwrap());
    assert!(speak(other).is_none() && speak(greedy).is_none());
    assert!(held[1].receive().is_none() && held[2].receive().is_none());
    held[0].succeed(&options());
}
