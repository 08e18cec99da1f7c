//! The highest rate at which no call fails, and what is completed at each rate, beside Kamailio.

use crate::load::{Outcome, Phase};
use crate::plot;
use crate::subject::{Subject, free_address};
use std::time::Duration;

const STEP_TIME: Duration = Duration::from_secs(4);
const STEPS: [usize; 9] = [4, 8, 10, 12, 15, 18, 22, 30, 45];

type Start = fn() -> Subject;

pub fn run() -> bool {
    let subjects: [(&str, Start); 2] = [("mcptt", Subject::mcptt), ("Kamailio", || Subject::kamailio(free_address()))];
    let [(ours, our_curve), (theirs, their_curve)] = subjects.map(|(name, start)| {
        let steps = STEPS.map(|thousands| (1000 * thousands, offer(name, start, 1000 * thousands, STEP_TIME)));
        // A short step can pass on what a queue holds, so the rate must then last a whole run.
        let passed = steps.iter().filter(|(_, (is_flawless, _))| *is_flawless).map(|(rate, _)| *rate).max();
        let mut rates = std::iter::successors(passed, |rate| Some(rate * 85 / 100_000 * 1000).filter(|rate| *rate > 0));
        let highest = rates.find(|rate| offer(name, start, *rate, crate::run_time()).0).unwrap_or(0);
        (highest, (name, steps.map(|(_, (_, point))| point).to_vec()))
    });
    println!("with no failed call: mcptt {ours} a second, Kamailio {theirs}");
    println!("the plot is {}", plot::throughput(&[our_curve, their_curve]).display());
    theirs > 0 && ours > theirs
}

/// To a new server. Gives whether the rate was kept up and no call failed, and the rates offered and completed.
fn offer(name: &str, start: Start, rate: usize, time: Duration) -> (bool, (usize, usize)) {
    let subject = start();
    let outcome = subject.generator().run(&[Phase::plain(rate, time)]);
    let (Outcome { ordinary: calls, resent, .. }, (offered, completed)) =
        (&outcome, outcome.rates(1..time.as_secs() as usize));
    println!(
        "{name}, {rate} a second for {time:?}: {offered} offered, {completed} completed; in all {} shed, {} lost, {resent} resent",
        calls.shed,
        calls.lost()
    );
    (calls.completed == calls.started && offered.min(completed) >= rate * 98 / 100, (offered, completed))
}
