//! Durable settings changes against the real server, and what they do to the time to set up a call.

use crate::support::{Lab, Phone, code, commands};
use crate::times::Times;
use mcptt::Transport::Udp;
use std::io::Write;
use std::time::{Duration, Instant};

const PHASE: Duration = Duration::from_secs(8);
const USERS: u32 = 100;
const TARGET_RATE: u32 = 2000;
const CALLS_PER_SECOND: u32 = 200;

pub fn run() -> bool {
    let names: Vec<String> = (0..USERS).map(|number| format!("u{number}")).collect();
    let lab = names.iter().fold(Lab::durable(), |lab, name| lab.with_user(name, "responder"));
    println!("to append 4 KiB and sync it on this disk: {}", sync_times(&lab));
    let server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    let mut users: Vec<Phone> = names.iter().map(|name| server.user(name, Udp)).collect();

    let mut keeps_up = true;
    // The last rate is more than can be reached, and shows the ceiling.
    for (phase, rate) in [0, TARGET_RATE, 0, TARGET_RATE, 1_000_000].into_iter().enumerate() {
        let start = Instant::now();
        let (calls, changes) = std::thread::scope(|scope| {
            let changers = users.iter_mut().zip(0..).filter(|_| rate > 0).map(|(user, index)| {
                let gap = Duration::from_secs(1) / rate;
                scope.spawn(move || paced(start + gap * index, gap * USERS, |turn| change(user, phase, turn)))
            });
            let changers: Vec<_> = changers.collect();
            let calls = paced(start, Duration::from_secs(1) / CALLS_PER_SECOND, |_| call(&mut alice, &mut bob));
            (calls, changers.into_iter().flat_map(|thread| thread.join().unwrap()).collect::<Vec<_>>())
        });
        let reached = changes.len() as f64 / PHASE.as_secs_f64();
        keeps_up &= reached >= 0.99 * f64::from(rate.min(TARGET_RATE));
        println!("{reached:.0} changes a second");
        println!("    call set-up: {}", Times::from_iter(calls));
        if rate > 0 {
            println!("    change:      {}", Times::from_iter(changes));
        }
    }
    keeps_up
}

/// Takes a turn at each interval for one phase, and gives the times that the turns report.
fn paced(start: Instant, interval: Duration, mut take: impl FnMut(u32) -> Duration) -> Vec<Duration> {
    let turns = (0..).take_while(|turn| interval * *turn < PHASE && start.elapsed() < PHASE);
    let times = turns.map(|turn| {
        std::thread::sleep((start + interval * turn).saturating_duration_since(Instant::now()));
        take(turn)
    });
    times.collect()
}

/// From the INVITE to its 200.
fn call(caller: &mut Phone, callee: &mut Phone) -> Duration {
    let (invite, began) = (commands::call("bob"), Instant::now());
    let call = caller.begin(invite);
    callee.expect("INVITE");
    let (answer, took) = (caller.response(), began.elapsed());
    assert_eq!(code(&answer), 200);
    callee.expect("ACK");
    caller.hang_up(call, callee);
    took
}

/// From the request to its 200. Each name is new, so each change must be written.
fn change(user: &mut Phone, phase: usize, turn: u32) -> Duration {
    let name = format!("Carol {phase}.{turn}");
    let (request, began) = (commands::forward_as(&name), Instant::now());
    user.succeed(request);
    let took = began.elapsed();
    user.expect("MESSAGE");
    took
}

fn sync_times(lab: &Lab) -> Times {
    let mut file = std::fs::File::create(lab.path("probe")).unwrap();
    let sync = |_| {
        let began = Instant::now();
        file.write_all(&[1; 4096]).and_then(|()| file.sync_all()).unwrap();
        began.elapsed()
    };
    (0..200).map(sync).collect()
}
