//! Documents in a large system: how many are read a second, and how soon a large group hears of a change.

use crate::large::{USERS, directory};
use crate::support::{Lab, OPERATOR, Peer, Server, code, requests};
use crate::times::Times;
use mcptt::Config;
use mcptt::Transport::{Tcp, Udp};
use mcptt::sip::Message;
use serde_json::json;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant, SystemTime};

const MEMBERS: usize = 10_000;
const READERS: usize = 4;
const READING_TIME: Duration = Duration::from_secs(5);
const MIN_READS: f64 = 5000.0;
const ROUNDS: usize = 5;
const MAX_NOTICE: Duration = Duration::from_secs(2);

pub fn run() -> bool {
    let lab = Lab::durable().with("directory.files", vec!["large.toml"]);
    std::fs::write(lab.path("large.toml"), directory(USERS)).unwrap();
    let (server, config) = (lab.start(), Config::load(lab.path("lab.toml")).unwrap());
    let expiry = SystemTime::now() + Duration::from_secs(3600);
    let tokens: Vec<String> = (0..MEMBERS).map(|user| config.issue_token(&id(user), expiry).unwrap()).collect();
    let reads: usize = std::thread::scope(|scope| {
        let readers = [(); READERS].map(|()| scope.spawn(|| read(&server, &tokens)));
        readers.into_iter().map(|reader| reader.join().unwrap()).sum()
    });
    let rate = reads as f64 / READING_TIME.as_secs_f64();
    println!("profiles and groups read: {rate:.0} a second");
    notify(&server, &tokens) < MAX_NOTICE && rate >= MIN_READS
}

fn id(user: usize) -> String {
    requests::id(&format!("u{user:05}"))
}

fn profile(user: usize) -> String {
    format!("org.3gpp.mcptt.user-profile/users/{}/mcptt-user-profile-1.xml", id(user))
}

fn group(name: &str) -> String {
    format!("org.openmobilealliance.groups/global/byGroupID/{}", requests::id(name))
}

/// One user after another reads their profile and one of their groups. Gives how many were read.
fn read(server: &Server, tokens: &[String]) -> usize {
    let (mut stream, began) = (BufReader::new(TcpStream::connect(server.documents_address()).unwrap()), Instant::now());
    let mut count = 0;
    while began.elapsed() < READING_TIME {
        let user = count / 2 % tokens.len();
        let path = if count % 2 == 0 { profile(user) } else { group(&format!("g{:05}", user / 10)) };
        let request =
            format!("GET /xcap-root/{path} HTTP/1.1\r\nHost: lab\r\nAuthorization: Bearer {}\r\n\r\n", tokens[user]);
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        let head: Vec<String> =
            stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        assert_eq!(head[0], "HTTP/1.1 200 OK");
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        stream.read_exact(&mut vec![0; length.parse().unwrap()]).unwrap();
        count += 1;
    }
    count
}

/// Every member watches the group and their profile, which names it. Gives the longest time to the last NOTIFY.
fn notify(server: &Server, tokens: &[String]) -> Duration {
    let (http, members): (_, Vec<String>) = (server.http(OPERATOR), (0..MEMBERS).map(id).collect());
    let rename = |round: usize| {
        let entry = json!({ "alias": format!("Crowd {round}"), "members": members });
        http.expect(if round == 0 { 201 } else { 200 }, "PUT", "/v1/groups/~crowd", entry)
    };
    rename(0);
    let mut core = server.peer("", Tcp);
    for (user, token) in tokens.iter().enumerate() {
        core.user = format!("u{user:05}");
        assert_eq!(code(&core.ask(&requests::watch_documents(token, &[profile(user), group("crowd")]))), 200);
        core.accept("NOTIFY");
    }
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    let (mut notices, mut calls) = (Vec::new(), Vec::new());
    for round in 1..=ROUNDS {
        std::thread::sleep(Duration::from_secs(1));
        let began = Instant::now();
        std::thread::scope(|scope| {
            let members = scope.spawn(|| last_notify(&mut core));
            scope.spawn(|| rename(round));
            while !members.is_finished() {
                let dialled = Instant::now();
                alice.call(&mut bob);
                calls.push(dialled.elapsed());
                std::thread::sleep(Duration::from_millis(2));
            }
            notices.push(members.join().unwrap() - began);
        });
    }
    let (notices, calls) = (Times::from_iter(notices), Times::from_iter(calls));
    println!("a change to a group of {MEMBERS}, to the last NOTIFY: {notices}\n    whole calls meanwhile: {calls}");
    notices.percentile(100)
}

fn last_notify(core: &mut Peer) -> Instant {
    for _ in 0..MEMBERS {
        let notify = Message::parse(core.receive_bytes()).unwrap();
        assert_eq!(String::from_utf8_lossy(notify.body()).matches("previous-etag").count(), 2);
        core.respond(&notify, "200 OK");
    }
    Instant::now()
}
