//! The network and the clock. With `MCPTT_FUZZ_SHOW` set, it prints each message.

use crate::client::Client;
use crate::draft::Draft;
use crate::node::{self, CONFIGS, Node, START, Store};
use crate::requests::{id, system};
use crate::script::{self, Step};
use mcptt::sip::Message;
use mcptt::{Endpoint, Flow, Lookup, Output, Transmit, Transport};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

const CAST: [&str; 8] = ["alice", "bob", "bob#2", "carol", "dave", "alice@partner", "bob@partner", "stranger"];
const OPENING: &str = "!log-on alice automatic 1\n!affiliate alice fire medic lounge\n\
                       !log-on bob automatic 1\n!affiliate bob fire fire@partner\n\
                       !log-on carol manual 1\n!affiliate carol medic lounge\n\
                       !log-on alice@partner automatic 1\n!affiliate alice@partner fire@partner\n\
                       !log-on bob@partner automatic 1\n!affiliate bob@partner fire fire@partner\n";
const MAX_WAIT: Duration = Duration::from_secs(300);
/// Longer than the longest session interval and the time to give up on a BYE.
const CALLS_END_WITHIN: Duration = Duration::from_secs(3 * 3600);
/// Longer than any Expires.
const ALL_ENDS_WITHIN: Duration = Duration::from_secs(1 << 33);
const MAX_TURNS: usize = 20_000;

static SHOWS: LazyLock<bool> = LazyLock::new(|| std::env::var_os("MCPTT_FUZZ_SHOW").is_some());
static TOKENS: LazyLock<[String; 8]> = LazyLock::new(|| {
    let expires = node::wall_time(*START) + Duration::from_secs(3600);
    CAST.map(|name| CONFIGS[system(name)].issue_token(&id(name), expires).unwrap_or_default())
});
/// What the opening leaves. To restore it takes a fraction of the time that it takes to play it.
static STORES: LazyLock<[Store; 2]> = LazyLock::new(|| {
    let mut world = World::from(Default::default(), 0);
    for step in script::steps(OPENING.as_bytes()) {
        world.play(&Step::read(step));
    }
    assert_eq!(world.nodes.each_ref().map(|node| node.core.counts().clients), [3, 2]);
    world.nodes.map(|node| node.store)
});

pub struct World {
    now: Instant,
    nodes: [Node; 2],
    clients: Vec<Client>,
    /// If present, what the systems send each other gathers here, with the index of its recipient.
    link: Option<VecDeque<(usize, Transport, Message)>>,
    starts: u8,
}

impl World {
    /// Five of the clients are logged on and affiliated.
    pub fn new() -> Self {
        Self::from(STORES.clone(), 2)
    }

    pub fn play(&mut self, step: &Step<'_>) {
        let (now, edits) = (self.now, String::from_utf8_lossy(step.rest));
        match step.words()[..] {
            ["wait", time] => self.wait(Duration::from_millis(time.parse().unwrap_or(0)).min(MAX_WAIT)),
            ["link"] => self.link = self.link.is_none().then(VecDeque::new),
            ["lose"] => drop(self.link.as_mut().and_then(VecDeque::pop_front)),
            ["pass"] => {
                if let Some((to, transport, message)) = self.link.as_mut().and_then(VecDeque::pop_front) {
                    self.input(to, transport, node::address(1 - to), Draft::of(&message).edit(&edits).write());
                }
            }
            ["disk", who] => {
                let node = &mut self.nodes[system(who)];
                node.finish_writes(now, true);
                node.held = node.held.is_none().then(Vec::new);
            }
            ["written", who, stored] => self.nodes[system(who)].finish_writes(now, stored == "true"),
            ["busy", who] => {
                let node = &mut self.nodes[system(who)];
                node.is_behind ^= true;
                node.core.set_behind(node.is_behind);
            }
            ["ports", who] => self.nodes[system(who)].ports_are_taken ^= true,
            ["restart", who] => self.restart(system(who)),
            ["reload", who, name] => self.nodes[system(who)].reload_without(now, name),
            ["speak", who] => {
                if let Some((index, port, from)) = self.party(who) {
                    self.nodes[index].core.handle_speech(now, port, from);
                }
            }
            ["acknowledge", who, code] => {
                let client = self.clients.iter().find(|client| client.name == who);
                if let Some((client, session)) = client.and_then(|it| Some((it, it.pre_established.as_ref()?))) {
                    let packet = [&[0x82, 204, 0, 3, 0, 0, 0, 7][..], b"MCPC", &[6, 2, 0, code.parse().unwrap_or(0)]];
                    let from = (client.media_address(), 40002).into();
                    self.nodes[system(who)].core.handle_floor(now, session.port, from, &packet.concat());
                }
            }
            ["floor", who, kind, priority] => {
                if let Some((index, port, from)) = self.party(who) {
                    let port = self.nodes[index].attached.get(&(port, from)).copied().unwrap_or(port);
                    let packet = floor_packet(kind.parse().unwrap_or(0), priority.parse().unwrap_or(0), step.rest);
                    self.nodes[index].core.handle_floor(
                        now,
                        port,
                        (from.ip(), from.port().wrapping_add(2)).into(),
                        &packet,
                    );
                }
            }
            [verb, who, ref arguments @ ..] => {
                let Some(index) = CAST.iter().position(|name| *name == who) else { return };
                let client = &mut self.clients[index];
                match (verb, client.transport) {
                    ("manual", _) => client.is_manual ^= true,
                    ("gone", _) => client.is_gone ^= true,
                    ("tcp", Transport::Udp) => client.transport = Transport::Tcp,
                    ("tcp", _) => client.transport = Transport::Udp,
                    ("raw", _) => self.send(index, step.rest),
                    _ => {
                        if let Some(draft) = client.act(verb, arguments, &edits) {
                            self.send(index, draft.write());
                        }
                    }
                }
            }
            _ => {}
        }
        self.settle();
    }

    /// Once the clients have fallen silent, every call must end by itself. Once users and partners
    /// are removed as well, nothing may be left, not even a timer.
    pub fn wind_up(mut self) {
        self.link = None;
        for client in &mut self.clients {
            client.is_manual = true;
        }
        for node in &mut self.nodes {
            node.core.set_behind(false);
            node.finish_writes(self.now, true);
            node.held = None;
        }
        self.settle();
        for node in &self.nodes {
            node.assert_restorable(self.now);
        }
        let limit = self.now + CALLS_END_WITHIN;
        while self.now < limit && self.nodes.iter().any(Node::has_calls) {
            self.wait(MAX_WAIT);
        }
        for node in &self.nodes {
            node.assert_no_calls();
        }
        for node in &mut self.nodes {
            node.remove_directory(self.now);
        }
        self.wait(ALL_ENDS_WITHIN);
        for node in &self.nodes {
            node.assert_empty();
        }
        assert_eq!(self.next_timer(), None);
    }

    fn from([first, second]: [Store; 2], starts: u8) -> Self {
        let now = *START;
        let client = |(index, name): (usize, &'static str)| {
            let ip = if name == "stranger" { [203, 0, 113, 1] } else { [127, 0, 0, 1] };
            Client::new(name, &TOKENS[index], (ip, 6001 + index as u16).into())
        };
        let nodes = [Node::start(0, first, starts + 1, now), Node::start(1, second, starts + 2, now)];
        let clients = CAST.into_iter().enumerate().map(client).collect();
        let mut world = Self { now, nodes, clients, link: None, starts: starts + 2 };
        world.settle();
        world
    }

    fn restart(&mut self, index: usize) {
        self.starts += 1;
        self.nodes[index] = Node::start(index, std::mem::take(&mut self.nodes[index].store), self.starts, self.now);
    }

    /// The system, the port and the speech address of the last call that someone is in.
    fn party(&self, who: &str) -> Option<(usize, u16, SocketAddr)> {
        let client = self.clients.iter().find(|client| client.name == who);
        let (index, ip) = (system(who), client.map_or(node::address(0).ip(), Client::media_address));
        let mut ports = self.nodes[index].ports.iter().rev();
        ports.find_map(|(port, parties)| Some((index, *port, *parties.iter().find(|party| party.ip() == ip)?)))
    }

    fn next_timer(&self) -> Option<Instant> {
        self.nodes.iter().filter_map(|node| node.core.poll_timeout()).min()
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..MAX_TURNS {
            self.settle();
            match self.next_timer().filter(|next| *next <= end) {
                Some(next) => self.now = next,
                None => return self.now = end,
            }
        }
        panic!("timers go on for ever");
    }

    fn settle(&mut self) {
        for _ in 0..MAX_TURNS {
            let mut is_idle = true;
            for index in 0..self.nodes.len() {
                let core = &mut self.nodes[index].core;
                match core.poll_output() {
                    Some(output) => self.carry_out(index, output),
                    None if core.poll_timeout().is_some_and(|due| due <= self.now) => core.handle_timeout(self.now),
                    None => continue,
                }
                is_idle = false;
            }
            if is_idle {
                return;
            }
        }
        panic!("the systems never come to rest");
    }

    fn carry_out(&mut self, index: usize, output: Output) {
        match output {
            Output::Transmit(transmit) => self.deliver(index, &transmit),
            Output::Write(write) => self.nodes[index].write(self.now, write),
            Output::Lookup(lookup) => {
                let endpoints = resolve(&lookup, self.clients[0].address);
                self.nodes[index].core.handle_resolved(self.now, lookup, endpoints, Duration::from_secs(60));
            }
            Output::Media(order) => {
                let datagram = self.nodes[index].relay(self.now, order);
                if let Some((port, to, bytes)) =
                    datagram.filter(|(_, to, _)| to.ip().is_loopback() && self.link.is_none())
                {
                    let from = (to.ip(), port + 2).into();
                    self.nodes[1 - index].core.handle_floor(self.now, to.port().wrapping_sub(2), from, &bytes);
                }
            }
            _ => {}
        }
    }

    fn deliver(&mut self, index: usize, transmit: &Transmit) {
        let Flow { transport, local, remote, .. } = transmit.flow();
        self.show(local, remote, transmit.bytes());
        let message = mcptt::fuzzing::sent_message(transmit.bytes());
        if remote == node::address(1 - index) {
            return match &mut self.link {
                Some(held) => held.push_back((1 - index, transport, message)),
                None => self.nodes[1 - index].core.handle_input(
                    self.now,
                    Flow::new(transport, remote, local),
                    transmit.bytes().clone(),
                ),
            };
        }
        let Some(client) = self.clients.iter_mut().find(|client| client.address == remote && !client.is_gone) else {
            return self.nodes[index].core.handle_send_failure(self.now, transmit);
        };
        if let Some(reply) = client.receive(message) {
            self.input(index, transport, remote, reply.write());
        }
    }

    fn send(&mut self, client: usize, bytes: impl Into<Vec<u8>>) {
        let Client { name, transport, address, .. } = self.clients[client];
        self.input(system(name), transport, address, bytes);
    }

    fn input(&mut self, index: usize, transport: Transport, from: SocketAddr, bytes: impl Into<Vec<u8>>) {
        let (to, bytes) = (node::address(index), bytes.into());
        self.show(from, to, &bytes);
        self.nodes[index].core.handle_input(self.now, Flow::new(transport, to, from), bytes.into());
    }

    fn show(&self, from: SocketAddr, to: SocketAddr, message: &[u8]) {
        if *SHOWS {
            eprintln!("--- {:?} {from} -> {to}\n{}", self.now - *START, String::from_utf8_lossy(message));
        }
    }
}

/// A name in `.invalid` has no address. Any other has a dead one, and then a live one.
fn resolve(lookup: &Lookup, live: SocketAddr) -> Vec<Endpoint> {
    let addresses = [SocketAddr::new(live.ip(), 9), live].into_iter().filter(|_| !lookup.host().ends_with(".invalid"));
    addresses.map(|address| Endpoint::new(Transport::Udp, address)).collect()
}

fn floor_packet(kind: u8, priority: u8, fields: &[u8]) -> Vec<u8> {
    let mut packet = [&[0x80 | kind, 204, 0, 0, 0, 0, 0, 7][..], b"MCPT", &[0, 2, priority, 0], fields].concat();
    packet.resize(packet.len().next_multiple_of(4), 0);
    let words = (packet.len() / 4 - 1) as u16;
    packet[2..4].copy_from_slice(&words.to_be_bytes());
    packet
}
