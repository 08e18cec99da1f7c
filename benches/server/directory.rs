//! A large directory: the time to load it, and what a reload does to signalling meanwhile.

use crate::crowd::Crowd;
use crate::large::{USERS, directory, log_on_all};
use crate::support::{Lab, OPERATOR, Peer, requests};
use crate::times::Times;
use mcptt::Transport::{Tcp, Udp};
use serde_json::{Value, json};
use std::time::{Duration, Instant};

const ROUNDS: usize = 5;
const MAX_LOAD: Duration = Duration::from_secs(3);
const MAX_STALL: Duration = Duration::from_millis(50);

pub fn run() -> bool {
    let lab = Lab::durable().with("directory.files", vec!["large.toml"]);
    let save = |users: usize| std::fs::write(lab.path("large.toml"), directory(users)).unwrap();
    save(USERS);
    let check = |_| timed(|| assert!(lab.command(&["check"]).output().unwrap().status.success()));
    let load = report("mcptt check", (0..ROUNDS).map(check).collect());

    let server = lab.start();
    let (http, mut probe) = (server.http(OPERATOR), server.peer("alice", Udp));
    log_on_all(&mut Crowd::new(&lab, &server, Tcp));
    println!("{} clients are logged on", http.metric("mcptt_clients"));
    let reload = |_| drop(http.expect(200, "POST", "/v1/reload", Value::Null));
    let change = |round| drop(http.expect(201, "PUT", &format!("/v1/users/~new{round}"), json!({ "profiles": [] })));
    watch("nothing", &mut probe, ROUNDS, |_| std::thread::sleep(Duration::from_millis(300)));
    let unchanged = watch("reload", &mut probe, ROUNDS, reload);
    save(USERS - USERS / 10);
    let shrunk = watch("reload that removes a tenth of the users", &mut probe, 1, reload);
    println!("{} clients are logged on", http.metric("mcptt_clients"));
    let changed = watch("change through the API", &mut probe, ROUNDS, change);
    load < MAX_LOAD && unchanged.max(shrunk).max(changed) < MAX_STALL
}

/// Sends OPTIONS a millisecond apart while `work` is done, and gives the longest wait for an answer.
fn watch(title: &str, probe: &mut Peer, rounds: usize, work: impl Fn(usize) + Sync) -> Duration {
    let (durations, waits) = std::thread::scope(|scope| {
        let worker = scope.spawn(|| (0..rounds).map(|round| timed(|| work(round))).collect());
        let mut waits = Vec::new();
        while !worker.is_finished() {
            waits.push(timed(|| probe.succeed(&requests::options())));
            std::thread::sleep(Duration::from_millis(1));
        }
        (worker.join().unwrap(), waits)
    });
    report(title, durations);
    report("    OPTIONS meanwhile", waits)
}

fn timed(work: impl FnOnce()) -> Duration {
    let began = Instant::now();
    work();
    began.elapsed()
}

/// Gives the worst.
fn report(title: &str, times: Vec<Duration>) -> Duration {
    let times = Times::from_iter(times);
    println!("{title}: {times}");
    times.percentile(100)
}
