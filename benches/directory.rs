//! A large directory: the time to load it, and what a reload does to signalling meanwhile.
//!
//! `cargo bench --bench directory`

#[allow(dead_code, unused_imports, reason = "the tests use more of it")]
#[path = "../tests/live/support/mod.rs"]
mod support;

use mcptt::Config;
use mcptt::Transport::{Tcp, Udp};
use serde_json::{Value, json};
use std::fmt::Write;
use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};
use support::{Client, Lab, OPERATOR, requests};

const USERS: usize = 100_000;
const GROUPS: usize = 10_000;
const MEMBERS: usize = 30;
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

/// Each user is in three groups.
fn directory(users: usize) -> String {
    let (mut text, id) = (String::new(), |name: char, number: usize| requests::id(&format!("{name}{number:05}")));
    for user in 0..users {
        let (id, agency) = (id('u', user), user % 50);
        let rest = format!("alias = \"Unit {user}\"\norganisation = \"Agency {agency}\"\nprofiles = [\"responder\"]");
        writeln!(text, "[[user]]\nid = {id:?}\n{rest}").unwrap();
    }
    for group in 0..GROUPS {
        let members = (0..MEMBERS).map(|place| (group * (USERS / GROUPS) + place) % USERS);
        let members: Vec<String> = members.filter(|user| *user < users).map(|user| id('u', user)).collect();
        writeln!(text, "[[group]]\nid = {:?}\nalias = \"Group {group}\"\nmembers = {members:?}", id('g', group))
            .unwrap();
    }
    text
}

/// Everyone logs on and affiliates to one group, a hundred at a time over one connection.
fn log_on_all(core: &mut Client, config: &Config) {
    for first in (0..USERS).step_by(100) {
        for user in first..first + 100 {
            let name = format!("u{user:05}");
            let token = config.issue_token(&requests::id(&name), SystemTime::now() + Duration::from_secs(3600));
            core.user = name.clone();
            core.begin(&requests::log_on(&name, &token.unwrap()));
            core.begin(&requests::affiliate(&name, &format!("g{:05}", user / (USERS / GROUPS))));
        }
        (0..200).for_each(|_| assert_eq!(support::code(&core.response()), 200));
    }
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
