//! How soon a standby serves, and speech is heard again, after the active server is killed or stopped. It needs PostgreSQL.
//!
//! `MCPTT_CLIENTS` and `MCPTT_CALLS` lower the sizes.

use crate::crowd::Crowd;
use crate::large::{USERS, directory, log_on};
use crate::support::lab::signal;
use crate::support::{Cluster, Lab, Server, code, eventually, requests};
use crate::talkers::{self, Talkers};
use mcptt::Transport::{Tcp, Udp};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

const CALLS: usize = 1000;
const ROUNDS: [&str; 6] = ["KILL", "KILL", "KILL", "TERM", "TERM", "TERM"];
const SERVING_TARGET: Duration = Duration::from_millis(1500);
const SPEECH_TARGET: Duration = Duration::from_secs(3);
const HAND_OVER_TARGET: Duration = Duration::from_millis(500);

pub fn run() -> bool {
    let size = |name: &str, most: usize| std::env::var(name).map_or(most, |it| it.parse::<usize>().unwrap().min(most));
    let (users, calls) = (size("MCPTT_CLIENTS", USERS), size("MCPTT_CALLS", CALLS));
    let cluster = Cluster::new();
    // As on two machines, each server has an address of its own for speech.
    let labs = [1, 2].map(|host| {
        let address = Ipv4Addr::new(127, 0, 0, host);
        let lab = Lab::new()
            .with("server.state", cluster.url())
            .with("server.drain_time", "30s")
            .with("media.address", address.to_string())
            .with("floor.t2", "10m")
            .with("directory.files", vec!["large.toml"]);
        std::fs::write(lab.path("large.toml"), directory(users) + &talkers::directory(calls)).unwrap();
        (lab, address)
    });
    let mut active = labs[0].0.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| active.user(user, Udp));
    let (mut core, began) = (Crowd::new(&labs[0].0, &active, Tcp), Instant::now());
    log_on(&mut core, users);
    let answered = began.elapsed();
    drop(core);
    await_store(&active);
    let records = cluster.sql("SELECT count(*) FROM mcptt_record");
    println!(
        "{users} log-ons and affiliations: answered in {answered:.1?}, {records} records stored in {:.1?}",
        began.elapsed()
    );
    let talkers = Talkers::start(&labs[0].0, &active, calls);
    talkers.await_speech(labs[0].1);

    let mut is_met = true;
    for (name, (lab, address)) in ROUNDS.into_iter().zip(labs.iter().cycle().skip(1)) {
        let standby = lab.start();
        standby.await_log("ready to take over");
        // Every call is old enough to be stored.
        std::thread::sleep(Duration::from_secs(3));
        eventually("the standby is known", || (active.http("").metric("mcptt_standbys") == 1.0).then_some(()));
        let usual = talkers.longest_gaps().pop().unwrap();

        let (mut probe, signalled) = (standby.peer("alice", Udp), Instant::now());
        signal(name, active.id());
        eventually("the standby serves", || (code(&probe.ask(&requests::options())) == 200).then_some(()));
        alice.turn_to(&standby);
        alice.call(&mut bob);
        let serving = signalled.elapsed();
        talkers.await_speech(*address);
        let gaps = talkers.longest_gaps();
        let (median, longest) = (gaps[calls / 2], gaps[calls - 1]);
        let [clients, up] = ["mcptt_clients", "mcptt_calls"].map(|series| standby.http("").metric(series) as usize);
        assert_eq!((clients, up), (users + 2 + 2 * calls, calls));
        println!(
            "SIG{name}: a completed call after {serving:.3?}; the gap in speech on {calls} calls was {median:.3?} at the \
             median and {longest:.3?} at most (before the signal, {usual:.0?})"
        );
        is_met &= match name {
            "KILL" => serving <= SERVING_TARGET && longest <= SPEECH_TARGET,
            _ => active.wait().success() && longest <= HAND_OVER_TARGET,
        };
        active = standby;
    }
    is_met
}

fn await_store(server: &Server) {
    eventually("all is stored", || (server.http("").metric("mcptt_store_lag_seconds") == 0.0).then_some(()));
}
