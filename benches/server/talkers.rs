//! Group calls in which one of the library's clients holds the button down, and another listens.
//!
//! All talkers share a socket for speech and one for floor control, and so do all listeners.

use crate::support::commands::{group_call, named};
use crate::support::floor::port_in;
use crate::support::phone::new_client;
use crate::support::{Lab, Phone, Server, eventually, requests, text};
use mcptt::client::{self, Channel, Client, EventKind, Output, PublicId, SpeechFrame};
use mcptt::sip::Message;
use mcptt::{Config, Transport};
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

/// A talker sends a packet in one of so many ticks, which makes one in 20 ms.
const PHASES: usize = 10;
const TICK: Duration = Duration::from_millis(2);
/// So many clients wait for an answer at a time, while the calls are set up.
const BATCH: usize = 40;
/// A talker who is without the floor asks for it this often.
const ASKING_INTERVAL: Duration = Duration::from_millis(100);

pub struct Talkers {
    heard: Arc<Mutex<Vec<Option<Hearing>>>>,
    must_stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// What the listener of a call has heard.
#[derive(Clone, Copy)]
struct Hearing {
    last: Instant,
    from: IpAddr,
    longest_gap: Duration,
}

/// Talkers have even numbers, and each is followed by its listener.
struct Parties {
    clients: Vec<Party>,
    numbers: HashMap<PublicId, usize>,
    sip: UdpSocket,
    /// Of the talkers and of the listeners: for speech, and for floor control.
    media: [[UdpSocket; 2]; 2],
    /// The call that each port of a server belongs to.
    calls: HashMap<SocketAddr, usize>,
    /// How many commands await their answer.
    pending: usize,
}

struct Party {
    client: Client,
    /// The server that it last heard from, and where that has said that speech is.
    server: SocketAddr,
    speech: Option<SocketAddr>,
    call: Option<client::Id>,
    next_request: Instant,
}

pub fn directory(calls: usize) -> String {
    let entries = |call: usize| {
        let members = [2 * call, 2 * call + 1].map(|number| requests::id(&format!("radio{number}")));
        let users = members.iter().map(|id| format!("[[user]]\nid = {id:?}\nprofiles = [\"responder\"]\n"));
        let group = requests::id(&format!("talk{call}"));
        format!("{}[[group]]\nid = {group:?}\nmembers = {members:?}\n", users.collect::<String>())
    };
    (0..calls).map(entries).collect()
}

impl Talkers {
    pub fn start(lab: &Lab, server: &Server, calls: usize) -> Self {
        let mut parties = Parties::log_on(lab, server, calls);
        let (heard, must_stop) = (Arc::new(Mutex::new(vec![None; calls])), Arc::new(AtomicBool::new(false)));
        let shared = (heard.clone(), must_stop.clone());
        let thread = std::thread::spawn(move || {
            let (frame, began) =
                (SpeechFrame::new(&[[0x14].as_slice(), &[0x55; 31], &[0]].concat()).unwrap(), Instant::now());
            for tick in (0..).take_while(|_| !shared.1.load(Relaxed)) {
                std::thread::sleep((began + TICK * tick).saturating_duration_since(Instant::now()));
                parties.read_signalling();
                parties.listen(&mut shared.0.lock().unwrap());
                // One call begins in each tick.
                for call in (tick as usize % PHASES..calls.min(tick as usize + 1)).step_by(PHASES) {
                    parties.talk(call, &frame);
                }
            }
        });
        Self { heard, must_stop, thread: Some(thread) }
    }

    /// Waits until every listener hears the server at this address.
    pub fn await_speech(&self, server: Ipv4Addr) {
        let hears = |hearing: &Option<Hearing>| hearing.is_some_and(|hearing| hearing.from == server);
        eventually("every call has speech", || self.heard.lock().unwrap().iter().all(hears).then_some(()));
    }

    /// That of each call since this was last asked, in rising order.
    pub fn longest_gaps(&self) -> Vec<Duration> {
        let gap = |hearing: &mut Hearing| std::mem::take(&mut hearing.longest_gap).max(hearing.last.elapsed());
        let mut gaps: Vec<Duration> = self.heard.lock().unwrap().iter_mut().flatten().map(gap).collect();
        gaps.sort();
        gaps
    }
}

impl Drop for Talkers {
    fn drop(&mut self) {
        self.must_stop.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Parties {
    fn log_on(lab: &Lab, server: &Server, calls: usize) -> Self {
        let (config, mut peer) = (Config::load(lab.path("lab.toml")).unwrap(), server.peer("", Transport::Udp));
        let prepare = |socket: UdpSocket| {
            socket2::SockRef::from(&socket).set_recv_buffer_size(16 << 20).unwrap();
            socket.set_nonblocking(true).unwrap();
            socket
        };
        let media = [(); 2].map(|()| [(); 2].map(|()| prepare(UdpSocket::bind("127.0.0.1:0").unwrap())));
        let (numbers, sip) = (HashMap::new(), prepare(peer.socket()));
        let mut parties = Self { clients: Vec::new(), numbers, sip, media, calls: HashMap::new(), pending: 0 };
        for number in 0..2 * calls {
            peer.user = format!("radio{number}");
            let mut settings = Phone::settings(&peer);
            [settings.speech, settings.floor] = parties.media[number % 2].each_ref().map(|it| it.local_addr().unwrap());
            parties.numbers.insert(settings.identity.clone(), number);
            let (mut client, expiry) = (new_client(settings), SystemTime::now() + Duration::from_secs(3600));
            client.log_on(&config.issue_token(&requests::id(&peer.user), expiry).unwrap());
            client.affiliate(&[named(&format!("talk{}", number / 2))]);
            let server = server.address(Transport::Udp);
            parties.clients.push(Party { client, server, speech: None, call: None, next_request: Instant::now() });
            parties.pending += 2;
            parties.run(number);
            if number % BATCH == BATCH - 1 || number == 2 * calls - 1 {
                eventually("they are logged on", || {
                    parties.read_signalling();
                    (parties.pending == 0).then_some(())
                });
            }
        }
        parties
    }

    fn read_signalling(&mut self) {
        let mut buffer = [0; 8192];
        // A burst must not hold up the speech of the calls that it does not concern yet.
        for _ in 0..100 {
            let Ok((length, from)) = self.sip.recv_from(&mut buffer) else { break };
            let message = Message::parse(buffer[..length].to_vec()).unwrap();
            let (number, text) = (self.numbers[&client::addressee(&message).unwrap()], text(&message));
            if let Some((_, rest)) = text.split_once("c=IN IP4 ") {
                let address: IpAddr = rest.lines().next().unwrap().parse().unwrap();
                let ports = ["audio", "application"].map(|kind| SocketAddr::new(address, port_in(&text, kind)));
                self.calls.extend(ports.map(|port| (port, number / 2)));
                self.clients[number].speech = Some(ports[0]);
            }
            self.clients[number].server = from;
            self.clients[number].client.handle_input(Instant::now(), message.to_bytes());
            self.run(number);
        }
        for side in 0..2 {
            while let Ok((length, from)) = self.media[side][1].recv_from(&mut buffer) {
                if let Some(number) = self.calls.get(&from).map(|call| 2 * call + side) {
                    self.clients[number].client.handle_datagram(
                        Instant::now(),
                        Channel::Floor,
                        from,
                        &buffer[..length],
                    );
                    self.run(number);
                }
            }
        }
    }

    /// Speech counts only if it comes from where the listener has been told.
    fn listen(&self, heard: &mut [Option<Hearing>]) {
        while let Ok((_, from)) = self.media[1][0].recv_from(&mut [0; 128]) {
            if let Some(&call) = self.calls.get(&from).filter(|call| self.clients[2 * *call + 1].speech == Some(from)) {
                let last = Instant::now();
                let longest_gap =
                    heard[call].map_or(Duration::ZERO, |before| before.longest_gap.max(last - before.last));
                heard[call] = Some(Hearing { last, from: from.ip(), longest_gap });
            }
        }
    }

    fn talk(&mut self, call: usize, frame: &SpeechFrame) {
        let (Party { client, call: id, next_request, .. }, now) = (&mut self.clients[2 * call], Instant::now());
        let id = *id.get_or_insert_with(|| group_call(&format!("talk{call}"))(client.at(now)));
        if client.poll_timeout().is_some_and(|due| due <= now) {
            client.handle_timeout(now);
        }
        if client.at(now).talk(id, frame).is_err() && now >= *next_request && client.request_floor(id).is_ok() {
            *next_request = now + ASKING_INTERVAL;
        }
        self.run(2 * call);
    }

    fn run(&mut self, number: usize) {
        let Party { client, server, .. } = &mut self.clients[number];
        while let Some(output) = client.poll_output() {
            // A socket that is full loses the datagram, as a network would.
            match output {
                Output::Transmit(transmit) => drop(self.sip.send_to(transmit.bytes(), *server)),
                Output::Datagram { channel, to, bytes } => {
                    drop(self.media[number % 2][usize::from(channel == Channel::Floor)].send_to(&bytes, to))
                }
                Output::Event(event) => match event.kind {
                    EventKind::Done { .. } => self.pending = self.pending.saturating_sub(1),
                    EventKind::Refused { .. } | EventKind::Ended { .. } => panic!("radio{number}: {event}"),
                    _ => {}
                },
                other => panic!("unexpected: {other:?}"),
            }
        }
    }
}
