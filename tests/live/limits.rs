//! Each limit, at its value and one past it, with a cap on the server's memory. Those whose defaults
//! take too long to reach, or that need the simulated clock, are in the flow tests.

use crate::support::commands::{
    call, cancel_regroup, named, regroup, regroup_users, watch_affiliations, watch_members,
};
use crate::support::requests::{self, Request, id, options};
use crate::support::{Lab, Peer, Phone, Server, code, eventually, lab, text, usage};
use mcptt::Transport::{Tcp, Udp};
use mcptt::sip::{Message, Name};
use socket2::SockRef;
use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

const OK: &str = "SIP/2.0 200 OK";
const MEBIBYTE: usize = 1 << 20;
/// The cap in MiB for a server that is asked to keep nothing.
const LITTLE: u64 = 96;
/// It guards against a hang, and says nothing of speed.
const DEADLINE: Duration = Duration::from_secs(300);

/// Runs a test against a server that is killed at the deadline. Afterwards the server must still
/// answer, and must never have had more than `mebibytes` resident.
#[track_caller]
fn capped(lab: Lab, mebibytes: u64, test: impl FnOnce(&Server)) {
    let server = lab.start();
    let (process, (running, finished)) = (server.id(), mpsc::channel::<()>());
    thread::scope(|scope| {
        let _running = running;
        scope.spawn(move || {
            if finished.recv_timeout(DEADLINE) == Err(RecvTimeoutError::Timeout) {
                lab::signal("KILL", process);
            }
        });
        test(&server);
    });
    Peer::new("grace", *server.endpoints().iter().rfind(|at| at.transport == Udp).unwrap()).succeed(&options());
    let peak = usage::kibibytes(process, "VmHWM") / 1024;
    assert!(peak <= mebibytes, "the server took {peak} MiB");
}

/// The lab with a limit at its default, and then with another value for it.
fn labs(key: &str, default: usize, other: usize) -> [(Lab, usize); 2] {
    [(Lab::new(), default), (Lab::new().with(&format!("limits.{key}"), other as i64), other)]
}

fn verdict(client: &mut Peer, request: String) -> String {
    client.send(request);
    client.response().start_line().into()
}

#[track_caller]
fn assert_at_limit(response: &Message, key: &str) {
    assert_eq!(response.start_line(), format!("SIP/2.0 500 Server Internal Error (limits.{key} is reached)"));
    assert_eq!(response.header(Name::RetryAfter), Some("5"));
}

/// An OPTIONS of just this many bytes.
fn sized(client: &Peer, bytes: usize) -> String {
    let request = client.write(&options().field("Subject", "~"));
    request.replace('~', &"x".repeat(bytes + 1 - request.len()))
}

fn log_on() -> Request {
    requests::log_on("bob", &Server::token("bob"))
}

/// Tries a limit on the shape of a message: at it, one past it, and with about as much as a message can hold.
#[track_caller]
fn try_shape(labs: [(Lab, usize); 2], most: usize, shape: impl Fn(usize) -> Request, reason: impl Fn(usize) -> String) {
    for (lab, limit) in labs {
        capped(lab, LITTLE, |server| {
            let mut bob = server.peer("bob", Tcp);
            let refusal = format!("SIP/2.0 400 Bad Request ({})", reason(limit));
            let verdicts = [limit + 1, most, limit].map(|size| bob.ask(&shape(size)).start_line().to_owned());
            assert_eq!(verdicts, [&refusal, &refusal, OK]);
        });
    }
}

/// A connection that the server has agreed to serve, if it has. It leaves no port in TIME-WAIT.
fn connect(server: &Server) -> Option<Peer> {
    let mut client = server.peer("alice", Tcp);
    SockRef::from(client.stream().get_ref()).set_linger(Some(Duration::ZERO)).unwrap();
    let request = client.write(&options());
    client.stream().get_mut().write_all(request.as_bytes()).ok()?;
    client.receive().map(|_| client)
}

#[test]
fn the_largest_datagram_of_each_family_is_read_whole() {
    capped(Lab::new().with_ipv6(), LITTLE, |server| {
        for endpoint in server.endpoints().iter().filter(|endpoint| endpoint.transport == Udp) {
            let mut alice = Peer::new("alice", *endpoint);
            let request = sized(&alice, if endpoint.address.is_ipv4() { 65_507 } else { 65_527 });
            assert_eq!(verdict(&mut alice, request), OK);
        }
    });
}

#[test]
fn a_message_one_byte_too_long_gets_513() {
    let on_udp = (Udp, (Lab::new().with("limits.udp_message_bytes", 2000), 2000));
    let on_tcp = labs("tcp_message_bytes", MEBIBYTE, 2 * MEBIBYTE).map(|lab| (Tcp, lab));
    for (transport, (lab, limit)) in on_tcp.into_iter().chain([on_udp]) {
        capped(lab, LITTLE, |server| {
            let mut alice = server.peer("alice", transport);
            let verdicts = [limit, limit + 1].map(|bytes| {
                let request = sized(&alice, bytes);
                verdict(&mut alice, request)
            });
            assert_eq!(verdicts, [OK, &format!("SIP/2.0 513 Message Too Large (more than {limit} bytes)")]);
            assert!(transport == Udp || alice.receive().is_none(), "the connection is left open");
        });
    }
}

#[test]
fn a_body_counts_towards_the_size_of_a_message() {
    capped(Lab::new(), 160, |server| {
        let (mut bob, publish) = (server.peer("bob", Tcp), log_on());
        let body = publish.body.replace("</mcpttinfo>", &format!("{}</mcpttinfo>", "<a/>".repeat(260_000)));
        let publish = Request { body, ..publish }.field("Subject", "~");
        for (bytes, status) in [(MEBIBYTE, 200), (MEBIBYTE + 1, 513)] {
            let request = bob.write(&publish);
            bob.send(request.replace('~', &"x".repeat(bytes + 1 - request.len())));
            assert_eq!(code(&bob.response()), status);
        }
    });
}

#[test]
fn a_user_regroup_of_ten_thousand_fits_in_a_message() {
    let names: Vec<String> = (0..10_000).map(|number| format!("firefighter.{number:05}")).collect();
    capped(names.iter().fold(Lab::new(), |lab, name| lab.with_user(name, "responder")), 128, |server| {
        let mut members = [&names[0], &names[9999]].map(|name| server.user(name, Tcp));
        server.user("alice", Tcp).succeed(regroup_users("everyone", names.iter().map(|name| named(name)).collect()));
        assert!(members.iter_mut().all(|member| text(&member.expect("MESSAGE")).contains(&id("everyone"))));
    });
}

#[test]
fn one_header_field_too_many_gets_400() {
    // The peer adds eight.
    let shape = |fields: usize| Request { fields: "X: y\r\n".repeat(fields - 8), ..options() };
    try_shape(labs("header_fields", 256, 1000), 170_000, shape, |limit| format!("more than {limit} header fields"));
}

#[test]
fn one_body_part_too_many_gets_400() {
    let shape = |parts: usize| {
        let (publish, more) = (log_on(), "--b\r\nContent-Type: a/b\r\n\r\nc\r\n".repeat(parts - 2));
        Request { body: publish.body.replace("--b--", &(more + "--b--")), ..publish }
    };
    try_shape(labs("body_parts", 16, 40), 35_000, shape, |_| "multipart body: too many parts".into());
}

#[test]
fn a_body_that_is_nested_once_too_often_gets_400() {
    let shape = |depth: usize| {
        let publish = log_on();
        let kind = |level: usize| format!("Content-Type: multipart/mixed;boundary=n{level}x\r\n");
        let inner = |level: usize| kind(level + 1).replace(&format!("n{depth}x"), "b");
        let openings: String = (1..depth).map(|level| format!("--n{level}x\r\n{}\r\n", inner(level))).collect();
        let closings: String = (1..depth).rev().map(|level| format!("\r\n--n{level}x--")).collect();
        let fields = publish.fields.replace("Content-Type: multipart/mixed;boundary=b\r\n", &kind(1));
        Request { fields, body: openings + &publish.body + &closings, ..publish }
    };
    try_shape(labs("body_depth", 3, 16), 12_000, shape, |_| "multipart body: nested too deeply".into());
}

#[test]
fn xml_that_is_one_element_too_deep_gets_400() {
    let shape = |depth: usize| {
        let (publish, nest) = (log_on(), "<a>".repeat(depth - 1) + &"</a>".repeat(depth - 1));
        Request { body: publish.body.replace("</mcpttinfo>", &(nest + "</mcpttinfo>")), ..publish }
    };
    try_shape(labs("xml_depth", 32, 1024), 140_000, shape, |limit| format!("XML is nested more than {limit} deep"));
}

#[test]
fn any_dtd_gets_400_and_no_entity_is_expanded() {
    let entity = |level: usize| format!("<!ENTITY e{} \"{}\">", level + 1, format!("&e{level};").repeat(10));
    let billion = format!("<!DOCTYPE mcpttinfo [<!ENTITY e0 \"x\">{}]>", (0..9).map(entity).collect::<String>());
    capped(Lab::new(), LITTLE, |server| {
        let (mut bob, publish) = (server.peer("bob", Tcp), log_on());
        let mut ask = |prologue: &str, content: &str| {
            let body = publish.body.replace("<mcpttinfo ", &format!("{prologue}<mcpttinfo "));
            let body = body.replace("</mcpttinfo>", &format!("<a>{content}</a></mcpttinfo>"));
            bob.ask(&Request { body, ..publish.clone() }).start_line().to_owned()
        };
        let refusal = "SIP/2.0 400 Bad Request (XML with a DTD is not accepted)";
        assert_eq!([ask("<!DOCTYPE mcpttinfo>", ""), ask(&billion, "&e9;")], [refusal; 2]);
        assert_eq!(ask("<!-- <!DOCTYPE mcpttinfo> -->", "&amp;"), OK);
    });
}

#[test]
fn one_connection_too_many_is_closed_until_another_ends() {
    let files = rlimit::increase_nofile_limit(11_000).unwrap();
    assert!(files >= 11_000, "this test needs 11,000 open files, and `ulimit -Hn` allows {files}");
    for (lab, limit) in labs("tcp_connections", 10_000, 3) {
        capped(lab.with("limits.tcp_message_time", "5m"), 320, |server| {
            let mut connections: Vec<Peer> = (0..limit).map(|_| connect(server).unwrap()).collect();
            assert!(connect(server).is_none());
            server.await_log("refused a connection: limits.tcp_connections is reached");
            connections[0].succeed(&options());
            connections.pop();
            let _last = eventually("there is room again", || connect(server));
            assert!(connect(server).is_none());
        });
    }
}

#[test]
fn untrusted_peers_share_a_tenth_of_the_connections() {
    let lab = Lab::new().with_ipv6().with("core.trusted", vec!["::1"]).with("limits.tcp_connections", 20);
    // The lab's partner is on 127.0.0.1, which would make that address no stranger.
    capped(lab.with_entries("partner", Vec::new()), LITTLE, |server| {
        let _strangers = [(); 2].map(|()| connect(server).unwrap());
        assert!(connect(server).is_none());
        Phone::new(Peer::new("alice", server.endpoints()[3])).log_on();
    });
}

#[test]
fn only_a_message_that_has_begun_must_end_in_time() {
    let short = Lab::new().with("limits.tcp_message_time", "300ms");
    for (lab, allowed) in [(Lab::new(), Duration::from_secs(10)), (short, Duration::from_millis(300))] {
        capped(lab, LITTLE, |server| {
            let [mut idle, mut punctual, mut slow] = [(); 3].map(|()| connect(server).unwrap());
            let (request, began) = (punctual.write(&options()), Instant::now());
            slow.send("OPTIONS sip:");
            // The margin is for a busy machine.
            if let Some(pause) = allowed.checked_sub(Duration::from_secs(2)) {
                punctual.send(&request[..20]);
                thread::sleep(pause);
                assert_eq!(verdict(&mut punctual, request[20..].into()), OK);
            }
            // More bytes do not buy more time.
            eventually("the connection is closed", || slow.stream().get_mut().write_all(b"x").err());
            assert!(began.elapsed() >= allowed);
            server.await_log("closed a connection: limits.tcp_message_time has passed");
            idle.succeed(&options());
            punctual.succeed(&options());
        });
    }
}

/// A response repeats each Via, so that of this request is longer by `bytes`.
fn bulky(bytes: usize) -> Request {
    options().field("Via", &format!("SIP/2.0/TCP 127.0.0.1;branch={}", "x".repeat(bytes)))
}

#[test]
fn a_message_one_byte_too_long_for_the_send_queue_is_not_sent() {
    capped(Lab::new().with("limits.tcp_queue_bytes", 65_536), LITTLE, |server| {
        // Over TCP no transaction is kept, so one request serves many times, at one length.
        let mut alice = server.peer("alice", Tcp);
        let request = alice.write(&bulky(1));
        let longer = |bytes: usize| request.replace("branch=x", &format!("branch=x{}", "x".repeat(bytes)));
        alice.send(&request);
        let shortest = alice.receive_bytes().len();
        alice.send(longer(65_536 - shortest));
        assert_eq!(alice.receive_bytes().len(), 65_536);
        alice.send(longer(65_537 - shortest));
        server.await_log("its queue is full");
        alice.send(&request);
        assert_eq!(alice.receive_bytes().len(), shortest);
    });
}

#[test]
fn a_peer_that_does_not_read_loses_only_what_is_past_its_queue() {
    capped(Lab::new(), 256, |server| {
        let (mut alice, request) = (server.peer("alice", Tcp), bulky(MEBIBYTE / 2 - 2000));
        for _ in 0..64 {
            alice.begin(&request);
        }
        for _ in 0..64 {
            assert!(alice.receive_bytes().starts_with(OK.as_bytes()));
        }
        assert!(!server.log().contains("its queue is full"));
        // The system's buffers take some too, and less of a connection that has never been read.
        let mut deaf = server.peer("bob", Tcp);
        for _ in 0..88 {
            deaf.begin(&request);
        }
        server.await_log("could not send a message: the peer is not reading, and its queue is full");
    });
}

#[test]
fn a_users_call_past_ten_thousand_gets_486() {
    capped(Lab::new(), 192, |server| {
        let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(|user| server.user(user, Tcp));
        let last = (0..10_000).map(|_| alice.establish(&mut bob)).last().unwrap();
        let refusal = alice.ask(call("carol"));
        assert_eq!(code(&refusal), 486);
        server.await_log("is in 10000 private calls");
        alice.hang_up(last, &mut bob);
        alice.call(&mut carol);
    });
}

#[test]
fn a_clients_subscription_past_a_thousand_gets_500() {
    let group = |number: usize| {
        let (group, alice) = (id(&format!("g{number}")), id("alice"));
        toml::toml! { id = group may_list = [alice] }
    };
    capped((0..=1000).fold(Lab::new(), |lab, number| lab.with_entry("group", group(number))), LITTLE, |server| {
        let mut alice = server.user("alice", Tcp);
        for number in 0..1000 {
            alice.succeed(watch_members(&format!("g{number}")));
            alice.expect("NOTIFY");
        }
        assert_at_limit(&alice.ask(watch_members("g1000")), "subscriptions_per_client");
        server.user("bob", Tcp).succeed(watch_affiliations);
    });
}

#[test]
fn a_regroup_past_a_thousand_for_one_user_or_ten_thousand_in_all_gets_500() {
    let names: Vec<String> = (0..10).map(|number| format!("chief{number}")).collect();
    capped(names.iter().fold(Lab::new(), |lab, name| lab.with_user(name, "dispatcher")), 128, |server| {
        for name in &names {
            let mut chief = server.user(name, Tcp);
            for number in 0..1000 {
                chief.succeed(regroup(&format!("{name}-{number}")));
            }
            let key = if *name == names[9] { "regroups" } else { "regroups_per_user" };
            assert_at_limit(&chief.ask(regroup("more")), key);
        }
        let mut alice = server.user("alice", Tcp);
        assert_at_limit(&alice.ask(regroup("more")), "regroups");
        alice.succeed(cancel_regroup("chief0-0"));
        alice.succeed(regroup("more"));
    });
}
