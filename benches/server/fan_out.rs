//! What the real server sends to many at once: the invitations of a call, and the notices of a regroup.
//!
//! Every member is behind one TCP connection, as they are behind an IMS core. While a clock runs,
//! what arrives is only counted; it is read and answered afterwards.

use crate::crowd::Crowd;
use crate::support::commands::{self, named};
use crate::support::{Lab, Phone, Server, code, requests, usage};
use crate::times::Times;
use mcptt::Transport::{Tcp, Udp};
use mcptt::client::Dial;
use std::time::{Duration, Instant};

const ROUNDS: usize = 9;
const MAX_GROWTH: u32 = 2;

type Procedure = fn(&mut Scene);

pub fn run() -> bool {
    let calls = [100, 1000].map(|size| {
        let mut scene = Scene::new(size);
        report(&format!("call to {size}"), [("last INVITE", 30)], || [scene.call()])
    });
    let regroups = [1000, 10_000].map(|size| {
        let (mut scene, measures) = (Scene::new(size), [("answer", 50), ("last notice", 500), ("alert meanwhile", 10)]);
        report(&format!("regroup of {size}"), measures, || scene.regroup())
    });
    !calls.contains(&false) && !regroups.contains(&false)
}

/// The server's CPU for each member must not grow with the group.
pub fn growth() -> bool {
    let procedures: [(&str, Procedure); 4] = [
        ("a regroup, and its cancellation", |scene| _ = scene.regroup()),
        ("a call that all decline", |scene| _ = scene.call()),
        ("an alert, and its cancellation", Scene::alert),
        ("leaving during a call with min_affiliated", Scene::disperse),
    ];
    let [small, large] = [1000, 10_000].map(|size| {
        let mut scene = Scene::new(size);
        let mut costs = vec![("starting, logging on and affiliating", scene.cpu_time() / size as u32)];
        for (name, procedure) in procedures {
            let before = scene.cpu_time();
            procedure(&mut scene);
            settle();
            costs.push((name, (scene.cpu_time() - before) / size as u32));
        }
        costs
    });
    let mut is_met = true;
    for ((name, small), (_, large)) in small.into_iter().zip(large) {
        println!("{name}: {small:.1?} for each of 1,000, {large:.1?} for each of 10,000");
        is_met &= large < small * MAX_GROWTH;
    }
    is_met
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

struct Scene {
    size: usize,
    members: Crowd,
    caller: Phone,
    dispatcher: Phone,
    /// Alone in a group of her own, and not in the regroup.
    in_danger: Phone,
    server: Server,
    _lab: Lab,
}

impl Scene {
    fn new(size: usize) -> Self {
        let names: Vec<String> = (0..size).map(|number| format!("u{number:05}")).collect();
        let ids: Vec<String> = names.iter().map(|name| requests::id(name)).chain([requests::id("bob")]).collect();
        let (id, limit) = (requests::id("crowd"), size as i64 + 1);
        let (room, in_room) = (requests::id("room"), ids.clone());
        let room = toml::toml! { id = room members = in_room kind = "chat" min_affiliated = 1 };
        let group = toml::toml! { id = id members = ids max_participants = limit };
        let lab = names.iter().fold(Lab::durable(), |lab, name| lab.with_user(name, "responder"));
        let lab = lab.with_entry("group", group).with_entry("group", room);
        let server = lab.start();
        let mut members = Crowd::new(&lab, &server, Tcp);
        for name in names {
            members.join(name, ["crowd".into(), "room".into()]);
            members.wait();
        }
        let [caller, dispatcher, mut in_danger] = ["bob", "alice", "carol"].map(|user| server.user(user, Udp));
        in_danger.affiliate("lounge");
        Self { size, members, caller, dispatcher, in_danger, server, _lab: lab }
    }

    fn cpu_time(&self) -> Duration {
        usage::cpu_time(self.server.id())
    }

    fn call(&mut self) -> Duration {
        self.caller.affiliate("crowd");
        let (dial, began) = (Dial::group(named("crowd")).without_floor_control(), settle());
        self.caller.begin(|client| client.call(dial));
        let (invitations, ended) = collect(&mut self.members, self.size);
        deliver(&mut self.members, invitations);
        assert_eq!(code(&self.caller.response()), 480);
        self.serve_members("ACK");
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
        deliver(&mut self.members, notices);
        self.in_danger.expect("MESSAGE");
        self.in_danger.succeed(|client| client.cancel_alert(&named("lounge"), None));
        self.in_danger.expect("MESSAGE");
        self.dispatcher.succeed(commands::cancel_regroup("flood"));
        self.serve_members("MESSAGE");
        [answered - began, ended - began, alerted - answered]
    }

    fn alert(&mut self) {
        self.caller.succeed(commands::alert("crowd"));
        self.caller.expect("MESSAGE");
        self.serve_members("MESSAGE");
        self.caller.succeed(|client| client.cancel_alert(&named("crowd"), None));
        self.caller.expect("MESSAGE");
        self.serve_members("MESSAGE");
    }

    fn disperse(&mut self) {
        self.caller.affiliate("room");
        self.caller.begin(|client| client.call(Dial::chat(named("room")).without_floor_control()));
        assert_eq!(code(&self.caller.response()), 200);
        self.members.disperse();
    }

    /// Each member gets one request with this method.
    fn serve_members(&mut self, method: &str) {
        let (requests, _) = collect(&mut self.members, self.size);
        assert!(requests.iter().all(|request| request.starts_with(method.as_bytes())));
        deliver(&mut self.members, requests);
    }
}

/// Lets the server finish with the last round, and gives the time then.
fn settle() -> Instant {
    std::thread::sleep(Duration::from_millis(500));
    Instant::now()
}

/// The next messages, and when the last had arrived.
fn collect(members: &mut Crowd, count: usize) -> (Vec<Vec<u8>>, Instant) {
    ((0..count).map(|_| members.peer.receive_bytes()).collect(), Instant::now())
}

fn deliver(members: &mut Crowd, messages: Vec<Vec<u8>>) {
    for message in messages {
        members.deliver(message);
    }
}
