//! The instructions that the core takes for a private call, as callgrind counts them. It needs valgrind.
//!
//! `cargo bench --bench instructions`. It exits with 1 if the target is missed.

#[allow(dead_code, reason = "the other benchmarks use more of it")]
#[path = "../tests/live/support"]
mod support {
    pub mod requests;
}
#[allow(dead_code, reason = "the other benchmarks use more of it")]
#[path = "server/load/wire.rs"]
mod wire;

use bytes::Bytes;
use mcptt::sip::Message;
use mcptt::{Config, Core, Counts, Flow, Output, Transport};
use std::collections::VecDeque;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant, SystemTime};
use support::requests;
use wire::{Kind, Wire, user};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const TARGET: u64 = 90_000;
const USERS: usize = 1000;
const CALLS: usize = 4000;
/// As in the benchmark beside Kamailio: 2,000 calls a second, each held for 200 ms.
const INTERVAL: Duration = Duration::from_micros(500);
const HELD: usize = 400;
/// The server's loop looks at the timers this often.
const TIMER_ROUND: Duration = Duration::from_millis(10);

struct Bench {
    core: Core,
    flow: Flow,
    now: Instant,
    outputs: Vec<Output>,
    records: usize,
}

fn main() -> ExitCode {
    match std::env::args().nth(1).as_deref() {
        Some("--bench") => ExitCode::from(u8::from(count() > TARGET)),
        Some("--calls") => make_calls(),
        // `cargo test --all-targets` runs this too.
        _ => ExitCode::SUCCESS,
    }
}

fn count() -> u64 {
    let profile = format!("{}/instructions.callgrind", env!("CARGO_TARGET_TMPDIR"));
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--quiet", "--tool=callgrind", "--toggle-collect=*Bench*counted*"]);
    valgrind.arg(format!("--callgrind-out-file={profile}")).arg(std::env::current_exe().unwrap()).arg("--calls");
    assert!(valgrind.status().expect("valgrind is installed").success());
    let text = std::fs::read_to_string(&profile).unwrap();
    let total: u64 = text.lines().find_map(|line| line.strip_prefix("totals: ")).unwrap().parse().unwrap();
    assert!(total > 0, "callgrind did not find the function to count");
    let each = total / CALLS as u64;
    println!("{each} instructions for each of {CALLS} private calls; callgrind_annotate reads {profile}");
    each
}

/// The count runs from each INVITE until its last transaction has expired.
fn make_calls() -> ExitCode {
    let mut bench = Bench::logged_on();
    let (mut wire, mut byes, before) = (Wire::new(bench.flow.remote, USERS), VecDeque::new(), bench.core.counts());
    for number in 0..CALLS + HELD {
        if number < CALLS {
            let [invite] = bench.exchange(wire.request(Kind::Ordinary, number));
            let [_ack, answer] = bench.exchange(wire.ok(&invite, true));
            let [] = bench.exchange(wire.follow("ACK", &answer, true));
            byes.push_back(wire.follow("BYE", &answer, true).to_vec());
        }
        if number >= HELD {
            let [_ok, bye] = bench.exchange(&byes.pop_front().unwrap());
            let [] = bench.exchange(wire.ok(&bye, false));
        }
        bench.now += INTERVAL;
        if number % TIMER_ROUND.div_duration_f64(INTERVAL) as usize == 0 {
            bench.counted(None);
        }
    }
    while bench.core.counts().transactions > 0 {
        bench.now += TIMER_ROUND;
        bench.counted(None);
    }
    assert_eq!((bench.core.counts(), bench.records), (before, CALLS), "each call leaves its audit record, and no more");
    ExitCode::SUCCESS
}

impl Bench {
    fn logged_on() -> Self {
        let entry = |number| format!("[[user]]\nid = {:?}\nprofiles = [\"responder\"]\n", requests::id(&user(number)));
        let text = include_str!("../src/config/lab.toml").to_owned() + &(0..USERS).map(entry).collect::<String>();
        let (config, mut now, date) = (Config::parse(&text, "lab.toml").unwrap(), Instant::now(), SystemTime::now());
        let flow = Flow::new(Transport::Udp, ([127, 0, 0, 1], 5060).into(), ([127, 0, 0, 1], 40_000).into());
        let mut core = Core::new(config.clone(), [0; 32], now, date);
        for name in (0..USERS).map(user) {
            let token = config.issue_token(&requests::id(&name), date + Duration::from_secs(3600)).unwrap();
            let requests::Request { fields, body, .. } = requests::log_on(&name, &token);
            let (psi, identity) = (requests::id("mcptt"), format!("<sip:{name}@ims.example.org>"));
            let publish = format!(
                "PUBLISH {psi} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK{name}\r\nFrom: {identity};tag=1\r\n\
                 To: <{psi}>\r\nCall-ID: {name}\r\nCSeq: 1 PUBLISH\r\nP-Asserted-Identity: {identity}\r\n\
                 Expires: 3600\r\n{fields}\r\n{body}",
                flow.remote
            );
            core.handle_input(now, flow, publish.into());
        }
        now += Duration::from_secs(40);
        core.handle_timeout(now);
        while core.poll_output().is_some() {}
        assert!(matches!(core.counts(), Counts { clients: USERS, transactions: 0, .. }));
        Self { core, flow, now, outputs: Vec::with_capacity(16), records: 0 }
    }

    /// Gives the core a message, and takes the `N` that it must send.
    fn exchange<const N: usize>(&mut self, message: &[u8]) -> [Message; N] {
        self.counted(Some(Bytes::copy_from_slice(message)));
        self.records += self.outputs.iter().filter(|output| matches!(output, Output::Audit(_))).count();
        let sent = self.outputs.iter().filter_map(|output| match output {
            Output::Transmit(transmit) => Some(Message::parse(transmit.bytes().to_vec()).unwrap()),
            _ => None,
        });
        Vec::from_iter(sent).try_into().unwrap()
    }

    /// All that the server's loop asks of the core in a turn, with a message or else with the timers. Freeing the
    /// outputs of the last turn counts too.
    #[inline(never)]
    fn counted(&mut self, message: Option<Bytes>) {
        self.outputs.clear();
        let is_message = message.map(|bytes| self.core.handle_input(self.now, self.flow, bytes)).is_some();
        if self.core.poll_timeout().is_some_and(|due| due <= self.now) && !is_message {
            self.core.handle_timeout(self.now);
        }
        self.outputs.extend(std::iter::from_fn(|| self.core.poll_output()));
    }
}
