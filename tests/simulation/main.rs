//! Two servers and their clients do everything at random, over a network that loses, repeats, delays
//! and reorders, while the servers crash. `docs/architecture.md` says how to run more seeds.

mod actions;
mod cast;
mod client;
mod witness;
mod world;

#[allow(dead_code, unused_imports, reason = "these tests need only part of it")]
#[path = "../flows/support/mod.rs"]
mod flows;
#[allow(dead_code, reason = "these tests need only part of it")]
#[path = "../capture/support/packets.rs"]
mod packets;

use std::collections::BTreeSet;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use world::World;

/// `MCPTT_SEEDS` is one seed, or a range such as `0..10000`.
fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("MCPTT_SEEDS") else { return 0..6 };
    let number = |text: &str| text.parse::<u64>().expect("MCPTT_SEEDS is a number, or two joined by ..");
    text.split_once("..").map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

/// Runs every seed, and gives the kinds of thing that happened. A seed that fails leaves a capture.
fn run(garbled: bool) -> BTreeSet<String> {
    let (configs, mut seen, mut failed) = (cast::configs(), BTreeSet::new(), Vec::new());
    for seed in seeds() {
        let mut world = World::new(&configs, seed, garbled);
        if catch_unwind(AssertUnwindSafe(|| world.play())).is_err() {
            let file = format!("{}/simulation-{seed}.pcap", env!("CARGO_TARGET_TMPDIR"));
            std::fs::write(&file, world.capture()).unwrap();
            failed.push(format!("MCPTT_SEEDS={seed} failed; its messages are in {file}"));
        }
        seen.append(&mut world.witness.seen);
        assert!(failed.len() < 10, "{failed:#?}");
    }
    assert!(failed.is_empty(), "{failed:#?}");
    seen
}

#[test]
fn the_promises_hold_through_faults() {
    let seen = run(false);
    if seeds().count() >= 6 {
        let wanted = ["private call", "group call", "regroup call", "regroup", "cancellation", "settings", "emergency"];
        assert!(wanted.iter().all(|kind| seen.contains(*kind)), "too little happened: {seen:?}");
    }
}

#[test]
fn garbled_messages_cause_no_panic_and_leave_no_call() {
    run(true);
}

#[test]
fn a_seed_gives_the_same_messages_every_time() {
    let [first, second] = [(); 2].map(|()| {
        let mut world = World::new(&cast::configs(), 1, false);
        world.play();
        world.capture()
    });
    assert!(first == second);
}
