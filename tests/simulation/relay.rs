//! The media ports of the servers, as their orders leave them, and the promises about the floor.

use crate::cast::*;
use crate::flows::{FloorMessage, Node, id, media_address};
use crate::network::Packet;
use crate::radio::FLOOR_OFFSET;
use mcptt::{Media, Talker};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

const DUAL_FLOOR: u16 = 0x0200;

/// One call, or one pre-established session, at one server.
#[derive(Default)]
struct Block {
    /// Whether each listens.
    parties: BTreeMap<SocketAddr, bool>,
    /// The port of each party's pre-established session.
    attached: BTreeMap<SocketAddr, u16>,
    /// In a session, the Connect for a call that its client has yet to be attached to.
    connect: Option<FloorMessage>,
    talker: Talker,
    /// Who talks if several do, and who is sent only the last of them.
    several: Vec<SocketAddr>,
    one_stream: BTreeSet<SocketAddr>,
    /// As the server's SIP has it. A private call has none.
    group: Option<String>,
    /// Absent if only the caller's own INVITE tells.
    caller: Option<String>,
    /// The two, as the last INVITE or its answer had them.
    signalled: (Option<String>, Option<String>),
    /// The clients whose last news from the server is that they have the floor, each with that Floor Granted.
    holders: BTreeMap<SocketAddr, FloorMessage>,
    /// Whom the last Floor Taken of this turn named.
    named: Option<String>,
    /// Whether Floor Idle has been sent since the talker changed.
    is_idle: bool,
    is_restored: bool,
}

pub struct Relays {
    /// By speech port.
    blocks: BTreeMap<u16, Block>,
    restored: BTreeMap<u16, Block>,
    clients: BTreeMap<IpAddr, Name>,
    /// The blocks that have changed since they were checked.
    changed: BTreeSet<u16>,
    /// The kinds of thing that have happened.
    pub seen: BTreeSet<String>,
}

fn local(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

impl Relays {
    pub fn new() -> Self {
        let (blocks, restored, changed, seen) = Default::default();
        Self { blocks, restored, clients: CLIENTS.map(|name| (media_address(name), name)).into(), changed, seen }
    }

    /// Gives what there is to send.
    pub fn obey(&mut self, order: Media) -> Option<Packet> {
        match order {
            Media::Open { port } => drop(self.blocks.insert(port, self.restored.remove(&port).unwrap_or_default())),
            Media::Close { port } => drop(self.blocks.remove(&port).expect("it is open")),
            Media::Admit { port, peer, listens, .. } => {
                let is_shared =
                    peer.ip().is_multicast() && self.blocks.values().any(|it| it.parties.contains_key(&peer));
                assert!(!is_shared, "two calls have the subchannel {peer}");
                // This may be a new leg at the address of an old one.
                self.block(port).holders.remove(&peer);
                self.block(port).one_stream.remove(&peer);
                self.block(port).attached.remove(&peer);
                self.block(port).parties.insert(peer, listens);
            }
            Media::Attach { port, peer, session } => {
                let call = self.call_behind(session);
                assert!(call == session || call == port, "the session on port {session} carries two calls");
                self.block(port).attached.insert(peer, session);
                if let Some(connect) = self.block(session).connect.take() {
                    self.label_by(port, &connect);
                }
            }
            Media::Repack { port, peer, .. } => assert!(self.block(port).parties.contains_key(&peer)),
            Media::Dismiss { port, peer } => {
                self.block(port).holders.remove(&peer);
                self.block(port).parties.remove(&peer);
                self.block(port).attached.remove(&peer);
            }
            Media::Route { port, talker } => {
                let block = self.block(port);
                (block.talker, block.named, block.is_idle) = (talker, None, false);
                block.several.clear();
            }
            Media::RouteSeveral { port, talkers } => {
                let block = self.block(port);
                (block.talker, block.several) = (Talker::Nobody, talkers.iter().map(|(peer, _)| *peer).collect());
                self.seen.insert("several talkers".into());
            }
            Media::OneStream { port, peer } => _ = self.block(port).one_stream.insert(peer),
            Media::Multicast { to, bytes } => return Some(Packet::new(local(9), to, &bytes)),
            Media::Floor { port, to, bytes } if to.ip().is_multicast() => {
                let (message, block) = (FloorMessage(bytes.to_vec()), self.block(port));
                if bytes[8..12] == *b"MCPT" {
                    block.holders.retain(|_, grant| message.field(14) == grant.field(14));
                }
                return Some(Packet::new(local(port + FLOOR_OFFSET), to, &bytes));
            }
            Media::Floor { port, to, bytes } => {
                let (message, call) = (FloorMessage(bytes.to_vec()), self.call_behind(port));
                match message.kind().as_str() {
                    "Connect" if call == port => self.block(port).connect = Some(message.clone()),
                    "Connect" => self.label_by(call, &message),
                    "Disconnect" => self.block(port).connect = None,
                    _ => {}
                }
                self.on_floor_message(call, to, &message);
                return Some(Packet::new(local(port + FLOOR_OFFSET), to, &bytes));
            }
            other => panic!("{other:?}"),
        }
        None
    }

    pub fn label(&mut self, port: u16, group: Option<String>, caller: Option<String>) {
        if let Some(block) = self.blocks.get_mut(&port) {
            block.signalled = (group, caller);
            (block.group, block.caller) = block.signalled.clone();
        }
    }

    fn label_by(&mut self, port: u16, connect: &FloorMessage) {
        let [group, caller] = [3, 5].map(|field| connect.text(field).map(String::from));
        // The one for the caller names no caller, and an INVITE between servers has said more.
        let block = self.block(port);
        let has_partner = block.parties.keys().any(|peer| peer.ip().is_loopback());
        (block.group, block.caller) =
            if caller.is_none() && has_partner { block.signalled.clone() } else { (group, caller) };
    }

    /// The port of the call that this one serves, if it is that of a session in a call.
    pub fn call_behind(&self, port: u16) -> u16 {
        let has_it = |block: &Block| block.attached.values().any(|session| *session == port);
        self.blocks.iter().find(|(_, block)| has_it(block)).map_or(port, |(call, _)| *call)
    }

    /// The calls in its store come back on their ports.
    pub fn on_crash(&mut self, server: usize, node: &Node) {
        self.blocks.retain(|port, _| host_of(*port) != server);
        self.restored.clear();
        for (_, json) in node.store.iter().filter(|((kind, _), _)| kind == "call") {
            let call = &serde_json::from_str::<serde_json::Value>(json).unwrap()["call"];
            let [group, caller] = ["group", "caller"].map(|field| call[field].as_str().map(String::from));
            if let Some(port) = call["port"].as_u64() {
                let signalled = (group.clone(), caller.clone());
                self.restored
                    .insert(port as u16, Block { group, caller, signalled, is_restored: true, ..Block::default() });
                self.seen.insert("a call that outlived its server".into());
            }
        }
    }

    pub fn has_outlived_a_server(&self, port: u16) -> bool {
        self.blocks.get(&port).is_some_and(|block| block.is_restored)
    }

    pub fn is_open(&self, port: u16) -> bool {
        self.blocks.contains_key(&port)
    }

    pub fn is_party(&self, port: u16, peer: SocketAddr) -> bool {
        self.blocks.get(&port).is_some_and(|block| block.parties.contains_key(&peer))
    }

    /// The copies of a party's speech.
    pub fn copy(&self, speech: &Packet) -> Vec<Packet> {
        let call = self.call_behind(speech.to.port());
        let block = &self.blocks[&call];
        let passes = block.is_heard(speech.from) || block.talker == Talker::Anybody;
        let is_hidden = |to: &SocketAddr| {
            block.one_stream.contains(to)
                && block.several.iter().rfind(|it| *it != to).is_some_and(|it| *it != speech.from)
        };
        let listeners =
            block.parties.iter().filter(|(to, listens)| passes && **listens && **to != speech.from && !is_hidden(to));
        listeners
            .map(|(to, _)| Packet { from: local(*block.attached.get(to).unwrap_or(&call)), to: *to, ..speech.clone() })
            .collect()
    }

    /// Only a member is heard on a group, and only by members.
    pub fn check_speech(&mut self, copy: &Packet) {
        if copy.to.ip().is_multicast() {
            let group = self.blocks[&copy.from.port()].group.as_ref().expect("a private call is on a bearer");
            assert!(*group != id("lounge") && !group.contains("@partner"), "{group} has not asked for multicast");
            self.seen.insert("speech by multicast".into());
        }
        let Some(listener) = self.clients.get(&copy.to.ip()).copied() else { return };
        let call = self.call_behind(copy.from.port());
        if call != copy.from.port() {
            self.seen.insert("speech on a session".into());
        }
        let (block, speaker) = (&self.blocks[&call], self.clients[&copy.origin.ip()]);
        let kind = match &block.group {
            Some(group) => {
                let are_members = belongs(&id(speaker), group) && belongs(&id(listener), group);
                assert!(are_members, "{listener} heard {speaker} on {group}");
                assert!(speaker != TRAINEE || *group != id("fire"), "{speaker} may only listen on {group}");
                if home(speaker) == home(listener) { "speech in a group" } else { "speech across systems" }
            }
            None => {
                assert!(block.parties.len() == 2, "a private call has the parties {:?}", block.parties);
                "speech in private"
            }
        };
        self.seen.insert(kind.into());
    }

    /// Whatever is lost, a server that arbitrates passes on the speech of every client that believes
    /// that it has the floor. There are two at most, in a group that allows it. A sole talker is named to the others.
    pub fn check_floors(&mut self) {
        for port in std::mem::take(&mut self.changed) {
            let Some(block) = self.blocks.get(&port).filter(|block| block.is_arbitrated(port)) else { continue };
            let (holders, talker) = (&block.holders, block.talker);
            let may_share = block.group.as_ref().is_some_and(|it| [id("lounge"), id("police@partner")].contains(it));
            assert!(block.several.len() <= if may_share { 2 } else { 0 }, "on port {port}, {:?} talk", block.several);
            assert!(
                holders.keys().all(|holder| block.is_heard(*holder)),
                "on port {port}, {holders:?} have the floor, and {talker:?} is heard"
            );
            assert!(!block.is_idle || talker == Talker::Nobody, "on port {port}, {talker:?} is heard on an idle floor");
            assert!(talker != Talker::Anybody || block.group.is_none(), "on port {port}, anybody is heard");
            if let Some((client, named)) = self.client_talking(block).zip(block.named.as_ref()) {
                assert_eq!(id(client), *named, "on port {port}, Floor Taken names another than the talker");
            }
        }
    }

    /// While nothing is lost, that holds for a call across both systems too.
    pub fn check_floors_across_systems(&mut self) {
        for (port, block) in self.blocks.iter().filter(|(port, block)| block.is_arbitrated(**port)) {
            let is_linked =
                |peer: &&SocketAddr| HOSTS.iter().any(|host| self.is_party(peer.port(), (*host, *port).into()));
            let remote = block.parties.keys().filter(is_linked);
            for peer in remote.copied().collect::<Vec<_>>() {
                let Some(client) = self.client_talking(&self.blocks[&peer.port()]) else { continue };
                // After a take-over the owner may still have a leg to the same port of the dead server.
                let is_heard = HOSTS.iter().any(|host| block.is_heard((*host, peer.port()).into()));
                assert!(is_heard, "on port {port}, {client} talks beside the owner's talker");
                let is_named =
                    !block.several.is_empty() || block.named.as_ref().is_none_or(|named| *named == id(client));
                assert!(is_named, "on port {port}, {client} talks as {:?}", block.named);
                self.seen.insert("a turn across systems".into());
            }
        }
    }

    /// Each server keeps one block open, for its next call.
    pub fn check_all_are_closed(&self) {
        assert_eq!(
            self.blocks.keys().map(|port| host_of(*port)).collect::<Vec<_>>(),
            [0, 1, 2],
            "media ports are open"
        );
        assert!(self.blocks.values().all(|block| block.parties.is_empty()), "a relay has a party left");
    }

    fn on_floor_message(&mut self, port: u16, to: SocketAddr, message: &FloorMessage) {
        let (kind, peer) = (message.kind(), SocketAddr::new(to.ip(), to.port().wrapping_sub(FLOOR_OFFSET)));
        let (kind, is_client) = (kind.split(' ').next().unwrap(), self.clients.contains_key(&to.ip()));
        let block = self.block(port);
        // A client that dials twice at once has two legs at one address. The first keeps it, so no call has the session.
        if block.connect.is_some() {
            return;
        }
        let is_dual = |message: &FloorMessage| message.field(13).is_some() && message.number(13) & DUAL_FLOOR != 0;
        let ends = |grant: &FloorMessage| match kind {
            "Idle" => is_dual(grant) || !is_dual(message),
            "Taken" => !is_dual(message) && message.talkers().iter().all(|(_, ssrc)| *ssrc != grant.speech_ssrc()),
            "Released" => message.speech_ssrc() == grant.speech_ssrc(),
            _ => false,
        };
        if kind == "Granted" && is_client {
            block.holders.insert(peer, message.clone());
        } else if block.holders.get(&peer).is_some_and(ends) {
            block.holders.remove(&peer);
        }
        block.is_idle |= kind == "Idle" && !is_dual(message);
        if kind == "Taken" {
            block.is_idle &= block.group != Some(id("police@partner"));
            block.named = message.text(4).map(String::from);
        }
        if !self.seen.contains(kind) {
            self.seen.insert(kind.into());
        }
    }

    fn client_talking(&self, block: &Block) -> Option<Name> {
        let Talker::Peer(peer) = block.talker else { return None };
        self.clients.get(&peer.ip()).copied()
    }

    fn block(&mut self, port: u16) -> &mut Block {
        self.changed.insert(port);
        self.blocks.get_mut(&port).expect("it is open")
    }
}

impl Block {
    fn is_heard(&self, peer: SocketAddr) -> bool {
        self.talker == Talker::Peer(peer) || self.several.contains(&peer)
    }

    fn is_arbitrated(&self, port: u16) -> bool {
        self.group.as_ref().or(self.caller.as_ref()).is_none_or(|id| home(id) == host_of(port))
    }
}
