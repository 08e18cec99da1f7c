//! Every test of the SIPp kit, round after round over UDP and TCP, and the server's memory meanwhile.

use crate::support::{Lab, mcptt, usage};
use mcptt::Transport::{Tcp, Udp};
use std::process::Command;
use std::time::{Duration, Instant};

const TIME: Duration = Duration::from_secs(15 * 60);
/// Each with its calls a second. A test lasts ten seconds.
const TESTS: [(&str, usize); 5] =
    [("private-call", 1000), ("forwarded-call", 200), ("group-call", 100), ("regroup", 25), ("alert", 50)];
const MAX_GROWTH: f64 = 1.05;

pub fn run() -> bool {
    let kit = tempfile::tempdir().unwrap();
    assert!(mcptt(&["lab", "--users", "2000", "--out"]).arg(kit.path()).output().unwrap().status.success());
    let lab = Lab::from_text(&std::fs::read_to_string(kit.path().join("mcptt.toml")).unwrap());
    let (server, began, mut sizes) = (lab.start(), Instant::now(), Vec::new());
    for transport in [Udp, Tcp].into_iter().cycle().take_while(|_| began.elapsed() < TIME) {
        for (place, (test, rate)) in TESTS.into_iter().enumerate() {
            let mut command = Command::new(kit.path().join("run"));
            command.args([test, "-t", &transport.to_string(), "-r", &rate.to_string()]);
            // The first of a round logs everyone on again, and affiliates them.
            command.args(["-p", &server.address(transport).port().to_string()]).args((place > 0).then_some("-k"));
            let output = command.output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
        }
        let megabytes = usage::kibibytes(server.id(), "VmRSS") as f64 * 1024e-6;
        println!("after {:.0?}, over {transport}: {megabytes:.1} MB", began.elapsed());
        sizes.push(megabytes);
    }
    let (rounds, most) = (sizes.len(), |sizes: &[f64]| sizes.iter().copied().fold(0.0, f64::max));
    let (early, late) = (most(&sizes[..rounds / 3]), most(&sizes[rounds - rounds / 3..]));
    println!(
        "{rounds} rounds with no failed call; at most {early:.1} MB in the first third, and {late:.1} MB in the last"
    );
    late <= early * MAX_GROWTH
}
