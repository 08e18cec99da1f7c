//! Clients that share one SIP address, a core, and a relay for speech.

use mcptt::client::{self, Channel, Client, Event, Settings};
use mcptt::sip::{Message, Method};
use mcptt::{Codec, Config, Core, Media, Output};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::{Duration, Instant, SystemTime};

pub const LAB: &str = include_str!("../../src/config/lab.toml");

pub fn id<T: FromStr<Err: Debug>>(name: &str) -> T {
    format!("sip:{name}@mcptt.example.org").parse().unwrap()
}

pub fn token(who: &str) -> String {
    Config::lab().issue_token(&id::<String>(who), SystemTime::now() + Duration::from_secs(86_400)).unwrap()
}

fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

pub struct Net {
    now: Instant,
    core: Core,
    clients: BTreeMap<&'static str, (Client, Vec<Event>)>,
    /// For each call's port and party, whether it uses the octet-aligned form.
    parties: BTreeMap<(u16, SocketAddr), bool>,
    /// The port of the pre-established session that each of those is on.
    attached: BTreeMap<(u16, SocketAddr), u16>,
    /// The method of each request that has passed, either way.
    pub requests: Vec<Method>,
    /// How many of the clients' next floor messages are lost.
    pub floor_losses: usize,
    /// Whether all SIP from the clients is lost.
    pub is_cut: bool,
    /// How many keep-alives have been answered.
    pub pongs: usize,
    /// The multicast addresses that each client listens to.
    pub memberships: BTreeSet<(SocketAddr, &'static str)>,
    /// Whether all that is sent to them is lost.
    pub is_out_of_coverage: bool,
    /// The parties that are sent no speech.
    deaf: BTreeSet<(u16, SocketAddr)>,
}

impl Net {
    /// The lab, in which dispatchers may also ask for a call back, affiliate others and transfer calls, with these users logged on.
    pub fn with(users: &[&'static str]) -> Self {
        Self::of(LAB, users)
    }

    /// The same in a lab that has been changed.
    pub fn of(lab: &str, users: &[&'static str]) -> Self {
        let rights = r#""request-private-call-call-back", "cancel-private-call-call-back", "request-to-affiliate-other-users", "recommend-to-affiliate-other-users", "call-transfer", "call-transfer-to-any-user", "regroup","#;
        let config = Config::parse(&lab.replace(r#""regroup","#, rights), "lab.toml").unwrap();
        let now = Instant::now();
        let core = Core::new(config, [0; 32], now, SystemTime::now());
        let mut net = Self {
            now,
            core,
            clients: BTreeMap::new(),
            parties: BTreeMap::new(),
            attached: BTreeMap::new(),
            requests: Vec::new(),
            floor_losses: 0,
            is_cut: false,
            pongs: 0,
            memberships: BTreeSet::new(),
            is_out_of_coverage: false,
            deaf: BTreeSet::new(),
        };
        for who in users {
            net.join(who, |_| {});
        }
        net
    }

    pub fn join(&mut self, who: &'static str, adjust: impl FnOnce(&mut Settings)) {
        self.add(who, adjust).log_on(&token(who));
        self.expect(who, &["request 1 done"]);
    }

    /// A client that has yet to log on.
    pub fn add(&mut self, who: &'static str, adjust: impl FnOnce(&mut Settings)) -> &mut Client {
        let mut settings = Settings::new(id(who), id("mcptt"), "udp:127.0.0.1:5060".parse().unwrap());
        let number = self.clients.len() as u16 + 1;
        (settings.speech, settings.floor) = (loopback(40000 + 4 * number), loopback(40002 + 4 * number));
        adjust(&mut settings);
        self.clients.insert(who, (Client::new(settings, [number as u8; 32], self.now), Vec::new()));
        self.by(who)
    }

    /// The server forgets everything.
    pub fn restart(&mut self) {
        self.core = Core::new(Config::lab(), [1; 32], self.now, SystemTime::now());
    }

    pub fn end_calls(&mut self) {
        self.core.end_calls(self.now);
    }

    pub fn counts(&self) -> mcptt::Counts {
        self.core.counts()
    }

    pub fn by(&mut self, who: &str) -> &mut Client {
        self.settle();
        self.clients.get_mut(who).unwrap().0.at(self.now)
    }

    /// Takes all of a client's events, of which some must end in these words, in this order. Gives the last of those.
    #[track_caller]
    pub fn expect(&mut self, who: &str, expected: &[&str]) -> Event {
        self.settle();
        let events = std::mem::take(&mut self.clients.get_mut(who).unwrap().1);
        let (mut rest, mut last) = (events.iter(), None);
        for words in expected {
            last = rest.find(|event| event.to_string().ends_with(words));
            let all: Vec<String> = events.iter().map(Event::to_string).collect();
            assert!(last.is_some(), "{who} expected {words:?} among {all:#?}");
        }
        last.unwrap().clone()
    }

    /// Takes all of a client's events, in words.
    pub fn events(&mut self, who: &str) -> Vec<String> {
        self.settle();
        self.clients.get_mut(who).unwrap().1.drain(..).map(|event| event.to_string()).collect()
    }

    pub fn advance(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            self.settle();
            let deadlines = self.clients.values().map(|(client, _)| client.poll_timeout());
            let next = deadlines.chain([self.core.poll_timeout()]).flatten().min().filter(|next| *next <= end);
            self.now = next.unwrap_or(end).max(self.now);
            if next.is_none() {
                return;
            }
            self.core.handle_timeout(self.now);
            for (client, _) in self.clients.values_mut() {
                client.handle_timeout(self.now);
            }
        }
    }

    /// Everyone logs off, and then nothing may be left on either side.
    pub fn finish(mut self) {
        for who in Vec::from_iter(self.clients.keys().copied()) {
            self.by(who).log_off();
        }
        self.advance(Duration::from_secs(120));
        for (who, (client, _)) in &self.clients {
            assert_eq!((client.counts(), client.poll_timeout()), (client::Counts::default(), None), "{who}");
        }
        assert_eq!(self.core.counts(), mcptt::Counts::default());
        assert_eq!(self.memberships, BTreeSet::new());
    }

    fn settle(&mut self) {
        loop {
            if let Some(output) = self.core.poll_output() {
                self.carry_out(output);
                continue;
            }
            if self.core.poll_timeout().is_some_and(|due| due <= self.now) {
                self.core.handle_timeout(self.now);
                continue;
            }
            let mut clients = self.clients.iter_mut();
            let Some((who, output)) = clients.find_map(|(who, (client, _))| Some((*who, client.poll_output()?))) else {
                return;
            };
            let (client, events) = self.clients.get_mut(who).unwrap();
            let (speech, floor) = (client.settings().speech, client.settings().floor);
            match output {
                client::Output::Event(event) => events.push(event),
                client::Output::Transmit(_) if self.is_cut => {}
                client::Output::Transmit(transmit) => {
                    self.requests.extend(Message::parse(transmit.bytes().clone()).ok().and_then(|it| it.method()));
                    let flow = transmit.flow();
                    let flow = mcptt::Flow::new(flow.transport, flow.remote, flow.local);
                    self.core.handle_input(self.now, flow, transmit.bytes().clone());
                }
                client::Output::Datagram { channel: Channel::Floor, .. } if self.floor_losses > 0 => {
                    self.floor_losses -= 1
                }
                client::Output::Datagram { channel: Channel::Floor, to, bytes } => {
                    self.core.handle_floor(self.now, to.port() - 2, floor, &bytes);
                }
                client::Output::Datagram { to, bytes, .. } => self.relay(speech, to, &bytes),
                client::Output::Join(address) => assert!(self.memberships.insert((address, who))),
                client::Output::Leave(address) => assert!(self.memberships.remove(&(address, who))),
                other => panic!("{other:?}"),
            }
        }
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Transmit(transmit) if transmit.bytes() == "\r\n" => self.pongs += 1,
            Output::Transmit(transmit) => {
                let message = Message::parse(transmit.bytes().clone()).unwrap();
                self.requests.extend(message.method());
                let addressee = client::addressee(&message).unwrap();
                let (client, _) =
                    self.clients.values_mut().find(|(it, _)| it.settings().identity == addressee).unwrap();
                client.handle_input(self.now, transmit.bytes().clone());
            }
            Output::Media(Media::Floor { port, to, bytes }) => {
                self.deliver(Channel::Floor, loopback(port + 2), to, &bytes)
            }
            Output::Media(Media::Admit { port, peer, listens, .. }) => {
                _ = if listens { self.deaf.remove(&(port, peer)) } else { self.deaf.insert((port, peer)) };
                self.parties.insert((port, peer), false);
            }
            Output::Media(Media::Dismiss { port, peer }) => _ = self.deaf.insert((port, peer)),
            Output::Media(Media::Multicast { to, bytes }) => self.deliver(Channel::Floor, loopback(9), to, &bytes),
            Output::Media(Media::Attach { port, peer, session }) => {
                self.attached.retain(|_, known| *known != session);
                self.attached.insert((port, peer), session);
            }
            Output::Media(Media::Repack { port, peer, packing }) => {
                self.parties.insert((port, peer), packing.octet_aligned);
            }
            Output::Write(write) => {
                if let Some(receipt) = write.receipt {
                    self.core.handle_written(self.now, receipt, true);
                }
            }
            _ => {}
        }
    }

    fn relay(&mut self, from: SocketAddr, to: SocketAddr, packet: &[u8]) {
        let call = self.attached.iter().find(|(_, session)| **session == to.port());
        let to = call.map_or(to, |((port, _), _)| loopback(*port));
        let Some(&is_aligned) = self.parties.get(&(to.port(), from)) else {
            return self.deliver(Channel::Speech, from, to, packet);
        };
        self.core.handle_speech(self.now, to.port(), from);
        let mut repacked = packet[..12].to_vec();
        assert!(Codec::AmrWb.repack(&packet[12..], is_aligned, &mut repacked));
        for ((port, peer), wants_aligned) in self.parties.clone() {
            if port == to.port() && peer != from && !self.deaf.contains(&(port, peer)) {
                let to = self.attached.get(&(port, peer)).map_or(to, |session| loopback(*session));
                self.deliver(Channel::Speech, to, peer, if wants_aligned == is_aligned { packet } else { &repacked });
            }
        }
    }

    fn deliver(&mut self, channel: Channel, from: SocketAddr, to: SocketAddr, bytes: &[u8]) {
        if to.ip().is_multicast() {
            for (_, who) in self.memberships.iter().filter(|(joined, _)| *joined == to && !self.is_out_of_coverage) {
                self.clients.get_mut(who).unwrap().0.handle_multicast(self.now, to, from, bytes);
            }
            return;
        }
        let is_there = |client: &Client| [client.settings().speech, client.settings().floor].contains(&to);
        let (client, _) = self.clients.values_mut().find(|(client, _)| is_there(client)).unwrap();
        client.handle_datagram(self.now, channel, from, bytes);
    }
}
