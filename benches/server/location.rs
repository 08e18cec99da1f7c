//! 10,000 location reports a second, and what they do to the time to set up a call.

use crate::load::{Kind, Line, Phase, user};
use crate::subject::Subject;
use crate::support::{Lab, requests};
use crate::times::Times;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

const CLIENTS: usize = 10_000;
const REPORTS_PER_SECOND: usize = 10_000;
const CALLS_PER_SECOND: usize = 200;
const MAX_RATIO: f64 = 1.2;
const ROUNDS: usize = 3;
/// Reports leave in bursts this far apart, as the load generator's calls do.
const TICK: Duration = Duration::from_millis(1);
const PSI: &str = "sip:mcptt@mcptt.example.org";

pub fn run() -> bool {
    let subject = Subject::mcptt_with(Lab::durable(), CLIENTS);
    let (mut generator, time) = (subject.generator(), crate::run_time());
    let mut call = || {
        let (before, outcome) = (subject.cpu_time(), generator.run(&[Phase::plain(CALLS_PER_SECOND, time)]));
        let failed = outcome.ordinary.started - outcome.ordinary.completed;
        (outcome.delays(Kind::Ordinary), failed, subject.cpu_time() - before)
    };
    let (mut ratios, mut is_whole, server) = (Vec::new(), true, subject.address);
    for round in 0..ROUNDS {
        let (alone, failed_alone, cpu_alone): (Times, _, _) = call();
        let reporter = std::thread::spawn(move || report(server, round, time));
        let ((beside, failed, cpu), (sent, accepted)) = (call(), reporter.join().unwrap());
        let [median, p99] = [50, 99].map(|at| beside.percentile(at).div_duration_f64(alone.percentile(at)));
        println!("added to set-up, alone: {alone}\n    beside reports: {beside}");
        println!(
            "    {median:.2} times the median, {p99:.2} times the 99th percentile; {} calls failed",
            failed_alone + failed
        );
        println!(
            "    {accepted} of {sent} reports accepted, {:.1?} of CPU each",
            cpu.saturating_sub(cpu_alone) / sent as u32
        );
        is_whole &= failed_alone + failed == 0 && accepted == sent;
        ratios.push(median);
    }
    ratios.sort_by(f64::total_cmp);
    println!(
        "in the middle round, {:.2} times the median; at most {} MB",
        ratios[ROUNDS / 2],
        subject.megabytes("VmHWM")
    );
    is_whole && ratios[ROUNDS / 2] <= MAX_RATIO
}

/// Each client reports in its turn, and repeats nothing. Gives how many reports were sent, and how many had a 200.
fn report(server: SocketAddr, round: usize, time: Duration) -> (usize, usize) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (here, mut line) = (socket.local_addr().unwrap(), Line::new(socket, server));
    let requests::Request { fields, body, .. } = requests::location_report(requests::COORDINATES);
    let rest = format!("CSeq: 1 MESSAGE\r\nMax-Forwards: 70\r\n{fields}Content-Length: {}\r\n\r\n{body}", body.len());
    let (total, began) = (REPORTS_PER_SECOND * time.as_secs() as usize, Instant::now());
    let (mut sent, mut accepted) = (0, 0);
    while accepted < total && began.elapsed() < time + Duration::from_secs(1) {
        while sent < total.min(REPORTS_PER_SECOND * began.elapsed().as_millis() as usize / 1000) {
            let from = user(sent % CLIENTS);
            let message = format!(
                "MESSAGE {PSI} SIP/2.0\r\nVia: SIP/2.0/UDP {here};branch=z9hG4bKr{round}-{sent}\r\nTo: <{PSI}>\r\n\
                 From: <sip:{from}@ims.example.org>;tag={sent}\r\nCall-ID: report-{round}-{sent}\r\n\
                 P-Asserted-Identity: <sip:{from}@ims.example.org>\r\n{rest}"
            );
            line.send(message.as_bytes());
            sent += 1;
        }
        std::thread::sleep(TICK);
        while let Some((response, _)) = line.receive() {
            accepted += usize::from(response.starts_with(b"SIP/2.0 200 "));
        }
    }
    (total, accepted)
}
