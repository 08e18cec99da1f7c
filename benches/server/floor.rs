//! The real server relays many calls at once: the time from Floor Request to Floor Granted, and the cost of recording.

use crate::support::floor::{RELEASE, REQUEST};
use crate::support::usage::cpu_time;
use crate::support::{Lab, OPERATOR, Radio, Server, requests};
use crate::times::Times;
use std::net::UdpSocket;
use std::sync::Mutex;
use std::time::{Duration, Instant};

pub const CALLS: usize = 100;
pub const MEMBERS: usize = 20;
pub const PACKET_INTERVAL: Duration = Duration::from_millis(20);
/// An AMR-WB frame at 23.85 kbit/s, with its payload header.
pub const FRAME: [u8; 61] = {
    let mut frame = [0x55; 61];
    (frame[0], frame[1]) = (0xf4, 0x55);
    frame
};
/// The talkers of the calls are spread over this many moments of each interval.
pub const PHASES: usize = 20;
/// Each listener's socket is emptied this often, in intervals. It holds far more than comes meanwhile.
const DRAIN_EVERY: usize = 25;
/// In each call the floor changes hands this often. It is no multiple of the interval, so that
/// requests meet the speech at every phase.
const TURN: Duration = Duration::from_micros(1_003_700);
const RUN: Duration = Duration::from_secs(30);
const TARGET: Duration = Duration::from_millis(2);
/// What recording may add to the CPU time.
const RECORDING_TARGET: f64 = 0.1;

pub struct Call {
    /// The first has the floor at the start.
    pub members: Vec<Radio>,
    /// Who may talk just now.
    talker: Mutex<Option<usize>>,
}

struct Outcome {
    /// Whether all the speech was heard, and if it was recorded is in the files.
    is_whole: bool,
    times: Times,
    /// The share of one CPU that the server used.
    load: f64,
}

pub fn run() -> bool {
    let Outcome { is_whole, times, .. } = relay(false);
    is_whole && times.percentile(99) < TARGET
}

/// The runs are in such an order that a drift of the machine weighs on both alike.
pub fn recording() -> bool {
    let runs = [false, true, true, false].map(relay);
    let cost = (runs[1].load + runs[2].load) / (runs[0].load + runs[3].load) - 1.0;
    println!("recording adds {:.1}% to the CPU time", cost * 100.0);
    runs.iter().all(|run| run.is_whole) && cost < RECORDING_TARGET
}

pub fn start(lab: Lab, records: bool) -> (Server, Lab, Vec<Call>) {
    rlimit::increase_nofile_limit((5 * CALLS * MEMBERS) as u64).unwrap();
    let names = |call: usize| (0..MEMBERS).map(move |member| format!("u{call}-{member}"));
    let lab = (0..CALLS).fold(lab, |lab, call| {
        let (id, members) = (requests::id(&format!("g{call}")), names(call).map(|name| requests::id(&name)));
        let members: Vec<String> = members.collect();
        let lab = names(call).fold(lab, |lab, name| lab.with_user(&name, "responder"));
        lab.with_entry("group", toml::toml! { id = id members = members })
    });
    let recorded: Vec<String> = (0..CALLS).filter(|_| records).map(|call| requests::id(&format!("g{call}"))).collect();
    let lab = if records { lab.with("recording.groups", recorded).with("recording.folder", "speech") } else { lab };
    let server = lab.start();
    let group = |call: usize| names(call).map(|name| Radio::new(&server, &name, &format!("g{call}"))).collect();
    let groups: Vec<Vec<Radio>> = (0..CALLS).map(group).collect();
    let calls = groups.into_iter().enumerate().map(|(number, members)| Call::start(number, members)).collect();
    (server, lab, calls)
}

fn relay(records: bool) -> Outcome {
    let (server, _lab, calls) = start(Lab::new(), records);
    let (began, cpu) = (Instant::now(), cpu_time(server.id()));
    let ((sent, heard), times) = std::thread::scope(|scope| {
        let speech = scope.spawn(|| talk(&calls, began));
        let times = pass_the_floor(&calls, began);
        (speech.join().unwrap(), times)
    });
    let load = (cpu_time(server.id()) - cpu).as_secs_f64() / began.elapsed().as_secs_f64();

    let (due, rate) = (sent * (MEMBERS - 1), sent as f64 / CALLS as f64 / RUN.as_secs_f64());
    println!("{CALLS} calls of {MEMBERS} members, each with {rate:.1} packets a second, for {RUN:?}");
    println!("speech: {sent} sent, {due} copies due, {heard} heard");
    println!("request to grant: {times}");
    println!("the server used {:.1}% of one CPU", load * 100.0);
    let mut is_whole = heard == due;
    if records {
        for call in &calls {
            call.members[call.talker.lock().unwrap().unwrap()].signal(RELEASE);
        }
        std::thread::sleep(Duration::from_secs(1));
        let written = server.http(OPERATOR).metric("mcptt_recorded_packets_total{outcome=\"written\"}");
        println!("recorded: {written} packets are in files");
        is_whole &= written == sent as f64;
    }
    Outcome { is_whole, times, load }
}

impl Call {
    fn start(number: usize, mut members: Vec<Radio>) -> Self {
        let (caller, others) = members.split_first_mut().unwrap();
        caller.call(&format!("g{number}"), others);
        caller.signal(REQUEST);
        caller.hear("Granted");
        for member in members.iter() {
            member.speech.set_nonblocking(true).unwrap();
        }
        Self { members, talker: Mutex::new(Some(0)) }
    }

    /// The talker lets go, and the next member asks. Gives how long the grant took.
    fn hand_over(&self) -> Duration {
        let last = self.talker.lock().unwrap().take().unwrap();
        let (next, radio) = ((last + 1) % MEMBERS, &self.members[(last + 1) % MEMBERS]);
        radio.floor.set_nonblocking(true).unwrap();
        drain(&radio.floor);
        radio.floor.set_nonblocking(false).unwrap();
        self.members[last].signal(RELEASE);
        while radio.next_floor_message().kind() != "Idle" {}
        let asked = Instant::now();
        radio.signal(REQUEST);
        let reply = radio.next_floor_message();
        let took = asked.elapsed();
        assert_eq!(reply.kind(), "Granted");
        *self.talker.lock().unwrap() = Some(next);
        took
    }
}

fn pass_the_floor(calls: &[Call], began: Instant) -> Times {
    let moments = (1..).map(|count| TURN * count / CALLS as u32).take_while(|moment| *moment < RUN);
    let hand_over = |(moment, call): (Duration, &Call)| {
        wait_until(began + moment);
        call.hand_over()
    };
    moments.zip(calls.iter().cycle()).map(hand_over).collect()
}

/// Gives how many packets were sent, and how many were heard. A packet that falls due between two
/// turns is sent as soon as there is a talker, so that no call carries less than its share.
fn talk(calls: &[Call], began: Instant) -> (usize, usize) {
    let listeners: Vec<&UdpSocket> = calls.iter().flat_map(|call| &call.members).map(|member| &member.speech).collect();
    let (mut sent, mut heard, mut turns) = (vec![0; CALLS], 0, listeners.iter().cycle());
    for tick in 0..(RUN.as_millis() / PACKET_INTERVAL.as_millis()) as usize * PHASES {
        wait_until(began + PACKET_INTERVAL * tick as u32 / PHASES as u32);
        for (call, sent) in calls.iter().zip(&mut sent).skip(tick % PHASES).step_by(PHASES) {
            if let Some(talker) = *call.talker.lock().unwrap() {
                let due = tick / PHASES + 1;
                for number in std::mem::replace(sent, due)..due {
                    call.members[talker].say(number as u16, &FRAME);
                }
            }
        }
        heard += turns
            .by_ref()
            .take(listeners.len().div_ceil(DRAIN_EVERY * PHASES))
            .map(|socket| drain(socket))
            .sum::<usize>();
    }
    std::thread::sleep(Duration::from_millis(200));
    (sent.into_iter().sum(), heard + listeners.into_iter().map(drain).sum::<usize>())
}

/// Gives the number of datagrams that were waiting.
fn drain(socket: &UdpSocket) -> usize {
    std::iter::from_fn(|| socket.recv(&mut [0; 128]).ok()).count()
}

pub fn wait_until(moment: Instant) {
    std::thread::sleep(moment.saturating_duration_since(Instant::now()));
}
