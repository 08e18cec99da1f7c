//! Three times what the server can serve, with calls for help among it, and the recovery afterwards.

use crate::load::{Kind, Phase};
use crate::subject::Subject;
use crate::support::OPERATOR;
use std::time::Duration;

const STEP_TIME: Duration = Duration::from_secs(4);
const CALM_TIME: Duration = Duration::from_secs(5);
const URGENT_PER_SECOND: usize = 100;
const MIN_SHARE: f64 = 0.8;
const MAX_MEGABYTES: u64 = 1000;
const MAX_RECOVERY: Duration = Duration::from_secs(2);

pub fn run() -> bool {
    let (best, time, subject) = (best_throughput(), crate::run_time(), Subject::mcptt());
    let storm = Phase { rate: 3 * best, urgent: URGENT_PER_SECOND, time };
    let outcome = subject.generator().run(&[storm, Phase::plain(best / 2, CALM_TIME)]);
    let (offered, completed) = outcome.rates(1..time.as_secs() as usize);
    let [load, share] = [offered, completed].map(|rate| rate as f64 / best as f64);
    let (calls, urgent, recovery) = (outcome.ordinary, outcome.urgent, outcome.last_shed.saturating_sub(time));
    println!(
        "for {time:?}: {offered} a second offered, {load:.2} times the best; {completed} completed, {share:.2} of it"
    );
    println!("{} calls: {} shed with Retry-After, {} lost", calls.started, calls.shed, calls.lost());
    let unanswered = subject.server().http(OPERATOR).metric("mcptt_sip_dropped_total{reason=\"flood\"}");
    println!("{unanswered} messages went unanswered at first");
    println!("{} messages resent, and {} calls that could not be ended", outcome.resent, outcome.stuck);
    println!("{} emergency calls and alerts: {} served", urgent.started, urgent.completed);
    [Kind::Ordinary, Kind::Emergency, Kind::Alert]
        .iter()
        .for_each(|kind| println!("{kind:?}: {}", outcome.delays(*kind)));
    let (megabytes, end) = (subject.megabytes("VmHWM"), (time + CALM_TIME).as_secs() as usize);
    let (asked, served) = outcome.rates((time + MAX_RECOVERY).as_secs() as usize..end);
    println!("at most {megabytes} MB; the last call was shed {recovery:.0?} after the load fell");
    println!("from {MAX_RECOVERY:?} after that fall: {asked} a second offered, {served} completed");
    let has_recovered = recovery < MAX_RECOVERY && served >= asked * 98 / 100;
    let is_safe =
        urgent.completed == urgent.started && outcome.stuck == 0 && has_recovered && megabytes < MAX_MEGABYTES;
    is_safe && load >= 2.9 && share >= MIN_SHARE
}

/// What is completed in a second over a whole run, at the highest rate that short steps reach. Those
/// end before the tables of transactions are full, so the server cannot keep that rate up.
fn best_throughput() -> usize {
    let (mut best, mut rate) = (0, 10_000);
    while rate <= 10_000.max(best * 3 / 2) {
        best = best.max(throughput(rate, STEP_TIME));
        rate += rate / 5;
    }
    throughput(best, crate::run_time())
}

fn throughput(rate: usize, time: Duration) -> usize {
    let outcome = Subject::mcptt().generator().run(&[Phase::plain(rate, time)]);
    let (_, completed) = outcome.rates(1..time.as_secs() as usize);
    println!("{rate} a second for {time:?}: {completed} completed");
    completed
}
