//! The servers, their disks, the network and the clock.

use crate::actions::{act, wind_up};
use crate::cast::*;
use crate::client::Client;
use crate::flows::*;
use crate::packets;
use crate::witness::Witness;
use mcptt::{Config, Counts, Flow, Output, Transport, Write};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

const STEPS: usize = 300;
/// 2030-01-01.
const EPOCH: Duration = Duration::from_secs(1_893_456_000);

pub struct Dice(ChaCha8Rng);

impl Dice {
    pub fn below(&mut self, limit: usize) -> usize {
        self.0.next_u32() as usize % limit
    }

    pub fn one_in(&mut self, chances: usize) -> bool {
        self.below(chances) == 0
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())].clone()
    }

    /// Mostly short, and at times up to a second.
    fn delay(&mut self) -> Duration {
        let limit = self.pick(&[5, 5, 5, 50, 50, 1000]);
        Duration::from_millis(self.below(limit) as u64)
    }
}

#[derive(Clone)]
struct Packet {
    from: SocketAddr,
    to: SocketAddr,
    bytes: Vec<u8>,
}

pub struct World {
    pub witness: Witness,
    nodes: Vec<Node>,
    /// Each server's writes that have not reached its disk, and when each will.
    disks: [VecDeque<(Duration, Write)>; 2],
    clients: Vec<Client>,
    in_flight: BTreeMap<(Duration, usize), Packet>,
    sent: Vec<(Duration, Packet)>,
    dice: Dice,
    start: Instant,
    now: Duration,
    is_faulty: bool,
    /// Whether clients' messages are damaged. The witness cannot judge those.
    is_garbled: bool,
}

impl World {
    pub fn new(configs: &[Config; 2], seed: u64, is_garbled: bool) -> Self {
        let (start, date) = (Instant::now(), SystemTime::UNIX_EPOCH + EPOCH);
        let node = |index: usize| Node::new(SYSTEMS[index], index as u8, configs[index].clone(), start, date);
        let nodes = vec![node(0), node(1)];
        let client = |(name, port): (Name, u16)| {
            Client::new(name, Flow::new(Transport::Udp, nodes[home(name)].address, ([127, 0, 0, 1], port).into()))
        };
        Self {
            witness: Witness::default(),
            clients: CLIENTS.into_iter().zip(6000..).map(client).collect(),
            nodes,
            disks: Default::default(),
            in_flight: BTreeMap::new(),
            sent: Vec::new(),
            dice: Dice(ChaCha8Rng::seed_from_u64(seed)),
            start,
            now: Duration::ZERO,
            is_faulty: false,
            is_garbled,
        }
    }

    pub fn play(&mut self) {
        let expires = SystemTime::UNIX_EPOCH + EPOCH + secs(86_400);
        let tokens = CLIENTS.map(|who| self.nodes[home(who)].config.issue_token(&id(who), expires).unwrap());
        self.muster(&tokens);

        self.is_faulty = true;
        for _ in 0..STEPS {
            let (index, server) = (self.dice.below(CLIENTS.len()), self.dice.below(2));
            match self.dice.below(150) {
                0 => self.crash(server),
                1..=2 => self.nodes[server].cut_off ^= self.nodes[server].cut_off || self.dice.one_in(3),
                3..=4 => self.nodes[server].store_fails ^= self.nodes[server].store_fails || self.dice.one_in(3),
                _ => act(&mut self.clients[index], &tokens[index], &mut self.dice),
            }
            let pause = self.dice.delay() * self.dice.pick(&[0, 1, 1, 5]);
            self.pass(pause);
        }

        self.is_faulty = false;
        self.nodes.iter_mut().for_each(|node| (node.cut_off, node.store_fails) = (false, false));
        // A call whose BYE was lost lasts until its session timer finds that out.
        [40, 400, 4000].into_iter().for_each(|time| self.each(secs(time), wind_up));
        for node in &self.nodes {
            assert_eq!((node.core.counts().calls, node.core.counts().call_legs), (0, 0), "{} has calls", node.system);
        }
        if !self.is_garbled {
            self.check_agreement();
            self.clear_away(&tokens);
        }
    }

    pub fn capture(&self) -> Vec<u8> {
        let record = |(time, packet): &(Duration, Packet)| {
            packets::pcap_record(EPOCH + *time, &packets::udp((packet.from, packet.to), &packet.bytes))
        };
        packets::pcap_header(packets::RAW).into_iter().chain(self.sent.iter().flat_map(record)).collect()
    }

    /// No system holds a regroup that its owner has not, and each holds those that have its groups.
    fn check_agreement(&self) {
        let held = |node: &Node| -> BTreeSet<String> {
            node.store.keys().filter(|(kind, _)| kind == "regroup").map(|(_, key)| key.clone()).collect()
        };
        let held = [held(&self.nodes[0]), held(&self.nodes[1])];
        for (name, parts) in REGROUPS {
            let (owner, other) = (home(name), 1 - home(name));
            let [at_owner, at_other] = [owner, other].map(|system| held[system].contains(&id(name)));
            let is_shared = parts.iter().any(|part| is_group(part) && home(part) == other);
            assert!(at_owner == at_other || (at_owner && !is_shared), "the systems disagree on {name}");
        }
    }

    /// Once every regroup is cancelled and everyone has logged off, nothing may be left.
    fn clear_away(&mut self, tokens: &[String]) {
        // A crash may have kept a de-affiliation from a partner, who learns of it only on the next use.
        self.muster(tokens);
        self.each(secs(60), |client| {
            if DISPATCHERS.contains(&client.name) {
                REGROUPS.iter().for_each(|(name, _)| client.send(cancel_regroup(client.name, name)));
            }
        });
        self.each(secs(100_000), |client| client.send(log_off(client.name)));
        self.witness.check_all_are_answered();
        for node in &self.nodes {
            let left = (node.core.counts(), node.core.poll_timeout());
            assert_eq!(left, (Counts::default(), None), "{} holds on to something", node.system);
            let lasting = ["forwarding", "cancelled", "emergency", "alert"];
            assert_eq!(node.store.iter().find(|((kind, _), _)| !lasting.contains(&kind.as_str())), None);
        }
    }

    /// Everyone logs on, and affiliates to all their groups.
    fn muster(&mut self, tokens: &[String]) {
        self.clients.iter_mut().zip(tokens).for_each(|(client, token)| client.send(log_on(client.name, token)));
        self.pass(secs(3));
        self.each(secs(3), |client| {
            let groups = GROUPS.iter().map(|(name, _)| *name).filter(|name| belongs(&id(client.name), &id(name)));
            client.send(affiliate(client.name, &groups.collect::<Vec<_>>()));
        });
    }

    fn each(&mut self, then: Duration, action: impl FnMut(&mut Client)) {
        self.clients.iter_mut().for_each(action);
        self.pass(then);
    }

    /// What has not reached the disk is lost.
    fn crash(&mut self, server: usize) {
        self.disks[server].clear();
        self.nodes[server].restart(self.start + self.now, SystemTime::UNIX_EPOCH + EPOCH + self.now);
        self.witness.on_restart(server, &self.nodes[server]);
    }

    fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..10_000_000 {
            self.step();
            let timers = self.nodes.iter().filter_map(|node| Some(node.core.poll_timeout()? - self.start));
            let writes = self.disks.iter().filter_map(|disk| Some(disk.front()?.0));
            let arrival = self.in_flight.keys().next().map(|(time, _)| *time);
            let next =
                timers.chain(writes).chain(arrival).chain(self.clients.iter().filter_map(Client::deadline)).min();
            self.now = self.now.max(next.unwrap_or(end).min(end));
            if next.is_none_or(|next| next > end) {
                return self.clients.iter_mut().for_each(|client| client.advance(end));
            }
        }
        panic!("the servers never come to rest");
    }

    /// Does some of what is due now.
    fn step(&mut self) {
        let now = self.start + self.now;
        self.clients.iter_mut().for_each(|client| client.advance(self.now));
        if let Some(arrival) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now) {
            let packet = arrival.remove();
            self.deliver(packet);
        }
        for server in 0..2 {
            self.carry_out(server);
            if let Some((_, write)) = self.disks[server].pop_front_if(|(time, _)| *time <= self.now) {
                self.nodes[server].apply(now, write);
            } else if self.nodes[server].core.poll_timeout().is_some_and(|due| due <= now) {
                self.nodes[server].core.handle_timeout(now);
            }
            self.carry_out(server);
        }
        for index in 0..self.clients.len() {
            let flow = self.clients[index].flow;
            for text in std::mem::take(&mut self.clients[index].outbox) {
                let garble = self.is_garbled && self.is_faulty && self.dice.one_in(3);
                let bytes = if garble { self.garble(text.into()) } else { text.into() };
                self.send(Packet { from: flow.remote, to: flow.local, bytes });
            }
        }
    }

    fn deliver(&mut self, Packet { from, to, bytes }: Packet) {
        let flow = Flow::new(Transport::Udp, to, from);
        let message = Msg { text: String::from_utf8_lossy(&bytes).into(), flow };
        if let Some(server) = self.nodes.iter().position(|node| node.address == to) {
            if !self.is_garbled {
                self.witness.on_input(server, &message);
            }
            self.nodes[server].core.handle_input(self.start + self.now, flow, bytes.into());
        } else if let Some(client) = self.clients.iter_mut().find(|client| client.flow.remote == to) {
            client.receive(&message, &mut self.dice);
        }
    }

    fn carry_out(&mut self, server: usize) {
        while let Some(output) = self.nodes[server].core.poll_output() {
            match output {
                Output::Transmit(transmit) => {
                    let (flow, bytes) = (transmit.flow(), transmit.bytes().to_vec());
                    let client = self.clients.iter().find(|client| client.flow.remote == flow.remote);
                    if !self.is_garbled {
                        let message = Msg { text: String::from_utf8_lossy(&bytes).into(), flow };
                        self.witness.on_output(server, &self.nodes[server], client.map(|client| client.name), &message);
                    }
                    if client.is_some() || !self.nodes.iter().any(|node| node.cut_off) {
                        self.send(Packet { from: flow.local, to: flow.remote, bytes });
                    }
                }
                Output::Write(write) => self.disks[server].push_back((self.now + self.dice.delay() / 4, write)),
                Output::Lookup(lookup) => {
                    self.nodes[server].core.handle_resolved(self.start + self.now, lookup, Vec::new(), secs(5))
                }
                _ => {}
            }
        }
    }

    fn send(&mut self, packet: Packet) {
        let copies = if self.is_faulty { self.dice.pick(&[0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2]) } else { 1 };
        for _ in 0..copies {
            let delay = if self.is_faulty { self.dice.delay() } else { Duration::from_millis(1) };
            self.in_flight.insert((self.now + delay, self.sent.len()), packet.clone());
            self.sent.push((self.now, packet.clone()));
        }
    }

    /// Most changes keep the length, or they would get no further than the check of Content-Length.
    fn garble(&mut self, mut bytes: Vec<u8>) -> Vec<u8> {
        let (at, other) = (self.dice.below(bytes.len()), self.dice.below(bytes.len()));
        let length = self.dice.below(40).min(bytes.len() - at.max(other));
        match self.dice.below(6) {
            0 => drop(bytes.drain(at..at + length)),
            1 => bytes.copy_within(other..other + length, at),
            2 => bytes[at..at + length].fill(self.dice.pick(b"9 a")),
            _ => bytes[at] = self.dice.pick(b"\0\xff\xc3\r\n<>&\"%;:@/=,-09 "),
        }
        bytes
    }
}
