//! Whose speech a floor lets through, for whoever records it.

use super::{Leg, Participant, Role};
use crate::body::identity::McpttId;
use crate::media::Packing;
use std::net::SocketAddr;
use std::time::Instant;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Speaker<L> {
    pub leg: L,
    /// Absent if a partner does not say, and with no floor control.
    pub user: Option<McpttId>,
    /// When its turn began. Absent with no floor control.
    pub began: Option<Instant>,
    pub source: SocketAddr,
    /// That of its speech, on a partner's leg, which several may share.
    pub ssrc: Option<u32>,
    pub packing: Option<Packing>,
    pub is_protected: bool,
    role: Role,
}

impl<L: Leg> Speaker<L> {
    pub(super) fn on(leg: L, participant: &Participant) -> Option<Self> {
        let Participant { speech, packing, clock_rate, role, .. } = *participant;
        let is_protected = clock_rate.is_none();
        Some(Self { leg, user: None, began: None, source: speech?, ssrc: None, packing, is_protected, role })
    }

    pub(super) fn in_turn(self, user: Option<McpttId>, began: Instant, ssrc: Option<u32>) -> Self {
        Self { user, began: Some(began), ssrc: ssrc.filter(|_| self.role != Role::Client), ..self }
    }

    /// Whether it is the same turn, though it may have moved.
    pub fn continues(&self, earlier: &Self) -> bool {
        (self.leg, &self.user, self.began, self.ssrc, self.is_protected)
            == (earlier.leg, &earlier.user, earlier.began, earlier.ssrc, earlier.is_protected)
    }
}
