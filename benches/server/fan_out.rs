//! What the real server sends to many at once: the invitations of a call, and the notices of a regroup.
//!
//! Every member is behind one TCP connection, as they are behind an IMS core. While a clock runs,
//! what arrives is only counted; it is read and answered afterwards.

use crate::support::{Lab, Peer, Phone, Server, code, commands, requests};
use crate::times::Times;
use mcptt::Config;
use mcptt::Transport::{Tcp, Udp};
use mcptt::sip::Message;
use std::time::{Duration, Instant, SystemTime};

const ROUNDS: usize = 9;

pub fn run() -> bool {
    let calls = [100, 1000].map(|size| {
        let mut crowd = Crowd::new(size);
        report(&format!("call to {size}"), [("last INVITE", 30)], || [crowd.call()])
    });
    let regroups = [1000, 10_000].map(|size| {
        let (mut crowd, measures) = (Crowd::new(size), [("answer", 50), ("last notice", 500), ("alert meanwhile", 10)]);
        report(&format!("regroup of {size}"), measures, || crowd.regroup())
    });
    !calls.contains(&false) && !regroups.contains(&false)
}

/// Each measure has a name, and a target in milliseconds. Gives whether the medians meet those.
fn report<const N: usize>(title: &str, measures: [(&str, u64); N], mut round: impl FnMut() -> [Duration; N]) -> bool {
    let rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
    let misses = |(index, (name, target)): &(usize, (&str, u64))| {
        let times: Times = rounds.iter().map(|times| times[*index]).collect();
        println!("{title}, {name}: {times}");
        times.percentile(50) >= Duration::from_millis(*target)
    };
    measures.into_iter().enumerate().filter(misses).count() == 0
}

struct Crowd {
    size: usize,
    /// The connection of all the members.
    members: Peer,
    caller: Phone,
    dispatcher: Phone,
    /// Alone in a group of her own, and not in the regroup.
    in_danger: Phone,
    _running: (Server, Lab),
}

impl Crowd {
    fn new(size: usize) -> Self {
        let names: Vec<String> = (0..size).map(|number| format!("u{number:05}")).collect();
        let ids: Vec<String> = names.iter().map(|name| requests::id(name)).chain([requests::id("bob")]).collect();
        let (id, limit) = (requests::id("crowd"), size as i64 + 1);
        let group = toml::toml! { id = id members = ids max_participants = limit };
        let lab = names.iter().fold(Lab::durable(), |lab, name| lab.with_user(name, "responder"));
        let lab = lab.with_entry("group", group);
        let server = lab.start();
        let config = Config::load(lab.path("lab.toml")).unwrap();
        let mut members = server.peer("", Tcp);
        for name in &names {
            let token = config.issue_token(&requests::id(name), SystemTime::now() + Duration::from_secs(3600));
            members.user = name.clone();
            members.succeed(&requests::log_on(name, &token.unwrap()));
            members.succeed(&requests::affiliate(name, &["crowd"]));
        }
        let [caller, dispatcher, mut in_danger] = ["bob", "alice", "carol"].map(|user| server.user(user, Udp));
        in_danger.affiliate("lounge");
        Self { size, members, caller, dispatcher, in_danger, _running: (server, lab) }
    }

    fn call(&mut self) -> Duration {
        self.caller.affiliate("crowd");
        let began = settle();
        self.caller.begin(commands::group_call("crowd"));
        let (invitations, ended) = collect(&mut self.members, self.size);
        for invitation in invitations.iter() {
            self.members.respond(invitation, "603 Decline");
        }
        assert_eq!(code(&self.caller.response()), 480);
        for _ in 0..self.size {
            self.members.request("ACK");
        }
        ended - began
    }

    /// The alert is raised as soon as the dispatcher has her answer, which is when the notices begin.
    fn regroup(&mut self) -> [Duration; 3] {
        let began = settle();
        let (answered, alerted, (notices, ended)) = std::thread::scope(|scope| {
            let notices = scope.spawn(|| collect(&mut self.members, self.size));
            self.dispatcher.succeed(commands::regroup_groups("flood", &["crowd"]));
            let answered = Instant::now();
            self.in_danger.succeed(commands::alert("lounge"));
            (answered, Instant::now(), notices.join().unwrap())
        });
        for notice in notices.iter() {
            self.members.respond(notice, "200 OK");
        }
        self.in_danger.expect("MESSAGE");
        self.in_danger.succeed(|client| client.cancel_alert(&commands::named("lounge"), None));
        self.in_danger.expect("MESSAGE");
        self.dispatcher.succeed(commands::cancel_regroup("flood"));
        for notice in &collect(&mut self.members, self.size).0 {
            self.members.respond(notice, "200 OK");
        }
        [answered - began, ended - began, alerted - answered]
    }
}

/// Lets the server finish with the last round, and gives the time then.
fn settle() -> Instant {
    std::thread::sleep(Duration::from_millis(500));
    Instant::now()
}

/// The next messages, and when the last had arrived.
fn collect(members: &mut Peer, count: usize) -> (Vec<Message>, Instant) {
    let arrived: Vec<Vec<u8>> = (0..count).map(|_| members.receive_bytes()).collect();
    let ended = Instant::now();
    (arrived.into_iter().map(|bytes| Message::parse(bytes).unwrap()).collect(), ended)
}
