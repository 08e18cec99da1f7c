//! The media side of the simulation: each server's ports, and each client's floor control and speech.

use super::{FloorMessage, Net, RELEASE, REQUEST, floor_packet};
use mcptt::{Media, Packing, Talker, Track};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

const SPEECH_PORT: u16 = 40000;
const FLOOR_PORT: u16 = 40002;

/// The index of a server, and a speech port.
type BlockKey = (usize, u16);

/// What a server's driver would know of one call.
#[derive(Default)]
pub struct Block {
    /// Whether each listens, and under what payload type.
    pub parties: BTreeMap<SocketAddr, (bool, Option<u8>)>,
    pub packings: BTreeMap<SocketAddr, Packing>,
    pub tracks: Vec<Track>,
    /// The speech port of each party's pre-established session.
    pub attached: BTreeMap<SocketAddr, u16>,
    talker: Talker,
    several: Vec<SocketAddr>,
    one_stream: BTreeSet<SocketAddr>,
}

impl Block {
    fn passes(&self, from: SocketAddr, to: SocketAddr) -> bool {
        let foremost = self.several.iter().rfind(|talker| **talker != to);
        let is_shared = self.several.contains(&from) && (foremost == Some(&from) || !self.one_stream.contains(&to));
        to != from && (is_shared || self.talker == Talker::Peer(from) || self.talker == Talker::Anybody)
    }
}

#[derive(Default)]
pub struct Air {
    pub blocks: BTreeMap<BlockKey, Block>,
    /// Ports that another program holds.
    pub occupied: BTreeSet<u16>,
    /// Every floor message that a server has sent.
    pub sent: Vec<FloorMessage>,
    /// What has been sent to multicast addresses, less the speech.
    pub multicast: Vec<(SocketAddr, Vec<u8>)>,
    /// The block from which each address was last sent one.
    pub last_ports: BTreeMap<SocketAddr, u16>,
    inboxes: BTreeMap<IpAddr, VecDeque<FloorMessage>>,
    /// Whether the test is about the floor, and so must expect every message of it.
    is_watched: bool,
}

pub fn ssrc(who: &str) -> u32 {
    let mut hasher = DefaultHasher::new();
    who.hash(&mut hasher);
    hasher.finish() as u32
}

/// Each client has an address of its own for media.
pub fn media_address(who: &str) -> IpAddr {
    let [_, _, high, low] = ssrc(who).to_be_bytes();
    [198, 18, high, low].into()
}

impl Net {
    /// Sends a floor message to the client's latest call.
    pub fn floor(&mut self, who: &str, subtype: u8, fields: &[(u8, &[u8])]) {
        self.floor_bytes(who, (media_address(who), FLOOR_PORT).into(), &floor_packet(subtype, ssrc(who), fields));
    }

    /// Sends anything, from anywhere, to the floor control port of the client's call.
    pub fn floor_bytes(&mut self, who: &str, from: SocketAddr, bytes: &[u8]) {
        let (node, port) = self.block_of(who);
        let session = self.air.blocks[&(node, port)].attached.get(&(media_address(who), SPEECH_PORT).into());
        self.nodes[node].core.handle_floor(self.now, *session.unwrap_or(&port), from, bytes);
        self.settle();
    }

    /// Sends an RTCP packet to the client's latest call, from one of its ports.
    pub fn rtcp(&mut self, who: &str, from_port: u16, bytes: &[u8]) {
        let (node, port) = self.block_of(who);
        self.nodes[node].core.handle_rtcp(self.now, port, (media_address(who), from_port).into(), bytes);
    }

    pub fn press(&mut self, who: &str) {
        self.floor(who, REQUEST, &[]);
    }

    pub fn press_at(&mut self, who: &str, priority: u8) {
        self.floor(who, REQUEST, &[(0, &[priority, 0])]);
    }

    pub fn release(&mut self, who: &str) {
        self.floor(who, RELEASE, &[]);
    }

    /// Takes the next floor message of each client, which must be of this [kind](FloorMessage::kind).
    #[track_caller]
    pub fn hear(&mut self, clients: &[&str], kind: &str) -> FloorMessage {
        self.air.is_watched = true;
        let next = clients.iter().map(|who| {
            let message = self.air.inboxes.entry(media_address(who)).or_default().pop_front();
            assert_eq!(message.as_ref().map(FloorMessage::kind).as_deref(), Some(kind), "for {who}");
            message.unwrap()
        });
        next.collect::<Vec<_>>().pop().unwrap()
    }

    /// Asks for a free floor and gets it. Gives the last listener's Floor Taken.
    #[track_caller]
    pub fn take_floor(&mut self, who: &str, listeners: &[&str]) -> FloorMessage {
        self.press(who);
        self.hear(&[who], "Granted");
        self.hear(listeners, &format!("Taken {}", who.split(['@', '#']).next().unwrap()))
    }

    /// The same in a call that has just begun.
    #[track_caller]
    pub fn take_floor_after_idle(&mut self, who: &str, listeners: &[&str]) {
        self.hear(&[&[who], listeners].concat(), "Idle");
        self.take_floor(who, listeners);
    }

    /// Sends one packet of speech, and checks that just these clients get it, through any servers. A subchannel is named by its IP address.
    #[track_caller]
    pub fn speak(&mut self, who: &str, listeners: &[&str]) {
        let (arrivals, reached) = self.way_of_speech(who);
        for ((node, port), from) in arrivals {
            self.nodes[node].core.handle_speech(self.now, port, from);
        }
        self.settle();
        let expected: BTreeSet<IpAddr> =
            listeners.iter().map(|who| who.parse().unwrap_or_else(|_| media_address(who))).collect();
        assert_eq!(reached, Vec::from_iter(expected), "{who} should be heard by {listeners:?}");
    }

    /// Whether anyone would hear the client if it spoke now.
    pub fn is_audible(&self, who: &str) -> bool {
        !self.way_of_speech(who).1.is_empty()
    }

    /// Each relay that a packet would come to and from where, and in order the clients that would get it.
    fn way_of_speech(&self, who: &str) -> (Vec<(BlockKey, SocketAddr)>, Vec<IpAddr>) {
        let mut packets = vec![(self.block_of(who), SocketAddr::new(media_address(who), SPEECH_PORT))];
        let (mut arrivals, mut reached) = (Vec::new(), Vec::new());
        while let Some(((node, port), from)) = packets.pop() {
            let block = &self.air.blocks[&(node, port)];
            for (to, _) in block.parties.iter().filter(|(to, (listens, _))| *listens && block.passes(from, **to)) {
                match self.block_at(node, *to, 0) {
                    Some(next) => packets.push((next, SocketAddr::new(to.ip(), port))),
                    None => reached.push(to.ip()),
                }
            }
            arrivals.push(((node, port), from));
        }
        reached.sort();
        (arrivals, reached)
    }

    /// Forgets the floor messages that have not been expected.
    pub fn skip_floor(&mut self) {
        self.air.inboxes.clear();
    }

    /// The same, and those still to come.
    pub fn unwatch_floor(&mut self) {
        self.air.is_watched = false;
    }

    #[track_caller]
    pub fn hear_nothing(&mut self) {
        self.air.is_watched = true;
        self.expect_floor_silence();
    }

    #[track_caller]
    pub(super) fn expect_floor_silence(&self) {
        let unexpected: Vec<String> = self.air.inboxes.values().flatten().map(FloorMessage::kind).collect();
        assert!(!self.air.is_watched || unexpected.is_empty(), "nobody expected {unexpected:?}");
    }

    /// Each server may hold one block, which is for its next call.
    #[track_caller]
    pub(super) fn expect_ports_given_back(&self) {
        let nodes: BTreeSet<usize> = self.air.blocks.keys().map(|(node, _)| *node).collect();
        assert_eq!(nodes.len(), self.air.blocks.len(), "media ports are left open");
        assert!(self.air.blocks.values().all(|block| block.parties.is_empty()), "the relay has a party left");
    }

    pub(super) fn carry_media(&mut self, node: usize, order: Media) {
        let blocks = &mut self.air.blocks;
        match order {
            Media::Open { port } if self.air.occupied.contains(&port) => {
                self.nodes[node].core.handle_open_failure(self.now, port)
            }
            Media::Open { port } => drop(blocks.insert((node, port), Block::default())),
            Media::Close { port } => drop(blocks.remove(&(node, port)).unwrap()),
            Media::Admit { port, peer, listens, payload_type } => {
                blocks.get_mut(&(node, port)).unwrap().packings.remove(&peer);
                blocks.get_mut(&(node, port)).unwrap().one_stream.remove(&peer);
                blocks.get_mut(&(node, port)).unwrap().attached.remove(&peer);
                blocks.get_mut(&(node, port)).unwrap().parties.insert(peer, (listens, payload_type));
            }
            Media::Attach { port, peer, session } => {
                assert!(blocks.contains_key(&(node, session)));
                blocks.get_mut(&(node, port)).unwrap().attached.insert(peer, session);
            }
            Media::Repack { port, peer, packing } => {
                _ = blocks.get_mut(&(node, port)).unwrap().packings.insert(peer, packing)
            }
            Media::Dismiss { port, peer } => _ = blocks.get_mut(&(node, port)).unwrap().parties.remove(&peer),
            Media::Record { port, tracks } => blocks.get_mut(&(node, port)).unwrap().tracks = tracks,
            Media::Route { port, talker } => {
                let block = blocks.get_mut(&(node, port)).unwrap();
                (block.talker, block.several) = (talker, Vec::new());
            }
            Media::RouteSeveral { port, talkers } => {
                let block = blocks.get_mut(&(node, port)).unwrap();
                (block.talker, block.several) = (Talker::Nobody, talkers.iter().map(|(peer, _)| *peer).collect());
            }
            Media::OneStream { port, peer } => _ = blocks.get_mut(&(node, port)).unwrap().one_stream.insert(peer),
            Media::Expect { port, .. } => assert!(blocks.contains_key(&(node, port))),
            Media::Floor { to, bytes, .. } | Media::Multicast { to, bytes } if to.ip().is_multicast() => {
                self.air.multicast.push((to, bytes.into()))
            }
            Media::Floor { port, to, bytes } => {
                self.air.sent.push(FloorMessage(bytes.to_vec()));
                self.air.last_ports.insert(to, port);
                match self.block_at(node, to, 2) {
                    Some((other, _)) if self.nodes[node].cut_off || self.nodes[other].cut_off => {}
                    Some((other, call)) => {
                        self.nodes[other].core.handle_floor(self.now, call, (to.ip(), port + 2).into(), &bytes)
                    }
                    None => self.air.inboxes.entry(to.ip()).or_default().push_back(FloorMessage(bytes.to_vec())),
                }
            }
            other => panic!("{other:?}"),
        }
    }

    #[track_caller]
    fn block_of(&self, who: &str) -> BlockKey {
        let has_client = |block: &Block| block.parties.keys().any(|party| party.ip() == media_address(who));
        *self.air.blocks.iter().rfind(|(_, block)| has_client(block)).unwrap_or_else(|| panic!("{who} has no media")).0
    }

    /// The call of another server that has this address, `offset` above its speech port.
    fn block_at(&self, sender: usize, to: SocketAddr, offset: u16) -> Option<BlockKey> {
        let is_there = |(node, port): &BlockKey| *node != sender && port + offset == to.port();
        self.air.blocks.keys().copied().find(is_there).filter(|_| to.ip().is_loopback())
    }
}
