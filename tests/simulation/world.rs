//! The servers, their disks and the clock, and the course of one run.

use crate::actions::act;
use crate::cast::*;
use crate::dice::Dice;
use crate::flows::*;
use crate::handset::Handset;
use crate::migration;
use crate::network::{Network, Packet};
use crate::radio::FLOOR_OFFSET;
use crate::relay::Relays;
use crate::witness::Witness;
use mcptt::client::{self, Dial, ForwardingSettings};
use mcptt::{Config, Counts, Flow, Output, Transmit, Transport, Write};
use std::collections::{BTreeSet, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant, SystemTime};

const STEPS: usize = 300;
const TRANSPORTS: [Transport; 3] = [Transport::Udp, Transport::Udp, Transport::Tcp];
/// 2030-01-01.
const EPOCH: Duration = Duration::from_secs(1_893_456_000);

pub struct World {
    witness: Witness,
    nodes: Vec<Node>,
    /// The host of each active server, and the configuration of its standby.
    sites: [(Ipv4Addr, Config); SYSTEMS.len()],
    /// Each server's writes that have not reached its disk, and when each will.
    disks: [VecDeque<(Duration, Write)>; SYSTEMS.len()],
    relays: Relays,
    handsets: Vec<Handset>,
    network: Network,
    dice: Dice,
    start: Instant,
    now: Duration,
    /// Whether clients' messages are damaged. Most promises cannot then be judged.
    is_garbled: bool,
}

impl World {
    pub fn new(configs: &Configs, seed: u64, is_garbled: bool) -> Self {
        let mut dice = Dice::new(seed);
        let [configs, standbys] = &configs[&dice.pick(&TRANSPORTS)];
        let (start, date) = (Instant::now(), SystemTime::UNIX_EPOCH + EPOCH);
        let node = |index: usize| Node::new(SYSTEMS[index], index as u8, configs[index].clone(), start, date);
        let nodes = Vec::from_iter((0..SYSTEMS.len()).map(node));
        let handset = |(name, port): (Name, u16)| {
            let Node { address, config, .. } = &nodes[home(name)];
            let token = config.issue_token(&id(name), date + secs(86_400)).unwrap();
            Handset::new(
                name,
                Flow::new(dice.pick(&TRANSPORTS), ([127, 0, 0, 1], port).into(), *address),
                token,
                start,
                &mut dice,
            )
        };
        Self {
            witness: Witness::default(),
            handsets: CLIENTS.into_iter().zip(6000..).map(handset).collect(),
            nodes,
            sites: standbys.clone().map(|standby| (HOSTS[0], standby)),
            disks: Default::default(),
            relays: Relays::new(),
            network: Network::default(),
            dice,
            start,
            now: Duration::ZERO,
            is_garbled,
        }
    }

    pub fn play(&mut self) {
        self.muster();
        self.storm();
        self.network.is_faulty = false;
        for node in &mut self.nodes {
            (node.cut_off, node.store_fails) = (false, false);
        }
        if !self.is_garbled {
            self.talk_in_peace();
        }
        // A call whose BYE was lost lasts until its session timer finds that out.
        for time in [40, 400, 4000] {
            self.each(secs(time), Handset::wind_up);
        }
        for node in &self.nodes {
            assert_eq!((node.core.counts().calls, node.core.counts().call_legs), (0, 0), "{} has calls", node.system);
        }
        self.relays.check_all_are_closed();
        if !self.is_garbled {
            self.check_agreement();
            self.travel();
            self.clear_away();
        }
    }

    pub fn capture(&self) -> Vec<u8> {
        self.network.capture(EPOCH)
    }

    /// The kinds of thing that have happened.
    pub fn seen(&self) -> impl Iterator<Item = String> {
        let achieved = self.handsets.iter().flat_map(|handset| handset.achieved.iter().copied());
        self.witness.seen.iter().chain(&self.relays.seen).cloned().chain(achieved.map(String::from))
    }

    /// Everything is done, and everything goes wrong.
    fn storm(&mut self) {
        self.network.is_faulty = true;
        for _ in 0..STEPS {
            let server = self.dice.below(SYSTEMS.len());
            let node = &mut self.nodes[server];
            match self.dice.below(150) {
                0 => self.crash(server),
                1..=2 => node.cut_off ^= node.cut_off || self.dice.one_in(3),
                3..=4 => node.store_fails ^= node.store_fails || self.dice.one_in(3),
                5 => self.take_over(server),
                6 => self.network.reset(self.handsets[self.dice.below(CLIENTS.len())].flow.local),
                7 if self.dice.one_in(2) => self.hand_over(server),
                8 if self.dice.one_in(2) => self.partition(server),
                _ => act(&mut self.handsets, &mut self.dice),
            }
            self.pause();
        }
    }

    fn pause(&mut self) {
        self.use_a_radio();
        let pause = self.dice.delay() * self.dice.pick(&[0, 1, 1, 5]);
        self.pass(pause);
    }

    /// All that the server knows is stored before its standby takes over.
    fn hand_over(&mut self, server: usize) {
        self.nodes[server].core.save_calls(self.start + self.now);
        self.flush(server);
        let clients = self.nodes[server].core.counts().clients;
        self.take_over(server);
        assert_eq!(self.nodes[server].core.counts().clients, clients, "a hand-over has lost a client");
        if self.nodes[server].core.counts().calls > 0 {
            self.witness.seen.insert("a call that was handed over".into());
        }
    }

    /// Two masters: one that has lost the store, and its standby. Each serves from what was stored until then, unknown
    /// to the other, so they can take turns. In the end the second merges what the first has accepted.
    fn partition(&mut self, server: usize) {
        let stored = self.nodes[server].store.clone();
        self.nodes[server].store_fails = true;
        self.raise_alerts();
        self.flush(server);
        let late = self.nodes[server].roll_back(stored);
        self.nodes[server].store_fails = false;
        self.take_over(server);
        self.raise_alerts();
        self.flush(server);
        let alerts = |node: &Node| -> BTreeSet<String> {
            node.store.keys().filter(|(kind, _)| kind == "alert").map(|(_, key)| key.clone()).collect()
        };
        let is_own = |key: &String| GROUPS.iter().any(|(name, _)| home(name) == server && key.starts_with(&id(name)));
        let theirs = late.iter().filter(|record| record.kind == "alert").map(|record| record.key.clone());
        let (theirs, ours) = (BTreeSet::from_iter(theirs.filter(is_own)), alerts(&self.nodes[server]));
        self.nodes[server].core.merge(self.start + self.now, &late).unwrap();
        self.flush(server);
        assert!(alerts(&self.nodes[server]).is_superset(&(&theirs | &ours)), "an alert has vanished in a partition");
        if !theirs.is_subset(&ours) {
            self.witness.seen.insert("an alert that was merged".into());
        }
    }

    /// Among other things.
    fn raise_alerts(&mut self) {
        for _ in 0..3 {
            let Handset { name, client, .. } = self.dice.choose(&mut self.handsets).unwrap();
            if let Some((group, _)) = self.dice.choose(GROUPS.iter().filter(|(group, _)| is_in(name, group))) {
                client.alert(&typed(group));
            }
            self.pause();
            act(&mut self.handsets, &mut self.dice);
            self.pause();
        }
    }

    /// Every write reaches the disk at once.
    fn flush(&mut self, server: usize) {
        self.carry_out(server);
        while !self.disks[server].is_empty() {
            self.step(Due::Write(server));
        }
    }

    /// Once every turn that the faults touched is over, both systems must agree on each talker.
    fn talk_in_peace(&mut self) {
        self.pass(secs(12));
        self.each(secs(1), |it| match it.name {
            "bob" | "sam@partner" => _ = it.client.call(Dial::chat(typed("lounge"))),
            "dave" | "pat@partner" => _ = it.client.call(Dial::group(typed("police@partner"))),
            _ => {}
        });
        for _ in 0..40 {
            self.use_a_radio();
            self.pass(Duration::from_millis(20));
            self.relays.check_floors_across_systems();
        }
    }

    /// One user logs on and off in all three systems, while those crash far more often. Each time they have had long
    /// enough to check with one another, they must agree.
    fn travel(&mut self) {
        migration::check_agreement(&self.nodes);
        for _ in 0..6 {
            self.network.is_faulty = true;
            for _ in 0..4 {
                let (name, leaves) = (self.dice.pick(&[TRAVELLER, VISITORS[0], VISITORS[1]]), self.dice.one_in(4));
                let pause = self.dice.delay();
                self.each(pause, |it| match it.name == name {
                    true if leaves => _ = it.client.log_off(),
                    true => _ = it.client.log_on(&it.token),
                    false => {}
                });
                for server in 0..SYSTEMS.len() {
                    self.nodes[server].cut_off = self.dice.one_in(12);
                    if self.dice.one_in(4) {
                        self.crash(server);
                    }
                }
            }
            let server = self.dice.below(SYSTEMS.len());
            self.pass(secs(2));
            self.crash(server);
            self.network.is_faulty = false;
            for node in &mut self.nodes {
                node.cut_off = false;
            }
            self.pass(secs(400));
            if migration::check_agreement(&self.nodes) {
                self.witness.seen.insert("a migration that outlived a crash".into());
            }
        }
    }

    fn use_a_radio(&mut self) {
        if let Some(handset) = self.dice.choose(self.handsets.iter_mut().filter(|it| !it.radio.ports.is_empty())) {
            handset.radio.act(&mut handset.client, &mut self.dice);
        }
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

    /// All that was acknowledged is still there. Once every regroup is cancelled and everyone has
    /// logged off, nothing may be left.
    fn clear_away(&mut self) {
        for (server, node) in self.nodes.iter().enumerate() {
            self.witness.ledger.check_store(server, node);
        }
        // A crash may have kept a de-affiliation from a partner, who learns of it only on the next use.
        self.muster();
        self.each(secs(3), |it| _ = it.client.activate_aliases(&[typed(ALIAS)], false));
        self.witness.ledger.reported.clear();
        // She is served by one system at a time, and has settings in each.
        for name in [VISITORS[0], VISITORS[1], TRAVELLER] {
            let handset = CLIENTS.iter().position(|other| *other == name).unwrap();
            let Handset { client, token, .. } = &mut self.handsets[handset];
            client.log_on(token);
            self.pass(secs(3));
            self.handsets[handset].client.set_forwarding(&ForwardingSettings::default());
            self.pass(secs(3));
        }
        self.each(secs(60), |it| {
            it.client.set_forwarding(&ForwardingSettings::default());
            if DISPATCHERS.contains(&it.name) {
                for (name, _) in REGROUPS {
                    it.client.cancel_regroup(&typed(name));
                }
            }
        });
        self.witness.ledger.check_reports();
        self.each(secs(100_000), |it| _ = it.client.log_off());
        self.witness.check_all_are_answered();
        for node in &self.nodes {
            let left = (node.core.counts(), node.core.poll_timeout());
            assert_eq!(left, (Counts::default(), None), "{} holds on to something", node.system);
            let lasting = ["forwarding", "cancelled", "emergency", "alert"];
            assert_eq!(node.store.iter().find(|((kind, _), _)| !lasting.contains(&kind.as_str())), None);
            let is_copy = |key: &str| SYSTEMS[home(key.split(' ').next().unwrap())] != node.system;
            let copy = node.store.keys().find(|(kind, key)| lasting[2..].contains(&kind.as_str()) && is_copy(key));
            assert_eq!(copy, None, "{} keeps the state of a group that it is not in", node.system);
        }
        for Handset { name, client, memberships, .. } in &self.handsets {
            assert_eq!(memberships.first(), None, "{name} still listens");
            let left = (client.counts(), client.poll_timeout());
            assert_eq!(left, (client::Counts::default(), None), "{name} holds on to something");
        }
    }

    /// Everyone logs on, and affiliates to all their groups.
    fn muster(&mut self) {
        self.each(secs(3), |it| _ = it.client.log_on(&it.token));
        self.each(secs(3), |it| {
            let groups = GROUPS.iter().map(|(name, _)| *name).filter(|name| is_in(it.name, name));
            it.client.affiliate(&groups.map(typed).collect::<Vec<_>>());
        });
    }

    fn each(&mut self, then: Duration, mut action: impl FnMut(&mut Handset)) {
        for handset in &mut self.handsets {
            action(handset);
        }
        self.pass(then);
    }

    /// The standby, which has other addresses, goes on with the store.
    fn take_over(&mut self, server: usize) {
        let (host, standby) = &mut self.sites[server];
        *host = HOSTS[usize::from(*host == HOSTS[0])];
        std::mem::swap(standby, &mut self.nodes[server].config);
        self.crash(server);
    }

    /// What has not reached the disk is lost.
    fn crash(&mut self, server: usize) {
        self.network.reset(self.nodes[server].address);
        self.disks[server].clear();
        self.relays.on_crash(server, &self.nodes[server]);
        self.nodes[server].restart(self.start + self.now, SystemTime::UNIX_EPOCH + EPOCH + self.now);
        self.witness.on_restart(server, &self.nodes[server]);
    }

    /// Does all that falls due, one thing at a time.
    fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        for server in 0..SYSTEMS.len() {
            self.carry_out(server);
        }
        for client in 0..CLIENTS.len() {
            self.send_for(client);
        }
        for _ in 0..10_000_000 {
            let timers =
                (0..SYSTEMS.len()).map(|at| Some((self.nodes[at].core.poll_timeout()? - self.start, Due::Timer(at))));
            let writes = (0..SYSTEMS.len()).map(|at| Some((self.disks[at].front()?.0, Due::Write(at))));
            let clients = self.handsets.iter().enumerate();
            let clients = clients.map(|(at, it)| Some((it.client.poll_timeout()? - self.start, Due::Client(at))));
            let arrival = self.network.next_arrival().map(|time| (time, Due::Arrival));
            let next = timers.chain(writes).chain(clients).chain([arrival]).flatten().min();
            let Some((time, due)) = next.filter(|(time, _)| *time <= end) else {
                self.now = end;
                for handset in &mut self.handsets {
                    handset.client.at(self.start + end);
                }
                return;
            };
            self.now = self.now.max(time);
            self.step(due);
        }
        panic!("the servers never come to rest");
    }

    fn step(&mut self, due: Due) {
        let now = self.start + self.now;
        match due {
            Due::Arrival => {
                if let Some(packet) = self.network.receive(self.now) {
                    self.deliver(packet);
                }
            }
            Due::Write(server) => {
                if let Some((_, write)) = self.disks[server].pop_front() {
                    self.nodes[server].apply(now, write);
                }
                self.carry_out(server);
            }
            Due::Timer(server) => {
                self.nodes[server].core.handle_timeout(now);
                self.carry_out(server);
            }
            Due::Client(client) => {
                self.handsets[client].client.handle_timeout(now);
                self.send_for(client);
            }
        }
    }

    fn deliver(&mut self, packet: Packet) {
        let mut flow = Flow::new(packet.transport, packet.to, packet.from);
        let message = |flow| Msg { text: String::from_utf8_lossy(&packet.bytes).into(), flow };
        let is_there = |it: &Handset| it.flow.local == packet.to || it.client.settings().speech.ip() == packet.to.ip();
        if packet.to.ip().is_multicast() {
            for index in 0..self.handsets.len() {
                if self.handsets[index].memberships.contains(&packet.to) {
                    self.handsets[index].receive(self.start + self.now, &packet, &mut self.dice);
                    self.send_for(index);
                }
            }
        } else if let Some(server) = self.nodes.iter().position(|node| node.address == packet.to) {
            flow.local.set_ip(self.sites[server].0.into());
            if !self.is_garbled {
                self.witness.on_input(server, self.client_at(packet.from), message(flow));
            }
            self.nodes[server].core.handle_input(self.start + self.now, flow, packet.bytes.to_vec().into());
            self.carry_out(server);
        } else if let Some(index) = self.handsets.iter().position(is_there) {
            self.handsets[index].receive(self.start + self.now, &packet, &mut self.dice);
            self.send_for(index);
        } else if packet.to.ip() == self.sites[host_of(packet.to.port())].0 {
            self.deliver_media(&packet);
        }
    }

    fn deliver_media(&mut self, packet: &Packet) {
        let (now, port) = (self.start + self.now, packet.to.port());
        let (server, below) = (host_of(port), port.wrapping_sub(FLOOR_OFFSET));
        let call = self.relays.call_behind(port);
        if self.relays.is_open(below) {
            self.nodes[server].core.handle_floor(now, below, packet.from, &packet.bytes);
        } else if self.relays.is_party(call, packet.from) {
            for copy in self.relays.copy(packet) {
                if !self.is_garbled {
                    self.relays.check_speech(&copy);
                }
                if packet.to.ip() != HOSTS[0] && self.relays.has_outlived_a_server(call) {
                    self.witness.seen.insert("speech after a take-over".into());
                }
                self.send_from_server(copy);
            }
            self.nodes[server].core.handle_speech(now, call, packet.from);
        }
        self.carry_out(server);
    }

    fn carry_out(&mut self, server: usize) {
        self.witness.now = self.now;
        while let Some(output) = self.nodes[server].core.poll_output() {
            match output {
                Output::Transmit(transmit) => {
                    let flow = transmit.flow();
                    if !self.is_garbled {
                        let message = Msg { text: String::from_utf8_lossy(transmit.bytes()).into(), flow };
                        let client = self.client_at(flow.remote);
                        self.witness.on_output(server, &self.nodes[server], &mut self.relays, client, &message);
                    }
                    self.transmit(server, &transmit);
                }
                Output::Media(order) => {
                    if let Some(it) = self.relays.obey(order) {
                        let client = CLIENTS.into_iter().find(|name| media_address(name) == it.to.ip());
                        if let Some(client) = client.filter(|_| !self.is_garbled) {
                            self.witness.on_packet(client, &FloorMessage(it.bytes.to_vec()), self.handsets[0].flow);
                        }
                        self.send_from_server(it);
                    }
                }
                Output::Write(write) => self.disks[server].push_back((self.now + self.dice.delay() / 4, write)),
                Output::Lookup(lookup) => {
                    self.nodes[server].core.handle_resolved(self.start + self.now, lookup, Vec::new(), secs(5))
                }
                _ => {}
            }
        }
        if !self.is_garbled {
            self.relays.check_floors();
        }
    }

    /// At times a connection cannot be made, or a datagram gets an ICMP error.
    fn transmit(&mut self, server: usize, transmit: &Transmit) {
        let (Flow { transport, local, remote, .. }, host) = (transmit.flow(), self.sites[server].0);
        let text = String::from_utf8_lossy(transmit.bytes());
        assert!(local.ip() == host, "a server at {host} sends from {local}: {text}");
        // Another system's description may be passed on as it came.
        let offered = host_in(&text).filter(|_| !self.is_garbled && host_of(port_in(&text, "audio")) == server);
        assert!(offered.is_none_or(|it| it == host), "a server at {host} offers {text}");
        let is_between_systems = self.nodes.iter().any(|node| node.address == remote);
        if transport == Transport::Tcp {
            self.witness.seen.insert(if is_between_systems { "TCP across systems" } else { "TCP to a client" }.into());
        }
        if self.network.is_faulty && self.dice.one_in(100) {
            return self.nodes[server].core.handle_send_failure(self.start + self.now, transmit);
        }
        self.send_from_server(Packet {
            transport,
            ..Packet::new(self.nodes[server].address, remote, transmit.bytes())
        });
    }

    fn send_from_server(&mut self, mut packet: Packet) {
        if self.nodes.iter().all(|node| node.address != packet.from) {
            packet.from.set_ip(self.sites[host_of(packet.from.port())].0.into());
        }
        let is_for_client = !packet.to.ip().is_loopback() || self.client_at(packet.to).is_some();
        let server_at =
            |at: SocketAddr| self.nodes.iter().position(|it| it.address == at).unwrap_or(host_of(at.port()));
        if is_for_client || [packet.from, packet.to].iter().all(|end| !self.nodes[server_at(*end)].cut_off) {
            self.network.send(self.now, packet, &mut self.dice);
        }
    }

    fn send_for(&mut self, client: usize) {
        for packet in self.handsets[client].run(&mut self.dice) {
            let garble = self.is_garbled && self.network.is_faulty && self.dice.one_in(3);
            let packet = if garble { packet.garbled(&mut self.dice) } else { packet };
            self.network.send(self.now, packet, &mut self.dice);
        }
    }

    fn client_at(&self, address: SocketAddr) -> Option<Name> {
        self.handsets.iter().find(|it| it.flow.local == address).map(|it| it.name)
    }
}

/// What happens next. At the same instant, input comes before a server's timer.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Arrival,
    Write(usize),
    Timer(usize),
    Client(usize),
}
