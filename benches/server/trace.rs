//! `mcptt trace --json` against tshark, and its memory on large captures.
//!
//! The traffic is the demo's, repeated with new Call-IDs.

#[allow(dead_code, reason = "the benchmark needs only part of it")]
#[path = "../../tests/capture/support/packets.rs"]
mod packets;

use packets::{ETHERNET, Ends, ethernet, pcap_header, pcap_record, udp};
use pcap_file::pcap::PcapReader;
use std::fs::{self, File};
use std::io::{BufWriter, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const MCPTT: &str = env!("CARGO_BIN_EXE_mcptt");
const MESSAGES: usize = 100_000;
const GIGABYTE: usize = 1 << 30;
const MIN_RATIO: f64 = 60.0;
const MAX_MEGABYTES: f64 = 100.0;

struct Measured {
    seconds: f64,
    lines: usize,
    peak_megabytes: f64,
}

pub fn run() -> bool {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let file = folder.path().join("capture.pcap");
    let demo = demo_messages(&file);
    speed(&demo, &file) & memory(&demo, &file)
}

fn speed(demo: &[(Ends, String)], file: &Path) -> bool {
    generate(file, demo, 0, |messages, _| messages == MESSAGES);
    let median = |command: &mut Command| {
        let mut runs = [(); 3].map(|()| measure(command, MESSAGES));
        runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        let [low, middle, high] = runs.each_ref().map(|run| run.seconds);
        println!("  {middle:.3} s ({low:.3} to {high:.3}), {:.0} MB: {command:?}", runs[1].peak_megabytes);
        middle
    };
    println!("{MESSAGES} messages, {} MB; the median of three runs", file.metadata().unwrap().len() / 1_000_000);
    let ours = median(Command::new(MCPTT).args(["trace", "--json"]).arg(file));
    let theirs =
        median(Command::new("tshark").args(["-n", "-Y", "sip", "-T", "fields", "-e", "sip.Call-ID", "-r"]).arg(file));
    println!("  {:.1} times as fast; the goal is {MIN_RATIO}", theirs / ours);
    theirs / ours >= MIN_RATIO
}

fn memory(demo: &[(Ends, String)], file: &Path) -> bool {
    println!("1 GiB; the goal is under {MAX_MEGABYTES} MB");
    let requests: Vec<_> = demo.iter().filter(|(_, text)| !text.starts_with("SIP/")).cloned().collect();
    let cases = [("all SIP", demo, 0), ("no request answered", &requests, 0), ("200 RTP packets a message", demo, 200)];
    let within = cases.map(|(name, traffic, media)| {
        let messages = generate(file, traffic, media, |_, bytes| bytes >= GIGABYTE);
        let Measured { seconds, lines, peak_megabytes } =
            measure(Command::new(MCPTT).args(["trace", "--json"]).arg(file), messages);
        println!("  {name}: {lines} messages, {seconds:.1} s, {peak_megabytes:.0} MB");
        peak_megabytes < MAX_MEGABYTES
    });
    within == [true; 3]
}

/// The server is moved to port 5060, where tshark looks for SIP without guessing.
fn demo_messages(file: &Path) -> Vec<(Ends, String)> {
    assert!(Command::new(MCPTT).args(["demo", "--pcap"]).arg(file).output().unwrap().status.success());
    let packets = PcapReader::new(File::open(file).unwrap()).unwrap().into_iter();
    let packets: Vec<Vec<u8>> = packets.map(|packet| packet.unwrap().data().to_vec()).collect();
    let port = |packet: &[u8], at: usize| u16::from_be_bytes([packet[at], packet[at + 1]]);
    let server = port(&packets[0], 22);
    let address = |port: u16| if port == server { ([192, 0, 2, 1], 5060) } else { ([192, 0, 2, 2], port) }.into();
    let sip = |packet: &Vec<u8>| {
        let text = String::from_utf8(packet[28..].into()).ok().filter(|text| text.contains("SIP/2.0"))?;
        Some(((address(port(packet, 20)), address(port(packet, 22))), text))
    };
    packets.iter().filter_map(sip).collect()
}

/// Writes 1,000 messages a second, each followed by `media` packets, and gives their number.
fn generate(file: &Path, traffic: &[(Ends, String)], media: u16, is_enough: impl Fn(usize, usize) -> bool) -> usize {
    let mut out = BufWriter::new(File::create(file).unwrap());
    out.write_all(&pcap_header(ETHERNET)).unwrap();
    let (mut messages, mut bytes) = (0, 0);
    while !is_enough(messages, bytes) {
        let ((ends, text), round) = (&traffic[messages % traffic.len()], messages / traffic.len());
        let text =
            text.replace("Call-ID: ", &format!("Call-ID: {round}-")).replace("z9hG4bK", &format!("z9hG4bK{round}-"));
        let speech = (0..media).map(|call| udp((([192, 0, 2, 3], 20_000 + 2 * call).into(), ends.1), [0x80; 172]));
        for packet in [udp(*ends, text)].into_iter().chain(speech) {
            let record = pcap_record(Duration::from_millis(1_893_456_000_000 + messages as u64), &ethernet(&packet));
            out.write_all(&record).unwrap();
            bytes += record.len();
        }
        messages += 1;
    }
    out.flush().unwrap();
    messages
}

/// The peak is Linux's own high-water mark, read while the program's output is taken.
fn measure(command: &mut Command, expected_lines: usize) -> Measured {
    let start = Instant::now();
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().expect("the program is installed");
    let (mut output, mut buffer) = (child.stdout.take().unwrap(), vec![0; 1 << 20]);
    let (mut lines, mut peak_kilobytes) = (0, 0.0);
    while let count @ 1.. = output.read(&mut buffer).unwrap() {
        lines += memchr::memchr_iter(b'\n', &buffer[..count]).count();
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
        peak_kilobytes = peak.unwrap_or(peak_kilobytes);
    }
    assert!(child.wait().unwrap().success());
    assert_eq!(lines, expected_lines, "{command:?} did not find every message");
    Measured { seconds: start.elapsed().as_secs_f64(), lines, peak_megabytes: peak_kilobytes * 1024.0 / 1e6 }
}
