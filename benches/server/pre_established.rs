//! From the press to the first speech at the last member of a large group: by INVITE, and on pre-established sessions.
//!
//! Each member is a client of the library with three UDP sockets of its own. All of them run on one thread, so the
//! times hold what the members have to do as well as what the server has.

use crate::support::commands::named;
use crate::support::phone::new_client;
use crate::support::usage::cpu_time;
use crate::support::{Lab, Server, requests};
use crate::times::Times;
use mcptt::client::{Channel, Client, Dial, EventKind, FloorEvent, Id, Output, Settings, SpeechFrame};
use mcptt::{Config, Transport};
use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token};
use std::time::{Duration, Instant, SystemTime};

const MEMBERS: usize = 1000;
const ROUNDS: usize = 5;
const PATIENCE: Duration = Duration::from_secs(30);
/// After this much silence a step is over.
const QUIET: Duration = Duration::from_millis(300);
/// The first handset calls.
const CALLER: usize = 0;

/// Its sockets are for SIP, speech and floor control.
struct Handset {
    client: Client,
    sockets: [UdpSocket; 3],
    has_heard: bool,
}

struct Fleet {
    handsets: Vec<Handset>,
    poll: Poll,
    /// The caller's call and the time of its next frame, while it has the floor.
    talking: Option<(Id, Instant)>,
    hearers: usize,
    /// The SIP messages and control packets that have passed, either way.
    packets: usize,
    bytes: usize,
}

/// One call.
struct Round {
    time: Duration,
    server_time: Duration,
    packets: usize,
    bytes: usize,
}

/// The ways alternate, so that a drift of the machine weighs on both alike.
pub fn run() -> bool {
    rlimit::increase_nofile_limit(4 * MEMBERS as u64 + 100).unwrap();
    let names: Vec<String> = (0..=MEMBERS).map(|number| format!("u{number:05}")).collect();
    let (id, ids) = (requests::id("crowd"), Vec::from_iter(names.iter().map(|name| requests::id(name))));
    let limit = ids.len() as i64;
    let lab = names.iter().fold(Lab::durable(), |lab, name| lab.with_user(name, "responder"));
    let lab = lab.with_entry("group", toml::toml! { id = id members = ids max_participants = limit });
    let server = lab.start();
    let mut fleet = Fleet::new(&Config::load(lab.path("lab.toml")).unwrap(), &server, &names);

    let mut rounds: [Vec<Round>; 2] = Default::default();
    for way in [0, 1, 1, 0] {
        fleet.each(|client| match way {
            0 => client.end_pre_established(),
            _ => _ = client.pre_establish(named("mcptt-pre")),
        });
        assert!(fleet.handsets.iter().all(|handset| handset.client.is_pre_established() == (way == 1)));
        rounds[way].extend((0..ROUNDS).map(|_| fleet.call(&server)));
    }
    let [ordinary, fast] = [("by INVITE", &rounds[0]), ("on sessions", &rounds[1])].map(|(way, rounds)| {
        let times: Times = rounds.iter().map(|round| round.time).collect();
        let mean = |of: fn(&Round) -> usize| rounds.iter().map(of).sum::<usize>() / rounds.len();
        let (packets, bytes, cpu) =
            (mean(|it| it.packets), mean(|it| it.bytes), mean(|it| it.server_time.as_micros() as usize));
        println!("{MEMBERS} members {way}, press to speech at the last: {times}");
        println!("  {packets} packets beside speech, of {} kB; {} ms of the server's CPU", bytes / 1000, cpu / 1000);
        times.percentile(50)
    });
    println!("sessions take {:.2} of the time", fast.as_secs_f64() / ordinary.as_secs_f64());
    fast < ordinary / 3
}

impl Fleet {
    /// Everyone is logged on and affiliated.
    fn new(config: &Config, server: &Server, names: &[String]) -> Self {
        let (poll, endpoint) =
            (Poll::new().unwrap(), mcptt::Endpoint::new(Transport::Udp, server.address(Transport::Udp)));
        let handset = |(index, name): (usize, &String)| {
            let sockets = std::array::from_fn(|which| {
                let mut socket = UdpSocket::bind(([127, 0, 0, 1], 0).into()).unwrap();
                poll.registry().register(&mut socket, Token(3 * index + which), Interest::READABLE).unwrap();
                socket
            });
            let mut settings = Settings::new(named(name), named("mcptt"), endpoint);
            [settings.local, settings.speech, settings.floor] = sockets.each_ref().map(|it| it.local_addr().unwrap());
            Handset { client: new_client(settings), sockets, has_heard: false }
        };
        let handsets = names.iter().enumerate().map(handset).collect();
        let mut fleet = Self { handsets, poll, talking: None, hearers: 0, packets: 0, bytes: 0 };
        let expiry = SystemTime::now() + Duration::from_secs(3600);
        fleet.each(|client| _ = client.log_on(&config.issue_token(client.settings().user.as_str(), expiry).unwrap()));
        fleet.each(|client| _ = client.affiliate(&[named("crowd")]));
        fleet
    }

    fn call(&mut self, server: &Server) -> Round {
        for handset in &mut self.handsets {
            handset.has_heard = false;
        }
        (self.hearers, self.packets, self.bytes) = (0, 0, 0);
        let (cpu, began) = (cpu_time(server.id()), Instant::now());
        self.handsets[CALLER].client.at(began).call(Dial::group(named("crowd")).talking());
        self.flush(CALLER);
        while self.hearers < MEMBERS {
            assert!(began.elapsed() < PATIENCE, "only {} members have heard", self.hearers);
            self.attend(Duration::from_millis(1));
        }
        let (time, server_time) = (began.elapsed(), cpu_time(server.id()) - cpu);
        self.talking = None;
        while self.attend(QUIET) {}
        let round = Round { time, server_time, packets: self.packets, bytes: self.bytes };
        self.each(|client| {
            for call in client.calls() {
                client.hang_up(call).unwrap();
            }
        });
        round
    }

    /// Gives every client a command, the caller last, and waits until all is quiet.
    fn each(&mut self, command: impl Fn(&mut Client)) {
        for index in (0..self.handsets.len()).rev() {
            command(self.handsets[index].client.at(Instant::now()));
            self.flush(index);
            self.attend(Duration::from_millis(u64::from(index % 10 == 0)));
        }
        while self.attend(QUIET) {}
    }

    /// Takes what has come, and gives whether there was anything. No client's timer fires: loopback loses nothing.
    fn attend(&mut self, pause: Duration) -> bool {
        let (mut events, mut buffer) = (Events::with_capacity(64), [0; 4096]);
        self.speak();
        self.poll.poll(&mut events, Some(pause)).unwrap();
        for (index, which) in events.iter().map(|event| (event.token().0 / 3, event.token().0 % 3)) {
            while let Ok((length, from)) = self.handsets[index].sockets[which].recv_from(&mut buffer) {
                let (handset, bytes, now) = (&mut self.handsets[index], &buffer[..length], Instant::now());
                match which {
                    0 => handset.client.handle_input(now, bytes.to_vec().into()),
                    // What comes after the first speech is no part of the measure.
                    1 if handset.has_heard => {}
                    1 => handset.client.handle_datagram(now, Channel::Speech, from, bytes),
                    _ => handset.client.handle_datagram(now, Channel::Floor, from, bytes),
                }
                self.count(which, length);
                self.flush(index);
            }
        }
        !events.is_empty()
    }

    fn speak(&mut self) {
        let now = Instant::now();
        if let Some((call, due)) = self.talking.filter(|(_, due)| *due <= now) {
            self.talking = Some((call, due + SpeechFrame::DURATION));
            self.handsets[CALLER].client.at(now).talk(call, &SpeechFrame::new(&[4; 18]).unwrap()).unwrap();
            self.flush(CALLER);
        }
    }

    fn flush(&mut self, index: usize) {
        while let Some(output) = self.handsets[index].client.poll_output() {
            let (which, to, bytes) = match output {
                Output::Transmit(transmit) => (0, transmit.flow().remote, transmit.bytes().clone()),
                Output::Datagram { channel, to, bytes } => (if channel == Channel::Speech { 1 } else { 2 }, to, bytes),
                Output::Event(event) => {
                    self.on_event(index, event.kind);
                    continue;
                }
                other => panic!("{other:?}"),
            };
            self.handsets[index].sockets[which].send_to(&bytes, to).unwrap();
            self.count(which, bytes.len());
        }
    }

    fn on_event(&mut self, index: usize, event: EventKind) {
        match event {
            EventKind::Floor { call, floor: FloorEvent::Granted { .. } } => self.talking = Some((call, Instant::now())),
            EventKind::Speech { .. } => {
                self.hearers += usize::from(!std::mem::replace(&mut self.handsets[index].has_heard, true));
            }
            EventKind::Refused { refusal, .. } => panic!("handset {index}: {refusal}"),
            _ => {}
        }
    }

    fn count(&mut self, socket: usize, length: usize) {
        if socket != 1 {
            (self.packets, self.bytes) = (self.packets + 1, self.bytes + length);
        }
    }
}
