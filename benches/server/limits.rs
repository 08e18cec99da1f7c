//! The limits whose defaults are too large for a test: each is reached, and then passed by one.
//! On the way there, what one more costs must not depend on how many there are.

use crate::capacity::hold;
use crate::support::requests::{self, Request, id};
use crate::support::{Lab, Peer, Server, code, commands, usage};
use mcptt::Transport::{Tcp, Udp};
use mcptt::sip::{Message, Name};
use std::ops::Range;
use std::time::{Duration, Instant};

const PARTS: usize = 5;
/// Of the last part's CPU time to the first's. It would be 9 if each cost as much as there were before it.
const MAX_GROWTH: f64 = 3.0;
const MAX_TIME: Duration = Duration::from_secs(200);
/// So many requests are sent before their answers are read.
const BATCH: usize = 50;
const CREW: [&str; 5] = ["alice", "bob", "carol", "dave", "erin"];

pub fn run() -> bool {
    let for_one = transactions("transactions_per_user", 500_000, &CREW[..1], 300);
    for_one & transactions("transactions", 2_000_000, &CREW, 800) & call_legs() & registrations() & subscriptions()
}

/// T1 is lengthened, so that none ends meanwhile.
fn transactions(key: &str, limit: usize, users: &[&str], megabytes: u64) -> bool {
    let lab = Lab::durable().with("timers.t1", "4s");
    let (server, log_on) = (lab.start(), requests::log_on("alice", &Server::token("alice")));
    let mut core = server.peer("", Udp);
    let is_linear = fill(&server, key, (limit, megabytes), |numbers| {
        for number in numbers.clone() {
            core.user = users[(limit - 1 - number) % users.len()].into();
            // An OPTIONS would be answered past the limit too.
            core.begin(&if number + 1 == limit { log_on.clone() } else { requests::options() });
        }
        for _ in numbers {
            assert!(core.receive_bytes().starts_with(b"SIP/2.0 200 "));
        }
    });
    is_linear & is_refusal(&core.ask(&log_on))
}

fn call_legs() -> bool {
    let lab = Lab::durable().with("limits.calls_per_user", 1_000_000);
    let server = lab.start();
    let mut phones = ["alice", "bob"].map(|user| server.user(user, Tcp));
    let is_linear = fill(&server, "call_legs", (500_000, 2000), |legs| hold(&mut phones, legs.len() / 2));
    is_linear & is_refusal(&phones[0].ask(commands::call("bob")))
}

fn registrations() -> bool {
    let (lab, limit) = (Lab::durable(), 1_000_000);
    let server = lab.start();
    let mut core = server.peer("scscf", Tcp);
    let request = Request::bare("REGISTER").field("Contact", &format!("<sip:{};transport=tcp>", core.listening));
    let register = |core: &mut Peer, number: usize| {
        core.send(core.write(&request).replacen("To: <sip:mcptt@", &format!("To: <sip:radio{number}@"), 1));
    };
    let is_linear = fill(&server, "registrations", (limit, 1500), |numbers| {
        for number in numbers.clone() {
            register(&mut core, number);
        }
        for _ in numbers {
            assert_eq!(code(&core.response()), 200);
        }
    });
    register(&mut core, limit);
    is_linear & is_refusal(&core.response())
}

/// A thousand users each subscribe to a thousand groups.
fn subscriptions() -> bool {
    const EACH: usize = 1000;
    let names: Vec<String> = (0..EACH).map(|number| format!("user{number}")).collect();
    let ids: Vec<String> = names.iter().map(|name| id(name)).collect();
    let group = |number: usize| {
        let (group, ids) = (id(&format!("group{number}")), ids.clone());
        toml::toml! { id = group may_list = ids }
    };
    let lab = names.iter().fold(Lab::durable(), |lab, name| lab.with_user(name, "responder"));
    let lab = (0..EACH).fold(lab, |lab, number| lab.with_entry("group", group(number)));
    let server = lab.start();
    let mut core = server.phone(&names[0], Tcp);
    let is_linear = fill(&server, "subscriptions", (EACH * EACH, 3000), |numbers| {
        if numbers.start % EACH == 0 {
            core.peer.user = names[numbers.start / EACH].clone();
            core.restart();
            core.log_on();
        }
        for number in numbers.clone() {
            core.begin(commands::watch_members(&format!("group{}", number % EACH)));
        }
        for _ in numbers.clone() {
            assert_eq!(code(&core.response()), 200);
        }
        for _ in numbers {
            core.expect("NOTIFY");
        }
    });
    is_linear & is_refusal(&server.user("bob", Tcp).ask(commands::watch_affiliations))
}

/// Has `add` make `limit` of something, a batch at a time. Gives whether the cost was linear, and within the caps.
fn fill(server: &Server, key: &str, (limit, megabytes): (usize, u64), mut add: impl FnMut(Range<usize>)) -> bool {
    let (began, size) = (Instant::now(), limit / PARTS);
    let used = || (usage::cpu_time(server.id()), usage::kibibytes(server.id(), "VmRSS") * 1024);
    let costs: [(Duration, u64); PARTS] = std::array::from_fn(|part| {
        let before = used();
        for first in (part * size..(part + 1) * size).step_by(BATCH) {
            assert!(began.elapsed() < MAX_TIME, "only {first} of {key} in {MAX_TIME:?}");
            add(first..first + BATCH);
        }
        let after = used();
        ((after.0 - before.0) / size as u32, after.1.saturating_sub(before.1) / size as u64)
    });
    let peak = usage::kibibytes(server.id(), "VmHWM") * 1024 / 1_000_000;
    println!("{limit} {key} in {:.0?}, and at most {peak} MB", began.elapsed());
    println!("    CPU and bytes for each, by fifths: {costs:.1?}");
    costs[PARTS - 1].0.div_duration_f64(costs[0].0) <= MAX_GROWTH && peak <= megabytes
}

fn is_refusal(response: &Message) -> bool {
    println!("    one more: {}", response.start_line());
    code(response) == 500 && response.header(Name::RetryAfter).is_some()
}
