//! The highest rate at which no call fails, and what is completed at each rate, beside Kamailio.

use crate::load::{Generator, Outcome, Phase};
use crate::plot;
use crate::subject::{Subject, free_address};
use std::time::Duration;

const STEP_TIME: Duration = Duration::from_secs(4);
const FIRST_RATE: usize = 2000;
const MIN_RATIO: f64 = 1.5;

type Start = fn() -> Subject;

/// All its figures are calls a second.
pub struct Step {
    rate: usize,
    offered: usize,
    pub completed: usize,
    /// Whether the rate was kept up, and no call failed.
    is_flawless: bool,
}

pub fn run() -> bool {
    let subjects: [(&str, Start); 2] = [("mcptt", Subject::mcptt), ("Kamailio", || Subject::kamailio(free_address()))];
    let [(ours, our_curve), (theirs, their_curve)] = subjects.map(|(name, start)| {
        // One server takes every step. A new one is slow until the system has given it its memory, and Kamailio takes much.
        let subject = start();
        let load = &mut subject.generator();
        let steps = climb(name, load, 3.0);
        std::thread::sleep(subject.linger());
        // A short step can pass on what a queue holds, so the rate must then last a whole run.
        let passed = steps.iter().filter(|step| step.is_flawless).map(|step| step.rate).max();
        let mut rates = std::iter::successors(passed, |rate| Some(rate * 90 / 10_000 * 100).filter(|rate| *rate > 0));
        let highest = rates.find(|rate| lasts(name, load, *rate)).unwrap_or(0);
        (highest, (name, steps.iter().map(|step| (step.offered, step.completed)).collect()))
    });
    println!("with no failed call: mcptt {ours} a second, Kamailio {theirs}");
    println!("the plot is {}", plot::throughput(&[our_curve, their_curve]).display());
    theirs > 0 && ours as f64 >= MIN_RATIO * theirs as f64
}

/// Whether two runs of three are flawless.
fn lasts(name: &str, load: &mut Generator, rate: usize) -> bool {
    let mut passes = || offer(name, load, rate, crate::run_time()).is_flawless;
    let (first, second) = (passes(), passes());
    if first == second { first } else { passes() }
}

/// Short steps, each a fifth higher, up to `reach` times the most that has been completed.
pub fn climb(name: &str, load: &mut Generator, reach: f64) -> Vec<Step> {
    let mut steps = vec![offer(name, load, FIRST_RATE, STEP_TIME)];
    loop {
        let rate = steps[steps.len() - 1].rate * 120 / 10_000 * 100;
        if steps.iter().all(|step| rate as f64 > reach * step.completed as f64) {
            return steps;
        }
        steps.push(offer(name, load, rate, STEP_TIME));
    }
}

pub fn offer(name: &str, load: &mut Generator, rate: usize, time: Duration) -> Step {
    let outcome = load.run(&[Phase::plain(rate, time)]);
    let (Outcome { ordinary: calls, resent, .. }, (offered, completed)) =
        (&outcome, outcome.rates(1..time.as_secs() as usize));
    println!(
        "{name}, {rate} a second for {time:?}: {offered} offered, {completed} completed; in all {} shed, {} lost, {resent} resent",
        calls.shed,
        calls.lost()
    );
    let is_flawless = calls.completed == calls.started && offered.min(completed) >= rate * 98 / 100;
    Step { rate, offered, completed, is_flawless }
}
