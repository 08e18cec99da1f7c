//! CPU for each private call under SIPp, beside Kamailio relaying the same calls. Linux only.
//!
//! `cargo bench --bench calls [-- SECONDS]`. With `postgres` among the arguments, it compares the two stores instead.

#[allow(dead_code, unused_imports, reason = "the tests use more of it")]
#[path = "../../tests/live/support/mod.rs"]
mod support;

use mcptt::Transport::Udp;
use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::{Duration, Instant};
use support::lab::terminate;
use support::usage::{cpu_time, family, kibibytes};
use support::{Client, Cluster, Lab, Port, eventually, requests};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const CALLS_PER_SECOND: u64 = 2000;

/// A process that is stopped, and stops its own children, when this is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            terminate(self.0.id());
            let _ = self.0.wait();
        }
    }
}

/// What is under test, ready for calls.
struct Subject {
    name: &'static str,
    address: SocketAddr,
    process: u32,
    /// How long it keeps a transaction after the end. Freeing that is part of the call's cost.
    linger: Duration,
}

fn main() -> ExitCode {
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let seconds = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(60);
    println!("{CALLS_PER_SECOND} calls a second for {seconds} s, over UDP, each held for 200 ms");
    println!("{:10}{:>11}{:>8}{:>9}{:>13}{:>13}", "", "completed", "failed", "resent", "CPU a call", "peak memory");
    if std::env::args().any(|argument| argument == "postgres") {
        return compare_stores(seconds);
    }
    let (ours, failed) = with_mcptt("mcptt", &Lab::durable(), seconds);
    let (theirs, _) = with_kamailio(seconds);
    println!("mcptt takes {:.2} times the CPU of Kamailio", ours.div_duration_f64(theirs));
    ExitCode::from(u8::from(failed > 0 || ours > theirs))
}

/// The second run begins while the first server idles until its transactions expire.
fn compare_stores(seconds: u64) -> ExitCode {
    let cluster = Cluster::new();
    let ((sqlite, first_failed), (postgres, failed)) = std::thread::scope(|scope| {
        let sqlite = scope.spawn(|| with_mcptt("SQLite", &Lab::durable(), seconds));
        std::thread::sleep(Duration::from_secs(seconds + 1));
        let postgres = with_mcptt("PostgreSQL", &Lab::new().with("server.state", cluster.url()), seconds);
        (sqlite.join().unwrap(), postgres)
    });
    let ratio = postgres.div_duration_f64(sqlite);
    println!("on PostgreSQL, mcptt takes {ratio:.2} times the CPU that it takes on SQLite");
    ExitCode::from(u8::from(first_failed + failed > 0 || ratio > 1.1))
}

fn with_mcptt(name: &'static str, lab: &Lab, seconds: u64) -> (Duration, u64) {
    let server = lab.start();
    server.user("alice", Udp);
    let callee = server.user("bob", Udp).listening;
    let (address, process) = (server.address(Udp), server.id());
    let subject = Subject { name, address, process, linger: Duration::from_secs(33) };
    let [mut carol, mut dave] = ["carol", "dave"].map(|user| server.user(user, Udp));
    let probe = std::thread::spawn(move || (0..seconds * 20).map(|_| set_up_time(&mut carol, &mut dave)).collect());
    let outcome = measure(lab, &subject, callee, seconds);
    let mut times: Vec<Duration> = probe.join().unwrap();
    times.sort();
    println!("{:10}set-up: median {:.2?}, 99% {:.2?}", "", times[times.len() / 2], times[times.len() * 99 / 100]);
    outcome
}

/// From an INVITE to its 200, with a callee that answers at once. SIPp's own clock is too coarse.
fn set_up_time(caller: &mut Client, callee: &mut Client) -> Duration {
    std::thread::sleep(Duration::from_millis(47));
    let (invite, began) = (caller.write(&requests::call(&callee.user, 0)), Instant::now());
    caller.send(invite);
    callee.accept("INVITE");
    let (answer, took) = (caller.response(), began.elapsed());
    caller.hang_up(&answer, callee);
    took
}

fn with_kamailio(seconds: u64) -> (Duration, u64) {
    let (lab, [address, callee]) = (Lab::new(), [(); 2].map(|()| Port::new("127.0.0.1")).map(|port| port.address));
    let mut command = Command::new("kamailio");
    command.args(["-DD", "-E", "-x", "tlsf", "-X", "tlsf", "-m", "2048", "-l", &format!("udp:{address}")]);
    command.args(["-f", &format!("{ROOT}/benches/calls/kamailio.cfg")]);
    command.args(["-A", &format!("CALLEE_PORT=\"{}\"", callee.port()), "-Y"]).arg(lab.path(""));
    let kamailio = Process(command.stdout(Stdio::null()).spawn().expect("Kamailio is installed"));
    await_socket(address);
    // It binds before it has started its workers.
    std::thread::sleep(Duration::from_secs(2));
    let process = kamailio.0.id();
    measure(&lab, &Subject { name: "Kamailio", address, process, linger: Duration::from_secs(6) }, callee, seconds)
}

/// Prints a row, and gives the CPU time for each call and the number that did not complete.
fn measure(lab: &Lab, subject: &Subject, callee: SocketAddr, seconds: u64) -> (Duration, u64) {
    let calls = CALLS_PER_SECOND * seconds;
    let sipp = |user: &str, scenario: &str, local: SocketAddr| {
        let mut command = Command::new("timeout");
        command.args(["-k", "2", &(seconds + 30).to_string(), "sipp", &subject.address.to_string()]);
        command.args(["-sf", &format!("{ROOT}/{scenario}"), "-key", "user", user, "-m", &calls.to_string()]);
        command.args(["-i", "127.0.0.1", "-ci", "127.0.0.1", "-p", &local.port().to_string(), "-nostdin"]);
        command.args(["-recv_timeout", "10s", "-buff_size", "4194304", "-trace_stat", "-stf"]).arg(lab.path(user));
        command.stdout(Stdio::null());
        command
    };
    let mut bob = Process(sipp("bob", "benches/calls/answer.xml", callee).spawn().unwrap());
    await_socket(callee);

    let before = cpu_time(subject.process);
    let free = UdpSocket::bind("127.0.0.1:0").and_then(|socket| socket.local_addr()).unwrap();
    let mut alice = sipp("alice", "fixtures/sipp/call.xml", free);
    alice.args(["-key", "callee", "bob", "-key", "client", &requests::client_id("alice")]);
    alice.args(["-r", &CALLS_PER_SECOND.to_string(), "-d", "200", "-l", "10000"]).status().unwrap();
    bob.0.wait().unwrap();
    std::thread::sleep(subject.linger);
    let cpu = (cpu_time(subject.process) - before) / calls as u32;

    let counts =
        |column: &str| ["alice", "bob"].map(|user| statistic(&fs::read_to_string(lab.path(user)).unwrap(), column));
    let completed = counts("SuccessfulCall(C)").into_iter().min().unwrap();
    let (failed, resent) = (calls - completed, counts("Retransmissions(C)").into_iter().sum::<u64>());
    let memory = family(subject.process).into_iter().map(|member| kibibytes(member, "VmHWM")).max().unwrap() >> 10;
    println!("{:10}{completed:>11}{failed:>8}{resent:>9}{:>10} µs{memory:>9} MiB", subject.name, cpu.as_micros());
    (cpu, failed)
}

fn await_socket(address: SocketAddr) {
    let entry = format!(": 0100007F:{:04X} ", address.port());
    let is_bound = || fs::read_to_string("/proc/net/udp").unwrap().contains(&entry).then_some(());
    eventually(&format!("something listens on {address}"), is_bound);
}

/// The last value in a column of SIPp's statistics.
fn statistic(table: &str, column: &str) -> u64 {
    let (heading, last) = (table.lines().next().unwrap(), table.lines().last().unwrap());
    heading.split(';').zip(last.split(';')).find(|(name, _)| *name == column).unwrap().1.parse().unwrap()
}
