//! The stream of events.

use super::agencies;
use crate::support::{AMBULANCE, FIRE, Lab, OPERATOR, PATIENCE, Server, commands, requests};
use mcptt::Transport::Udp;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

struct Stream {
    lines: BufReader<TcpStream>,
    last_id: String,
}

impl Stream {
    /// By HTTP/1.0, so that it comes without chunks.
    fn open(server: &Server, token: &str, last_id: &str) -> Self {
        let mut socket = TcpStream::connect(server.admin_address()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        write!(socket, "GET /v1/events HTTP/1.0\r\nAuthorization: Bearer {token}\r\nLast-Event-ID: {last_id}\r\n\r\n")
            .unwrap();
        Self { lines: BufReader::new(socket), last_id: last_id.into() }
    }

    fn next(&mut self) -> Option<(String, Value)> {
        let (mut kind, mut data) = (None, Value::Null);
        for line in (&mut self.lines).lines().map(Result::unwrap) {
            match line.split_once(": ") {
                Some(("event", name)) => kind = Some(name.into()),
                Some(("data", text)) => {
                    data = serde_json::from_str(&text.replace("sip:", "~").replace("@mcptt.example.org", "")).unwrap()
                }
                Some(("id", id)) => self.last_id = id.into(),
                _ if kind.is_some() => break,
                _ => {}
            }
        }
        Some((kind?, data))
    }

    /// The kind and the ID of each event up to one of this kind, less those about the server as a whole, and its item.
    fn until(&mut self, last: &str) -> (Vec<String>, Value) {
        let mut seen = Vec::new();
        loop {
            match self.next().unwrap() {
                (kind, data) if kind == last => return (seen, data["item"].clone()),
                (kind, _) if ["load", "directory", "partner"].contains(&&*kind) => {}
                (kind, data) => seen.push(format!("{kind} {}", data["id"].as_str().unwrap_or_default()).trim().into()),
            }
        }
    }
}

/// With no partner, for that would be sent OPTIONS.
fn lab() -> Lab {
    agencies(Lab::new()).with_entries("partner", Vec::new())
}

#[test]
fn a_reader_gets_how_things_are_then_each_change_and_only_their_own() {
    let server = lab().start();
    let [mut bob, mut carol] = ["bob", "carol"].map(|user| server.user(user, Udp));
    bob.succeed(commands::alert("fire"));
    let [mut fire, mut ambulance] = [FIRE, AMBULANCE].map(|token| Stream::open(&server, token, ""));
    assert_eq!(fire.until("ready").0, ["reload", "alert ~fire ~bob"]);
    assert_eq!(ambulance.until("ready").0, ["reload"]);

    server.http(FIRE).delete(204, "/v1/alerts/~fire/~bob");
    assert_eq!(fire.until("alert").1, Value::Null);
    bob.affiliate("lounge");
    assert_eq!(fire.until("user").1["clients"][0]["groups"], json!(["~lounge"]));
    bob.ask(commands::regroup("flood"));
    assert_eq!(fire.until("refusal").1["reason"], "bob's profile lacks regroup");
    carol.affiliate("medic");
    let (before, own) = ambulance.until("user");
    assert_eq!((before.len(), &own["user"]), (0, &json!("~carol")));
    assert_eq!(server.http_as("alice").send("GET", "/v1/events", "").status, 403);
}

#[test]
fn a_call_shows_who_talks() {
    let server = lab().start();
    let (mut events, [mut bob, mut dave]) =
        (Stream::open(&server, OPERATOR, ""), ["bob", "dave"].map(|user| server.user(user, Udp)));
    events.until("ready");
    for member in [&mut bob, &mut dave] {
        member.affiliate("fire");
    }
    bob.begin(|client| client.call(mcptt::client::Dial::group(commands::named("fire")).talking()));
    dave.expect("INVITE");
    bob.response();
    let call = std::iter::repeat_with(|| events.until("call").1).find(|call| call["talker"] == "~bob").unwrap();
    server.http(OPERATOR).delete(204, &format!("/v1/calls/{}", call["id"].as_str().unwrap()));
    assert!(std::iter::repeat_with(|| events.until("call").1).take(3).any(|call| call.is_null()));
}

#[test]
fn a_reader_resumes_without_a_gap_or_is_told_to_reload() {
    let lab = lab();
    let (server, ids) = (lab.start(), ["~a", "~b"]);
    let [mut away, mut present] = [(); 2].map(|()| Stream::open(&server, OPERATOR, ""));
    away.until("ready");
    let last_id = away.last_id;
    for id in ids {
        let regroup = json!({ "id": id, "preconfigured_group": "~template", "users": ["~bob"] });
        server.http(OPERATOR).expect(201, "POST", "/v1/regroups", regroup);
        present.until("regroup");
    }
    let mut back = Stream::open(&server, OPERATOR, &last_id);
    assert_eq!(back.until("ready").0, [""; 0]);
    assert_eq!(ids.map(|_| back.until("regroup").1["id"].clone()), ids);
    for (server, id) in [(&server, "nonsense"), (&server, &format!("{last_id}99999")), (&lab.start(), &last_id)] {
        assert_eq!(Stream::open(server, OPERATOR, id).until("ready").0[0], "reload");
    }
}

#[test]
fn a_location_report_is_no_event() {
    let server = lab().start();
    let (mut bob, mut stream) = (server.user("bob", Udp), Stream::open(&server, OPERATOR, ""));
    stream.until("ready");
    bob.peer.succeed(&requests::location_report(requests::COORDINATES));
    bob.affiliate("fire");
    let mut events = std::iter::from_fn(|| stream.next()).map(|(_, data)| data.to_string());
    let first = events.find(|data| data.contains("latitude") || data.contains("~fire")).unwrap();
    assert!(!first.contains("latitude"), "{first}");
}

#[test]
fn a_reader_that_falls_far_behind_is_dropped_and_holds_up_nobody() {
    const USERS: usize = 50;
    let server = (0..USERS).fold(lab(), |lab, user| lab.with_user(&format!("u{user}"), "responder"));
    let members: Vec<String> = (0..USERS).map(|user| requests::id(&format!("u{user}"))).collect();
    let groups =
        members.iter().enumerate().map(|(number, member)| (requests::id(&format!("g{number}")), vec![member.clone()]));
    let server = groups
        .fold(server, |lab, (id, members)| lab.with_entry("group", toml::toml! { id = id members = members }))
        .start();
    let [mut slow, mut quick] = [(); 2].map(|()| Stream::open(&server, OPERATOR, ""));
    slow.until("ready");
    let mut phones: Vec<_> = (0..USERS).map(|user| server.user(&format!("u{user}"), Udp)).collect();
    // Some 24 MB, which is more than the log and the sockets hold.
    for round in 0..32 {
        for (number, phone) in phones.iter_mut().enumerate() {
            let mut alert = requests::located_alert(&format!("g{number}"));
            alert.body = alert.body.replace("<Report>", &format!("<Report>{round}{}", "x".repeat(15_000)));
            phone.peer.succeed(&alert);
            phone.peer.accept("MESSAGE");
        }
        for _ in 0..USERS {
            quick.until("alert");
        }
    }
    let alerts = std::iter::from_fn(|| slow.next()).filter(|(kind, _)| kind == "alert").count();
    assert!(alerts < 32 * USERS, "{alerts}");
    let (again, _) = Stream::open(&server, OPERATOR, &slow.last_id).until("ready");
    assert_eq!((&*again[0], again.len()), ("reload", USERS + 1));
}

#[test]
fn a_reader_loses_what_is_theirs_no_more_and_the_stream_with_the_token() {
    let lab = lab();
    let server = lab.start();
    server.user("bob", Udp).succeed(commands::alert("fire"));
    let [mut fire, mut ambulance] = [FIRE, AMBULANCE].map(|token| Stream::open(&server, token, ""));
    fire.until("ready");
    ambulance.until("ready");
    let moved = json!({ "profiles": ["responder"], "organisation": "Example Ambulance Service" });
    server.http(OPERATOR).expect(200, "PUT", "/v1/users/~bob", moved);
    assert_eq!((fire.until("alert").1, &ambulance.until("alert").1["user"]), (Value::Null, &json!("~bob")));

    let lab = lab.without("admin.organisation");
    lab.save();
    server.http(OPERATOR).expect(200, "POST", "/v1/reload", Value::Null);
    server.user("carol", Udp).succeed(commands::alert("medic"));
    assert!(std::iter::from_fn(|| ambulance.next()).all(|(kind, _)| kind != "alert"));
}
