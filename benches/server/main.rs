//! The benchmarks of the `mcptt` program. They need Linux; `docs/reference/performance.md` has their methods.
//!
//! `cargo bench --bench server [-- NAME...]`. It exits with 1 if a target is missed.

mod calls;
mod capacity;
mod clients;
mod console;
mod crowd;
mod directory;
mod documents;
mod fan_out;
mod flood;
mod floor;
mod large;
mod limits;
mod load;
mod location;
mod multicast;
mod overload;
mod partners;
mod plot;
mod pre_established;
mod rate;
mod relay;
mod settings;
mod sheets;
mod sipp;
mod soak;
mod subject;
#[allow(dead_code, unused_imports, reason = "the tests use more of it")]
#[path = "../../tests/live/support/mod.rs"]
mod support;
mod take_over;
mod talkers;
mod times;
mod trace;

use std::process::ExitCode;
use std::time::Duration;

/// It prints its figures, and gives whether they meet their targets.
type Benchmark = fn() -> bool;

const BENCHMARKS: [(&str, Benchmark); 25] = [
    ("calls", calls::beside_kamailio),
    ("rate", rate::run),
    ("overload", overload::run),
    ("flood", flood::run),
    ("capacity", capacity::run),
    ("clients", clients::run),
    ("limits", limits::run),
    ("fan-out", fan_out::run),
    ("growth", fan_out::growth),
    ("floor", floor::run),
    ("relay", relay::run),
    ("pre-established", pre_established::run),
    ("recording", floor::recording),
    ("multicast", multicast::run),
    ("settings", settings::run),
    ("location", location::run),
    ("partners", partners::run),
    ("take-over", take_over::run),
    ("stores", calls::on_each_store),
    ("trace", trace::run),
    ("directory", directory::run),
    ("documents", documents::run),
    ("console", console::run),
    ("sheets", sheets::run),
    ("soak", soak::run),
];

/// The length of a run under load. It outlasts a transaction, so that freeing those is measured too.
fn run_time() -> Duration {
    Duration::from_secs(std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(45))
}

fn main() -> ExitCode {
    let is_name = |argument: &String| argument.starts_with(char::is_alphabetic);
    let wanted: Vec<String> = std::env::args().skip(1).filter(is_name).collect();
    let names = BENCHMARKS.map(|(name, _)| name);
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("there is no benchmark {unknown:?}; there are {}", names.join(", "));
        return ExitCode::from(2);
    }
    let chosen = BENCHMARKS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name));
    let misses = |(name, run): &(&str, Benchmark)| {
        println!("\n# {name}");
        !std::panic::catch_unwind(run).unwrap_or(false)
    };
    let missed: Vec<&str> = chosen.filter(misses).map(|(name, _)| name).collect();
    if !missed.is_empty() {
        println!("\nfailed, or missed a target: {}", missed.join(", "));
    }
    ExitCode::from(u8::from(!missed.is_empty()))
}
