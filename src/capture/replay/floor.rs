//! The core's floor control messages, until the capture shows their counterparts.

use crate::capture::read::Moment;
use crate::capture::trace::FlowId;
use crate::media::floor::{Field, Kind, Packet};
use crate::support::recent::{Digest, Recent, digest};
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

const MAX_REMEMBERED: usize = 200_000;
/// How many of one recipient's waiting messages are searched for a counterpart.
const MAX_SEARCHED: usize = 64;

/// The speech port of the core's call, and where a participant takes floor control.
pub(super) type Address = (u16, SocketAddr);

#[derive(Debug, Clone)]
pub(super) struct Recipient {
    pub flow: FlowId,
    pub name: Arc<str>,
}

#[derive(Debug)]
pub(super) struct SentFloor {
    pub at: Moment,
    pub packet: Packet,
    to: Digest,
}

/// What one recipient was last told of the floor's state, and the Floor Revoke since. Timers repeat
/// both, so how often they come depends on timing alone.
#[derive(Debug, Default)]
struct Told([Option<Packet>; 2]);

#[derive(Debug)]
pub(super) struct FloorOutbox {
    sent: BTreeMap<u64, SentFloor>,
    index: BTreeSet<(Digest, u64)>,
    serial: u64,
    told_by_core: Recent<Told>,
    /// Only those to whom the capture shows a floor message.
    recipients: Recent<(Recipient, Told)>,
    /// The core's Track Info reference for each of the recorded server's, which a partner echoes.
    references: Recent<u32>,
}

impl FloorOutbox {
    pub fn new() -> Self {
        Self {
            sent: BTreeMap::new(),
            index: BTreeSet::new(),
            serial: 0,
            told_by_core: Recent::new(MAX_REMEMBERED),
            recipients: Recent::new(MAX_REMEMBERED),
            references: Recent::new(MAX_REMEMBERED),
        }
    }

    pub fn add(&mut self, at: Moment, to: Address, bytes: &[u8]) {
        let (to, Ok(packet)) = (digest(to), Packet::decode(bytes)) else { return };
        if self.told_by_core.get_or(to, Told::default).is_news(&packet) {
            self.serial += 1;
            self.index.insert((to, self.serial));
            self.sent.insert(self.serial, SentFloor { at, packet, to });
        }
    }

    /// Takes note of a recorded message. Gives whether it is more than a repeat.
    pub fn observe(&mut self, to: Address, recipient: &Recipient, packet: &Packet) -> bool {
        let (known, told) = self.recipients.get_or(digest(to), || (recipient.clone(), Told::default()));
        known.clone_from(recipient);
        told.is_news(packet)
    }

    /// The oldest to this address that is the same as a recorded message.
    pub fn take_same(&mut self, to: Address, recorded: &Packet) -> Option<SentFloor> {
        let serial = self.waiting(to).find(|serial| is_same(recorded, &self.sent[serial].packet))?;
        let ours = self.remove(serial)?;
        if let Some((then, now)) = reference(recorded).zip(reference(&ours.packet)) {
            self.references.insert(digest((to, then)), now);
        }
        Some(ours)
    }

    pub fn take_any(&mut self, to: Address) -> Option<SentFloor> {
        let serial = self.waiting(to).next()?;
        self.remove(serial)
    }

    /// The oldest, if it `is_due` or too many wait. The capture may show nothing of its recipient.
    pub fn take_oldest(&mut self, is_due: impl FnOnce(Moment) -> bool) -> Option<(SentFloor, Option<Recipient>)> {
        let (serial, _) =
            self.sent.first_key_value().filter(|(_, sent)| is_due(sent.at) || self.sent.len() > MAX_REMEMBERED)?;
        let sent = self.remove(*serial)?;
        let recipient = self.recipients.peek(sent.to).map(|(recipient, _)| recipient.clone());
        Some((sent, recipient))
    }

    /// A received message with the core's reference in place of the recorded server's, if it has one.
    pub fn translate(&self, from: Address, packet: &Packet) -> Option<Bytes> {
        let (ours, mut packet) = (*self.references.peek(digest((from, reference(packet)?)))?, packet.clone());
        for field in &mut packet.fields {
            if let Field::Track(track) = field {
                *track.references.last_mut()? = ours;
            }
        }
        Some(packet.encode_as(packet.ssrc))
    }

    fn waiting(&self, to: Address) -> impl Iterator<Item = u64> {
        let to = digest(to);
        self.index.range((to, 0)..=(to, u64::MAX)).map(|(_, serial)| *serial).take(MAX_SEARCHED)
    }

    fn remove(&mut self, serial: u64) -> Option<SentFloor> {
        let sent = self.sent.remove(&serial)?;
        self.index.remove(&(sent.to, serial));
        Some(sent)
    }
}

impl Told {
    fn is_news(&mut self, packet: &Packet) -> bool {
        let slot = match packet.kind {
            Kind::Granted | Kind::Taken | Kind::Idle | Kind::ReleaseMultiTalker => 0,
            Kind::Revoke => 1,
            _ => return true,
        };
        let packet = normalised(packet);
        let is_news = self.0[slot].as_ref() != Some(&packet);
        if is_news {
            self.0[1] = None;
            self.0[slot] = Some(packet);
        }
        is_news
    }
}

/// The time left of a turn is rounded, and so may differ by a second.
fn is_same(recorded: &Packet, ours: &Packet) -> bool {
    let durations = recorded.duration().zip(ours.duration());
    normalised(recorded) == normalised(ours) && durations.is_none_or(|(then, now)| then.abs_diff(*now) <= 1)
}

/// With nought for what chance or the clock decides.
fn normalised(packet: &Packet) -> Packet {
    let mut packet = Packet { ssrc: 0, ..packet.clone() };
    for field in &mut packet.fields {
        match field {
            Field::Sequence(number) | Field::Duration(number) => *number = 0,
            Field::Ssrc(ssrc) => *ssrc = 0,
            Field::Ssrcs(ssrcs) => ssrcs.fill(0),
            Field::Track(track) => track.references.fill(0),
            _ => {}
        }
    }
    packet
}

fn reference(packet: &Packet) -> Option<u32> {
    packet.track()?.references.last().copied()
}
