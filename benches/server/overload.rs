//! Three times what the server can serve, with priority requests among it, and the recovery afterwards.

use crate::load::{Kind, Phase};
use crate::rate::{climb, offer};
use crate::subject::Subject;
use crate::support::OPERATOR;
use crate::times::Times;
use std::time::Duration;

const ROUNDS: usize = 3;
const CALM_TIME: Duration = Duration::from_secs(5);
const URGENT_PER_SECOND: usize = 100;
const MIN_SHARE: f64 = 0.8;
const MAX_MEGABYTES: u64 = 1000;
const MAX_EMERGENCY_DELAY: Duration = Duration::from_millis(100);
const MAX_RECOVERY: Duration = Duration::from_secs(2);

/// Short steps end before the tables of transactions are full, so the best is what the server completes when their
/// highest rate is offered for a whole run. Each storm follows its own such run, for the machine's speed drifts.
pub fn run() -> bool {
    let rate = climb("mcptt", &mut Subject::mcptt().generator(), 1.5).iter().map(|step| step.completed).max().unwrap();
    let time = crate::run_time();
    let best = || offer("mcptt", &mut Subject::mcptt().generator(), rate, time).completed;
    let mut rounds = [(); ROUNDS].map(|()| storm(best(), time));
    rounds.sort_by(|one, other| one.0.total_cmp(&other.0));
    let share = rounds[ROUNDS / 2].0;
    let delay = rounds.iter().map(|(_, delay, _)| *delay).collect::<Times>().percentile(50);
    println!("medians: {share:.2} of the best, and {delay:.1?} for an emergency call at the 99th percentile");
    share >= MIN_SHARE && delay <= MAX_EMERGENCY_DELAY && rounds.iter().all(|(.., is_sound)| *is_sound)
}

/// Gives the share of `best` that is completed, an emergency call's delay, and whether all else is as it must be.
fn storm(best: usize, time: Duration) -> (f64, Duration, bool) {
    let subject = Subject::mcptt();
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
    for kind in [Kind::Ordinary, Kind::Emergency, Kind::Alert].iter() {
        println!("{kind:?}: {}", outcome.delays(*kind));
    }
    let (megabytes, end) = (subject.megabytes("VmHWM"), (time + CALM_TIME).as_secs() as usize);
    let (asked, served) = outcome.rates((time + MAX_RECOVERY).as_secs() as usize..end);
    println!("at most {megabytes} MB; the last call was shed {recovery:.0?} after the load fell");
    println!("from {MAX_RECOVERY:?} after that fall: {asked} a second offered, {served} completed");
    let has_recovered = recovery < MAX_RECOVERY && served >= asked * 98 / 100;
    let is_safe =
        urgent.completed == urgent.started && outcome.stuck == 0 && has_recovered && megabytes < MAX_MEGABYTES;
    (share, outcome.delays(Kind::Emergency).percentile(99), is_safe && load >= 2.9)
}
