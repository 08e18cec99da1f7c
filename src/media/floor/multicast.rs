//! What call control can ask of a floor about multicast.

use super::{Floor, Leg};
use crate::body::identity::GroupId;
use crate::body::mbms::Tmgi;
use crate::media::multicast::Subchannel;
use std::net::SocketAddr;
use std::time::Instant;

impl<L: Leg> Floor<L> {
    /// The subchannels that carry the call, and how many listen to each.
    pub fn subchannels(&self) -> impl Iterator<Item = (Subchannel, usize)> {
        self.participants.subchannels.mapped().map(|(subchannel, listeners)| (subchannel, listeners.len()))
    }

    /// The same, and those that it is leaving, which no other call may have yet.
    pub fn held_subchannels(&self) -> impl Iterator<Item = Subchannel> {
        self.participants.subchannels.held()
    }

    /// Puts the call on a subchannel, and says so on its bearer's `general_purpose` one until it is taken off.
    pub fn map(&mut self, now: Instant, group: GroupId, on: Subchannel, general_purpose: SocketAddr) {
        self.participants.map(now, group, on, general_purpose);
    }

    /// Moves those who listen to a bearer to unicast, though the conversation may be going on.
    pub fn unmap(&mut self, now: Instant, tmgi: Tmgi) {
        self.participants.unmap(now, tmgi, true);
    }

    /// A leg that comes back to unicast may have missed something, so it is told how things stand.
    pub fn set_listening(&mut self, now: Instant, leg: L, tmgi: Tmgi, is_on: bool) {
        if self.participants.set_listening(leg, tmgi, is_on) && !is_on {
            self.tell_state(now, leg);
        }
    }
}
