//! The network and the clock.

use super::node::Node;
use super::phone::Phone;
use super::radio::Air;
use super::{Draft, Msg, config, log, requests, secs};
use mcptt::{Counts, Flow, Output, Transport};
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

/// If this names a folder, each XML body that a server sends is saved there.
pub const BODIES_VARIABLE: &str = "MCPTT_TEST_BODIES";

pub struct Net {
    pub nodes: Vec<Node>,
    pub(super) phones: BTreeMap<String, Phone>,
    pub air: Air,
    pub now: Instant,
    started: Instant,
    /// Whether a client's TCP port refuses connections.
    pub refuses_tcp: bool,
    /// What servers have sent one another, whether or not it arrived.
    pub between_servers: Vec<Msg>,
    /// Every message with its time, for a failure and for comparing runs.
    pub history: Vec<(Duration, Msg)>,
    pub(super) serial: u32,
}

impl Net {
    pub fn lab() -> Self {
        Self::with("")
    }

    /// See [`config`] for the form of the patch.
    pub fn with(patch: &str) -> Self {
        Self::of(&[patch])
    }

    pub fn of(patches: &[&str]) -> Self {
        log::start();
        let now = Instant::now();
        let mut net = Self {
            nodes: Vec::new(),
            phones: BTreeMap::new(),
            air: Air::default(),
            now,
            started: now,
            refuses_tcp: false,
            between_servers: Vec::new(),
            history: Vec::new(),
            serial: 0,
        };
        net.add_node("mcptt", config(patches));
        net
    }

    /// The first server listens on port 5060, the next on 5160, and so on.
    pub fn add_node(&mut self, system: &str, config: mcptt::Config) {
        self.nodes.push(Node::new(system, self.nodes.len() as u8, config, self.now, self.wall_time()));
    }

    /// 2030-01-01, when the test began.
    pub fn wall_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + secs(1_893_456_000) + (self.now - self.started)
    }

    pub fn counts(&self) -> Counts {
        self.nodes[0].core.counts()
    }

    pub fn log(&self, containing: &str) -> Vec<String> {
        log::lines(containing)
    }

    pub fn restart(&mut self) {
        self.restart_node(0);
    }

    pub fn restart_node(&mut self, index: usize) {
        let wall_time = self.wall_time();
        self.air.blocks.retain(|(node, _), _| *node != index);
        self.nodes[index].restart(self.now, wall_time);
        self.settle();
    }

    /// The first server is down for so long, and then starts with these patches.
    pub fn restart_after(&mut self, time: Duration, patches: &[&str]) {
        self.now += time;
        self.nodes[0].config = config(patches);
        self.restart();
    }

    /// Gives the first server the lab configuration with these patches, as a reload does.
    pub fn reload(&mut self, patches: &[&str]) {
        let node = &mut self.nodes[0];
        node.config = config(patches);
        node.core.reconfigure(self.now, node.config.clone());
        self.settle();
    }

    /// The first server's audit records of one kind.
    pub fn audit(&self, kind: &str) -> Vec<serde_json::Value> {
        self.nodes[0].audit.iter().filter(|record| record["kind"] == kind).cloned().collect()
    }

    pub fn hold_writes(&mut self) {
        self.nodes[0].held = Some(Vec::new());
    }

    /// Lets the writes that are held finish. Those that they cause are held in turn.
    pub fn finish_writes(&mut self) {
        for node in &mut self.nodes {
            for write in node.held.as_mut().map(std::mem::take).unwrap_or_default() {
                node.apply(self.now, write);
            }
        }
        self.settle();
    }

    /// Hands a server bytes as they are.
    pub fn inject(&mut self, flow: Flow, bytes: impl AsRef<[u8]>) -> Msg {
        let message = Msg { text: String::from_utf8_lossy(bytes.as_ref()).into(), flow };
        self.history.push((self.now - self.started, message.clone()));
        let node = self.nodes.iter_mut().find(|node| node.address.port() / 10 == flow.local.port() / 10).unwrap();
        node.core.handle_input(self.now, flow, bytes.as_ref().to_vec().into());
        self.settle();
        message
    }

    /// Moves the clock, firing each timer at its own time.
    pub fn advance(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(next) =
            self.nodes.iter().filter_map(|node| node.core.poll_timeout()).min().filter(|next| *next <= end)
        {
            self.now = self.now.max(next);
            self.settle();
        }
        self.now = end;
    }

    /// Carries out all that the servers want done now.
    pub fn settle(&mut self) {
        for _ in 0..1_000_000 {
            let mut busy = false;
            for index in 0..self.nodes.len() {
                while let Some(output) = self.nodes[index].core.poll_output() {
                    self.carry_out(index, output);
                    busy = true;
                }
                if self.nodes[index].core.poll_timeout().is_some_and(|due| due <= self.now) {
                    self.nodes[index].core.handle_timeout(self.now);
                    busy = true;
                }
            }
            if !busy {
                return;
            }
        }
        panic!("the servers never come to rest");
    }

    /// Ends a test. Every message must have been expected, and every call be over. Then everyone
    /// logs off, after which nothing may be left but what users have asked to keep.
    #[track_caller]
    pub fn finish(mut self) {
        self.expect_silence();
        for node in &mut self.nodes {
            (node.held, node.store_fails, node.cut_off) = (None, false, false);
        }
        assert!(self.nodes.iter().all(|node| node.core.counts().calls == 0), "a call is left");
        self.advance(secs(70));
        self.expect_silence();
        assert!(self.nodes.iter().all(|node| node.core.counts().call_legs == 0), "a call leg is left");
        self.expect_ports_given_back();
        self.wind_up();
    }

    /// Ends a test in the midst of things: everyone logs off, and nothing may be left.
    #[track_caller]
    pub fn wind_up(mut self) {
        for phone in self.phones.values_mut() {
            phone.obliging = true;
        }
        for (name, identity) in self
            .phones
            .iter()
            .filter_map(|(name, phone)| Some((name.clone(), phone.logged_on_at.clone()?)))
            .collect::<Vec<_>>()
        {
            self.send(&name, requests::log_off(&name).set("P-Asserted-Identity", identity));
        }
        self.advance(secs(100_000));
        for node in &self.nodes {
            let mut left = node.core.counts();
            left.regroups = 0;
            assert_eq!(
                (left, node.core.poll_timeout()),
                (Counts::default(), None),
                "{} holds on to something",
                node.system
            );
            let transient = [
                "registration",
                "client",
                "affiliation",
                "alias",
                "subscription",
                "document_subscription",
                "guest",
                "flow",
                "migration",
                "partner_notice",
                "call",
                "alive",
            ];
            assert_eq!(
                node.store.keys().find(|(kind, _)| transient.contains(&kind.as_str())),
                None,
                "a record is left"
            );
        }
        assert_eq!(log::lines("eyJ"), [""; 0], "a token is in the log");
    }

    fn carry_out(&mut self, index: usize, output: Output) {
        let transmit = match output {
            Output::Transmit(transmit) => transmit,
            Output::Media(order) => return self.carry_media(index, order),
            Output::Lookup(lookup) => return self.nodes[index].lookups.push(lookup),
            Output::Write(write) => return self.nodes[index].write(self.now, write),
            Output::Audit(record) => return self.nodes[index].audit.push(serde_json::to_value(record).unwrap()),
            Output::Close(_) => return,
            other => panic!("{other:?}"),
        };
        let flow = transmit.flow();
        let message = Msg { text: String::from_utf8_lossy(transmit.bytes()).into(), flow };
        save_bodies(&message);
        if let Some(other) = self.nodes.iter().position(|node| node.address == flow.remote) {
            self.history.push((self.now - self.started, message.clone()));
            self.between_servers.push(message);
            if !self.nodes[index].cut_off && !self.nodes[other].cut_off {
                self.nodes[other].core.handle_input(
                    self.now,
                    Flow::new(flow.transport, flow.remote, flow.local),
                    transmit.bytes().clone(),
                );
            }
            return;
        }
        let phone = self.phones.iter_mut().find(|(_, phone)| phone.address == flow.remote);
        let Some((name, phone)) = phone.filter(|_| !(self.refuses_tcp && flow.transport == Transport::Tcp)) else {
            return self.nodes[index].core.handle_send_failure(self.now, &transmit);
        };
        self.history.push((self.now - self.started, message.clone()));
        if !phone.obliging {
            phone.inbox.push_back(message);
        } else if message.is_request() && message.kind() != "ACK" {
            let name = name.clone();
            let ok = self.response(&name, &message, Draft::new(200));
            self.nodes[index].core.handle_input(self.now, flow, ok.into());
        }
    }

    fn name_of(&self, address: SocketAddr) -> String {
        self.phones
            .iter()
            .find(|(_, phone)| phone.address == address)
            .map_or(address.to_string(), |(name, _)| name.clone())
    }
}

/// A failure prints the ladder so far, and the log.
impl Drop for Net {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for (time, message) in &self.history[self.history.len().saturating_sub(60)..] {
                eprintln!(
                    "{:>9.3} {:>16}  {} ({})",
                    time.as_secs_f64(),
                    self.name_of(message.flow.remote),
                    message.start_line(),
                    message.header("CSeq")
                );
            }
            for line in log::lines("INFO").iter().rev().take(10).rev() {
                eprintln!("{line}");
            }
        }
    }
}

fn save_bodies(message: &Msg) {
    let Some(folder) = std::env::var_os(BODIES_VARIABLE) else { return };
    for (_, xml) in message.parts().into_iter().filter(|(media_type, _)| media_type.ends_with("+xml")) {
        let mut hasher = DefaultHasher::new();
        xml.hash(&mut hasher);
        std::fs::write(std::path::Path::new(&folder).join(format!("{:016x}.xml", hasher.finish())), xml).unwrap();
    }
}
