//! Finding the next hop by name (RFC 3263), with a name server of the test's own.

use crate::support::commands::{call, read_forwarding};
use crate::support::requests::Request;
use crate::support::{Lab, PATIENCE, Phone, Port, Server, code, eventually};
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::{NAPTR, SRV};
use hickory_proto::rr::{Name, RData, Record};
use mcptt::Transport::Udp;
use std::net::UdpSocket;
use std::sync::{Arc, Mutex};

const CORE: &str = "core.ims.test.";

/// It answers from its zone, and is silent while a test holds the lock on that.
struct NameServer {
    address: String,
    zone: Arc<Mutex<Vec<Record>>>,
    questions: Arc<Mutex<Vec<String>>>,
}

impl NameServer {
    fn start(zone: impl IntoIterator<Item = Record>) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let (address, zone) = (socket.local_addr().unwrap().to_string(), Arc::new(Mutex::new(Vec::from_iter(zone))));
        let server = Self { address, zone: zone.clone(), questions: Arc::default() };
        let questions = server.questions.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 1500];
            while let Ok((length, asker)) = socket.recv_from(&mut buffer) {
                let request = Message::from_vec(&buffer[..length]).unwrap();
                let query = &request.queries[0];
                questions.lock().unwrap().push(format!("{} {}", query.query_type(), query.name()));
                let zone = zone.lock().unwrap();
                let mut named = zone.iter().filter(|record| record.name == *query.name()).peekable();
                let mut response = Message::response(request.metadata.id, request.metadata.op_code);
                if named.peek().is_none() {
                    response.metadata.response_code = ResponseCode::NXDomain;
                }
                response.add_query(query.clone());
                response.add_answers(named.filter(|record| record.record_type() == query.query_type()).cloned());
                socket.send_to(&response.to_vec().unwrap(), asker).unwrap();
            }
        });
        server
    }

    fn lab(&self) -> Lab {
        Lab::new().with_ipv6().with("dns.servers", vec![&*self.address])
    }

    fn questions(&self) -> Vec<String> {
        self.questions.lock().unwrap().clone()
    }
}

fn host(name: &str, port: &Port) -> Record {
    assert!(port.address.ip().is_loopback());
    Record::from_rdata(Name::from_ascii(name).unwrap(), 60, RData::from(port.address.ip()))
}

/// An SRV record, and the address of its target.
fn service(protocol: &str, priority: u16, port: &Port) -> [Record; 2] {
    service_named(&format!("_sip._{protocol}.{CORE}"), priority, port)
}

fn service_named(name: &str, priority: u16, port: &Port) -> [Record; 2] {
    let target = format!("node{priority}.ims.test.");
    let srv = SRV::new(priority, 1, port.address.port(), Name::from_ascii(&target).unwrap());
    [Record::from_rdata(Name::from_ascii(name).unwrap(), 60, RData::SRV(srv)), host(&target, port)]
}

fn pointer((order, preference): (u16, u16), flags: &str, service: &str, name: &str) -> Record {
    let (flags, service) = (flags.as_bytes().into(), service.as_bytes().into());
    let naptr = NAPTR::new(order, preference, flags, service, [].into(), Name::from_ascii(name).unwrap());
    Record::from_rdata(Name::from_ascii(CORE).unwrap(), 60, RData::NAPTR(naptr))
}

/// Logs bob on, and has the server send him a MESSAGE.
fn provoke_message(server: &Server) -> Phone {
    let mut bob = server.user("bob", Udp);
    bob.succeed(read_forwarding);
    bob
}

#[test]
fn a_name_with_a_port_is_found_by_a_or_aaaa_and_remembered() {
    for ip in ["127.0.0.1", "::1"] {
        let port = Port::new(ip);
        let names = NameServer::start([host(CORE, &port)]);
        let server = names.lab().with("core.entry", format!("sip:core.ims.test:{}", port.address.port())).start();
        let (mut core, mut bob) = (port.udp("core", &server), provoke_message(&server));
        core.accept("MESSAGE");
        bob.succeed(read_forwarding);
        core.accept("MESSAGE");
        let mut questions = names.questions();
        questions.sort();
        questions.dedup();
        assert_eq!(questions, [format!("A {CORE}"), format!("AAAA {CORE}")]);
    }
}

#[test]
fn srv_targets_are_tried_by_priority_past_503_and_silence() {
    let ports = ["127.0.0.1", "127.0.0.1", "::1"].map(Port::new);
    let zone = [service("udp", 30, &ports[2]), service("udp", 10, &ports[0]), service("udp", 20, &ports[1])];
    let names = NameServer::start(zone.concat());
    let server = names.lab().with("core.entry", "sip:core.ims.test").with("timers.t1", "50ms").start();
    let [mut overloaded, mut silent, mut sound] = ports.each_ref().map(|port| port.udp("core", &server));
    let _bob = provoke_message(&server);

    let first = overloaded.request("MESSAGE");
    assert!(sound.drain().is_empty());
    overloaded.respond(&first, "503 Service Unavailable");
    let attempts = [silent.request("MESSAGE"), sound.accept("MESSAGE")];
    for attempt in attempts {
        assert_eq!(attempt.body(), first.body());
        assert_ne!(attempt.via().unwrap().branch(), first.via().unwrap().branch());
    }
}

#[test]
fn a_refused_connection_leads_to_the_next_srv_target() {
    let (down, up) = (Port::new("127.0.0.1"), Port::new("::1"));
    up.listen();
    let names = NameServer::start([service("tcp", 1, &down), service("tcp", 2, &up)].concat());
    for entry in ["sip:core.ims.test", "sip:core.ims.test;transport=tcp"] {
        let server = names.lab().with("core.entry", entry).start();
        let _bob = provoke_message(&server);
        assert_eq!(up.accept("core").request("MESSAGE").via().unwrap().transport(), "TCP");
    }
}

#[test]
fn naptr_gives_the_order_of_transports_and_the_names_of_their_services() {
    let [usual, by_udp, by_tcp] = ["127.0.0.1"; 3].map(Port::new);
    by_tcp.listen();
    let pointers = [
        pointer((20, 1), "s", "SIP+D2U", "datagrams.ims.test."),
        pointer((10, 9), "S", "sip+d2t", "streams.ims.test."),
        pointer((1, 1), "s", "SIP+D2S", "datagrams.ims.test."),
        pointer((2, 1), "u", "SIP+D2U", "datagrams.ims.test."),
    ];
    let offered = [service_named("datagrams.ims.test.", 2, &by_udp), service_named("streams.ims.test.", 3, &by_tcp)];
    let names = NameServer::start(offered.concat().into_iter().chain(pointers).chain(service("udp", 1, &usual)));
    let server = names.lab().with("core.entry", "sip:core.ims.test").start();
    let _bob = provoke_message(&server);
    let mut connection = by_tcp.accept("core");
    let first = connection.request("MESSAGE");
    connection.respond(&first, "503 Service Unavailable");
    assert_eq!(by_udp.udp("core", &server).accept("MESSAGE").body(), first.body());

    // A URI that names its transport leaves the domain no say.
    let server = names.lab().with("core.entry", "sip:core.ims.test;transport=udp").start();
    let _bob = provoke_message(&server);
    usual.udp("core", &server).accept("MESSAGE");
}

#[test]
fn naptr_that_leads_nowhere_leaves_the_usual_names() {
    let port = Port::new("127.0.0.1");
    let astray = pointer((1, 1), "s", "SIP+D2T", "absent.ims.test.");
    let names = NameServer::start(service("udp", 1, &port).into_iter().chain([astray]));
    let server = names.lab().with("core.entry", "sip:core.ims.test").start();
    let _bob = provoke_message(&server);
    port.udp("core", &server).accept("MESSAGE");
    assert!(names.questions().contains(&"SRV absent.ims.test.".into()));
}

/// The timeout would take longer than the test waits.
#[test]
#[cfg(target_os = "linux")]
fn an_icmp_error_leads_to_the_next_srv_target() {
    let [dead, also_dead, sound] = ["127.0.0.1", "::1", "127.0.0.1"].map(Port::new);
    dead.refuse_datagrams();
    also_dead.refuse_datagrams();
    let zone = [service("udp", 1, &dead), service("udp", 2, &also_dead), service("udp", 3, &sound)];
    let names = NameServer::start(zone.concat());
    let server = names.lab().with("core.entry", "sip:core.ims.test").start();
    let _bob = provoke_message(&server);
    sound.udp("core", &server).accept("MESSAGE");
}

#[test]
fn a_call_by_way_of_an_unknown_name_fails() {
    let names = NameServer::start([]);
    let server = names.lab().with("core.entry", "sip:core.ims.test").start();
    let (mut alice, _bob) = (server.user("alice", Udp), server.user("bob", Udp));
    assert_eq!(code(&alice.ask(call("bob"))), 480);
    assert!(names.questions().contains(&format!("A {CORE}")));
    server.await_log("DNS gave no address");
}

#[test]
fn a_silent_name_server_holds_up_only_the_request_that_needs_it() {
    let port = Port::new("127.0.0.1");
    let names = NameServer::start([host(CORE, &port)]);
    let server = names.lab().start();
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(|user| server.user(user, Udp));
    let register = Request::bare("REGISTER").field("Contact", &format!("<sip:core.ims.test:{}>", port.address.port()));
    bob.peer.send(bob.peer.write(&register).replace("To: <sip:mcptt@mcptt.", "To: <sip:bob@ims."));
    assert_eq!(code(&bob.peer.response()), 200);

    let silence = names.zone.lock().unwrap();
    bob.succeed(read_forwarding);
    eventually("the name is asked for", || names.questions().pop());
    alice.call(&mut carol);
    drop(silence);
    port.udp("core", &server).accept("MESSAGE");
}
