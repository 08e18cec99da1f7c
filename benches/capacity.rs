//! The real server's memory with many clients and with many calls, and what its size does to the
//! cost of a call. Linux only.
//!
//! `cargo bench --bench capacity`

#[allow(dead_code, unused_imports, reason = "the tests use more of it")]
#[path = "../tests/live/support/mod.rs"]
mod support;

use mcptt::Config;
use mcptt::Transport::Tcp;
use std::time::{Duration, SystemTime};
use support::{Lab, Server, code, requests, usage};

const GROUP_SIZE: usize = 100;
const GROUPS_EACH: usize = 5;
const CALLS: usize = 20_000;
const HELD_CALLS: u32 = 50_000;

fn main() {
    // `cargo test --all-targets` runs this too, without the flag.
    if std::env::args().any(|argument| argument == "--bench") {
        held_calls();
        clients(10_000);
        clients(100_000);
    }
}

fn held_calls() {
    let lab = Lab::durable().with("limits.calls_per_user", HELD_CALLS);
    let server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Tcp));
    let before = usage::kibibytes(server.id(), "VmRSS");
    for _ in 0..HELD_CALLS {
        alice.begin(&requests::call("bob", 0));
        bob.accept("INVITE");
        let answer = alice.response();
        assert_eq!(code(&answer), 200);
        alice.follow(&answer, "ACK");
        bob.request("ACK");
    }
    let growth = usage::kibibytes(server.id(), "VmRSS") - before;
    println!("{HELD_CALLS} calls held: {} bytes each", growth * 1024 / u64::from(HELD_CALLS));
}

fn clients(count: usize) {
    let name = |number: usize| format!("{:06}", number % count);
    let (server, lab) = start(count, name);
    let config = Config::load(lab.path("lab.toml")).unwrap();
    // Half of the users are behind each connection.
    let mut links = [(); 2].map(|()| server.client("", Tcp));
    for number in 0..count {
        let (link, user) = (&mut links[number % 2], name(number));
        let token = config.issue_token(&requests::id(&user), SystemTime::now() + Duration::from_secs(3600)).unwrap();
        let groups: Vec<String> = (0..GROUPS_EACH).map(|kind| group(kind, number / GROUP_SIZE)).collect();
        link.user = user.clone();
        link.succeed(&requests::log_on(&user, &token));
        link.succeed(&requests::affiliate(&user, &groups.iter().map(String::as_str).collect::<Vec<_>>()));
    }
    std::thread::sleep(Duration::from_secs(2));
    let [now, peak] = ["VmRSS", "VmHWM"].map(|field| usage::kibibytes(server.id(), field) * 1024 / 1_000_000);

    let ([caller, callee], before) = (&mut links, usage::cpu_time(server.id()));
    for call in 0..CALLS {
        (caller.user, callee.user) = (name(call * 2 * 7919), name(call * 2 * 104_729 + 1));
        caller.call(callee);
    }
    let cpu = (usage::cpu_time(server.id()) - before) / CALLS as u32;
    println!("{count} clients: {now} MB, at most {peak} MB; {} µs of CPU a call", cpu.as_micros());
}

fn group(kind: usize, number: usize) -> String {
    format!("group{kind}-{number}")
}

fn start(count: usize, name: impl Fn(usize) -> String) -> (Server, Lab) {
    let mut lab = (0..count).fold(Lab::durable(), |lab, number| lab.with_user(&name(number), "responder"));
    for (kind, number) in (0..GROUPS_EACH).flat_map(|kind| (0..count / GROUP_SIZE).map(move |number| (kind, number))) {
        let members: Vec<_> = (0..GROUP_SIZE).map(|place| requests::id(&name(number * GROUP_SIZE + place))).collect();
        let id = requests::id(&group(kind, number));
        lab = lab.with_entry("group", toml::toml! { id = id members = members });
    }
    (lab.start(), lab)
}
