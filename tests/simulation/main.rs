//! Three servers and their clients do everything at random, over a network that loses, repeats, delays
//! and reorders, while the servers crash. `docs/how-to/run-the-tests.md` says how to run more seeds.

mod actions;
mod cast;
mod dice;
mod handset;
mod ledger;
mod migration;
mod network;
mod quirks;
mod radio;
mod relay;
mod scscf;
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
use std::process::Command;
use world::World;

/// How many seeds run by default. It takes about this many for everything to happen.
const QUICK: u64 = 20;

/// `MCPTT_SEEDS` is one seed, or a range such as `0..10000`.
fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("MCPTT_SEEDS") else { return 0..QUICK };
    let number = |text: &str| text.parse::<u64>().expect("MCPTT_SEEDS is a number, or two joined by ..");
    text.split_once("..").map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

/// Runs every seed, and gives the kinds of thing that happened. A seed that fails leaves a capture.
fn run(garbled: bool) -> BTreeSet<String> {
    let (configs, mut seen, mut failed) = (cast::configs(), BTreeSet::new(), Vec::new());
    for seed in seeds() {
        let mut world = World::new(&configs, seed, garbled);
        if catch_unwind(AssertUnwindSafe(|| world.play())).is_err() {
            let kind = if garbled { "garbled" } else { "simulation" };
            let file = format!("{}/{kind}-{seed}.pcap", env!("CARGO_TARGET_TMPDIR"));
            std::fs::write(&file, world.capture()).unwrap();
            failed.push(format!("MCPTT_SEEDS={seed} failed; its messages are in {file}"));
        }
        seen.extend(world.seen());
        assert!(failed.len() < 10, "{failed:#?}");
    }
    assert!(failed.is_empty(), "{failed:#?}");
    seen
}

#[test]
fn the_promises_hold_through_faults() {
    let seen = run(false);
    if seeds().count() as u64 >= QUICK {
        let invitations =
            ["invitation to a private call", "invitation to a group call", "invitation to a regroup call"];
        let indications = ["emergency-ind", "imminentperil-ind", "alert-ind"];
        let floor = ["Granted", "Taken", "Deny", "Idle", "Revoke", "Queued", "Ack", "a turn across systems"];
        let floor = floor.into_iter().chain(["Connect", "Disconnect", "speech on a session"]);
        let speech = [
            "speech in private",
            "speech in a group",
            "speech after a take-over",
            "TCP to a client",
            "TCP across systems",
            "speech across systems",
            "a call across systems",
            "a forwarding across systems",
            "speech by multicast",
            "listening to a subchannel",
            "a call that outlived its server",
            "a call that was handed over",
            "an alert that was merged",
        ];
        let travel =
            ["a call that followed a migration", "a visitor on a group at home", "a migration that outlived a crash"];
        let kinds = invitations.into_iter().chain(indications).chain(floor).chain(speech).chain(travel);
        let wanted = actions::repertoire().chain(kinds);
        assert_eq!(wanted.filter(|kind| !seen.contains(*kind)).collect::<Vec<_>>(), [""; 0], "these never happened");
    }
}

#[test]
fn garbled_messages_cause_no_panic_and_leave_no_call() {
    run(true);
}

#[test]
fn a_seed_gives_the_same_capture_every_time_and_trace_reads_it() {
    let [first, second] = [(); 2].map(|()| {
        let mut world = World::new(&cast::configs(), 1, false);
        world.play();
        world.capture()
    });
    assert!(first == second);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, first).unwrap();
    let trace = Command::new(env!("CARGO_BIN_EXE_mcptt")).arg("trace").arg(file.path()).output().unwrap();
    let ladder = String::from_utf8(trace.stdout).unwrap();
    assert!(["INVITE", "Floor Granted"].iter().all(|label| ladder.contains(label)), "{ladder:.2000}");
}
