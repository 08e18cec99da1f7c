//! The CPU that a private call takes under SIPp, and the delay that the server adds to its set-up.

use crate::load::{Kind, Phase};
use crate::plot;
use crate::sipp::{self, CALLS_PER_SECOND, Calls};
use crate::subject::{Subject, USERS, free_address};
use crate::support::{Cluster, Lab};
use crate::times::Times;
use mcptt::Transport::Udp;
use nix::time::{ClockId, clock_gettime};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

const ROUNDS: usize = 3;
const MAX_RATIO: f64 = 0.7;
const MAX_DELAY: Duration = Duration::from_millis(2);
const MAX_STORE_RATIO: f64 = 1.1;
/// SIPp's clock is too coarse, so the load generator makes this many more calls a second, and times them.
const PROBES: usize = 20;

/// A server that has carried the calls, and may still hold their transactions.
struct Run {
    subject: Subject,
    cpu_before: Duration,
    ended: Instant,
    calls: Calls,
    delays: Times,
}

struct Figures {
    cpu: Duration,
    delay: Duration,
    failed: u64,
}

/// The servers take turns. Loaded at once, they and their SIPps would swamp two slow CPUs.
pub fn beside_kamailio() -> bool {
    println!("{CALLS_PER_SECOND} calls a second for {:?}, over UDP, each held for 200 ms", crate::run_time());
    let mut rounds = [(); ROUNDS].map(|()| {
        // The relay has its run while mcptt's transactions expire.
        let (ours, relay) = (Run::mcptt(Lab::durable()), relay());
        let (ours, callee) = (ours.finish("mcptt"), free_address());
        let theirs = Run::new(Subject::kamailio(callee), callee).finish("Kamailio");
        let [ratio, floor] = [ours.cpu, relay].map(|cpu| cpu.div_duration_f64(theirs.cpu));
        println!("of Kamailio's CPU, mcptt takes {ratio:.2}, and a bare relay {floor:.2}");
        (ratio, Figures { failed: ours.failed + theirs.failed, ..ours }, [theirs.cpu, relay])
    });
    rounds.sort_by(|one, other| one.0.total_cmp(&other.0));
    let (ratio, Figures { cpu, .. }, [theirs, relay]) = rounds[ROUNDS / 2];
    let bars = [("mcptt", cpu), ("Kamailio", theirs), ("a bare relay", relay)];
    println!("the plot is {}", plot::cost("calls", "a private call", &bars).display());
    let delay = rounds.iter().map(|(_, ours, _)| ours.delay).collect::<Times>().percentile(50);
    println!("medians: {ratio:.2} of Kamailio's CPU, and {delay:.2?} added at the 99th percentile");
    rounds.iter().all(|(_, round, _)| round.failed == 0) && ratio <= MAX_RATIO && delay < MAX_DELAY
}

pub fn on_each_store() -> bool {
    let cluster = Cluster::new();
    let [sqlite, postgres] = [Lab::durable(), Lab::new().with("server.state", cluster.url())].map(Run::mcptt);
    let (sqlite, postgres) = (sqlite.finish("SQLite"), postgres.finish("PostgreSQL"));
    let ratio = postgres.cpu.div_duration_f64(sqlite.cpu);
    println!("on PostgreSQL, mcptt takes {ratio:.2} times the CPU that it takes on SQLite");
    sqlite.failed + postgres.failed == 0 && ratio <= MAX_STORE_RATIO
}

impl Run {
    fn mcptt(lab: Lab) -> Self {
        let subject = Subject::mcptt_with(lab, USERS);
        let [_, callee] = ["alice", "bob"].map(|user| subject.server().user(user, Udp).peer.listening);
        Self::new(subject, callee)
    }

    fn new(subject: Subject, callee: SocketAddr) -> Self {
        let (mut generator, cpu_before) = (subject.generator(), subject.cpu_time());
        let probe = std::thread::spawn(move || generator.run(&[Phase::plain(PROBES, crate::run_time())]));
        let (mut calls, probed) = (sipp::call(subject.address, [free_address(), callee]), probe.join().unwrap());
        calls.made += probed.ordinary.started as u64;
        calls.failed += (probed.ordinary.started - probed.ordinary.completed) as u64;
        Self { subject, cpu_before, ended: Instant::now(), calls, delays: probed.delays(Kind::Ordinary) }
    }

    fn finish(self, name: &str) -> Figures {
        let Self { subject, cpu_before, ended, calls, delays } = self;
        std::thread::sleep(subject.linger().saturating_sub(ended.elapsed()));
        let cpu = report(name, subject.cpu_time() - cpu_before, calls);
        println!("    at most {} MB; added to set-up: {delays}", subject.megabytes("VmHWM"));
        Figures { cpu, delay: delays.percentile(99), failed: calls.failed }
    }
}

/// What the kernel alone costs: each datagram is passed to the other SIPp, unread.
fn relay() -> Duration {
    let (socket, ends) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [(); 2].map(|()| free_address()));
    let address = socket.local_addr().unwrap();
    let relay = std::thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let (length @ 1.., from) = socket.recv_from(&mut buffer).unwrap() {
            socket.send_to(&buffer[..length], ends[usize::from(from == ends[0])]).unwrap();
        }
        Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap())
    });
    let calls = sipp::call(address, ends);
    UdpSocket::bind("127.0.0.1:0").and_then(|socket| socket.send_to(&[], address)).unwrap();
    report("bare relay", relay.join().unwrap(), calls)
}

/// Gives the CPU time for each call.
fn report(name: &str, cpu: Duration, Calls { made, failed, resent }: Calls) -> Duration {
    let each = cpu / made as u32;
    println!("{name}: {each:.1?} of CPU a call; {failed} of {made} failed, {resent} messages resent");
    each
}
