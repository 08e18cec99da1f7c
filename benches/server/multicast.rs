//! The relay's CPU time for one talker and a crowd: by unicast, and on a multicast bearer. All of it stays on loopback.

use crate::support::floor::REQUEST;
use crate::support::{Lab, Radio, requests};
use mcptt::sip::Name;
use socket2::{Domain, Socket, Type};
use std::fs;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::time::{Duration, Instant};

const TMGI: &str = "00000100f110";
const SUBCHANNEL: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 0, 2), 40002);
const PACKETS: usize = 500;
const PACKET_INTERVAL: Duration = Duration::from_millis(20);
/// The listeners' sockets are emptied after this many packets.
const DRAIN_EVERY: usize = 25;
/// Multicast's share of the CPU time of unicast.
const TARGET: f64 = 0.1;

pub fn run() -> bool {
    let count = std::env::var("MCPTT_LISTENERS").map_or(1000, |count| count.parse().unwrap());
    rlimit::increase_nofile_limit(8 * count as u64 + 100).unwrap();
    let names: Vec<String> = (0..=count).map(|number| format!("u{number}")).collect();
    let (id, members) = (requests::id("crowd"), Vec::from_iter(names.iter().map(|name| requests::id(name))));
    let subchannels = vec![SUBCHANNEL.to_string()];
    let bearer =
        toml::toml! { tmgi = TMGI service_areas = [1] general_purpose = "239.1.0.1:40000" subchannels = subchannels };
    let lab = (names.iter().fold(Lab::new(), |lab, name| lab.with_user(name, "responder")))
        .with_entry("group", toml::toml! { id = id members = members multicast = true })
        .with("floor.t2", "1h")
        .with("floor.t1", "6s")
        .with("timers.t1", "4s")
        .with("multicast.bearer", vec![bearer]);
    let server = lab.start();
    let mut radios: Vec<Radio> = names.iter().map(|name| Radio::new(&server, name, "crowd")).collect();
    for radio in &mut radios {
        radio.phone.expect("MESSAGE");
    }
    let (talker, listeners) = radios.split_first_mut().unwrap();
    let (_, answer) = talker.call("crowd", listeners);
    let session = answer.header(Name::Contact).unwrap()[1..].split('>').next().unwrap();
    talker.signal(REQUEST);
    talker.hear("Granted");
    for listener in listeners.iter() {
        listener.speech.set_nonblocking(true).unwrap();
    }
    let own = Vec::from_iter(listeners.iter().map(|listener| listener.speech.try_clone().unwrap()));

    // Each gives the relay's CPU time, if the sockets that should hear all did, and the others nothing.
    let measure = |way: &str, hearing: &[UdpSocket], silent: &[UdpSocket]| {
        std::thread::sleep(Duration::from_millis(200));
        let _ = (drain(hearing), drain(silent));
        let (began, before, mut heard) = (Instant::now(), relay_time(server.id()), 0);
        for number in 0..PACKETS {
            talker.say(number as u16, &[0x55; 61]);
            heard += if number % DRAIN_EVERY == 0 { drain(hearing) } else { 0 };
            std::thread::sleep(
                (began + PACKET_INTERVAL * (number as u32 + 1)).saturating_duration_since(Instant::now()),
            );
        }
        std::thread::sleep(Duration::from_millis(200));
        let (time, heard, due) = (relay_time(server.id()) - before, heard + drain(hearing), PACKETS * hearing.len());
        let load = 100.0 * time.as_secs_f64() / (PACKET_INTERVAL * PACKETS as u32).as_secs_f64();
        println!("{way}: {:.1?} a packet, {load:.2}% of one CPU; {heard} of {due} heard", time / PACKETS as u32);
        (heard == due && drain(silent) == 0).then_some(time.as_secs_f64())
    };
    // The talker goes on meanwhile, and so keeps the floor.
    let mut report = |status: &str, session: Option<&str>| {
        for (number, listener) in listeners.iter_mut().enumerate() {
            listener.phone.peer.succeed(&requests::listening(status, session, TMGI));
            if number % 100 == 0 {
                talker.say(0, &[0x55; 61]);
            }
        }
    };
    println!("one talker, {count} listeners, {PACKETS} packets each way");
    let first = measure("unicast", &own, &[]);
    let cell = [join()];
    report("listening", None);
    while drain(&cell) == 0 {
        talker.say(0, &[0x55; 61]);
        std::thread::sleep(PACKET_INTERVAL);
    }
    report("listening", Some(session));
    let multicast = measure("multicast, one socket for the cell", &cell, &own);
    // Here the kernel makes the copies that a switch or a radio would, and charges them to the relay.
    let local = measure("multicast, a socket on this host for each", &Vec::from_iter((0..count).map(|_| join())), &own);
    report("not-listening", None);
    let second = measure("unicast again", &own, &[]);
    let (Some(first), Some(multicast), Some(_), Some(second)) = (first, multicast, local, second) else { return false };
    let share = 2.0 * multicast / (first + second);
    println!("multicast takes {:.1}% of the CPU time of unicast", 100.0 * share);
    share < TARGET
}

fn join() -> UdpSocket {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket.bind(&SUBCHANNEL.into()).unwrap();
    socket.join_multicast_v4(SUBCHANNEL.ip(), &Ipv4Addr::LOCALHOST).unwrap();
    socket.into()
}

/// Gives the number of datagrams that were waiting.
fn drain(sockets: &[UdpSocket]) -> usize {
    sockets.iter().map(|socket| std::iter::from_fn(|| socket.recv(&mut [0; 128]).ok()).count()).sum()
}

/// How long the server's thread for speech has run, to the nanosecond.
fn relay_time(process: u32) -> Duration {
    let mut threads = fs::read_dir(format!("/proc/{process}/task")).unwrap().map(|entry| entry.unwrap().path());
    let relay = threads.find(|thread| fs::read_to_string(thread.join("comm")).is_ok_and(|name| name == "relay\n"));
    let times = fs::read_to_string(relay.unwrap().join("schedstat")).unwrap();
    Duration::from_nanos(times.split(' ').next().unwrap().parse().unwrap())
}
