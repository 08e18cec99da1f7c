//! A large directory: the time to load it and to change it, and what that does to signalling meanwhile.

use crate::crowd::Crowd;
use crate::large::{USERS, directory, log_on_all};
use crate::support::usage::kibibytes;
use crate::support::{Lab, OPERATOR, Peer, Server, requests};
use crate::times::Times;
use mcptt::Transport::{Tcp, Udp};
use serde_json::{Value, json};
use std::time::{Duration, Instant};

const ROUNDS: usize = 5;
const MAX_LOAD: Duration = Duration::from_secs(3);
const CHANGES: usize = 1000;
/// How many users and groups are added before the changes are timed again.
const BACKLOG: usize = 30_000;
const MAX_CHANGE: Duration = Duration::from_millis(5);
const MAX_STALL: Duration = Duration::from_millis(50);

pub fn run() -> bool {
    let lab = Lab::durable().with("directory.files", vec!["large.toml"]);
    let save = |users: usize| std::fs::write(lab.path("large.toml"), directory(users)).unwrap();
    save(USERS);
    let check = |_| timed(|| assert!(lab.command(&["check"]).output().unwrap().status.success()));
    let load = report("mcptt check", (0..ROUNDS).map(check).collect()).percentile(100);

    let server = start(&lab);
    let (http, mut probe) = (server.http(OPERATOR), server.peer("alice", Udp));
    let reload = |_| drop(http.expect(200, "POST", "/v1/reload", Value::Null));
    watch("nothing", &mut probe, ROUNDS, |_| std::thread::sleep(Duration::from_millis(300)));
    let (_, unchanged) = watch("reload", &mut probe, ROUNDS, reload);
    save(USERS - USERS / 10);
    let (_, shrunk) = watch("reload that removes a tenth of the users", &mut probe, 1, reload);
    println!("{} clients are logged on", http.metric("mcptt_clients"));
    let change = |round| drop(http.expect(201, "PUT", &format!("/v1/users/~new{round}"), json!({ "profiles": [] })));
    let (_, stored) = watch("a new user, stored on the disk", &mut probe, CHANGES, change);
    drop(server);

    save(USERS);
    let (change, changing) = changes(&start(&lab.without("server.state")));
    load < MAX_LOAD && change < MAX_CHANGE && unchanged.max(shrunk).max(stored).max(changing) < MAX_STALL
}

fn start(lab: &Lab) -> Server {
    let server = lab.start();
    report_memory("loaded", &server);
    log_on_all(&mut Crowd::new(lab, &server, Tcp));
    println!("{} clients are logged on", server.http(OPERATOR).metric("mcptt_clients"));
    report_memory("logged on", &server);
    server
}

/// Gives the highest 99th percentile of any kind of change, and the longest wait for SIP meanwhile.
fn changes(server: &Server) -> (Duration, Duration) {
    let (http, mut probe) = (server.http(OPERATOR), server.peer("alice", Udp));
    let put = |status, path: String, entry| drop(http.expect(status, "PUT", &path, entry));
    let user = |alias: String| json!({ "alias": alias, "profiles": ["responder"] });
    let group = |first: usize| json!({ "members": Vec::from_iter((first..first + 30).map(|n| format!("~u{n:05}"))) });
    let mut measure = |pass: usize| {
        let users = |n| put(200, format!("/v1/users/~u{:05}", n * 97), user(format!("Renamed {pass} {n}")));
        let groups = |n| put(200, format!("/v1/groups/~g{:05}", n * 7), group(n * 70 + 15 + pass));
        [watch("a user", &mut probe, CHANGES, users), watch("a group of 30", &mut probe, CHANGES, groups)]
    };
    let first = measure(0);
    for number in 0..BACKLOG {
        match number % 3 {
            0 => put(201, format!("/v1/groups/~added{number}"), group(number * 3)),
            _ => put(201, format!("/v1/users/~added{number}"), user(format!("Added {number}"))),
        }
    }
    report_memory(&format!("with {BACKLOG} more changes"), server);
    let all = [first, measure(1)].concat();
    let profile = |status| put(status, "/v1/profiles/responder".into(), json!({ "allow": ["private-call"] }));
    watch("the profile of every user", &mut probe, ROUNDS, |_| profile(200));
    watch("reload", &mut probe, ROUNDS, |_| drop(http.expect(200, "POST", "/v1/reload", Value::Null)));
    all.into_iter().fold(Default::default(), |worst, (time, wait)| (worst.0.max(time), worst.1.max(wait)))
}

pub fn report_memory(title: &str, server: &Server) {
    println!("memory, {title}: {} MiB", kibibytes(server.id(), "VmRSS") / 1024);
}

/// Sends OPTIONS a millisecond apart while `work` is done. Gives the 99th percentile of the work,
/// and the longest wait for an answer.
pub fn watch(title: &str, probe: &mut Peer, rounds: usize, work: impl Fn(usize) + Sync) -> (Duration, Duration) {
    let (durations, waits) = std::thread::scope(|scope| {
        let worker = scope.spawn(|| (0..rounds).map(|round| timed(|| work(round))).collect());
        let mut waits = Vec::new();
        while !worker.is_finished() {
            waits.push(timed(|| probe.succeed(&requests::options())));
            std::thread::sleep(Duration::from_millis(1));
        }
        (worker.join().unwrap(), waits)
    });
    (report(title, durations).percentile(99), report("    OPTIONS meanwhile", waits).percentile(100))
}

fn timed(work: impl FnOnce()) -> Duration {
    let began = Instant::now();
    work();
    began.elapsed()
}

fn report(title: &str, times: Vec<Duration>) -> Times {
    let times = Times::from_iter(times);
    println!("{title}: {times}");
    times
}
