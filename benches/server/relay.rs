//! What relaying speech costs, and how long it takes, beside rtpengine in user space.

use crate::floor::{self, CALLS, FRAME, MEMBERS, PACKET_INTERVAL, PHASES, wait_until};
use crate::load::Line;
use crate::plot;
use crate::subject::{Process, await_socket, free_address};
use crate::support::Lab;
use crate::support::floor::{port_in, rtp_packet};
use crate::support::usage::cpu_time;
use crate::times::Times;
use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

const ROUNDS: usize = 3;
/// Shorter than a turn may last.
const RUN: Duration = Duration::from_secs(10);
/// Each listener's socket is emptied this often, in intervals. It holds far more than comes meanwhile.
const DRAIN_EVERY: usize = 25;
const MAX_RATIO: f64 = 0.5;
const MAX_DELAY: Duration = Duration::from_millis(2);
const AMR_WB: u8 = 97;
/// rtpengine takes no AMR-WB in a one-to-many call. It passes the same bytes on unread as PCMU.
const PCMU: u8 = 0;

/// For each packet sent.
struct Figures {
    cpu: Duration,
    delay: Duration,
    is_whole: bool,
}

pub fn run() -> bool {
    println!("{CALLS} calls of {MEMBERS} members for {RUN:?}");
    let mut rounds = [(); ROUNDS].map(|()| (mcptt(1), rtpengine()));
    let ratio = |(ours, theirs): &(Figures, Figures)| ours.cpu.div_duration_f64(theirs.cpu);
    rounds.sort_by(|one, other| ratio(one).total_cmp(&ratio(other)));
    let (middle, two_threads) = (&rounds[ROUNDS / 2], mcptt(2));
    let delay = rounds.iter().map(|(ours, _)| ours.delay).collect::<Times>().percentile(50);
    println!("medians: {:.2} of rtpengine's CPU, and {delay:.2?} added at the 99th percentile", ratio(middle));
    let bars = [("mcptt", middle.0.cpu), ("rtpengine", middle.1.cpu)];
    println!("the plot is {}", plot::cost("speech", "a packet sent", &bars).display());
    let is_whole = two_threads.is_whole && rounds.iter().all(|(ours, theirs)| ours.is_whole && theirs.is_whole);
    is_whole && ratio(middle) <= MAX_RATIO && delay < MAX_DELAY
}

fn mcptt(threads: u32) -> Figures {
    let (server, _lab, calls) = floor::start(Lab::durable().with("media.threads", threads), false);
    let sockets = |call: &floor::Call| call.members.iter().map(|radio| radio.speech.try_clone().unwrap()).collect();
    talk(&format!("mcptt, {threads} thread(s)"), server.id(), AMR_WB, calls.iter().map(sockets).collect())
}

/// Each talker publishes its speech, and each listener subscribes to that.
fn rtpengine() -> Figures {
    let (address, control) = (free_address(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let mut command = Command::new("rtpengine");
    command.args("--config-file=none -f -E -L 3 -t -1 -i 127.0.0.1 -m 10000 -M 19999 --num-threads=1 -n".split(' '));
    let process = command.arg(address.to_string()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let process = Process(process.expect("rtpengine is installed"));
    await_socket(address);
    control.connect(address).and(control.set_read_timeout(Some(Duration::from_secs(10)))).unwrap();
    let ask = |command: &str, call: usize, member: usize, sdp: Option<&str>| {
        let (id, tag, mut buffer) = (call.to_string(), member.to_string(), [0; 4096]);
        let fields = [("command", command), ("call-id", &id), ("from-tag", "0"), ("to-tag", &tag)];
        let texts = fields.into_iter().chain(sdp.map(|sdp| ("sdp", sdp))).flat_map(|(key, value)| [key, value]);
        let bencoded: String = texts.map(|text| format!("{}:{text}", text.len())).collect();
        control.send(format!("{call}-{member}-{} d{bencoded}e", command.len()).as_bytes()).unwrap();
        let length = control.recv(&mut buffer).unwrap();
        let answer = String::from_utf8_lossy(&buffer[..length]).into_owned();
        assert!(answer.contains("6:result2:ok"), "{answer}");
        answer
    };
    let join = |call: usize, member: usize| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let (port, direction) = (socket.local_addr().unwrap().port(), if member == 0 { "send" } else { "recv" });
        let sdp = format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
             m=audio {port} RTP/AVP {PCMU}\r\na={direction}only\r\n"
        );
        let theirs = match member {
            0 => ask("publish", call, member, Some(&sdp)),
            _ => ask("subscribe request", call, member, None) + &ask("subscribe answer", call, member, Some(&sdp)),
        };
        socket.connect(("127.0.0.1", port_in(&theirs, "audio"))).unwrap();
        socket
    };
    let calls = (0..CALLS).map(|call| (0..MEMBERS).map(|member| join(call, member)).collect()).collect();
    talk("rtpengine", process.0.id(), PCMU, calls)
}

/// The first of each call talks, and each packet ends with the time at which it was sent.
fn talk(name: &str, process: u32, payload_type: u8, mut calls: Vec<Vec<UdpSocket>>) -> Figures {
    let listen = |socket: UdpSocket| {
        let relay = socket.peer_addr().unwrap();
        Line::new(socket, relay)
    };
    let mut listeners: Vec<Line> = calls.iter_mut().flat_map(|call| call.split_off(1)).map(listen).collect();
    let (epoch, began, before, mut delays) = (SystemTime::now(), Instant::now(), cpu_time(process), Vec::new());
    let mut drain = |line: &mut Line| {
        while let Some((packet, arrived)) = line.receive() {
            let sent = Duration::from_nanos(u64::from_be_bytes(*packet.last_chunk().unwrap()));
            delays.push(arrived.duration_since(epoch + sent).unwrap_or_default());
        }
    };
    let packets = (RUN.as_millis() / PACKET_INTERVAL.as_millis()) as usize;
    for tick in 0..packets * PHASES {
        wait_until(began + PACKET_INTERVAL * tick as u32 / PHASES as u32);
        for call in calls.iter().skip(tick % PHASES).step_by(PHASES) {
            let mut packet = rtp_packet(call[0].local_addr().unwrap().port().into(), (tick / PHASES) as u16, &FRAME);
            packet[1] = payload_type;
            *packet.last_chunk_mut().unwrap() = (epoch.elapsed().unwrap().as_nanos() as u64).to_be_bytes();
            call[0].send(&packet).unwrap();
        }
        listeners.iter_mut().skip(tick % (DRAIN_EVERY * PHASES)).step_by(DRAIN_EVERY * PHASES).for_each(&mut drain);
    }
    std::thread::sleep(Duration::from_millis(200));
    let (cpu, due) = (cpu_time(process) - before, packets * listeners.len());
    listeners.iter_mut().for_each(drain);
    let delays = Times::from_iter(delays);
    let cpu = cpu / delays.len().max(1) as u32;
    println!("{name}: {cpu:.2?} of CPU a packet; {due} due; delay: {delays}");
    Figures { cpu, delay: delays.percentile(99), is_whole: delays.len() == due }
}
