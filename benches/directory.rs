//! A large directory: the time to load it, and what a reload does to signalling meanwhile.
//!
//! `cargo bench --bench directory`

#[path = "common/large.rs"]
mod large;
#[allow(dead_code, unused_imports, reason = "the tests use more of it")]
#[path = "../tests/live/support/mod.rs"]
mod support;

use large::{USERS, directory, log_on_all};
use mcptt::Config;
use mcptt::Transport::{Tcp, Udp};
use serde_json::{Value, json};
use std::process::ExitCode;
use std::time::{Duration, Instant};
use support::{Client, Lab, OPERATOR, requests};

const ROUNDS: usize = 5;
const MAX_LOAD: Duration = Duration::from_secs(3);
const MAX_STALL: Duration = Duration::from_millis(50);

fn main() -> ExitCode {
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let lab = Lab::durable().with("directory.files", vec!["large.toml"]);
    let save = |users: usize| std::fs::write(lab.path("large.toml"), directory(users)).unwrap();
    save(USERS);
    let check = |_| timed(|| assert!(lab.command(&["check"]).output().unwrap().status.success()));
    let load = report("mcptt check", (0..ROUNDS).map(check).collect());

    let server = lab.start();
    let (http, mut probe) = (server.http(OPERATOR), server.client("alice", Udp));
    log_on_all(&mut server.client("", Tcp), &Config::load(lab.path("lab.toml")).unwrap());
    println!("{} clients are logged on", http.metric("mcptt_clients"));
    let reload = |_| drop(http.expect(200, "POST", "/v1/reload", Value::Null));
    let change = |round| drop(http.expect(201, "PUT", &format!("/v1/users/~new{round}"), json!({ "profiles": [] })));
    watch("nothing", &mut probe, ROUNDS, |_| std::thread::sleep(Duration::from_millis(300)));
    let unchanged = watch("reload", &mut probe, ROUNDS, reload);
    save(USERS - USERS / 10);
    let shrunk = watch("reload that removes a tenth of the users", &mut probe, 1, reload);
    println!("{} clients are logged on", http.metric("mcptt_clients"));
    let changed = watch("change through the API", &mut probe, ROUNDS, change);
    ExitCode::from(u8::from(load >= MAX_LOAD || unchanged.max(shrunk).max(changed) >= MAX_STALL))
}

/// Sends OPTIONS a millisecond apart while `work` is done, and gives the longest wait for an answer.
fn watch(title: &str, probe: &mut Client, rounds: usize, work: impl Fn(usize) + Sync) -> Duration {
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
fn report(title: &str, mut times: Vec<Duration>) -> Duration {
    times.sort();
    let at = |percent: usize| times[(times.len() - 1) * percent / 100];
    println!("{title}: median {:.1?}, 99% {:.1?}, worst {:.1?}, of {}", at(50), at(99), at(100), times.len());
    at(100)
}
