//! 2,000 calls a second, while one source sends as fast as it can, or thousands of connections stall.

use crate::load::{Kind, Phase, Wire};
use crate::subject::{Subject, USERS};
use crate::support::requests;
use mcptt::Transport::Tcp;
use std::io::Write;
use std::net::{TcpStream, UdpSocket};
use std::time::{Duration, Instant};

const LOAD: Phase = Phase { rate: 2000, urgent: 20, time: Duration::from_secs(8) };
const MIN_PERCENT: usize = 99;
const STALLED: usize = 9000;
/// The numbers of the flood's calls begin here, far above those of the load.
const FIRST_NUMBER: usize = 1_000_000_000;

/// It lasts as long as the load, and says what it has done.
type Nuisance = fn(&Subject) -> String;

pub fn run() -> bool {
    rlimit::increase_nofile_limit(2 * STALLED as u64).unwrap();
    let nuisances: [(&str, Nuisance); 4] = [
        ("a stranger", |subject| flood(subject, &UdpSocket::bind("127.0.0.2:0").unwrap())),
        ("another trusted source", |subject| flood(subject, &UdpSocket::bind("127.0.0.1:0").unwrap())),
        ("one radio behind the same core", |subject| flood(subject, &subject.socket)),
        ("stalled connections", stall),
    ];
    let is_spared = |(name, nuisance): (&str, Nuisance)| {
        let subject = Subject::mcptt();
        let mut generator = subject.generator();
        let load = std::thread::spawn(move || generator.run(&[LOAD]));
        let (done, outcome) = (nuisance(&subject), load.join().unwrap());
        let (calls, urgent) = (outcome.ordinary, outcome.urgent);
        println!("{name}: {done}; at most {} MB", subject.megabytes("VmHWM"));
        println!(
            "    {} of {} calls completed, {} shed; {} resent",
            calls.completed, calls.started, calls.shed, outcome.resent
        );
        println!("    {} of {} priority requests served", urgent.completed, urgent.started);
        println!("    added to set-up: {}", outcome.delays(Kind::Ordinary));
        urgent.completed == urgent.started && calls.completed >= calls.started * MIN_PERCENT / 100
    };
    // Two runs of three must pass.
    !nuisances.map(|nuisance| (0..3).filter(|_| is_spared(nuisance)).count() >= 2).contains(&false)
}

/// New INVITEs, all from a user who is not logged on.
fn flood(subject: &Subject, socket: &UdpSocket) -> String {
    let (mut wire, began) = (Wire::new(socket.local_addr().unwrap(), USERS + 1), Instant::now());
    let numbers = (FIRST_NUMBER..).take_while(|_| began.elapsed() < LOAD.time);
    let send = |number| socket.send_to(wire.request_from(USERS, Kind::Ordinary, number), subject.address).unwrap();
    format!("{} INVITEs a second", numbers.map(send).count() / LOAD.time.as_secs() as usize)
}

/// Of every three connections one is silent, one stops within a message, and one asks and never reads.
fn stall(subject: &Subject) -> String {
    let (server, began) = (subject.server(), Instant::now());
    let request = server.peer("alice", Tcp).write(&requests::options());
    let connect = |number: usize| {
        let mut stream = TcpStream::connect(server.address(Tcp)).unwrap();
        stream.write_all(["", &request[..100], &request][number % 3].as_bytes()).unwrap();
        stream
    };
    let stalled: Vec<TcpStream> = (0..STALLED).map(connect).collect();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Tcp));
    let calls = (0..).take_while(|_| began.elapsed() < LOAD.time).map(|_| alice.call(&mut bob)).count();
    format!("{} of them, beside {calls} calls on two others", stalled.len())
}
