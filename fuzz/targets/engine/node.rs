//! One system: a core, with a store and a relay in memory.

use mcptt::{Config, Core, Counts, Media, Record, Talker, Write};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

pub const DOMAINS: [&str; 2] = ["mcptt.example.org", "partner.example.org"];
const SYSTEM: &str = include_str!("system.toml");

pub static START: LazyLock<Instant> = LazyLock::new(Instant::now);
pub static CONFIGS: LazyLock<[Config; 2]> = LazyLock::new(|| [0, 1].map(|index| config(index, SYSTEM)));
static EMPTY_CONFIGS: LazyLock<[Config; 2]> =
    LazyLock::new(|| [0, 1].map(|index| config(index, SYSTEM.split("# Directory").next().unwrap())));

pub type Store = BTreeMap<(String, String), String>;

pub struct Node {
    index: usize,
    config: &'static Config,
    pub core: Core,
    pub store: Store,
    /// If present, writes that are waited for gather here.
    pub held: Option<Vec<Write>>,
    /// The parties at each speech port that is open.
    pub ports: BTreeMap<u16, BTreeSet<SocketAddr>>,
    /// The port of the pre-established session by which each was last attached.
    pub attached: BTreeMap<(u16, SocketAddr), u16>,
    pub ports_are_taken: bool,
    pub is_behind: bool,
}

pub fn address(index: usize) -> SocketAddr {
    ([127, 0, 0, 1], [5060, 5160][index]).into()
}

pub fn wall_time(now: Instant) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_900_000_000) + (now - *START)
}

fn config(index: usize, text: &str) -> Config {
    let text = text.replace("$own", DOMAINS[index]).replace("$other", DOMAINS[1 - index]);
    let text = text.replace("$address", &address(index).to_string()).replace("$peer", &address(1 - index).to_string());
    Config::parse(&text, "system.toml").unwrap_or_else(|error| panic!("{error}"))
}

fn restore(config: &Config, store: &Store, seed: u8, now: Instant) -> Core {
    let records = store.iter().map(|((kind, key), value)| Record::new(kind, key, value));
    Core::new(config.clone(), [seed; 32], now, wall_time(now)).restore(records).expect("the core reads what it stored")
}

impl Node {
    /// Starts from a store. No two starts in a run may have the same `serial`, for it is the seed.
    pub fn start(index: usize, store: Store, serial: u8, now: Instant) -> Self {
        let config = &CONFIGS[index];
        let core = restore(config, &store, serial, now);
        Self {
            index,
            config,
            core,
            store,
            held: None,
            ports: BTreeMap::new(),
            attached: BTreeMap::new(),
            ports_are_taken: false,
            is_behind: false,
        }
    }

    /// Goes on with one user or group under another name, so that it seems to have been removed.
    pub fn reload_without(&mut self, now: Instant, name: &str) {
        static RENAMED: LazyLock<BTreeMap<&str, [Config; 2]>> = LazyLock::new(|| {
            let without = |name| [0, 1].map(|index| config(index, &SYSTEM.replace(&format!(":{name}@"), ":other@")));
            ["bob", "carol", "fire", "medic"].map(|name| (name, without(name))).into()
        });
        self.config = &RENAMED.get(name).unwrap_or(&CONFIGS)[self.index];
        self.core.reconfigure(now, self.config.clone());
    }

    pub fn remove_directory(&mut self, now: Instant) {
        self.core.reconfigure(now, EMPTY_CONFIGS[self.index].clone());
    }

    pub fn write(&mut self, now: Instant, write: Write) {
        match &mut self.held {
            Some(held) if write.receipt.is_some() => held.push(write),
            _ => self.apply(now, write, true),
        }
    }

    pub fn finish_writes(&mut self, now: Instant, stored: bool) {
        for write in self.held.as_mut().map(std::mem::take).unwrap_or_default() {
            self.apply(now, write, stored);
        }
    }

    /// Carries out an order, which must fit the state of the ports. Gives a datagram to send.
    pub fn relay(&mut self, now: Instant, order: Media) -> Option<(u16, SocketAddr, Vec<u8>)> {
        let closed = format!("{order:?} is for a closed port");
        match order {
            Media::Open { port } if self.ports_are_taken && !self.ports.contains_key(&port) => {
                // The next port is free, or the core would try thousands.
                self.ports_are_taken = false;
                self.core.handle_open_failure(now, port);
            }
            Media::Open { port } => drop(self.ports.insert(port, BTreeSet::new())),
            Media::Close { port } => drop(self.ports.remove(&port).expect(&closed)),
            Media::Admit { port, peer, .. } => {
                self.ports.get_mut(&port).expect(&closed).insert(peer);
                self.attached.remove(&(port, peer));
            }
            Media::Attach { port, peer, session } => {
                assert!(self.ports.get(&port).expect(&closed).contains(&peer));
                self.attached.insert((port, peer), session);
            }
            Media::Repack { port, peer, .. } => assert!(self.ports.get(&port).expect(&closed).contains(&peer)),
            Media::Dismiss { port, peer } => drop(self.ports.get_mut(&port).expect(&closed).remove(&peer)),
            Media::Route { port, talker: Talker::Peer(_) | Talker::Anybody } | Media::RouteSeveral { port, .. } => {
                assert!(self.ports.contains_key(&port), "{closed}")
            }
            Media::Floor { port, to, bytes } => {
                assert!(self.ports.contains_key(&port), "{closed}");
                mcptt::fuzzing::sent_floor(&bytes);
                return Some((port, to, bytes.into()));
            }
            Media::Multicast { bytes, .. } => mcptt::fuzzing::sent_floor(&bytes),
            _ => {}
        }
        None
    }

    pub fn has_calls(&self) -> bool {
        let counts = self.core.counts();
        counts.calls + counts.call_legs > 0
    }

    pub fn assert_restorable(&self, now: Instant) {
        let (before, after) = (self.core.counts(), restore(self.config, &self.store, 0, now).counts());
        assert_eq!((after.clients, after.registrations), (before.clients, before.registrations), "after a restart");
    }

    pub fn assert_no_calls(&self) {
        assert!(!self.has_calls(), "system {} has a call left: {:?}", self.index, self.core.counts());
        // One pair of ports is kept ready for the next call.
        assert!(self.ports.len() <= 1 && self.ports.values().all(BTreeSet::is_empty), "left open: {:?}", self.ports);
    }

    pub fn assert_empty(&self) {
        // A regroup lasts until it is cancelled.
        let mut left = self.core.counts();
        left.regroups = 0;
        assert_eq!(left, Counts::default(), "system {} holds on to something", self.index);
    }

    fn apply(&mut self, now: Instant, Write { record, receipt, .. }: Write, stored: bool) {
        match record.value {
            Some(value) if stored => drop(self.store.insert((record.kind, record.key), value)),
            None if stored => drop(self.store.remove(&(record.kind, record.key))),
            _ => {}
        }
        if let Some(receipt) = receipt {
            self.core.handle_written(now, receipt, stored);
        }
    }
}
