//! The server's memory with many clients and with many calls, and what its size does to the cost of a call.

use crate::load::{Generator, Phase};
use crate::subject::Subject;
use crate::support::{Lab, Phone, usage};
use mcptt::Transport::Tcp;
use std::time::Duration;

const HELD_CALLS: u32 = 50_000;
const MAX_BYTES_A_CALL: u64 = 8000;
const CLIENTS: [usize; 2] = [10_000, 1_000_000];
const MAX_MEGABYTES: u64 = 2000;
const MAX_GROWTH: f64 = 1.2;
const CALLS_PER_SECOND: usize = 2000;

pub fn run() -> bool {
    held_calls() & clients()
}

fn held_calls() -> bool {
    let lab = Lab::durable().with("limits.calls_per_user", HELD_CALLS);
    let server = lab.start();
    let mut phones = ["alice", "bob"].map(|user| server.user(user, Tcp));
    let before = usage::kibibytes(server.id(), "VmRSS");
    hold(&mut phones, HELD_CALLS as usize);
    let each = (usage::kibibytes(server.id(), "VmRSS") - before) * 1024 / u64::from(HELD_CALLS);
    println!("{HELD_CALLS} calls held: {each} bytes each");
    each < MAX_BYTES_A_CALL
}

/// Sets up calls, and leaves them to the server: the clients forget them, and so do not grow.
pub fn hold([caller, callee]: &mut [Phone; 2], calls: usize) {
    for _ in 0..calls {
        caller.establish(callee);
        caller.restart();
        callee.restart();
    }
}

/// Both servers carry their calls at the same time, so that the machine treats them alike.
fn clients() -> bool {
    let subjects = CLIENTS.map(|count| Subject::mcptt_with(Lab::durable(), count));
    let logged_on = subjects.each_ref().map(|subject| subject.megabytes("VmRSS"));
    // The transactions of the log-ons expire, and are no part of a call's cost.
    std::thread::sleep(subjects[0].linger());
    let mut loads = subjects.each_ref().map(|subject| (subject, subject.generator()));
    let mut rounds = [(); 3].map(|()| {
        std::thread::scope(|scope| {
            loads
                .each_mut()
                .map(|(subject, load)| scope.spawn(|| cost(subject, load)))
                .map(|thread| thread.join().unwrap())
        })
    });
    let growth = |[small, large]: [Duration; 2]| large.div_duration_f64(small);
    rounds.sort_by(|one, other| growth(*one).total_cmp(&growth(*other)));
    let (costs, growth) = (rounds[1], growth(rounds[1]));
    let peaks = subjects.each_ref().map(|subject| subject.megabytes("VmHWM"));
    for (at, count) in CLIENTS.into_iter().enumerate() {
        println!("{count} clients: {} MB, at most {} MB; {:.1?} of CPU a call", logged_on[at], peaks[at], costs[at]);
    }
    println!("a hundred times the clients take {growth:.2} times the CPU a call");
    peaks[1] < MAX_MEGABYTES && growth <= MAX_GROWTH
}

fn cost(subject: &Subject, load: &mut Generator) -> Duration {
    let before = subject.cpu_time();
    let calls = load.run(&[Phase::plain(CALLS_PER_SECOND, crate::run_time())]).ordinary;
    assert_eq!(calls.completed, calls.started);
    (subject.cpu_time() - before) / calls.started as u32
}
