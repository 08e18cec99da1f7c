//! How soon a standby serves after the active server is killed. It needs PostgreSQL.

use crate::crowd::Crowd;
use crate::large::{USERS, directory, log_on_all};
use crate::support::lab::signal;
use crate::support::{Cluster, Lab, code, eventually, requests};
use mcptt::Transport::{Tcp, Udp};
use std::time::{Duration, Instant};

const ROUNDS: usize = 3;
const TARGET: Duration = Duration::from_secs(3);

pub fn run() -> bool {
    let cluster = Cluster::new();
    let lab = Lab::new().with("server.state", cluster.url()).with("directory.files", vec!["large.toml"]);
    std::fs::write(lab.path("large.toml"), directory(USERS)).unwrap();
    let mut active = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| active.user(user, Udp));
    let (mut core, began) = (Crowd::new(&lab, &active, Tcp), Instant::now());
    log_on_all(&mut core);
    let answered = began.elapsed();
    drop(core);
    eventually("all is stored", || (active.http("").metric("mcptt_store_lag_seconds") == 0.0).then_some(()));
    let records = cluster.sql("SELECT count(*) FROM mcptt_record");
    println!(
        "{USERS} log-ons and affiliations: answered in {answered:.1?}, {records} records stored in {:.1?}",
        began.elapsed()
    );

    let mut worst = Duration::ZERO;
    for _ in 0..ROUNDS {
        let standby = lab.start();
        standby.await_log("standing by");
        let (mut probe, killed) = (standby.peer("alice", Udp), Instant::now());
        signal("KILL", active.id());
        eventually("the standby serves", || (code(&probe.ask(&requests::options())) == 200).then_some(()));
        alice.turn_to(&standby);
        alice.call(&mut bob);
        let time = killed.elapsed();
        let clients = standby.http("").metric("mcptt_clients");
        assert_eq!(clients as usize, USERS + 2);
        println!("from SIGKILL to a completed call: {time:.2?}, with {clients} clients");
        (active, worst) = (standby, worst.max(time));
    }
    worst <= TARGET
}
